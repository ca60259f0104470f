"""The maximum of a log-likelihood over named, bounded parameters, and its covariance.

Each round takes the autodiff Hessian, holds the parameters that press on a bound, whitens the
others, and hands them to the optax driver.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxleak.infer.driver import Solution, minimize
from jaxleak.infer.fitted import (
    DENSE,
    SINGULAR,
    TOLERANCE,
    LikelihoodFit,
    Matrix,
    Ranges,
    Vector,
    named_values,
    names_where,
    not_finite,
    split_parameters,
)
from jaxleak.infer.formula import Packing, Parameter, Value
from jaxleak.infer.large import maximize_large, stepped
from jaxleak.infer.slots import check_distinct

STRIDE = 0.08
"""The share of a searched range that one round may cross."""

_ROUNDS = 40
_STEPS = 30
_TRIALS, _STARTS = 64, 4
_NEWTON = optax.sgd(1.0)


def fit_likelihood(
    log_likelihood: Callable[..., Array], parameters: Mapping[str, Value], *args: Any
) -> LikelihoodFit:
    """Maximize ``log_likelihood(values, *args)``, where `values` maps names to numbers.

    Args:
        log_likelihood: A JAX function. It is compiled once, so pass the data through `args`.
        parameters: A `Parameter` for each free value, and a number for each fixed one. Either
            may be an array, also one of thousands of numbers.
        args: Pytrees of arrays.
    """
    free, fixed = split_parameters(parameters)
    check_distinct(args)
    function, derivatives = compiled(log_likelihood, Packing.of(free))
    inputs = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, (fixed, args)
    )
    if Packing.of(free).size > DENSE:
        return maximize_large(function, inputs, free)

    starts = search_starts(function, inputs, free)
    return highest(maxima(partial(_climb, function, derivatives, inputs, free), starts))


@lru_cache(maxsize=16)
def compiled(
    log_likelihood: Callable[..., Array], packing: Packing
) -> tuple[Callable[[Any, Any], Array], Callable[[Any, Any], Any]]:
    """The function of a vector and (fixed values, args); and its value, gradient and Hessian."""

    def function(theta: Array, inputs: Any) -> Array:
        fixed, args = inputs
        return log_likelihood(fixed | packing.unpack(theta), *args)

    @jax.jit
    def derivatives(theta: Array, inputs: Any) -> tuple[Array, Array, Array]:
        def along(direction: Array) -> tuple[Array, Array, Array]:
            slope = jax.value_and_grad(lambda t: function(t, inputs))
            (value, gradient), (_, row) = jax.jvp(slope, (theta,), (direction,))
            return value, gradient, row

        # One row at a time needs no more memory than the gradient.
        value, gradient, hessian = jax.lax.map(along, jnp.eye(len(theta), dtype=theta.dtype))
        return value[0], gradient[0], hessian

    return jax.jit(function), derivatives


def highest(fits: Sequence[LikelihoodFit]) -> LikelihoodFit:
    """Of two maxima that are as high, it is the one that converged."""
    return max(fits, key=lambda fit: fit.log_likelihood + 0.1 * fit.converged)


def maxima(
    climb: Callable[[Vector], LikelihoodFit], starts: Sequence[Vector]
) -> list[LikelihoodFit]:
    """A maximum from each start in turn, until two agree on the highest."""
    fits: list[LikelihoodFit] = []
    for start in starts:
        fits.append(climb(start))
        top = max(fit.log_likelihood for fit in fits) - 0.1
        if sum(fit.converged and fit.hessian_ok and fit.log_likelihood > top for fit in fits) > 1:
            break
    return fits


def trial_points(parameters: Mapping[str, Parameter], start: Vector, group: list[int]) -> Matrix:
    """Copies of `start`, with the places `group` spread evenly over their ranges."""
    ranges, count = Ranges.of(parameters), _TRIALS * min(len(group), 4)
    shares = _halton(count, len(group))
    trials = np.tile(start, (count, 1))
    trials[:, group] = ranges.start[group] + ranges.width[group] * (shares - 0.5)
    return trials


def _halton(count: int, dimensions: int) -> Matrix:
    """Halton's points in the unit cube, from the second on. SciPy's take a second to import."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
    bases, digit = np.fromiter(primes, float, dimensions), np.arange(count.bit_length())
    powers = bases[:, None] ** digit
    digits = np.arange(1, count + 1)[:, None, None] // powers % bases[:, None]
    return np.sum(digits / powers, -1) / bases


def search_starts(
    function: Callable[[Array, Any], Array],
    args: Any,
    parameters: Mapping[str, Parameter],
    groups: Sequence[Sequence[int]] | None = None,
) -> list[Vector]:
    """The given start, or the best few of many points spread over the ranges to be searched.

    `groups` are the places of parameters that must be searched together; by default, all.
    """
    best, *_, searched = Ranges.of(parameters)
    sets = [own for g in groups or [range(len(best))] if (own := [i for i in g if searched[i]])]
    if not sets:
        return [best]
    leaders = {}
    # One group at a time, or the one that matters most would decide for all.
    for group in sets * min(len(sets), 2):
        trials = trial_points(parameters, best, group)
        batches = np.split(trials, len(trials) // _TRIALS)
        values = np.concatenate([_values(function, batch, args) for batch in batches])
        order = np.argsort(-np.nan_to_num(values, nan=-np.inf))
        best, leaders[group[0]] = trials[order[0]], trials[order[:_STARTS]][:, group]
    starts = np.tile(best, (_STARTS, 1))
    for group in sets:
        starts[:, group] = leaders[group[0]]
    return list(starts)


@partial(jax.jit, static_argnums=0)
def _values(function: Callable[[Array, Any], Array], trials: Array, args: Any) -> Array:
    return jax.lax.map(lambda theta: function(theta, args), trials)


def _climb(
    function: Callable[[Array, Any], Array],
    derivatives: Callable[[Vector, Any], tuple[Array, Array, Array]],
    args: Any,
    parameters: Mapping[str, Parameter],
    theta: Vector,
) -> LikelihoodFit:
    """The maximum that lies uphill from `theta`."""
    ranges = Ranges.of(parameters)
    _, lower, upper, width, searched = ranges
    history: list[float] = []
    for attempt in range(_ROUNDS + 1):
        value, gradient, hessian = (np.asarray(a, float) for a in derivatives(theta, args))
        if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise not_finite(parameters, theta)
        information = -(hessian + hessian.T) / 2
        basis = whiten(information, ranges.scale(theta), ~ranges.held(theta, gradient))
        steps = gradient @ basis
        if (converged := is_maximum(steps, theta, information)) or attempt == _ROUNDS:
            break
        # A range is searched since it has several maxima: a long step would leave the one found.
        reach = np.where(searched, STRIDE * width, np.inf)
        box = np.array([np.maximum(lower, theta - reach), np.minimum(upper, theta + reach)])
        # The driver allows for round-off in proportion to the loss, so lift that to match.
        lift = 4 * _epsilon() ** 0.5 * abs(float(value))
        inputs = (theta, basis, box, np.array(value + lift), args)
        tolerance = (TOLERANCE / 4 + _rounding(theta, information) / 2) / len(theta) ** 0.5
        solution = _descend(stepped(function), inputs, tolerance, lift, steps)
        history.extend(solution.history - value - lift)
        moved = np.clip(theta + basis @ np.asarray(solution.params, float), *box)
        if np.array_equal(moved, theta):
            break
        theta = moved
    history.append(-float(value))
    return finished(parameters, theta, float(value), information, converged, history)


def is_maximum(steps: Vector, theta: Vector, information: Matrix) -> bool:
    """Whether Newton's `steps`, in standard deviations, are too short to matter."""
    return bool(np.linalg.norm(steps) < TOLERANCE + _rounding(theta, information))


def finished(
    parameters: Mapping[str, Parameter],
    theta: Vector,
    value: float,
    information: Matrix,
    converged: bool,
    history: Sequence[float],
    held: np.ndarray | bool = False,
) -> LikelihoodFit:
    """The result of a fit that ended at `theta`."""
    ranges = Ranges.of(parameters)
    bound = ranges.at_bound(theta)
    covariance, definite, saddle = invert(information, ranges.scale(theta), bound | held)
    return LikelihoodFit(
        named_values(parameters, theta),
        covariance,
        float(value),
        converged and not saddle,
        names_where(parameters, bound),
        definite,
        np.array(history),
    )


def _epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _rounding(theta: Vector, information: Matrix) -> float:
    """The parameters' own round-off in standard deviations, which no step can mend."""
    return 2 * _epsilon() * float(np.linalg.norm(theta * np.sqrt(np.abs(np.diag(information)))))


def _descend(
    loss: Callable[..., Array],
    inputs: tuple[Any, ...],
    tolerance: float,
    top: float,
    newton: Vector,
) -> Solution:
    """Minimize a whitened loss, which is `top` at zero, and whose Newton step from there is known.

    Plain gradient steps are then Newton's, and compile in no time. L-BFGS takes over if they fail.
    """
    options: dict[str, Any] = {"tolerance": tolerance}
    solution = minimize(loss, newton, *inputs, optimizer=_NEWTON, max_steps=6, **options)
    expected = newton @ newton / 2
    # Where the expected gain is below the round-off of the loss, only the gradient can tell.
    hidden = top * _epsilon() ** 0.5
    if solution.loss < top - expected / 4 or (solution.converged and solution.loss < top + hidden):
        return solution
    return minimize(loss, 0 * newton, *inputs, max_steps=_STEPS, **options)


def _spectrum(information: Matrix, scale: Vector) -> tuple[Vector, Matrix]:
    """Eigenvalues, and directions of about one standard deviation, but at most `scale` long."""
    unit = (np.abs(np.diag(information)) + scale**-2.0) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    return values, vectors * unit[:, None]


def whiten(information: Matrix, scale: Vector, free: np.ndarray) -> Matrix:
    """Columns that move the free parameters by one standard deviation; zeros for the others."""
    basis, block = np.zeros_like(information), np.ix_(free, free)
    values, vectors = _spectrum(information[block], scale[free])
    vague = np.sum((vectors / scale[free, None]) ** 2, axis=0)
    basis[block] = vectors / np.sqrt(np.maximum(np.abs(values) + vague, SINGULAR))
    return basis


def invert(information: Matrix, scale: Vector, bound: np.ndarray) -> tuple[Matrix, bool, bool]:
    """The covariance; whether the Hessian is definite off the bounds; whether it has a saddle."""
    values, vectors = _spectrum(information, scale)
    if values[0] > SINGULAR:
        return (vectors / values) @ vectors.T, True, False
    # A maximum on a bound need not curve down across it: keep those parameters where they are.
    own = np.diag(information)
    covariance = np.diag(np.divide(1, own, out=np.full(len(own), np.inf), where=own > 0))
    block = np.ix_(~bound, ~bound)
    values, vectors = _spectrum(information[block], scale[~bound])
    good = values > SINGULAR
    inverse = (vectors[:, good] / values[good]) @ vectors[:, good].T
    undetermined = np.sum(vectors[:, ~good] ** 2, 1) > 1e-3 * np.sum(vectors**2, 1)
    inverse[undetermined, undetermined] = np.inf
    covariance[block] = inverse
    return covariance, bool(good.all()), bool(np.any(values < -0.01))
