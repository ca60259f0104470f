"""Event weights by name."""

from __future__ import annotations

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.events.columns import ENERGIES
from jaxleak.io.responses.curves import Responses

# The powers of μ and of the area in an event's weight in I, and the power of μ in Q and U.
_POWERS = {
    "none": (0, 0, 0),
    "mu": (1, 0, 1),
    "1/mu": (0, 0, -1),
    "1/area": (0, -1, 0),
    "pmap": (0, -1, -1),
    "w_mom": (0, 0, 0),
    "w_nn": (0, 0, 0),
}
COLUMN_WEIGHTS = ("w_mom", "w_nn")


def weight_name(weights: str | None) -> str:
    name = "none" if weights is None else str(weights).lower()
    if name not in _POWERS:
        raise InputError(f"unknown weights {weights!r:.40}: choose from {', '.join(_POWERS)}")
    return name


def channel_weights(name: str, responses: Responses) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's weight in I, and in Q and U. A channel without response gets none."""
    mu, area = responses.mu(ENERGIES), responses.area(ENERGIES)
    in_i, of_area, in_qu = _POWERS[name]
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.array([mu**in_i, mu**in_qu]) * area**of_area
    i_weight, qu_weight = np.where(np.isfinite(weights).all(0), weights, 0.0)
    return i_weight, qu_weight
