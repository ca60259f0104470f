"""The speed of the binned likelihood, as ratios in one run.

    [JAXLEAK_EARLIER=FOLDER] python benchmarks/binned_likelihood.py

It times a gradient beside that of `predict` for the same maps, and the fit of a torus beside the
release in FOLDER (as ``git archive`` gives it). Times are CPU seconds, with no compilation cache.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.resources import files
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from report import show

import jaxleak
from jaxleak import Background, ImageSource, Parameter

CENTER = (83.633, 22.0145)
BANDS = (2.0, 3.0, 4.5, 8.0)
TRUTH = {"radius": 24.0, "width": 6.0, "inclination": 0.9, "axis": 0.5, "degree": 0.35}
SHAPE = {
    "radius": Parameter(21.0, 5, 50),
    "width": Parameter(7.0, 2, 20),
    "inclination": Parameter(0.8, 0, 1.3),
    "axis": Parameter(0.4, -np.pi / 2, np.pi / 2, periodic=True),
    "degree": Parameter(0.1, 0, 1),
}


def seconds(function, *args, calls=1):
    start = time.process_time()
    for _ in range(calls):
        jax.block_until_ready(function(*args))
    return (time.process_time() - start) / calls


def gradients(folder):
    """The Crab on 180 arcsec, in three bands and three detectors."""
    crab = str(files("ixpeobssim") / "config/fits/crab_0p3_10p0_keV.fits")
    jaxleak.simulate_observation(folder, counts=3e5, intensity=crab, u=0.2, roll=1.0, seed=0)
    field = [ImageSource(intensity=crab), Background()]
    data = jaxleak.prepare_maps(folder, field, size=180, band=BANDS)
    responses = [
        jaxleak.build_response(
            jaxleak.load_psf(du),
            jaxleak.LeakageParams.from_power_law(2.0, band=band),
            data.grid,
            source_shape=data.source_grid.shape,
        )
        for du in (1, 2, 3)
        for band in zip(BANDS, BANDS[1:], strict=False)
    ]

    def predicted(q, response, image):
        return jnp.sum(jaxleak.predict(response, image, q[0], q[1]) ** 2)

    image, times = data.held["source.intensity"], []
    for function, args in (
        (jaxleak.map_log_likelihood, (jax.tree.map(jnp.asarray, data.start), data)),
        (predicted, (jnp.zeros(2), jaxleak.stack_responses(responses), image)),
    ):
        gradient = jax.jit(jax.grad(function))
        times.append(min(seconds(gradient, *args, calls=calls) for calls in (1, 20, 20, 20)))
    return times


def torus(p, grid):
    x, y = grid.coordinates()
    along = y * jnp.cos(p["axis"]) - x * jnp.sin(p["axis"])
    across, squash = x * jnp.cos(p["axis"]) + y * jnp.sin(p["axis"]), jnp.cos(p["inclination"])
    r = jnp.sqrt(across**2 + (along / squash) ** 2 + 1e-6)
    ring = jnp.exp(-(((r - p["radius"]) / p["width"]) ** 2) / 2)
    angle = p["axis"] + jnp.arctan2(-across, along / squash**2)
    return ring, p["degree"] * jnp.cos(2 * angle), p["degree"] * jnp.sin(2 * angle)


def log_likelihood(p, both):
    def with_torus(data):
        maps = zip(("intensity", "q_map", "u_map"), torus(p, data.source_grid), strict=True)
        sharp = {name: 0.0 for name in data.held if name.startswith("blur")}
        return p | sharp | {f"ring.{name}": own for name, own in maps}

    return sum(jaxleak.map_log_likelihood(with_torus(data), data) for data in both)


def torus_fits(folder):
    """Two observations of the torus, fitted twice in a way that every release knows."""
    ring, q, u = np.array(torus(TRUTH, jaxleak.Grid((240, 240), 0.5)), float)
    sky = {"intensity": ring, "q": q, "u": u, "pixel": 0.5, "center": CENTER, "background": 500}
    pixels = jaxleak.SkyGrid(jaxleak.Grid((36, 36), 3.0), *CENTER)
    rough = torus({name: p.start for name, p in SHAPE.items()}, pixels.grid)[0]
    source = ImageSource(
        "ring", intensity=jaxleak.SkyImage(np.array(rough), pixels.wcs), polarization=None
    )
    both = []
    for seed, (counts, roll) in enumerate([(4e5, 0.7), (1e5, 2.1)], 1):
        own = jaxleak.simulate_observation(
            f"{folder}/{seed}", counts=counts, roll=roll, seed=seed, du=1, **sky
        )
        both.append(
            jaxleak.prepare_maps(own, [source, Background()], model="exact", label=str(seed))
        )
    parameters, fits = SHAPE | both[0].parameters | both[1].parameters, []

    def fit():
        fits.append(jaxleak.fit_likelihood(log_likelihood, parameters, both))

    times = [seconds(fit), seconds(fit)]
    return times, [[fits[0].values[name], fits[0].errors[name]] for name in TRUTH]


def main():
    sources = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("JAXLEAK_EARLIER")])]
    found = []
    for source in sources:
        settings = os.environ | {"PYTHONPATH": source, "JAX_ENABLE_COMPILATION_CACHE": "false"}
        found.append(
            json.loads(subprocess.check_output([sys.executable, __file__, "--child"], env=settings))
        )
    for name, ((ours, predict), (times, fitted)) in zip(("now", "earlier"), found, strict=False):
        show(
            f"{name}: a gradient over that of predict", ours / predict, "<= 4", ours <= 4 * predict
        )
        show(f"{name}: the torus, first and second fit", times, digits=2)
        show(
            f"{name}: its pulls",
            [(v - t) / e for (v, e), t in zip(fitted, TRUTH.values(), strict=True)],
        )
    if len(found) > 1:
        faster = np.divide(found[1][1][0], found[0][1][0])
        show("the torus, times faster", faster, ">= 10", faster.min() >= 10)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["--child"]:
        with tempfile.TemporaryDirectory() as scratch:
            print(json.dumps([gradients(f"{scratch}/crab"), torus_fits(scratch)]))
    else:
        main()
