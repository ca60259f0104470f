"""The trust-region ascent, on functions whose maxima are known."""

import numpy as np
import pytest
from scipy import optimize

import jaxleak
from jaxleak import Parameter
from jaxleak.infer.ascent import Likelihood, ascend

START = np.array([-1.2, 1.0])


def ridge(visits):
    """Rosenbrock's curved valley, upside down and as sharp as a likelihood of many events."""

    def derivatives(theta, exact):
        visits.append(theta)
        parts = optimize.rosen, optimize.rosen_der, optimize.rosen_hess
        return tuple(-100 * part(theta) for part in parts)

    return Likelihood(derivatives, np.full(2, np.inf), ())


def test_it_follows_a_curved_ridge():
    fit = ascend(ridge(visits := []), dict.fromkeys("ab", Parameter(0.0, -3, 3)), START)
    assert fit.converged and len(visits) < 50
    assert fit.values == pytest.approx({"a": 1, "b": 1}, abs=0.004)
    np.testing.assert_allclose(np.linalg.inv(fit.covariance), [[80200, -4e4], [-4e4, 2e4]], 0.01)


def test_the_rest_follows_a_number_that_meets_its_bound():
    fit = ascend(ridge([]), {"a": Parameter(0.0, -3, 0.5), "b": Parameter(0.0, -3, 3)}, START)
    assert fit.converged and fit.at_bound == ("a",)
    assert fit.values["b"] == pytest.approx(0.25, abs=2e-4)


def test_it_gives_up_below_a_rival():
    fit = ascend(ridge(visits := []), dict.fromkeys("ab", Parameter(0.0)), START, rival=1e5)
    assert not fit.converged and len(visits) == 1


def test_a_checkpoint_spares_every_pass(tmp_path):
    fits, counts = [], []
    for _ in range(2):
        with jaxleak.checkpointing(tmp_path / "state.npz"):
            fits.append(ascend(ridge(visits := []), dict.fromkeys("ab", Parameter(0.0)), START))
        counts.append(len(visits))
    assert fits[0].values == fits[1].values and counts[0] > 3 and counts[1] == 0
