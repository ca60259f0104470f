"""The one place where FITS files are opened, so that every damaged file gets one clear line."""

import bz2
import gzip
import math
import threading
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, cast

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from jaxleak.errors import InputError, JaxleakError
from jaxleak.io import limits
from jaxleak.output import note_input

_BLOCK = 2880
_LOCK = threading.Lock()  # the filters of warnings are shared by all threads


@contextmanager
def reported(path: Path) -> Iterator[None]:
    try:
        yield
    except JaxleakError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: check its permissions") from error
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, fits.VerifyError) as e:
        raise InputError(f"{path} is truncated or damaged: fetch or make it again") from e


def decompressed(path: Path) -> IO[bytes]:
    """Open any file for reading, through gzip or bzip2 if it starts as theirs do."""
    with path.open("rb") as raw:
        magic = raw.read(3)
    if magic.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    return bz2.open(path) if magic == b"BZh" else path.open("rb")


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The decompressed bytes of a FITS file, whatever its name says."""
    if not path.is_file():
        cure = (
            "is not a file: name a FITS file" if path.exists() else "does not exist: check the path"
        )
        raise InputError(f"{path} {cure}")
    with reported(path), decompressed(path) as stream:
        if not path.stat().st_size:
            raise InputError(f"{path} is empty: fetch or make it again")
        if not (start := stream.read(_BLOCK)).startswith(b"SIMPLE"):
            raise InputError(f"{path} is not a FITS file: check the name and the arguments")
        note_input(path, used=False, result=b"PRODUCT = " in start and b"FMTVERS = " in start)
        stream.seek(0)
        yield stream


def _data_bytes(header: fits.Header) -> int:
    axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
    size = abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) if axes else 0
    forms = [header[f"TFORM{n + 1}"] for n in range(header.get("TFIELDS", 0))]
    if min(axes, default=0) < 0 or size < 0 or not all(isinstance(form, str) for form in forms):
        raise ValueError("the header does not describe its data")
    if header.get("XTENSION") == "BINTABLE" and len(axes) != 2:
        raise ValueError("a table has two axes")
    return size


def _skip(stream: IO[bytes], start: int, size: int) -> None:
    """Move past `size` bytes of data and their padding, making sure that the data are there."""
    if size and stream.tell() < start + size:
        stream.seek(start + size - 1)
        if not stream.read(1):
            raise EOFError
    stream.seek(start + size + -size % _BLOCK)


@lru_cache(maxsize=256)
def _parse(text: bytes) -> tuple[fits.Header, int]:
    """A header and the size of its data. All who read these bytes share it: none may change it."""
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        header = fits.Header.fromstring(text.decode("ascii", "replace"))
        for card in header.cards:
            card.verify("silentfix+ignore")
    return header, _data_bytes(header)


def walk(stream: IO[bytes]) -> Iterator[fits.Header]:
    """Yield each header, with the stream at the start of its data."""
    while (block := stream.read(_BLOCK)).startswith((b"SIMPLE", b"XTENSION")):
        blocks = [block]
        while not any(block[i : i + 8] == b"END     " for i in range(0, _BLOCK, 80)):
            if not (block := stream.read(_BLOCK)):
                raise EOFError
            blocks.append(block)
        (header, size), start = _parse(b"".join(blocks)), stream.tell()
        yield header
        _skip(stream, start, size)
    # A compressed file's checksum lies at its very end, past anything that is not FITS.
    while stream.read(limits.CHUNK_BYTES):
        pass
