"""The maximum of the unbinned likelihood, in as few passes over the events as it takes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.infer.devices import to_host
from jaxleak.infer.events.expansion import Expansion, block_derivatives, expand, expanded_likelihood
from jaxleak.infer.events.likelihood import EventData, event_log_likelihood
from jaxleak.infer.events.tables import Problem, Slot
from jaxleak.infer.fitted import LikelihoodFit, Matrix, Vector
from jaxleak.infer.maximum import Local, fit_likelihood, maximize
from jaxleak.infer.slots import formulas

_STALE = 0.25  # arcsec from its centre at which a series is taken anew
_REACH = 1.5  # arcsec that a source may move in one round


def fit_event_data(data: EventData) -> LikelihoodFit:
    """The maximum of `event_log_likelihood`, with `data.constant` added back."""
    parameters, segments = data.parameters, data._problem.segments
    if any(tables.canvas is not None for tables in segments.tables):
        fit = fit_likelihood(event_log_likelihood, parameters, data)
    else:
        surface = _Surface(data._problem, len(parameters))
        events = float(np.asarray(segments.events).sum())
        fit = maximize(surface.near, parameters, events, _by_formula(data._problem))
    return replace(
        fit, log_likelihood=fit.log_likelihood + data.constant, history=fit.history - data.constant
    )


def _by_formula(problem: Problem) -> list[list[int]]:
    """The places of each formula's parameters."""
    index = np.asarray(problem.index)
    return [
        np.unique(
            index[:, [v.index for v in f.parameters.values() if isinstance(v, Slot)]]
        ).tolist()
        for f in formulas(problem.model)
    ]


class _Surface:
    """The likelihood of one problem, which keeps its expansion until a source has moved."""

    def __init__(self, problem: Problem, size: int) -> None:
        self.problem, self.index = problem, np.asarray(problem.index)
        model = problem.model
        places = [*model.offset, *(value for term in model.terms for value in term.position)]
        moves = np.zeros(size + 1, bool)
        moves[self.index[:, [p.index for p in places if isinstance(p, Slot)]]] = True
        self.moves = moves[:-1]
        self.centre = np.full(size, np.inf)
        self.expansion: Expansion | None = None

    def near(self, theta: Vector) -> Local:
        own, problem = np.append(theta, 0.0)[self.index], self.problem
        if self.expansion is None or np.any(np.abs(theta - self.centre)[self.moves] > _STALE):
            self.expansion = None  # free it first
            self.centre, self.expansion = theta, expand(own, problem)
        args = problem, self.expansion

        def derivatives() -> tuple[float, Vector, Matrix]:
            values, slopes, bends = (
                to_host(a).astype(float) for a in block_derivatives(own, *args)
            )
            index, size = self.index[np.asarray(problem.owner)], len(theta) + 1
            i, j = np.triu_indices(index.shape[1])
            gradient, hessian = np.zeros(size), np.zeros((size, size))
            np.add.at(gradient, index, slopes[:, i == j])
            np.add.at(hessian, (index[:, i], index[:, j]), bends * np.where(i == j, 0.5, 1.0))
            return values.sum(), gradient[:-1], (hessian + hessian.T)[:-1, :-1]

        return Local(near_likelihood, args, derivatives, np.where(self.moves, _REACH, np.inf))


@jax.jit
def near_likelihood(theta: Float[Array, " free"], args: tuple[Problem, Expansion]) -> Array:
    """`expanded_likelihood`, of the vector of all free parameters."""
    problem, expansion = args
    return expanded_likelihood(jnp.append(theta, 0.0)[problem.index], problem, expansion)
