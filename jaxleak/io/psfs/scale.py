"""The scales (a, b) that a calibrated PSF file records.

A PSF is fitted by undoing the reconstruction blur, so it is right only with that same blur.
"""

import os
from collections.abc import Mapping

from jaxleak.errors import InputError
from jaxleak.io.fits_files import as_path, read_headers
from jaxleak.io.mission import warn
from jaxleak.io.psfs.files import file_for_detector
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.model.params import Scale

_MODEL = "LEAKMOD"


def scale_cards(model: str, scales: Mapping[str, tuple[float, float]]) -> dict[str, object]:
    """Header cards for the (a, b) of each reconstruction method."""
    cards: dict[str, object] = {_MODEL: (model, "leakage model of the calibration")}
    for recon, (a, b) in scales.items():
        cards[f"A_{recon.upper()}"] = float(a), "scale of sigma_parallel"
        cards[f"B_{recon.upper()}"] = float(b), "scale of k_parallel"
    return cards


def resolve_scale(scale: Scale, psf: PSFLike, du: int, recon: str, model: str) -> Scale:
    """`scale` if there is one; else the (a, b) in the file that `psf` names; else None."""
    source = psf.get(du) if isinstance(psf, Mapping) else psf
    named = isinstance(source, str) and source in ("compact", "symmetric", "sky")
    if scale is not None or named or not isinstance(source, str | os.PathLike):
        return scale
    path = as_path(file_for_detector(source, du))
    header = read_headers(path, 2)[-1]
    if _MODEL not in header:
        return None
    if header[_MODEL] != model:
        warn(
            f"the PSFs in {path.parent} were calibrated with the {header[_MODEL]} model, and "
            f"their scales do not hold for {model}: use the same model, or give the scales"
        )
        return None
    values = tuple(header.get(f"{name}_{recon.upper()}") for name in "AB")
    if values == (None, None):
        return None
    if not all(isinstance(value, int | float) and value > 0 for value in values):
        raise InputError(f"{path} records the scales {values}: give two positive ones instead")
    return values
