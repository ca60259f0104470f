"""The clock of an event list: its zero, and whether it runs at the solar system's barycentre."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from astropy.io.fits import Header
from numpy.typing import ArrayLike

from jaxleak.io.events import intervals
from jaxleak.io.fits_files import keyword, number
from jaxleak.io.sky import Center

DAY = 86_400
LONGEST_DELAY = 510.0
"""The most that barycentring moves a time, in seconds."""
_MISSION_ZERO = 57_754 + Fraction("69.184") / DAY  # 2017-01-01 UTC, as an MJD in TT


def is_barycentred(headers: Sequence[Header]) -> bool:
    place, scale = (str(keyword(headers, key)).strip().upper() for key in ("TIMEREF", "TIMESYS"))
    return place == "SOLARSYSTEM" or (scale == "TDB" and place != "LOCAL")


def zero_date(headers: Sequence[Header]) -> Fraction:
    """The MJD at which TIME is 0, exactly."""
    whole, part = number(headers, "MJDREFI"), number(headers, "MJDREFF")
    if whole is None:
        whole, part = number(headers, "MJDREF"), 0.0
    zero = _MISSION_ZERO if whole is None else Fraction(whole) + Fraction(part or 0)
    return zero + Fraction(number(headers, "TIMEZERO") or 0) / DAY


def reach(spans: np.ndarray) -> np.ndarray:
    """The times into which barycentring could move those of `spans`."""
    return intervals.widened(spans, LONGEST_DELAY)


def to_barycentre(times: ArrayLike, target: Center) -> np.ndarray:
    """Mission times as they are at the barycentre, for light from `target`, within 0.03 s."""
    from astropy.constants import c
    from astropy.coordinates import SkyCoord, get_body_barycentric
    from astropy.time import Time

    times = np.asarray(times, float)
    if not times.size:
        return times
    dates = Time(float(_MISSION_ZERO), times / DAY, format="mjd", scale="tdb")
    earth = get_body_barycentric("earth", dates, ephemeris="builtin")
    return times + (earth.dot(SkyCoord(*target, unit="deg").cartesian) / c).to_value("s")


def follow_events(
    spans: np.ndarray, times: np.ndarray, target: Center, barycentred: bool
) -> np.ndarray:
    """`spans` of mission time, shape (n, 2), on the clock of events at `times`.

    They stay if they hold the events. Tools may barycentre the events alone, and say so or not.
    """
    near = times[intervals.contains(reach(spans), times)]
    near = np.r_[near[:: len(near) // 5000 + 1], near[-1:]]

    def missed(moved: np.ndarray) -> int:
        return int(np.count_nonzero(~intervals.contains(intervals.widened(moved, 1), near)))

    unmoved = missed(spans)
    is_fine = unmoved < max(5, 0.002 * len(near))
    if is_fine and not barycentred:
        return spans
    if missed(computed := to_barycentre(spans, target)) <= unmoved / 10:
        return computed
    shifts = np.arange(-LONGEST_DELAY, LONGEST_DELAY, 1.0)
    misses = np.array([missed(spans + shift) for shift in shifts])
    if is_fine or misses.min() > unmoved / 10:
        return spans
    return spans + np.median(shifts[misses == misses.min()])
