"""The net q and u of each component of a map, by linear least squares given the counts."""

import numpy as np
from jaxtyping import Float

_VAGUE = 30.0  # a prior width on q and u, which only keeps a component without flux finite


def fit_uniform(
    excess: Float[np.ndarray, "n 2 ny nx"],
    design: Float[np.ndarray, "parameters n 2 ny nx"],
    counts: Float[np.ndarray, "n ny nx"],
    w2: Float[np.ndarray, "n ny nx"],
) -> tuple[Float[np.ndarray, " parameters"], Float[np.ndarray, "parameters parameters"]]:
    """Parameters p, and their covariance, such that the sums `excess` are near counts · design · p.

    `design` is the mean Q and U of one event. A pixel's weight comes from its counts and not from
    its own `w2`, which would favour the energies of low weight, and so bias a faint map.
    """
    counts, w2 = counts[:, None], w2[:, None]
    each = w2.sum((2, 3), keepdims=True) / np.maximum(counts.sum((2, 3), keepdims=True), 1)
    weighted = design / (2 * np.where(each > 0, each, 1.0))

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T

    prior = np.eye(len(design)) / _VAGUE**2
    inverse = np.linalg.inv(dot(weighted, counts * design) + prior)
    best = inverse @ dot(weighted, excess[None])[:, 0]
    # Given the counts, a pixel's sums have covariance 2 w2 − counts · m mᵀ (Kislat et al. 2015).
    along = (weighted * np.tensordot(best, design, 1)).sum(2, keepdims=True)
    scatter = dot(weighted, 2 * w2 * weighted) - dot(along, counts * along) + prior
    return best, inverse @ scatter @ inverse
