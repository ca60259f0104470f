"""The unbinned log-likelihood, ``Σ_events log Σ_c λ_c − Σ_c n_c``, as a pure function.

The densities λ_c and the expected counts n_c are those of `densities`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.dataset import DataSet
from jaxleak.infer.events.densities import (
    Rate,
    by_channel,
    deficit,
    density,
    normalize,
    patches,
    row,
    total_density,
)
from jaxleak.infer.events.kernels import REACH, Patch, inside_at
from jaxleak.infer.events.tables import Block, Problem, SegmentTables, tabulated
from jaxleak.infer.terms import (
    Drawing,
    Model,
    SegmentModel,
    Term,
    bind,
    changed,
    map_segments,
    with_images,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class EventData(DataSet):
    """Events and the model that was normalized for their cuts; `prepare_events` makes it.

    It is a pytree: pass it to compiled functions as an argument.

    Attributes:
        start: A value for every free parameter, by name. Counts and offsets are near their best.
        constant: What `event_log_likelihood` leaves out, to keep its float32 sums small. Add it
            to compare the likelihoods of two `EventData` for the same events.
    """

    constant: float
    _problem: Problem

    @property
    def events(self) -> Block:
        """The events in padded blocks: `live` (0 for padding), `x`, `y`, `cos`, `sin`, ..."""
        return self._problem.events

    def __repr__(self) -> str:
        names = ", ".join(name for name, _ in self._declared)
        return f"EventData({len(self._problem.index)} segments; free parameters: {names})"


def event_log_likelihood(
    values: Mapping[str, ArrayLike], data: EventData, *, per_event: bool = False
) -> Float[Array, "..."]:
    """The log-likelihood of the events, less ``data.constant``.

    It works under ``jit``, ``vmap``, ``grad`` and ``hessian``, and adds across data sets.

    Args:
        values: A value for each name in ``data.start``, and for any of ``data.held``. Other names
            are ignored.
        data: The events and their model.
        per_event: Return each event's ``log Σ_c λ_c``, per arcsec² and channel at full exposure, in
            the shape of ``data.events.live``. Padding gives zeros.

    Returns:
        The log-likelihood as a scalar, without the priors, or with `per_event` its terms. In
        float32, the round-off of the scalar is about 10⁻⁷ times the number of events.
    """
    return _likelihood(data._own_values(values), data._changes(values), data, per_event)


@partial(jax.jit, static_argnames="per_event")
def _likelihood(
    values: dict[str, ArrayLike], changes: list[dict], data: EventData, per_event: bool
) -> Array:
    problem = replace(data._problem, model=with_images(data._problem.model, changes[0]))
    theta, segments = jnp.append(data._packing.pack(values), 0.0)[problem.index], problem.segments

    def redrawn(own: Array, segment: SegmentModel, given: dict) -> SegmentTables:
        model = bind(problem.model, own)
        return tabulated(changed(model, segment, data._canvas, given)[1], data._canvas)

    if any(changes) or any(term.shape.varies for term in problem.model.terms):
        tables = map_segments(redrawn, list(theta), data._segments, changes)
        segments = tables._replace(events=segments.events, scale=segments.scale)
        problem = replace(problem, segments=segments)
    rates, shifts = jax.vmap(partial(_normalized, problem))(theta, segments)

    def one_block(item: tuple[Array, Block]) -> Array:
        s, block = item
        model, parts = bind(problem.model, row(theta, s)), []
        for c, (term, kernels) in enumerate(zip(model.terms, segments.kernels, strict=True)):
            near = patches(Patch.value, kernels, row(shifts[c], s), s, block, problem)
            parts.append(density(c, term, row(rates[c], s), near, block))
        logs = jnp.log(total_density(parts))
        if per_event:
            return block.live * (logs - jnp.log(segments.scale[s]))
        return jnp.dot(logs + deficit(model, segments.events[s]), block.live, precision="highest")

    # The gradient keeps nothing of a block, so its memory does not grow with the events.
    sums = lax.map(jax.checkpoint(one_block, prevent_cse=False), (problem.owner, problem.events))
    return sums if per_event else sums.sum()


def source_shift(model: Model, term: Term, drawing: Drawing) -> Float[Array, " 2"]:
    """How far a source lies from where its kernels were drawn."""
    return jnp.clip(jnp.stack(model.place(term)) - drawing.anchor, -REACH, REACH)


def _normalized(
    problem: Problem, theta: Array, segment: SegmentTables
) -> tuple[list[Rate], list[Array]]:
    """The rate and the shift of each term of one segment."""
    model, rates, shifts = bind(problem.model, theta), [], []
    for c, (term, kernels) in enumerate(zip(model.terms, segment.kernels, strict=True)):
        shifts.append(source_shift(model, term, segment.drawings[c]))
        inside: Any = []
        if kernels is not None:
            inside = by_channel(
                inside_at(kernels, shifts[-1]).value(), segment, kernels, problem.waves
            )
        rates.append(normalize(c, term, segment, inside))
    return rates, shifts
