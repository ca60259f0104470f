"""A result's summary as plain JSON values, and as text for a terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_COORDINATES = ("ra", "dec")


def plain(value: Any) -> Any:
    """`value` made of dicts, lists, strings and numbers only. NaN and infinity become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def printable(text: str) -> str:
    """`text` on one line, with Python's escapes for the characters that cannot be shown."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def as_table(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """A summary's rows as the columns of a FITS table, with NaN for a missing value."""
    return {key: [math.nan if row[key] is None else row[key] for row in rows] for key in rows[0]}


def format_summary(summary: Mapping[str, Any], title: str = "") -> str:
    """One line per value, and one table per list of rows."""
    lines = [title] if title else []
    summary = plain(summary)
    width = max(map(len, summary), default=0)
    for key, value in summary.items():
        if value and isinstance(value, list) and all(isinstance(row, dict) for row in value):
            lines += [f"{key}:", *(f"  {line}" for line in _table(value))]
        elif value and isinstance(value, list) and all(map(_is_sentence, value)):
            lines += [f"{key}:", *(f"  {line}" for line in value)]
        elif value and isinstance(value, dict):
            lines += [f"{key}:", *(f"  {line}" for line in format_summary(value).splitlines())]
        elif value != [] and not (
            key.endswith("_err") and _has_error(key.removesuffix("_err"), summary)
        ):
            lines.append(f"{key:<{width}}  {_measurement(key, summary)}")
    return "\n".join(lines)


def _is_sentence(value: object) -> bool:
    return isinstance(value, str) and " " in value


def _table(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Text to the left, numbers to the right. `x_err` joins `x`; empty columns are left out."""
    names = dict.fromkeys(key for row in rows for key, value in row.items() if value is not None)
    columns = []
    for name in names:
        if name.endswith("_err") and name.removesuffix("_err") in names:
            continue
        cells = [name, *(_measurement(name, row) for row in rows)]
        pad = str.ljust if any(isinstance(row.get(name), str) for row in rows) else str.rjust
        width = max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def _has_error(name: str, row: Mapping[str, Any]) -> bool:
    value, error = row.get(name), row.get(f"{name}_err")
    return isinstance(value, float) and isinstance(error, float) and error > 0


def _measurement(name: str, row: Mapping[str, Any]) -> str:
    value, error = row.get(name), row.get(f"{name}_err", 0.0)
    if not _has_error(name, row):
        return _cell(name, value)
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{digits}f} +- {error:.{digits}f}"


def _cell(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if name in _COORDINATES:
            return f"{value:.6f}"
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:.4g}"
    if isinstance(value, list):
        return " ".join(_cell(name, item) for item in value)
    return "-" if value is None else printable(str(value))
