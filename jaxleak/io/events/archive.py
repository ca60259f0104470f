"""Find an observation's files, and make sure that no event is counted twice."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import intervals, sunlight
from jaxleak.io.events.lists import NEEDED, EventFile
from jaxleak.io.fits_files import Table, as_list, as_path, fits_in, keyword, read_headers

_VERSIONED = re.compile(r"(.*)_v(\d+)\.fits?(?:\.gz|\.bz2)?", re.I)
_SAMPLE = 4096


@dataclass
class Listing:
    """The files that a user named, or that lie in the folders named."""

    events: list[EventFile] = field(default_factory=list)
    attitudes: list[Path] = field(default_factory=list)
    exposures: list[Path] = field(default_factory=list)
    housekeeping: list[Path] = field(default_factory=list)


def list_files(paths: Any, detectors: tuple[int, ...]) -> Listing:
    listing, named = Listing(), []
    for path in unique(paths):
        if path.is_dir():
            listing.events += _in_folder(path, detectors)
        elif is_housekeeping(path):
            listing.housekeeping.append(path)
        elif is_attitude(path):
            listing.attitudes.append(path)
        elif is_exposure(path):
            listing.exposures.append(path)
        else:
            named.append(path)
    files = _newest_events([EventFile.open(path) for path in named])
    files = list({file.path.resolve(): file for file in listing.events + files}.values())
    listing.events = _newest_events([file for file in files if file.du in detectors])
    if not listing.events:
        which = "" if len(detectors) == 3 else " of " + " or ".join(f"DU{n}" for n in detectors)
        raise InputError(
            f"no event file{which} is among {', '.join(map(str, unique(paths)))}: give the "
            "observation's folder or its level-2 files"
        )
    for a, b in combinations(listing.events, 2):
        if _may_repeat(a, b) and _share_events(a, b):
            raise InputError(f"{a.path} and {b.path} hold the same events: give only one of them")
    listing.events.sort(key=lambda file: (file.obs_id or "", file.du, file.path.name))
    return listing


def unique(paths: Any) -> list[Path]:
    """The files and folders of `paths`, each once."""
    found = {path.resolve(): path for path in map(as_path, as_list(paths))}
    if not found:
        raise InputError("no file was given: name an observation's folder or its files")
    return list(found.values())


def is_attitude(path: Path) -> bool:
    if re.search(r"_att(_v\d+)?\.", path.name, re.I):
        return True
    has_roll = keyword(read_headers(path, 1), "PADYN", "PAY") is not None
    return has_roll and not holds_events(path) and not keyword(read_headers(path, 1), "BINALG")


def is_housekeeping(path: Path) -> bool:
    table = Table.find(path)
    return table is not None and set(sunlight.COLUMNS) <= set(table.columns)


def is_exposure(path: Path) -> bool:
    return "expmap" in path.name.lower()


def holds_events(path: Path) -> bool:
    table = Table.find(path, "EVENTS") or Table.find(path)
    return table is not None and set(NEEDED) <= set(table.columns)


def _in_folder(folder: Path, detectors: tuple[int, ...]) -> list[EventFile]:
    home = _event_folder(folder)
    paths = [p for p in fits_in(home) if mission.detector([], p) in (None, *detectors)]
    paths = [p for p in newest(paths, quiet=True) if not is_exposure(p)]
    files = [
        EventFile.open(p) for p in paths if "_evt2" in p.name and _is_ours(p) or holds_events(p)
    ]
    if not files:
        # A level-1 or binned file gives a better message than an empty folder.
        for path in [*paths, *fits_in(folder / "event_l1")][:1]:
            EventFile.open(path)
    files = [file for file in files if file.du in detectors]
    for a, b in combinations(files, 2):
        if _may_repeat(a, b):
            raise InputError(
                f"{home} holds both {a.path.name} and {b.path.name} for DU{a.du}: name the files "
                "to use, one for each detector, or move the others away"
            )
    return files


def _is_ours(path: Path) -> bool:
    """Whether the name is exactly the archive's, so that the file must be a good event file."""
    return bool(_VERSIONED.fullmatch(path.name)) and path.name.startswith("ixpe")


def _event_folder(folder: Path) -> Path:
    if (folder / "event_l2").is_dir():
        return folder / "event_l2"
    inner = [] if fits_in(folder) else sorted(folder.glob("*/event_l2"))
    if len(inner) > 1:
        names = ", ".join(path.parent.name for path in inner[:5])
        raise InputError(f"{folder} holds several observations ({names}): name those to use")
    return inner[0] if inner else folder


def _version(path: Path) -> tuple[str, int]:
    """The name without its version and compression, and the version."""
    if found := _VERSIONED.fullmatch(path.name):
        return found[1].lower(), int(found[2])
    return re.sub(r"\.(gz|bz2)$", "", path.name), 0


def newest(paths: list[Path], quiet: bool = True) -> list[Path]:
    """The highest version of each file. Of a file and its compressed twin, the plain one."""
    best: dict[str, int] = {}
    for stem, version in map(_version, paths):
        best[stem] = max(version, best.get(stem, 0))
    kept: dict[tuple[Path, str], Path] = {}
    for path in sorted(paths, key=lambda path: len(path.name)):
        stem, version = _version(path)
        if version < best[stem]:
            if not quiet:
                mission.warn(f"{path} is left out, as version {best[stem]} was given too")
        elif (twin := kept.setdefault((path.parent.resolve(), stem), path)) != path:
            _check_twins(twin, path)
    return [path for path in paths if path in kept.values()]


def _check_twins(a: Path, b: Path) -> None:
    rows = [[header.get("NAXIS2") for header in read_headers(path, 2)] for path in (a, b)]
    if rows[0] != rows[1]:
        raise InputError(f"{a} and {b.name} differ in length: name the one to use, or move one")


def _newest_events(files: list[EventFile]) -> list[EventFile]:
    kept = []
    for key in {(file.obs_id, file.du) for file in files}:
        kept += newest([f.path for f in files if (f.obs_id, f.du) == key], quiet=False)
    return [file for file in files if file.path in kept]


def _may_repeat(a: EventFile, b: EventFile) -> bool:
    """Whether two files are of one detector, one observation and overlapping times."""
    first, second = a.obs_id, b.obs_id
    if a.du != b.du:
        return False
    if first and second and first != second and not merges(first, second):
        return False
    return not (len(a.gti) and len(b.gti)) or len(intervals.intersection(a.gti, b.gti)) > 0


def merges(first: str, second: str) -> bool:
    """Whether one id, ending in 99, stands for several segments of which the other is one."""
    return first[:-2] == second[:-2] and "99" in (first[-2:], second[-2:])


def _share_events(a: EventFile, b: EventFile) -> bool:
    """Look for a sample of the shorter file's events in the longer one."""
    short, long = sorted((a, b), key=lambda file: file.rows)
    step = max(1, short.rows // _SAMPLE)
    sample = np.concatenate([np.empty(0), *(marks[::step] for marks in _marks(short))])
    found = sum(int(np.isin(marks, sample).sum()) for marks in _marks(long))
    return found >= max(1, min(5, short.rows))


def _marks(file: EventFile) -> Iterator[np.ndarray]:
    """For each event a number that filtering and barycentring leave as it is."""
    for chunk in file.table.chunks(["X", "Y", "Q"]):
        x, y, q = (values.astype("f4").astype(float) for values in chunk.values())
        yield x + np.pi * y + np.e * q


def beside(path: Path, subfolder: str, pattern: str) -> list[Path]:
    """The files that match `pattern` next to `path`, or in its observation's `subfolder`."""
    home = path.absolute().parent
    folders = (home.parent / subfolder, home / subfolder, home)
    return [file for folder in folders for file in fits_in(folder, pattern)]
