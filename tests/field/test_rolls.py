"""The roll of events that come with no attitude file, and the noise of their Q and U."""

import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_sun
from astropy.time import Time

import jaxleak
from jaxleak.field.framing import frame_observation
from jaxleak.io.events.sun import sun_roll
from jaxleak.io.events.writing import START

pytestmark = pytest.mark.extended

TARGET = (83.6, -62.0)
SUN = float(sun_roll(TARGET, 57_754, START + 25_000))


@pytest.mark.parametrize("target", [TARGET, (250.0, 40.0), (10.0, 85.0)])
def test_the_suns_angle_is_astropys(target):
    dates = 59_600 + np.arange(0, 1800, 97.0)
    sun = get_sun(Time(dates, format="mjd", scale="tt"))
    expected = SkyCoord(*target, unit="deg").position_angle(SkyCoord(sun.ra, sun.dec)).rad
    turn = np.exp(1j * (sun_roll(target, 59_600, (dates - 59_600) * 86_400) - expected))
    assert np.abs(np.angle(turn, deg=True)).max() < 0.05


def without_attitude(folder, **options):
    jaxleak.simulate_observation(folder, center=TARGET, seed=3, **options)
    shutil.rmtree(folder / "hk")
    return folder


@pytest.mark.parametrize(
    "turn, counts, flown, origin",
    [
        (2, 20_000, True, "sun, footprint and PSF"),
        (2, 60, True, "sun and footprint"),
        (90, 20_000, True, "footprint and PSF"),
        (140, 20_000, True, "footprint and PSF"),
        (140, 20_000, False, "PSF"),
    ],
)
def test_the_events_confirm_or_overrule_the_sun(tmp_path, turn, counts, flown, origin):
    truth = SUN + math.radians(turn)
    effects = {"edge": flown, "dither": 96 * flown, "background": 60}
    folder = without_attitude(tmp_path / "obs", counts=counts, roll=truth, **effects)
    rows = jaxleak.correct_leakage(folder).provenance["segments"]
    assert [row["roll_from"] for row in rows] == [origin] * 3
    found = np.radians([row["roll_deg"] for row in rows]) + np.radians([109, 229, 349])
    assert np.abs(np.angle(np.exp(1j * (found - truth)), deg=True)).max() < 1.5


def test_without_a_roll_the_symmetric_psf_stands_in_with_a_warning(observe):
    faint = observe(15, 5, roll=None)
    with pytest.warns(jaxleak.JaxleakWarning, match="roll is not known.*symmetric PSF"):
        found = jaxleak.correct_leakage(faint)
    assert found.provenance["psf"] == "symmetric"
    assert found.summary()["segments"][0]["roll"] is None
    with pytest.raises(jaxleak.InputError, match="needs the roll"), pytest.warns():
        jaxleak.compare_psfs(faint)


def test_the_variance_at_the_rim_is_that_of_the_events(tmp_path):
    options = {"counts": 0, "background": 3000, "edge": True, "du": 1, "rim": 0.5, "seed": 0}
    observation = jaxleak.read_observation(jaxleak.simulate_observation(tmp_path, **options))
    wide = frame_observation(observation, center=observation.center, size=700, pixel=9).wide
    counts, depth = wide.counts[0], np.hypot(*wide.sky.grid.coordinates())
    for ring, low, high in ((depth < 150, 0.99, 1.0), (depth > 400, 0.8, 0.9)):
        ring = ring & (counts > 10)
        assert low < wide.w2[0][ring].sum() / counts[ring].sum() <= high
        pulls = wide.stokes[0, 1:][:, ring] / np.sqrt(wide.variance[0, 1][ring])
        assert np.mean(pulls**2) == pytest.approx(1, abs=4 * np.sqrt(2 / pulls.size))


def test_noisy_events_neither_dilute_the_fit_nor_shrink_its_errors(observe):
    plain = observe(40_000, 0, q=0.6, u=0.0)
    events, rng = plain.events(plain.segments[0]), np.random.default_rng(0)
    q, u = np.array([events.q, events.u]) + rng.normal(0, 0.8, (2, len(events)))
    noisy = {1: replace(events, q=q, u=u)}
    noisy = jaxleak.Observation.from_arrays(noisy, center=plain.center, roll=0.7)
    before, after = (jaxleak.fit_events(one, radius=60).summary() for one in (plain, noisy))
    assert after["q"] == pytest.approx(before["q"], abs=2 * before["q_err"])
    assert after["q_err"] / before["q_err"] == pytest.approx(np.sqrt(1 + 0.8**2 / 2), rel=0.05)
