"""A source's kernels as tables of splines, and their values at events.

The model draws the source behind the mirror, in each band of energy within which the PSF is taken
as one. The factors of `basis` turn that image into its kernels.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxleak.model.canvas import Canvas
from jaxleak.model.fourier import fast_length, forward, inverse
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL
from jaxleak.model.spline import area_filter

REACH = 60.0
"""How far, in arcsec along each axis, a source can move from where its kernels were drawn."""

_MARGIN = 26  # pixels beyond the events: the reach, and the part in which a drawing fades
_REACH_PIXELS = math.ceil(REACH / STENCIL) + 2
# Row n: the coefficients of tⁿ in the weights of a cubic B-spline's four knots.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SERIES = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 0), (2, 0))  # the powers of y and of x


class Kernels(NamedTuple):
    """Spline coefficients of a source's density, and of its integral over the selection.

    A source has a layer for each part that carries a polarization of its own.
    """

    density: Float[Array, "layers bands n n kernels"]
    """Per arcsec², against position."""
    inside: Float[Array, "m m layers bands kernels"]
    """Against minus the source's shift."""


def event_canvas(radius: float) -> Canvas:
    """The canvas, of one of a few sizes, for events up to `radius` arcsec away along each axis."""
    side = 64 * fast_length(math.ceil(2 * (radius / STENCIL + _MARGIN) / 64))
    return Canvas(Grid((side - 2 * _MARGIN,) * 2, STENCIL), _MARGIN)


def tabulate(
    mirror: Complex[Array, "layers bands kx ky"],
    transfer: Float[Array, "kernels kx ky"],
    exposure: Float[Array, "n n"],
    canvas: Canvas,
) -> Kernels:
    """The kernels of a source whose image behind the mirror has the transform `mirror`."""
    shape, size = canvas.shape, 2 * _REACH_PIXELS + 1
    kx, ky = (jnp.asarray(area_filter(k * STENCIL)) for k in canvas.wavevectors)
    image = mirror / (kx * ky * STENCIL**2)
    # The exposure holds means over pixels too. Undoing that leaves the splines' own filter.
    sinc = (np.sinc(k * STENCIL / (2 * np.pi)) for k in canvas.wavevectors)
    window = forward(exposure, shape).conj() * STENCIL**2 / next(sinc) / next(sinc)
    window *= canvas.aspect((_REACH_PIXELS * STENCIL,) * 2, 0.0)
    density = inverse(image[:, :, None] * transfer, shape)
    inside = inverse((image * window)[:, :, None] * transfer, shape, size=(size, size))
    return Kernels(density.transpose(0, 1, 3, 4, 2), inside.transpose(3, 4, 0, 1, 2))


class Patch(NamedTuple):
    """Bicubic polynomials, and the place in each, in pixels."""

    powers: Float[Array, "4 4 n"]
    x: Float[Array, " n"]
    y: Float[Array, " n"]

    def value(self) -> Float[Array, " n"]:
        return _horner(_horner(self.powers, self.y), self.x)

    def series(self) -> Float[Array, "6 n"]:
        """The second-order series of the value in the source's shift, for `series_value`."""
        f = _series(_series(self.powers, self.y), self.x)
        return jnp.stack([f[y, x] for y, x in _SERIES])


def look_up(
    density: Float[Array, "segments layers bands n n kernels"],
    segment: Array,
    band: Int[Array, " events"],
    weights: list[Float[Array, " events"]],
    x: Float[Array, " events"],
    y: Float[Array, " events"],
) -> Patch:
    """``Σ_b weights_b · kernel_b`` at (x, y), in arcsec from the centre of the tables.

    The patches of all events in one layer come before those of the next.
    """
    layers, middle = density.shape[1], (density.shape[3] - 1) / 2
    column, row = x / STENCIL + middle, y / STENCIL + middle
    left, low = jnp.floor(column), jnp.floor(row)

    def knots(band: Array, j: Array, i: Array) -> Array:
        start = (segment, jnp.int32(0), band, j - 1, i - 1, jnp.int32(0))
        size = (1, layers, 1, 4, 4, len(weights))
        return lax.dynamic_slice(density, start, size, allow_negative_indices=False)

    patches = jax.vmap(knots)(band, low.astype(jnp.int32), left.astype(jnp.int32))
    patches = patches.reshape(len(x), layers, 16, len(weights)).swapaxes(0, 1)
    patch = sum(patches[..., b] * weight[:, None] for b, weight in enumerate(weights))
    places = jnp.tile(column - left, layers), jnp.tile(row - low, layers)
    return Patch(_to_powers(jnp.reshape(patch, (-1, 16))), *places)


def inside_at(kernels: Kernels, shift: Float[Array, " 2"]) -> Patch:
    """Each kernel's integral over the selection, with the source moved by `shift`; flattened."""
    place = _REACH_PIXELS - shift / STENCIL
    cell = jnp.floor(place)
    table = kernels.inside.reshape(*kernels.inside.shape[:2], -1)
    i, j = cell.astype(jnp.int32) - 1
    knots = lax.dynamic_slice(table, (j, i, jnp.int32(0)), (4, 4, table.shape[2]))
    return Patch(_to_powers(knots.reshape(16, -1).T), *(place - cell))


def series_value(f: Float[Array, "6 ..."], step: list[Array]) -> Float[Array, "..."]:
    """The value once the source has moved by `step` arcsec from where the series was taken."""
    dx, dy = (part * (-1 / STENCIL) for part in step)
    return f[0] + dx * f[1] + dx**2 * f[2] + dx * dy * f[3] + dy * f[4] + dy**2 * f[5]


def _to_powers(knots: Float[Array, "n 16"]) -> Float[Array, "4 4 n"]:
    matrix = np.kron(_POWERS, _POWERS).astype(knots.dtype)
    return jnp.einsum("pk,nk->pn", matrix, knots, precision="highest").reshape(4, 4, -1)


def _horner(c: Array, t: Array) -> Array:
    return c[0] + t * (c[1] + t * (c[2] + t * c[3]))


def _series(c: Array, t: Array) -> Array:
    """The first three Taylor coefficients about `t` of the cubics whose powers lead `c`."""
    terms = [_horner(c, t), c[1] + t * (2 * c[2] + 3 * t * c[3]), c[2] + 3 * t * c[3]]
    return lax.optimization_barrier(jnp.stack(terms, axis=-2))
