"""Maps of polarization: Stokes parameters, or degree and angle. Their labels tell which."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.fits_files import as_path, keyword, open_fits
from jaxleak.io.images.planes import read_plane
from jaxleak.io.images.sky_image import ImageLike, SkyImage
from jaxleak.io.mission import warn
from jaxleak.io.sky import Center
from jaxleak.output import PathLike

_WORDS = {
    "q": "qn?",
    "u": "un?",
    "degree": "pd|pf|(pol)?(degree|frac|fraction)|poldeg|pdeg|poli|percent",
    "angle": "pa|evpa|pola|pang|(pol)?ang(le)?",
    "vector component": "pol[xy]",
}
_EXTENSIONS = (("QN", "UN"), ("Q", "U"), ("PD", "PA"))
_CURE = "give maps of q and u, or of degree and angle with BUNIT = 'deg' or 'rad' in the angle's"


class _Map(NamedTuple):
    """`kind` is a key of `_WORDS`, if a label names one. `stated` says that its header does."""

    image: SkyImage
    kind: str | None = None
    stated: bool = False
    unit: str = ""
    known: np.ndarray | bool = True


def _kind(label: object) -> str | None:
    words = re.findall("[a-z]+", str(label).lower())[::-1]
    return next(
        (k for word in words for k, text in _WORDS.items() if re.fullmatch(text, word)), None
    )


def _read(source: ImageLike, center: Center | None = None) -> _Map:
    if isinstance(source, SkyImage):
        return _Map(source)
    plane = read_plane(source)
    unit = str(keyword(plane.headers[:1], "BUNIT")).strip().lower()
    stated = _kind(keyword(plane.headers[:1], "BTYPE")) or _kind(plane.headers[0].get("EXTNAME"))
    stated = "angle" if re.fullmatch(r"deg(rees?)?|rad(ians?)?", unit) else stated
    known = np.isfinite(plane.data)
    data = np.where(known, plane.data, 0) / (100 if unit in ("%", "percent") else 1)
    image = SkyImage(data, plane.wcs(center), str(source))
    return _Map(image, stated or _kind(plane.path.name), bool(stated), unit, known)


def read_stokes_map(path: PathLike, name: str, center: Center | None = None) -> SkyImage:
    """The map of `name`, which is q or u. NaN counts as zero."""
    found = _read(path, center)
    if found.kind not in (None, name) and found.stated:
        raise InputError(f"{path} is a map of the {found.kind}, by its header: give that of {name}")
    if found.kind not in (None, name):
        warn(f"{path} is used as {name}, but its name says {found.kind}: check the maps")
    return found.image


def maps_in(path: PathLike) -> tuple[PathLike, ...]:
    """The two images of one file that hold its polarization, or else the file itself."""
    if str(path).endswith("]"):
        return (path,)
    with open_fits(as_path(path)) as hdus:
        names = {hdu.name for hdu in hdus}
    pair = next((pair for pair in _EXTENSIONS if set(pair) <= names), ())
    return tuple(f"{path}[{name}]" for name in pair) or (path,)


def read_direction(*sources: ImageLike) -> tuple[SkyImage, SkyImage]:
    """Maps in proportion to q and u: from those two, from degree and angle, or from the angle."""
    maps = [_read(source) for source in sources]
    names, kinds = " and ".join(one.image.name for one in maps), [one.kind for one in maps]
    if kinds[0] in ("u", "angle") or kinds[-1] in ("q", "degree"):
        maps, kinds = maps[::-1], kinds[::-1]
    if kinds in (["angle"], [None, "angle"], ["degree", "angle"], ["degree", None]):
        return _of_angle(maps[-1], maps[0].image if len(maps) > 1 else None)
    if len(maps) < 2 or kinds[0] not in (None, "q") or kinds[1] not in (None, "u"):
        held = " and ".join(kind or "unlabelled values" for kind in kinds)
        raise InputError(
            f"the maps in {names} hold {held}, which give no pattern of angles: {_CURE}"
        )
    q, u = (one.image for one in maps)
    # A degree is never negative, as Q mostly is somewhere, and no q and u are longer than 1.
    if kinds == [None, None] and q.data.min() >= 0 and np.abs(u.data).max() > 1 + 1e-6:
        if 0 < q.data.max() <= 1:
            raise InputError(f"{names} seem to hold degree and angle, and do not say so: {_CURE}")
        warn(f"{names} are read as Q and U, but may hold degree and angle: {_CURE}")
    return q, u


def _of_angle(angle: _Map, degree: SkyImage | None) -> tuple[SkyImage, SkyImage]:
    """(cos 2φ, sin 2φ), which unlike the angle φ can be interpolated. Zero where there is none."""
    image, unit, shown = angle.image, angle.unit[:3], angle.known
    if unit not in ("deg", "rad"):
        unit = "deg" if np.abs(image.data).max() > 2 * np.pi + 1e-6 else "rad"
        if unit == "rad":
            warn(f"the angles in {image.name} have no unit, and are read as radians: set BUNIT")
    if degree is not None:
        if degree.data.min() < 0:
            raise InputError(
                f"{degree.name} is negative in places, so it cannot be a degree: {_CURE}"
            )
        shown = shown & (degree.at(*image.to_sky(*np.indices(image.data.shape)[::-1])) > 1e-6)
    turn = shown * np.exp(2j * (np.radians(image.data) if unit == "deg" else image.data))
    return replace(image, data=turn.real), replace(image, data=turn.imag)
