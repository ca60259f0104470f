import numpy as np
import pytest

import jaxleak
from jaxleak.model.params import modulation_factor
from jaxleak.photons.draw import draw_angles, draw_energies

CENTER = (83.633, 22.0145)
ROLLS = {1: 0.7, 2: 0.7 - 2.094, 3: 0.7 + 2.094}


def _source(du, rng, *, counts, index=2.0, q=0.0, u=0.0, at=(0.0, 0.0), phases=None, **optics):
    """Photons one by one. `q` and `u` are numbers, or functions of a dict of columns."""
    own = {
        "energy": draw_energies(counts, rng, index),
        "time": rng.uniform(1000, 2000, counts),
        "phase": rng.random(counts) if phases is None else phases(counts, rng),
    }
    own["x"], own["y"] = at(counts, rng) if callable(at) else at
    q, u = (value(own) if callable(value) else value for value in (q, u))
    place = {"position": (own["x"], own["y"]), "energy": own["energy"], "roll": ROLLS[du]}
    photons = jaxleak.draw_photons(jaxleak.load_psf(du), counts, rng, q=q, u=u, **place, **optics)
    return own | {name: getattr(photons, name) for name in "xyqu"}


def _flat(rng, counts, half, index=0.5, q=0.0, modulated=True):
    energy = draw_energies(counts, rng, index)
    psi = draw_angles(q * modulation_factor(energy) ** modulated, np.zeros(counts), rng)
    x, y = rng.uniform(-half, half, (2, counts))
    timing = {"time": rng.uniform(1000, 2000, counts), "phase": rng.random(counts)}
    return {
        "x": x,
        "y": y,
        "energy": energy,
        "q": 2 * np.cos(2 * psi),
        "u": 2 * np.sin(2 * psi),
    } | timing


@pytest.fixture(scope="session")
def observe():
    """Makes an observation of `sources` (keywords of `_source`) on a flat, harder background."""

    def make(*sources, background=3000, half=200.0, du=(1, 2, 3), offsets=None, seed=0, **more):
        rng, events = np.random.default_rng(seed), {}
        particles, change = more.pop("particles", 0), more.pop("change", lambda own, rng: own)
        for detector in du:
            parts = [_source(detector, rng, **source) for source in sources]
            parts.append(_flat(rng, background, half))
            parts.append(_flat(rng, particles, half, index=-2.0, q=0.15, modulated=False))
            own = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            if particles:  # the densities of p are 2 (1 − p) and 2 p, whose ratio is the odds
                photons = len(own["x"]) - particles
                own["particle"] = np.append(rng.beta(1, 2, photons), rng.beta(2, 1, particles))
            for axis, shift in zip("xy", (offsets or {}).get(detector, (0, 0)), strict=True):
                own[axis] += shift
            seen = np.maximum(abs(own["x"]), abs(own["y"])) < half
            events[detector] = change({name: column[seen] for name, column in own.items()}, rng)
        options = {"center": CENTER, "roll": ROLLS, "gti": [[1000, 2000]]} | more
        return jaxleak.Observation.from_arrays(events, **options)

    return make


@pytest.fixture(scope="session")
def point(observe):
    """A source of q = 0.3 and u = −0.2 at (12″, −7″), which each detector sees elsewhere."""
    source = {"counts": 12_000, "q": 0.3, "u": -0.2, "at": (12.0, -7.0)}
    return observe(source, offsets={2: (18.0, 9.0), 3: (-6.0, -21.0)})


@pytest.fixture(scope="session")
def point_fit(point):
    return jaxleak.fit_events(point, radius=150)


@pytest.fixture(scope="session")
def pull():
    """(fitted − true) / error of a parameter."""
    return lambda fit, name, truth: (fit.values[name] - truth) / fit.errors[name]
