"""Open any product that a job has saved."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from jaxleak.errors import InputError
from jaxleak.io.products import product_kind, read_product
from jaxleak.output import PathLike

if TYPE_CHECKING:
    import jaxleak

    Result = (
        jaxleak.ApertureMeasurement
        | jaxleak.Calibration
        | jaxleak.CoarseMaps
        | jaxleak.Comparison
        | jaxleak.Correction
        | jaxleak.EventFit
        | jaxleak.Extraction
        | jaxleak.Prediction
        | jaxleak.Spectra
    )

# Kind of product: module of this package, and class. A module holds its layout's `VERSION`.
_RESULTS = {
    "extraction": ("extract.result", "Extraction"),
    "aperture": ("aperture.result", "ApertureMeasurement"),
    "calibration": ("calibrate.result", "Calibration"),
    "event-fit": ("fit.result", "EventFit"),
    "prediction": ("predict.result", "Prediction"),
    "correction": ("correct.result", "Correction"),
    "coarse": ("correct.coarse", "CoarseMaps"),
    "comparison": ("compare.result", "Comparison"),
    "spectra": ("spectra.result", "Spectra"),
}


def load(path: PathLike) -> Result:
    """Read a result from the FITS file at `path`, whichever job saved it.

    It returns the same type as that job. Files of earlier releases open too, and a file of a newer
    format raises `InputError`.
    """
    kind = product_kind(path)
    if kind not in _RESULTS:
        raise InputError(f"{path} is a product of unknown kind {kind!r}: upgrade jaxleak")
    name, result = _RESULTS[kind]
    module = import_module(f"jaxleak.jobs.{name}")
    product = read_product(path, kind, getattr(module, "VERSION", None))
    return getattr(module, result).from_product(product)
