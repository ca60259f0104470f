"""Apertures on the sky: where they lie in each segment, and the sums of the events in them."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.field.fitted import Field
from jaxleak.field.framing import Frame, frame_observation
from jaxleak.field.grids import positive_number, sky_positions
from jaxleak.field.intensity import fit_mended_field
from jaxleak.field.opening import open_observation
from jaxleak.field.options import FieldOptions
from jaxleak.field.padding import padded_side
from jaxleak.field.patterns import ROUND, Pattern, PatternLike, as_pattern, turned
from jaxleak.field.windows import SegmentView, Window
from jaxleak.io.events.columns import CHANNELS, Events
from jaxleak.io.events.observation import Observation
from jaxleak.io.maps.binning import EventTerms, sum_events
from jaxleak.io.mission import warn
from jaxleak.io.regions.region import Region, RegionLike, as_region, background_of
from jaxleak.io.sky import AngleLike, Center, CenterLike, SkyGrid, as_center, to_offsets
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL

ShapeLike = RegionLike | AngleLike | tuple[AngleLike, AngleLike]
"""A region or its file; the radius of a circle in arcsec; or the two radii of an annulus."""
AperturesLike = ShapeLike | Sequence[RegionLike]
"""One aperture, or several regions."""
Shape = Region | tuple[float, float]
"""A region, or the inner and outer radius of one that has no centre yet."""

_MARGIN = 20.0  # arcsec of map beyond the apertures
_WIDEST = 1200.0  # arcsec
_MISSING = 20.0  # events that a background region must lack before that is more than chance
_TURNS = np.array([np.diag([1, 0, 0]), np.diag([0, 1, 1]), [[0, 0, 0], [0, 0, 1], [0, -1, 0]]])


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


@dataclass(frozen=True, eq=False)
class ApertureLayout:
    """The apertures that a job was asked for.

    Attributes:
        center: The (ra, dec) from which radii count. Without one they count from the source.
        middle: That of the regions, or else `center`.
    """

    observation: Observation
    shapes: list[Shape]
    background: Shape | None
    center: Center | None
    middle: Center | None
    pattern: Pattern | None

    @classmethod
    def of(
        cls,
        observation: Observation,
        aperture: AperturesLike,
        background: ShapeLike | None,
        center: CenterLike | None,
        each: bool,
        align: PatternLike | None = None,
    ) -> Self:
        """Check and read the arguments of `measure_aperture`."""
        observation = open_observation(observation)
        listed = isinstance(aperture, list | tuple) and all(
            isinstance(one, Region | str | os.PathLike) for one in aperture
        )
        given = cast(Sequence[ShapeLike], aperture if listed else [aperture])
        shapes = [as_shape(one, "aperture") for one in given]
        if not shapes:
            raise InputError("the list of apertures is empty: give at least one region")
        if center is None and isinstance(align, str) and align in ROUND:
            center = observation.center
        middle = origin = None if center is None else as_center(center)
        pattern = None if align is None else as_pattern(align, origin)
        outside = None if background is None else as_shape(background, "background")
        if regions := [shape for shape in shapes if isinstance(shape, Region)]:
            outside, middle = outside or background_of(regions[0]), _centroid(observation, regions)
            if each:
                shapes = [part for region in regions for part in region.split()]
        return cls(observation, shapes, outside, origin or middle, middle, pattern)

    @property
    def names(self) -> list[str]:
        return [one.name if isinstance(one, Region) else _radii(*one) for one in self.shapes]

    def frame(self, options: FieldOptions) -> Frame:
        """Maps of the image, or else maps that hold the point sources and the apertures."""
        if options.intensity is None:
            points = sky_positions(options.point_sources)
            middle = points[0] if points else self.middle
            reach = [np.abs(to_offsets(*point, points[0])).max() for point in points]
            if middle and self.center:
                view = SegmentView(self.observation, self.observation.segments[0], _plain(middle))
                reach += [view.region_window(_region(s, self.center)).reach for s in self.shapes]
            else:
                reach += [cast(tuple[float, float], shape)[1] for shape in self.shapes]
            width = min(2 * (np.nanmax(reach) + _MARGIN), _WIDEST)
            size = STENCIL * padded_side(math.ceil(width / STENCIL))
            options = replace(options, center=middle, size=size)
        return frame_observation(self.observation, options).with_padding()

    def place(self, frame: Frame | None, field: Field | None) -> list[SegmentApertures]:
        """The windows of each segment. Without a `frame`, the layout must have a `center`.

        With an image or named points, regions are in their astrometry, and the `field` tells how
        far each segment's events lie from it. Otherwise they are in that of the events.
        """
        segments = frame.wide.segments if frame else self.observation.segments
        center = cast(Center, self.center or (frame and frame.reference))
        sky, placed = frame.sky if frame else _plain(center), []
        for index, segment in enumerate(segments):
            view, source = SegmentView(self.observation, segment, sky), center
            if field and frame:
                row = field.segments()[index]
                if frame.anchored:
                    view = view._replace(offset=np.array([row["west"], row["north"]]))
                else:
                    source = self.center or (row["ra"], row["dec"])
            windows = [view.region_window(_region(s, source), self.pattern) for s in self.shapes]
            outside = (
                view.region_window(_region(self.background, source)) if self.background else None
            )
            placed.append(SegmentApertures(view, windows, outside, self.pattern))
        return placed


def fit_frame(
    frame: Frame,
    options: FieldOptions,
    mend: bool | None,
    from_counts: bool | None,
) -> Field:
    """The shared fit, which the caller is to `check_field`.

    `mend` and `from_counts` are a job's `fit_intensity` and `from_counts`.
    """
    return fit_mended_field(frame, options, bool(mend) if from_counts is False else mend)


class Probe(NamedTuple):
    """Further `totals` of events, and their `terms` for events with their weights and bins."""

    totals: np.ndarray
    terms: Callable[[Events, np.ndarray, np.ndarray], EventTerms]


class WindowSums(NamedTuple):
    """With s = w · (1, Q, U) for each event of weight w, turned by the pattern if there is one.

    The cells are (windows, bins, channels). The background's window, if there is one, is the last.

    Attributes:
        counts: The number of events.
        modulated: Σ w · W_NN. It means nothing if the events lack that column.
        first: Σ s.
        second: Σ s sᵀ, which is the covariance of `first`.
    """

    counts: Float[np.ndarray, "*cells"]
    modulated: Float[np.ndarray, "*cells"]
    first: Float[np.ndarray, "3 *cells"]
    second: Float[np.ndarray, "3 3 *cells"]


@dataclass(frozen=True, eq=False)
class SegmentApertures:
    """One segment's `windows`, and that of its background."""

    view: SegmentView
    windows: list[Window]
    background: Window | None
    pattern: Pattern | None

    @property
    def turns(self) -> Float[np.ndarray, "planes 3 3"]:
        """What each plane of the windows' weights takes from (I, Q, U) into (I, Q′, U′)."""
        return _TURNS if self.pattern else np.eye(3)[None]

    @cached_property
    def shares(self) -> Float[np.ndarray, "windows planes"]:
        """The sums of each window's weights, over that of the background's; zero without one.

        The background's polarization is the same all over a detector. So it is measured as it
        is, and turned by the mean direction of the pattern in the window.
        """
        sums, outside = np.array([one.weights.sum((1, 2)) for one in self.windows]), self.background
        if outside is None:
            return 0 * sums
        if not outside.area > 0:
            raise InputError(
                f"the background {outside.name} misses the field of DU{self.view.segment.du}, or "
                "was cut out of its events: move it to where there are events, or use the uncut "
                "files"
            )
        if max(map(outside.overlap, self.windows)) > 0.01:
            raise InputError("the background region overlaps the aperture: move it further out")
        return sums / outside.weights.sum()

    def net_weights(
        self, grid: Grid, shift: tuple[int, int]
    ) -> Float[np.ndarray, "windows planes ny nx"]:
        """The windows' weights on a map, less those of the background."""
        weights = np.array([window.on(grid, shift) for window in self.windows])
        if self.background:
            weights -= np.float32(self.shares[..., None, None]) * self.background.on(grid, shift)
        return weights

    def sums(
        self,
        column: str | None,
        bins: int = 1,
        place: Callable[[Events], tuple[Events, np.ndarray]] | None = None,
        probe: Probe | None = None,
    ) -> WindowSums:
        """Read the segment's events once, for all windows.

        Args:
            column: That of the events' weights, if they have any.
            bins: The number of bins of phase and time.
            place: It gives the events that lie in a bin, and the bin of each.
            probe: Further totals to fill in the same pass.
        """
        (observation, segment, sky, offset), share = self.view, self.shares[:, 0].sum()
        windows = [*self.windows, *filter(None, [self.background])]

        def terms(chunk: Events) -> Iterator[EventTerms]:
            events, index = place(chunk) if place else (chunk, np.zeros(len(chunk), np.intp))
            weight = getattr(events, column) if column else np.ones(len(events))
            cells = index * CHANNELS + events.channel
            west, north = events.x - offset[0], events.y - offset[1]
            for window in windows:
                rows = window.rows(west, north)
                own, q, u = weight[rows], events.q[rows], events.u[rows]
                if self.pattern and window is not self.background:
                    q, u = turned(
                        q, u, self.pattern.direction(*sky.to_sky(west[rows], north[rows]))
                    )
                yield cells[rows], _moments(own, q, u, events.columns().get("w_nn", weight)[rows])
            if probe:
                yield probe.terms(events, weight, index)

        found = np.zeros((len(windows), 14, bins, CHANNELS))
        sum_events(
            observation, segment, sky.center, [*found, probe.totals] if probe else [*found], terms
        )
        if self.background and not found[-1].any() and found[:, 0].sum() > _MISSING * share:
            warn(
                f"the background {self.background.name} holds no events in DU{segment.du}, so "
                "nothing is subtracted: if the events were cut to a region, use the uncut files"
            )
        found = found.swapaxes(0, 1)
        return WindowSums(found[0], found[1], found[2:5], found[5:].reshape(3, 3, *found.shape[1:]))


def _moments(w: np.ndarray, q: np.ndarray, u: np.ndarray, mu: np.ndarray) -> Iterable[np.ndarray]:
    """The terms of `WindowSums`."""
    first = w, w * q, w * u
    return np.ones_like(w), w * mu, *first, *(a * b for a in first for b in first)


def _centroid(observation: Observation, regions: Sequence[Region]) -> Center:
    """The centre of the exposed part of the regions."""
    for segment in observation.segments:
        view = SegmentView(observation, segment, _plain(segment.source.frame.center))
        *offsets, weights = np.hstack([view.region_window(one).exposed for one in regions])
        if weights.sum() > 0:
            return as_center(view.sky.to_sky(*np.average(offsets, 1, weights)))
    raise InputError(f"the region {regions[0].name} misses the field: check its position and frame")


def _plain(center: Center) -> SkyGrid:
    """Pixels for windows that no model is summed over."""
    return SkyGrid(Grid((1, 1), STENCIL), *center)


def _region(shape: Shape, center: Center) -> Region:
    return shape if isinstance(shape, Region) else Region.annulus(*center, *shape)


def _radii(inner: float, outer: float) -> str:
    return f"{inner:g} to {outer:g} arcsec" if inner else f"{outer:g} arcsec"
