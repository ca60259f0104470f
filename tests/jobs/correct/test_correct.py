import json
import math

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import jaxleak
from jaxleak.io.psfs.files import psf_checksum
from jaxleak.io.sky import to_offsets, to_sky


def test_position_blur_flux_and_background_are_those_of_the_photons(correction, center):
    assert correction.converged
    for row in correction.summary()["segments"]:
        assert to_offsets(row["ra"], row["dec"], center) == pytest.approx((131, -77), abs=0.15)
        assert row["blur"] == pytest.approx(1.5, abs=0.35)
        assert row["flux"] == pytest.approx(200_000, rel=0.02)
        level = 20_000 * (correction.sky.pixel / 780) ** 2
        assert abs(row["background"] - level) < 4 * row["background_err"]


def test_the_net_polarization_is_the_sources_with_the_error_of_counting(bright, correction):
    assert abs(correction.q - 0.4) < 3.5 * correction.q_err
    assert abs(correction.u + 0.2) < 3.5 * correction.u_err
    counting = math.sqrt(2 / correction.counts.sum()) / correction.modulation.mean()
    plain = jaxleak.correct_leakage(bright, background="unpolarized")
    assert plain.q_err == pytest.approx(counting, rel=0.02)
    assert 1 < correction.q_err / plain.q_err < 1.03  # what the background's q and u cost
    summary = correction.summary()
    assert summary["pd"] == pytest.approx(math.hypot(0.4, 0.2), abs=0.025)
    assert summary["pa"] == pytest.approx(math.degrees(math.atan2(-0.2, 0.4)) / 2, abs=1.5)
    assert plain.summary()["pa_err"] == pytest.approx(28.65 * counting / summary["pd"], rel=0.02)


def test_leakage_explains_the_misfit(correction):
    for row in correction.summary()["detectors"]:
        assert 0.8 < row["chi2_qu"] < 1.25
        assert row["chi2_qu_uncorrected"] > row["chi2_qu"] + 0.5
        assert row["chi2_i"] < 1.5


def test_corrected_maps_keep_the_polarization_and_have_unit_pulls(correction):
    maps = correction.maps()
    pulls = (maps.normalized - np.array([0.4, -0.2])[:, None, None]) / maps.normalized_error
    assert abs(pulls[:, maps.mask].mean(1)).max() < 0.25
    assert pulls[:, maps.mask].std() == pytest.approx(1, abs=0.12)
    raw = (maps.observed[1] - 0.4 * maps.full)[maps.mask] / maps.error[1][maps.mask]
    assert raw.std() > 1.6


def test_leakage_is_radial(correction):
    (q, u), middle = correction.maps().leakage, 30
    assert q[middle + 4, middle] > 0 > q[middle, middle + 4]
    assert u[middle + 3, middle - 3] > 0 > u[middle + 3, middle + 3]


def test_significance_is_that_of_a_gaussian_for_an_unpolarized_source(observe):
    maps = jaxleak.correct_leakage(observe(400_000, 2, q=0, u=0)).maps()
    filled = maps.counts > 20
    assert np.mean(maps.significance_after[filled] > 1) == pytest.approx(0.317, abs=0.06)
    assert maps.significance_after.max() < 4.5 < maps.significance_before.max()


def test_a_hard_background_does_not_bias_mu(observe):
    result = jaxleak.correct_leakage(observe(30_000, 3, background=600_000, q=0.9, u=0))
    params = jaxleak.LeakageParams.from_power_law(2.0)
    assert result.modulation[0] == pytest.approx(params.mu @ params.weight, rel=0.02)
    assert abs(result.q - 0.9) < 3.5 * result.q_err


@pytest.mark.parametrize(("weights", "gain"), [("mu", (0.8, 0.97)), ("pmap", (1.0, 1.6))])
def test_weights_change_the_error_and_not_the_answer(bright, correction, weights, gain):
    result = jaxleak.correct_leakage(bright, weights=weights)
    assert abs(result.q - 0.4) < 3.5 * result.q_err
    assert gain[0] < result.q_err / correction.q_err < gain[1]
    assert result.model[:, 0].sum() == pytest.approx(result.observed[:, 0].sum(), rel=0.005)
    assert all(row["chi2_qu"] < 1.25 for row in result.summary()["detectors"])


@pytest.mark.parametrize(
    ("counts", "background", "weights", "trials"),
    [
        pytest.param(300, 5000, None, 40, marks=pytest.mark.slow),
        pytest.param(3000, 5000, "pmap", 100, marks=pytest.mark.slow),
        pytest.param(20_000, 200_000, None, 50, marks=pytest.mark.slow),
    ],
)
def test_pulls(observe, center, counts, background, weights, trials):
    pulls = []
    for seed in range(trials):
        observation = observe(counts, seed, at=(-60, 95), q=0.7, background=background)
        result = jaxleak.correct_leakage(observation, weights=weights)
        row = result.summary()["segments"][0]
        west, north = to_offsets(row["ra"], row["dec"], center)
        errors = result.q_err, result.u_err, row["west_err"], row["north_err"]
        pulls.append(np.array([result.q - 0.7, result.u + 0.2, west + 60, north - 95]) / errors)
    assert np.abs(np.mean(pulls, 0)).max() < 3.5 / math.sqrt(trials)
    assert np.std(pulls) == pytest.approx(1, abs=3.5 / math.sqrt(8 * trials))


def test_a_region_cut_is_modelled(bright, center):
    region = jaxleak.Region.circle(*map(float, to_sky(140, -77, center)), 40)
    row = jaxleak.correct_leakage(bright.select(region=region, du=2)).summary()["segments"][0]
    assert row["flux"] == pytest.approx(200_000, rel=0.02)
    assert to_offsets(row["ra"], row["dec"], center) == pytest.approx((131, -77), abs=0.15)


def test_observations_at_different_rolls_combine(tmp_path):
    folders = [
        jaxleak.simulate_observation(
            tmp_path / str(n), counts=100_000, q=0.3, du=1, roll=roll, seed=n, obs_id=f"0900010{n}"
        )
        for n, roll in enumerate((0.3, 1.9))
    ]
    summary = jaxleak.correct_leakage(folders).summary()
    (row,) = summary["detectors"]
    rolls = [segment["roll"] for segment in summary["segments"]]
    assert rolls == pytest.approx([(math.degrees(roll) - 109) % 360 for roll in (0.3, 1.9)])
    assert row["counts"] > 170_000
    assert row["chi2_i"] < 1.5
    assert row["chi2_qu"] < 1.25 < row["chi2_qu_uncorrected"]


@pytest.mark.slow
def test_a_missing_roll_is_fitted(observe):
    observation = observe(20_000, 4, du=(1, 3), roll=None)
    segments = jaxleak.correct_leakage(observation, fit_roll=True).summary()["segments"]
    for row, clocking in zip(segments, (109, 349), strict=True):
        assert abs(row["roll"] - (math.degrees(0.7) - clocking) % 360) < 4 * row["roll_err"] < 3


@pytest.mark.slow
def test_a_faint_source_cannot_fix_the_roll(observe):
    with pytest.raises(jaxleak.InputError, match="too faint to fix the roll"):
        jaxleak.correct_leakage(observe(15, 5, roll=None), fit_roll=True)


@pytest.mark.filterwarnings("ignore:the fit to the maps did not converge")
@pytest.mark.extended
def test_an_empty_field_gets_a_warning(observe):
    with pytest.warns(jaxleak.JaxleakWarning, match="not detected"):
        jaxleak.correct_leakage(observe(1, 1, background=8000))


def test_the_product_loads_again_and_records_its_making(correction, tmp_path, verify):
    path = tmp_path / "é $.fits"
    correction.save(path)
    again = jaxleak.load(path)
    assert json.dumps(again.summary()) == json.dumps(correction.summary())
    assert repr(again) == repr(correction)
    for first, second in zip(again.maps(2), correction.maps(2), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-12)
    assert again.provenance["psf_checksums"]["DU3"] == psf_checksum(jaxleak.load_psf(3))
    assert again.provenance["segments"][0]["responses"]["mu"] == "built-in"
    assert again.provenance["object"] == "A $_ é"
    with fits.open(path) as hdus:
        parts = sum(hdus[f"Q_CORR_DU{du}"].data for du in (1, 2, 3))
        np.testing.assert_allclose(parts, hdus["Q_OBS"].data - hdus["Q_LEAK"].data, atol=1e-9)
        peak = np.unravel_index(hdus["I_OBS"].data.argmax(), (61, 61))
        place = WCS(hdus["I_OBS"].header).array_index_to_world_values(*peak)
        row = hdus["DETECTORS"].data[0]
        assert np.hypot(*to_offsets(*place, (row["ra"], row["dec"]))) < 3
    with pytest.raises(jaxleak.OutputError, match="exists"):
        correction.save(path)
    verify(path)


def test_the_figure_has_celestial_axes_and_a_literal_title(correction):
    figure = jaxleak.plot_correction(correction, du=2)
    figure.draw_without_rendering()
    assert figure.get_suptitle() == r"A \$_ é, DU2"
    (ax,) = (ax for ax in figure.axes if ax.get_title() == "Q, leakage")
    assert ax.wcs.pixel_to_world_values(0, 0) == pytest.approx(correction.sky.center)
    assert ax.wcs.pixel_to_world_values(*ax.get_xlim()[:1], 0)[0] > correction.sky.ra
    drawn = ax.images[0].get_array()
    assert np.corrcoef(drawn.ravel(), correction.leakage[1, 0].ravel())[0, 1] > 0.85


def test_the_figure_shows_no_misfit_on_empty_sky(observe):
    figure = jaxleak.plot_correction(jaxleak.correct_leakage(observe(400, 7)), smooth=2.0)
    (ax,) = (ax for ax in figure.axes if ax.get_title() == "misfit with leakage")
    assert 1 < ax.images[0].get_array().max() < 4.5


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"size": 5}, "too small"),
        ({"size": 1e6}, "beyond the limits"),
        ({"pixel": 0.2, "size": 900}, "past the limit"),
        ({"pixel": "wide"}, "positive number"),
        ({"center": (10, 10)}, "misses the observed field"),
        ({"point_sources": [(1, 2, 3)]}, "sky position"),
        ({"point_sources": [(83.633, -62.0145), (83.6, -61.9)]}, "off the map"),
        ({"intensity": np.ones((4, 4))}, "no place on the sky"),
        ({"band": (9, 11)}, "no events are left"),
        ({"model": "linear"}, "unknown model"),
        ({"psf": "nowhere"}, "no PSF"),
    ],
)
def test_mistakes_are_named(observe, keywords, message):
    with pytest.raises(jaxleak.InputError, match=message):
        jaxleak.correct_leakage(observe(500, 0), **keywords)


@pytest.mark.slow
def test_the_reference_point_source(reference, sky_psfs):
    psf = dict(enumerate(sky_psfs, 1))
    result = jaxleak.correct_leakage(reference / "simulated/point", psf=psf)
    for row in result.summary()["detectors"]:
        west, north = to_offsets(row["ra"], row["dec"], (275.919, -30.361))
        assert math.hypot(west - 14.3, north + 9.1) < 0.3
        assert row["chi2_qu"] <= 1.15
        assert row["chi2_qu_uncorrected"] > 1.8
    assert (result.q, result.u) == pytest.approx((0.05, 0.0866), abs=3 * result.q_err)


@pytest.mark.slow
@pytest.mark.parametrize(("pixel", "model"), [(12.0, "exact"), (1.5, "taylor")])
def test_other_pixels(bright, center, pixel, model):
    result = jaxleak.correct_leakage(bright.select(du=1), pixel=pixel, model=model)
    (row,) = result.summary()["detectors"]
    assert to_offsets(row["ra"], row["dec"], center) == pytest.approx((131, -77), abs=0.15)
    assert abs(result.q - 0.4) < 3.5 * result.q_err
    assert row["chi2_qu"] < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.0, 1.0])
def test_the_stretch_of_the_psf_is_fitted_and_recorded(tmp_path, strength):
    truth = {"counts": 3e5, "pointing": (240, 0), "as_flown": True, "psf_stretch": strength}
    folder = jaxleak.simulate_observation(tmp_path / "obs", du=1, seed=2, **truth)
    result = jaxleak.correct_leakage(folder, model="exact", psf_stretch="fit")
    (row,) = result.summary()["segments"]
    assert abs(row["psf_stretch"] - strength) < 3.5 * row["psf_stretch_err"] < 0.5
    assert result.provenance["psf_stretch"] == [row["psf_stretch"]]
    assert result.provenance["segments"][0]["effects"]["edge"]
