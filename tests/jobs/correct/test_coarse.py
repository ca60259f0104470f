import numpy as np
import pytest
from astropy import units
from matplotlib.figure import Figure
from regions import Regions
from scipy.stats import chi2, norm

import jaxleak
from jaxleak.jobs.correct.coarse import NetMaps, coarse_maps


def test_a_bin_holds_the_plain_sums_less_background_and_leakage(correction):
    coarse = correction.coarse(0.25 * units.arcmin)
    middle = np.s_[..., 28:33, 28:33]
    i, q, _ = (correction.observed - correction.background)[middle].sum((2, 3)).T
    full, leakage = i @ correction.modulation, correction.leakage[:, 0][middle].sum()
    assert coarse.sky.center == pytest.approx(correction.sky.center)
    assert coarse.q[6, 6] == pytest.approx((q.sum() - leakage) / full, rel=1e-4)
    assert coarse.q_leak[6, 6] == pytest.approx(leakage / full, rel=1e-3)
    counts = correction.counts[middle].sum()
    assert coarse.mdp[6, 6] == pytest.approx(4.29 * np.sqrt(counts) / full, rel=0.03)


def test_the_bins_scatter_about_the_truth_by_their_errors(correction):
    coarse = correction.coarse(9)
    pulls = np.array([(coarse.q - 0.4) / coarse.q_err, (coarse.u + 0.2) / coarse.u_err])
    assert np.isfinite(pulls).sum() > 400
    assert abs(np.nanmean(pulls)) < 0.15
    assert np.nanstd(pulls) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("smooth", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_noise_passes_a_significance_after_trials_as_often_as_it_should(correction, smooth):
    rng, flat, passed = np.random.default_rng(0), np.full((61, 61), 100.0), []
    for _ in range(300):
        stokes = np.array([flat, *rng.normal(0, np.sqrt(200), (2, 61, 61))])
        none, variance = np.zeros((2, 61, 61)), np.array([flat, 2 * flat, 2 * flat])
        maps = NetMaps(stokes, 0.3 * flat, none, np.array([none, none]), none, flat, variance)
        coarse = coarse_maps(maps, correction.sky, 21.0, smooth, {})
        passed.append(np.nanmax(coarse.significance_after_trials) > 1.2816)
    assert np.mean(passed) == pytest.approx(0.2, abs=0.07)


def test_the_significance_allows_for_an_error_in_the_leakage(correction):
    flat, none = np.full((61, 61), 1e4), np.zeros((2, 61, 61))
    stokes, variance = (
        np.array([flat, 0.08 * flat, 0.06 * flat]),
        np.array([1, 2, 2])[:, None, None] * flat,
    )
    leakage = 2 * stokes[1:]
    maps = NetMaps(
        stokes, 0.3 * flat, leakage, np.array([0.1 * leakage, none]), none, flat, variance
    )
    coarse = coarse_maps(maps, correction.sky, correction.sky.pixel, False, {})
    # The excess of 1000 lies along the leakage, whose error is 200.
    for found, noise in ((coarse.significance_stat, 2e4), (coarse.significance, 2e4 + 200**2)):
        np.testing.assert_allclose(found, norm.isf(chi2.sf(1000**2 / noise, 2) / 2), rtol=1e-6)


def test_a_fainter_source_gets_wider_bins(correction, observe):
    assert jaxleak.correct_leakage(observe(3000, 1)).coarse().scale > 2 * correction.coarse().scale


@pytest.mark.parametrize("magnetic", [False, True])
def test_ds9_vectors_have_the_angle_of_the_polarization(correction, tmp_path, magnetic):
    coarse = correction.coarse(21)
    coarse.save_vectors(tmp_path / "vectors.reg", significance=8, magnetic=magnetic)
    lines = Regions.read(tmp_path / "vectors.reg")
    assert len(lines) == np.sum(coarse.significance > 8) > 4
    angle = np.degrees(np.arctan2(-0.2, 0.4)) / 2 + 90 * magnetic
    for line in lines:
        assert abs((line.start.position_angle(line.end).deg - angle + 90) % 180 - 90) < 12


def test_the_product_loads_again_and_draws_into_the_users_axes(correction, tmp_path):
    coarse = correction.coarse(20, smooth=True, du=2)
    coarse.save(tmp_path / "coarse.fits")
    again = jaxleak.load(tmp_path / "coarse.fits")
    np.testing.assert_allclose(again.q_err, coarse.q_err, rtol=1e-6)
    assert again.provenance["du"] == [2]
    ax = Figure().add_subplot(projection=again.sky.wcs)
    assert jaxleak.plot_coarse(again, ax=ax) is ax.figure
    assert [text.get_text() for text in ax.get_legend().texts] == ["3σ after trials"]
