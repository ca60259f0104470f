"""The reconstruction's blur of I, in the frame of a fitted PSF image."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleak.jobs.calibrate.cutouts import FLUX, SCALE, Cutouts
from jaxleak.model.fourier import forward, inverse, wavevectors
from jaxleak.model.grid import Grid
from jaxleak.model.harmonics import transfer_functions
from jaxleak.model.instrument import Instrument
from jaxleak.model.psf import rotate

_DAMPING = 0.1


def _factor(scale: Array, instrument: Instrument, grid: Grid) -> Float[Array, "kx ky"]:
    """From the transform of a PSF to that of one map's I."""
    kx, ky = rotate(*wavevectors(grid.shape, grid.pixel), instrument.roll)
    params, k_max = instrument.params.scaled(*scale), 2**0.5 * np.pi / grid.pixel
    return transfer_functions(params, kx, ky, model=instrument.model, k_max=k_max)[0].i


def _mean_factor(instrument: Instrument, sources: Array, grid: Grid) -> Float[Array, "kx ky"]:
    factors = jax.vmap(_factor, (0, 0, None))(sources[:, SCALE], instrument, grid)
    return jnp.average(factors, 0, sources[:, FLUX])


def _undo(factor: Array) -> Array:
    """The inverse of a blur, damped where the blur passes next to nothing."""
    return factor / (factor**2 + _DAMPING**2 * (1 - factor) ** 2)


def blur_matrix(
    cutouts: Cutouts, sources: Array, grid: Grid, pixels: Bool[np.ndarray, "side side"]
) -> Float[Array, "pixel side side"]:
    """What each of `pixels` receives of the PSF's image, through the maps' mean blur."""
    kernel = inverse(_mean_factor(cutouts.instrument, sources, grid) + 0j, grid.shape)
    periodic = jnp.tile(kernel, (2, 2))
    corners = grid.shape - np.argwhere(pixels)
    return jax.vmap(lambda corner: jax.lax.dynamic_slice(periodic, corner, grid.shape))(corners)


@jax.jit
def compensation(
    images: Float[Array, "map side side"], cutouts: Cutouts, sources: Array
) -> Float[Array, "map 2 side side"]:
    """The changes of each map's PSF image that make up, in I, for changes of a and b."""
    grid = Grid((images.shape[1], images.shape[2]), cutouts.grid.pixel)

    def one(image: Array, scale: Array, instrument: Instrument) -> Array:
        factor, slope = jax.linearize(lambda scale: _factor(scale, instrument, grid), scale)
        sharp = forward(image, grid.shape) * _undo(factor)
        return -inverse(sharp * jax.vmap(slope)(jnp.eye(2)), grid.shape)

    return jax.vmap(one)(images, sources[:, SCALE], cutouts.instrument)


@jax.jit
def for_any_roll(image: Float[Array, "side side"], cutouts: Cutouts, sources: Array) -> Array:
    """A fitted image, without what it took up of the Taylor model's square stencil.

    The stencil lies along the sky's axes, where the true blur has none. Rolls that are alike but
    for quarter turns leave its inverse in the PSF, which would double the error 45° further on.
    """
    grid, instrument = Grid((len(image), len(image)), cutouts.grid.pixel), cutouts.instrument

    def turned(angle: Array) -> Array:
        return _mean_factor(replace(instrument, roll=instrument.roll + angle), sources, grid)

    seen, between = jax.vmap(turned)(jnp.array([0, np.pi / 4]))
    change = forward(image, grid.shape) * (seen - between) / 2 * _undo((seen + between) / 2)
    return jnp.maximum(image + inverse(change, grid.shape), image / 2)
