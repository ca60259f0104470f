import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxleak import barzilai_borwein
from jaxleak.infer.driver import advance, minimize


def rosenbrock(p, depth):
    return (1 - p["x"]) ** 2 + depth * (p["y"] - p["x"] ** 2) ** 2


def bowl(x, curvature):
    return jnp.sum(curvature * (x - 1) ** 2) / 2


def test_lbfgs_finds_the_minimum_and_compiles_once():
    solution = minimize(rosenbrock, {"x": -1.2, "y": 1.0}, 100.0, tolerance=1e-4)
    assert solution.converged
    assert [solution.params["x"], solution.params["y"]] == pytest.approx([1, 1], abs=1e-3)
    assert solution.history[0] == pytest.approx(24.2)
    compiled = advance._cache_size()
    assert minimize(rosenbrock, {"x": 0.0, "y": 3.0}, 10.0, tolerance=1e-4).converged
    assert advance._cache_size() == compiled


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs(), barzilai_borwein()])
def test_any_optax_optimizer_works(optimizer):
    solution = minimize(bowl, np.zeros(5), np.arange(1.0, 6), optimizer=optimizer)
    assert solution.converged
    np.testing.assert_allclose(solution.params, 1, atol=2e-3)


def test_barzilai_borwein_takes_the_rate_of_the_formula():
    descent, curvature = barzilai_borwein(0.1), jnp.array([1.0, 4.0])
    first, state = descent.update(-curvature, descent.init(jnp.zeros(2)), jnp.zeros(2))
    gradient = curvature * (first - 1)
    second, _ = descent.update(gradient, state, first)
    change = curvature * first
    np.testing.assert_allclose(first, 0.1 * curvature, rtol=1e-6)
    np.testing.assert_allclose(second, -gradient * (first @ change) / (change @ change), rtol=1e-5)


def test_a_fit_that_fails_says_so():
    stopped = minimize(rosenbrock, {"x": -1.2, "y": 1.0}, 100.0, tolerance=1e-4, max_steps=5)
    assert (stopped.converged, stopped.steps) == (False, 5)
    broken = minimize(rosenbrock, {"x": -1.2, "y": 1.0}, np.nan, tolerance=1e-4)
    assert "not finite" in broken.status
