import numpy as np
import pytest

import jaxleak
from jaxleak.photons.draw import draw_energies


@pytest.fixture(scope="session")
def photons(center):
    """DU2's events of photons from `places` (west + i north) that have p = q + iu.

    The background fills 11' by 11', and has Q/I = 0.2. Times are flat over 1000 s.
    """

    def make(places, p, seed=0, *, phase=None, background=0, roll=0.7):
        rng, count = np.random.default_rng(seed), len(places)
        truth = {"q": np.real(p), "u": np.imag(p), "position": (places.real, places.imag)}
        drawn = jaxleak.draw_photons(jaxleak.load_psf(2), count, rng, roll=0.7, **truth)
        x, y = rng.uniform(-330, 330, (2, background))
        turn = rng.vonmises(0.0, 0.2, background)
        flat = {"x": x, "y": y, "q": 2 * np.cos(turn), "u": 2 * np.sin(turn)}
        flat["energy"] = draw_energies(background, rng, index=0.0)
        events = {key: np.append(getattr(drawn, key), flat[key]) for key in flat}
        events["time"] = rng.uniform(0, 1000, count + background)
        if phase is not None:
            events["phase"] = np.append(phase, rng.random(background))
        rolls = None if roll is None else {2: roll}
        return jaxleak.Observation.from_arrays(
            {2: events}, center=center, roll=rolls, gti=[[0, 1000]]
        )

    return make
