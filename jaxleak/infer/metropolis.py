"""Markov chains whose proposals are independent draws from a guess at the posterior."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import stdtr, stdtrit

from jaxleak.infer.chains import effective_size
from jaxleak.infer.fitted import Matrix, Ranges, Vector

Points = Float[np.ndarray, "chains draws n"]

_BLOCK = 25  # proposals of each chain in one call, and those in which it forgets its start
_EFFICIENT = 0.4  # the fewest effective samples for each draw
_HEAVIEST = 6  # times the mean weight: a chain takes about so many steps to leave such a point


def metropolis(
    log_density: Callable[[Points], np.ndarray],
    mean: Vector,
    covariance: Matrix,
    ranges: Ranges,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Points | None:
    """(chains, samples) draws, or None if the Gaussian is too poor a guess to be efficient."""
    chains, samples = shape
    log_weights, proposals = np.zeros((chains, 0)), []
    for thinning in (1, 2, 4):
        while log_weights.shape[1] < _BLOCK + thinning * samples:
            uniform = rng.random((len(mean), chains, _BLOCK))
            points, log_proposal = _propose(mean, covariance, ranges, uniform)
            proposals.append(points)
            log_weights = np.hstack([log_weights, log_density(points) - log_proposal])
            weights = np.nan_to_num(np.exp(log_weights - np.fmax.reduce(log_weights, None)))
            if weights.mean() < 1 / _HEAVIEST:
                return None
        steps = _walk(weights, rng)[-thinning * samples :: thinning]
        draws = np.hstack(proposals)[np.arange(chains), steps].swapaxes(0, 1)
        if effective_size(draws).min() >= _EFFICIENT * chains * samples:
            return draws
    return None


def _walk(weights: Float[np.ndarray, "chains draws"], rng: np.random.Generator) -> list[np.ndarray]:
    """The proposal at which each chain stands after each step, by Metropolis's test."""
    chain, steps = np.arange(len(weights)), [np.zeros(len(weights), int)]
    for step in range(1, weights.shape[1]):
        accepted = rng.random(len(chain)) * weights[chain, steps[-1]] <= weights[:, step]
        steps.append(np.where(accepted, step, steps[-1]))
    return steps


def _propose(
    mean: Vector, covariance: Matrix, ranges: Ranges, uniform: Float[np.ndarray, "n chains draws"]
) -> tuple[Points, np.ndarray]:
    """Points within the bounds, and the log of their density up to a constant.

    Each number is drawn given those before it, from Student's t cut at its bounds (the method of
    Geweke, Hajivassiliou and Keane). Those nearest to a bound come first. The tails are wider than
    the Gaussian's, so that wide tails of the posterior show in the weights.
    """
    room = np.minimum(mean - ranges.lower, ranges.upper - mean) / np.sqrt(np.diag(covariance))
    order = np.argsort(room, kind="stable")
    root = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
    points, log_density = np.tile(mean, (*uniform.shape[1:], 1)), np.zeros(uniform.shape[1:])
    for n, column, share in zip(order, root.T, uniform, strict=True):
        freedom = 10 + len(mean) + 20 * min(room[n], 0) ** 2  # far out, its tail is too wide
        ends = ranges.lower[n], ranges.upper[n]
        column = -column if mean[n] < ends[0] else column  # only the lower tail keeps its digits
        low, high = (stdtr(freedom, (end - points[..., n]) / column[n]) for end in ends)
        t = stdtrit(freedom, low + share * (high - low))
        points += t[..., None] * column
        log_density -= (freedom + 1) / 2 * np.log1p(t**2 / freedom) + np.log(abs(high - low))
    return np.clip(points, ranges.lower, ranges.upper), log_density
