"""A preconditioner for extraction, from what the data say near each pixel.

Where the source is equally bright all round, the Hessian is diagonal in Fourier space:
``brightness · transfer(k) + 1/power(k)``. A blend of a few such filters fits the whole map.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.jobs.extract.linear import AnyArray, Unknowns, WhitenedMaps
from jaxleak.jobs.extract.priors import POINT_SPREAD, Lattice
from jaxleak.model.filters import smooth
from jaxleak.model.fourier import fft_shape, forward, inverse

_LEVELS = 3
_FAINTEST = 1.5  # signal over noise of the longest waves, at the faintest level


class Information(NamedTuple):
    """The local Fisher information on a wave in q or u: ``brightness(r) · transfer(k)``."""

    lattice: Lattice
    brightness: Float[np.ndarray, "ly lx"]
    transfer: Float[np.ndarray, "ky kx"]
    points: Float[np.ndarray, "points 2"]

    @classmethod
    def of(cls, data: WhitenedMaps) -> "Information":
        lattice = Lattice.around(data.intensity.shape)
        brightness, transfer, points = (np.asarray(a, float) for a in _information(data))
        return cls(lattice, lattice.embed(brightness), transfer, points)

    def histogram(self, bins: int = 24) -> tuple[np.ndarray, np.ndarray]:
        """Levels of brightness, and the share of the lattice at each."""
        relative = self.brightness.ravel() / (self.brightness.max() + 1e-300)
        index = np.minimum(-np.log(relative + 1e-30) * bins / 16, bins).astype(int)
        pixels = np.bincount(index)
        total = np.bincount(index, self.brightness.ravel())
        return total[pixels > 0] / pixels[pixels > 0], pixels[pixels > 0] / index.size

    def radius(self) -> float:
        """RMS radius, in pixels, of the part of the source that the data see."""
        weights = np.sqrt(self.brightness).ravel() + 1e-300
        spread = np.cov(np.indices(self.lattice.shape).reshape(2, -1), aweights=weights, ddof=0)
        return float(np.sqrt(np.trace(spread) + 1))

    def resolution(self, power: np.ndarray) -> Float[np.ndarray, "ly lx"]:
        """FWHM, in pixels, of the Gaussian that peaks as the response to one pixel does."""
        width = np.sqrt(4 * np.log(2) / np.pi / self._peak(power))
        return np.minimum(width, max(self.lattice.shape))

    def constrained(self, power: np.ndarray) -> float:
        """How many modes of q and u the data fix, rather than the prior."""
        return 2 * float(self._peak(power).sum())

    def variance(self, power: np.ndarray) -> Float[np.ndarray, "ly lx"]:
        """Roughly, the posterior's variance of q."""
        return self.local_mean(lambda information: power / (1 + information * power))

    def _peak(self, power: np.ndarray) -> Float[np.ndarray, "ly lx"]:
        """The part of a change in one pixel that the estimate of that pixel recovers."""
        return self.local_mean(lambda information: information / (information + 1 / power))

    def local_mean(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """In each pixel, the mean over waves of a function of the information on them."""
        levels = np.geomspace(1e-10, 1, 30) * (self.brightness.max() + 1e-30)
        values = function(levels[:, None, None] * self.transfer) * self.lattice.multiplicity
        logs = np.log(values.sum((1, 2)) / self.lattice.size + 1e-30)
        return np.exp(np.interp(np.log(self.brightness + 1e-300), np.log(levels), logs))


@jax.jit
def _information(data: WhitenedMaps) -> tuple[Array, Array, Array]:
    sy, sx = data.intensity.shape
    (ly, lx), shape = Lattice.around((sy, sx)).shape, fft_shape(data.grid, (sy, sx))
    kernels = jnp.asarray(data.kernels[:, 0, 0])
    squares = inverse(kernels, shape) ** 2
    weights = jnp.pad((data.gain**2).sum((1, 2)) / 2, ((0, 0), (sy - 1, 0), (sx - 1, 0)))
    seen = inverse(forward(squares, shape).conj() * forward(weights, shape), shape, size=(sy, sx))
    each = smooth(data.intensity, 1.0, "edge") ** 2 * jnp.maximum(seen, 0)

    rows = np.rint(np.fft.fftfreq(ly) * shape[0]).astype(int)
    columns = np.rint(np.fft.rfftfreq(lx) * (shape[1] - 1e-3)).astype(int)
    power = jnp.abs(kernels[:, columns, rows[:, None]]) ** 2
    share = each.sum((1, 2)) / (each.sum() + 1e-30) / (squares.sum((1, 2)) + 1e-30)
    points = jnp.sum(data.gain[:, None, :, :, None] * data.points[:, :, None], axis=3)
    return each.sum(0), (share[:, None, None] * power).sum(0), (points**2).sum((0, 2, 4, 5))


class Whitened(NamedTuple):
    """Coordinates in which the Hessian is near 1."""

    waves: Float[AnyArray, "2 2 ky kx"]
    """Real and imaginary parts, for q and u."""
    points: Float[AnyArray, "points 2"]


class Conditioner(NamedTuple):
    """The linear map from `Whitened` coordinates to the `Unknowns`."""

    blend: Float[AnyArray, "levels ly lx"]
    filters: Float[AnyArray, "levels ky kx"]
    points: Float[AnyArray, "points 2"]

    @classmethod
    def of(cls, information: Information, power: np.ndarray) -> "Conditioner":
        lattice, brightness, transfer, points = information
        typical = (brightness**2).sum() / (brightness.sum() + 1e-300) + 1e-30
        faintest = _FAINTEST / (typical * (transfer * power)[0, 1] + 1e-30)
        levels = typical * np.geomspace(np.clip(faintest, 1e-5, 0.03), 1, _LEVELS)
        curvature = levels[:, None, None] * transfer + 1 / power
        return cls(
            _blend(brightness, levels),
            np.sqrt(lattice.size / (lattice.multiplicity * curvature)),
            (points + POINT_SPREAD**-2) ** -0.5,
        )

    def origin(self) -> Whitened:
        return Whitened(np.zeros((2, 2, *self.filters.shape[1:])), np.zeros(self.points.shape))

    def __call__(self, z: Whitened) -> Unknowns:
        waves = (z.waves[0] + 1j * z.waves[1]) * self.filters[:, None]
        layers = jnp.fft.irfft2(waves, s=self.blend.shape[1:])
        field = sum(self.blend[level] * layers[level] for level in range(len(layers)))
        return Unknowns(jnp.asarray(field), self.points * z.points)


@jax.jit
def _blend(brightness: Array, levels: Array) -> Float[Array, "levels ly lx"]:
    """Each level's share of each pixel."""
    local = smooth(brightness, 1.5, "wrap") + 0.1 * smooth(brightness, 4.5, "wrap")
    shares = jax.vmap(jnp.interp, (None, None, 0))(
        jnp.log(local + 1e-30), jnp.log(levels), np.eye(len(levels))
    )
    return smooth(shares, 1.5, "wrap")
