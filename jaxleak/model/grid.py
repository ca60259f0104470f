"""The pixel grid of a map."""

import math
import operator
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.units import in_unit


@jax.tree_util.register_static
@dataclass(frozen=True)
class Grid:
    """The square pixels of a map.

    +x is west and +y is north, and (0, 0) is the centre of the array. A grid is static under
    ``jit``, so each new one compiles again.

    Attributes:
        shape: The numbers of rows and columns, (ny, nx).
        pixel: The width of a pixel in arcsec.
    """

    shape: tuple[int, int]
    pixel: float

    def __post_init__(self) -> None:
        try:
            ny, nx = (operator.index(n) for n in self.shape)
            pixel = float(in_unit(self.pixel, "arcsec"))
        except (TypeError, ValueError):
            ny, nx, pixel = 0, 0, 0.0
        if min(ny, nx) < 1 or not 0 < pixel < math.inf:
            raise InputError(
                f"no grid has shape {self.shape} and pixel {self.pixel}: "
                "give two positive whole numbers (ny, nx) and a positive pixel in arcsec"
            )
        object.__setattr__(self, "shape", (ny, nx))
        object.__setattr__(self, "pixel", pixel)

    @classmethod
    def of(cls, maps: jax.Array | np.ndarray, pixel: float) -> Self:
        """The grid of the last two axes of `maps`."""
        return cls((maps.shape[-2], maps.shape[-1]), pixel)

    @property
    def x(self) -> np.ndarray:
        """Centres of the columns, in arcsec west of the centre."""
        return (np.arange(self.shape[1]) - (self.shape[1] - 1) / 2) * self.pixel

    @property
    def y(self) -> np.ndarray:
        """Centres of the rows, in arcsec north of the centre."""
        return (np.arange(self.shape[0]) - (self.shape[0] - 1) / 2) * self.pixel

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y of every pixel in arcsec, as two arrays of the grid's shape."""
        x, y = np.meshgrid(self.x, self.y)
        return x, y
