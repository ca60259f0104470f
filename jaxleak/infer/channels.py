"""The way from a photon spectrum to the counts and the modulation factor of each channel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.formula import Formula


class Channels(NamedTuple):
    """The selected channels of one segment. Without an RMF, the true energies are theirs."""

    energy: Float[ArrayLike, " channels"]
    mu: Float[ArrayLike, " channels"]
    true_energy: Float[ArrayLike, " true"]
    true_mu: Float[ArrayLike, " true"]
    area: Float[ArrayLike, " true"]
    """Effective area times the width of the bin."""
    rmf: Float[ArrayLike, "true channels"] | None


def fold_spectrum(spectrum: Formula, channels: Channels) -> tuple[Array, Array, Array]:
    """Counts by channel in any unit, their mean μ, and their mean true energy weighted by μ."""
    photons = jnp.multiply(spectrum(energy=channels.true_energy), channels.area)
    photons /= jax.lax.stop_gradient(photons.max())
    if channels.rmf is None:
        return photons, jnp.asarray(channels.mu), jnp.asarray(channels.energy)
    modulated = photons * channels.true_mu
    moments = jnp.stack([photons, modulated, modulated * channels.true_energy])
    counts, mu, energy = jnp.dot(moments, channels.rmf, precision="highest") + 1e-10
    return counts, mu / counts, energy / mu


def hardened(
    counts: Float[ArrayLike, " channels"],
    channels: Channels,
    hardness: Float[ArrayLike, " 2"] | None,
) -> Any:
    """`counts` times ``exp(h₁ x + h₂ x²)``, where x runs from −1 to 1 over the band's log energies.

    So h₁ changes the photon index, and h₂ the curvature. With no `hardness`, nothing changes.
    """
    if hardness is None:
        return counts
    x = jnp.log(channels.energy)
    x = (2 * x - x[0] - x[-1]) / (x[-1] - x[0] + 1e-6)
    tilt, bend = jnp.asarray(hardness)
    return counts * jnp.exp(tilt * x + bend * x**2)
