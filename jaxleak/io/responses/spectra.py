"""A detected spectrum from a table: text, or FITS such as a PHA file."""

from __future__ import annotations

import csv
import re
from pathlib import Path

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.fits_files import Table, as_path, keyword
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
_UNIT = r"[ _]*(\(.*\)|\[.*\]|/.*|(?<=[ _])k?ev)$"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I)
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error values start with # too, and must not pass for remarks.
_REMARK = re.compile(r"#(?!N/A|NAME\?|[A-Z/0]+!)|^sep=")
_CURE = "give the columns energy (keV) and counts"


def read_spectrum(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Energies in keV, in order, and the counts that IXPE detected at each.

    The table has the columns energy (or energ_lo and energ_hi, or channel) and counts (or rate).
    A text file of just two columns needs no names.
    """
    file = as_path(path)
    names, columns = _from_fits(file) if is_fits(file) else _from_text(file)
    found = _roles(names)
    by_role = {role: columns[index] for role, index in found.items()}
    if "energy" in found or {"low", "high"} <= set(found):
        roles = ["energy"] if "energy" in found else ["low", "high"]
        in_ev = re.search(r"(?<![a-z])ev\b", names[found[roles[0]]].lower())
        energy = np.mean([by_role[role] for role in roles], axis=0) / (1000 if in_ev else 1)
    else:
        energy = (by_role["channel"] + 0.5) * CHANNEL
    counts = by_role["counts"]
    if not (np.all(np.isfinite(counts) & (counts >= 0)) and counts.any()):
        raise InputError(
            f"{file} has negative, undefined or no counts: give zero or more in each row"
        )
    if not np.all((energy > 0) & (energy <= CHANNELS * CHANNEL)):
        raise InputError(f"{file} has energies outside 0 to 15 keV: {_CURE}, in that order")
    if len(np.unique(energy)) < len(energy):
        raise InputError(f"{file} lists an energy twice: give one spectrum, with one row for each")
    order = np.argsort(energy)
    return energy[order], counts[order]


def _roles(names: list[str]) -> dict[str, int]:
    """The column of each role, or nothing unless the names make a spectrum."""
    bare = [re.sub(_UNIT, "", name.strip().lower()) for name in names]
    found = {
        role: matches[0]
        for role, pattern in _ROLES.items()
        if (matches := [i for i, name in enumerate(bare) if re.fullmatch(pattern, name)])
    }
    has_energy = {"energy", "channel"} & set(found) or {"low", "high"} <= set(found)
    return found if has_energy and "counts" in found else {}


def _from_fits(path: Path) -> tuple[list[str], list[np.ndarray]]:
    table = Table.find(path, "SPECTRUM") or Table.find(path)
    names = list(table.columns)[::-1] if table else []
    if table is None or not (found := _roles(names)):
        raise InputError(f"{path} holds no spectrum: {_CURE}, or a PHA file")
    if "channel" in found and (other := mission.other_mission([table.header])):
        raise InputError(f"{path} is a spectrum from {other}: give the counts that IXPE detected")
    if str(keyword([table.header], "XFLT0001") or "0").strip()[-1] in "12":
        raise InputError(f"{path} is a spectrum of Q or U: give that of I")
    names = [names[index] for index in found.values()]
    units = [table.header.get(f"TUNIT{table.columns[name]}", "") for name in names]
    return [f"{name} ({unit})" for name, unit in zip(names, units, strict=True)], table.read(*names)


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


def _from_text(path: Path) -> tuple[list[str], list[np.ndarray]]:
    lines = [(n, line) for n, line in enumerate(read_lines(path), 1) if line.strip(',;\t"| ')]
    data = [(n, _REMARK.split(line)[0]) for n, line in lines if not _REMARK.match(line)]
    sample = next((line for _, line in data[::-1] if re.search(r"\d", line)), "").strip()
    delimiter = next((mark for mark in ";\t|" if mark in sample), None)
    if (
        delimiter is None
        and "," in sample
        and not re.fullmatch(r"[^\s,]+(,\d\S*)?( +[^\s,]+(,\d\S*)?)+", sample)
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
    columns = _numbers(
        path, {n: [cells[i] for i in wanted] for n, cells in table.items()}, delimiter
    )
    return [names[i] for i in wanted], list(columns.T)


def _numbers(path: Path, table: dict[int, list[str]], delimiter: str | None) -> np.ndarray:
    """The cells as numbers, with one decimal mark throughout, and no marks between thousands."""
    cells = [cell for row in table.values() for cell in row]
    marks = {m for cell in cells for m in ".," if m in cell and not _GROUPED.fullmatch(cell)}
    comma = marks == {","}
    # With nothing else to go by, 1.200 between semicolons may be twelve hundred.
    barred = "." if comma or (not marks and delimiter == ";") else ","
    rows = []
    for n, row in table.items():
        for cell in row:
            if barred in cell or not _NUMBER.fullmatch(cell.replace(",", ".") if comma else cell):
                raise InputError(
                    f"{path}, line {n}: cannot read {cell!r:.30} as a number: use a point for "
                    "decimals, and no mark between thousands"
                )
        rows.append([float(cell.replace(",", ".")) for cell in row])
    return np.array(rows)
