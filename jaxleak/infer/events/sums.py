"""Stokes sums in cells of time, phase and energy, to which a law of polarization is fitted quickly.

With the rest of the model held, an event's density is ``λ₀ (1 + s · p)``. Here p holds the q and u
that the laws give at the event, and the score s is about μ (cos 2ψ, sin 2ψ) times the chance that
it came from the source. To second order, the log-likelihood of the events in one cell is

    p · Σ s − p · (Σ s sᵀ) p / 2

So the sums Σ s are Gaussian data, of mean F p and covariance ``F = Σ s sᵀ``. Searches, null tests
and evidences use them. Every value and error that is reported comes from the events themselves.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxleak.infer.curvature import along
from jaxleak.infer.devices import to_host
from jaxleak.infer.events.likelihood import EventData, event_log_likelihood
from jaxleak.infer.fitted import Ranges
from jaxleak.infer.formula import Formula, Packing, Parameter
from jaxleak.infer.many import SetLikelihood
from jaxleak.infer.terms import Model, bind, slots_in

Place = tuple[int, int]
"""A law's term of the model, and its part of that."""

_ERROR = 0.1  # how far a law may differ from its value at a cell's centre, of its spread
_SAMPLE, _DRAWS = 512, 16  # events and random parameters, at which that is tried


class Laws(NamedTuple):
    """Some laws of a model, as a function of their own free numbers.

    Attributes:
        formulas: With slots.
        nodes: For each, the places (west, north) at which it is evaluated.
        places: For each segment and slot, the place among the free numbers; -1 is zero.
    """

    formulas: tuple[Formula, ...]
    nodes: tuple[Float[Array, "2 nodes"], ...]
    places: Any

    def stokes(self, free: Array, at: Mapping[str, Array]) -> Float[Array, "cells stokes"]:
        """p at each of the coordinates `at`, which include the `segment`."""

        def one(at: dict[str, Array]) -> Array:
            index = self.places if self.places.ndim == 1 else self.places[at["segment"]]
            laws = bind(self.formulas, jnp.append(free, 0.0)[index])
            pairs = [
                jnp.broadcast_arrays(*law._at(at | {"x": x, "y": y}), x)[:2]
                for law, (x, y) in zip(laws, self.nodes, strict=True)
            ]
            return jnp.concatenate([jnp.stack(pair, 1).ravel() for pair in pairs])

        return jax.vmap(one)(dict(at))


@dataclass(frozen=True)
class Scores:
    """The score of each event for some laws, whose `parameters` lie at `places` of the fit's."""

    laws: Laws
    parameters: dict[str, Parameter]
    places: Int[np.ndarray, " free"]
    at: dict[str, np.ndarray]
    values: Float[np.ndarray, "events stokes"]

    @property
    def groups(self) -> list[list[int]]:
        """The places of each law's free numbers, which are searched together."""
        index = np.atleast_2d(self.laws.places)
        return [sorted({*index[:, slots_in(law)].ravel().tolist()}) for law in self.laws.formulas]


class SumModel(NamedTuple):
    """The mean of the sums in each cell, once they are turned and scaled to unit noise."""

    laws: Laws
    at: dict[str, Any]
    response: Float[ArrayLike, "cells sums stokes"]

    def mean(self, free: Array) -> Float[Array, "cells sums"]:
        stokes = self.laws.stokes(free, self.at)
        return jnp.einsum("cks,cs->ck", self.response, stokes, precision="highest")


def free_laws(model: Model) -> list[Place]:
    """The sources' laws that have free parameters, unless those change how a source is drawn."""
    return [
        (c, part)
        for c, term in enumerate(model.terms)
        for part, law in enumerate(term.polarizations)
        if term.shape.resolved and slots_in(law) and term.shape.nodes(part, law) is not None
    ]


def event_scores(data: EventData, values: Mapping[str, Any], chosen: Sequence[Place]) -> Scores:
    """The scores for the `chosen` laws at zero polarization, with all else at `values`."""
    problem, packing = data._problem, data._packing
    model, index, events = jax.tree.map(to_host, (problem.model, problem.index, problem.events))
    first = bind(model, np.append(packing.spread(values), 0.0)[index[0]])
    formulas: Any = tuple(model.terms[c].polarizations[part] for c, part in chosen)
    nodes: Any = tuple(
        first.terms[c].shape.nodes(part, law)
        for (c, part), law in zip(chosen, formulas, strict=True)
    )
    places = np.unique(index[:, slots_in(formulas)])
    own = np.where(np.isin(np.arange(index.shape[1]), slots_in(formulas)), index, -1)
    own = np.where(own < 0, -1, np.searchsorted(places, own)).astype(np.int32)
    live = events.live > 0
    at = {"segment": np.broadcast_to(to_host(problem.owner)[:, None], live.shape)}
    at["energy"] = np.asarray(problem.segments.channels.energy)[0][events.channel]
    at |= {name: getattr(events, name) for name in ("time", "phase")}
    parameters = data.parameters
    # The bounds are static, and those of an offset differ from one observation to the next.
    unbounded = tuple((name, Parameter(np.zeros(shape))) for name, shape in packing.shapes)
    inputs = data._own_values(values), replace(data, _declared=unbounded)
    scores = to_host(_scores(*inputs, nodes, tuple(chosen)))
    return Scores(
        Laws(formulas, nodes, own[0] if np.all(own == own[0]) else own),
        {n: parameters[n] for n, where in packing.places.items() if np.isin(where, places).all()},
        places,
        {name: column[live] for name, column in at.items() if column is not None},
        scores[live],
    )


def stokes_sums(*each: Scores) -> tuple[Float[np.ndarray, "cells sums"], list[SumModel]]:
    """The sums of some events, and their model for each set of laws that was scored on them."""
    at = {name: column for own in each for name, column in own.at.items()}
    key = np.zeros(len(each[0].values), np.int64)
    for name, column in at.items():
        step = min(_cell_width(own, name) for own in each)
        cell = np.floor((column - column.min()) / step).astype(np.int64)
        key = np.unique(key * (cell.max() + 1) + cell, return_inverse=True)[1]
    order = np.argsort(key, kind="stable")
    scores = np.hstack([own.values for own in each]).astype(float)
    cells = np.split(scores[order], np.cumsum(np.bincount(key))[:-1])
    variance, axes = np.linalg.eigh([own.T @ own for own in cells])
    root = np.sqrt(np.where(variance > 1e-6 * variance[:, -1:], variance, 0.0))
    sums = np.einsum("cs,csk->ck", [own.sum(0) for own in cells], axes)
    sums = np.divide(sums, root, out=np.zeros_like(sums), where=root > 0)
    weight = np.sum(scores**2, 1) + 1e-30
    centres = {n: np.bincount(key, weight * at[n]) / np.bincount(key, weight) for n in at}
    centres["segment"] = np.rint(centres["segment"]).astype(np.int32)

    # Empty cells bring them to one of a few sizes, so that another observation compiles nothing.
    more = (0, int(np.ceil(2 ** (np.ceil(2 * np.log2(len(cells))) / 2))) - len(cells))
    centres = {name: np.pad(own, more, "edge") for name, own in centres.items()}
    response = np.pad(root[..., None] * axes.mT, (more, (0, 0), (0, 0)))
    responses = np.split(response, np.cumsum([own.values.shape[1] for own in each])[:-1], -1)
    models = [SumModel(own.laws, centres, one) for own, one in zip(each, responses, strict=True)]
    return np.pad(sums, (more, (0, 0))), jax.device_put(models)


def of_sums(free: Array, inputs: tuple[Array, SumModel]) -> Float[Array, ""]:
    """The Gaussian log-likelihood of some sums with their model, up to a constant."""
    sums, model = inputs
    return -jnp.sum((sums - model.mean(free)) ** 2) / 2


def _derivatives(free: Array, *inputs: Any) -> tuple[Array, Array, Array]:
    return along(of_sums, free, jnp.eye(len(free)), len(free), inputs)


def _gauss_newton(free: Array, sums: Array, model: SumModel) -> tuple[Array, Array, Array]:
    """Of these only the residuals depend on the data, so a batch of data sets shares the rest."""
    residual = (sums - model.mean(free)).ravel()
    jacobian = jax.jacfwd(model.mean)(free).reshape(len(residual), -1)
    return -residual @ residual / 2, residual @ jacobian, -jacobian.T @ jacobian


SUMS = SetLikelihood(_derivatives, _gauss_newton)
"""For `fit_each`."""


def _cell_width(scores: Scores, name: str) -> float:
    """The widest cell of one coordinate in which the laws hardly change, within their bounds."""
    if name == "segment":
        return 1 if scores.laws.places.ndim > 1 else np.inf
    if not any(name in law.coordinates for law in scores.laws.formulas):
        return np.inf
    rng, ranges = np.random.default_rng(0), Ranges.of(scores.parameters)
    reach = np.where(np.isfinite(ranges.width), ranges.width, np.maximum(abs(ranges.start), 1.0))
    ends = np.clip([ranges.start - reach, ranges.start + reach], ranges.lower, ranges.upper)
    draws = rng.uniform(ends[0], ends[1], (_DRAWS, len(reach)))
    picked, moves = rng.integers(len(scores.values), size=_SAMPLE), rng.uniform(-0.5, 0.5, _SAMPLE)
    at = {key: column[picked] for key, column in scores.at.items()}
    here = np.asarray(law_stokes(scores.laws, draws, at))
    for width in np.ptp(scores.at[name]) * 2 ** -np.arange(0, 24, 0.5):
        moved = at | {name: (at[name] + width * moves).astype(at[name].dtype)}
        change = np.nanmean((np.asarray(law_stokes(scores.laws, draws, moved)) - here) ** 2)
        if not change > _ERROR**2 * np.nanmean(np.nanvar(here, 1)):
            break
    return float(width) or np.inf


@jax.jit
def law_stokes(laws: Laws, draws: Any, at: dict[str, Any]) -> Float[Array, "draws n stokes"]:
    """`Laws.stokes`, for each row of free numbers."""
    return jax.vmap(laws.stokes, (0, None))(draws, at)


def _at_nodes(nodes: Array, stokes: Array, x: Any = 0.0, y: Any = 0.0) -> Array:
    return stokes[jnp.argmin(jnp.hypot(nodes[0] - x, nodes[1] - y))]


@partial(jax.jit, static_argnums=3)
def _scores(
    values: dict[str, Any], data: EventData, nodes: tuple[Array, ...], chosen: tuple[Place, ...]
) -> Float[Array, "blocks events stokes"]:
    packing = Packing(tuple((str(n), (own.shape[1], 2)) for n, own in enumerate(nodes)))

    def logs(stokes: Array) -> Array:
        terms = list(data._problem.model.terms)
        for (c, part), *own in zip(chosen, nodes, packing.unpack(stokes).values(), strict=True):
            laws = list(terms[c].polarizations)
            static = _at_nodes, ("x", "y") if len(own[1]) > 1 else (), ("nodes", "stokes")
            laws[part] = Formula.tree_unflatten(static, own)
            terms[c] = replace(terms[c], polarizations=tuple(laws))
        problem = replace(data._problem, model=data._problem.model._replace(terms=tuple(terms)))
        return event_log_likelihood(values, replace(data, _problem=problem), per_event=True)

    return jax.jacfwd(logs)(jnp.zeros(packing.size))
