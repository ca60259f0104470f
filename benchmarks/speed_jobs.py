"""The jobs that `speed.py` times. Each checks its baselines' results, and returns seconds."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import speed_events
from calibration import source_map
from report import reference, sky_psfs
from speed_baselines import (
    HAS_LEAKAGELIB,
    PIXEL,
    LeakageLib,
    scipy_kernels,
    scipy_predict,
)
from speed_events import race, seconds

import jaxleak
from jaxleak.jobs.calibrate.settings import CalibrationSettings, calibrate_maps
from jaxleak.model.fourier import fft_shape
from jaxleak.photons.nebulae import draw_maps

ROLLS = (2.7, 0.65, 4.8)
PARAMS = jaxleak.LeakageParams.from_power_law(2.0)
FIXED = {"prior_weight": 16.0, "length": 22.0, "samples": 0}
WITH_REFERENCE = bool(os.environ.get("JAXLEAK_REFERENCE"))
WITH_LEAKAGELIB = HAS_LEAKAGELIB and WITH_REFERENCE

WHOLE_PROCESS = """
import sys, numpy as np, jaxleak
saved = np.load(sys.argv[1])
grid = jaxleak.Grid(saved["image"].shape, 110 / 37)
params = jaxleak.LeakageParams.from_power_law(2.0)
responses = [
    jaxleak.build_response(jaxleak.ImagePSF(psf, grid.pixel), params, grid, roll)
    for psf, roll in zip(saved["psfs"], saved["rolls"])
]
assert jaxleak.extract(saved["observed"], responses, saved["image"]).converged
"""


class Scene:
    """A nebula of 1e7 counts per detector, with the sky PSFs or images of the compact ones."""

    def __init__(self, side):
        self.grid = jaxleak.Grid((side, side), PIXEL)
        self.source = jaxleak.make_nebula(self.grid, 1)
        self.psfs = sky_psfs() if WITH_REFERENCE else [_image(du) for du in (1, 2, 3)]
        self.maps = 1e7 * self.source.intensity, self.source.q, self.source.u

    def build(self):
        pairs = zip(self.psfs, ROLLS, strict=True)
        return [jaxleak.build_response(psf, PARAMS, self.grid, roll) for psf, roll in pairs]

    def kernels(self):
        pairs, side = zip(self.psfs, ROLLS, strict=True), self.grid.shape[0]
        return np.array([scipy_kernels(psf.image, PARAMS, side, roll) for psf, roll in pairs])

    def observed(self):
        return draw_maps(jaxleak.predict(self.build(), *self.maps), 0)

    def bare_ffts(self, forward, inverse):
        """A function for so many real transforms each way, of the size of a prediction."""
        shape = fft_shape(self.grid, self.grid.shape)
        maps = jnp.ones((forward, *shape))
        waves = jnp.fft.rfft2(jnp.ones((inverse, *shape)))
        both = jax.jit(lambda maps, waves: (jnp.fft.rfft2(maps), jnp.fft.irfft2(waves, shape)))
        return lambda: both(maps, waves)


def _image(du):
    density = jaxleak.load_psf(du).density(*jaxleak.Grid((301, 301), PIXEL).coordinates())
    return jaxleak.ImagePSF(np.asarray(density, float) * PIXEL**2, PIXEL)


def _agree(ours, theirs, allowed, name):
    if not (error := np.abs(ours - theirs).max()) <= allowed:
        raise SystemExit(f"{name} differs by {error:.3g}, more than {allowed:.3g}: not timed")


def _first_and_best(work, repeats):
    first = seconds(work)[0]
    best = seconds(work, repeats)[0]
    return {"compile": max(first - best, 0.0), "run": best}


def prediction(side):
    scene = Scene(side)
    response = jax.block_until_ready(jaxleak.stack_responses(scene.build()))
    first, ours = seconds(lambda: jaxleak.predict(response, *scene.maps))
    ours, kernels = np.asarray(ours), scene.kernels()
    _agree(ours, scipy_predict(kernels, *scene.maps), 2e-3 * ours.max(), "SciPy's prediction")
    works = {"scipy": lambda: scipy_predict(kernels, *scene.maps), "ffts": scene.bare_ffts(3, 9)}
    if WITH_LEAKAGELIB:
        library = LeakageLib(scene.maps[0], ROLLS)
        # It renormalises the cut-out PSF, so compare Q/I and U/I where the source is bright.
        ratios = (m[:, 1:] / m[:, :1] for m in (ours, library.predict(*scene.maps[1:])))
        _agree(*(r[..., scene.source.mask] for r in ratios), 0.02, "LeakageLib's prediction")
        works["leakagelib"] = lambda: library.predict(*scene.maps[1:])
    row = race(15, run=lambda: jaxleak.predict(response, *scene.maps), **works)
    return row | {"compile": first - row["run"]}


def response(side):
    scene = Scene(side)
    first = seconds(scene.build)[0]
    ours = np.asarray(jaxleak.predict(scene.build(), *scene.maps))
    _agree(ours, scipy_predict(scene.kernels(), *scene.maps), 2e-3 * ours.max(), "SciPy's response")
    works = {"scipy": scene.kernels, "ffts": scene.bare_ffts(30, 27)}
    if WITH_LEAKAGELIB:
        works["leakagelib"] = LeakageLib(scene.maps[0], ROLLS).build
    row = race(10, run=scene.build, **works)
    return row | {"compile": first - row["run"]}


def _log_likelihood(stokes, response, intensity, observed):
    return jaxleak.binned_log_likelihood(jaxleak.predict(response, intensity, *stokes), observed)


def gradient(side):
    """Of the binned likelihood, in every pixel's q and u."""
    scene = Scene(side)
    response = jaxleak.stack_responses(scene.build())
    inputs = jax.device_put((scene.maps[1:], response, scene.maps[0], scene.observed()))
    value, both = jax.jit(_log_likelihood), jax.jit(jax.value_and_grad(_log_likelihood))
    first = seconds(lambda: both(*inputs))[0]
    _agree(value(*inputs), both(*inputs)[0], 1e-4 * abs(value(*inputs)), "the likelihood")
    row = race(15, run=lambda: both(*inputs), value=lambda: value(*inputs))
    return row | {"compile": first - row["run"]}


def extraction(side):
    """The whole call: with the choice of weight, and errors."""
    scene = Scene(side)
    inputs = scene.observed(), scene.build(), scene.maps[0]
    return _first_and_best(lambda: jaxleak.extract(*inputs), 1)


def extraction_fixed(side):
    """At a given weight and length, without errors."""
    scene = Scene(side)
    inputs = scene.observed(), scene.build(), scene.maps[0]
    return _first_and_best(lambda: jaxleak.extract(*inputs, **FIXED), 3)


def extraction_process(side):
    """A new interpreter, from its imports to maps with errors, with no compilation cache."""
    scene = Scene(side)
    observed, psfs = scene.observed(), [psf.image for psf in scene.psfs]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "inputs.npz")
        np.savez(path, observed=observed, image=scene.maps[0], psfs=psfs, rolls=ROLLS)
        command = [sys.executable, "-c", WHOLE_PROCESS, path]
        times = {"run": [], "leakagelib": []}
        for _ in range(5):
            times["run"].append(seconds(lambda: subprocess.check_call(command))[0])
            if WITH_LEAKAGELIB:
                library = LeakageLib(scene.maps[0], ROLLS)
                times["leakagelib"].append(library.extraction_seconds(observed))
    return {name: min(own) for name, own in times.items() if own}


def calibration(sources):
    """One detector's PSF from so many sources of 1e6 counts, at a given weight."""
    grid = jaxleak.Grid((101, 101), PIXEL)
    params = jaxleak.LeakageParams.from_power_law(2.0, scale=(1, 1))
    true, start, maps = jaxleak.load_psf(1), jaxleak.load_psf(1, "symmetric"), []
    for seed, roll in enumerate(np.linspace(0.2, 5.0, sources)):
        stokes = draw_maps(1e6 * jaxleak.predict_point(true, params, grid, roll=roll), seed)
        maps.append(source_map(1, np.asarray(stokes), 1e6, roll, (0.0, 0.0), "taylor"))
    settings = CalibrationSettings(prior_weight=20, fit="psf")

    def fit():
        assert calibrate_maps(maps, {1: start}, settings)[1].status == "converged"

    return _first_and_best(fit, 1)


def events(count):
    found = speed_events.measure(count)
    compiled = found["compiled"]
    return {"compile": found["first"] - compiled, "run": compiled, "iteration": found["iteration"]}


def events_reference(_):
    """The 8e5 events of simulated/point."""
    folder = reference() / "simulated/point"
    ours = speed_events.measure(speed_events.in_memory(folder))
    row = {"compile": ours["first"] - ours["compiled"], "run": ours["compiled"]}
    if WITH_LEAKAGELIB:
        theirs = speed_events.measure_leakagelib(folder)
        for key in "qu":
            _agree(ours[key], theirs[key], 0.3 * ours[f"{key}_err"], f"LeakageLib's {key}")
        row["leakagelib"] = theirs["whole"]
    return row
