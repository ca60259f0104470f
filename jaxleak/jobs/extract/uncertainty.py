"""Errors of extracted maps, of point sources and of sums over pixels, from the posterior."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxleak.jobs.extract.linear import Unknowns
from jaxleak.jobs.extract.posterior import Posterior, Targets
from jaxleak.progress import stage

_TOLERANCE = 1e-3  # squared error of a draw, in σ², per constrained mode
_PAIRS = 4
_UNITS = np.eye(2)
_SMOOTHING = 1.2  # pixels, for the ratio of the variance to its local approximation


@dataclass(frozen=True, eq=False)
class Errors:
    """An estimate, and the posterior that gives its errors.

    Attributes:
        source: The estimate.
        offset: Its distance from the posterior's mean, where that counts as error.
        spikes: The point sources that share the image's pixels with the extended source.
    """

    posterior: Posterior
    source: Unknowns
    offset: Unknowns
    spikes: Float[np.ndarray, "spikes sy sx"]

    @property
    def intensity(self) -> Float[np.ndarray, "sy sx"]:
        return np.asarray(self.posterior.data.intensity) + self.spikes.sum(0)

    @cached_property
    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """The extended source's part of each pixel's flux, and each spike's."""
        spikes = self.spikes / np.where(self.intensity > 0, self.intensity, 1.0)
        return 1 - spikes.sum(0), spikes

    def maps(self, source: Unknowns) -> Float[np.ndarray, "2 sy sx"]:
        """q and u of all the flux in each pixel of the image."""
        extended, spikes = self._shares
        points = np.einsum("pyx,pa->ayx", spikes, np.asarray(source.points)[: len(spikes)])
        return extended * self._crop(source.field) + points

    def draws(self, count: int, seed: int) -> Iterator[Unknowns]:
        """Posterior draws about the estimate."""
        for field, points in self._deviations(islice(self._noise(seed), count)):
            yield Unknowns(self.source.field + field, self.source.points + points)

    def mean(self, weights: Float[np.ndarray, "sy sx"]) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sums of q and of u over pixels, and their 2×2 covariance."""
        extended, spikes = self._shares
        field = self.posterior.information.lattice.embed(weights * extended)
        points = np.zeros(len(self.source.points))
        points[: len(spikes)] = (weights * spikes).sum((1, 2))
        sums = (Unknowns(unit[:, None, None] * field, np.outer(points, unit)) for unit in _UNITS)
        value, offset, *rows = (
            (self.maps(source) * weights).sum((1, 2))
            for source in (self.source, self.offset, *self.posterior.covariance_with(sums))
        )
        return value, _symmetric(np.array(rows)) + np.outer(offset, offset)

    def covariances(
        self, samples: int, seed: int
    ) -> tuple[Float[np.ndarray, "2 2 sy sx"], Float[np.ndarray, "points 2 2"]]:
        """The covariance of (q, u) in each pixel, from `samples` draws, and of each point source.

        Those of the point sources, and their correlation with the map, are solved for exactly.
        """
        count, (extended, spikes) = len(self.source.points), self._shares
        if not samples:
            return np.full((2, 2, *extended.shape), np.nan), np.full((count, 2, 2), np.nan)
        offset = self._crop(self.offset.field)
        maps = extended**2 * (self._field_covariance(samples, seed) + _smooth(_outer(offset), 1.0))
        zero = np.zeros_like(self.source.field)
        units = np.eye(2 * count).reshape(2 * count, count, 2)
        columns = self.posterior.covariance_with(Unknowns(zero, unit) for unit in units)
        points = np.zeros((count, 2, 2))
        for index, (field, others) in enumerate(columns):
            point, stokes = divmod(index, 2)
            others = others + self.offset.points * self.offset.points[point, stokes]
            points[point, stokes] = others[point]
            if point < len(spikes):
                maps[stokes] += spikes[point] * self.maps(Unknowns(2 * field, others))
        return _symmetric(maps), (points + points.swapaxes(1, 2)) / 2

    def _field_covariance(self, samples: int, seed: int) -> Float[np.ndarray, "2 2 sy sx"]:
        """q and u have nearly the same error, so all draws go to the mean of their variances.

        The small rest comes from a few draws that are repeated with q and u turned by 90°: in
        such a pair the random part of the rest cancels.
        """
        noise = self._noise(seed)
        first = list(islice(noise, min(_PAIRS, samples)))
        problems = chain(map(_turned, first), first, islice(noise, samples - len(first)))
        paired, variance = np.zeros((2, 2, *self.intensity.shape)), np.zeros(self.intensity.shape)
        with stage("Drawing from the posterior", samples + len(first)) as bar:
            for index, deviation in enumerate(self._deviations(problems)):
                field = self._crop(deviation.field)
                paired += _outer(field) * (index < 2 * len(first))
                variance += (field**2).mean(0) * (index >= len(first)) / samples
                bar.update()
        shape = _smooth(paired, 2 * _SMOOTHING)
        rough = self._crop([self.posterior.information.variance(self.posterior.power)])[0]
        variance = rough * _smooth(variance / rough, _SMOOTHING)
        return 2 * variance * shape / (np.trace(shape) + 1e-300)

    def _noise(self, seed: int) -> Iterator[Targets]:
        rng = np.random.default_rng([seed, 1])
        while True:
            yield self.posterior.noise(rng)

    def _deviations(self, problems: Iterator[Targets]) -> Iterator[Unknowns]:
        tolerance = _TOLERANCE * self.posterior.information.constrained(self.posterior.power)
        return (answer.source for answer in self.posterior.solve(problems, tolerance + 0.01))

    def _crop(self, field: object) -> np.ndarray:
        sy, sx = self.spikes.shape[1:]
        return np.asarray(field, float)[:, :sy, :sx]


def _turned(noise: Targets) -> Targets:
    def turn(array: object, axis: int) -> np.ndarray:
        q, u = np.moveaxis(np.asarray(array), axis, 0)
        return np.stack([-u, q], axis)

    return Targets(turn(noise.data, 1), turn(noise.waves, 0), turn(noise.points, 1), noise.pull)


def _outer(maps: np.ndarray) -> np.ndarray:
    return maps[:, None] * maps


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.swapaxes(0, 1)) / 2


def _smooth(maps: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(maps, width, mode="nearest", axes=(-2, -1))
