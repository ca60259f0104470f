"""The significance of a polarization that a search has found, with the trials of that search."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr

from jaxleak.infer.ellipses import Ellipse, Leakage
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.events.nulls import NULL_TRIALS, NullDistribution, mean_sums, simulated_fits
from jaxleak.infer.events.sums import Place, event_scores, stokes_sums
from jaxleak.infer.formula import Packing
from jaxleak.infer.maps import in_sigma


def after_trials(
    data: EventData,
    values: dict[str, Any],
    law: Place,
    pair: tuple[Any, Any],
    found: Ellipse,
    leakage: Leakage | None,
) -> dict[str, float]:
    """``significance`` and ``mdp99``, from the same search in simulations with q = u = 0.

    Args:
        pair: The names of the law's q and u, or the value of one that is held.
        found: Those two with their errors, to which `significance` adds that of the `leakage`.
    """
    scores, free = event_scores(data, values, [law]), [n for n in pair if isinstance(n, str)]
    _, (model,) = stokes_sums(scores)
    null = Packing.of(scores.parameters).spread(values | dict.fromkeys(free, 0.0))
    fits = simulated_fits(scores, model, mean_sums(model, null), null, NULL_TRIALS)
    distribution = NullDistribution(2 * fits.gain, len(null))
    single = float(found.with_systematics(leakage).significance)
    statistic = -2 * (log_ndtr(-single) + np.log(2)) if len(free) == 2 else single**2
    return {
        "significance": min(float(in_sigma(distribution.log_p(statistic))), single),
        "mdp99": float(found.degree_err * np.sqrt(distribution.threshold(0.01))),
    }
