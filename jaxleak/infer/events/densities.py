"""The density of each component at an event, and its integral over the selection.

Within one segment, component c expects n_c events, and gives an event the density

    λ_c = n_c/Z_c · S(E) · T(t, phase) · P(r | ψ, E) · (1 + μ (q cos 2ψ + u sin 2ψ))

Z_c is the integral of the rest over the selected region, band and time. Leakage makes it depend
on the polarization: ``∫ P (1 + …) dψ = I0 + μ (q Q0 + u U0)/2``.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.events.kernels import Kernels, Patch, look_up
from jaxleak.infer.events.tables import Block, Problem, SegmentTables
from jaxleak.infer.shapes import Stokes
from jaxleak.infer.terms import Model, Term, mean_stokes, term_spectrum

_LEAST_DENSITY = 1e-15

T = TypeVar("T")


class Rate(NamedTuple):
    """What a term needs for every event of a segment: n_c/Z_c, and three tables by channel."""

    amplitude: Array
    spectrum: Array
    mu: Array
    energy: Array


def row(tree: T, index: Array) -> T:
    """One segment's part of stacked arrays."""
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda table: lax.dynamic_index_in_dim(table, index, **options), tree)


def by_channel(
    inside: Float[Array, "... flat"], segment: SegmentTables, kernels: Kernels, waves: Sequence[int]
) -> Float[Array, "layers ... 3 channels"]:
    """I0, Q0 and U0 of each channel within the selection, from the values of `inside_at`."""
    layers, bands, _ = kernels.inside.shape[2:]
    weights = segment.weights * np.equal.outer(range(3), waves)[:, None]
    weights = weights * (segment.band[:, None] == np.arange(bands)[:, None, None, None])
    inside = inside.reshape(*inside.shape[:-1], layers, bands, -1)
    return jnp.einsum("...lek,ehck->l...hc", inside, weights, precision="highest")


def patches(
    read: Callable[[Patch], Array],
    kernels: Kernels | None,
    shift: Array,
    s: Array,
    block: Block,
    problem: Problem,
) -> list[Array]:
    """What `read` gives of each layer's P(r | ψ, E) round the events of a block of segment `s`."""
    if kernels is None:
        return []
    cos, sin = block.cos, block.sin
    values = (1.0, cos, sin, cos**2 - sin**2, 2 * cos * sin)
    weights, band = (
        _take(row(t, s), block) for t in (problem.segments.weights, problem.segments.band)
    )
    mixed = [weights[:, b] * values[wave] for b, wave in enumerate(problem.waves)]
    x, y = block.x - shift[0], block.y - shift[1]
    found = read(look_up(kernels.density, s, band, mixed, x, y))
    return jnp.split(found, kernels.density.shape[1], -1)


def normalize(
    c: int, term: Term, segment: SegmentTables, inside: Sequence[Float[Array, "3 channels"]]
) -> Rate:
    """Term `c` in one segment. `inside` has each layer's I0, Q0 and U0 within the selection."""
    spectrum, mu, energy = term_spectrum(term, segment.drawings[c], segment.channels)
    layers = mean_stokes(term, energy, segment.nodes)
    share = 0.0 if term.shape.resolved else segment.area * layers[0][0]
    for harmonics, (i, q, u) in zip(inside, layers, strict=False):
        share += i * harmonics[0] + (q * harmonics[1] + u * harmonics[2]) * (mu / 2)
    amplitude = term.expected * segment.scale * jnp.sum(spectrum * share) ** -1
    return Rate(amplitude, spectrum, mu, energy)


def density(c: int, term: Term, rate: Rate, images: Sequence[Array], block: Block) -> Array:
    """λ of term `c` at each event, with the segment's scale. `images` has each layer's P."""
    at = {"energy": _take(rate.energy, block), "time": block.time, "phase": block.phase}
    mu = block.mu if term.shape.focused and block.mu is not None else _take(rate.mu, block)
    value = _take(rate.spectrum, block) * term.brightness(at)
    layers = term.shape.stokes(term.polarizations, at)
    if (gain := block.gains[c]) is not None:
        value *= gain
    if term.shape.resolved:
        value *= _source(images, layers, block, mu, block.floors[c])
    elif term.polarizations[0] is not None:
        value *= _modulation(layers[0][1], layers[0][2], block, mu)
    if term.shape.slope is not None and block.rise is not None:
        value *= jnp.maximum(1 + term.shape.slope * block.rise, 1e-3)
    return rate.amplitude * value


def total_density(densities: Sequence[Array]) -> Array:
    """``Σ_c λ_c``, kept above zero."""
    return sum(densities[1:], densities[0] + _LEAST_DENSITY)


def deficit(model: Model, events: Array) -> Array:
    """Each of a segment's events' share of ``events − Σ_c n_c``, which is near zero."""
    return (events - sum(term.expected for term in model.terms)) * (1 / events)


def _take(table: Array, block: Block) -> Array:
    return table.at[block.channel].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _source(
    images: Sequence[Array], layers: Sequence[Stokes], block: Block, mu: Array, floor: Any
) -> Array:
    """``Σ_layers P(r | ψ, E) · (I + μ (Q cos 2ψ + U sin 2ψ))`` for each event."""
    if len(images) == 1:
        return _positive(images[0], floor) * _modulation(layers[0][1], layers[0][2], block, mu)
    i, q, u = (sum(m * p[k] for m, p in zip(images, layers, strict=True)) for k in range(3))
    i = _positive(i, floor)
    return i * _modulation(q * i**-1, u * i**-1, block, mu)


def _modulation(q: ArrayLike, u: ArrayLike, block: Block, mu: ArrayLike) -> Array:
    """``1 + μ (q cos 2ψ + u sin 2ψ)``, with an amplitude of at most 1.

    A larger one would be cut off at zero, which adds density that no count pays for. The floor is
    for events whose Q and U lie beyond 2, as they may once spurious modulation has been removed.
    """
    limit = mu * lax.rsqrt(jnp.maximum(mu**2 * (q**2 + u**2), 1.0))
    return jnp.maximum(1 + limit * (q * block.cos + u * block.sin), 1e-3)


def _positive(value: ArrayLike, floor: Array) -> Array:
    """`value` above `floor`; below, a parabola that joins it smoothly and ends at half.

    The truncated series, and a noisy PSF, can give a single event a negative density.
    """
    return jnp.where(value > floor, value, 0.5 * floor + jnp.maximum(value, 0) ** 2 * (0.5 / floor))
