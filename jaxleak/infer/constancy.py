"""The χ² test of whether several measurements of (q, u) agree with one constant value."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

_HELD = 1e-24  # a variance below this is that of a value that was held fixed
_SINGULAR = 1e-9  # eigenvalue of the correlation matrix, below which a direction holds no data


def constancy(
    values: Float[np.ndarray, "rows 2"],
    covariance: Float[np.ndarray, "rows 2 2"] | Float[np.ndarray, "2*rows 2*rows"],
) -> dict[str, Any]:
    """Test the (q, u) of several rows against their weighted mean.

    Args:
        values: Each row's q and u.
        covariance: Each row's own, or the joint one in the order q₁, u₁, q₂, u₂ and so on.
            A value is left out unless it is finite and has a finite error above zero.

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
    design = (whiten @ np.tile(np.eye(2), (size // 2, 1)))[kept]
    data = (whiten @ np.where(used, values, 0)[..., None])[kept]
    mean, _, rank, _ = np.linalg.lstsq(design, data, rcond=1e-7)
    chi2, dof = float(np.sum((data - design @ mean) ** 2)), int(kept.sum() - rank)
    if not dof:
        return {"chi2": 0.0, "dof": 0, "p_value": np.nan, "significance": np.nan}
    p_value = float(special.chdtrc(dof, chi2))
    if p_value > 1e-300:
        log_p = np.log(p_value)
    else:  # the first convergent of the incomplete gamma function's continued fraction
        a, x = dof / 2, chi2 / 2
        log_p = a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a)
    sigma = abs(float(special.ndtri_exp(log_p - np.log(2))))
    return {"chi2": chi2, "dof": dof, "p_value": p_value, "significance": sigma}
