"""The parameters θ of a Gaussian prior, given compressed data: their mode, and draws.

The unknowns are integrated out exactly, which leaves the evidence
``ln p(y | θ) = −(yᵀ C⁻¹ y + ln det C)/2`` of `jaxleak.infer.gaussian`. A prior is a pytree whose
``log_variance(θ)`` gives that of every coefficient, and each θ is standard normal beforehand.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxleak.infer.driver import Solution, minimize
from jaxleak.infer.gaussian import factor_of
from jaxleak.progress import stage

_TOLERANCE = 0.1  # about so many σ from the mode
_MEMORY = 0.5  # the correlation between one draw and the next, if the posterior is Gaussian
_BURN_IN = 6
_SIMULATIONS = 1024  # of data, for the Fisher matrix
_LONGEST = 3.0  # σ by which the gradient may move any coordinate in one step


class Evidence(NamedTuple):
    """The design matrix and the data of a `Posterior`, and its prior."""

    design: Float[Array, "modes a fields coefficients"]
    data: Float[Array, "b modes"]
    prior: Any


def evidence_loss(z: Array, origin: Array, root: Array, evidence: Evidence) -> Float[Array, ""]:
    """Minus the log posterior of ``θ = origin + root · z``."""
    theta = origin + jnp.dot(root, z, precision="highest")
    factor = factor_of(evidence.design, jnp.exp(evidence.prior.log_variance(theta)))
    whitened = solve_triangular(factor, evidence.data.T, lower=True)
    log_determinant = 2 * len(evidence.data) * jnp.log(jnp.diagonal(factor)).sum()
    return (jnp.sum(whitened**2) + log_determinant + jnp.sum(theta**2)) / 2


def most_probable(
    evidence: Evidence, optimizer: optax.GradientTransformation | None
) -> tuple[np.ndarray, Solution]:
    """The mode of θ."""
    origin = np.zeros(evidence.prior.size)
    root = _root(origin, evidence)
    with stage("Fitting the prior"):
        options: dict[str, Any] = {"optimizer": optimizer, "tolerance": _TOLERANCE}
        solution = minimize(evidence_loss, origin, origin, root, evidence, **options)
    return np.asarray(root) @ solution.params, solution


def draw_parameters(evidence: Evidence, mode: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Draws of θ by Langevin steps from its `mode`, which are exact for a Gaussian posterior.

    The two halves are chains with opposite noise, which makes their mean far more precise.
    """
    root, length = _root(mode, evidence), -(-count // 2)
    noises, draws = np.random.default_rng(seed).standard_normal((_BURN_IN + length, len(mode))), []
    with stage("Averaging over the prior", 2 * len(noises)) as bar:
        for sign in (1, -1):
            chain = [np.zeros(len(mode))]
            for noise in sign * noises:
                pull = np.clip(_gradient(chain[-1], mode, root, evidence), -_LONGEST, _LONGEST)
                chain.append(chain[-1] - (1 - _MEMORY) * pull + (1 - _MEMORY**2) ** 0.5 * noise)
                bar.update()
            draws += chain[-length:]
    return mode + np.array(draws) @ np.asarray(root).T


@jax.jit
def _gradient(z: Array, origin: Array, root: Array, evidence: Evidence) -> Array:
    return jax.grad(evidence_loss)(z, origin, root, evidence)


def _root(theta: np.ndarray, evidence: Evidence) -> Float[Array, "size size"]:
    """Steps of about one σ in θ, from its Fisher matrix."""
    white = np.random.default_rng(0).standard_normal((_SIMULATIONS, len(evidence.design)))
    return _inverse_root(theta, evidence, white)


@jax.jit
@jax.default_matmul_precision("highest")
def _inverse_root(theta: Array, evidence: Evidence, white: Array) -> Array:
    """The Fisher matrix is the covariance of the gradient, for data that `white` simulates."""
    design, data, prior = evidence
    variance, jacobian = jnp.exp(prior.log_variance(theta)), jax.jacfwd(prior.log_variance)(theta)
    solved = solve_triangular(factor_of(design, variance).T, white.T).T
    squares = jnp.sum(jnp.tensordot(solved, design, 1) ** 2, 1) * variance
    scores = jnp.tensordot(squares - squares.mean(0), jacobian, 2) / 2
    unit = jnp.eye(len(theta))
    factor = jnp.linalg.cholesky(scores.T @ scores * len(data) / len(white) + unit)
    return solve_triangular(factor, unit, lower=True).T
