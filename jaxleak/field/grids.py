"""The sky grid of a job, and an intensity image on it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxleak.errors import InputError, LimitError
from jaxleak.io.images.sky_image import SkyImage
from jaxleak.io.sky import (
    AngleLike,
    Center,
    CenterLike,
    SkyGrid,
    as_arcsec,
    as_center,
    to_offsets,
    to_sky,
)
from jaxleak.model.checks import MAX_SIDE
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL
from jaxleak.units import in_unit

POINT_SIZE = 61 * STENCIL
"""Width of the map of a point source, in arcsec. It holds over nine tenths of the flux."""

_OWN_PIXEL = (2.0, 6.0)  # arcsec: an image with such pixels keeps them
_PIXEL = (0.1, 60.0)
_SIZE = (120.0, 780.0)  # arcsec: from a few widths of the PSF to IXPE's field of view
_OUTSIDE = 150.0  # arcsec beyond the map from which flux is followed; the rest is nearly flat
_FEWEST = 5


def positive_number(name: str, value: AngleLike) -> float:
    """`value` as a float; an astropy angle in arcsec."""
    value = as_arcsec(value, name) if hasattr(value, "unit") else value
    try:
        if 0 < float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"cannot use {value!r:.40} as {name}: give a positive number")


def sky_positions(points: Any) -> tuple[Center, ...]:
    """One (ra, dec), or several, as a tuple of them."""
    if hasattr(points, "icrs"):  # a SkyCoord
        return tuple(map(as_center, points.reshape(-1)))
    if isinstance(points, list | tuple) and any(hasattr(point, "icrs") for point in points):
        return tuple(map(as_center, points))
    try:
        array = np.asarray(() if points is None else in_unit(points, "deg"), float)
    except (TypeError, ValueError):
        array = np.zeros((1, 1))
    return tuple(as_center(point.tolist()) for point in np.atleast_2d(array)) if array.size else ()


def choose_sky(
    image: SkyImage | None,
    pixel: AngleLike | None,
    size: AngleLike | None,
    center: CenterLike | None,
    margin: float = 0.0,
) -> SkyGrid:
    """The grid that was asked for, with what was left open taken from `image`.

    An image that is north up, with pixels of 2 to 6 arcsec, lends its own grid. Any other is
    covered, with `margin` arcsec to spare, by a grid that has a pixel centred on its peak, where a
    pulsar then keeps its position.
    """
    own = image and image.own_grid()
    if pixel is None:
        pixel = own.pixel if own and _OWN_PIXEL[0] <= own.pixel <= _OWN_PIXEL[1] else STENCIL
    pixel = positive_number("pixel", pixel)
    if math.isclose(pixel, STENCIL, rel_tol=1e-7):  # one exact value shares compiled programs
        pixel = STENCIL
    if not _PIXEL[0] <= pixel <= _PIXEL[1]:
        raise LimitError(f"a pixel of {pixel:g} arcsec is beyond the limits: give 0.1 to 60")
    parity, widths = np.ones(2, int), np.full(2, POINT_SIZE)
    if image and own and center is None and math.isclose(own.pixel, pixel, rel_tol=1e-6):
        center, parity = own.center, np.array(own.shape) % 2
        widths = np.minimum(np.multiply(own.shape, pixel), _SIZE[1])
    elif image:
        center = _centre_on_peak(image, pixel) if center is None else as_center(center)
        widths = np.clip(2 * (_reach(image, center) + margin), *_SIZE)
    if size is not None:
        widths = np.full(2, positive_number("size", size))
    if widths.max() > MAX_SIDE * STENCIL / 2:
        raise LimitError(
            f"a map of {widths.max():g} arcsec is beyond the limits: give a smaller size"
        )
    ny, nx = 2 * np.floor((widths / pixel - parity) / 2 + 0.5).astype(int) + parity
    if min(ny, nx) < _FEWEST:
        raise InputError(
            f"a map of {nx} x {ny} pixels is too small: give a larger size, in arcsec, or a "
            "smaller pixel"
        )
    return SkyGrid(Grid((ny, nx), pixel), *as_center(center))


def source_shape(image: SkyImage, sky: SkyGrid) -> tuple[int, int]:
    """The shape, concentric with `sky`, that takes in the flux from outside it."""
    beyond = np.clip(_reach(image, sky.center) - np.multiply(sky.shape, sky.pixel / 2), 0, _OUTSIDE)
    sy, sx = sky.shape + 2 * np.ceil(beyond / sky.pixel - 0.05).astype(int)
    return int(sy), int(sx)


def image_on_grid(image: SkyImage, sky: SkyGrid) -> np.ndarray:
    """The flux of `image` in the pixels of `sky`, and in those round it that matter."""
    return image.resample(sky, source_shape(image, sky))


def without_points(
    intensity: np.ndarray, pixel: float, offsets: np.ndarray, radius: float
) -> np.ndarray:
    """`intensity` at unit sum, with the level of its surroundings under each point source."""
    x, y = Grid.of(intensity, pixel).coordinates()
    intensity = intensity.copy()
    for west, north in offsets:
        distance = np.hypot(x - west, y - north)
        inside = (distance <= radius) | (np.maximum(abs(x - west), abs(y - north)) <= pixel / 2)
        ring = sliding_window_view(np.pad(inside, 1), (3, 3)).any((2, 3)) & ~inside
        intensity[inside] = np.median(intensity[ring]) if ring.any() else 0.0
    if not intensity.sum() > 0:
        raise InputError(
            "nothing is left of the image beside its point sources: leave the image out, or "
            "give a smaller point radius"
        )
    return intensity / intensity.sum()


def _reach(image: SkyImage, center: Center) -> np.ndarray:
    """How far the image's flux extends from `center`, north or south and east or west."""
    rows, columns = (np.flatnonzero(image.data.any(axis)) for axis in (1, 0))
    corners = np.meshgrid(columns[[0, -1]] + [-0.5, 0.5], rows[[0, -1]] + [-0.5, 0.5])
    west, north = to_offsets(*image.to_sky(*corners), center)
    return np.nan_to_num([np.abs(north).max(), np.abs(west).max()], nan=np.inf)


def _centre_on_peak(image: SkyImage, pixel: float) -> Center:
    """The position nearest to the image's centre that lies whole pixels from its peak."""
    row, column = np.unravel_index(np.argmax(image.data), image.data.shape)
    around = tuple(slice(max(n - 1, 0), n + 2) for n in (row, column))
    patch = image.data[around]
    y, x = (np.average(index, weights=patch) for index in np.indices(patch.shape))
    peak = np.array(
        to_offsets(*image.to_sky(around[1].start + x, around[0].start + y), image.center)
    )
    west, north = peak - np.round(peak / pixel) * pixel
    return as_center(to_sky(west, north, image.center))
