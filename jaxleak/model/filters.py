"""Gaussian smoothing of maps, as a product with one small matrix along each axis."""

from functools import lru_cache
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Edge = Literal["constant", "edge", "symmetric", "wrap"]
"""What lies beyond a map, in the words of ``numpy.pad``."""


def smooth(
    maps: Float[ArrayLike, "... ny nx"],
    sigma: float | tuple[float, float],
    edge: Edge | tuple[Edge, Edge] = "constant",
) -> Float[Array, "... ny nx"]:
    """`maps` convolved with a Gaussian of `sigma` pixels, cut at 4σ. Pairs are for (y, x)."""
    sigmas = sigma if isinstance(sigma, tuple) else (sigma, sigma)
    edges = edge if isinstance(edge, tuple) else (edge, edge)
    along_y, along_x = map(smoothing_matrix, np.shape(maps)[-2:], sigmas, edges)
    # Copies: JAX remembers the precision in which it first met an array.
    return _apply(along_y.copy(), maps, along_x.copy())


@lru_cache(maxsize=32)
def smoothing_matrix(n: int, sigma: float, edge: Edge = "constant") -> Float[np.ndarray, "n n"]:
    """The matrix that smooths `n` pixels in a row."""
    reach = int(4 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(sigma, 1e-6)) ** 2)
    # Column 0 takes what falls off a "constant" edge.
    columns = np.pad(np.arange(1, n + 1), reach, edge)
    matrix, rows = np.zeros((n, n + 1)), np.arange(n)
    for first, tap in enumerate(taps / taps.sum()):
        matrix[rows, columns[first : first + n]] += tap
    return matrix[:, 1:]


@jax.jit
def _apply(along_y: Array, maps: Array, along_x: Array) -> Array:
    return jnp.einsum("ay,...yx,bx->...ab", along_y, maps, along_x, precision="highest")
