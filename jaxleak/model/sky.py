"""The sources on the sky: points and images, each a pytree.

Fluxes are counts on axis and at full exposure. Positions are arcsec (west, north) from the centre
of the map.
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.model.instrument import Offset


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Point:
    """A point source with the polarization (q, u)."""

    position: Offset = (0.0, 0.0)
    flux: ArrayLike = 1.0
    q: ArrayLike = 0.0
    u: ArrayLike = 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Image:
    """An extended source, on pixels that share the map's size and centre.

    Attributes:
        intensity: Its flux in each pixel.
        q: Its Q/I, a number or a map; `u` likewise.
        zones: 1 to see all of it through the PSF of its mean distance from the pointing; 2 to
            interpolate between those of two distances.
    """

    intensity: Float[Array | np.ndarray, "sy sx"]
    q: ArrayLike = 0.0
    u: ArrayLike = 0.0
    zones: int = field(default=1, metadata={"static": True})


Source = Point | Image
