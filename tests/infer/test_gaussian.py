"""Compression, the Gaussian posterior and the evidence, against dense algebra and quadrature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

from jaxleak.infer.compression import compress, compressed
from jaxleak.infer.evidence import Evidence, draw_parameters, most_probable
from jaxleak.infer.gaussian import Posterior
from jaxleak.infer.layers import Layers

SHAPE, RNG = (9, 10), np.random.default_rng(0)
LAYERS = Layers.of_bumps(SHAPE, [1.2, np.inf])
BASIS = np.asarray(LAYERS(np.eye(sum(LAYERS.sizes))), float).T
PLACES = np.indices(SHAPE).reshape(2, -1)
DISTANCES = np.linalg.norm(PLACES[:, :, None] - PLACES[:, None], axis=0)
BLUR = 3 * np.exp(-(DISTANCES**2) / 8)
DATA = 0.3 * RNG.standard_normal((2, BASIS.shape[1])) @ (BLUR @ BASIS).T + RNG.normal(size=(2, 90))


class Blur(NamedTuple):
    matrix: np.ndarray

    def __call__(self, unknowns):
        return self.matrix @ unknowns[0, 0]


class Level(NamedTuple):
    centre: float = np.log(0.05)
    size = 1

    def log_variance(self, theta):
        return jnp.full((1, BASIS.shape[1]), self.centre + theta[0])


def dense(variance):
    """The posterior's mean and covariance, and the log evidence, from all the data."""
    prior = variance * BASIS @ BASIS.T
    spread = BLUR @ prior @ BLUR.T + np.eye(90)
    gain = np.linalg.solve(spread, BLUR @ prior).T
    evidence = -np.sum(DATA.T * np.linalg.solve(spread, DATA.T)) / 2 - np.linalg.slogdet(spread)[1]
    return DATA @ gain.T, prior - gain @ BLUR @ prior, evidence


def posterior(*variances):
    modes = compress(Blur(BLUR), LAYERS, np.full((1, 1, BASIS.shape[1]), 0.1), 48)
    data = np.array([compressed(Blur(BLUR), modes, jnp.asarray(one, float)) for one in DATA])
    each = np.multiply.outer(variances, np.ones((1, BASIS.shape[1])))
    return Posterior(modes.response, data, LAYERS, each, np.zeros((0, *data.shape)))


def test_bumps_have_a_gaussian_correlation():
    bumps = BASIS[:, :-1]
    np.testing.assert_allclose(bumps @ bumps.T, np.exp(-(DISTANCES**2) / 2 / 1.2**2), atol=0.15)
    np.testing.assert_allclose(np.diag(bumps @ bumps.T), 1, rtol=1e-4)


def test_half_the_modes_give_the_mixture_of_the_dense_posteriors():
    found, parts = posterior(0.02, 0.3), [dense(0.02), dense(0.3)]
    means = np.array([part[0] for part in parts])
    within = np.mean([part[1] for part in parts], axis=0)
    sigma = np.sqrt(np.diag(within) + means.var(0))
    assert np.abs((found.mean[:, 0] - means.mean(0)) / sigma).max() < 0.02
    drawn = found.covariance(lambda batch: batch[:, :, 0])
    np.testing.assert_allclose(np.sqrt(drawn[[0, 1], [0, 1]]), sigma, rtol=0.06)

    weights = (DISTANCES[33] < 2) * 1.0
    mean, covariance, _ = found.sums(np.eye(2)[:, :, None, None] * weights)
    expected = weights @ within @ weights * np.eye(2) + np.cov(
        means @ weights, rowvar=False, ddof=0
    )
    np.testing.assert_allclose(covariance, expected, atol=5e-3 * expected.max())
    np.testing.assert_allclose(mean, means.mean(0) @ weights, atol=0.02 * expected.max() ** 0.5)


def test_the_chains_have_the_mode_and_the_moments_of_the_evidence():
    grid = np.linspace(-3, 4, 141)
    log_density = np.array([dense(0.05 * np.exp(theta))[2] for theta in grid]) - grid**2 / 2
    density = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=density)
    sigma = np.sqrt(np.average((grid - mean) ** 2, weights=density))

    found = posterior(0.1)
    evidence = Evidence(found.design, found.data, Level())
    mode, solution = most_probable(evidence, None)
    assert solution.converged and mode[0] == pytest.approx(grid[density.argmax()], abs=0.05)
    chain = draw_parameters(evidence, mode, 2000, 0)
    assert chain.mean() == pytest.approx(mean, abs=0.15 * sigma)
    assert chain.std() == pytest.approx(sigma, rel=0.12)
