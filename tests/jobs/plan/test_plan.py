"""Forecasts against the usual formula, and against fits of simulated photons."""

import json

import numpy as np
import pytest

import jaxleak
from jaxleak.cli.main import main
from jaxleak.model.params import modulation_factor
from jaxleak.photons.flight import EventSpectrum

CENTER = (83.633, 22.0145)


def test_a_point_without_background_has_the_usual_mdp(tmp_path, capsys):
    words = "plan --flux 1e-10 --exposure 1e5 --index 1.5 --background-rate 0 --du 1 --radius 150"
    assert main([*words.split(), "--figure", str(tmp_path / "plan.png"), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    spectrum = EventSpectrum.power_law(1.5, (2, 8), rmf=True)
    channel = np.unique(spectrum.measured, return_inverse=True)[1]
    rate = np.bincount(channel, spectrum.rate) * 1e-10
    mu = np.bincount(channel, spectrum.rate * modulation_factor(spectrum.true)) * 1e-10 / rate
    # The dither costs a little in vignetting, and a few percent lie outside the circle.
    assert 0.95 < summary["counts"] / (rate.sum() * 1e5) < 1
    usual = 4.29 / np.sqrt(summary["counts"] * np.average(mu**2, weights=rate))
    (row,) = summary["polarization"]
    assert row["name"] == "source" and 1 < row["mdp99"] / usual < 1.07
    assert row["mdp99"] == pytest.approx(3.035 * row["q_err"], rel=0.01)
    assert (tmp_path / "plan.png").exists()


@pytest.mark.slow
def test_a_faint_knot_beside_a_bright_one_on_a_background_has_the_errors_of_its_fit(tmp_path):
    sky = jaxleak.SkyGrid(jaxleak.Grid((121, 121), 2.0), *CENTER)
    x, y = sky.grid.coordinates()
    image = jaxleak.SkyImage((np.hypot(x, y) < 5) + 0.01 * (np.hypot(x - 40, y) < 11), sky.wcs)
    regions = {"knot": jaxleak.Region.circle(*sky.to_sky(40, 0), 16)}
    shared = {"counts": 50_000, "exposure": 5e5, "index": 2.5, "du": [1, 2], "intensity": image}
    folder = jaxleak.simulate_observation(tmp_path, as_flown=True, seed=1, **shared)
    field = [jaxleak.ImageSource(intensity=image, regions=regions), jaxleak.DetectorBackground()]
    fit = jaxleak.fit_events(folder, field)
    rows = jaxleak.plan_observation(regions=regions, **shared).polarization
    assert [row["name"] for row in rows] == ["source", "source.knot"]
    for row in rows:
        assert row["mdp99"] == pytest.approx(fit.polarization(row["name"]).mdp99, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give its counts, or its flux"),
        ({"counts": 1e4, "flux": 1e-11}, "one brightness"),
        ({"counts": -1}, "counts"),
        ({"counts": 1e4, "regions": {"a": "a.reg"}}, "give the intensity too"),
        ({"counts": 1e4, "point_sources": [CENTER]}, "ra, dec, ratio"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(jaxleak.InputError, match=message):
        jaxleak.plan_observation(exposure=1e5, **arguments)
