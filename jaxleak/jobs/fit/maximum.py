"""The maximum of the unbinned likelihood, in as few passes over the events as it takes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleak.infer.devices import to_host
from jaxleak.infer.events.expansion import (
    Expansion,
    block_derivatives,
    expand,
    expanded_likelihood,
)
from jaxleak.infer.events.likelihood import EventData, event_log_likelihood
from jaxleak.infer.events.merging import merge_events, merged_blocks
from jaxleak.infer.events.tables import Problem
from jaxleak.infer.fitted import LikelihoodFit, Matrix, Ranges, Vector
from jaxleak.infer.formula import Formula, Packing, Parameter
from jaxleak.infer.maximize import Objective, maximize
from jaxleak.infer.maximum import fit_likelihood, highest, maxima, search_starts
from jaxleak.infer.terms import found_in, slots_in
from jaxleak.jobs.fit.blocks import with_room

_STALE = 0.25  # arcsec from its centre at which a series is taken anew
_REACH = 3.0  # arcsec that a source may move in one step
_MOST_SLOTS = 40  # numbers free in one segment, beyond which their pairs are too many
_SAME = 0.05  # two maxima of the merged events that are this near in height count as one
_RIVAL = 3.0  # a maximum of the merged events this far below the best is tried on all events


def fit_event_data(data: EventData) -> LikelihoodFit:
    """The maximum of `event_log_likelihood`, with `data.constant` added back."""
    parameters = data.parameters
    if not expandable(data._problem):
        fit = fit_likelihood(event_log_likelihood, parameters, data)
    else:
        fit = highest(_maxima(with_room(data._problem), parameters))
    return replace(
        fit, log_likelihood=fit.log_likelihood + data.constant, history=fit.history - data.constant
    )


def expandable(problem: Problem) -> bool:
    varies = any(term.shape.varies for term in problem.model.terms)
    return not varies and problem.index.shape[1] <= _MOST_SLOTS


def places_of(problem: Problem, part: object, size: int) -> Bool[np.ndarray, " free"]:
    """Which of all free numbers stand in a part of the model."""
    found = np.zeros(size + 1, bool)
    found[np.asarray(problem.index)[:, slots_in(part)]] = True
    return found[:-1]


def search_groups(problem: Problem, size: int) -> list[list[int]]:
    """The places of each formula's parameters, which are searched together."""
    laws = found_in(problem.model, Formula)
    return [np.flatnonzero(places_of(problem, law, size)).tolist() for law in laws]


def can_merge(problem: Problem, laws: Iterable[Formula | None], fewer: int = 2) -> bool:
    """Whether merged events keep what `laws` need, and are so many times `fewer`."""
    lost = any(law is not None and {"time", "x", "y"} & {*law.coordinates} for law in laws)
    return not lost and int(problem.used) >= fewer * merged_blocks(problem)


def _maxima(problem: Problem, parameters: Mapping[str, Parameter]) -> list[LikelihoodFit]:
    """Where ranges are searched, the search runs on merged events, and only its end on all."""
    start, *_, searched = Ranges.of(parameters)
    size, terms = len(start), problem.model.terms
    surface, groups = Surface(problem, size), search_groups(problem, size)
    wanted = [c for c, term in enumerate(terms) if searched[places_of(problem, term, size)].any()]
    laws = [law for c in wanted for law in (terms[c].light_curve, *terms[c].polarizations)]
    free = places_of(problem, laws, size)
    whole = Objective(surface.derivatives, problem, np.where(surface.moves, _REACH, np.inf))
    near = problem, surface.expanded(start)
    if not wanted or np.any(searched & ~free) or not can_merge(problem, laws):
        starts = search_starts(_value, near, parameters, groups)
        return maxima(partial(maximize, whole, parameters), starts)

    near = merge_events(surface.own(start), *near, tuple(wanted))
    merged = Objective(partial(_derivatives, *near), problem, np.where(free, np.inf, 0.0))
    starts = search_starts(_value, near, parameters, groups)
    rough = maxima(partial(maximize, merged, parameters), starts)
    rivals: list[LikelihoodFit] = []
    for fit in sorted(rough, key=lambda fit: -fit.log_posterior - 0.1 * fit.converged):
        heights = np.array([rival.log_posterior for rival in rivals]) - fit.log_posterior
        if np.all((np.abs(heights) > _SAME) & (heights < _RIVAL)):
            rivals.append(fit)
    spread = Packing.of(parameters).spread
    return [maximize(whole, parameters, spread(fit.values)) for fit in rivals]


class Surface:
    """The likelihood of one problem, which keeps its expansion until a source has moved."""

    def __init__(self, problem: Problem, size: int) -> None:
        self.problem, model = problem, problem.model
        self.moves = places_of(
            problem, (model.offset, [(t.shape.west, t.shape.north) for t in model.terms]), size
        )
        self._centre = np.full(size, np.inf)
        self._expansion: Expansion | None = None

    def own(self, theta: Vector) -> Float[np.ndarray, "segments slots"]:
        return np.append(theta, 0.0)[np.asarray(self.problem.index)]

    def expanded(self, theta: Vector) -> Expansion:
        if self._expansion is None or np.any(np.abs(theta - self._centre)[self.moves] > _STALE):
            self._expansion = None  # free it first
            self._centre, self._expansion = theta, expand(self.own(theta), self.problem)
        return self._expansion

    def derivatives(self, theta: Vector, exact: bool) -> tuple[float, Vector, Matrix]:
        return _derivatives(self.problem, self.expanded(theta), theta, exact)


def _derivatives(
    problem: Problem, expansion: Expansion, theta: Vector, exact: bool
) -> tuple[float, Vector, Matrix]:
    """The blocks' sums are added in double precision."""
    index, size = np.asarray(problem.index), len(theta) + 1
    found = block_derivatives(np.append(theta, 0.0)[index], problem, expansion, exact)
    values, slopes, bends = (to_host(part).astype(float) for part in found)
    index = index[np.asarray(problem.owner)]
    gradient, hessian = np.zeros(size), np.zeros((size, size))
    np.add.at(gradient, index, slopes)
    np.add.at(hessian, (index[:, :, None], index[:, None, :]), bends)
    return values.sum(), gradient[:-1], hessian[:-1, :-1]


def _value(theta: Float[Array, " free"], args: tuple[Problem, Expansion]) -> Array:
    problem, expansion = args
    return expanded_likelihood(jnp.append(theta, 0.0)[problem.index], problem, expansion)
