"""Choose a detector's response files, by kind and date, among those that a user gives."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events.effects import Effects
from jaxleak.io.fits_files import (
    as_list,
    as_path,
    column_numbers,
    fits_in,
    keyword,
    number,
    read_headers,
)
from jaxleak.io.responses.curves import Curve, Responses, read_curve, read_rmf, read_vignetting

_CODE_NAMES = {"SPECRESP": "arf", "MODSPECRESP": "mrf", "MODFACT": "mu"}
_UNUSED = re.compile(r"_(psf|tow|chrgparams|evt[12]|att|expmap2?)[_.]|alpha075simple")


@dataclass(frozen=True)
class _Entry:
    path: Path
    kind: str
    du: int | None
    weighted: bool
    gray: bool
    start: datetime
    version: float


def ixpeobssim_folder() -> Path | None:
    """The response files of the installed ixpeobssim, found without importing it."""
    spec = find_spec("ixpeobssim")
    return Path(spec.origin).parent / "caldb" if spec and spec.origin else None


@lru_cache(maxsize=2048)
def _entry(path: Path, modified: int) -> _Entry | None:
    headers = read_headers(path, 3)
    tables = [h for h in headers if "ENERG_LO" in column_numbers(h)]
    headers = [*tables[:1], headers[0]]
    if not tables or not (kind := _kind(path, headers)):
        return None
    if other := mission.other_mission(headers):
        raise InputError(f"{path} is a response of {other}, not IXPE: give Chandra's with --arf")
    bounds = " ".join([*(str(v) for v in tables[0]["CBD*"].values()), path.name]).upper()
    version = re.search(r"_v?(\d{2,3})\.", path.name)
    return _Entry(
        path,
        kind,
        mission.detector(headers, path),
        "ALPHA075" in bounds,
        "GRAY" in bounds,
        mission.parse_date(keyword(headers, "CVSD0001")) or datetime.min,
        number(headers, "VERSION") or (int(version[1]) if version else 0),
    )


def _kind(path: Path, headers: list[Header]) -> str | None:
    columns = set(column_numbers(headers[0]))
    if "MATRIX" in columns:
        return "rmf"
    if "THETA" in columns and columns & {"VIGNETTING", "VIGNET"}:
        return "vignetting"
    if not columns & {"SPECRESP", "MODFRESP"}:
        return None
    if kind := _CODE_NAMES.get(str(keyword(headers, "CCNM0001")).upper()):
        return kind
    if "MODFRESP" in columns or re.search("mfact|modf", path.name):
        return "mu"
    if named := re.search(r"\.(arf|mrf)", path.name):
        return named[1]
    raise InputError(
        f"{path} may hold an area or a modulation factor: set CCNM0001 to SPECRESP, MODSPECRESP "
        "or MODFACT"
    )


def _entries(caldb: Any, du: int, gray: bool) -> tuple[list[_Entry], list[_Entry]]:
    """The detector's files: those named one by one, and those in the folders named."""
    named, found = [], []
    for item in as_list(caldb):
        if isinstance(item, str) and item == "ixpeobssim" and not (item := ixpeobssim_folder()):
            raise InputError("ixpeobssim is not installed: install it, or name response files")
        path = as_path(item)
        if path.is_dir():
            files = [
                file
                for file in fits_in(path, "**/*")
                if mission.detector([], file) in (None, du) and not _UNUSED.search(file.name)
                if gray or "gray" not in file.name
            ]
            found += [entry for f in files if (entry := _entry(f, f.stat().st_mtime_ns))]
        elif entry := _entry(path, path.stat().st_mtime_ns):
            named.append(entry)
        else:
            raise InputError(
                f"{path} is not a response file: give an ARF, MRF, RMF, modulation factor or "
                "vignetting"
            )
    found = [e for e in found if e.kind not in ("arf", "mrf") or e.gray == gray]
    named, found = ([e for e in group if e.du in (None, du)] for group in (named, found))
    if not named and not found:
        raise InputError(
            f"no response file given is for DU{du}: add its files, or leave DU{du} out with --du"
        )
    return named, found


def _valid(entries: list[_Entry], date: datetime | None) -> _Entry:
    """The latest entry that starts no later than `date`, in its highest version."""
    valid = [e for e in entries if date is None or e.start <= date]
    if not valid:
        valid = [e for e in entries if e.start == min(e.start for e in entries)]
        mission.warn(f"{valid[0].path.name} is used, though valid only after the observation")
    elif date is None and len({e.start for e in valid}) > 1:
        mission.warn("the events have no date (DATE-OBS), so the latest responses are used")
    valid.sort(key=lambda e: (e.start, e.version, e.du is not None, str(e.path)))
    best = valid[-1]
    for other in valid[:-1]:
        tied = (other.start, other.version, other.du) == (best.start, best.version, best.du)
        if tied and other.path.read_bytes() != best.path.read_bytes():
            raise InputError(f"{other.path} and {best.path} are equally valid: name one of them")
    return best


def find_responses(
    caldb: Any, du: int, recon: str, headers: Sequence[Header] = (), effects: Effects = Effects()
) -> Responses:
    """The responses of detector `du` for the observation that `headers` describe.

    A set that `headers` name in IRFNAME goes before that of their date.
    `caldb` is None, ``"ixpeobssim"``, a folder, a file, or a list of these.
    """
    if caldb is None:
        return Responses(recon)
    gray = effects.gray_filter or "GRAY" in str(keyword(headers, "FILTER")).upper()
    named, found = _entries(caldb, du, gray)
    date = mission.observation_date(headers)
    if name := re.fullmatch(r"ixpe:([a-z]+\d*)\w*:v(\d+)", str(keyword(headers, "IRFNAME"))):
        exact = [e for e in found if f"_{name[1]}_" in e.path.name and e.version == int(name[2])]
        found, date = (exact, datetime.max) if exact else (found, date)

    def choose(kind: str, weighted: bool = False) -> Path | None:
        # A folder's modulation factors are for Moments tracks.
        skip = recon == "nn" and kind in ("mu", "mrf")
        for group in (named, [] if skip else found):
            if entries := [e for e in group if (e.kind, e.weighted) == (kind, weighted)]:
                return _valid(entries, date).path
        return None

    def modulation(weighted: bool) -> tuple[Curve | None, Path | None]:
        only_mrf = {e.kind for e in named if e.weighted == weighted} & {"mu", "mrf"} == {"mrf"}
        if not only_mrf and (path := choose("mu", weighted)):
            return _modulation(read_curve(path), path), path
        if not (path := choose("mrf", weighted)):
            return None, None
        if not (arf := choose("arf", weighted)):
            raise InputError(f"{path} is the area times the modulation factor: give its ARF too")
        energy, product = read_curve(path)
        ratio = product / np.maximum(read_curve(arf)(energy), 1e-30)
        return _modulation(Curve(energy, ratio), path), path

    area, rmf, vignetting = (choose(k) or choose(k, True) for k in ("arf", "rmf", "vignetting"))
    (mu, mu_file), (weighted_mu, weighted_file) = modulation(False), modulation(True)
    if weighted_mu and not mu:
        mission.warn(
            f"{weighted_file} holds only for events weighted by W_MOM (--weights w_mom): all "
            "others get the built-in modulation factor"
        )
    files = {"area": area, "mu": mu_file, "mu_weighted": weighted_file}
    weighted_area = choose("arf", True)
    files |= {"vignetting": vignetting, "rmf": rmf, "area_weighted": weighted_area}
    return Responses(
        recon,
        read_curve(area) if area else None,
        mu,
        weighted_mu,
        read_vignetting(vignetting) if vignetting else None,
        read_rmf(rmf) if rmf else None,
        read_curve(weighted_area) if weighted_area else None,
        {name: str(path) for name, path in files.items() if path},
    )


def _modulation(curve: Curve, path: Path) -> Curve:
    if curve.value.max() > 1 + 1e-6:
        raise InputError(f"{path} gives a modulation factor above 1: check that it is not an area")
    return curve
