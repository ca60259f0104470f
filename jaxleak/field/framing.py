"""From a job's inputs to the maps and sources that it fits: choose the sky grid, and bin on it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.emission import checked_image
from jaxleak.field.footprint import with_footprint
from jaxleak.field.grids import (
    choose_sky,
    image_on_grid,
    positive_number,
    sky_positions,
    source_shape,
    without_points,
)
from jaxleak.field.opening import open_observation
from jaxleak.field.options import FieldOptions
from jaxleak.field.padding import Padding, margin, pad, padded
from jaxleak.field.search import OVERVIEW, find_source, overview
from jaxleak.infer.formula import Value
from jaxleak.io.events.columns import as_band
from jaxleak.io.events.observation import Observation, ObservationLike
from jaxleak.io.images.sky_image import SkyImage
from jaxleak.io.maps.binning import StokesMaps, bin_events, with_own_noise
from jaxleak.io.maps.reading import as_events_or_maps
from jaxleak.io.maps.weights import weight_name
from jaxleak.io.sky import IXPE_PIXEL, IXPE_SIDE, Center, SkyGrid, as_center, to_offsets, to_sky
from jaxleak.model.canvas import Canvas
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.params import CHANNEL
from jaxleak.model.sky import Image, Point, Source
from jaxleak.progress import stage
from jaxleak.units import in_unit

MapsLike = ObservationLike | StokesMaps
"""An observation, or maps that are already binned: `StokesMaps`, or ixpeobssim's files."""

BAND = (2.0, 8.0)
_MAPS = ("stokes", "counts", "w2", "w2_i", "exposure", "coverage", "bands")

Shift = tuple[int, int]
"""Whole pixels (west, north)."""


@dataclass(frozen=True, eq=False)
class Frame:
    """Binned maps and the sources in them, before any fit.

    Attributes:
        sky: The grid of the results.
        wide: The maps on that grid and a margin round it, in which an offset can be found.
            Their exposure holds no vignetting, which the model applies to the sources.
        sources: At unit flux on that grid: the image, if there is one, and then the points.
        point_sources: The (ra, dec) of the latter.
        reference: The position whose offset is reported: the image's centre, or the first point.
        anchored: Whether the sources have an astrometry of their own, to which the maps move.
        settings: What was asked for, as JSON can hold it.
        observation: The events in the band, unless the maps were already binned.
        known: The share of each pixel of the image that its telescope saw.
        shown: In a padded frame, the grid that was asked for. The rest of `sky` has no exposure.
        named: Whether the user has said where the sources are, so that a neighbour may be added.
        positions: For some of the points, by their place in `sources`: how far they are moved.
        added: How many of the points, which come last, the fit has added.
    """

    sky: SkyGrid
    wide: StokesMaps
    sources: list[Source]
    point_sources: tuple[Center, ...]
    reference: Center
    anchored: bool
    settings: dict[str, Any]
    observation: Observation | None
    known: np.ndarray | None
    shown: SkyGrid | None = None
    named: bool = False
    positions: Mapping[int, tuple[Value, Value]] = field(default_factory=dict)
    added: int = 0

    @property
    def canvas(self) -> Canvas:
        """The pixels of `wide`, on which the model draws the sources."""
        return Canvas(self.sky.grid, (self.wide.sky.shape[0] - self.sky.shape[0]) // 2)

    @property
    def used(self) -> np.ndarray:
        """The pixels of `sky` that are no padding."""
        return pad(np.ones((self.shown or self.sky).shape, bool), self.sky.shape)

    def maps(self, shifts: Sequence[Shift]) -> StokesMaps:
        """The maps on `sky`, each segment's taken `shifts` pixels (west, north) from the centre."""

        def cut(whole: np.ndarray) -> np.ndarray:
            pairs = zip(whole, shifts, strict=True)
            return np.stack([window(one, self.sky.shape, at) for one, at in pairs]) * self.used

        return _each_map(self.wide, self.sky, cut)

    def with_padding(self) -> "Frame":
        """The same on one of a few grids, which gives the same fits and seldom compiles."""
        padding = Padding(self.sky)
        sky, wide = padding.sky, padded(padding.grid)
        return replace(
            self,
            sky=sky,
            wide=_each_map(self.wide, replace(sky, grid=wide), lambda maps: pad(maps, wide.shape)),
            sources=[padding.source(source) for source in self.sources],
            known=None if self.known is None else padding.image(self.known, 1.0),
            shown=self.sky,
        )


def frame_observation(
    observation: MapsLike, options: FieldOptions | None = None, **changes: Any
) -> Frame:
    """Read, place and bin."""
    options = replace(options or FieldOptions(), **changes)
    intensity, center, weights = options.intensity, options.center, options.weights
    pixel = in_unit(options.pixel, "arcsec")
    points = sky_positions(options.point_sources)
    radius = positive_number("point_radius", options.point_radius)
    data = _open(observation, options.band, weights, pixel)
    band = data.band if isinstance(data, StokesMaps) else data.cuts.band
    target = data.sky.center if isinstance(data, StokesMaps) else data.center
    image = None if intensity is None else checked_image(intensity, band or BAND, center or target)
    anchored = image is not None or bool(points)

    if center is None and image is None:
        points = points or (_brightest(data),)
        center = points[0]
    pixel = data.sky.pixel if isinstance(data, StokesMaps) else pixel
    sky = choose_sky(image, pixel, options.size, center)
    if isinstance(data, StokesMaps):
        sky, wide = _cut_out(with_footprint(_for_fits(data)), sky)
    else:
        _check_overlap(data, sky, image)
        wide = bin_events(data, replace(sky, grid=padded(sky.grid)), band=band, weights=weights)
    wide = _usable(_for_fits(wide), sky)

    if image is None and not points:
        counts = window(wide.counts.sum(0), sky.shape)
        points = (_position(*sky.to_sky(*find_source(counts, sky.grid))),)
    offsets = _offsets(points, sky)
    sources: list[Source] = [Point(offset) for offset in offsets]
    if image is not None:
        sources.insert(
            0, Image(without_points(image_on_grid(image, sky), sky.pixel, offsets, radius))
        )
    settings = {
        "intensity": image and image.name,
        "intensity_background": image and image.removed,
        "point_sources": points,
        "point_radius": radius,
        "band": band,
        "weights": wide.weights,
        "pixel": sky.pixel,
    }
    reference = points[0] if image is None else image.center
    events = data if isinstance(data, Observation) else None
    known = None if image is None else image.known(sky, source_shape(image, sky))
    return Frame(
        sky, wide, sources, points, reference, anchored, settings, events, known, named=anchored
    )


def _open(
    given: MapsLike, band: tuple[float, float] | None, weights: str | None, pixel: float | None
) -> Observation | StokesMaps:
    given = as_events_or_maps(given, band)
    if isinstance(given, Observation):
        return open_observation(given).select(
            band=(given.cuts.band or BAND) if band is None else band
        )
    low, high = given.band if band is None else np.add(as_band(band), (-CHANNEL, CHANNEL))
    if not low <= given.band[0] < given.band[1] <= high:
        raise InputError(f"the maps are already binned, in {given.band} keV: leave out the band")
    if pixel is not None and not math.isclose(pixel, given.sky.pixel, rel_tol=1e-3):
        raise InputError(
            f"the maps are already binned, at {given.sky.pixel:.4g} arcsec: leave out the pixel, "
            "or give the event files"
        )
    if weights is not None and weight_name(weights) != given.weights:
        raise InputError(
            f"the maps are already binned, with weights {given.weights}: leave out the weights, "
            "or give the event files"
        )
    return given


def _for_fits(maps: StokesMaps) -> StokesMaps:
    """With the events' own noise, and an exposure that holds no vignetting."""
    maps = with_own_noise(maps)
    return maps if maps.coverage is None else replace(maps, exposure=maps.coverage, coverage=None)


def _position(ra: np.ndarray, dec: np.ndarray) -> Center:
    return as_center((ra, dec))


def _brightest(data: Observation | StokesMaps) -> Center:
    """Where the brightest compact source of the whole field lies."""
    if isinstance(data, StokesMaps):
        return _position(*data.sky.to_sky(*find_source(data.counts.sum(0), data.sky.grid)))
    with stage("Finding the source"):
        counts = np.sum([overview(data, segment, data.center) for segment in data.segments], 0)
    if not counts.any():
        raise data.no_events()
    west, north = find_source(counts, OVERVIEW)
    return _position(*to_sky(west, north, data.center))


def _check_overlap(observation: Observation, sky: SkyGrid, image: SkyImage | None) -> None:
    """Refuse a map that lies off every detector, before any event is read."""
    reach = (IXPE_SIDE * IXPE_PIXEL + max(sky.shape) * sky.pixel) / 2
    offsets = [sky.to_offsets(*segment.source.frame.center) for segment in observation.segments]
    if not np.any(np.abs(offsets).max(1) < reach):
        raise _misses(sky, observation.center, image)


def _misses(sky: SkyGrid, target: Center, image: SkyImage | None = None) -> InputError:
    name, cure = (f"the image {image.name}", "its WCS") if image else ("the map", "its centre")
    return InputError(
        f"{name} at ({sky.ra:.4f}, {sky.dec:.4f}) misses the observed field at "
        f"({target[0]:.4f}, {target[1]:.4f}): check {cure}, and that it is of this target"
    )


def _cut_out(maps: StokesMaps, wanted: SkyGrid) -> tuple[SkyGrid, StokesMaps]:
    """The part of binned maps that is nearest to `wanted`, and the maps on it and its margin."""
    whole, pixel = np.array(maps.sky.shape), maps.sky.pixel
    middle = np.array(maps.sky.to_offsets(*wanted.center))[::-1] / pixel + (whole - 1) / 2
    if not np.all(np.abs(middle - (whole - 1) / 2) < (whole + wanted.shape) / 2):
        raise _misses(wanted, maps.sky.center)
    shape = np.minimum(wanted.shape, whole)
    first = np.clip(np.round(middle - (shape - 1) / 2), 0, whole - shape).astype(int)
    north, west = (first + (shape - whole) / 2) * pixel
    grid = Grid((shape[0], shape[1]), pixel)
    sky = SkyGrid(grid, *_position(*maps.sky.to_sky(west, north)))
    (ny, nx), extra = padded(grid).shape, margin(grid)

    def cut(array: np.ndarray) -> np.ndarray:
        array = np.pad(array, [(0, 0)] * (array.ndim - 2) + [(extra, extra)] * 2)
        return array[..., first[0] : first[0] + ny, first[1] : first[1] + nx]

    return sky, _each_map(maps, replace(sky, grid=padded(grid)), cut)


def _each_map(
    maps: StokesMaps, sky: SkyGrid, change: Callable[[np.ndarray], np.ndarray]
) -> StokesMaps:
    arrays: dict[str, Any] = {name: getattr(maps, name) for name in _MAPS}
    arrays = {name: change(array) for name, array in arrays.items() if array is not None}
    return replace(maps, sky=sky, **arrays)


def _usable(wide: StokesMaps, sky: SkyGrid) -> StokesMaps:
    """The maps without the events of pixels that have no exposure, which no model can predict."""
    lit = wide.exposure > 0
    wide = _each_map(wide, wide.sky, lambda a: a * (lit[:, None] if a.ndim == 4 else lit))
    for du, counts in zip(wide.du, wide.counts, strict=True):
        if not counts.any():
            raise InputError(
                f"DU{du} has no events on the map round ({sky.ra:.4f}, {sky.dec:.4f}): check the "
                "position, or leave that detector out"
            )
    return wide


def _offsets(points: tuple[Center, ...], sky: SkyGrid) -> np.ndarray:
    offsets = np.array([to_offsets(*point, sky.center) for point in points]).reshape(-1, 2)
    reach = np.array(padded(sky.grid).shape[::-1]) * sky.pixel / 2
    for point, offset in zip(points, offsets, strict=True):
        if not np.all(np.abs(offset) < reach):
            raise InputError(
                f"the point source at {point} is off the map round ({sky.ra:.4f}, {sky.dec:.4f}): "
                "give its (ra, dec) in degrees, or a larger size"
            )
    return offsets
