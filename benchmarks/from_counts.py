"""The leakage from the counts alone, and from the counts less a model, on photons.

    python benchmarks/from_counts.py [PART...]

One pool of a point source's photons serves most cases: moved to other places, they are those of
any unpolarized sky. PHOTONS sets its size (1e7), and TRIALS the most that a row averages (30).
The Crab needs ixpeobssim, whose package holds its image.
"""

import os
import tempfile
import time
import warnings
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from report import NoReference, run, show

import jaxleak
from jaxleak.io.sky import to_sky
from jaxleak.model.from_counts import Ratio, SliceSums, measure
from jaxleak.model.params import modulation_factor

PHOTONS, TRIALS = int(float(os.environ.get("PHOTONS", "1e7"))), int(os.environ.get("TRIALS", "30"))
CENTER, ROLL = (83.633, 22.0145), 0.7
SKY = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 2.97297), *CENTER)
BRIGHT, PULSAR = min(3_000_000, PHOTONS), 0.08
GRID = {"center": CENTER, "pixel": SKY.pixel, "size": 61 * SKY.pixel}


@cache
def pool():
    photons = jaxleak.draw_photons(jaxleak.load_psf(1), PHOTONS, 0, roll=ROLL)
    return {name: getattr(photons, name).astype("f4") for name in ("x", "y", "q", "u", "energy")}


@cache
def crab(pulsar=PULSAR):
    if (spec := find_spec("ixpeobssim")) is None:
        raise NoReference("the Crab's image comes with ixpeobssim")
    image = jaxleak.read_image(Path(spec.origin).parent / "config/fits/crab_0p3_10p0_keV.fits")
    flux = np.array(image.resample(SKY), float)
    flux *= (1 - pulsar) / flux.sum()
    flux[30, 30] += pulsar
    return jaxleak.SkyImage(flux, SKY.wcs)


def observe(counts, trial=0, image=None, trail=0.0, q=0.0, roll=ROLL):
    rng = np.random.default_rng(trial)
    events = {name: all_[trial * counts :][:counts] for name, all_ in pool().items()}
    x, y = rng.uniform(-trail / 2, trail / 2, counts) * np.array([[0.6], [0.8]])
    if image is not None:
        shares = np.ravel(image.data).astype(float)
        at = rng.choice(shares.size, counts, p=shares / shares.sum())
        x, y = (axis.ravel()[at] for axis in SKY.grid.coordinates())
    events |= {"x": events["x"] + x, "y": events["y"] + y}
    if q:
        kept = (
            rng.uniform(0, 1.5, counts)
            < 1 + q * modulation_factor(events["energy"]) * events["q"] / 2
        )
        events = {name: values[kept] for name, values in events.items()}
    return jaxleak.Observation.from_arrays({1: events}, center=CENTER, roll=roll and {1: roll})


def correct(observation, **keywords):
    return jaxleak.correct_leakage(observation, **{"model": "exact"} | GRID | keywords)


@cache
def truth(image=None):
    """The leakage of one photon, from the model that the photons follow."""
    params, psf = jaxleak.LeakageParams.from_power_law(2.0), jaxleak.load_psf(1)
    response = jaxleak.build_response(psf, params, SKY.grid, roll=ROLL, model="exact")
    point = np.pad([[1.0]], 30)
    return np.array(jaxleak.predict(response, point if image is None else image.data)[1:])


def missed(results, true):
    """The rms error of the leakage, over the rms leakage: 1 is as good as no correction."""
    return np.sqrt(np.mean([(one.leakage[0] - true) ** 2 for one in results]) / np.mean(true**2))


def trials(counts):
    return range(min(TRIALS, max(BRIGHT // counts // 3, 1)))


def chi2_row(name, observation):
    """With the default, which chooses the model; and with each model."""
    results = [jaxleak.correct_leakage(observation, from_counts=True, **GRID)]
    results += [correct(observation, from_counts=True, model=m) for m in ("exact", "taylor")]
    rows = [result.summary()["detectors"][0] for result in results]
    values = [rows[0]["chi2_qu_uncorrected"], *(row["chi2_qu"] for row in rows)]
    show(name, values, "second <= 1.1", values[1] <= 1.1)


def chi2():
    """chi2/pixel of Q and U with no PSF, roll or image: uncorrected, default, exact, taylor"""
    chi2_row("point on axis", observe(BRIGHT, roll=None))
    chi2_row("trailed by 15 arcsec", observe(BRIGHT, PHOTONS // BRIGHT - 1, trail=15, roll=None))
    with tempfile.TemporaryDirectory() as folder:
        far = {"pointing": (170, -170), "as_flown": True, "center": CENTER, "du": 1, "seed": 0}
        jaxleak.simulate_observation(folder, counts=BRIGHT, overwrite=True, **far)
        chi2_row("4 arcmin off axis, as flown", jaxleak.read_observation(f"{folder}/event_l2"))
    chi2_row("Crab, pulsar of 8%", observe(BRIGHT, image=crab(), roll=None))
    chi2_row("Crab, pulsar of 40%", observe(BRIGHT, image=crab(0.4), roll=None))


def faint():
    """rms error of the leakage over that with no correction; leakage_left; trials"""
    for name in ("point", "Crab"):
        image = crab() if name == "Crab" else None
        for counts in (10**n for n in range(3, 8) if 10**n <= PHOTONS):
            results = [correct(observe(counts, t, image), from_counts=True) for t in trials(counts)]
            error = missed(results, counts * truth(image))
            left = np.mean([result.summary()["leakage_left"] for result in results])
            show(f"{name}, {counts:.0e}", [error, left, len(results)], "first <= 1", error <= 1)


def edges():
    """chi2/pixel of Q and U within 2 pixels of a cut through a point source: before, after"""
    observation, (x, y) = observe(BRIGHT), SKY.grid.coordinates()
    for name, west, radius, kept in (
        ("all beyond 40 arcsec", 0, 40, True),
        ("all beyond 20 arcsec", 0, 20, True),
        ("a hole 20 arcsec from the core", 35, 15, False),
        ("an edge 7 arcsec from the core", 25, 32, True),
        ("a hole 3 arcsec from the core", 12, 9, False),
    ):
        place = tuple(map(float, to_sky(west, 0, CENTER)))
        region = jaxleak.Region.annulus(*place, *((0, radius) if kept else (radius, 300)))
        maps = correct(observation.select(region=region), from_counts=True).maps()
        rim = (np.abs(np.hypot(x - west, y) - radius) < 2 * SKY.pixel) & (maps.counts > 20)
        before = np.mean(maps.observed[1:, rim] ** 2 / (2 * maps.counts[rim]))
        after = np.mean((maps.corrected[:, rim] / maps.error[1:, rim]) ** 2)
        show(name, [before, after], "second <= first", after <= before)


def polarized():
    """A source of q = 0.9"""
    result = correct(observe(PHOTONS, q=0.9), from_counts=True)
    chi2 = result.summary()["detectors"][0]["chi2_qu"]
    show("photons: chi2/pixel, q, its error", [chi2, result.q, result.q_err], "1, 0.9")
    params, psf = jaxleak.LeakageParams.from_power_law(2.0), jaxleak.load_psf(1)
    with_q, without = (
        np.array(jaxleak.predict_point(psf, params, SKY.grid, q, roll=ROLL, model="exact"))
        for q in (0.9, 0.0)
    )
    ratio = Ratio(params, np.ones((1, len(params.weight))), np.ones(SKY.shape), SKY.grid, "exact")
    for counts in (1e5, 1e7):
        true, first_order, both = (
            measure(ratio, SliceSums(counts * i[:1], counts * qu[1:]), counts * i[0])[1].leakage
            for i, qu in ((without, without), (with_q, without), (with_q, with_q))
        )
        errors = [np.linalg.norm(one - true) / np.linalg.norm(true) for one in (first_order, both)]
        show(f"{counts:.0e}, no noise: error at order 1, 2", errors)


def default():
    """rms error of the leakage over the rms leakage: model alone, counts less model"""
    cases = {
        "right model": (None, {}, {}),
        "taylor": (None, {}, {"model": "taylor"}),
        "roll 90 degrees off": (None, {"roll": ROLL + np.pi / 2}, {}),
        "symmetric PSF": (None, {}, {"psf": "symmetric"}),
        "Crab": (crab(), {}, {"intensity": crab()}),
        "Crab, pulsar left out": (crab(), {}, {"intensity": crab(0.0)}),
    }
    for name, (image, files, keywords) in cases.items():
        for counts in (3000, 100_000, BRIGHT):
            observations = [observe(counts, t, image, **files) for t in trials(counts)[:5]]
            errors = [
                missed(
                    [correct(o, from_counts=use, **keywords) for o in observations],
                    counts * truth(image),
                )
                for use in (False, None)
            ]
            show(f"{name}, {counts:.0e}", errors, "second <= first", errors[1] <= errors[0] + 0.002)


def speed():
    """CPU seconds of a second call: from the counts, model alone, both"""
    for name, image in (("point", None), ("Crab", crab())):
        observation, times = observe(300_000, image=image), []
        for use in (True, False, None):
            for _ in range(2):
                start = time.process_time()
                correct(
                    observation, from_counts=use, intensity=None if use else image, model="taylor"
                )
            times.append(time.process_time() - start)
        show(name, times, "first <= second", times[0] <= times[1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run([chi2, faint, edges, polarized, default, speed])
