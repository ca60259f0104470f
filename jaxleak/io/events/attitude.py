"""The roll of each stretch of an event file, and its exposure map, from the files beside it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import archive, clocks, intervals
from jaxleak.io.events.archive import merges, newest, unique
from jaxleak.io.events.lists import EventFile
from jaxleak.io.events.sunlight import Sunlight
from jaxleak.io.events.survey import time_span
from jaxleak.io.fits_files import Table, fits_in, read_headers

LONGEST_PAUSE = 3  # days; the roll follows the Sun, by about a degree a day


@dataclass(frozen=True, eq=False)
class RollPeriod:
    """The times `window` of an event file, at one roll. `origin` is where the roll came from."""

    roll: float | None
    origin: str | None
    window: np.ndarray
    obs_id: str | None = None


@dataclass(frozen=True, eq=False)
class _Attitude:
    path: Path
    obs_id: str | None
    roll: float
    span: np.ndarray


class _Kind(NamedTuple):
    """Where the archive keeps a kind of file, and how to know one."""

    subfolder: str
    pattern: str
    is_one: Callable[[Path], bool]


_ATTITUDE = _Kind("hk", "*_att*", archive.is_attitude)
_HOUSEKEEPING = _Kind("hk", "*_adc_0110*", archive.is_housekeeping)
_EXPOSURE = _Kind("auxil", "*expmap*", archive.is_exposure)


def _candidates(
    path: Path, obs_id: str | None, kind: _Kind, other: str | None = None
) -> list[Path]:
    """The files beside `path`, in the folders of a merged id's segments, and in that of `other`."""
    found = archive.beside(path, *kind)
    folders = {other} if other else set()
    for name in {obs_id, mission.observation_id([], path)}:
        if merged := re.fullmatch(r"(\d+)99", name or ""):
            folders.add(f"{merged[1]}[0-9][0-9]")
    root = path.absolute().parent.parent.parent
    for folder in sorted(folder for pattern in folders for folder in root.glob(pattern)):
        found += fits_in(folder / kind.subfolder, kind.pattern)
    return found


def _of_detector(paths: list[Path], du: int) -> list[tuple[Path, list[Header]]]:
    paths = [p for p in (unique(paths) if paths else []) if mission.detector([], p) in (None, du)]
    files = [(path, read_headers(path, 2)) for path in newest(paths)]
    return [(path, headers) for path, headers in files if mission.detector(headers, path) == du]


def _attitudes(paths: list[Path], du: int) -> list[_Attitude]:
    found = []
    for path, headers in _of_detector(paths, du):
        if (roll := mission.header_roll(headers, du, path)) is None:
            mission.warn(f"{path} has neither PADYN nor PAY, so it gives no roll")
            continue
        span = time_span(Table.find(path) if len(headers) > 1 else None, headers)
        found.append(_Attitude(path, mission.observation_id(headers, path), roll, span))
    return found


def _belonging(
    path: Path, headers: list[Header], du: int, named: list[Path], span: np.ndarray
) -> list[_Attitude]:
    """The attitude files of events in the times `span`; those `named` come first."""
    obs_id = mission.observation_id(headers, path)
    for paths in (named, _candidates(path, obs_id, _ATTITUDE)):
        found = _attitudes(paths, du)
        own = [a for a in found if a.obs_id == obs_id]
        timed = [a for a in found if intervals.overlap(span, clocks.reach(a.span))]
        timed = [a for a in timed if a in own or intervals.overlap(span, a.span)] or timed
        merged = str(obs_id).endswith("99")
        # An id's own files may cover only a part of its events, and a merged id's give one roll.
        partial = len(_beyond(span, own)) > 0
        vague = [
            a
            for a in found
            if not (len(span) and len(a.span)) and (merged or not (obs_id and a.obs_id))
        ]
        if merged:
            chosen = [a for a in timed + vague if a not in own] or own
        else:
            chosen = (timed if partial else own) or own or timed or vague
        if chosen:
            return chosen
    return []


def _beyond(times: np.ndarray, attitudes: list[_Attitude]) -> np.ndarray:
    """The `times` that lie further from the attitudes' own than barycentring could take them."""
    spans = np.vstack([np.empty((0, 2)), *(a.span for a in attitudes)])
    return (
        intervals.intersection(times, intervals.complement(clocks.reach(spans)))
        if len(spans)
        else spans
    )


def _slack(span: np.ndarray) -> float:
    return min(clocks.LONGEST_DELAY, 0.02 * intervals.length(span))


def _one_roll(attitudes: list[_Attitude], tolerance: float = 1e-4) -> bool:
    turns = (math.remainder(a.roll - attitudes[0].roll, math.tau) for a in attitudes)
    return all(abs(turn) < tolerance for turn in turns)


def binned_roll(
    path: Path, headers: list[Header], du: int, named: list[Path]
) -> tuple[float | None, str | None]:
    """The roll of a binned file and its origin, if the attitude files give a single one."""
    found = _belonging(path, headers, du, named, time_span(None, headers))
    if found and not _one_roll(found):
        raise InputError(f"{path} adds up segments of different rolls: give the event files")
    if found:
        return found[0].roll, str(found[0].path)
    roll = mission.header_roll(headers, du, path)
    return roll, None if roll is None else str(path)


def stretches(file: EventFile, named: list[Path]) -> list[RollPeriod]:
    """Split the file by time among its attitude files. What none covers has no roll."""
    timed = len(file.times) > 2
    span = file.gti if timed else time_span(None, file.headers)
    found = _belonging(file.path, file.headers, file.du, named, span)
    own = mission.header_roll(file.headers, file.du, file.path)
    if own is not None:
        header = _Attitude(file.path, file.obs_id, own, time_span(None, file.headers))
        if found and not any(_one_roll([header, a], math.radians(1)) for a in found):
            mission.warn(
                f"the header of {file.path.name} gives a roll of {math.degrees(own):.1f} deg, and "
                f"{found[0].path.name} another, which is used: check them, and give --roll"
            )
        found = found or [header]
    if not found:
        return [RollPeriod(None, None, intervals.ALWAYS)]
    if timed and len(rest := _beyond(span, found)):
        # Rows of other observations were appended, whose folders may lie beside this one.
        others = _attitudes(_candidates(file.path, None, _ATTITUDE, "[0-9]" * 8), file.du)
        known = {a.path.resolve() for a in found}
        found += [
            a for a in others if intervals.overlap(rest, a.span) and a.path.resolve() not in known
        ]
    first, spans = found[0], np.vstack([a.span for a in found])
    is_ours = all(a.obs_id == file.obs_id or not len(a.span) for a in found)
    covered = intervals.contains(clocks.reach(spans), file.times)
    if _one_roll(found) and is_ours and (not timed or covered.all() or not covered.any()):
        pause = np.diff(file.times).max(initial=0) / clocks.DAY
        if pause > LONGEST_PAUSE and (first.path == file.path or str(file.obs_id).endswith("99")):
            mission.warn(
                f"{file.path.name} has a pause of {pause:.0f} days, and only one roll is known for "
                "both sides: add the attitude files of every segment to hk"
            )
        return [RollPeriod(first.roll, str(first.path), intervals.ALWAYS)]
    if "time" not in file.optional or len(spans) < len(found):
        raise InputError(
            f"{first.path.name} and the other attitude files of {file.path.name} cannot be matched "
            "to its events by time (TSTART, TSTOP): name the right one, or give --roll"
        )
    spans = clocks.follow_events(spans, file.times, file.position("OBJ"), file.barycentred)
    found = [replace(a, span=span[None]) for a, span in zip(found, spans, strict=True)]
    return _with_events(file, _split(sorted(found, key=lambda a: a.span[0, 0])))


def _split(attitudes: list[_Attitude]) -> list[RollPeriod]:
    """Give each attitude its span, and the slack round it up to halfway to its neighbours."""
    edges = [-np.inf]
    for a, b in pairwise(attitudes):
        if a.span[0, 1] - b.span[0, 0] > 2 * _slack(b.span) and not _one_roll([a, b]):
            raise InputError(
                f"{a.path} and {b.path} give different rolls for the same time: move one away, "
                "or give --roll"
            )
        edges.append(max(edges[-1], (a.span[0, 1] + b.span[0, 0]) / 2))
    edges.append(np.inf)
    periods = []
    for a, limits in zip(attitudes, pairwise(edges), strict=True):
        window = intervals.intersection(intervals.widened(a.span, _slack(a.span)), limits)
        periods.append(RollPeriod(a.roll, str(a.path), window, a.obs_id))
    return periods


def _with_events(file: EventFile, known: list[RollPeriod]) -> list[RollPeriod]:
    """Those stretches that hold events, with one of unknown roll for the events outside them."""
    rest = RollPeriod(None, None, intervals.complement(np.vstack([s.window for s in known])))
    counts = np.zeros(len(known) + 1, int)
    for part in file.members:
        for chunk in part.table.chunks(["TIME"]):
            counts += [intervals.contains(s.window, chunk["TIME"]).sum() for s in (*known, rest)]
    if counts[-1]:
        mission.warn(
            f"no attitude file covers {counts[-1]:,} events of {file.path.name}, so their roll is "
            "not known: add the attitude files of every segment to hk, or cut in time"
        )
    return [s for s, count in zip((*known, rest), counts, strict=True) if count] or known[:1]


def sunlight(file: EventFile, named: list[Path]) -> Sunlight | None:
    """The housekeeping that tells of eclipses: the files `named`, or else those beside `file`."""
    found = named or _candidates(file.path, file.obs_id, _HOUSEKEEPING)
    if not found:
        return None
    target = file.position("OBJ") if file.barycentred else None
    return Sunlight(tuple(newest(unique(found))), target)


def exposure_maps(file: EventFile, stretch: RollPeriod, named: list[Path]) -> tuple[Path, ...]:
    """The exposure map of the stretch's own id, or else those of the file's id or its segments."""
    other = (
        stretch.obs_id if stretch.obs_id != file.obs_id and str(stretch.obs_id).isdigit() else None
    )
    for paths in (named, _candidates(file.path, file.obs_id, _EXPOSURE, other)):
        maps = {mission.observation_id(h, path): path for path, h in _of_detector(paths, file.du)}
        for obs_id in (stretch.obs_id or file.obs_id, file.obs_id, None):
            if obs_id in maps:
                return (maps[obs_id],)
        if file.obs_id is None and len(maps) == 1:
            return tuple(maps.values())
        parts = [p for i, p in maps.items() if i and file.obs_id and merges(i, file.obs_id)]
        if parts and stretch.obs_id is None:
            return tuple(parts)
    return ()
