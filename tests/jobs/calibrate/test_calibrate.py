import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import jaxleak
from jaxleak import InputError, JaxleakWarning
from jaxleak.cli.main import main
from jaxleak.io.events.writing import write_observation
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.sky import to_offsets
from jaxleak.jobs.calibrate.wings import as_image, encircled_energy

pytestmark = pytest.mark.extended

slow = pytest.mark.slow


def run(line):
    return main(line.split())


def test_the_psf_comes_back_from_a_symmetric_start(calibration, excess_chi2):
    truth = jaxleak.load_psf(2)
    assert calibration.converged
    # The noise of 450,000 counts alone would add 2.2.
    assert excess_chi2(calibration.psfs[2], truth) < 2.2
    radii = [10, 30, 60, 120]
    found, true = (encircled_energy(psf, radii) for psf in (calibration.psfs[2], truth))
    assert_allclose(found / found[-1], true / true[-1], rtol=0.015)


def test_the_psf_is_positive_centred_and_whole(calibration):
    psf = calibration.psfs[2]
    x, y = jaxleak.Grid(psf.image.shape, psf.pixel).coordinates()
    core = psf.image * (np.hypot(x, y) < 30)
    assert psf.image.shape == (413, 413) and psf.image.min() > 0
    assert psf.image.sum() == pytest.approx(1)
    assert np.hypot((core * x).sum(), (core * y).sum()) < 0.1


def test_each_source_has_its_own_position_and_background(calibration, sources):
    truths = [((31.0, -12.0), 40_000 * (calibration.pixel / 660) ** 2), ((-4.4, 90.0), 0.0)]
    for row, source, (at, level) in zip(calibration.sources, sources, truths, strict=True):
        assert_allclose(to_offsets(row["ra"], row["dec"], source.center), at, atol=0.35)
        assert row["background"] == pytest.approx(level, abs=0.1)
        assert 0.5 < row["chi2_i"] < 1.2 and 0.8 < row["chi2_qu"] < 1.25


def test_the_scales_without_a_psf_agree_with_those_that_go_with_it(calibration):
    (row,) = calibration.scales
    for name in "ab":
        assert row[f"{name}_counts"] == pytest.approx(row[name], abs=1.5 * row[f"{name}_err"])
        assert row[f"{name}_counts_err"] == pytest.approx(row[f"{name}_err"], rel=0.4)
    assert row["chi2_counts"] == pytest.approx(1, abs=0.15)


def test_a_good_fit_has_no_misfit(calibration):
    assert 0 <= calibration.summary()["misfit"] == calibration.misfit < 4


def test_cross_validation_brackets_its_choice(calibration):
    weights, cash = np.array([list(row.values())[1:] for row in calibration.cross_validation]).T
    assert min(cash[0], cash[-1]) > 0
    assert weights[0] < calibration.detectors[0]["prior_weight"] < weights[-1]


def test_the_folder_holds_psfs_scales_and_report(calibration, tmp_path):
    calibration.save(tmp_path / "new")
    path = tmp_path / "new/PSF_MMA2.fits"
    with fits.open(path) as hdus:
        assert hdus[1].header["PIXANG"] == pytest.approx(2.97297, abs=1e-5)
        assert hdus[1].header["DETNAM"] == 2
        assert_allclose(hdus[1].data, calibration.psfs[2].image)
    assert "encircled energy" in (tmp_path / "new/report.txt").read_text("utf-8")
    again = jaxleak.load(tmp_path / "new/calibration.fits")
    assert again.report() == calibration.report()
    assert_allclose(again.psfs[2].image, calibration.psfs[2].image)

    for psf in (path, path.parent, {2: str(path)}):
        assert_allclose(resolve_scale(None, psf, 2, "mom", "taylor"), calibration.scale)
    assert resolve_scale((1, 2), path, 2, "mom", "taylor") == (1, 2)
    assert resolve_scale(None, path, 2, "nn", "taylor") is None
    with pytest.warns(JaxleakWarning, match="taylor model"):
        assert resolve_scale(None, path, 2, "mom", "exact") is None
    with pytest.raises(jaxleak.OutputError):
        calibration.save(path.parent)


def test_the_files_pass_fitsverify(calibration, tmp_path):
    if not shutil.which("fitsverify"):
        pytest.skip("fitsverify is not installed")
    calibration.save(tmp_path)
    done = subprocess.run(["fitsverify", "-q", *tmp_path.glob("*.fits")], capture_output=True)
    assert done.stdout.count(b"verification OK") == 2


def test_the_figure_has_east_to_the_left(calibration):
    figure = jaxleak.plot_calibration(calibration)
    figure.canvas.draw()
    assert figure.axes[0].xaxis.get_major_formatter()(-50, 0) == "50"
    assert f"a = {calibration.scale[0]:.3f}" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"family": "splines"}, "pixels or compact"),
        ({"core_radius": 500}, "30 to 90"),
        ({"prior_weight": 0}, "positive"),
        ({"scale": (1, -1)}, "positive"),
        ({"wings": "nowhere"}, "no PSF"),
    ],
)
def test_bad_settings_are_refused(sources, keywords, text):
    with pytest.raises(InputError, match=text):
        jaxleak.calibrate_psfs(sources, **keywords)


def test_a_blank_field_and_an_unknown_roll_are_refused(source):
    blank = source(1, 3, background=30_000)
    with pytest.raises(InputError, match="DU2 of .ource é3, no point source"):
        jaxleak.calibrate_psfs(blank)
    with pytest.raises(InputError, match="roll"):
        jaxleak.calibrate_psfs(replace(blank, segments=(replace(blank.segments[0], roll=None),)))


@slow
def test_the_papers_statistic_and_penalty_agree(sources, calibration, excess_chi2):
    paper = jaxleak.calibrate_psfs(sources, statistic="chi2", prior="linear")
    errors = [excess_chi2(found.psfs[2], jaxleak.load_psf(2)) for found in (paper, calibration)]
    assert paper.converged and errors[0] < 2 * errors[1]
    assert abs(paper.scale[0] - calibration.scale[0]) < calibration.scales[0]["a_err"]


@slow
@pytest.mark.parametrize("fit", ["both", "scale"])
def test_injected_scales_come_back_for_each_reconstruction(source, fit):
    truths = {"mom": (1.15, 1.1), "nn": (0.9, 0.95)}
    observations = [
        source(700_000, seed, roll=seed, recon=recon, scale=truths[recon], q=0.05 * seed)
        for seed, recon in enumerate(["mom", "nn", "mom", "nn"])
    ]
    found = jaxleak.calibrate_psfs(observations, model="exact", fit=fit)
    assert found.converged and len(found.scales) == 2
    for row in found.scales:
        for name, truth in zip("ab", truths[row["recon"]], strict=True):
            assert abs(row[name] - truth) < 3 * row[f"{name}_err"]
            assert abs(row[f"{name}_counts"] - truth) < 3 * row[f"{name}_counts_err"]
        assert row["a_err"] < 0.03 and row["a_counts_err"] < 0.03


@slow
def test_a_wrong_psf_misleads_the_fitted_scales_but_not_those_from_the_counts(source):
    recons = enumerate(["mom", "nn"] * 2)
    blurred = [source(700_000, n, roll=n, blur=3.0, recon=recon) for n, recon in recons]
    with pytest.warns(JaxleakWarning) as caught:
        found = jaxleak.calibrate_psfs(blurred, model="exact", fit="scale")
    assert any("the counts alone give" in str(warning.message) for warning in caught)
    for row in found.scales:
        assert row["a"] > 1.1 and row["a_counts"] == pytest.approx(1, abs=3 * row["a_counts_err"])


@slow
def test_the_stretch_is_reported(tmp_path):
    for strength in (0, 1):
        flown = {"as_flown": True, "pointing": (200.0, 130.0), "psf_stretch": strength}
        folder = jaxleak.simulate_observation(
            tmp_path / str(strength), counts=4e5, du=2, seed=1, **flown
        )
        found = jaxleak.calibrate_psfs(folder, fit="scale", model="exact", psf_stretch="fit")
        summary = found.summary()
        assert summary["psf_stretch"] == pytest.approx(strength, abs=3 * summary["psf_stretch_err"])
        assert summary["psf_stretch_err"] < 0.15 and abs(summary["a"] - 1) < 3 * summary["a_err"]


@slow
def test_sources_that_are_spread_over_devices_give_the_same_answer(sources, calibration, tmp_path):
    for n, one in enumerate(sources):
        (segment,), keywords = one.segments, {"SIM_SEED": 0}
        place = {"center": one.center, "rolls": {2: segment.roll}, "obs_id": f"0900000{n}"}
        write_observation(tmp_path / str(n), {2: one.events(segment)}, keywords=keywords, **place)
    script = "import sys, jaxleak; print(*jaxleak.calibrate_psfs(sys.argv[1:]).scale)"
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    words = [sys.executable, "-c", script, tmp_path / "0", tmp_path / "1"]
    a, b = map(float, subprocess.check_output(words, env=os.environ | flags).split())
    (row,) = calibration.scales
    assert abs(a - row["a"]) < 0.05 * row["a_err"] and abs(b - row["b"]) < 0.05 * row["b_err"]


@slow
def test_the_compact_family_fits_few_counts(source, excess_chi2, tmp_path):
    faint = [source(4000, seed, roll=2.0 * seed, background=3000) for seed in (5, 6)]
    found = jaxleak.calibrate_psfs(faint, family="compact", fit="psf")
    truth, start = jaxleak.load_psf(2), jaxleak.load_psf(2, "symmetric")
    assert found.converged and isinstance(found.psfs[2], jaxleak.CompactPSF)
    assert excess_chi2(found.psfs[2], truth) < excess_chi2(start, truth) / 6
    assert found.summary()["a_err"] is None
    found.save(tmp_path / "one.fits")
    assert_allclose(jaxleak.load(tmp_path / "one.fits").psfs[2].gaussians, found.psfs[2].gaussians)


@slow
@pytest.mark.parametrize("family", ["pixels", "compact"])
def test_the_counts_correct_wrong_wings_as_far_as_they_are_asked_to(sources, family):
    steep = jaxleak.CompactPSF(np.zeros((0, 6)), np.array([[1.0, 15.0, 2.1]]))

    def in_wings(psf):
        inside = encircled_energy(psf, [30, 60, 120])
        return (inside[2] - inside[1]) / inside[0]

    how = {"fit": "psf", "family": family, "wings": steep}
    corrected, extended = (jaxleak.calibrate_psfs(sources, wing_radius=r, **how) for r in (140, 0))
    truth = in_wings(jaxleak.load_psf(2))
    assert corrected.converged and extended.converged
    assert in_wings(corrected.psfs[2]) == pytest.approx(truth, rel=0.1)
    assert in_wings(extended.psfs[2]) < 0.8 * truth


@slow
def test_a_psf_from_one_roll_predicts_another_as_well_as_its_own(source):
    """The Taylor model's stencil would otherwise double its error after an eighth of a turn."""
    first = source(4_000_000, 1, roll=0.0)
    found = jaxleak.calibrate_psfs(first)
    how = {"psf": [found.psfs[2]], "scale": found.scale}
    own, turned = (
        jaxleak.compare_psfs(source(4_000_000, 2, roll=roll), **how).summary()["rows"][0]["chi2_i"]
        for roll in (0.0, np.pi / 4)
    )
    assert 1 / 1.6 < turned / own < 1.6


@slow
def test_held_psfs_may_be_of_different_kinds(source):
    observation = source(200_000, 1, du=(1, 2))
    mixed = {1: jaxleak.load_psf(1), 2: as_image(jaxleak.load_psf(2))}
    found = jaxleak.calibrate_psfs(observation, fit="scale", model="exact", psf=mixed).summary()
    assert all(abs(found[name] - 1) < 3 * found[f"{name}_err"] for name in "ab")
    with pytest.raises(InputError, match="one kind"):
        blurred = mixed | {1: jaxleak.load_psf(1, "symmetric")}
        jaxleak.calibrate_psfs(observation, fit="scale", psf=blurred)


@slow
def test_a_wrong_roll_and_too_few_counts_are_reported(source, sources):
    turned = replace(sources[1], segments=(replace(sources[1].segments[0], roll=3.3),))
    with pytest.warns(JaxleakWarning) as caught:
        assert jaxleak.calibrate_psfs([sources[0], turned]).misfit > 10
    for text in ("per pixel: check its roll", "sigma (misfit)"):
        assert any(text in str(warning.message) for warning in caught)
    with pytest.warns(JaxleakWarning, match="too few"):
        assert jaxleak.calibrate_psfs([source(600, seed) for seed in (7, 8)]).converged


@slow
def test_the_command_writes_what_the_other_commands_take(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for n in range(3):
        place = {"center": (40.0 * n, 5.0), "roll": 1.1 * n, "obs_id": f"0900000{n}"}
        jaxleak.simulate_observation(f"obs{n}", counts=1e5, du=(1, 3), seed=n, **place)
    for n in range(2):
        shutil.rmtree(f"obs{n}/hk")
    assert run("calibrate obs0 obs1 --out inferred") == 0  # the PSF's shape tells the rolls
    assert run("calibrate obs0 obs1 --out psfs --roll 3") == 2
    assert "--rolls" in capsys.readouterr().err
    assert run("calibrate obs0 obs1 --out psfs --rolls 0 63.025 --json") == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["converged"] and 0 < summary["a_err"] < summary["b_err"] < 0.1
    names = "PSF_MMA1.fits PSF_MMA3.fits calibration.fits report.png report.txt"
    assert sorted(path.name for path in (tmp_path / "psfs").iterdir()) == names.split()

    assert run("compare obs2 --psf psfs --psf symmetric --json") == 0
    for row in json.loads(capsys.readouterr().out)["rows"]:
        assert row["chi2_i"] < 1.5 if row["psf"] == "psfs" else row["chi2_i"] > 5
