"""Apertures and tables, on photons: pulls, backgrounds at the detector's edge, and speed.

    python benchmarks/tables.py [edge pulsar remnant turning crab from_counts residual speed second]

JAXLEAK_TRIALS sets the number of simulations (100). Each has one detector, and a roll of its own.
Pulls are printed as their mean and spread over all rows, the worst row's mean, and its error.
"""

import os
import tempfile
import time
import warnings
from collections import defaultdict
from functools import cache

import chandra
import jax
import numpy as np
from report import run, show
from scipy.ndimage import gaussian_filter

import jaxleak
from jaxleak import Region, measure_aperture
from jaxleak.io.sky import to_sky

TRIALS = int(os.environ.get("JAXLEAK_TRIALS", 100))
CENTER = (83.633, 22.0145)
EDGES = (2, 3, 4.5, 8)
SCRATCH = tempfile.TemporaryDirectory()
SHARP = {"model": "exact", "weights": "mu", "acceptance": False}  # errors small enough to test


def simulate(seed, **truth):
    """Event files, which replace the last ones."""
    truth = {"du": 1 + seed % 3, "roll": (0.7 + seed) % 6, "center": CENTER} | truth
    folder = f"{SCRATCH.name}/{truth['du']}"
    return jaxleak.simulate_observation(folder, seed=seed, overwrite=True, **truth)


def observe(seed, places, p, background=0, roll_off=0.0, **more):
    """Events in memory, of photons from `places` (west + i north) that have p = q + iu.

    The `background` fills 13' by 13' and is modulated by 5%. A `roll_off` of None hides the roll.
    """
    rng, du, roll = np.random.default_rng(seed), 1 + seed % 3, (0.7 + seed) % 6
    source = {"q": np.real(p), "u": np.imag(p), "position": (places.real, places.imag)}
    photons = jaxleak.draw_photons(jaxleak.load_psf(du), len(places), rng, roll=roll, **source)
    turn, flat = rng.vonmises(1.0, 0.05, background), rng.uniform(-390, 390, (2, background))
    flat = [*flat, 2 * 4 ** rng.random(background), 2 * np.cos(turn), 2 * np.sin(turn)]
    names = "x", "y", "energy", "q", "u"
    events = {key: np.append(getattr(photons, key), a) for key, a in zip(names, flat, strict=True)}
    events |= {key: np.append(own, rng.random(background)) for key, own in more.items()}
    rolls = None if roll_off is None else {du: roll + roll_off}
    return jaxleak.Observation.from_arrays({du: events}, center=CENTER, roll=rolls)


@cache
def sharp_image(name, pixels):
    """A Chandra image on 3" pixels, moved to `CENTER`."""
    image, grid = chandra.image(name), jaxleak.Grid((pixels, pixels), 3.0)
    flux = image.resample(jaxleak.SkyGrid(grid, *image.center))
    return jaxleak.SkyImage(flux, jaxleak.SkyGrid(grid, *CENTER).wcs)


def emit(seed, flux, counts):
    """The places of photons from an array of 3" pixels."""
    rng = np.random.default_rng([seed, 1])
    west, north = jaxleak.Grid(flux.shape, 3.0).coordinates()
    places = np.repeat(west + 1j * north, rng.multinomial(counts, flux.ravel() / flux.sum()))
    return places + [1, 1j] @ rng.uniform(-1.5, 1.5, (2, counts))


def circles(count, distance, radius):
    turn = np.linspace(0, 2 * np.pi, count, endpoint=False)
    places = zip(*to_sky(distance * np.sin(turn), distance * np.cos(turn), CENTER), strict=True)
    return [Region.circle(*place, radius) for place in places]


def pulls(found, q, u, kind=""):
    table = found.table
    return [(table[f"q{kind}"] - q) / found.q_err, (table[f"u{kind}"] - u) / found.u_err]


def show_pulls(name, trials):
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
    """Four off-centre circles on a pulsar, as flown, over a polarized background."""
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


def remnant():
    """Cas A: 3% radial in rings; and a knot of 30% between neighbours of -10%, unmixed."""
    image, found = sharp_image("casa", 121), defaultdict(list)
    rings = [Region.annulus(*CENTER, *radii) for radii in ((60, 95), (95, 115), (115, 170))]
    knots, truth = circles(12, 100.0, 25.0)[2:5], np.array([-0.1, 0.3, -0.1])
    shared = {"intensity": image, "center": CENTER, "background": (260, 380)} | SHARP
    for seed in range(TRIALS):
        places = emit(seed, image.data, 400_000)
        events = observe(seed, places, -0.03 * np.exp(2j * np.angle(places)), 50_000)
        table = measure_aperture(events, aperture=rings, align="radial", **shared)
        found["aligned"].append(pulls(table, 0.03, 0.0))
        found["aligned, raw"].append(pulls(table, 0.03, 0.0, "_raw"))
        knotted = 0.4 * knots[1].contains_offsets(places.real, places.imag, CENTER) - 0.1
        events = observe(seed + 3 * TRIALS, places, knotted, 50_000)
        table = measure_aperture(events, aperture=knots, unmix=True, **shared)
        found["unmixed"].append(pulls(table, truth, 0.0))
        found["unmixed, raw"].append(pulls(table, truth, 0.0, "_raw"))
    for name, trials in found.items():
        show_pulls(name, trials)


def turning():
    """Circles in nebulae whose angle turns or jumps, which unmixing takes to be uniform in rims."""
    sky = jaxleak.SkyGrid(jaxleak.Grid((45, 45), 4.0), *CENTER)
    regions, found = circles(3, 40.0, 18.0), []
    for seed in range(TRIALS):
        field = ("toroidal", "turbulent", "patches")[seed % 3]
        nebula = jaxleak.make_nebula(sky.grid, seed, field=field)
        image = jaxleak.SkyImage(nebula.intensity, sky.wcs)
        folder = simulate(seed, intensity=image, q=nebula.q, u=nebula.u, counts=2e6)
        table = measure_aperture(folder, aperture=regions, intensity=image, unmix=True, **SHARP)
        inside = [one.contains_offsets(*sky.grid.coordinates(), CENTER) for one in regions]
        fluxes = inside * nebula.intensity
        truth = np.sum(fluxes * (nebula.q + 1j * nebula.u), (1, 2)) / fluxes.sum((1, 2))
        along = ([1, 1j] @ np.array(pulls(table, truth.real, truth.imag))) * abs(truth) / truth
        found.append([along.real, along.imag, table.q_err])
    along, across, errors = np.swapaxes(found, 0, 1)
    show("pulls along the true polarization: mean, rms", [along.mean(), np.mean(along**2) ** 0.5])
    show("across it: mean, rms", [across.mean(), np.mean(across**2) ** 0.5])
    show("median error", np.median(errors))


def crab():
    """A pulsar whose angle turns with its phase, unmixed from the steady Crab nebula round it."""
    image, found = sharp_image("crab", 45), defaultdict(list)
    regions = [Region.circle(*CENTER, 10.0), Region.annulus(*CENTER, 10.0, 70.0)]
    of_pulsar, of_nebula = 0.5 * np.exp(1.5j * np.arange(4)), 0.05 - 0.3j
    truth = np.append(of_pulsar, np.full(4, of_nebula))
    for seed in range(TRIALS):
        rng = np.random.default_rng([seed, 2])
        pulse = rng.choice(4, 100_000, p=[0.45, 0.1, 0.3, 0.15])
        places = np.append(np.zeros(len(pulse)), emit(seed, image.data, 200_000))
        p = np.append(of_pulsar[pulse], np.full(200_000, of_nebula))
        phase = np.append((pulse + rng.random(len(pulse))) / 4, rng.random(200_000))
        table = measure_aperture(
            observe(seed, places, p, phase=phase),
            aperture=regions,
            intensity=image,
            point_sources=CENTER,
            point_radius=0.1,
            phase_bins=4,
            unmix=True,
            **SHARP,
        )
        core = np.mean(abs(places[len(pulse) :]) < 10) * 200_000 / 4
        counts = np.bincount(pulse)
        truth[:4] = (counts * of_pulsar + core * of_nebula) / (counts + core)
        found["unmixed by phase"].append(pulls(table, truth.real, truth.imag))
        found["unmixed by phase, raw"].append(pulls(table, truth.real, truth.imag, "_raw"))
    for name, trials in found.items():
        show_pulls(name, trials)


def from_counts():
    """Four off-centre circles on a 30% polarized point, with no PSF or roll."""
    keywords = {"aperture": circles(4, 18.0, 12.0), "model": "exact", "from_counts": True}
    for counts, band in ((20_000, None), (300_000, None), (150_000, EDGES)):
        found, raw = [], []
        for seed in range(TRIALS):
            events = observe(seed, np.zeros(counts), 0.18 + 0.24j, roll_off=None)
            table = measure_aperture(events, band=band, **keywords)
            found.append(pulls(table, 0.18, 0.24))
            raw.append(pulls(table, 0.18, 0.24, "_raw"))
        show_pulls(f"{counts} photons", found)
        show_pulls(f"{counts} photons, raw", raw)


def residual():
    """The rms error in off-centre circles: by default, by the model alone, and uncorrected."""
    print("  last: by how many sigma the default is the worse, over a fifth of the trials")
    image, point = sharp_image("crab", 45), np.zeros(400_000)
    ripples = gaussian_filter(np.random.default_rng(0).normal(size=image.data.shape), 8 / 3)
    changed = image.data * np.exp(0.3 * ripples / ripples.std())
    cases = {
        "right model": (point, 0.0, {}),
        "right model, 4000 photons": (point[:4000], 0.0, {}),
        "taylor": (point, 0.0, {"model": "taylor"}),
        "roll wrong by 90 degrees": (point, np.pi / 2, {}),
        "symmetric PSF": (point, 0.0, {"psf": "symmetric"}),
        'a neighbour of 10% at 30"': (np.append(point, np.full(40_000, 30j)), 0.0, {}),
        "Crab, right image": (image.data, 0.0, {"intensity": image}),
        'Crab, changed by 30% on 8"': (changed, 0.0, {"intensity": image}),
    }
    for name, (source, roll_off, keywords) in cases.items():
        keywords = SHARP | {"aperture": circles(4, 18.0, 12.0)} | keywords
        errors = []
        for seed in range(max(TRIALS // 5, 2)):
            places = emit(seed, source, len(point)) if source.ndim == 2 else source
            events = observe(seed, places, 0.1, roll_off=roll_off)
            both = [measure_aperture(events, from_counts=x, **keywords) for x in (None, False)]
            raw = both[0].table["q_raw"] + 1j * both[0].table["u_raw"]
            errors.append([*(one.q + 1j * one.u for one in both), raw])
        squares = np.mean(abs(np.array(errors) - 0.1) ** 2, axis=2) / 2
        loss = squares[:, 0] - squares[:, 1]
        sigma = loss.mean() / (loss.std() / np.sqrt(len(loss)) + 1e-12)
        show(name, [*np.sqrt(squares.mean(0)), sigma], "last below 2", sigma < 2, 4)


def speed():
    """CPU seconds of one row and of 12 regions x 3 bands x 10 phases, compiled; their ratio."""
    image = sharp_image("casa", 121)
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


def second():
    """The programs compiled for a second observation, of another size and roll."""
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **more: compiled.append(event) if "backend_compile" in event else None
    )
    several = {"aperture": circles(4, 20.0, 12.0)}
    cases = {
        "point": {"aperture": 30, "background": (150, 250)},
        "point, table": several | {"band": EDGES, "time_bins": 4},
        "point, from the counts": {"aperture": 30, "from_counts": True},
        "Crab, on another image, unmixed": several | {"unmix": True},
    }
    for name, keywords in cases.items():
        for seed, counts, pixels in ((0, 2e5, 45), (3, 7e4, 52)):
            source = {"intensity": sharp_image("crab", pixels)} if "Crab" in name else {}
            folder = simulate(seed, counts=counts, as_flown=True, offset=(seed, -4), **source)
            compiled.clear()
            measure_aperture(folder, **source, **keywords)
        show(name, len(compiled), "none", not compiled, 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run([edge, pulsar, remnant, turning, crab, from_counts, residual, speed, second])
