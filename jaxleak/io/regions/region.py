"""Parts of the sky, from shapes that are combined as DS9 or CIAO combines them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.fits_files import split_extension
from jaxleak.io.mission import warn
from jaxleak.io.regions import shapes as region_shapes
from jaxleak.io.regions.shapes import Area
from jaxleak.io.regions.syntax import RegionTerm, read_terms
from jaxleak.io.regions.tables import table_as_text
from jaxleak.io.sky import AngleLike, Center, PixelFrame, as_arcsec, as_center, to_offsets
from jaxleak.io.text_files import is_fits, read_lines
from jaxleak.output import PathLike

Groups = tuple[tuple[Area | RegionTerm, ...], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """A part of the sky, from `read_region`, `circle` or `annulus`.

    It is the union of the `includes` minus that of the `excludes`, and each entry of either is the
    intersection of its shapes. With no `includes`, it is the whole sky minus the `excludes`.
    """

    name: str
    includes: Groups
    excludes: Groups = ()
    _labels: tuple[str, ...] = ()
    _background: Region | None = None

    @classmethod
    def circle(cls, ra: AngleLike, dec: AngleLike, radius: AngleLike) -> Region:
        """The circle of `radius` arcsec round (ra, dec) in degrees. Astropy angles work too."""
        (ra, dec), radius = as_center((ra, dec)), as_arcsec(radius, "radius")
        return replace(cls.annulus(ra, dec, 0, radius), name=f'circle({ra}, {dec}, {radius:g}")')

    @classmethod
    def annulus(cls, ra: AngleLike, dec: AngleLike, inner: AngleLike, outer: AngleLike) -> Region:
        """The annulus from `inner` to `outer` arcsec round (ra, dec), given as for `circle`."""
        ra, dec = as_center((ra, dec))
        inner, outer = as_arcsec(inner, "inner"), as_arcsec(outer, "outer")
        if not 0 <= inner < outer <= math.inf:
            raise InputError(f"no region has the radii {inner} to {outer}: give 0 <= inner < outer")
        ring = region_shapes.ring((ra, dec), inner, outer)
        return cls(f'annulus({ra}, {dec}, {inner:g}", {outer:g}")', ((ring,),))

    def split(self) -> list[Region]:
        """A region for each included shape of the file, less the exclusions that apply to it.

        Each is named by its DS9 text, or else by its first tag, or else by its number from 1. Each
        ring and sector of a shape that has several is a region, as "NAME part 1" and so on: from
        the inside outwards, and then sector by sector. A composite stays one region.
        """
        figures: dict[str, list[Groups]] = {}
        for label, group in zip(self._labels, self.includes, strict=False):
            own, first = figures.setdefault(label, []), group[0] if group else None
            if isinstance(first, RegionTerm) and first.include and not first.composite:
                cells = np.ndindex(region_shapes.divisions(first))
                own += [((replace(first, part=(i, j)), *group[1:]),) for i, j in cells]
            else:
                own[:] = [(*sum(own, ()), group)]
        return [
            Region(label if len(parts) == 1 else f"{label} part {n}", groups, self.excludes)
            for label, parts in figures.items()
            for n, groups in enumerate(parts, 1)
        ] or [self]

    def in_frame(self, pixels: PixelFrame | None) -> Region:
        """This region, with its image and physical coordinates taken as an event list's pixels."""
        includes, excludes = (
            tuple(tuple(_area(shape, pixels) for shape in group) for group in groups)
            for groups in (self.includes, self.excludes)
        )
        _check_order(self.includes, includes)
        return replace(self, includes=includes, excludes=excludes)

    def contains(self, ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
        """Whether each position `ra`, `dec`, in ICRS degrees, lies in the region."""
        placed = self.in_frame(None)
        shapes = [_area(s, None) for group in placed.includes + placed.excludes for s in group]
        center = shapes[0].center if shapes else (0.0, 0.0)
        return placed.contains_offsets(*to_offsets(ra, dec, center), center)

    def contains_offsets(self, west: ArrayLike, north: ArrayLike, center: Center) -> np.ndarray:
        """Whether each offset, in arcsec from `center` (ra, dec), lies in the region."""
        west, north = np.broadcast_arrays(west, north)
        x, y = west.ravel(), north.ravel()

        def within(groups: Groups) -> np.ndarray:
            found = np.zeros(x.size, bool)
            for group in groups:
                parts = [_area(shape, None).contains(x, y, center) for shape in group]
                found |= np.logical_and.reduce(parts).astype(bool)
            return found

        return (within(self.includes or ((),)) & ~within(self.excludes)).reshape(west.shape)

    def __repr__(self) -> str:
        return f"Region({self.name})"


def _area(shape: Area | RegionTerm, pixels: PixelFrame | None) -> Area:
    return shape if isinstance(shape, Area) else region_shapes.area(shape, pixels)


def _check_order(written: Groups, placed: tuple[tuple[Area, ...], ...]) -> None:
    """Warn of ``a+b-c`` where c covers a part of a. DS9 saves that, and means c for both."""
    whole: list[Area] = []
    for terms, areas in zip(written, placed, strict=True):
        for term, area in zip(terms, areas, strict=True):
            if not (whole and isinstance(term, RegionTerm) and "-" in term.operators):
                continue
            x, y = area.points()
            if any(earlier.contains(x, y, area.center).any() for earlier in whole[-20:]):
                return warn(
                    f"{term.where}: CIAO takes an exclusion only from the shape before it, and "
                    "this covers a part of an earlier one, which stays: repeat it after that one"
                )
        whole += areas if len(areas) == 1 else ()
    return None


def read_region(path: PathLike) -> Region:
    """Read a DS9 or CIAO region file, as text or a FITS table, and return a `Region`.

    The frames are fk5, icrs, fk4, galactic, ecliptic, physical and image. With no frame line, plain
    numbers are degrees if that puts the shape within 30′ of the field, and physical pixels
    otherwise. In DS9's sky frames, a size without a unit is in degrees, and one of 1 or more is
    refused as a likely mistake.

    The shapes are circle, annulus, ellipse, box, rotbox, rectangle, polygon, pie, sector, panda,
    epanda, bpanda and field. Marks without an area, such as points and text, are ignored. Any other
    line is an error.

    Exclusions alone are taken from the whole field. A CIAO exclusion that also covers an earlier
    shape gives a warning. Shapes that DS9 marks as background are left out, unless the file has no
    others.

    Args:
        path: The file. Text may be in UTF-8, UTF-16 or a code page.
    """
    file, extension = split_extension(path)
    lines = table_as_text(file, extension) if is_fits(file) else read_lines(file)
    return parse_region(lines, str(file))


def parse_region(lines: list[str], name: str) -> Region:
    """The region that the `lines` of a DS9 or CIAO file describe."""
    terms = read_terms(lines, name)
    for term in terms:
        if term.shape != "field":
            region_shapes.check(term)
    if not any(term.background and term.include for term in terms):
        return _combine(name, terms)
    background = _combine(name, [t for t in terms if t.background or not t.include])
    source = [term for term in terms if not term.background]
    if not any(term.include for term in source):
        return background
    return replace(_combine(name, source), _background=background)


def _combine(name: str, terms: Sequence[RegionTerm]) -> Region:
    """DS9 takes each exclusion from all shapes, and CIAO from the one that it follows."""
    includes: list[list[RegionTerm]] = []
    excludes: list[RegionTerm] = []
    for term in terms:
        signs = set(term.operators)
        if term.shape == "field" and not term.include:
            raise term.error("without the whole field nothing is left: remove that exclusion")
        # CIAO has no meaning for a file that starts with a minus, but DS9 writes such files.
        if not term.include and not (term.ciao and (includes or "!" in signs)):
            excludes.append(replace(term, include=True))
        elif includes and (signs & {"*", "&"} or not (term.include or signs & {"+", "|"})):
            includes[-1].append(term)
        else:
            includes.append([term])
    groups = tuple(tuple(term for term in group if term.shape != "field") for group in includes)
    labels = _labels([group[0] for group in includes])
    return Region(name, groups, tuple((term,) for term in excludes), labels)


def _labels(terms: Sequence[RegionTerm]) -> tuple[str, ...]:
    """A name for each term, which only the members of one figure share."""
    labels: list[str] = []
    uses: Counter[str] = Counter()
    for term in terms:
        if term.continues and labels:
            labels.append(labels[-1])
            continue
        label = term.label or str(uses.total() + 1)
        uses[label] += 1
        labels.append(label if uses[label] == 1 else f"{label} ({uses[label]})")
    return tuple(labels)


RegionLike = Region | PathLike
"""A `Region`, or the file that `read_region` takes."""


def as_region(region: RegionLike) -> Region:
    """`region` itself, or what `read_region` makes of it."""
    return region if isinstance(region, Region) else read_region(region)


def background_of(region: RegionLike) -> Region | None:
    """The shapes that DS9 marks as background, in a file that has source shapes too."""
    return as_region(region)._background
