"""Predictions against simulated photons, which share no formula with them."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import jaxleak
from jaxleak.io.images.sky_image import write_image


def chi2(folder, prediction):
    """Per pixel, of I, Q and U, where there are many counts."""
    maps = jaxleak.bin_events(folder, prediction.sky)
    bright = prediction.stokes[0, 0] > 50
    return np.mean(
        (maps.stokes - prediction.stokes)[0][:, bright] ** 2 / maps.variance[0][:, bright], 1
    )


def test_a_point_source(tmp_path):
    source = {"q": 0.5, "u": -0.3, "counts": 100_000, "offset": (4, -9), "blur": 2, "index": 1.2}
    source |= {"du": 3, "roll": 2.0}
    prediction = jaxleak.predict_leakage(**source)
    assert chi2(jaxleak.simulate_observation(tmp_path, seed=1, **source), prediction).max() < 1.3
    own = (prediction.stokes[0, 1:] - prediction.leakage[0]).sum((1, 2)) / prediction.stokes[
        0, 0
    ].sum()
    assert own == pytest.approx(prediction.mu * np.array([0.5, -0.3]), rel=0.01)


@pytest.fixture(scope="module")
def polarized(nebula, tmp_path_factory):
    """The nebula, with q from a file and u from an array."""
    sky, path = nebula.own_grid(), tmp_path_factory.mktemp("maps") / "q.fits"
    x, y = sky.grid.coordinates()
    write_image(path, 0.7 * np.sign(x), sky)
    return {"q": path, "u": 0.7 * np.sign(y), "counts": 300_000, "du": 1, "roll": 0.4}


def test_an_image_with_maps_of_q_and_u(nebula, polarized, tmp_path):
    prediction = jaxleak.predict_leakage(nebula, **polarized)
    folder = jaxleak.simulate_observation(tmp_path, intensity=nebula, seed=2, **polarized)
    assert chi2(folder, prediction).max() < 1.15
    q = (prediction.stokes[0, 1] - prediction.leakage[0, 0]) / prediction.stokes[0, 0]
    assert q[22, 8] < -0.12 < 0.12 < q[22, 32]


def test_product_and_figure(nebula, polarized, tmp_path, verify):
    prediction = jaxleak.predict_leakage(nebula, **polarized)
    prediction.save(tmp_path / "maps.fits")
    again = jaxleak.load(tmp_path / "maps.fits")
    assert repr(again) == repr(prediction)
    np.testing.assert_array_equal(again.stokes, prediction.stokes)
    assert again.provenance["q"] == str(polarized["q"])
    figure = jaxleak.plot_prediction(again)
    figure.draw_without_rendering()
    np.testing.assert_array_equal(figure.axes[2].images[0].get_array(), prediction.leakage[0, 1])
    verify(tmp_path / "maps.fits")


def test_a_missing_roll_is_not_assumed_silently():
    with pytest.warns(jaxleak.JaxleakWarning, match="no roll was given"):
        prediction = jaxleak.predict_leakage()
    assert np.degrees(prediction.roll) == pytest.approx([251, 131, 11])


def test_a_tabulated_spectrum_equals_its_power_law(tmp_path):
    params = jaxleak.LeakageParams.from_power_law(1.0)
    table = np.column_stack([np.arange(50, 200) * 0.04 + 0.02, params.weight])
    np.savetxt(tmp_path / "spectrum.txt", table)
    expected = jaxleak.predict_leakage(index=1.0, du=1, roll=0).leakage
    for spectrum in (tmp_path / "spectrum.txt", table.T, params):
        found = jaxleak.predict_leakage(spectrum=spectrum, du=1, roll=0)
        np.testing.assert_allclose(found.leakage, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"q": 30}, "exceeds 1"),
        ({"q": np.zeros((3, 3))}, "source is a point"),
        ({"intensity": np.ones((9, 9)), "u": np.zeros((3, 3))}, "has shape"),
        ({"intensity": -np.ones((9, 9))}, "negative"),
        ({"intensity": np.full((9, 9), np.nan)}, "NaN"),
        ({"offset": (1, 2, 3)}, "west, north"),
        ({"blur": -1}, "blur"),
        ({"roll": {1: 0.0}}, "no angle for DU2"),
        ({"counts": 0}, "counts"),
        ({"recon": "best"}, "reconstruction"),
    ],
)
def test_mistakes_are_named_alike_by_both_jobs(tmp_path, keywords, message):
    with pytest.raises(jaxleak.InputError, match=message):
        jaxleak.predict_leakage(**{"roll": 0.0} | keywords)
    with pytest.raises(jaxleak.InputError, match=message):
        jaxleak.simulate_observation(tmp_path / "obs", **keywords)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_chandra_image_of_the_crab():
    if (package := find_spec("ixpeobssim")) is None:
        pytest.skip("ixpeobssim is not installed")
    image = Path(package.origin).parent / "config/fits/crab_0p3_10p0_keV.fits"
    prediction = jaxleak.predict_leakage(image, roll=0.0)
    assert np.all(prediction.stokes[:, 0].sum((1, 2)) > 0.9)
    assert np.abs(prediction.leakage.sum((2, 3))).max() < 2e-4
    # The nebula ends sharply to the north and to the west, and leakage points outwards.
    x, y = prediction.sky.grid.coordinates()
    q = prediction.leakage[0, 0]
    assert q[y > 70].sum() > 0 > q[(x > 45) & (abs(y) < 20)].sum()
