"""The maximum of the unbinned likelihood, with as few passes over the events as it can take.

Looking up the PSF is most of a pass. So it is looked up once, as a series in each source's shift,
and again only when a source has moved. Segments share few parameters, so all their Hessians come
from one set of directional derivatives.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.fit.maximum import LikelihoodFit, Local, Matrix, Vector, maximize
from jaxleak.stats.event_tables import Expansion, Problem, Slot
from jaxleak.stats.events import EventData, expand, log_likelihood

_STALE = 0.25  # arcsec from its centre at which a series is taken anew
_REACH = 1.5  # arcsec that a source may move in one round


def fit_event_data(data: EventData) -> LikelihoodFit:
    """The maximum of `event_log_likelihood`, with `data.constant` added back."""
    parameters = data.parameters
    surface = _Surface(data.problem, len(parameters))
    events = float(np.asarray(data.problem.segments.count).sum())
    fit = maximize(surface.near, parameters, events)
    return replace(
        fit, log_likelihood=fit.log_likelihood + data.constant, history=fit.history - data.constant
    )


class _Surface:
    """The likelihood of one problem, which remembers its last expansion."""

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
        own = np.append(theta, 0.0)[self.index]
        if self.expansion is None or np.any(np.abs(theta - self.centre)[self.moves] > _STALE):
            self.expansion = None  # free it first
            self.centre, self.expansion = theta, expand(own, self.problem)
        args = self.problem, self.expansion

        def derivatives() -> tuple[float, Vector, Matrix]:
            value, slopes, blocks = jax.device_get(segment_derivatives(own, *args))
            gradient, hessian = np.zeros(len(theta) + 1), np.zeros((len(theta) + 1,) * 2)
            np.add.at(gradient, self.index, slopes)
            np.add.at(hessian, (self.index[:, :, None], self.index[:, None, :]), blocks)
            return float(value), gradient[:-1], hessian[:-1, :-1]

        return Local(expanded_likelihood, args, derivatives, np.where(self.moves, _REACH, np.inf))


@jax.jit
def expanded_likelihood(theta: Float[Array, " free"], args: tuple[Problem, Expansion]) -> Array:
    problem, expansion = args
    return log_likelihood(jnp.append(theta, 0.0)[problem.index], problem, expansion)


@jax.jit
def segment_derivatives(
    theta: Float[Array, "segments slots"], problem: Problem, expansion: Expansion
) -> tuple[Array, Float[Array, "segments slots"], Float[Array, "segments slots slots"]]:
    """The log-likelihood, and each segment's gradient and Hessian in its own parameters."""
    slope = jax.value_and_grad(lambda own: log_likelihood(own, problem, expansion))

    def along(direction: Array) -> tuple[Array, Array, Array]:
        tangent = jnp.broadcast_to(direction, theta.shape)
        (value, gradient), (_, rows) = jax.jvp(slope, (theta,), (tangent,))
        return value, gradient, rows

    return jax.vmap(along, out_axes=(None, None, 1))(jnp.eye(theta.shape[1], dtype=theta.dtype))
