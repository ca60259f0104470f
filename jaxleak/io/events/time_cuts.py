"""Cuts in time, which narrow the windows of an observation's segments."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import intervals
from jaxleak.io.events.segment import Segment


def within(segments: list[Segment], time: ArrayLike) -> list[Segment]:
    """The segments with only their times in these intervals."""
    cut = [replace(s, window=intervals.intersection(s.window, time)) for s in segments]
    if kept := [segment for segment in cut if len(segment.gti)]:
        return kept
    good = np.concatenate([segment.gti.ravel() for segment in segments] + [[np.nan]])
    raise InputError(
        f"no events are left after the cut in time: the observation runs from "
        f"{np.fmin.reduce(good):.0f} to {np.fmax.reduce(good):.0f} s of mission time"
    )


def in_eclipse(segments: list[Segment], eclipse: bool) -> list[Segment]:
    """The segments with only their times in the Earth's shadow, or only those in sunlight."""
    cut = []
    for segment in segments:
        if segment.sunlight is None:
            raise InputError(
                f"no housekeeping file tells when {segment.source.name} was in eclipse: put the "
                "archive's ixpe*_all_adc_0110_v*.fits into hk, or list it"
            )
        times = segment.sunlight.times
        known = intervals.overlap(segment.gti, np.vstack(list(times.values())))
        if (share := known / max(intervals.length(segment.gti), 1e-9)) < 0.99:
            mission.warn(
                f"the housekeeping covers {share:.0%} of the good time of {segment.source.name}, "
                "and the rest is left out: add the all_adc_0110 file of every segment"
            )
        cut.append(replace(segment, window=intervals.intersection(segment.window, times[eclipse])))
    if kept := [segment for segment in cut if len(segment.gti)]:
        return kept
    raise InputError(f"no good time is in {'eclipse' if eclipse else 'sunlight'}: drop that cut")
