"""Where on the sky a segment was exposed, and how much of the mirror's area each place had."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.io import mission
from jaxleak.io.events import intervals
from jaxleak.io.events.segment import Segment
from jaxleak.io.fits_files import Table, number
from jaxleak.io.footprint.footprint import Footprint, find_footprint
from jaxleak.io.footprint.outline import DitheredVignetting, Edge, Outline
from jaxleak.io.footprint.survey import Survey, centres
from jaxleak.io.regions.region import Region
from jaxleak.io.sky import Center, as_center, to_offsets, to_sky
from jaxleak.model.detector import Vignetting

TYPICAL_ENERGY = 3.0  # keV
_FIELD = centres((100, 100), 16.0)  # places at which to see whether a doubt matters
_LEANING = 0.2  # of a region's exposure in doubt, from which it does
_EDGELESS = 380.0  # arcsec: without an edge, simulated backgrounds end just beyond this square


@dataclass(frozen=True, eq=False)
class _Exposed:
    """What is known of one segment. Places are west + i north, in arcsec from `origin`."""

    origin: Center
    footprint: Footprint
    mirror: Vignetting | None
    outline: Outline
    said: set[str] = field(default_factory=set)

    @cached_property
    def vignetting(self) -> DitheredVignetting | None:
        return self.mirror and DitheredVignetting.of(self.mirror, self.outline)

    def places(self, ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
        west, north = to_offsets(ra, dec, self.origin)
        return np.asarray(west + 1j * north)


_known: WeakKeyDictionary[object, dict[tuple, _Exposed]] = WeakKeyDictionary()


def pointing(segment: Segment) -> Center:
    """The (ra, dec) about which the optical axis dithers."""
    exposed = _exposed(segment)
    if not (middle := exposed.outline.center):
        return exposed.origin
    return as_center(to_sky(middle.real, middle.imag, exposed.origin))


def dither(segment: Segment) -> float:
    """The amplitude of the dither, in arcsec."""
    return _exposed(segment).outline.dither


def edge_of(segment: Segment) -> Edge | None:
    """The detector's edge, if it is taken to have one."""
    return _exposed(segment).footprint.edge


def mean_vignetting(segment: Segment) -> Vignetting | None:
    """The relative area against the distance from `pointing`, averaged over the dither."""
    vignetting = _exposed(segment).vignetting
    return vignetting.table if vignetting else None


def vignetting_at(
    segment: Segment, ra: ArrayLike, dec: ArrayLike, energy: ArrayLike | None = None
) -> np.ndarray:
    """The relative area at sky positions, averaged over the dither; by default at 3 keV.

    It is `mean_vignetting`, which near the edge also depends a little on the direction.
    """
    exposed, energy = _exposed(segment), np.asarray(TYPICAL_ENERGY if energy is None else energy)
    if exposed.vignetting is None:
        return np.ones(np.broadcast_shapes(np.shape(ra), np.shape(dec), energy.shape))
    return exposed.vignetting(exposed.places(ra, dec) - exposed.outline.center, energy)


def coverage(
    segment: Segment, regions: Sequence[Region], ra: ArrayLike, dec: ArrayLike
) -> np.ndarray:
    """The share of the time in which each position lay on the detector, and in all `regions`."""
    exposed = _exposed(segment)
    for doubt in set(_doubts(segment, regions)) - exposed.said:
        exposed.said.add(doubt)
        mission.warn(doubt)
    places, edge, cut = exposed.places(ra, dec), exposed.footprint.edge, exposed.footprint.cut
    inside = np.isfinite(places) & _within(segment, regions, places, exposed.origin)
    if cut:
        inside = inside & ~cut.contains(places)
    if _has_map(segment):
        return inside * _mapped(segment, ra, dec)
    return inside * (edge.outline.exposure(np.nan_to_num(places)) if edge else 1.0)


def describe_exposure(segment: Segment) -> dict[str, Any]:
    """What `coverage` goes by, as JSON can hold it. ``summary`` says it in a line."""
    footprint = _exposed(segment).footprint
    described: dict[str, Any] = {"edge": "exposure map" if _has_map(segment) else None}
    words = ["the exposure map" if _has_map(segment) else "no edge"]
    if (edge := footprint.edge) and not _has_map(segment):
        outline = edge.outline
        angle = None if outline.angle is None else math.degrees(outline.angle) % 180
        described = {
            "edge": "dithered rectangle",
            "pointing": list(pointing(segment)),
            "half_sides": list(outline.half_sides),
            "angle_deg": angle,
            "dither": outline.dither,
            "refined": list(edge.refined),
            "checked": edge.checked,
        }
        across, along = outline.half_sides
        turned = "an unknown angle" if angle is None else f"{angle:.1f} deg"
        words = [
            f"{2 * across:.0f} by {2 * along:.0f} arcsec at {turned}, dithered by "
            f"{outline.dither:.0f} arcsec"
        ]
        if edge.refined:
            words.append(f"{', '.join(edge.refined)} from the events")
        elif edge.checked:
            words.append("the events agree")
        if not edge.checked:
            words.append("the events do not show it clearly")
        if outline.band:
            described["masked_band"] = list(outline.band)
            words.append(f"a band of {outline.band[2]:.0f} arcsec is masked")
        elif _is_banded(segment):
            words.append("its masked band is not seen, and is left out of the model")
    if footprint.cut:
        words.append(f"the events show that {footprint.cut_share:.1%} of it was cut out")
    if footprint.suspect:
        words.append("an empty part may have been cut out")
    described |= {"cut_share": footprint.cut_share, "cut_suspected": bool(footprint.suspect)}
    return described | {"summary": "; ".join(words)}


def _exposed(segment: Segment) -> _Exposed:
    """Found once for each event list and roll, from all its rows, whatever the user's cuts."""
    window = intervals.intersection(segment.roll_window, intervals.complement(segment.bad_times))
    roll = None if segment.roll_inferred else segment.roll  # else the edge would confirm itself
    key = (roll, window.tobytes(), segment.effects, segment.responses, segment.measure)
    known = _known.setdefault(segment.source, {})
    if key not in known:
        origin, stated = segment.source.position("PNT"), _stated_outline(segment, roll)
        footprint = _footprint(segment, window, origin, stated)
        endless = Outline(half_sides=(math.inf, math.inf), dither=stated.dither)
        outline = footprint.edge.outline if footprint.edge else endless
        known[key] = _Exposed(origin, footprint, segment.responses.vignetting_table, outline)
    return known[key]


def _stated_outline(segment: Segment, angle: float | None) -> Outline:
    """xpobssim records its roll, which turns the other way, and its dither in a table."""
    path = getattr(segment.source, "path", None)
    table = Table.find(Path(path), "SC_DATA") if segment.effects.xpobssim and path else None
    if not table or not table.rows or not table.has("RA_PNT", "DEC_PNT"):
        return Outline(angle=angle, dither=segment.effects.dither)
    ra, dec = table.read("RA_PNT", "DEC_PNT")
    offsets = np.hypot(*to_offsets(ra, dec, segment.source.position("PNT")))
    roll = number([table.header], "ROLL")
    angle = angle if roll is None else -math.radians(roll) - mission.CLOCKING[segment.du]
    return Outline(angle=angle, dither=float(np.round(np.nanmax(offsets))))


def _footprint(segment: Segment, window: np.ndarray, origin: Center, stated: Outline) -> Footprint:
    if not segment.effects.cuts:
        return Footprint()

    def positions() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        always = np.array_equal(window, intervals.ALWAYS)
        for events in segment.source.chunks(origin, 0, segment.source.rows):
            rows = slice(None) if always else intervals.contains(window, events.time)
            yield events.x[rows], events.y[rows]

    survey = Survey.of_events(positions())
    allowed = _within(segment, (), survey.places, origin)
    exposure = None
    if _has_map(segment):
        exposure = _mapped(segment, *to_sky(survey.places.real, survey.places.imag, origin))
    elif not segment.effects.edge:
        target = complex(*to_offsets(*segment.source.frame.center, origin))
        exposure = Outline(target, (_EDGELESS, _EDGELESS), dither=0).exposure(survey.places)
    outline = stated if segment.effects.edge else None
    measure = segment.measure and partial(segment.measure, banded=_is_banded(segment))
    return find_footprint(survey, outline, allowed, measure, exposure, not segment.effects.flown)


def _is_banded(segment: Segment) -> bool:
    """Whether a band of the detector was masked at the time."""
    times = intervals.intersection(segment.source.gti, segment.roll_window)
    dates = [
        mission.observation_date(segment.source.headers),
        mission.date_of(times.max(initial=0)),
    ]
    late = any(date and date >= mission.DU2_CHANGE for date in dates)
    return segment.du == 2 and late and segment.effects.flown


def _has_map(segment: Segment) -> bool:
    return bool(segment.exposure_files) and "edge" not in segment.effects.turned_off


def _mapped(segment: Segment, ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
    images = segment.exposure_images
    return np.sum([image.at(ra, dec) for image in images], 0) / sum(i.data.max() for i in images)


def _within(
    segment: Segment, regions: Sequence[Region], places: np.ndarray, origin: Center
) -> np.ndarray:
    """Which places lie in all `regions`, and in those that the file is known to be cut to."""
    inside = np.ones(places.shape, bool)
    for region in (*regions, *segment.source.selection.regions):
        placed = region.in_frame(segment.source.frame)
        inside &= placed.contains_offsets(places.real, places.imag, origin)
    return inside


def _doubts(segment: Segment, regions: Sequence[Region]) -> Iterator[str]:
    """What the counts are too few to tell, if it bears on the exposure of `regions`."""
    exposed = _exposed(segment)
    edge, suspect = exposed.footprint.edge, exposed.footprint.suspect
    # A simulation states its outline, and so needs no check.
    unsure = edge and not edge.checked and segment.effects.flown and not _has_map(segment)
    if not regions or not (suspect or unsure):
        return
    places = _FIELD[_within(segment, regions, _FIELD, exposed.origin)]
    exposure = (edge.outline if edge else Outline(dither=0)).exposure(places)
    name = Path(segment.source.name).name
    if suspect and exposure @ suspect.contains(places) > _LEANING * exposure.sum():
        yield (
            f"a part of {name} holds no events, and the counts are too few to tell whether it was "
            "cut out: if it was, give the region that was kept (--region), or the uncut file"
        )
    if unsure and exposure.sum() < (1 - _LEANING) * np.count_nonzero(exposure):
        yield (
            f"the region reaches the detector's edge, which the counts of {name} are too few to "
            "check: give its exposure map, or keep within 4 arcmin of the pointing"
        )
