"""Both samplers against known posteriors, and the diagnostics against known chains."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

from jaxleak import JaxleakWarning, Parameter, sample_posterior
from jaxleak.infer.chains import diagnose

pytest.importorskip("numpyro")
pytestmark = pytest.mark.filterwarnings("error::jaxleak.JaxleakWarning")


def autoregressive(correlation, chains=4, samples=4000):
    noise = np.random.default_rng(0).normal(size=(chains, samples + 200))
    return signal.lfilter([1], [1, -correlation], noise)[:, 200:]


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_the_effective_size_is_that_of_an_autoregressive_chain(correlation):
    draws = autoregressive(correlation)
    # Ranks make it the same for any monotonic function, even one with no finite moments.
    both = np.stack([draws, np.exp(5 * draws)], -1)
    found = diagnose({"x": both}, 0, "nuts")
    expected = draws.size * (1 - correlation) / (1 + correlation)
    np.testing.assert_allclose(found.effective_size["x"], [expected] * 2, rtol=0.15)
    assert found.converged and found.r_hat["x"].max() < 1.01


@pytest.mark.parametrize(
    ("spoil", "divergences", "cause"),
    [
        (lambda x: x + [[0], [0], [0], [1]], 0, "R-hat of bad"),
        (lambda x: x * [[1], [1], [1], [4]], 0, "R-hat of bad"),
        (lambda x: x + np.linspace(0, 2, 4000), 0, "R-hat of bad"),
        (lambda x: 0 * x, 0, "R-hat of bad"),
        (lambda x: autoregressive(0.98), 0, r"bad has \d+ effective"),
        (lambda x: x, 3, "3 trajectories diverged"),
    ],
    ids=["apart", "wider", "drifting", "stuck", "slow", "divergent"],
)
def test_bad_chains_get_a_warning(spoil, divergences, cause):
    draws = autoregressive(0.0)
    with pytest.warns(JaxleakWarning, match=cause):
        found = diagnose({"good": draws, "bad": spoil(draws)}, divergences, "nuts")
    assert not found.converged


def gaussian(values, mean, precision):
    residual = jnp.append(values["a"], values["rest"]) - mean
    return -residual @ precision @ residual / 2


@pytest.mark.parametrize(
    "low", [-np.inf, -0.5, 3.0, 12.0], ids=["free", "near a bound", "on a bound", "far"]
)
def test_a_gaussian_of_ten_parameters_needs_no_gradients(low):
    rng, scale = np.random.default_rng(0), np.logspace(0, 4, 10)
    root = rng.normal(size=(10, 12))
    root *= (scale / np.linalg.norm(root, axis=1))[:, None]
    free = {"rest": Parameter(np.zeros(9)), "a": Parameter(13.0, low), "idle": Parameter(0.3, 0, 1)}
    data = np.zeros(10), np.linalg.inv(covariance := root @ root.T)
    draws, checked = sample_posterior(gaussian, free, *data, samples=3000, diagnostics=True)
    assert checked.method == "metropolis" and checked.converged and checked.divergences == 0
    assert checked.effective_size["rest"].shape == (9,)
    assert stats.kstest(draws["a"].ravel(), stats.truncnorm(low, np.inf).cdf).statistic < 0.03
    assert stats.kstest(draws["idle"].ravel(), stats.uniform.cdf).statistic < 0.03
    slopes = covariance[0, 1:]
    pulls = (draws["rest"] - draws["a"][..., None] * slopes) / np.sqrt(scale[1:] ** 2 - slopes**2)
    np.testing.assert_allclose(pulls.mean((0, 1)), 0, atol=0.07)
    np.testing.assert_allclose(pulls.std((0, 1)), 1, atol=0.05)

    plain = sample_posterior(gaussian, free, *data, samples=3000)
    assert type(plain) is dict and np.array_equal(plain["a"], draws["a"])


def test_metropolis_mends_a_skewed_posterior():
    """The Gaussian about the maximum has a mean of 7, and the gamma distribution one of 8."""
    free = {"x": Parameter(5.0, 1e-3, prior=lambda x: 7 * jnp.log(x))}
    draws, checked = sample_posterior(lambda v: -v["x"], free, samples=3000, diagnostics=True)
    assert checked.method == "metropolis"
    assert stats.kstest(draws["x"].ravel(), stats.gamma(8).cdf).statistic < 0.03


def funnel(values, steepness):
    y, x = values["y"], values["x"]
    return -(y**2 + jnp.sum(x**2) * jnp.exp(-2 * steepness * y)) / 2 - x.size * steepness * y


@pytest.mark.slow
def test_nuts_takes_what_is_far_from_gaussian_and_counts_its_divergences():
    free, settings = {"y": Parameter(), "x": Parameter(np.ones(3))}, {"diagnostics": True}

    def student(values):
        return -2 * jnp.log1p(values["y"] ** 2 / 3)

    draws, checked = sample_posterior(student, {"y": Parameter(0.5)}, samples=3000, **settings)
    assert checked.method == "nuts"
    assert stats.kstest(draws["y"].ravel(), stats.t(3).cdf).statistic < 0.04
    with pytest.warns(JaxleakWarning, match="may not have converged"):
        _, checked = sample_posterior(funnel, free, 1.5, **settings)
    assert not checked.converged

    def walled(values):
        """No step that suits the rest can follow the wall, so whatever meets it diverges."""
        return student(values) - 1e8 * jnp.maximum(values["y"] - 1, 0) ** 2

    with pytest.warns(JaxleakWarning, match="diverge"):
        _, checked = sample_posterior(walled, {"y": Parameter(0.5)}, samples=1000, **settings)
    assert checked.divergences > 0 and not checked.converged
