"""An observation as jobs take it: screened, its edge measured, and with the roll that it shows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import NamedTuple, ParamSpec

import numpy as np

from jaxleak.field.edge import measure_edge
from jaxleak.io.events import clocks, intervals
from jaxleak.io.events import observation as reading
from jaxleak.io.events.attitude import LONGEST_PAUSE
from jaxleak.io.events.exposure import edge_of
from jaxleak.io.events.observation import Observation, ObservationLike
from jaxleak.io.events.segment import Segment, pointings
from jaxleak.io.events.sun import sun_roll
from jaxleak.io.maps import binning
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.mission import CLOCKING
from jaxleak.io.sky import SkyGrid

QUARTER = math.pi / 2
FROM_SUN = "sun and footprint"
"""The origin of a roll that the PSF's shape is yet to check."""

_SLACK = math.radians(5)  # allowed between the roll and the Sun's; one in nine agrees by chance
_ROUGHEST = math.radians(3)  # error of a footprint's angle that is still of use
_Arguments = ParamSpec("_Arguments")


def open_observation(observation: ObservationLike) -> Observation:
    """`as_observation` with measured edges, and the rolls on which Sun and footprint agree."""
    observation = with_edges(reading.as_observation(observation))
    segments = list(observation.segments)
    for group in pointings(segments):
        if lacking := [n for n in group if segments[n].roll is None]:
            clues = RollClues.of([segments[n] for n in lacking])
            for n in lacking if clues.agreed is not None else ():
                segments[n] = at_angle(segments[n], clues.agreed, FROM_SUN)
    return replace(observation, segments=tuple(segments))


def with_edges(observation: Observation) -> Observation:
    """`observation`, whose edges will be measured when an exposure is first asked for."""
    segments = (s if s.measure else replace(s, measure=measure_edge) for s in observation.segments)
    return replace(observation, segments=tuple(segments))


def at_angle(segment: Segment, angle: float | None, origin: str | None) -> Segment:
    """`segment` with the spacecraft at the position `angle` that was inferred, if at any."""
    roll = None if angle is None else float(angle - CLOCKING[segment.du]) % math.tau
    return replace(segment, roll=roll, roll_origin=origin, roll_inferred=True)


class RollClues(NamedTuple):
    """What tells the spacecraft's position angle, other than the PSF. Angles are in radians.

    Attributes:
        sun: The angle for the Sun's direction, if the events have a date.
        slack: How far the roll may lie from that.
        footprint: The angle of the detectors' edges, to within a quarter turn, if they show one.
        several: Whether the events have a pause in which the roll must have changed.
    """

    sun: float | None = None
    slack: float = _SLACK
    footprint: float | None = None
    footprint_err: float = 0.0
    several: bool = False

    @classmethod
    def of(cls, segments: Sequence[Segment]) -> "RollClues":
        """From the segments of one pointing."""
        clues, source = cls(), segments[0].source
        times = intervals.intersection(source.gti, segments[0].roll_window).ravel()
        if np.diff(times)[1::2].max(initial=0) > LONGEST_PAUSE * clocks.DAY:
            return cls(several=True)
        if times.size and 0 < times[0] < times[-1] < 1e10 and any(source.headers):
            zero = float(clocks.zero_date(source.headers))
            first, last = sun_roll(source.position("OBJ"), zero, times[[0, -1]])
            half = math.remainder(last - first, math.tau) / 2
            clues = cls((first + half) % math.tau, _SLACK + abs(half))
        seen = [
            (edge.outline.angle + CLOCKING[segment.du], edge.angle_err)
            for segment in segments
            if (edge := edge_of(segment)) and edge.outline.angle is not None
            if edge.angle_err < _ROUGHEST
        ]
        if not seen:
            return clues
        angles, errors = np.transpose(seen)
        mean = np.angle(np.exp(4j * angles) @ errors**-2) / 4
        # The detectors are fixed to one spacecraft. Edges that do not turn with it tell nothing.
        if np.any(np.abs(np.angle(np.exp(4j * (angles - mean))) / 4) > 4 * errors + _SLACK / 5):
            return clues
        return clues._replace(footprint=float(mean), footprint_err=np.sum(errors**-2) ** -0.5)

    @property
    def agreed(self) -> float | None:
        """The footprint's angle that lies at the Sun's, if one does."""
        if self.sun is None or self.footprint is None:
            return None
        apart = math.remainder(self.footprint - self.sun, QUARTER)
        return (self.sun + apart) % math.tau if abs(apart) < self.slack else None


def _measuring(read: Callable[_Arguments, Observation]) -> Callable[_Arguments, Observation]:
    @wraps(read)
    def measuring(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> Observation:
        return with_edges(read(*args, **keywords))

    return measuring


# The readers fit nothing, so their public forms get the measurement of the edge here.
read_observation = _measuring(reading.read_observation)


@wraps(binning.bin_events, assigned=["__doc__"])
def bin_events(
    observation: ObservationLike,
    sky: SkyGrid,
    *,
    band: tuple[float, float] | None = (2.0, 8.0),
    weights: str | None = None,
) -> StokesMaps:
    observation = with_edges(reading.as_checked_observation(observation))
    return binning.bin_events(observation, sky, band=band, weights=weights)
