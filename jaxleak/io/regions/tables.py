"""Regions in FITS tables, as CIAO and HEASoft's extractor write them, turned into CIAO's text."""

from pathlib import Path

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.fits_files import open_fits

# The number of points, radii and angles of each shape. A polygon has any number of points.
_LAYOUTS = {
    "circle": (1, 1, 0),
    "annulus": (1, 2, 0),
    "ellipse": (1, 2, 1),
    "box": (1, 2, 1),
    "rotbox": (1, 2, 1),
    "rectangle": (2, 0, 0),
    "pie": (1, 2, 2),
    "sector": (1, 0, 2),
    "polygon": (None, 0, 0),
}


def table_as_text(path: Path, extension: str | None = None) -> list[str]:
    """A line for each component of the table `extension`, or of the first table of shapes."""
    with open_fits(path) as hdus:
        for hdu in hdus:
            names = {name.upper() for name in getattr(getattr(hdu, "columns", None), "names", ())}
            if {"SHAPE", "X", "Y"} <= names and extension in (None, hdu.name):
                rows = [{name: row[name] for name in names} for row in hdu.data]
                break
        else:
            raise InputError(f"{path} is a FITS file without a region: give a DS9 or CIAO region")
    components: dict[object, list[str]] = {}
    for row in rows:
        components.setdefault(row.get("COMPONENT", 1), []).append(_shape(row))
    lines = ["+" + "*".join(shapes) for shapes in components.values()]
    return ["# Region file format: CIAO", "physical", *lines]


def _shape(row: dict[str, np.ndarray]) -> str:
    name = str(row["SHAPE"]).strip().lower()
    points, radii, angles = _LAYOUTS.get(name.lstrip("!"), (1, 0, 0))
    x, y, r, turns = (np.atleast_1d(row.get(key, 0.0)) for key in ("X", "Y", "R", "ROTANG"))
    if points is None:
        # A polygon ends where its first point comes again.
        again = np.flatnonzero((x == x[0]) & (y == y[0]))
        points = again[1] if len(again) > 1 else len(x)
    if name.endswith("pie") and not r[:2].any():
        radii = 0
    values = np.r_[np.column_stack([x, y])[:points].ravel(), r[:radii], turns[:angles]]
    return f"{name}({','.join(map(repr, values.tolist()))})"
