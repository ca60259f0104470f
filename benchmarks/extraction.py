"""Accuracy and error bars of the extraction.

    python benchmarks/extraction.py [nebulae events family coverage unpolarized misfit counts large]
    [JAXLEAK_EARLIER=FOLDER] python benchmarks/extraction.py [earlier command]

The first two parts need JAXLEAK_REFERENCE. FOLDER holds release 0.1.0, as ``git archive`` gives it.
The last part times LeakageLib too, if it is importable.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import whole_jobs
from astropy.io import fits
from report import reference, run, show, sky_psfs
from speed_baselines import HAS_LEAKAGELIB, LeakageLib

import jaxleak
from jaxleak.jobs.extract.priors import Lattice, matern_power
from jaxleak.photons.nebulae import FIELDS, SHAPES, draw_maps

GRID = jaxleak.Grid((61, 61), 110 / 37)
PRIORS = ("gp", "laplacian", "edge", "tv")
TARGETS = {"torus": ((0.120, 0.158, 0.225), 0.110), "letters": ((0.160, 0.195, 0.265), 0.135)}


def built_in(grid, kind="compact", **options):
    params = jaxleak.LeakageParams.from_power_law(2.0)
    return [
        jaxleak.build_response(jaxleak.load_psf(du, kind), params, grid, 2.1 * du, **options)
        for du in (1, 2, 3)
    ]


def reference_nebula(name):
    """A file of `nebulae/`, and the responses that made it."""
    data = dict(np.load(reference() / f"nebulae/{name}.npz"))
    nodes = np.genfromtxt(reference() / "nebulae/params.csv", delimiter=",", names=True)
    params = jaxleak.LeakageParams(**{key: nodes[key] for key in nodes.dtype.names})
    grid = jaxleak.Grid(data["intensity"].shape, float(data["pixel"]))
    rolled = zip(sky_psfs(), data["rolls"], strict=True)
    return data, [jaxleak.build_response(psf, params, grid, roll=roll) for psf, roll in rolled]


def error(fit, q, u, mask):
    return np.hypot(fit.q - q, fit.u - u)[mask].mean()


def covered(fit, q, u, mask):
    return np.mean([(abs(fit.q - q) < fit.q_err)[mask], (abs(fit.u - u) < fit.u_err)[mask]])


def nebulae():
    """The reference nebulae at 1e7, 1e6 and 1e5 counts per detector"""
    for name, (targets, best) in TARGETS.items():
        data, responses = reference_nebula(name)
        truth = data["q"], data["u"], data["mask"]

        def fit(counts, data=data, responses=responses, **options):
            maps = data[f"observed_{counts}"]
            return jaxleak.extract(maps, responses, data["intensity"], **options)

        fits = [fit(counts) for counts in ("1e7", "1e6", "1e5")]
        errors = np.array([error(found, *truth) for found in fits])
        show(f"{name}: mean error", errors, f"{targets}", all(errors <= targets), 4)
        shares = np.array([covered(found, *truth) for found in fits])
        show(f"{name}: within 1 sigma", shares, "0.55 to 0.85", all(abs(shares - 0.7) <= 0.15))
        others = [fit("1e7", prior=prior) for prior in PRIORS[1:]] + [fit("1e7", method="paper")]
        errors = [error(found, *truth) for found in others]
        show("  1e7: laplacian, edge, tv, paper", errors, f"best <= {best}", min(errors) <= best)
        show("  within 1 sigma", [covered(found, *truth) for found in others])
        assert all(found.converged for found in fits + others)


def events():
    """simulated/nebula, from its event files, with the compact and the sky PSFs"""
    folder = reference() / "simulated/nebula"
    q, u, mask = (fits.getdata(folder / "truth.fits", name) for name in ("QN", "UN", "MASK"))
    found = [
        jaxleak.extract_polarization(folder, intensity=folder / "intensity.fits", psf=psf)
        for psf in ("compact", reference() / "psf/sky")
    ]
    errors = [error(fit, q, u, mask > 0) for fit in found]
    show("mean error", errors, "<= 0.19", max(errors) <= 0.19)
    show("within 1 sigma", [covered(fit, q, u, mask > 0) for fit in found])


def family():
    """Our own nebulae, three shapes in each row: gp, laplacian, edge, tv"""
    responses, table = built_in(GRID), []
    for row, (field, counts) in enumerate(product(FIELDS, (1e7, 1e6, 1e5))):
        scores = []
        for seed, shape in enumerate(SHAPES, start=100 + 3 * row):
            source = jaxleak.make_nebula(GRID, seed, shape=shape, field=field)
            truth = source.q, source.u, source.mask
            expected = jaxleak.predict(responses, counts * source.intensity, source.q, source.u)
            maps = draw_maps(expected, seed), responses, source.intensity
            found = [jaxleak.extract(*maps, prior=p, samples=16 * (p == "gp")) for p in PRIORS]
            scores.append([error(fit, *truth) for fit in found] + [covered(found[0], *truth)])
        table.append(np.mean(scores, axis=0))
        show(f"{field}, {counts:.0e}", table[-1][:4], f"gp covers {table[-1][4]:.2f}")
    means = np.mean(table, axis=0)
    show("mean error", means[:4], "the default is best", means[:4].argmin() == 0)


def coverage():
    """Truth drawn from the prior, 1e6 counts: with the true weight, and with the evidence's"""
    responses, source = built_in(GRID), jaxleak.make_nebula(GRID, 1)
    lattice, rng = Lattice.around(GRID.shape), np.random.default_rng(7)
    amplitude = np.sqrt(lattice.power(matern_power, 30.0, 8.0))
    shares = []
    for _ in range(100):
        white = np.fft.rfft2(rng.standard_normal((2, *lattice.shape)))
        q, u = np.fft.irfft2(white * amplitude, lattice.shape)[:, :61, :61]
        maps = draw_maps(jaxleak.predict(responses, 1e6 * source.intensity, q, u), rng)
        choices = {"prior_weight": 30.0, "length": 8.0 * GRID.pixel}, {}
        inputs = maps, responses, source.intensity
        fits = [jaxleak.extract(*inputs, **known) for known in choices]
        shares.append([covered(fit, q, u, source.mask) for fit in fits])
    mean = np.mean(shares, axis=0)
    show("within 1 sigma", mean, "0.68 +- 0.03", all(abs(mean - 0.68) <= 0.03))
    show("  standard error", np.std(shares, axis=0) / np.sqrt(len(shares)))


def unpolarized():
    """An unpolarized nebula and point source of equal flux, at 1e7, 1e6 and 1e5 counts"""
    responses, shares = built_in(GRID), []
    for counts, seed in product((1e7, 1e6, 1e5), range(6)):
        source = jaxleak.make_nebula(GRID, seed, shape=SHAPES[seed % 3])
        maps = draw_maps(jaxleak.predict(responses, counts * source.intensity), seed + int(counts))
        fit = jaxleak.extract(maps, responses, source.intensity)
        shares.append(np.mean(fit.significance[source.mask] > 3))
    percent = 100 * np.reshape(shares, (3, -1)).mean(1)
    show("pixels above 3 sigma, percent", percent, "<= 0.27", all(percent <= 0.27))


def misfit():
    """A wrong model at 1e7 counts: mean error with systematic=0 and by default; its coverage"""
    source, true = jaxleak.make_nebula(GRID, 2), built_in(GRID, model="exact")
    truth = source.q, source.u, source.mask
    maps = draw_maps(jaxleak.predict(true, 1e7 * source.intensity, source.q, source.u), 2)
    cases = {
        "the right model": true,
        "Taylor for exact": built_in(GRID),
        "1 arcsec off": built_in(GRID, model="exact", offset=(1.0, 0.0)),
        "the symmetric PSF": built_in(GRID, "symmetric", model="exact"),
    }
    warnings.filterwarnings("ignore", "the model misses")
    for name, responses in cases.items():
        fits = [jaxleak.extract(maps, responses, source.intensity, systematic=s) for s in (0, None)]
        figures = [*(error(fit, *truth) for fit in fits), covered(fits[1], *truth)]
        show(name, figures, f"systematic {fits[1].systematic:.3f}")


def counts():
    """Photons of a nebula with a point: mean error and chi2, without `from_counts` and with it"""
    sky, worst = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), 83.633, 22.0145), 0.0
    source = jaxleak.make_nebula(sky.grid, 2, shape="wind", field="toroidal")
    image, truth = jaxleak.SkyImage(source.intensity, sky.wcs), (source.q, source.u, source.mask)
    for seed, photons in enumerate((3e6, 2e5, 1e4)):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            drawn = {"intensity": image, "q": source.q, "u": source.u, "counts": photons}
            jaxleak.simulate_observation(folder, roll=0.7, seed=seed, overwrite=True, **drawn)
            for name, roll in (("right", 0.7), ("90 degrees off", 0.7 + np.pi / 2)):
                events = jaxleak.read_observation(folder, roll=roll)
                fits = [
                    jaxleak.extract_polarization(events, intensity=image, from_counts=on, samples=0)
                    for on in (False, True)
                ]
                errors = [error(fit, *truth) for fit in fits]
                needed = f"systematic {fits[0].systematic:.3f} {fits[1].systematic:.3f}"
                show(f"{photons:.0e}, roll {name}", errors + [fit.chi2 for fit in fits], needed)
                worst = max(worst, errors[1] / errors[0])
    show("largest ratio of the errors", worst, "<= 1.01", worst <= 1.01)


def large():
    """A field of 256 x 256 pixels"""
    grid = jaxleak.Grid((256, 256), GRID.pixel)
    responses, source = built_in(grid), jaxleak.make_nebula(grid, 3)
    maps = draw_maps(jaxleak.predict(responses, 1e7 * source.intensity, source.q, source.u), 3)
    fit = jaxleak.extract(maps, responses, source.intensity)
    truth = source.q, source.u, source.mask
    show("mean error, within 1 sigma", [error(fit, *truth), covered(fit, *truth)], fit.status)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    show("peak memory of this process, GB", peak, "<= 4", peak <= 4)


SAME_METHOD = """
import json, sys, warnings
import jaxleak

grid, params = jaxleak.Grid((31, 31), 4.0), jaxleak.LeakageParams.from_power_law(2.0)
responses = [jaxleak.build_response(jaxleak.load_psf(du), params, grid, du) for du in (1, 2, 3)]
found = []
with warnings.catch_warnings(record=True) as said, jaxleak.checkpointing(sys.argv[1]):
    for seed, counts in enumerate((1e7, 3e6, 1e6, 3e5, 1e5)):
        source = jaxleak.make_nebula(grid, seed)
        maps = jaxleak.predict(responses, counts * source.intensity, source.q, source.u)
        fit = jaxleak.extract(maps, responses, source.intensity)
        found.append([a[source.mask].tolist() for a in (fit.q, fit.u, fit.q_err)])
print(json.dumps([found, [str(one.message) for one in said]]))
"""


def earlier():
    """Five noiseless nebulae from arrays, beside release 0.1.0, and from its checkpoint"""
    if "JAXLEAK_EARLIER" not in os.environ:
        return print("  skipped, as JAXLEAK_EARLIER is not set")
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-c", SAME_METHOD, "state.npz"]
        (old, _), (new, said) = (
            json.loads(
                subprocess.check_output(words, cwd=folder, env=os.environ | {"PYTHONPATH": p})
            )
            for p in (os.environ["JAXLEAK_EARLIER"], str(Path(__file__).resolve().parents[1]))
        )
    changes = [np.abs(np.subtract(a, b)) / a[2] for a, b in zip(old, new, strict=True)]
    worst = np.max([change.max(1) for change in changes], axis=0)
    show("largest change of q, u, q_err, in sigma", worst, "<= 0.05", worst.max() <= 0.05)
    return print(f"  of the checkpoint: {'; '.join(said) or 'all its stages still apply'}")


def command():
    """The whole command at 61 x 61 pixels, with weight and errors: CPU seconds"""
    if hasattr(os, "sched_setaffinity"):  # on one core, LeakageLib's clock counts CPU time too
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        whole_jobs.simulate(Path(folder), {"nebula"})
        cold, warm, _ = whole_jobs.cold_and_warm(
            "extract", Path(__file__).resolve().parents[1], folder
        )
    show("first and second run", [cold, warm], digits=1)
    if not HAS_LEAKAGELIB:
        return print("  skipped: LeakageLib, which is not importable")
    source = jaxleak.make_nebula(GRID)
    maps = draw_maps(jaxleak.predict(built_in(GRID), 3e5 * source.intensity, 0.1), 0)
    theirs = LeakageLib(source.intensity, (2.1, 4.2, 6.3)).extraction_seconds(maps)
    return show("LeakageLib; over ours", [theirs, theirs / warm], ">= 100", theirs >= 100 * warm, 1)


if __name__ == "__main__":
    run([nebulae, events, family, coverage, unpolarized, misfit, counts, large, earlier, command])
