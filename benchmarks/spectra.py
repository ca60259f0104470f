"""Stokes spectra, fitted by an outside program, and their pulls.

    python benchmarks/spectra.py [fitter] [faint] [unmixed] [pulls]

The first three need an outside fitter: Sherpa; or threeML 2.5.0, astromodels 2.5.1 and ixpepy
1.0.1. Set JAXLEAK_FITTER to a Python that has one, if this one does not.
The last three draw JAXLEAK_TRIALS observations (100), and model them to all orders.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from instrument import lacks_ixpeobssim, run_xpobssim
from report import NoReference, run, show

import jaxleak
from jaxleak.io.sky import to_sky
from jaxleak.photons.flight import EventSpectrum

CENTER = (83.633, 22.0145)
TRUTH = {"index": 2.0, "flux": 3e-9, "q": 0.10, "u": 0.0}
BESIDE = {"aperture": 14, "center": tuple(map(float, to_sky(0, 18, CENTER)))}
TRIALS = int(os.environ.get("JAXLEAK_TRIALS", 100))


def outside_fitter():
    """A function that fits folders of spectra with 3ML, or else with Sherpa."""
    python = os.environ.get("JAXLEAK_FITTER", sys.executable)
    for package, script in {"ixpepy": "spectra_fitter.py", "sherpa": "spectra_sherpa.py"}.items():
        probe = [python, "-c", f"import importlib.metadata as m; m.version('{package}')"]
        if not subprocess.run(probe, capture_output=True).returncode:
            return partial(fitted_by, [python, Path(__file__).with_name(script)])
    raise NoReference("neither 3ML nor Sherpa is installed: see the top of this script")


def fitted_by(command, folders):
    done = subprocess.run([*command, *folders], capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode()[-2000:])
    lines = [line for line in done.stdout.splitlines() if line.startswith(b"RESULT")]
    return [json.loads(line.removeprefix(b"RESULT")) for line in lines]


def show_trials(name, found, truth):
    """The mean of each value, and the mean and spread of its pulls."""
    for key, true in truth.items():
        values, errors = np.transpose([one[key] for one in found])
        pulls, unit = (values - true) / errors, true if key == "flux" else 1
        figures = [values.mean() / unit, errors.mean() / unit, pulls.mean(), pulls.std(ddof=1)]
        met = abs(figures[2]) < 0.3 and abs(figures[3] - 1) < 0.15
        show(f"{name}, {key}", figures, "pulls 0 +- 0.3, 1 +- 0.15", met)


def fitter():
    """An outside fitter on our files: index, flux, q and u, less the truth, in their errors"""
    fit = outside_fitter()
    with tempfile.TemporaryDirectory() as name:
        folder, ring = Path(name), {"background": (150, 250)}
        shared = {"center": CENTER, "roll": 0.7, "exposure": 5e4, "as_flown": True} | TRUTH
        plain = jaxleak.simulate_observation(folder / "plain", seed=1, **shared)
        far = jaxleak.simulate_observation(
            folder / "far", seed=2, pointing=(0, 240), gray_filter=True, **shared
        )
        cases = {
            "60 arcsec, with background": (plain, ring),
            "4' off axis, gray filter": (far, {"aperture": 30}),
            "14 arcsec at 18": (plain, BESIDE),
            "  all orders": (plain, BESIDE | {"model": "exact"}),
            "  from the counts": (
                plain,
                BESIDE | {"model": "exact", "from_counts": True},
            ),
            "  leakage left in": (plain, BESIDE | {"leakage": False}),
        }
        if not lacks_ixpeobssim():
            norm = TRUTH["flux"] / (1.602177e-9 * np.log(4))
            laws = f"power_law({norm}, 2.0), constant(0.1), constant(0.0)"
            source = f"xPointSource('a', 30.0, 45.05, {laws})"
            events = run_xpobssim(name, source, 2, "--duration 60000")
            events = jaxleak.read_observation(events, caldb="ixpeobssim")
            cases["xpobssim, 3' off axis"] = events, {"aperture": 30, "leakage": False}
        for number, (events, keywords) in enumerate(cases.values()):
            jaxleak.measure_spectra(events, **keywords).save(folder / str(number))
        results = fit([folder / str(number) for number in range(len(cases))])
    for case, found in zip(cases, results, strict=True):
        pulls = [(found[key][0] - value) / found[key][1] for key, value in TRUTH.items()]
        if "left in" not in case:
            show(case, pulls, "within 3", np.abs(pulls).max() < 3, digits=1)
        else:
            show(case, pulls, digits=1)
        show("    q and its error", found["q"])


def faint():
    """Ungrouped faint spectra of 3 detectors: mean, error, and the pulls' mean and spread"""
    fit = outside_fitter()
    truth = TRUTH | {"flux": 3e-12, "q": 0.3}
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name, str(seed)) for seed in range(TRIALS)]
        for seed, folder in enumerate(folders):
            flown = {"rmf": True, "background_rate": 1.15e-3, "roll": 0.7, "overwrite": True}
            events = jaxleak.simulate_observation(
                Path(name, "events"), center=CENTER, seed=seed, **flown, **truth
            )
            result = jaxleak.measure_spectra(events, background=(150, 250), model="exact")
            result.save(folder)
        counts = result.summary()["regions"][0]["counts"]
        show_trials(f"{counts:.1g} events", fit(folders), truth)


def counts_per_flux(index):
    return EventSpectrum.power_law(index, (2.0, 8.0), True, False).rate.sum()


def unmixed():
    """A knot (index 1.6, u = 0.35) in a nebula (2.6, q = 0.1): mean, error, pulls' mean, spread"""
    fit, sky = outside_fitter(), jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), *CENTER)
    x, y = sky.grid.coordinates()
    distance, knot = np.hypot(x - 30, y - 15), {"index": 1.6, "flux": 1e-10, "q": 0.0, "u": 0.35}
    parts = [
        (np.exp(-(distance**2) / 50) * (distance < 12), knot),
        (np.exp(-(x**2 + y**2) / 3200) * (distance > 17), {"index": 2.6, "flux": 2e-9, "q": 0.1}),
    ]
    region = replace(jaxleak.Region.circle(*to_sky(30, 15, CENTER), 14.5), name="source")
    effects = {"roll": {1: 0.7}, "center": CENTER, "rmf": True}
    with tempfile.TemporaryDirectory() as name:
        for seed in range(TRIALS):
            image, lists = 0.0, []
            for number, (shape, truth) in enumerate(parts):
                own = {"intensity": jaxleak.SkyImage(shape, sky.wcs), "seed": 2 * seed + number}
                own |= {"du": 1, "exposure": 1e5, "overwrite": True}
                own["background_rate"] = 4e-3 * number
                path = jaxleak.simulate_observation(Path(name, "events"), **own, **effects, **truth)
                part = jaxleak.read_observation(path)
                lists.append(part.events(part.segments[0], CENTER).columns())
                image += shape / shape.sum() * truth["flux"] * counts_per_flux(truth["index"])
            events = {key: np.append(*(one[key] for one in lists)) for key in lists[0]}
            both = jaxleak.Observation.from_arrays({1: events}, **effects, screen=False)
            keywords = {"aperture": region, "intensity": jaxleak.SkyImage(image, sky.wcs)}
            keywords |= {"model": "exact", "background": (200, 300) if seed % 2 else None}
            jaxleak.measure_spectra(both, unmix=True, **keywords).save(Path(name, str(seed)))
        jaxleak.measure_spectra(both, **keywords).save(Path(name, "plain"))
        *found, plain = fit([Path(name, str(seed)) for seed in [*range(TRIALS), "plain"]])
    show("not unmixed: index and u", [plain["index"][0], plain["u"][0]])
    show_trials("unmixed", found, knot)


def pulls():
    """q and u of the summary, 14 arcsec at 18 from a source of 30,000 counts: mean and spread"""
    trials, found = TRIALS, {"model": [], "counts": []}
    psf, truth = jaxleak.load_psf(1), {"q": 0.3, "u": -0.2}
    for seed in range(trials):
        photons = jaxleak.draw_photons(psf, 30_000, np.random.default_rng(seed), **truth)
        events = jaxleak.Observation.from_arrays({1: photons}, center=CENTER, roll={1: 0.0})
        for name, own in found.items():
            keywords = BESIDE | {"from_counts": name == "counts", "model": "exact"}
            result = jaxleak.measure_spectra(events, **keywords)
            (row,) = result.summary()["regions"]
            own.append([(row[key] - value) / row[f"{key}_err"] for key, value in truth.items()])
    for name, own in found.items():
        mean, spread = np.mean(own, 0), np.std(own, 0, ddof=1)
        met = np.all(np.abs(mean) < 0.3) and np.all(np.abs(spread - 1) < 0.15)
        show(f"from the {name}, {trials} trials", [*mean, *spread], "0 +- 0.3, 1 +- 0.15", met)


if __name__ == "__main__":
    run([fitter, faint, unmixed, pulls])
