"""Fits of simulated Stokes sums, and the p-values that they give where Wilks's theorem fails."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from jaxleak.infer.events.sums import SUMS, Scores, SumModel
from jaxleak.infer.fitted import Vector
from jaxleak.infer.many import ManyFits, fit_each, seeded
from jaxleak.infer.maps import log_chi2_tail

NULL_TRIALS = 1000
_TAIL = 0.03  # the share of the trials beyond which a p-value is extrapolated


@jax.jit
def mean_sums(model: SumModel, free: Vector) -> Float[jax.Array, "cells sums"]:
    return model.mean(free)  # type: ignore[arg-type]


def draw_sums(mean: Any, seed: int, trial: int) -> Float[np.ndarray, "cells sums"]:
    """The sums of one trial, which are the same for every law that is fitted to them."""
    return seeded(lambda rng: rng.normal(mean), seed, trial)


def simulated_fits(
    scores: Scores, model: SumModel, mean: Any, start: Vector, trials: int, seed: int = 0
) -> ManyFits:
    """The laws of `scores`, fitted to sums that are drawn about `mean`."""
    one_set = partial(draw_sums, np.asarray(mean), seed)
    return fit_each(SUMS, scores.parameters, start, one_set, trials, model, scores.groups)


class NullDistribution(NamedTuple):
    """Simulated values of twice a log-likelihood ratio, and the number of the law's parameters.

    Far out, the chance of a higher maximum falls as that of a χ² with one degree of freedom for
    each parameter, searched or not (Davies 1987). That carries it beyond the highest trials.
    """

    statistics: Float[np.ndarray, " trials"]
    dof: int

    def log_p(self, statistic: float) -> float:
        """The log of the chance that the null hypothesis gives a higher `statistic`."""
        edge = min(statistic, np.quantile(self.statistics, 1 - _TAIL))
        counted = np.log((1 + np.sum(self.statistics >= edge)) / (1 + len(self.statistics)))
        return float(counted + log_chi2_tail(statistic, self.dof) - log_chi2_tail(edge, self.dof))

    def threshold(self, chance: float) -> float:
        """The statistic that is exceeded with this `chance`, which is below 3%."""
        edge = np.quantile(self.statistics, 1 - _TAIL)
        return float(chdtri(self.dof, chance / _TAIL * np.exp(log_chi2_tail(edge, self.dof))))
