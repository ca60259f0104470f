"""Photons drawn one by one from the compact PSFs, which the fits do not start from."""

import numpy as np
import pytest

import jaxleak
from jaxleak.simulate.photons import draw_energies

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


@pytest.fixture(scope="session")
def sources(source):
    """Two sources that differ in everything."""
    return [
        source(300_000, 1, roll=0.4, at=(31.0, -12.0), background=40_000, q=0.2),
        source(150_000, 2, roll=2.6, at=(-4.4, 90.0), center=(10.0, 70.0), index=1.2),
    ]


@pytest.fixture(scope="session")
def calibration(sources):
    return jaxleak.calibrate_psfs(sources)


@pytest.fixture(scope="session")
def excess_chi2():
    """χ² per pixel that a wrong PSF adds to I at 10⁶ counts, with offset and flux free."""

    def measure(psf, truth):
        grid, params = jaxleak.Grid((41, 41), 3.0), jaxleak.LeakageParams.from_power_law(2.0)
        found, true = (
            1e6 * np.asarray(jaxleak.predict_point(one, params, grid, roll=1.5)[0], float)
            for one in (psf, truth)
        )
        bright = true > np.sort(true, axis=None)[-230]
        free = np.array([found, *np.gradient(found)])[:, bright] / np.sqrt(true[bright])
        return np.linalg.lstsq(free.T, np.sqrt(true[bright]))[1][0] / bright.sum()

    return measure
