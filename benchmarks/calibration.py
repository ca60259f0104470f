"""Accuracy of the built-in PSFs, the exact model, aperture leakage and sky calibration.

    python benchmarks/calibration.py [compact exact apertures holdout scales ratio faint]

Three figures on a line are DU1, DU2 and DU3. All photons come from the published sky PSFs.
JAXLEAK_TRIALS sets the number of simulations of `scales` and `ratio`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from report import reference, run, show, sky_psfs

import jaxleak
from jaxleak import Grid, LeakageParams, predict_point
from jaxleak.infer.maps import brightest
from jaxleak.jobs.calibrate.cutouts import SCALE, Cutout, SourceMap
from jaxleak.jobs.calibrate.settings import CalibrationSettings, calibrate_maps, scales_without_psf
from jaxleak.jobs.calibrate.wings import encircled_energy
from jaxleak.model.instrument import Instrument
from jaxleak.model.psf import STENCIL
from jaxleak.photons.draw import draw_energies

GRID = Grid((61, 61), STENCIL)
MIRROR = LeakageParams(0.0, 0.0, 0.0, 0.3)
COMMAND = [sys.executable, "-c", "import sys, jaxleak.cli.main as m; sys.exit(m.main())"]
# Spurious degree in percent at 20, 35, 50, 70 and 120 arcsec, from the reference data's notes.
APERTURES = [
    [0.70, 0.02, 0.05, 0.02, 0.01],
    [0.47, 0.07, 0.11, 0.03, 0.00],
    [0.23, 0.43, 0.14, 0.09, 0.01],
]


def chi2(observed, expected):
    """χ² per pixel of I, Q and U, within the 80% contour."""
    bright = brightest(expected[0])
    return np.mean((observed - expected)[:, bright] ** 2 / expected[0][bright], 1) / [1, 2, 2]


def stokes(psf, params, counts=1e6, grid=GRID, **options):
    return counts * np.asarray(predict_point(psf, params, grid, **options), float)


def compact():
    """Built-in against published PSFs: excess chi2/pixel at 1e6 counts, worst of three rolls"""
    reference()  # their stand-ins would be compared with themselves
    pairs = [(jaxleak.load_psf(du), sky) for du, sky in enumerate(sky_psfs(), start=1)]
    for name, params in (("mirror alone", MIRROR), ("Moments", LeakageParams.from_power_law(2.0))):
        worst = [
            np.max([chi2(*(stokes(p, params, roll=r) for p in pair)) for r in (0.0, 0.7, 2.0)])
            for pair in pairs
        ]
        show(name, worst, "<= 0.3", max(worst) <= 0.3)
    radii = np.arange(5.0, 241, 5)
    errors = [
        100 * np.abs(encircled_energy(ours, radii) / encircled_energy(sky, radii) - 1).max()
        for ours, sky in pairs
    ]
    show("encircled energy to 4', worst (%)", errors, "<= 1", max(errors) <= 1)


def exact():
    """chi2/pixel of 5e6 photons per detector against each model, with nothing fitted"""
    cases = {
        "exact": ("exact", None),
        "taylor": ("taylor", None),
        "taylor (1, 1)": ("taylor", (1, 1)),
    }
    found = {name: [] for name in cases}
    for du, sky in enumerate(sky_psfs()):
        rng, roll = np.random.default_rng(du), 0.7 + 2.094 * du
        observed = sum(
            jaxleak.draw_photons(sky, 10**6, rng, roll=roll).stokes(GRID) for _ in range(5)
        )
        for name, (model, scale) in cases.items():
            params = LeakageParams.from_power_law(2.0, scale=scale)
            found[name].append(chi2(observed, stokes(sky, params, 5e6, roll=roll, model=model)))
    for name, values in found.items():
        for letter, row in zip("IQU", np.transpose(values), strict=True):
            check = ("<= 1.15", row.max() <= 1.15) if name == "exact" else ()
            show(f"{name}, {letter}", row, *check)


def apertures():
    """Spurious degree (%) in centred circles of 20, 35, 50, 70 and 120 arcsec"""
    table = np.genfromtxt(reference() / "nebulae/params.csv", delimiter=",", names=True)
    params = LeakageParams(**{name: table[name] for name in table.dtype.names})
    for du, (sky, wanted) in enumerate(zip(sky_psfs(), np.array(APERTURES), strict=True), start=1):
        show(f"DU{du} reference", wanted, digits=2)
        for name, psf in (("sky", sky), ("compact", jaxleak.load_psf(du))):
            curve = jaxleak.aperture_leakage(psf, params, diameter=[20, 35, 50, 70, 120])
            found = 100 * curve.degree
            met = np.all(np.abs(found - wanted) <= np.maximum(0.03, wanted / 4))
            show(f"DU{du} {name}", found, "  +- 0.03 or 25%", met, digits=2)


def command(folder, line):
    """The JSON summary of a command that runs in a fresh process, with nothing compiled yet."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        words = [*COMMAND, *line.split(), "--json", "--quiet"]
        return json.loads(subprocess.check_output(words, cwd=folder, env=environment))


def holdout():
    """`jaxleak calibrate` on four sources of 1e6 photons per detector, and its fit to a fifth"""
    rng, truth = np.random.default_rng(5), dict(enumerate(sky_psfs(), start=1))
    with tempfile.TemporaryDirectory() as folder:
        for n in range(5):
            jaxleak.simulate_observation(
                Path(folder, f"obs{n}"),
                counts=1e6,
                psf=truth,
                roll=rng.uniform(0, 2 * np.pi),
                offset=rng.uniform(-20, 20, 2),
                center=(rng.uniform(0, 360), rng.uniform(-80, 80)),
                index=rng.uniform(1.5, 2.5),
                background=rng.uniform(0, 100),
                obs_id=f"0900000{n}",
                seed=n,
            )
        for model in ("taylor", "exact"):
            start, before = time.perf_counter(), sum(os.times()[2:4])
            fit = command(folder, f"calibrate obs0 obs1 obs2 obs3 --model {model} --out {model}")
            seconds = time.perf_counter() - start, sum(os.times()[2:4]) - before
            show(f"{model}: seconds, wall and CPU", seconds, "about 60", digits=0)
            show(f"{model}: a, error, b, error", [fit[key] for key in ("a", "a_err", "b", "b_err")])
            rows = command(folder, f"compare obs4 --model {model} --psf {model}")["rows"]
            for key, limit in (("chi2_i", 1.5), ("chi2_qu", 1.2)):
                values = [row[key] for row in rows]
                show(
                    f"{model}: {key}",
                    values,
                    f"<= {limit}",
                    fit["converged"] and max(values) <= limit,
                )
        psfs = jaxleak.load(Path(folder, "taylor/calibration.fits")).psfs
        for radius in (30, 120):
            ratios = [
                encircled_energy(psfs[du], radius) / encircled_energy(truth[du], radius)
                for du in truth
            ]
            show(f'encircled energy at {radius}" / truth', ratios)
        if find_spec("leakagelib"):
            read_by_leakagelib(Path(folder, "taylor"), psfs)


def read_by_leakagelib(folder, psfs):
    import leakagelib
    from leakagelib.settings import LEAKAGE_DATA_DIRECTORY

    origin = os.path.relpath(folder, Path(LEAKAGE_DATA_DIRECTORY, "sky-psfs").resolve())
    source, errors = leakagelib.Source.delta(61, STENCIL), []
    for du, psf in psfs.items():
        theirs = leakagelib.PSF.sky_cal(du, source, 0.7, psf_origin=origin).psf
        ours = stokes(psf, MIRROR, grid=Grid(theirs.shape, STENCIL), roll=0.7)[0]
        errors.append(100 * np.abs(theirs / theirs.sum() - ours / ours.sum()).max() / theirs.max())
    show("as LeakageLib loads them (% of peak)", errors, "<= 1", max(errors) <= 1)


def source_map(du, stokes, counts, roll, offset, model):
    """Maps of a source with the index 2, whose position, flux and background are about known."""
    grid, params = Grid.of(stokes, STENCIL), LeakageParams.from_power_law(2.0, scale=(1, 1))
    flat = np.ones(grid.shape)
    instrument = Instrument(None, params, roll, exposure=flat, pointing=np.zeros(2), model=model)
    start = np.array([*offset, counts, 3e-7 * counts, 0.0, 0.0, 1.0, 1.0, 0.0])
    sky, whole = jaxleak.SkyGrid(grid, 10.0, 20.0), Cutout(stokes, flat, instrument, grid)
    return SourceMap("a source", du, "mom", sky, whole, start)


def sources(du, psf, counts, scale, model, rolls=(0.3, 1.6, 2.2, 4.9)):
    """A source's maps for each roll, with the expected sums in place of observed ones."""
    params, grid = LeakageParams.from_power_law(2.0, scale=scale), Grid((121, 121), STENCIL)
    maps = []
    for n, roll in enumerate(rolls):
        place = {"roll": roll, "offset": (3.3 * n - 5, 1.7 * n), "model": model}
        expected = stokes(psf, params, counts, grid, q=0.02 * n, **place)
        expected[0] += 3e-7 * counts
        maps.append(source_map(du, expected, counts, **place))
    return maps


def with_noise(one, rng):
    """Poisson counts, and the Q and U that go with them."""
    expected = one.whole.stokes
    counts = rng.poisson(expected[0])
    sums = rng.normal(expected[1:] / expected[0] * counts, np.sqrt(2 * counts))
    return one._replace(whole=one.whole._replace(stokes=np.array([counts, *sums])))


def show_pulls(name, found, truth):
    """`found` holds (a, b) and their covariance for each trial."""
    errors = np.sqrt([np.diag(covariance) for _, covariance in found])
    pulls = (np.array([scale for scale, _ in found]) - truth) / errors
    mean, spread = pulls.mean(0), pulls.std(0, ddof=1)
    met = np.all(np.abs(mean) < 0.5) and np.all(np.abs(spread - 1) < 0.3)
    show(f"{len(found)} x {name}", np.ravel([mean, spread], "F"), "0 +- 0.5, 1 +- 0.3", met, 2)
    show("  errors of a and b", errors.mean(0), digits=4)


def scales(cases=(("both", 1e6, 4), ("both", 1e5, 4), ("both", 3e5, 1), ("scale", 1e6, 4))):
    """Pulls of injected (a, b) = (1.12, 0.95) in DU3: mean and spread of a, then of b"""
    truth, sky, rng = (1.12, 0.95), sky_psfs()[2], np.random.default_rng(0)
    for fit, counts, number in cases:
        start = sky if fit == "scale" else jaxleak.load_psf(3, "symmetric")
        maps, found, alone = sources(3, sky, counts, truth, "taylor")[:number], [], []
        for _ in range(int(os.environ.get("JAXLEAK_TRIALS", 50))):
            drawn = [with_noise(one, rng) for one in maps]
            psfs, end = calibrate_maps(drawn, {3: start}, CalibrationSettings(fit=fit))
            scale = end.maps[0].source[SCALE] if end.status == "converged" else [np.nan] * 2
            found.append((scale, end.covariance[0, :2, :2]))
            alone.append(scales_without_psf(end, psfs, {"mom": (1, 1)}, fit == "both")["mom"][:2])
        show_pulls(f"fit={fit}, {number} of {counts:.0e} counts", found, truth)
        show_pulls("the same with no PSF", alone, truth)


def ratio():
    """(a, b) = (1.12, 0.95) on photons, with a wrong PSF held: pulls of the scales with no PSF"""
    truth, rng, found = (1.12, 0.95), np.random.default_rng(0), []
    for _ in range(int(os.environ.get("JAXLEAK_TRIALS", 50))):
        energy, place = draw_energies(200_000, rng), rng.uniform(-1.5, 1.5, 2)
        params = LeakageParams.from_spectrum(energy, scale=truth)
        how = {"energy": energy, "params": params, "roll": 0.7, "q": 0.3, "position": place}
        photons = jaxleak.draw_photons(sky_psfs()[1], len(energy), rng, blur=2.0, **how)
        maps = [source_map(2, np.asarray(photons.stokes(GRID)), 2e5, 0.7, place, "exact")]
        psfs, end = calibrate_maps(maps, {2: jaxleak.load_psf(2)}, CalibrationSettings(fit="scale"))
        found.append(scales_without_psf(end, psfs, {"mom": (1, 1)}, False)["mom"][:2])
    show_pulls("2e+05 photons", found, truth)


def faint():
    """Excess chi2/pixel in I at 1e6 counts after four sources of 2e3 and 3e4 counts, DU2"""
    sky, start = sky_psfs()[1], jaxleak.load_psf(2, "symmetric")
    params, rng = LeakageParams.from_power_law(2.0, scale=(1, 1)), np.random.default_rng(0)
    true = stokes(sky, params, roll=1.0)[0]
    bright = brightest(true)

    def excess(psf):
        found = stokes(psf, params, roll=1.0)[0]
        free = np.array([found, *np.gradient(found)])[:, bright] / np.sqrt(true[bright])
        return np.linalg.lstsq(free.T, np.sqrt(true[bright]))[1][0] / bright.sum()

    found = {"pixels": [], "compact": []}
    for counts in (2e3, 3e4):
        drawn = [with_noise(one, rng) for one in sources(2, sky, counts, (1, 1), "taylor")]
        for family, values in found.items():
            settings = CalibrationSettings(fit="psf", family=family)
            values.append(excess(calibrate_maps(drawn, {2: start}, settings)[0][2]))
    show("symmetric start", excess(start), digits=1)
    for family, values in found.items():
        show(f"family={family}", values, digits=1)


if __name__ == "__main__":
    run([compact, exact, apertures, holdout, scales, ratio, faint])
