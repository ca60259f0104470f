"""PSFs in image files."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from jaxleak.errors import InputError
from jaxleak.io.fits_files import as_path, fits_in, native, number, open_fits, write_fits
from jaxleak.io.mission import as_detectors, detector, warn
from jaxleak.io.sky import SkyGrid
from jaxleak.model.grid import Grid
from jaxleak.model.psf import PSF, STENCIL, CompactPSF, ImagePSF
from jaxleak.output import PathLike

FORMAT_VERSION = 1
_PUBLISHED_SIDE = 413


def read_psf(path: PathLike) -> ImagePSF:
    """A PSF image: the sky at roll 0 about the centre of the array, divided by its sum.

    The image is extension ``IMG_2D``, or the first with two axes. Its pixel size is ``PIXANG``
    (arcsec), or else that of its WCS.
    """
    return _read(as_path(path))[0]


def read_for_detector(path: Path, du: int) -> ImagePSF:
    """The PSF of detector `du` in a folder, or that of a file."""
    psf, named = _read(file_for_detector(path, du))
    if named not in (None, du):
        warn(f"the PSF of DU{named} in {path} is used for DU{du}: the three mirrors differ")
    return psf


def file_for_detector(path: Path, du: int) -> Path:
    """`path` itself or, if that is a folder, its one PSF file for detector `du`."""
    if not path.is_dir():
        return path
    files = [file for file in fits_in(path) if detector([], file) == du]
    published = [file for file in files if file.name.upper().startswith(f"PSF_MMA{du}.")]
    files = published[:1] or [file for file in files if "psf" in file.name.lower()]
    if len(files) != 1:
        amount = "several PSFs" if files else "no PSF"
        raise InputError(f"{path} holds {amount} for DU{du}: name one PSF_MMA{du}.fits")
    return files[0]


def _read(path: Path) -> tuple[ImagePSF, int | None]:
    with open_fits(path) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) == 2 and min(hdu.shape)]
        if not images:
            raise InputError(f"{path} holds no image: give a PSF image, such as PSF_MMA1.fits")
        hdu = next((hdu for hdu in images if hdu.name == "IMG_2D"), images[0])
        image, headers = native(hdu.data, float), [hdu.header, hdus[0].header]
    if not np.isfinite(image).all():
        raise InputError(f"the PSF {path} holds NaN or infinity: replace those pixels")
    if not image.sum() > 0:
        raise InputError(f"the PSF {path} holds no flux: give an image with a positive sum")
    if hdu.name == "IMG_2D":
        warn(
            f"the orientation of ixpeobssim's 2-D PSF {path.name} is not known, and its leakage "
            "pattern may be turned or mirrored: prefer the sky PSFs"
        )
    blurred = hdu.header.get("HASBLUR") is True
    return ImagePSF(image / image.sum(), _pixel(headers, path), blurred), detector(headers, path)


def _pixel(headers: list[fits.Header], path: Path) -> float:
    if (pixel := number(headers, "PIXANG")) is None:
        unit = str(headers[0].get("CUNIT2") or "deg").strip().lower()
        scale = {"deg": 3600, "arcmin": 60, "arcsec": 1}.get(unit.replace("degree", "deg"), 0)
        across, pixel = (scale * abs(_step(headers[0], axis)) for axis in (1, 2))
        if across and pixel and not np.isclose(across, pixel, rtol=1e-3):
            raise InputError(f"the pixels of the PSF {path} are not square: resample it")
    if not 0 < pixel <= 30:
        raise InputError(f"the PSF {path} has no usable pixel size: set PIXANG, in arcsec")
    # One exact value lets PSFs from different files share a compiled model.
    return STENCIL if np.isclose(pixel, STENCIL, rtol=1e-6) else pixel


def _step(header: fits.Header, axis: int) -> float:
    step = (number([header], f"CDELT{axis}") or 0) * header.get(f"PC{axis}_{axis}", 1)
    return number([header], f"CD{axis}_{axis}") or step


def write_psf(
    path: PathLike,
    psf: PSF,
    du: int,
    *,
    cards: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write `psf` in the layout of the published sky PSFs. A formula is sampled on their grid.

    `cards` are more header keywords, each a value or (value, comment).
    """
    (du,) = as_detectors(du)
    if not isinstance(psf, PSF):
        raise InputError(f"psf is a {type(psf).__name__}: make it with jaxleak.load_psf")
    image, pixel = (psf.image, psf.pixel) if isinstance(psf, ImagePSF) else (_sample(psf), STENCIL)
    image = np.array(image, float)
    if image.ndim != 2 or not np.isfinite(image).all():
        raise InputError("a PSF image has two axes and no NaN: mend it before writing")
    header = SkyGrid(Grid(image.shape, pixel), 0.0, 0.0).header()
    header["TELESCOP"], header["INSTRUME"], header["DETNAM"] = "IXPE", "GPD", du
    header["PIXANG"] = pixel, "[arcsec] size of a pixel"
    header["HASBLUR"] = psf.includes_blur, "the reconstruction blur is included"
    header["FMTVERS"] = FORMAT_VERSION, "version of this layout"
    header.update(cards or {})
    write_fits(path, [fits.PrimaryHDU(), fits.ImageHDU(image, header)], overwrite)


def _sample(psf: CompactPSF) -> np.ndarray:
    """Pixel integrals, by Gauss-Legendre quadrature."""
    x, y = Grid((_PUBLISHED_SIDE, _PUBLISHED_SIDE), STENCIL).coordinates()
    nodes = list(zip(*(STENCIL / 2 * a for a in np.polynomial.legendre.leggauss(3)), strict=True))
    terms = (
        wx * wy * np.asarray(psf.density(x + dx, y + dy)) for dx, wx in nodes for dy, wy in nodes
    )
    return sum(terms, np.zeros(x.shape))


def psf_checksum(psf: PSF) -> str:
    """SHA-256 of the PSF's numbers, rounded to float32 so that the precision in use is no part."""
    arrays = (psf.image,) if isinstance(psf, ImagePSF) else (psf.gaussians, psf.wings)
    digest = hashlib.sha256()
    for array in (*arrays, [psf.pixel, psf.includes_blur]):
        values = np.asarray(array, "<f4")
        digest.update(str(values.shape).encode() + values.tobytes())
    return digest.hexdigest()
