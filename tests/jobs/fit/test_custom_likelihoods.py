"""The binned likelihood, and the fit and the sampler that take any likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxleak
from jaxleak import Parameter, binned_log_likelihood, fit_likelihood

MEAN, COVARIANCE = np.array([1.0, 2000.0]), np.array([[0.04, 6.0], [6.0, 2500.0]])


def gaussian(values, precision):
    apart = jnp.array([values["a"], values["b"]]) - MEAN
    return -apart @ precision @ apart / 2


def test_a_gaussian_gives_its_mean_and_covariance():
    fit = fit_likelihood(gaussian, {"a": Parameter(), "b": Parameter()}, np.linalg.inv(COVARIANCE))
    assert fit.converged and fit.hessian_ok and "converged" in repr(fit)
    np.testing.assert_allclose(list(fit.values.values()), MEAN, rtol=2e-3)
    np.testing.assert_allclose(fit.covariance, COVARIANCE, rtol=1e-3)


def test_an_active_bound_is_flagged_and_the_rest_follows_it():
    parameters = {"a": Parameter(0.0, upper=0.8), "b": Parameter()}
    fit = fit_likelihood(gaussian, parameters, np.linalg.inv(COVARIANCE))
    assert fit.converged and fit.at_bound == ("a",)
    assert fit.values["b"] == pytest.approx(2000 - 0.2 * 6 / 0.04, abs=1)


def test_a_degenerate_pair_is_flagged_and_spares_the_others():
    def likelihood(v):
        return -((v["a"] + v["b"] - 1) ** 2) / 2 - (v["c"] / 0.1) ** 2 / 2

    fit = fit_likelihood(likelihood, dict.fromkeys("abc", Parameter(0.3)))
    assert not fit.hessian_ok
    assert fit.errors == pytest.approx({"a": np.inf, "b": np.inf, "c": 0.1}, rel=1e-3)


def test_a_saddle_does_not_pass_for_a_maximum():
    fit = fit_likelihood(lambda v: v["a"] ** 2 - v["a"] ** 4, {"a": Parameter(0.0)})
    assert fit.converged and abs(fit.values["a"]) == pytest.approx(0.5**0.5, abs=0.01)


def test_a_range_without_a_start_is_searched():
    def likelihood(v):
        return 20 * jnp.cos(7 * (v["a"] - 6.1)) + v["lift"] * jnp.cos(v["a"] - 6.1)

    fit = fit_likelihood(likelihood, {"a": Parameter(None, 0, 2 * np.pi, periodic=True), "lift": 9})
    assert fit.values == pytest.approx({"a": 6.1}, abs=2e-3)


def test_a_likelihood_that_is_not_finite_is_refused():
    with pytest.raises(jaxleak.InputError, match="not finite at a=-1"):
        fit_likelihood(lambda v: jnp.log(v["a"]), {"a": Parameter(-1.0)})


@pytest.mark.slow
def test_draws_follow_a_truncated_gaussian():
    pytest.importorskip("numpyro")
    parameters = {"a": Parameter(1.2, 0.9, 1.5), "b": Parameter()}
    draws = jaxleak.sample_posterior(gaussian, parameters, np.linalg.inv(COVARIANCE), samples=3000)
    a = stats.truncnorm(-0.5, 2.5, 1.0, 0.2)
    assert draws["a"].shape == (2, 3000)
    assert stats.kstest(draws["a"].ravel(), a.cdf).statistic < 0.04
    assert draws["b"].mean() == pytest.approx(2000 + (a.mean() - 1) * 6 / 0.04, abs=3)


@pytest.mark.slow
def test_draws_of_the_event_likelihood_agree_with_its_hessian(observe):
    pytest.importorskip("numpyro")
    fit = jaxleak.fit_events(
        observe({"counts": 3000, "q": 0.4}, background=500, du=[1]), radius=150
    )
    draws = jaxleak.sample_posterior(jaxleak.event_log_likelihood, fit.data.parameters, fit.data)
    for name, error in fit.errors.items():
        assert draws[name].mean() == pytest.approx(fit.values[name], abs=0.3 * error)
        assert draws[name].std() == pytest.approx(error, rel=0.15)


def test_binned_terms_are_poisson_and_kislat():
    expected = np.array([50.0, 10.0, -5.0]).reshape(3, 1, 1)
    observed = np.array([43.0, 21.0, 2.0]).reshape(3, 1, 1)

    def reference(i, q, u):
        mean = np.array([q, u]) / i
        gauss = stats.multivariate_normal(43 * mean, 43 * (2 * np.eye(2) - np.outer(mean, mean)))
        return stats.poisson(i).logpmf(43) + gauss.logpdf([21, 2])

    other = np.array([40.0, -3.0, 12.0]).reshape(3, 1, 1)
    change = binned_log_likelihood(expected, observed) - binned_log_likelihood(other, observed)
    assert change == pytest.approx(reference(50, 10, -5) - reference(40, -3, 12), rel=1e-4)
    # Weights that are all 3 say what no weights say, but for the small terms in q².
    squares = {"w2": 9 * observed[0], "w2_i": 9 * observed[0]}
    weighted = binned_log_likelihood(3 * expected, 3 * observed, **squares)
    assert weighted == pytest.approx(float(binned_log_likelihood(expected, observed)), abs=0.02)


def test_binned_gradients_are_finite_in_empty_and_masked_pixels():
    expected, observed = np.zeros((2, 2, 3, 2, 2))
    observed[0, :, 0, 0], observed[:, :, 1, 1] = (1.0, 2.0, 0.0), np.nan
    mask = np.array([[True, True], [True, False]])
    value, slope = jax.jit(jax.value_and_grad(binned_log_likelihood))(expected, observed, mask=mask)
    assert np.isfinite(value) and np.isfinite(slope).all()
    assert binned_log_likelihood(expected, observed, mask=mask, per_pixel=True).shape == (2, 2, 2)


@pytest.mark.slow
def test_a_binned_fit_of_photons_finds_their_polarization():
    psf, grid = jaxleak.load_psf(1), jaxleak.Grid((41, 41), 3.0)
    params = jaxleak.LeakageParams.from_power_law(2.0)
    observed = jaxleak.draw_photons(psf, 200_000, 3, q=0.2, u=-0.4).stokes(grid)

    def likelihood(v, observed):
        unit = jaxleak.predict_point(psf, params, grid, v["q"], v["u"], model="exact")
        return binned_log_likelihood(v["counts"] * unit, observed)

    start = {"q": Parameter(), "u": Parameter(), "counts": Parameter(1e5, 0)}
    fit = fit_likelihood(likelihood, start, observed)
    for name, truth in {"q": 0.2, "u": -0.4, "counts": 200_000}.items():
        assert fit.values[name] == pytest.approx(truth, abs=3 * fit.errors[name])
    mu = float(np.sum(params.mu * params.weight))
    assert fit.errors["q"] == pytest.approx(np.sqrt(2 / observed[0].sum()) / mu, rel=0.03)


def line(values, x, y):
    """Each of `y` has a level of its own, with a prior of unit width, besides the common line."""
    misfit = y - values["a"] - values["b"] * x - values["levels"]
    return -jnp.sum(misfit**2 / 0.25 + values["levels"] ** 2) / 2


@pytest.mark.parametrize("shape", [(2, 3), (40, 50)])
def test_errors_are_marginalized_over_an_array(shape):
    rng = np.random.default_rng(0)
    x = rng.uniform(100, 300, shape)
    y = 3 + 0.01 * x + rng.normal(0, 1.25**0.5, shape)
    free = {"a": Parameter(), "levels": Parameter(np.zeros(shape)), "b": Parameter()}
    fit = fit_likelihood(line, free, x, y)
    design = np.stack([np.ones(x.size), x.ravel()], axis=1)
    covariance = 1.25 * np.linalg.inv(design.T @ design)
    a, b = np.linalg.lstsq(design, y.ravel())[0]
    assert fit.converged and fit.hessian_ok and "levels" in repr(fit)
    np.testing.assert_allclose(fit.covariance_of("a", "b"), covariance, rtol=0.01)
    assert fit.values["b"] == pytest.approx(b, abs=0.05 * fit.errors["b"])
    np.testing.assert_allclose(fit.values["levels"], 0.8 * (y - a - b * x), atol=0.02)
    assert fit.errors["levels"].shape == shape


def test_the_pixels_of_a_blurred_image_stay_within_their_bounds():
    rng, pixels = np.random.default_rng(1), np.arange(20)
    blur = np.exp(-((pixels - pixels[:, None]) ** 2) / 1.0)
    observed = blur @ (30.0 * (rng.random((20, 20)) < 0.3)) @ blur + rng.normal(size=(20, 20))

    def likelihood(v, observed):
        return -jnp.sum((blur @ v["image"] @ blur - observed) ** 2) / 2

    fit = fit_likelihood(likelihood, {"image": Parameter(np.ones((20, 20)), 0)}, observed)
    assert fit.converged and fit.at_bound == ("image",)
    exact = optimize.nnls(np.kron(blur, blur), observed.ravel())[0]
    np.testing.assert_allclose(fit.values["image"].ravel(), exact, atol=0.05)


@pytest.mark.slow
def test_draws_of_a_large_array_have_its_shape_and_its_spread():
    pytest.importorskip("numpyro")
    x = np.linspace(-1, 1, 240).reshape(12, 20)
    free = {"a": 0.0, "levels": Parameter(0 * x), "b": Parameter()}
    draws = jaxleak.sample_posterior(line, free, x, 2 * x)
    assert draws["levels"].shape == (2, 500, 12, 20)
    assert draws["b"].std() == pytest.approx(np.sqrt(1.25 / np.sum(x**2)), rel=0.15)
    assert draws["levels"].std() == pytest.approx(0.2**0.5, rel=0.03)
