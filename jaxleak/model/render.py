"""Images of a point source: the PSF turned, shifted, blurred and integrated over pixels."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.errors import InputError
from jaxleak.model.fourier import fast_length, forward, inverse, wavenumbers
from jaxleak.model.grid import Grid
from jaxleak.model.harmonics import Harmonics, mueller_matrix, transfer_functions
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF, density_near, rotate
from jaxleak.model.spline import area_filter, point_filter

Offset = tuple[ArrayLike, ArrayLike] | ArrayLike

# The PSF is sampled this far beyond the map, in arcsec, so that the blurs carry flux in. It fades
# over the outer part, so that the periodic transform meets no step.
_MARGIN, _FADE = 41.0, 17.0


def oversampling(psf: PSF, pixel: float) -> int:
    """Samples of `psf` that a map's pixel needs along each axis."""
    return max(1, math.ceil(pixel / psf.pixel - 0.1))


@partial(jax.jit, static_argnames="model")
def point_response(
    psf: PSF,
    params: LeakageParams,
    grid: Grid,
    roll: ArrayLike = 0.0,
    offset: Offset = (0.0, 0.0),
    blur: ArrayLike = 0.0,
    model: str = "taylor",
) -> Float[Array, "3 3 ny nx"]:
    """The Mueller matrix in each pixel of `grid`, for a point source at `offset`."""
    return _render(mueller_matrix, psf, params, grid, roll, offset, blur, model)


@partial(jax.jit, static_argnames="model")
def point_stokes(
    psf: PSF,
    params: LeakageParams,
    grid: Grid,
    q: ArrayLike,
    u: ArrayLike,
    roll: ArrayLike,
    offset: Offset,
    blur: ArrayLike,
    model: str,
) -> Float[Array, "3 ny nx"]:
    """I, Q and U of a unit point source with polarization (q, u)."""

    def stokes(plain: Harmonics, modulated: Harmonics) -> Array:
        matrix = mueller_matrix(plain, modulated)
        return matrix[:, 0] + q * matrix[:, 1] + u * matrix[:, 2]

    return _render(stokes, psf, params, grid, roll, offset, blur, model)


def _render(
    combine: Callable[[Harmonics, Harmonics], Array],
    psf: PSF,
    params: LeakageParams,
    grid: Grid,
    roll: ArrayLike,
    offset: Offset,
    blur: ArrayLike,
    model: str,
) -> Float[Array, "... ny nx"]:
    """The images whose Fourier factors `combine` makes from the harmonics'."""
    shift = jnp.asarray(offset, float)
    if shift.shape != (2,) or jnp.ndim(roll) or jnp.ndim(blur):
        raise InputError(
            "roll and blur are single numbers and offset is (west, north): use jax.vmap for many"
        )
    fine = oversampling(psf, grid.pixel)
    step = grid.pixel / fine
    margin = math.ceil(_MARGIN / step)
    (ny, nx), size = grid.shape, (grid.shape[0] * fine, grid.shape[1] * fine)
    padded = Grid((size[0] + 2 * margin, size[1] + 2 * margin), step)
    shape = (fast_length(padded.shape[0]), fast_length(padded.shape[1]))

    x, y = rotate(padded.x[None, :] - shift[0], padded.y[:, None] - shift[1], jnp.negative(roll))
    samples = density_near(psf, x, y, math.hypot(padded.x[-1], padded.y[-1]))
    samples *= _fade(padded.x)[None, :] * _fade(padded.y)[:, None]

    kx, ky = wavenumbers(shape, step)
    along_x, along_y = (_integration(k, step) * jnp.exp(-(blur**2) * (k**2 / 2)) for k in (kx, ky))
    spectrum = forward(samples, shape) * (along_x * along_y)
    factors = transfer_functions(
        params, kx, ky, model=model, k_max=2**0.5 * math.pi / step, includes_blur=psf.includes_blur
    )
    images = inverse(combine(*factors) * spectrum, shape, (margin, margin), size)
    return images.reshape(*images.shape[:-2], ny, fine, nx, fine).sum((-3, -1))


def _fade(position: np.ndarray) -> Array:
    depth = np.clip((position[-1] - np.abs(position)) / _FADE, 0, 1)
    return jnp.asarray(np.sin(np.pi / 2 * depth) ** 2)


def _integration(k: np.ndarray, step: float) -> np.ndarray:
    """The factor from samples to pixel integrals: ``step · sinc(k step/2)``, for a spline."""
    return step * area_filter(k * step) / point_filter(k * step)
