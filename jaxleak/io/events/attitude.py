"""The roll of each stretch of an event file, and its exposure map, from the files beside it."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import clocks, intervals
from jaxleak.io.events.archive import beside, merges, newest, unique
from jaxleak.io.events.lists import EventFile, time_span
from jaxleak.io.events.sunlight import Sunlight
from jaxleak.io.fits_files import Table, fits_in, read_headers

# Barycentring moves an event's time by up to 500 s from its attitude's.
_SLACK = 600.0


@dataclass(frozen=True, eq=False)
class Stretch:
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


def _candidates(path: Path, obs_id: str | None, subfolder: str, pattern: str) -> list[Path]:
    found = beside(path, subfolder, pattern)
    archive = path.absolute().parent.parent.parent
    for name in {obs_id, mission.observation_id([], path)}:
        merged = re.fullmatch(r"(\d+)99", str(name))
        for folder in sorted(archive.glob(f"{merged[1]}[0-9][0-9]")) if merged else ():
            found += fits_in(folder / subfolder, pattern)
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


def _belonging(path: Path, headers: list[Header], du: int, named: list[Path]) -> list[_Attitude]:
    """The attitude files of the observation that `headers` describe; those `named` come first."""
    obs_id, span = mission.observation_id(headers, path), time_span(None, headers)
    for paths in (named, _candidates(path, obs_id, "hk", "*_att*")):
        found = _attitudes(paths, du)
        own = [a for a in found if a.obs_id == obs_id]
        timed = [a for a in found if intervals.length(intervals.intersection(span, a.span))]
        merged = str(obs_id).endswith("99")
        # An id's own files may cover only a part of its events, and a merged id's give one roll.
        covered = np.vstack([np.empty((0, 2)), *(_wide(a.span) for a in own)])
        partial = len(covered) and len(intervals.intersection(span, intervals.complement(covered)))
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


def _slack(span: np.ndarray) -> float:
    return min(_SLACK, 0.02 * intervals.length(span))


def _wide(span: np.ndarray) -> np.ndarray:
    return span + _slack(span) * np.array([-1, 1])


def _one_roll(attitudes: list[_Attitude]) -> bool:
    return all(abs(math.remainder(a.roll - attitudes[0].roll, math.tau)) < 1e-4 for a in attitudes)


def binned_roll(
    path: Path, headers: list[Header], du: int, named: list[Path]
) -> tuple[float | None, str | None]:
    """The roll of a binned file and its origin, if the attitude files give a single one."""
    found = _belonging(path, headers, du, named)
    if found and not _one_roll(found):
        raise InputError(f"{path} adds up segments of different rolls: give the event files")
    if found:
        return found[0].roll, str(found[0].path)
    roll = mission.header_roll(headers, du, path)
    return roll, None if roll is None else str(path)


def stretches(file: EventFile, named: list[Path]) -> list[Stretch]:
    """Split the file by time among its attitude files. What none covers has no roll."""
    found = _belonging(file.path, file.headers, file.du, named)
    if not found:
        roll = mission.header_roll(file.headers, file.du, file.path)
        return [Stretch(roll, None if roll is None else file.name, intervals.ALWAYS)]
    first = found[0]
    if _one_roll(found) and all(a.obs_id == file.obs_id or not len(a.span) for a in found):
        return [Stretch(first.roll, str(first.path), intervals.ALWAYS)]
    if "time" not in file.optional or not all(len(a.span) for a in found):
        raise InputError(
            f"{first.path.name} and the other attitude files of {file.path.name} cannot be matched "
            "to its events by time (TSTART, TSTOP): name the right one, or give --roll"
        )
    result = _split(sorted(found, key=lambda a: a.span[0, 0]))
    return _with_events(file, result)


def _split(attitudes: list[_Attitude]) -> list[Stretch]:
    """Give each attitude its span, and the slack round it up to halfway to its neighbours."""
    edges = [-np.inf]
    for a, b in zip(attitudes, attitudes[1:], strict=False):
        if a.span[0, 1] - b.span[0, 0] > 2 * _slack(b.span) and not _one_roll([a, b]):
            raise InputError(
                f"{a.path} and {b.path} give different rolls for the same time: move one away, "
                "or give --roll"
            )
        edges.append(max(edges[-1], (a.span[0, 1] + b.span[0, 0]) / 2))
    edges.append(np.inf)
    return [
        Stretch(
            a.roll, str(a.path), intervals.intersection(_wide(a.span), edges[i : i + 2]), a.obs_id
        )
        for i, a in enumerate(attitudes)
    ]


def _with_events(file: EventFile, known: list[Stretch]) -> list[Stretch]:
    """Those stretches that hold events, with one of unknown roll for the events outside them."""
    rest = Stretch(None, None, intervals.complement(np.vstack([s.window for s in known])))
    counts = np.zeros(len(known) + 1, int)
    for chunk in file.table.chunks(["TIME"]):
        counts += [intervals.contains(s.window, chunk["TIME"]).sum() for s in (*known, rest)]
    if counts[-1]:
        mission.warn(
            f"no attitude file covers {counts[-1]:,} events of {file.path.name}, so their roll is "
            "not known: add the attitude files of every segment to hk, or cut in time"
        )
    return [s for s, count in zip((*known, rest), counts, strict=True) if count] or known[:1]


def sunlight(file: EventFile, named: list[Path]) -> Sunlight | None:
    """The housekeeping that tells of eclipses: the files `named`, or else those beside `file`."""
    found = named or _candidates(file.path, file.obs_id, "hk", "*_adc_0110*")
    if not found:
        return None
    target = file.position("OBJ") if clocks.is_barycentred(file.headers) else None
    return Sunlight(tuple(newest(unique(found))), target)


def exposure_maps(file: EventFile, stretch: Stretch, named: list[Path]) -> tuple[Path, ...]:
    """The exposure map of the stretch's own id, or else those of the file's id or its segments."""
    for paths in (named, _candidates(file.path, file.obs_id, "auxil", "*expmap*")):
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
