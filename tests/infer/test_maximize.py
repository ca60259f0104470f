"""The maximizer, on functions whose maxima and errors are known."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxleak
from jaxleak import Parameter, fit_likelihood
from jaxleak.infer.formula import Normal
from jaxleak.infer.maximize import Objective, maximize

START, FREE = np.array([-1.2, 1.0]), dict.fromkeys("ab", Parameter(0.0))


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def double(request):
    with jax.enable_x64(request.param):
        yield request.param


def ridge(visits, unit=np.ones(2)):  # noqa: B008
    """Rosenbrock's curved valley, upside down and as sharp as a likelihood of many events."""

    def derivatives(theta, exact):
        visits.append(theta)
        parts = optimize.rosen, optimize.rosen_der, optimize.rosen_hess
        value, gradient, hessian = (-100 * part(theta / unit) for part in parts)
        return value, gradient / unit, hessian / np.outer(unit, unit)

    return Objective(derivatives, ())


@pytest.mark.parametrize("unit", [(1, 1), (1e-9, 1e5), (1e7, 1e-6)])
def test_it_follows_a_curved_ridge_in_any_units(unit):
    fit = maximize(ridge(visits := [], np.array(unit)), FREE, START * unit)
    assert fit.converged and len(visits) < 30
    np.testing.assert_allclose(list(fit.values.values()), unit, rtol=0.004)
    information = np.linalg.inv(fit.covariance / np.outer(unit, unit))
    np.testing.assert_allclose(information, [[80200, -4e4], [-4e4, 2e4]], 0.01)


def test_the_rest_follows_a_number_that_meets_its_bound():
    fit = maximize(ridge([]), {"a": Parameter(0.0, -3, 0.5), "b": Parameter(0.0, -3, 3)}, START)
    assert fit.converged and fit.at_bound == ("a",) and np.isfinite(fit.errors["a"])
    assert fit.values == pytest.approx({"a": 0.5, "b": 0.25}, abs=2e-4)


@pytest.mark.parametrize("size", [2, 5, 30])
def test_random_problems_within_bounds_end_where_least_squares_does(size):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        unit, seen = 10 ** rng.uniform(-6, 6, size), rng.normal(0, 30, size + 3)
        design = rng.normal(size=(size + 3, size)) + 10 * rng.normal(size=(size + 3, 1))

        def derivatives(theta, exact, design=design / unit, seen=seen):
            left = seen - design @ theta
            return -left @ left / 2, left @ design, -design.T @ design

        free = {f"x{n}": Parameter(0.0, -one, 5 * one) for n, one in enumerate(unit)}
        fit = maximize(Objective(derivatives), free)
        best = optimize.lsq_linear(design, seen, (-1, 5), "bvls")
        assert fit.converged and len(fit.history) <= 10
        assert fit.log_likelihood == pytest.approx(-best.cost, abs=1e-3)


def test_a_number_of_no_reach_is_held():
    fit = maximize(ridge([])._replace(reach=np.array([0, np.inf])), FREE, START)
    assert fit.converged and fit.values == pytest.approx({"a": -1.2, "b": 1.44}, abs=2e-4)
    assert fit.errors["b"] == pytest.approx(2e4**-0.5)


def test_a_checkpoint_spares_every_pass(tmp_path):
    fits, counts = [], []
    for _ in range(2):
        with jaxleak.checkpointing(tmp_path / "state.npz"):
            fits.append(maximize(ridge(visits := []), FREE, START))
        counts.append(len(visits))
    assert fits[0].values == fits[1].values and counts[0] > 3 and counts[1] == 0


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_checkpoint_of_an_older_fit_is_done_again(tmp_path, release):
    old = Path(__file__).parents[1] / "released/formats" / release / "checkpoint.npz"
    path = shutil.copy(old, tmp_path)
    with pytest.warns(jaxleak.JaxleakWarning, match="done again"), jaxleak.checkpointing(path):
        assert maximize(ridge([]), FREE, START).converged


def line(values, day, seen):
    return -jnp.sum(((values["a"] + values["b"] * day - seen) / 0.01) ** 2) / 2


def test_a_line_against_mjd_has_the_slope_and_error_of_least_squares(double):
    day = 60000 + np.arange(100) / 4
    seen = 0.1 + 0.002 * (day - 60000) + np.random.default_rng(0).normal(0, 0.01, 100)
    fit, error = fit_likelihood(line, FREE, day, seen), 0.01 / (10 * day.std())
    assert fit.converged and fit.hessian_ok
    assert fit.values["b"] == pytest.approx(np.polyfit(day, seen, 1)[0], abs=0.05 * error)
    assert fit.errors["b"] == pytest.approx(error, rel=0.01)


def whitened(values, root, peak, bend):
    """A Gaussian, whose wings a `bend` makes straighter. The peak keeps its curvature."""
    z = root @ (values["x"] - peak)
    return -jnp.sum((1 - bend) * z**2 / 2 + bend * (jnp.sqrt(1 + z**2) - 1))


@pytest.mark.parametrize("bend", [0.0, 0.9])
@pytest.mark.parametrize("size", [2, 30, pytest.param(1000, marks=pytest.mark.slow)])
def test_badly_scaled_and_correlated_numbers_reach_their_peak(double, size, bend):
    rng = np.random.default_rng(size)
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    root = np.geomspace(1, 1e-4 if double else 1e-2, size)[:, None] * axes
    root *= 10 ** rng.uniform(-5, 5, size)
    peak = np.linalg.solve(root, rng.normal(0, 10, size))
    fit = fit_likelihood(whitened, {"x": Parameter(np.zeros(size))}, root, peak, bend)
    assert fit.converged and fit.hessian_ok
    assert np.linalg.norm(root @ (fit.values["x"] - peak)) < 0.05
    if size <= 200:
        np.testing.assert_allclose(root @ fit.covariance @ root.T, np.eye(size), atol=0.01)


@pytest.mark.parametrize("start", [(1.0, 1.0), (0.3, 40.0), (7.0, 0.1)])
def test_a_level_ridge_that_is_curved_has_no_finite_errors(double, start):
    free = {"a": Parameter(start[0]), "b": Parameter(start[1]), "c": Parameter(1.0)}
    fit = fit_likelihood(product, free)
    assert fit.converged and fit.values["a"] * fit.values["b"] == pytest.approx(5, abs=1e-3)
    assert not fit.hessian_ok
    assert fit.errors == pytest.approx({"a": np.inf, "b": np.inf, "c": 0.1}, rel=1e-3)


def product(v):
    return -(((v["a"] * v["b"] - 5) / 0.01) ** 2) / 2 - (v["c"] / 0.1) ** 2 / 2


def test_a_likelihood_with_no_maximum_does_not_converge():
    assert not fit_likelihood(lambda v: v["a"] - v["b"] ** 2, FREE).converged


def decay(values, time, counts):
    rate = values["height"] * jnp.exp(-time / values["life"])
    return jnp.sum(counts * jnp.log(rate / counts) - rate + counts)


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.sgd(0.5), optax.adam(0.1), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
)
def test_every_optimizer_reaches_the_same_maximum(optimizer):
    time = np.linspace(0, 3e-3, 30)
    free = {"height": Parameter(100.0, 0), "life": Parameter(4e-3, 1e-5, 1)}
    fit = fit_likelihood(decay, free, time, 5e3 * np.exp(-time / 1e-3), optimizer=optimizer)
    assert fit.converged
    for name, truth in {"height": 5e3, "life": 1e-3}.items():
        assert fit.values[name] == pytest.approx(truth, abs=0.03 * fit.errors[name])


def test_another_optimizer_fits_a_large_array_within_its_bounds():
    seen, free = np.linspace(-1, 1, 300), {"x": Parameter(np.ones(300), 0)}
    fit = fit_likelihood(measured, free, seen, optimizer=optax.sgd(0.5))
    assert fit.converged
    np.testing.assert_allclose(fit.values["x"], np.maximum(seen, 0), atol=0.02)


def test_an_optimizer_that_stands_still_does_not_converge():
    assert not maximize(ridge([]), FREE, START, optimizer=optax.set_to_zero()).converged
    with pytest.raises(jaxleak.InputError, match="not an optimizer"):
        maximize(ridge([]), FREE, optimizer="adam")


def measured(values, seen):
    return -jnp.sum((values["x"] - seen) ** 2) / 2


def narrow(x):
    return -(((x - 1) / 0.5) ** 2) / 2


# A measurement of 6 ± 1 and a prior of 1 ± 0.5 give 2 ± √0.2.
@pytest.mark.parametrize("prior", [narrow, Normal(1.0, 0.5)])
@pytest.mark.parametrize("shape", [(), (3,), (300,)])
def test_a_gaussian_prior_gives_the_weighted_mean(prior, shape):
    fit = fit_likelihood(measured, {"x": Parameter(np.zeros(shape), prior=prior)}, 6.0)
    np.testing.assert_allclose(fit.values["x"], 2, atol=1e-3)
    assert fit.converged and fit.log_likelihood == pytest.approx(-8 * np.prod(shape), rel=1e-3)
    np.testing.assert_allclose(fit.covariance, 0.2 * np.eye(len(fit.covariance)), atol=1e-4)


def test_many_fits_add_the_prior():
    fits = jaxleak.fit_many(measured, {"x": Parameter(0.0, prior=narrow)}, np.array([6.0, 1.0]))
    np.testing.assert_allclose(fits.values["x"], [2, 1], atol=1e-3)
    np.testing.assert_allclose(fits.errors["x"], 0.2**0.5, rtol=1e-3)
    np.testing.assert_allclose(fits.gain, [10, 0.5], atol=1e-3)


@pytest.mark.slow
def test_draws_follow_the_conjugate_posterior():
    pytest.importorskip("numpyro")
    free = {"x": Parameter(0.0, prior=narrow)}
    draws = jaxleak.sample_posterior(measured, free, 6.0, samples=3000)["x"]
    assert (draws.mean(), draws.std()) == pytest.approx((2, 0.2**0.5), abs=0.03)


def test_a_prior_chooses_among_the_maxima_of_a_search():
    free = {"x": Parameter(None, 0, 10, prior=Normal(7.0, 1.0))}
    fit = fit_likelihood(lambda v: 30 * jnp.cos(2 * jnp.pi * v["x"]) - v["x"] / 10, free)
    assert fit.values["x"] == pytest.approx(7, abs=2e-3)


def test_a_bad_prior_is_named():
    with pytest.raises(jaxleak.InputError, match="not a function"):
        Parameter(0.0, prior=0.3)
    with pytest.raises(jaxleak.InputError, match="the prior of x uses NumPy"):
        fit_likelihood(measured, {"x": Parameter(0.0, prior=np.cos)}, 6.0)


def test_parameters_compare_by_their_priors_and_are_made_under_jit():
    assert Parameter(prior=Normal(0, 1)) == Parameter(prior=Normal(0, 1)) != Parameter()
    assert jax.jit(lambda x: Parameter(0.0, 0, 1).starting_at(x).guess)(3.0) == 1
