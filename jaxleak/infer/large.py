"""The maximum over thousands of numbers, such as an image's pixels, with no dense Hessian.

Each round scales the numbers to about one standard deviation, holds those that press on a bound,
and runs L-BFGS on the driver. Conjugate gradients then give the covariance of the single numbers,
marginalized over the arrays.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleak.errors import InputError
from jaxleak.infer.driver import minimize
from jaxleak.infer.fitted import (
    TOLERANCE,
    LikelihoodFit,
    Matrix,
    Ranges,
    Vector,
    named_values,
    names_where,
    not_finite,
)
from jaxleak.infer.formula import Packing, Parameter

_ROUNDS, _FIRST_STEPS, _MOST_STEPS = 40, 25, 400
_PROBES = 8
_CG_STEPS, _CG_TOLERANCE = 2000, 1e-3

Function = Callable[[Any, Any], Array]
"""A log-likelihood, of a vector and its other inputs."""


def maximize_large(
    function: Function, inputs: Any, parameters: Mapping[str, Parameter]
) -> LikelihoodFit:
    """The maximum that lies uphill from the parameters' starts."""
    ranges = Ranges.of(parameters)
    if ranges.searched.any():
        name = names_where(parameters, ranges.searched)[0]
        raise InputError(f"a fit of large arrays searches no range: give {name} a start")
    epsilon = float(jnp.finfo(jnp.result_type(float)).eps)
    theta, history, box = ranges.start, list[float](), np.array([ranges.lower, ranges.upper])
    for attempt in range(_ROUNDS + 1):
        value, gradient, _ = (np.asarray(a, float) for a in _along(function, theta, theta, inputs))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise not_finite(parameters, theta)
        unit = units(function, inputs, theta, ranges.scale(theta))
        # The parameters themselves are rounded, which no step can mend.
        tolerance = TOLERANCE / 4 + 4 * epsilon * np.abs(theta / unit).max()
        free = unit * ~ranges.held(theta, gradient)
        converged = bool(np.abs(gradient * free).max() < tolerance)
        if converged or attempt == _ROUNDS:
            break
        # The driver allows for round-off in proportion to the loss, so lift that to match.
        top = np.array(value + 4 * epsilon**0.5 * max(len(theta), abs(value)))
        steps = min(_FIRST_STEPS * 2**attempt, _MOST_STEPS)
        arrays = (0 * theta, theta, free, box, top, inputs)
        solution = minimize(stepped(function), *arrays, tolerance=tolerance / 2, max_steps=steps)
        history.extend(solution.history - top)
        moved = np.clip(theta + free * solution.params, *box)
        if np.array_equal(moved, theta):
            break
        theta = moved

    bound = ranges.at_bound(theta)
    single = [int(place) for place in Packing.of(parameters).places.values() if not place.ndim]
    covariance = _marginal(function, inputs, theta, unit * ~bound, single)
    covariance[np.diag(bound[single])] = unit[single][bound[single]] ** 2
    return LikelihoodFit(
        named_values(parameters, theta),
        covariance,
        float(value),
        converged,
        names_where(parameters, bound),
        bool(np.isfinite(covariance).all()),
        np.array([*history, -float(value)]),
    )


def units(function: Function, inputs: Any, theta: Vector, scale: Vector) -> Vector:
    """Steps, at most `scale` long, in which each row of the Hessian has about unit length."""
    rng, unit = np.random.default_rng(0), scale / 100
    for probes in (2, 2, 2, 2, _PROBES, _PROBES):
        signs = rng.choice([-1.0, 1.0], (probes, len(theta)))
        rows = [unit * np.asarray(_along(function, theta, unit * s, inputs)[2]) for s in signs]
        length = np.sqrt(np.mean(np.square(rows), axis=0))
        unit = unit / np.sqrt(length + (unit / scale) ** 2)
    return unit


@lru_cache(maxsize=16)
def stepped(function: Function) -> Callable[..., Array]:
    """The loss of steps `z` in a basis, or in units. The driver compiles once for each."""

    def loss(z: Array, origin: Array, basis: Array, box: Array, top: Array, args: Any) -> Array:
        theta = origin + (basis * z if basis.ndim == 1 else (basis * z).sum(1))
        theta = jnp.where(theta < box[0], box[0], jnp.where(theta > box[1], box[1], theta))
        return top - function(theta, args)

    return loss


@partial(jax.jit, static_argnums=0)
def _along(function: Function, theta: Array, step: Array, inputs: Any) -> tuple[Array, ...]:
    """The value, the gradient, and the Hessian times `step`."""
    slope = jax.value_and_grad(lambda t: function(t, inputs))
    (value, gradient), (_, product) = jax.jvp(slope, (theta,), (step,))
    return value, gradient, product


def _marginal(
    function: Function, inputs: Any, theta: Vector, unit: Vector, places: list[int]
) -> Matrix:
    """Some rows and columns of the inverse of minus the Hessian. Numbers of no `unit` are held."""
    covariance = np.zeros((len(places), len(places)))
    for row, place in enumerate(places):
        if unit[place]:
            column = (np.arange(len(theta)) == place).astype(float)
            solved, left = jax.device_get(_solve(function, theta, unit, column, inputs))
            if left < 10 * _CG_TOLERANCE and solved[place] > 0:
                covariance[row] = (unit * solved)[places] * unit[place]
            else:
                covariance[row, row] = np.inf
    return (covariance + covariance.T) / 2


@partial(jax.jit, static_argnums=0)
def _solve(
    function: Function, theta: Array, unit: Array, column: Array, inputs: Any
) -> tuple[Array, Array]:
    """The scaled information's inverse times `column`, and the length of the residual."""
    _, product = jax.linearize(jax.grad(lambda t: function(t, inputs)), theta)

    def information(z: Array) -> Array:
        return -unit * product(unit * z)

    solved, _ = jax.scipy.sparse.linalg.cg(
        information, column, tol=_CG_TOLERANCE, maxiter=_CG_STEPS
    )
    return solved, jnp.linalg.norm(information(solved) - column)
