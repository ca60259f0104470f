"""The density of each component at an event, and its integral over the selection.

Within one segment, component c expects n_c events, and gives an event the density

    λ_c = n_c/Z_c · S(E) · T(t, phase) · P(r | ψ, E) · (1 + μ (q cos 2ψ + u sin 2ψ))

Z_c is the integral of the rest over the selected region, band and time. Leakage makes it depend
on the polarization: ``∫ P (1 + …) dψ = I0 + μ (q Q0 + u U0)/2``.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.channels import Channels, fold_spectrum
from jaxleak.infer.events.kernels import Kernels, Patch, look_up
from jaxleak.infer.events.tables import Block, Model, Problem, SegmentTables, Slot, Tables, Term

_LEAST_DENSITY = 1e-15
_NOT_FOCUSED = ("detector", "particle")

Coordinates = Mapping[str, ArrayLike | None]
Stokes = tuple[ArrayLike, ArrayLike, ArrayLike]
T = TypeVar("T")


class Rate(NamedTuple):
    """What a term needs for every event of a segment: n_c/Z_c, and three tables by channel."""

    amplitude: Array
    spectrum: Array
    mu: Array
    energy: Array


def bind(model: Model, theta: Any) -> Model:
    """`model` with the elements of `theta` in its slots."""

    def value(leaf: Any) -> Any:
        if not isinstance(leaf, Slot):
            return leaf
        if not leaf.shape:
            return theta[leaf.index]
        return theta[leaf.index : leaf.index + math.prod(leaf.shape)].reshape(leaf.shape)

    return jax.tree.map(value, model, is_leaf=lambda leaf: isinstance(leaf, Slot))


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
    kernels: Kernels, shift: Array, s: Array, block: Block, problem: Problem
) -> list[Patch]:
    """Each layer's P(r | ψ, E) round the events of a block of segment `s`."""
    cos, sin = block.cos, block.sin
    values = (1.0, cos, sin, cos**2 - sin**2, 2 * cos * sin)
    weights, band = (
        _take(row(t, s), block) for t in (problem.segments.weights, problem.segments.band)
    )
    mixed = [weights[:, b] * values[wave] for b, wave in enumerate(problem.waves)]
    x, y = block.x - shift[0], block.y - shift[1]
    layers = range(kernels.density.shape[1])
    return [look_up(kernels.density, s, layer, band, mixed, x, y) for layer in layers]


def normalize(
    term: Term, tables: Tables, segment: SegmentTables, inside: Sequence[Float[Array, "3 channels"]]
) -> Rate:
    """One term in one segment. `inside` has each layer's I0, Q0 and U0 within the selection."""
    spectrum, mu, energy = _fold(term, tables, segment.channels)
    nodes = {
        "energy": energy[:, None, None],
        "time": None if segment.time is None else segment.time[:, None],
        "phase": segment.phase,
    }
    curve = _light_curve(term, nodes)
    if term.sunlit and segment.sunlit is not None:
        curve *= segment.sunlit[..., None]

    def mean(value: ArrayLike) -> ArrayLike:
        """Over time and phase, weighted by the light curve."""
        product = value * curve
        if not jnp.ndim(product):
            return product
        return jnp.mean(product, (-2, -1) if jnp.ndim(product) == 3 else None)

    share = 0.0 if tables.area is None else tables.area * mean(1.0)
    for harmonics, stokes in zip(inside, _layers(term, len(inside), nodes), strict=True):
        i, q, u = map(mean, stokes)
        share += i * harmonics[0] + (q * harmonics[1] + u * harmonics[2]) * (mu / 2)
    amplitude = term.counts * segment.scale * jnp.sum(spectrum * share) ** -1
    return Rate(amplitude, spectrum, mu, energy)


def density(c: int, term: Term, rate: Rate, images: Sequence[Array], block: Block) -> Array:
    """λ of term `c` at each event, with the segment's scale. `images` has each layer's P."""
    at = {"energy": _take(rate.energy, block), "time": block.time, "phase": block.phase}
    mu = _take(rate.mu, block) if block.mu is None else block.mu
    shape = _take(rate.spectrum, block) * _light_curve(term, at)
    if (gain := block.gains[c]) is not None:
        shape *= gain
    if term.kind == "sky":
        shape *= _source(images, _layers(term, len(images), at), block, mu, block.floors[c])
    elif (polarization := term.polarizations[0]) is not None:
        q, u = polarization(**at)
        shape *= _modulation(q, u, block, 1.0 if term.kind in _NOT_FOCUSED else mu)
    if term.slope is not None and block.rise is not None:
        shape *= jnp.maximum(1 + term.slope * block.rise, 1e-3)
    return rate.amplitude * shape


def total_density(densities: Sequence[Array]) -> Array:
    """``Σ_c λ_c``, kept above zero."""
    return sum(densities[1:], densities[0] + _LEAST_DENSITY)


def deficit(model: Model, events: Array) -> Array:
    """Each of a segment's events' share of ``events − Σ_c n_c``, which is near zero."""
    return (events - sum(term.counts for term in model.terms)) * (1 / events)


def _take(table: Array, block: Block) -> Array:
    return table.at[block.channel].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _fold(term: Term, tables: Tables, channels: Channels) -> tuple[Any, Any, Any]:
    """Counts in each channel, their mean μ, and their mean true energy weighted by μ."""
    if term.spectrum is None:
        return tables.spectrum, channels.mu, channels.energy
    if term.kind in _NOT_FOCUSED:
        counts = jnp.broadcast_to(term.spectrum(energy=channels.energy), jnp.shape(channels.mu))
        return counts, channels.mu, channels.energy
    if tables.vignetting is not None:
        channels = channels._replace(area=channels.area * tables.vignetting)
    return fold_spectrum(term.spectrum, channels)


def _light_curve(term: Term, at: Coordinates) -> ArrayLike:
    return 1.0 if term.light_curve is None else jnp.maximum(term.light_curve(**at), 0.0)


def _layers(term: Term, count: int, at: Coordinates) -> list[Stokes]:
    """The (I, Q, U) that each of a term's `count` layers carries."""
    if count > len(term.polarizations) and not term.aligned:  # images of I, Q and U
        return [(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)]
    stokes = [(0.0, 0.0) if law is None else law(**at) for law in term.polarizations[:count]]
    if term.aligned:  # images of I, I cos 2φ and I sin 2φ
        q, u = stokes[0]
        return [(1.0, 0.0, 0.0), (0.0, q, u), (0.0, -u, q)]
    return [(1.0, q, u) for q, u in stokes]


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
    """``1 + μ (q cos 2ψ + u sin 2ψ)``, which a degree above 1/μ would make negative."""
    return jnp.maximum(1 + q * (mu * block.cos) + u * (mu * block.sin), 1e-3)


def _positive(value: ArrayLike, floor: Array) -> Array:
    """`value` above `floor`; below, a parabola that joins it smoothly and ends at half.

    The truncated series, and a noisy PSF, can give a single event a negative density.
    """
    return jnp.where(value > floor, value, 0.5 * floor + jnp.maximum(value, 0) ** 2 * (0.5 / floor))
