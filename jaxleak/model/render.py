"""Images of a point source: the PSF turned, shifted, blurred and integrated over pixels."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.errors import InputError
from jaxleak.model.fourier import fast_length, forward, inverse, wavevectors
from jaxleak.model.grid import Grid
from jaxleak.model.harmonics import Harmonics, mueller_matrix, transfer_functions
from jaxleak.model.instrument import Instrument, Offset
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF, density_near, rotate
from jaxleak.model.sky import Point
from jaxleak.model.spline import area_filter, point_filter

# The PSF is sampled this far beyond the map, in arcsec, so that the blurs carry flux in. It fades
# over the outer part, so that the periodic transform meets no step.
_MARGIN, _FADE = 41.0, 17.0

STRETCH_BANDS = (2.6, 3.3, 4.5)
"""The keV that divide the nodes into bands, each of which is stretched as its mean energy is."""


def oversampling(psf: PSF, pixel: float) -> int:
    """Samples of `psf` that a map's pixel needs along each axis."""
    return max(1, math.ceil(pixel / psf.pixel - 0.1))


@jax.jit
def mueller_kernel(
    instrument: Instrument, grid: Grid, position: Offset, distance: ArrayLike | None = None
) -> Float[Array, "3 3 ny nx"]:
    """The Mueller matrix in each pixel of `grid`, for a point of unit flux at `position`.

    Vignetting and stretch are those of that position, or of `distance` from the pointing.
    """
    return _render(mueller_matrix, instrument, grid, position, distance)


@jax.jit
def point_counts(
    instrument: Instrument, position: Offset, grid: Grid, distance: ArrayLike | None = None
) -> Float[Array, "ny nx"]:
    """The first element of `mueller_kernel` alone: I of an unpolarized point of unit flux."""
    return _render(lambda plain, _: plain.i, instrument, grid, position, distance)


def point_maps(instrument: Instrument, point: Point, grid: Grid) -> Float[Array, "3 ny nx"]:
    """I, Q and U of a point source, at full exposure."""

    def stokes(plain: Harmonics, modulated: Harmonics) -> Array:
        matrix = mueller_matrix(plain, modulated)
        return matrix[:, 0] + point.q * matrix[:, 1] + point.u * matrix[:, 2]

    return _render(stokes, instrument, grid, point.position) * point.flux


def _render(
    combine: Callable[[Harmonics, Harmonics], Array],
    instrument: Instrument,
    grid: Grid,
    position: Offset,
    distance: ArrayLike | None = None,
) -> Float[Array, "... ny nx"]:
    """The images whose Fourier factors `combine` makes from the harmonics'."""
    psf, roll, blur = instrument.psf, instrument.roll, instrument.blur
    offset, position = jnp.asarray(instrument.offset, float), jnp.asarray(position, float)
    if offset.shape != (2,) or jnp.ndim(roll) or jnp.ndim(blur):
        raise InputError(
            "roll and blur are single numbers and offset is (west, north): use jax.vmap for many"
        )
    fine = oversampling(psf, grid.pixel)
    step = grid.pixel / fine
    margin = math.ceil(_MARGIN / step)
    (ny, nx), size = grid.shape, (grid.shape[0] * fine, grid.shape[1] * fine)
    padded = Grid((size[0] + 2 * margin, size[1] + 2 * margin), step)
    shape = (fast_length(padded.shape[0]), fast_length(padded.shape[1]))
    kx, ky = wavevectors(shape, step)

    def reconstructed(samples: Array, params: LeakageParams) -> Array:
        factors = transfer_functions(
            params,
            kx,
            ky,
            model=instrument.model,
            k_max=2**0.5 * math.pi / step,
            includes_blur=psf.includes_blur,
            leakage=instrument.leakage,
        )
        faded = samples * fade(padded.x)[None, :] * fade(padded.y)[:, None]
        along_x, along_y = (
            _integration(k, step) * jnp.exp(-(blur**2) * k**2 / 2) for k in (kx, ky)
        )
        return combine(*factors) * (forward(faded, shape) * (along_x * along_y))

    west, north = position + offset
    x, y = rotate(padded.x[None, :] - west, padded.y[:, None] - north, jnp.negative(roll))
    distance = instrument.distance(*position) if distance is None else distance
    params = instrument.params_at(distance)
    if (stretch := instrument.stretch) is None:
        samples = density_near(psf, x, y, math.hypot(padded.x[-1], padded.y[-1]))
        spectra = reconstructed(samples, params)
    elif (energy := jnp.asarray(instrument.energy)).size == 1:
        samples = stretch.density(psf, x, y, instrument.off_axis(distance), energy.reshape(()))
        spectra = reconstructed(samples, params)
    else:
        angle = instrument.off_axis(distance)
        band_of_node = jnp.sum(energy[:, None] > np.array(STRETCH_BANDS), axis=1)

        def one_band(band: Array) -> Array:
            own = band_of_node == band
            shares = own * params.weight * params.i_weight
            mean = jnp.average(energy, weights=jnp.where(shares.any(), shares, 1.0))
            weighted = params.weighted(own * params.i_weight, own * params.qu_weight)
            return reconstructed(stretch.density(psf, x, y, angle, mean), weighted)

        spectra = jax.vmap(one_band)(jnp.arange(len(STRETCH_BANDS) + 1)).sum(0)
    images = inverse(spectra, shape, (margin, margin), size)
    return images.reshape(*images.shape[:-2], ny, fine, nx, fine).sum((-3, -1))


def fade(position: np.ndarray) -> Array:
    """One along an axis of a map, falling smoothly to zero at both its ends."""
    depth = np.clip((position[-1] - np.abs(position)) / _FADE, 0, 1)
    return jnp.asarray(np.sin(np.pi / 2 * depth) ** 2)


def _integration(k: np.ndarray, step: float) -> np.ndarray:
    """The factor from samples to pixel integrals: ``step · sinc(k step/2)``, for a spline."""
    return step * area_filter(k * step) / point_filter(k * step)
