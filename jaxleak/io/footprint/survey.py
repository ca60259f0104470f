"""A map of all of a detector's events, in which its edge and any cuts are looked for."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxleak.model.grid import Grid

_GRID = Grid((400, 400), 4.0)
# A King profile as sharp as the sharpest mirror: half within 12.5″, 7.5% beyond 60″.
_CORE_RADIUS, _WING_INDEX = 9.6, 1.7


@dataclass(frozen=True, eq=False)
class Survey:
    """Counts in cells. Places are west + i north, in arcsec from the middle of the map.

    Attributes:
        sample: The place of one event in each cell, or else of the cell's centre.
    """

    counts: np.ndarray
    cell: float
    sample: np.ndarray

    @classmethod
    def of_events(cls, chunks: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Survey":
        """From the events' offsets west and north, some at a time."""
        side = _GRID.shape[0]
        counts, sample = np.zeros(side**2 + 1, int), np.append(centres(_GRID.shape, _GRID.pixel), 0)
        for x, y in chunks:
            column, row = (np.floor(values / _GRID.pixel) + side // 2 for values in (x, y))
            inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < side)
            index = np.where(inside, row * side + column, side**2).astype(np.intp)
            counts += np.bincount(index, minlength=counts.size)
            sample.real[index], sample.imag[index] = x, y
        return cls(counts[:-1].reshape(side, side), _GRID.pixel, sample[:-1].reshape(side, side))

    @property
    def places(self) -> np.ndarray:
        """The cells' centres."""
        return centres(self.counts.shape, self.cell)

    def merging(self, size: float) -> int:
        """How many cells make about `size` arcsec."""
        return int(np.clip(round(size / self.cell), 1, min(self.counts.shape)))


def centres(shape: tuple[int, ...], cell: float) -> np.ndarray:
    north, west = ((np.arange(n) - (n - 1) / 2) * cell for n in shape)
    return west + 1j * north[:, None]


def block_means(image: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each square of `factor` cells. Those left over at the far sides are dropped."""
    ny, nx = (n // factor for n in image.shape)
    rows = image[: ny * factor, : nx * factor].reshape(ny, factor, -1).mean(1)
    return rows.reshape(ny, nx, factor).mean(2)


def spill(counts: np.ndarray, cell: float) -> np.ndarray:
    """About what the mirror scatters into each cell from the sources of these `counts`."""
    from scipy import fft

    shape = [fft.next_fast_len(n + min(n, round(400 / cell)), real=True) for n in counts.shape]
    y, x = (fft.fftfreq(n, 1 / n) * cell / _CORE_RADIUS for n in shape)
    kernel = (1 + x**2 + y[:, None] ** 2) ** -_WING_INDEX
    spread = fft.irfft2(fft.rfft2(counts, shape) * fft.rfft2(kernel / kernel.sum()), shape)
    return np.maximum(spread[: counts.shape[0], : counts.shape[1]], 0)
