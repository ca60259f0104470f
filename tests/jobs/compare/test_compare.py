import math

import numpy as np
import pytest
from astropy.io import fits

import jaxleak


@pytest.fixture(scope="module")
def comparison(bright):
    others = {1: jaxleak.load_psf(2), 2: jaxleak.load_psf(3), 3: jaxleak.load_psf(1)}
    return jaxleak.compare_psfs(bright, psf={"$ swapped": others, "right": "compact"})


def test_the_psf_of_the_photons_wins_with_the_figures_of_correct(comparison, bright):
    correction = jaxleak.correct_leakage(bright, from_counts=False)
    assert comparison.best == "right"
    wrong, right = comparison.rows[:3], comparison.rows[3:]
    for bad, good, row in zip(wrong, right, correction.summary()["detectors"], strict=True):
        assert bad["delta_cash"] == pytest.approx(bad["cash"] - good["cash"])
        assert bad["delta_cash"] > 1000
        assert bad["counts"] == good["counts"]
        assert (good["chi2_i"], good["chi2_qu"]) == pytest.approx((row["chi2_i"], row["chi2_qu"]))


def test_cash_is_the_poisson_deviance(comparison, correction):
    from scipy.stats import poisson

    counts, expected = correction.counts[0], correction.expected_counts[0]
    deviance = 2 * (poisson.logpmf(counts, counts) - poisson.logpmf(counts, expected)).sum()
    assert comparison.rows[3]["cash"] == pytest.approx(deviance, rel=1e-6)


def test_product_and_figure(comparison, tmp_path, verify):
    comparison.save(tmp_path / "table.fits")
    again = jaxleak.load(tmp_path / "table.fits")
    assert again.summary() == comparison.summary()
    assert set(again.provenance["psf_checksums"]) == {"$ swapped", "right"}
    figure = jaxleak.plot_comparison(again)
    figure.draw_without_rendering()
    assert figure.axes[1].get_title().startswith(r"\$ swapped, DU2")
    verify(tmp_path / "table.fits")


def test_counts_images_are_compared_but_not_corrected(bright, correction, tmp_path):
    """The image ends at a region cut, which the file does not record."""
    sky = jaxleak.SkyGrid(jaxleak.Grid((150, 170), correction.sky.pixel), *bright.center)
    region = jaxleak.Region.circle(*correction.sky.center, 80)
    header = sky.header()
    header.update(TELESCOP="IXPE", DETNAM="DU2", BINALG="CMAP", PADYN=0.7 - math.radians(229))
    counts = jaxleak.bin_events(bright.select(du=2, region=region), sky).counts[0]
    fits.writeto(tmp_path / "cmap.fits", counts, header)
    (row,) = jaxleak.compare_psfs(tmp_path / "cmap.fits", psf="compact").rows
    assert row["chi2_qu"] is None
    assert row["chi2_i"] < 1.5
    assert row["cash"] < 1.2 * np.count_nonzero(counts)
    with pytest.raises(jaxleak.InputError, match="no Q and U"):
        jaxleak.correct_leakage(tmp_path)


@pytest.mark.slow
def test_the_symmetric_psf_needs_no_roll(observe):
    (row,) = jaxleak.compare_psfs(observe(2000, 0, roll=None), psf=["symmetric"]).rows
    assert row["roll"] is None
    assert row["chi2_qu"] < 1.3


@pytest.mark.slow
def test_flight_maps_prefer_the_sky_psf(reference, sky_psfs):
    from jaxleak.io.maps.reading import read_binned

    rolls = dict(enumerate(np.radians([157.4, 37.4, 277.4]), 1))
    maps = read_binned(reference / "flight/smc-x1", roll=rolls)
    psf = {"sky": dict(enumerate(sky_psfs, 1)), "symmetric": "symmetric"}
    assert all(row["delta_cash"] > 5 for row in jaxleak.compare_psfs(maps, psf=psf).rows[3:])
