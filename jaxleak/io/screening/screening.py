"""Screen each pointing of an observation, and say what went and why."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import intervals
from jaxleak.io.events.segment import Segment, pointings
from jaxleak.io.screening.aspect import Drift, GuideSource, lost_aspect, slow_drift
from jaxleak.io.screening.flares import away_from_sources, flares
from jaxleak.io.screening.timeline import Timeline

_FEWEST = 100  # events, with fewer of which nothing can be told
_CAUSES = {"aspect": "lost aspect", "flare": "background flares"}


@dataclass(frozen=True, eq=False)
class Screening:
    """What was found in one pointing, with all its detectors together.

    Attributes:
        good: Its good times before the screening, within the user's cuts.
        bad: The times of each cause, ``aspect`` and ``flare``, which do not overlap.
        doubt: Why the source could not be followed well, if that is so.
        flown: Whether the events come from the spacecraft, as far as their headers tell.
    """

    obs_id: str | None
    good: np.ndarray
    bad: dict[str, np.ndarray]
    doubt: str | None
    drift: Drift | None
    flown: bool

    def rows(self) -> list[dict[str, Any]]:
        """One for each stretch that was left out, in the order of time."""
        spans = sorted((*span, cause) for cause, own in self.bad.items() for span in own.tolist())
        return [
            {"time_low": low, "time_high": high, "cause": cause, "seconds": seconds}
            for low, high, cause in spans
            if (seconds := intervals.overlap(self.good, [low, high]))
        ]

    def describe(self) -> dict[str, Any]:
        """The seconds of good time that each cause took, and the drift in arcsec."""
        drift = (self.drift.rms, self.drift.rms_err) if self.drift else (None, None)
        return (
            {"obs_id": self.obs_id, "ontime": intervals.length(self.good)}
            | {cause: intervals.overlap(self.good, own) for cause, own in self.bad.items()}
            | {"source": self.doubt or "followed", "drift": drift[0], "drift_err": drift[1]}
        )

    def warn(self) -> None:
        found, name = self.describe(), f"observation {self.obs_id}" if self.obs_id else "the events"
        if causes := [
            f"{found[key]:.0f} s of {text}" for key, text in _CAUSES.items() if found[key]
        ]:
            share = sum(found[key] for key in _CAUSES) / found["ontime"]
            mission.warn(
                f"screening left out {share:.1%} of the time of {name} ({' and '.join(causes)}), "
                "and corrected the exposure: info lists the times, and --no-screen keeps them"
            )
        if self.doubt and self.flown:
            mission.warn(
                f"the source of {name} is {self.doubt} to follow in time, so times of lost aspect "
                "may be left in: look at the image (info --figure)"
            )


def screen(segments: Sequence[Segment]) -> tuple[tuple[Segment, ...], tuple[Screening, ...]]:
    """The segments without their bad times, and what was found in each pointing that has times."""
    result, found = list(segments), []
    for group in pointings(segments):
        if screening := _screening([segments[index] for index in group]):
            found.append(screening)
            if len(bad := intervals.union(np.vstack(list(screening.bad.values())))):
                for index in group:
                    window = intervals.intersection(result[index].window, intervals.complement(bad))
                    result[index] = replace(result[index], window=window, bad_times=bad)
    if not (kept := tuple(s for s in result if len(s.gti) or not len(s.bad_times))):
        raise InputError(
            "all the chosen time has lost aspect or flares: widen the cut in time, or give "
            "--no-screen"
        )
    return kept, tuple(found)


def _screening(segments: Sequence[Segment]) -> Screening | None:
    line = Timeline.of(segments, segments[0].source.position("PNT"))
    if line is None or len(line.place) < _FEWEST or line.bin[0] == line.bin[-1]:
        return None
    source = GuideSource.of(line)
    if (lost := lost_aspect(line, source)).any():
        # The first mean image held the ghosts, which hid some of the times that made them.
        source = GuideSource.of(line.without(lost))
        lost = lost_aspect(line, source)
    steady = line.without(lost)
    flaring = flares(steady, away_from_sources(steady, source)) & ~lost
    return Screening(
        segments[0].obs_id,
        intervals.union(np.vstack([segment.gti for segment in segments])),
        {"aspect": line.times(lost), "flare": line.times(flaring)},
        source.doubt(steady),
        slow_drift(steady.without(flaring), source),
        segments[0].effects.flown,
    )
