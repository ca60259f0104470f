import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import Grid, InputError, JaxleakWarning, SkyGrid, SkyImage
from jaxleak.field.patterns import as_pattern, turned
from jaxleak.io.images.polarization import read_stokes_map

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


@pytest.fixture
def write(tmp_path):
    def write(name, value, **cards):
        header = SKY.header()
        header.update(cards)
        fits.writeto(tmp_path / name, np.zeros(SKY.shape) + value, header, overwrite=True)
        return tmp_path / name

    return write


def angle_of(pattern):
    cos, sin = as_pattern(pattern).direction(*SKY.center)
    return np.degrees(np.arctan2(sin, cos)) / 2 % 180


@pytest.mark.filterwarnings("error::jaxleak.JaxleakWarning")
def test_maps_of_degree_and_angle_are_read_as_such(write, tmp_path):
    degree, angle = write("a.fits", 0.5), write("b.fits", 30, BUNIT="deg")
    images = [
        fits.ImageHDU(np.full(SKY.shape, v), SKY.header(), n)
        for n, v in [("PD", 0.5), ("PA", 30.0)]
    ]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "both.fits")
    q, u = write("c_q.fits", 25), write("c_u.fits", 25 * np.sqrt(3))
    for given in (
        (degree, angle),
        (angle, degree),
        angle,
        (write("pd.fits", 50, BUNIT="%"), write("d.fits", np.pi / 6, BUNIT="radian")),
        (write("pf.fits", 0.5), write("e.fits", -150)),
        tmp_path / "both.fits",
        f"{tmp_path}/both.fits[PA]",
        (q, u),
        (u, q),
    ):
        assert angle_of(given) == pytest.approx(30, abs=1e-4)
    with pytest.warns(JaxleakWarning, match="read as radians"):
        assert angle_of((degree, write("Rad_PA.fits", np.pi / 6))) == pytest.approx(30)


def test_an_angle_is_interpolated_across_its_wrap_and_is_none_without_a_degree(write):
    left = np.arange(20) < 10
    assert angle_of(write("a.fits", np.where(left, 89, -89), BUNIT="deg")) == pytest.approx(90)
    for degree, angle in ((0.3 * left, 0), (0.3, np.where(left, 0, np.nan))):
        pattern = as_pattern((write("a.fits", degree), write("b.fits", angle, BUNIT="deg")))
        assert_allclose(pattern.direction(*SKY.to_sky([-50.0, 50.0], [0.0, 0.0])), [[1, 0], [0, 0]])


def test_maps_of_something_else_do_not_pass_for_q_and_u(write):
    for names, values, text in (
        (("a.fits", "b.fits"), (0.5, 30), "seem to hold degree and angle"),
        (("polx.fits", "poly.fits"), (0.1, -0.1), "vector component"),
        (("q.fits", "pa.fits"), (0.1, 30), "no pattern"),
        (("a.fits", "pa.fits"), (-0.1, 30), "negative"),
    ):
        with pytest.raises(InputError, match=text):
            as_pattern(tuple(map(write, names, values)))
    with pytest.raises(InputError, match="map of the angle"):
        read_stokes_map(write("a.fits", 0.5, BUNIT="rad"), "u")
    assert read_stokes_map(write("a.fits", 20, BUNIT="%"), "u").data.max() == pytest.approx(0.2)
