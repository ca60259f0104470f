"""Screening against simulations with a known truth, and its cost.

python benchmarks/screening.py [found] [clean] [speed]
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from report import run

import jaxleak
from jaxleak.io.events import intervals
from jaxleak.io.events.writing import START

SECONDS, RATE = 50_000, 1.15e-3
GRID = jaxleak.Grid((101, 101), 4.0)
X, Y = GRID.coordinates()
SHAPES = {
    "point": {},
    "nebula of 30 arcsec rms": {"intensity": np.exp(-(X**2 + 2 * Y**2) / 2400), "pixel": 4.0},
    "shell of 150 arcsec": {
        "intensity": np.exp(-((np.hypot(X, Y) - 150) ** 2) / 800),
        "pixel": 4.0,
    },
}


def simulated(counts, seed, **more):
    with tempfile.TemporaryDirectory() as folder:
        flown = {"as_flown": True, "exposure": SECONDS, "center": (10.0, 20.0), "drift": 1.0}
        out = Path(folder) / "obs"
        jaxleak.simulate_observation(out, counts=counts, seed=seed, **flown, **more)
        raw = jaxleak.read_observation(out)
        return {one.du: raw.events(one).columns() for one in raw.segments}


def cut_from(events):
    gti = [START, START + SECONDS]
    raw = jaxleak.Observation.from_arrays(events, center=(10.0, 20.0), gti=gti).screen()
    rows = [(row["time_low"] - START, row["time_high"] - START) for row in raw.screened]
    return intervals.union(rows), raw.provenance()["screening"][0]


def found():
    """Twelve losses of 100 to 600 s by 40 to 300 arcsec, and six flares of 3 to 10 times."""
    print("source, counts/s: % of lost aspect found, of flares found, of good time wasted; drift")
    cases = [("point", n) for n in (1_000, 2_000, 5_000, 20_000, 200_000)]
    for name, counts in cases + [(name, 50_000) for name in list(SHAPES)[1:]]:
        shares = []
        for seed in range(3):
            rng = np.random.default_rng(seed)
            start = rng.permutation(np.arange(18) * 2700.0 + rng.uniform(0, 1500, 18))
            spans = np.column_stack([start, start + rng.uniform(100, 600, 18)])
            way = rng.uniform(40, 300, 12) * np.exp(2j * np.pi * rng.random(12))
            lost = np.column_stack([spans[:12], way.real, way.imag])
            flares = np.column_stack([spans[12:], RATE * rng.uniform(2, 9, 6)])
            events = simulated(counts, seed, lost_aspect=lost, flares=flares, **SHAPES[name])
            cut, about = cut_from(events)
            truths = (
                spans[:12],
                spans[12:],
                intervals.intersection(intervals.complement(spans), [0, SECONDS]),
            )
            shares.append([intervals.overlap(cut, one) / intervals.length(one) for one in truths])
        print(
            f" {name}, {3 * counts / SECONDS:g}: {(100 * np.mean(shares, 0)).round(1)}; "
            f"{about['source']}, {about['drift'] or np.nan:.2f} for 1 arcsec"
        )


def clean():
    """Observations with no bad time."""
    curves = {
        "steady": lambda t: np.ones_like(t),
        "bursts of 100 times": lambda t: (1 + 99 * np.exp(-(t % 7000) / 20)) / 100,
        "eclipse and dips": lambda t: 1.0 * ((t < 20_000) | (t > 35_000)) * (t % 3000 > 300),
        "pulse of 300 s": lambda t: np.sin(np.pi * t / 300) ** 4,
    }
    print("source, light curve: % of the time cut, at about 0.1, 1 and 10 counts/s")
    rng = np.random.default_rng(0)
    background = simulated(0, 99)
    for name, shape in SHAPES.items():
        source = simulated(600_000, 1, background_rate=0.0, **shape)
        for label, curve in curves.items() if name == "point" else [*curves.items()][:1]:
            shares = []
            for rate in (0.1, 1, 10):
                events = {}
                for du, own in source.items():
                    weight = curve(own["time"] - START)
                    rows = np.flatnonzero(rng.random(weight.size) < weight)
                    rows = rng.permutation(rows)[: round(rate * SECONDS / 3)]
                    events[du] = {k: np.append(v[rows], background[du][k]) for k, v in own.items()}
                shares.append(intervals.length(cut_from(events)[0]) / SECONDS)
            print(f" {name}, {label}: {(100 * np.array(shares)).round(2)}")


def speed(counts=10_000_000):
    """Three detectors with 10⁷ events each, and one loss of aspect."""
    with tempfile.TemporaryDirectory() as folder:
        lost = [(9000, 9400, 100, 100)]
        out = jaxleak.simulate_observation(
            Path(folder) / "obs", counts=counts, as_flown=True, seed=0, lost_aspect=lost
        )
        warnings.simplefilter("ignore")
        jobs = {"correct": jaxleak.correct_leakage, "aperture": jaxleak.measure_aperture}
        for name, job in jobs.items():
            seconds = {True: [], False: []}
            for screen in (True, False) * 2:
                start = time.process_time()
                job(jaxleak.read_observation(out, screen=screen))
                seconds[screen].append(time.process_time() - start)
            print(f" {name}: {min(seconds[True]):.1f} s of CPU, {min(seconds[False]):.1f} without")
        raw, start = jaxleak.read_observation(out), time.process_time()
        raw.screen()
        print(f" the search alone: {time.process_time() - start:.2f} s")


if __name__ == "__main__":
    run([found, clean, speed])
