"""Statistics of finished maps. They run on the host, once, and so compile nothing."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri_exp, xlogy

Map = Float[np.ndarray, "ny nx"]


def ratio(top: np.ndarray, bottom: np.ndarray, empty: float = 0.0) -> np.ndarray:
    """`top` / `bottom`, and `empty` where `bottom` is not positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), empty)


def significance(sums: Float[np.ndarray, "2 ny nx"], variance: Map) -> Map:
    """How far (Q, U) is from zero, as the two-sided Gaussian σ of the same probability."""
    return np.abs(ndtri_exp(-ratio((sums**2).sum(0), variance) / 2 - np.log(2)))


def deviance(counts: Map, expected: Map) -> Map:
    """The signed root of each pixel's Cash statistic, which is in σ at high counts."""
    cash = 2 * (expected - counts + xlogy(counts, ratio(counts, expected, 1.0)))
    return np.sign(counts - expected) * np.sqrt(np.maximum(cash, 0.0))


def brightest(expected: Map, share: float = 0.8) -> Bool[np.ndarray, "ny nx"]:
    """The brightest pixels, which together hold `share` of the map."""
    flux = np.sort(expected, axis=None)[::-1]
    total = flux.cumsum()
    return (expected >= flux[np.searchsorted(total, share * total[-1])]) & (expected > 0)


def stokes_chi2(
    residual: Float[np.ndarray, "2 ny nx"], mean: Float[np.ndarray, "2 ny nx"], counts: Map, w2: Map
) -> Map:
    """χ² of the residual sums (Q, U) together, given the counts; zero in empty pixels.

    `mean` is the expected Q and U of one event, and the covariance is 2 w2 − counts · mean meanᵀ.
    """
    along = ratio(counts * (mean * residual).sum(0) ** 2, _left(mean, counts, w2))
    return ratio((residual**2).sum(0) + along, 2 * w2)


def _left(mean: np.ndarray, counts: Map, w2: Map) -> Map:
    """The variance along `mean`, which no polarization can take below half of that across it."""
    return np.maximum(2 * w2 - counts * (mean**2).sum(0), w2)
