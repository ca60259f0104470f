"""Unbinned fits of photons that were drawn one by one."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import rice

import jaxleak
from jaxleak import Background, Formula, ImageSource, InputError, Parameter, PointSource
from jaxleak.io.sky import to_offsets
from jaxleak.model.params import modulation_factor
from jaxleak.photons.draw import draw_angles

CENTER = (83.633, 22.0145)
SOURCE = {"counts": 12_000, "q": 0.3, "u": -0.2}
slow = pytest.mark.slow


def seen_at(fit):
    return np.array([to_offsets(row["ra"], row["dec"], CENTER) for row in fit.segments])


def test_polarization_and_each_detectors_offset_need_no_guess(point_fit, pull):
    assert point_fit.converged and point_fit.hessian_ok and not point_fit.at_bound
    assert abs(pull(point_fit, "source.q", 0.3)) < 3 and abs(pull(point_fit, "source.u", -0.2)) < 3
    np.testing.assert_allclose(seen_at(point_fit), [(12, -7), (30, 2), (6, -28)], atol=0.4)
    assert all(row["blur"] < 3 * row["blur_err"] for row in point_fit.segments)


def test_errors_and_mdp_are_those_of_counting(observe):
    observation = observe(SOURCE | {"q": 0.0, "u": 0.0, "counts": 13_000}, background=0)
    fit = jaxleak.fit_events(observation, radius=150)
    mu2 = 0
    for segment in observation.segments:
        events = observation.events(segment, fit.center)
        mu2 += np.sum(modulation_factor(events.energy[np.hypot(events.x, events.y) < 150]) ** 2)
    assert fit.converged
    assert (fit.q_err, fit.u_err) == pytest.approx((np.sqrt(2 / mu2),) * 2, rel=0.02)
    assert fit.polarization().mdp99 == pytest.approx(4.29 / np.sqrt(mu2), rel=0.02)
    # The posterior of the degree, for flat priors on it and on the angle.
    degrees = np.linspace(1e-6, 0.2, 4000)
    below = np.cumsum(rice.pdf(np.hypot(fit.q, fit.u), degrees / fit.q_err, scale=fit.q_err))
    limit = np.interp(0.99, below / below[-1], degrees)
    assert fit.summary()["pd_upper99"] == pytest.approx(limit, rel=0.02)


def test_degree_angle_and_contours(point_fit):
    best = point_fit.polarization()
    assert best.degree * np.exp(2j * best.angle) == pytest.approx(best.q + 1j * best.u)
    assert point_fit.summary()["pd_upper99"] is None
    assert best.angle_err == pytest.approx(best.q_err / (2 * best.degree), rel=0.03)
    degree, angle = point_fit.contour(0.9)
    apart = degree * np.array([np.cos(2 * angle), np.sin(2 * angle)]) - [[best.q], [best.u]]
    precision = np.linalg.inv(point_fit.covariance_of("source.q", "source.u"))
    np.testing.assert_allclose(np.sum(apart * (precision @ apart), 0), 4.605, rtol=1e-3)
    lines = jaxleak.plot_contours(point_fit).axes[0].lines
    assert lines[0].get_xydata()[0] == pytest.approx([best.angle, 100 * best.degree])


def test_a_saved_fit_comes_back(point_fit, tmp_path):
    point_fit.save(tmp_path / "fit.fits")
    loaded = jaxleak.load(tmp_path / "fit.fits")
    assert json.dumps(loaded.summary()) == json.dumps(point_fit.summary())
    assert loaded.polarization() == point_fit.polarization() and loaded.data is None
    assert "source.q" in repr(loaded) and "source.q" in loaded._repr_html_()


def test_a_second_fit_of_that_size_compiles_nothing(observe, point_fit, pull, caplog):
    observation = observe(SOURCE | {"counts": 12_200, "blur": 4.0}, seed=1)
    with jax.log_compiles():
        fit = jaxleak.fit_events(observation, radius=150)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert [row["blur"] for row in fit.segments] == pytest.approx([4.0] * 3, abs=0.5)
    assert abs(pull(fit, "source.q", 0.3)) < 3


@pytest.mark.extended
def test_a_source_that_is_no_point_is_reported(observe):
    with pytest.warns(jaxleak.JaxleakWarning, match="wider than its model"):
        jaxleak.fit_events(observe(SOURCE | {"counts": 12_200, "blur": 15.0}, seed=1), radius=150)


@pytest.mark.extended
def test_a_fully_polarized_source_may_end_on_a_bound(observe):
    def boost(own, rng):
        return own | {"q": own["q"] + 0.05}

    with pytest.warns(jaxleak.JaxleakWarning, match="source.q ended on a bound"):
        fit = jaxleak.fit_events(observe(SOURCE | {"q": 1.0, "u": 0.0}, change=boost), radius=150)
    assert fit.converged and fit.at_bound == ("source.q",) and 0.01 < fit.q_err < 0.04


@slow
def test_a_faint_source_far_off_centre_by_the_edge(observe, pull):
    observation = observe(SOURCE | {"counts": 400, "at": (-130.0, 95.0)}, background=9000, du=[2])
    with pytest.warns(jaxleak.JaxleakWarning, match="brightest source is"):
        fit = jaxleak.fit_events(observation)
    assert fit.converged and fit.radius <= 75
    np.testing.assert_allclose(seen_at(fit), [(-130, 95)], atol=3)
    assert abs(pull(fit, "background.counts[du2]", 9000 * np.pi * fit.radius**2 / 400**2)) < 3


@slow
def test_an_empty_field_says_so(observe):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxleak.fit_events(observe(background=14_000), radius=150)
    assert any("not clearly detected" in str(warning.message) for warning in caught)


@slow
def test_a_spectrum_is_fitted_with_polarization_linear_in_energy(observe, pull):
    law = {"q": lambda own: 0.2 + 0.15 * (own["energy"] - 4), "u": 0.1}
    field = [
        PointSource(spectrum=jaxleak.power_law(), polarization=jaxleak.linear_polarization()),
        Background(spectrum=jaxleak.power_law()),
    ]
    observation = observe({"counts": 30_000, "index": 1.4} | law, du=[1])
    fit = jaxleak.fit_events(observation, field, radius=150)
    truth = {"q": 0.2, "u": 0.1, "q_slope": 0.15, "u_slope": 0.0, "index": 1.4}
    assert all(abs(pull(fit, f"source.{name}", value)) < 3.5 for name, value in truth.items())
    assert abs(pull(fit, "background.index", 0.5)) < 3.5
    assert fit.converged and fit.errors["source.index"] < 0.025


@slow
def test_a_hard_background_does_not_dilute_the_polarization(observe, pull):
    source = {"counts": 20_000, "q": 0.9, "index": 3.5}
    fit = jaxleak.fit_events(observe(source, background=900_000, half=100), radius=95)
    assert abs(pull(fit, "source.q", 0.9)) < 3 and fit.q_err < 0.07


@slow
def test_particles_are_told_by_their_probability(observe, pull):
    fit = jaxleak.fit_events(observe(SOURCE, background=10_000, particles=40_000), radius=150)
    share = np.pi * 150**2 / 400**2
    truth = {"source.q": 0.3, "source.u": -0.2, "particles.q": 0.15, "particles.u": 0.0}
    truth |= {"particles.counts[du1]": 40_000 * share, "background.counts[du3]": 10_000 * share}
    assert fit.converged and all(abs(pull(fit, *item)) < 3.5 for item in truth.items())


@slow
def test_neural_net_weights_are_the_events_modulation_factors(observe, pull):
    def reconstruct(own, rng):
        """Tracks of uneven quality, with a spurious modulation taken off; no leakage."""
        mu = rng.uniform(0.05, 0.9, len(own["x"]))
        psi = draw_angles(0.3 * mu, -0.2 * mu, rng)
        q, u = 2 * np.array([np.cos(2 * psi), np.sin(2 * psi)]) + rng.normal(0, 0.05, (2, len(mu)))
        return own | {"w_nn": mu, "q": q, "u": u}

    fit = jaxleak.fit_events(observe(SOURCE, background=0, change=reconstruct), radius=150)
    assert abs(pull(fit, "source.q", 0.3)) < 3 and abs(pull(fit, "source.u", -0.2)) < 3
    mu2 = (0.9**3 - 0.05**3) / 3 / 0.85
    assert fit.q_err == pytest.approx(np.sqrt(2 / mu2 / fit.summary()["counts"]), rel=0.03)


@slow
def test_two_sources_with_a_free_position_and_a_shared_parameter(observe, pull):
    faint = {"counts": 6000, "q": -0.4, "u": -0.2, "at": (14.0, 14.0)}
    observation = observe(SOURCE | {"counts": 60_000}, faint, offsets={1: (-14, -14)})
    law = jaxleak.constant_polarization(u=Parameter(0.0, -1, 1, name="u"))
    field = [
        PointSource("bright", polarization=law),
        PointSource("faint", polarization=law, position=(Parameter(10.0), Parameter(18.0))),
        Background(),
    ]
    fit = jaxleak.fit_events(observation, field, center=CENTER, radius=150, model="exact")
    truth = {"bright.q": 0.3, "faint.q": -0.4, "u": -0.2, "faint.west": 14, "faint.north": 14}
    truth |= {"offset.west[du1]": -14, "offset.west[du2]": 0}
    assert fit.converged and all(abs(pull(fit, *item)) < 3.5 for item in truth.items())
    assert fit.polarization("faint").u == fit.u


@slow
def test_with_every_position_free_the_first_detector_sets_the_frame(point, point_fit):
    field = [PointSource(position=(Parameter(), Parameter())), Background()]
    fit = jaxleak.fit_events(point, field, center=CENTER, radius=150)
    assert fit.hessian_ok and "offset.west[du1]" not in fit.values
    np.testing.assert_allclose(seen_at(fit), seen_at(point_fit), atol=0.05)
    assert fit.values["source.west"] == pytest.approx(12, abs=0.4)


@slow
def test_a_rotating_vector_and_a_pulse_are_found_without_a_start(observe, pull, tmp_path):
    i, theta, axis, phase0 = 1.0, 0.6, -0.9, 0.8

    def stokes(own):
        turn = 2 * np.pi * (own["phase"] - phase0)
        below = np.sin(i) * np.cos(theta) - np.cos(i) * np.sin(theta) * np.cos(turn)
        return 0.6 * np.exp(2j * (axis + np.arctan(-np.sin(theta) * np.sin(turn) / below)))

    def phases(count, rng):
        return (rng.vonmises(0, 1.0, count) / (2 * np.pi) + 0.3) % 1

    pulse = Formula(
        lambda phase, peak, sharpness: jnp.exp(sharpness * jnp.cos(2 * jnp.pi * (phase - peak))),
        peak=Parameter(None, 0, 1, periodic=True),
        sharpness=Parameter(0.5, 0, 10),
    )
    law = {"q": lambda own: stokes(own).real, "u": lambda own: stokes(own).imag}
    observation = observe({"counts": 40_000, "phases": phases} | law)
    field = [PointSource(light_curve=pulse, polarization=jaxleak.rotating_vector()), Background()]
    fit = jaxleak.fit_events(observation, field, radius=150)
    truth = {"degree": 0.6, "inclination": i, "obliquity": theta, "angle": axis, "phase0": phase0}
    truth |= {"peak": 0.3, "sharpness": 1.0}
    assert fit.converged
    assert all(abs(pull(fit, f"source.{name}", value)) < 3.5 for name, value in truth.items())
    rows = {row["name"]: row for row in fit.summary()["parameters"]}
    assert rows["source.angle"]["value"] == pytest.approx(np.degrees(fit.values["source.angle"]))
    drawn = jaxleak.plot_law(fit).axes[0].containers[0].lines[0].get_ydata()
    assert np.median(drawn) == pytest.approx(60, abs=6)
    fit.save(tmp_path / "fit.fits")
    assert jaxleak.load(tmp_path / "fit.fits").errors == pytest.approx(fit.errors)


@slow
def test_a_light_curve_is_normalized_over_the_good_times(observe, pull):
    def fade(own, rng):
        keep = rng.random(len(own["x"])) < np.exp(-(own["time"] - 1000) / 400)
        return {name: column[keep] for name, column in own.items()}

    observation = observe(SOURCE | {"counts": 40_000}, background=0, change=fade)
    decay = Formula(lambda time, tau: jnp.exp(-time / tau), tau=Parameter(900.0, 50, 5000))
    observation = observation.select(time=[(1100, 1300), (1600, 1900)])
    fit = jaxleak.fit_events(observation, [PointSource(light_curve=decay)], radius=150)
    assert abs(pull(fit, "source.tau", 400)) < 3 and fit.errors["source.tau"] < 8


@pytest.fixture(scope="module")
def ring():
    """A ring of 30″, and photons from it that are polarized along it by 40%."""
    sky = jaxleak.SkyGrid(jaxleak.Grid((150, 150), 0.8), *CENTER)
    x, y = sky.grid.coordinates()
    image = np.exp(-(((np.hypot(x, y) - 30) / 4) ** 2) / 2)

    def at(count, rng):
        pixel = rng.choice(image.size, count, p=image.ravel() / image.sum())
        return x.ravel()[pixel], y.ravel()[pixel]

    return jaxleak.SkyImage(image, sky.wcs), at


@slow
def test_regions_of_an_image_have_their_own_polarization(observe, ring, pull):
    image, at = ring
    law = {"q": lambda own: np.where(own["y"] > 0, 0.5, -0.3), "u": 0.1}
    observation = observe({"counts": 50_000, "at": at} | law, offsets={3: (25, -10)})
    north = jaxleak.Region.circle(CENTER[0], CENTER[1] + 2, 7200)
    field = [ImageSource(intensity=image, regions={"north": north}), Background()]
    fit = jaxleak.fit_events(observation, field, radius=120)
    truth = {"source.q": -0.3, "source.u": 0.1, "source.north.q": 0.5, "source.north.u": 0.1}
    assert all(abs(pull(fit, *item)) < 3.5 for item in (truth | {"offset.west[du3]": 25}).items())
    assert fit.converged and fit.polarization("source.north").q_err < 0.03


@slow
def test_polarization_may_be_a_function_of_position(observe, ring, pull):
    def tangential(x, y, degree):
        r2 = x**2 + y**2 + 1e-3
        return degree * (x**2 - y**2) / r2, degree * 2 * x * y / r2

    image, at = ring
    law = {k: lambda own, n=n: tangential(own["x"], own["y"], 0.4)[n] for n, k in enumerate("qu")}
    observation = observe({"counts": 60_000, "at": at} | law, du=[1])
    nebula = ImageSource(intensity=image, polarization=Formula(tangential, degree=Parameter(0.0)))
    fit = jaxleak.fit_events(observation, [nebula, Background()], radius=100)
    assert fit.converged and abs(pull(fit, "source.degree", 0.4)) < 3
    assert fit.errors["source.degree"] < 0.035


@slow
def test_an_aligned_law_gives_the_degree_of_the_part_that_is_not_thermal(observe, ring):
    def tangential(own):
        return -0.4 * 0.7 * np.exp(2j * np.arctan2(-own["x"], own["y"]))

    image, at = ring
    law = {"q": lambda own: tangential(own).real, "u": lambda own: tangential(own).imag}
    observation = observe({"counts": 60_000, "at": at} | law)
    aligned = jaxleak.aligned_polarization("radial", unpolarized=0.3)
    fit = jaxleak.fit_events(observation, intensity=image, polarization=aligned, radius=100)
    assert fit.converged and fit.q_err < 0.03
    assert (fit.q, fit.u) == pytest.approx((-0.4, 0.0), abs=3 * fit.q_err)


def test_a_law_in_numpy_gets_one_line(point):
    law = Formula(lambda phase, q: (q * np.cos(phase), 0.0), q=Parameter(0.0))
    with pytest.raises(InputError, match="write it with jax.numpy") as caught:
        jaxleak.fit_events(point, polarization=law, radius=150)
    assert "\n" not in str(caught.value)


def test_offsets_count_from_the_headers_position(point_fit):
    assert point_fit.origin == pytest.approx(CENTER)
    found = [point_fit.values[f"offset.{axis}[du1]"] for axis in ("west", "north")]
    assert found == pytest.approx([12, -7], abs=0.4)


@slow
def test_float32_agrees_with_float64(point):
    fits = []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            fits.append(jaxleak.fit_events(point, radius=150))
    for name, error in fits[1].errors.items():
        assert fits[0].values[name] == pytest.approx(fits[1].values[name], abs=0.05 * error)
        assert fits[0].errors[name] == pytest.approx(error, rel=0.01)


@slow
def test_the_simulated_point_source_agrees_with_leakagelib(reference):
    """Its model has no edge, vignetting or RMF, and an unpolarized background, as these photons."""
    plain = dict.fromkeys(("edge", "vignetting", "rmf"), False)
    observation = jaxleak.read_observation(reference / "simulated/point", **plain)
    fit = jaxleak.fit_events(observation, [PointSource(), Background()])
    assert (fit.q, fit.u) == pytest.approx((0.0486, 0.0975), abs=0.3 * 0.0057)
    assert (fit.q_err, fit.u_err) == pytest.approx((0.0057, 0.0057), rel=0.05)


@pytest.mark.parametrize(
    ("components", "options", "message"),
    [
        ([PointSource(), PointSource()], {}, "its own name"),
        ("source", {}, "must be a list"),
        (None, {"radius": 1e5}, "radius"),
        (None, {"blur": -1}, "blur"),
        (None, {"band": (10, 12)}, "no events"),
        (None, {"center": (CENTER[0], CENTER[1] + 0.15), "radius": 20}, "no events"),
        ([PointSource(ra=10.0, dec=5.0)], {"center": CENTER}, "far from the field"),
        ([Background(counts=5.0)], {}, "no parameter is free"),
    ],
)
def test_mistakes_are_named(point, components, options, message):
    with pytest.raises(InputError, match=message):
        jaxleak.prepare_events(point, components, **options)


def test_a_missing_phase_is_named(observe):
    plain = observe(SOURCE, du=[1], change=lambda own, rng: own | {"phase": None})
    with pytest.raises(InputError, match="PHASE"):
        jaxleak.prepare_events(plain, [PointSource(polarization=jaxleak.rotating_vector())])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Parameter(2.0, 0, 1), "outside its bounds"),
        (lambda: Parameter(periodic=True), "period"),
        (lambda: Formula(lambda energy, kt: energy), "cannot be called"),
        (lambda: PointSource(spectrum=lambda time: time), "may only use energy"),
        (lambda: PointSource(ra=1.0), "both ra and dec"),
        (lambda: PointSource(counts="many"), "give a number"),
    ],
)
def test_mistakes_in_a_component_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
