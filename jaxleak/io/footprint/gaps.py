"""Find regions of any shape that were cut out of the events.

A *gap* is made of discs that hold no event, though many lie close round them. It is a cut if
events are missing in it that no source could lack: those that the mirror scatters from the
events around, and in a hole those of a background that fills the rest of the detector.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jaxleak.io.footprint.survey import Survey, block_means, spill

_WINDOW = 1.3  # half side of the square round a disc, in radii
_NEIGHBOURS = 40  # events in that square
_SMALLEST = 1.6  # radius of a disc, in cells
_INSET = 0.05  # radii, from the last events to where the cut lies on average
_FAINTEST = 0.1  # exposure, below which the events thin out by themselves
_SURELY_INSIDE = 0.5  # radii; nearer to the last events, a gap may be empty by chance
SUSPECT, CERTAIN = 8.0, 20.0
"""Missing events from which a gap may be a cut, and is one."""


@dataclass(frozen=True, eq=False)
class Gaps:
    """The gaps of a survey.

    Attributes:
        depth: How far each cell's centre lies inside a gap, in arcsec; negative outside.
        label: The number, from 1, of the gap that is nearest to each cell.
        radii: The depth in units of the nearest disc's radius.
    """

    survey: Survey
    depth: np.ndarray
    label: np.ndarray
    radii: np.ndarray

    @classmethod
    def find(cls, survey: Survey) -> "Gaps | None":
        counts, places = survey.counts, survey.places
        if counts.sum() < _NEIGHBOURS:
            return None
        radius = np.abs(survey.sample[_nearest(counts > 0)] - places)
        centres = radius >= _SMALLEST * survey.cell
        centres[centres] = (
            _in_squares(counts, centres, _WINDOW * radius / survey.cell) >= _NEIGHBOURS
        )
        if not centres.any():
            return None
        disc = _nearest(centres)
        depth = radius[disc] - np.abs(places[disc] - places)
        radii = depth / radius[disc]
        depth -= _INSET * radius[disc] + 0.15 * survey.cell
        return cls(survey, depth, ndimage.label(depth > 0)[0][disc], radii)

    def missing(self, exposure: np.ndarray) -> np.ndarray:
        """The least number of events that each gap should hold, by its label."""
        survey, seen = self.survey, (self.radii > _SURELY_INSIDE) & (exposure > _FAINTEST)
        if not seen.any():
            return np.zeros(self.label.max() + 1)
        factor = survey.merging(8.0)
        scattered = spill(block_means(survey.counts, factor), factor * survey.cell)
        sides = zip(exposure.shape, scattered.shape, strict=True)
        scattered = scattered[
            np.ix_(*(np.minimum(np.arange(n) // factor, m - 1) for n, m in sides))
        ]
        scattered *= exposure

        def total(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.bincount(self.label[cells], values[cells], self.label.max() + 1)

        # The mirror's wings may be weaker than those of `spill`: the gap's shore shows it.
        shore = (self.radii < 0) & (self.radii > -1) & (exposure > _FAINTEST)
        strength = np.minimum(total(shore, survey.counts) / (total(shore, scattered) + 1e-9), 1)
        floor = _floor(survey, exposure) * total(seen, exposure)
        floor[self.label[[0, -1]]] = floor[self.label[:, [0, -1]]] = (
            0  # a wide source may end there
        )
        return np.maximum(strength * total(seen, scattered), floor)

    def only(self, chosen: np.ndarray) -> np.ndarray:
        """`depth`, of the gaps whose labels are `chosen`."""
        return np.where(chosen[self.label], self.depth, np.minimum(self.depth, -self.survey.cell))


def _nearest(marked: np.ndarray) -> tuple[np.ndarray, ...]:
    """The index of the marked cell that is nearest to each cell."""
    return tuple(
        ndimage.distance_transform_edt(~marked, return_distances=False, return_indices=True)
    )


def _in_squares(counts: np.ndarray, chosen: np.ndarray, half_side: np.ndarray) -> np.ndarray:
    """The counts within `half_side` cells of each `chosen` cell."""
    total = np.pad(counts.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    reach = (half_side[chosen] - 0.5).round().astype(int)
    (bottom, top), (left, right) = (
        (np.maximum(index - reach, 0), np.minimum(index + reach + 1, n))
        for index, n in zip(np.nonzero(chosen), counts.shape, strict=True)
    )
    return total[top, right] - total[top, left] - total[bottom, right] + total[bottom, left]


def _floor(survey: Survey, exposure: np.ndarray) -> float:
    """The counts per cell that four fifths of the well exposed field exceed."""
    factor = survey.merging(80.0)
    counts, seen = block_means(survey.counts, factor), block_means(exposure, factor)
    good = seen > 0.5
    return float(np.quantile(counts[good] / seen[good], 0.2)) if good.sum() >= 25 else 0.0
