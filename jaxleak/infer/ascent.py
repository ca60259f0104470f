"""Newton's method in a trust region, for a likelihood whose Hessian costs about one gradient.

That of the events does, so a few passes over them reach the maximum, where a method of first order
needs tens. Far from it the cheaper Fisher matrix serves; the last step has the whole Hessian.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxleak.infer.driver import active_journal
from jaxleak.infer.fitted import LikelihoodFit, Matrix, Ranges, Vector, not_finite
from jaxleak.infer.formula import Parameter
from jaxleak.infer.maximum import STRIDE, finished, is_maximum, whiten

_PASSES = 200
_ROUGH_PASSES, _NEAR = 4, 2.0  # the whole Hessian after so many, or after a step of so few σ
_HIDDEN = 0.3  # a gain below which round-off may hide it in the value, so that the slopes decide


class Likelihood(NamedTuple):
    """A log-likelihood of the vector of free numbers."""

    derivatives: Callable[[Vector, bool], tuple[float, Vector, Matrix]]
    """Its value, gradient, and Hessian: the exact one, or else minus the Fisher matrix."""
    reach: Vector
    """The longest step in each number. Where it is zero, the number is held."""
    data: Any
    """The arrays by which a checkpoint knows it."""


class _Point(NamedTuple):
    theta: Vector
    value: float
    gradient: Vector
    information: Matrix
    exact: bool

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


def ascend(
    likelihood: Likelihood,
    parameters: Mapping[str, Parameter],
    theta: Vector,
    rival: float = -np.inf,
) -> LikelihoodFit:
    """The maximum uphill from `theta`. The ascent ends early if it cannot reach `rival`."""
    ranges, held = Ranges.of(parameters), likelihood.reach == 0
    # A range is searched since it has several maxima: a long step would leave the one found.
    longest = np.minimum(likelihood.reach, np.where(ranges.searched, STRIDE * ranges.width, np.inf))

    def visit(theta: Vector, exact: bool) -> _Point:
        value, gradient, hessian = likelihood.derivatives(theta, exact)
        return _Point(theta, value, gradient, -(hessian + hessian.T) / 2, exact)

    def directions(at: _Point) -> Matrix:
        free = ~(held | ranges.held(at.theta, at.gradient))
        return whiten(at.information, ranges.scale(at.theta), free)

    def onward(at: _Point, radius: float) -> Vector:
        reach = np.minimum(longest, radius * ranges.scale(at.theta))
        box = np.maximum(ranges.lower, at.theta - reach), np.minimum(ranges.upper, at.theta + reach)
        return _step_within(box, at, directions(at))

    journal = active_journal.get()
    if saved := journal.begin("ascent", (theta, likelihood.data)) if journal else None:
        here, radius, history = _Point(*saved[:5]), float(saved[5]), list(saved[6])  # type: ignore[arg-type]
    else:
        here, radius = visit(theta, False), 1.0
        history = [-here.value]
    if not here.finite:
        raise not_finite(parameters, theta)

    while True:
        if journal and not saved:
            journal.record([*here, radius, history])
        saved = None
        pull = here.gradient @ directions(here)
        converged = is_maximum(pull, here.theta, here.information)
        hopeless = here.value + pull @ pull + 0.1 < rival
        if (converged and here.exact) or hopeless or len(history) > _PASSES or radius < 1e-12:
            break
        if converged:
            here = visit(here.theta, True)
            continue
        exact = bool(here.exact or np.linalg.norm(pull) < _NEAR or len(history) >= _ROUGH_PASSES)
        trial = visit(onward(here, radius), exact)
        length = np.max(np.abs(trial.theta - here.theta) / ranges.scale(here.theta))
        if trial.finite and not _rises(here, trial):
            # The step may have left a curved ridge: a short one leads back to it, further on.
            trial = visit(onward(trial, length / 3), exact)
        if trial.finite and _rises(here, trial):
            here, radius = trial, min(max(radius, 2 * length), 1.0)
        else:
            radius = length / 3
        history.append(-here.value)
    converged = converged and bool(here.exact)
    return finished(parameters, here.theta, here.value, here.information, converged, history, held)


def _rises(here: _Point, there: _Point) -> bool:
    before, after = (point.gradient @ (there.theta - here.theta) for point in (here, there))
    if max(abs(before), abs(after)) < _HIDDEN and there.value > here.value - _HIDDEN:
        return before + after > 0
    return there.value > here.value


def _step_within(box: tuple[Vector, Vector], at: _Point, basis: Matrix) -> Vector:
    """Where Newton's step leads, if each number that meets a wall stops and the others go on."""
    place, (lower, upper) = at.theta.copy(), box
    pull = at.gradient @ basis
    while (step := basis @ pull).any():
        wall = np.where(step > 0, upper, lower)
        share = np.divide(wall - place, step, out=np.full(len(step), np.inf), where=step != 0)
        if share[first := np.argmin(share)] >= 1:
            return np.clip(place + step, lower, upper)
        place += share[first] * step
        place[first], pull = wall[first], (1 - share[first]) * pull
        across = basis[first] / np.linalg.norm(basis[first])
        basis = basis - np.outer(basis @ across, across)
        basis[first] = 0.0
    return np.clip(place, lower, upper)
