"""Tangent planes on the sky: offsets are (west, north) in arcsec, positions ICRS degrees."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, SupportsFloat, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.limits import check_grid
from jaxleak.units import in_unit

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    from jaxleak.model.grid import Grid

Center = tuple[float, float]
Pair = tuple[np.ndarray, np.ndarray]
AngleLike = SupportsFloat
"""A number in the unit that is stated, or an astropy angle in any unit."""
CenterLike: TypeAlias = "Iterable[AngleLike] | SkyCoord"
"""(ra, dec) in ICRS degrees or as astropy angles, or a `SkyCoord` in any frame."""

ARCSEC = np.pi / 648_000
IXPE_PIXEL = 2.6
IXPE_SIDE = 600


@overload
def as_arcsec(angle: AngleLike, name: str) -> float: ...
@overload
def as_arcsec(angle: None, name: str) -> None: ...
def as_arcsec(angle: AngleLike | None, name: str) -> float | None:
    """The argument `name` in arcsec, from a number of them or an astropy angle. None stays."""
    try:
        return None if angle is None else float(in_unit(angle, "arcsec"))
    except (TypeError, ValueError):
        raise InputError(
            f"cannot use {angle!s:.60} as {name}: give arcsec, or an astropy angle"
        ) from None


def as_arcsec_pair(angles: Iterable[AngleLike], name: str) -> tuple[float, float]:
    """The same for two angles, such as an offset or the radii of an annulus."""
    try:
        first, second = (float(in_unit(angle, "arcsec")) for angle in angles)
    except (TypeError, ValueError):
        raise InputError(
            f"cannot use {angles!s:.60} as {name}: give two angles in arcsec"
        ) from None
    return first, second


def as_center(center: CenterLike) -> Center:
    """`center` as a valid (ra, dec) in ICRS degrees."""
    if hasattr(center, "transform_to"):
        from astropy.coordinates import SkyCoord

        icrs = SkyCoord(center).icrs.spherical
        center = np.squeeze(icrs.lon), np.squeeze(icrs.lat)
    try:
        ra, dec = (float(in_unit(value, "deg")) for value in center)
    except (TypeError, ValueError):
        raise InputError(
            f"cannot use {' '.join(str(center).split()):.60} as a sky position: give (ra, dec) in "
            "degrees, or a SkyCoord of one point"
        ) from None
    if not (np.isfinite(ra) and abs(dec) <= 90):
        raise InputError(f"({ra}, {dec}) is not on the sky: give (ra, dec) in degrees")
    return ra, dec


def _direction(ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
    """The unit vectors towards (ra, dec), shape (3, ...)."""
    ra, dec = in_unit((ra, dec), "deg")
    a, d = np.broadcast_arrays(np.radians(ra, dtype=float), np.radians(dec, dtype=float))
    across = np.cos(d)
    return np.array([across * np.cos(a), across * np.sin(a), np.sin(d)])


def _basis(ra: float, dec: float) -> np.ndarray:
    """Unit vectors west, north and outwards at (ra, dec), as rows."""
    ra, dec = in_unit((ra, dec), "deg")
    return _direction([ra - 90, ra, ra], [0, dec + 90, dec]).T


def _project(west: np.ndarray, north: np.ndarray, outwards: np.ndarray) -> Pair:
    """Gnomonic offsets of a direction. The far hemisphere has none, and gives NaN."""
    depth = np.where(outwards > 0, outwards * ARCSEC, np.nan)
    return west / depth, north / depth


def _rotate(matrix: np.ndarray, west: ArrayLike, north: ArrayLike) -> list[np.ndarray]:
    x, y = np.asarray(west, float) * ARCSEC, np.asarray(north, float) * ARCSEC
    return [row[0] * x + row[1] * y + row[2] for row in matrix]


def to_offsets(ra: ArrayLike, dec: ArrayLike, center: Center) -> Pair:
    """(west, north) of sky positions in the plane tangent at `center`."""
    return _project(*np.tensordot(_basis(*center), _direction(ra, dec), 1))


def to_sky(west: ArrayLike, north: ArrayLike, center: Center) -> Pair:
    """(ra, dec) of offsets in the plane tangent at `center`."""
    x, y, z = _rotate(_basis(*center).T, west, north)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def reproject(west: ArrayLike, north: ArrayLike, source: Center, target: Center) -> Pair:
    """Offsets about `source`, as offsets about `target`. Exact, with no trigonometry per point."""
    if source == target:
        return np.asarray(west, float), np.asarray(north, float)
    return _project(*_rotate(_basis(*target) @ _basis(*source).T, west, north))


@dataclass(frozen=True)
class PixelFrame:
    """The 1-based sky pixels of an event list: `reference` lies at `center`.

    `step` is the offset west per pixel of X and north per pixel of Y, in arcsec.
    """

    center: Center
    reference: tuple[float, float] = ((IXPE_SIDE + 1) / 2, (IXPE_SIDE + 1) / 2)
    step: tuple[float, float] = (IXPE_PIXEL, IXPE_PIXEL)

    def to_offsets(self, x: ArrayLike, y: ArrayLike, center: Center) -> Pair:
        west = (np.asarray(x, float) - self.reference[0]) * self.step[0]
        north = (np.asarray(y, float) - self.reference[1]) * self.step[1]
        return reproject(west, north, self.center, center)

    def to_pixels(self, west: ArrayLike, north: ArrayLike, center: Center) -> Pair:
        west, north = reproject(west, north, center, self.center)
        return west / self.step[0] + self.reference[0], north / self.step[1] + self.reference[1]

    def header(self) -> Header:
        """The FITS WCS of an image with these pixels."""
        from astropy.io.fits import Header

        header = Header()
        axes = (("RA---TAN", -self.step[0]), ("DEC--TAN", self.step[1]))
        for axis, (kind, step) in enumerate(axes):
            header[f"CTYPE{axis + 1}"] = kind
            header[f"CUNIT{axis + 1}"] = "deg"
            header[f"CRVAL{axis + 1}"] = self.center[axis]
            header[f"CRPIX{axis + 1}"] = self.reference[axis]
            # Few enough digits that a minus sign costs none: ixpeobssim compares the two exactly.
            header[f"CDELT{axis + 1}"] = float(f"{step / 3600:.13g}")
        header["LONPOLE"] = 180.0
        header["RADESYS"] = "ICRS"
        return header


@dataclass(frozen=True)
class SkyGrid:
    """A `Grid` on the sky, in a tangent projection with north up and east left.

    Attributes:
        grid: The shape and the pixel size.
        ra: The right ascension of the centre of the array, in ICRS degrees.
        dec: Its declination.
    """

    grid: Grid
    ra: float
    dec: float

    def __post_init__(self) -> None:
        check_grid(self.grid.shape)
        ra, dec = as_center((self.ra, self.dec))
        object.__setattr__(self, "ra", ra)
        object.__setattr__(self, "dec", dec)

    @property
    def center(self) -> Center:
        """The (ra, dec) of the centre, in degrees."""
        return self.ra, self.dec

    @property
    def shape(self) -> tuple[int, int]:
        """The number of pixels, as (ny, nx)."""
        return self.grid.shape

    @property
    def pixel(self) -> float:
        """The side of a pixel, in arcsec."""
        return float(self.grid.pixel)

    @property
    def wcs(self) -> WCS:
        """The grid as an astropy WCS."""
        from astropy.wcs import WCS

        wcs = WCS(self.header())
        wcs.array_shape = self.shape
        return wcs

    def header(self, shape: tuple[int, ...] | None = None) -> Header:
        """The FITS WCS of the grid, or of a concentric image of another `shape`."""
        ny, nx = (shape or self.shape)[-2:]
        reference = (nx + 1) / 2, (ny + 1) / 2
        return PixelFrame(self.center, reference, (self.pixel, self.pixel)).header()

    def to_offsets(self, ra: ArrayLike, dec: ArrayLike) -> Pair:
        """The offsets (west, north) from the centre, in arcsec, of positions in degrees."""
        return to_offsets(ra, dec, self.center)

    def to_sky(self, west: ArrayLike, north: ArrayLike) -> Pair:
        """The (ra, dec) in degrees of offsets in arcsec from the centre."""
        return to_sky(west, north, self.center)
