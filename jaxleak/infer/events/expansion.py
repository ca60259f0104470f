"""The unbinned likelihood near one position of the sources, in the form that a fit wants.

Looking up the PSF is most of the work for an event. Here it is done once, as a second-order series
in each source's shift, which leaves the value, the gradient and the Hessian at that point as they
are. Each block of events is differentiated by itself, in its own segment's few parameters: that
takes one loop and little code, so it compiles fast.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxleak.infer.compiling import event_jit
from jaxleak.infer.events.densities import (
    bind,
    deficit,
    harmonic_weights,
    log_density,
    normalize,
    patch,
    row,
)
from jaxleak.infer.events.planes import REACH, inside_series, series_value
from jaxleak.infer.events.tables import Block, Problem

Theta = Float[Array, "segments slots"]


class Expansion(NamedTuple):
    """For each term: the place about which it is expanded, and its layers' series."""

    about: list[Float[Array, "segments 2"]]
    inside: list[list[Float[Array, "segments 6 3 channels"]]]
    density: list[list[Float[Array, "blocks 6 events"]]]


def expand(theta: np.ndarray, problem: Problem) -> Expansion:
    """The series about `theta`, of shape (segments, slots). No term may have a canvas."""
    model, segments = bind(jax.device_get(problem.model), theta.T), problem.segments
    weights = [harmonic_weights(w, problem.waves) for w in np.asarray(segments.weights)]
    about, shifts, inside = [], [], []
    for term, tables in zip(model.terms, segments.tables, strict=True):
        anchor = np.zeros((len(theta), 2)) if tables.anchor is None else np.asarray(tables.anchor)
        place = np.stack(np.broadcast_arrays(*model.place(term), theta[:, 0])[:2], axis=1)
        shifts.append(np.clip(place - anchor, -REACH, REACH))
        about.append(shifts[-1] + anchor)
        inside.append(
            [
                np.array(
                    [
                        np.einsum("fb,hcb->fhc", inside_series(table, shift), own)
                        for table, shift, own in zip(
                            np.asarray(p.inside), shifts[-1], weights, strict=True
                        )
                    ]
                )
                for p in tables.planes
            ]
        )
    return Expansion(about, inside, event_series(shifts, problem))  # type: ignore[arg-type]


@event_jit
def event_series(shifts: list[Float[Array, "segments 2"]], problem: Problem) -> list[list[Array]]:
    """The series of every layer's density at every event."""
    basis = problem.segments.weights, problem.waves

    def series(item: tuple[Array, Block]) -> list[list[Array]]:
        s, block = item
        return [
            [patch(p.density, row(shift, s), s, block, *basis).series() for p in tables.planes]
            for shift, tables in zip(shifts, problem.segments.tables, strict=True)
        ]

    return lax.map(series, (problem.owner, problem.events))


def _over_blocks(
    work: Callable[[Callable[[Array], Array], Array, Array], Any],
    theta: Theta,
    problem: Problem,
    expansion: Expansion,
) -> Any:
    """``work(terms, own, live)`` of each block, where ``terms(own)`` are its events' terms."""

    def one_block(item: tuple[Array, Block, Any]) -> Any:
        s, block, density = item
        segment, about, inside = row((problem.segments, expansion.about, expansion.inside), s)

        def terms(own: Array) -> Array:
            model, rates, images = bind(problem.model, own), [], []
            for c, term in enumerate(model.terms):
                step = [value - about[c][axis] for axis, value in enumerate(model.place(term))]
                harmonics = [series_value(f, step) for f in inside[c]]
                rates.append(normalize(term, segment.tables[c], segment, harmonics))
                images.append([series_value(f, step) for f in density[c]])
            return log_density(model, rates, images, block) + deficit(model, segment)

        return work(terms, row(theta, s), block.live)

    return lax.map(one_block, (problem.owner, problem.events, expansion.density))


_sum = partial(jnp.dot, precision="highest")


@jax.custom_vjp
def expanded_likelihood(theta: Theta, problem: Problem, expansion: Expansion) -> Float[Array, ""]:
    """The centred log-likelihood. Its gradient is taken block by block, in the same pass."""
    sums = _over_blocks(lambda terms, own, live: _sum(terms(own), live), theta, problem, expansion)
    return sums.sum()


def _with_gradient(theta: Theta, problem: Problem, expansion: Expansion) -> tuple[Array, Array]:
    def work(terms: Callable[[Array], Array], own: Array, live: Array) -> tuple[Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(terms, (own,), (direction,))

        value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(own), dtype=own.dtype))
        return _sum(value, live), _sum(slopes, live)

    values, slopes = _over_blocks(work, theta, problem, expansion)
    return values.sum(), _sum(
        (problem.owner == np.arange(len(theta))[:, None]).astype(float), slopes
    )


expanded_likelihood.defvjp(_with_gradient, lambda gradient, scale: (scale * gradient, None, None))


@event_jit
def block_derivatives(
    theta: Theta, problem: Problem, expansion: Expansion
) -> tuple[Float[Array, " blocks"], Float[Array, "blocks pairs"], Float[Array, "blocks pairs"]]:
    """Each block's log-likelihood L, and ∂L/∂θ_i and ∂²L/∂θ_i∂θ_j for its segment's pairs i ≤ j."""

    def work(terms: Callable[[Array], Array], own: Array, live: Array) -> list[Array]:
        def along(a: Array, b: Array) -> tuple[Array, Array, Array]:
            (value, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(terms, (t,), (a,)), (own,), (b,))
            return value, slope, bend

        directions = np.eye(len(own), dtype=own.dtype)[np.array(np.triu_indices(len(own)))]
        return [_sum(part, live) for part in jax.vmap(along, out_axes=(None, 0, 0))(*directions)]

    return _over_blocks(work, theta, problem, expansion)
