"""Accuracy of the unbinned fit: against LeakageLib's figures, over many simulations, and at size.

    python benchmarks/event_fit.py [large] [leakagelib] [single] [pair]

`leakagelib` needs JAXLEAK_REFERENCE, and the package ixpeobssim for its RMF.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace

import numpy as np
from report import reference, run, show, sky_psfs

import jaxleak
from jaxleak import Background, PointSource, power_law
from jaxleak.io.mission import given_roll
from jaxleak.jobs.fit.maximum import fit_event_data
from jaxleak.photons.draw import draw_energies

OBSERVATIONS = 200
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
    field = [PointSource(spectrum=power_law(1.5)), Background(spectrum=power_law(2.5))]
    for name, psf in (("compact", "compact"), ("sky", dict(enumerate(sky_psfs(), 1)))):
        fit = jaxleak.fit_events(mock, field, radius=280, psf=psf)
        compare(f"point-mock, {name} PSF", fit, (0.4697, -0.0260), (0.0725, 0.0721))
        fit = jaxleak.fit_events(reference() / "simulated/point", psf=psf)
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
    # The spread of 200 pulls is itself uncertain by 0.05; more of the cheap ones narrow that.
    for name, counts, number in (("bright", 10_000, OBSERVATIONS), ("faint", 1000, 923)):
        rng, rows = np.random.default_rng(counts), []
        for _ in range(number):
            fit = jaxleak.fit_events(simulate(rng, [(counts, 2.0, 0.3, -0.2, 0)], 8000), radius=150)
            rows.append(pulls_of(fit, "source", (0.3, -0.2)))
        for first in sorted({OBSERVATIONS, number}):
            judge(f"{name}, {first}", rows[:first])


def without_leakage(data):
    """The same model, with a PSF that does not depend on the angle of the track."""
    segments, isotropic = data._problem.segments, np.equal(data._problem.waves, 0)
    channels = segments.channels._replace(weights=segments.channels.weights * isotropic)
    return replace(
        data, _problem=replace(data._problem, segments=segments._replace(channels=channels))
    )


def pair():
    """200 observations of a faint source, 20 arcsec north of one 30 times brighter"""
    rng, truth = np.random.default_rng(30), (0.1, 0.2)
    field = [PointSource("bright"), PointSource("faint", position=(0, 20)), Background()]
    rows = {"exact model": [], "Taylor model": [], "no leakage": []}
    for _ in range(OBSERVATIONS):
        observation = simulate(rng, [(45_000, 2.0, 0.05, 0.0, 0), (1500, 1.5, *truth, 20)], 3000)
        exact, taylor = (
            jaxleak.fit_events(observation, field, center=CENTER, radius=110, model=model)
            for model in ("exact", "taylor")
        )
        fits = exact, taylor, fit_event_data(without_leakage(taylor.data))
        for own, fit in zip(rows.values(), fits, strict=True):
            own.append(pulls_of(fit, "faint", truth))
    judge("exact model", rows["exact model"])
    judge("Taylor model", rows["Taylor model"])
    bias = np.mean(rows["no leakage"], axis=0)[:2]
    show("no leakage: mean pull of q, u", bias, "biased in q", abs(bias[0]) > 0.5)


if __name__ == "__main__":
    run([large, leakagelib, single, pair])
