"""The unbinned likelihood near one position of the sources, in the form that a fit wants.

Looking up the kernels is most of the work for an event. Here it is done once, as a second-order
series in each source's shift, which leaves the value, the gradient and the Hessian at that point as
they are. Each component is differentiated by itself, in its own few parameters, block by block.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.events.densities import (
    by_channel,
    deficit,
    density,
    normalize,
    patches,
    row,
    total_density,
)
from jaxleak.infer.events.kernels import Patch, inside_at, series_value
from jaxleak.infer.events.likelihood import source_shift
from jaxleak.infer.events.tables import Block, Problem, SegmentTables
from jaxleak.infer.terms import Model, bind, slots_in

Theta = Float[Array, "segments slots"]
Series = list[list[Float[Array, "*blocks 6 events"]]]
"""For each term and layer."""
T = TypeVar("T")

_dot = partial(jnp.dot, precision="highest")


class Expansion(NamedTuple):
    """For each term: the place about which it is expanded, and its layers' series."""

    about: list[Float[Array, "segments 2"]]
    inside: list[list[Float[Array, "segments 6 3 channels"]]]
    density: Series


class Derivatives(NamedTuple):
    """Of each block's centred log-likelihood, in the slots of its segment."""

    value: Float[Array, "blocks parts"]
    """In short sums, which keep their digits."""
    gradient: Float[Array, "blocks slots"]
    hessian: Float[Array, "blocks slots slots"]


def over_blocks(work: Callable[..., T], problem: Problem, *more: object) -> T:
    """``work(segment, block, *more)`` of the blocks in use, stacked. The rest give zeros."""
    inputs = problem.owner, problem.events, *more
    work = jax.jit(work, inline=True)  # so that it is traced once
    shapes = jax.eval_shape(work, *row(inputs, jnp.int32(0)))
    empty = jax.tree.map(lambda one: jnp.zeros((len(problem.owner), *one.shape), one.dtype), shapes)

    def fill(index: Array, results: T) -> T:
        put = partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, results, work(*row(inputs, index)))

    return lax.fori_loop(0, problem.used, fill, empty)


@jax.jit
def expand(theta: Theta, problem: Problem) -> Expansion:
    """The series about `theta`. No term's shape may vary."""

    def one_segment(own: Array, segment: SegmentTables) -> tuple[list, ...]:
        model, shifts, about, inside = bind(problem.model, own), [], [], list[list[Array]]()
        for term, drawing, kernels in zip(model.terms, *segment[:2], strict=True):
            shifts.append(source_shift(model, term, drawing))
            about.append(shifts[-1] + drawing.anchor)
            inside.append([])
            if kernels is not None:
                series = inside_at(kernels, shifts[-1]).series()
                inside[-1] += list(by_channel(series, segment, kernels, problem.waves))
        return shifts, about, inside

    def series(s: Array, block: Block) -> Series:
        return [
            patches(Patch.series, kernels, row(shift, s), s, block, problem)
            for shift, kernels in zip(shifts, problem.segments.kernels, strict=True)
        ]

    shifts, about, inside = jax.vmap(one_segment)(theta, problem.segments)
    return Expansion(about, inside, over_blocks(series, problem))


def term_density(
    c: int,
    model: Model,
    problem: Problem,
    expansion: Expansion,
    s: Array,
    block: Block,
    series: Series,
) -> Float[Array, " events"]:
    """λ of term `c` in one block of segment `s`. `model` has numbers in its slots."""
    segment, about, inside = row((problem.segments, expansion.about[c], expansion.inside[c]), s)
    term = model.terms[c]
    step = [value - about[axis] for axis, value in enumerate(model.place(term))]
    rate = normalize(c, term, segment, [series_value(f, step) for f in inside])
    return density(c, term, rate, [series_value(f, step) for f in series[c]], block)


@jax.jit
def block_derivatives(
    theta: Theta, problem: Problem, expansion: Expansion, exact: ArrayLike
) -> Derivatives:
    """With λ the density at an event, the Hessian is ``Σ ∇∇λ/λ − ∇λ ∇λ/λ²``.

    The first part is zero on average, and is left out unless `exact`.
    """
    model, eye = problem.model, np.eye(theta.shape[1], dtype=theta.dtype)
    # For each term, the directions in which its density changes.
    own_slots = [eye[slots_in(model.acting_on(term))] for term in model.terms]

    def work(s: Array, block: Block, series: Series) -> Derivatives:
        own = row(theta, s)

        def slope(c: int, at: Array, a: ArrayLike) -> tuple[Array, Array]:
            def rate(t: Array) -> Array:
                return term_density(c, bind(model, t), problem, expansion, s, block, series)

            return jax.jvp(rate, (at,), (a,))

        def bend(c: int, a: Array, b: Array) -> Array:
            return jax.jvp(lambda at: slope(c, at, a)[1], (own,), (b,))[1]

        def bends() -> Array:
            hessian = jnp.zeros_like(eye)
            for c, directions in enumerate(own_slots):
                a, b = directions[np.array(np.triu_indices(len(directions)), int)]
                sums = _dot(jax.vmap(partial(bend, c))(a, b), block.live * weight)
                pairs = np.einsum("pi,pj->pij", a, b)
                hessian += _dot(np.maximum(pairs.T, pairs.transpose(1, 2, 0)), sums)
            return hessian

        parts = [
            jax.vmap(partial(slope, c, own), out_axes=(None, 0))(directions)
            for c, directions in enumerate(own_slots)
        ]
        total = total_density([value for value, _ in parts])
        weight, basis = 1 / total, np.concatenate(own_slots)
        scores = _dot(basis.T, jnp.concatenate([slopes for _, slopes in parts]) * weight)
        lack, by_counts = jax.value_and_grad(
            lambda t: deficit(bind(model, t), row(problem.segments.events, s))
        )(own)
        hessian = -_dot(scores * block.live, scores.T)
        hessian += lax.cond(exact, bends, lambda: jnp.zeros_like(eye))
        return Derivatives(
            ((jnp.log(total) + lack) * block.live).reshape(-1, 64).sum(1),
            # Each event's term is centred: a long sum of like numbers would lose its digits.
            _dot(scores + by_counts[:, None], block.live),
            hessian,
        )

    return over_blocks(work, problem, expansion.density)
