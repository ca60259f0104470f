"""The extraction from event files."""

import json
import shutil
import subprocess

import jax
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import jaxleak
from jaxleak.cli.main import main
from jaxleak.io.mission import given_roll
from jaxleak.photons.draw import draw_energies

pytestmark = pytest.mark.extended

SKY = jaxleak.SkyGrid(jaxleak.Grid((31, 35), 4.0), 83.633, 22.0145)
NEBULA = jaxleak.make_nebula(SKY.grid, 1, point_share=0)
IMAGE = jaxleak.SkyImage(NEBULA.intensity, SKY.wcs)
PULSAR = np.pad([[True]], ((15, 15), (17, 17)))
FLUX = NEBULA.intensity + PULSAR
TRUTH = np.where(PULSAR, np.reshape([0.3, -0.2], (2, 1, 1)), [NEBULA.q, NEBULA.u])
OPTIONS = {"intensity": IMAGE, "point_sources": SKY.center, "model": "exact", "samples": 8}
NORTH = jaxleak.Region.circle(83.633, 22.0195, 10)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The image lacks the pulsar's flux, as a piled-up one would."""
    source = {"intensity": FLUX, "pixel": 4.0, "q": TRUTH[0], "u": TRUTH[1], "center": SKY.center}
    pose = {"offset": (-21.0, 13.0), "roll": 1.0}
    out = tmp_path_factory.mktemp("extract") / "obs"
    return jaxleak.simulate_observation(out, counts=4e5, background=300, seed=0, **source, **pose)


@pytest.fixture(scope="module")
def found(folder):
    return jaxleak.extract_polarization(folder, scale_err=(0.05, 0), **OPTIONS)


def test_a_pulsar_in_a_shifted_nebula_with_background(folder, tmp_path, capsys):
    jaxleak.write_image(image := tmp_path / "image.fits", NEBULA.intensity, SKY)
    (tmp_path / "east.reg").write_text('icrs; circle(83.64,22.0145,14")\n')
    out, figure = tmp_path / "maps.fits", tmp_path / "maps.svg"
    command = ["extract", folder, "--intensity", image, "--point-source", *SKY.center]
    command += ["--model", "exact", "--mean", tmp_path / "east.reg", "--samples", 16]
    command += ["--beam", 20, "--magnetic"]
    assert main(list(map(str, [*command, "--out", out, "--figure", figure, "--json"]))) == 0
    summary = json.loads(capsys.readouterr().out)

    assert summary["converged"] and not summary["intensity_fitted"]
    assert all(text in figure.read_text("utf-8") for text in ("magnetic", "beam of 20″", "2–8 keV"))
    assert summary["beam"]["fwhm"] == 20 and summary["mean_of"] == "map"
    assert summary["chi2"] == pytest.approx(1, abs=0.12)
    assert [row["du"] for row in summary["detectors"]] == [1, 2, 3]
    for row in summary["segments"]:
        assert (row["west"], row["north"]) == pytest.approx((-21, 13), abs=0.3)
    (pulsar,), (east,) = summary["point_sources"], summary["regions"]
    assert (pulsar["ra"], pulsar["dec"]) == pytest.approx(SKY.center, abs=1e-6)
    assert pulsar["share"] == pytest.approx(0.5, abs=0.03)
    region = jaxleak.read_region(tmp_path / "east.reg")
    inside = region.contains(*SKY.to_sky(*SKY.grid.coordinates()))
    for name, truth in zip("qu", TRUTH, strict=True):
        assert pulsar[name] == pytest.approx(truth[15, 17], abs=3.5 * pulsar[f"{name}_err"])
        mean = np.average(truth[inside], weights=FLUX[inside])
        assert east[name] == pytest.approx(mean, abs=3.5 * east[f"{name}_err"])

    with fits.open(out) as hdus:
        for name in (
            "QN",
            "UN",
            "QN_ERR",
            "UN_ERR",
            "PD",
            "PA",
            "QN_BEAM",
            "UN_BEAM_ERR",
            "PD_UPPER99",
        ):
            centre = WCS(hdus[name].header).pixel_to_world_values(17, 15)
            assert centre == pytest.approx(SKY.center, abs=1e-7)
        maps = np.array([hdus["QN"].data, hdus["UN"].data])
        np.testing.assert_allclose(hdus["PA"].data, np.degrees(np.arctan2(*maps[::-1])) / 2)
        pulls = (maps - [NEBULA.q, NEBULA.u]) / hdus["QN_ERR"].data
    assert 0.55 < np.mean(np.abs(pulls[:, NEBULA.mask]) < 1) < 0.9
    assert figure.stat().st_size > 50_000
    loaded = jaxleak.load(out)
    assert loaded.summary().items() <= summary.items()
    assert {"region": east["region"]} | loaded.mean_polarization(region) == pytest.approx(
        east, abs=1e-3
    )
    if shutil.which("fitsverify"):
        assert b"verification OK" in subprocess.check_output(["fitsverify", "-q", out])


def test_an_aligned_mean_is_the_mean_of_the_turned_maps(found):
    west, north = SKY.grid.coordinates()
    ring = np.abs(np.hypot(west, north) - 35) < 15
    radial = np.exp(2j * np.arctan2(-west, north))  # the angle runs from north through east

    def turned(q, u):
        mean = np.average(((q + 1j * u) / radial)[ring], weights=NEBULA.intensity[ring])
        return np.array([mean.real, mean.imag])

    plain = found.mean_polarization(ring, align="radial", prior_free=False)
    assert [plain.q, plain.u] == pytest.approx(turned(found.q, found.u), abs=1e-3)
    free = found.mean_polarization(ring, align="tangential")
    assert [free.q, free.u] == pytest.approx(-turned(*TRUTH), abs=3.5 * free.q_err)
    own = found.mean_polarization(ring, align=[jaxleak.SkyImage(one, SKY.wcs) for one in TRUTH])
    degree = np.average(np.hypot(*TRUTH)[ring], weights=NEBULA.intensity[ring])
    assert [own.q, own.u] == pytest.approx([degree, 0], abs=3.5 * own.q_err)


def test_the_systematic_error_is_what_other_scales_change(folder, found):
    larger = jaxleak.extract_polarization(folder, scale=(1.05, 1.05), **OPTIONS)
    before, after = (one.mean_polarization(NORTH) for one in (found, larger))
    assert before.q_leak > 0.05  # north of a point, the leakage has Q > 0
    assert before.q - after.q == pytest.approx(before.q_sys, rel=0.4)
    assert abs(found.summary()["q_leak"]) < 0.1 * before.q_leak


def test_another_size_and_roll_compile_nothing(found, tmp_path, caplog):
    source = {"intensity": FLUX, "pixel": 4.0, "center": SKY.center, "background": 100}
    other = jaxleak.simulate_observation(tmp_path / "obs", counts=5e4, roll=2.2, seed=1, **source)
    with jax.log_compiles():
        unpolarized = jaxleak.extract_polarization(other, size=160, **OPTIONS)
    assert "Compiling" not in caplog.text
    assert unpolarized.q.shape == unpolarized.mismatch.shape == (41, 41)
    assert unpolarized.significance.max() < 3 and not unpolarized.knots


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"phase_bins": 1}, "from 2 to"),
        ({"phase_bins": 8}, "no PHASE"),
        ({"phase_bins": 8, "point_sources": ()}, "give its position"),
        ({"intensity": None, "fit_intensity": False}, "must be fitted"),
        ({"method": "paper", "from_counts": True}, "paper's method"),
        ({"prior": "tv", "energy_slope": True}, "slopes in energy"),
        ({"scale_err": 3}, "scales' error"),
    ],
)
def test_mistakes_are_named(folder, change, words):
    with pytest.raises(jaxleak.InputError, match=words):
        jaxleak.extract_polarization(folder, **OPTIONS | change)


@pytest.mark.slow
def test_the_removed_leakage_is_what_a_fit_without_it_gains(folder, found):
    held = {"prior_weight": found.prior_weight, "length": found.length, "fit_intensity": False}
    means = [
        jaxleak.extract_polarization(folder, leakage=on, **OPTIONS, **held).mean_polarization(NORTH)
        for on in (True, False)
    ]
    assert means[1].q - means[0].q == pytest.approx(means[0].q_leak, rel=0.15)
    assert means[1].q_leak == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_pulsar_by_phase_beside_the_steady_map():
    """The pulsar is the harder, and is dark in one bin."""
    flux = np.array([0, 1, 8, 2, 1, 4]) * 12_000
    stokes = 0.5 * np.exp(2j * np.arange(6))
    west, north = (axis.ravel() for axis in SKY.grid.coordinates())
    rng, events, steady = np.random.default_rng(3), {}, 400_000
    for du in (1, 2, 3):
        at = rng.choice(west.size, steady, p=NEBULA.intensity.ravel() / NEBULA.intensity.sum())
        bins = np.repeat(np.arange(6), flux)
        p = np.append((NEBULA.q + 1j * NEBULA.u).ravel()[at], stokes[bins])
        drawn = jaxleak.draw_photons(
            jaxleak.load_psf(du),
            len(p),
            rng,
            q=p.real,
            u=p.imag,
            position=[
                np.append(a[at] + rng.uniform(-2, 2, steady), 0 * bins) for a in (west, north)
            ],
            energy=np.append(draw_energies(steady, rng), draw_energies(len(bins), rng, index=1.0)),
            roll=given_roll(0.4, du),
        )
        events[du] = {key: getattr(drawn, key) for key in ("x", "y", "energy", "q", "u")}
        events[du]["phase"] = np.append(rng.random(steady), (bins + rng.random(len(bins))) / 6)
    observation = jaxleak.Observation.from_arrays(events, center=SKY.center, roll=0.4)
    found = jaxleak.extract_polarization(observation, phase_bins=6, **OPTIONS)
    uneven = jaxleak.extract_polarization(observation, phase_bins=[-1 / 6, 2 / 6, 3 / 6], **OPTIONS)
    for row, own in zip(uneven.pulse, ([5, 0, 1], [2]), strict=True):
        mean = np.average(stokes[own], weights=flux[own])
        np.testing.assert_allclose(row["flux"], 3 * flux[own].sum(), rtol=0.03, atol=3000)
        assert (row["q"], row["u"]) == pytest.approx((mean.real, mean.imag), abs=3.5 * row["q_err"])

    table = {key: np.array([row[key] for row in found.pulse]) for key in found.pulse[0]}
    np.testing.assert_allclose(table["phase_low"], np.arange(6) / 6)
    np.testing.assert_allclose(table["flux"], 3 * flux, rtol=0.03, atol=3000)
    pulls = [
        (table["q"] - stokes.real) / table["q_err"],
        (table["u"] - stokes.imag) / table["u_err"],
    ]
    assert np.abs(pulls).max() < 3.5 and table["q_err"][2] < 0.02 and table["q_err"][0] > 0.2
    (pulsar,), mean = found.point_sources, np.average(stokes, weights=flux)
    assert (pulsar["q"], pulsar["u"]) == pytest.approx(
        (mean.real, mean.imag), abs=3.5 * pulsar["q_err"]
    )
    assert np.mean(np.abs(found.q - NEBULA.q)[NEBULA.mask] < found.q_err[NEBULA.mask]) > 0.5
    assert jaxleak.plot_extraction(found).axes


@pytest.mark.slow
def test_a_slope_in_energy_is_found_where_it_is(tmp_path):
    """The west's q rises with energy. The east is harder, which must not pass for a slope."""
    west, north = (axis.ravel() for axis in SKY.grid.coordinates())
    rng, events, count = np.random.default_rng(4), {}, 600_000
    for du in (1, 2, 3):
        at = rng.choice(west.size, count, p=NEBULA.intensity.ravel() / NEBULA.intensity.sum())
        x, y = (axis[at] + rng.uniform(-2, 2, count) for axis in (west, north))
        energy = np.where(x > 0, *(draw_energies(count, rng, index=index) for index in (2.0, 1.5)))
        source = {"q": 0.2 + 0.1 * (energy - 3) * (x > 0), "u": -0.3, "position": (x, y)}
        roll = given_roll(0.4, du)
        drawn = jaxleak.draw_photons(
            jaxleak.load_psf(du), count, rng, energy=energy, roll=roll, **source
        )
        events[du] = {key: getattr(drawn, key) for key in ("x", "y", "energy", "q", "u")}
    observation = jaxleak.Observation.from_arrays(events, center=SKY.center, roll=0.4)
    options = OPTIONS | {"point_sources": (), "energy_slope": True}
    jaxleak.extract_polarization(observation, **options).save(tmp_path / "maps.fits")

    found = jaxleak.load(tmp_path / "maps.fits")
    assert 3 < found.summary()["pivot"] < 4.5
    for side, slope in ((west > 0, 0.1), (west < 0, 0.0)):
        mean = found.mean_polarization(side.reshape(SKY.shape))
        true = {"q": 0.2 + slope * (found.pivot - 3), "u": -0.3, "q_slope": slope, "u_slope": 0}
        for name, value in true.items():
            assert mean[name] == pytest.approx(value, abs=3.5 * mean[f"{name}_err"]), name
        assert mean.q_slope_err < 0.01
    names = "Q_SLOPE", "U_SLOPE", "Q_SLOPE_ERR", "U_SLOPE_ERR"
    q_slope, u_slope, *errors = (fits.getdata(tmp_path / "maps.fits", name) for name in names)
    missed = np.abs([q_slope - 0.1 * (SKY.grid.x > 0), u_slope])
    assert np.mean((missed < errors)[:, NEBULA.mask]) > 0.5 > 5 * np.median(errors)
    assert jaxleak.plot_extraction(found).axes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxleak.JaxleakWarning")
def test_a_lone_pulsar_on_a_background_with_an_event_that_has_no_phase(tmp_path):
    source = {"q": 0.2, "center": SKY.center, "pulsed_fraction": 0.3, "background": 2000}
    folder = jaxleak.simulate_observation(tmp_path / "obs", counts=5e4, du=1, seed=1, **source)
    with fits.open(next(folder.glob("event_l2/*.fits")), mode="update") as hdus:
        rows = hdus["EVENTS"].data
        central = np.hypot(rows["X"] - 300, rows["Y"] - 300) + 1e3 * (abs(rows["PI"] - 100) > 40)
        rows["PHASE"][np.argsort(central)[:3]] = np.nan
    with pytest.warns(jaxleak.JaxleakWarning, match="left out 3 events .* PHASE"):
        found = jaxleak.extract_polarization(
            folder, point_sources=SKY.center, phase_bins=2, samples=4
        )
    summary = found.summary()
    assert summary["mean_of"] == "point sources" and summary["q_err"] < 0.04
    assert summary["q"] == pytest.approx(0.2, abs=3.5 * summary["q_err"])
    assert found.point_sources[-1]["share"] > 0.95  # the background is not taken for source


@pytest.mark.slow
def test_bands_get_files_of_their_own_with_no_image(tmp_path, capsys):
    source = {"intensity": IMAGE, "q": NEBULA.q, "u": NEBULA.u, "roll": 0.3, "background": 100}
    folder = jaxleak.simulate_observation(tmp_path / "obs", counts=6e5, seed=2, **source)
    words = ["extract", folder, "--edges", 2, 4, 6, "--out", tmp_path / "m.fits"]
    assert main([*map(str, words), "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["bands"]
    assert [(row["low"], row["high"]) for row in rows] == [(2, 4), (4, 6)]
    soft, hard = (jaxleak.load(tmp_path / f"m_{band}keV.fits") for band in ("2-4", "4-6"))
    assert soft.sky == hard.sky and soft.intensity_fitted

    def score(found):
        places = SKY.to_sky(*(axis[NEBULA.mask] for axis in SKY.grid.coordinates()))
        maps = found.q, found.u, found.q_err
        q, u, error = (jaxleak.SkyImage(one, found.sky.wcs).at(*places) for one in maps)
        missed = np.array([q - NEBULA.q[NEBULA.mask], u - NEBULA.u[NEBULA.mask]])
        return np.hypot(*missed).mean(), np.mean(np.abs(missed) < error)

    imaged = jaxleak.extract_polarization(folder, intensity=IMAGE, band=(2, 4), samples=4)
    assert score(soft)[0] < 1.1 * score(imaged)[0]
    assert 0.55 < score(soft)[1] < 0.85 and 0.55 < score(hard)[1] < 0.9
    assert np.corrcoef(soft.intensity.ravel(), IMAGE.resample(soft.sky).ravel())[0, 1] > 0.9


@pytest.mark.slow
def test_the_reference_nebula(reference):
    folder = reference / "simulated/nebula"
    found = jaxleak.extract_polarization(folder, intensity=folder / "intensity.fits")
    q, u, mask = (fits.getdata(folder / "truth.fits", name) for name in ("QN", "UN", "MASK"))
    assert np.hypot(found.q - q, found.u - u)[mask > 0].mean() <= 0.19


@pytest.mark.slow
def test_the_demo_recovers_its_nebula(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo"), "--counts", "5e5", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["converged"]
    assert summary["extraction"]["mean_error"] < 0.25
    assert all(row["chi2_qu"] < row["chi2_qu_uncorrected"] for row in summary["detectors"])
    assert {"corrected.png", "extracted.fits"} <= {p.name for p in (tmp_path / "demo").iterdir()}
    axes = jaxleak.plot_polarization(jaxleak.load(tmp_path / "demo/extracted.fits")).axes[0]
    assert len(axes.collections[0].get_segments()) > 10
    assert main(["demo", "--out", str(tmp_path / "demo")]) == 2


@pytest.mark.slow
def test_the_self_check_names_the_device_and_passes(capsys):
    assert main(["selfcheck", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["device"]
    assert [row["passed"] for row in summary["checks"]] == [True] * 5
