"""The test of constancy against textbook formulas and Gaussian draws."""

import numpy as np
import pytest
from scipy import linalg, stats

from jaxleak.infer.constancy import constancy


def test_two_rows_are_judged_by_their_difference():
    values = np.array([[0.10, 0.02], [0.04, 0.07]])
    blocks = np.array([[[4, 1], [1, 3]], [[2, -1], [-1, 5]]]) * 1e-4
    step = values[0] - values[1]
    chi2 = step @ np.linalg.solve(blocks.sum(0), step)
    p = np.exp(-chi2 / 2)
    expected = {"chi2": chi2, "dof": 2, "p_value": p, "significance": stats.norm.isf(p / 2)}
    assert constancy(values, blocks) == pytest.approx(expected)
    assert constancy(values, linalg.block_diag(*blocks)) == pytest.approx(expected)


def test_false_alarms_of_correlated_rows_come_at_their_rate():
    rng = np.random.default_rng(0)
    root = 0.01 * (rng.normal(size=(10, 10)) + 2 * rng.normal(size=10))
    draws = np.tile([0.2, -0.1], 5) + rng.normal(size=(1000, 10)) @ root.T
    p = [constancy(draw.reshape(5, 2), root @ root.T)["p_value"] for draw in draws]
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_what_has_no_error_is_left_out():
    values = np.array([[0.1, 0.0], [np.nan, np.nan], [0.3, 0.0], [0.5, 0.0]])
    blocks = np.array([np.diag([v, 0.0]) for v in (0.01, np.nan, 0.01, np.inf)])
    found = constancy(values, blocks)
    assert (found["chi2"], found["dof"]) == (pytest.approx(2.0), 1)
    for rows in (slice(0), slice(2)):
        found = constancy(values[rows], blocks[rows])
        assert found["dof"] == 0 and np.isnan(found["p_value"])


def test_the_significance_stays_finite_where_the_p_value_underflows():
    found = constancy([[0.0, 0.0], [100.0, 0.0]], [np.diag([0.5, 0.0])] * 2)
    assert found["p_value"] == 0 and found["significance"] == pytest.approx(100, abs=1e-3)


def test_a_shared_error_counts_as_its_covariance_does():
    rng = np.random.default_rng(1)
    values, moves = rng.normal(size=(2, 4, 2))
    joint = np.eye(8) + np.outer(moves, moves)
    assert constancy(values, [np.eye(2)] * 4, moves) == pytest.approx(constancy(values, joint))
