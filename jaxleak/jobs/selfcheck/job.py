"""Run small jobs on the default device and on the CPU, and compare their results."""

from typing import Any

import jax
import numpy as np

from jaxleak import __version__
from jaxleak.io.psfs.compact import load_compact
from jaxleak.jobs.extract.arrays import extract
from jaxleak.model.grid import Grid
from jaxleak.model.params import LeakageParams
from jaxleak.model.response import build_response, predict
from jaxleak.photons.draw import draw_photons
from jaxleak.photons.nebulae import draw_maps, make_nebula
from jaxleak.progress import show_progress, stage

_GRID = Grid((33, 33), 3.0)
_PHOTONS = 500_000
# Of the peak for the model, and in standard deviations for the fit.
_ALLOWED = {"prediction": 1e-4, "gradient": 1e-3, "extraction": 0.1, "errors": 0.05}


def check_device() -> dict[str, Any]:
    """Which devices JAX uses, whether they agree with the CPU, and the model with photons."""
    device = jax.local_devices()[0]
    with stage(f"Computing on {device.device_kind}"), show_progress(False):
        found, observed = _results(None)
    cpu = jax.local_devices(backend="cpu")[0]
    with stage("Computing on the CPU"), show_progress(False), jax.default_device(cpu):
        wanted, _ = _results(observed)

    checks = []
    for name, allowed in _ALLOWED.items():
        unit = wanted["errors"] if name in ("extraction", "errors") else np.abs(wanted[name]).max()
        checks.append(
            (f"{name} against the CPU", np.abs(found[name] - wanted[name]) / unit, allowed)
        )
    checks.append(("chi2 per pixel against photons", _photon_chi2(), 1.25))
    rows = [
        {"check": name, "value": np.max(value), "allowed": most, "passed": np.max(value) <= most}
        for name, value, most in checks
    ]
    return {
        "passed": all(row["passed"] for row in rows),
        "device": device.device_kind,
        "platform": device.platform,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "jax": jax.__version__,
        "jaxleak": __version__,
        "checks": rows,
    }


def _results(observed: np.ndarray | None) -> tuple[dict[str, np.ndarray], np.ndarray]:
    params, source = LeakageParams.from_power_law(2.0), make_nebula(_GRID, 1)
    response = build_response(load_compact(1), params, _GRID, roll=0.7, model="exact")
    image = 1e6 * source.intensity
    expected = np.asarray(predict(response, image, source.q, source.u))
    gradient = jax.grad(lambda q: (predict(response, image, q, source.u)[1] ** 2).sum())(source.q)
    observed = draw_maps(expected, 1) if observed is None else observed
    fit = extract(observed, response, image, prior_weight=16.0, length=20.0, samples=8)
    return {
        "prediction": expected,
        "gradient": np.asarray(gradient),
        "extraction": np.array([fit.q, fit.u]),
        "errors": np.array([fit.q_err, fit.u_err]),
    }, observed


def _photon_chi2() -> float:
    psf, point = load_compact(1), np.pad([[float(_PHOTONS)]], _GRID.shape[0] // 2)
    response = build_response(psf, LeakageParams.from_power_law(2.0), _GRID, 0.7, model="exact")
    expected = np.asarray(predict(response, point, 0.3 + 0 * point, -0.2 + 0 * point))
    drawn = draw_photons(psf, _PHOTONS, 0, q=0.3, u=-0.2, roll=0.7).stokes(_GRID)
    return float(
        np.mean((drawn - expected) ** 2 / (expected[0] * np.reshape([1, 2, 2], (3, 1, 1))))
    )
