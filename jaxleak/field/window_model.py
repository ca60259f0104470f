"""What the fitted sources put into windows: their Mueller maps, summed with the windows' weights."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.field.alignment import shifted
from jaxleak.field.fitting import Field
from jaxleak.model.compiling import brief_jit, transform_jit
from jaxleak.model.expected import ImageKernels, convolve, kernel_spectra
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


@brief_jit
def window_sums(
    maps: Float[Array, "*kinds ny nx"], weights: Float[ArrayLike, "*windows ny nx"]
) -> Float[Array, "*windows_then_kinds"]:
    """What each window receives of each of `maps`, such as those of `mueller_maps`."""
    return jnp.tensordot(weights, maps, ((-2, -1), (-2, -1)), precision="highest")


@transform_jit
def patterned_maps(
    kernels: ImageKernels,
    intensity: Float[ArrayLike, "sy sx"],
    direction: Float[ArrayLike, "2 sy sx"],
    grid: Grid,
) -> Float[Array, "3 3 ny nx"]:
    """`mueller_maps` of an image whose (q′, u′) are uniform along a pattern of this `direction`."""
    cos, sin = jnp.asarray(direction) * intensity
    total = jnp.zeros((3, 3, *grid.shape))
    for kernel, gain in zip(kernels.kernels, kernels.gains, strict=True):
        spectra = kernel_spectra(kernel, grid, cos.shape)
        columns = [
            convolve(spectra[:, :1], gain[:1] * intensity, grid),
            convolve(spectra[:, 1:], gain[1:] * jnp.stack([cos, sin]), grid),
            convolve(spectra[:, 1:], gain[1:] * jnp.stack([-sin, cos]), grid),
        ]
        total += jnp.stack(columns, axis=1)
    return total


def turning(direction: Float[np.ndarray, " 2"]) -> Float[np.ndarray, "3 3"]:
    """The matrix from (I, Q, U) to (I, Q′, U′), for a mean (cos 2φ, sin 2φ)."""
    cos, sin = direction
    return np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
