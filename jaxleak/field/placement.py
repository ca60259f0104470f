"""A user's components laid on the pixels of the model: positions, images, regions and laws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.field.components import PendingPattern
from jaxleak.field.grids import without_points
from jaxleak.field.patterns import as_pattern
from jaxleak.infer.formula import Formula, Parameter
from jaxleak.infer.laws import aligned_law, is_aligned, uses_position
from jaxleak.infer.shapes import Extended, Part, Shape
from jaxleak.infer.terms import found_in
from jaxleak.io.mission import warn
from jaxleak.io.regions.region import as_region
from jaxleak.io.sky import PixelFrame, SkyGrid
from jaxleak.model.grid import Grid

_TRIALS, _MOST_NODES, _TOLERANCE = 32, 24, 0.003  # of the interpolation of a law of position


@dataclass(frozen=True)
class SkyPlacement:
    """The `Placement` of components on the pixels `sky`.

    Attributes:
        frame: The pixels in which a region may be given.
        points: The offsets of the point sources, within `radius` of which images are filled in.
        ranges: The lowest and highest energy, time and phase of the events.
    """

    sky: SkyGrid
    frame: PixelFrame
    points: Float[np.ndarray, "points 2"]
    radius: float
    ranges: Mapping[str, tuple[float, float]]

    def offset(self, ra: float | None, dec: float | None) -> Float[np.ndarray, " 2"]:
        place = np.zeros(2) if ra is None or dec is None else np.array(self.sky.to_offsets(ra, dec))
        if not np.hypot(*place) < 1800:
            raise InputError(f"({ra}, {dec}) is far from the field: check its ra and dec (degrees)")
        return place

    def extended(
        self, intensity: Any, regions: Mapping[str, Any], laws: tuple[Any, ...]
    ) -> tuple[Shape, tuple[Formula | None, ...]]:
        grid, laws = self.sky.grid, tuple(map(self._law, laws))
        if not isinstance(intensity, Formula):
            image = np.maximum(intensity.resample(self.sky), 0.0)
            intensity = without_points(image, grid.pixel, self.points, self.radius)
        flux = np.asarray(at_start(Extended(intensity, (), grid)).source().intensity)
        if not (np.isfinite(flux).all() and flux.any()):
            raise InputError("a source's formula gives no flux on the map, or NaN: check its start")
        parts, drawn = [], [intensity]
        for share, law in zip(self._shares(regions, flux), laws, strict=True):
            # A law of position alone is drawn exactly. A pattern needs only two nodes to be exact.
            interpolated = is_aligned(law) or (
                uses_position(law) and {*law.coordinates} - {"x", "y"}
            )
            parts.append(Part(share, *self._nodes(law, flux * share) if interpolated else ()))
            drawn += [law] * (uses_position(law) and not interpolated)
        return Extended(
            intensity, tuple(parts), grid, varies=bool(found_in(drawn, Parameter))
        ), laws

    def _law(self, law: Formula | None) -> Any:
        """`law`, with any pattern laid on the pixels."""
        if law is None or not isinstance(law.function, PendingPattern):
            return law
        pattern = law.function.pattern
        pattern = as_pattern(pattern, self.sky.center) if isinstance(pattern, str) else pattern
        direction = pattern.direction(*self.sky.to_sky(*self.sky.grid.coordinates()))
        if not direction.any():
            raise InputError(f"the pattern {pattern.name} misses the field: check its WCS")
        return aligned_law(direction, self.sky.pixel, **law.parameters)

    def _shares(self, regions: Mapping[str, Any], flux: np.ndarray) -> list[Any]:
        """The share of each pixel that is outside all regions, and then that in each region."""
        if not regions:
            return [1.0]
        ny, nx = self.sky.shape
        ra, dec = self.sky.to_sky(*Grid((3 * ny, 3 * nx), self.sky.pixel / 3).coordinates())
        left, shares = np.ones(ra.shape, bool), []
        for name, (region, _) in regions.items():
            inside = left & as_region(region).in_frame(self.frame).contains(ra, dec)
            left &= ~inside
            shares.append(inside.reshape(ny, 3, nx, 3).mean((1, 3)))
            if not (shares[-1] * flux).any():
                raise InputError(
                    f"region {name} holds none of the image's flux: check its position"
                )
        return [1 - sum(shares), *shares]

    def _nodes(self, law: Formula, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A few pixels whose q and u give those of all others, and the weights that do so.

        This is the empirical interpolation of Barrault et al. (2004), on maps of the law at random
        parameters and coordinates. It is exact for a sum of a few fixed patterns.
        """
        rng, grid = np.random.default_rng(0), self.sky.grid

        def draw(value: Any) -> Any:
            if not isinstance(value, Parameter):
                return value
            reach = np.maximum(np.abs(value.guess), 1.0) if not value.bounded else np.inf
            low, high = np.clip(
                [value.guess - reach, value.guess + reach], value.lower, value.upper
            )
            return rng.uniform(low, high)

        def trial() -> Array:
            at = {name: rng.uniform(*ends) for name, ends in self.ranges.items()}
            return _maps_of(jax.tree.map(draw, law), at, grid)

        maps = np.nan_to_num([trial() for _ in range(_TRIALS)]).reshape(2 * _TRIALS, -1)
        left, nodes = (
            maps * np.sqrt(flux / flux.max() + 1e-6, dtype=maps.dtype).ravel(),
            list[int](),
        )
        total = np.linalg.norm(left)
        while (error := np.linalg.norm(left) / (total + 1e-30)) > _TOLERANCE and len(
            nodes
        ) < _MOST_NODES:
            nodes.append(int(np.argmax((left**2).sum(0))))
            pivot = left[:, nodes[-1]] / np.linalg.norm(left[:, nodes[-1]])
            left -= np.outer(pivot, pivot @ left)
        if error > 10 * _TOLERANCE:
            warn(
                "a polarization model that depends on position and on energy, time or phase is "
                f"accurate only to {error:.0%} over the ranges of its parameters: bound them more "
                "tightly, or use regions"
            )
        weights = np.linalg.pinv(maps[:, nodes].astype(float)) @ maps
        return np.reshape(grid.coordinates(), (2, -1))[:, nodes], weights.reshape(-1, *grid.shape)


def at_start(shape: Shape) -> Any:
    """`shape` with each of its parameters at its start."""
    return jax.tree.map(lambda leaf: leaf.guess if isinstance(leaf, Parameter) else leaf, shape)


@jax.jit
def _maps_of(law: Formula, at: dict[str, Array], grid: Grid) -> Float[Array, "2 sy sx"]:
    stokes = law._at(at | {"x": jnp.asarray(grid.x)[None, :], "y": jnp.asarray(grid.y)[:, None]})
    return jnp.stack([jnp.broadcast_to(one, grid.shape) for one in stokes], dtype=float)
