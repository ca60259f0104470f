"""Whether each region's q and u are constant over time, phase, band and observation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxleak.infer.constancy import chi2_test, constancy
from jaxleak.infer.ellipses import systematic_shift
from jaxleak.summary import plain

Columns = dict[str, np.ndarray]

_KEYS = "q", "u", "mdp99", "q_leak", "u_leak", "q_sys", "u_sys"


def constancy_rows(
    table: Columns, epochs: Sequence[Columns], names: Sequence[str], bands: int, times: int
) -> list[dict[str, Any]]:
    """A test for each region and each variable in which it has several rows.

    `epochs` are the tables of the single observations. The rows along any of these variables hold
    different events, so their noise is independent. Each value of the other variables has a
    constant of its own, and their χ² add up.
    """
    cube = np.stack([table[key] for key in _KEYS], -1).reshape(
        len(names), bands, -1, times, len(_KEYS)
    )
    along = {"time": (cube, 3), "phase": (cube, 2), "band": (cube, 1)}
    if epochs:
        each = np.transpose([[one[key] for key in _KEYS] for one in epochs], (2, 0, 1))
        along["observation"] = each.reshape(len(names), -1, len(epochs), len(_KEYS)), 2
    rows = []
    for number, name in enumerate(names):
        for over, (values, axis) in along.items():
            series = np.moveaxis(values, axis, -2)[number].reshape(
                -1, values.shape[axis], len(_KEYS)
            )
            measured = np.isfinite(series[..., 0]).sum(1)
            if tests := [_test(one) for one in series[measured > 1]]:
                total = chi2_test(*(sum(test[key] for test in tests) for key in ("chi2", "dof")))
                count = measured[measured > 1].sum()
                rows.append({"name": name, "over": over, "rows": count} | total)
    return plain(rows)


def _test(rows: Float[np.ndarray, "rows keys"]) -> dict[str, Any]:
    """The test of one series, with the variance that each row would have without polarization.

    A row's own errors grow with its noise in q and u, and so would bias χ² where rows are faint.
    For bright rows the two agree to pd² μ² / 2.
    """
    variance = rows[:, 2, None, None] ** 2 / (2 * np.log(100))
    shifts = systematic_shift(dict(zip(_KEYS, rows.T, strict=True)))
    return constancy(rows[:, :2], variance * np.eye(2), shifts)
