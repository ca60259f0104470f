"""The highest maximum of any log-likelihood that is written in JAX."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxleak.errors import InputError
from jaxleak.infer.curvature import Differentiated, Function
from jaxleak.infer.dataset import check_distinct
from jaxleak.infer.fitted import (
    LikelihoodFit,
    Matrix,
    Ranges,
    Vector,
    is_large,
    names_where,
    split_parameters,
)
from jaxleak.infer.formula import Packing, Parameter, Value
from jaxleak.infer.maximize import Objective, maximize
from jaxleak.infer.newton import epsilon
from jaxleak.infer.priors import JointPrior

_TRIALS, _STARTS = 64, 4


@dataclass(frozen=True)
class OfVector:
    """A log-likelihood as a function of a vector and of (fixed values, args), with any prior."""

    log_likelihood: Callable[..., Array]
    packing: Packing
    prior: JointPrior | None = None

    def __call__(self, theta: Array, inputs: Any) -> Array:
        fixed, args = inputs
        value = self.log_likelihood(fixed | self.packing.unpack(theta), *args)
        return value + self.prior(theta) if self.prior else value


def fit_likelihood(
    log_likelihood: Callable[..., Array],
    parameters: Mapping[str, Value],
    *args: Any,
    optimizer: optax.GradientTransformation | None = None,
) -> LikelihoodFit:
    """Maximize ``log_likelihood(values, *args)``, where `values` maps names to numbers.

    The parameters' priors are added to it.

    Args:
        log_likelihood: A JAX function. It is compiled once, so pass the data through `args`.
        parameters: A `Parameter` for each free value, and a number for each fixed one. Either
            may be an array, also one of thousands of numbers.
        args: Pytrees of arrays.
        optimizer: Any optax optimizer, to take the place of Newton's steps. It works in
            coordinates in which the curvature is 1 and the maximum is about 1 away.
    """
    free, fixed = split_parameters(parameters)
    check_distinct(args)
    function = OfVector(log_likelihood, Packing.of(free))
    inputs = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, (fixed, args)
    )
    if is_large(free):
        if searched := names_where(free, Ranges.of(free).searched):
            raise InputError(f"a fit of large arrays searches no range: give {searched[0]} a start")
        whole = Differentiated(
            OfVector(log_likelihood, function.packing, JointPrior.of(free)), inputs
        )
        objective = Objective(whole.with_diagonal, inputs, product=whole.product)
        return maximize(objective, free, optimizer=optimizer)

    def climb(start: Vector) -> LikelihoodFit:
        derivatives = Differentiated(function, inputs).with_hessian
        objective = Objective(derivatives, inputs, resolution=epsilon() / 100 + 1e-14)
        return maximize(objective, free, start, optimizer=optimizer)

    return highest(maxima(climb, search_starts(function, inputs, free)))


def highest(fits: Sequence[LikelihoodFit]) -> LikelihoodFit:
    """Of two maxima that are as high, it is the one that converged."""
    return max(fits, key=lambda fit: fit.log_posterior + 0.1 * fit.converged)


def maxima(
    climb: Callable[[Vector], LikelihoodFit], starts: Sequence[Vector]
) -> list[LikelihoodFit]:
    """A maximum from each start in turn, until two agree on the highest."""
    fits: list[LikelihoodFit] = []
    for start in starts:
        fits.append(climb(start))
        top = max(fit.log_posterior for fit in fits) - 0.1
        if sum(fit.converged and fit.hessian_ok and fit.log_posterior > top for fit in fits) > 1:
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
    function: Function,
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
    leaders, prior = (
        {},
        JointPrior.of(
            {n: p if p.searched else replace(p, prior=None) for n, p in parameters.items()}
        ),
    )
    # One group at a time, or the one that matters most would decide for all.
    for group in sets * min(len(sets), 2):
        trials = trial_points(parameters, best, group)
        batches = np.split(trials, len(trials) // _TRIALS)
        values = np.concatenate([_values(function, prior, batch, args) for batch in batches])
        order = np.argsort(-np.nan_to_num(values, nan=-np.inf))
        best, leaders[group[0]] = trials[order[0]], trials[order[:_STARTS]][:, group]
    starts = np.tile(best, (_STARTS, 1))
    for group in sets:
        starts[:, group] = leaders[group[0]]
    return list(starts)


@partial(jax.jit, static_argnums=(0, 1))
def _values(function: Function, prior: JointPrior, trials: Array, args: Any) -> Array:
    return jax.lax.map(lambda theta: function(theta, args) + prior(theta), trials)
