"""Predict and remove polarization leakage in IXPE data.

Names load on first use, so importing jaxleak imports neither JAX, astropy nor matplotlib.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "errors": "JaxleakError InputError OutputError DownloadError LimitError JaxleakWarning",
    "progress": "show_progress",
    "model.grid": "Grid",
    "model.psf": "ImagePSF CompactPSF",
    "model.params": "LeakageParams",
    "model.response": "Response build_response stack_responses predict predict_point",
    "model.aperture": "ApertureLeakage aperture_leakage",
    "simulate.photons": "Photons draw_photons",
    "simulate.nebulae": "Nebula make_nebula",
    "io.sky": "SkyGrid",
    "io.observation": "Observation read_observation",
    "io.binning": "StokesMaps bin_events",
    "io.binned_files": "read_binned",
    "io.images": "SkyImage read_image write_image",
    "io.regions": "Region read_region",
    "io.psf_kinds": "load_psf",
    "io.psf_files": "read_psf write_psf",
    "analysis.load": "load",
    "analysis.predict": "Prediction predict_leakage",
    "analysis.correct": "correct_leakage",
    "analysis.correction": "Correction CorrectedMaps",
    "analysis.compare": "Comparison compare_psfs",
    "analysis.checkpoint": "checkpointing",
    "analysis.extract": "extract",
    "analysis.extract_sky": "extract_polarization",
    "analysis.extraction": "Extraction",
    "fit.paper": "barzilai_borwein",
    "plot.extraction": "plot_extraction plot_polarization",
    "analysis.simulate": "simulate_observation",
    "analysis.calibrate": "calibrate_psfs",
    "analysis.calibration": "Calibration",
    "analysis.aperture": "ApertureMeasurement measure_aperture",
    "stats.formula": "Parameter Formula",
    "stats.laws": "power_law constant_polarization linear_polarization rotating_vector",
    "stats.components": "PointSource ImageSource Background ParticleBackground",
    "stats.events": "EventData event_log_likelihood",
    "stats.binned": "binned_log_likelihood",
    "fit.devices": "join_cluster",
    "fit.maximum": "LikelihoodFit fit_likelihood",
    "analysis.event_data": "prepare_events",
    "analysis.event_fit": "EventFit Polarization fit_events",
    "analysis.sampling": "sample_posterior",
    "plot.prediction": "plot_prediction",
    "plot.correction": "plot_correction",
    "plot.comparison": "plot_comparison",
    "plot.calibration": "plot_calibration",
    "plot.contours": "plot_contours",
}
_HOME = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxleak' has no attribute {name!r}")
    return getattr(import_module(f"jaxleak.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
