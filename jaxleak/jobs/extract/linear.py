"""The χ² of observed Q and U sums, for a source with a known intensity and free q and u maps.

Given the counts in a pixel, its sums are ``I_obs · (Q, U)_pred / I_pred``. With I_pred held at a
recent estimate that is linear in the source's polarization, and exposure cancels.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxleak.model.expected import convolve
from jaxleak.model.grid import Grid

AnyArray = Array | np.ndarray


class Unknowns(NamedTuple):
    """What an extraction solves for."""

    field: Float[AnyArray, "2 ly lx"]
    """q and u of the extended source, on a periodic lattice that holds it in its first corner."""
    points: Float[AnyArray, "points 2"]
    """q and u of each part that has a fixed shape: a point source, a background or a knot."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class WhitenedMaps:
    """Observed maps, and how they depend on the source's polarization.

    Attributes:
        kernels: The block of the Mueller matrix that takes the source's Q and U to the observed.
        points: The same block in real space for each of `Unknowns.points`, times its flux.
        gain: From predicted (Q, U) to observed ones in units of their noise; zero where empty.
        target: The observed (Q, U) in those units, less the leakage of the intensity.
        intensity: The extended source.
        grid: That of the observed maps. Only its shape counts.
    """

    kernels: Complex[AnyArray, "segments 2 2 kx ky"]
    points: Float[AnyArray, "segments points 2 2 ny nx"]
    gain: Float[AnyArray, "segments 2 2 ny nx"]
    target: Float[AnyArray, "segments 2 ny nx"]
    intensity: Float[AnyArray, "sy sx"]
    grid: Grid = field(metadata={"static": True})


def whitened_model(source: Unknowns, data: WhitenedMaps) -> Float[Array, "segments 2 ny nx"]:
    """What the source's polarization adds to the observed Q and U, in units of their noise."""
    sy, sx = data.intensity.shape
    polarized = jnp.asarray(data.intensity * source.field[:, :sy, :sx])
    sums = convolve(jnp.asarray(data.kernels), polarized, data.grid)
    sums += (data.points * source.points[:, None, :, None, None]).sum((1, 3))
    return data.gain[:, :, 0] * sums[:, None, 0] + data.gain[:, :, 1] * sums[:, None, 1]


def map_chi2(source: Unknowns, data: WhitenedMaps) -> Float[Array, ""]:
    """χ² of Q and U over all pixels and segments."""
    return ((whitened_model(source, data) - data.target) ** 2).sum()
