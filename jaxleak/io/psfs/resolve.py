"""The PSF of a detector, from whatever a job's `psf` keyword names."""

from collections.abc import Mapping

from jaxleak.errors import InputError
from jaxleak.io.psfs.kinds import load_psf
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
    return psf if isinstance(psf, PSF) else load_psf(du, psf)
