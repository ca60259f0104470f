"""A region as one segment saw it: its exposed area, its events, and its weights on a map."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxleak.errors import InputError
from jaxleak.field.grids import positive_number
from jaxleak.field.padding import padded_side
from jaxleak.field.patterns import Pattern
from jaxleak.field.templates import margin, padded
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.regions.region import Region, RegionLike, as_region, background_of
from jaxleak.io.regions.shapes import Area
from jaxleak.io.sky import IXPE_PIXEL, IXPE_SIDE, AngleLike, Center, SkyGrid, as_center, reproject
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL

ShapeLike = RegionLike | AngleLike | tuple[AngleLike, AngleLike]
"""A region or its file; the radius of a circle in arcsec; or the two radii of an annulus."""
Shape = Region | tuple[float, float]
"""A region, or the inner and outer radius of one that has no centre yet."""
Box = Float[np.ndarray, "2 2"]
"""The lowest (west, north), and the highest."""
Test = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Whether offsets (west, north) lie in a shape."""

_HALF_FIELD = IXPE_SIDE * IXPE_PIXEL / 2
_WINGS = 400.0  # arcsec from the centre of the map, beyond which a source's wings are dropped
_STEEP = 0.15  # change of a weight across a pixel, beyond which the pixel is subdivided
_SIDE = 2  # pixels to each side, from which a map is interpolated
# Where a subdivided pixel is sampled. On a Fibonacci lattice no two points share a row or column.
_POINTS = (np.arange(55) * np.array([[1], [34]]) % 55 + 0.5) / 55 - 0.5


@dataclass(frozen=True, eq=False)
class Window:
    """A shape on the pixels of `sky`, which are continued as far as it reaches.

    Attributes:
        weights: With these, the pixels of a smooth map at full exposure sum to what the shape
            receives of it. With a pattern, two more planes hold cos 2φ and sin 2φ as factors.
        corner: The (row, column) of their first pixel on `sky`.
    """

    name: str
    sky: SkyGrid
    test: Test
    box: Box
    pattern: Pattern | None
    weights: Float[np.ndarray, "planes h w"]
    corner: tuple[int, int]

    @property
    def area(self) -> float:
        """In arcsec², each weighted by its exposure. It holds no vignetting."""
        return float(self.weights[0].sum()) * self.sky.pixel**2

    @property
    def direction(self) -> Float[np.ndarray, " 2"]:
        """The mean (cos 2φ, sin 2φ) over that area."""
        if self.pattern is None or not self.area > 0:
            return np.array([1.0, 0.0])
        return self.weights[1:].sum((1, 2)) / self.weights[0].sum()

    @property
    def exposed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """West, north and weight of the pixels that count."""
        rows, columns = np.nonzero(self.weights[0])
        north, west = (
            (at + first - (n - 1) / 2) * self.sky.pixel
            for at, first, n in zip((rows, columns), self.corner, self.sky.shape, strict=True)
        )
        return west, north, self.weights[0, rows, columns]

    def rows(self, west: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The indices of the positions that lie in the shape."""
        (left, bottom), (right, top) = self.box
        near = np.flatnonzero((west >= left) & (west <= right) & (north >= bottom) & (north <= top))
        return near[self.test(west[near], north[near])]

    def on(self, grid: Grid) -> Float[np.ndarray, "planes ny nx"]:
        """`weights` on a grid that is concentric with `sky`."""
        image = np.zeros((len(self.weights), *grid.shape))
        first = self.corner + np.subtract(grid.shape, self.sky.shape) // 2
        start, stop = (np.clip(at, 0, grid.shape) for at in (first, first + self.weights.shape[1:]))
        if np.all(stop > start):
            there, here = (tuple(map(slice, start - at, stop - at)) for at in (0, first))
            image[:, *there] = self.weights[:, *here]
        return image


def as_shape(given: ShapeLike, name: str) -> Shape:
    """Check and read the argument `name`. A background cannot be a circle."""
    if isinstance(given, Region | str | os.PathLike):
        region = as_region(given)
        return (background_of(region) or region) if name == "background" else region
    if not np.iterable(given) and name != "background":
        return 0.0, positive_number(f"the {name}'s radius", given)
    if not np.iterable(given) or len(radii := list(given)) != 2:
        raise InputError(f"cannot use {given!r:.60} as {name}: give two radii, or a region")
    filled = name != "background" and not np.iterable(radii[0]) and radii[0] == 0
    inner = 0.0 if filled else positive_number(f"a radius of the {name}", radii[0])
    return inner, positive_number(f"a radius of the {name}", radii[1])


def shape_region(shape: Shape, center: Center) -> Region:
    """The region of `shape`, whose radii count from `center`."""
    return shape if isinstance(shape, Region) else Region.annulus(*center, *shape)


def plain_sky(center: Center) -> SkyGrid:
    """Pixels for windows that no model is summed over."""
    return SkyGrid(Grid((1, 1), STENCIL), *center)


def region_window(
    observation: Observation,
    segment: Segment,
    region: Region,
    sky: SkyGrid,
    pattern: Pattern | None = None,
) -> Window:
    """The window of `region`, without the places at which `pattern` has no angle."""
    placed = region.in_frame(segment.source.frame)

    def test(west: np.ndarray, north: np.ndarray) -> np.ndarray:
        return placed.contains_offsets(west, north, sky.center)

    return shape_window(observation, segment, region.name, test, _box(placed, sky), sky, pattern)


def shape_window(
    observation: Observation,
    segment: Segment,
    name: str,
    test: Test,
    box: Box,
    sky: SkyGrid,
    pattern: Pattern | None = None,
) -> Window:
    """The window of any shape that lies within `box`."""
    middle = np.array(sky.to_offsets(*segment.source.frame.center))
    if not np.isfinite(middle).all():  # the other side of the sky
        box, middle = np.zeros((2, 2)) + np.inf, np.zeros(2)
    box = np.clip(box, middle - _HALF_FIELD, middle + _HALF_FIELD)
    box[1] = box.max(0)

    def inside(west: np.ndarray, north: np.ndarray) -> Bool[np.ndarray, " n"]:
        found = test(west, north)
        if pattern and pattern.maps:
            found[found] = pattern.direction(*sky.to_sky(west[found], north[found])).any(0)
        return found

    def values(west: np.ndarray, north: np.ndarray) -> Float[np.ndarray, "planes ..."]:
        planes = np.zeros((3 if pattern else 1, west.size))
        own = inside(west.ravel(), north.ravel())
        if own.any():
            place = sky.to_sky(west.ravel()[own], north.ravel()[own])
            planes[:, own] = observation.exposure(segment, *place, vignetting=False)
            if pattern:
                planes[1:, own] *= pattern.direction(*place)
        return planes.reshape(len(planes), *west.shape)

    half = np.array(sky.shape[::-1]) / 2
    first, last = np.floor(box / sky.pixel + half).astype(int)
    x, y = (
        (np.arange(a, b + 2) - n) * sky.pixel for a, b, n in zip(first, last, half, strict=True)
    )
    corner = int(first[1]) - _SIDE, int(first[0]) - _SIDE
    return Window(name, sky, inside, box, pattern, _weights(values, x, y), corner)


def _box(region: Region, sky: SkyGrid) -> Box:
    """A box round a region that is placed on the sky."""
    everywhere = np.array([[-np.inf] * 2, [np.inf] * 2])
    boxes = []
    for group in region.includes or ((),):
        box = everywhere
        for shape in group:
            if isinstance(shape, Area) and shape.include and shape.outer is not None:
                limits = np.reshape(shape.outer.bounding_box.extent, (2, 2))
                west, north = np.meshgrid(*limits)
                corners = np.reshape(reproject(west, north, shape.center, sky.center), (2, 4))
                low, high = np.fmax(box[0], corners.min(1) - 1), np.fmin(box[1], corners.max(1) + 1)
                box = np.array([low, high])
        boxes.append(box)
    return np.array([np.min(boxes, 0)[0], np.max(boxes, 0)[1]])


def _weights(
    values: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, y: np.ndarray
) -> Float[np.ndarray, "planes h w"]:
    """The weights of the pixels whose corners lie at `x` and `y`, and of a rim round them.

    A pixel's covered share would blur the edge once more. So a pixel on the edge is sampled, and
    each sample lends its weight to the pixels from which the map is interpolated there.
    """
    at = values(*np.meshgrid(x, y))
    corners = np.array([at[:, :-1, :-1], at[:, 1:, :-1], at[:, :-1, 1:], at[:, 1:, 1:]])
    lit = corners[:, 0] > 0
    edge = (lit.any(0) != lit.all(0)) | (np.ptp(corners, axis=0).max(0) > _STEEP)
    if not lit.all(0).any():  # a shape this thin may slip between the corners
        near = sliding_window_view(np.pad(edge, _SIDE), (2 * _SIDE + 1,) * 2).any((2, 3))
        edge = near | (edge.size < 1024)
    weights = np.pad(corners.mean(0) * ~edge, [(0, 0), (_SIDE, _SIDE), (_SIDE, _SIDE)])

    rows, columns = np.nonzero(edge)
    west, north = (
        axis[index, None] + (step + 0.5) * (x[1] - x[0])
        for axis, index, step in zip((x, y), (columns, rows), _POINTS, strict=True)
    )
    lent = np.tensordot(values(west, north), _interpolation(), 1)
    for row, column in np.ndindex(lent.shape[2:]):
        weights[:, rows + row, columns + column] += lent[..., row, column]
    return weights


@cache
def _interpolation() -> Float[np.ndarray, "points 5 5"]:
    """Each sample's share of a pixel, from the polynomial that has the neighbours' integrals."""
    powers, pixels = np.arange(2 * _SIDE + 1), np.arange(-_SIDE, _SIDE + 1.0)[:, None]
    integrals = ((pixels + 0.5) ** (powers + 1) - (pixels - 0.5) ** (powers + 1)) / (powers + 1)
    along_x, along_y = _POINTS[..., None] ** powers @ np.linalg.inv(integrals)
    return along_y[:, :, None] * along_x[:, None, :] / _POINTS.shape[1]


def centroid(observation: Observation, *regions: Region) -> Center:
    """The centre of the exposed part of the regions."""
    for segment in observation.segments:
        sky = plain_sky(segment.source.frame.center)
        windows = [region_window(observation, segment, region, sky) for region in regions]
        *offsets, weights = np.hstack([window.exposed for window in windows])
        if weights.sum() > 0:
            return as_center(sky.to_sky(*np.average(offsets, 1, weights)))
    raise InputError(f"the region {regions[0].name} misses the field: check its position and frame")


def background_share(aperture: Window, background: Window, segment: Segment) -> float:
    """The factor on the background's events: the aperture's exposed area over its own."""
    if not background.area > 0:
        raise InputError(
            f"the background {background.name} misses the field of DU{segment.du}, or was cut "
            "out of its events: move it to where there are events, or use the uncut files"
        )
    if overlap(aperture, background) > 0.01:
        raise InputError("the background region overlaps the aperture: move it further out")
    return aperture.area / background.area


def overlap(one: Window, other: Window) -> float:
    """The share of the smaller window that lies in both, judged at the centres of the pixels."""
    if np.any(one.box[0] > other.box[1]) or np.any(other.box[0] > one.box[1]):
        return 0.0
    small, large = sorted((one, other), key=lambda window: window.area)
    west, north, _ = small.exposed
    own = small.rows(west + 1e-3, north + 2e-3)  # off any edge that the two share
    return len(large.rows(west[own] + 1e-3, north[own] + 2e-3)) / max(len(own), 1)


def covering_grid(apertures: Sequence[Window], backgrounds: Sequence[Window] = ()) -> Grid:
    """The grid, concentric with the windows' own, on which a model of them is needed."""

    def reach(windows: Sequence[Window]) -> float:
        return max((np.abs(one.exposed[:2]).max(initial=0.0) for one in windows), default=0.0)

    grid = padded(apertures[0].sky.grid)
    needed = max(reach(apertures), min(reach(backgrounds), _WINGS)) / grid.pixel + 1
    side = padded_side(math.ceil(2 * (needed - margin(grid)))) + 2 * margin(grid)
    ny, nx = (n if n >= 2 * needed else side + (side - n) % 2 for n in grid.shape)
    return Grid((ny, nx), grid.pixel)
