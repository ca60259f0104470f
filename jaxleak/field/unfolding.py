"""Smooth photon spectra fitted to counts by channel: enough to undo the RMF, not for science."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxleak.infer.fitted import LikelihoodFit
from jaxleak.infer.poisson import fit_counts
from jaxleak.io.events.columns import ENERGIES
from jaxleak.io.responses.curves import Responses
from jaxleak.model.detector import Rmf

_KNOTS = np.linspace(np.log(1.0), np.log(12.0), 11)
_BEND = 1.0  # the prior's σ on the change of the photon index at a knot
_INDEX = 2.0, 5.0  # the prior's mean and σ on the index between two knots
_COUNTS = 3000.0  # any spectrum is taken to have so many, so that shares give the same as counts


def channel_mu(responses: Responses, counts: ArrayLike, weighted: bool = False) -> np.ndarray:
    """The mean μ of the photons in each channel, for a source with `counts` in the channels.

    Photons of other energies are spread into a channel, so this depends a little on the
    spectrum. `counts` is zero outside the band in use. Without an RMF it is just μ.
    """
    return _channel_mean(responses, counts, lambda energy: responses.mu(energy, weighted))


def channel_energy(responses: Responses, counts: ArrayLike) -> np.ndarray:
    """The mean true energy of those photons in keV, with their μ as weights."""
    modulated = _channel_mean(responses, counts, lambda energy: energy * responses.mu(energy))
    return modulated / np.maximum(channel_mu(responses, counts), 1e-30)


def _channel_mean(
    responses: Responses, counts: ArrayLike, curve: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    if (rmf := responses.rmf) is None:
        return curve(ENERGIES)
    true = true_spectrum(np.asarray(counts, float), rmf, responses.area(rmf.energy))
    total, weighted = np.array([true, true * curve(rmf.energy)]) @ rmf.matrix
    return np.divide(weighted, total, out=curve(ENERGIES), where=total > 1e-12 * total.max())


def true_spectrum(counts: np.ndarray, rmf: Rmf, area: np.ndarray) -> np.ndarray:
    """The counts at each true energy of `rmf` that give `counts`, in any normalization.

    The photons follow a power law that bends at a few knots, and goes straight on beyond the
    channels that hold counts.
    """
    nodes = np.eye(len(_KNOTS))
    basis = np.column_stack([np.interp(np.log(rmf.energy), _KNOTS, node) for node in nodes])
    slopes = np.diff(nodes, axis=0) / np.diff(_KNOTS)[:, None]
    prior = np.vstack([np.diff(slopes, axis=0) / _BEND, slopes / _INDEX[1]])
    plain = _plain_spectrum(rmf, area)
    if not counts.sum() > 0:
        return plain
    response = plain[:, None] * rmf.matrix * _span(counts)
    fit = _fit(counts * _COUNTS / counts.sum(), response, basis, prior.T @ prior)
    return plain * np.exp(basis @ fit.values["shape"])


def _plain_spectrum(rmf: Rmf, area: np.ndarray) -> np.ndarray:
    """The counts at each true energy of a power law with the prior's mean index."""
    return area * rmf.width * rmf.energy ** -_INDEX[0]


def _span(counts: np.ndarray) -> np.ndarray:
    """Which channels lie from the first that holds counts to the last."""
    return np.logical_or.accumulate(counts) & np.logical_or.accumulate(counts[::-1])[::-1]


def _fit(
    counts: Float[np.ndarray, " channels"],
    response: Float[np.ndarray, "energies channels"],
    basis: Float[np.ndarray, "energies terms"],
    precision: Float[np.ndarray, "terms terms"],
) -> LikelihoodFit:
    """The Poisson fit of ``exp(basis @ shape) @ response`` to `counts`.

    `precision` is that of a Gaussian prior on the shape, about zero.
    """
    scaled = response * counts.sum() / max(response.sum(), 1e-300)
    return fit_counts(_folded, counts, precision, scaled, basis)


def _folded(shape: Array, response: Array, basis: Array) -> Array:
    return jnp.exp(basis @ shape) @ response
