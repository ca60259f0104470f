"""The angle that minimizes a Cash statistic with several minima round the circle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

SCAN = 24
"""Angles tried round the circle, which is several to each lobe of the PSFs."""

_STEP = 2 * np.pi / SCAN


class RollFit(NamedTuple):
    """The best angle and its error in radians, and by how much it beats every other minimum."""

    angle: float
    error: float
    margin: float


def fit_angle(cash: Callable[[float], float], tick: Callable[[], object] = object) -> RollFit:
    """Scan the circle, and refine the two best minima. `tick` is called at each angle scanned."""
    values = np.zeros(SCAN)
    for index in range(SCAN):
        values[index] = cash(index * _STEP)
        tick()
    dips = np.flatnonzero((values <= np.roll(values, 1)) & (values <= np.roll(values, -1)))
    minima = [
        minimize_scalar(cash, bounds=(at - _STEP, at + _STEP), options={"xatol": 5e-4})
        for at in _STEP * dips[np.argsort(values[dips])[:2]]
    ]
    best, *others = sorted(minima, key=lambda found: found.fun)
    margin = (others[0].fun if others else values.max()) - best.fun
    step = _STEP / 5
    rise = (cash(best.x - step) + cash(best.x + step)) / 2 - best.fun
    error = min(step / np.sqrt(max(rise, 1e-12)), np.pi)
    return RollFit(float(best.x % (2 * np.pi)), float(error), float(margin))
