"""What the unbinned likelihood reads: a model, events in blocks, and tables for each segment.

Everything that belongs to a segment is stacked along a leading axis, and each block of events
belongs to one segment. So one compiled loop serves any number of detectors and observations.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Complex, Float, Int

from jaxleak.infer.channels import Channels
from jaxleak.infer.events.kernels import Kernels
from jaxleak.infer.formula import Formula

STATIC = {"static": True}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Slot:
    """Stands in a model for a parameter, which begins at `index` of a segment's vector."""

    index: int
    shape: tuple[int, ...] = ()
    held: bool = False
    """Whether the fit at hand leaves it as it is."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    """A component as the likelihood sees it; `kind` is "sky", "flat", "detector" or "particle".

    `slope` and `sunlit` are those of a `DetectorBackground`. An image is `aligned` if the q and u
    of its law count from the angles of a pattern.
    """

    kind: str = field(metadata=STATIC)
    counts: Any
    position: tuple[Any, Any]
    spectrum: Formula | None
    light_curve: Formula | None
    polarizations: tuple[Formula | None, ...]
    slope: Any = None
    sunlit: bool = field(default=False, metadata=STATIC)
    aligned: bool = field(default=False, metadata=STATIC)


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
    gains: tuple[Array | None, ...]
    """For each term, any further factor: vignetting, sunlight, or the odds of a particle."""
    mu: Array | None = None
    time: Array | None = None
    phase: Array | None = None
    rise: Array | None = None
    """What a unit of slope adds to a background of unit level."""


class Canvas(NamedTuple):
    """What turns a polarization that depends on position into kernels."""

    intensity: Float[Array, "bands zones n n"]
    psf: Complex[Array, "bands zones kx ky"]
    transfer: Float[Array, "kernels kx ky"]
    blur: Array
    exposure: Float[Array, "n n"]


class Tables(NamedTuple):
    """One component in one segment."""

    spectrum: Float[Array, " channels"] | None = None
    """S(E), if it was measured."""
    vignetting: Float[Array, " true"] | None = None
    """A source's, at the true energies, if its spectrum is a formula."""
    area: Float[Array, " channels"] | None = None
    """A background's integral over the region, in arcsec²."""
    kernels: Kernels | None = None
    anchor: Float[Array, " 2"] | None = None
    """The position and offset for which the kernels were drawn."""
    canvas: Canvas | None = None


class SegmentTables(NamedTuple):
    """One detector at one roll. `time` and `phase` are nodes of equal exposure in the cuts."""

    tables: tuple[Tables, ...]
    channels: Channels
    weights: Float[Array, "channels kernels"]
    band: Int[Array, " channels"]
    time: Float[Array, " times"] | None
    phase: Float[Array, " phases"] | None
    sunlit: Float[Array, "*times"] | None
    """The share of each node of `time` that lies in sunlight, or else of all the time."""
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
