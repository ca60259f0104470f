"""Vectors alone, on the user's axes. The source has q = 0.4 and u = −0.2."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox
from matplotlib.patches import Circle
from matplotlib.text import Text
from regions import Regions

import jaxleak
from jaxleak.cli.main import main

IMAGES = {
    "turned": ("icrs", ["RA---TAN", "DEC--TAN"], (-0.5, 0.5), 40),
    "mirrored, with oblong pixels": ("icrs", ["RA---SIN", "DEC--SIN"], (0.4, 0.9), -70),
    "Dec along x": ("icrs", ["DEC--TAN", "RA---TAN"], (0.5, 0.5), 0),
    "B1950": ("fk4", ["RA---NCP", "DEC--NCP"], (-0.5, 0.5), 0),
    "Galactic": ("galactic", ["GLON-CAR", "GLAT-CAR"], (-0.5, 0.5), 0),
}


def users_axes(center, frame, kinds, steps, turn):
    wcs, place = WCS(naxis=2), SkyCoord(*center, unit="deg").transform_to(frame).spherical
    where = [place.lon.deg + 0.01, place.lat.deg - 0.005]
    wcs.wcs.ctype, wcs.wcs.crpix = kinds, [250, 180]
    wcs.wcs.crval = where[::-1] if kinds[0].startswith("DEC") else where
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    wcs.wcs.cd = np.array([[cos, -sin], [sin, cos]]) * steps / 3600
    if frame == "fk4":
        wcs.wcs.radesys, wcs.wcs.equinox = "FK4", 1950
    ax = Figure().add_subplot(projection=wcs)
    ax.imshow(np.zeros((400, 500)), origin="lower")
    return ax


def length(ends):
    return ends[0].separation(ends[1]).arcsec


@pytest.fixture(scope="module")
def coarse(correction):
    return correction.coarse(24, smooth=True)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("magnetic", [False, True])
@pytest.mark.parametrize("image", IMAGES)
def test_vectors_have_their_place_angle_and_length_on_any_image(coarse, image, magnetic):
    ax = users_axes(coarse.sky.center, *IMAGES[image])
    before = ax.axis()
    jaxleak.plot_vectors(coarse, ax, magnetic=magnetic, key_degree=0.4).draw_without_rendering()
    assert (ax.axis(), len(ax.images), len(ax.figure.axes), ax.get_title()) == (before, 1, 1, "")

    def on_sky(artist, points):
        pixels = (artist.get_transform() - ax.transData).transform(points)
        return ax.wcs.pixel_to_world(*pixels.T).icrs

    (bars,) = ax.collections
    ends = np.array(bars.get_segments())
    start, end, middle = (on_sky(bars, one) for one in (ends[:, 0], ends[:, 1], ends.mean(1)))
    x, y = coarse.sky.wcs.world_to_pixel(middle)
    np.testing.assert_allclose([x, y], np.round([x, y]), atol=0.03)
    at = y.round().astype(int), x.round().astype(int)
    turned = start.position_angle(end).deg - 90 * magnetic
    measured = np.degrees(np.arctan2(coarse.u, coarse.q)[at]) / 2
    assert np.abs((turned - measured + 90) % 180 - 90).max() < 0.1
    assert np.median((turned + 90) % 180 - 90) == pytest.approx(-13.3, abs=2)

    (key,) = ax.findobj(AnchoredOffsetbox)
    (bar,), (beam,) = key.findobj(Line2D), key.findobj(Circle)
    for_key = length(on_sky(bar, bar.get_xydata()))
    degree = 0.4 * start.separation(end).arcsec / for_key
    np.testing.assert_allclose(degree, np.hypot(coarse.q, coarse.u)[at], rtol=3e-3)
    across = length(on_sky(beam, [(-1, 0), (1, 0)]))
    assert across == pytest.approx(24, rel=3e-3)
    kind = "magnetic" if magnetic else "electric"
    labels = [text.get_text() for text in key.findobj(Text)]
    assert labels == ["beam 24″", f"40%, {kind}", "2–8 keV"]


@pytest.mark.parametrize("projection", ["plain", "of the sky", "ours"])
def test_empty_axes_show_the_whole_map(coarse, projection):
    wcs = coarse.sky.wcs if projection == "of the sky" else None
    ax = None if projection == "ours" else Figure().add_subplot(projection=wcs)
    (ax,) = jaxleak.plot_vectors(coarse, ax, key=None).axes
    assert np.ptp(ax.get_xlim()) == pytest.approx(61 * (1 if wcs else coarse.sky.pixel), rel=1e-3)
    assert not ax.findobj(AnchoredOffsetbox) and not ax.images


def test_mistakes_are_refused(correction, coarse):
    linear = Figure().add_subplot(projection=WCS(naxis=2))
    for text, result, keywords in [
        ("coarse", correction, {}),
        ("fraction", coarse, {"key_degree": 20}),
        ("upper left", coarse, {"key": "top"}),
        ("axes have no place", coarse, {"ax": linear}),
    ]:
        with pytest.raises(jaxleak.InputError, match=text):
            jaxleak.plot_vectors(result, **keywords)


@pytest.mark.slow
def test_the_command_turns_its_vectors_but_not_its_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxleak.simulate_observation("obs", counts=1e5, u=0.6, roll=0.7, du=1, seed=0)
    words = "correct obs --out a.fits --figure a.svg --vectors a.reg --coarse b.fits --magnetic"
    assert main([*words.split(), "--coarse-scale", "30"]) == 0
    angles = [line.start.position_angle(line.end).deg % 180 for line in Regions.read("a.reg")]
    assert np.median(angles) == pytest.approx(135, abs=6)
    assert np.nanmedian(np.degrees(jaxleak.load("b.fits").angle)) == pytest.approx(45, abs=6)
    assert "magnetic vectors" in (tmp_path / "a.svg").read_text("utf-8")
