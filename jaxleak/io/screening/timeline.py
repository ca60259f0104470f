"""The events of one pointing in the order of time, and the search for unusual stretches in it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxleak.io.events import intervals
from jaxleak.io.events.segment import Segment
from jaxleak.io.events.survey import THINNED
from jaxleak.io.sky import Center

FALSE_ALARMS = 1e-3
"""The chance that one test cuts anything from an observation that follows its null hypothesis."""

CELL, SIDE = 6.0, 268
"""The pixel of `Timeline.image` in arcsec, and the number of pixels along each side."""

_BAND = (2.0, 8.0)
_STEP, _MOST_BINS = 10.0, 100_000


@dataclass(frozen=True, eq=False)
class Timeline:
    """The events of all detectors from 2 to 8 keV, in equal bins of good time.

    Attributes:
        place: West + i north of the pointing, in arcsec.
        bin: The bin of each event.
        detector: The segment from which each event comes.
        edges: Those of the bins, in mission time.
        exposure: The seconds in each bin, less the share of any detector that was off.
        step: The good time in each bin, in seconds.
        thinning: The number of the lists' events for each one here.
    """

    place: np.ndarray
    bin: np.ndarray
    detector: np.ndarray
    edges: np.ndarray
    exposure: np.ndarray
    step: float
    thinning: float

    @classmethod
    def of(cls, segments: Sequence[Segment], origin: Center) -> "Timeline | None":
        """From a sample of each list, whatever the user's cuts. None if there are no times."""
        gtis = [intervals.intersection(s.source.gti, s.roll_window) for s in segments]
        good = intervals.union(np.vstack(gtis))
        total = intervals.length(good)
        if not (10 * _STEP < total < math.inf and all("time" in s.columns for s in segments)):
            return None
        count = min(math.ceil(total / _STEP), _MOST_BINS)
        edges = np.interp(np.linspace(0, total, count + 1), _elapsed(good), good.ravel())
        parts, rate, exposure = [], 1e-30, np.zeros(count)
        for index, (segment, gti) in enumerate(zip(segments, gtis, strict=True)):
            time, place, energy = segment.source.thinned(origin)
            kept = (energy > _BAND[0]) & (energy < _BAND[1]) & intervals.contains(gti, time)
            kept &= np.maximum(abs(place.real), abs(place.imag)) < CELL * (SIDE / 2 - 1)
            parts.append((time[kept], place[kept], np.full(kept.sum(), index)))
            if len(gti):
                rate += (own := kept.sum() / intervals.length(gti))
                exposure += own * np.diff(np.interp(edges, gti.ravel(), _elapsed(gti)))
        time, place, detector = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(time, kind="stable")
        bins = np.searchsorted(edges[1:-1], time[order], side="right")
        thinning = float(np.mean([s.source.rows // THINNED + 1 for s in segments]))
        events = place[order], bins, detector[order]
        return cls(*events, edges, exposure / rate, total / count, thinning)

    def without(self, bad: np.ndarray) -> "Timeline":
        """The same, with no events and no exposure in the `bad` bins."""
        kept = ~bad[self.bin]
        events = {name: getattr(self, name)[kept] for name in ("place", "bin", "detector")}
        return replace(self, exposure=self.exposure * ~bad, **events)

    def counts(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The sum of the events' `weights` in each bin."""
        return np.bincount(self.bin, weights, len(self.exposure)).astype(float)

    @cached_property
    def pixel(self) -> np.ndarray:
        """The flat index of each event in `image`."""
        column, row = (
            (part / CELL + SIDE / 2).astype(np.intp) for part in (self.place.real, self.place.imag)
        )
        return row * SIDE + column

    @cached_property
    def image(self) -> np.ndarray:
        return np.bincount(self.pixel, minlength=SIDE**2).reshape(SIDE, SIDE).astype(float)

    def stretches(self, evidence: np.ndarray) -> list[slice]:
        """The runs of bins in which another hypothesis holds, by Viterbi's algorithm.

        `evidence` is its log-likelihood ratio in each bin. Under the null hypothesis, the ratio
        of a run that starts in a given bin ever reaches R with a chance of at most 1/R (Ville's
        inequality). So a run must reach the number of bins over `FALSE_ALARMS`.
        """
        half = math.log(len(evidence) / FALSE_ALARMS) / 2
        lead, leads = -half, []
        for value in evidence.tolist():
            lead = (half if lead > half else -half if lead < -half else lead) + value
            leads.append(lead)
        # A bin is in a run if the lead next leaves the range ±half upwards.
        ahead = np.append(leads, -np.inf)
        decided = np.flatnonzero(np.abs(ahead) > half)
        return runs(ahead[decided[np.searchsorted(decided, np.arange(len(evidence)))]] > 0)

    def times(self, bad: np.ndarray) -> np.ndarray:
        """The intervals of mission time that the `bad` bins cover."""
        return intervals.union([self.edges[[run.start, run.stop]] for run in runs(bad)])


def runs(chosen: np.ndarray) -> list[slice]:
    """Each unbroken run of True."""
    ends = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return [slice(start, stop) for start, stop in ends.reshape(-1, 2).tolist()]


def widened(run: slice, bins: int) -> slice:
    return slice(max(run.start - bins, 0), run.stop + bins)


def _elapsed(good: np.ndarray) -> np.ndarray:
    """The good time before each start and each stop."""
    lengths = np.diff(good).ravel()
    return np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)]).ravel()
