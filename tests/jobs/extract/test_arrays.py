"""The extraction from arrays, against the truth and against dense linear algebra."""

import jax
import numpy as np
import optax
import pytest
from scipy.ndimage import gaussian_filter

import jaxleak
from jaxleak import InputError, JaxleakWarning, extract
from jaxleak.field.spikes import find_spikes
from jaxleak.photons.nebulae import draw_maps

GRID = jaxleak.Grid((21, 24), 5.0)
SOURCE = jaxleak.make_nebula(GRID, 4)
CENTRE = (10, 12)
FIXED = {"prior_weight": 16.0, "length": 20.0}
LATTICE = (30, 32)


def matern(weight, length):
    """The manual's power spectrum, for ``rfft2`` on the periodic lattice round the grid."""
    k2 = np.add.outer(*(4 * np.sin(np.pi * np.fft.fftfreq(n)) ** 2 for n in LATTICE))
    shape = (k2 > 0) / (1 + k2 * length**2 / 2) ** 2
    return (shape / shape.mean() / weight + (k2 == 0) * 0.09 * k2.size)[:, : LATTICE[1] // 2 + 1]


@pytest.fixture(scope="module")
def responses():
    params = jaxleak.LeakageParams.from_power_law(2.0)
    return [jaxleak.build_response(jaxleak.load_psf(du), params, GRID, du) for du in (1, 3)]


def observe(responses, q=SOURCE.q, u=SOURCE.u, counts=2e6, seed=0, intensity=SOURCE.intensity):
    return draw_maps(jaxleak.predict(responses, counts * intensity, q, u), seed)


@pytest.fixture(scope="module")
def observed(responses):
    return observe(responses)


@pytest.fixture(scope="module")
def fit(observed, responses):
    return extract(observed, responses, SOURCE.intensity, samples=200, **FIXED)


def error(found):
    return np.hypot(found.q - SOURCE.q, found.u - SOURCE.u)[SOURCE.mask].mean()


@pytest.fixture(scope="module")
def dense(observed, responses):
    """Posterior mean and covariance of the flat (q, u) maps, by a dense Wiener filter; and its
    prior, design matrix and data.
    """
    size, point = SOURCE.q.size, find_spikes(SOURCE.intensity).sum(0) / SOURCE.intensity
    correlation = np.fft.irfft2(matern(16.0, 4.0), LATTICE)
    y, x = np.indices(GRID.shape).reshape(2, -1)
    prior = correlation[y[:, None] - y, x[:, None] - x] * np.outer(1 - point, 1 - point)
    prior = np.kron(np.eye(2), prior + 0.25 * np.outer(point, point))

    units = np.eye(2 * size).reshape(-1, 2, *GRID.shape)
    model = jax.vmap(lambda p: jaxleak.predict(responses, SOURCE.intensity, *p))
    plain, true = np.array(model(np.array([0 * units[0], [SOURCE.q, SOURCE.u]])), float)
    scale = np.sqrt(observed[:, :1] / 2) / true[:, :1]
    design = ((np.array(model(1e3 * units)) - plain)[:, :, 1:] / 1e3 * scale).reshape(2 * size, -1)
    data = observed[:, 1:] / np.sqrt(2 * observed[:, :1]) - plain[:, 1:] * scale
    covariance = np.linalg.solve(np.eye(2 * size) + prior @ design @ design.T, prior)
    return covariance @ design @ data.ravel(), covariance, prior, design, data.ravel()


def test_maps_and_errors_equal_the_dense_posterior(fit, dense):
    mean, sigma = (a.reshape(2, *GRID.shape) for a in (dense[0], np.sqrt(np.diag(dense[1]))))
    assert fit.converged
    assert np.abs((np.array([fit.q, fit.u]) - mean) / sigma).max() < 0.15
    ratio = np.array([fit.q_err, fit.u_err]) / sigma
    assert np.median(ratio) == pytest.approx(1, abs=0.03)
    assert np.abs(ratio - 1)[:, SOURCE.mask].max() < 0.15
    assert ratio[:, *CENTRE] == pytest.approx(1, abs=0.03)
    assert np.abs(fit.qu_cov / fit.q_err**2).max() < 0.05
    assert fit.chi2 == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("window", [np.s_[:, :], np.s_[4:9, 13:19], np.s_[9:12, 11:14]])
def test_a_region_has_the_error_of_the_dense_posterior(fit, dense, window):
    mask = np.zeros(GRID.shape, bool)
    mask[window] = True
    weights = np.kron(np.eye(2), (SOURCE.intensity * mask).ravel() / SOURCE.intensity[mask].sum())
    found, sigma = fit.mean_polarization(mask), np.sqrt(np.diag(weights @ dense[1] @ weights.T))
    assert [found["q_err"], found["u_err"]] == pytest.approx(sigma, rel=0.02)
    assert [found["q"], found["u"]] == pytest.approx(weights @ dense[0], abs=0.15 * sigma[0])


@pytest.mark.parametrize("window", [np.s_[4:9, 13:19], np.s_[9:12, 11:14]])
def test_a_free_mean_is_that_of_a_dense_posterior_with_a_flat_prior_there(fit, dense, window):
    mask, (prior, design, data) = np.zeros(GRID.shape, bool), dense[2:]
    mask[window] = True
    weights = np.kron(np.eye(2), (SOURCE.intensity * mask).ravel() / SOURCE.intensity[mask].sum())
    wider = prior + 100 * np.kron(np.eye(2), np.outer(mask, mask))
    covariance = np.linalg.solve(np.eye(len(wider)) + wider @ design @ design.T, wider)
    sigma = np.sqrt(np.diag(weights @ covariance @ weights.T))
    found = fit.mean_polarization(mask, prior_free=True)
    assert [found.q_err, found.u_err] == pytest.approx(sigma, rel=0.02)
    mean = weights @ covariance @ design @ data
    assert [found.q, found.u] == pytest.approx(mean, abs=0.15 * sigma[0])
    assert (found.degree, np.degrees(found.angle)) == pytest.approx((found["pd"], found["pa"]))

    diluted = fit.mean_polarization(mask, prior_free=True, thermal=0.6)
    assert [diluted.q, diluted.u_err] == pytest.approx([found.q / 0.4, found.u_err / 0.4], rel=0.01)


def test_samples_scatter_as_the_errors_say(fit):
    samples = fit.sample(100, seed=3)
    pulls = (samples - [fit.q, fit.u]) / [fit.q_err, fit.u_err]
    assert pulls[:, :, SOURCE.mask].std() == pytest.approx(1, abs=0.05)
    assert pulls[:, :, *CENTRE].std() == pytest.approx(1, abs=0.2)


def test_a_beam_is_the_dense_posterior_smoothed_with_the_intensity(fit, dense):
    beam, units = fit.with_beam(25).beam, np.eye(SOURCE.q.size).reshape(-1, *GRID.shape)
    rows = gaussian_filter(
        units, 25 / 2.3548 / GRID.pixel, mode="constant", truncate=7, axes=(1, 2)
    )
    rows = (rows * SOURCE.intensity).reshape(len(units), -1)
    weights = np.kron(np.eye(2), rows / rows.sum(1, keepdims=True))
    mean, sigma = weights @ dense[0], np.sqrt(np.diag(weights @ dense[1] @ weights.T))
    assert np.abs((np.ravel([beam.q, beam.u]) - mean) / sigma).max() < 0.15
    np.testing.assert_allclose(np.ravel([beam.q_err, beam.u_err]), sigma, rtol=0.07)
    assert beam.count == pytest.approx(beam.searched.sum() * 25 / (1.133 * 25**2), rel=0.01)

    degrees = np.hypot(*(weights @ fit.sample(2000).reshape(2000, -1).T).reshape(2, -1, 2000))
    assert np.mean(degrees > beam.upper_limit.reshape(-1, 1)) == pytest.approx(0.01, abs=0.003)
    assert np.mean(beam.significance > 3) > 2 * np.mean(fit.significance > 3)


def test_resolution_is_the_width_of_the_response_to_one_pixel(fit, responses):
    bump = np.zeros(GRID.shape)
    bump[6, 8] = 0.5
    maps = [jaxleak.predict(responses, 2e6 * SOURCE.intensity, q) for q in (0 * bump, bump)]
    flat, raised = (extract(m, responses, SOURCE.intensity, samples=0, **FIXED) for m in maps)
    width = GRID.pixel * np.sqrt(4 * np.log(2) / np.pi * 0.5 / (raised.q - flat.q)[6, 8])
    assert fit.resolution[6, 8] == pytest.approx(width, rel=0.2)
    assert np.abs(flat.q).max() < 0.01  # all the leakage is accounted for
    assert np.isnan(flat.q_err).all()


def test_the_evidence_finds_the_prior_that_made_the_data(responses):
    rng, found = np.random.default_rng(5), []
    for weight in (25.0, 25.0, 25.0, 400.0, 400.0, 400.0):
        white = np.fft.rfft2(rng.standard_normal((2, *LATTICE)))
        q, u = np.fft.irfft2(white * np.sqrt(matern(weight, 4.0)), LATTICE)[:, :21, :24]
        maps = observe(responses, q, u, 3e7, rng), responses, SOURCE.intensity
        fits = [
            extract(*maps, samples=0, **k) for k in ({"length": 20.0}, {"prior_weight": weight})
        ]
        found.append([fits[0].prior_weight / weight, fits[1].length / 20.0])
    np.testing.assert_allclose(np.log(found).reshape(2, 3, 2).mean(1), 0, atol=0.6)


@pytest.mark.extended
def test_a_point_source_keeps_its_own_polarization(responses):
    q = np.full(GRID.shape, -0.3)
    q[CENTRE] = 0.5
    fit = extract(observe(responses, q, 0 * q, 1e7), responses, SOURCE.intensity)
    (point,) = fit.point_sources
    assert (point["west"], point["north"]) == pytest.approx((2.5, 0))
    assert fit.q[CENTRE] == pytest.approx(0.5, abs=4 * fit.q_err[CENTRE])
    assert np.abs(fit.q[SOURCE.mask] + 0.3).max() < 0.08


def test_an_unpolarized_source_shows_no_detection(responses):
    fit = extract(observe(responses, 0.0, 0.0, 1e7), responses, SOURCE.intensity)
    assert fit.significance.max() < 3 and not fit.knots
    assert fit.summary()["beam"]["peak_after_trials"] < 2 and fit.beam.fwhm == 30
    assert 0 < np.median(fit.beam.upper_limit[SOURCE.mask]) < 0.02
    assert "upper limits" in jaxleak.plot_polarization(fit).axes[0].get_title()


@pytest.mark.extended
def test_every_knot_is_listed_and_followed(responses):
    west, north = GRID.coordinates()
    places = {-25 + 20j: 0.5, 25 + 20j: -0.5, 25 - 20j: 0.5j, -25 - 20j: -0.5j}
    p = sum(value * (abs(west + 1j * north - at) < 11) for at, value in places.items())
    flat = np.full(GRID.shape, 1 / p.size)
    fit = extract(observe(responses, p.real, p.imag, 1e7, 1, flat), responses, flat, samples=16)
    assert len(fit.knots) == 4
    for knot in fit.knots:
        (value,) = (
            v for at, v in places.items() if abs(knot["west"] + 1j * knot["north"] - at) < 6
        )
        assert abs(np.angle((knot["q_added"] + 1j * knot["u_added"]) / value)) < 0.3
    assert np.mean((np.abs([fit.q - p.real, fit.u - p.imag]) < fit.q_err)[:, p != 0]) > 0.45


def test_a_second_fit_compiles_nothing(observed, responses, caplog):
    extract(observed, responses, SOURCE.intensity, samples=8)
    with jax.log_compiles():
        jax.jit(lambda: 0)()
        assert "Compiling" in caplog.text
        caplog.clear()
        extract(observe(responses, seed=9), responses, SOURCE.intensity, samples=5)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "laplacian"},
        pytest.param({"prior": "edge"}, marks=pytest.mark.slow),
        pytest.param({"prior": "tv"}, marks=pytest.mark.slow),
        pytest.param({"method": "paper"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_prior_recovers_the_nebula(observed, responses, options):
    found = extract(observed, responses, SOURCE.intensity, samples=8, **options)
    assert found.converged
    assert error(found) < 0.7 * np.hypot(SOURCE.q, SOURCE.u)[SOURCE.mask].mean()
    assert 0.5 < np.mean(np.abs(found.q - SOURCE.q)[SOURCE.mask] < found.q_err[SOURCE.mask]) < 0.9


@pytest.mark.extended
def test_leakage_that_the_model_misses_is_not_taken_for_structure():
    params = jaxleak.LeakageParams.from_power_law(2.0)
    true = [jaxleak.build_response(jaxleak.load_psf(du), params, GRID, 0.4 * du) for du in (2, 3)]
    wrong = [
        jaxleak.build_response(jaxleak.load_psf(du, "symmetric"), params, GRID) for du in (2, 3)
    ]
    maps = draw_maps(jaxleak.predict(true, 1e7 * SOURCE.intensity, SOURCE.q, SOURCE.u), 0)
    right = extract(maps, true, SOURCE.intensity, samples=8)
    with pytest.warns(JaxleakWarning, match="misses Q and U"):
        guarded = extract(maps, wrong, SOURCE.intensity, samples=8)
    blind = extract(maps, wrong, SOURCE.intensity, samples=0, systematic=0)
    assert right.systematic == blind.systematic == 0 < guarded.systematic and guarded.chi2 > 2
    assert error(guarded) < 2 * error(right) < error(blind)
    pulls = np.array(
        [(guarded.q - SOURCE.q) / guarded.q_err, (guarded.u - SOURCE.u) / guarded.u_err]
    )
    assert 0.7 < np.sqrt(np.mean(pulls[:, SOURCE.mask] ** 2)) < 1.5
    assert guarded.point_sources[0]["significance"] < 3


def test_a_measured_systematic_is_not_refused_as_a_users_would_be(observed, responses):
    wild = np.array(observed)
    wild[:, 1:] += wild[:, :1] * np.random.default_rng(0).choice([-1.0, 1.0], wild[:, 1:].shape)
    with pytest.warns(JaxleakWarning) as caught:
        found = extract(wild, responses, SOURCE.intensity, samples=0)
    assert found.systematic > 1 and any("misses Q and U" in str(w.message) for w in caught)


@pytest.mark.slow
def test_another_optimizer_reaches_the_same_maps_or_says_that_it_did_not(observed, responses):
    fit, options = extract(observed, responses, SOURCE.intensity), {"samples": 0}
    other = extract(observed, responses, SOURCE.intensity, optimizer=optax.adam(0.1))
    assert np.abs((other.q - fit.q) / fit.q_err).max() < 0.15
    with pytest.warns(JaxleakWarning, match="did not converge"):
        wild = extract(observed, responses, SOURCE.intensity, optimizer=optax.sgd(50.0), **options)
    assert not wild.converged


def test_masks_background_exposure_and_empty_pixels_are_harmless(responses):
    intensity = SOURCE.intensity * (SOURCE.intensity > 2e-4)
    expected = np.array(jaxleak.predict(responses, 3e6 * intensity, 0.3, 0.0))
    expected[:, 0] += 2000
    exposure = np.linspace(0, 1, 24) * np.ones(GRID.shape)
    maps, mask = draw_maps(expected * exposure, 1), np.ones(GRID.shape, bool)
    mask[3:7, 10:15], maps[:, :, 3:7, 10:15] = False, np.nan
    fit = extract(maps, responses, intensity, mask=mask, exposure=exposure, samples=8)
    mean = fit.mean_polarization()
    assert mean["q"] == pytest.approx(0.3, abs=3.5 * mean["q_err"])
    assert np.isfinite([fit.q, fit.q_err, fit.resolution, fit.degree_debiased, fit.angle_err]).all()
    assert np.abs(fit.mismatch).max() < 5


def test_few_counts_give_wide_errors_and_no_degree_above_one(responses, observed):
    faint = extract(observe(responses, counts=100), responses, SOURCE.intensity, samples=8)
    assert faint.converged
    assert faint.q_err[SOURCE.mask].min() > 0.2
    loose = extract(observed, responses, SOURCE.intensity, prior_weight=1e-2, length=5.0, samples=0)
    assert 0.999 < loose.degree.max() <= 1


def test_uniform_weights_change_nothing(fit, observed, responses):
    same = extract(3 * observed, responses, SOURCE.intensity, w2=9 * observed[:, 0], **FIXED)
    np.testing.assert_allclose(same.q, fit.q, atol=0.01)


def test_a_saved_result_answers_as_the_original(fit, tmp_path):
    fit.save(tmp_path / "maps.fits")
    loaded = jaxleak.load(tmp_path / "maps.fits")
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(loaded.significance, fit.significance)
    np.testing.assert_allclose(loaded.sample(2), fit.sample(2), atol=2e-3)
    np.testing.assert_array_equal(loaded.beam.upper_limit, fit.beam.upper_limit)
    np.testing.assert_allclose(loaded.with_beam(40).beam.q_err, fit.with_beam(40).beam.q_err, 1e-3)
    assert loaded.mean_polarization(SOURCE.mask) == pytest.approx(
        fit.mean_polarization(SOURCE.mask), rel=1e-2, abs=1e-6
    )


def test_vectors_point_from_north_through_east(responses):
    fit = extract(observe(responses, 0.0, 0.6), responses, SOURCE.intensity, samples=8)
    for magnetic, slope in ((False, -1), (True, 1)):
        axes = jaxleak.plot_polarization(fit, magnetic=magnetic).axes[0]
        dx, dy = np.diff(axes.collections[0].get_segments(), axis=1)[:, 0].T
        assert np.median(dy / dx) == pytest.approx(slope, abs=0.1)  # +x is west
        alone = jaxleak.plot_vectors(fit, magnetic=magnetic).axes[0]
        np.testing.assert_array_equal(*(ax.collections[0].get_segments() for ax in (alone, axes)))
    assert not axes.xaxis_inverted()
    assert not jaxleak.plot_polarization(fit, significance=1e4).axes[0].collections[0].get_paths()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"observed": np.ones((3, 3, 21, 24))}, "observed has shape"),
        ({"observed": np.full((2, 3, 21, 24), np.nan)}, "NaN"),
        ({"observed": np.zeros((2, 3, 21, 24))}, "zero everywhere"),
        ({"intensity": np.ones((4, 4))}, "intensity has shape"),
        ({"intensity": SOURCE.q}, "negative"),
        ({"responses": np.ones(3)}, "Response"),
        ({"mask": np.ones(5, bool)}, "mask has shape"),
        ({"beam": -3.0}, "positive"),
        ({"prior": "flat"}, "unknown prior"),
        ({"prior_weight": -1.0}, "positive"),
        ({"prior": "laplacian", "length": 3.0}, "no correlation length"),
    ],
)
def test_mistakes_are_named(observed, responses, change, words):
    arguments = {"observed": observed, "responses": responses, "intensity": SOURCE.intensity}
    with pytest.raises(InputError, match=words):
        extract(**arguments | change)
