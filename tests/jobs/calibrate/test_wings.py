import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxleak
from jaxleak import CompactPSF, Grid, ImagePSF, LeakageParams
from jaxleak.jobs.calibrate.compact import decode_compact, encode_compact, fit_compact
from jaxleak.jobs.calibrate.cutouts import condense
from jaxleak.jobs.calibrate.halo import Halo, correct_wings
from jaxleak.jobs.calibrate.wings import as_image, encircled_energy, extend_wings, radial_profile
from jaxleak.model.instrument import Instrument


def king(side, index=1.5, lobes=0.0):
    x, y = Grid((side, side), 3.0).coordinates()
    image = (1 + (x**2 + y**2) / 64) ** -index * (1 + lobes * np.cos(3 * np.arctan2(y, x)))
    return ImagePSF(image / image.sum(), 3.0)


def test_wings_follow_the_profile_and_each_sector_without_a_step():
    whole, factor = extend_wings(
        king(49, lobes=0.4), radial_profile(king(101))
    )  # which ends at 150 arcsec
    truth = king(whole.image.shape[0], lobes=0.4)
    radius = np.hypot(*Grid(whole.image.shape, 3.0).coordinates())
    ratio = whole.image / truth.image
    assert_allclose(ratio[radius < 600], np.median(ratio[radius < 30]), rtol=0.05)
    assert whole.image.max() == pytest.approx(factor * king(49, lobes=0.4).image.max())


def test_a_profile_of_other_slope_meets_the_core_at_the_joint():
    whole, _ = extend_wings(king(49), radial_profile(king(201, index=2.0)))
    row = np.log(whole.image[whole.image.shape[0] // 2, whole.image.shape[0] // 2 :])
    slope = np.diff(row)[8:40] / np.diff(np.log(np.arange(1, len(row))))[7:39]
    assert np.all((slope < -2.6) & (slope > -4.2)) and slope[-1] == pytest.approx(-4, abs=0.1)


def test_counts_correct_wrong_wings():
    truth = king(161, lobes=0.3)
    wrong, _ = extend_wings(king(49, lobes=0.3), radial_profile(king(201, 1.8)))
    model = wrong.image[124:285, 124:285]
    model = model * truth.image.max() / model.max()
    x, y = Grid((161, 161), 3.0).coordinates()
    counts = np.random.default_rng(0).poisson(3e6 * truth.image + 2.0)
    planes = x + 1j * y, counts, 3e6 * model, np.ones_like(x), np.hypot(x, y) > 220
    found, _, levels = correct_wings(wrong, [Halo(*map(np.ravel, planes))], 40.0, 140.0)
    radii = np.array([20.0, 60.0, 120.0])
    before, after = (
        radial_profile(p)(radii) / radial_profile(truth)(radii) for p in (wrong, found)
    )
    assert before[2] / before[0] < 0.6
    assert_allclose(after, after[0], rtol=0.08)
    uncorrected = np.mean((counts - 3e6 * model)[planes[-1]])
    assert abs(levels[0] - 2.0) < 0.6 * abs(uncorrected - 2.0)


def test_encircled_energy_is_that_of_the_formula():
    psf = CompactPSF(np.array([[1.0, 0, 0, 12.0, 12.0, 0]]), np.zeros((0, 3)))
    radius = np.array([12.0, 20.0, 35.0])
    assert_allclose(encircled_energy(psf, radius), 1 - np.exp(-(radius**2) / 288), atol=0.004)


def test_condensed_nodes_keep_the_moments():
    params = LeakageParams.from_power_law(1.5, scale=(1, 1))
    nodes = condense(Instrument(king(9), params)).params
    for name, power in (("sigma_par", 2), ("k_par", 4), ("mu", 1)):
        few, all_ = (np.sum(p.weight * getattr(p, name) ** power) for p in (nodes, params))
        assert few == pytest.approx(all_)


@pytest.mark.parametrize("du", [1, 2, 3])
def test_the_built_in_psfs_are_small_whole_and_sampled_by_the_grid(du):
    psf = jaxleak.load_psf(du)
    assert psf.gaussians.shape == (64, 6) and psf.gaussians.size + psf.wings.size <= 400
    assert psf.gaussians[:, 0].sum() + psf.wings[:, 0].sum() == pytest.approx(1, abs=1e-5)
    assert psf.gaussians[:, 3:5].min() >= 2.4 and psf.gaussians[:, 0].min() >= 0
    assert_allclose(decode_compact(encode_compact(psf), 3).gaussians, psf.gaussians, atol=0.011)


@pytest.mark.slow
def test_the_built_in_psfs_match_the_published_ones(sky_psfs, excess_chi2):
    radii = np.arange(5.0, 241, 5)
    for du, sky in enumerate(sky_psfs, start=1):
        psf = jaxleak.load_psf(du)
        assert excess_chi2(psf, sky) < 0.3
        assert_allclose(encircled_energy(psf, radii), encircled_energy(sky, radii), rtol=0.01)


@pytest.mark.slow
def test_a_compact_fit_finds_the_gaussians_of_an_image(excess_chi2):
    gaussians = np.array([[0.4, 2, -1, 9, 5, 0.5], [0.15, -12, 8, 7, 4, 2.0]])
    truth = CompactPSF(gaussians, np.array([[0.45, 20.0, 1.9]]))
    assert excess_chi2(fit_compact(as_image(truth), gaussians=5, steps=20), truth) < 0.1
