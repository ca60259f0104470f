import numpy as np
import pytest
from scipy import stats

from jaxleak.infer.ellipses import Ellipse, within_unit_disc

COVARIANCE = np.array([[4e-4, 1.5e-4], [1.5e-4, 1e-4]])


def draws(mean):
    q, u = np.random.default_rng(0).multivariate_normal(mean, COVARIANCE, 40_000).T
    return Ellipse.of(np.array([q, u]), COVARIANCE)


def test_errors_of_degree_and_angle_match_their_scatter():
    many, one = draws([-0.2, 0.3]), Ellipse.of(np.array([-0.2, 0.3]), COVARIANCE)
    assert one.degree_err == pytest.approx(many.degree.std(), rel=0.03)
    assert one.angle_err == pytest.approx(many.angle.std(), rel=0.03)
    assert one.row()["pa"] == pytest.approx(90 - np.degrees(np.arctan(1.5)) / 2)


def test_significance_has_the_rate_of_chance():
    assert np.mean(draws([0, 0]).significance > 2) == pytest.approx(2 * stats.norm.sf(2), rel=0.07)


def test_debiasing_removes_most_of_the_bias():
    q, u = np.random.default_rng(1).normal([[0.03], [0.0]], 0.01, (2, 40_000))
    found = Ellipse.of(np.array([q, u]), 1e-4 * np.eye(2))
    assert abs(found.degree_debiased.mean() - 0.03) < 0.15 * (found.degree.mean() - 0.03)


def test_the_unit_disc_keeps_the_angle():
    np.testing.assert_allclose(
        within_unit_disc(np.array([[3, 0.1], [4, 0]])), [[0.6, 0.1], [0.8, 0]], 1e-6
    )


def test_significance_with_a_systematic_error_has_the_rate_of_chance():
    """The leakage that is left has a random size, and the angle of that which was removed."""
    leakage = {"q_leak": 0.3, "u_leak": -0.4, "q_sys": 0.03, "u_sys": 0.04}
    found, left = draws([0, 0]), np.random.default_rng(2).normal(size=40_000)
    columns = found._replace(q=found.q + 0.03 * left, u=found.u - 0.04 * left).columns(leakage)
    assert np.mean(columns["significance"] > 2) == pytest.approx(2 * stats.norm.sf(2), rel=0.07)
    assert np.mean(columns["significance_stat"] > 2) > 0.5


@pytest.mark.parametrize("missing", [0.0, np.nan])
def test_with_u_held_there_is_one_degree_of_freedom(missing):
    found = Ellipse.of(np.array([-0.02, 0.0]), np.array([[1e-4, missing], [missing, missing]]))
    row = found.row({"q_leak": 0.1, "u_leak": 0.1, "q_sys": 0.01, "u_sys": 0.01})
    assert (row["significance_stat"], row["significance"]) == pytest.approx((2, 2**0.5))
    assert row["pd_err"] == pytest.approx(0.01)
    assert found.mdp99 == pytest.approx(stats.halfnorm.ppf(0.99, scale=0.01))
    assert found.upper_limit() == pytest.approx(stats.foldnorm.ppf(0.99, 2, scale=0.01), rel=2e-3)
