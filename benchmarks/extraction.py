"""Accuracy and error bars of the extraction.

    python benchmarks/extraction.py [nebulae priors events family unpolarized regions misfit counts]
    [JAXLEAK_EARLIER=FOLDER] python benchmarks/extraction.py [large earlier command]

The first three parts need JAXLEAK_REFERENCE. FOLDER holds release 0.2.0, as ``git archive`` gives
it. The last part times LeakageLib too, if it is importable.
"""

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
from chandra import beam_score
from report import reference, run, show, sky_psfs
from speed_baselines import HAS_LEAKAGELIB, LeakageLib

import jaxleak
from jaxleak.photons.nebulae import FIELDS, SHAPES, draw_maps

GRID = jaxleak.Grid((61, 61), 110 / 37)
PRIORS = ("gp", "laplacian", "edge", "tv")
# The mean errors of release 0.2.0 at 1e7, 1e6 and 1e5 counts, on the same maps.
BEFORE = {"torus": (0.119, 0.156, 0.221), "letters": (0.155, 0.187, 0.246)}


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


def show_coverage(fits, intensity, q, u, mask):
    shares = np.array([covered(found, q, u, mask) for found in fits])
    show("  within 1 sigma", shares, "0.58 to 0.80", all(abs(shares - 0.69) <= 0.11))
    shares, above = np.transpose([beam_score(one, intensity, q + 1j * u, mask) for one in fits])
    show("  in the beam", shares, "0.60 to 0.78", all(abs(shares - 0.69) <= 0.09))
    show("  degrees above their limit", above, "<= 0.02", all(above <= 0.02))


def nebulae():
    """The reference nebulae at 1e7, 1e6 and 1e5 counts per detector"""
    for name, before in BEFORE.items():
        data, responses = reference_nebula(name)
        truth, maps = (data["q"], data["u"], data["mask"]), [data[f"observed_1e{n}"] for n in "765"]
        fits = [jaxleak.extract(one, responses, data["intensity"]) for one in maps]
        errors = np.array([error(found, *truth) for found in fits])
        show(f"{name}: mean error", errors, digits=4)
        show("  over that of 0.2.0", errors / before, "<= 1.05", all(errors / before <= 1.05))
        show_coverage(fits, data["intensity"], *truth)
        assert all(found.converged for found in fits)


def priors():
    """The reference nebulae at 1e7 counts: laplacian, edge, tv, and the paper's method"""
    for name in BEFORE:
        data, responses = reference_nebula(name)
        truth, inputs = (data["q"], data["u"], data["mask"]), (responses, data["intensity"])
        choices = [{"prior": prior} for prior in PRIORS[1:]] + [{"method": "paper"}]
        fits = [jaxleak.extract(data["observed_1e7"], *inputs, **one) for one in choices]
        show(f"{name}: mean error", [error(found, *truth) for found in fits])
        show("  within 1 sigma", [covered(found, *truth) for found in fits])
        assert all(found.converged for found in fits)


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
    """Our own nebulae at 1e7, 1e6 and 1e5 counts, one of each shape"""
    responses = built_in(GRID)
    for row, field in enumerate(FIELDS):
        scores = []
        for seed, (shape, counts) in enumerate(zip(SHAPES, (1e7, 1e6, 1e5), strict=True), 3 * row):
            source = jaxleak.make_nebula(GRID, seed, shape=shape, field=field)
            expected = jaxleak.predict(responses, counts * source.intensity, source.q, source.u)
            found = jaxleak.extract(draw_maps(expected, seed), responses, source.intensity)
            scores.append([f(found, source.q, source.u, source.mask) for f in (error, covered)])
        show(f"{field}: mean error", np.transpose(scores)[0])
        show("  within 1 sigma", np.transpose(scores)[1])


def unpolarized():
    """An unpolarized nebula and point source of equal flux, at 1e7, 1e6 and 1e5 counts"""
    responses, rows = built_in(GRID), []
    for counts, seed in product((1e7, 1e6, 1e5), range(6)):
        source = jaxleak.make_nebula(GRID, seed, shape=SHAPES[seed % 3])
        maps = draw_maps(jaxleak.predict(responses, counts * source.intensity), seed + int(counts))
        fit = jaxleak.extract(maps, responses, source.intensity)
        shares = [np.mean(one.significance[source.mask] > 3) for one in (fit, fit.beam)]
        rows.append([*shares, fit.summary()["beam"]["peak_after_trials"] > 2.576, bool(fit.knots)])
    percent = 100 * np.mean(rows, axis=0)
    show("above 3 sigma, percent: pixels; beams", percent[:2], "<= 0.27", all(percent[:2] <= 0.27))
    show("maps with a detection; with a knot", percent[2:], "<= 1 percent", all(percent[2:] <= 1))


def regions():
    """Means in 16 circles of each of three nebulae: pulls along the true polarization, and rms"""
    responses, rng, (x, y) = built_in(GRID), np.random.default_rng(0), GRID.coordinates()
    for counts in (3e5, 3e6):
        pulls = []
        for shape, field in zip(SHAPES, FIELDS, strict=False):
            source = jaxleak.make_nebula(GRID, 1, shape=shape, field=field)
            expected = jaxleak.predict(responses, counts * source.intensity, source.q, source.u)
            found = jaxleak.extract(draw_maps(expected, rng), responses, source.intensity)
            for place in rng.uniform(25, 50, 16) * np.exp(2j * np.pi * rng.random(16)):
                inside = abs(x + 1j * y - place) < rng.choice([12, 20])
                truth = np.average(source.q + 1j * source.u, weights=inside * source.intensity)
                mean = found.mean_polarization(inside, prior_free=True)
                pulls.append((mean.q + 1j * mean.u - truth) / mean.q_err * abs(truth) / truth)
        show(f"{counts:.0e} counts", [np.mean(pulls).real, np.mean(np.abs(pulls) ** 2 / 2) ** 0.5])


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


SAME_MAPS = """
import sys
import jaxleak, numpy as np

grid, params = jaxleak.Grid((61, 61), 110 / 37), jaxleak.LeakageParams.from_power_law(2.0)
responses = [jaxleak.build_response(jaxleak.load_psf(n), params, grid, 2.1 * n) for n in (1, 2, 3)]
given = np.load("maps.npz")
fits = [jaxleak.extract(maps, responses, given["intensity"], samples=0) for maps in given["maps"]]
np.save("found.npy", [fit.q + 1j * fit.u for fit in fits])
"""


def earlier():
    """Five knots of 50% and 11 arcsec in radius, and a smooth field, at 1e7, 1e6 and 1e5 counts"""
    source, responses, (x, y) = (
        jaxleak.make_nebula(GRID, 3, shape="clumps"),
        built_in(GRID),
        GRID.coordinates(),
    )
    knots = [np.abs(x + 1j * y - 38 * np.exp(0.3j + 1.257j * k)) < 11 for k in range(5)]
    skies = {
        "knots": (sum(0.5 * np.exp(2.3j * k) * inside for k, inside in enumerate(knots)), 0.8),
        "smooth": (0.3 * np.exp(1j * (x / 50 + y / 90)), 1.0),
    }
    for name, (p, most) in skies.items():
        p = np.where(source.intensity > 0.1, 0, p)
        truth, unit = (
            (p.real, p.imag, source.mask),
            jaxleak.predict(responses, source.intensity, p.real, p.imag),
        )
        maps = [draw_maps(unit * counts, seed) for seed in range(2) for counts in (1e7, 1e6, 1e5)]
        fits = [jaxleak.extract(one, responses, source.intensity) for one in maps]
        errors = np.reshape([error(found, *truth) for found in fits], (-1, 3)).mean(0)
        show(f"{name}: mean error of two trials", errors, digits=4)
        show_coverage(fits, source.intensity, *truth)
        if name == "knots":
            shares = np.array([covered(found, *truth[:2], np.any(knots, 0)) for found in fits])
            show("  inside the knots", shares, ">= 0.45", all(shares >= 0.45))
            show("  knots listed", [len(found.knots) for found in fits], digits=0)
        if "JAXLEAK_EARLIER" not in os.environ:
            print("  skipped: release 0.2.0, as JAXLEAK_EARLIER is not set")
            continue
        with tempfile.TemporaryDirectory() as folder:
            np.savez(f"{folder}/maps.npz", maps=maps, intensity=source.intensity)
            settings = os.environ | {"PYTHONPATH": os.environ["JAXLEAK_EARLIER"]}
            subprocess.check_call([sys.executable, "-c", SAME_MAPS], cwd=folder, env=settings)
            before = np.abs(np.load(f"{folder}/found.npy") - p)[:, source.mask].mean(1)
        over = errors / before.reshape(-1, 3).mean(0)
        show("  error over that of 0.2.0", over, f"<= {most}", all(over <= most))


def command():
    """The whole command at 61 x 61 pixels, with weight and errors: CPU seconds"""
    if hasattr(os, "sched_setaffinity"):  # on one core, LeakageLib's clock counts CPU time too
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        whole_jobs.simulate(Path(folder), {"image"})
        (cold, warm, _), _ = whole_jobs.cold_and_warm(
            "extract", Path(__file__).resolve().parents[1], folder
        )
    show("first and second run", [cold, warm], digits=1)
    if not HAS_LEAKAGELIB:
        return print("  skipped: LeakageLib, which is not importable")
    source = jaxleak.make_nebula(GRID)
    maps = draw_maps(jaxleak.predict(built_in(GRID), 3e5 * source.intensity, 0.1), 0)
    theirs = LeakageLib(source.intensity, (2.1, 4.2, 6.3)).extraction_seconds(maps)
    ratios = theirs / cold, theirs / warm
    return show("LeakageLib; over ours", [theirs, *ratios], ">= 60", min(ratios) >= 60, 1)


if __name__ == "__main__":
    run(
        [
            nebulae,
            priors,
            events,
            family,
            unpolarized,
            regions,
            misfit,
            counts,
            large,
            earlier,
            command,
        ]
    )
