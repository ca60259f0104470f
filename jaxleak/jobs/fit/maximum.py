"""The maximum of the unbinned likelihood, in as few passes over the events as it takes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.infer.curvature import Differentiated
from jaxleak.infer.devices import to_host
from jaxleak.infer.events.expansion import Expansion, block_derivatives, expand
from jaxleak.infer.events.likelihood import EventData, event_log_likelihood
from jaxleak.infer.events.sums import SUMS, event_scores, free_laws, of_sums, stokes_sums
from jaxleak.infer.events.tables import Problem
from jaxleak.infer.fitted import LikelihoodFit, Matrix, Ranges, Vector
from jaxleak.infer.formula import Formula
from jaxleak.infer.maximize import Objective, maximize
from jaxleak.infer.maximum import fit_likelihood, highest, maxima
from jaxleak.infer.search import scan_of, search_starts
from jaxleak.infer.terms import found_in, slots_in
from jaxleak.jobs.fit.blocks import with_room

_STALE = 0.25  # arcsec from its centre at which a series is taken anew
_REACH = 3.0  # arcsec that a source may move in one step
_MOST_SLOTS = 40  # numbers free in one segment, beyond which their pairs are too many
_SAME = 0.05  # two maxima of the Stokes sums that are this near in height count as one
_RIVAL = 3.0  # a maximum of the Stokes sums this far below the best is tried on all events


def fit_event_data(data: EventData) -> LikelihoodFit:
    """The maximum of `event_log_likelihood`, with `data.constant` added back."""
    if expandable(data._problem):
        fit = highest(_maxima(data))
    else:
        fit = fit_likelihood(event_log_likelihood, data.parameters, data)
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


def _maxima(data: EventData) -> list[LikelihoodFit]:
    """A source's polarization is searched for in Stokes sums, and all else in the events."""
    parameters, problem = data.parameters, with_room(data._problem)
    start, *_, searched = Ranges.of(parameters)
    surface, chosen = Surface(problem, len(start)), free_laws(problem.model)
    surface.expanded(start)  # so that a fit that resumes from a checkpoint has the same series
    whole = Objective(surface.derivatives, problem, np.where(surface.moves, _REACH, np.inf))
    summed = [problem.model.terms[c].polarizations[part] for c, part in chosen]
    others = [law for law in found_in(problem.model, Formula) if id(law) not in map(id, summed)]
    groups = [np.flatnonzero(places_of(problem, law, len(start))).tolist() for law in others]
    starts = search_starts(scan_of(whole, parameters), parameters, groups)
    climb = partial(maximize, whole, parameters)
    found = places_of(problem, others, len(start))
    if not np.any(searched & places_of(problem, summed, len(start)) & ~found):
        return maxima(climb, starts)
    return _from_sums(data, starts[0], found, climb)


def _from_sums(
    data: EventData,
    start: Vector,
    found: Bool[np.ndarray, " free"],
    climb: Callable[[Vector], LikelihoodFit],
) -> list[LikelihoodFit]:
    """Climb from the best maxima of the sums. What was `found` at `start` is not searched for."""
    values, places = data._packing.unpack(start), data._packing.places
    scores = event_scores(data, values, free_laws(data._problem.model))
    sums, (model,) = stokes_sums(scores)
    own = {
        name: p.starting_at(p.wrapped(values[name])) if found[places[name]].any() else p
        for name, p in scores.parameters.items()
    }
    starts = search_starts(SUMS.scan(own, sums, model), own, scores.groups)
    rough = [
        maximize(Objective(Differentiated(of_sums, (sums, model)).with_hessian), own, one)
        for one in starts
    ]
    rivals: list[LikelihoodFit] = []
    for fit in sorted(rough, key=lambda fit: -fit.log_posterior - 0.1 * fit.converged):
        heights = np.array([rival.log_posterior for rival in rivals]) - fit.log_posterior
        if np.all((np.abs(heights) > _SAME) & (heights < _RIVAL)):
            rivals.append(fit)
    return [climb(data._packing.spread(values | fit.values)) for fit in rivals]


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

    def derivatives(self, theta: Vector, exact: bool | None) -> tuple[float, Vector, Matrix]:
        """As `Objective` has them. The blocks' sums are added in double precision."""
        found = block_derivatives(self.own(theta), self.problem, self.expanded(theta), bool(exact))
        values, slopes, bends = (to_host(part).astype(float) for part in found)
        index, size = np.asarray(self.problem.index)[np.asarray(self.problem.owner)], len(theta) + 1
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        np.add.at(gradient, index, slopes)
        np.add.at(hessian, (index[:, :, None], index[:, None, :]), bends)
        return values.sum(), gradient[:-1], hessian[:-1, :-1]
