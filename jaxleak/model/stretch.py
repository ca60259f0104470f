"""How the mirror PSF widens with energy and with the angle from the optical axis.

A photon's offset r from the centre of the PSF becomes r · s, with

    s = 1 + strength · Σ_m weight_m(angle, energy) · shape_m(r)

At strength 1 this follows the ground calibration, relative to 1′ and 2.8 keV, which the sky PSFs
stand for. In flight it has been measured only on the axis.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.model.psf import PSF
from jaxleak.tables import read_table

_STEP, _REACH = 2.0, 1201.0  # arcsec, of a radial table; a caustic is spread over one step


class Stretch(NamedTuple):
    """One mirror's coefficients. Both factors are linear between their knots, and level beyond."""

    strength: ArrayLike
    radii: Float[ArrayLike, " radii"]
    shapes: Float[ArrayLike, "radii terms"]
    angles: Float[ArrayLike, " angles"]
    energies: Float[ArrayLike, " energies"]
    weights: Float[ArrayLike, "angles energies terms"]

    @classmethod
    def of_detector(cls, du: int, strength: ArrayLike = 1.0) -> Self:
        """The built-in coefficients."""
        radial, weighted = (_rows(f"stretch-{name}.csv", du) for name in ("radial", "weights"))
        angles, energies = np.unique(weighted[:, 0]), np.unique(weighted[:, 1])
        weights = weighted[:, 2:].reshape(len(angles), len(energies), -1)
        return cls(strength, radial[:, 0], radial[:, 1:], angles, energies, weights)

    def factor(self, radius: ArrayLike, angle: ArrayLike, energy: ArrayLike) -> Array:
        """s at `radius` and `angle` in arcsec, and `energy` in keV. The three broadcast."""
        across = (
            _hats(angle, self.angles)[..., :, None] * _hats(energy, self.energies)[..., None, :]
        )
        weights = jnp.tensordot(across, self.weights, 2, precision="highest")
        shapes = jnp.dot(_hats(radius, self.radii), self.shapes, precision="highest")
        # Term by term: on a CPU, XLA miscompiles a reduction of these products in a batch of one.
        terms = (weights[..., m] * shapes[..., m] for m in range(shapes.shape[-1]))
        return 1 + self.strength * sum(terms, jnp.zeros(()))

    def density(self, psf: PSF, x: Array, y: Array, angle: ArrayLike, energy: ArrayLike) -> Array:
        """Photons per arcsec² of the stretched `psf` at (x, y), for one angle and energy."""
        radii = jnp.arange(0.0, _REACH, _STEP)
        # Where r · s(r) folds over, sorting it keeps the flux inside each radius.
        pushed = jnp.sort(radii * self.factor(radii, angle, energy))
        origin = jnp.interp(radii, pushed, radii, right="extrapolate")
        slope = jnp.asarray(jnp.gradient(origin, _STEP))
        shrink = jnp.append(slope[0], origin[1:] / radii[1:])

        index = jnp.sqrt(x**2 + y**2 + 1e-4) / _STEP
        factor, gain = (
            jax.scipy.ndimage.map_coordinates(table, [index], order=1, mode="nearest")
            for table in (shrink, shrink * slope)
        )
        return psf.density(x * factor, y * factor) * gain


def _rows(name: str, du: int) -> Float[np.ndarray, "rows columns"]:
    table = np.array(read_table(name).tolist())
    return table[table[:, 0] == du, 1:]


def _hats(value: ArrayLike, knots: ArrayLike) -> Float[Array, "... knots"]:
    """The weight of each knot in a linear interpolation at `value`."""
    order = jnp.arange(jnp.size(knots), dtype=float)
    place = jnp.interp(jnp.asarray(value, float), jnp.asarray(knots), order)
    return jnp.maximum(1 - jnp.abs(place[..., None] - order), 0.0)
