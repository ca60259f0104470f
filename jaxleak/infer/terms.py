"""The one model of a field: its components as terms, and a detector that sees them.

Both likelihoods, and so every job, compute from these. What does not depend on a free parameter is
drawn once, and `changed` draws again only what a new value touches.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxleak.infer.channels import Channels, fold_spectrum, hardened
from jaxleak.infer.formula import Formula
from jaxleak.infer.shapes import STATIC, Coordinates, Shape, Stokes
from jaxleak.model.basis import Basis
from jaxleak.model.canvas import Canvas, ImageOptics
from jaxleak.model.instrument import Instrument, at_distance

T = TypeVar("T")

OPTICS = ("roll", "turn", "psf_stretch", "psf.image", "psf.gaussians", "psf.wings")
"""The values of the instrument that change a source's image behind the mirror."""

IMAGES = ("intensity", "q_map", "u_map")
"""The maps of an extended source that can be given as values."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Slot:
    """Stands in a model for a parameter, which begins at `index` of a segment's vector."""

    index: int
    shape: tuple[int, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    """A component as the likelihoods see it.

    Attributes:
        names: The prefix of each law's parameters. The first is the component's own name.
        polarizations: The law of each part of `shape`.
        counts: Its expected events among those of one segment.
        hardness: Changes a spectrum that has no formula: see `hardened`.
        share: For a spectral part, its share of `counts`, which are those of all the parts.
    """

    names: tuple[str, ...] = field(metadata=STATIC)
    polarizations: tuple[Formula | None, ...]
    spectrum: Formula | None
    light_curve: Formula | None
    shape: Shape
    counts: Any
    hardness: Any = None
    share: Formula | None = None

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def expected(self) -> Any:
        """Its own expected events, once numbers stand in the slots."""
        return self.counts if self.share is None else self.counts * self.share()

    def brightness(self, at: Coordinates) -> ArrayLike:
        """Its light curve at these times and phases."""
        return 1.0 if self.light_curve is None else jnp.maximum(self.light_curve._at(at), 0.0)


class Model(NamedTuple):
    """The terms, the offset of the events from the sky, and the free values of the instrument."""

    terms: tuple[Term, ...]
    offset: tuple[Any, Any]
    more: dict[str, Any]

    def place(self, term: Term) -> tuple[Any, Any]:
        """How far a source's events are moved, once numbers stand in the slots."""
        return term.shape.west + self.offset[0], term.shape.north + self.offset[1]

    def acting_on(self, term: Term) -> object:
        """The parts of the model on which the events of `term` depend."""
        return (term, self.offset, self.more) if term.shape.resolved else term


class Drawing(NamedTuple):
    """One term as one segment sees it.

    Attributes:
        spectrum: Its counts in each channel, if it has no formula, in any normalization.
        mu: Their modulation factor.
        throughput: The vignetting of each channel that `mirror` does not hold, on average.
        gain: What multiplies that at each distance from the pointing.
        anchor: The `Model.place` at which it was drawn.
        mirror: Its layers behind the mirror. A background has none.
    """

    spectrum: Float[ArrayLike, " channels"]
    mu: Float[ArrayLike, " channels"]
    throughput: ArrayLike = 1.0
    gain: Float[Array, "distances channels"] | None = None
    anchor: Any = None
    mirror: Complex[Array, "layers bands kx ky"] | None = None
    optics: ImageOptics | None = None


class Nodes(NamedTuple):
    """Times and phases of equal exposure, over which laws are averaged. None if no law needs them.

    `sunlit` is the share of each time that lies in sunlight, or else that of all the time.
    """

    time: Float[Array, " times"] | None = None
    phase: Float[Array, " phases"] | None = None
    sunlit: Float[Array, "*times"] | None = None


class SegmentModel(NamedTuple):
    """One detector at one roll, with each term drawn as it sees it.

    Attributes:
        instrument: With a node for each channel, and no offset.
        shift: Where the centre of its map lies among the events, in arcsec (west, north).
        variance: The square of the aspect blur, in arcsec².
        bands: Which channels share each stretch of the PSF.
    """

    instrument: Instrument
    shift: Float[ArrayLike, " 2"]
    variance: ArrayLike
    basis: Basis
    bands: Float[Array, "bands channels"]
    channels: Channels
    nodes: Nodes
    drawings: tuple[Drawing, ...]


def bind(tree: T, theta: Any) -> T:
    """A model, or a part of one, with the elements of `theta` in its slots."""

    def value(leaf: Any) -> Any:
        if not isinstance(leaf, Slot):
            return leaf
        if not leaf.shape:
            return theta[leaf.index]
        return theta[leaf.index : leaf.index + math.prod(leaf.shape)].reshape(leaf.shape)

    return jax.tree.map(value, tree, is_leaf=lambda leaf: isinstance(leaf, Slot))


def found_in(tree: object, kind: type[T]) -> list[T]:
    """All objects of one kind in a model or a part of one, such as its formulas."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def slots_in(tree: object) -> list[int]:
    """The places, in a segment's vector, of the free parameters in a part of the model."""
    slots = found_in(tree, Slot)
    return sorted({s.index + n for s in slots for n in range(math.prod(s.shape))})


def drawn(model: Model, segment: SegmentModel, canvas: Canvas) -> SegmentModel:
    """`segment` with every term drawn where `model`, which has numbers in its slots, puts it."""
    drawings = []
    for term, (spectrum, mu, *_) in zip(model.terms, segment.drawings, strict=True):
        drawing = Drawing(spectrum, mu, anchor=model.place(term))
        if term.shape.focused and segment.instrument.vignetting is not None:
            tables = _vignetting(term.shape, _at_anchor(segment, drawing), canvas)
            drawing = drawing._replace(**tables)
        drawings.append(_redrawn(term, drawing, segment, canvas))
    return segment._replace(drawings=tuple(drawings))


def changed(
    model: Model, segment: SegmentModel, canvas: Canvas, values: Mapping[str, Any]
) -> tuple[Model, SegmentModel]:
    """Both, with `values` in place of held ones. Shapes that vary are drawn again.

    Args:
        values: Any of `OPTICS`; ``blur``; ``scale_factors`` on (a, b); and for a term NAME,
            ``NAME.hardness`` or any of `IMAGES`.
    """
    optics, drawings = any(name in values for name in OPTICS), []
    instrument = with_optics(segment.instrument, values)
    variance = values["blur"] ** 2 if "blur" in values else segment.variance
    segment = segment._replace(instrument=instrument, variance=variance)
    if "scale_factors" in values:
        segment = segment._replace(basis=segment.basis.scaled(values["scale_factors"]))
    model = with_images(model, values)
    for term, drawing in zip(model.terms, segment.drawings, strict=True):
        spectrum = hardened(drawing.spectrum, segment.channels, values.get(f"{term.name}.hardness"))
        drawing = drawing._replace(spectrum=spectrum, optics=None if optics else drawing.optics)
        stale = optics or term.shape.varies
        drawings.append(_redrawn(term, drawing, segment, canvas) if stale else drawing)
    return model, segment._replace(drawings=tuple(drawings))


def with_optics(instrument: Instrument, values: Mapping[str, Any]) -> Instrument:
    """`instrument` with those of `values` that are among `OPTICS`. ``turn`` adds to the roll."""
    tables = {name[4:]: value for name, value in values.items() if name in OPTICS[3:]}
    roll = values.get("roll", instrument.roll) + values.get("turn", 0.0)
    if (stretch := instrument.stretch) and "psf_stretch" in values:
        stretch = stretch._replace(strength=values["psf_stretch"])
    return replace(instrument, roll=roll, psf=replace(instrument.psf, **tables), stretch=stretch)


def with_images(model: Model, values: Mapping[str, Any]) -> Model:
    """`model` with the maps ``NAME.intensity``, ``NAME.q_map`` and ``NAME.u_map`` of `values`."""

    def one(term: Term) -> Term:
        maps = {key: values[name] for key in IMAGES if (name := f"{term.name}.{key}") in values}
        return replace(term, shape=replace(term.shape, varies=True, **maps)) if maps else term  # type: ignore[type-var]

    return model._replace(terms=tuple(map(one, model.terms)))


def term_spectrum(term: Term, drawing: Drawing, channels: Channels) -> tuple[Array, Array, Array]:
    """A term's counts in each channel, their mean μ, and their mean true energy weighted by μ."""
    energy = jnp.asarray(channels.energy)
    mu = jnp.asarray(drawing.mu) if term.shape.focused else jnp.ones_like(energy)
    if term.spectrum is None:
        return hardened(drawing.spectrum, channels, term.hardness), mu, energy
    if not term.shape.focused:
        return term.spectrum(energy=energy) * mu, mu, energy
    counts, mu, energy = fold_spectrum(term.spectrum, channels)
    return counts * drawing.throughput, mu, energy


def mean_stokes(term: Term, energy: Array, nodes: Nodes, live: ArrayLike = 1.0) -> list[Stokes]:
    """Each layer's (I, Q, U) times the light curve, averaged over the `live` nodes, by channel."""
    time = None if nodes.time is None else nodes.time[:, None]
    at = {"energy": energy[:, None, None], "time": time, "phase": nodes.phase}
    curve = term.brightness(at) * live
    if term.shape.sunlit and nodes.sunlit is not None:
        curve *= nodes.sunlit[..., None]

    def mean(value: ArrayLike) -> ArrayLike:
        product = value * curve
        if not jnp.ndim(product):
            return product
        return jnp.mean(product, (-2, -1) if jnp.ndim(product) == 3 else None)

    return [(mean(i), mean(q), mean(u)) for i, q, u in term.shape.stokes(term.polarizations, at)]


def map_segments(function: Callable[..., T], *columns: Sequence[Any]) -> T:
    """`function` of each segment's pytrees, stacked. Those of one structure share a program."""
    groups: dict[object, list[int]] = {}
    items = list(zip(*columns, strict=True))
    for index, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        groups.setdefault((structure, tuple(map(jnp.shape, leaves))), []).append(index)
    results = []
    for indices in groups.values():
        stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *(items[i] for i in indices))
        results.append(jax.lax.map(lambda item: function(*item), stacked))
    if len(results) == 1:
        return results[0]
    order = jnp.argsort(jnp.array([index for indices in groups.values() for index in indices]))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *results)


def _at_anchor(segment: SegmentModel, drawing: Drawing) -> Instrument:
    west, north = drawing.anchor
    offset = west - segment.shift[0], north - segment.shift[1]  # type: ignore[index]
    return replace(segment.instrument, offset=offset)


def _redrawn(term: Term, drawing: Drawing, segment: SegmentModel, canvas: Canvas) -> Drawing:
    instrument, laws = _at_anchor(segment, drawing), term.polarizations
    mirror, optics = term.shape.draw(laws, instrument, segment.bands, canvas, drawing.optics)
    return drawing._replace(mirror=mirror, optics=optics)


@jax.jit
def _vignetting(shape: Shape, instrument: Instrument, canvas: Canvas) -> dict[str, Array]:
    """`Drawing.throughput`, and `Drawing.gain` unless the shape is a point."""
    table = jnp.asarray(instrument.vignetting)
    if shape.resolved:
        table /= instrument.mean_vignetting() + 1e-6  # type: ignore[operator]
    west, north, flux = shape.flux(instrument, canvas.grid)
    distance = instrument.distance(west, north)
    flux = jnp.abs(flux) + jnp.full_like(distance, 1e-30)
    _, rings = jax.vjp(lambda rows: at_distance(rows, distance)[..., 0], table[:, :1])
    mean = jnp.sum(rings(flux / flux.sum())[0] * table, 0) + 1e-6
    return {"throughput": mean} | ({"gain": table / mean} if distance.ndim else {})
