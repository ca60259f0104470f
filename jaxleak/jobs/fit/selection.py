"""The events of an unbinned fit: this process's share of those in a circle round the source."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.framing import Frame
from jaxleak.field.search import OVERVIEW, find_source, overview
from jaxleak.infer.devices import collect, total
from jaxleak.infer.events.kernels import event_canvas
from jaxleak.io.events.columns import Events
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.maps.binning import binned, pixel_index, with_own_noise
from jaxleak.io.mission import warn
from jaxleak.io.sky import Center, SkyGrid, as_center, reproject, to_offsets, to_sky
from jaxleak.model.grid import Grid

RADIUS = 280.0
"""The default radius in arcsec."""
MAX_RADIUS = 1200.0

_WIDEST = 600.0  # arcsec, the most by default
_EVEN_FIELD = 300.0  # arcsec from the pointing, within which the exposure is even
_SECTORS, _RING = 8, 10.0


@dataclass(frozen=True, eq=False, repr=False)
class LoadedObservation(Observation):
    """An observation whose events are in memory, as offsets from the one centre that is in use."""

    lists: Mapping[Segment, Events] = field(default_factory=dict)

    def chunks(self, segment: Segment, center: Any = None) -> Iterator[Events]:
        yield self.lists[segment]


def select_events(
    observation: Observation, center: Center | None, radius: float | None, usual: float | None
) -> tuple[Frame, list[Events], float]:
    """The events' maps, with no sources yet; each segment's events; and the radius.

    Without a `center`, it is the most significant point source.
    Without a `radius`, it is `usual` or `RADIUS`. Unless the model holds the detector's edge, the
    circle then stays where there are events.
    """
    if radius is not None and not 10 <= radius <= MAX_RADIUS:
        raise InputError(f"the radius is {radius} arcsec: give one from 10 to {MAX_RADIUS:.0f}")
    own = observation.share(jax.process_index(), jax.process_count())
    origin = observation.center if center is None else as_center(center)
    lists = {segment: own.events(segment, origin) for segment in observation.segments}
    if not total(sum(map(len, lists.values()))):
        raise observation.no_events()
    loaded = replace(LoadedObservation(**vars(own), lists=lists), total=total)
    counts = [overview(loaded, segment, origin) for segment in lists]
    place = (0.0, 0.0) if center is not None else _source(np.sum(counts, 0), observation)
    ra, dec = to_sky(*place, origin)
    center = origin if center is not None else (float(ra), float(dec))
    if radius is None and observation.cuts.regions:
        farthest = [np.hypot(e.x - place[0], e.y - place[1]).max(initial=0) for e in lists.values()]
        radius = min(float(collect(farthest).max()) + _RING, MAX_RADIUS)
    elif radius is None and all(segment.effects.edge for segment in observation.segments):
        radius = min(usual or RADIUS, _WIDEST)
    elif radius is None:
        off_axis = max(np.hypot(*_axis(segment, center)) for segment in observation.segments)
        usual = usual or float(np.clip(_EVEN_FIELD - off_axis, 100, RADIUS))
        radius = min(_filled_radius(one, place, min(usual, _WIDEST)) for one in counts)

    canvas = event_canvas(radius)
    sky = SkyGrid(canvas.pixels, *center)
    exposures = dict(zip(lists, _exposures(observation, sky, radius), strict=True))
    for segment, exposure in exposures.items():
        events = lists.pop(segment)
        x, y = reproject(events.x, events.y, origin, center)
        events = Events(**events.columns() | {"x": x, "y": y})[x * x + y * y < radius**2]
        if total(len(events)) and exposure.any():
            lists[segment] = events
    if not lists:
        raise observation.no_events(f" within {radius:.0f} arcsec of the source")
    maps = binned(replace(loaded, segments=tuple(lists)), sky, "none", exposures.__getitem__)
    if maps._noise is not None:
        # Q and U over their variance have the weight in the likelihood that is their due.
        for segment, noise in zip(maps.segments, maps._noise, strict=True):
            e = lists[segment]
            noise = noise.ravel()[pixel_index(e.x, e.y, sky.grid)]
            lists[segment] = replace(e, q=e.q / noise, u=e.u / noise)
    maps = with_own_noise(maps)
    frame = Frame(
        replace(sky, grid=canvas.grid), maps, [], (), center, False, {}, observation, None
    )
    return frame, list(lists.values()), float(radius)


def _source(counts: np.ndarray, observation: Observation) -> tuple[float, float]:
    if not counts.any():
        raise observation.no_events(" near the target")
    west, north = place = find_source(counts, OVERVIEW).tolist()
    if (distance := math.hypot(*place)) > 60 and not observation.cuts.regions:
        warn(
            f"the brightest source is {distance:.0f} arcsec from the header's position: if it is "
            "not your target, give the centre (--center RA DEC)"
        )
    return west, north


def _axis(segment: Segment, center: Center) -> tuple[float, float]:
    west, north = to_offsets(*segment.source.position("PNT"), center)
    return float(west), float(north)


def _filled_radius(counts: np.ndarray, place: tuple[float, float], radius: float) -> float:
    """`radius`, or less if the events end sooner: at the detector's edge, or at an earlier cut."""
    x, y = OVERVIEW.x[None, :] - place[0], OVERVIEW.y[:, None] - place[1]
    rings = math.ceil(radius / _RING)
    inside = np.nonzero(x * x + y * y < (rings * _RING) ** 2)
    x, y = x[0, inside[1]], y[inside[0], 0]
    sector = (np.arctan2(y, x) * _SECTORS / (2 * np.pi) + 0.5) % _SECTORS
    cell = sector.astype(int) % _SECTORS * rings + (np.hypot(x, y) / _RING).astype(int)
    seen, area = (
        np.bincount(cell, w, _SECTORS * rings).reshape(_SECTORS, rings)
        for w in (counts[inside], None)
    )
    for own, pixels in zip(seen, area, strict=True):
        last = int(np.flatnonzero(own).max(initial=0))
        near = slice(max(last - 5, last // 2), last + 1)
        if own[near].sum() / max(pixels[near].sum(), 1) * pixels[last + 1 :].sum() > 15:
            radius = min(radius, max((last - 1) * _RING, 40.0))
    return radius


def _exposures(observation: Observation, sky: SkyGrid, radius: float) -> list[np.ndarray]:
    """Each segment's mean exposure in each pixel, times the share of it that is in the circle."""
    x, y = sky.grid.coordinates()
    circle = np.clip((radius - np.hypot(x, y)) / sky.pixel + 0.5, 0, 1)
    inside = circle > 0
    parts = 4 if observation.cuts.regions else 1
    dx, dy = (a.reshape(-1, 1) for a in Grid((parts, parts), sky.pixel / parts).coordinates())
    ra, dec = sky.to_sky(x[inside] + dx, y[inside] + dy)
    maps = [circle.astype(np.float32) for _ in observation.segments]
    for segment, exposure in zip(observation.segments, maps, strict=True):
        exposure[inside] *= observation.exposure(segment, ra, dec, vignetting=False).mean(0)
    return maps
