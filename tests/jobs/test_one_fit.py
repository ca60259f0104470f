"""All jobs stand on one fit: they agree with each other, and with the photons' truth."""

import re

import numpy as np
import pytest

import jaxleak
from jaxleak import DetectorBackground, ImageSource, PointSource, aligned_polarization
from jaxleak.io.sky import to_offsets, to_sky
from jaxleak.photons.draw import draw_energies

pytestmark = pytest.mark.extended

CENTER = (83.633, 22.0145)


def stars(*sources, seed=0, blur=0.0):
    """One detector's events of point sources: (counts, (west, north), q, photon index) each."""
    rng, psf, each = np.random.default_rng(seed), jaxleak.load_psf(1), []
    for counts, place, q, index in sources:
        energy = draw_energies(counts, rng, index)
        more = {"position": place, "roll": 0.7, "blur": blur, "energy": energy}
        each.append(jaxleak.draw_photons(psf, counts, rng, q=q, **more))
    names = ("x", "y", "energy", "q", "u")
    events = {name: np.concatenate([getattr(one, name) for one in each]) for name in names}
    return jaxleak.Observation.from_arrays({1: events}, center=CENTER, roll={1: 0.7})


def at(west, north):
    return tuple(map(float, to_sky(west, north, CENTER)))


def named_place(warning):
    ra, dec = re.search(r"\(([\d.]+), ([-\d.]+)\)", str(warning.message)).groups()
    return to_offsets(float(ra), float(dec), CENTER)


@pytest.mark.filterwarnings("ignore:.*blur of 13")
def test_every_job_finds_the_same_wide_blur():
    observation = stars((200_000, (0, 0), 0.2, 2.0), blur=13.0)
    found = [
        job(observation, model="exact").summary()["segments"][0]
        for job in (jaxleak.correct_leakage, jaxleak.fit_events)
    ]
    assert [row["blur"] for row in found] == pytest.approx([13, 13], abs=0.2)
    assert found[0]["blur"] == pytest.approx(found[1]["blur"], abs=found[0]["blur_err"])


def test_the_default_components_of_both_likelihoods_agree_on_a_polarized_background(tmp_path):
    truth = {"counts": 2e4, "background": 3000, "background_modulation": (0.1, 0)}
    observation = jaxleak.simulate_observation(tmp_path, du=1, seed=4, **truth)
    maps = jaxleak.prepare_maps(observation)
    binned = jaxleak.fit_likelihood(jaxleak.map_log_likelihood, maps.parameters, maps)
    unbinned, corrected = jaxleak.fit_events(observation), jaxleak.correct_leakage(observation)
    assert binned.values.keys() == unbinned.values.keys()
    assert binned.values["source.q"] == pytest.approx(unbinned.q, abs=unbinned.q_err)
    assert binned.values["source.q"] == pytest.approx(corrected.q, abs=0.2 * corrected.q_err)
    for fit in binned, unbinned:
        assert abs(fit.values["background.q[du1]"] - 0.1) < 3 * fit.errors["background.q[du1]"]


def test_a_soft_and_a_hard_star_each_have_their_own_modulation_factor():
    observation = stars((800_000, (0, 0), 0.5, 3.5), (600_000, (0, 40), 0.5, 0.5))
    result = jaxleak.correct_leakage(observation, point_sources=[CENTER, at(0, 40)], model="exact")
    for row in result.summary()["components"]:
        assert abs(row["q"] - 0.5) < 3 * row["q_err"] < 0.025
    assert result.misfit < 4


@pytest.mark.parametrize(
    ("job", "place", "counts"),
    [
        (jaxleak.correct_leakage, (40, 0), 200_000),
        pytest.param(jaxleak.fit_events, (-18, 18), 200_000, marks=pytest.mark.slow),
        pytest.param(jaxleak.correct_leakage, (0, -70), 200_000, marks=pytest.mark.slow),
        pytest.param(jaxleak.fit_events, (110, 60), 10_000, marks=pytest.mark.slow),
    ],
)
def test_a_named_source_stays_the_one_measured_beside_a_neighbour(job, place, counts):
    observation = stars((30_000, (0, 0), 0.4, 2.0), (counts, place, -0.3, 2.0))
    with pytest.warns(jaxleak.JaxleakWarning, match="another source") as heard:
        result = job(observation, point_sources=[CENTER], model="exact")
    assert len(heard) == 1 and named_place(heard[0]) == pytest.approx(place, abs=0.7)
    assert abs(result.q - 0.4) < 3 * result.q_err < 0.2
    assert result.misfit < 4


@pytest.mark.parametrize("job", [jaxleak.fit_events, jaxleak.correct_leakage])
def test_two_stars_that_are_taken_for_one_are_reported_with_their_place(job):
    observation = stars((100_000, (0, 0), 0.2, 2.0), (20_000, (30, 0), -0.3, 2.0))
    with pytest.warns(jaxleak.JaxleakWarning, match="excess of Stokes I.*--point-source") as heard:
        result = job(observation, model="exact")
    assert result.summary()["misfit"] == result.misfit > 20
    # The one fitted source takes up the near side of the other, so the excess lies beyond it.
    assert named_place(heard[-1]) == pytest.approx((35, 0), abs=5)


def nebula_with_a_star(folder, place, share, q, q_star, counts):
    """A Gaussian nebula's image, and an observation of it with a star at the pixel `place`."""
    sky = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), *CENTER)
    radius = np.hypot(*sky.grid.coordinates())
    nebula = np.exp(-(radius**2) / (2 * 20**2))
    flux, q = nebula / nebula.sum(), q(radius)
    flux[place], q[place] = flux[place] + share, q_star
    truth = {"intensity": jaxleak.SkyImage(flux, sky.wcs), "q": q, "counts": counts}
    observation = jaxleak.simulate_observation(folder, du=1, roll=0.7, seed=1, **truth)
    return jaxleak.SkyImage(nebula, sky.wcs), observation


JOBS = [jaxleak.correct_leakage, pytest.param(jaxleak.fit_events, marks=pytest.mark.slow)]


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("share", [2.0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_a_star_that_the_image_lacks_is_fitted_and_does_not_drag_it(job, share, tmp_path):
    image, observation = nebula_with_a_star(
        tmp_path, (43, 14), share, lambda r: 0 * r + 0.3, -0.3, 3e5
    )
    with pytest.warns(jaxleak.JaxleakWarning, match="another source") as heard:
        result = job(observation, intensity=image, model="exact")
    assert len(heard) == 1 and named_place(heard[0]) == pytest.approx((-48, 39), abs=0.7)
    assert abs(result.q - 0.3) < 3 * result.q_err < 0.07
    (segment,) = result.summary()["segments"]
    assert to_offsets(segment["ra"], segment["dec"], CENTER) == pytest.approx((0, 0), abs=0.4)


@pytest.mark.parametrize("job", JOBS)
def test_a_pulsar_that_an_uneven_nebula_biases_gets_a_warning(job, tmp_path):
    image, observation = nebula_with_a_star(
        tmp_path, (30, 30), 0.1, lambda r: 0.5 * np.exp(-(r**2) / (2 * 15**2)), 0.0, 1e6
    )
    with pytest.warns(jaxleak.JaxleakWarning, match="Stokes Q.*biases any point source"):
        result = job(observation, intensity=image, point_sources=[CENTER], model="exact")
    assert result.misfit > 4


@pytest.mark.slow
@pytest.mark.parametrize("counts", [1_000, 30_000])
def test_the_misfit_of_a_right_model_is_no_larger_than_a_normal_number(observe, counts):
    found = [
        jaxleak.correct_leakage(observe(counts, seed, background=counts), model="exact").misfit
        for seed in range(40)
    ]
    assert 0.6 < np.sqrt(np.mean(np.square(found))) < 1.3 and max(found) < 4


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    """A radially polarized ring: its image, and its observation."""
    sky = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), *CENTER)
    x, y = sky.grid.coordinates()
    image = jaxleak.SkyImage(np.exp(-((np.hypot(x, y) - 55) ** 2) / 100), sky.wcs)
    q, u = 0.3 * np.cos(2 * np.arctan2(-x, y)), 0.3 * np.sin(2 * np.arctan2(-x, y))
    truth = {"intensity": image, "q": q, "u": u, "counts": 3e5, "background": 20}
    return image, jaxleak.simulate_observation(
        tmp_path_factory.mktemp("ring"), du=1, seed=2, **truth
    )


def test_a_fit_with_no_twist_reports_q_and_its_significance(ring, tmp_path):
    source = ImageSource(intensity=ring[0], polarization=aligned_polarization("radial", u=0.0))
    fit = jaxleak.fit_events(ring[1], [source, DetectorBackground()], model="exact")
    summary = fit.summary()
    assert abs(summary["q"] - 0.3) < 3 * summary["q_err"] and summary["u"] == 0
    assert summary["significance_stat"] == pytest.approx(summary["q"] / summary["q_err"], rel=1e-3)
    assert 10 < summary["significance"] < summary["significance_stat"] and fit.misfit < 4
    assert fit.converged
    fit.save(tmp_path / "fit.fits")
    assert jaxleak.load(tmp_path / "fit.fits").summary() == summary
    assert jaxleak.plot_contours(fit).axes


@pytest.mark.slow
def test_one_polarization_for_that_ring_is_contradicted_in_q_or_u(ring):
    with pytest.warns(jaxleak.JaxleakWarning, match="Stokes [QU].*varies across the source"):
        fit = jaxleak.fit_events(ring[1], intensity=ring[0], model="exact")
    assert fit.misfit > 10


@pytest.mark.slow
def test_a_point_with_a_free_position_is_found_beside_one_that_is_held():
    observation = stars((60_000, (3, -2), 0.0, 2.0), (30_000, (33, 22), 0.0, 1.0))
    place = jaxleak.Parameter(24.0, 0, 60), jaxleak.Parameter(28.0, 0, 60)
    field = [PointSource("held"), PointSource("free", position=place)]
    fit = jaxleak.fit_events(observation, field, center=CENTER, radius=150, model="exact")
    for name, truth in {"free.west": 30, "free.north": 24, "offset.west[du1]": 3}.items():
        assert abs(fit.values[name] - truth) < 3.5 * fit.errors[name] < 0.6


@pytest.mark.parametrize(
    "job",
    [
        jaxleak.correct_leakage,
        jaxleak.compare_psfs,
        jaxleak.fit_events,
        jaxleak.prepare_maps,
        jaxleak.calibrate_psfs,
        lambda observation: jaxleak.extract_polarization(observation, size=120),
        lambda observation: jaxleak.measure_aperture(observation, aperture=20),
        lambda observation: jaxleak.measure_spectra(observation, aperture=20),
    ],
)
def test_no_job_gets_past_the_shared_fit(job, monkeypatch):
    class Reached(Exception):
        pass

    def stop(*_):
        raise Reached

    monkeypatch.setattr("jaxleak.field.setup.Setup.starts", stop)
    with pytest.raises(Reached):
        job(stars((30_000, (0, 0), 0.0, 2.0)))
