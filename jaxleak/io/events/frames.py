"""Where an event list's sky pixels lie on the sky."""

import math
import re
from contextlib import suppress

from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.fits_files import Table, fits_in, number
from jaxleak.io.sky import PixelFrame, as_center

# Early flight files say "pixel", and mean degrees per pixel.
_DEGREES = {"deg": 1.0, "pix": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "rad": 180 / math.pi}


class _Unusable(InputError):
    """A WCS whose type or unit makes no sense."""


def column_frame(table: Table) -> PixelFrame | None:
    """The WCS of the columns X and Y, whatever their numbers and whatever other columns have."""
    header, axes = table.header, []
    types = {key: str(header[key]).upper() for key in header if re.fullmatch(r"TCTYP\d+", key)}
    for name, kind in (("X", "RA---TAN"), ("Y", "DEC--TAN")):
        found = [key[5:] for key, value in types.items() if value == kind]
        own = table.columns[name]
        # Some tools move columns, and leave their WCS under the old numbers.
        n = found[0] if len(found) == 1 else own
        value, reference, step = (number([header], f"{k}{n}") for k in ("TCRVL", "TCRPX", "TCDLT"))
        if value is None or reference is None or not step:
            return None
        unit = str(header.get(f"TCUNI{n}") or "deg").strip().lower()
        scale = next((scale for key, scale in _DEGREES.items() if unit.startswith(key)), math.nan)
        if str(header.get(f"TCTYP{n}") or kind).upper() != kind or not abs(step * scale) < 0.1:
            raise _Unusable(
                f"the WCS of {name} in {table.path} is not {kind} in a unit of angle: check "
                f"TCTYP{n}, TCUNI{n} and TCDLT{n}"
            )
        if number([header], f"TCROT{n}"):
            raise InputError(f"the WCS of {table.path} is turned (TCROT{n}): use the original file")
        axes.append((value * scale, reference, 3600 * step * scale))
    (ra, x, east), (dec, y, north) = axes
    return PixelFrame(as_center((ra, dec)), (x, y), (-east, north))


def no_frame(table: Table) -> InputError:
    return InputError(
        f"{table.path} has no tangent WCS for X and Y (TCTYPn, TCRPXn, TCRVLn, TCDLTn): copy those "
        "keywords from the original file"
    )


def event_frame(table: Table, headers: list[Header]) -> PixelFrame:
    """The WCS of IXPE's events; if a tool dropped it, their original's, or ixpeobssim's guess."""
    try:
        if frame := column_frame(table):
            return frame
        fault = no_frame(table)
    except _Unusable as error:
        fault = error
    path = table.path
    identity = mission.detector(headers, path), mission.observation_id(headers, path)
    # Tools add to the name of the original.
    for other in sorted(fits_in(path.parent), key=lambda p: not path.name.startswith(p.stem)):
        with suppress(InputError):
            if not (original := Table.having(other, "X", "Y", "Q", "U")):
                continue
            theirs = original.headers
            same = mission.detector(theirs, other), mission.observation_id(theirs, other)
            related = identity[1] or path.name.startswith(other.name.split(".")[0])
            if same == identity and related and (frame := column_frame(original)):
                mission.warn(
                    f"{path.name} has no usable WCS for X and Y, so that of {other.name} is used"
                )
                return frame
    ra, dec = (number(headers, f"{axis}_OBJ") for axis in ("RA", "DEC"))
    if ra is None or dec is None:
        raise fault
    mission.warn(
        f"{path.name} has no usable WCS for X and Y, so RA_OBJ and DEC_OBJ are put at the middle "
        "of its pixels, which may be 6 arcsec off: put the original file beside it"
    )
    return PixelFrame(as_center((ra, dec)))
