"""One plane of pixels from a FITS file, with its place on the sky."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from jaxleak.errors import InputError
from jaxleak.io.fits_files import is_extension, native, number, open_fits, split_extension
from jaxleak.io.mission import warn
from jaxleak.io.sky import Center, PixelFrame
from jaxleak.output import PathLike

_PREFERRED = ("IMG_2D", "PRIMARY", "SCI", "IMAGE", "INTENSITY", "FLUX", "COMPRESSED_IMAGE")
_COARSEST = 120.0  # arcsec
_ARCSEC = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0}


@dataclass(frozen=True, eq=False)
class Plane:
    """The pixels as they are, with the header of their extension and the primary one."""

    path: Path
    data: np.ndarray
    headers: list[fits.Header]

    def pixel(self) -> float | None:
        """The side of a pixel in arcsec: PIXANG, or else that of the WCS, if it has one."""
        if (pixel := number(self.headers, "PIXANG")) is not None:
            return pixel
        header = self.headers[0]
        scale = _ARCSEC.get(_unit(header.get("CUNIT2") or "deg"), 0)
        across, pixel = (scale * abs(_step(header, axis)) for axis in (1, 2))
        if across and pixel and not np.isclose(across, pixel, rtol=1e-3):
            raise InputError(f"the pixels of {self.path} are not square: resample it")
        return pixel or None

    def wcs(self, center: Center | None = None) -> WCS:
        """The file's own WCS. If it has only a pixel size, north is up and its middle `center`."""
        header = next((h for h in self.headers if "CTYPE1" in h), self.headers[0])
        placed = re.match("RA|DEC|.LON|.LAT", str(header.get("CTYPE1"))) and "CRVAL1" in header
        if placed or not (pixel := self.pixel()) or not 0 < pixel < _COARSEST:
            return celestial_wcs(header, self.path)
        if center is None:
            raise InputError(
                f"{self.path} has a pixel size but no place on the sky: give its centre "
                "(--center), or add a WCS"
            )
        warn(
            f"{self.path.name} has no place on the sky, so its middle is put at ({center[0]:.5f}, "
            f"{center[1]:.5f}), with north up and east left"
        )
        ny, nx = self.data.shape
        return WCS(PixelFrame(center, ((nx + 1) / 2, (ny + 1) / 2), (pixel, pixel)).header())


def _unit(text: object) -> str:
    """Old CIAO writes "degree", at which wcslib stops."""
    return re.sub(r"degrees?", "deg", str(text).strip().lower())


def _step(header: fits.Header, axis: int) -> float:
    step = (number([header], f"CDELT{axis}") or 0) * header.get(f"PC{axis}_{axis}", 1)
    return number([header], f"CD{axis}_{axis}") or step


def celestial_wcs(header: fits.Header, path: PathLike) -> WCS:
    """The WCS of an image's first two axes, which must be the sky's."""
    header = header.copy()
    for key in header["CUNIT?"]:
        header[key] = _unit(header[key])
    # Tables of distortion are far finer than IXPE can see.
    for key in [key for key in header if re.match(r"CPDIS|CPERR|DP\d|D2IM", key)]:
        header.remove(key, ignore_missing=True, remove_all=True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(header, naxis=2)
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


def read_plane(name: PathLike, cure: str = "give a FITS image") -> Plane:
    """The image that ``file[EXT]`` names, or else the file's only or main one."""
    path, extension = split_extension(name)
    with open_fits(path) as hdus:
        images = {
            index: hdu
            for index, hdu in enumerate(hdus)
            if hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape)
        }
        if not images:
            raise InputError(f"{path} holds no image: {cure}")
        if extension:
            chosen = [h for index, h in images.items() if is_extension(extension, index, h.header)]
        else:
            chosen = [h for name in _PREFERRED for h in images.values() if h.name == name]
            chosen = chosen or list(images.values()) * (len(images) == 1)
        if not chosen:
            names = ", ".join(hdu.name or str(index) for index, hdu in list(images.items())[:8])
            raise InputError(f"{path} holds the images {names}: name one, as '{path.name}[NAME]'")
        hdu = chosen[0]
        if np.prod(hdu.shape[:-2]) > 1:
            raise InputError(f"{path} is a cube of shape {hdu.shape}: sum it to one plane")
        data = native(hdu.data, float).reshape(hdu.shape[-2:])
        return Plane(path, data, [hdu.header, hdus[0].header])
