"""What the unbinned likelihood reads: a model, events in blocks, and tables for each segment.

Everything that belongs to a segment is stacked along a leading axis, and each block of events
belongs to one segment. So one compiled loop serves any number of detectors and observations.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxleak.infer.channels import Channels
from jaxleak.infer.events.kernels import Kernels, tabulate
from jaxleak.infer.shapes import STATIC
from jaxleak.infer.terms import Drawing, Model, Nodes, SegmentModel, map_segments
from jaxleak.model.canvas import Canvas
from jaxleak.model.expected import background_rise
from jaxleak.model.fourier import inverse
from jaxleak.model.instrument import DISTANCES, at_distance, distance_from


class Block(NamedTuple):
    """Events, of shape (blocks, events) when stored. Unused columns are None."""

    live: Array
    """1, or 0 for padding."""
    x: Array
    y: Array
    cos: Array
    """Half the file's Q, as it is."""
    sin: Array
    channel: Int[Array, "..."]
    """Counted from the first channel of the band."""
    floors: tuple[Array | None, ...]
    """For each term, the density below which the guard sets in."""
    gains: tuple[Array | None, ...]
    """For each term, any further factor: vignetting, sunlight, or the odds of a particle."""
    mu: Array | None = None
    time: Array | None = None
    phase: Array | None = None
    rise: Array | None = None
    """What a unit of slope adds to a background of unit level."""


class SegmentTables(NamedTuple):
    """A `SegmentModel`, with its sources as kernels that can be looked up at events.

    Attributes:
        area: The integral of the exposure over the selection, in arcsec².
        events: How many there are.
        scale: One over a typical density, which centres the sum of the logs.
    """

    drawings: tuple[Drawing, ...]
    kernels: tuple[Kernels | None, ...]
    channels: Channels
    weights: Float[Array, "channels kernels"]
    band: Int[Array, " channels"]
    nodes: Nodes
    area: Array
    events: Any = None
    scale: Any = None


def tabulated(segment: SegmentModel, canvas: Canvas) -> SegmentTables:
    """One segment's tables, without `events` and `scale`."""
    exposure, basis = (
        jnp.pad(jnp.asarray(segment.instrument.exposure), canvas.margin),
        segment.basis,
    )
    drawings, kernels = [], []
    for spectrum, mu, throughput, _, anchor, mirror, _ in segment.drawings:
        drawings.append(
            Drawing(spectrum, mu, throughput * jnp.ones_like(mu), None, jnp.array(anchor))
        )
        if mirror is not None:
            mirror *= canvas.aspect((0.0, 0.0), segment.variance)
        kernels.append(
            None if mirror is None else tabulate(mirror, basis.transfer, exposure, canvas)
        )
    band, area = (
        jnp.argmax(segment.bands, 0).astype(jnp.int32),
        exposure.sum() * canvas.grid.pixel**2,
    )
    rest = segment.channels, jnp.asarray(basis.weights), band, segment.nodes, area
    return SegmentTables(tuple(drawings), tuple(kernels), *rest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The arrays of an unbinned likelihood.

    Attributes:
        model: The components, with a `Slot` for each free parameter.
        index: For each segment and slot, the parameter's place among all free ones; -1 is zero.
        events: The events.
        owner: The segment of each block of events.
        used: How many of the blocks, which come first, hold any events.
        segments: The tables of all segments.
        waves: Which wave of ψ each kernel multiplies.
    """

    model: Model
    index: Int[Array, "segments slots"]
    events: Block
    owner: Int[Array, " blocks"]
    used: Int[Array, ""]
    segments: SegmentTables
    waves: tuple[int, ...] = field(metadata=STATIC)


def tables_and_columns(
    segments: list[SegmentModel],
    events: Block,
    owner: Int[Array, " blocks"],
    canvas: Canvas,
    sloped: bool,
) -> tuple[SegmentTables, Block]:
    """The stacked tables, and the events with the columns that the model gives them.

    Only the smaller of the two programs compiles again for another number of events.
    """
    tables, floors, rise = _tables(segments, canvas)
    return tables, _with_columns(segments, events, owner, canvas, floors, rise if sloped else None)


@jax.jit
def _tables(
    segments: list[SegmentModel], canvas: Canvas
) -> tuple[SegmentTables, list[Array | None], Array]:
    """The stacked tables, and maps of `Block.floors` and `Block.rise`."""

    def one(segment: SegmentModel) -> tuple[SegmentTables, list[Array | None], Array]:
        floors = [None if d.mirror is None else _floor(d.mirror, canvas) for d in segment.drawings]
        instrument = segment.instrument
        # The slope adds no counts to the selection.
        rise = background_rise(instrument.pointing, canvas.pixels)
        rise -= jnp.average(rise, weights=jnp.pad(instrument.exposure, canvas.margin))
        return tabulated(segment, canvas), floors, rise

    return map_segments(one, segments)


@jax.jit
def _with_columns(
    segments: list[SegmentModel],
    events: Block,
    owner: Int[Array, " blocks"],
    canvas: Canvas,
    floors: list[Array | None],
    rise: Array | None,
) -> Block:
    pixels, own = canvas.pixels, owner[:, None]
    row, column = (
        jnp.clip(offset / pixels.pixel + side / 2, 0, side - 1).astype(jnp.int32)
        for offset, side in zip((events.y, events.x), pixels.shape, strict=True)
    )
    pointing = jnp.array([segment.instrument.pointing for segment in segments])
    distance, gains = distance_from(pointing.T[:, own], events.x, events.y), list(events.gains)
    for c, drawings in enumerate(zip(*(segment.drawings for segment in segments), strict=True)):
        if any(drawing.gain is not None for drawing in drawings):
            none = jnp.ones((len(DISTANCES), jnp.size(drawings[0].mu)))
            table = jnp.stack([none if d.gain is None else d.gain for d in drawings], 1)
            gain = at_distance(table, distance, own, events.channel)
            gains[c] = gain if (before := gains[c]) is None else gain * before
    floors, rise = jax.tree.map(lambda image: image[own, row, column], (floors, rise))
    return events._replace(floors=tuple(floors), gains=tuple(gains), rise=rise)


def _floor(mirror: Array, canvas: Canvas) -> Float[Array, "n n"]:
    """A twentieth of a source's density behind the mirror alone, per arcsec²."""
    image = jnp.abs(inverse(mirror.mean(1), canvas.shape)).max(0)
    return 0.05 / canvas.pixels.pixel**2 * jnp.maximum(image, 1e-7 * image.max())
