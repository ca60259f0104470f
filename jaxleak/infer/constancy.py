"""The χ² test of whether several measurements of (q, u) agree with one constant value."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxleak.infer.maps import in_sigma, log_chi2_tail

_HELD = 1e-24  # a variance below this is that of a value that was held fixed
_SINGULAR = 1e-9  # eigenvalue of the correlation matrix, below which a direction holds no data


def constancy(
    values: Float[np.ndarray, "rows 2"],
    covariance: Float[np.ndarray, "rows 2 2"] | Float[np.ndarray, "2*rows 2*rows"],
    systematic: Float[np.ndarray, "rows 2"] | None = None,
) -> dict[str, Any]:
    """Test the (q, u) of several rows against their weighted mean.

    Args:
        values: Each row's q and u.
        covariance: Each row's own, or the joint one in the order q₁, u₁, q₂, u₂ and so on.
            A value is left out unless it is finite and has a finite error above zero.
        systematic: How far the values move, all together, with 1σ of an error that they share.

    Returns:
        `chi2` about the best constant; its degrees of freedom `dof`, which are 2 (rows − 1) if
        nothing is left out; the `p_value`, which is the chance of so high a χ² from a constant
        source; and that as a `significance` in two-sided Gaussian σ. With no degree of freedom
        the last two are NaN.
    """
    size = np.shape(covariance)[-1]
    blocks = np.asarray(covariance, float).reshape(-1, size, size)
    values, variance = np.asarray(values, float).reshape(-1, size), np.einsum("gii->gi", blocks)
    used = np.isfinite(values + variance) & (variance > _HELD)
    scale = used / np.sqrt(np.where(used, variance, 1))
    correlation = np.where(np.isfinite(blocks), blocks, 0) * scale[:, None] * scale[..., None]
    spread, axes = np.linalg.eigh(correlation)
    kept = spread > _SINGULAR
    whiten = axes.mT * scale[:, None] / np.sqrt(np.where(kept, spread, 1))[..., None]
    moves = np.zeros_like(values) if systematic is None else np.reshape(systematic, values.shape)
    constant = np.tile(np.eye(2), (len(values), size // 2, 1))
    whitened = whiten @ np.where(used[..., None], np.dstack([constant, moves, values]), 0)
    # The last row is the prior on the shared error.
    design, data = np.hsplit(np.vstack([whitened[kept], [0, 0, 1, 0]]), [3])
    best, _, rank, _ = np.linalg.lstsq(design, data, rcond=1e-9)
    return chi2_test(np.sum((data - design @ best) ** 2), len(data) - rank)


def chi2_test(chi2: float, dof: int) -> dict[str, Any]:
    """What `constancy` returns, for this χ² and these degrees of freedom."""
    log_p = log_chi2_tail(chi2, dof) if dof else np.nan
    found = {"chi2": float(chi2) if dof else 0.0, "dof": int(dof)}
    return found | {"p_value": float(np.exp(log_p)), "significance": float(in_sigma(log_p))}
