import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxleak
from jaxleak import InputError, JaxleakWarning, Region, aperture_leakage, measure_aperture
from jaxleak.cli.main import main
from jaxleak.io.sky import to_sky

PARAMS = jaxleak.LeakageParams.from_power_law(2.0)
TRUTH = 0.1, -0.15


@pytest.fixture(scope="module")
def star(source):
    return source(400_000, 11, at=(20.0, -30.0), background=400_000, q=TRUTH[0], u=TRUTH[1])


@pytest.fixture(scope="module")
def beside(star):
    """A circle to the north of the source, where leakage makes q positive."""
    return Region.circle(*to_sky(20.0, -8.0, star.center), 12.0)


def pulls(found, truth=TRUTH):
    return np.array([(found.q - truth[0]) / found.q_err, (found.u - truth[1]) / found.u_err])


def test_leakage_is_that_of_photons_in_any_shape():
    psf, options = jaxleak.load_psf(3), {"roll": 0.9, "offset": (9.0, -13.0), "model": "exact"}
    photons = jaxleak.draw_photons(psf, 1_000_000, 0, position=options["offset"], roll=0.9)
    grid, mu = jaxleak.Grid((256, 256), 0.5), np.sum(PARAMS.weight * PARAMS.mu)

    def slit(west, north):
        return (abs(west - 9) < 6) & (abs(north) < 40)

    def circle(west, north):
        return np.hypot(west, north) < 10

    for aperture, shape in [
        ({"diameter": 20.0}, circle),
        ({"aperture": Region.circle(5.0, 50.0, 10.0)}, circle),
        ({"aperture": slit}, slit),
        ({"aperture": slit(*grid.coordinates())}, slit),
    ]:
        found = aperture_leakage(psf, PARAMS, grid=grid, center=(5.0, 50.0), **aperture, **options)
        inside = shape(photons.x, photons.y)
        error = np.sqrt(2 / inside.sum()) / mu
        assert found.degree > 5 * error
        assert found.q == pytest.approx(photons.q[inside].mean() / mu, abs=3 * error)
        assert found.u == pytest.approx(photons.u[inside].mean() / mu, abs=3 * error)
        assert found.fraction == pytest.approx(inside.mean(), rel=0.01)


def test_a_curve_is_its_points_and_ends_at_zero():
    psf = jaxleak.load_psf(3)
    curve = aperture_leakage(psf, PARAMS, diameter=[20.0, 35.0, 120.0])
    assert_allclose(curve.q[1], aperture_leakage(psf, PARAMS, diameter=35.0).q, atol=1e-6)
    assert curve.degree[2] < 3e-4 < curve.degree[1] and np.all(np.diff(curve.fraction) > 0)


@pytest.mark.slow
def test_leakage_has_gradients_in_offset_and_diameter(x64):
    psf, grid = jaxleak.load_psf(1), jaxleak.Grid((60, 60), 1.0)

    def q(values):
        return aperture_leakage(psf, PARAMS, diameter=values[2], offset=values[:2], grid=grid).q

    at, steps = np.array([3.0, 5.0, 20.3]), 1e-4 * np.eye(3)
    differences = [(q(at + step) - q(at - step)) / 2e-4 for step in steps]
    assert_allclose(jax.jit(jax.grad(q))(at), differences, rtol=1e-3)


@pytest.mark.parametrize(
    "aperture",
    [{"diameter": size} for size in (-5.0, np.nan, [], None)]
    + [{"aperture": shape} for shape in (20.0, np.ones((3, 3)), Region.circle(0, 0, 5))]
    + [{"aperture": np.hypot, "diameter": 20.0}],
)
def test_bad_apertures_are_refused(aperture):
    with pytest.raises(InputError):
        aperture_leakage(jaxleak.load_psf(1), PARAMS, **aperture)


def test_an_off_centre_aperture_is_right_only_without_its_leakage(star, beside):
    keywords = {"aperture": beside, "background": (150, 250), "band": (2, 3.5, 8)}
    found = measure_aperture(star, model="exact", **keywords)
    assert np.abs(pulls(found)).max() < 3
    assert np.linalg.norm((found.table["q_raw"] - TRUTH[0]) / found.q_err) > 5
    raw = measure_aperture(star, leakage=False, **keywords)
    assert_allclose(raw.q, found.table["q_raw"])


def test_a_polarized_background_is_subtracted(star):
    keywords = {"aperture": 140, "leakage": False, "weights": "mu", "acceptance": False}
    found = measure_aperture(star, background=(200, 300), **keywords)
    assert np.abs(pulls(found)).max() < 3 < pulls(measure_aperture(star, **keywords))[0]
    flat = 400_000 * np.pi * (140 / 660) ** 2
    assert found.table["background"] == pytest.approx(flat * 1.04, rel=0.04)  # and the far wings


@pytest.mark.slow
def test_errors_are_the_scatter(source):
    runs = [source(1500, seed, background=20_000, q=0.1, u=-0.15) for seed in range(80)]
    keywords = {"center": runs[0].center, "background": (100, 200), "leakage": False}
    found = np.array([pulls(measure_aperture(run, **keywords)) for run in runs])
    assert abs(found.mean()) < 0.24 and 0.83 < found.std() < 1.17


def test_a_measurement_is_saved_whole(star, tmp_path):
    found = measure_aperture(star, leakage=False, band=(2, 4, 8))
    found.save(tmp_path / "a.fits")
    again = jaxleak.load(tmp_path / "a.fits")
    assert again.summary() == found.summary() and repr(again) == repr(found)
    assert_allclose(again.table["pa"], np.degrees(np.arctan2(found.u, found.q)) / 2)


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"background": (30, 100)}, "overlaps"),
        ({"background": 100}, "two radii"),
        ({"aperture": Region.circle(20, 20, 30)}, "misses the field"),
        ({"center": (201.3, -42.8), "aperture": 0.01}, "no events"),
        ({"band": (2, 8, 4)}, "band"),
        ({"weights": "w_mom"}, "no W_MOM"),
    ],
)
def test_mistakes_are_refused(star, keywords, text):
    with pytest.raises(InputError, match=text):
        measure_aperture(star, leakage=False, **keywords)


@pytest.mark.slow
def test_a_nebula_needs_its_image(tmp_path, capsys):
    sky = jaxleak.SkyGrid(jaxleak.Grid((40, 41), 3.0), 83.6, 22.0)
    x, y = sky.grid.coordinates()
    image = jaxleak.SkyImage(
        1.0 * (abs(x) < 45) * (abs(y) < 6) + 30 * (np.hypot(x, y) < 3), sky.wcs
    )
    place = {"intensity": image, "offset": (7.0, -5.0), "du": 1, "roll": 1.0, "recon": "mom"}
    folder = jaxleak.simulate_observation(tmp_path / "obs", counts=1e6, u=0.2, seed=4, **place)
    above, arm = (Region.circle(*sky.to_sky(*at), 14.0) for at in ((12.0, 19.0), (42.0, 5.0)))
    found = measure_aperture(folder, aperture=above, intensity=image, model="exact")
    assert np.abs(pulls(found, (0, 0.2))).max() < 3 < found.table["q_raw"] / found.q_err
    with pytest.warns(JaxleakWarning, match="--intensity"):
        measure_aperture(folder, aperture=arm)

    line = f"aperture {folder} --aperture 90 --background 150 250 --edges 2 4 8 --no-leakage --json"
    assert main(line.split()) == 0
    rows = json.loads(capsys.readouterr().out)["bands"]
    assert len(rows) == 2 and all(abs(row["u"] - 0.2) < 3 * row["u_err"] for row in rows)
