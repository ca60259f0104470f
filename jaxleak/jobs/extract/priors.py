"""Priors on q and u maps. They live on a periodic lattice, and lengths are in pixels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxleak.model.fourier import fast_length

POINT_SPREAD = 0.5
"""Prior standard deviation of a point source's q and u: that of a uniform unit disc."""
MEAN_SPREAD = 0.3
"""Prior standard deviation of the mean q and u of the extended source."""
SOFTNESS, _KNEE = 0.05, 1.5  # of the typical step, in `edge_penalty`

Spectrum = Callable[..., np.ndarray]


class Lattice(NamedTuple):
    """The periodic lattice of a prior, and its Fourier modes in the layout of ``rfft2``."""

    shape: tuple[int, int]

    @classmethod
    def around(cls, source_shape: tuple[int, ...]) -> "Lattice":
        """A lattice with room enough that opposite edges of the source are not neighbours."""
        ly, lx = (fast_length(n + max(8, min(n // 4, 32))) for n in source_shape)
        return cls((ly, lx))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def k2(self) -> Float[np.ndarray, "ky kx"]:
        """Minus the five-point Laplacian, which is k² for long waves."""
        fy, fx = np.fft.fftfreq(self.shape[0]), np.fft.rfftfreq(self.shape[1])
        return 4 * np.sin(np.pi * fy[:, None]) ** 2 + 4 * np.sin(np.pi * fx) ** 2

    @property
    def multiplicity(self) -> Float[np.ndarray, "ky kx"]:
        """How many of the lattice's modes each entry stands for."""
        fx = np.fft.rfftfreq(self.shape[1])
        return np.tile(np.where((fx > 0) & (fx < 0.5), 2.0, 1.0), (self.shape[0], 1))

    def embed(self, maps: np.ndarray) -> np.ndarray:
        """Source maps in the lattice's first corner, with zeros elsewhere."""
        extra = [(0, n - m) for n, m in zip(self.shape, maps.shape[-2:], strict=True)]
        return np.pad(maps, [(0, 0)] * (maps.ndim - 2) + extra)

    def root(self, power: np.ndarray) -> Float[np.ndarray, "ky kx"]:
        """The argument of `gaussian_residuals` for a field with this power spectrum."""
        return np.sqrt(self.multiplicity / (self.size * power))

    def power(self, spectrum: Spectrum, *parameters: float) -> Float[np.ndarray, "ky kx"]:
        """`spectrum` at each mode."""
        k2 = self.k2
        return spectrum(k2.ravel(), self.multiplicity.ravel(), *parameters).reshape(k2.shape)


def matern_power(
    k2: np.ndarray, modes: np.ndarray, weight: np.ndarray, length: np.ndarray, order: float = 1.0
) -> np.ndarray:
    """Power spectrum of a Matérn process of variance 1/weight about an unknown mean.

    `k2` lists wavenumbers, with `modes` of each, along the last axis; the rest broadcast.
    """
    shape = np.where(k2 > 0, (1 + k2 * length**2 / (2 * order)) ** -(order + 1), 0.0)
    variance = (shape * modes).sum(-1, keepdims=True) / modes.sum()
    return shape / (variance * weight) + _mean_power(k2, modes)


def laplacian_power(k2: np.ndarray, modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Power spectrum that adds ``weight · Σ (∇²q)²`` to χ²; arguments as for `matern_power`."""
    return (k2 > 0) / (weight * np.where(k2 > 0, k2, 1.0) ** 2) + _mean_power(k2, modes)


def _mean_power(k2: np.ndarray, modes: np.ndarray) -> np.ndarray:
    return (k2 == 0) * MEAN_SPREAD**2 * modes.sum()


@jax.jit
def filtered(field: Float[Array, "... ly lx"], factors: Float[Array, "... ky kx"]) -> Array:
    """`field` with each Fourier mode times its factor."""
    return jnp.fft.irfft2(jnp.fft.rfft2(field) * factors, s=field.shape[-2:])


def gaussian_residuals(
    field: Float[Array, "2 ly lx"], root: Float[Array, "ky kx"]
) -> Complex[Array, "2 ky kx"]:
    """Fourier modes in units of their prior spread."""
    return jnp.fft.rfft2(field) * root


def gaussian_penalty(field: Float[Array, "2 ly lx"], root: Float[Array, "ky kx"]) -> Array:
    """−2 log of the Gaussian prior."""
    residuals = gaussian_residuals(field, root)
    return jnp.sum(residuals.real**2 + residuals.imag**2)


def edge_penalty(field: Float[Array, "2 ly lx"], slope: Float[Array, ""]) -> Array:
    """Total variation of q and u together, for a map whose typical step per pixel is `slope`.

    It is rounded off for steps far below that, and grows as a logarithm for those above, so that
    a sharp edge costs less than a ramp of the same height.
    """
    squares = jnp.sum(sum((jnp.roll(field, -1, axis) - field) ** 2 for axis in (1, 2)), axis=0)
    softness, knee = SOFTNESS * slope, _KNEE * slope
    steps = squares / (jnp.sqrt(squares + softness**2) + softness)
    return knee * jnp.sum(jnp.log1p(steps / knee))
