"""The FITS container of every result: named arrays, tables and metadata, read back whole."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.fits_files import as_path, header_text, native, open_fits, read_headers, write_fits
from jaxleak.io.sky import SkyGrid
from jaxleak.model.grid import Grid
from jaxleak.output import PathLike, check_not_input

_META = "META"
_HISTORY_ENTRIES = 200


@dataclass(frozen=True)
class Product:
    """What `write_product` was given. Tuples in `meta` come back as lists."""

    kind: str
    version: int
    images: dict[str, np.ndarray]
    arrays: dict[str, np.ndarray]
    tables: dict[str, dict[str, np.ndarray]]
    units: dict[str, str]
    meta: dict[str, Any]
    sky: SkyGrid | None


def write_product(
    path: PathLike,
    kind: str,
    version: int,
    *,
    images: Mapping[str, ArrayLike | None] | None = None,
    arrays: Mapping[str, ArrayLike | None] | None = None,
    tables: Mapping[str, Mapping[str, ArrayLike] | None] | None = None,
    units: Mapping[str, str] | None = None,
    meta: Mapping[str, Any] | None = None,
    sky: SkyGrid | None = None,
    overwrite: bool = False,
) -> None:
    """Write a result atomically, one extension per entry that is not None.

    `images` have shape (..., ny, nx) and get the WCS of `sky`, with which they are concentric.
    `arrays` have any shape and no WCS. `tables` map column names to arrays of equal length.
    `units` is keyed by name, or by "table.column". `meta` is anything that JSON can hold.
    """
    check_not_input(path, (meta or {}).get("provenance"))
    units = dict(units or {})
    meta = json.loads(json.dumps(meta or {}, default=_plain))
    hdus = [primary_hdu(kind, version, meta)]
    for role, group in (("image", images), ("array", arrays)):
        for name, data in (group or {}).items():
            if data is not None:
                hdus.append(_array_hdu(name, np.asarray(data), role, units.get(name), sky))
    hdus += [_table_hdu(name, t, units) for name, t in (tables or {}).items() if t is not None]
    place = sky and {"shape": sky.shape, "pixel": sky.pixel, "ra": sky.ra, "dec": sky.dec}
    text = json.dumps({"meta": meta, "units": units, "sky": place}, indent=1, default=_plain)
    lines = np.array(text.splitlines(), "S")
    hdus.append(fits.BinTableHDU(lines.view([("JSON", lines.dtype)]), name=_META))
    names = [hdu.name for hdu in hdus]
    if len(set(names)) < len(names):
        raise InputError(f"extension names must differ in more than case: {', '.join(names)}")
    write_fits(path, hdus, overwrite)


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored as metadata")


def primary_hdu(kind: str, version: int, meta: dict[str, Any]) -> fits.PrimaryHDU:
    """An empty HDU that names the kind and version, and lists `meta` as HISTORY."""
    hdu = fits.PrimaryHDU()
    hdu.header["TELESCOP"] = "IXPE"
    hdu.header["PRODUCT"] = kind, "kind of jaxleak product"
    hdu.header["FMTVERS"] = version, "version of this kind's layout"
    hdu.header["DATE"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "UTC"
    entries = list(islice(_flatten(meta), _HISTORY_ENTRIES))
    names = (value for key, value in entries if key.rpartition(".")[2] == "object")
    if name := next(names, None):
        hdu.header["OBJECT"] = header_text(name)
    for key, value in entries:
        hdu.header.add_history(header_text(f"{key} = {value!s:.400}"))
    return hdu


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flatten(item, f"{key}.{name}" if key else name)
    else:
        yield key, value


def _array_hdu(
    name: str, data: np.ndarray, role: str, unit: str | None, sky: SkyGrid | None
) -> fits.ImageHDU:
    if data.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {data.dtype}: an image extension takes real numbers")
    stored = np.atleast_1d(data.astype(np.uint8) if data.dtype == bool else data)
    header = sky.header(data.shape) if sky and role == "image" and data.ndim >= 2 else None
    hdu = fits.ImageHDU(stored.copy() if data.size else None, header, name=header_text(name))
    if header is not None and data.size:
        for axis in range(3, data.ndim + 1):
            for key, value in (("CTYPE", "INDEX"), ("CRPIX", 1.0), ("CRVAL", 1.0), ("CDELT", 1.0)):
                hdu.header[f"{key}{axis}"] = value
    if unit:
        hdu.header["BUNIT"] = header_text(unit)
    hdu.header["JLENTRY"] = json.dumps([role, name, data.dtype.name, data.shape])
    return hdu


def _table_hdu(
    name: str, table: Mapping[str, ArrayLike], units: dict[str, str]
) -> fits.BinTableHDU:
    columns = {key: np.asarray(values) for key, values in table.items()}
    if len({values.shape[:1] for values in columns.values()}) > 1:
        raise InputError(f"the columns of table {name} differ in length")
    fields = []
    for key, values in columns.items():
        if values.dtype.kind == "U":
            # FITS drops the spaces at the end of a text.
            escaped = np.char.encode(values, "unicode_escape").ravel()
            kept = np.array([re.sub(rb" $", rb"\\x20", text) for text in escaped], "S")
            columns[key] = values = kept.reshape(values.shape)
        elif values.dtype.kind not in "biuf":
            raise InputError(f"column {key} of table {name} must hold real numbers or text")
        fields.append(
            (header_text(key), "i2" if values.dtype == "i1" else values.dtype, values.shape[1:])
        )
    rows = np.zeros(len(next(iter(columns.values()), ())), fields)
    for field, values in zip(fields, columns.values(), strict=True):
        rows[field[0]] = values
    hdu = fits.BinTableHDU(rows if fields else None, name=header_text(name))
    for key in columns:
        if unit := units.get(f"{name}.{key}"):
            hdu.columns[header_text(key)].unit = header_text(unit)
    layout = {key: [v.dtype.name, v.shape[1:]] for key, v in columns.items()}
    hdu.header["JLENTRY"] = json.dumps(["table", name, layout])
    return hdu


def product_kind(path: PathLike) -> str:
    """The kind of the jaxleak product at `path`."""
    header = read_headers(as_path(path), 1)[0]
    if "PRODUCT" not in header or not str(header.get("CREATOR")).startswith("jaxleak"):
        raise InputError(f"{path} is not a jaxleak product: give a file that jaxleak wrote")
    return header["PRODUCT"]


def read_product(path: PathLike, kind: str | None = None, version: int | None = None) -> Product:
    """Read a product, refusing any other `kind` and any layout newer than `version`."""
    found = product_kind(path)
    if kind not in (None, found):
        raise InputError(f"{path} is a product of kind {found}, not {kind}: give the right file")
    groups: dict[str, dict[str, Any]] = {"image": {}, "array": {}, "table": {}}
    with open_fits(path) as hdus:
        written = hdus[0].header["FMTVERS"]
        if version is not None and written > version:
            raise InputError(f"{path} has the newer format {written}: upgrade jaxleak")
        stored = json.loads("".join(hdus[_META].data["JSON"]))
        for hdu in hdus:
            if "JLENTRY" in hdu.header:
                role, name, *layout = json.loads(hdu.header["JLENTRY"])
                groups[role][name] = (_table if role == "table" else _array)(hdu.data, *layout)
    place = stored["sky"]
    sky = place and SkyGrid(Grid(tuple(place["shape"]), place["pixel"]), place["ra"], place["dec"])
    images, arrays, tables = groups.values()
    return Product(found, written, images, arrays, tables, stored["units"], stored["meta"], sky)


def _array(data: ArrayLike, dtype: str, shape: list[int]) -> np.ndarray:
    return np.zeros(shape, dtype) if data is None else native(data, dtype).reshape(shape)


def _table(data: Any, layout: dict[str, Any]) -> dict[str, np.ndarray]:
    table = {}
    for key, (dtype, shape) in layout.items():
        values = np.asarray(data[header_text(key)]).reshape(len(data), *shape)
        is_text = dtype.startswith(("bytes", "str"))
        table[key] = (
            np.char.decode(values.astype("S"), "unicode_escape")
            if is_text
            else native(values, dtype)
        )
    return table
