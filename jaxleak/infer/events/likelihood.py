"""The unbinned log-likelihood, ``Σ_events log Σ_c λ_c − Σ_c n_c``, as a pure function.

The densities λ_c and the expected counts n_c are those of `densities`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.events.densities import (
    Rate,
    bind,
    by_channel,
    deficit,
    density,
    normalize,
    patches,
    row,
    total_density,
)
from jaxleak.infer.events.kernels import REACH, Kernels, inside_at, tabulate
from jaxleak.infer.events.tables import Block, Model, Problem, SegmentTables, Tables, Term
from jaxleak.infer.formula import Packing
from jaxleak.infer.slots import DataSet
from jaxleak.model.expected import convolve
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL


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
    rates, shifts, kernels = jax.vmap(partial(_normalized, problem))(theta, segments)

    def one_block(item: tuple[Array, Block]) -> Array:
        s, block = item
        model, parts = bind(problem.model, row(theta, s)), []
        for c, term in enumerate(model.terms):
            images = [
                patch.value()
                for own in _own(segments.tables[c].kernels, kernels[c])
                for patch in patches(own, row(shifts[c], s), s, block, problem)
            ]
            parts.append(density(c, term, row(rates[c], s), images, block))
        logs = jnp.log(total_density(parts))
        if per_event:
            return block.live * (logs - jnp.log(segments.scale[s]))
        return jnp.dot(logs + deficit(model, segments.events[s]), block.live, precision="highest")

    # The gradient keeps nothing of a block, so its memory does not grow with the events.
    sums = lax.map(jax.checkpoint(one_block, prevent_cse=False), (problem.owner, problem.events))
    return sums if per_event else sums.sum()


def source_shift(model: Model, term: Term, tables: Tables) -> Float[Array, " 2"]:
    """How far a source lies from where its kernels were drawn. A background has no shift."""
    if tables.anchor is None:
        return jnp.zeros(2)
    return jnp.clip(jnp.stack(model.place(term)) - tables.anchor, -REACH, REACH)


def _own(*kernels: Kernels | None) -> list[Kernels]:
    return [one for one in kernels if one is not None]


def _normalized(
    problem: Problem, theta: Array, segment: SegmentTables
) -> tuple[list[Rate], list[Array], list[Kernels | None]]:
    """For each term of one segment: its rate, its shift, and any kernels of its Q and U."""
    model = bind(problem.model, theta)
    rates, shifts, painted = [], [], []
    for term, tables in zip(model.terms, segment.tables, strict=True):
        shifts.append(source_shift(model, term, tables))
        painted.append(_paint(term, tables))
        inside = [
            layer
            for own in _own(tables.kernels, painted[-1])
            for layer in by_channel(inside_at(own, shifts[-1]).value(), segment, own, problem.waves)
        ]
        rates.append(normalize(term, tables, segment, inside))
    return rates, shifts, painted


def _paint(term: Term, tables: Tables) -> Kernels | None:
    """The kernels of an image's Q and U, if its polarization depends on position."""
    if (canvas := tables.canvas) is None or (law := term.polarizations[0]) is None:
        return None
    grid = Grid((len(canvas.exposure),) * 2, STENCIL)
    mirror = [
        jax.vmap(partial(convolve, grid=grid))(canvas.psf, canvas.intensity * part)
        for part in law(x=jnp.asarray(grid.x)[None, :], y=jnp.asarray(grid.y)[:, None])
    ]
    return tabulate(jnp.stack(mirror), canvas.transfer, canvas.blur, canvas.exposure)
