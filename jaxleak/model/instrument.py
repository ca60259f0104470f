"""The instrument: one detector at one roll, with every effect that shapes its maps."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF
from jaxleak.model.stretch import Stretch

Offset = tuple[ArrayLike, ArrayLike] | ArrayLike

DISTANCES = np.arange(0.0, 901.0, 20.0)
"""Arcsec from the pointing at which the vignetting is tabulated."""

DITHER_RMS = 2**-0.5
"""The rms distance of the axis from the pointing, over the amplitude of the dither."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Instrument:
    """A pytree, differentiable in every number. Positions are arcsec (west, north) on the map.

    Attributes:
        psf: The mirror PSF at roll 0.
        params: Reconstruction errors and modulation factor at each energy node. Their weights are
            the spectrum as it would be detected on axis. The redistribution of energies is in μ.
        roll: The detector's ``PADYN``, in radians from north through east.
        offset: Where the events lie, relative to the sky.
        blur: σ of a Gaussian aspect blur.
        exposure: The share of the time in which each pixel of the map lay on the detector.
        pointing: Where the optical axis lies among the events, on average.
        dither: The rms distance of the axis from there.
        energy: That of each node, in keV. Only `stretch` needs it.
        vignetting: The relative area at each of `DISTANCES` and each node, if there is any.
        stretch: The PSF's change with energy and angle, if there is any.
        leakage: 1, or 0 to keep only the isotropic part of the reconstruction's blur.
        model: ``"taylor"`` or ``"exact"``.
    """

    psf: PSF
    params: LeakageParams
    roll: ArrayLike = 0.0
    offset: Offset = (0.0, 0.0)
    blur: ArrayLike = 0.0
    exposure: Float[ArrayLike, "ny nx"] | float = 1.0
    pointing: Offset = (0.0, 0.0)
    dither: ArrayLike = 0.0
    energy: Float[ArrayLike, " nodes"] | None = None
    vignetting: Float[ArrayLike, "distances nodes"] | None = None
    stretch: Stretch | None = None
    leakage: ArrayLike = 1.0
    model: str = field(default="taylor", metadata={"static": True})

    def distance(self, west: ArrayLike, north: ArrayLike) -> Array:
        """How far a place on the sky lies from the pointing."""
        offset = jnp.asarray(self.offset, float)
        return distance_from(self.pointing, west + offset[0], north + offset[1])

    def off_axis(self, distance: ArrayLike) -> Array:
        """A recorded photon's mean angle from the dithering axis, at `distance` from the pointing.

        It is within 2″ for the usual dither. The vignetting favours the times of small angles.
        """
        variance, square = jnp.square(self.dither) / 2, jnp.square(distance) + 1e-4
        mean = jnp.sqrt(square + variance * (1 + 0.74 * variance / (variance + square)))
        near, far = self.throughput(jnp.array([distance, distance + DISTANCES[1]]))[0] + 1e-6
        return mean + variance * jnp.log(far / near) / DISTANCES[1]

    def params_at(self, distance: ArrayLike) -> LeakageParams:
        """The nodes, with the vignetting at `distance` as one more factor in their weights."""
        p = self.params.nodes()
        if self.vignetting is None:
            return p
        area = at_distance(jnp.asarray(self.vignetting), distance)
        return p.weighted(p.i_weight * area, p.qu_weight * area)

    def mean_vignetting(self) -> Float[Array, "distances 1"] | None:
        """`vignetting`, averaged over the spectrum."""
        if self.vignetting is None:
            return None
        return jnp.dot(self.vignetting, self.params.nodes().weight, precision="highest")[:, None]

    def throughput(self, distance: ArrayLike) -> Float[Array, "3 ..."]:
        """The share of a source's I, Q and U that the vignetting leaves, at each `distance`.

        Hard photons are lost first, and with them the highest μ: so Q and U lose more than I.
        """
        if self.vignetting is None:
            return jnp.ones((3, *jnp.shape(distance)))
        p = self.params.nodes()
        shares = p.weight * jnp.array([p.i_weight, p.mu * p.qu_weight, p.mu * p.qu_weight])
        shares /= shares.sum(1, keepdims=True) + 1e-30
        table = jnp.dot(self.vignetting, shares.T, precision="highest")
        return jnp.moveaxis(at_distance(table, distance), -1, 0)


def distance_from(pointing: Offset, west: ArrayLike, north: ArrayLike) -> Array:
    """How far a place among the events lies from the `pointing`, in arcsec."""
    axis = jnp.asarray(pointing, float)
    return jnp.sqrt((west - axis[0]) ** 2 + (north - axis[1]) ** 2 + 1e-4)


def at_distance(table: Float[Array, "distances ..."], distance: ArrayLike, *more: Array) -> Array:
    """A table at `DISTANCES`, interpolated to each `distance`. `more` index its other axes."""
    index = jnp.clip(distance / DISTANCES[1], 0, len(DISTANCES) - 1.001)
    row = jnp.floor(index).astype(jnp.int32)
    below, above = table[row, *more], table[row + 1, *more]
    return below + (index - row if more else (index - row)[..., None]) * (above - below)
