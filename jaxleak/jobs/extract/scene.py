"""What an extraction is given, and its reduction to a linear problem in q and u."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxleak.jobs.extract.linear import MapData, Unknowns
from jaxleak.model.response import Response, predict

_CONTRAST = 6.0  # of a point source's pixel over its surroundings
_LEAST_SHARE = 2e-3  # of the image's flux
_MOST_POINTS = 12
_MISFIT = 3.0  # σ: an excess of χ² that is taken for an error of the model
_COHERENCE = 12.0  # arcsec: such errors keep their sign over about half the PSF's core


@dataclass(frozen=True, eq=False)
class Scene:
    """Observed maps and their source, as host arrays. The expected sums are

    ``exposure · flux · (response ∗ source + Σ points + background)``, with any flux per segment.

    Attributes:
        observed: The event sums I, Q and U.
        counts: The number of events.
        w2: The sum of their squared weights in Q and U.
        exposure: Relative exposure; zero in the pixels that are left out.
        response: The segments' responses, stacked.
        intensity: The extended source, without `spikes`.
        spikes: The point sources that were taken out of the image.
        points: Mueller matrices, times flux, of the spikes and then of any other point source.
        background: A flat, unpolarized level in each pixel.
        systematic: An error of Q/I and U/I in each pixel, which the fit adds to the noise.
    """

    observed: Float[np.ndarray, "segments 3 ny nx"]
    counts: Float[np.ndarray, "segments ny nx"]
    w2: Float[np.ndarray, "segments ny nx"]
    exposure: Float[np.ndarray, "segments ny nx"]
    response: Response
    intensity: Float[np.ndarray, "sy sx"]
    spikes: Float[np.ndarray, "spikes sy sx"]
    points: Float[np.ndarray, "segments points 3 3 ny nx"]
    background: Float[np.ndarray, " segments"]
    systematic: float = 0.0

    def with_spikes(self) -> Self:
        """This scene, with the image's unresolved peaks as components of their own."""
        spikes = find_spikes(self.intensity)
        found = np.zeros((len(self.points), len(spikes), *self.points.shape[2:]))
        for index, spike in enumerate(spikes):
            plain, with_q, with_u = (
                self._predict(spike, q + 0 * spike, u + 0 * spike)
                for q, u in ((0, 0), (1, 0), (0, 1))
            )
            found[:, index] = np.stack([plain, with_q - plain, with_u - plain], axis=2)
        return replace(
            self,
            intensity=self.intensity - spikes.sum(0),
            spikes=spikes,
            points=np.concatenate([found, self.points], axis=1),
        )

    def with_fitted_background(self) -> Self:
        """This scene with each segment's most likely flat background, given its I map."""
        source = np.maximum(replace(self, background=0 * self.background).expected()[:, 0], 0)
        levels = [
            _flat_level(*maps)
            for maps in zip(source, self.observed[:, 0], self.exposure, strict=True)
        ]
        return replace(self, background=np.array(levels))

    def expected(self, source: Unknowns | None = None) -> Float[np.ndarray, "segments 3 ny nx"]:
        """The expected sums at unit flux and exposure; by default for an unpolarized source."""
        sy, sx = self.intensity.shape
        stokes = np.tile([1.0, 0.0, 0.0], (self.points.shape[1], 1))
        q, u = np.zeros((2, sy, sx))
        if source is not None:
            (q, u), stokes[:, 1:] = np.asarray(source.field, float)[:, :sy, :sx], source.points
        sums = self._predict(self.intensity, q, u)
        sums += np.einsum("spabyx,pb->sayx", self.points, stokes)
        sums[:, 0] += self.background[:, None, None]
        return sums

    def linearized(self, source: Unknowns | None = None) -> MapData:
        """The linear problem, with I_pred and the Kislat covariance taken at `source`."""
        leakage = self.expected()
        whiten, share = self._noise(leakage if source is None else self.expected(source))
        whiten /= np.sqrt(1 + self.systematic**2 * self.counts / 2)[:, None, None]
        excess = self.observed[:, 1:] - share * leakage[:, 1:]
        return MapData(
            kernels=np.asarray(self.response.mueller)[:, 1:, 1:],
            points=self.points[:, :, 1:, 1:],
            gain=whiten * share[:, None],
            target=(whiten * excess[:, None]).sum(2),
            intensity=self.intensity,
            grid=self.response.grid,
        )

    def residuals(self, source: Unknowns) -> Float[np.ndarray, "segments 2 ny nx"]:
        """Observed less expected Q and U, given the counts, in units of their noise."""
        expected = self.expected(source)
        whiten, share = self._noise(expected)
        return (whiten * (self.observed[:, 1:] - share * expected[:, 1:])[:, None]).sum(2)

    def misfit(self, source: Unknowns) -> float:
        """The `systematic` that the residuals of the best `source` call for; usually zero.

        An error e in Q/I adds e² counts/2 to a pixel's χ². As it is shared by neighbours, it
        misleads a fit as much as independent errors that are larger by the root of their number.
        """
        counts = self.counts * (self.w2 > 0)
        excess = np.sum(counts * ((self.residuals(source) ** 2).mean(1) - 1))
        if not excess > _MISFIT * np.linalg.norm(counts):
            return 0.0
        across = max(_COHERENCE / self.response.grid.pixel, 1.0)
        return float(across * np.sqrt(2 * excess / np.sum(counts**2)))

    def _noise(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse root of each pixel's covariance, and its observed over its expected I."""
        # The floor lies above the round-off of a float32 transform.
        floor = 1e-6 * expected[:, :1].max((2, 3), keepdims=True) + 1e-30
        filled, share = self.w2 > 0, self.observed[:, :1] / np.maximum(expected[:, :1], floor)
        w2 = np.where(filled, self.w2, 1.0)[:, None]
        mean = share * expected[:, 1:] / np.sqrt(w2 * np.maximum(self.counts, 1)[:, None])
        mean /= np.maximum(1, np.hypot(mean[:, :1], mean[:, 1:]))
        # The covariance is w2 (2 − m mᵀ), whose inverse root is (1 + stretch · m mᵀ)/√(2 w2).
        root = np.sqrt(1 - (mean**2).sum(1, keepdims=True) / 2)
        outer = mean[:, :, None] * (mean / (2 * root * (1 + root)))[:, None]
        whiten = (np.eye(2)[..., None, None] + outer) * (filled[:, None] / np.sqrt(2 * w2))[:, None]
        return whiten, share

    def _predict(self, intensity: np.ndarray, q: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.array(predict(self.response, intensity, q, u), float)


def find_spikes(intensity: Float[np.ndarray, "sy sx"]) -> Float[np.ndarray, "spikes sy sx"]:
    """The excess of each bright, unresolved peak over the pixels two steps from it."""
    ring = np.pad(np.zeros((3, 3), bool), 1, constant_values=True)
    upper = ndimage.rank_filter(intensity, -3, footprint=ring, mode="mirror")
    level = ndimage.median_filter(intensity, footprint=ring, mode="mirror")
    peaks = (intensity > _CONTRAST * upper) & (intensity - level > _LEAST_SHARE * intensity.sum())
    spikes, rest = list[np.ndarray](), intensity.copy()
    for y, x in sorted(np.argwhere(peaks), key=lambda at: -intensity[tuple(at)]):
        if rest[y, x] == intensity[y, x] and len(spikes) < _MOST_POINTS:
            near = np.s_[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
            spike = np.zeros_like(rest)
            spike[near] = np.where(rest[near] > 2 * upper[y, x], rest[near] - level[y, x], 0)
            rest -= spike
            spikes.append(spike)
    return np.reshape(spikes, (len(spikes), *intensity.shape))


def _flat_level(source: np.ndarray, counts: np.ndarray, exposure: np.ndarray) -> float:
    """The b of highest Poisson likelihood for counts ∝ exposure · (source + b), by bisection."""
    if not np.any(source * exposure):
        return 0.0
    mean = np.average(source, weights=exposure)
    low, high = np.log(1e-9 * mean), np.log(1e3 * mean)
    for _ in range(30):
        level = np.exp((low + high) / 2)
        rising = np.sum(counts / (source + level)) * (mean + level) > counts.sum()
        low, high = (np.log(level), high) if rising else (low, np.log(level))
    return float(level)
