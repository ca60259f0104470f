"""An astropy quantity in any unit gives what the plain number gives."""

import astropy.units as units
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose

import jaxleak

POSE = {"roll": np.radians(40), "offset": (6.0, -3.0), "blur": 1.5}
QUANTITIES = {
    "roll": 40 * units.deg,
    "offset": (0.1 * units.arcmin, -3 * units.arcsec),
    "blur": 1500 * units.mas,
}


def test_the_model():
    psf, params = jaxleak.load_psf(1), jaxleak.LeakageParams.from_power_law(2.0, band=(2, 4))
    plain = jaxleak.predict_point(psf, params, jaxleak.Grid((21, 21), 3.0), **POSE)
    params = jaxleak.LeakageParams.from_power_law(2.0, band=[2000, 4000] * units.eV)
    grid = jaxleak.Grid((21, 21), 0.05 * units.arcmin)
    assert_allclose(jaxleak.predict_point(psf, params, grid, **QUANTITIES), plain, atol=1e-8)
    with pytest.raises(jaxleak.InputError, match="give rad"):
        jaxleak.build_response(psf, params, grid, roll=3 * units.keV)


def test_photons():
    psf = jaxleak.load_psf(1)
    plain = jaxleak.draw_photons(psf, 10, 1, position=(60, 0), roll=np.pi, energy=3.0)
    given = {"position": [1, 0] * units.arcmin, "roll": 180 * units.deg, "energy": 3e3 * units.eV}
    assert_allclose(jaxleak.draw_photons(psf, 10, 1, **given).x, plain.x)


def test_a_simulation_and_its_cuts(tmp_path, center):
    def events(name, band, **options):
        folder = jaxleak.simulate_observation(tmp_path / name, du=1, seed=1, **options)
        observation = jaxleak.read_observation(folder).select(band=band)
        return observation.events(observation.segments[0], center)

    plain = events("a", (3, 5), center=center, exposure=2e4, flux=1e-10, dither=60, **POSE)
    plan = {"exposure": 20 * units.ks, "flux": 1e-13 * units.W / units.m**2}
    place = {"center": SkyCoord(*center, unit="deg").galactic, "dither": 1 * units.arcmin}
    given = events("b", (3e3 * units.eV, 5 * units.keV), **plan, **place, **QUANTITIES)
    assert len(plain) > 500
    assert_allclose(given.x, plain.x, atol=1e-3)
