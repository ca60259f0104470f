"""Draws from the posterior of any log-likelihood, with numpyro's NUTS."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError, JaxleakWarning
from jaxleak.infer.curvature import Differentiated, Function
from jaxleak.infer.devices import replicate, shard, to_host
from jaxleak.infer.fitted import (
    LikelihoodFit,
    Ranges,
    is_large,
    named_values,
    names_where,
    split_parameters,
)
from jaxleak.infer.formula import Packing, Parameter, Value
from jaxleak.infer.maximum import OfVector, fit_likelihood
from jaxleak.infer.newton import units
from jaxleak.infer.priors import JointPrior
from jaxleak.progress import stage


class _Chart(NamedTuple):
    """From unbounded coordinates, of about unit covariance, to the parameters."""

    origin: Float[Array, " n"]
    root: Float[Array, "n n"] | Float[Array, " n"]
    unit: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]

    def __call__(self, z: Float[Array, " n"]) -> tuple[Array, Array]:
        """The parameters, and the log of the Jacobian up to a constant.

        A bound is a soft wall, one `unit` thick: farther from it, the map is linear.
        """
        y = self.origin + (self.root * z if self.root.ndim == 1 else (self.root * z).sum(1))
        low, high = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        above = (y - jnp.where(low, self.lower, 0.0)) / self.unit
        below = (jnp.where(high, self.upper, 0.0) - y) / self.unit
        push = low * jax.nn.softplus(-above) - high * jax.nn.softplus(-below)
        slope = low * jax.nn.log_sigmoid(above) + high * jax.nn.log_sigmoid(below)
        return jnp.clip(y + self.unit * push, self.lower, self.upper), slope.sum()


def sample_posterior(
    log_likelihood: Callable[..., Array],
    parameters: Mapping[str, Value],
    *args: Any,
    samples: int = 500,
    warmup: int = 200,
    chains: int = 2,
    seed: int = 0,
) -> dict[str, Float[np.ndarray, "chains samples ..."]]:
    """Samples of each free parameter, by name, under its prior and within its bounds.

    The chains start round the maximum, whose covariance is their first metric. They are spread
    over all devices, unless the data already are. A prior that joins several parameters goes into
    `log_likelihood`.

    Args:
        log_likelihood: A JAX function ``(values, *args)``, where `values` maps names to numbers.
        parameters: A `Parameter` for each free value, and a number for each fixed one. Either
            may be an array, whose shape then follows (chains, samples).
        args: The data, as pytrees of arrays.
        samples: How many each chain keeps.
        warmup: The steps before those, in which it tunes itself.
        chains: How many there are.
        seed: Makes them repeatable.
    """
    try:
        from numpyro.diagnostics import split_gelman_rubin
    except ImportError:
        raise InputError("sampling needs numpyro: pip install 'jaxleak[numpyro]'") from None
    if chains < 1 or samples < 4 or warmup < 1:
        raise InputError(
            "too few chains or steps: give at least 1 chain, 4 samples and 1 of warmup"
        )
    free, fixed = split_parameters(parameters)
    function = OfVector(log_likelihood, Packing.of(free), JointPrior.of(free))
    with stage("Finding the maximum"):
        best = fit_likelihood(log_likelihood, parameters, *args)
        chart = _chart(best, free, function, (fixed, args))

    keys = np.asarray(jax.random.split(jax.random.PRNGKey(seed), chains))
    leaves = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    spread = any(not leaf.is_fully_replicated for leaf in leaves)
    run = partial(_run_chains, function, warmup, samples)
    with stage("Sampling"):
        values, diverged = map(
            to_host, run((replicate if spread else shard)(keys), chart, (fixed, args))
        )

    worst = float(np.max(split_gelman_rubin(values)))
    if diverged.mean() > 0.01 or not worst < 1.1:
        warnings.warn(
            f"the chains may not have converged ({diverged.mean():.1%} of the steps diverged, and "
            f"R-hat is {worst:.2f}): take more warmup and samples, or narrow the bounds",
            JaxleakWarning,
            stacklevel=2,
        )
    return named_values(free, values)


def _chart(
    best: LikelihoodFit, free: Mapping[str, Parameter], function: Function, inputs: Any
) -> Any:
    ranges, packing = Ranges.of(free), Packing.of(free)
    theta, errors = packing.spread(best.values), packing.spread(best.errors)
    if is_large(free):
        diagonal = Differentiated(function, inputs).with_diagonal(theta, True)[2]
        errors = np.where(np.isinf(errors) | (diagonal == 0), np.inf, units(diagonal, np.inf))
    errors = np.minimum(errors, ranges.width / 4)
    if unknown := names_where(free, np.isinf(errors)):
        raise InputError(f"the data do not determine {', '.join(unknown)}: give bounds, or a prior")
    root = errors
    if not is_large(free) and best.hessian_ok and np.isfinite(best.covariance).all():
        sigma = np.sqrt(np.diag(best.covariance))
        root = errors[:, None] * np.linalg.cholesky(best.covariance / np.outer(sigma, sigma))
    return _Chart(theta, root, errors / 2, ranges.lower, ranges.upper)  # type: ignore[arg-type]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run_chains(
    function: Function, warmup: int, samples: int, keys: Array, chart: _Chart, inputs: Any
) -> tuple[Float[Array, "chains samples n"], Array]:
    from numpyro.infer.hmc import hmc

    def potential(z: Array) -> Array:
        theta, slope = chart(z)
        return -function(theta, inputs) - slope

    def chain(key: Array) -> tuple[Array, Array]:
        begin, advance = hmc(potential, algo="NUTS")
        first, rest = jax.random.split(key)
        z = jax.random.normal(first, chart.origin.shape)
        # A short warmup would estimate a worse metric than the Hessian's.
        state = begin(z, warmup, step_size=0.5, adapt_mass_matrix=warmup >= 500, rng_key=rest)

        def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state = advance(state)
            return state, (chart(state.z)[0], state.diverging)

        values, diverged = jax.lax.scan(step, state, length=warmup + samples)[1]
        return values[warmup:], diverged[warmup:]

    return jax.vmap(chain)(keys)
