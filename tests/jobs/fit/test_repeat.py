"""A fit repeated on simulations and resamplings, against the statistics that they must follow."""

import numpy as np
import pytest
from scipy import stats

import jaxleak

NULL = {"source.q": 0, "source.u": 0}  # whole numbers, as users write them


def test_a_null_test_follows_chi2_and_gives_the_mdp(point_fit):
    null = jaxleak.repeat_fit(point_fit, 150, NULL)
    assert len(null) == 150 and null.converged.all() and set(null.values) == set(NULL)
    assert stats.kstest(2 * null.gain, stats.chi2(2).cdf).pvalue > 0.003
    assert stats.kstest(null.values["source.u"] / point_fit.u_err, "norm").pvalue > 0.003
    assert np.median(null.errors["source.q"]) == pytest.approx(point_fit.q_err, rel=0.02)


def test_simulations_scatter_about_the_fit_and_repeat_with_their_seed(point_fit):
    many = jaxleak.repeat_fit(point_fit, 60, seed=5)
    pulls = (many.values["source.q"] - point_fit.q) / many.errors["source.q"]
    assert stats.kstest(pulls, "norm").pvalue > 0.003
    again = jaxleak.repeat_fit(point_fit, 3, seed=5)
    np.testing.assert_allclose(again.values["source.q"], many.values["source.q"][:3], atol=1e-5)


@pytest.mark.slow
def test_resampling_gives_the_errors_of_every_parameter(point_fit):
    many = jaxleak.repeat_fit(point_fit, 150, resample=True)
    assert many.converged.all()
    for name, error in point_fit.errors.items():
        assert many.values[name].mean() == pytest.approx(point_fit.values[name], abs=0.35 * error)
        assert many.values[name].std() == pytest.approx(error, rel=0.22)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trials": 0}, "positive number"),
        ({"trials": 2, "values": {"source.counts[du1]": 1.0}}, "choose from source.q"),
        ({"trials": 2, "values": {"source.q": 2.0}}, "outside its bounds"),
        ({"trials": 2, "values": NULL, "resample": True}, "leave out the values"),
    ],
)
def test_mistakes_are_named(point_fit, arguments, message):
    with pytest.raises(jaxleak.InputError, match=message):
        jaxleak.repeat_fit(point_fit, **arguments)
