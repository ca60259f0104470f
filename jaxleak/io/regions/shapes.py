"""Turn a shape as it is written into an area on the sky."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxleak.io.mission import warn
from jaxleak.io.regions.syntax import RegionTerm
from jaxleak.io.sky import IXPE_SIDE, Center, PixelFrame, reproject, to_offsets

if TYPE_CHECKING:
    from regions import PixelRegion

Wedge = tuple[float, float, float, float]
Size = tuple[float, str]
_NUMBER = re.compile(r"([-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?)(\"|'|d|°|r|p|i|)")
_SEXAGESIMAL = re.compile(r"([-+]?)(\d{1,3})([:hd°])(\d{1,2})[:m'](\d{1,2}(?:\.\d*+)?)[s\"]?")
_ARCSEC = {'"': 1.0, "'": 60.0, "d": 3600.0, "°": 3600.0, "r": 648_000 / math.pi}
_NEAR = 1800.0  # arcsec
_SMALLEST, _LARGEST = 1e-9, 648_000.0  # arcsec
_MOST_PARTS = 1000
_TWO_AXES = ("ellipse", "box", "rotbox", "epanda", "bpanda")


@dataclass(frozen=True, eq=False)
class Area:
    """`outer` less `inner`, within `wedge`, in the plane tangent at `center`.

    The shapes are pixel regions of the ``regions`` package, in arcsec (west, north). `wedge` is
    (x, y, start, width), with angles in degrees from west through north. Without `include`, the
    area is all the rest of the sky.
    """

    center: Center
    outer: PixelRegion | None = None
    inner: PixelRegion | None = None
    wedge: Wedge | None = None
    include: bool = True

    def contains(self, west: np.ndarray, north: np.ndarray, center: Center) -> np.ndarray:
        from regions import PixCoord

        x, y = reproject(west, north, center, self.center)
        inside = np.isfinite(x)
        point = PixCoord(np.nan_to_num(x), np.nan_to_num(y))
        if self.outer is not None:
            inside &= self.outer.contains(point)
        if self.inner is not None:
            inside &= ~self.inner.contains(point)
        if self.wedge and self.wedge[3] < 360:
            x0, y0, start, width = self.wedge
            inside &= (np.degrees(np.arctan2(y - y0, x - x0)) - start) % 360 < width
        return inside if self.include else ~inside

    def points(self) -> np.ndarray:
        """Offsets (2, n) of some points within the shape, whether that is included or not."""
        if self.outer is None:
            return np.empty((2, 0))
        left, right, low, high = self.outer.bounding_box.extent
        grid = np.reshape(
            np.meshgrid(np.linspace(left, right, 15), np.linspace(low, high, 15)), (2, -1)
        )
        return grid.compress(self.contains(grid[0], grid[1], self.center) == self.include, axis=1)


def ring(
    center: Center,
    inner: float,
    outer: float,
    at: tuple[float, float] = (0, 0),
    wedge: Wedge | None = None,
) -> Area:
    """A disc or an annulus, with radii in arcsec, at offsets `at` from `center`."""
    from regions import CirclePixelRegion, PixCoord

    discs = [
        CirclePixelRegion(PixCoord(*at), r) if 0 < r < np.inf else None for r in (outer, inner)
    ]
    return Area(center, discs[0], discs[1], wedge)


def _number(term: RegionTerm, word: str) -> tuple[float, str]:
    if not (found := _NUMBER.fullmatch(word)) or not math.isfinite(float(found[1])):
        raise term.error(f"cannot read {word!r} as a number: use a point for decimals, and no gaps")
    return float(found[1]), found[2]


def _coordinate(term: RegionTerm, word: str, longitude: bool) -> tuple[float, bool]:
    """The value, and whether the way it is written makes it degrees."""
    if found := _SEXAGESIMAL.fullmatch(word):
        sign, whole, mark, minutes, seconds = found.groups()
        equatorial = term.frame in (None, "icrs", "fk4", "physical", "image")
        hours = mark == "h" or (mark == ":" and longitude and equatorial)
        value = (int(whole) + int(minutes) / 60 + float(seconds) / 3600) * (15 if hours else 1)
        if int(minutes) >= 60 or float(seconds) > 60 or value > 360:
            raise term.error(f"{word} is out of range: give hours:minutes:seconds for RA")
        return -value if sign == "-" else value, True
    value, unit = _number(term, word)
    if unit in ("p", "i") and term.frame not in (None, "physical", "image"):
        raise term.error(f"{word} is in pixels, in a sky frame: give degrees")
    return (value * _ARCSEC[unit] / 3600, True) if unit in _ARCSEC else (value, False)


def _layout(term: RegionTerm) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    """The words for points, lengths and angles."""
    words = tuple(word for word in term.words if not word.startswith("n="))
    n, turned = len(words), len(words) // 2 * 2
    layouts = {
        "circle": (n == 3, words[:2], words[2:], ()),
        "annulus": (n >= 4, words[:2], words[2:], ()),
        "ellipse": (n >= 4, words[:2], words[2:turned], words[turned:]),
        "rectangle": (n == 4, words, (), ()),
        "polygon": (n >= 6 and n == turned, words, (), ()),
        "pie": (n in (4, 6), words[:2], words[2:-2], words[-2:]),
        "sector": (n == 4, words[:2], (), words[2:]),
        "panda": (n == 8, words[:2], words[5:7], words[2:4]),
        "epanda": (n in (10, 11), words[:2], words[5:9], words[2:4] + words[10:]),
    }
    layouts["bpanda"] = layouts["epanda"]
    fits, points, lengths, angles = layouts.get(term.shape, layouts["ellipse"])
    if not fits:
        raise term.error(
            f"{term.shape} cannot take {n} numbers: check its commas and decimal marks"
        )
    return points, lengths, angles


def divisions(term: RegionTerm) -> tuple[int, int]:
    """The numbers of sectors and of rings that a line stands for."""
    if term.shape.endswith("panda"):
        counts = [term.words[4], term.words[7 if term.shape == "panda" else 9]]
    elif term.shape in ("annulus", "ellipse", "box"):
        listed = len(_layout(term)[1]) // (2 if term.shape in _TWO_AXES else 1) - 1
        asked = [word[2:] for word in term.words if word.startswith("n=")]
        counts = ["1", asked[0] if asked and listed == 1 else str(max(listed, 1))]
    else:
        return 1, 1
    sectors, rings = (_number(term, word)[0] for word in counts)
    if sectors % 1 or rings % 1 or min(sectors, rings) < 1 or sectors * rings > _MOST_PARTS:
        raise term.error(f"cannot divide the {term.shape} so: give 1 to {_MOST_PARTS} whole parts")
    return int(sectors), int(rings)


def _part(term: RegionTerm, sizes: np.ndarray, angles: list[float]) -> tuple[np.ndarray, list]:
    """The `sizes` and `angles` of the one sector and ring that `term` means."""
    if term.part is None:
        return sizes, angles
    (sector, ring), (sectors, rings) = term.part, divisions(term)
    if len(angles) >= 2:
        step = ((angles[1] - angles[0]) % 360 or 360) / sectors
        angles = [angles[0] + sector * step, angles[0] + (sector + 1) * step, *angles[2:]]
    edges = np.linspace(sizes[0], sizes[1], rings + 1) if len(sizes) == 2 else sizes
    return edges[ring : ring + 2], angles


def _on_sky(
    term: RegionTerm, points: np.ndarray, sizes: list[Size], pixels: PixelFrame | None
) -> bool:
    """Whether plain numbers without a frame line are degrees, and not pixels."""
    if np.any(np.abs(points[:, 1]) > 90) or np.any(points[:, 0] > 360):
        return False
    if pixels is None:
        return any(unit in _ARCSEC for _, unit in sizes)
    if np.all(np.hypot(*to_offsets(points[:, 0], points[:, 1], pixels.center)) < _NEAR):
        return True
    if any(unit in _ARCSEC for _, unit in sizes):
        raise term.error("the position is not in this field: check it, and add fk5 or physical")
    return False


def _arcsec(term: RegionTerm, size: Size, sky: bool, pixels: PixelFrame | None) -> float:
    value, unit = size
    if unit in _ARCSEC:
        return value * _ARCSEC[unit]
    if sky and not unit and not term.ciao:
        if value >= 1:
            raise term.error(f'the size {value:g} would be degrees: write {value:g}" for arcsec')
        return 3600 * value
    return value * abs(_needed(term, pixels).step[1])


def _needed(term: RegionTerm, pixels: PixelFrame | None) -> PixelFrame:
    if pixels is None:
        raise term.error("pixels have no place on the sky: use Observation.select, or save as fk5")
    return pixels


def _from_sky(term: RegionTerm, points: np.ndarray) -> tuple[Center, np.ndarray, float]:
    """The first point, the offsets of all from it, and the turn of their frame in degrees."""
    (lon, lat), turn = points.T, 0.0
    if np.any(np.abs(lat) > 90) or np.any(np.abs(lon) > 360):
        raise term.error("the position is not on the sky: give degrees, or the frame physical")
    if term.frame not in (None, "icrs", "physical", "image"):
        from astropy.coordinates import SkyCoord

        north = np.r_[lon, lon[0]], np.r_[lat, min(lat[0] + 1e-4, 90)]
        icrs = SkyCoord(*north, unit="deg", frame=term.frame).icrs
        lon, lat, turn = icrs.ra.deg[:-1], icrs.dec.deg[:-1], icrs[0].position_angle(icrs[-1]).deg
    center = float(lon[0]), float(lat[0])
    return center, np.column_stack(to_offsets(lon, lat, center)), turn


def _from_pixels(term: RegionTerm, points: np.ndarray, pixels: PixelFrame) -> np.ndarray:
    if np.abs(points - IXPE_SIDE / 2).max(1).min() > IXPE_SIDE:
        raise term.error(f"the shape is far off IXPE's {IXPE_SIDE} sky pixels: save it as fk5")
    if min(pixels.step) < 0:
        raise term.error("the events' sky pixels are mirrored: save the region as fk5")
    if term.frame == "image":
        warn("image coordinates count as the event file's X and Y: for a binned image, use fk5")
    return np.column_stack(pixels.to_offsets(points[:, 0], points[:, 1], pixels.center))


def check(term: RegionTerm) -> tuple[np.ndarray, bool, list[Size], list[float]]:
    """The points, whether they are marked as degrees, the lengths with units, and the angles."""
    words, lengths, angles = _layout(term)
    values, marked = zip(
        *(_coordinate(term, w, i % 2 == 0) for i, w in enumerate(words)), strict=True
    )
    turns = [_number(term, word) for word in angles]
    if any(unit in "\"'" and unit for _, unit in turns):
        raise term.error(f"{term.shape} has a length in place of its angle: check its commas")
    degrees = [math.degrees(value) if unit == "r" else value for value, unit in turns]
    return np.reshape(values, (-1, 2)), any(marked), [_number(term, w) for w in lengths], degrees


def area(term: RegionTerm, pixels: PixelFrame | None) -> Area:
    """The shape on the sky, with `pixels` as the frame of image and physical coordinates."""
    points, sky, sizes, angles = check(term)
    if not sky and term.frame not in ("physical", "image"):
        sky = term.frame is not None or _on_sky(term, points, sizes, pixels)
    if sky:
        center, offsets, turn = _from_sky(term, points)
    else:
        pixels = _needed(term, pixels)
        center, offsets, turn = pixels.center, _from_pixels(term, points, pixels), 0.0
    lengths = np.array([_arcsec(term, size, sky, pixels) for size in sizes])
    nested = lengths.reshape(-1, 2 if term.shape in _TWO_AXES else 1)
    if lengths.size and (
        nested.min() < 0 or nested[-1].min() <= _SMALLEST or np.any(np.diff(nested, axis=0) <= 0)
    ):
        raise term.error("sizes must be positive, with the inner ones first")
    if not np.isfinite(offsets).all() or lengths.max(initial=0) > _LARGEST:
        raise term.error("the shape is larger than half the sky: check its numbers and units")
    built = _build(term.shape, center, offsets, *_part(term, nested, angles), turn)
    return replace(built, include=term.include)


def _build(
    shape: str,
    center: Center,
    points: np.ndarray,
    sizes: np.ndarray,
    angles: list[float],
    turn: float,
) -> Area:
    import regions
    from astropy.units import deg

    if shape == "rectangle":
        points = np.column_stack([points[[0, 1, 1, 0], 0], points[[0, 0, 1, 1], 1]])
    if shape in ("polygon", "rectangle"):
        return Area(center, regions.PolygonPixelRegion(regions.PixCoord(*points.T)))
    at, hollow = (points[0, 0], points[0, 1]), len(sizes) > 1 and sizes[0].min() > _SMALLEST
    # A last odd angle turns the shape, and its wedge with it.
    turn += angles[-1] if len(angles) % 2 else 0
    wedge = None
    if len(angles) >= 2:
        wedge = (*at, angles[0] + turn, (angles[1] - angles[0]) % 360 or 360)
    if sizes.shape[1] == 1:
        return ring(center, sizes[0, 0] if hollow else 0, sizes.max(initial=0), at, wedge)
    ellipse = shape in ("ellipse", "epanda")
    kind = regions.EllipsePixelRegion if ellipse else regions.RectanglePixelRegion
    widths = sizes * (2 if ellipse else 1)
    outer = kind(regions.PixCoord(*at), *widths[-1], turn * deg)
    inner = kind(regions.PixCoord(*at), *widths[0], turn * deg) if hollow else None
    return Area(center, outer, inner, wedge)
