"""What a PMAP does not record: its events' spectrum, and the variance of its Q and U.

Each layer holds five sums over its events: of 1, w, w², w μ and w E. They are enough for both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The photon indices, from soft to hard, and the bends of a table. Their priors are 2 ± 5 and 0 ± 2.
_INDICES, _BENDS = np.linspace(17, -13, 101), np.linspace(-8, 8, 161)


class Layer(NamedTuple):
    """One band's channels: their share of the counts, μ and weight; and Σ (w/μ)² in each pixel."""

    counts: np.ndarray
    mu: np.ndarray
    weight: np.ndarray
    w2: np.ndarray


def power_law(
    energy: np.ndarray,
    area: np.ndarray,
    index: np.ndarray | float,
    bend: np.ndarray | float = 0.0,
) -> np.ndarray:
    """The share of counts in each channel (the last axis), for log-parabolas through `area`."""
    x = np.log(energy / np.sqrt(energy[0] * energy[-1]))
    counts = np.maximum(area, 1e-30) * np.exp(-index * x) * np.exp(-bend * x**2)
    return counts / counts.sum(-1, keepdims=True)


def model_layer(
    sums: np.ndarray,
    energy: np.ndarray,
    area: np.ndarray,
    mu: np.ndarray,
    weight: np.ndarray,
    spread: np.ndarray | None,
) -> Layer:
    """The layer of the log-parabola that gives the five `sums`, shape (5, ny, nx).

    Their mean energy is exact, and gives the photon index at each bend. The mean μ and the spread
    of the weights choose the bend, more loosely: they depend on the response files that were used.

    Where the weights have a factor such as W_MOM, which varies at fixed energy, `spread` is
    ⟨w²⟩/⟨w⟩ in each channel, up to a constant.
    """

    def features(mu: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.array([np.ones_like(w), w, w**2, w * mu, w * energy])

    def ratios(totals: np.ndarray) -> np.ndarray:
        count, w, w2, w_mu, w_energy = totals
        return np.stack([w_energy / w, w_mu / w, w2 * count / w**2], axis=-1)

    totals = sums.sum((1, 2))
    if not totals[1] > 0:
        return Layer(np.zeros_like(energy), mu, weight, np.zeros(sums.shape[1:]))
    table = power_law(energy, area, _INDICES[:, None], _BENDS[:, None, None])
    means = table @ (weight * energy) / (table @ weight)
    index = np.array([np.interp(totals[4] / totals[1], row, _INDICES) for row in means])
    spectra = power_law(energy, area, index[:, None], _BENDS[:, None])
    tolerance = np.array([0.002, 0.02, 0.03 if spread is None else np.inf])
    misses = np.log(ratios(features(mu, weight) @ spectra.T) / ratios(totals)) / tolerance
    chi2 = np.sum(misses**2, axis=1) + ((index - 2) / 5) ** 2 + (_BENDS / 2) ** 2
    counts = totals[0] * spectra[chi2.argmin()]
    weight = weight * totals[1] / (counts @ weight)
    mu = mu * totals[3] / (counts @ (weight * mu))
    wanted = (weight / mu) ** 2
    if spread is not None:
        return Layer(
            counts, mu, weight, sums[2] * np.average(mu**-2, weights=counts * weight * spread)
        )
    # (w/μ)² is close to a linear function of the five, whose sums in each pixel are known.
    scale = np.sqrt(counts / wanted)
    basis = features(mu, weight) * scale
    norm = np.linalg.norm(basis, axis=1)
    factors = np.linalg.lstsq(basis.T / norm, wanted * scale, rcond=1e-4)[0] / norm
    w2 = np.clip(np.tensordot(factors, sums, 1), sums[2] / mu.max() ** 2, sums[2] / mu.min() ** 2)
    return Layer(counts, mu, weight, w2 * (counts @ wanted) / w2.sum())
