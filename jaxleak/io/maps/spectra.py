"""What a PMAP does not record: its events' spectrum, and the variance of its Q and U.

Each layer holds five sums over its events: of 1, w, w², w μ and w E. They are enough for both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Layer(NamedTuple):
    """One band's channels: their share of the counts, μ and weight; and Σ (w/μ)² in each pixel."""

    counts: np.ndarray
    mu: np.ndarray
    weight: np.ndarray
    w2: np.ndarray


def power_law(energy: np.ndarray, area: np.ndarray, index: float, bend: float = 0.0) -> np.ndarray:
    """The share of counts in each channel, for a log-parabola through `area`."""
    x = np.log(energy / np.sqrt(energy[0] * energy[-1]))
    exponent = -index * x - bend * x**2
    counts = np.maximum(area, 1e-30) * np.exp(exponent - exponent.max())
    return counts / counts.sum()


def model_layer(
    sums: np.ndarray,
    energy: np.ndarray,
    area: np.ndarray,
    mu: np.ndarray,
    weight: np.ndarray,
    spread: np.ndarray | None,
) -> Layer:
    """Fit a log-parabola to the five `sums`, shape (5, ny, nx).

    Where the weights have a factor such as W_MOM, which varies at fixed energy, `spread` is
    ⟨w²⟩/⟨w⟩ in each channel, up to a constant.
    """
    from scipy.optimize import least_squares

    def features(mu: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.array([np.ones_like(w), w, w**2, w * mu, w * energy])

    def ratios(totals: np.ndarray) -> np.ndarray:
        count, w, w2, w_mu, w_energy = totals
        return np.array([w_energy / w, w_mu / w, w2 * count / w**2])

    totals = sums.sum((1, 2))
    if not totals[1] > 0:
        return Layer(np.zeros_like(energy), mu, weight, np.zeros(sums.shape[1:]))
    # The mean energy is exact. The others also depend on the response files that were used.
    tolerance = np.array([0.002, 0.02, 0.03 if spread is None else np.inf])

    def misfit(shape: np.ndarray) -> np.ndarray:
        model = ratios(features(mu, weight) @ power_law(energy, area, *shape))
        return np.r_[np.log(model / ratios(totals)) / tolerance, (shape - [2, 0]) / [5, 2]]

    counts = totals[0] * power_law(energy, area, *least_squares(misfit, [2.0, 0.0]).x)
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
