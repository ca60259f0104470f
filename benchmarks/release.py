"""Jobs beside an earlier release, on fixed inputs: how far their results have moved.

    JAXLEAK_EARLIER=FOLDER python benchmarks/release.py [correct aperture spectra fit calibrate]

FOLDER holds that release's package, as ``git archive`` gives it.
`whole_jobs.py` compares their times.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np
from report import has_reference, reference, show

import jaxleak


def simulate(folder):
    """Each observation, what the jobs are told of it, and its true q and u."""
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
            (truth.get("q", 0.0), truth.get("u", 0.0)),
        )
        for seed, (name, (truth, job)) in enumerate(cases.items())
    }
    if has_reference():
        simulated = reference() / "simulated"
        found["reference point"] = str(simulated / "point"), {}, (0.05, 0.0866)
        image = {"intensity": str(simulated / "nebula/intensity.fits")}
        found["reference nebula"] = str(simulated / "nebula"), image, (np.nan, np.nan)
    return found


def measure(cases, names):
    """For each case and job: values and their errors. The first two are q and u, or a and b."""

    def correct(observation, keywords):
        summary = jaxleak.correct_leakage(observation, **keywords).summary()
        pairs = [(summary, "q"), (summary, "u")]
        # Offsets count from where the source was first found, which may differ between releases.
        for row in summary["segments"]:
            row["west"] = -3600 * row["ra"] * np.cos(np.radians(observation.center[1]))
            row["north"] = 3600 * row["dec"]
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
    for name, (path, keywords, _) in cases.items():
        for job in jobs:
            if job is calibrate and "intensity" in keywords:
                continue
            yield f"{job.__name__}, {name}", job(jaxleak.read_observation(path), keywords)


def main():
    with tempfile.TemporaryDirectory() as folder:
        cases, results = simulate(folder), []
        words = ["--child", json.dumps(cases), *sys.argv[1:]]
        for source in (os.environ["JAXLEAK_EARLIER"], str(Path(__file__).parents[1])):
            settings = os.environ | {"PYTHONPATH": source}
            output = subprocess.check_output([sys.executable, __file__, *words], env=settings)
            results.append(json.loads(output))
    print("In sigma: the largest move of the first two values, and of all; then the distance of")
    print("the first two from the truth, before and now")
    for name, old in results[0].items():
        job, case = name.split(", ")
        (before, error), (after, _) = np.array([old, results[1][name]], float).swapaxes(1, 2)
        apart = np.abs(after - before) / error
        truth = (1.0, 1.0) if job == "calibrate" else cases[case][2]
        off = [np.linalg.norm((values[:2] - truth) / error[:2]) for values in (before, after)]
        met = apart[:2].max() <= 0.3 or off[1] < off[0]
        show(name, [apart[:2].max(), np.nanmax(apart), *off], "0.3, or nearer", met, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(dict(measure(json.loads(sys.argv[2]), sys.argv[3:]))))
    else:
        main()
