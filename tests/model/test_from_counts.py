"""The ratio on maps of the forward model, which knows the PSF that the ratio does not."""

import numpy as np
import pytest

import jaxleak
from jaxleak.model.from_counts import Ratio, SliceSums, event_weights, leakage, measure

GRID = jaxleak.Grid((61, 61), 2.97297)
PARAMS = jaxleak.LeakageParams.from_spectrum(np.array([3.0]), np.ones(1))


def point(counts, q=0.0):
    maps = jaxleak.predict_point(jaxleak.load_psf(2), PARAMS, GRID, q, roll=1.0)
    return counts * np.array(maps, float)


def measured(maps, exposure=1.0):
    ratio = Ratio(PARAMS, np.ones((1, 1)), exposure * np.ones(GRID.shape), GRID)
    return measure(ratio, SliceSums(maps[:1] * exposure, maps[1:] * exposure), maps[0] * exposure)


def rms(maps):
    return np.sqrt(np.mean(np.square(maps)))


def test_bright_counts_give_the_models_leakage():
    maps = point(1e8)
    assert rms(measured(maps)[1].leakage - maps[1:]) < 0.02 * rms(maps[1:])


def test_a_polarized_source_keeps_its_polarization_to_second_order():
    plain, polarized = point(1e8), point(1e8, q=0.9)
    true = measured(plain)[1].leakage
    first_order = measured(np.concatenate([polarized[:1], plain[1:]]))[1].leakage
    assert rms(measured(polarized)[1].leakage - true) < 0.2 * rms(first_order - true)


def test_the_edge_of_a_flat_field_leaks_nothing():
    x, y = GRID.coordinates()
    exposure = np.clip((x + 0.4 * y) / 60 + 0.8, 0, 1) * (np.hypot(x - 20, y) > 25)
    maps = point(1e6)
    ratio, _ = measured(maps, exposure)
    flat = SliceSums(1e3 * exposure[None], np.zeros((2, *GRID.shape)))
    assert np.abs(leakage(ratio, flat)).max() < 0.05


def test_the_added_noise_is_that_of_poisson_counts():
    maps, rng = point(1e6), np.random.default_rng(0)
    ratio, found = measured(maps)
    draws = [SliceSums(rng.poisson(maps[:1]).astype(float), maps[1:]) for _ in range(200)]
    each, core = np.array([leakage(ratio, sums) for sums in draws]), maps[0] > 300
    assert np.mean((each.var(0) / found.variance)[:, core]) == pytest.approx(1, abs=0.1)

    weights = np.zeros((2, *GRID.shape))
    weights[0, 32:36, 28:33] = 1
    of_counts = np.asarray(event_weights(ratio, weights).counts)
    sums = np.sum(each * weights, axis=(1, 2, 3))
    assert sums.std() == pytest.approx(np.sqrt(np.sum(of_counts**2 * maps[:1])), rel=0.15)
