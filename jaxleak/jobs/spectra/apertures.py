"""The apertures as each segment saw them, and the sums of their events."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxleak.field.event_sums import EventSums
from jaxleak.field.windows import Shape, Window, background_share, region_window, shape_region
from jaxleak.infer.maps import ratio
from jaxleak.io.events import intervals
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.sky import Center, SkyGrid
from jaxleak.jobs.spectra.result import Rates
from jaxleak.model.grid import Grid


class Sums(NamedTuple):
    """The events of one region, as `EventSums` has them.

    Attributes:
        seconds: The live time.
        grasp: That times the region's exposed area, in arcsec².
    """

    counts: Float[np.ndarray, " channels"]
    first: Float[np.ndarray, "3 channels"]
    second: Float[np.ndarray, "3 3 channels"]
    modulated: Float[np.ndarray, " channels"]
    seconds: float
    grasp: float

    @classmethod
    def total(cls, parts: list[Self]) -> Self:
        return cls(*(sum(values) for values in zip(*parts, strict=True)))  # type: ignore[arg-type]

    @property
    def to_rate(self) -> Float[np.ndarray, " channels"]:
        """Σw / (T Σw²), which makes I the effective number of events per second."""
        return ratio(self.first[0], self.second[0, 0]) / self.seconds

    def rates(self) -> Rates:
        error = np.sqrt(np.einsum("iic->ic", self.second))
        return Rates(self.to_rate * self.first, self.to_rate * error, self.grasp / self.seconds)


@dataclass(frozen=True, eq=False)
class Apertures:
    """All apertures of one segment, and the background's region if there is one.

    Attributes:
        shares: The factor on the background's events, for each aperture.
    """

    segment: Segment
    windows: list[Window]
    sums: list[Sums]
    background_window: Window | None
    background: Sums | None
    shares: Float[np.ndarray, " apertures"]

    @property
    def counts(self) -> Float[np.ndarray, "apertures channels"]:
        return np.array([sums.counts for sums in self.sums])

    def covers(self, grid: Grid) -> Float[np.ndarray, "apertures ny nx"]:
        """Weights for a model's maps. What the source puts in the background's region is lost."""
        inner = np.array([window.on(grid)[0] for window in self.windows])
        if self.background_window is None:
            return inner
        return inner - self.shares[:, None, None] * self.background_window.on(grid)


def sum_apertures(
    observation: Observation,
    segment: Segment,
    shapes: Mapping[str, Shape],
    background: Shape | None,
    center: Center,
    sky: SkyGrid,
    weighted: bool,
) -> Apertures:
    """One pass over the segment's events. Radii count from `center`; `weighted` is by W_MOM."""
    every = [*shapes.values(), *([] if background is None else [background])]
    windows = [region_window(observation, segment, shape_region(s, center), sky) for s in every]
    shares = np.zeros(len(shapes))
    if background is not None:
        shares = np.array([background_share(one, windows[-1], segment) for one in windows[:-1]])

    found, seconds = EventSums.empty(windows), _seconds(observation, segment)
    for events in observation.chunks(segment, sky.center):
        found.add(events, events.columns()["w_mom"] if weighted else np.ones(len(events)))
    sums = [
        Sums(
            counts=found.counts[index, 0],
            first=found.first[:, index, 0],
            second=found.second[:, :, index, 0],
            modulated=found.modulated[index, 0],
            seconds=seconds,
            grasp=seconds * window.area,
        )
        for index, window in enumerate(windows)
    ]
    if background is None:
        return Apertures(segment, windows, sums, None, None, shares)
    return Apertures(segment, windows[:-1], sums[:-1], windows[-1], sums[-1], shares)


def _seconds(observation: Observation, segment: Segment) -> float:
    """The live time in the phases that are kept. That of a file that was cut is taken as it is."""
    if not observation.cuts.phase:
        return segment.livetime
    recorded = segment.source.selection.phase
    before = 1.0 if recorded is None else intervals.length(intervals.intersection(recorded, [0, 1]))
    return segment.livetime * intervals.length(np.array(observation.cuts.phase)) / before
