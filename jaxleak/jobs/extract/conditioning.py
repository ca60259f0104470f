"""A preconditioner for extraction, from what the data say near each pixel.

Where the source is equally bright all round, the Hessian is diagonal in Fourier space:
``brightness · transfer(k) + 1/power(k)``. A blend of a few such filters fits the whole map.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from jaxleak.jobs.extract.linear import AnyArray, MapData, Unknowns
from jaxleak.jobs.extract.priors import POINT_SPREAD, Lattice
from jaxleak.model.fourier import fft_shape

_LEVELS = 3
_FAINTEST = 1.5  # signal over noise of the longest waves, at the faintest level


class Information(NamedTuple):
    """The local Fisher information on a wave in q or u: ``brightness(r) · transfer(k)``."""

    lattice: Lattice
    brightness: Float[np.ndarray, "ly lx"]
    transfer: Float[np.ndarray, "ky kx"]
    points: Float[np.ndarray, "points 2"]

    @classmethod
    def of(cls, data: MapData) -> "Information":
        (sy, sx), (ny, nx) = data.intensity.shape, data.grid.shape
        lattice, shape = Lattice.around((sy, sx)), fft_shape(data.grid, (sy, sx))
        kernels = np.asarray(data.kernels[:, 0, 0]).swapaxes(1, 2)
        gain = np.asarray(data.gain, float)
        weights = np.zeros((len(gain), *shape))
        weights[:, sy - 1 : sy - 1 + ny, sx - 1 : sx - 1 + nx] = (gain**2).sum((1, 2)) / 2
        squares = fft.irfft2(kernels.astype(complex), shape) ** 2
        seen = fft.irfft2(fft.rfft2(squares).conj() * fft.rfft2(weights), shape)[:, :sy, :sx]
        smooth = ndimage.gaussian_filter(np.asarray(data.intensity, float), 1.0, mode="nearest")
        each = smooth**2 * np.maximum(seen, 0)

        rows = np.rint(fft.fftfreq(lattice.shape[0]) * shape[0]).astype(int)
        columns = np.rint(fft.rfftfreq(lattice.shape[1]) * (shape[1] - 1e-3)).astype(int)
        power = np.abs(kernels[:, rows[:, None], columns]) ** 2
        share = each.sum((1, 2)) / (squares.sum((1, 2)) + 1e-300) / (each.sum() + 1e-300)
        points = np.einsum("sabyx,spbcyx->spacyx", gain, np.asarray(data.points))
        return cls(
            lattice,
            lattice.embed(each.sum(0)),
            np.tensordot(share, power, 1),
            (points**2).sum((0, 2, 4, 5)),
        )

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
        return self._local_mean(lambda information: power / (1 + information * power))

    def _peak(self, power: np.ndarray) -> Float[np.ndarray, "ly lx"]:
        """The part of a change in one pixel that the estimate of that pixel recovers."""
        return self._local_mean(lambda information: information / (information + 1 / power))

    def _local_mean(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """In each pixel, the mean over waves of a function of the information on them."""
        levels = np.geomspace(1e-10, 1, 30) * (self.brightness.max() + 1e-30)
        values = function(levels[:, None, None] * self.transfer) * self.lattice.multiplicity
        logs = np.log(values.sum((1, 2)) / self.lattice.size + 1e-30)
        return np.exp(np.interp(np.log(self.brightness + 1e-300), np.log(levels), logs))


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
        near, far = (ndimage.gaussian_filter(brightness, w, mode="wrap") for w in (1.5, 4.5))
        local = np.log(near + 0.1 * far + 1e-300)
        blend = np.array([np.interp(local, np.log(levels), row) for row in np.eye(len(levels))])
        curvature = levels[:, None, None] * transfer + 1 / power
        return cls(
            ndimage.gaussian_filter(blend, (0, 1.5, 1.5), mode="wrap"),
            np.sqrt(lattice.size / (lattice.multiplicity * curvature)),
            (points + POINT_SPREAD**-2) ** -0.5,
        )

    def origin(self) -> Whitened:
        return Whitened(np.zeros((2, 2, *self.filters.shape[1:])), np.zeros(self.points.shape))

    def __call__(self, z: Whitened, transform: Any = jnp.fft) -> Unknowns:
        waves = (z.waves[0] + 1j * z.waves[1]) * self.filters[:, None]
        layers = transform.irfft2(waves, s=self.blend.shape[1:])
        field: Any = sum(self.blend[level] * layers[level] for level in range(len(layers)))
        return Unknowns(field, self.points * z.points)

    def on_host(self, z: Whitened) -> Unknowns:
        """The same for NumPy arrays, which compiles nothing."""
        return self(z, fft)
