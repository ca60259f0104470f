"""What IXPE's headers say: the detector, the date and the roll."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import datetime, timedelta
from pathlib import Path

from astropy.io.fits import Header

from jaxleak.errors import InputError, JaxleakWarning
from jaxleak.io.fits_files import as_list, keyword, number
from jaxleak.units import in_unit

Roll = float | Mapping[int, float] | None
"""Radians or an astropy angle: the spacecraft's position angle, or each detector's own."""
Detectors = int | Iterable[int] | None

CLOCKING = {1: math.radians(109), 2: math.radians(229), 3: math.radians(349)}
EPOCH = datetime(2017, 1, 1)
DU2_CHANGE = datetime(2025, 4, 14)
_LARGEST_ANGLE = 4 * math.pi


_NOTES: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())


@contextmanager
def noted() -> Iterator[list[str]]:
    """A list that gets a copy of each warning that `warn` gives within the block."""
    notes: list[str] = []
    token = _NOTES.set((*_NOTES.get(), notes))
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def warn(message: str) -> None:
    for notes in _NOTES.get():
        notes.append(message)
    warnings.warn(message, JaxleakWarning, stacklevel=3)


def as_detectors(du: Detectors) -> tuple[int, ...]:
    """One detector or several, or all three for None."""
    chosen = [1, 2, 3] if du is None else as_list(du.tolist() if hasattr(du, "tolist") else du)
    if not chosen or any(item not in (1, 2, 3) for item in chosen):
        raise InputError(f"IXPE has no detector {du!r}: choose from 1, 2 and 3")
    return tuple(sorted({int(item) for item in chosen}))


def check_recon(recon: str | None) -> None:
    if recon not in (None, "mom", "nn"):
        raise InputError(f"unknown reconstruction {recon!r}: choose 'mom' or 'nn'")


def other_mission(headers: Sequence[Header]) -> str | None:
    """The telescope that the headers name, unless it is IXPE."""
    telescope = str(keyword(headers, "TELESCOP") or "IXPE").strip()
    return None if "IXPE" in telescope.upper() else telescope


def detector(headers: Sequence[Header], path: Path) -> int | None:
    """From DETNAM or, without it, the file's name. DET_ID is one higher, and is never used."""
    name = keyword(headers, "DETNAM")
    if name is None:
        found = re.search(r"(?:^|[_-])(?:det|du|d|mma)([123])(?=[_.-])", path.name, re.I)
    else:
        found = re.fullmatch(r"(?:DU|DET)?[ _]?([123])", str(name).strip(), re.I)
    return int(found[1]) if found else None


def require_detector(headers: Sequence[Header], path: Path) -> int:
    if (du := detector(headers, path)) is None:
        raise InputError(f"{path} does not name its detector: set DETNAM to DU1, DU2 or DU3")
    return du


def observation_id(headers: Sequence[Header], path: Path) -> str | None:
    """OBS_ID, with the leading zero that an integer loses, or the id in the file's name."""
    found = keyword(headers, "OBS_ID")
    if found is None:
        named = re.match(r"ixpe(\w+?)_det\d", path.name, re.I)
        found = named and named[1]
    text = str(found or "").strip()
    return text.zfill(8) if text.isdigit() else None if text in ("", "-1") else text


def parse_date(text: object) -> datetime | None:
    try:
        return datetime.fromisoformat(str(text).strip()).replace(tzinfo=None)
    except ValueError:
        return None


def observation_date(headers: Sequence[Header]) -> datetime | None:
    """DATE-OBS or, without it, the date of TSTART."""
    return parse_date(keyword(headers, "DATE-OBS")) or date_of(number(headers, "TSTART"))


def date_of(time: float | None) -> datetime | None:
    """The date of a mission time."""
    return EPOCH + timedelta(seconds=time) if time is not None and 0 < time < 1e10 else None


def warn_of_late_du2(headers: Sequence[Header], path: Path, last: float | None = None) -> None:
    """`last` is the time of the last event, which in a merged file may be past the header's."""
    dates = [observation_date(headers), parse_date(keyword(headers, "DATE-END")), date_of(last)]
    late = any(date and date >= DU2_CHANGE for date in dates)
    if detector(headers, path) == 2 and late:
        warn(
            f"DU2 changed on {DU2_CHANGE:%Y-%m-%d}, after its PSF was measured, and {path.name} is "
            "later: compare with a result from DU1 and DU3 alone (--du 1 3)"
        )


def header_roll(headers: Sequence[Header], du: int, path: Path) -> float | None:
    """The detector's roll in radians, from PADYN or, without it, from PAY."""
    for key, clocking in (("PADYN", 0.0), ("PAY", CLOCKING[du])):
        for header in headers:
            if (angle := number([header], key)) is None:
                continue
            comment = header.comments[key].lower()
            units = re.findall(r"\[(deg|rad)\w*\]", comment)[:1]
            units = units or re.findall(r"\b(deg|rad)(?:ree|ian)?s?\b", comment)
            if len(set(units)) > 1:
                raise InputError(
                    f"{key} in {path} names two units: write [rad] or [deg] in its comment"
                )
            if not units and abs(angle) > _LARGEST_ANGLE:
                warn(f"{key} = {angle:g} in {path.name} has no unit, and is read as degrees")
            degrees = units[0] == "deg" if units else abs(angle) > _LARGEST_ANGLE
            return (math.radians(angle) if degrees else angle) - clocking
    return None


def given_roll(roll: Roll, du: int) -> float | None:
    """Detector `du`'s roll, from the spacecraft's position angle or from a roll per detector."""
    if isinstance(roll, Mapping):
        as_detectors(list(roll) or None)
    angle = roll.get(du) if isinstance(roll, Mapping) else roll
    if angle is None:
        return None
    try:
        angle = float(in_unit(angle, "rad"))
    except (TypeError, ValueError):
        raise InputError(
            f"cannot use the roll {roll!r}: give radians, or {{du: radians}}"
        ) from None
    if not abs(angle) <= _LARGEST_ANGLE:
        raise InputError(f"a roll of {angle:g} is more than two turns: give it in radians")
    return angle if isinstance(roll, Mapping) else (angle - CLOCKING[du]) % math.tau
