"""The cuts that an event file has already been through, so that models leave out what it does.

A header's record of a cut counts only if the events bear it out.
"""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.events.history import Options, recorded_runs
from jaxleak.io.events.survey import FileSurvey
from jaxleak.io.fits_files import number
from jaxleak.io.mission import warn
from jaxleak.io.regions.region import Region, parse_region
from jaxleak.io.regions.shapes import Area
from jaxleak.io.regions.tables import CIAO, table_as_text
from jaxleak.io.sky import Center, Pair, PixelFrame
from jaxleak.model.params import CHANNEL

if TYPE_CHECKING:
    from regions import PixCoord, PixelRegion

_STRAYS = 0.005  # the share of the events that may lie outside a cut, from round-off and edits


@dataclass(frozen=True, eq=False)
class RecordedSelection:
    """The regions, and the ranges of energy, time and phase, that the events are confined to."""

    regions: tuple[Region, ...] = ()
    band: np.ndarray | None = None
    time: np.ndarray | None = None
    phase: np.ndarray | None = None

    @property
    def window(self) -> np.ndarray:
        """The ranges of `time`, or all time if there is no such cut."""
        return intervals.ALWAYS if self.time is None else self.time

    def describe(self) -> dict[str, list]:
        """Each cut that there is, as JSON can hold it. An open end is None."""
        ranges = {"band": self.band, "time": self.time, "phase": self.phase}
        cuts = {
            name: np.where(np.isfinite(cut), cut, np.array(None)).tolist()
            for name, cut in ranges.items()
            if cut is not None
        }
        return cuts | ({"regions": [r.name for r in self.regions]} if self.regions else {})


def recorded_selection(
    survey: FileSurvey, headers: Sequence[Header], frame: PixelFrame
) -> RecordedSelection:
    """What xpselect, XSELECT or CIAO recorded. A cut that cannot be followed gets a warning."""
    path, sample = survey.table.path, survey.sample
    runs = recorded_runs(headers[-1], "HISTORY", "xpselect with arguments")
    # With --mc, xpselect cuts on the true energies and positions.
    measured = [run for run in runs if not run.get("mc")]

    def is_true(cut: str, inside: np.ndarray) -> bool:
        strays = np.count_nonzero(~inside) / max(inside.size, 1)
        if strays > _STRAYS:
            warn(
                f"{path.name} records a cut to {cut}, but {strays:.0%} of its events lie outside, "
                "as after a merge or an edit: that record is ignored"
            )
        return bool(strays <= _STRAYS)

    def checked(cut: np.ndarray | None, name: str, values: np.ndarray | None) -> np.ndarray | None:
        if cut is None or values is None:
            return cut
        inside = intervals.contains(intervals.widened(cut, 1e-6), values[np.isfinite(values)])
        return cut if is_true(f"a range of {name}", inside) else None

    offsets = frame.to_offsets(sample["X"], sample["Y"], frame.center)
    found = list(_xpselect_regions(measured, path, headers, frame.center, offsets))
    found += _subspaces(headers[0], path)
    if None in found:
        warn(f"{path.name} was cut to a region: give it with --region, or use the uncut file")
    regions = [region.in_frame(frame) for region in found if region]
    channels = _subspace_range(headers[0], "PI")
    band = _range(measured, "e") if channels is None else (channels + np.array([0, 1])) * CHANNEL
    return RecordedSelection(
        tuple(r for r in regions if is_true(r.name, r.contains_offsets(*offsets, frame.center))),
        checked(band, "energy", (sample["PI"] + 0.5) * CHANNEL),
        checked(_range(runs, "t"), "time", survey.times),
        checked(_range(runs, "phase"), "phase", sample.get("PHASE")),
    )


def _range(runs: list[Options], prefix: str) -> np.ndarray | None:
    kept = intervals.ALWAYS
    for run in runs:
        low, high = (run.get(f"{prefix}{end}") for end in ("min", "max"))
        if (low, high) != (None, None):
            ends = [low if isinstance(low, float) else -np.inf]
            ends += [high if isinstance(high, float) else np.inf]
            chosen = intervals.complement(ends) if run.get(f"{prefix}invert") else ends
            kept = intervals.intersection(kept, chosen)
    return None if kept is intervals.ALWAYS else kept


def _xpselect_regions(
    runs: list[Options], path: Path, headers: Sequence[Header], center: Center, offsets: Pair
) -> Iterator[Region | None]:
    """The cones and region files of each run, with None for one that is lost."""
    for run in runs:
        ra, dec, inner, outer = (run.get(key) for key in ("ra", "dec", "innerrad", "rad"))
        if inner or outer:
            axis = (ra, dec) if isinstance(ra, float) and isinstance(dec, float) else center
            try:
                yield Region.annulus(*axis, 60 * float(inner or 0), 60 * float(outer or math.inf))
            except ValueError:
                yield None
        if name := run.get("regfile"):
            places = (Path(str(name)), path.parent / str(name), path.parent / Path(str(name)).name)
            file = next((place for place in places if os.path.isfile(place)), None)
            readings = _xpselect_readings(file, center, bool(run.get("reginvert"))) if file else []
            # A file that changed after the cut may no longer say where the events are.
            if file and os.path.getmtime(file) > os.path.getmtime(path):
                backscal = number(headers, "BACKSCAL") or math.nan
                readings = [a for a in readings if math.isclose(_size(a), backscal, rel_tol=0.03)]
            yield Region(str(file), ((_tightest(readings, offsets),),)) if readings else None


def _xpselect_readings(file: Path, center: Center, invert: bool) -> list[Area]:
    """What xpselect may have made of a region file: the union of all its shapes.

    The regions package took an exclusion for all that is outside its shape, and from version 0.12
    takes it for a shape like the others.
    """
    import regions
    from astropy.wcs import WCS

    arcsec = WCS(PixelFrame(center, (1, 1), (1, 1)).header())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            shapes = [s.to_pixel(arcsec) for s in regions.Regions.read(str(file), format="ds9")]
        except (ValueError, TypeError, AttributeError, LookupError, OSError):
            return []
    signs = [bool(shape.meta.pop("include", True)) for shape in shapes]
    return [
        Area(center, _Union(shapes, included), include=not invert)
        for included in dict.fromkeys([(True,) * len(shapes), tuple(signs)])
        if shapes
    ]


class _Union(NamedTuple):
    """What lies inside any shape that is `included`, or outside any that is not."""

    shapes: list[PixelRegion]
    included: tuple[bool, ...]

    def contains(self, point: PixCoord) -> np.ndarray:
        pairs = zip(self.shapes, self.included, strict=True)
        return np.logical_or.reduce([shape.contains(point) == sign for shape, sign in pairs])


def _tightest(areas: list[Area], offsets: Pair) -> Area:
    """The smallest of the areas that hold the events."""
    if len(areas) == 1:
        return areas[0]
    strays = [np.count_nonzero(~area.contains(*offsets, area.center)) for area in areas]
    return min((a for a, n in zip(areas, strays, strict=True) if n <= min(strays) + 2), key=_size)


def _size(area: Area) -> float:
    """In arcsec², within a square of 20 arcmin, as xpselect measures BACKSCAL."""
    x, y = 2.0 * np.indices((600, 600)).reshape(2, -1) - 599
    return 4.0 * area.contains(x, y, area.center).sum()


def _subspaces(header: Header, path: Path) -> Iterator[Region | None]:
    """The regions of the keywords DSTYPn, which hold them as text or name a table."""
    for key, kind in header["DSTYP*"].items():
        if not re.match(r"pos|sky|\(x,y", str(kind), re.I):
            continue
        value, table = (str(header.get(key.replace("TYP", part), "")) for part in ("VAL", "REF"))
        try:
            if value.upper() == "TABLE":
                shapes = table_as_text(path, table.lstrip(":").upper(), physical=True)
            else:
                shapes = [*CIAO, f"field()*{value}".replace("*-", "-")]
            if shapes != CIAO:
                yield parse_region(shapes, f"the region in {key}")
        except InputError:
            yield None


def _subspace_range(header: Header, column: str) -> np.ndarray | None:
    """The ranges "low:high,…" that the keywords DSTYPn give for a column, unless they hold all."""
    for key, kind in header["DSTYP*"].items():
        value = str(header.get(key.replace("TYP", "VAL")))
        if str(kind).upper() == column and re.fullmatch(r"(\d+:\d+,?)+", value):
            ranges = np.array(re.findall(r"(\d+):(\d+)", value), float)
            return None if ranges[0, 0] <= 1 and ranges[0, 1] >= CHANNELS - 1 else ranges
    return None


def common_cuts(
    selections: Sequence[RecordedSelection],
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The band and the phases that all the files are cut to."""
    cuts: list[np.ndarray | None] = []
    for name, top in (("band", 15), ("phase", 1)):
        first, *others = (getattr(selection, name) for selection in selections)
        if not all(_is_same(first, other) for other in others):
            warn(f"the event files were cut differently in {name}: give the {name} they share")
            first = None
        cuts.append(None if first is None else intervals.intersection(first, [0, top]))
    band, phase = cuts
    if band is not None and len(band) > 1:
        warn(
            f"the events from {band[0, 1]:g} to {band[1, 0]:g} keV were cut out, which a fitted "
            "spectrum does not know: choose a band on one side"
        )
    return band if band is not None and len(band) == 1 else None, phase


def _is_same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.shape == b.shape and np.allclose(a, b)


def cut_energies(channels: np.ndarray) -> tuple[float, float]:
    """The keV between which a spectrum lies, if it stops short within 2 to 8 keV as at a cut."""
    lit = np.flatnonzero(channels)
    if not lit.size or lit[-1] - lit[0] < 12:
        return 0.0, math.inf
    first, last = lit[0], lit[-1] + 1
    # No natural spectrum falls from 30 events in 0.16 keV to none at all.
    low = first * CHANNEL if channels[first : first + 4].sum() >= 30 else 0.0
    high = last * CHANNEL if channels[last - 4 : last].sum() >= 30 else math.inf
    return round(low, 2) if 2.05 < low < 8 else 0.0, round(high, 2) if 2 < high < 7.95 else math.inf
