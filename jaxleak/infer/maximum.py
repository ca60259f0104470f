"""The highest maximum of any log-likelihood that is written in JAX."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxleak.errors import InputError
from jaxleak.infer.curvature import Differentiated
from jaxleak.infer.dataset import check_distinct
from jaxleak.infer.fitted import (
    LikelihoodFit,
    Ranges,
    Vector,
    is_large,
    names_where,
    split_parameters,
)
from jaxleak.infer.formula import Packing, Value
from jaxleak.infer.maximize import Objective, maximize
from jaxleak.infer.newton import epsilon
from jaxleak.infer.priors import JointPrior
from jaxleak.infer.search import scan_of, search_starts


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

    The parameters' priors are added to it. The fit takes Newton steps within a trust region, with
    derivatives from autodiff, so the parameters' units do not matter. It has converged when the
    remaining step is below 0.02σ and the point is not a saddle.

    Args:
        log_likelihood: A JAX function. It is compiled once, so pass the data through `args`.
        parameters: A `Parameter` for each free value, and a number for each fixed one. Either may
            be an array, also one of thousands of numbers.
        args: The data, as pytrees of arrays. Two different data sets need different labels.
        optimizer: Any optax optimizer, to take the place of the Newton steps. It works in
            coordinates in which the curvature is 1 and the maximum is about 1 away, so one learning
            rate, as in ``optax.adam(0.1)``, suits every problem.

    Returns:
        A `LikelihoodFit` with the best values, their errors and the fit's status.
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

    # The axes of the Hessian at one trial point do not suit the next.
    scan = scan_of(Objective(lambda *at: Differentiated(function, inputs).with_hessian(*at)), free)
    return highest(maxima(climb, search_starts(scan, free)))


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
