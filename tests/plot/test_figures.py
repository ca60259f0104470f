import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from matplotlib.figure import Figure

import jaxleak
from jaxleak.infer.ellipses import Ellipse
from jaxleak.io.vectors import Vectors
from jaxleak.plot import sky
from jaxleak.plot.polarization import degree_and_angle, polar_contours
from jaxleak.plot.vectors import draw_vectors

SKY = jaxleak.SkyGrid(jaxleak.Grid((21, 31), 4.0), 350.85, 58.815)


def galactic_axes():
    centre, wcs = SkyCoord(*SKY.center, unit="deg").galactic, WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["GLON-TAN", "GLAT-TAN"], [centre.l.deg + 0.01, centre.b.deg]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-0.5 / 3600, 0.5 / 3600], [200, 100]
    return Figure().subfigures(1, 2)[0].add_subplot(projection=wcs)


@pytest.mark.parametrize("make", [lambda: None, galactic_axes], ids=["ours", "the user's"])
def test_maps_and_vectors_lie_at_their_place_on_the_sky(make):
    ax = sky.sky_axes(SKY, make())
    image = sky.show_map(ax, np.zeros(SKY.shape), SKY)
    draw_vectors(
        ax, Vectors(SKY, np.array([[20.0], [-8.0]]), np.array([0.2]), np.radians([30]), 10.0)
    )
    sky.figure_of(ax).draw_without_rendering()

    def on_sky(artist, points):
        pixels = (artist.get_transform() - ax.transData).transform(points)
        return ax.wcs.pixel_to_world(*pixels.T).icrs

    corner = on_sky(image, np.array([image.get_extent()[::2]]))
    assert corner.separation(SKY.wcs.pixel_to_world(-0.5, -0.5)).arcsec < 0.05
    start, end = on_sky(ax.collections[0], ax.collections[0].get_segments()[0])
    assert start.position_angle(end).deg % 180 == pytest.approx(30, abs=0.1)
    assert start.separation(end).arcsec == pytest.approx(10, abs=0.02)


def test_every_contour_is_named():
    ax = sky.sky_axes(SKY)
    sky.draw_contours(ax, np.hypot(*SKY.grid.coordinates()), SKY, {10: "a", 30: "b", 1e3: "none"})
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]
    assert len(ax.collections) == 2


def test_polar_contours_hold_their_confidence():
    rows = {"_a": Ellipse(0.1, -0.2, 0.01, 0.01, 0.0), "b": Ellipse(0.0, 0.1, 0.02, 0.03, 1e-4)}
    (ax,) = polar_contours(rows, [0.9]).axes
    angle, degree = ax.lines[1].get_xydata().T
    distance = np.abs(degree / 100 * np.exp(2j * angle) - (0.1 - 0.2j))
    np.testing.assert_allclose(distance, 0.02146, rtol=1e-3)
    assert [text.get_text() for text in ax.get_legend().texts][-2:] == ["b", "90%"]
    with pytest.raises(jaxleak.InputError, match="polar"):
        polar_contours(rows, ax=Figure().subplots())


def test_angles_do_not_jump_at_ninety_degrees_and_limits_have_none():
    turn, error = np.radians([88, 92, 10]), np.full(3, 0.01)
    rows = Ellipse(0.2 * np.cos(2 * turn), 0.2 * np.sin(2 * turn), error, error, 0 * error)
    limit = [None, None, 0.3]
    _, lower = degree_and_angle([0, 1, 2], [1, 2, 3], rows, xlabel="phase", upper_limit=limit)
    first, second, third = lower.lines[0].get_ydata()
    assert second - first == pytest.approx(4)
    assert np.isnan(third)
