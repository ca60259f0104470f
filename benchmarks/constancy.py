"""How often `aperture` and `fit` find a constant source to vary.

    python benchmarks/constancy.py [false_alarms] [unbinned]

Each case draws JAXLEAK_TRIALS pairs of observations (200), or half of that with the leakage
model. In `aperture`, a trial has four tests: over 4 times, 3 phases, 2 bands and 2 observations.
"""

import os
import warnings
from dataclasses import replace

import numpy as np
from report import run, show
from scipy import stats

import jaxleak
from jaxleak.io.sky import to_sky

CENTER = (83.633, 22.0145)
TRIALS = int(os.environ.get("JAXLEAK_TRIALS", 200))
CASES = {  # the source's events, the background's in 400 by 400 arcsec, and keywords
    "1,000 events a row": (15_000, 0, {}),
    "100 a row, and 100 of background": (1_500, 17_000, {"background": (120, 195)}),
    "10 a row": (150, 0, {}),
    "beside the source, less leakage": (
        100_000,
        0,
        {"aperture": 14, "center": to_sky(0, 18, CENTER), "leakage": True},
    ),
}


def observe(counts, background, rng):
    segments = []
    for obs_id, roll in (("1", 0.3), ("2", 2.0)):
        drawn = jaxleak.draw_photons(jaxleak.load_psf(1), counts, rng, q=0.3, u=-0.2, roll=roll)
        x, y = rng.uniform(-200, 200, (2, background))
        turn = rng.vonmises(0.0, 0.1, background)
        flat = {"x": x, "y": y, "q": 2 * np.cos(turn), "u": 2 * np.sin(turn)}
        flat["energy"] = rng.uniform(2, 8, background)
        events = {key: np.append(getattr(drawn, key), flat[key]) for key in flat}
        events["time"], events["phase"] = rng.random((2, counts + background))
        one = jaxleak.Observation.from_arrays(
            {1: events}, center=CENTER, roll={1: roll}, gti=[[0, 1]], screen=False
        )
        segments.append(replace(one.segments[0], obs_id=obs_id))
    return replace(one, segments=tuple(segments))


def show_rates(name, tests):
    p, reduced = np.transpose([(row["p_value"], row["chi2"] / row["dof"]) for row in tests])
    rates = [np.mean(p < level) for level in (0.1, 0.05, 0.01)]
    met = stats.binomtest(np.sum(p < 0.05), len(p), 0.05).pvalue > 0.003
    show(name, [*rates, reduced.mean()], "0.05 at 0.05", met)


def false_alarms():
    """A constant source: the share of p-values below 0.1, 0.05 and 0.01, and χ² per degree"""
    rng = np.random.default_rng(0)
    for name, (counts, background, more) in CASES.items():
        keywords = {"center": CENTER, "leakage": False, "band": (2, 3, 8)} | more
        found = {}
        for _ in range(TRIALS // 2 if keywords["leakage"] else TRIALS):
            with warnings.catch_warnings(action="ignore"):
                observation = observe(counts, background, rng)
                table = jaxleak.measure_aperture(observation, time_bins=4, phase_bins=3, **keywords)
            for row in table.constancy:
                found.setdefault(row["over"], []).append(row)
        for over, tests in found.items():
            show_rates(f"{name}: {over}", tests)


def unbinned():
    """The same for `fit`, over two observations of 5,000 events on a polarized background"""
    rng, found = np.random.default_rng(0), []
    for _ in range(TRIALS):
        fit = jaxleak.fit_events(observe(5_000, 5_000, rng), radius=150, model="exact")
        found += fit.constancy
    show_rates("observation", found)


if __name__ == "__main__":
    run([false_alarms, unbinned])
