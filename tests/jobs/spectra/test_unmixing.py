"""The spectra of the light that starts in each region, on photons with a known truth."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import jaxleak
from jaxleak import InputError, Region, measure_spectra
from jaxleak.cli.main import main
from jaxleak.io.events.writing import write_observation
from jaxleak.io.sky import to_sky

pytestmark = pytest.mark.extended

CENTER = (83.633, -62.0145)
HARD, SOFT = np.array([1.0, 2e-9, 0.0, 0.35]), np.array([2.8, 8e-9, 0.3, -0.2])  # index flux q u
STARS = [CENTER, tuple(map(float, to_sky(0, 25, CENTER)))]


def circle(north, radius, name):
    return replace(Region.circle(*to_sky(0, north, CENTER), radius), name=name)


def together(folder, *sources):
    """One observation of several sources, each a truth and its further keywords."""
    lists = []
    for seed, (truth, more) in enumerate(sources):
        stated = dict(zip(("index", "flux", "q", "u"), truth, strict=True)) | more
        path = jaxleak.simulate_observation(
            folder / str(seed), center=CENTER, du=1, roll={1: 0.7}, seed=seed, **stated
        )
        part = jaxleak.read_observation(path)
        lists.append(part.events(part.segments[0], CENTER).columns())
    events = {1: {key: np.hstack([one[key] for one in lists]) for key in lists[0]}}
    place = {"center": CENTER, "gti": part.segments[0].gti}
    return jaxleak.Observation.from_arrays(events, roll={1: 0.7}, screen=False, **place)


def pulls(fit_files, files, region, truth):
    found, error = fit_files([row for row in files if row["region"] == region])
    return (found - truth) / error


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    behind = {"offset": (0, 25), "background_rate": 0.3, "background_modulation": (0.2, 0.1)}
    return together(tmp_path_factory.mktemp("pair"), (HARD, {}), (SOFT, behind))


def test_each_of_two_stars_gets_its_own_index_flux_and_polarization(
    pair, fit_files, verify, tmp_path
):
    keywords = {"aperture": [circle(0, 12, "hard"), circle(25, 12, "soft")], "model": "exact"}
    keywords |= {"point_sources": STARS, "background": (80, 140)}
    result = measure_spectra(pair, unmix=True, **keywords)
    files = result.save(tmp_path / "own")
    for row, truth in zip(result.summary()["regions"], (HARD, SOFT), strict=True):
        assert_allclose(pulls(fit_files, files, row["region"], truth), 0, atol=3)
        assert abs(row["u"] - truth[3]) < 3 * row["u_err"]
    assert fits.getval(files[0]["path"], "HDUCLAS2", 1) == "NET"
    verify(files[1]["path"])
    assert jaxleak.load(tmp_path / "own/spectra.fits").summary() == result.summary()
    mixed = measure_spectra(pair, **keywords).summary()["regions"][0]
    assert mixed["u"] < HARD[3] - 4 * mixed["u_err"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"point_sources": ()}, "where the light starts"),
        ({"from_counts": True}, "leave out --from-counts"),
        ({"aperture": [circle(0, 12, "a"), circle(5, 12, "b")]}, "a and b overlap"),
        ({"aperture": [circle(0, 12, "a"), circle(-30, 9, "b")]}, "no flux starts in the region b"),
    ],
)
def test_mistakes_are_named(pair, keywords, message):
    usual = {"aperture": circle(0, 12, "a"), "point_sources": STARS, "model": "exact"}
    with pytest.raises(InputError, match=message):
        measure_spectra(pair, unmix=True, **usual | keywords)


@pytest.mark.slow
def test_a_knot_keeps_its_own_spectrum_in_a_soft_nebula(fit_files, tmp_path, capsys):
    sky = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), *CENTER)
    x, y = sky.grid.coordinates()
    knot, away = np.array([1.6, 1.5e-9, 0.0, 0.35]), np.hypot(x, y - 30)
    shapes = [np.exp(-(away**2) / 50) * (away < 12), np.exp(-(x**2 + y**2) / 2400) * (away > 17)]
    parts = [{"intensity": jaxleak.SkyImage(shape, sky.wcs)} for shape in shapes]
    both = together(tmp_path, (knot, parts[0]), (SOFT, parts[1] | {"background_rate": 0.05}))
    segment, image = both.segments[0], tmp_path / "image.fits"
    place = {"center": CENTER, "rolls": {1: 0.7}, "gti": segment.gti}
    place["keywords"] = {"SIM_SEED": 0}  # else the file would claim an RMF and vignetting
    write_observation(tmp_path / "obs", {1: both.events(segment)}, **place)
    jaxleak.write_image(image, shapes[0] / shapes[0].sum() + 6.5 * shapes[1] / shapes[1].sum(), sky)
    (tmp_path / "a.reg").write_text(
        'icrs\ncircle({},{},14.5") # text={{knot}}'.format(*to_sky(0, 30, CENTER))
    )
    line = f"spectra {tmp_path}/obs --aperture {tmp_path}/a.reg --intensity {image} --unmix --json"
    assert main(f"{line} --model exact --out {tmp_path}/out".split()) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["unmixed"]
    assert_allclose(pulls(fit_files, summary["files"], "knot", knot), 0, atol=3)

    slivers = [circle(north, 1.4, name) for north, name in ((28.5, "a"), (31.5, "b"))]
    with pytest.raises(InputError, match="region a cannot be told from the region b"):
        measure_spectra(both, aperture=slivers, intensity=image, unmix=True, model="exact")


@pytest.mark.slow
def test_a_named_source_that_is_not_there_has_no_spectrum(pair):
    ghost = {"aperture": circle(-45, 12, "ghost"), "model": "exact", "background": (80, 140)}
    with pytest.raises(InputError, match="ghost has no flux of its own"):
        measure_spectra(pair, point_sources=[*STARS, to_sky(0, -45, CENTER)], unmix=True, **ghost)
