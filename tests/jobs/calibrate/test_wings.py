import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxleak
from jaxleak import CompactPSF, Grid, ImagePSF
from jaxleak.jobs.calibrate.families import approximate
from jaxleak.jobs.calibrate.wings import as_image, encircled_energy, with_wings

WHOLE = Grid((401, 401), 3.0)


def king(side, index=1.5, lobes=0.0):
    x, y = Grid((side, side), 3.0).coordinates()
    image = (1 + (x**2 + y**2) / 64) ** -index * (1 + lobes * np.cos(3 * np.arctan2(y, x)))
    return ImagePSF(image / image.sum(), 3.0)


def test_wings_follow_the_profile_and_each_sector_without_a_step():
    core = king(49, lobes=0.4)
    whole = with_wings(core, king(101), 40.0, WHOLE)  # the profile ends at 150 arcsec
    ratio, radius = whole / king(401, lobes=0.4).image, np.hypot(*WHOLE.coordinates())
    assert_allclose(ratio[radius < 600], np.median(ratio[radius < 30]), rtol=0.05)
    assert whole.max() == pytest.approx(core.image.max())


def test_a_profile_of_other_slope_meets_the_core_at_the_joint():
    row = np.log(with_wings(king(49), king(201, index=2.0), 40.0, WHOLE)[200, 200:])
    slope = np.diff(row)[8:40] / np.diff(np.log(np.arange(1, len(row))))[7:39]
    assert np.all((slope < -2.6) & (slope > -4.2)) and slope[-1] == pytest.approx(-4, abs=0.1)


def test_encircled_energy_is_that_of_the_formula():
    psf = CompactPSF(np.array([[1.0, 0, 0, 12.0, 12.0, 0]]), np.zeros((0, 3)))
    radius = np.array([12.0, 20.0, 35.0])
    assert_allclose(encircled_energy(psf, radius), 1 - np.exp(-(radius**2) / 288), atol=0.004)


@pytest.mark.parametrize("du", [1, 2, 3])
def test_the_built_in_psfs_are_small_whole_and_sampled_by_the_grid(du):
    psf = jaxleak.load_psf(du)
    assert psf.gaussians.shape == (64, 6) and psf.gaussians.size + psf.wings.size <= 400
    assert psf.gaussians[:, 0].sum() + psf.wings[:, 0].sum() == pytest.approx(1, abs=1e-5)
    assert psf.gaussians[:, 3:5].min() >= 2.4 and psf.gaussians[:, 0].min() >= 0


@pytest.mark.slow
def test_the_built_in_psfs_match_the_published_ones(sky_psfs, excess_chi2):
    radii = np.arange(5.0, 241, 5)
    for du, sky in enumerate(sky_psfs, start=1):
        psf = jaxleak.load_psf(du)
        assert excess_chi2(psf, sky) < 0.3
        assert_allclose(encircled_energy(psf, radii), encircled_energy(sky, radii), rtol=0.01)


@pytest.mark.slow
def test_an_image_is_approximated_by_a_formula_unless_it_is_narrow(excess_chi2):
    gaussians = np.array([[0.4, 2, -1, 9, 5, 0.5], [0.15, -12, 8, 7, 4, 2.0]])
    truth = CompactPSF(gaussians, np.array([[0.45, 20.0, 1.9]]))
    found, radii = approximate(as_image(truth)), [15.0, 60.0, 200.0]
    assert_allclose(encircled_energy(found, radii), encircled_energy(truth, radii), rtol=0.01)
    assert excess_chi2(found, truth) < 1
    with pytest.raises(jaxleak.InputError, match="wider"):
        approximate(king(49))
