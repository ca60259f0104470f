import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from jaxleak import Grid, Region, SkyGrid
from jaxleak.io.mission import given_roll
from jaxleak.io.sky import as_arcsec, as_arcsec_pair, as_center

CRAB = SkyCoord("05h34m31.92s +22d00m52.2s")


@pytest.mark.parametrize(
    "center",
    [CRAB, CRAB.galactic, CRAB.fk4.frame, CRAB.reshape(1), (CRAB.ra.to("hourangle"), CRAB.dec)],
)
def test_a_position_may_be_astropys(center):
    assert as_center(center) == pytest.approx((83.633, 22.0145), abs=1e-6)


def test_an_angle_may_be_astropys(refused):
    assert as_arcsec(1.5 * u.arcmin, "radius") == as_arcsec(90, "radius") == 90
    assert as_arcsec_pair([1, 2] * u.arcmin, "background") == (60, 120)
    assert given_roll({2: 90 * u.deg}, 2) == pytest.approx(np.pi / 2)
    assert given_roll(109 * u.deg, 1) == pytest.approx(0)
    assert SkyGrid(Grid((3, 3), 1.0), CRAB.ra, CRAB.dec).center == pytest.approx((83.633, 22.0145))
    disc = Region.circle(CRAB.ra, CRAB.dec, 1 * u.arcmin)
    assert disc.contains(CRAB.ra, CRAB.dec + [59, 61] * u.arcsec).tolist() == [True, False]
    refused("as radius", as_arcsec, 3 * u.keV, "radius")
    refused("roll", given_roll, 3 * u.s, 1)
    refused("one point", as_center, SkyCoord([1, 2], [3, 4], unit="deg"))
