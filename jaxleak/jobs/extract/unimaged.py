"""With no image of the source: where it lies, and a first image from IXPE's own counts."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError, JaxleakWarning
from jaxleak.field.framing import frame_observation
from jaxleak.field.grids import positive_number
from jaxleak.field.options import FieldOptions
from jaxleak.infer.noise import divide
from jaxleak.io.events.observation import Observation
from jaxleak.io.images.sky_image import SkyImage
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.sky import SkyGrid, as_center
from jaxleak.model.filters import smooth
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL

_FIELD = 640.0  # arcsec: with the margin of its maps, all that IXPE exposes well
_LEVELS = (
    (5.0, 5.0),
    (12.0, 4.5),
    (30.0, 3.5),
)  # σ of a smoothing in arcsec, and what it must show
_UNEVEN = 0.25  # the share by which a background may exceed its lowest level
_LEFT_OUT = 0.04  # of the source's counts, on each side of the box that sets the map
_GROWN, _RIM, _SMALLEST = 1.25, 20.0, 120.0


def with_own_image(observation: Observation | StokesMaps, options: FieldOptions) -> FieldOptions:
    """`options` with the counts above the background as the image, and a map that holds them.

    It may be larger than was asked for, as only its rim tells the background from the source.
    """
    binned = isinstance(observation, StokesMaps)
    center = observation.sky.center if isinstance(observation, StokesMaps) else observation.center
    with warnings.catch_warnings():  # those of the final map are the ones that count
        warnings.simplefilter("ignore", JaxleakWarning)
        wide = frame_observation(
            observation,
            options,
            center=center if options.center is None else options.center,
            size=_FIELD,
            pixel=None if binned else 2 * STENCIL,
            point_sources=(),
        ).wide
    sky = wide.sky
    emission, floor = _emission(wide.counts.sum(0), wide.exposure.sum(0), sky.grid)
    image = np.asarray(emission, float)
    if not image.any():
        raise InputError(
            "the counts show no source above the background: give a sharp image of it (--intensity)"
        )
    low, high = np.transpose([_ends(sky.grid.x, image.sum(0)), _ends(sky.grid.y, image.sum(1))])
    middle = (
        (low + high) / 2
        if options.center is None
        else np.array(sky.to_offsets(*as_center(options.center)))
    )
    reach = np.abs([low - middle, high - middle]).max()
    size = float(np.clip(2 * (_GROWN * reach + _RIM), _SMALLEST, _FIELD))
    size = max(size, positive_number("size", size if options.size is None else options.size))
    return replace(
        options,
        intensity=_cut(image + float(floor), sky, middle, size),
        center=as_center(sky.to_sky(*middle)),
        size=size,
        pixel=options.pixel or (None if binned else STENCIL),
    )


def _ends(axis: np.ndarray, profile: np.ndarray) -> np.ndarray:
    return np.interp([_LEFT_OUT, 1 - _LEFT_OUT], profile.cumsum() / profile.sum(), axis)


def _cut(image: np.ndarray, sky: SkyGrid, middle: np.ndarray, size: float) -> SkyImage:
    """The part of `image` that covers the map. Beyond it lie mostly the PSF's wings."""
    side = 2 * int(size / sky.pixel / 2) + 1
    west, north = (int(n) for n in np.round(middle / sky.pixel))
    part = window(np.pad(image, side + max(abs(west), abs(north))), (side, side), (west, north))
    even = (1 - np.array(image.shape[::-1]) % 2) / 2
    center = sky.to_sky(*((np.array([west, north]) - even) * sky.pixel))
    return SkyImage(part, SkyGrid(Grid((side, side), sky.pixel), *as_center(center)).wcs)


@jax.jit
def _emission(counts: Array, exposure: Array, grid: Grid) -> tuple[Float[Array, "ny nx"], Array]:
    """The rate above the background, on the finest scale that shows it; and a trace of flux."""

    def rate_at(scale: float) -> tuple[Array, Array]:
        sigma = scale / grid.pixel
        seen, exposed = smooth(jnp.stack([counts, exposure]), sigma)
        return divide(seen, exposed), exposed * max(4 * np.pi * sigma**2, 1.0)

    rate, area = rate_at(_LEVELS[-1][0])
    used = exposure > 0.5 * exposure.max()
    low = jnp.nanquantile(jnp.where(used, rate, jnp.nan), 0.15)
    empty = used & (rate <= low + 3 * jnp.sqrt(divide(low, area)))
    level = divide((counts * empty).sum(), (exposure * empty).sum())
    image = jnp.zeros(grid.shape)
    for scale, threshold in reversed(_LEVELS):
        rate, area = rate_at(scale)
        shown = (rate - level) * area > threshold * jnp.sqrt(rate * area + 1)
        shown &= rate > (1 + _UNEVEN) * level
        image = jnp.where(shown, rate - level, jnp.minimum(image, jnp.maximum(rate, level)))
    image *= exposure > 0.1 * exposure.max()
    return image, 1e-4 * divide(jnp.sum(image**2), image.sum())
