"""Cubic B-splines through maps, for values between the pixels.

A spline is twice differentiable in position and linear in the map.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxleak.model.fourier import fast_length, forward, inverse, wavenumbers

PAD = 12
"""Coefficients kept beyond each edge of a map; they fall by a factor of three per pixel."""


def point_filter(phase: Array) -> Array:
    """What a spline's values at the pixel centres are to its coefficients, at ``k · pixel``."""
    return (2 + jnp.cos(phase)) / 3


def area_filter(phase: Array) -> Array:
    """What a spline's means over the pixels are to its coefficients, at ``k · pixel``."""
    return (115 + 76 * jnp.cos(phase) + jnp.cos(2 * phase)) / 192


def spline_coefficients(
    maps: Float[Array, "... ny nx"], *, pixel_means: bool = False
) -> Float[Array, "... cy cx"]:
    """Coefficients of the splines through `maps`, which are taken as zero beyond their edges.

    With `pixel_means`, the spline's mean over each pixel, not its central value, equals the map.
    """
    size = (maps.shape[-2] + 2 * PAD, maps.shape[-1] + 2 * PAD)
    shape = (fast_length(size[0]), fast_length(size[1]))
    kx, ky = wavenumbers(shape, 1.0)
    smoothing = area_filter if pixel_means else point_filter
    padded = jnp.pad(maps, [(0, 0)] * (maps.ndim - 2) + [(PAD, 0), (PAD, 0)])
    return inverse(forward(padded, shape) / (smoothing(kx) * smoothing(ky)), shape, (0, 0), size)


def spline_values(
    coefficients: Float[Array, "*maps cy cx"], x: ArrayLike, y: ArrayLike
) -> Float[Array, "..."]:
    """The splines at (x, y), in pixels from the centre of the map; zero far outside it."""
    ny, nx = coefficients.shape[-2:]
    x, y = jnp.broadcast_arrays(x, y)
    column, x_weights = _stencil(x, nx)
    row, y_weights = _stencil(y, ny)
    flat = coefficients.reshape(*coefficients.shape[:-2], ny * nx)
    taps = jnp.arange(4).reshape(4, *[1] * x.ndim)
    index = (row + taps[:, None]) * nx + column + taps
    terms = flat.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.sum(terms * (y_weights[:, None] * x_weights), axis=(-x.ndim - 2, -x.ndim - 1))


def _stencil(position: Array, n: int) -> tuple[Array, Float[Array, "4 ..."]]:
    """The first of the four coefficients that reach `position`, and their weights."""
    index = position + (n - 1) / 2
    cell = jnp.floor(index)
    t = index - cell
    s = 1 - t
    weights = jnp.stack([s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3]) / 6
    inside = (cell >= 1) & (cell <= n - 3)
    return jnp.where(inside, cell - 1, 0).astype(jnp.int32), weights * inside
