"""Run every job on small inputs, and lower each program that it compiles for CUDA.

This replaces `jax.jit` before jaxleak is imported, so it needs a process of its own. It prints one
JSON object: the functions that were traced, and the custom calls of each lowered program.
"""

import json
import re
import sys
import warnings
from functools import update_wrapper
from pathlib import Path

import jax
import numpy as np
import numpyro.infer.hmc  # noqa: F401 (imported before jax.jit is replaced)
import optax  # noqa: F401

real_jit, made, traced, programs, seen = jax.jit, set(), set(), {}, set()


def exporting_jit(function, **options):
    jitted, name = real_jit(function, **options), f"{function.__module__}.{function.__name__}"
    if not name.startswith("jaxleak"):
        return jitted
    made.add(name)

    def call(*args, **keywords):
        traced.add(name)
        leaves, tree = jax.tree.flatten((args, keywords))
        label = " ".join([name, *(a.__name__ for a in args if hasattr(a, "__name__"))])
        key = label, str(tree), *(leaf for leaf in leaves if isinstance(leaf, str))
        if key not in seen and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            seen.add(key)
            text = jax.export.export(jitted, platforms=["cuda"])(*args, **keywords).mlir_module()
            calls = re.findall(r'custom_call\s*@"?([\w.$]+)', text)
            programs[label] = sorted({*programs.get(label, ()), *calls})
        return jitted(*args, **keywords)

    return update_wrapper(call, function)


def run_jobs(folder):
    import jaxleak

    sky = jaxleak.SkyGrid(jaxleak.Grid((15, 15), 6.0), 10.0, 20.0)
    jaxleak.write_image(
        image := folder / "image.fits", jaxleak.make_nebula(sky.grid).intensity, sky
    )
    truth = {"counts": 30_000, "pulsed_fraction": 0.3, "background": 100}
    point = jaxleak.simulate_observation(folder / "point", du=1, seed=0, **truth)
    truth = {"intensity": image, "q": 0.3, "pulsed_fraction": 0.0, "background": 100}
    nebula = jaxleak.simulate_observation(folder / "nebula", du=1, seed=0, **truth)
    params, compact = jaxleak.LeakageParams.from_power_law(2.0), jaxleak.load_psf(1)
    pixels = jaxleak.ImagePSF(np.outer(np.hanning(21), np.hanning(21)) / 100, 3.0)

    for psf in (compact, pixels):
        for model in ("taylor", "exact"):
            response = jaxleak.build_response(psf, params, sky.grid, 0.7, model=model)
            jaxleak.predict(response, np.ones(sky.shape), 0.1)
    jaxleak.aperture_leakage(compact, params, diameter=30.0)
    jaxleak.correct_leakage(point, size=60, background=(100, 200)).coarse()
    faint = jaxleak.simulate_observation(folder / "faint", du=1, counts=1e4, background=3e3, seed=0)
    jaxleak.correct_leakage(faint, from_counts=True)
    flown = jaxleak.simulate_observation(folder / "flown", du=1, as_flown=True, seed=0)
    jaxleak.correct_leakage(flown, size=60)
    jaxleak.measure_aperture(nebula, aperture=20.0, intensity=image, align="radial")
    jaxleak.measure_spectra(point, aperture=20.0, from_counts=True)
    jaxleak.measure_spectra(nebula, aperture=20.0)
    jaxleak.correct_leakage(point, size=60, psf="symmetric")
    pulsar = {"point_sources": sky.center, "phase_bins": 2}
    jaxleak.extract_polarization(nebula, intensity=image, samples=4, fit_intensity=True, **pulsar)
    jaxleak.extract_polarization(nebula, size=90, samples=4)
    for options in ({}, {"prior": "edge"}, {"method": "paper"}):
        jaxleak.extract_polarization(nebula, intensity=image, samples=4, **options)
    jaxleak.calibrate_psfs(point, prior_weight=30)
    start = jaxleak.ImagePSF(compact.density(*jaxleak.Grid((201, 201), 3.0).coordinates()) * 9, 3.0)
    jaxleak.calibrate_psfs(point, prior_weight=30, family="compact", fit="psf", psf=start)

    jaxleak.fit_events(nebula, intensity=image, polarization="radial")
    swing = [jaxleak.PointSource(polarization=jaxleak.rotating_vector()), jaxleak.Background()]
    jaxleak.plot_law(jaxleak.fit_events(point, swing, radius=40))
    fit = jaxleak.fit_events(point, radius=40, model="exact")
    jaxleak.repeat_fit(fit, 4, resample=True)
    jaxleak.fit_events(point, radius=40, compare=["rotating"])
    jaxleak.plan_observation(counts=1e4, exposure=1e4, du=1, radius=40)
    data = fit.data
    jaxleak.event_log_likelihood(data.start, data)
    exporting_jit(jax.grad(jaxleak.event_log_likelihood))(data.start, data)

    def smooth(values, maps):
        return jaxleak.map_log_likelihood(values, maps) - 100 * (values["source.q_map"] ** 2).sum()

    maps = jaxleak.prepare_maps(nebula, [jaxleak.ImageSource(intensity=image)])
    q_map = jaxleak.Parameter(maps.held["source.q_map"], -1, 1)
    jaxleak.fit_likelihood(smooth, maps.parameters | {"source.q_map": q_map}, maps)
    maps.expected(maps.start)

    def binned(values, unit, observed):
        return jaxleak.binned_log_likelihood(values["counts"] * unit, observed)

    unit = jaxleak.predict_point(compact, params, sky.grid)
    free = {"counts": jaxleak.Parameter(900.0, 0)}
    jaxleak.sample_posterior(binned, free, unit, 1000 * unit, samples=10, warmup=10)
    large = {"x": jaxleak.Parameter(np.ones(201))}  # which goes to NUTS
    jaxleak.sample_posterior(lambda values: -(values["x"] ** 2).sum(), large, samples=4, warmup=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_disable_most_optimizations", True)  # each runs only to reach the next
    jax.jit, jax.default_backend = exporting_jit, lambda: "gpu"  # the branches that a GPU takes
    run_jobs(Path(sys.argv[1]))
    print(json.dumps({"made": sorted(made), "traced": sorted(traced), "programs": programs}))
