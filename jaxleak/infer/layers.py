"""Maps as sums of separable functions, whose coefficients have independent Gaussian priors."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import block_diag

AnyArray = Array | np.ndarray

_SPACING = 1.15  # of bumps, in correlation lengths: any wider, and their lattice would show


class Layers(NamedTuple):
    """A map is ``Σ_layers Y · coefficients · Xᵀ``, with one matrix along each axis.

    A vector of coefficients holds each layer's in turn. Any further ones are no part of the map:
    they are single numbers, such as the q of a point source, and pass through unchanged.
    """

    axes: tuple[tuple[Float[AnyArray, "ny a"], Float[AnyArray, "nx b"]], ...]

    @classmethod
    def of_bumps(cls, shape: Sequence[int], lengths: Sequence[float]) -> Self:
        """Unit coefficients give each layer the correlation ``exp(−r²/2 length²)``, in pixels."""
        return cls(tuple((bumps(shape[0], one), bumps(shape[1], one)) for one in lengths))

    @classmethod
    def of_waves(cls, shape: Sequence[int], lattice: Sequence[int]) -> Self:
        """One layer of orthonormal waves on a periodic `lattice`, in the order of ``fft2``."""
        phases = (np.outer(range(n), range(m)) / m for n, m in zip(shape, lattice, strict=True))
        y, x = (np.cos(2 * np.pi * one - np.pi / 4) * (2 / one.shape[1]) ** 0.5 for one in phases)
        return cls(((y, x),))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.axes[0][0]), len(self.axes[0][1])

    @property
    def sizes(self) -> list[int]:
        """The number of coefficients in each layer."""
        return [y.shape[1] * x.shape[1] for y, x in self.axes]

    def __call__(self, coefficients: Float[AnyArray, "... n"]) -> Float[Array, "... unknowns"]:
        """The flattened map, followed by the single numbers."""
        own, singles = jnp.split(coefficients, [sum(self.sizes)], -1)
        (y, x), blocks = self._joined()
        maps = along_axes((y, x), own[..., blocks.cumsum().reshape(blocks.shape) - 1] * blocks)
        return jnp.concatenate([maps.reshape(*own.shape[:-1], -1), singles], -1)

    def transposed(self, weights: Float[AnyArray, "... unknowns"]) -> Float[Array, "... n"]:
        """The weights of the coefficients in a weighted sum of the unknowns."""
        flat, singles = jnp.split(weights, [math.prod(self.shape)], -1)
        (y, x), blocks = self._joined()
        every = along_axes((y.T, x.T), flat.reshape(*flat.shape[:-1], *self.shape))
        own = every.reshape(*flat.shape[:-1], -1)[..., np.flatnonzero(blocks)]
        return jnp.concatenate([own, singles], -1)

    def _joined(self) -> tuple[list[Array], Bool[np.ndarray, "a b"]]:
        """All layers as one with block-diagonal coefficients, which compiles far sooner."""
        blocks = block_diag(*(np.ones((y.shape[1], x.shape[1]), bool) for y, x in self.axes))
        return [jnp.hstack(own) for own in zip(*self.axes, strict=True)], blocks


def along_axes(matrices: Sequence[AnyArray], maps: AnyArray) -> Array:
    """`maps` times one matrix along y, and another along x."""
    return jnp.einsum("ay,...yx,bx->...ab", matrices[0], maps, matrices[1], precision="highest")


def bump_centres(pixels: int, length: float) -> Float[np.ndarray, " bumps"]:
    """An even row of places that covers so many pixels."""
    count = math.ceil((pixels - 1) / (_SPACING * length)) + 1
    return (pixels - 1) / 2 + _SPACING * length * (np.arange(count) - (count - 1) / 2)


def bumps(
    pixels: int, length: float, at: np.ndarray | None = None
) -> Float[np.ndarray, "at bumps"]:
    """Gaussians whose squares sum to 1, in each pixel or `at` other places."""
    places = np.arange(pixels) if at is None else at
    if math.isinf(length):  # a constant
        return np.ones((len(places), 1))
    distances = (places[:, None] - bump_centres(pixels, length)) / length
    values = np.exp(-np.minimum(distances**2, 30.0))  # smaller numbers would slow the CPU down
    return values / np.linalg.norm(values, axis=1, keepdims=True)
