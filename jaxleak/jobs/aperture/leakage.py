"""What a model, or the counts alone, say of the sums in a segment's windows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxleak.infer.maps import ratio
from jaxleak.model.params import LeakageParams


class Predicted(NamedTuple):
    """For one segment, or the total of several.

    Attributes:
        mueller: From the (1, q, u) of the light of each owner to a window's (I, Q, U). If the
            windows are not unmixed, each is the one owner of all that it receives.
        slopes: Of the leakage in Q and U, in the scales a and b.
        variance: What the noise of that leakage adds to the variance of Q and U.
        modulation: Q over I for light of q = 1. It is not 1, as μ is taken at the measured energy.
    """

    mueller: Float[np.ndarray, "bands bins windows owners 3 3"]
    slopes: Float[np.ndarray, "bands bins windows scales 2"]
    variance: Float[np.ndarray, "bands bins windows 2"]
    modulation: Float[np.ndarray, " bands"]


def modulation(params: LeakageParams) -> float:
    """`Predicted.modulation` for the weights that `params` hold."""
    modulated, plain = (
        np.dot(params.weight, w) for w in (params.mu * params.qu_weight, params.i_weight)
    )
    return float(ratio(modulated, plain, 1.0))


def leaking(params: LeakageParams) -> Float[np.ndarray, " nodes"]:
    """Each node's part in the leakage of unweighted events, to first order."""
    return np.asarray(params.weight * (params.sigma_par**2 - params.sigma_perp**2))


def stokes_weights(
    weights: Float[np.ndarray, "windows planes ny nx"], exposure: Float[np.ndarray, "ny nx"]
) -> Float[np.ndarray, "windows 2 2 ny nx"]:
    """From observed maps of (Q, U), which hold the `exposure`, to each window's (Q′, U′)."""
    planes = ratio(weights, exposure.astype(weights.dtype)).swapaxes(0, 1)
    cos, sin = planes[1:] if len(planes) > 1 else (planes[0], np.zeros_like(planes[0]))
    return np.moveaxis(np.array([[cos, sin], [-sin, cos]]), 2, 0)


def bin_shares(counts: Float[np.ndarray, "bands bins windows"]) -> np.ndarray:
    """The share that each bin has of a window's counts in a band."""
    return ratio(counts, counts.sum(1, keepdims=True))
