"""Statistics of maps: residuals, and the pixels that count.

All but `stokes_chi2` are for tables and finished results, which are NumPy arrays.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.special import chdtrc, gammaln, kl_div, ndtri_exp

from jaxleak.infer.noise import divide, kislat_chi2

Map = Float[np.ndarray, "ny nx"]


def ratio(top: np.ndarray, bottom: np.ndarray, empty: float = 0.0) -> np.ndarray:
    """`top` / `bottom`, and `empty` where `bottom` is not positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), empty)


def significance(sums: Float[np.ndarray, "2 ny nx"], variance: Map) -> Map:
    """How far (Q, U) is from zero, as the two-sided Gaussian σ of the same probability."""
    return in_sigma(-ratio((sums**2).sum(0), variance) / 2)


def in_sigma(log_p: ArrayLike) -> np.ndarray:
    """The two-sided Gaussian σ that is exceeded with the probability ``exp(log_p)``."""
    return np.abs(ndtri_exp(log_p - np.log(2)))


def log_chi2_tail(chi2: float, dof: int) -> float:
    """The log of the chance that a χ² of `dof` degrees of freedom is higher, however small."""
    if (chance := chdtrc(dof, max(chi2, 0.0))) > 1e-300:
        return float(np.log(chance))
    a, x = dof / 2, chi2 / 2  # the first convergent of the incomplete gamma function's fraction
    return float(a * np.log(x) - x - gammaln(a) - np.log(x + 1 - a))


def deviance(counts: ArrayLike, expected: ArrayLike) -> np.ndarray:
    """The signed root of each pixel's Cash statistic, which is in σ at high counts."""
    counts, expected = np.asarray(counts, float), np.asarray(expected, float)
    root = np.sqrt(2 * np.abs(kl_div(np.maximum(counts, 0.0), np.maximum(expected, 1e-12))))
    return np.sign(counts - expected) * root * (expected > 0)


def brightest(expected: ArrayLike, share: float = 0.8) -> Bool[np.ndarray, "ny nx"]:
    """The brightest pixels of a map, which together hold `share` of it."""
    image = np.asarray(expected, float)
    flux = np.sort(image[image > 0])[::-1]
    total = flux.cumsum()
    return image >= np.append(flux, np.inf)[np.searchsorted(total, share * flux.sum())]


@jax.jit
def stokes_chi2(
    residual: Float[Array, "2 ny nx"], mean: Float[Array, "2 ny nx"], counts: Array, w2: Array
) -> Float[Array, "ny nx"]:
    """χ² of the residual sums (Q, U) together, given the counts; zero in empty pixels.

    `mean` is the expected Q and U of one weighted event.
    """
    q, u = mean * jnp.sqrt(divide(counts, w2))
    return kislat_chi2(residual[0], residual[1], w2, q, u)
