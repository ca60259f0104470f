"""Parts of the sky: the union of the included shapes, minus every excluded one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.fits_files import as_path
from jaxleak.io.regions import shapes as region_shapes
from jaxleak.io.regions.shapes import Area
from jaxleak.io.regions.syntax import Term, read_terms
from jaxleak.io.sky import Center, PixelFrame, as_center, to_offsets
from jaxleak.output import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """A part of the sky, from `read_region`, `circle` or `annulus`.

    Each entry of `includes` and `excludes` is the intersection of its shapes. With no `includes`,
    the region is the whole sky minus the `excludes`.
    """

    name: str
    includes: tuple[tuple[Area | Term, ...], ...]
    excludes: tuple[tuple[Area | Term, ...], ...] = ()

    @classmethod
    def circle(cls, ra: float, dec: float, radius: float) -> Region:
        """Within `radius` arcsec of (ra, dec), in degrees."""
        return replace(cls.annulus(ra, dec, 0, radius), name=f'circle({ra}, {dec}, {radius}")')

    @classmethod
    def annulus(cls, ra: float, dec: float, inner: float, outer: float) -> Region:
        """From `inner` to `outer` arcsec round (ra, dec), in degrees."""
        if not 0 <= inner < outer <= math.inf:
            raise InputError(f"no region has the radii {inner} to {outer}: give 0 <= inner < outer")
        ring = region_shapes.ring(as_center((ra, dec)), float(inner), float(outer))
        return cls(f'annulus({ra}, {dec}, {inner}", {outer}")', ((ring,),))

    def in_frame(self, pixels: PixelFrame | None) -> Region:
        """This region, with its image and physical coordinates taken as an event list's pixels."""
        includes, excludes = (
            tuple(tuple(_area(shape, pixels) for shape in group) for group in groups)
            for groups in (self.includes, self.excludes)
        )
        return Region(self.name, includes, excludes)

    def contains(self, ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
        """Whether each position, in ICRS degrees, lies in the region."""
        placed = self.in_frame(None)
        shapes = [_area(s, None) for group in placed.includes + placed.excludes for s in group]
        center = shapes[0].center if shapes else (0.0, 0.0)
        return placed.contains_offsets(*to_offsets(ra, dec, center), center)

    def contains_offsets(self, west: ArrayLike, north: ArrayLike, center: Center) -> np.ndarray:
        """The same for offsets in arcsec from `center`."""
        west, north = np.broadcast_arrays(west, north)
        x, y = west.ravel(), north.ravel()

        def within(groups: tuple[tuple[Area | Term, ...], ...]) -> np.ndarray:
            found = np.zeros(x.size, bool)
            for group in groups:
                parts = [_area(shape, None).contains(x, y, center) for shape in group]
                found |= np.logical_and.reduce(parts).astype(bool)
            return found

        return (within(self.includes or ((),)) & ~within(self.excludes)).reshape(west.shape)

    def __repr__(self) -> str:
        return f"Region({self.name})"


def _area(shape: Area | Term, pixels: PixelFrame | None) -> Area:
    return shape if isinstance(shape, Area) else region_shapes.area(shape, pixels)


def read_region(path: PathLike) -> Region:
    """A DS9 or CIAO region file, in sky, image or physical coordinates."""
    file = as_path(path)
    includes: list[list[Term]] = []
    excludes: list[list[Term]] = []
    for term in read_terms(file):
        shapes = [] if term.shape == "field" else [term]
        for shape in shapes:
            region_shapes.check(shape)
        if term.joined and includes:
            includes[-1] += shapes
        else:
            (includes if term.include else excludes).append(shapes)
    return Region(str(file), tuple(map(tuple, includes)), tuple(map(tuple, excludes)))


RegionLike = Region | PathLike
"""A `Region`, or the file that `read_region` takes."""


def as_region(region: RegionLike) -> Region:
    """`region` itself, or what `read_region` makes of it."""
    return region if isinstance(region, Region) else read_region(region)
