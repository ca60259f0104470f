"""Whether each region's q and u are constant over time, phase, band and observation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxleak.infer.constancy import chi2_test, constancy
from jaxleak.summary import plain

Columns = dict[str, np.ndarray]

_KEYS = "q", "u", "q_err", "u_err", "qu_cov", "mdp99", "q_leak", "u_leak", "q_sys", "u_sys"


def constancy_rows(
    table: Columns, epochs: Sequence[Columns], names: Sequence[str], bands: int, times: int
) -> list[dict[str, Any]]:
    """A test for each region and each variable in which it has several rows.

    `epochs` are the tables of the single observations. The rows along any of these variables hold
    different events, so their noise is independent. Each value of the other variables has a
    constant of its own, and their χ² add up.
    """
    cube = np.stack([table[key] for key in _KEYS], -1).reshape(len(names), bands, -1, times, 10)
    along = {"time": (cube, 3), "phase": (cube, 2), "band": (cube, 1)}
    if epochs:
        each = np.transpose([[one[key] for key in _KEYS] for one in epochs], (2, 0, 1))
        along["observation"] = each.reshape(len(names), -1, len(epochs), 10), 2
    rows = []
    for number, name in enumerate(names):
        for over, (values, axis) in along.items():
            series = np.moveaxis(values, axis, -2)[number].reshape(-1, values.shape[axis], 10)
            measured = np.isfinite(series[..., 0]).sum(1)
            if tests := [_test(one) for one in series[measured > 1]]:
                total = chi2_test(*(sum(test[key] for test in tests) for key in ("chi2", "dof")))
                count = measured[measured > 1].sum()
                rows.append({"name": name, "over": over, "rows": count} | total)
    return plain(rows)


def _test(rows: Float[np.ndarray, "rows keys"]) -> dict[str, Any]:
    q_err, u_err, qu_cov, mdp99 = rows[:, 2:6].T
    covariance = np.transpose([[q_err**2, qu_cov], [qu_cov, u_err**2]])
    # The scatter of a few events can be small by chance. The variance that they would have without
    # polarization cannot, and for many events the two agree.
    spread, axes = np.linalg.eigh(np.nan_to_num(covariance))
    spread = np.maximum(spread, mdp99[:, None] ** 2 / (2 * np.log(100)))
    covariance = (axes * spread[:, None]) @ axes.mT
    return constancy(rows[:, :2], covariance, np.sign(rows[:, 6:8]) * rows[:, 8:])
