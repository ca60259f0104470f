"""What a response file holds: by its keywords and name or, where they are silent, its numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np
from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.fits_files import column_numbers, keyword, number, read_headers
from jaxleak.io.responses.curves import Curve, Responses, read_curve
from jaxleak.io.responses.epochs import Epoch
from jaxleak.model.detector import gray_transmission
from jaxleak.model.params import effective_area, modulation_factor

_CODE_NAMES = {"SPECRESP": "arf", "MODSPECRESP": "mrf", "MODFACT": "mu"}
_PROBES = np.array([2.75, 3.0, 4.0, 5.0, 6.0])  # keV, where weighting raises μ by 15 to 21%
# The area against the built-in one: gray is 0.02 as high at 2 keV as at 4 keV. At 6 keV against
# 3 keV, NEFF weights give 1.08 and SIMPLE weights 2.3; an aperture or vignetting gives below 1.
_GRAY_BELOW, _NEFF, _SIMPLE = 0.1, (1.05, 1.12), (2.0, 2.6)


@dataclass(frozen=True)
class Entry:
    """One response file.

    Attributes:
        kind: ``"arf"``, ``"mrf"``, ``"mu"``, ``"rmf"`` or ``"vignetting"``.
        weighting: ``"none"``, or the scheme for events weighted by W_MOM: ``"neff"``, ``"simple"``.
        stated: Whether the file itself names its weighting.
        start: The date from which it is valid.
        of_aperture: Whether its header says that it was made for one aperture and pointing.
    """

    path: Path
    kind: str
    du: int | None
    weighting: str
    stated: bool
    gray: bool
    start: datetime
    version: float
    of_aperture: bool


def read_entry(path: Path) -> Entry | None:
    """The file's description, or None if it is no response."""
    return _read_entry(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=2048)
def _read_entry(path: Path, modified: int) -> Entry | None:
    headers = read_headers(path, 3)
    tables = [h for h in headers if "ENERG_LO" in column_numbers(h)]
    headers = [*tables[:1], headers[0]]
    if not tables or not (kind := _kind(path, headers)):
        return None
    if other := mission.other_mission(headers):
        raise InputError(f"{path} is a response of {other}, not IXPE: give Chandra's with --arf")
    bounds = [*tables[0]["CBD*"].values(), keyword(headers, "FILTER")]
    words = " ".join([*map(str, bounds), path.name]).upper()
    weighting = _stated_weighting(words, str(keyword(headers, "STOKESWT")).upper())
    gray = bool(re.search(r"GR[AE]Y|\d{8}_G_", words))
    version = re.search(r"_v?(\d{2,3})\.", path.name)
    entry = Entry(
        path,
        kind,
        mission.detector(headers, path),
        weighting or "none",
        weighting is not None,
        gray,
        mission.parse_date(keyword(headers, "CVSD0001")) or datetime.min,
        number(headers, "VERSION") or (int(version[1]) if version else 0),
        any("AREA_OF" in h or "ixpecalcarf" in h.tostring().lower() for h in headers),
    )
    # A file of a calibration database lists its bounds, and one that a user made may not.
    listed = "FILENAME" in tables[0] and tables[0]["FILENAME"] == path.name and entry.stated
    return entry if listed or kind in ("rmf", "vignetting") else _by_numbers(entry)


def _stated_weighting(words: str, scheme: str) -> str | None:
    if scheme == "SIMPLE" or "ALPHA075SIMPLE" in words:
        return "simple"
    if scheme == "NEFF" or "ALPHA075" in words:
        return "neff"
    return "none" if scheme == "UNWEIGHTED" or "WEIGHT(NONE)" in words else None


def _kind(path: Path, headers: list[Header]) -> str | None:
    columns = set(column_numbers(headers[0]))
    if "MATRIX" in columns:
        return "rmf"
    if "THETA" in columns and columns & {"VIGNETTING", "VIGNET"}:
        return "vignetting"
    if not columns & {"SPECRESP", "MODFRESP"}:
        return None
    # ixpecalcarf makes an MRF from an ARF, so the name goes before a code that says "area".
    code = _CODE_NAMES.get(str(keyword(headers, "CCNM0001")).upper())
    named = re.search(r"\.(arf|mrf)", path.name)
    if code and not (code == "arf" and named):
        return code
    if "MODFRESP" in columns or re.search("mfact|modf", path.name):
        return "mu"
    if named:
        return named[1]
    raise InputError(
        f"{path} may hold an area or a modulation factor: set CCNM0001 to SPECRESP, MODSPECRESP "
        "or MODFACT"
    )


def _by_numbers(entry: Entry) -> Entry:
    curve = read_curve(entry.path)
    if entry.kind == "mu":
        weighted = not entry.stated and _is_weighted_mu(curve(_PROBES))
        return replace(entry, weighting="neff") if weighted else entry
    energy = np.array([2.0, 4.0, 3.0, 6.0])
    usual = effective_area(energy) * (modulation_factor(energy) if entry.kind == "mrf" else 1)
    at_2, at_4, at_3, at_6 = np.maximum(curve(energy), 1e-30) / usual
    gray = entry.gray or at_2 / at_4 < _GRAY_BELOW
    tilt = at_6 / at_3 * (np.divide(*gray_transmission(energy[2:])) if gray else 1)
    weighting = entry.weighting
    if not entry.stated and _SIMPLE[0] < tilt < _SIMPLE[1]:
        weighting = "simple"
    elif not entry.stated and entry.kind == "arf" and _NEFF[0] < tilt < _NEFF[1]:
        weighting = "neff"
    return replace(entry, gray=bool(gray), weighting=weighting)


def _is_weighted_mu(mu: np.ndarray) -> bool:
    return bool(np.abs(mu / modulation_factor(_PROBES, weighted=True) - 1).max() < 0.06)


def on_axis_share(entry: Entry, epochs: Sequence[Epoch | None]) -> np.ndarray:
    """An ARF or MRF over the least of the built-in ones of `epochs`, from 2.75 to 6 keV."""
    weighted, usual = entry.weighting != "none", []
    for one in (Responses(gray_filter=entry.gray, epoch=epoch) for epoch in epochs):
        area = (one.acceptance if entry.weighting == "simple" else one.area)(_PROBES, weighted)
        usual.append(area * (one.mu(_PROBES, weighted) if entry.kind == "mrf" else 1))
    return read_curve(entry.path)(_PROBES) / np.min(usual, 0)


def modulation_of(mrf: Entry, arf: Entry) -> Curve:
    """μ, as the ratio of an MRF to its ARF."""
    energy, product = read_curve(mrf.path)
    return Curve(energy, product / np.maximum(read_curve(arf.path)(energy), 1e-30))


def paired(entries: list[Entry]) -> list[Entry]:
    """`entries`, in which an MRF and its ARF that name no weighting have that of their ratio.

    The ratio tells it whatever aperture and vignetting the two include. An MRF alone does not.
    """
    arfs, settled = [entry for entry in entries if entry.kind == "arf"], {}
    for mrf in (entry for entry in entries if entry.kind == "mrf"):
        twins = [a for a in arfs if str(a.path).replace(".arf", ".mrf") == str(mrf.path)] or arfs
        if len(twins) != 1 or (mrf.stated and twins[0].stated):
            continue
        weighted = _is_weighted_mu(modulation_of(mrf, twins[0])(_PROBES))
        scheme = "simple" if "simple" in (mrf.weighting, twins[0].weighting) else "neff"
        for entry in (mrf, twins[0]):
            if not entry.stated:
                settled[entry] = replace(entry, weighting=scheme if weighted else "none")
    return [settled.get(entry, entry) for entry in entries]
