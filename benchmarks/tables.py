"""Apertures and tables, on photons: pulls, backgrounds at the detector's edge, and speed.

    python benchmarks/tables.py [edge pulsar remnant from_counts speed]

JAXLEAK_TRIALS sets the number of simulations (100). The remnant is ixpeobssim's image of Cas A.
"""

import os
import tempfile
import time
import warnings
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
from report import run, show

import jaxleak
from jaxleak import Region, measure_aperture
from jaxleak.io.sky import to_sky

TRIALS = int(os.environ.get("JAXLEAK_TRIALS", 100))
CENTER = (83.633, 22.0145)
EDGES = (2, 3, 4.5, 8)
SCRATCH = tempfile.TemporaryDirectory()


def simulate(seed, **truth):
    truth = {"du": 1 + seed % 3, "roll": 0.7 + seed, "center": CENTER} | truth
    folder = tempfile.mkdtemp(dir=SCRATCH.name)
    return jaxleak.simulate_observation(folder, seed=seed, **truth)


def circles(count, distance, radius):
    turn = np.linspace(0, 2 * np.pi, count, endpoint=False)
    places = zip(*to_sky(distance * np.sin(turn), distance * np.cos(turn), CENTER), strict=True)
    return [Region.circle(*place, radius) for place in places]


def pulls(found, q, u, kind=""):
    table = found.table
    return [(table[f"q{kind}"] - q) / found.q_err, (table[f"u{kind}"] - u) / found.u_err]


def show_pulls(name, trials):
    """Mean and spread over all rows, and the mean of the worst row beside its error."""
    trials = np.reshape(trials, (len(trials), -1))
    mean, spread, worst = trials.mean(), trials.std(), np.abs(trials.mean(0)).max()
    met = abs(mean) < 0.3 and abs(spread - 1) < 0.15
    judged, name = not name.endswith("raw"), f"{name}, {trials.shape[1] // 2} rows"
    target = ("0 +- 0.3, 1 +- 0.15", met) if judged else ()
    show(name, [mean, spread, worst, len(trials) ** -0.5], *target, digits=2)


def edge():
    """The background that an annulus of 300" to 450" finds, over the truth; and its error."""
    level = 3000.0  # per square arcmin
    for dither, pointing in [(48.0, 0.0), (96.0, 0.0), (48.0, 120.0), (96.0, 120.0)]:
        flown = {"edge": True, "dither": dither, "pointing": (0.6 * pointing, 0.8 * pointing)}
        folder = simulate(1, counts=1000, background=level, **flown)
        found = measure_aperture(folder, center=CENTER, background=(300, 450), leakage=False)
        share = found.table["background"][0] / (level * np.pi)
        name = f'dither {dither:g}", pointing {pointing:g}" off'
        show(name, [share, (level * 50) ** -0.5], "1 +- 0.02", abs(share - 1) < 0.02)


def pulsar():
    """Four off-centre circles on a pulsar, as flown: mean, spread, worst row's mean, its error."""
    truth = {"q": 0.2, "u": -0.1, "counts": 2e5, "pulsed_fraction": 0.6, "as_flown": True}
    truth |= {"background": 300, "background_modulation": (0.05, -0.03), "psf_stretch": 0}
    shared = {"aperture": circles(4, 20.0, 13.0), "background": (150, 280), "model": "exact"}
    kinds = {"regions and bands": {"band": EDGES}, "phase": {"phase_bins": 5}}
    kinds["time"] = {"time_bins": 4}
    found, raw = {name: [] for name in kinds}, []
    for seed in range(TRIALS):
        observation = jaxleak.read_observation(simulate(seed, **truth))
        for name, keywords in kinds.items():
            table = measure_aperture(observation, **shared, **keywords)
            found[name].append(pulls(table, 0.2, -0.1))
        raw.append(pulls(table, 0.2, -0.1, "_raw"))
    for name, trials in found.items():
        show_pulls(name, trials)
    show_pulls("time, raw", raw)


@cache
def cas_a():
    """The image on 3" pixels, and their offsets."""
    image = jaxleak.read_image(files("ixpeobssim") / "config/fits/casa_4p0_6p0_keV.fits")
    sky = jaxleak.SkyGrid(jaxleak.Grid((121, 121), 3.0), *image.center)
    placed = jaxleak.SkyGrid(sky.grid, *CENTER)
    return jaxleak.SkyImage(image.resample(sky), placed.wcs), *sky.grid.coordinates()


def remnant():
    """Cas A: 3% radial in rings; and a 40% knot with its neighbours, unmixed. As above."""
    image, west, north = cas_a()
    radial = 0.03 * np.exp(2j * np.arctan2(-west, north))
    rings = [Region.annulus(*CENTER, *radii) for radii in ((60, 95), (95, 115), (115, 170))]
    knots = circles(12, 100.0, 25.0)[2:5]
    ra, dec = to_sky(west, north, CENTER)
    knotted = 0.4 * knots[1].contains(ra, dec) - 0.1
    shared = {"intensity": image, "background": (260, 380), "model": "exact"}
    shared |= {"weights": "mu", "acceptance": False}
    sky = {"intensity": image, "counts": 6e5, "background": 300}
    found = {name: [] for name in ("aligned", "aligned, raw", "unmixed", "unmixed, raw")}
    for seed in range(TRIALS):
        folder = simulate(seed, q=radial.real, u=radial.imag, **sky)
        table = measure_aperture(folder, aperture=rings, align="radial", center=CENTER, **shared)
        found["aligned"].append(pulls(table, 0.03, 0.0))
        found["aligned, raw"].append(pulls(table, 0.03, 0.0, "_raw"))
        folder = simulate(seed, q=knotted, **sky)
        table = measure_aperture(folder, aperture=knots, unmix=True, center=CENTER, **shared)
        found["unmixed"].append(pulls(table, np.array([-0.1, 0.3, -0.1]), 0.0))
        found["unmixed, raw"].append(pulls(table, np.array([-0.1, 0.3, -0.1]), 0.0, "_raw"))
    for name, trials in found.items():
        show_pulls(name, trials)


def from_counts():
    """Off-centre circles on a 30% polarized point, with no PSF or roll. As above."""
    keywords = {"aperture": circles(4, 18.0, 12.0), "model": "exact", "from_counts": True}
    for counts in (3e4, 5e5):
        found, raw = [], []
        for seed in range(TRIALS):
            folder = simulate(seed, counts=counts, q=0.18, u=0.24)
            table = measure_aperture(next(Path(folder).glob("event_l2/*")), **keywords)
            found.append(pulls(table, 0.18, 0.24))
            raw.append(pulls(table, 0.18, 0.24, "_raw"))
        show_pulls(f"{counts:g} photons", found)
        show_pulls(f"{counts:g} photons, raw", raw)


def speed():
    """CPU seconds of one row and of 12 regions x 3 bands x 10 phases, compiled; their ratio."""
    image = cas_a()[0]
    cases = {
        "point": ({}, circles(12, 40.0, 10.0), (150, 250)),
        "Cas A": ({"intensity": image}, circles(12, 100.0, 25.0), (260, 380)),
    }
    for name, (source, regions, background) in cases.items():
        folder = simulate(0, du=None, counts=5e5, pulsed_fraction=0.5, background=300, **source)
        shared = source | {"background": background, "center": CENTER}
        one, many = {"aperture": regions[0]}, {"aperture": regions, "band": EDGES, "phase_bins": 10}
        times = np.zeros((3, 2))
        for at in np.ndindex(times.shape):
            start = time.process_time()
            measure_aperture(folder, **shared, **(one, many)[at[1]])
            times[at] = time.process_time() - start
        row, table = times[1:].min(0)
        show(name, [row, table, table / row], "ratio at most 2", table <= 2 * row, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run([edge, pulsar, remnant, from_counts, speed])
