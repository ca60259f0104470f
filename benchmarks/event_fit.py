"""Accuracy of the unbinned fit: against LeakageLib's figures, over many simulations, and at size.

    python benchmarks/event_fit.py [large] [leakagelib] [single] [pair] [flown] [aligned] [many]

`leakagelib` needs JAXLEAK_REFERENCE; it and `aligned` need the package ixpeobssim. JAXLEAK_TRIALS
sets the number of simulations (200).
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib.resources import files
from importlib.util import find_spec

import numpy as np
from report import NoReference, reference, run, show, sky_psfs

import jaxleak
from jaxleak import Background, PointSource, power_law
from jaxleak.io.mission import given_roll
from jaxleak.photons.draw import draw_energies
from jaxleak.photons.nebulae import draw_maps

OBSERVATIONS = int(os.environ.get("JAXLEAK_TRIALS", 200))
CENTER = (83.633, 22.0145)


def command(*words, x64=False):
    """The summary of one run of jaxleak, and its peak memory in GB."""
    code = "import sys; from jaxleak.cli.main import main; sys.exit(main())"
    words = [sys.executable, "-c", code, *map(str, words), "--json", "--quiet"]
    environment = os.environ | {"JAX_ENABLE_X64": str(int(x64))}
    with subprocess.Popen(words, env=environment, stdout=subprocess.PIPE) as child:
        summary = json.load(child.stdout)
        usage = os.wait4(child.pid, 0)[2]
    return summary, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def large():
    """Ten million events, from files, by `jaxleak fit`"""
    with tempfile.TemporaryDirectory() as folder:
        source = ["--counts", 3_460_000, "--q", 0.05, "--u", 0.0866, "--background", 300]
        command("simulate", "--out", f"{folder}/obs", *source, "--seed", 1)
        (single, small), (double, big) = (command("fit", f"{folder}/obs", x64=x) for x in (0, 1))
    show("events fitted (millions)", single["counts"] / 1e6, ">= 10", single["counts"] >= 1e7)
    show("peak memory (GB): float32, float64", [small, big], "<= 4", max(small, big) <= 4)
    pairs = zip(single["parameters"], double["parameters"], strict=True)
    apart = max(abs(a["value"] - b["value"]) / b["value_err"] for a, b in pairs)
    met = apart <= 0.05 and single["converged"] and double["converged"]
    show("float32 - float64, worst of all (sigma)", apart, "<= 0.05", met)
    show("q, u, their error", [single[k] for k in ("q", "u", "q_err")], "0.05 0.0866", digits=4)


def compare(name, fit, values, errors):
    apart = (np.array([fit.q, fit.u]) - values) / errors
    ratio = np.array([fit.q_err, fit.u_err]) / errors
    show(f"{name}: q, u", [fit.q, fit.u], " ".join(map(str, values)), digits=4)
    show("  from LeakageLib's (sigma)", apart, "within 0.3", abs(apart).max() <= 0.3)
    show("  errors over LeakageLib's", ratio, "within 5%", abs(ratio - 1).max() <= 0.05)


def leakagelib():
    """Beside the results of LeakageLib (commit 97c16ec)"""
    warnings.filterwarnings("ignore", "the events have no date")
    mock = jaxleak.read_observation(reference() / "leakagelib/point-mock", caldb="ixpeobssim")
    plain = dict.fromkeys(("edge", "vignetting", "rmf"), False)  # as its photons were drawn
    point = jaxleak.read_observation(reference() / "simulated/point", **plain)
    field = [PointSource(spectrum=power_law(1.5)), Background(spectrum=power_law(2.5))]
    for name, psf in (("compact", "compact"), ("sky", dict(enumerate(sky_psfs(), 1)))):
        fit = jaxleak.fit_events(mock, field, radius=280, psf=psf)
        compare(f"point-mock, {name} PSF", fit, (0.4697, -0.0260), (0.0725, 0.0721))
        fit = jaxleak.fit_events(point, [PointSource(), Background()], psf=psf)
        compare(f"simulated/point, {name} PSF", fit, (0.0486, 0.0975), (0.0057, 0.0057))


def simulate(rng, sources, background):
    """`sources` are (counts, photon index, q, u, arcsec north). Each detector has an offset."""
    roll, events = rng.uniform(0, 2 * np.pi), {}
    for du in (1, 2, 3):
        west, north = rng.uniform(-12, 12, 2)
        flat = rng.poisson(background)
        parts = [
            (
                *rng.uniform(-200, 200, (2, flat)),
                draw_energies(flat, rng, 0.5),
                rng.uniform(0, np.pi, flat),
            )
        ]
        for mean, index, q, u, up in sources:
            energy = draw_energies(rng.poisson(mean), rng, index)
            place = {"position": (west, north + up), "roll": given_roll(roll, du), "energy": energy}
            parts.append(
                jaxleak.draw_photons(jaxleak.load_psf(du), len(energy), rng, q=q, u=u, **place)
            )
        x, y, energy, psi = np.concatenate(parts, axis=1)
        # As in flight files, a spurious modulation has been taken from Q and U.
        q, u = 2 * np.array([np.cos(2 * psi), np.sin(2 * psi)]) + rng.normal(0, 0.03, (2, len(x)))
        events[du] = {"x": x, "y": y, "energy": energy, "q": q, "u": u}
    return jaxleak.Observation.from_arrays(events, center=CENTER, roll=roll)


def pulls_of(fit, name, truth):
    keys = f"{name}.q", f"{name}.u"
    pulls = [
        (fit.values[key] - true) / fit.errors[key] for key, true in zip(keys, truth, strict=True)
    ]
    return [*pulls, fit.errors[keys[0]], fit.converged]


def judge(name, rows):
    pulls, (error, converged) = np.array(rows)[:, :2], np.mean(rows, axis=0)[2:]
    mean, spread = pulls.mean(0), pulls.std(0, ddof=1)
    show(f"{name}: mean pull of q, u", mean, "within 0.2", abs(mean).max() <= 0.2)
    show("  their spread", spread, "1 +- 0.12", abs(spread - 1).max() <= 0.12)
    show("  mean error; share converged", [error, converged])


def single():
    """A point source on a harder background, with the defaults"""
    for name, counts in (("1e4 counts", 10_000), ("1e3 counts", 1000)):
        rng, rows = np.random.default_rng(counts), []
        for _ in range(OBSERVATIONS):
            fit = jaxleak.fit_events(simulate(rng, [(counts, 2.0, 0.3, -0.2, 0)], 8000), radius=150)
            rows.append(pulls_of(fit, "source", (0.3, -0.2)))
        judge(name, rows)


def pair():
    """A faint source, 20 arcsec north of one 30 times brighter"""
    rng, truth = np.random.default_rng(30), (0.1, 0.2)
    field = [PointSource("bright"), PointSource("faint", position=(0, 20)), Background()]
    rows = {"exact model": [], "Taylor model": [], "no leakage": []}
    for _ in range(OBSERVATIONS):
        observation = simulate(rng, [(45_000, 2.0, 0.05, 0.0, 0), (1500, 1.5, *truth, 20)], 3000)
        fits = [
            jaxleak.fit_events(observation, field, center=CENTER, radius=110, **options)
            for options in ({"model": "exact"}, {}, {"leakage": False})
        ]
        for own, fit in zip(rows.values(), fits, strict=True):
            own.append(pulls_of(fit, "faint", truth))
    judge("exact model", rows["exact model"])
    judge("Taylor model", rows["Taylor model"])
    bias = np.mean(rows["no leakage"], axis=0)[:2]
    show("no leakage: mean pull of q, u", bias, "biased in q", abs(bias[0]) > 0.5)


def flown():
    """As flown: a source 3' off axis, on a background that is polarized in each detector"""
    modulation = {1: (0.05, -0.03), 2: (0.04, 0.0), 3: (0.1, 0.15)}
    rows = {"defaults": [], "background held unpolarized": []}
    held = [PointSource(), jaxleak.DetectorBackground(polarization=None)]
    truth = {"q": 0.3, "u": -0.2, "pointing": (150.0, -100.0), "as_flown": True}
    truth |= {"counts": 4000, "background": 400, "background_modulation": modulation}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(OBSERVATIONS):
            jaxleak.simulate_observation(folder, seed=seed, roll=seed, overwrite=True, **truth)
            observation = jaxleak.read_observation(folder)
            for own, field in zip(rows.values(), (None, held), strict=True):
                own.append(pulls_of(jaxleak.fit_events(observation, field), "source", (0.3, -0.2)))
    judge("defaults", rows["defaults"])
    biased = np.mean(rows["background held unpolarized"], axis=0)
    show("held unpolarized: mean pulls; error", biased[:3])


def aligned():
    """Chandra's Cas A as flown, 5% radial with 40% of its flux thermal: q, error, u, error"""
    if not find_spec("ixpeobssim"):
        raise NoReference("this needs the package ixpeobssim, for its image")
    path = files("ixpeobssim") / "config/fits/casa_1p5_3p0_keV.fits"
    image = jaxleak.read_image(str(path))
    sky = jaxleak.SkyGrid(jaxleak.Grid((200, 200), 2.0), *image.center)
    image, (x, y) = jaxleak.SkyImage(image.resample(sky), sky.wcs), sky.grid.coordinates()
    stokes = 0.05 * 0.6 * np.exp(2j * np.arctan2(-x, y))
    source = {"intensity": image, "q": stokes.real, "u": stokes.imag, "counts": 2e6}
    law = jaxleak.aligned_polarization("radial", unpolarized=0.4)
    with tempfile.TemporaryDirectory() as folder:
        jaxleak.simulate_observation(folder, as_flown=True, roll=1.0, seed=0, **source)
        for name, leakage in (("defaults", True), ("no leakage in the model", False)):
            fit = jaxleak.fit_events(folder, intensity=image, polarization=law, leakage=leakage)
            met = abs(fit.q - 0.05) < 3 * fit.q_err and abs(fit.u) < 3 * fit.u_err
            check = ("0.05, 0", met) if leakage else ()
            show(name, [fit.q, fit.q_err, fit.u, fit.u_err], *check, digits=4)
            show("  q_leak, q_sys", [fit.summary()[key] for key in ("q_leak", "q_sys")], digits=4)


def many():
    """CPU seconds for each of many fits, once compiled: at once, in a loop, and their ratio"""

    def each(work, count):
        work(2)
        start = time.process_time()
        work(count)
        return (time.process_time() - start) / count

    def race(name, at_once, one):
        times = each(at_once, 300), each(lambda count: [one(n) for n in range(count)], 10)
        ratio = times[1] / times[0]
        show(name, [*times, ratio], ">= 10", ratio >= 10, digits=4)

    rng = np.random.default_rng(0)
    for counts in (10_000, 100_000):
        drawn = [simulate(rng, [(counts, 2.0, 0.3, -0.2, 0)], 8000) for _ in range(10)]
        fit = jaxleak.fit_events(drawn[0], radius=150)
        for resample in (False, True):
            race(
                f"repeat_fit, 3 x {counts:.0e}" + ", resampled" * resample,
                partial(jaxleak.repeat_fit, fit, resample=resample),
                lambda n, drawn=drawn: jaxleak.fit_events(drawn[n], radius=150),
            )

    grid, params = jaxleak.Grid((31, 31), 3.0), jaxleak.LeakageParams.from_power_law(2.0)
    unit = np.array([jaxleak.predict_point(jaxleak.load_psf(1), params, grid, q) for q in (0, 1)])
    sets = [draw_maps(1e5 * unit[0], seed) for seed in range(300)]
    free = {"counts": jaxleak.Parameter(9e4, 0), "q": jaxleak.Parameter(0.0, -1, 1)}

    def binned(values, observed, unit):
        expected = values["counts"] * (unit[0] + values["q"] * (unit[1] - unit[0]))
        return jaxleak.binned_log_likelihood(expected, observed)

    race(
        "fit_many, maps of 31 x 31",
        lambda count: jaxleak.fit_many(binned, free, sets[:count], unit),
        lambda n: jaxleak.fit_likelihood(binned, free, sets[n], unit),
    )


if __name__ == "__main__":
    run([large, leakagelib, single, pair, flown, aligned, many])
