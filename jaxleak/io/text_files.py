"""The one place where text files are decoded, however an editor saved them, and tables encoded."""

import codecs
import csv
import io
import json
import re
import unicodedata
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxleak.errors import InputError
from jaxleak.io.fits_streams import decompressed
from jaxleak.output import PathLike, atomic_file, check_not_input, note_input
from jaxleak.summary import printable

if TYPE_CHECKING:
    from astropy.table import Table

_LARGEST = 1 << 26
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typographic marks, and the invisible characters that come with copied text.
_PLAIN = str.maketrans("−–‐‑“”″‘’′", "----\"\"\"'''", "\ufeff\u200b\u200e\u200f\x1a")
_LABEL = re.compile(r"""(\{[^{}\r\n]*+\}|(?<==)"[^"\r\n]*+"|(?<==)'[^'\r\n]*+')""")
_FORMULA = re.compile(r"^(?=['\s]*+[-=+@])")


def is_fits(path: Path) -> bool:
    """Whether the file, compressed or not, starts as a FITS file does."""
    return _bytes(path, 9) == b"SIMPLE  ="


def _bytes(path: Path, count: int) -> bytes:
    try:
        with decompressed(path) as file:
            return file.read(count)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is damaged"
        raise InputError(f"{path} cannot be read ({cause}): name a whole file") from error


def read_lines(path: Path) -> list[str]:
    """The lines, stripped, with plain spaces, quotes and minus signs everywhere but in labels."""
    note_input(path, used=True)
    raw = _bytes(path, _LARGEST)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Code pages agree on ASCII, and all else is in comments and names.
        text = raw.decode("cp1252", "replace")
    parts = _LABEL.split(text.rstrip("\0"))
    parts[::2] = (unicodedata.normalize("NFKC", part.translate(_PLAIN)) for part in parts[::2])
    text = "".join(parts)
    if "\0" in text or len(raw) == _LARGEST:
        raise InputError(f"{path} is not a short text file: check the name and the arguments")
    return [line.strip(" ") for line in re.split(r"\r+\n|[\r\n]", text)]


def write_text_table(path: PathLike, table: "Table", overwrite: bool) -> None:
    """Write CSV or ECSV, as the name says, in UTF-8. CSV has only the columns of one value a row.

    Text is always quoted, so that it passes for no number or comment. In CSV, text that a
    spreadsheet would run as a formula gets an apostrophe in front.
    """
    check_not_input(path, table.meta)
    ecsv, text = Path(path).suffix.lower() == ".ecsv", io.StringIO()

    def cell(value: object) -> object:
        if isinstance(value, str):
            return printable(value) if ecsv else _FORMULA.sub("'", printable(value))
        return json.dumps(value) if isinstance(value, list) else value

    names = [name for name in table.colnames if ecsv or table[name].ndim == 1]
    if ecsv:
        table[:0].write(text, format="ascii.ecsv")
    else:
        text.write(",".join(names) + "\n")
    rows = zip(*(map(cell, table[name].tolist()) for name in names), strict=True)
    style: dict[str, Any] = {"delimiter": " " if ecsv else ",", "lineterminator": "\n"}
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, **style).writerows(rows)
    with atomic_file(path, overwrite) as scratch:
        scratch.write_text(text.getvalue().replace("\r\n", "\n"), "utf-8")
