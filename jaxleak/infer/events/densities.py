"""The density of each component at an event, and its integral over the selection.

Within one segment, component c expects n_c events, and gives an event the density

    λ_c = n_c/Z_c · S(E) · T(t, phase) · P(r | ψ, E) · (1 + μ (q cos 2ψ + u sin 2ψ))

Z_c is the integral of the rest over the selected region, band and time. Leakage makes it depend
on the polarization: ``∫ P (1 + …) dψ = I0 + μ (q Q0 + u U0)/2``.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.channels import Channels, fold_spectrum
from jaxleak.infer.events.planes import Patch, look_up
from jaxleak.infer.events.tables import Block, Model, SegmentTables, Slot, Tables, Term
from jaxleak.infer.formula import Formula

_LEAST_DENSITY = 1e-15
_NOT_FOCUSED = ("detector", "particle")

Stokes = Callable[..., tuple[Any, Any, Any]]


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


def row(tree: Any, index: Array) -> Any:
    """One segment's part of stacked arrays."""
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda table: lax.dynamic_index_in_dim(table, index, **options), tree)


def harmonic_weights(weights: Any, waves: tuple[int, ...]) -> Float[Array, "3 channels planes"]:
    """The weights of the planes in I0, Q0 and U0 of each channel."""
    return weights * np.equal.outer(range(3), waves)[:, None]


def patch(
    planes: Array, shift: Array, s: Array, block: Block, weights: Array, waves: tuple[int, ...]
) -> Patch:
    """P(r | ψ, E) round each event of a block of segment `s`."""
    cos, sin = block.cos, block.sin
    values = (1.0, cos, sin, cos**2 - sin**2, 2 * cos * sin)
    by_energy = _take(row(weights, s), block)
    mixed = [by_energy[:, b] * values[wave] for b, wave in enumerate(waves)]
    return look_up(planes, s, mixed, block.x - shift[0], block.y - shift[1])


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

    def mean(value: Any) -> Any:
        """Over time and phase, weighted by the light curve."""
        product = value * curve
        if not jnp.ndim(product):
            return product
        return product.mean((-2, -1)) if product.ndim == 3 else product.mean()

    share: Any = 0.0 if tables.area is None else tables.area * mean(1.0)
    for harmonics, stokes in zip(inside, _layers(term, len(inside)), strict=True):
        i, q, u = map(mean, stokes(**nodes))
        share += i * harmonics[0] + (q * harmonics[1] + u * harmonics[2]) * (mu / 2)
    amplitude = term.counts * segment.scale * jnp.sum(spectrum * share) ** -1
    return Rate(amplitude, spectrum, mu, energy)


def log_density(
    model: Model, rates: Sequence[Rate], images: Sequence[Sequence[Array]], block: Block
) -> Array:
    """``log Σ_c λ_c`` with the segment's scale. `images` has each layer's P(r | ψ, E), by term."""
    total: Any = _LEAST_DENSITY
    for term, rate, own, floor in zip(model.terms, rates, images, block.floors, strict=True):
        at = {"energy": _take(rate.energy, block), "time": block.time, "phase": block.phase}
        mu = _take(rate.mu, block) if block.mu is None else block.mu
        shape: ArrayLike
        if term.kind == "sky":
            shape = _source(own, _layers(term, len(own)), block, at, mu, floor)
        else:
            shape = _background(term, block, at, mu)
        total += rate.amplitude * (_take(rate.spectrum, block) * _light_curve(term, at) * shape)
    return jnp.log(total)


def deficit(model: Model, segment: SegmentTables) -> Array:
    """Each event's share of ``events − Σ_c n_c``, which is near zero."""
    return (segment.events - sum(term.counts for term in model.terms)) * (1 / segment.events)


def _take(table: Array, block: Block) -> Array:
    return table.at[block.channel].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _fold(term: Term, tables: Tables, channels: Channels) -> tuple[Array, Array, Array]:
    """Counts in each channel, their mean μ, and their mean true energy weighted by μ."""
    if term.spectrum is None:
        return tables.spectrum, channels.mu, channels.energy
    if term.kind in _NOT_FOCUSED:
        return tables.spectrum * term.spectrum(energy=channels.energy), channels.mu, channels.energy
    counts, mu, energy = fold_spectrum(term.spectrum, channels)
    return tables.spectrum * counts, mu, energy


def _light_curve(term: Term, at: dict[str, Any]) -> ArrayLike:
    return 1.0 if term.light_curve is None else jnp.maximum(term.light_curve(**at), 0.0)


def _layers(term: Term, count: int) -> list[Stokes]:
    """The (I, Q, U) that each of a term's `count` layers carries."""

    def unit(*stokes: float) -> Stokes:
        return lambda **at: stokes  # type: ignore[return-value]

    def following(law: Formula | None) -> Stokes:
        return unit(1.0, 0.0, 0.0) if law is None else lambda **at: (1.0, *law(**at))

    if count > len(term.polarizations):  # a map of the polarization: images of I, Q and U
        return [unit(1.0, 0.0, 0.0), unit(0.0, 1.0, 0.0), unit(0.0, 0.0, 1.0)]
    return [following(law) for law in term.polarizations[:count]]


def _source(
    images: Sequence[Array], layers: list[Stokes], block: Block, at: Any, mu: Array, floor: Any
) -> Array:
    """``Σ_layers P(r | ψ, E) · (I + μ (Q cos 2ψ + U sin 2ψ))`` for each event."""
    parts = [stokes(**at) for stokes in layers]
    if len(images) == 1:
        return _positive(images[0], floor) * _modulation(parts[0][1], parts[0][2], block, mu)
    i, q, u = (sum(m * p[k] for m, p in zip(images, parts, strict=True)) for k in range(3))
    i = _positive(i, floor)
    return i * _modulation(q * i**-1, u * i**-1, block, mu)


def _modulation(q: Any, u: Any, block: Block, mu: Any) -> Array:
    """``1 + μ (q cos 2ψ + u sin 2ψ)``, which a degree above 1/μ would make negative."""
    return jnp.maximum(1 + q * (mu * block.cos) + u * (mu * block.sin), 1e-3)


def _background(term: Term, block: Block, at: dict[str, Any], mu: Array) -> ArrayLike:
    column = block.odds if term.kind == "particle" else block.vignetting
    shape = 1.0 if column is None else column
    if (polarization := term.polarizations[0]) is None:
        return shape
    q, u = polarization(**at)
    return shape * _modulation(q, u, block, 1.0 if term.kind == "particle" else mu)


def _positive(value: Any, floor: Any) -> Array:
    """`value` above `floor`; below, a parabola that joins it smoothly and ends at half.

    The truncated series, and a noisy PSF, can give a single event a negative density.
    """
    return jnp.where(value > floor, value, 0.5 * floor + jnp.maximum(value, 0) ** 2 * (0.5 / floor))
