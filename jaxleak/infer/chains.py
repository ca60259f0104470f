"""Whether Markov chains can be trusted, by the tests of Vehtari et al. (2021)."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxleak.errors import JaxleakWarning

_R_HAT, _SIZE = 1.05, 100  # the most, and the least for each chain, that pass


@dataclass(frozen=True, eq=False)
class ChainDiagnostics:
    """How well the chains of `sample_posterior` have explored the posterior.

    Attributes:
        r_hat: For each parameter, the rank-normalized split R-hat: the larger of those of its
            location and of its spread. It is 1 if all halves of the chains agree.
        effective_size: For each parameter, the bulk effective sample size of all chains together.
        divergences: How many trajectories diverged after the warmup. Only NUTS has any.
        method: ``"metropolis"`` or ``"nuts"``.
        converged: Whether every R-hat is below 1.05, every effective size is at least 100 for
            each chain, and no trajectory diverged.
    """

    r_hat: dict[str, Any]
    effective_size: dict[str, Any]
    divergences: int
    method: str
    converged: bool


def diagnose(samples: dict[str, np.ndarray], divergences: int, method: str) -> ChainDiagnostics:
    """From arrays of shape (chains, samples, ...). It warns unless they have converged."""
    r_hats = {name: r_hat(draws) for name, draws in samples.items()}
    sizes = {name: effective_size(draws) for name, draws in samples.items()}
    worst = max(samples, key=lambda name: r_hats[name].max())
    fewest = min(samples, key=lambda name: sizes[name].min())
    high, low = r_hats[worst].max(), sizes[fewest].min()
    failed = {
        f"R-hat of {worst} is {high:.2f}": not high < _R_HAT,
        f"{fewest} has {low:.0f} effective samples": not low >= _SIZE * len(samples[fewest]),
        f"{divergences} trajectories diverged": divergences,
    }
    if faults := ", ".join(text for text, fails in failed.items() if fails):
        cure = "narrow the bounds, add a prior, or choose parameters with a smoother posterior"
        warnings.warn(
            f"the chains may not have converged ({faults}): "
            + (cure if divergences else "take more warmup and samples"),
            JaxleakWarning,
            stacklevel=3,
        )
    return ChainDiagnostics(r_hats, sizes, divergences, method, not faults)


def r_hat(draws: Float[np.ndarray, "chains samples ..."]) -> Any:
    from numpyro.diagnostics import gelman_rubin

    folded = np.abs(draws - np.median(draws, (0, 1)))
    return np.maximum(gelman_rubin(_scores(draws)), gelman_rubin(_scores(folded)))


def effective_size(draws: Float[np.ndarray, "chains samples ..."]) -> Any:
    from numpyro.diagnostics import effective_sample_size

    count = len(draws) * draws.shape[1]
    # The correlation time of chains that alternate may come out near zero, or below it.
    return count / np.maximum(count / effective_sample_size(_scores(draws)), 1 / np.log10(count))


def _scores(draws: np.ndarray) -> np.ndarray:
    """The halves of the chains, with each draw replaced by the normal score of its rank."""
    half = draws.shape[1] // 2
    pooled = draws[:, : 2 * half].reshape(-1, *draws.shape[2:])
    # Equal draws rank in the order of time, so a chain that is stuck fails.
    ranks = pooled.argsort(0, kind="stable").argsort(0)
    return ndtri((ranks + 5 / 8) / (len(ranks) + 1 / 4)).reshape(-1, half, *draws.shape[2:])
