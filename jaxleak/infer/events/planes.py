"""The density of a source's events, P(r | ψ, E), as a few images and their weights.

Across the band each harmonic of the blurred PSF is a sum of a few fixed planes:

    P(r | ψ, E) = Σ_b weight_b(E) · wave_b(ψ) · plane_b(r)

where the waves are 1, cos 2ψ, sin 2ψ, cos 4ψ and sin 4ψ. The Taylor model has at most nine such
planes; the exact model gets as many as hold it to `_TOLERANCE`.
"""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from scipy import fft
from scipy.interpolate import make_interp_spline

from jaxleak.infer.compiling import event_jit
from jaxleak.model.grid import Grid
from jaxleak.model.harmonics import transfer_functions
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF, STENCIL, CompactPSF, rotate

REACH = 60.0
"""How far, in arcsec along each axis, a source can move from where its planes were drawn."""
MARGIN = REACH + 18.0
"""Planes extend this far beyond the events. The outer part takes up the FFT's wrap-around."""

_TOLERANCE = 1e-4
_K_MAX = 2**0.5 * math.pi / STENCIL
_KX, _KY = np.linspace(0, 1, 25) * math.pi / STENCIL, np.linspace(-1, 1, 49) * math.pi / STENCIL
_REACH_PIXELS = math.ceil(REACH / STENCIL) + 2
_ORDER_OF_WAVE = (0, 1, 1, 2, 2)
# Row n: the coefficients of tⁿ in the weights of a cubic B-spline's four knots.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SERIES = (
    (0, 0, 0, 1, 1, 2),
    (0, 1, 2, 1, 0, 0),
)  # the powers of y and of x in a second-order series


class Basis(NamedTuple):
    """The planes of one band, reconstruction and model, apart from the PSF."""

    waves: tuple[int, ...]
    """Which of the five waves each plane multiplies."""
    weights: Float[np.ndarray, "channels planes"]
    transfer: Float[np.ndarray, "planes ky kx"]
    """The factors from the transform of a PSF's samples to those of the planes' splines."""


class Planes(NamedTuple):
    """Spline coefficients of a source's density, and of its integral over the selection."""

    density: Float[Array, "n n planes"]
    """Per arcsec², against position."""
    inside: Float[Array, "planes m m"]
    """Against the source's shift."""


def plane_grid(radius: float) -> Grid:
    """The grid, of one of a few sizes, for events up to `radius` arcsec away along each axis."""
    side = 32 * math.ceil(2 * (radius + MARGIN) / STENCIL / 32)
    return Grid((side, side), STENCIL)


@lru_cache(maxsize=8)
def make_bases(
    energy: tuple[float, ...],
    variants: tuple[tuple[str, Any, bool], ...],
    model: str,
    side: int,
) -> tuple[Basis, ...]:
    """The fewest planes that span the channels `energy`, by a singular value decomposition.

    There is one basis for each (reconstruction, scale, whether the PSF includes its blur) of
    `variants`, and all have the same waves.
    """
    decomposed = {variant: _decompose(energy, model, *variant) for variant in set(variants)}
    ranks = np.max([rank for _, _, rank in decomposed.values()], axis=0)
    waves = tuple(wave for wave, order in enumerate(_ORDER_OF_WAVE) for _ in range(ranks[order]))
    kx, ky = wavenumbers(side)
    to_x = make_interp_spline(_KX, np.eye(len(_KX)), 5)(kx[0])
    to_y = make_interp_spline(_KY, np.eye(len(_KY)), 5)(ky[:, 0])
    bases = {}
    for variant, (factors, vectors, _) in decomposed.items():
        mixes = [vectors[order][:, : ranks[order]] for order in _ORDER_OF_WAVE]
        coarse = np.concatenate([np.tensordot(m.T, factors[:, w], 1) for w, m in enumerate(mixes)])
        transfer = to_y @ coarse @ to_x.T / _spline_filter(side)
        bases[variant] = Basis(waves, np.hstack(mixes), transfer.astype(np.float32))
    return tuple(bases[variant] for variant in variants)


def _decompose(
    energy: tuple[float, ...], model: str, recon: str, scale: Any, includes_blur: bool
) -> tuple[np.ndarray, list[np.ndarray], list[int]]:
    """Each channel's factors; and for orders 0, 2 and 4, singular vectors and how many count."""
    params = LeakageParams.from_spectrum(np.array(energy), recon=recon, scale=scale)
    params = params.for_model(model)
    nodes = np.array([params.sigma_par, params.sigma_perp, params.k_par]).T
    factors = np.asarray(_factors(nodes, model, includes_blur)).astype(float)
    # No PSF has more than this share of its power at k.
    damped = factors[..., ::2, ::2] * np.exp(-np.hypot(_KX, _KY[:, None])[::2, ::2] * STENCIL / 2)
    damped = damped.reshape(len(energy), 5, -1)
    least = (_TOLERANCE * np.linalg.norm(damped[:, 0])) ** 2
    pairs = [np.linalg.eigh(damped[:, wave] @ damped[:, wave].T) for wave in (0, 1, 3)]
    return factors, [v[:, ::-1] for _, v in pairs], [int(np.sum(w > least)) for w, _ in pairs]


@partial(event_jit, static_argnums=(1, 2))
def _factors(
    nodes: Float[ArrayLike, "channels 3"], model: str, includes_blur: bool
) -> Float[Array, "channels 5 ky kx"]:
    """The five Fourier factors of each channel, on a coarse grid: they are smooth."""
    kx, ky = (jnp.asarray(k) for k in np.meshgrid(_KX, _KY))
    options: dict[str, Any] = {"model": model, "k_max": _K_MAX, "includes_blur": includes_blur}

    def factors(node: Array) -> Array:
        params = LeakageParams(node[0], node[1], node[2], 1.0)
        return jnp.stack(transfer_functions(params, kx, ky, **options)[0])

    return jax.vmap(factors)(jnp.asarray(nodes))


def wavenumbers(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The (kx, ky) of ``rfft2`` on the planes' grid, on the host."""
    kx, ky = fft.rfftfreq(side, STENCIL), fft.fftfreq(side, STENCIL)
    return 2 * np.pi * kx[None, :], 2 * np.pi * ky[:, None]


def _spline_filter(side: int) -> np.ndarray:
    kx, ky = wavenumbers(side)
    return (2 + np.cos(kx * STENCIL)) * (2 + np.cos(ky * STENCIL)) / 9


def _pixel_filter(side: int) -> np.ndarray:
    kx, ky = wavenumbers(side)
    return np.sinc(kx * STENCIL / (2 * np.pi)) * np.sinc(ky * STENCIL / (2 * np.pi))


def moved(side: int, shift: Any = (0.0, 0.0), variance: float = 0.0) -> np.ndarray:
    """The factor that shifts an image, and blurs it by a Gaussian of `variance` in arcsec²."""
    along_x, along_y = (
        np.exp(-1j * k * step - variance * k**2 / 2).astype(np.complex64)
        for k, step in zip(wavenumbers(side), shift, strict=True)
    )
    return along_x * along_y


def counts_transfer(basis: Basis) -> Float[np.ndarray, "isotropic ky kx"]:
    """The factors from a PSF's samples to the pixel means of the planes of I0, which come first."""
    side = basis.transfer.shape[1]
    window = (_spline_filter(side) * _pixel_filter(side)).astype(np.float32)
    return basis.transfer[: basis.waves.count(0)] * window


@event_jit
def sample_psf(psf: PSF, roll: float, x: Any, y: Any) -> Float[Array, "ny nx"]:
    """Photons per arcsec² at the columns `x` and rows `y`, counted from the source."""
    if isinstance(psf, CompactPSF):  # row by row, the terms of its sum stay in the cache
        return lax.map(lambda row: psf.density(*rotate(x, row, -roll)), y)
    return psf.density(*rotate(x[None, :], y[:, None], -roll))


def psf_kernel(psf: PSF, roll: float, side: int) -> np.ndarray:
    """The transform of the PSF at every separation between two pixels of the planes' grid."""
    lags = fft.fftfreq(2 * side, 1 / (2 * side)) * STENCIL
    return fft.rfft2(np.asarray(sample_psf(psf, roll, lags, lags)))


def spread(image: Any, kernel: Any) -> Any:
    """The density that the PSF of `kernel` makes of `image`, with numpy or with JAX."""
    transform, side = _fft_for(image), image.shape[-1]
    shape = (2 * side, 2 * side)
    return transform.irfft2(transform.rfft2(image, s=shape) * kernel, s=shape)[..., :side, :side]


def selection_window(exposure: Float[np.ndarray, "n n"]) -> np.ndarray:
    """The factor that integrates a spline over `exposure`, which holds means over pixels."""
    side = len(exposure)
    centre = moved(side, (_REACH_PIXELS * STENCIL,) * 2)
    return (fft.rfft2(exposure) * STENCIL**2 / _pixel_filter(side) * centre).astype(np.complex64)


def make_planes(density: Any, transfer: Any, window: Any) -> Planes:
    """The planes of a source whose image behind the mirror alone is `density`."""
    transform, size = _fft_for(density), 2 * _REACH_PIXELS + 1
    spectra = transform.rfft2(density) * transfer
    inside = transform.irfft2(spectra.conj() * window, s=density.shape)[:, :size, :size]
    return Planes(transform.irfft2(spectra, s=density.shape).transpose(1, 2, 0), inside)


def _fft_for(array: Any) -> Any:
    """Work on the host compiles nothing."""
    return fft if isinstance(array, np.ndarray) else jnp.fft


def inside_at(planes: Planes, shift: Float[Array, " 2"]) -> Float[Array, " planes"]:
    """Each plane's integral over the selection, with the source moved by `shift`."""
    knots = np.arange(-_REACH_PIXELS, _REACH_PIXELS + 1)
    distance = shift[:, None] / STENCIL - knots
    # With the sign held fixed, the second derivative is right on a knot too.
    d = jnp.where(distance < 0, -distance, distance)
    wx, wy = jnp.where(d < 1, 4 + d**2 * (3 * d - 6), jnp.where(d < 2, (2 - d) ** 3, 0.0)) / 6
    return jnp.einsum("byx,y,x->b", planes.inside, wy, wx, precision="highest")


def inside_series(inside: np.ndarray, shift: np.ndarray) -> Float[np.ndarray, "6 planes"]:
    """The series of `inside_at` about `shift`, for `series_value`; on the host."""
    cell, t = np.divmod(shift / STENCIL + _REACH_PIXELS, 1)
    # Rows: the value, the slope and half the curvature. `series_value` steps the other way.
    wx, wy = (
        np.array([[1, a, a**2, a**3], [0, -1, -2 * a, -3 * a**2], [0, 0, 1, 3 * a]]) @ _POWERS
        for a in t
    )
    i, j = cell.astype(int)
    f = np.einsum("byx,my,nx->mnb", inside[:, j - 1 : j + 3, i - 1 : i + 3], wy, wx)
    return f[_SERIES]


class Patch(NamedTuple):
    """The bicubic polynomial round each event, and the event's place in it, in pixels."""

    powers: Float[Array, "4 4 events"]
    x: Float[Array, " events"]
    y: Float[Array, " events"]

    def value(self) -> Float[Array, " events"]:
        return _horner(_horner(self.powers, self.y), self.x)

    def series(self) -> Float[Array, "6 events"]:
        """The second-order series of the value in the source's shift, for `series_value`."""
        f = _series(_series(self.powers, self.y), self.x)
        return jnp.stack([f[y, x] for y, x in zip(*_SERIES, strict=True)])


def look_up(
    planes: Float[Array, "segments n n planes"],
    segment: Array,
    weights: list[Float[Array, " events"]],
    x: Float[Array, " events"],
    y: Float[Array, " events"],
) -> Patch:
    """``Σ_b weights_b · spline_b`` at (x, y), in arcsec from the centre of the planes."""
    middle = (planes.shape[1] - 1) / 2
    column, row = x / STENCIL + middle, y / STENCIL + middle
    left, low = jnp.floor(column), jnp.floor(row)

    def knots(j: Array, i: Array) -> Array:
        start, size = (segment, j - 1, i - 1, jnp.int32(0)), (1, 4, 4, len(weights))
        return lax.dynamic_slice(planes, start, size, allow_negative_indices=False)

    patches = jax.vmap(knots)(low.astype(jnp.int32), left.astype(jnp.int32))
    patches = patches.reshape(len(x), 16, len(weights))
    patch = sum(patches[..., b] * weight[:, None] for b, weight in enumerate(weights))
    to_powers = np.kron(_POWERS, _POWERS).astype(planes.dtype)
    powers = jnp.einsum("pk,nk->pn", to_powers, patch, precision="highest")
    return Patch(powers.reshape(4, 4, -1), column - left, row - low)


def series_value(f: Float[Array, "6 events"], step: Any) -> Float[Array, " events"]:
    """The value once the source has moved by `step` arcsec from where the series was taken."""
    dx, dy = (part * (-1 / STENCIL) for part in step)
    return f[0] + dx * f[1] + dx**2 * f[2] + dx * dy * f[3] + dy * f[4] + dy**2 * f[5]


def _horner(c: Array, t: Array) -> Array:
    return c[0] + t * (c[1] + t * (c[2] + t * c[3]))


def _series(c: Array, t: Array) -> Array:
    """The first three Taylor coefficients about `t` of the cubics whose powers lead `c`."""
    terms = [_horner(c, t), c[1] + t * (2 * c[2] + 3 * t * c[3]), c[2] + 3 * t * c[3]]
    return lax.optimization_barrier(jnp.stack(terms, axis=-2))
