"""The detector's rectangle, smeared by the dither. Places are west + i north, in arcsec."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from scipy.ndimage import map_coordinates

from jaxleak.model.detector import DITHER, HALF_SIDES, Vignetting, dither_path

_BINS = 128  # across the dither, in the table of its distribution
_ANGLE_STEP = np.radians(3)  # between such tables
_RADII = np.arange(0.0, 721.0, 15.0)
_AZIMUTHS = np.linspace(0, np.pi, 37)


@dataclass(frozen=True)
class Outline:
    """A rectangle that dithers.

    Attributes:
        center: The middle of the dither.
        half_sides: West and north, at an angle of 0.
        angle: From north through east, in radians. If it is None, all angles are averaged.
        dither: The amplitude.
    """

    center: complex = 0j
    half_sides: tuple[float, float] = HALF_SIDES
    angle: float | None = 0.0
    dither: float = DITHER

    def margins(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far each place lies inside either pair of sides, and its pair of opposite corners."""
        own = (place - self.center) * np.exp(-1j * (self.angle or 0.0))
        across, along = self.half_sides
        return across - np.abs(own.real), along - np.abs(own.imag), own.real * own.imag < 0

    def depth(self, place: np.ndarray) -> np.ndarray:
        """How far each place lies inside the nearest side."""
        return np.minimum(*self.margins(place)[:2])

    def exposure(self, place: np.ndarray) -> np.ndarray:
        """The share of the time in which each place is on the detector."""
        if self.angle is None:
            angles = np.arange(6) * np.pi / 6
            return np.mean([replace(self, angle=a).exposure(place) for a in angles], axis=0)
        across, along, corner = self.margins(np.atleast_1d(place))
        depth = np.minimum(across, along)
        exposure, ramp = (depth > 0).astype(float), np.abs(depth) < self.dither
        if ramp.any():
            nodes = [(margin[ramp] / self.dither + 1) * _BINS / 2 for margin in (across, along)]
            table = _distribution(round(self.angle % np.pi / _ANGLE_STEP))
            exposure[ramp] = map_coordinates(table, [corner[ramp], *nodes], order=1, mode="nearest")
        return exposure.reshape(np.shape(place))


@cache
def _path(count: int) -> np.ndarray:
    """Points of the dither, at a step in time that covers its three phases evenly."""
    return dither_path(np.arange(count) * 3677.83)


@lru_cache(maxsize=16)
def _distribution(steps: int) -> np.ndarray:
    """The dither's cumulative distribution along the detector's sides, and its mirror image."""
    own = _path(1 << 15) * np.exp(-1j * steps * _ANGLE_STEP)
    x, y = (
        ((part + 1) / 2 * _BINS).astype(int).clip(0, _BINS - 1) for part in (own.real, own.imag)
    )
    density = np.bincount(x * _BINS + y, minlength=_BINS**2).reshape(_BINS, _BINS)
    density = (density + density[::-1, ::-1]) / (2 * own.size)
    both = np.array([density, density[:, ::-1]])
    return np.pad(both.cumsum(1).cumsum(2), ((0, 0), (1, 0), (1, 0)))


@dataclass(frozen=True, eq=False)
class DitheredVignetting:
    """The vignetting of places on the sky, averaged over the times at which they are seen.

    Attributes:
        table: Against the distance from the middle of the dither.
        radius: For each of a polar grid of places, the distance at which to read `table`. Beyond
            the detector's sides it is less than the place's own, which is seen only when the axis
            comes near.
    """

    table: Vignetting
    radius: np.ndarray | None = None

    @classmethod
    def of(cls, mirror: Vignetting, outline: Outline) -> "DitheredVignetting":
        if not outline.dither:
            return cls(mirror)
        path = outline.dither * _path(256)
        places = _RADII[:, None] * np.exp(1j * _AZIMUTHS[:-1])
        from_axis = (places[..., None] - np.append(path, -path)).astype(np.complex64)
        theta = np.abs(from_axis)
        # A place that is never seen gets the plain mean.
        weight = (outline.depth(from_axis + outline.center) > 0) + 1e-6
        fine = np.arange(0.0, theta.max() + 4, 4.0)
        rows = zip(np.rint(theta / 4).astype(int), weight, strict=True)
        share = np.array([np.bincount(at.ravel(), w.ravel(), fine.size) for at, w in rows])
        share = share / share.sum(1, keepdims=True)
        table = Vignetting(_RADII, mirror.energy, share @ mirror(fine[:, None], mirror.energy))

        mean = np.sum(weight * theta, -1) / weight.sum(-1)
        radius = np.interp(mean, np.maximum.accumulate(share @ fine), _RADII)
        radius = np.where(weight.min(-1).min(-1, keepdims=True) > 1, _RADII[:, None], radius)
        return cls(table, np.column_stack([radius, radius[:, 0]]))

    def __call__(self, offset: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """At `offset` from the middle of the dither."""
        offset = np.nan_to_num(offset)
        distance = np.abs(offset)
        if self.radius is not None:
            nodes = [distance / _RADII[1], np.angle(offset) % np.pi / _AZIMUTHS[1]]
            at = map_coordinates(self.radius, np.reshape(nodes, (2, -1)), order=1, mode="nearest")
            distance = at.reshape(distance.shape)
        return self.table(distance, energy)
