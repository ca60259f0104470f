"""Where a component's light comes from: a point, an image, or the whole field.

A shape draws itself, as layers. Each layer is one image behind the mirror, with one (I, Q, U) that
may depend on energy, time and phase. Both likelihoods read a shape through these methods alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, SupportsFloat

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxleak.infer.formula import Formula
from jaxleak.infer.laws import uses_position
from jaxleak.model.canvas import Canvas, ImageOptics, image_mirror, image_optics, point_mirror
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Image, Point, Source

STATIC = {"static": True}

Coordinates = Mapping[str, ArrayLike | None]
Laws = Sequence[Formula | None]
Stokes = tuple[ArrayLike, ArrayLike, ArrayLike]
Drawn = tuple[Complex[Array, "layers bands kx ky"] | None, ImageOptics | None]


class Shape:
    """What all shapes have. The defaults are those of a source with one layer.

    Attributes:
        resolved: Whether it is seen through the PSF.
        focused: Whether it came through the mirror, and so has its area, vignetting and μ.
        varies: Whether its layers depend on a free parameter, so that they must be drawn anew.
        west: How far it is moved, in arcsec; `north` likewise.
        slope: Its relative rise over `SLOPE_LENGTH` away from the pointing.
        sunlit: Whether it is there only in sunlight.
        particles: Whether an event's odds of being a particle multiply it.
    """

    resolved: ClassVar[bool] = True
    focused: bool = True
    varies: bool = False
    west: Any = 0.0
    north: Any = 0.0
    slope: Any = None
    sunlit: bool = False
    particles: bool = False

    def stokes(self, laws: Laws, at: Coordinates) -> list[Stokes]:
        """The (I, Q, U) that each layer carries at these coordinates."""
        return [_stokes(law, at) for law in laws]

    def nodes(self, part: int, law: Formula | None) -> Float[np.ndarray, "2 nodes"] | None:
        """The places (west, north) at which `stokes` evaluates one law. None if it is drawn."""
        return np.zeros((2, 1))

    def draw(
        self, laws: Laws, instrument: Instrument, bands: Array, canvas: Canvas, optics: Any
    ) -> Drawn:
        """Its layers behind the mirror, and any `optics` that can serve for the next drawing."""
        return None, None

    def flux(self, instrument: Instrument, grid: Grid) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """Places (west, north) on the sky, and how much of its light comes from each."""
        raise NotImplementedError

    def source(self) -> Source:
        """It as a source of unit flux, where it lies before it is moved."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Even(Shape):
    """A background, which covers the field."""

    slope: Any = None
    focused: bool = field(default=False, metadata=STATIC)
    sunlit: bool = field(default=False, metadata=STATIC)
    particles: bool = field(default=False, metadata=STATIC)

    resolved: ClassVar[bool] = False

    def flux(self, instrument: Instrument, grid: Grid) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        west, north = jnp.asarray(instrument.offset)
        return grid.x - west, grid.y[:, None] - north, instrument.exposure


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Spot(Shape):
    """A point source, which lies (`west`, `north`) from `origin`."""

    origin: Float[ArrayLike, " 2"]
    west: Any = 0.0
    north: Any = 0.0

    def stokes(self, laws: Laws, at: Coordinates) -> list[Stokes]:
        place = {"x": self.origin[0] + self.west, "y": self.origin[1] + self.north}  # type: ignore[index]
        return [_stokes(law, {**at, **place}) for law in laws]

    def nodes(self, part: int, law: Formula | None) -> Float[np.ndarray, "2 1"]:
        moved = [one if isinstance(one, SupportsFloat) else 0.0 for one in (self.west, self.north)]
        return np.sum([np.asarray(self.origin), np.array(moved)], 0)[:, None]

    def draw(
        self, laws: Laws, instrument: Instrument, bands: Array, canvas: Canvas, optics: Any
    ) -> Drawn:
        return point_mirror(instrument, bands, self.origin, canvas), None

    def flux(self, instrument: Instrument, grid: Grid) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return self.origin[0], self.origin[1], 1.0  # type: ignore[index]

    def source(self) -> Source:
        return Point(self.origin)


class Part(NamedTuple):
    """The share of an image that follows one law.

    Attributes:
        share: Of each pixel.
        nodes: Places (west, north) at which a law of position is evaluated, if it is interpolated.
        weights: What each node's q and u add to those of each pixel.
    """

    share: Float[ArrayLike, "sy sx"]
    nodes: Float[Array, "2 nodes"] | None = None
    weights: Float[Array, "nodes sy sx"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Extended(Shape):
    """An extended source.

    Attributes:
        intensity: Its flux in each pixel of `grid`, or a formula of `x` and `y`.
        parts: One for each of its laws.
        q_map: Added to the q of its laws, if it is given; `u_map` likewise.
        zones: As in `Image`.
    """

    intensity: Any
    parts: tuple[Part, ...]
    grid: Grid = field(metadata=STATIC)
    q_map: Float[ArrayLike, "sy sx"] | None = None
    u_map: Float[ArrayLike, "sy sx"] | None = None
    zones: int = field(default=1, metadata=STATIC)
    varies: bool = field(default=False, metadata=STATIC)

    def stokes(self, laws: Laws, at: Coordinates) -> list[Stokes]:
        layers: list[Stokes] = []
        for part, law in zip(self.parts, laws, strict=True):
            if part.nodes is not None:
                at_nodes = (_stokes(law, {"x": x, "y": y, **at}) for x, y in part.nodes.T)
                layers += [(1.0, 0.0, 0.0), *((0.0, q, u) for _, q, u in at_nodes)]
            elif uses_position(law):
                layers += [(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)]
            else:
                layers.append(_stokes(law, at))
        added = {(0.0, 1.0, 0.0): self.q_map, (0.0, 0.0, 1.0): self.u_map}
        return layers + [stokes for stokes, own in added.items() if own is not None]

    def nodes(self, part: int, law: Formula | None) -> Float[np.ndarray, "2 nodes"] | None:
        if (nodes := self.parts[part].nodes) is not None:
            return np.asarray(nodes)
        return None if uses_position(law) else super().nodes(part, law)

    def alone(self, part: int) -> "Extended":
        """One part of an image, as a source of unit flux."""
        intensity, own = (
            self.intensity * self.parts[part].share,
            self.parts[part]._replace(share=1.0),
        )
        return replace(self, intensity=intensity / (intensity.sum() or 1.0), parts=(own,))

    @jax.jit
    def images(self, laws: Laws) -> tuple[Float[Array, "sy sx"], Float[Array, "layers sy sx"]]:
        """Its intensity, and that of each layer, in the order of `stokes`."""
        layers = []
        for (share, _, weights), law in zip(self.parts, laws, strict=True):
            layers.append(share)
            if law is not None and uses_position(law):
                patterns = self._on_grid(law) if weights is None else weights
                layers += [share * one for one in patterns]
        layers += [own for own in (self.q_map, self.u_map) if own is not None]
        intensity = self.flux()[2]
        return intensity, jnp.stack([intensity * layer for layer in layers])

    def draw(
        self, laws: Laws, instrument: Instrument, bands: Array, canvas: Canvas, optics: Any
    ) -> Drawn:
        intensity, layers = self.images(laws)
        optics = optics or image_optics(instrument, bands, intensity, canvas, self.zones)
        return image_mirror(optics, layers, canvas), optics

    def flux(self, *_: Any) -> tuple[ArrayLike, ArrayLike, Array]:  # type: ignore[override]
        image = self.intensity
        if isinstance(image, Formula):
            image = jnp.maximum(self._on_grid(image), 0.0) * jnp.ones(self.grid.shape)
            image /= image.sum() + 1e-30
        return self.grid.x, self.grid.y[:, None], image

    def source(self) -> Source:
        return Image(np.asarray(self.flux()[2]))

    def _on_grid(self, formula: Formula) -> Any:
        return formula(x=jnp.asarray(self.grid.x)[None, :], y=jnp.asarray(self.grid.y)[:, None])


def _stokes(law: Formula | None, at: Coordinates) -> Stokes:
    q, u = (0.0, 0.0) if law is None else law._at(at)
    return 1.0, q, u
