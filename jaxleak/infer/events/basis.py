"""The few images that span the reconstruction's blur and leakage across a band.

Each harmonic of `model.harmonics` is the mirror's image times a Fourier factor, and across the
band those factors are sums of a few fixed ones. So the density of a source's events is

    P(r | ψ, E) = Σ_b weight_b(E) · wave_b(ψ) · kernel_b(r)

where the waves are 1, cos 2ψ, sin 2ψ, cos 4ψ and sin 4ψ. The Taylor model has at most nine such
kernels; the exact model gets as many as hold it to `_TOLERANCE`.
"""

import math
from functools import lru_cache, partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.model.fourier import wavevectors
from jaxleak.model.harmonics import transfer_functions
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import STENCIL

_TOLERANCE = 1e-4
_ORDER_OF_WAVE = (0, 1, 1, 2, 2)
# The factors are smooth, so a coarse grid tells how they vary with energy.
_COARSE = (24, 24)


class Reconstruction(NamedTuple):
    """All that sets one segment's factors. It is hashable, so that each basis is found once."""

    energy: tuple[float, ...]
    recon: str
    scale: tuple[float, ...] | Literal["paper"] | None
    model: str
    includes_blur: bool
    leakage: bool

    @property
    def params(self) -> LeakageParams:
        return LeakageParams.from_spectrum(
            np.array(self.energy),
            recon=self.recon,
            scale=self.scale,  # type: ignore[arg-type]
        )

    @property
    def mode(self) -> tuple[str, bool, bool]:
        return self.model, self.includes_blur, self.leakage


class Basis(NamedTuple):
    """The kernels of one reconstruction, apart from the mirror."""

    reconstruction: Reconstruction
    waves: tuple[int, ...]
    """Which of the five waves each kernel multiplies. The isotropic ones come first."""
    weights: Float[np.ndarray, "channels kernels"]
    transfer: Float[Array, "kernels kx ky"]
    """The factors from the transform of the mirror's image to those of the kernels."""


@lru_cache(maxsize=8)
def make_bases(segments: tuple[Reconstruction, ...], side: int, x64: bool) -> tuple[Basis, ...]:
    """The fewest kernels, by a singular value decomposition. All segments get the same waves.

    `x64` is the precision in use, which the cache must know.
    """
    decomposed = {one: _decompose(one) for one in set(segments)}
    ranks = np.max([rank for _, rank in decomposed.values()], axis=0)
    waves = tuple(wave for wave, order in enumerate(_ORDER_OF_WAVE) for _ in range(ranks[order]))
    bases = {}
    for one, (vectors, _) in decomposed.items():
        weights = np.hstack([vectors[order][:, : ranks[order]] for order in _ORDER_OF_WAVE])
        transfer = _transfer(one.params, weights, waves, one.mode, side)
        bases[one] = Basis(one, waves, weights, transfer)
    return tuple(bases[one] for one in segments)


def scale_slopes(basis: Basis) -> Float[np.ndarray, "2 channels kernels"]:
    """The slopes of the weights in the logarithms of the scales (a, b)."""
    one = basis.reconstruction
    factors, slopes = (np.asarray(a, float) for a in _scale_slopes(one.params, one.mode))
    result = np.zeros((2, *basis.weights.shape))
    for wave in set(basis.waves):
        own = np.equal(basis.waves, wave)
        kernels = basis.weights[:, own].T @ factors[:, wave]
        result[..., own] = slopes[:, :, wave] @ np.linalg.pinv(kernels)
    return result


def _decompose(one: Reconstruction) -> tuple[list[np.ndarray], list[int]]:
    """For the harmonics of order 0, 2 and 4: the singular vectors, and how many of them count."""
    factors = np.asarray(_channel_factors(one.params, one.mode), float)
    least = (_TOLERANCE * np.linalg.norm(factors[:, 0])) ** 2
    pairs = [np.linalg.eigh(factors[:, wave] @ factors[:, wave].T) for wave in (0, 1, 3)]
    return [v[:, ::-1] for _, v in pairs], [int(np.sum(w > least)) for w, _ in pairs]


def _factors(
    params: LeakageParams,
    mixes: Float[ArrayLike, "mixes channels"],
    mode: tuple[str, bool, bool],
    k: tuple[np.ndarray, np.ndarray],
) -> Float[Array, "mixes 5 kx ky"]:
    """The model's five factors, for each of some sums over the channels."""
    model, includes_blur, leakage = mode

    def summed(mix: Array) -> Array:
        plain, _ = transfer_functions(
            params.weighted(mix / params.weight, mix / params.weight),
            *k,
            model=model,
            k_max=2**0.5 * math.pi / STENCIL,
            includes_blur=includes_blur,
            leakage=float(leakage),
        )
        return jnp.stack(plain)

    return jax.vmap(summed)(jnp.asarray(mixes))


@partial(jax.jit, static_argnums=1)
def _channel_factors(
    params: LeakageParams, mode: tuple[str, bool, bool]
) -> Float[Array, "channels 5 k"]:
    channels = jnp.size(params.weight)
    k = wavevectors(_COARSE, STENCIL)
    damping = np.exp(-np.hypot(*k) * STENCIL / 2)  # no PSF has more of its power at k
    return (_factors(params, jnp.eye(channels), mode, k) * damping).reshape(channels, 5, -1)


@partial(jax.jit, static_argnums=1)
def _scale_slopes(params: LeakageParams, mode: tuple[str, bool, bool]) -> tuple[Array, Array]:
    factors, slope = jax.linearize(
        lambda scales: _channel_factors(params.scaled(*scales), mode), jnp.ones(2)
    )
    return factors, jax.vmap(slope)(jnp.eye(2))


@partial(jax.jit, static_argnums=(2, 3, 4))
def _transfer(
    params: LeakageParams,
    weights: Array,
    waves: tuple[int, ...],
    mode: tuple[str, bool, bool],
    side: int,
) -> Float[Array, "kernels kx ky"]:
    factors = _factors(params, weights.T, mode, wavevectors((side, side), STENCIL))
    return jnp.stack([factors[kernel, wave] for kernel, wave in enumerate(waves)])
