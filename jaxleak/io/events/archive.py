"""Find an observation's files, and make sure that no event is counted twice."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import clocks, intervals, parts, sunlight
from jaxleak.io.events.lists import EventFile, open_events
from jaxleak.io.events.survey import NEEDED, marks_of
from jaxleak.io.fits_files import (
    Paths,
    Table,
    as_list,
    as_path,
    fits_in,
    keyword,
    read_headers,
    split_extension,
)

_VERSIONED = re.compile(r"(.*)_v(\d+)\.fits?(?:\.gz|\.bz2)?", re.I)
_LONG_TABLE = 1 << 20  # bytes


@dataclass
class Listing:
    """The files that a user named, or that lie in the folders named."""

    events: list[EventFile] = field(default_factory=list)
    attitudes: list[Path] = field(default_factory=list)
    exposures: list[Path] = field(default_factory=list)
    housekeeping: list[Path] = field(default_factory=list)


def list_files(paths: Paths, detectors: tuple[int, ...]) -> Listing:
    listing, names = Listing(), as_list(paths)
    events: list[tuple[Path, str | None]] = []
    for path, extension in dict.fromkeys(map(split_extension, names)):
        if path.is_dir():
            listing.events += _in_folder(path, detectors)
        elif is_housekeeping(path):
            listing.housekeeping.append(path)
        elif is_attitude(path):
            listing.attitudes.append(path)
        elif is_exposure(path):
            listing.exposures.append(path)
        elif mission.detector(read_headers(path, 2)[::-1], path) in (None, *detectors):
            events.append((path, extension))
    listing.events += open_events(events)
    tables = {(file.path.resolve(), file.table.index): file for file in listing.events}
    files = _newest_events([file for file in tables.values() if file.du in detectors])
    if not files:
        which = "" if len(detectors) == 3 else " of " + " or ".join(f"DU{n}" for n in detectors)
        raise InputError(
            f"no event file{which} is among {', '.join(map(str, unique(names)))}: give the "
            "observation's folder or its level-2 files"
        )
    for a, b in combinations(files, 2):
        if _may_repeat(a, b) and _share_events(a, b):
            raise InputError(f"{a.path} and {b.path} hold the same events: give only one of them")
    files.sort(key=lambda file: (file.obs_id or "", file.du, file.path.name))
    listing.events = _joined(files)
    return listing


def _joined(files: list[EventFile]) -> list[EventFile]:
    """The files, with those that are parts of one exposure as one."""
    joined = []
    while files:
        first, *files = files
        cuts = [_split_by(first, file) for file in files]
        if cut := next(filter(None, cuts), None):
            others = [file for file, own in zip(files, cuts, strict=True) if own == cut]
            first, files = parts.join([first, *others], cut), [f for f in files if f not in others]
        joined.append(first)
    return joined


def _split_by(a: EventFile, b: EventFile) -> str | None:
    """The cut that parts two files of the very same exposure."""
    if (a.du, a.obs_id) != (b.du, b.obs_id):
        return None
    mine, theirs = _times(a), _times(b)
    # Often only the source's file is barycentred.
    shifted = mine.shape == theirs.shape and np.all(abs(mine - theirs) <= clocks.LONGEST_DELAY)
    is_same = min(_overlap(a, b)) >= 0.95 or (shifted and a.barycentred != b.barycentred)
    return parts.split_by(a, b) if is_same else None


def _overlap(a: EventFile, b: EventFile) -> list[float]:
    """The share of each file's time that is the other's too. It is 1 if that is not known."""
    both = _times(a), _times(b)
    common = intervals.overlap(*both)
    return [common / intervals.length(times) if len(times) else 1.0 for times in both]


def _times(file: EventFile) -> np.ndarray:
    return intervals.intersection(file.gti, file.selection.window)


def unique(paths: Paths) -> list[Path]:
    """The files and folders of `paths`, each once."""
    found = {path.resolve(): path for path in map(as_path, as_list(paths))}
    if not found:
        raise InputError("no file was given: name an observation's folder or its files")
    return list(found.values())


def is_attitude(path: Path) -> bool:
    if holds_events(path) or _is_image(path):
        return False
    headers = read_headers(path, 2)
    has_roll = keyword(headers, "PADYN", "PAY") is not None and not keyword(headers, "BINALG")
    return has_roll or bool(re.search(r"_att(_v\d+)?\.", path.name, re.I))


def is_housekeeping(path: Path) -> bool:
    table = Table.find(path)
    return table is not None and table.has(*sunlight.COLUMNS)


def is_exposure(path: Path) -> bool:
    """Whether the file is an image of seconds, by its header or its name."""
    headers = read_headers(path, 2) if _is_image(path) else []
    words = [keyword([h], key) for h in headers for key in ("EXTNAME", "HDUCLAS2", "CONTENT")]
    says_so = re.search("EXP_?MAP|EXPOSURE", " ".join(map(str, [*words, path.name])).upper())
    in_seconds = str(keyword(headers, "BUNIT")).lower() in ("s", "sec", "second", "seconds")
    return bool(headers) and (in_seconds or bool(says_so)) and not keyword(headers, "BINALG")


def _is_image(path: Path) -> bool:
    """Whether the file's first data are an image."""
    if read_headers(path, 1)[0]["NAXIS"] >= 2:
        return True
    first = read_headers(path, 2)[-1]
    return first.get("XTENSION") == "IMAGE" or bool(first.get("ZIMAGE"))


def holds_events(path: Path) -> bool:
    """Whether it has a table of events. Nothing past a long table of something else is read."""
    tables = (t for t in Table.each(path) if t.has(*NEEDED) or t.size > _LONG_TABLE)
    return (table := next(tables, None)) is not None and table.has(*NEEDED)


def _in_folder(folder: Path, detectors: tuple[int, ...]) -> list[EventFile]:
    home = _event_folder(folder)
    paths = newest([p for p in fits_in(home) if mission.detector([], p) in (None, *detectors)])
    found = [p for p in paths if "_evt2" in p.name and _is_ours(p) or holds_events(p)]
    # A level-1 or binned file gives a better message than an empty folder.
    found = found or [*(p for p in paths if not is_exposure(p)), *fits_in(folder / "event_l1")][:1]
    files = [file for file in open_events([(p, None) for p in found]) if file.du in detectors]
    for a, b in combinations(files, 2):
        if a.path == b.path or not _may_repeat(a, b):
            continue
        if not (_split_by(a, b) or max(_overlap(a, b)) < 0.05) or _share_events(a, b):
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
    for key in dict.fromkeys((file.obs_id, file.du) for file in files):
        kept += newest([f.path for f in files if (f.obs_id, f.du) == key], quiet=False)
    return [file for file in files if file.path in kept]


def _may_repeat(a: EventFile, b: EventFile) -> bool:
    """Whether two files are of one detector, one observation and overlapping times."""
    first, second = a.obs_id, b.obs_id
    if a.du != b.du:
        return False
    if first and second and first != second and not merges(first, second):
        return False
    mine, theirs = _times(a), _times(b)
    return not (len(mine) and len(theirs)) or intervals.overlap(mine, theirs) > 0


def merges(first: str, second: str) -> bool:
    """Whether one id, ending in 99, stands for several segments of which the other is one."""
    return first[:-2] == second[:-2] and "99" in (first[-2:], second[-2:])


def _share_events(a: EventFile, b: EventFile) -> bool:
    """Look for a sample of the shorter file's events in the longer one.

    Tools change an event's time, or its Q and U, but leave the rest.
    """
    short, long = sorted((a, b), key=lambda file: file.rows)
    timed = "time" in long.optional and short.survey.timed
    for third in ("Q", "TIME") if timed else ("Q",):
        sample = marks_of(short.survey.sample, third)
        chunks = long.table.chunks(["X", "Y", third])
        found = sum(int(np.isin(marks_of(chunk, third), sample).sum()) for chunk in chunks)
        if found >= max(1, min(5, short.rows)):
            return True
    return False


def beside(path: Path, subfolder: str, pattern: str, is_one: Callable[[Path], bool]) -> list[Path]:
    """The files of a kind next to `path`, or in its observation's `subfolder`.

    They are those whose names match `pattern` or, if none does, any that `is_one` accepts.
    """
    home = path.absolute().parent
    for names in (pattern, "*"):
        folders = (home.parent / subfolder, home / subfolder, home)
        found = []
        for file in (file for folder in folders for file in fits_in(folder, names)):
            # Only a file that is named like one is worth an error.
            with suppress(InputError) if names == "*" else nullcontext():
                found += [file] * is_one(file)
        if found:
            return [_named_like(file, path) for file in found]
    return []


def _named_like(file: Path, path: Path) -> Path:
    """`file`, relative if `path` is, so that products record no more than the user gave."""
    is_near = not path.is_absolute() and file.is_relative_to(Path.cwd())
    return file.relative_to(Path.cwd()) if is_near else file
