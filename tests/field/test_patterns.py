import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import Grid, InputError, SkyGrid, SkyImage
from jaxleak.field.patterns import as_pattern, turned

SKY = SkyGrid(Grid((20, 20), 20.0), 0.01, 58.8)  # across RA = 0
PLACES = SKY.to_sky(*SKY.grid.coordinates())


def test_round_patterns_follow_the_position_angle():
    middle = SkyCoord(*SKY.center, unit="deg")
    outwards = SkyCoord(*PLACES, unit="deg").position_angle(middle).rad
    q, u = np.cos(2 * outwards), np.sin(2 * outwards)
    for name, sign in (("radial", 1), ("tangential", -1)):
        along, across = turned(q, u, as_pattern(name, middle).direction(*PLACES))
        assert_allclose(along, sign, atol=1e-4)
        assert_allclose(across, 0, atol=0.005)


def test_maps_give_their_angle_and_none_outside(tmp_path):
    q, u = np.full(SKY.shape, -0.3), np.full(SKY.shape, 0.4)
    images = [fits.ImageHDU(data, SKY.header(), name) for data, name in ((q, "QN"), (u, "UN"))]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "maps.fits")
    for given in (tmp_path / "maps.fits", (SkyImage(q, SKY.wcs), SkyImage(u, SKY.wcs))):
        direction = as_pattern(given).direction(*SKY.to_sky([0.0, 500.0], [0.0, 0.0]))
        assert_allclose(direction.T, [[-0.6, 0.8], [0, 0]])
        assert_allclose(turned(-0.4, -0.3, direction[:, 0]), [0, 0.5], atol=1e-12)


@pytest.mark.parametrize(("given", "text"), [("radial", "no centre"), ("spiral", "give radial")])
def test_mistakes_are_refused(given, text):
    with pytest.raises(InputError, match=text):
        as_pattern(given)
