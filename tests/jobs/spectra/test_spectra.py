"""Spectra of photons with a known truth, fitted through the files' own responses."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import jaxleak
from jaxleak import InputError, JaxleakWarning, measure_spectra
from jaxleak.cli.main import main
from jaxleak.io.sky import to_sky
from jaxleak.model.params import effective_area, modulation_factor
from jaxleak.photons.draw import draw_energies

CENTER = (83.633, -62.0145)
TRUTH = np.array([2.0, 8e-9, 0.3, -0.2])  # index, flux, q, u


def at(west, north):
    return tuple(map(float, to_sky(west, north, CENTER)))


def simulate(folder, truth=TRUTH, **more):
    stated = dict(zip(("index", "flux", "q", "u"), truth, strict=True))
    return jaxleak.simulate_observation(
        folder, center=CENTER, **stated | {"du": 1, "roll": 0.7} | more
    )


def circles(path, **places):
    lines = [
        f'circle({at(west, north)[0]},{at(west, north)[1]},{radius}") # {text}'
        for text, (west, north, radius) in places.items()
    ]
    path.write_text("\n".join(["icrs", *lines]), encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def point(tmp_path_factory):
    """Four arcmin off axis, with an offset, over a bright and polarized background."""
    return simulate(
        tmp_path_factory.mktemp("point"),
        exposure=3e4,
        as_flown=True,
        psf_stretch=0,
        pointing=(200, 130),
        offset=(4, -3),
        background_rate=0.1,
        background_modulation=(0.3, 0.2),
        pulsed_fraction=0.5,
        seed=1,
    )


@pytest.fixture(scope="module")
def centred(point):
    return measure_spectra(point, aperture=40, background=(70, 110))


def test_a_fit_recovers_the_source_through_psf_vignetting_and_background(
    centred, fit_files, tmp_path
):
    found, error = fit_files(centred.save(tmp_path / "out"))
    assert_allclose((found - TRUTH) / error, 0, atol=3)
    (row,) = centred.summary()["regions"]
    assert_allclose([row["q"], row["u"]], found[2:], atol=0.3 * error[2])
    assert_allclose([row["q_err"], row["u_err"]], error[2:], rtol=0.05)


@pytest.mark.parametrize("from_counts", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_the_leakage_beside_a_bright_source_is_removed(point, fit_files, tmp_path, from_counts):
    place = {"aperture": 14, "center": at(4 - 11, -3 + 14), "background": (70, 110)}
    result = measure_spectra(point, from_counts=from_counts, **place)
    found, error = fit_files(result.save(tmp_path / "out"))
    assert_allclose((found - TRUTH) / error, 0, atol=3)
    (row,) = result.summary()["regions"]
    assert found[3] + row["u_leak"] - TRUTH[3] > 6 * error[3]  # radial, so U > 0 to the north-east
    assert 0.05 < row["u_sys"] / row["u_leak"] < 0.3


def test_without_leakage_the_spectra_are_the_events_sums(point):
    observation = jaxleak.read_observation(point)
    with pytest.warns(JaxleakWarning, match="hold leakage"):
        result = measure_spectra(observation, aperture=14, center=at(0, 18), leakage=False)
    assert result.misfit > 4
    events = observation.events(observation.segments[0], at(0, 18))
    events = events[np.hypot(events.x, events.y) < 14]
    (one,) = result.spectra
    for rate, error, s in zip(*one.source[:2], (1 + 0 * events.q, events.q, events.u), strict=True):
        assert_allclose(rate * 3e4, np.bincount(events.channel, s, 375), atol=1e-8)
        assert_allclose((error * 3e4) ** 2, np.bincount(events.channel, s**2, 375), atol=1e-8)
    assert one.source.area == pytest.approx(np.pi * 14**2, rel=0.02)


def test_the_files_are_valid_name_each_other_and_load_again(centred, verify, tmp_path):
    files = centred.save(tmp_path / "out")
    assert [(row["du"], row["stokes"]) for row in files] == [(1, "I"), (1, "Q"), (1, "U")]
    named = {"spectra.fits"}
    for number, row in enumerate(files):
        header = fits.getheader(row["path"], "SPECTRUM")
        assert (header["XFLT0001"], header["POISSERR"]) == (f"Stokes:{number}", False)
        assert header["ANCRFILE"].endswith("mrf" if number else "arf")
        named |= {Path(row["path"]).name, *(header[f"{k}FILE"] for k in ("RESP", "ANCR", "BACK"))}
    assert named == {file.name for file in (tmp_path / "out").iterdir()}
    for name in named:
        verify(tmp_path / "out" / name)
        assert fits.getval(tmp_path / "out" / name, "FMTVERS") == (
            2 if name == "spectra.fits" else 1
        )

    again = jaxleak.load(tmp_path / "out/spectra.fits")
    assert repr(again) == repr(centred) and again.provenance == centred.provenance
    again.save(tmp_path / "again")
    for name in named - {"spectra.fits"}:
        assert_array_equal(*(fits.getdata(tmp_path / one / name) for one in ("out", "again")))
    with pytest.raises(jaxleak.OutputError, match="exists"):
        centred.save(tmp_path / "out")


@pytest.mark.slow
def test_a_cut_in_phase_shortens_the_exposure_and_one_in_energy_flags_channels(
    point, fit_files, tmp_path
):
    cut = jaxleak.read_observation(point).select(phase=(0.75, 0.25))
    found, error = fit_files(measure_spectra(cut, background=(70, 110)).save(tmp_path / "peak"))
    assert abs(found[1] - TRUTH[1] * (1 + 0.5 * 2 / np.pi)) < 3 * error[1]
    soft = measure_spectra(cut.select(band=(2, 8)), leakage=False).save(tmp_path / "band")
    assert_array_equal(
        np.flatnonzero(fits.getdata(soft[0]["path"])["QUALITY"] == 0), range(50, 200)
    )


def test_the_command_writes_each_region_under_a_safe_name(point, tmp_path, capsys):
    places = {
        "text={Core é/1}": (4, -3, 30),
        "text={core  é 1}": (4, 15, 14),
        "background": (90, 0, 30),
    }
    regions, out = circles(tmp_path / "a.reg", **places), tmp_path / "out"
    words = f"spectra {point} --aperture {regions} --each --out {out} --figure {out}/a.png --json"
    assert main(words.split()) == 0
    summary = json.loads(capsys.readouterr().out)
    assert not summary["warnings"] and Path(summary["figure"]).stat().st_size > 1e4
    names = [Path(row["path"]).name for row in summary["files"] if row["stokes"] == "Q"]
    assert names == ["core_1_du1_pha1q.fits", "core_1_2_du1_pha1q.fits"]
    for row in summary["regions"]:
        assert row["background"] > 0 and abs(row["q"] - TRUTH[2]) < 3.5 * row["q_err"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights": "mu"}, "give w_mom"),
        ({"each": True}, "give a region file"),
        ({"aperture": -3}, "positive"),
        ({"background": (30, 90)}, "overlaps"),
        ({"aperture": jaxleak.Region.circle(10, 10, 30)}, "misses the field"),
    ],
)
def test_mistakes_are_named(point, keywords, message):
    with pytest.raises(InputError, match=message):
        measure_spectra(point, **keywords)


@pytest.mark.filterwarnings("ignore:.*misfit")  # events in memory lack the edge of the detector
def test_weighted_spectra_count_effective_events_and_get_the_weighted_responses(point):
    observation = jaxleak.read_observation(point)
    events = observation.events(observation.segments[0]).columns()
    events["w_mom"] = np.random.default_rng(0).choice([1.0, 3.0], len(events["x"]))
    weighted = jaxleak.Observation.from_arrays({1: events}, center=CENTER, roll=0.7)
    (plain,) = measure_spectra(weighted).spectra
    with pytest.warns(JaxleakWarning, match="long tracks"):
        (neff,) = measure_spectra(weighted, weights="neff").spectra
    assert neff.source.rate[0].sum() / plain.source.rate[0].sum() == pytest.approx(4 / 5, rel=0.005)
    assert_allclose(neff.source.error[0] ** 2, neff.source.rate[0] / neff.exposure)
    middle = np.searchsorted(neff.rmf.energy, 3.0)
    assert neff.arf[middle] / plain.arf[middle] == pytest.approx(0.835, abs=0.005)
    assert neff.mrf[middle] / neff.arf[middle] == pytest.approx(0.377, abs=0.005)
    with pytest.warns(JaxleakWarning, match="same W_MOM"):
        (same,) = measure_spectra(point, weights="w_mom", leakage=False).spectra
    assert same.mrf[middle] / same.arf[middle] == pytest.approx(0.311, abs=0.005)


def test_observations_add_up_and_the_gray_filter_is_in_the_area(fit_files, tmp_path):
    shared = {"gray_filter": True, "rmf": True, "vignetting": True, "du": 2}
    second = {"roll": 2.0, "pointing": (0, 240), "obs_id": "2"}
    folders = [
        simulate(tmp_path / "a", exposure=2e4, seed=2, **shared),
        simulate(tmp_path / "b", exposure=4e4, seed=3, **shared, **second),
    ]
    files = measure_spectra(folders, aperture=25).save(tmp_path / "out")
    found, error = fit_files(files)
    assert_allclose((found - TRUTH) / error, 0, atol=3)
    header = fits.getheader(files[0]["path"], 1)
    assert (header["EXPOSURE"], header["FILTER"]) == (6e4, "GRAY")


@pytest.mark.slow
def test_the_stretch_narrows_the_share_of_hard_photons(fit_files, tmp_path):
    folder = simulate(tmp_path / "obs", exposure=5e4, psf_stretch=1, pointing=(0, 270), seed=4)
    pulls = []
    for stretch in (None, 0.0):
        result = measure_spectra(folder, aperture=12, psf_stretch=stretch, model="exact")
        found, error = fit_files(result.save(tmp_path / str(stretch)))
        pulls.append((found - TRUTH) / error)
    assert_allclose(pulls[0], 0, atol=3)
    assert pulls[1][0] > 4


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    """A ring with sharp edges, its image, and a region on its northern rim."""
    folder, sky = (
        tmp_path_factory.mktemp("shell"),
        jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), *CENTER),
    )
    x, y = sky.grid.coordinates()
    image = 1.0 * (np.abs(np.hypot(x, y) - 45) < 7)
    jaxleak.write_image(folder / "ring.fits", image, sky)
    simulate(folder / "obs", TRUTH * [1, 2, 1, 1], intensity=folder / "ring.fits", seed=5)
    inside = image[np.hypot(x, y - 64.5) < 25].sum() / image.sum()
    return folder, jaxleak.Region.circle(*at(0, 64.5), 25), inside


@pytest.mark.slow
def test_with_an_image_the_flux_is_that_emitted_inside(shell, fit_files, tmp_path):
    folder, region, inside = shell
    result = measure_spectra(folder / "obs", aperture=region, intensity=folder / "ring.fits")
    share = result.flux_share["source"]
    assert share == pytest.approx(inside, rel=0.04)
    found, error = fit_files(result.save(tmp_path / "out"))
    assert_allclose((found - TRUTH * [1, 2 * share, 1, 1]) / error, 0, atol=3)


@pytest.mark.slow
def test_an_extended_source_without_an_image_is_not_taken_for_a_point(shell, fit_files, tmp_path):
    with pytest.warns(JaxleakWarning, match="from the counts alone") as caught:
        result = measure_spectra(shell[0] / "obs", aperture=jaxleak.Region.circle(*at(0, 70), 16))
    assert len(caught) == 1
    (one,) = result.spectra
    assert_allclose(one.arf, effective_area(one.rmf.energy), rtol=1e-3)
    found, error = fit_files(result.save(tmp_path / "out"))
    assert_allclose((found - TRUTH)[2:] / error[2:], 0, atol=3)
    assert result.summary()["regions"][0]["q_leak"] > 3 * error[2]


@pytest.mark.filterwarnings("ignore:.*hold leakage")
def test_neural_net_events_lend_the_mrf_their_own_modulation():
    rng = np.random.default_rng(6)
    energy = draw_energies(50_000, rng)
    photons = jaxleak.draw_photons(jaxleak.load_psf(1), len(energy), rng, energy=energy)
    events = {name: getattr(photons, name) for name in ("x", "y", "energy", "q", "u")}
    events["w_nn"] = 1.2 * modulation_factor(energy, "nn")
    observation = jaxleak.Observation.from_arrays({1: events}, center=CENTER, roll={1: 0.0})
    (one,) = measure_spectra(observation, leakage=False).spectra
    assert_allclose(one.mrf / one.arf, 1.2 * modulation_factor(one.rmf.energy, "nn"), rtol=0.01)


@pytest.mark.slow
def test_a_soft_star_beside_a_hard_one_keeps_its_own_spectrum_and_mu(fit_files, tmp_path):
    rng, counts, indices = np.random.default_rng(7), 300_000, (3.5, 0.5)
    psf, alone = jaxleak.load_psf(1), []
    for index, north, q in zip(indices, (0.0, 30.0), (0.5, -0.5), strict=True):
        energy = draw_energies(counts, rng, index)
        alone.append(
            jaxleak.draw_photons(psf, counts, rng, energy=energy, q=q, position=(0, north))
        )
    names = "x", "y", "energy", "q", "u"
    events = {name: np.append(*(getattr(one, name) for one in alone)) for name in names}
    both = jaxleak.Observation.from_arrays({1: events}, center=CENTER, roll={1: 0.0})
    stars = {"point_sources": [at(0, 0), at(0, 30)], "model": "exact"}

    found, error = fit_files(measure_spectra(both, aperture=14, **stars).save(tmp_path / "out"))
    assert abs(found[0] - indices[0]) < max(3 * error[0], 0.1)
    regions = [jaxleak.Region.circle(*place, 14) for place in stars["point_sources"]]
    own = jaxleak.measure_aperture(both, aperture=regions, unmix=True, **stars)
    assert_allclose((own.q - [0.5, -0.5]) / own.q_err, 0, atol=3)
