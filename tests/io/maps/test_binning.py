import json
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxleak import Grid, JaxleakWarning, Observation, Region, SkyGrid, bin_events, read_observation
from jaxleak.io.events import intervals
from jaxleak.model.params import effective_area, modulation_factor


@pytest.fixture
def columns(archive):
    phase, w_nn = np.random.default_rng(1).random((2, 2000)).astype("f4").astype(float)
    columns = archive.columns() | {"PHASE": phase, "W_NN": w_nn}
    archive.events(columns, gti=[[0, 2000], [2000, 6000], [6000, 1e4]])
    return columns


def test_cuts_accumulate(archive, columns):
    observation = read_observation(archive.root / "obs").select(band=(1, 6), phase=(0.7, 0.4))
    spans = archive.start + np.array([[1000, 3000], [5000, 2e4]])
    observation = observation.select(band=(3, 9), time=spans, phase=(0.2, 0.9))
    observation = observation.select(region=Region.annulus(*archive.center, 10, 40))
    time, phase = columns["TIME"] - archive.start, columns["PHASE"]
    radius = 2.6 * np.hypot(columns["X"] - 299, columns["Y"] - 299)
    keep = (columns["PI"] >= 75) & (columns["PI"] < 150) & (radius > 10) & (radius < 40)
    keep &= ((time > 1000) & (time < 3000)) | (time > 5000)
    keep &= ((phase > 0.2) & (phase < 0.4)) | ((phase > 0.7) & (phase < 0.9))
    maps = bin_events(observation, archive.sky)
    assert_allclose(maps.stokes[0], archive.expected(columns, keep), atol=1e-9)
    assert maps.band == (3, 6)
    assert maps.segments[0].livetime == pytest.approx(6300)
    assert 25 * maps.coverage.sum() == pytest.approx(np.pi * (40**2 - 10**2), rel=2e-3)
    assert json.loads(json.dumps(maps.provenance))["cuts"]["band"] == [3, 6]


@pytest.mark.parametrize(
    ("text", "cuts"),
    [
        ("lower first", {"band": (8, 2)}),
        ("no channel", {"band": (2000, 8000)}),
        ("no range of energy", {"band": (9, 10)}),
        ("runs from 200000000", {"time": (0, 100)}),
        ("two numbers", {"time": 5}),
        ("one turn", {"phase": (0, 360)}),
        ("no events are left", {"region": Region.circle(10, 10, 30)}),
        ("no detector", {"du": 2}),
    ],
)
def test_cuts_that_leave_nothing(archive, columns, refused, text, cuts):
    refused(text, archive.binned, cuts=cuts)


def test_cuts_and_weights_need_their_columns(archive, refused):
    archive.events()
    refused("no PHASE", archive.binned, cuts={"phase": (0, 0.5)})
    refused("no W_NN", archive.binned, weights="w_nn")
    refused("unknown weights", archive.binned, weights="best")


def test_shares_are_a_partition(archive, columns):
    observation = read_observation(archive.root / "obs")
    parts = [observation.share(n, 3).events(observation.segments[0]).time for n in range(3)]
    assert list(np.concatenate(parts)) == list(columns["TIME"])


@pytest.mark.parametrize("name", [None, "mu", "1/mu", "1/area", "pmap", "w_mom", "w_nn"])
def test_weighted_sums_and_their_model(archive, columns, name):
    energy, recon = 0.04 * columns["PI"] + 0.02, "nn" if name == "w_nn" else "mom"
    mu, area = modulation_factor(energy, weighted=name == "w_mom"), effective_area(energy)
    mu = columns["W_NN"] if name == "w_nn" else mu
    i = {
        "mu": mu,
        "1/area": 1 / area,
        "pmap": 1 / area,
        "w_nn": mu,
        "w_mom": columns["W_MOM"].astype(float),
    }
    i = i.get(name, 1.0)
    qu = i / mu if name in ("1/mu", "pmap") else i
    uncalibrated = pytest.warns(JaxleakWarning, match="not been calibrated")
    with uncalibrated if name == "w_mom" else nullcontext():
        maps = archive.binned(weights=name, recon=recon)

    def summed(weight):
        return archive.expected(columns, weight=weight)

    assert_allclose(maps.stokes[0], [summed(i)[0], *summed(qu)[1:]], atol=1e-8)
    assert_allclose(maps.variance[0], [summed(i**2)[0], *[2 * summed(qu**2)[0]] * 2], atol=1e-8)
    p, count = maps.params(0), maps.counts.sum()
    assert count * p.weight @ p.i_weight == pytest.approx(maps.stokes[0, 0].sum())
    assert count * p.weight @ (p.qu_weight * p.mu) == pytest.approx(summed(qu * mu)[0].sum())


def uniform(n, seed=0):
    rng = np.random.default_rng(seed)
    (x, y), psi = rng.uniform(-100, 100, (2, n)), rng.uniform(0, np.pi, n)
    return {
        "x": x,
        "y": y,
        "q": 2 * np.cos(2 * psi),
        "u": 2 * np.sin(2 * psi),
        "energy": rng.uniform(2, 8, n),
    }


def test_variances_are_the_scatter_between_pixels():
    observation = Observation.from_arrays({1: uniform(200_000)}, center=(10, 20))
    maps = bin_events(observation, SkyGrid(Grid((50, 50), 4.0), 10, 20), weights="pmap")
    assert_allclose(maps.stokes[0].var((1, 2)), maps.variance[0].mean((1, 2)), rtol=0.1)


def test_an_edge_that_the_exposure_lacks_gets_a_warning():
    observation = Observation.from_arrays({1: uniform(20_000)}, center=(10, 20))
    sky = SkyGrid(Grid((99, 99), 3.0), 10, 20)
    with pytest.warns(JaxleakWarning, match="stop at an edge"):
        bin_events(observation, sky)
    bin_events(observation.select(region=Region.circle(10, 20, 100)), sky)


def test_a_detector_without_events_is_left_out(archive):
    away = uniform(100) | {"x": np.full(100, 500.0)}
    observation = Observation.from_arrays({1: away, 3: uniform(100)}, center=archive.center)
    with pytest.warns(JaxleakWarning, match="DU1.*left out"):
        maps = bin_events(observation, archive.sky)
    assert maps.du == (3,)
    assert maps.counts.sum() == maps.spectrum.sum() > 0


def test_sets_of_intervals_agree_with_sets_of_points():
    a, b = np.sort(np.random.default_rng(0).integers(0, 200, (2, 4, 2)))
    points = np.arange(200)
    in_a, in_b = (((points >= s[:, :1]) & (points < s[:, 1:])).any(0) for s in (a, b))
    assert list(intervals.contains(intervals.intersection(a, b), points)) == list(in_a & in_b)
    assert intervals.length(np.vstack([a, b])) == (in_a | in_b).sum()


def test_the_reference_observations(reference):
    observation = read_observation(reference / "simulated/point")
    assert_allclose(np.degrees([s.roll for s in observation.segments]), [157.4, 37.4, 277.4])
    events = observation.events(observation.segments[2])
    assert_allclose([np.median(events.x), np.median(events.y)], [14.3, -9.1], atol=2)
    assert read_observation(reference / "leakagelib/point-mock").segments[0].roll == 0
