"""A detected spectrum from a table: text, or FITS such as a PHA file."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.fits_files import Table, keyword, split_extension
from jaxleak.io.text_files import is_fits, read_lines
from jaxleak.model.params import CHANNEL
from jaxleak.output import PathLike

_ROLES = {
    "low": r"e(nerg[a-z]*)?[ _]?(lo|low|min)",
    "high": r"e(nerg[a-z]*)?[ _]?(hi|high|max)",
    "energy": r"e|energ[a-z]*",
    "channel": r"channel|pi",
    "counts": r"counts?|cts|n|rate|count[ _]rate|weights?",
}
_UNIT = r"[ _]{0,9}(\(.*\)|\[.*\]|/.*|(?<=[ _])k?ev)$"
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)(e[-+]?\d++)?", re.I | re.A)
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error values start with # too, and must not pass for remarks.
_REMARK = re.compile(r"#(?!N/A|NAME\?|[A-Z/0]+!)|^sep=|^```")
_UNITS_ROW = re.compile(r"\W*(k?ev|chan\w*)\b|[-\s,;|]*$", re.I)
_CURE = "give the columns energy (keV) and counts"
_TOP = CHANNELS * CHANNEL
_LONGEST_LINE = 2000
_FEWEST_NOISY = 8  # rows; in fewer, a negative count is a slip


class _Columns(NamedTuple):
    """`faults` holds the error for each row in which a cell could not be read, and is NaN."""

    names: list[str]
    columns: list[np.ndarray]
    faults: dict[int, str]


def read_spectrum(
    path: PathLike, band: tuple[float, float] = (0.0, _TOP)
) -> tuple[np.ndarray, np.ndarray]:
    """Energies within `band`, in keV and in order, and the counts that IXPE detected at each.

    The table has the columns energy (or energ_lo and energ_hi, or channel) and counts (or rate).
    A text file of just two columns needs no names. The counts outside `band` may be anything.
    """
    file, extension = split_extension(path)
    table = _from_fits(file, extension) if is_fits(file) else _from_text(file)
    found = _roles(table.names)
    by_role = {role: table.columns[index] for role, index in found.items()}
    if "energy" in found or {"low", "high"} <= set(found):
        roles = ["energy"] if "energy" in found else ["low", "high"]
        in_ev = re.search(r"(?<![a-z])ev\b", table.names[found[roles[0]]].lower())
        energy = sum(by_role[role] / len(roles) for role in roles) / np.array(1000 if in_ev else 1)
    else:
        energy = (by_role["channel"] + 0.5) * CHANNEL
    used = (energy > 0) & (energy >= band[0]) & (energy <= min(band[1], _TOP))
    for row in np.flatnonzero(used | np.isnan(energy)).tolist():
        if row in table.faults:
            raise InputError(table.faults[row])
    on_scale = (energy > 0) & (energy <= _TOP)
    # Energies far off that do not rise from row to row are the counts, or in another unit.
    if not on_scale.all() and not (on_scale.sum() > 2 and np.all(energy[1:] > energy[:-1])):
        raise InputError(f"{file} has energies outside 0 to 15 keV: {_CURE}, in that order")
    if len(np.unique(energy)) < len(energy):
        raise InputError(f"{file} lists an energy twice: give one spectrum, with one row for each")
    order = np.flatnonzero(used)[np.argsort(energy[used])]
    return energy[order], _without_noise(by_role["counts"][order], file, band)


def _without_noise(counts: np.ndarray, path: Path, band: tuple[float, float]) -> np.ndarray:
    """The same total, with what a subtracted background left below zero paid by its neighbours."""
    where = f"from {band[0]:g} to {band[1]:g} keV"
    if not counts.any():
        raise InputError(f"{path} has no counts {where}: widen the band")
    deficit = -np.minimum(counts, 0).sum() if np.all(abs(counts) < 1e300) else np.inf
    if not deficit:
        return counts
    if len(counts) < _FEWEST_NOISY or not deficit < np.maximum(counts, 0).sum() / 2:
        raise InputError(f"{path} has negative or undefined counts {where}: give zero or more")
    total = np.r_[0, np.cumsum(counts)]
    rising = np.maximum.accumulate(total) + np.minimum.accumulate(total[::-1])[::-1]
    return np.diff(np.r_[0, np.clip(rising[1:-1] / 2, 0, total[-1]), total[-1]])


def _roles(names: list[str]) -> dict[str, int]:
    """The column of each role, or nothing unless the names make a spectrum."""
    bare = [re.sub(_UNIT, "", name.strip().lower()[:80]) for name in names]
    found = {
        role: matches[0]
        for role, pattern in _ROLES.items()
        if (matches := [i for i, name in enumerate(bare) if re.fullmatch(pattern, name)])
    }
    has_energy = {"energy", "channel"} & set(found) or {"low", "high"} <= set(found)
    return found if has_energy and "counts" in found else {}


def _from_fits(path: Path, extension: str | None) -> _Columns:
    table = Table.find(path, extension or "SPECTRUM")
    if not (table or extension):
        table = next((t for t in Table.each(path) if _roles(list(t.columns))), None)
    names = list(table.columns)[::-1] if table else []
    if table is None or not (found := _roles(names)):
        raise InputError(f"{path} holds no spectrum: {_CURE}, or a PHA file")
    if "channel" in found and (other := mission.other_mission([table.header])):
        raise InputError(f"{path} is a spectrum from {other}: give the counts that IXPE detected")
    if str(keyword([table.header], "XFLT0001") or "0").strip()[-1] in "12":
        raise InputError(f"{path} is a spectrum of Q or U: give that of I")
    names = [names[index] for index in found.values()]
    if not all(re.fullmatch("1?[BIJKED]", table.header[f"TFORM{table.columns[n]}"]) for n in names):
        raise InputError(f"{path} has more than a number in each row: give one spectrum (type I)")
    headings = [f"{name} ({table.unit(name)})" for name in names]
    return _Columns(headings, table.read(*names), {})


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return re.sub(r"\s+(?=[(\[])", "", line).replace('"', "").split()
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _from_text(path: Path) -> _Columns:
    lines = [(n, line) for n, line in enumerate(read_lines(path), 1) if line.strip(',;\t"| ')]
    if long := [n for n, line in lines if len(line) > _LONGEST_LINE and line[0] != "#"]:
        raise InputError(f"{path}, line {long[0]} is too long for a row of a table: {_CURE}")
    lines = [(n, line[:_LONGEST_LINE]) for n, line in lines]
    data = [(n, _REMARK.split(line)[0]) for n, line in lines if not _REMARK.match(line)]
    sample = next((line for _, line in data[::-1] if re.search(r"\d", line)), "").strip()
    delimiter = next((mark for mark in ";\t|" if mark in sample), None)
    if (
        delimiter is None
        and "," in sample
        and not re.fullmatch(r"[^\s,]++(,\d\S*+)?( ++[^\s,]++(,\d\S*+)?)+", sample)
    ):
        delimiter = ","

    def numeric(line: str) -> bool:
        cells = [cell for cell in _cells(line, delimiter) if cell]
        return len(cells) > 1 and any(_NUMBER.fullmatch(c.replace(",", ".")) for c in cells[:2])

    headings = [(n, _cells(line.lstrip("# "), delimiter)) for n, line in lines]
    headings += [(n, _cells(line.lstrip("# "), None)) for n, line in lines if line.startswith("#")]
    named = next(((n, cells) for n, cells in headings if _roles(cells)), None)
    start, names = named or (0, ["energy", "counts"])
    rows = [(n, line) for n, line in data if n > start]
    if named and rows and _UNITS_ROW.match(rows[0][1]):
        units = _cells(rows.pop(0)[1], delimiter) + [""] * len(names)
        names = [f"{name} ({unit})" for name, unit in zip(names, units, strict=False)]
    if not any(numeric(line) for _, line in rows):
        raise InputError(f"{path} holds no table of numbers: {_CURE}")
    if not named and not numeric(rows[0][1]):
        raise InputError(
            f"{path}, line {rows[0][0]}: {rows[0][1]!r:.50} names no spectrum: {_CURE}"
        )
    table = {n: _cells(line, delimiter) for n, line in rows}
    wanted = list(_roles(names).values())
    for n, cells in table.items():
        if not max(wanted) < len(cells) <= len(names):
            raise InputError(
                f"{path}, line {n}: {len(cells)} values for {len(names)} columns: {_CURE}"
            )
    chosen = {n: [cells[i] for i in wanted] for n, cells in table.items()}
    return _numbers(path, [names[i] for i in wanted], chosen, delimiter)


def _numbers(
    path: Path, names: list[str], table: dict[int, list[str]], delimiter: str | None
) -> _Columns:
    """The cells as numbers, with one decimal mark throughout, and no marks between thousands."""
    cells = [cell for row in table.values() for cell in row]
    marks = {m for cell in cells for m in ".," if m in cell and not _GROUPED.fullmatch(cell)}
    comma = marks == {","}
    # With nothing else to go by, 1.200 between semicolons may be twelve hundred.
    barred = "." if comma or (not marks and delimiter == ";") else ","
    values, faults = np.full((len(table), len(names)), np.nan), {}
    for index, (n, row) in enumerate(table.items()):
        for column, cell in enumerate(row):
            if barred not in cell and _NUMBER.fullmatch(text := cell.replace(",", ".")):
                values[index, column] = float(text)
            else:
                faults[index] = (
                    f"{path}, line {n}: cannot read {cell!r:.30} as a number: use a point for "
                    "decimals, and no mark between thousands"
                )
    return _Columns(names, list(values.T), faults)
