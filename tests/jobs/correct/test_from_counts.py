"""Leakage from the counts, on photons whose PSF and roll the job is not told."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

import jaxleak
from jaxleak.cli.main import main
from jaxleak.io.mission import given_roll
from jaxleak.io.sky import to_sky

PHOTONS = 600_000


@pytest.fixture(scope="module")
def correct(center):
    def run(observation, **keywords):
        defaults = {"from_counts": True, "model": "exact", "center": center, "size": 181}
        return jaxleak.correct_leakage(observation, **defaults | keywords)

    return run


@pytest.fixture(scope="module")
def unpolarized(observe):
    return observe(PHOTONS, 11, q=0, u=0, roll=None)


@pytest.fixture(scope="module")
def result(correct, unpolarized):
    return correct(unpolarized)


@pytest.fixture(scope="module")
def true(result):
    """The leakage of one photon."""
    params, pose = jaxleak.LeakageParams.from_power_law(2.0), {"roll": given_roll(0.7, 1)}
    psf, grid = jaxleak.load_psf(1), result.sky.grid
    return np.array(jaxleak.predict_point(psf, params, grid, blur=1.5, model="exact", **pose))[1:]


def missed(result, true):
    return np.linalg.norm(result.leakage[0] - true) / np.linalg.norm(true)


def with_events(observation, roll=None, **changes):
    events = observation.events(observation.segments[0])
    columns = {name: getattr(events, name) for name in ("x", "y", "q", "u", "energy")} | changes
    return jaxleak.Observation.from_arrays({1: columns}, center=observation.center, roll=roll)


def test_the_counts_alone_give_the_leakage(result, true):
    (row,) = result.summary()["detectors"]
    assert row["chi2_qu"] < 1.15 < 3 < row["chi2_qu_uncorrected"]
    assert missed(result, PHOTONS * true) < 0.2
    assert math.hypot(result.q, result.u) < 3.5 * result.q_err
    assert np.all(result.variance[0, 1] >= 2 * result.counts[0])
    assert result.variance[0, 1].sum() > 2.01 * result.counts.sum()
    assert result.provenance["from_counts"] is True
    assert "psf" not in result.provenance


@pytest.mark.parametrize("counts", [1000, 20_000])
def test_a_faint_source_is_no_worse_off_and_says_what_is_left(
    correct, observe, result, true, counts
):
    faint = correct(observe(counts, 12, q=0, u=0, roll=None))
    left = faint.summary()["leakage_left"]
    assert missed(faint, counts * true) < 1
    assert left > result.summary()["leakage_left"]
    assert left == pytest.approx(missed(faint, counts * true), abs=0.25)


@pytest.mark.parametrize(("west", "radii"), [(0, (0, 20)), (25, (0, 32)), (12, (9, 300))])
def test_a_cut_through_the_source_adds_no_leakage(correct, unpolarized, center, west, radii):
    region = jaxleak.Region.annulus(*map(float, to_sky(west, 0, center)), *radii)
    cut = correct(unpolarized.select(region=region))
    maps, (x, y) = cut.maps(), cut.sky.grid.coordinates()
    rim = (np.abs(np.hypot(x - west, y) - (radii[0] or radii[1])) < 6) & (maps.counts > 20)
    before, after = (
        np.mean((sums[:, rim] / maps.error[1:, rim]) ** 2)
        for sums in (maps.observed[1:], maps.corrected)
    )
    assert after < 1.4 < 1.8 < before


@pytest.mark.parametrize("from_counts", [True, False])
@pytest.mark.extended
def test_the_systematic_error_is_the_change_with_the_scales(correct, unpolarized, from_counts):
    observation = with_events(unpolarized, roll=0.7)
    low, middle, high = (
        correct(observation, from_counts=from_counts, scale=(a, 1.1), scale_err=(0.02, 0.0))
        for a in (0.98, 1.0, 1.02)
    )
    change = (high.leakage - low.leakage) / 2
    assert np.vdot(middle.systematic[:, 0], change) / np.vdot(change, change) == pytest.approx(
        1, abs=0.25
    )
    assert not middle.systematic[:, 1].any()


def test_the_counts_mend_a_model_whose_roll_is_wrong(correct, unpolarized, true):
    turned = with_events(unpolarized, roll=0.7 + np.pi / 2)
    with pytest.warns(jaxleak.JaxleakWarning, match="misfit.*roll"):
        alone, both = (correct(turned, from_counts=use) for use in (False, None))
    assert missed(both, PHOTONS * true) < 0.5 * missed(alone, PHOTONS * true)
    assert both.summary()["detectors"][0]["chi2_qu"] < 1.2


def test_a_right_model_is_left_as_it_is(correct, unpolarized, true):
    known = with_events(unpolarized, roll=0.7)
    alone, both = (correct(known, from_counts=use) for use in (False, None))
    assert missed(both, PHOTONS * true) < missed(alone, PHOTONS * true) + 0.005 < 0.03


@pytest.mark.parametrize("from_counts", [True, None])
def test_a_polarized_background_is_taken_off(correct, observe, from_counts):
    observation = observe(40_000, 13, q=0.3, u=0.0, background=700_000)
    events = observation.events(observation.segments[0])
    turn = np.arctan2(events.u, events.q)
    turn[40_000:] = np.random.default_rng(0).vonmises(np.pi / 2, 0.6, len(turn) - 40_000)
    changed = with_events(observation, 0.7, q=2 * np.cos(turn), u=2 * np.sin(turn))
    found = correct(changed, from_counts=from_counts)
    assert abs(found.q - 0.3) < 3.5 * found.q_err
    assert abs(found.u) < 3.5 * found.u_err < 0.15
    _, q, u = found.background[0].sum((1, 2)) / found.background[0, 0].sum()
    assert (q, u) == pytest.approx((0, 0.575), abs=0.04)


@pytest.mark.parametrize("from_counts", [True, None])
def test_turned_stokes_parameters_get_a_warning(correct, unpolarized, from_counts):
    events = unpolarized.events(unpolarized.segments[0])
    turned = (events.q + 1j * events.u) * np.exp(-2j * np.arctan2(-events.x, events.y))
    with pytest.warns(jaxleak.JaxleakWarning, match="Q and U miss.*xpstokesalign"):
        correct(
            with_events(unpolarized, 0.7, q=turned.real, u=turned.imag), from_counts=from_counts
        )


@pytest.mark.parametrize("from_counts", [True, None])
@pytest.mark.extended
def test_events_without_leakage(correct, observe, from_counts):
    plain = observe(2000, 14)
    (segment,) = plain.segments
    effects = replace(segment.effects, xpobssim=True)
    plain = replace(plain, segments=(replace(segment, effects=effects),))
    with pytest.warns(jaxleak.JaxleakWarning, match="--no-leakage"):
        correct(plain, from_counts=from_counts)
    found = correct(plain, from_counts=from_counts, leakage=False)
    assert not found.leakage.any()
    assert found.summary()["q_sys"] == 0
    assert found.provenance["leakage"] is False


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scale_err": 0.1}, "two numbers"),
        ({"background": "unpolarized"}, "wings of the source"),
        ({"fit_intensity": True}, "no image"),
    ],
)
def test_mistakes_are_named(correct, observe, keywords, message):
    with pytest.raises(jaxleak.InputError, match=message):
        correct(observe(500, 0), **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords", [{"weights": "pmap"}, {"band": (4, 8)}, {"pixel": 9.0}, {"model": "taylor"}]
)
def test_any_weights_band_pixel_and_model(correct, unpolarized, keywords):
    (row,) = correct(unpolarized, **keywords).summary()["detectors"]
    assert row["chi2_qu"] - 1 < 0.12 * (row["chi2_qu_uncorrected"] - 1) + 0.1


@pytest.mark.slow
def test_the_command_needs_only_the_event_files(tmp_path, capsys, monkeypatch, verify):
    folder = jaxleak.simulate_observation(tmp_path / "obs", counts=1e5, q=0.3, du=2, seed=1)
    (events,) = folder.glob("event_l2/*")
    alone = str(events.rename(tmp_path / "events.fits"))
    out = {name: str(tmp_path / f"{name}.fits") for name in ("out", "coarse")}
    words = ["correct", alone, "--json", *(f"--{name}={path}" for name, path in out.items())]
    monkeypatch.setattr(jaxleak, "plot_correction", lambda *_, **__: 1 / 0, raising=False)
    assert main([*words, "--from-counts", f"--figure={tmp_path}/maps.png"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert abs(summary["q"] - 0.3) < 3.5 * summary["q_err"]
    (warning,) = summary["warnings"]  # and none of the roll, which it does not need
    assert "could not be drawn" in warning
    again = jaxleak.load(out["out"])
    np.testing.assert_allclose(again.coarse().q, jaxleak.load(out["coarse"]).q, rtol=1e-4)
    for path in out.values():
        verify(path)
