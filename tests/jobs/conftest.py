"""Photons drawn one by one from the compact PSFs, which the fits do not start from."""

import numpy as np
import pytest

import jaxleak
from jaxleak.photons.draw import draw_energies

CENTER = (201.3, -43.0)


@pytest.fixture(scope="session")
def source():
    """An observation in memory of one point source, on a hard, polarized background."""

    def make(counts, seed, *, roll=0.7, du=(2,), at=(0, 0), background=0, scale=(1, 1), **more):
        rng, events = np.random.default_rng(seed), {}
        recon, center = more.pop("recon", "mom"), more.pop("center", CENTER)
        for detector in du:
            energy = draw_energies(counts, rng, more.get("index", 2.0))
            photons = jaxleak.draw_photons(
                more.get("psf") or jaxleak.load_psf(detector),
                counts,
                rng,
                q=more.get("q", 0.0),
                u=more.get("u", 0.0),
                position=at,
                roll=roll,
                blur=more.get("blur", 0.0),
                energy=energy,
                params=jaxleak.LeakageParams.from_spectrum(energy, recon=recon, scale=scale),
            )
            x, y = rng.uniform(-330, 330, (2, background))
            turn = rng.vonmises(0.0, 0.1, background)
            flat = {"x": x, "y": y, "q": 2 * np.cos(turn), "u": 2 * np.sin(turn)}
            flat["energy"] = draw_energies(background, rng, index=0.0)
            events[detector] = {key: np.append(getattr(photons, key), flat[key]) for key in flat}
        rolls = dict.fromkeys(du, roll)
        return jaxleak.Observation.from_arrays(
            events, center=center, roll=rolls, recon=recon, object=f"$ource é{seed}"
        )

    return make
