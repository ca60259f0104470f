"""Images of the sky in any WCS, and their flux on a sky grid."""

from __future__ import annotations

import os
import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io import limits
from jaxleak.io.fits_files import (
    Table,
    as_path,
    keyword,
    native,
    open_fits,
    read_headers,
    write_fits,
)
from jaxleak.io.images.from_events import bin_event_list
from jaxleak.io.images.resampling import drizzle_flux
from jaxleak.io.mission import warn
from jaxleak.io.sky import Center, Pair, PixelFrame, SkyGrid, to_offsets
from jaxleak.model.grid import Grid
from jaxleak.output import PathLike

FORMAT_VERSION = 1
_PREFERRED = ("PRIMARY", "SCI", "IMAGE", "INTENSITY", "FLUX", "COMPRESSED_IMAGE")
_COARSEST = 120.0  # arcsec


@dataclass(frozen=True, eq=False, repr=False)
class SkyImage:
    """Flux per pixel, in any unit, with its celestial WCS.

    Attributes:
        data: Shape (ny, nx), finite.
        wcs: An astropy WCS of two axes, in any frame, projection and orientation.
        name: Where it came from.
    """

    data: np.ndarray
    wcs: WCS
    name: str = "array"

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
        """(ra, dec) of 0-based pixel coordinates."""
        if self._is_icrs:
            return self.wcs.pixel_to_world_values(column, row)
        place = self.wcs.pixel_to_world(column, row).icrs
        return place.ra.deg, place.dec.deg

    def to_pixels(self, ra: ArrayLike, dec: ArrayLike) -> Pair:
        """0-based (column, row) of sky positions."""
        if self._is_icrs:
            return self.wcs.world_to_pixel_values(ra, dec)
        from astropy.coordinates import SkyCoord

        return self.wcs.world_to_pixel(SkyCoord(ra, dec, unit="deg"))

    def at(self, ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
        """The image at sky positions, linear between pixels and zero outside it."""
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

    def __repr__(self) -> str:
        (ny, nx), (ra, dec) = self.data.shape, self.center
        return f"SkyImage({nx} x {ny} pixels of {self.pixel:.3f} arcsec at ({ra:.5f}, {dec:.5f}))"


def celestial_wcs(header: fits.Header, path: PathLike, hdus: Any = None) -> WCS:
    """The WCS of an image's first two axes, which must be the sky's."""
    header = header.copy()
    for key in header["CUNIT?"]:
        # Old CIAO writes "degree", at which wcslib stops.
        header[key] = re.sub(r"degrees?", "deg", str(header[key]).lower())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(header, hdus, naxis=2)
            usable = wcs.is_celestial and proj_plane_pixel_scales(wcs).max() * 3600 < _COARSEST
            if usable:
                # A frame that astropy does not know gives bare angles, which cannot be turned.
                wcs.pixel_to_world(0, 0).transform_to("icrs")
    except (ValueError, KeyError, MemoryError, AttributeError):
        usable = False
    if not usable or not all(f"{key}{n}" in header for key in ("CRVAL", "CRPIX") for n in (1, 2)):
        raise InputError(
            f"{path} has no usable sky WCS (CTYPE, CRVAL, CRPIX, and CDELT or CD in degrees): add "
            "one, or give the image it was made from"
        )
    return wcs


def _split_extension(path: Any) -> tuple[Path, str | None]:
    """``image.fits[SCI]`` as the file and the extension."""
    absent = isinstance(path, str | os.PathLike) and not os.path.exists(path)
    if absent and (named := re.fullmatch(r"(.+)\[(\w+)\]", os.fspath(path))):
        return as_path(named[1]), named[2].upper()
    return as_path(path), None


def _choose(hdus: fits.HDUList, path: Path, extension: str | None) -> Any:
    images = {
        index: hdu
        for index, hdu in enumerate(hdus)
        if hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape)
    }
    if not images:
        raise InputError(f"{path} holds no image: give a FITS image, or an event list with x and y")
    if extension:
        chosen = [hdu for index, hdu in images.items() if extension in (hdu.name, str(index))]
    else:
        chosen = [h for h in images.values() if h.name in _PREFERRED or len(images) == 1]
    if not chosen:
        names = ", ".join(hdu.name or str(index) for index, hdu in list(images.items())[:8])
        raise InputError(f"{path} holds the images {names}: name one, as '{path.name}[NAME]'")
    return chosen[0]


def _read(path: Any, frame: PixelFrame | None = None) -> tuple[np.ndarray, WCS, list[fits.Header]]:
    """The pixels as they are. An image without a WCS has `frame`, if one is given."""
    path, extension = _split_extension(path)
    with open_fits(path) as hdus:
        hdu = _choose(hdus, path, extension)
        if np.prod(hdu.shape[:-2]) > 1:
            raise InputError(f"{path} is a cube of shape {hdu.shape}: sum it to one plane")
        headers = [hdu.header, hdus[0].header]
        header = next(
            (h for h in headers if "CTYPE1" in h), frame.header() if frame else headers[0]
        )
        wcs = celestial_wcs(header, path, hdus)
        return native(hdu.data, float).reshape(hdu.shape[-2:]), wcs, headers


def read_map(path: PathLike) -> SkyImage:
    """An image of either sign, such as a map of q or u. NaN counts as zero."""
    data, wcs, _ = _read(path)
    return SkyImage(np.nan_to_num(data, copy=False, posinf=0, neginf=0), wcs, str(path))


def read_exposure(path: Path, frame: PixelFrame) -> SkyImage:
    """The exposure map of an event list whose pixels are `frame`."""
    data, wcs, _ = _read(path, frame)
    image = SkyImage(np.where(np.isfinite(data) & (data > 0), data, 0), wcs, str(path))
    reach = image.pixel * max(data.shape)
    if not image.data.any() or not np.hypot(*to_offsets(*image.center, frame.center)) < reach:
        raise InputError(f"the exposure map {path} is empty or of another field: move it away")
    return image


def read_image(
    path: PathLike, *, band: tuple[float, float] = (2.0, 8.0), arf: PathLike | None = None
) -> SkyImage:
    """A sharp image of the source. NaN and negative pixels count as zero.

    Args:
        path: A FITS image (``"file.fits[NAME]"`` picks an extension), or a Chandra event list.
        band: The energies to take from an event list, in keV.
        arf: The effective area of that event list. Each event is then weighted by IXPE's area
            over this one.
    """
    file, extension = _split_extension(path)
    events = (
        None if extension or read_headers(file, 1)[0].get("NAXIS") else Table.find(file, "EVENTS")
    )
    if events:
        data, frame = bin_event_list(events, band, arf)
        return SkyImage(data, WCS(frame.header()), str(path))
    if arf is not None:
        raise InputError(f"{path} is an image, whose energies are lost: drop --arf, or give events")
    data, wcs, headers = _read(path)
    undefined = np.count_nonzero(~np.isfinite(data))
    negative = -np.nan_to_num(data, copy=False, posinf=0, neginf=0).sum(where=data < 0)
    if not (flux := np.maximum(data, 0, out=data).sum()):
        raise InputError(f"{path} has no pixel above zero: give an image of the source")
    if undefined:
        warn(f"{undefined:,} pixels of {file.name} are NaN, and count as zero")
    if negative > 0.01 * flux:
        warn(f"negative pixels of {file.name} ({negative / flux:.0%} of its flux) count as zero")
    if "IXPE" in str(keyword(headers, "TELESCOP")) and keyword(headers, "BINALG"):
        warn(f"{file.name} is already blurred by IXPE: the intensity should be a sharper image")
    return SkyImage(data, wcs, str(path))


ImageLike = SkyImage | PathLike
"""A `SkyImage`, or the image or event list that `read_image` takes."""


def as_image(image: ImageLike, band: tuple[float, float] = (2.0, 8.0)) -> SkyImage:
    """`image` itself, or what `read_image` makes of it."""
    return image if isinstance(image, SkyImage) else read_image(image, band=band)


def write_image(
    path: PathLike, data: ArrayLike, sky: SkyGrid, *, unit: str = "count", overwrite: bool = False
) -> None:
    """Write a plain FITS image that is concentric with `sky`."""
    data = SkyImage(np.asarray(data), sky.wcs).data
    header = sky.header(data.shape)
    header["BUNIT"], header["FMTVERS"] = unit, FORMAT_VERSION
    write_fits(path, [fits.PrimaryHDU(data.copy(), header)], overwrite)
