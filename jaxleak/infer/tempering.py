"""The evidence of a cheap likelihood, by sequential Monte Carlo (Del Moral et al. 2006).

Particles from the prior are weighted by rising powers of the likelihood, resampled, and moved by
differential evolution (ter Braak 2006). So several maxima, bounds and ridges need no special care.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import softmax

from jaxleak.infer.curvature import Function
from jaxleak.infer.fitted import Matrix, Ranges, Vector
from jaxleak.infer.formula import Parameter
from jaxleak.infer.priors import JointPrior

_PARTICLES, _MOVES = 2048, 12
_KEPT = 0.6  # the share of the particles that each rise of the power leaves effective


def log_occam_factor(
    function: Function, parameters: Mapping[str, Parameter], inputs: Any, best: Vector
) -> float:
    """The log of the likelihood's mean over the prior, less its value at the posterior's maximum.

    The prior is flat between the bounds, times any that a parameter has. NaN without bounds.
    The maximum is taken at `best`, unless a particle lies higher.
    """
    ranges, prior = Ranges.of(parameters), JointPrior.of(parameters)
    if not np.isfinite(ranges.width).all():
        return np.nan
    rng = np.random.default_rng(0)
    lower = prior.packing.spread({name: p.lower for name, p in parameters.items()})

    def evaluated(points: Matrix) -> Matrix:
        """Columns of the log-likelihood, the log-prior, and then the points."""
        logs = np.nan_to_num(np.array(_logs(function, prior, points, inputs), float), nan=-1e30)
        return np.column_stack([*logs, points])

    def resampled(particles: Matrix, logs: Vector) -> Matrix:
        even = (rng.random() + np.arange(_PARTICLES)) / _PARTICLES
        return particles[np.searchsorted(np.cumsum(softmax(logs))[:-1], even)]

    particles = evaluated(lower + ranges.width * rng.random((_PARTICLES, len(lower))))
    particles, power, log_evidence = resampled(particles, particles[:, 1]), 0.0, 0.0
    while power < 1:
        top = particles[:, 0].max()
        logs = particles[:, 0] - top
        rise = _rise(logs, 1 - power)
        log_evidence += rise * top + np.log(np.mean(np.exp(rise * logs)))
        particles, power = resampled(particles, rise * logs), min(power + rise, 1)
        for _ in range(_MOVES):
            here = particles[:, 2:]
            steps = (rng.permutation(here) - rng.permutation(here)).T
            there = here + (steps * 10 ** rng.uniform(-1.5, 0.1, _PARTICLES)).T
            inside = np.all((there >= ranges.lower) & (there <= ranges.upper), 1)
            trial = evaluated(lower + (there - lower) % ranges.width)
            gain = (trial - particles)[:, :2] @ [power, 1]
            taken = inside & (gain > -rng.exponential(size=_PARTICLES))
            particles[taken] = trial[taken]
    particles = np.vstack([particles, evaluated(np.tile(best, (_PARTICLES, 1)))[0]])
    return float(log_evidence - particles[np.argmax(particles[:, :2].sum(1)), 0])


def _rise(logs: Vector, most: float) -> float:
    """How far the power of the likelihood can rise in one step."""
    least = _KEPT * np.sum(logs > -1e20)
    while 1 / np.sum(softmax(most * logs) ** 2) < least:
        most *= 0.8
    return most


@partial(jax.jit, static_argnums=(0, 1))
def _logs(function: Function, prior: JointPrior, points: Array, inputs: Any) -> tuple[Array, Array]:
    return jax.lax.map(lambda at: (function(at, inputs), prior(at)), points, batch_size=64)
