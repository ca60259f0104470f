"""Rows of single observations, and the tests of constancy, on events with a known truth."""

import json

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy import stats

import jaxleak
from jaxleak import measure_aperture
from jaxleak.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::jaxleak.JaxleakWarning")


def by_variable(found):
    return {row["over"]: row for row in found.constancy}


@pytest.fixture(scope="module")
def epochs(tmp_path_factory, center):
    root = tmp_path_factory.mktemp("epochs")
    shared = {"center": center, "counts": 6e4, "du": 1}
    return [
        jaxleak.simulate_observation(root / name, obs_id=name, q=q, roll=q, seed=seed, **shared)
        for seed, (name, q) in enumerate({"01000101": 0.3, "01000201": -0.1}.items())
    ]


def test_each_observation_gets_the_rows_that_it_gives_alone(epochs, center, tmp_path):
    keywords = {"center": center, "band": (2, 4, 8), "leakage": False}
    found = measure_aperture(epochs, time_bins=3, **keywords)
    alone = [measure_aperture(one, **keywords) for one in epochs]
    assert len(found.q) == 6 and alone[0].observations is None
    assert list(found.observations["obs_id"]) == ["01000101"] * 2 + ["01000201"] * 2
    for name in ("q", "u_err", "counts", "rate"):
        assert_allclose(found.observations[name], np.hstack([one.table[name] for one in alone]))

    a, b = alone
    chi2 = (a.q - b.q) ** 2 / (a.q_err**2 + b.q_err**2)
    chi2 += (a.u - b.u) ** 2 / (a.u_err**2 + b.u_err**2)
    tests = by_variable(found)
    assert [(tests[k]["rows"], tests[k]["dof"]) for k in tests] == [(6, 8), (6, 6), (4, 4)]
    assert tests["observation"]["chi2"] == pytest.approx(chi2.sum(), rel=0.03)
    assert tests["observation"]["significance"] > 8 > 3 > tests["time"]["significance"]

    found.save(tmp_path / "a.fits")
    assert jaxleak.load(tmp_path / "a.fits").summary() == found.summary()
    found.save(tmp_path / "a.ecsv")
    meta = Table.read(tmp_path / "a.ecsv").meta
    assert all(meta[key] == found.summary()[key] for key in ("observations", "constancy"))


def test_the_command_reports_them_with_the_leakage_removed(epochs, capsys):
    words = ["aperture", *map(str, epochs), "--aperture", "30"]
    assert main([*words, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    (test,) = summary["constancy"]
    assert list(test) == ["name", "over", "rows", "chi2", "dof", "p_value", "significance"]
    assert (test["name"], test["over"], len(summary["rows"])) == ("30 arcsec", "observation", 1)
    for row, q in zip(summary["observations"], (0.3, -0.1), strict=True):
        assert abs(row["q"] - q) < 3 * row["q_err"]
    assert main(words) == 0
    text = capsys.readouterr().out
    assert "01000201" in text and "p_value" in text


def test_a_change_with_phase_is_not_taken_for_one_with_time(photons, center):
    phase = np.random.default_rng(0).random(100_000)
    observation = photons(np.zeros(len(phase)), 0.3 * np.exp(2j * np.pi * phase), phase=phase)
    found = measure_aperture(observation, center=center, phase_bins=4, time_bins=3, leakage=False)
    tests = by_variable(found)
    assert list(tests) == ["time", "phase"]
    assert tests["phase"]["significance"] > 6 and tests["time"]["p_value"] > 0.01


def test_a_constant_source_raises_false_alarms_at_the_stated_rate(center):
    rng, count, p = np.random.default_rng(1), 3000, []
    for _ in range(100):
        x, y = np.hstack([rng.normal(0, 15, (2, count)), rng.uniform(-200, 200, (2, 4 * count))])
        turn = np.append(rng.vonmises(1.0, 0.2, count), rng.vonmises(0.0, 0.1, 4 * count))
        events = {"x": x, "y": y, "q": 2 * np.cos(turn), "u": 2 * np.sin(turn)}
        events |= {"energy": rng.uniform(2, 8, len(x)), "time": rng.uniform(0, 1e3, len(x))}
        observation = jaxleak.Observation.from_arrays({1: events}, center=center, screen=False)
        shared = {"center": center, "background": (100, 190), "leakage": False, "time_bins": 6}
        p.append(measure_aperture(observation, **shared).constancy[0]["p_value"])
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_a_figure_of_upper_limits_has_no_scale_of_angles(photons, center):
    found = measure_aperture(photons(np.zeros(2000), 0.0), center=center, leakage=False)
    angle = jaxleak.plot_table(found).axes[1]
    assert not len(angle.get_yticks()) and "no row reaches" in angle.texts[0].get_text()
