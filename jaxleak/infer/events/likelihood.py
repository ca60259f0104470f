"""The unbinned log-likelihood, ``Σ_events log Σ_c λ_c − Σ_c n_c``, as a pure function.

The densities λ_c and the expected counts n_c are those of `densities`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.events.densities import (
    Rate,
    bind,
    deficit,
    harmonic_weights,
    log_density,
    normalize,
    patch,
    row,
)
from jaxleak.infer.events.planes import REACH, Planes, inside_at, make_planes, spread
from jaxleak.infer.events.tables import Block, Problem, SegmentTables, Tables, Term
from jaxleak.infer.formula import Packing
from jaxleak.infer.slots import DataSet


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
        values: A number for each name in ``data.start``. Other names are ignored.
        data: The events and their model.
        per_event: Return each event's ``log Σ_c λ_c``, per arcsec² and channel at full exposure,
            in the shape of ``data.events.live``. Padding gives zeros.
    """
    return _likelihood(data._own_values(values), data._problem, data._packing, per_event)


@partial(jax.jit, static_argnames=("packing", "per_event"))
def _likelihood(
    values: dict[str, ArrayLike], problem: Problem, packing: Packing, per_event: bool
) -> Array:
    theta, segments = jnp.append(packing.pack(values), 0.0)[problem.index], problem.segments
    rates, shifts, painted = jax.vmap(partial(_normalized, problem))(theta, segments)

    def one_block(item: tuple[Array, Block]) -> Array:
        s, block = item
        model, basis = (
            bind(problem.model, row(theta, s)),
            (segments.weights, problem.waves),
        )
        images = [
            [
                patch(p.density, row(shift, s), s, block, *basis).value()
                for p in tables.planes + more
            ]
            for tables, shift, more in zip(segments.tables, shifts, painted, strict=True)
        ]
        logs = log_density(model, row(rates, s), images, block)
        if per_event:
            return block.live * (logs - jnp.log(segments.scale[s]))
        return jnp.dot(logs + deficit(model, row(segments, s)), block.live, precision="highest")

    # The gradient keeps nothing of a block, so its memory does not grow with the events.
    sums = lax.map(jax.checkpoint(one_block, prevent_cse=False), (problem.owner, problem.events))
    return sums if per_event else sums.sum()


def _normalized(
    problem: Problem, theta: Array, segment: SegmentTables
) -> tuple[list[Rate], list[Array | None], list[tuple[Planes, ...]]]:
    """For each term of one segment: its rate, its shift, and any planes of Q and U."""
    model, weights = bind(problem.model, theta), segment.weights
    rates, shifts, painted = [], [], []
    for term, tables in zip(model.terms, segment.tables, strict=True):
        shift: Any = None
        more = _paint(term, tables)
        if tables.anchor is not None:
            shift = jnp.clip(jnp.stack(model.place(term)) - tables.anchor, -REACH, REACH)
        inside = [
            jnp.dot(
                harmonic_weights(weights, problem.waves), inside_at(p, shift), precision="highest"
            )  # type: ignore[arg-type]
            for p in tables.planes + more
        ]
        rates.append(normalize(term, tables, segment, inside))
        shifts.append(shift)
        painted.append(more)
    return rates, shifts, painted


def _paint(term: Term, tables: Tables) -> tuple[Planes, ...]:
    """The planes of an image's Q and U, if its polarization depends on position."""
    if (canvas := tables.canvas) is None or (law := term.polarizations[0]) is None:
        return ()
    return tuple(
        make_planes(spread(canvas.intensity * part, canvas.kernel), canvas.transfer, canvas.window)
        for part in law(x=canvas.axis[None, :], y=canvas.axis[:, None])
    )
