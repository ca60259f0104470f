"""Unbinned fits of simulations that have the instrument's edge, vignetting and backgrounds."""

import json

import numpy as np
import pytest

import jaxleak
from jaxleak import DetectorBackground, PointSource
from jaxleak.cli.main import main

pytestmark = pytest.mark.slow

MODULATION = {1: (0.05, -0.1), 2: (-0.12, 0.0), 3: (0.0, 0.15)}
SOURCE = {"q": 0.3, "u": -0.2, "roll": 0.4, "as_flown": True}


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """A source 3.6′ off axis, in a polarized background that is brighter in sunlight."""
    backgrounds = {"background": 1500, "background_modulation": MODULATION}
    backgrounds |= {"sunlit_background": 500, "sunlit_modulation": (0.3, 0.0)}
    return jaxleak.simulate_observation(
        tmp_path_factory.mktemp("flown") / "obs",
        counts=60_000,
        index=1.6,
        pointing=(180.0, -120.0),
        seed=3,
        **SOURCE | backgrounds,
    )


def test_each_background_has_its_own_polarization_in_each_detector(flown, capsys):
    words = ["--sunlit-background", "--fit-index", "--psf-stretch", "fit", "--json", "--strict"]
    assert main(["fit", str(flown), *words]) == 0
    summary = json.loads(capsys.readouterr().out)
    rows = {row["name"]: row for row in summary["parameters"]}
    truth = {"source.q": 0.3, "source.u": -0.2, "source.index": 1.6}
    for du, (q, u) in MODULATION.items():
        truth |= {f"background.q[du{du}]": q, f"background.u[du{du}]": u}
        truth |= {f"sunlit.q[du{du}]": 0.3, f"sunlit.u[du{du}]": 0.0}
        truth |= {f"background.slope[du{du}]": 0.0, f"offset.west[du{du}]": 0.0}
    pulls = {name: (rows[name]["value"] - v) / rows[name]["value_err"] for name, v in truth.items()}
    assert max(map(abs, pulls.values())) < 3.5, pulls
    assert summary["radius"] == 280  # which reaches far beyond the detector's edge
    segment = summary["segments"][0]
    assert segment["psf_stretch"] == pytest.approx(1, abs=3.5 * segment["psf_stretch_err"])
    assert segment["psf_stretch_err"] < 0.3


def test_an_empty_field_is_flat_over_the_edge(tmp_path, pull):
    """Only with the edge in the model does the background show no slope, and the right one."""
    folder = jaxleak.simulate_observation(
        tmp_path / "obs", counts=10, background=2000, background_slope=0.3, du=1, seed=4, **SOURCE
    )
    field = [DetectorBackground(polarization=None, slope=jaxleak.Parameter(0.0, -0.8, 0.8))]
    observation = jaxleak.read_observation(folder)
    fit = jaxleak.fit_events(observation, field, center=observation.center, radius=450)
    events = observation.events(observation.segments[0])
    # The rise is relative to the mean level, and over 300″ where the simulation's is over 341″.
    expected = 0.3 * 300 / 341 / (1 + 0.3 * np.hypot(events.x, events.y).mean() / 341)
    assert fit.values["background.slope"] == pytest.approx(expected, abs=0.04)
    blind = jaxleak.read_observation(folder, edge=False)
    wrong = jaxleak.fit_events(blind, field, center=observation.center, radius=450)
    assert wrong.values["background.slope"] < -0.3


def test_a_sunlit_background_needs_both_light_and_shadow(flown, point):
    field = [PointSource(), DetectorBackground("flares", sunlit=True)]
    with pytest.raises(jaxleak.InputError, match="housekeeping"):
        jaxleak.prepare_events(point, field, radius=150)
    with pytest.raises(jaxleak.InputError, match="all lie in eclipse"):
        jaxleak.prepare_events(jaxleak.read_observation(flown).select(eclipse=True), field)
