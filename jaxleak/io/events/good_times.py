"""The good times and the livetime of an event list, as far as its events bear them out."""

from typing import NamedTuple

import numpy as np
from astropy.io.fits import Header

from jaxleak.io.events import clocks, intervals
from jaxleak.io.events.selections import RecordedSelection
from jaxleak.io.events.survey import FileSurvey, time_span
from jaxleak.io.fits_files import number
from jaxleak.io.mission import warn
from jaxleak.io.sky import Center

_SURE = 50  # events that a stretch of time must lack before it counts as empty
_LONG_GAP = 1000.0  # s


class GoodTimes(NamedTuple):
    """`moved` says that the events' times were shifted, as by barycentring, but not the GTI."""

    gti: np.ndarray
    livetime: float
    moved: bool = False


def good_times(
    survey: FileSurvey, headers: list[Header], selection: RecordedSelection, target: Center
) -> GoodTimes:
    """The GTI or else TSTART to TSTOP, mended. The livetime is that of all phases."""
    cut = selection.window
    claimed = time_span(None, headers) if survey.gti is None else survey.gti
    claimed = claimed if len(claimed) else survey.span
    gti, moved, times, name = claimed, False, survey.times, survey.table.path.name
    if len(times) > _SURE:
        gti = clocks.follow_events(claimed, times, target, barycentred=False)
        moved = not np.array_equal(gti, claimed)
        gti = _with_strays(gti, times, name)
        # Without a table of good times, the gaps of each orbit are no surprise.
        gti = _without_empty(gti, times, cut, None if survey.gti is None else name)
    if intervals.length(gti) <= 1:
        return GoodTimes(gti, number(headers, "LIVETIME", "EXPOSURE") or intervals.length(gti))
    share = _live_share(headers, claimed if survey.gti is not None else None, gti, cut)
    if selection.phase is not None:
        kept = intervals.overlap(selection.phase, [0, 1]) * intervals.overlap(gti, cut)
        share = _of_all_phases(share, headers, intervals.length(gti), kept)
    return GoodTimes(gti, share * intervals.length(gti), moved)


def _of_all_phases(share: float, headers: list[Header], length: float, kept: float) -> float:
    """The live share, if a cut that `kept` so many of `length` seconds has scaled the LIVETIME."""
    live, stated = number(headers, "LIVETIME", "EXPOSURE"), number(headers, "DEADC")
    is_of_all = abs((number(headers, "ONTIME") or length) - length) <= 0.02 * length
    if not live or live > 1.02 * kept or (is_of_all and abs(share - (stated or 1)) < 0.02):
        return share
    return max(share, live / kept) if share < 1 else live / kept


def _with_strays(gti: np.ndarray, times: np.ndarray, name: str) -> np.ndarray:
    """The good times, and the stretches that the events outside them fill."""
    outside = ~intervals.contains(intervals.widened(gti, 1), times)
    if outside.mean() < 0.01 or outside.sum() < 10:
        return gti
    warn(
        f"{outside.mean():.0%} of the time with events in {name} is outside its good time "
        "intervals, as in merged files: the exposure is estimated from the events, so merge the "
        "GTI too"
    )
    steps = np.diff(times)
    usual = np.median(steps)
    filled = (outside[1:] | outside[:-1]) & (steps < 30 * usual)
    spans = np.column_stack([times[:-1], times[1:]])[filled]
    lone = times[outside, None] + usual * np.array([-0.5, 0.5])
    return intervals.union(np.vstack([gti, spans, lone]))


def _without_empty(
    gti: np.ndarray, times: np.ndarray, cut: np.ndarray, name: str | None
) -> np.ndarray:
    """The good times, less the long stretches whose events were taken away."""
    good = intervals.intersection(gti, cut)
    if not len(good):
        return gti
    edges = np.r_[good[0, 0], times, good[-1, 1]]
    lengths = np.diff(good).ravel()
    elapsed = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
    gaps = np.diff(np.interp(edges, good.ravel(), elapsed.ravel()))
    usual, total = np.median(gaps) / np.log(2), lengths.sum()
    empty = gaps > max(_SURE * usual, min(_LONG_GAP, 0.05 * total))
    if gaps[empty].sum() < 0.05 * total:
        return gti
    if name:
        warn(
            f"{name} has no events in {gaps[empty].sum() / total:.0%} of its good time, as after a "
            "cut that left the GTI as they were: that time is not counted as exposure"
        )
    starts = np.r_[edges[0], times + usual][empty]
    stops = np.r_[times - usual, edges[-1]][empty]
    holes = intervals.intersection(np.column_stack([starts, stops]), cut)
    return intervals.intersection(gti, intervals.complement(holes))


def _live_share(
    headers: list[Header], claimed: np.ndarray | None, gti: np.ndarray, cut: np.ndarray
) -> float:
    """The share of the good time in which the detector was live. `claimed` is the GTI table."""
    live, usual = number(headers, "LIVETIME", "EXPOSURE"), min(number(headers, "DEADC") or 1, 1)
    if not live:
        return usual
    length, left = intervals.length(gti), intervals.overlap(gti, cut)
    # The GTI of appended rows may have been merged, and the header left as the first file's.
    span = clocks.reach(time_span(None, headers))
    spanned = intervals.overlap(gti if claimed is None else claimed, span)
    ontime = number(headers, "ONTIME") or spanned or length
    is_of_all = abs(length - ontime) <= 0.02 * ontime
    # When xpselect updates the livetime for a cut in time, its ONTIME counts the gaps too.
    if not is_of_all and live <= left < length:
        return live / left
    if live > 1.02 * ontime:
        return usual
    return live / (length if is_of_all else ontime)
