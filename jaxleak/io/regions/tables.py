"""Regions in FITS tables, as CIAO and HEASoft's extractor write them, turned into CIAO's text."""

from pathlib import Path

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.events.frames import column_frame
from jaxleak.io.fits_files import Table, is_extension, open_fits
from jaxleak.io.sky import PixelFrame, to_sky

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
CIAO = ["# Region file format: CIAO", "physical"]


def table_as_text(path: Path, extension: str | None = None, physical: bool = False) -> list[str]:
    """A line for each component of the table `extension`, or of the first table of shapes.

    Its pixels are put on the sky by the table's own WCS, if it has one, unless they are `physical`.
    """
    tables = (t for t in Table.each(path) if t.has("SHAPE", "X", "Y"))
    named = (t for t in tables if not extension or is_extension(extension, t.index, t.header))
    if not (table := next(named, None)):
        raise InputError(f"{path} is a FITS file without a region: give a DS9 or CIAO region")
    frame = None if physical else column_frame(table)
    components: dict[str, list[str]] = {}
    with open_fits(path) as hdus:
        for cells in hdus[table.index].data:
            row = {name: cells[n - 1] for name, n in table.columns.items()}
            components.setdefault(str(row.get("COMPONENT")), []).append(_shape(row, frame))
    if not table.has("COMPONENT"):
        return [*CIAO, *(shape.replace("!", "-") for shape in components.get("None", ()))]
    return [*CIAO, *("+" + "*".join(shapes) for shapes in components.values())]


def _shape(row: dict[str, np.ndarray], frame: PixelFrame | None) -> str:
    name = str(row["SHAPE"]).strip().lower()
    points, radii, angles = _LAYOUTS.get(name.lstrip("!"), (1, 0, 0))
    x, y, r, turns = (np.ravel(row.get(k, 0)).astype(float) for k in ("X", "Y", "R", "ROTANG"))
    if points is None:
        # A polygon ends where its first point comes again.
        again = np.flatnonzero((x == x[:1]) & (y == y[:1]))
        points = again[1] if len(again) > 1 else len(x)
    if name.endswith("pie") and not r[:2].any():
        radii = 0
    if frame:
        x, y = to_sky(*frame.to_offsets(x, y, frame.center), frame.center)
        r = r * abs(frame.step[1])
    degrees, arcsec = ("d", '"') if frame else ("", "")
    words = [f"{value}{degrees}" for value in np.column_stack([x, y])[:points].ravel()]
    words += [f"{value}{arcsec}" for value in r[:radii]] + [f"{turn}" for turn in turns[:angles]]
    return f"{name}({','.join(words)})"
