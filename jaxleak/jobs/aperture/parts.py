"""The sources of a field, divided into the parts that have a q and u of their own.

To unmix regions, each owns the light that starts in it. So that the rest of the source need not be
uniform, the rim round each region is an owner too, and so is all that lies further out. Those are
measured in windows of their own, and not reported.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import distance_transform_edt

from jaxleak.errors import InputError
from jaxleak.field.fitting import Field
from jaxleak.field.templates import padded
from jaxleak.field.windows import Window, overlap, shape_window
from jaxleak.infer.maps import brightest
from jaxleak.io.events.observation import Observation
from jaxleak.jobs.aperture.sums import Apertures
from jaxleak.model.grid import Grid
from jaxleak.model.sky import Point

_RIM = 40.0  # arcsec: most of what the PSF carries over a border starts this near to it
_SAMPLES = 4  # along each side of a pixel of the image
_FAINT = 1e-4  # share of the flux, below which a part is left out
_LIT = 0.95  # share of the sources' counts in the pixels that measure the outer light


class Labels(NamedTuple):
    """A number for each pixel of a grid, and one for all beyond it."""

    values: Int[np.ndarray, "ny nx"]
    pixel: float
    beyond: int

    def at(self, west: np.ndarray, north: np.ndarray) -> np.ndarray:
        row, column = (
            np.clip(np.floor(offset / self.pixel + n / 2), -1, n).astype(int)
            for offset, n in zip((north, west), self.values.shape, strict=True)
        )
        return np.pad(self.values, (0, 1), constant_values=self.beyond)[row, column]

    def holds(self, label: int, west: np.ndarray, north: np.ndarray) -> Bool[np.ndarray, " n"]:
        return self.at(west, north) == label

    def box(self, label: int) -> Float[np.ndarray, "2 2"]:
        places = np.array(Grid(self.values.shape, self.pixel).coordinates())[
            :, self.values == label
        ]
        if not places.size:
            return np.zeros((2, 2))
        return np.array([places.min(1) - self.pixel, places.max(1) + self.pixel])


@dataclass(frozen=True, eq=False)
class Parts:
    """The pieces of the image, if there is one, and then the point sources.

    Attributes:
        images: The pieces, which sum to the image at unit flux.
        direction: The pattern's (cos 2φ, sin 2φ) in the image's pixels; (1, 0) without one.
        source: The source of the field that each part belongs to.
        owner: The window that owns each. Without `outer`, it is zero.
        outer: The windows that are not reported, numbered from that of the regions on.
    """

    images: Float[np.ndarray, "pieces sy sx"] | None
    direction: Float[np.ndarray, "2 sy sx"] | None
    source: Int[np.ndarray, " parts"]
    owner: Int[np.ndarray, " parts"]
    outer: Labels | None = None

    @classmethod
    def of(cls, field: Field, apertures: Apertures, unmix: bool) -> Self:
        """The parts for the regions of one segment, which lie in the events' astrometry."""
        offset = np.mean([fit.offset for fit in field.alignments], 0)
        image, pattern, direction = field.intensity, apertures.windows[0].pattern, None
        if image is not None:
            west, north = _pixels(Grid(image.shape, field.sky.pixel), offset, 1)[..., 0]
            direction = np.array([np.ones_like(west), np.zeros_like(west)])
            if pattern:
                direction = pattern.direction(*field.sky.to_sky(west, north))
        if not unmix:
            each = np.arange(len(field.sources))
            return cls(None if image is None else image[None], direction, each, 0 * each)

        regions = apertures.windows
        _check_apart(regions)
        nearest, outer = _surroundings(field, apertures)

        def owners(places: np.ndarray) -> np.ndarray:
            west, north = places.reshape(2, -1)
            found = nearest.at(west, north)
            for index, region in enumerate(regions):
                found[region.rows(west, north)] = index
            return found.reshape(places.shape[1:])

        pieces, source, owner = [], [], []
        if image is not None:
            samples = owners(_pixels(Grid(image.shape, field.sky.pixel), offset, _SAMPLES))
            for label in np.unique(samples):
                piece = image * np.mean(samples == label, -1)
                if piece.sum() > _FAINT:
                    pieces.append(piece)
                    source.append(0)
                    owner.append(label)
        for index, point in enumerate(field.sources):
            if isinstance(point, Point):
                source.append(index)
                owner.append(owners((np.asarray(point.position) + offset)[:, None])[0])
        images = np.array(pieces) if pieces else None
        return cls(images, direction, np.array(source), np.array(owner), outer)

    def with_outer(self, observation: Observation, apertures: Apertures) -> Apertures:
        """`apertures`, with a window for every owner."""
        if self.outer is None:
            return apertures
        windows, first = list(apertures.windows), apertures.windows[0]
        for label in range(len(windows), 2 * len(windows) + 1):
            shape = "the surroundings", partial(self.outer.holds, label), self.outer.box(label)
            windows.append(
                shape_window(observation, apertures.segment, *shape, first.sky, first.pattern)
            )
        return Apertures(apertures.segment, windows, apertures.background)


def _pixels(grid: Grid, offset: np.ndarray, samples: int) -> Float[np.ndarray, "2 ny nx points"]:
    """Points in each pixel of `grid`, moved by `offset`."""
    steps = np.reshape(Grid((samples, samples), grid.pixel / samples).coordinates(), (2, 1, 1, -1))
    return np.array(grid.coordinates())[..., None] + steps + offset[:, None, None, None]


def _surroundings(field: Field, apertures: Apertures) -> tuple[Labels, Labels]:
    """Who owns the light outside the regions, and the pixels in which each of them is measured."""
    grid, count = padded(field.sky.grid), len(apertures.windows)
    west, north = _pixels(grid, np.zeros(2), _SAMPLES).reshape(2, -1)
    region = np.full(len(west), -1)
    for index, window in enumerate([*apertures.windows, *filter(None, [apertures.background])]):
        region[window.rows(west, north)] = index
    region = region.reshape(*grid.shape, -1).max(-1)

    inside = (region >= 0) & (region < count)
    distance, nearest = distance_transform_edt(~inside, grid.pixel, return_indices=True)
    rim = (distance <= _RIM) & inside.any()
    owner = np.where(rim, count + region[*nearest], 2 * count)
    sources = np.asarray(field.expected_counts - field.background_counts).sum(0)
    lit = np.pad(np.asarray(brightest(sources, _LIT)), (grid.shape[0] - len(sources)) // 2)
    measured = np.where((region < 0) & (rim | lit), owner, -1)
    return Labels(owner, grid.pixel, 2 * count), Labels(measured, grid.pixel, -1)


def _check_apart(regions: list[Window]) -> None:
    for one, other in combinations(regions, 2):
        if overlap(one, other) > 0.02:
            raise InputError(
                f"the regions {one.name} and {other.name} overlap, so they cannot be unmixed: "
                "draw them apart, or exclude one from the other"
            )
