"""Cubic B-splines through maps, for values between the pixels.

A spline is twice differentiable in position and linear in the map.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.model.fourier import fast_length, forward, inverse, wavevectors

PAD = 12
"""Coefficients kept beyond each edge of a map; they fall by a factor of three per pixel."""


def point_filter(phase: np.ndarray) -> np.ndarray:
    """What a spline's values at the pixel centres are to its coefficients, at ``k · pixel``."""
    return (2 + np.cos(phase)) / 3


def area_filter(phase: np.ndarray) -> np.ndarray:
    """What a spline's means over the pixels are to its coefficients, at ``k · pixel``."""
    return (115 + 76 * np.cos(phase) + np.cos(2 * phase)) / 192


def spline_coefficients(
    maps: Float[Array, "... ny nx"], *, pixel_means: bool = False
) -> Float[Array, "... cy cx"]:
    """Coefficients of the splines through `maps`, which are taken as zero beyond their edges.

    With `pixel_means`, the spline's mean over each pixel, not its central value, equals the map.
    """
    size = (maps.shape[-2] + 2 * PAD, maps.shape[-1] + 2 * PAD)
    shape = (fast_length(size[0]), fast_length(size[1]))
    kx, ky = wavevectors(shape, 1.0)
    smoothing = area_filter if pixel_means else point_filter
    padded = jnp.pad(maps, [(0, 0)] * (maps.ndim - 2) + [(PAD, 0), (PAD, 0)])
    return inverse(forward(padded, shape) / smoothing(kx) / smoothing(ky), shape, (0, 0), size)


def spline_values(
    coefficients: Float[Array, "cy cx"], x: ArrayLike, y: ArrayLike
) -> Float[Array, "..."]:
    """The spline at (x, y), in pixels from the centre of the map; zero far outside it."""
    x, y = jnp.broadcast_arrays(x, y)
    row, y_weights = _stencil(y.ravel(), coefficients.shape[0])
    column, x_weights = _stencil(x.ravel(), coefficients.shape[1])

    def knots(*corner: Array) -> Array:
        return jax.lax.dynamic_slice(coefficients, corner, (4, 4), allow_negative_indices=False)

    patches = jax.vmap(knots)(row, column)
    lines = [sum(w * patches[:, j, i] for i, w in enumerate(x_weights)) for j in range(4)]
    return jnp.reshape(sum(w * line for w, line in zip(y_weights, lines, strict=True)), x.shape)


def _stencil(position: Array, n: int) -> tuple[Array, list[Array]]:
    """The first of the four coefficients that reach `position`, and their weights."""
    index = position + (n - 1) / 2
    cell = jnp.floor(index)
    t = index - cell
    s = 1 - t
    weights = s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3
    inside = (cell >= 1) & (cell <= n - 3)
    return jnp.where(inside, cell - 1, 0).astype(jnp.int32), [w * inside / 6 for w in weights]
