"""The PSF of a detector, from whatever a job's `psf` keyword names."""

import os
from collections.abc import Mapping
from pathlib import Path

from jaxleak.errors import InputError
from jaxleak.io.fits_files import as_path, fits_in
from jaxleak.io.mission import detector, warn
from jaxleak.io.psfs.files import read_with_detector
from jaxleak.io.psfs.kinds import KINDS, load_psf
from jaxleak.model.psf import PSF
from jaxleak.output import PathLike

PSFLike = PathLike | PSF | Mapping[int, PathLike | PSF]
"""``"compact"``, ``"symmetric"``, ``"sky"``, a folder, a file or a PSF; or one by detector."""


def resolve_psf(psf: PSFLike, du: int) -> PSF:
    """Detector `du`'s PSF from a kind, a folder, a file, a PSF, or a mapping of these by `du`."""
    if isinstance(psf, Mapping):
        if du not in psf:
            raise InputError(f"psf has no entry for detector {du}: add one, or leave DU{du} out")
        return resolve_psf(psf[du], du)
    if isinstance(psf, PSF):
        return psf
    if isinstance(psf, str) and psf in KINDS:
        return load_psf(du, psf)
    if not isinstance(psf, str | os.PathLike) or not os.path.exists(os.path.expanduser(psf)):
        raise InputError(
            f"there is no PSF {psf!s:.200}: give compact, symmetric, sky, a folder or a file"
        )
    path = as_path(psf)
    found, named = read_with_detector(_in_folder(path, du) if path.is_dir() else path)
    if named not in (None, du):
        warn(f"the PSF of DU{named} in {path} is used for DU{du}: the three mirrors differ")
    return found


def _in_folder(folder: Path, du: int) -> Path:
    files = [file for file in fits_in(folder) if detector([], file) == du]
    published = [file for file in files if file.name.upper().startswith(f"PSF_MMA{du}.")]
    files = published[:1] or [file for file in files if "psf" in file.name.lower()]
    if len(files) != 1:
        amount = "several PSFs" if files else "no PSF"
        raise InputError(f"{folder} holds {amount} for DU{du}: name one PSF_MMA{du}.fits")
    return files[0]
