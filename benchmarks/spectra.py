"""Stokes spectra, fitted by an outside program, and their pulls.

    python benchmarks/spectra.py [fitter] [pulls]

`fitter` needs threeML 2.5.0, astromodels 2.5.1 and ixpepy 1.0.1: set JAXLEAK_FITTER to a Python
that has them, if this one does not.
`pulls` draws JAXLEAK_TRIALS observations (100), and models them to all orders, as they are drawn.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from instrument import lacks_ixpeobssim, run_xpobssim
from report import NoReference, run, show

import jaxleak
from jaxleak.io.sky import to_sky

CENTER = (83.633, 22.0145)
TRUTH = {"index": 2.0, "flux": 3e-9, "q": 0.10, "u": 0.0}
BESIDE = {"aperture": 14, "center": tuple(map(float, to_sky(0, 18, CENTER)))}


def fitter():
    """3ML with ixpepy on our files: index, flux, q and u, less the truth, in their errors"""
    python = os.environ.get("JAXLEAK_FITTER", sys.executable)
    probe = [python, "-c", "import importlib.metadata as m; m.version('ixpepy')"]
    if subprocess.run(probe, capture_output=True).returncode:
        raise NoReference("3ML and ixpepy are not installed: see the top of this script")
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
        script = Path(__file__).with_name("spectra_fitter.py")
        folders = [folder / str(number) for number in range(len(cases))]
        done = subprocess.run([python, script, *folders], capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode()[-2000:])
    lines = [line for line in done.stdout.splitlines() if line.startswith(b"RESULT")]
    for case, line in zip(cases, lines, strict=True):
        found = json.loads(line.removeprefix(b"RESULT"))
        pulls = [(found[key][0] - value) / found[key][1] for key, value in TRUTH.items()]
        if "left in" not in case:
            show(case, pulls, "within 3", np.abs(pulls).max() < 3, digits=1)
        else:
            show(case, pulls, digits=1)
        show("    q and its error", found["q"])


def pulls():
    """q and u of the summary, 14 arcsec at 18 from a source of 30,000 counts: mean and spread"""
    trials, found = int(os.environ.get("JAXLEAK_TRIALS", 100)), {"model": [], "counts": []}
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
    run([fitter, pulls])
