"""How a product records the model that made it."""

import os
from collections.abc import Mapping
from typing import Any

from jaxleak.io.psfs.files import psf_checksum
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.model.params import Scale
from jaxleak.model.psf import PSF
from jaxleak.summary import plain


def psf_name(psf: PSFLike) -> str:
    """A short name for anything that ``psf=`` takes."""
    if isinstance(psf, Mapping):
        return "+".join(dict.fromkeys(map(psf_name, psf.values())))
    return os.fspath(psf) if isinstance(psf, str | os.PathLike) else type(psf).__name__


def model_settings(
    psf: PSFLike, psfs: Mapping[int, PSF], model: str, scale: Scale
) -> dict[str, Any]:
    """The PSF as it was named, the checksum of each detector's, and the leakage model."""
    return {
        "psf": psf_name(psf),
        "psf_checksums": {f"DU{du}": psf_checksum(one) for du, one in psfs.items()},
        "model": model,
        "scale": plain(scale),
    }
