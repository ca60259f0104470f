"""Jobs beside an earlier release, in one run: results, and first and second calls.

    JAXLEAK_EARLIER=FOLDER python benchmarks/release.py [correct aperture spectra fit calibrate]

FOLDER holds that release's package, as ``git archive`` gives it.
Times are CPU seconds, with no compilation cache.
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

import numpy as np
from report import has_reference, reference, show

import jaxleak


def simulate(folder):
    """Six observations, and what each job is told of them."""
    crab = str(files("ixpeobssim") / "config/fits/crab_0p3_10p0_keV.fits")
    sky = jaxleak.SkyGrid(jaxleak.Grid((45, 45), 3.0), 10.0, -30.0)
    jaxleak.write_image(
        nebula := f"{folder}/nebula.fits", jaxleak.make_nebula(sky.grid).intensity, sky
    )
    cases = {
        "bright point": ({"counts": 3e5, "q": 0.1, "offset": (9, -4), "blur": 2.0}, {}),
        "faint point": ({"counts": 3e3, "u": 0.3, "background": 100}, {"weights": "mu"}),
        "neural net": ({"counts": 5e4, "recon": "nn", "background": 300}, {"model": "exact"}),
        "nebula": ({"counts": 2e5, "intensity": nebula, "q": -0.2}, {"intensity": nebula}),
        "Crab": ({"counts": 3e5, "intensity": crab, "u": 0.2}, {"intensity": crab}),
        "as flown": ({"counts": 1e5, "q": 0.2, "as_flown": True, "offset": (100, 60)}, {}),
    }
    found = {
        name: (
            str(jaxleak.simulate_observation(f"{folder}/{seed}", seed=seed, roll=1.0, **truth)),
            job,
        )
        for seed, (name, (truth, job)) in enumerate(cases.items())
    }
    if has_reference():
        simulated = reference() / "simulated"
        found["reference point"] = str(simulated / "point"), {}
        image = {"intensity": str(simulated / "nebula/intensity.fits")}
        found["reference nebula"] = str(simulated / "nebula"), image
    return found


def measure(cases, names):
    """For each case and job: values, their errors, and the times of two calls."""

    def correct(observation, keywords):
        summary = jaxleak.correct_leakage(observation, **keywords).summary()
        pairs = [(summary, "q"), (summary, "u")]
        names = ("west", "north", "blur", "flux", "background")
        pairs += [(row, name) for row in summary["segments"] for name in names]
        return [[row[name], row[f"{name}_err"]] for row, name in pairs]

    def aperture(observation, keywords):
        found = jaxleak.measure_aperture(observation, aperture=12.0, **keywords)
        return [[found.q[0], found.q_err[0]], [found.u[0], found.u_err[0]]]

    def spectra(observation, keywords):
        chosen = {key: value for key, value in keywords.items() if key != "weights"}
        (row,) = jaxleak.measure_spectra(observation, aperture=30.0, **chosen).summary()["regions"]
        return [[row[name], row[f"{name}_err"]] for name in "qu"]

    def fit(observation, keywords):
        image, model = keywords.get("intensity"), keywords.get("model", "taylor")
        found = jaxleak.fit_events(observation, intensity=image, model=model)
        names = [name for name in found.values if name.startswith(("source", "offset"))]
        return [[found.values[name], found.errors[name]] for name in names]

    def calibrate(observation, keywords):
        model = keywords.get("model", "taylor")
        found = jaxleak.calibrate_psfs(observation, model=model, prior_weight=30).summary()
        return [[found[name], found[f"{name}_err"]] for name in "ab"]

    jobs = [
        job
        for job in (correct, aperture, spectra, fit, calibrate)
        if job.__name__ in names or not names
    ]
    for name, (path, keywords) in cases.items():
        for job in jobs:
            if job is calibrate and "intensity" in keywords:
                continue
            times = []
            for _ in range(2):
                start = time.process_time()
                values = job(jaxleak.read_observation(path), keywords)
                times.append(time.process_time() - start)
            yield f"{job.__name__}, {name}", (values, times)


def main():
    with tempfile.TemporaryDirectory() as folder:
        cases, results = json.dumps(simulate(folder)), []
        words = ["--child", cases, *sys.argv[1:]]
        for source in (os.environ["JAXLEAK_EARLIER"], str(Path(__file__).parents[1])):
            settings = os.environ | {"PYTHONPATH": source, "JAX_ENABLE_COMPILATION_CACHE": "false"}
            output = subprocess.check_output([sys.executable, __file__, *words], env=settings)
            results.append(json.loads(output))
    print("Largest difference in sigma: of q and u, and of all; then two calls' times, as ratios")
    for name, (old, old_times) in results[0].items():
        new, new_times = results[1][name]
        (before, error), (after, _) = np.transpose(old), np.transpose(new)
        apart, slower = np.abs(after - before) / error, np.divide(new_times, old_times)
        figures = [apart[:2].max(), apart.max(), *slower]
        show(name, figures, "0.3, 0.3, 1.2, 1.2", apart.max() <= 0.3 and slower.max() <= 1.2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(dict(measure(json.loads(sys.argv[2]), sys.argv[3:]))))
    else:
        main()
