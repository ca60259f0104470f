"""The one place where text files are decoded, however an editor saved them."""

import codecs
import re
import unicodedata
import zlib
from pathlib import Path

from jaxleak.errors import InputError
from jaxleak.io.fits_streams import decompressed

_LARGEST = 1 << 26
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typographic marks, and the invisible characters that come with copied text.
_PLAIN = str.maketrans("−–‐‑“”″‘’′", "----\"\"\"'''", "\ufeff\u200b\u200e\u200f\x1a")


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
    """The lines, stripped, with plain spaces, quotes and minus signs."""
    raw = _bytes(path, _LARGEST)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Code pages agree on ASCII, and all else is in comments and names.
        text = raw.decode("cp1252", "replace")
    text = unicodedata.normalize("NFKC", text.rstrip("\0").translate(_PLAIN))
    if "\0" in text or len(raw) == _LARGEST:
        raise InputError(f"{path} is not a short text file: check the name and the arguments")
    return [line.strip(" ") for line in re.split(r"\r+\n|[\r\n]", text)]
