"""A region as one segment saw it: its exposed area, its events, and its weights on a map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxleak.field.patterns import Pattern
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.regions.region import Region
from jaxleak.io.regions.shapes import Area
from jaxleak.io.sky import IXPE_PIXEL, IXPE_SIDE, SkyGrid, reproject
from jaxleak.model.grid import Grid

Box = Float[np.ndarray, "2 2"]
"""The lowest (west, north), and the highest."""
Test = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Whether offsets (west, north) lie in a shape."""

_HALF_FIELD = IXPE_SIDE * IXPE_PIXEL / 2
_STEEP = 0.15  # change of a weight across a pixel, beyond which the pixel is subdivided
_SIDE = 2  # pixels to each side, from which a map is interpolated
# Where a subdivided pixel is sampled. On a Fibonacci lattice no two points share a row or column.
_POINTS = (np.arange(55) * np.array([[1], [34]]) % 55 + 0.5) / 55 - 0.5


class SegmentView(NamedTuple):
    """How a segment sees the sky on which regions are drawn.

    Attributes:
        sky: The pixels of the events' maps. All offsets count from its centre.
        offset: Where the events lie from their place on that sky, in arcsec (west, north).
    """

    observation: Observation
    segment: Segment
    sky: SkyGrid
    offset: Float[np.ndarray, " 2"] = np.zeros(2)

    def region_window(self, region: Region, pattern: Pattern | None = None) -> "Window":
        """The window of `region`."""
        placed = region.in_frame(self.segment.source.frame)

        def test(west: np.ndarray, north: np.ndarray) -> np.ndarray:
            return placed.contains_offsets(west, north, self.sky.center)

        return self.window(region.name, test, _box(placed, self.sky), pattern)

    def window(self, name: str, test: Test, box: Box, pattern: Pattern | None) -> "Window":
        """The window of any shape within `box`, less the places at which `pattern` has no angle."""
        observation, segment, sky, offset = self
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
            places = np.reshape([west, north], (2, -1))
            own = inside(*places)
            if own.any():
                seen = sky.to_sky(*places[:, own] + offset[:, None])
                planes[:, own] = observation.exposure(segment, *seen, vignetting=False)
                if pattern:
                    planes[1:, own] *= pattern.direction(*sky.to_sky(*places[:, own]))
            return planes.reshape(len(planes), *west.shape)

        origin = offset + np.array(sky.shape[::-1]) * sky.pixel / 2
        first, last = np.floor((box + origin) / sky.pixel).astype(int)
        x, y = (np.arange(first[n], last[n] + 2) * sky.pixel - origin[n] for n in (0, 1))
        weights = _weights(values, x, y)
        rows, columns = np.nonzero(weights[0])
        centres = np.array([columns, rows]).T + first - _SIDE + 0.5
        exposed = np.vstack([(centres * sky.pixel - origin).T, weights[0, rows, columns]])
        return Window(name, sky, inside, box, weights, first[::-1] - _SIDE, exposed)


@dataclass(frozen=True, eq=False)
class Window:
    """A shape on the pixels of `sky`, which are continued as far as it reaches.

    Attributes:
        weights: With these, the pixels of a smooth map of the events, at full exposure, sum to what
            the shape receives. With a pattern, two more planes hold cos 2φ and sin 2φ as factors.
        corner: The (row, column) of their first pixel on `sky`.
        exposed: West, north and weight of the pixels that count. Like `test` and `box`, these
            offsets are on the sky on which the shape was drawn.
    """

    name: str
    sky: SkyGrid
    test: Test
    box: Box
    weights: Float[np.ndarray, "planes h w"]
    corner: np.ndarray
    exposed: Float[np.ndarray, "3 pixels"]

    @property
    def area(self) -> float:
        """In arcsec², each weighted by its exposure. It holds no vignetting."""
        return float(self.weights[0].sum()) * self.sky.pixel**2

    @property
    def reach(self) -> float:
        """How far it extends from the centre of `sky` along either axis, in arcsec."""
        return np.abs(self.exposed[:2]).max(initial=0.0)

    def rows(self, west: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The indices of the offsets that lie in the shape."""
        (left, bottom), (right, top) = self.box
        near = np.flatnonzero((west >= left) & (west <= right) & (north >= bottom) & (north <= top))
        return near[self.test(west[near], north[near])]

    def on(self, grid: Grid, shift: tuple[int, int]) -> Float[np.ndarray, "planes ny nx"]:
        """`weights` on a grid whose centre lies `shift` pixels (west, north) from that of `sky`."""
        image = np.zeros((len(self.weights), *grid.shape), np.float32)
        first = self.corner - shift[::-1] + np.subtract(grid.shape, self.sky.shape) // 2
        start, stop = (np.clip(at, 0, grid.shape) for at in (first, first + self.weights.shape[1:]))
        if np.all(stop > start):
            there, here = (tuple(map(slice, start - at, stop - at)) for at in (0, first))
            image[:, *there] = self.weights[:, *here]
        return image

    def overlap(self, other: "Window") -> float:
        """The share of the smaller window that lies in both, judged at the pixels' centres."""
        if np.any(self.box[0] > other.box[1]) or np.any(other.box[0] > self.box[1]):
            return 0.0
        small, large = sorted((self, other), key=lambda window: window.area)
        places = small.exposed[:2] + [[1e-3], [2e-3]]  # off any edge that the two share
        own = small.rows(*places)
        return len(large.rows(*places[:, own])) / max(len(own), 1)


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
