"""FITS files by name: their headers, their tables and their images.

Tables are streamed, because astropy holds the whole of a gzipped file's table in memory.
"""

from __future__ import annotations

import gzip
import io
import math
import os
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import IO, TypeVar, cast, overload
from weakref import WeakSet

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import ArrayLike, DTypeLike

from jaxleak import __version__
from jaxleak.errors import InputError
from jaxleak.io import limits
from jaxleak.io.fits_streams import opened, reported, walk
from jaxleak.output import PathLike, atomic_file, note_input

Paths = PathLike | Iterable[PathLike]
"""A file or folder, or several."""

Chunk = dict[str, np.ndarray]
"""Some rows of a table, by column."""

T = TypeVar("T")

_LOCK = threading.Lock()
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_WIDTHS = {"L": 1, "A": 1, "X": 1 / 8, "C": 8, "M": 16, "P": 8, "Q": 16}
_WIDTHS |= {code: np.dtype(kind).itemsize for code, kind in _NUMBERS.items()}
FITS_NAME = re.compile(r"[^.].*\.(fits?|fts|evt|evt2|img|arf|rmf|mrf)(\.gz|\.bz2|\.fz)?$", re.I)
_LEFT_OVER = re.compile(r"\.fits?(\.gz)?\W|[~#]$|\.(bak|old|orig|part|tmp)$", re.I)


def split_extension(name: object) -> tuple[Path, str | None]:
    """A file or folder that exists, and the extension if `name` is ``file[EXT]`` or ``file+N``."""
    if not isinstance(name, str | os.PathLike) or not str(name):
        raise InputError(f"expected the name of a file or folder, not {name!r:.60}")
    path = Path(os.path.expanduser(name))
    if os.path.exists(path):
        return path, None
    found = re.fullmatch(r"(.+?)(?:\+(\d+)|((?:\[[^][]*\])+))", str(path))
    if not found or not os.path.isfile(found[1]):
        raise InputError(f"{path} does not exist: check the path")
    file, extension = Path(found[1]), (found[2] or found[3][1:-1]).replace(" ", "").upper()
    if not re.fullmatch(r"[\w.-]+(,\d+)?", extension):
        raise InputError(
            f"the filter in {path} is not applied: write the filtered file with dmcopy or ftcopy"
        )
    headers = read_headers(file)
    if not any(is_extension(extension, *hdu) for hdu in enumerate(headers)):
        names = ", ".join(str(h.get("EXTNAME", n)) for n, h in enumerate(headers[:10]))
        raise InputError(f"{file} has no extension {extension}: choose from {names}")
    return file, extension


def is_extension(extension: str, index: int, header: fits.Header) -> bool:
    """Whether that is the HDU's name, its name and version, or its number from 0."""
    name = str(header.get("EXTNAME", "" if index else "PRIMARY")).replace(" ", "").upper()
    return extension in (name, f"{name},{header.get('EXTVER', 1)}", str(index))


def as_path(path: object) -> Path:
    """`path` as a file or folder that exists, without any ``[EXT]``."""
    return split_extension(path)[0]


@overload
def as_list(items: Paths) -> list[PathLike]: ...
@overload
def as_list(items: T | Iterable[T]) -> list[T]: ...
def as_list(items: T | Iterable[T]) -> list[T]:
    """One item or several, as a list."""
    if isinstance(items, Iterable) and not isinstance(items, str | bytes | np.ndarray):
        return list(items)
    return [cast(T, items)]


def fits_in(folder: Path, pattern: str = "*") -> list[Path]:
    """The files of `folder` that are named or start like FITS files, but for backup copies."""
    files = sorted(p for p in folder.glob(pattern) if p.name[0] != "." and p.is_file())
    named = [p for p in files if FITS_NAME.match(p.name)]
    others = [
        p for p in files if not (FITS_NAME.match(p.name) or named and _LEFT_OVER.search(p.name))
    ]
    return sorted([*named, *filter(_starts_as_fits, others)])


def _starts_as_fits(path: Path) -> bool:
    try:
        with opened(path):
            return True
    except InputError:
        return False


def read_headers(path: Path, count: int | None = None) -> list[fits.Header]:
    """The first `count` headers, or all. Nothing past the last of them is read."""
    with opened(path) as stream:
        return list(islice(walk(stream), count))


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """A whole file, checked to be complete and within the limits."""
    path = as_path(path)
    with opened(path) as stream:
        for header in walk(stream):
            if header.get("XTENSION", "IMAGE") == "IMAGE" or header.get("ZIMAGE"):
                key = "ZNAXIS" if header.get("ZIMAGE") else "NAXIS"
                axes = (header[f"{key}{axis + 1}"] for axis in range(header[key]))
                limits.check_pixels(math.prod(axes), str(path))
    note_input(path, used=True)
    with reported(path), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        with path.open("rb") as file, fits.open(file, memmap=False) as hdus:
            yield hdus


def native(array: ArrayLike, dtype: DTypeLike | None = None) -> np.ndarray:
    """A copy of a FITS array in the machine's byte order, which JAX needs."""
    array = np.asarray(array)
    return array.astype(dtype or array.dtype.newbyteorder("="))


def keyword(headers: Iterable[fits.Header], *names: str) -> str | float | None:
    """The first of `names` that has a value in one of `headers`, or None."""
    values = (header.get(name) for header in headers for name in names)
    return next((v for v in values if isinstance(v, str | int | float) and v != ""), None)


def number(headers: Iterable[fits.Header], *names: str) -> float | None:
    """As `keyword`, for a finite number."""
    try:
        value = math.nan if (found := keyword(headers, *names)) is None else float(found)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def column_numbers(header: fits.Header) -> dict[str, int]:
    """The 1-based number of each column of a table, by upper-case name."""
    numbers = range(header.get("TFIELDS", 0), 0, -1)
    return {str(header.get(f"TTYPE{n}", "")).strip().upper(): n for n in numbers}


@dataclass(frozen=True, eq=False)
class Table:
    """A binary table in extension `index` of a file, read a chunk at a time, or from `held`."""

    path: Path
    index: int
    header: fits.Header
    held: bytes = field(default=b"", repr=False)

    @classmethod
    def each(cls, path: Path) -> Iterator[Table]:
        """The tables of a file. Nothing past the last that is asked for is read."""
        return (table for table, _ in scan(path))

    @classmethod
    def find(cls, path: Path, *names: str) -> Table | None:
        """The first table with one of `names` (or numbers) or, with no names, the first table."""
        for table in cls.each(path):
            if not names or any(is_extension(name, table.index, table.header) for name in names):
                return table
        return None

    @classmethod
    def having(cls, path: Path, *columns: str) -> Table | None:
        """The first table with all these columns, whatever its name."""
        return next((t for t in cls.each(path) if t.has(*columns)), None)

    @property
    def rows(self) -> int:
        return self.header["NAXIS2"]

    @property
    def size(self) -> int:
        """In bytes."""
        return self.rows * self.header["NAXIS1"]

    @property
    def headers(self) -> list[fits.Header]:
        """Its own header, and then the file's primary one."""
        return [self.header, *read_headers(self.path, 1)]

    def unit(self, column: str) -> str:
        """The unit of a column, in lower case. It is empty if the header gives none."""
        return str(self.header.get(f"TUNIT{self.columns[column]}") or "").lower()

    def has(self, *columns: str) -> bool:
        return set(columns) <= set(self.columns)

    @cached_property
    def columns(self) -> dict[str, int]:
        return column_numbers(self.header)

    def chunks(
        self, names: Iterable[str], start: int = 0, stop: int | None = None
    ) -> Iterator[Chunk]:
        """Rows `start` to `stop`: numbers as float64 (NaN if undefined), bit fields as bytes."""
        stop = self.rows if stop is None else stop
        if self.held:
            rows = io.BytesIO(self.held)
            rows.seek(start * self.header["NAXIS1"])
            yield from self._stream_rows(rows, stop - start, names)
            return
        with opened(self.path) as stream:
            headers = walk(stream)
            if next(islice(headers, self.index, None), fits.Header()).get("NAXIS2") != self.rows:
                raise InputError(f"{self.path} changed since it was opened: read it again")
            stream.seek(start * self.header["NAXIS1"], os.SEEK_CUR)
            yield from self._stream_rows(stream, stop - start, names)
            if stop == self.rows:
                # Damage may show only at the end of the file.
                for _ in headers:
                    pass

    def chunks_in(self, stream: IO[bytes], names: Iterable[str]) -> Iterator[Chunk]:
        """All the `chunks`, from the stream of `scan`."""
        return self.chunks(names) if self.held else self._stream_rows(stream, self.rows, names)

    def inflated(self, stream: IO[bytes]) -> Table:
        """This table with its rows in memory, if they are compressed and there is room.

        Jobs pass through their events several times, and inflating them takes longer than the rest.
        """
        with _LOCK:
            room = limits.HELD_BYTES - sum(table.size for table in _HELD)
            if isinstance(stream, io.BufferedReader) or self.size > room:
                return self
            _HELD.add(self)
        with reported(self.path):
            table = replace(self, held=stream.read(self.size))
        with _LOCK:
            _HELD.remove(self)
            _HELD.add(table)
        return table

    def _stream_rows(self, stream: IO[bytes], rows: int, names: Iterable[str]) -> Iterator[Chunk]:
        columns = {name: self.columns[name] for name in names}
        note_input(self.path, used=True)
        with reported(self.path):
            row = self._row_type(columns)
            step = max(1, limits.CHUNK_BYTES // row.itemsize)
            for first in range(0, rows, step):
                count = min(step, rows - first)
                data = np.frombuffer(stream.read(count * row.itemsize), row, count)
                yield {name: self._values(data[name], n) for name, n in columns.items()}

    def read(self, *names: str) -> list[np.ndarray]:
        """Whole columns of a short table."""
        chunks = list(self.chunks(names))
        return [np.concatenate([np.empty(0), *(chunk[n] for chunk in chunks)]) for n in names]

    def _row_type(self, columns: Mapping[str, int]) -> np.dtype:
        forms, offsets = [], [0]
        for n in range(1, self.header["TFIELDS"] + 1):
            repeat, code = re.split(r"([A-Z])", self.header[f"TFORM{n}"].strip().upper())[:2]
            count = int(repeat or 1)
            width = math.ceil(count * _WIDTHS[code])
            scalar = code in _NUMBERS and count == 1
            forms.append(_NUMBERS[code] if scalar else ("S1" if code == "L" else "u1", (width,)))
            offsets.append(offsets[-1] + width)
        if offsets[-1] != self.header["NAXIS1"]:
            raise ValueError("the columns do not fill the row")
        return np.dtype(
            {
                "names": list(columns),
                "formats": [forms[n - 1] for n in columns.values()],
                "offsets": [offsets[n - 1] for n in columns.values()],
                "itemsize": offsets[-1],
            }
        )

    def _values(self, raw: np.ndarray, n: int) -> np.ndarray:
        if raw.ndim > 1:
            return np.packbits(raw == b"T", axis=1) if raw.dtype.kind == "S" else raw
        values = raw.astype(float)
        if f"TNULL{n}" in self.header and raw.dtype.kind != "f":
            values[raw == self.header[f"TNULL{n}"]] = np.nan
        scale, zero = self.header.get(f"TSCAL{n}", 1), self.header.get(f"TZERO{n}", 0)
        return values if (scale, zero) == (1, 0) else values * scale + zero


_HELD: WeakSet[Table] = WeakSet()


def scan(path: Path) -> Iterator[tuple[Table, IO[bytes]]]:
    """Each table of a file in one pass, with the stream at its first row."""
    with opened(path) as stream:
        for index, header in enumerate(walk(stream)):
            if header.get("XTENSION") == "BINTABLE" and not header.get("ZIMAGE"):
                yield Table(path, index, header), stream


def header_text(text: object) -> str:
    """Any text in the printable ASCII that FITS allows, with Python's escapes for the rest."""
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in str(text))


def write_fits(
    path: PathLike,
    hdus: list[fits.PrimaryHDU | fits.ImageHDU | fits.BinTableHDU],
    overwrite: bool = False,
) -> None:
    """Write `hdus` atomically, with checksums and the name of this program."""
    hdus[0].header["CREATOR"] = f"jaxleak {__version__}"
    for hdu in hdus:
        if any(len(card.image) > 80 for card in hdu.header.cards):
            hdu.header["LONGSTRN"] = "OGIP 1.0"
    with atomic_file(path, overwrite) as scratch:
        if scratch.suffix == ".gz":
            with gzip.GzipFile(scratch, "wb", compresslevel=1) as stream:
                fits.HDUList(hdus).writeto(stream, checksum=True)
        else:
            fits.HDUList(hdus).writeto(scratch, checksum=True)
