"""Screening, against events whose bad times are drawn here or by the simulator."""

import json

import numpy as np
import pytest

import jaxleak
from jaxleak.cli.main import main
from jaxleak.io.events import intervals
from jaxleak.io.events.writing import START

SECONDS = 20_000.0
LOST = [(2000, 2400, 200, -100), (9000, 9300, -30, 30), (15_000, 16_000, 0, 300)]
FLARES = [(5000, 5500, 5e-3), (12_000, 12_200, 1e-2)]


def source(rng, rate, curve=lambda t: 1.0, at=0j, size=0.0):
    """A King profile with half of its counts within 13 arcsec, spread by `size`."""
    time = rng.uniform(0, SECONDS, rng.poisson(rate * SECONDS))
    time = time[rng.random(time.size) < curve(time)]
    radius = 10 * np.sqrt(rng.random(time.size) ** (-1 / 0.7) - 1)
    place = at + radius * np.exp(2j * np.pi * rng.random(time.size))
    return time, place + size * rng.normal(size=(time.size, 2)) @ [1, 1j]


def screened(rng, *sources, half=350):
    flat = rng.uniform(0, SECONDS, 10_000), rng.uniform(-half, half, (10_000, 2)) @ [1, 1j]
    time, place = map(np.concatenate, zip(flat, *sources, strict=True))
    one = np.ones(time.size)
    events = {"x": place.real, "y": place.imag, "time": time, "energy": 3 * one}
    events |= {"q": 2 * one, "u": 0 * one}
    return jaxleak.Observation.from_arrays({1: events}, center=(10, 20)).screen()


def bursts(time):
    return 0.01 + 0.99 * np.exp(-(time % 5000) / 30)


@pytest.mark.parametrize(
    "sources",
    [
        [{"rate": 1}],
        [{"rate": 100, "curve": bursts}],
        [{"rate": 3, "curve": lambda t: (t < 6000) | (t > 18_000)}],
        [{"rate": 3, "curve": lambda t: np.sin(t / 100) ** 4}],
        [{"rate": 3, "size": 100}],
        [{"rate": 1}, {"rate": 20, "curve": bursts, "at": 150j}],
        [{"rate": 1}, {"rate": 5, "curve": lambda t: abs(t - 7000) < 20, "at": 200}],
        [{"rate": 2, "curve": lambda t: t < 12_000}, {"rate": 0.7, "at": 60}],
        [{"rate": 3, "curve": lambda t: t % 5000 > 500}, {"rate": 2, "size": 25}],
    ],
    ids=["steady", "bursts", "eclipse", "pulse", "wide", "burster", "one burst", "pair", "dips"],
)
def test_a_clean_observation_loses_nothing(sources):
    rng = np.random.default_rng(0)
    assert screened(rng, *(source(rng, **one) for one in sources)).screened == []


@pytest.mark.extended
def test_a_faint_source_in_a_small_field_seldom_seems_to_move():
    rng = np.random.default_rng(0)
    found = [screened(rng, source(rng, 0.02, at=-130 + 95j), half=200) for _ in range(100)]
    assert sum(len(one.segments[0].bad_times) > 0 for one in found) <= 1


@pytest.mark.parametrize(
    "options, verdict",
    [
        ({"rate": 1}, "followed"),
        ({"rate": 0.02}, "too faint"),
        ({"rate": 3, "size": 90}, "too wide"),
    ],
)
def test_it_says_whether_the_source_can_be_followed(options, verdict):
    rng = np.random.default_rng(1)
    assert screened(rng, source(rng, **options)).provenance()["screening"][0]["source"] == verdict


@pytest.mark.parametrize("rms", [0.0, 2.0])
def test_the_drift_is_measured(rms):
    rng = np.random.default_rng(2)
    time, place = source(rng, 5)
    place += rms * np.sqrt(2) * np.exp(2j * np.pi * time / 6000)
    (found,) = screened(rng, (time, place)).provenance()["screening"]
    assert found["drift"] == pytest.approx(rms, abs=0.25)
    assert found["drift_err"] < 0.2 and found["screened"] == []


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    faults = {"lost_aspect": LOST, "flares": FLARES, "exposure": SECONDS, "as_flown": True}
    out = tmp_path_factory.mktemp("faulty") / "obs"
    return jaxleak.simulate_observation(out, counts=8000, seed=0, **faults)


def test_the_bad_times_are_found_and_the_exposure_follows(faulty):
    raw = jaxleak.read_observation(faulty)
    clean = raw.screen()
    for cause, truth in (("aspect", LOST), ("flare", FLARES)):
        truth = START + np.array(truth)[:, :2]
        cut = [(r["time_low"], r["time_high"]) for r in clean.screened if r["cause"] == cause]
        assert intervals.overlap(cut, truth) > 0.95 * intervals.length(truth)
        assert intervals.length(cut) < intervals.length(truth) + 0.02 * SECONDS
    kept = 1 - sum(row["seconds"] for row in clean.screened) / SECONDS
    assert clean.segments[0].livetime == pytest.approx(kept * raw.segments[0].livetime)
    assert raw.screened == [] and clean.screen() is clean

    sky = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 12.0), *raw.center)
    before, after = (jaxleak.bin_events(one, sky).counts.sum(0) for one in (faulty, clean))
    ghost = np.s_[54:57, 29:32]
    assert before[ghost].sum() > 300 > 30 > after[ghost].sum()


def test_a_job_screens_unless_it_is_told_not_to(faulty):
    options = {"center": jaxleak.read_observation(faulty).center, "leakage": False}
    with pytest.warns(jaxleak.JaxleakWarning, match="left out 1[23].*lost aspect.*flares"):
        (row,) = jaxleak.measure_aperture(faulty, **options).summary()["rows"]
    raw = jaxleak.read_observation(faulty, screen=False)
    (kept,) = jaxleak.measure_aperture(raw, **options).summary()["rows"]
    # The source was away for 7% of the time, which the raw rate does not know of.
    assert kept["rate"] / row["rate"] == pytest.approx(0.93, abs=0.02)
    with pytest.raises(jaxleak.InputError, match="--no-screen"):
        raw.select(time=(START + 15_300, START + 15_600)).screen()


def test_info_lists_and_draws_the_times(faulty, tmp_path, capsys):
    assert main(["info", str(faulty), "--json", "--figure", str(tmp_path / "a.png")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [row["cause"][0] for row in found["screened"]] == list("afafa")
    assert found["screened"][0]["time_high"] == pytest.approx(START + 2400, abs=30)
    assert found["assumed"][0]["half_sides"] == pytest.approx([341, 351], abs=1)
    assert sum("screening" in warning for warning in found["warnings"]) == 1
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert main(["info", str(faulty), "--json", "--no-screen"]) == 0
    assert json.loads(capsys.readouterr().out)["screened"] == []
