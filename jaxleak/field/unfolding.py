"""Smooth photon spectra fitted to counts by channel: enough to undo the RMF, not for science."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxleak.infer.fitted import LikelihoodFit
from jaxleak.infer.poisson import fit_counts
from jaxleak.io.events.columns import CHANNELS, ENERGIES
from jaxleak.io.mission import warn
from jaxleak.io.responses.curves import Responses
from jaxleak.model.detector import Rmf, gray_transmission
from jaxleak.model.params import CHANNEL

_KNOTS = np.linspace(np.log(1.0), np.log(12.0), 11)
_BEND = 1.0  # the prior's σ on the change of the photon index at a knot
_INDEX = 2.0, 5.0  # the prior's mean and σ on the index between two knots
_COUNTS = 3000.0  # any spectrum is taken to have so many, so that shares give the same as counts
# The gray filter lowers the photon index from 2 to 3 keV by 7.3. Without it, most have -1 to 5.
_HARDEST, _SOFTEST = -2.0, 6.0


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


def check_gray_filter(responses: Responses, counts: ArrayLike, name: str) -> None:
    """Warn if a source's `counts` in the channels of detector `name` do not suit the area."""
    rmf = responses.rmf or Rmf(ENERGIES, np.full(CHANNELS, CHANNEL), np.eye(CHANNELS))
    index, error = _soft_index(np.asarray(counts, float), rmf, responses.area(rmf.energy))
    found = f"the counts of {name} give a photon index of {index:.1f} from 2 to 3 keV"
    if not responses.gray_filter and index + 3 * error < _HARDEST:
        warn(
            f"{found}, as behind the gray filter: unless the source is heavily absorbed, give "
            "--gray-filter, or the gray response files"
        )
    elif responses.gray_filter and index - 3 * error > _SOFTEST:
        warn(
            f"{found} with the gray filter's area, so the filter seems to have been out: drop "
            "--gray-filter, or mend FILTER, or give the open response files"
        )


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


def _soft_index(counts: np.ndarray, rmf: Rmf, area: np.ndarray) -> tuple[float, float]:
    """The photon index between 2 and 3 keV and its error, from the counts of 2 to 5 keV.

    The model is a power law behind any thickness of the gray filter's material.
    """

    def terms(energy: np.ndarray) -> np.ndarray:
        depth = np.log(gray_transmission(np.maximum(energy, 1.5)))
        own = np.column_stack([np.ones_like(energy), np.log(energy / 3), depth])
        return own @ np.eye(3, len(_KNOTS))  # the shape of `true_spectrum`, to share its program

    used = _span(counts) & (ENERGIES > 2) & (ENERGIES < 5)
    if used.sum() < 15 or ENERGIES[used][0] > 2.52 or counts[used].sum() <= 0:
        return np.nan, np.inf
    response = _plain_spectrum(rmf, area)[:, None] * rmf.matrix * used
    fit = _fit(counts * used, response, terms(rmf.energy), np.diag([0, 1e-2] + [1e-1] * 9))
    slope = np.diff(terms(np.array([2.0, 3.0])), axis=0)[0] / np.log(3 / 2)
    return _INDEX[0] - slope @ fit.values["shape"], np.sqrt(slope @ fit.covariance @ slope)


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
