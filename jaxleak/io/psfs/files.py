"""PSFs in image files."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits

from jaxleak.errors import InputError
from jaxleak.io.fits_files import as_path, fits_in, keyword, read_headers, write_fits
from jaxleak.io.images.planes import read_plane
from jaxleak.io.mission import as_detectors, detector, warn
from jaxleak.io.sky import SkyGrid
from jaxleak.model.grid import Grid
from jaxleak.model.psf import PSF, STENCIL, CompactPSF, ImagePSF
from jaxleak.output import PathLike

FORMAT_VERSION = 1
_PUBLISHED_SIDE = 413


def read_psf(path: PathLike) -> ImagePSF:
    """Read a PSF image, and return it as an `ImagePSF` that sums to 1.

    The image is the sky at roll 0, centred on the centre of the array. Its pixel size is PIXANG
    (arcsec), or else that of its WCS. ixpeobssim's IMG_2D files give a warning, because their
    orientation is not known.

    Args:
        path: The FITS file. ``"file[NAME]"`` picks an extension. By default it is IMG_2D, or the
            only image.
    """
    return _read(path)[0]


def read_for_detector(path: PathLike, du: int) -> ImagePSF:
    """The PSF of detector `du` in a folder, or that of a file."""
    psf, named = _read(file_for_detector(path, du))
    if named not in (None, du):
        warn(f"the PSF of DU{named} in {path} is used for DU{du}: the three mirrors differ")
    return psf


def file_for_detector(name: PathLike, du: int) -> PathLike:
    """`name` itself or, if that is a folder, its one PSF file for detector `du`."""
    if not (path := as_path(name)).is_dir():
        return name
    files = [file for file in fits_in(path) if detector(read_headers(file, 2)[::-1], file) == du]
    published = [file for file in files if file.name.upper().startswith(f"PSF_MMA{du}.")]
    files = published[:1] or [file for file in files if _is_psf(file)]
    if len(files) != 1:
        amount = "several PSFs" if files else "no PSF"
        raise InputError(f"{path} holds {amount} for DU{du}: name one PSF_MMA{du}.fits")
    return files[0]


def _is_psf(path: Path) -> bool:
    return "psf" in path.name.lower() or keyword(read_headers(path, 2), "PIXANG") is not None


def _read(path: PathLike) -> tuple[ImagePSF, int | None]:
    plane = read_plane(path, "give a PSF image, such as PSF_MMA1.fits")
    image, header, pixel = plane.data, plane.headers[0], plane.pixel() or 0
    if not np.isfinite(image).all():
        raise InputError(f"the PSF {path} holds NaN or infinity: replace those pixels")
    if not image.sum() > 0:
        raise InputError(f"the PSF {path} holds no flux: give an image with a positive sum")
    if not 0 < pixel <= 30:
        raise InputError(f"the PSF {path} has no usable pixel size: set PIXANG, in arcsec")
    if header.get("EXTNAME") == "IMG_2D":
        warn(
            f"the orientation of ixpeobssim's 2-D PSF {plane.path.name} is not known, and its "
            "leakage pattern may be turned or mirrored: prefer the sky PSFs"
        )
    # One exact value lets PSFs from different files share a compiled model.
    pixel = STENCIL if np.isclose(pixel, STENCIL, rtol=1e-6) else pixel
    psf = ImagePSF(image / image.sum(), pixel, header.get("HASBLUR") is True)
    return psf, detector(plane.headers, plane.path)


def write_psf(
    path: PathLike,
    psf: PSF,
    du: int,
    *,
    cards: Mapping[str, object] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a PSF in the layout of the published sky PSFs.

    Args:
        path: The FITS file to write.
        psf: The PSF. A `CompactPSF` is sampled on the grid of the published ones.
        du: Its detector: 1, 2 or 3.
        cards: Further header keywords, each with a value or (value, comment).
        overwrite: Whether to replace an existing file.
    """
    (du,) = as_detectors(du)
    if not isinstance(psf, PSF):
        raise InputError(f"psf is a {type(psf).__name__}: make it with jaxleak.load_psf")
    image, pixel = (psf.image, psf.pixel) if isinstance(psf, ImagePSF) else (_sample(psf), STENCIL)
    image = np.array(image, float)
    if image.ndim != 2 or not np.isfinite(image).all():
        raise InputError("a PSF image must have two axes and no NaN: fix it before writing")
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
