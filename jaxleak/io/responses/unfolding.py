"""Smooth photon spectra fitted to counts by channel: enough to undo the RMF, not for science."""

import numpy as np

from jaxleak.model.detector import Rmf, gray_transmission

_KNOTS = np.linspace(np.log(1.0), np.log(12.0), 11)
_BEND = 1.0  # the prior's σ on the change of the photon index at a knot
_INDEX = 2.0, 5.0  # the prior's mean and σ on the index between two knots
_COUNTS = 3000.0  # any spectrum is taken to have so many, so that shares give the same as counts
_STEPS = 40


def true_spectrum(counts: np.ndarray, rmf: Rmf, area: np.ndarray) -> np.ndarray:
    """The counts at each true energy of `rmf` that give `counts`, in any normalization.

    The photons follow a power law that bends at a few knots, and goes straight on beyond the
    channels that hold counts.
    """
    nodes = np.eye(len(_KNOTS))
    basis = np.column_stack([np.interp(np.log(rmf.energy), _KNOTS, node) for node in nodes])
    slopes = np.diff(nodes, axis=0) / np.diff(_KNOTS)[:, None]
    prior = np.vstack([np.diff(slopes, axis=0) / _BEND, slopes / _INDEX[1]])
    plain = area * rmf.width * rmf.energy ** -_INDEX[0]
    if not counts.sum() > 0:
        return plain
    used = _span(counts)
    scaled = counts[used] * _COUNTS / counts.sum()
    best, _ = _fit(scaled, plain[:, None] * rmf.matrix[:, used], basis, prior.T @ prior)
    return plain * np.exp(basis @ best)


def soft_index(counts: np.ndarray, rmf: Rmf, area: np.ndarray) -> tuple[float, float]:
    """The photon index between 2 and 3 keV and its error, from the counts of 2 to 5 keV.

    The model is a power law behind any thickness of the gray filter's material.
    """

    def terms(energy: np.ndarray) -> np.ndarray:
        depth = np.log(gray_transmission(np.maximum(energy, 1.5)))
        return np.column_stack([np.ones_like(energy), np.log(energy / 3), depth])

    used = np.intersect1d(_span(counts), np.arange(50, 125)) if counts.any() else np.arange(0)
    if used.size < 15 or used[0] > 62 or counts[used].sum() <= 0:
        return np.nan, np.inf
    response = (area * rmf.width * rmf.energy ** -_INDEX[0])[:, None] * rmf.matrix[:, used]
    best, covariance = _fit(counts[used], response, terms(rmf.energy), np.diag([0, 1e-2, 1e-1]))
    slope = np.diff(terms(np.array([2.0, 3.0])), axis=0)[0] / np.log(3 / 2)
    return _INDEX[0] - slope @ best, np.sqrt(slope @ covariance @ slope)


def _span(counts: np.ndarray) -> np.ndarray:
    filled = np.flatnonzero(counts)
    return np.arange(filled[0], filled[-1] + 1)


def _fit(
    counts: np.ndarray, response: np.ndarray, basis: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Poisson fit of ``exp(basis @ p) @ response`` to `counts`, by Fisher scoring.

    `precision` is that of a Gaussian prior on p. Returns p, but for the flux, and its covariance.
    """
    best, tiny = np.zeros(basis.shape[1]), 1e-9 * counts.sum() / counts.size
    for _ in range(_STEPS):
        parts = np.exp(basis @ best)[:, None] * response
        parts *= counts.sum() / max(parts.sum(), 1e-300)
        expected, derivative = parts.sum(0) + tiny, basis.T @ parts
        covariance = np.linalg.pinv(derivative / expected @ derivative.T + precision)
        step = covariance @ (derivative @ (counts / expected - 1) - precision @ best)
        best += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-3:
            break
    return best, covariance
