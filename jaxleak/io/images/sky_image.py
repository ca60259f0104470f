"""Images of the sky in any WCS, and their flux on a sky grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io import limits
from jaxleak.io.fits_files import keyword, write_fits
from jaxleak.io.images.background import cancel_noise, find_background
from jaxleak.io.images.coverage import unexposed
from jaxleak.io.images.from_events import bin_event_list, event_list
from jaxleak.io.images.planes import read_plane
from jaxleak.io.images.resampling import drizzle_flux
from jaxleak.io.mission import other_mission, warn
from jaxleak.io.sky import Center, CenterLike, Pair, PixelFrame, SkyGrid, as_center, to_offsets
from jaxleak.model.grid import Grid
from jaxleak.output import PathLike

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class SkyImage:
    """Flux per pixel, in any unit, with its celestial WCS.

    Attributes:
        data: Shape (ny, nx), finite.
        wcs: An astropy WCS of two axes, in any frame, projection and orientation.
        name: Where it came from.
        background: The flat background per pixel that `data` still holds. Jobs leave it out.
        unknown: True for pixels that did not see all their sky: NaN, masked, in a chip gap or off
            the chips. None if there are none.
        removed: The share of the flux that `without_background` has taken off.
    """

    data: np.ndarray
    wcs: WCS
    name: str = "array"
    background: float = 0.0
    unknown: np.ndarray | None = None
    removed: float = 0.0

    def __post_init__(self) -> None:
        data = np.asarray(self.data)
        if data.ndim != 2 or not data.size or data.dtype.kind not in "biuf":
            raise InputError(
                f"the image has shape {data.shape}: give real values of shape (ny, nx)"
            )
        if not np.isfinite(data).all():
            raise InputError("the image holds NaN or infinity: replace those pixels")
        if not isinstance(self.wcs, WCS) or not self.wcs.is_celestial:
            raise InputError("the image has no WCS of two sky axes: give one, such as SkyGrid.wcs")
        if self.unknown is not None and np.shape(self.unknown) != data.shape:
            raise InputError(f"unknown has shape {np.shape(self.unknown)}: give {data.shape}")
        if not 0 <= self.background < np.inf:
            raise InputError(f"cannot use a background of {self.background}: give 0 or more")
        object.__setattr__(self, "data", data.astype(float, copy=False))

    @cached_property
    def center(self) -> Center:
        """(ra, dec) of the centre of the array, in ICRS degrees."""
        ra, dec = self.to_sky(*(np.array(self.data.shape[::-1]) - 1) / 2)
        return float(ra), float(dec)

    @property
    def pixel(self) -> float:
        """The side in arcsec of a square pixel of the same area."""
        return float(3600 * np.sqrt(np.prod(proj_plane_pixel_scales(self.wcs))))

    @property
    def _is_icrs(self) -> bool:
        # FK5 at J2000 is within 0.03 arcsec of ICRS.
        wcs = self.wcs.wcs
        modern = wcs.radesys == "ICRS" or (wcs.radesys == "FK5" and wcs.equinox == 2000)
        return wcs.lngtyp == "RA" and wcs.lng == 0 and modern

    def to_sky(self, column: ArrayLike, row: ArrayLike) -> Pair:
        """The (ra, dec), in ICRS degrees, of pixel coordinates that count from 0."""
        if self._is_icrs:
            return self.wcs.pixel_to_world_values(column, row)
        place = self.wcs.pixel_to_world(column, row).icrs
        return place.ra.deg, place.dec.deg

    def to_pixels(self, ra: ArrayLike, dec: ArrayLike) -> Pair:
        """The (column, row), counted from 0, of positions in ICRS degrees."""
        if self._is_icrs:
            return self.wcs.world_to_pixel_values(ra, dec)
        from astropy.coordinates import SkyCoord

        return self.wcs.world_to_pixel(SkyCoord(ra, dec, unit="deg"))

    def at(self, ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
        """The image at positions in ICRS degrees, interpolated linearly. It is zero outside."""
        from scipy.ndimage import map_coordinates

        column, row = np.nan_to_num(self.to_pixels(*np.broadcast_arrays(ra, dec)), nan=-1)
        ny, nx = self.data.shape
        inside = (abs(column - (nx - 1) / 2) <= nx / 2) & (abs(row - (ny - 1) / 2) <= ny / 2)
        values = map_coordinates(self.data, [row.ravel(), column.ravel()], order=1, mode="nearest")
        return values.reshape(inside.shape) * inside

    def own_grid(self, tolerance: float = 0.02) -> SkyGrid | None:
        """The north-up grid that the pixels lie on to `tolerance` pixels, if there is one."""
        ny, nx = self.data.shape
        if max(ny, nx) > limits.MAX_GRID_SIDE:
            return None
        column, row = np.meshgrid([-0.5, nx - 0.5], [-0.5, ny - 0.5])
        found = np.array(to_offsets(*self.to_sky(column, row), self.center)) / self.pixel
        if not np.all(abs(found - [column - (nx - 1) / 2, row - (ny - 1) / 2]) <= tolerance):
            return None
        return SkyGrid(Grid((ny, nx), round(self.pixel, 12)), *self.center)

    def resample(self, sky: SkyGrid, shape: tuple[int, int] | None = None) -> np.ndarray:
        """The flux in each pixel of `sky`, or of a concentric grid of another `shape`.

        Each input pixel is shared among the output pixels by the area of their overlap.
        """
        grid = Grid(sky.shape if shape is None else shape, sky.pixel)
        flux = drizzle_flux(self, grid, sky.center)
        if flux is None or (self.data.min() >= 0 and self.data.any() and not flux.any()):
            ra, dec = self.center
            raise InputError(
                f"the image {self.name} at ({ra:.4f}, {dec:.4f}) has no flux in the field at "
                f"({sky.ra:.4f}, {sky.dec:.4f}): check its WCS, and that it shows this target"
            )
        return flux

    def known(self, sky: SkyGrid, shape: tuple[int, int] | None = None) -> np.ndarray:
        """The share of each pixel of `resample` that the image has seen, from 0 to 1."""
        grid = Grid(sky.shape if shape is None else shape, sky.pixel)
        seen = drizzle_flux(SkyImage(self._seen, self.wcs), grid, sky.center)
        if seen is None:
            return np.zeros(grid.shape)
        return np.clip(seen * (self.pixel / sky.pixel) ** 2, 0, 1).round(3)

    @property
    def _seen(self) -> np.ndarray:
        if self.unknown is None:
            return np.ones(self.data.shape, bool)
        return np.logical_not(self.unknown)

    def without_background(self) -> SkyImage:
        """The source alone: less `background`, and with noise below zero cancelled nearby."""
        if not self.background and self.data.min() >= 0:
            return self
        net = self.data - self.background * self._seen
        if not net.sum() > 0:
            raise InputError(
                f"the image {self.name} has no flux above its background: check that background, "
                "and any negative pixels"
            )
        removed = float(1 - net.sum() / self.data.sum())
        return replace(self, data=cancel_noise(net), background=0.0, removed=removed)

    def __repr__(self) -> str:
        (ny, nx), (ra, dec) = self.data.shape, self.center
        return f"SkyImage({nx} x {ny} pixels of {self.pixel:.3f} arcsec at ({ra:.5f}, {dec:.5f}))"


def read_exposure(path: Path, frame: PixelFrame) -> SkyImage:
    """The exposure map of an event list whose pixels are `frame`."""
    plane = read_plane(path)
    wcs = plane.wcs() if keyword(plane.headers, "CTYPE1") else WCS(frame.header())
    data = np.where(np.isfinite(plane.data) & (plane.data > 0), plane.data, 0)
    image = SkyImage(data, wcs, str(path))
    reach = image.pixel * max(data.shape)
    if not image.data.any() or not np.hypot(*to_offsets(*image.center, frame.center)) < reach:
        raise InputError(f"the exposure map {path} is empty or of another field: move it away")
    return image


def read_image(
    path: PathLike,
    *,
    band: tuple[float, float] = (2.0, 8.0),
    arf: PathLike | None = None,
    background: float | None = None,
    center: CenterLike | None = None,
) -> SkyImage:
    """Read a sharp image of the source, and find its background and its unknown pixels.

    The WCS may use CDELT, CD, PC or CROTA2, and be equatorial or galactic. Negative noise from a
    subtracted background is cancelled against the nearest pixels, which keeps the flux. NaN, marks
    such as −1, masked holes, chip gaps and sky off the chips count as unknown.

    Args:
        path: A FITS image, which may be tile-compressed (``"file.fits[NAME]"`` picks an extension),
            or an event list with the columns x and y. Its energies come from ENERGY, or from PI for
            Chandra's ACIS, XMM-Newton, Swift's XRT, Suzaku's XIS and NuSTAR.
        band: The energies to take from an event list, in keV.
        arf: The effective area of that event list. Each event is then weighted by IXPE's built-in
            area over this one.
        background: The image's flat background per pixel, which jobs leave out. By default it is
            measured in the faintest third of the image, if that is level. With 0, all the flux
            counts as the source's.
        center: The (ra, dec) of the image's centre in degrees, if the file gives only a pixel size.

    Returns:
        A `SkyImage`.
    """
    if events := event_list(path):
        data, frame = bin_event_list(events, band, arf)
        image, observed = SkyImage(data, WCS(frame.header()), str(path)), True
    elif arf is not None:
        raise InputError(f"{path} is an image, whose energies are lost: drop --arf, or give events")
    else:
        image, observed = _read_pixels(path, None if center is None else as_center(center))
    subtracted = image.data.min() < 0
    image = image.without_background()
    unknown = ~image._seen
    if not subtracted:
        unknown |= unexposed(image.data, image.pixel, observed)
    if background is None:
        background = 0.0 if subtracted else find_background(image.data, ~unknown, observed)
    return replace(image, background=background, unknown=unknown if unknown.any() else None)


def _read_pixels(path: PathLike, center: Center | None) -> tuple[SkyImage, bool]:
    """The image with zero in its undefined pixels, and whether it names another telescope."""
    plane = read_plane(path, "give a FITS image, or an event list with x and y")
    data, name, wcs = plane.data, plane.path.name, plane.wcs(center)
    unknown = ~np.isfinite(data)
    data[unknown] = 0
    if not data.max() > 0:
        raise InputError(f"{path} has no pixel above zero: give an image of the source")
    if unknown.any():
        warn(f"{unknown.sum():,} pixels of {name} are NaN, and count as zero")
    # Values such as -1 and -999 mark bad pixels. Other negative ones are noise.
    negative = data[data < 0]
    if negative.size and (negative.min() == round(negative.max()) or not data.sum() > 0):
        warn(f"{negative.size:,} negative pixels of {name} count as zero")
        unknown |= data < 0
    if unknown[data < 0].all() or -negative.sum() < 1e-3 * data.sum():
        np.maximum(data, 0, out=data)
    if "IXPE" in str(keyword(plane.headers, "TELESCOP")) and keyword(plane.headers, "BINALG"):
        warn(f"{name} is already blurred by IXPE: the intensity should be a sharper image")
    return SkyImage(data, wcs, str(path), unknown=unknown), bool(other_mission(plane.headers))


ImageLike = SkyImage | PathLike
"""A `SkyImage`, or the image or event list that `read_image` takes."""


def as_image(
    image: ImageLike, band: tuple[float, float] = (2.0, 8.0), center: Center | None = None
) -> SkyImage:
    """The source in `image`, without its background. The rest is as for `read_image`."""
    found = image if isinstance(image, SkyImage) else read_image(image, band=band, center=center)
    return found.without_background()


def write_image(
    path: PathLike, data: ArrayLike, sky: SkyGrid, *, unit: str = "count", overwrite: bool = False
) -> None:
    """Write a plain FITS image with a WCS.

    Args:
        path: The file to write.
        data: The image, of shape (ny, nx).
        sky: The grid that gives its centre and its pixel size.
        unit: The value of BUNIT.
        overwrite: Whether to replace an existing file.
    """
    data = SkyImage(np.asarray(data), sky.wcs).data
    header = sky.header(data.shape)
    header["BUNIT"], header["FMTVERS"] = unit, FORMAT_VERSION
    write_fits(path, [fits.PrimaryHDU(data.copy(), header)], overwrite)
