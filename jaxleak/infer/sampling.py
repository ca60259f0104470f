"""Draws from the posterior of any log-likelihood, starting from the Gaussian about its maximum.

Where that Gaussian is near the posterior, it proposes independent draws to Metropolis's test, at
one value of the likelihood each. Elsewhere it is the metric of numpyro's NUTS, whose draws take
about seven gradients each.
"""

from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.infer.chains import ChainDiagnostics, diagnose
from jaxleak.infer.curvature import Differentiated, Function
from jaxleak.infer.devices import replicate, shard, to_host
from jaxleak.infer.fitted import (
    Matrix,
    Ranges,
    Vector,
    is_large,
    named_values,
    names_where,
    split_parameters,
)
from jaxleak.infer.formula import Packing, Value
from jaxleak.infer.maximum import OfVector, fit_likelihood
from jaxleak.infer.metropolis import metropolis
from jaxleak.infer.newton import spectrum, units
from jaxleak.infer.priors import JointPrior
from jaxleak.progress import stage

Samples = dict[str, Float[np.ndarray, "chains samples ..."]]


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


@overload
def sample_posterior(
    log_likelihood: Callable[..., Array],
    parameters: Mapping[str, Value],
    *args: Any,
    diagnostics: Literal[False] = False,
    **settings: int,
) -> Samples: ...
@overload
def sample_posterior(
    log_likelihood: Callable[..., Array],
    parameters: Mapping[str, Value],
    *args: Any,
    diagnostics: Literal[True],
    **settings: int,
) -> tuple[Samples, ChainDiagnostics]: ...
def sample_posterior(  # type: ignore[misc]
    log_likelihood: Callable[..., Array],
    parameters: Mapping[str, Value],
    *args: Any,
    samples: int = 500,
    warmup: int = 200,
    chains: int = 2,
    seed: int = 0,
    diagnostics: bool = False,
) -> Samples | tuple[Samples, ChainDiagnostics]:
    """Draw samples from the posterior of any log-likelihood.

    It finds the maximum first, and the chains start round it. If the posterior is near the Gaussian
    about that maximum, they take independent Metropolis proposals from Student's t, at one to four
    values of the likelihood for each sample. If it has a wide tail, or arrays hold over 200
    numbers, numpyro's NUTS is used, at seven or more gradients for each sample.

    The chains are spread over all devices, unless the data already are. A warning says if R-hat, an
    effective sample size or a divergence shows that they cannot be trusted.

    Args:
        log_likelihood: A JAX function ``(values, *args)``, where `values` maps names to numbers. A
            prior that joins several parameters goes into it.
        parameters: A `Parameter` for each free value, and a number for each fixed one. Either may
            be an array.
        args: The data, as pytrees of arrays.
        samples: The number of samples that each chain keeps.
        warmup: The number of steps before those, in which NUTS tunes itself.
        chains: The number of chains.
        seed: The seed of the random numbers.
        diagnostics: Whether to return the `ChainDiagnostics` too.

    Returns:
        The samples of each free parameter by name, with the shape (chains, samples, ...). With
        `diagnostics`, a pair of those and their `ChainDiagnostics`.
    """
    if not find_spec("numpyro"):
        raise InputError("sampling needs numpyro: pip install 'jaxleak[numpyro]'")
    if chains < 1 or samples < 4 or warmup < 1:
        raise InputError(
            "too few chains or steps: give at least 1 chain, 4 samples and 1 of warmup"
        )
    free, fixed = split_parameters(parameters)
    packing, prior, ranges = Packing.of(free), JointPrior.of(free), Ranges.of(free)
    function, inputs = OfVector(log_likelihood, packing, prior), (fixed, args)
    with stage("Finding the maximum"):
        best = fit_likelihood(log_likelihood, parameters, *args)
    theta, errors = packing.spread(best.values), packing.spread(best.errors)
    if is_large(free):
        diagonal = Differentiated(function, inputs).with_diagonal(theta, True)[2]
        errors = np.where(np.isinf(errors) | (diagonal == 0), np.inf, units(diagonal, np.inf))
    if unknown := names_where(free, np.isinf(errors) & np.isinf(ranges.width)):
        raise InputError(f"the data do not determine {', '.join(unknown)}: give bounds, or a prior")

    keys = np.asarray(jax.random.split(jax.random.PRNGKey(seed), chains))
    leaves = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    place = shard if all(leaf.is_fully_replicated for leaf in leaves) else replicate

    def log_density(points: np.ndarray) -> np.ndarray:
        return to_host(_log_densities(function, inputs, place(points)))

    method, values, diverged = "metropolis", None, np.zeros(())
    with stage("Sampling"), np.errstate(divide="ignore", invalid="ignore"):
        if not is_large(free):
            # The fit's own program gives the curvature, here across the bounds too.
            alone = Differentiated(OfVector(log_likelihood, packing), inputs)
            alone.with_hessian(theta, True)  # this finds the axes along which it is precise
            own, added = alone.with_hessian(theta, True), prior.derivatives(theta)
            gradient, hessian = own[1] + added[1], own[2] + added[2]
            covariance = _covariance(hessian, ranges.width)
            mean = theta + covariance @ gradient  # beyond a bound, if the maximum is on one
            rng = np.random.default_rng(keys.ravel())
            values = metropolis(log_density, mean, covariance, ranges, (chains, samples), rng)
        if values is None:
            method, root = "nuts", (unit := np.minimum(errors, ranges.width / 4))
            if not is_large(free):
                root = np.linalg.cholesky(_covariance(hessian, ranges.width / 4))
                unit = np.linalg.norm(root, axis=1)
            chart = _Chart(theta, root, unit / 2, ranges.lower, ranges.upper)  # type: ignore[arg-type]
            run = _run_chains(function, chart, inputs, place(keys), warmup, samples)
            values, diverged = map(to_host, run)
    found = named_values(free, values)
    checked = diagnose(found, int(diverged.sum()), method)
    return (found, checked) if diagnostics else found


def _covariance(hessian: Matrix, sigma: Vector) -> Matrix:
    """That of the Hessian and a Gaussian prior of `sigma`, which stands in for the bounds."""
    curvature = np.diag(sigma**-2.0) - (hessian + hessian.T) / 2
    values, vectors = spectrum(curvature, np.inf, np.ones(len(sigma), bool))
    return vectors / np.maximum(abs(values), 1e-10) @ vectors.T


@partial(jax.jit, static_argnums=0)
def _log_densities(
    function: Function, inputs: Any, points: Float[Array, "chains draws n"]
) -> Float[Array, "chains draws"]:
    return jax.vmap(partial(jax.lax.map, lambda theta: function(theta, inputs)))(points)


@partial(jax.jit, static_argnums=(0, 4, 5))
def _run_chains(
    function: Function, chart: _Chart, inputs: Any, keys: Array, warmup: int, samples: int
) -> tuple[Float[Array, "chains samples n"], Array]:
    from numpyro.infer.hmc import hmc

    def potential(z: Array) -> Array:
        theta, log_jacobian = chart(z)
        return -function(theta, inputs) - log_jacobian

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
