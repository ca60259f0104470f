"""The detector's rectangle, smeared by the dither. Places are west + i north, in arcsec."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates

from jaxleak.model.detector import (
    DITHER,
    HALF_SIDES,
    Vignetting,
    dither_distribution,
    dither_points,
    dithered_share,
)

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
        band: A masked band: whether it runs north at an angle of 0, its middle and its width.
    """

    center: complex = 0j
    half_sides: tuple[float, float] = HALF_SIDES
    angle: float | None = 0.0
    dither: float = DITHER
    band: tuple[bool, float, float] | None = None

    def own(self, place: np.ndarray) -> np.ndarray:
        """Each place along the detector's sides."""
        return (place - self.center) * np.exp(-1j * (self.angle or 0.0))

    def depth(self, place: np.ndarray) -> np.ndarray:
        """How far each place lies inside the nearest side."""
        own, (across, along) = self.own(place), self.half_sides
        return np.minimum(across - np.abs(own.real), along - np.abs(own.imag))

    def exposure(self, place: np.ndarray) -> np.ndarray:
        """The share of the time in which each place is on the detector."""
        if self.angle is None:
            angles = np.arange(6) * np.pi / 6
            return np.mean([replace(self, angle=a).exposure(place) for a in angles], axis=0)
        own, box = self.own(np.atleast_1d(place)), np.outer(self.half_sides, [-1.0, 1.0])
        exposure = self._within(own, box)
        if self.band:
            upright, middle, width = self.band
            box[int(not upright)] = middle - width / 2, middle + width / 2
            exposure -= self._within(own, box)
        return np.where(exposure > 1e-6, exposure, 0.0).reshape(np.shape(place))

    def _within(self, own: np.ndarray, box: np.ndarray) -> np.ndarray:
        (left, right), (bottom, top) = box
        x, y = own.real, own.imag
        depth = np.minimum(np.minimum(x - left, right - x), np.minimum(y - bottom, top - y))
        share, ramp = (depth > 0).astype(float), np.abs(depth) < self.dither
        if ramp.any():
            table = dither_distribution(self.angle or 0.0)
            share[ramp] = dithered_share(table, x[ramp], y[ramp], box[..., None], self.dither)
        return share


@dataclass(frozen=True)
class Edge:
    """An outline, with how it was found.

    Attributes:
        refined: What the events changed: some of size, centre, angle and dither.
        checked: Whether the events show the outline, to a few arcsec.
        angle_err: The error of the outline's angle in radians, if the events gave it.
    """

    outline: Outline
    refined: tuple[str, ...] = ()
    checked: bool = False
    angle_err: float = math.inf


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
        path = outline.dither * dither_points(256)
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
