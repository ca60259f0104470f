"""A search finds narrow maxima from zero amplitude, and the evidence is the prior's integral."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special

import jaxleak
from jaxleak import Parameter
from jaxleak.infer.events.nulls import NullDistribution
from jaxleak.infer.formula import Normal
from jaxleak.infer.tempering import log_occam_factor

TIME = np.sort(np.random.default_rng(0).uniform(0, 100, 300))
WAVE = {"a": Parameter(0.0), "b": Parameter(0.0), "omega": Parameter(None, 0.5, 10.0)}


def wave(values, data):
    model = values["a"] * jnp.cos(values["omega"] * TIME)
    return -jnp.sum((data - model - values["b"] * jnp.sin(values["omega"] * TIME)) ** 2) / 2


def periodogram(data):
    """The frequency and the height of the highest peak, by SciPy on a fine grid."""
    omega = np.linspace(0.5, 10, 20_000)
    power = signal.lombscargle(TIME, data, omega)
    return omega[np.argmax(power)], power.max()


@pytest.mark.filterwarnings("error")
def test_one_of_150_peaks_is_found_from_zero_amplitude():
    data = 0.6 * np.sin(7.3 * TIME + 1) + np.random.default_rng(1).normal(size=len(TIME))
    fit = jaxleak.fit_likelihood(wave, WAVE, data)
    assert fit.converged
    assert fit.values["omega"] == pytest.approx(periodogram(data)[0], abs=1e-3)


@pytest.mark.extended
def test_every_one_of_many_searches_ends_on_the_highest_peak_of_its_noise():
    sets = np.random.default_rng(2).normal(size=(12, len(TIME)))
    many = jaxleak.fit_many(wave, WAVE, sets)
    np.testing.assert_allclose(many.gain, [periodogram(one)[1] for one in sets], atol=0.01)


@pytest.mark.extended
def test_a_range_with_too_many_maxima_is_named():
    wide = WAVE | {"omega": Parameter(None, 0.5, 1e4)}
    with pytest.warns(jaxleak.JaxleakWarning, match="range of omega has more maxima"):
        jaxleak.fit_many(wave, wide, np.random.default_rng(3).normal(size=(1, len(TIME))))


def two_peaks(theta, width):
    first = -jnp.sum((theta - jnp.array([0.5, -0.2, 0.0])) ** 2) / (2 * width**2)
    return jnp.logaddexp(first, -jnp.sum((theta + 0.6) ** 2) / (8 * width**2) - 3)


@pytest.mark.parametrize("width", [0.04, 0.01])
def test_the_occam_factor_of_two_gaussians(width):
    # The third number's bound cuts the first peak in half, and leaves the second whole.
    box = {"x": Parameter(0, -1, 1), "y": Parameter(0, -1, 1), "z": Parameter(0, -1, 0)}
    volume = (2 * np.pi * width**2) ** 1.5 * (0.5 + 8 * np.exp(-3))
    assert log_occam_factor(two_peaks, box, width, [0.5, -0.2, 0.0]) == pytest.approx(
        np.log(volume / 4), abs=0.3
    )


def one_peak(theta, width):
    return -(theta[0] ** 2) / (2 * width**2)


def test_the_occam_factor_takes_a_parameters_own_prior_and_needs_bounds():
    narrow = {"x": Parameter(0, -10, 10, prior=Normal(0.0, 0.5))}
    expected = np.log(0.1 / np.hypot(0.1, 0.5))
    assert log_occam_factor(one_peak, narrow, 0.1, [0.0]) == pytest.approx(expected, abs=0.15)
    assert np.isnan(log_occam_factor(one_peak, {"x": Parameter(0.0)}, 0.1, [0.0]))


def test_a_null_distribution_is_counted_and_then_follows_its_tail():
    null = NullDistribution(np.random.default_rng(0).chisquare(3, 20_000), 3)
    for statistic in (2.0, 8.0, 30.0, 200.0):
        expected = np.log(special.chdtrc(3, statistic))
        assert null.log_p(statistic) == pytest.approx(expected, abs=0.12)
    assert null.log_p(5000.0) == pytest.approx(-2500 + np.log(2 * 5000 / np.pi) / 2, abs=0.2)
    assert null.threshold(0.01) == pytest.approx(special.chdtri(3, 0.01), rel=0.03)
