"""The Poisson fit of a small model to counts, with a Gaussian prior on its parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.infer.fitted import LikelihoodFit, Matrix, Vector
from jaxleak.infer.formula import Parameter
from jaxleak.infer.maximize import Objective, maximize
from jaxleak.infer.noise import cash

Rates = Callable[..., Float[Array, " bins"]]
"""The expected counts, as a function of a vector of parameters and of any further arguments."""


def fit_counts(
    rates: Rates,
    counts: Float[Array | np.ndarray, " bins"],
    precision: Matrix,
    *args: Any,
    mean: Vector | float = 0.0,
    tolerance: float = 0.0,
) -> LikelihoodFit:
    """Fit ``rates(shape, *args)`` to `counts`, by Fisher scoring from ``shape = 0``.

    `precision` is that of the prior about `mean`. A unit of each parameter is a large change.
    `tolerance` is that of `Objective`.
    """
    data = jax.device_put((counts, args))

    def derivatives(shape: Vector, _: bool) -> tuple[float, Vector, Matrix]:
        value, gradient, fisher = jax.device_get(_score(rates, shape, *data))
        pull = precision @ (shape - mean)
        return value - pull @ (shape - mean) / 2, gradient - pull, -fisher - precision

    start = np.zeros(len(precision))
    return maximize(
        Objective(derivatives, reach=start + 3, tolerance=tolerance), {"shape": Parameter(start)}
    )


@partial(jax.jit, static_argnums=0)
@jax.default_matmul_precision("highest")
def _score(rates: Rates, shape: Array, counts: Array, args: tuple) -> tuple[Array, Array, Array]:
    """The log-likelihood, its gradient, and the Fisher matrix."""
    expected, along = jax.linearize(lambda shape: rates(shape, *args) + 1e-9, shape)
    value, by_counts = jax.value_and_grad(lambda mean: -cash(counts, mean).sum() / 2)(expected)
    jacobian = jax.vmap(along)(jnp.eye(len(shape)))
    return value, jacobian @ by_counts, jacobian / expected @ jacobian.T
