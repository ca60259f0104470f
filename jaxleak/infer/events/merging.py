"""Like events merged into a few weighted ones, among which a search for a law's maximum is quick.

Events are alike if they share a segment, a band, a bin of phase, and the chance of coming from the
components that are searched. Four events stand for each such cell. Their angles have the cell's
mean and spread, and so nearly all that it says of the polarization.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleak.infer.events.densities import row, total_density
from jaxleak.infer.events.expansion import Expansion, Series, Theta, over_blocks, term_densities
from jaxleak.infer.events.tables import Block, Problem
from jaxleak.infer.terms import Model, bind

_CHANCES, _BANDS, _PHASES = 8, 4, 64
_CELLS = _CHANCES * _BANDS * _PHASES
CORNERS = np.array([[1.0, -1, 0, 0], [0, 0, 1, -1]])
"""cos 2ψ and sin 2ψ of a cell's four events, about their mean."""


def merged_blocks(problem: Problem) -> int:
    """How many blocks the merged events fill."""
    return len(problem.index) * -(-4 * _CELLS // problem.events.live.shape[1])


@partial(jax.jit, static_argnums=3)
def merge_events(
    theta: Theta, problem: Problem, expansion: Expansion, searched: tuple[int, ...]
) -> tuple[Problem, Expansion]:
    """Arrays of the same shapes, in which no source can move. `searched` are terms."""
    segments, channels = problem.segments.band.shape
    phases = 1 if problem.events.phase is None else _PHASES
    bands = _BANDS * _PHASES // phases

    def sums(s: Array, block: Block, series: Series) -> tuple[Any, Any]:
        model = _steady(bind(problem.model, row(theta, s)))
        parts = term_densities(model, problem, expansion, s, block, series)
        weight = block.live / total_density(parts)
        chance = _bin(sum(parts[c] for c in searched) * weight, _CHANCES)
        kind = chance * bands + _bin(jnp.sqrt(block.channel / channels), bands)
        cell = kind * phases + (0 if block.phase is None else _bin(block.phase % 1, phases))
        # Densities are averaged as shares of each event's own, and over all phases.
        plain = block._replace(floors=(), gains=(), rise=None)
        shares = block.floors, block.gains, block.rise, [[f[0] for f in own] for own in series]
        return (
            _sums((1.0, plain), block.live, cell, _CELLS),
            _sums((1.0, shares), weight, kind, _CELLS // phases),
        )

    def means(tree: tuple[Array, Any]) -> tuple[Array, Any]:
        count, rest = jax.tree.map(partial(jnp.dot, owners, precision="highest"), tree)
        return count, jax.tree.map(lambda one: one / jnp.where(count > 0, count, 1.0), rest)

    def spread(cells: Array) -> Array:
        """From (segments, kinds or cells) or (segments, cells, 4), to blocks."""
        events = cells.reshape(segments, -1)
        events = jnp.repeat(events, 4 * _CELLS // events.shape[1], axis=1)
        events = jnp.pad(events, ((0, 0), (0, -4 * _CELLS % width))).reshape(-1, width)
        return jnp.pad(events, ((0, blocks - len(events)), (0, 0)))

    blocks, width = problem.events.live.shape
    owners = (problem.owner == np.arange(segments)[:, None]).astype(theta.dtype)
    (count, mean), (_, shares) = map(means, over_blocks(sums, problem, expansion.density))
    radius = jnp.sqrt(jnp.maximum(1 - mean.cos**2 - mean.sin**2, 0.0))[..., None]
    mean = mean._replace(
        live=count / 4,
        cos=mean.cos[..., None] + radius * CORNERS[0].astype(theta.dtype),
        sin=mean.sin[..., None] + radius * CORNERS[1].astype(theta.dtype),
        channel=jnp.round(mean.channel).astype(jnp.int32),
    )
    events, (floors, gains, rise, images) = jax.tree.map(spread, (mean, shares))
    # An empty cell gets the columns of a real event, at which every formula is defined.
    events = jax.tree.map(
        lambda merged, real: jnp.where(events.live > 0, merged, real[0, 0]),
        events._replace(floors=floors, gains=gains, rise=rise),
        problem.events,
    )._replace(live=events.live)
    used = merged_blocks(problem)
    owner = np.minimum(np.arange(blocks, dtype=np.int32) * segments // used, segments - 1)
    flat = np.eye(6, 1, dtype=theta.dtype)
    return (
        replace(problem, events=events, owner=jnp.asarray(owner), used=jnp.int32(used)),
        expansion._replace(density=jax.tree.map(lambda image: image[:, None] * flat, images)),
    )


def _steady(model: Model) -> Model:
    """`model` with no light curves and no polarization."""
    terms = [
        replace(term, light_curve=None, polarizations=(None,) * len(term.polarizations))
        for term in model.terms
    ]
    return model._replace(terms=tuple(terms))


def _bin(share: Array, count: int) -> Array:
    return jnp.clip(share * count, 0, count - 1).astype(jnp.int32)


def _sums(columns: object, weight: Array, cell: Array, cells: int) -> object:
    """The weighted sum in each cell of every leaf of `columns`."""
    leaves, structure = jax.tree.flatten(columns)
    sums = jax.ops.segment_sum(jnp.stack([leaf * weight for leaf in leaves], 1), cell, cells)
    return jax.tree.unflatten(structure, list(sums.T))
