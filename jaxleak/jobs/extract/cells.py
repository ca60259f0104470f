"""How the unknowns of an extraction make its maps.

q and u are known at the corners of square cells, and are linear between them. The unknowns are
the values at the corners, and then those of the spikes and of whatever else has its own q and u.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.infer.gaussian import Unknowns
from jaxleak.infer.layers import AnyArray, along_axes
from jaxleak.infer.noise import divide

Axes = tuple[AnyArray, ...]
"""One matrix for y, and one for x."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Cells:
    """An image, and the cells that cover it.

    Attributes:
        extended: The image without its `spikes`.
        spikes: The point sources that share the image's pixels with the extended source.
        factor: Pixels across a cell.
        shape: The number of corners along y and x.
    """

    extended: Float[AnyArray, "sy sx"]
    spikes: Float[AnyArray, "spikes sy sx"]
    factor: int = field(metadata={"static": True})
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def of(cls, extended: AnyArray, spikes: AnyArray, factor: int) -> Self:
        cy, cx = (math.ceil((n - 1) / factor) + 1 for n in extended.shape)
        return cls(extended, spikes, factor, (cy, cx))

    @property
    def intensity(self) -> Float[AnyArray, "sy sx"]:
        return self.extended + self.spikes.sum(0)

    @property
    def shares(self) -> Axes:
        """Each corner's share of each pixel."""
        pairs = zip(self.shape, self.extended.shape, strict=True)
        return tuple(hats(np.arange(c), np.arange(n) / self.factor) for c, n in pairs)

    def split(self, unknowns: Unknowns) -> tuple[Array, Array]:
        """The maps at the corners, and the single numbers."""
        corners, singles = jnp.split(unknowns, [math.prod(self.shape)], -1)
        return corners.reshape(*corners.shape[:-1], *self.shape), singles

    @jax.jit
    def interpolate(self, corners: AnyArray) -> Float[Array, "... sy sx"]:
        return along_axes([one.T for one in self.shares], corners)

    @jax.jit
    def gather(self, pixels: AnyArray) -> Float[Array, "... cy cx"]:
        """The transpose of `interpolate`, which keeps the flux and the centroid."""
        return along_axes(self.shares, pixels)

    @jax.jit
    def maps(self, unknowns: Unknowns) -> Float[Array, "... sy sx"]:
        """q and u of all the flux in each pixel of the image."""
        corners, singles = self.split(unknowns)
        spikes = divide(self.spikes, self.intensity)
        own = jnp.tensordot(singles[..., : len(spikes)], spikes, 1, precision="highest")
        return (1 - spikes.sum(0)) * self.interpolate(corners) + own

    @jax.jit
    def weights(self, pixels: AnyArray, like: Unknowns) -> Unknowns:
        """The weights of the unknowns in a sum of `maps` with the weights `pixels`."""
        return jax.linear_transpose(self.maps, like)(jnp.asarray(pixels, float))[0]

    def freed(self, region: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The prior's `variances`, if the `region` has a q and u of its own."""
        return variances


def hats(corners: np.ndarray, places: np.ndarray) -> Float[np.ndarray, "corners places"]:
    """The weights of linear interpolation."""
    return np.maximum(1 - np.abs(corners[:, None] - places), 0)
