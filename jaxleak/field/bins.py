"""The bands of energy, and the bins of phase and time, for which a table has rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxleak.errors import InputError, LimitError
from jaxleak.field.framing import BAND
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import ENERGIES, Events, as_band
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.units import in_unit

BinsLike = int | Sequence[float] | np.ndarray | None
"""A number of equal bins, or their rising edges."""

MOST_CELLS = 10_000
"""Of regions times bins, each of which holds sums for every channel."""


@dataclass(frozen=True, eq=False)
class TableBins:
    """The edges in `energy` (keV), and in `phase` and `time` (s) if the table is binned in them.

    The bins run through all times for the first phase, and then for the next.
    """

    energy: np.ndarray
    phase: np.ndarray | None
    time: np.ndarray | None

    @classmethod
    def of(
        cls, observation: Observation, band: ArrayLike | None, phase: BinsLike, time: BinsLike
    ) -> Self:
        """Check what was asked for. Equal bins span what the observation's cuts have left."""
        for name, asked in (("phase", phase), ("time", time)):
            lacking = [one for one in observation.segments if name not in one.columns]
            if asked is not None and lacking:
                cure = "add one, or give an ephemeris" if name == "phase" else "use the original"
                raise InputError(f"{lacking[0].source.name} has no {name.upper()} to bin: {cure}")
        phases = None if phase is None else _edges("phase", phase, _phase_span(observation))
        if phases is not None and phases[-1] - phases[0] > 1 + 1e-9:
            raise InputError("the phase bins span more than one turn: give edges from 0 to 1")
        time = in_unit(time, "s")
        times = None if time is None else _edges("time", time, _time_span(observation))
        return cls(
            _band_edges(observation.cuts.band or BAND if band is None else band), phases, times
        )

    @property
    def band(self) -> tuple[float, float]:
        return float(self.energy[0]), float(self.energy[-1])

    @property
    def channels(self) -> Bool[np.ndarray, "bands channels"]:
        """Which channels each band has."""
        return (self.energy[:-1, None] <= ENERGIES) & (self.energy[1:, None] > ENERGIES)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The edges of what is binned, beside the energy."""
        named = {"phase": self.phase, "time": self.time}
        return {name: edges for name, edges in named.items() if edges is not None}

    @property
    def count(self) -> int:
        """The bins in one band."""
        return int(np.prod([len(edges) - 1 for edges in self.axes.values()]))

    def select(self, observation: Observation) -> Observation:
        """`observation` without the events that lie in no band or bin."""
        time = None if self.time is None else (self.time[0], np.nextafter(self.time[-1], np.inf))
        whole = self.phase is None or np.ptp(self.phase) > 1 - 1e-9
        phase = None if self.phase is None or whole else self.phase[[0, -1]]
        return observation.select(band=self.band, time=time, phase=phase)

    def place(self, events: Events) -> tuple[Events, Int[np.ndarray, " events"]]:
        """The events that lie in a bin, and the bin of each."""
        index, inside = np.zeros(len(events), np.intp), np.ones(len(events), bool)
        for name, edges in self.axes.items():
            values = getattr(events, name)
            if name == "phase":
                values = values - np.floor(values - edges[0])
            own = np.searchsorted(edges, values, side="right") - 1
            own[values == edges[-1]] -= 1
            inside &= (own >= 0) & (own < len(edges) - 1)
            index = index * (len(edges) - 1) + own
        return events[inside], index[inside]

    def columns(self) -> dict[str, Float[np.ndarray, " bins"]]:
        """The edges of each bin, as `phase_low`, `phase_high`, `time_low` and `time_high`."""
        ranges = np.array(list(product(*map(pairwise, self.axes.values()))))
        return {
            f"{name}_{end}": ranges[:, axis, side]
            for axis, name in enumerate(self.axes)
            for side, end in enumerate(("low", "high"))
        }

    def livetimes(self, observation: Observation, segment: Segment) -> Float[np.ndarray, " bins"]:
        """The live seconds of `segment` in each bin."""
        turns = np.vstack([segment.phases(observation.cuts.phase) + n for n in range(-2, 3)])
        phases = _lengths(turns, np.array([0, 1]) if self.phase is None else self.phase)
        times = np.ones(1)
        if self.time is not None:
            times = _lengths(segment.gti, self.time) / max(intervals.length(segment.gti), 1e-30)
        return segment.livetime * np.outer(phases, times).ravel()


def _lengths(ranges: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How much of `ranges` lies between each two `edges`."""
    return np.diff([np.sum(np.diff(np.minimum(ranges, edge))) for edge in edges])


def _band_edges(band: ArrayLike) -> np.ndarray:
    band = in_unit(band, "keV")
    if np.ndim(band) != 1 or np.size(band) < 2:
        raise InputError(f"cannot use {band!r:.60} as band: give (low, high), or rising edges")
    bands = [as_band(pair) for pair in pairwise(band)]  # type: ignore[arg-type]
    return np.array([bands[0][0], *(high for _, high in bands)])


def _edges(name: str, given: BinsLike, span: tuple[float, float]) -> np.ndarray:
    try:
        edges = np.asarray(given, float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim == 0 and edges >= 1 and float(edges).is_integer():
        if edges > MOST_CELLS:
            raise LimitError(f"{edges:g} {name} bins are too many: give at most {MOST_CELLS}")
        edges = np.linspace(*span, int(edges) + 1)
    rising = edges.ndim == 1 and len(edges) > 1 and np.isfinite(edges).all()
    if not (rising and np.all(np.diff(edges) > 0)):
        raise InputError(
            f"cannot use {given!r:.60} as {name} bins: give their number, or rising edges"
        )
    return edges


def _phase_span(observation: Observation) -> tuple[float, float]:
    ranges = observation.cuts.phase or ((0.0, 1.0),)
    if len(ranges) == 2 and ranges[0][0] == 0 and ranges[1][1] == 1:  # one range that wraps round
        return ranges[1][0], 1 + ranges[0][1]
    return ranges[0][0], ranges[-1][1]


def _time_span(observation: Observation) -> tuple[float, float]:
    good = np.concatenate([segment.gti.ravel() for segment in observation.segments])
    if not good.size:
        raise observation.no_events()
    return good.min(), good.max()
