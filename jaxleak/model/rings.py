"""The power of a signal in a noisy map, in rings of wavenumbers, for a Wiener filter."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.model.fourier import wavevectors

_RING = (0.01, 0.05)  # σ of a ring of wavenumbers: radians per arcsec, plus a share of k
_DETECTED = 3.0  # σ by which a ring's power must exceed that of the noise
_SPREAD = 0.5  # σ of the priors on the mean polarization, and on the filter's share
_DECLINE = 16.0  # arcsec: the power of the mirror's image of a point falls as exp(−k · this)


class Rings(NamedTuple):
    """Overlapping rings of wavenumbers, in each of which the power is averaged."""

    k: Float[np.ndarray, " rings"]
    number: np.ndarray
    """Of the ring in which each wavevector lies."""
    blend: Float[np.ndarray, "rings rings"]
    scatter: Float[Array, " rings"]
    """The relative σ of the noise's power in each."""
    independent: Float[Array, ""]
    """The share of the wavenumbers whose noise is their own."""

    @classmethod
    def of(cls, canvas: tuple[int, int], pixel: float, noise: Float[Array, "ny nx"]) -> "Rings":
        # Noise that lies in a part of the map is correlated between neighbouring wavenumbers.
        total = noise.sum() + 1.0
        pairs = jnp.sum(noise / total * jnp.maximum(noise - 1, 0.0) / total)
        independent = 1 / jnp.maximum(pairs * math.prod(canvas), 1)
        step = 2 * math.pi / (min(canvas) * pixel)
        index = np.rint(np.hypot(*wavevectors(canvas, pixel)) / step).astype(int)
        cells = np.bincount(index.ravel())
        k = step * np.arange(len(cells))
        blend = np.exp(-0.5 * ((k - k[:, None]) / (_RING[0] + _RING[1] * k[:, None])) ** 2)
        modes = (blend @ cells) ** 2 / (blend**2 @ cells)
        scatter = jax.lax.rsqrt(jnp.maximum(modes * independent, 1.0))
        return cls(k, index, blend, scatter, independent)

    def amplitude(
        self, pattern: Array, data: Array, variance: Array, axis: tuple[int, int] | None = None
    ) -> Array:
        """How much of `pattern` the `data` hold. It falls to zero where they cannot tell."""
        weighted = 2 * self.independent * pattern.conj() / variance
        return (weighted * data).real.sum(axis) / (
            (weighted * pattern).real.sum(axis) + _SPREAD**-2
        )

    def power(self, matched: Array, precision: Array) -> tuple[Array, Array]:
        """A signal's power in each ring, shrunk to zero where it is not detected; and its σ.

        `matched` is ``precision · signal`` plus noise of the variance `precision`.
        """
        scale = jnp.max(precision) + 1e-30  # so that no square leaves float32
        terms = jnp.abs(matched) ** 2 / scale, precision / scale, (precision / scale) ** 2
        in_cells = jax.ops.segment_sum(
            jnp.stack(terms, axis=-1).reshape(-1, 3), self.number.ravel(), len(self.k)
        )
        total, noise, gain = jnp.dot(self.blend, in_cells, precision="highest").T + 1e-20
        excess = jnp.maximum(total / noise - 1, 1e-6)
        shrunk = jnp.maximum(excess - (_DETECTED * self.scatter) ** 2 / excess, 0.0)
        return shrunk * noise / gain / scale, excess / self.scatter

    def continued(self, power: Array, excess: Array) -> Array:
        """`power`, and beyond the last ring that shows it well, what a point source would keep."""
        rings = jnp.arange(len(self.k))
        last = jax.lax.cummax(jnp.where(excess > 2 * _DETECTED, rings, 0))
        return jnp.maximum(power, power[last] * jnp.exp(-_DECLINE * self.k[1] * (rings - last)))
