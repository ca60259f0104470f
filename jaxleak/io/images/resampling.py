"""Move an image's flux onto a tangent grid, by the exact overlap of pixels."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.io.sky import Center, Pair, to_offsets, to_sky
from jaxleak.model.grid import Grid

_TILE = 1024
_NODES = 9
_PAD = 2


class Placed(Protocol):
    """Pixels with a place on the sky, such as a `SkyImage`."""

    @property
    def data(self) -> np.ndarray: ...
    def to_sky(self, column: ArrayLike, row: ArrayLike) -> Pair: ...
    def to_pixels(self, ra: ArrayLike, dec: ArrayLike) -> Pair: ...


def drizzle_flux(image: Placed, grid: Grid, center: Center) -> np.ndarray | None:
    """The flux in each pixel of `grid`, or None if the image does not reach it."""
    size = np.array(grid.shape[::-1])
    outline = np.meshgrid(*(np.linspace(-n / 2, n / 2, _NODES) * grid.pixel for n in size))
    reached = np.reshape(image.to_pixels(*to_sky(outline[0], outline[1], center)), (2, -1))
    if not np.isfinite(reached).all():
        return None
    low = np.maximum(np.floor(reached.min(1)) - 1, 0).astype(int)
    high = np.minimum(np.ceil(reached.max(1)) + 2, image.data.shape[::-1]).astype(int)
    if np.any(high <= low):
        return None
    flux = np.zeros(grid.shape)
    for row in range(low[1], high[1], _TILE):
        for column in range(low[0], high[0], _TILE):
            tile = image.data[
                row : min(row + _TILE, high[1]), column : min(column + _TILE, high[0])
            ]
            if tile.any():
                # Drizzle trims the edges of its input, so they are made of zeros.
                tile = np.pad(tile, _PAD)
                places = _pixel_map(image, (row - _PAD, column - _PAD), tile.shape, grid, center)
                _add(flux, tile, places)
    return flux


def _pixel_map(
    image: Placed, corner: tuple[int, int], shape: tuple[int, ...], grid: Grid, center: Center
) -> np.ndarray:
    """The output (column, row) of each pixel of a tile. The map is smooth, so a spline fills it."""
    from scipy.interpolate import RectBivariateSpline

    axes = [first + np.arange(n) for first, n in zip(corner, shape, strict=True)]
    nodes = [np.linspace(axis[0], axis[-1], _NODES) for axis in axes]
    offsets = to_offsets(*image.to_sky(*np.meshgrid(nodes[1], nodes[0])), center)
    places = [
        RectBivariateSpline(*nodes, offset / grid.pixel + (n - 1) / 2)(*axes)
        for offset, n in zip(offsets, grid.shape[::-1], strict=True)
    ]
    return np.stack(places, axis=-1)


def _add(flux: np.ndarray, tile: np.ndarray, places: np.ndarray) -> None:
    """Drizzle the tile onto a frame that holds all of it, and add the part that `flux` covers."""
    from drizzle.resample import Drizzle

    first = np.round(places[0, 0]).astype(int)
    steps = np.moveaxis(np.indices(tile.shape)[::-1], 0, -1)
    if np.abs(places - first - steps).max() < 1e-5:
        part = tile
    else:
        first = np.floor(places.min((0, 1))).astype(int) - _PAD
        shape = np.ceil(places.max((0, 1))).astype(int) + _PAD + 1 - first
        peak = np.abs(tile).max()
        drizzle = Drizzle(
            kernel="square", out_shape=tuple(shape[::-1]), fillval=0, disable_ctx=True
        )
        drizzle.add_image((tile / peak).astype("f4"), exptime=1.0, pixmap=places - first)
        part = peak * drizzle.out_img.astype(float) * drizzle.out_wht
        # Drizzle works in float32, and the frame holds all the flux.
        if tile.min() >= 0:
            part = np.maximum(part, 0) * tile.sum() / part.sum()
    low = np.maximum(first[::-1], 0)
    high = np.maximum(np.minimum(first[::-1] + part.shape, flux.shape), low)
    (y0, x0), (y1, x1) = low - first[::-1], high - first[::-1]
    flux[low[0] : high[0], low[1] : high[1]] += part[y0:y1, x0:x1]
