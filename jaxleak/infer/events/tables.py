"""What the unbinned likelihood reads: a model, events in blocks, and tables for each segment.

Everything that belongs to a segment is stacked along a leading axis, and each block of events
belongs to one segment. So one compiled loop serves any number of detectors and observations.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxleak.infer.channels import Channels
from jaxleak.infer.events.planes import Planes
from jaxleak.infer.formula import Formula

STATIC = {"static": True}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Slot:
    """Stands in a model for a parameter, which begins at `index` of a segment's vector."""

    index: int
    shape: tuple[int, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    """A component as the likelihood sees it; `kind` is "sky", "flat", "detector" or "particle".

    `slope` and `sunlit` are those of a `DetectorBackground`.
    """

    kind: str = field(metadata=STATIC)
    counts: Any
    position: tuple[Any, Any]
    spectrum: Formula | None
    light_curve: Formula | None
    polarizations: tuple[Formula | None, ...]
    slope: Any = None
    sunlit: bool = field(default=False, metadata=STATIC)


class Model(NamedTuple):
    terms: tuple[Term, ...]
    offset: tuple[Any, Any]
    more: dict[str, Any] | None = None
    """Any further values, by name."""

    def place(self, term: Term) -> tuple[Any, Any]:
        """Where the events of a source lie, once numbers stand in the slots."""
        return term.position[0] + self.offset[0], term.position[1] + self.offset[1]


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
    mu: Array | None = None
    time: Array | None = None
    phase: Array | None = None
    odds: Array | None = None
    vignetting: Array | None = None


class Canvas(NamedTuple):
    """What turns a polarization that depends on position into planes."""

    intensity: Float[Array, "n n"]
    axis: Float[Array, " n"]
    kernel: Array
    transfer: Array
    window: Array


class Tables(NamedTuple):
    """One component in one segment."""

    spectrum: Float[Array, " channels"]
    """The fixed factor of S(E): all of it, if the component has no formula."""
    area: Float[Array, " channels"] | None = None
    """A background's integral over the region, in arcsec²."""
    planes: tuple[Planes, ...] = ()
    """A source's, one set for each of its polarizations."""
    anchor: Float[Array, " 2"] | None = None
    """The position for which the planes were drawn."""
    canvas: Canvas | None = None


class SegmentTables(NamedTuple):
    """One detector at one roll. `time` and `phase` are nodes of equal exposure in the cuts."""

    tables: tuple[Tables, ...]
    channels: Channels
    weights: Float[Array, "channels planes"]
    time: Float[Array, " times"] | None
    phase: Float[Array, " phases"] | None
    events: Array
    scale: Array
    """One over a typical density, which centres the sum of the logs."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The arrays of an unbinned likelihood.

    Attributes:
        model: The components, with a `Slot` for each free parameter.
        index: For each segment and slot, the parameter's place among all free ones; -1 is zero.
        events: The events.
        owner: The segment of each block of events.
        segments: The tables of all segments.
        waves: Which wave of ψ each plane multiplies.
    """

    model: Model
    index: Int[Array, "segments slots"]
    events: Block
    owner: Int[Array, " blocks"]
    segments: SegmentTables
    waves: tuple[int, ...] = field(metadata=STATIC)
