"""Where the rows of a table lie on the sky: their regions, the background, and the pattern."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.padding import padded_side
from jaxleak.field.patterns import ROUND, Pattern, PatternLike, as_pattern
from jaxleak.field.windows import (
    Shape,
    ShapeLike,
    as_shape,
    centroid,
    plain_sky,
    region_window,
    shape_region,
)
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.regions.region import Region, RegionLike, background_of
from jaxleak.io.sky import Center, CenterLike, SkyGrid, as_center, to_offsets
from jaxleak.jobs.aperture.sums import Apertures
from jaxleak.model.psf import STENCIL

AperturesLike = ShapeLike | Sequence[RegionLike]
"""One aperture, or several regions."""

_MARGIN = 20.0  # arcsec of map beyond the apertures
_WIDEST = 1200.0  # arcsec


@dataclass(frozen=True, eq=False)
class Layout:
    """The shapes, whose radii count from `center`; or, without one, from the source."""

    shapes: list[Shape]
    background: Shape | None
    center: Center | None
    pattern: Pattern | None

    @classmethod
    def of(
        cls,
        observation: Observation,
        aperture: AperturesLike,
        background: ShapeLike | None,
        center: CenterLike | None,
        align: PatternLike | None,
        each: bool,
    ) -> Self:
        """Check and read a job's arguments."""
        listed = isinstance(aperture, list | tuple) and all(
            isinstance(one, Region | str | os.PathLike) for one in aperture
        )
        given = cast(Sequence[ShapeLike], aperture if listed else [aperture])
        shapes = [as_shape(one, "aperture") for one in given]
        if not shapes:
            raise InputError("the list of apertures is empty: give at least one region")
        regions = [shape for shape in shapes if isinstance(shape, Region)]
        if background is None and regions:
            background = background_of(regions[0])
        if each and regions:
            shapes = [part for region in regions for part in region.split()]

        middle = None if center is None else as_center(center)
        if middle is None and isinstance(align, str) and align in ROUND:
            middle = observation.center
        pattern = None if align is None else as_pattern(align, middle)
        if middle is None and regions:
            middle = centroid(observation, *regions)
        outside = None if background is None else as_shape(background, "background")
        return cls(shapes, outside, middle, pattern)

    @property
    def names(self) -> list[str]:
        return [
            shape.name if isinstance(shape, Region) else _radii(*shape) for shape in self.shapes
        ]

    def map_center(self, observation: Observation) -> Center | None:
        """The middle of the apertures, unless they follow the source."""
        regions = [shape for shape in self.shapes if isinstance(shape, Region)]
        return centroid(observation, *regions) if regions else self.center

    def map_size(
        self, observation: Observation, middle: Center | None, points: Sequence[Center]
    ) -> float:
        """The width of a map round `middle`, or round the source, that holds them and `points`."""
        reach = [0.0]
        for shape in self.shapes:
            if middle is None or self.center is None:
                reach.append(0.0 if isinstance(shape, Region) else shape[1])
                continue
            region, sky = shape_region(shape, self.center), plain_sky(middle)
            window = region_window(observation, observation.segments[0], region, sky)
            reach.append(np.abs(window.exposed[:2]).max(initial=0.0))
        if middle is not None:
            reach += [np.abs(to_offsets(*point, middle)).max() for point in points]
        width = min(2 * (np.nanmax(reach) + _MARGIN), _WIDEST)
        return STENCIL * padded_side(math.ceil(width / STENCIL))

    def apertures(
        self, observation: Observation, segment: Segment, sky: SkyGrid, source: Center
    ) -> Apertures:
        """The windows of a segment that sees the source at `source`."""
        center, place = self.center or source, (observation, segment)
        windows = [
            region_window(*place, shape_region(shape, center), sky, self.pattern)
            for shape in self.shapes
        ]
        if self.background is None:
            return Apertures(segment, windows, None)
        outside = region_window(*place, shape_region(self.background, center), sky)
        return Apertures(segment, windows, outside)


def _radii(inner: float, outer: float) -> str:
    return f"{inner:g} to {outer:g} arcsec" if inner else f"{outer:g} arcsec"
