"""What the fitted sources put into windows: their Mueller maps, summed with those weights."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.field.alignment import shifted
from jaxleak.field.fitting import Field
from jaxleak.model.expected import ImageKernels, kernel_spectra
from jaxleak.model.fourier import fft_shape, forward, overlap
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument


def events_instrument(field: Field, index: int) -> Instrument:
    """Segment `index`'s instrument in the events' own astrometry, in which regions lie.

    ``instrument.params.weighted(...)`` then picks out channels, and gives them their weights.
    """
    west, north = field.shifts[index]
    return replace(
        shifted(field.instruments[index], (-west, -north), field.sky.pixel), exposure=1.0
    )


@jax.jit
def window_sums(
    maps: Float[Array, "*kinds ny nx"], weights: Float[ArrayLike, "*windows ny nx"]
) -> Float[Array, "*windows_then_kinds"]:
    """What each window receives of each of `maps`, such as those of `mueller_maps`."""
    return jnp.tensordot(weights, maps, ((-2, -1), (-2, -1)), precision="highest")


@jax.jit
def patterned_maps(
    kernels: ImageKernels,
    parts: Float[ArrayLike, "parts sy sx"],
    direction: Float[ArrayLike, "2 sy sx"],
    grid: Grid,
) -> Float[Array, "parts 3 3 ny nx"]:
    """`mueller_maps` of parts of an image, in (1, q′, u′) along a pattern of this `direction`."""
    parts, (cos, sin) = jnp.asarray(parts), jnp.asarray(direction)
    shape = parts.shape[1], parts.shape[2]
    spectra = kernel_spectra(jnp.stack(kernels.kernels), grid, shape)

    def one_part(intensity: Array) -> Array:
        planes = kernels.gains * jnp.stack([intensity, intensity * cos, intensity * sin])
        i, c, s = forward(planes, fft_shape(grid, shape)).swapaxes(0, 1)[:, :, None]
        of_i, of_q, of_u = jnp.moveaxis(spectra, 2, 0)
        columns = jnp.stack([of_i * i, of_q * c + of_u * s, of_u * c - of_q * s], axis=2)
        return overlap(columns.sum(0), grid, shape)

    return jax.lax.map(one_part, parts)


def turning(direction: Float[np.ndarray, " 2"]) -> Float[np.ndarray, "3 3"]:
    """The matrix from (I, Q, U) to (I, Q′, U′), for a mean (cos 2φ, sin 2φ)."""
    cos, sin = direction
    return np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
