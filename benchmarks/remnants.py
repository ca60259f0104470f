"""The extraction on Chandra's images of real sources, in the instrument as flown.

    [TRIALS=N] [JAXLEAK_EARLIER=FOLDER] python benchmarks/remnants.py [PART ...]

The parts are tycho, features, knots, coverage, gaps, slopes, pulsar and speed. All need ixpeobssim,
for its images. TRIALS limits the trials of each. FOLDER holds release 0.2.0, as ``git archive``
gives it.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from chandra import Truth, image, path, pulls, tangential, toroidal
from report import run, show
from scipy.ndimage import gaussian_filter

import jaxleak
from jaxleak.infer.maps import brightest
from jaxleak.io.mission import given_roll
from jaxleak.io.sky import to_sky
from jaxleak.photons.draw import draw_energies

SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name) / "observation"
COMMAND = "import sys, jaxleak.cli.main as m; sys.exit(m.main())"
TYCHO = {"counts": 5e5, "background": 5e5 / 133}  # the detector has 133 square arcmin
MODULATED = {1: (0.03, 0.02), 2: (-0.01, 0.05), 3: (0.04, -0.02)}


def trials(count):
    return range(min(count, int(os.environ.get("TRIALS", count))))


def show_pulls(name, values, mean=0.3, spread=(0.0, 1.2)):
    found = np.mean(values), np.std(values)
    met = abs(found[0]) <= mean and spread[0] <= found[1] <= spread[1]
    show(f"{name}: {np.size(values)} pulls", found, f"0 +- {mean}; <= {spread[1]}", met)


def show_coverage(shares):
    met = np.all(np.abs(np.subtract(shares, 0.69)) <= 0.11)
    show("  within 1 sigma", shares, "0.58 to 0.80", met)


def show_beam(scores):
    covered, above = np.transpose(np.atleast_2d(scores))
    show("  in the beam", covered, "0.60 to 0.78", np.all(np.abs(covered - 0.69) <= 0.09))
    show("  degrees above their limit", above, "<= 0.02", np.all(above <= 0.02))


def tycho():
    """Tycho, 12% tangential, under as much background: unpolarized, or modulated by 4 to 5%"""
    truth = Truth(image("tycho"), tangential(0.12))
    for name, modulation in (("unpolarized", (0, 0)), ("modulated", MODULATED)):
        scores, net, aligned = [], [], []
        for trial in trials(30):
            seed = trial + 100 * (name == "modulated")
            truth.simulate(FOLDER, seed, background_modulation=modulation, **TYCHO)
            found = jaxleak.extract_polarization(FOLDER, intensity=truth.image)
            scores.append(truth.score(found))
            net.append(pulls(found.summary(), truth.mean(found)))
            along = found.mean_polarization(align="tangential", center=truth.center)
            aligned.append(pulls(along, 0.12))
        error, covered = np.mean(scores, axis=0)
        show(f"{name}: mean error", error, "<= 0.045", error <= 0.045)
        show_coverage(covered)
        show_pulls("  net q and u", net, 0.4, (0.75, 1.25))
        show_pulls("  tangential mean", aligned, 0.4, (0.75, 1.25))


def features():
    """One knot of 12 to 45 arcsec and 10 to 50% in Cas A, 2e5 photons; pixels of 6 arcsec"""
    source, rng = image("casa"), np.random.default_rng(0)
    places = Truth(source, None).offsets.ravel()
    rows, ratios, followed = [], [], []
    for seed in trials(50):
        at = rng.choice(places, p=source.data.ravel() / source.data.sum())
        radius, p = rng.uniform(12, 45), rng.uniform(0.1, 0.5) * np.exp(2j * np.pi * rng.random())
        truth = Truth(source, lambda z, at=at, radius=radius, p=p: p * (abs(z - at) < radius))
        region = jaxleak.Region.circle(*to_sky(at.real, at.imag, truth.center), radius)
        truth.simulate(FOLDER, seed, counts=2e5, psf_stretch=0)
        found = jaxleak.extract_polarization(FOLDER, intensity=source, pixel=6.0, samples=8)
        free, shrunk = (found.mean_polarization(region, prior_free=on) for on in (True, False))
        true = truth.mean(found, region)
        # Along the true polarization and across it: a mean that shrinks shows in the first.
        rows.append([pulls(mean, true, turned=True) for mean in (free, shrunk)])
        if abs(true) > 6 * free.q_err:
            followed.append(bool(found.knots) or abs(rows[-1][1][0]) < 3)
        if seed % 10 == 0:
            parts = [jaxleak.ImageSource(intensity=source, regions={"knot": region})]
            fit = jaxleak.fit_events(FOLDER, [*parts, jaxleak.DetectorBackground()])
            ratios.append(free.q_err / fit.errors["source.knot.q"])
    free, shrunk = np.transpose(rows, (1, 2, 0))
    show_pulls("along the polarization", free[0])
    show_pulls("across it", free[1])
    show("under the prior, along it: mean; spread", [shrunk[0].mean(), shrunk[0].std()])
    show("errors over those of fit", ratios, "<= 1.5", max(ratios) <= 1.5)
    show("above 6 sigma; followed or marked", [len(followed), sum(followed)], digits=0)


def changed(source, seed):
    """`source` times a random field of 15% rms on 8 arcsec."""
    noise = np.random.default_rng(seed).standard_normal(source.data.shape)
    field = gaussian_filter(noise, 8 / source.pixel)
    return replace(source, data=source.data * np.exp(0.15 * field / field.std()))


def missed_counts(found):
    """The rms of the counts less the model, in sigma, where the source is bright."""
    bright = brightest(gaussian_filter(found.intensity, 10 / found.pixel))
    return np.sqrt(np.mean(found.mismatch[np.asarray(bright)] ** 2))


def knots():
    """Six knots of 60% and 15 arcsec in Cas A, 1e6 photons"""
    source, rows = image("casa"), []
    for seed in trials(3):
        rng, places = np.random.default_rng(seed), Truth(source, None).offsets.ravel()
        at = rng.choice(places, 6, p=source.data.ravel() / source.data.sum())
        p = 0.6 * np.exp(2j * np.pi * rng.random(6))

        def pattern(z, at=at, p=p):
            distances = abs(z[..., None] - at)
            return p[distances.argmin(-1)] * (distances.min(-1) < 15)

        truth = Truth(source, pattern)
        truth.simulate(FOLDER, seed, counts=1e6)
        found = jaxleak.extract_polarization(FOLDER, intensity=source)
        true = truth.on(found.sky)[1]
        listed = np.array([truth.places(row["ra"], row["dec"]) for row in found.knots])
        near = abs(listed[:, None] - at) < 15
        inside = truth.score(found, abs(true) > 0)[1]
        rows.append([*truth.score(found), inside, near.any(0).sum(), np.sum(~near.any(1))])
    error, covered, inside, seen, false = np.transpose(rows)
    show("mean error", error, digits=4)
    show_coverage(covered)
    show("  inside the knots", inside, ">= 0.45", np.all(inside >= 0.45))
    show("knots listed; rows elsewhere", [seen.sum(), false.sum()], f"of {6 * len(seen)}", digits=0)


def coverage():
    """With the true image and with none; for the changed Crab also with the unchanged image"""
    for name, pattern, photons in (
        ("tycho", tangential(0.12), TYCHO),
        ("casa", tangential(0.2), {"counts": 1e6}),
        ("crab", toroidal, {"counts": 2e6}),
    ):
        rows = []
        for seed in trials(3):
            truth = Truth(changed(image(name), seed) if name == "crab" else image(name), pattern)
            truth.simulate(FOLDER, seed, **photons)
            images = [truth.image, None] + [image(name)] * (name == "crab")
            found = [jaxleak.extract_polarization(FOLDER, intensity=one) for one in images]
            rows.append([[*truth.score(f), missed_counts(f), *truth.in_beam(f)] for f in found])
        rows = np.mean(rows, axis=0)
        show(f"{name}: mean error", rows[:, 0], digits=4)
        show_coverage(rows[:, 1])
        show_beam(rows[:, 3:])
        show("  counts less the model, sigma rms", rows[:, 2], "<= 1.15", all(rows[:, 2] <= 1.15))


def gaps():
    """Cas A, 20% tangential, 1e6 photons: the whole image, and one with a gap and a hole"""
    truth = Truth(image("casa"), tangential(0.2))
    z = truth.offsets
    lost = (abs((z * np.exp(0.4j)).real - 60) < 8) | (abs(z + 90) < 20)
    cut = replace(truth.image, data=truth.image.data * ~lost, unknown=None)
    truth.simulate(FOLDER, 0, counts=1e6, psf_stretch=0)
    whole, filled = (jaxleak.extract_polarization(FOLDER, intensity=i) for i in (truth.image, cut))
    inside = replace(cut, data=1.0 * lost).resample(filled.sky)
    inside = inside > 0.5 * inside.max()
    true = truth.image.resample(filled.sky)
    show(
        "flux in them, over the true",
        filled.intensity[inside].sum() * true.sum() / true[inside].sum(),
    )
    (error, covered), missed = (
        np.transpose([truth.score(whole), truth.score(filled)]),
        missed_counts(filled),
    )
    show("mean error", error, digits=4)
    show_coverage(covered)
    show("counts less the model, sigma rms", missed, "<= 1.15", missed <= 1.15)


def slopes():
    """The Crab, 1e6 photons, with slopes of 0.05 and -0.03 per keV in two halves; four quadrants"""
    truth, count, rows = Truth(image("crab"), None), 1_000_000, []
    places, shares = truth.offsets.ravel(), truth.image.data.ravel() / truth.image.data.sum()
    for seed in trials(12):
        rng, events = np.random.default_rng(seed), {}
        for du in (1, 2, 3):
            z, energy = rng.choice(places, count, p=shares), draw_energies(count, rng)
            stokes = 0.2 + np.where(z.real > 0, 0.05, -0.03j) * (energy - 3)
            source = {"q": stokes.real, "u": stokes.imag, "position": (z.real, z.imag)}
            drawn = jaxleak.draw_photons(
                jaxleak.load_psf(du), count, rng, energy=energy, roll=given_roll(0.7, du), **source
            )
            events[du] = {key: getattr(drawn, key) for key in ("x", "y", "energy", "q", "u")}
        observation = jaxleak.Observation.from_arrays(events, center=truth.center, roll=0.7)
        found = jaxleak.extract_polarization(
            observation, intensity=truth.image, energy_slope=True, model="exact"
        )
        z = truth.places(*found.sky.to_sky(*found.grid.coordinates()))
        for west, north in product((1, -1), repeat=2):
            mean = found.mean_polarization((west * z.real > 3) & (north * z.imag > 0))
            slope = {key.replace("_slope", ""): mean[key] for key in mean if "_slope" in key}
            rows.append(pulls(slope, 0.05 if west > 0 else -0.03j))
    show_pulls("slopes", rows, 0.3, (0.8, 1.2))
    show("pivot; error of a slope", [found.pivot, mean.q_slope_err], digits=4)


def pulse(phase):
    """Two peaks and a bridge, and the q + iu of a swinging angle."""
    flux = 0.02 + sum(
        height * np.exp((np.cos(2 * np.pi * (phase - peak)) - 1) / (2 * np.pi * width) ** 2)
        for height, peak, width in ((1.0, 0.125, 0.025), (0.45, 0.525, 0.04), (0.1, 0.33, 0.12))
    )
    return flux, 0.25 * np.exp(2j * (1 + 1.2 * np.sin(2 * np.pi * phase)))


def pulsar():
    """The Crab with a pulsar of 8% of its flux: 5e6 photons per detector, 20 bins"""
    truth, phases = Truth(image("crab"), toroidal), (np.arange(2000) + 0.5) / 2000
    places, (flux, p) = truth.offsets.ravel(), pulse(phases)
    true = (flux * p).reshape(20, -1).sum(1) / flux.reshape(20, -1).sum(1)
    at, count, own = 6 + 8j, 5_000_000, 400_000
    rows, whole, peak, scores, fluxes = [], [], [], [], []
    for seed in trials(25):
        rng, events = np.random.default_rng(seed), {}
        for du in (1, 2, 3):
            z = rng.choice(places, count, p=truth.image.data.ravel() / truth.image.data.sum())
            phase, stokes = rng.random(count), toroidal(z)
            z[:own], phase[:own] = at, rng.choice(phases, own, p=flux / flux.sum())
            stokes[:own] = pulse(phase[:own])[1]
            source = {"q": stokes.real, "u": stokes.imag, "position": (z.real, z.imag)}
            drawn = jaxleak.draw_photons(
                jaxleak.load_psf(du), count, rng, roll=given_roll(0.7, du), **source
            )
            events[du] = {key: getattr(drawn, key) for key in ("x", "y", "energy", "q", "u")}
            events[du]["phase"] = phase
        found = jaxleak.extract_polarization(
            jaxleak.Observation.from_arrays(events, center=truth.center, roll=0.7),
            intensity=truth.image,
            point_sources=to_sky(at.real, at.imag, truth.center),
            phase_bins=20,
        )
        rows += list(map(pulls, found.pulse, true))
        whole.append(pulls(found.point_sources[-1], np.average(p, weights=flux)))
        peak.append(max(found.pulse, key=lambda row: row["flux"])["q_err"])
        scores.append(truth.score(found))
        fluxes.append(sum(row["flux"] for row in found.pulse) / (3 * own))
    # The bins share the error of the nebula behind the pulsar, so their mean counts as spread.
    rms = np.sqrt(np.mean(np.square(rows)))
    show(f"{np.size(rows)} pulls: mean; rms", [np.mean(rows), rms], "rms <= 1.25", rms <= 1.25)
    mean = np.mean(whole, axis=0)
    show("over all phases: mean pull of q, u", mean, "0 +- 0.4", np.all(abs(mean) <= 0.4))
    show("  their spread", np.std(whole, axis=0))
    show("flux over the true", np.mean(fluxes))
    show("error at the peak", max(peak), "< 0.02", max(peak) < 0.02, 4)
    show("the nebula: mean error; within 1 sigma", np.mean(scores, axis=0))


def command(source, name, cache, *words):
    """CPU seconds, peak GB and result of a command."""
    out = Path(SCRATCH.name) / "maps.fits"
    words = ["extract", FOLDER, "--intensity", path(name), "--out", out, "--overwrite", *words]
    settings = {key: value for key, value in os.environ.items() if "_CACHE_" not in key}
    settings |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": cache}
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": SCRATCH.name}
    process = subprocess.Popen([sys.executable, "-c", COMMAND, *words], env=settings, **silent)
    _, process.returncode, used = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit(f"the extraction of {name} by {source} failed")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 2**20, jaxleak.load(out)


def speed():
    """The whole command on Tycho, with defaults, beside release 0.2.0: CPU seconds"""
    here, earlier = Path(__file__).resolve().parents[1], os.environ.get("JAXLEAK_EARLIER")
    truth, seconds = Truth(image("tycho"), tangential(0.12)), []
    truth.simulate(FOLDER, 0, **TYCHO)
    with tempfile.TemporaryDirectory() as cache:
        for name, source in [("this", here)] + [("0.2.0", earlier)] * bool(earlier):
            (cold, memory, _), (warm, _, found) = (command(source, "tycho", cache) for _ in "ab")
            show(f"{name}: first and second run; GB", [cold, warm, memory], "<= 2", memory <= 2, 1)
            show("  mean error", truth.score(found)[0], digits=4)
            seconds.append(np.array([cold, warm]))
        if earlier:
            over = seconds[0] / seconds[1]
            show("over 0.2.0", over, "<= 1", all(over <= 1), 2)
        coarse = command(here, "tycho", cache, "--pixel", str(10**0.5 * found.pixel))[0]
    over = seconds[0][0] / coarse
    show("over a tenth of the pixels, first runs", over, "<= 12", over <= 12, 2)


if __name__ == "__main__":
    warnings.formatwarning = lambda message, *_, **__: f"  warning: {message}\n"
    run([tycho, features, knots, coverage, gaps, slopes, pulsar, speed])
