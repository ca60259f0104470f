"""Follow the brightest source in time: where its image was elsewhere, and how it drifted."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from jaxleak.io.footprint.survey import centres
from jaxleak.io.screening.timeline import CELL, SIDE, Timeline, widened

_CORE, _WIDE, _REACH = 10.0, 40.0, 120.0  # arcsec: σ of two smoothings, and the source's radius
_EVEN = 330.0  # arcsec from the pointing, within which the exposure is nearly even
_WIDEST = 50.0  # arcsec, of the half-power radius: a wider image shows only the largest errors
_FAINTEST = 0.1  # counts/s, at which a loss of five minutes holds about enough events to show
_MEMORY, _LONGEST = 3.0, 40  # events of the source, and of any kind, that predict the next one
_DRIFT_COUNTS, _DRIFT_POINTS = 600, (8, 200)  # counts for about 0.5 arcsec; least and most points


@dataclass(frozen=True, eq=False)
class GuideSource:
    """The brightest source of the mean image.

    Attributes:
        place: West + i north, in arcsec.
        radius: That which holds half of its counts.
        counts: Those above the background.
        own: Its counts in each pixel, smoothed. `rest` has those of all else.
        level: The background's counts in a pixel.
    """

    place: complex
    radius: float
    counts: float
    own: np.ndarray
    rest: np.ndarray
    level: float

    @classmethod
    def of(cls, line: Timeline) -> "GuideSource":
        image, places = line.image, centres((SIDE, SIDE), CELL)
        fine, wide = (ndimage.gaussian_filter(image, sigma / CELL) for sigma in (CELL, _WIDE))
        lit = ndimage.maximum_filter(image, 7) > 0
        even = lit & (np.abs(places) < _EVEN)
        level = float(np.median(wide[even if even.any() else lit]))
        peak = places.flat[ndimage.gaussian_filter(image, _CORE / CELL).argmax()]
        peak = _centroid(line.place, peak, _CORE)
        radii = np.arange(1.0, _REACH + 1)
        within = np.bincount(np.abs(line.place - peak).astype(np.intp), minlength=radii.size)
        excess = np.cumsum(within[: radii.size]) - level * np.pi * (radii / CELL) ** 2
        radius = max(radii[np.argmax(excess >= excess.max() / 2)], _CORE)
        # The fine image is used where its kernel holds ten events, and so has little noise.
        # The floor is low, as it covers many times the field and must hold few of its counts.
        mean = np.maximum(np.where(fine * 4 * np.pi > 10, fine, wide), level / 1000)
        own = np.maximum(fine - level, 0) * (np.abs(places - peak) < 3 * radius)
        rest = np.where(own > 0, level, mean)
        return cls(peak, radius, float(own.sum()), own, rest, level)

    def doubt(self, line: Timeline) -> str | None:
        """Why it cannot be followed well, if that is so."""
        if self.radius > _WIDEST and self.counts > self.rest[self.own > 0].sum() / 2:
            return "too wide"
        return "too faint" if self.counts < _FAINTEST * line.exposure.sum() else None


def lost_aspect(line: Timeline, source: GuideSource) -> np.ndarray:
    """The bins in which the source's image lay elsewhere.

    The test uses the events' places alone, so a change of brightness does not count. In the null
    hypothesis they follow the mean image in the source's core, round it and in the rest of the
    field, with whatever shares these have at the time. In the other the source is where the last
    few events were. Other sources could pass for that, so the rates must also show that it moved.
    """
    lost, share = np.zeros(len(line.exposure), bool), min(source.counts / len(line.place), 0.9)
    if share < 1 / _LONGEST:
        return lost
    memory = min(math.ceil(_MEMORY / share), _LONGEST)
    zone = np.digitize(np.abs(centres((SIDE, SIDE), CELL) - source.place) / source.radius, [1, 3])
    mean = source.own + source.rest
    within = (mean / np.bincount(zone.ravel(), mean.ravel())[zone]).ravel()[line.pixel] / CELL**2
    zone = zone.ravel()[line.pixel]
    # A zone's share is that of the events before and after, to which each zone adds half of one.
    span = 4 * memory + 1
    alike = np.choose(
        zone, [ndimage.uniform_filter1d(span * (zone == n), span, output=float) for n in range(3)]
    )
    now = (alike - 0.5) / (span + 0.5)
    rest = source.rest.ravel()[line.pixel] / source.rest.sum() / CELL**2
    moved = _predicted(line.place, rest, share, memory, source.radius)
    evidence = line.counts(np.log(moved / (now * within)))
    found, zones = (
        line.stretches(evidence),
        np.array([line.counts(zone == 0), line.counts(zone > 0)]),
    )
    exposure = line.exposure.copy()
    for run in found:
        exposure[run] = 0
    # The image leaves and returns while the first and the last few events of a run arrive.
    margin = math.ceil(_MEMORY * len(lost) / source.counts)
    for run in found:
        around = widened(run, max(run.stop - run.start, 10 * margin))
        sides = slice(around.start, run.start), slice(run.stop, around.stop)
        counts = np.array([zones[:, side] @ (exposure[side] > 0) for side in sides])
        seconds = np.array([exposure[side].sum() for side in sides]) + 1e-9
        # A flare on one side must not hide the counts that arrive outside the core.
        usual = counts[:, 0].sum() / seconds.sum(), np.min((counts[:, 1] + 1) / seconds)
        if _has_moved(zones[:, run].sum(1), np.multiply(usual, line.exposure[run].sum())):
            lost[widened(run, margin)] = True
    return lost


def _has_moved(seen: np.ndarray, usual: np.ndarray) -> bool:
    """Whether counts left the source's core, and may have arrived outside it.

    Each argument has the counts in the core, and those outside. A neighbour that flares takes none
    from the core, and an eclipse adds none outside it.
    """
    missing, gained = usual[0] - seen[0], seen[1] - usual[1]
    left = seen[0] < 0.75 * usual[0] and special.pdtr(seen[0], usual[0]) < 0.01
    return left and gained > min(missing / 4, missing - 3 * math.sqrt(usual.sum()))


def _predicted(
    place: np.ndarray, rest: np.ndarray, share: float, memory: int, width: float
) -> np.ndarray:
    """The density of each event's place, if the source lies among the `memory` events before it.

    In the second round, each of those counts by its chance to be the source's in the first.
    """
    x, y = (np.asarray(part / width, np.float32) for part in (place.real, place.imag))
    weight = np.ones(len(place), np.float32)
    for _ in range(2):
        near, total = np.zeros_like(weight), np.full_like(weight, 1e-9)
        for lag in range(1, memory + 1):
            # A King profile, as wide as the distance between two events of the source.
            profile = 1 + ((x[lag:] - x[:-lag]) ** 2 + (y[lag:] - y[:-lag]) ** 2) / 2
            near[lag:] += weight[:-lag] / (profile * profile)
            total[lag:] += weight[:-lag]
        source = share * near / total / (2 * np.pi * width**2)
        density = source + (1 - share) * rest
        weight = (source / density + 0.05).astype(np.float32)
    return density


def _centroid(place: np.ndarray, start: complex, sigma: float) -> complex:
    """The middle of the events in a Gaussian window, which follows them from `start`."""
    place = place[np.abs(place - start) < 5 * sigma][:20_000]
    for _ in range(6 if place.size else 0):
        start = np.average(place, weights=np.exp(-(np.abs((place - start) / sigma) ** 2) / 2))
    return complex(start)


class Drift(NamedTuple):
    """The image's offset against time, as west + i north in arcsec, with the error of each axis.

    `rms` is the scatter along one axis that the errors do not explain.
    """

    time: np.ndarray
    offset: np.ndarray
    error: np.ndarray
    rms: float
    rms_err: float


def slow_drift(line: Timeline, source: GuideSource) -> Drift | None:
    """The centroids of equal parts of the source's events, if those are enough for several."""
    points = min(int(source.counts / _DRIFT_COUNTS), _DRIFT_POINTS[1])
    if points < _DRIFT_POINTS[0] or source.radius > _WIDEST:
        return None
    near = np.abs(line.place - source.place) < 4 * source.radius
    place, detector = line.place[near], line.detector[near]
    for own in np.unique(detector):
        place[detector == own] -= _centroid(place[detector == own], source.place, source.radius)
    part, square = np.arange(place.size) * points // place.size, np.abs(place / source.radius) ** 2

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(part, values)

    # An offset d makes Σ g x equal to d Σ g (1 − r²/2σ²), for a Gaussian window g of width σ.
    window = np.exp(-square / 2)
    response = np.maximum(total(window * (1 - square / 2)), 1.0)
    offset = (total(window * place.real) + 1j * total(window * place.imag)) / response
    error = source.radius * np.sqrt(total(window**2 * square) / 2) / response
    offset -= np.average(offset, weights=error**-2)
    excess = np.abs(offset) ** 2 / 2 * points / (points - 1) - error**2
    variance, spread = np.average(excess, weights=error**-4), np.sum(error**-4.0) ** -0.5
    rms = math.sqrt(max(variance, 0.0))
    time = total(line.edges[line.bin[near]]) / total(np.ones(place.size))
    ends = np.sqrt(np.maximum(rms**2 + spread * np.array([-1, 1]), 0))
    return Drift(time, offset, error, rms, float(np.abs(ends - rms).max()))
