"""Maps padded to a few sizes, so that observations of other sizes share their compiled programs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxleak.io.sky import SkyGrid, as_center
from jaxleak.model.grid import Grid
from jaxleak.model.sky import Image, Source

SIDES = (61, 85, 125, 165, 213, 263)
"""The pixels along each side of a padded map. The last holds IXPE's whole field."""

MARGIN = 48.0
"""Arcsec round a map: how far a search for the offset looks, and what the model draws beyond it."""

_STEP = 50  # between the sides beyond those
_COARSEST = 4.2  # arcsec: wider pixels are subdivided, which makes their padding dear


def margin(grid: Grid) -> int:
    """The pixels by which `padded` extends a map on each side."""
    return math.ceil(MARGIN / grid.pixel)


def padded(grid: Grid) -> Grid:
    """The concentric grid on which events are binned, so that an offset can be found."""
    ny, nx = (n + 2 * margin(grid) for n in grid.shape)
    return Grid((ny, nx), grid.pixel)


def padded_side(*lengths: int) -> int:
    """The side of the padded square that holds all these lengths."""
    beyond = _STEP * math.ceil((max(lengths) - SIDES[-1]) / _STEP)
    return next((side for side in SIDES if side >= max(lengths)), SIDES[-1] + beyond)


def pad(maps: ArrayLike, shape: tuple[int, ...], fill: float = 0.0) -> np.ndarray:
    """`maps` in the middle of `shape`. An odd pixel goes to the end."""
    extra = np.subtract(shape, np.shape(maps)[-2:])
    widths = [(0, 0)] * (np.ndim(maps) - 2) + [(n // 2, n - n // 2) for n in extra]
    return np.pad(np.asarray(maps), widths, constant_values=fill)


def crop(maps: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `pad`."""
    row, column = np.subtract(np.shape(maps)[-2:], shape) // 2
    return np.asarray(maps)[..., row : row + shape[0], column : column + shape[1]]


def on_padded(function: Callable[..., ArrayLike], *maps: np.ndarray) -> np.ndarray:
    """The map that a compiled `function` makes of `maps`. Zeros round them must not change it."""
    shape = maps[0].shape[-2:]
    return crop(function(*(pad(one, (padded_side(*shape),) * 2) for one in maps)), shape)


@dataclass(frozen=True)
class Padding:
    """The padded twin of the grid `shown`. Very large maps and coarse pixels are their own."""

    shown: SkyGrid

    @property
    def grid(self) -> Grid:
        side, pixel = padded_side(*self.shown.shape), self.shown.pixel
        return Grid((side, side), pixel) if self._applies else self.shown.grid

    @property
    def shift(self) -> Float[np.ndarray, " 2"]:
        """Where its centre lies on `shown`, (west, north): half a pixel along an even side."""
        return np.subtract(self.grid.shape, self.shown.shape)[::-1] % 2 * self.shown.pixel / 2

    @property
    def sky(self) -> SkyGrid:
        if not self.shift.any():
            return replace(self.shown, grid=self.grid)
        return SkyGrid(self.grid, *as_center(self.shown.to_sky(*self.shift)))

    def image(self, values: ArrayLike, fill: float = 0.0) -> np.ndarray:
        """Pixels that are concentric with `shown` and may reach beyond it."""
        if not self._applies:
            return np.asarray(values)
        return pad(values, (padded_side(*np.shape(values)),) * 2, fill)

    def source(self, source: Source) -> Source:
        """`source` at the same place on the sky."""
        if not isinstance(source, Image):
            return replace(source, position=np.asarray(source.position) - self.shift)
        q, u = (self.image(part) if np.ndim(part) else part for part in (source.q, source.u))
        return replace(source, intensity=self.image(source.intensity), q=q, u=u)

    @property
    def _applies(self) -> bool:
        return self.shown.pixel <= _COARSEST and max(self.shown.shape) <= SIDES[-1]
