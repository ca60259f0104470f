"""Errors of extracted maps, of point sources and of sums over pixels, from the posterior."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxleak.infer.ellipses import LEAKAGE_KEYS
from jaxleak.jobs.extract.cells import CellBasis
from jaxleak.jobs.extract.linear import AnyArray, Unknowns
from jaxleak.jobs.extract.posterior import Posterior, Targets
from jaxleak.model.filters import smooth
from jaxleak.progress import stage

_TOLERANCE = 1e-3  # squared error of a draw, in σ², per constrained mode
_PAIRS = 4
_SMOOTHING = 1.2  # cells, for the ratio of the variance to its local approximation


class Covariances(NamedTuple):
    """Of (q, u), in each pixel and for each of `Unknowns.points`."""

    maps: Float[np.ndarray, "2 2 sy sx"]
    points: Float[np.ndarray, "points 2 2"]


@dataclass(frozen=True, eq=False)
class Errors:
    """An estimate, and the posterior that gives its errors.

    Attributes:
        source: The estimate.
        offset: Its distance from the posterior's mean, where that counts as error.
        extended: The image without its `spikes`.
        spikes: The point sources that share the image's pixels with the extended source.
        further: What one σ of the prior's parameters, or of a fitted intensity, changes.
        jitter: What that σ of the intensity changes in the data.
        leakage: What was taken off the data, and what one σ of a and of b changes in that.
    """

    posterior: Posterior
    basis: CellBasis
    source: Unknowns
    offset: Unknowns
    extended: Float[np.ndarray, "sy sx"]
    spikes: Float[np.ndarray, "spikes sy sx"]
    further: Sequence[Unknowns] = ()
    jitter: Float[np.ndarray, "segments 2 ny nx"] | None = None
    leakage: Float[np.ndarray, "3 segments 2 ny nx"] | None = None

    @property
    def intensity(self) -> Float[np.ndarray, "sy sx"]:
        return self.extended + self.spikes.sum(0)

    @cached_property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """The extended source's part of each pixel's flux, and each spike's."""
        spikes = self.spikes / np.where(self.intensity > 0, self.intensity, 1.0)
        return 1 - spikes.sum(0), spikes

    def maps(self, source: Unknowns) -> Float[np.ndarray, "2 sy sx"]:
        """q and u of all the flux in each pixel of the image."""
        extended, spikes = self.shares
        points = np.einsum("pyx,pa->ayx", spikes, np.asarray(source.points)[: len(spikes)])
        return extended * self.basis.interpolate(self.basis.at_corners(source)) + points

    def resolution(self) -> Float[np.ndarray, "sy sx"]:
        """In pixels."""
        cells = self.posterior.information.resolution(self.posterior.power)
        return self.basis.factor * self.basis.interpolate(self.basis.crop(cells))

    def draws(self, count: int, seed: int) -> Iterator[Unknowns]:
        """Posterior draws about the estimate."""
        rng = np.random.default_rng([seed, 2])
        for deviation in self._deviations(islice(self._noise(seed), count)):
            sizes = [1, 1, *rng.standard_normal(len(self.further))]
            parts = zip(self.source, deviation, *self.further, strict=True)
            yield Unknowns(*(np.tensordot(sizes, np.array(part), 1) for part in parts))

    def covariances(self, samples: int, seed: int, exact: int) -> Covariances:
        """From `samples` draws. The first `exact` points, and their correlation with the map, are
        solved for.
        """
        count, (extended, spikes) = len(self.source.points), self.shares
        if not samples:
            unknown = np.full((2, 2, *extended.shape), np.nan)
            return Covariances(unknown, np.full((count, 2, 2), np.nan))
        corners, points = self._drawn_covariances(samples, seed)
        for change in (self.offset, *self.further):
            corners += _smooth(_outer(self.basis.at_corners(change)), 1.0)
        maps = extended**2 * self.basis.interpolate(corners)
        for index, (field, others) in enumerate(self.with_points(range(exact))):
            point, stokes = divmod(index, 2)
            points[point, stokes] = others[point]
            if point < len(spikes):
                doubled = np.concatenate([others[: len(spikes)], 2 * others[len(spikes) :]])
                maps[stokes] += spikes[point] * self.maps(Unknowns(2 * field, doubled))
        return Covariances(symmetric(maps), (points + points.swapaxes(1, 2)) / 2)

    def with_points(self, points: Sequence[int]) -> list[Unknowns]:
        """The covariance of all unknowns with the q, and then the u, of each of these points."""
        count, zero = len(self.source.points), np.zeros_like(self.source.field)
        every = np.eye(2 * count).reshape(count, 2, count, 2)
        units = [unit for point in points for unit in every[point]]
        columns = self.posterior.covariance_with(Unknowns(zero, unit) for unit in units)
        changes = [change.points for change in (self.offset, *self.further)]
        return [
            Unknowns(field, others + sum(one * np.sum(one * unit) for one in changes))
            for (field, others), unit in zip(columns, units, strict=True)
        ]

    def point_leakage(self) -> list[dict[str, float]]:
        """The `LEAKAGE_KEYS` of each of `Unknowns.points`, if the leakage is known."""
        if self.leakage is None:
            return [{}] * len(self.source.points)
        problems = [self.posterior.targets(data=maps) for maps in self.leakage]
        effects = [answer.source.points for answer in self.posterior.solve(problems, relative=1e-4)]
        return list(map(leakage_keys, np.swapaxes(effects, 0, 1)))

    def _drawn_covariances(self, samples: int, seed: int) -> Covariances:
        """q and u have nearly the same error, so all draws go to the mean of their variances.

        The small rest comes from a few draws that are repeated with q and u turned by 90°: in
        such a pair the random part of the rest cancels.
        """
        noise, corners = self._noise(seed), self.basis.knots.shape[1:]
        first = list(islice(noise, min(_PAIRS, samples)))
        problems = chain(map(_turned, first), first, islice(noise, samples - len(first)))
        paired, variance = np.zeros((2, 2, *corners)), np.zeros(corners)
        points = np.zeros(len(self.source.points))
        with stage("Drawing from the posterior", samples + len(first)) as bar:
            for index, deviation in enumerate(self._deviations(problems)):
                field, share = self.basis.at_corners(deviation), (index >= len(first)) / samples
                paired += _outer(field) * (index < 2 * len(first))
                variance += share * (field**2).mean(0)
                points += share * (deviation.points**2).mean(1)
                bar.update()
        shape = _smooth(paired, 2 * _SMOOTHING)
        rough = self.basis.crop(self.posterior.information.variance(self.posterior.power))
        variance = rough * _smooth(variance / rough, _SMOOTHING)
        maps = 2 * variance * shape / (np.trace(shape) + 1e-300)
        return Covariances(maps, points[:, None, None] * np.eye(2))

    def _noise(self, seed: int) -> Iterator[Targets]:
        rng = np.random.default_rng([seed, 1])
        while True:
            yield self.posterior.noise(rng)

    def _deviations(self, problems: Iterator[Targets]) -> Iterator[Unknowns]:
        tolerance = _TOLERANCE * self.posterior.information.constrained(self.posterior.power)
        return (answer.source for answer in self.posterior.solve(problems, tolerance + 0.01))


def leakage_keys(effects: Float[np.ndarray, "3 2"]) -> dict[str, float]:
    """From what each of `Errors.leakage` does to a (q, u)."""
    values = *effects[0], *np.hypot(*effects[1:])
    return dict(zip(LEAKAGE_KEYS, map(float, values), strict=True))


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.swapaxes(0, 1)) / 2


def _turned(noise: Targets) -> Targets:
    def turn(array: AnyArray, axis: int) -> np.ndarray:
        q, u = np.moveaxis(np.asarray(array), axis, 0)
        return np.stack([-u, q], axis)

    return Targets(turn(noise.data, 1), turn(noise.white, 0), turn(noise.points, 1), noise.pull)


def _outer(maps: np.ndarray) -> np.ndarray:
    return maps[:, None] * maps


def _smooth(maps: np.ndarray, width: float) -> np.ndarray:
    return np.asarray(smooth(maps, width, "edge"), float)
