"""The misfit of maps that are drawn from the model, and of some that are not."""

import numpy as np
import pytest
from scipy import stats

from jaxleak.infer.misfit import Patterns, _score_test, measure_misfit

Y, X = np.indices((41, 47)) - 20
STAR = (1 + (X**2 + Y**2) / 12) ** -2.0 + 1e-4


def draw(expected, rng):
    """Counts, and the sums Q and U of as many unpolarized tracks."""
    counts = rng.poisson(expected)
    pixel = np.repeat(np.arange(counts.size), counts.ravel())
    turn = rng.uniform(0, 2 * np.pi, len(pixel))
    sums = [np.bincount(pixel, 2 * f(turn), counts.size) for f in (np.cos, np.sin)]
    return counts, np.reshape(sums, (2, *counts.shape))


@pytest.mark.parametrize("events", [100, 3_000, 50_000])
def test_a_right_model_gives_the_modulus_of_a_normal_number_at_any_counts(events):
    rng, expected, found = np.random.default_rng(events), STAR * events / STAR.sum(), []
    for _ in range(300):
        counts, sums = draw(expected, rng)
        found.append(measure_misfit(counts, expected, sums, [2 * counts] * 2).sigma)
    assert stats.kstest(found, stats.halfnorm.cdf).pvalue > 0.001
    assert max(found) < 4


def test_a_faint_source_that_the_model_lacks_is_found_where_it_is():
    expected = STAR * 3_000 / STAR.sum()
    other = np.roll(expected, (9, -12), (0, 1)) * 0.03
    counts, _ = draw(expected + other, np.random.default_rng(1))
    misfit = measure_misfit(counts, expected)
    assert misfit.sigma > 4 and misfit.stokes == "I" and misfit.excess
    assert misfit.pixel == pytest.approx((29, 8), abs=2)


def test_a_patch_of_polarization_is_named_by_its_stokes_parameter():
    expected = np.full(STAR.shape, 5.0)
    counts, sums = draw(expected, np.random.default_rng(2))
    sums[1] -= 0.5 * counts * (np.hypot(X - 10, Y + 8) < 6)
    misfit = measure_misfit(counts, expected, sums, [2 * counts] * 2)
    assert misfit.sigma > 4 and misfit.stokes == "U" and not misfit.excess
    assert misfit.pixel == pytest.approx((12, 30), abs=3)


def test_a_misfit_of_the_counts_does_not_hide_one_of_the_polarization():
    expected = np.full(STAR.shape, 5.0)
    counts, sums = draw(expected + 100 * STAR, np.random.default_rng(3))
    sums[0] += 0.5 * counts * (np.hypot(X - 10, Y + 8) < 6)
    misfit = measure_misfit(counts, expected, sums, [2 * counts] * 2)
    assert misfit.stokes == "I" and misfit.sigma > misfit.in_stokes.sigma > 4
    assert misfit.in_stokes.stokes == "Q"
    assert misfit.in_stokes.pixel == pytest.approx((12, 30), abs=3)


def test_the_score_test_has_its_stated_distribution_whatever_was_fitted():
    rng, variance = np.random.default_rng(4), 1 + 50 * STAR
    patterns = Patterns(np.array([variance, STAR]), np.array([STAR**0.5, STAR * X]))
    found = [
        _score_test(rng.normal(size=STAR.shape) * variance**0.5 + 40 * STAR, variance, patterns)
        for _ in range(500)
    ]
    assert stats.kstest(np.exp(found), "uniform").pvalue > 0.001
