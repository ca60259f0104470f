import numpy as np
import pytest
from astropy.io import fits

import jaxleak


def events(folder, index=0):
    observation = jaxleak.read_observation(folder)
    return observation.events(observation.segments[index])


def test_the_files_are_in_the_archives_layout(tmp_path, verify):
    folder = jaxleak.simulate_observation(tmp_path / "é a", counts=500, roll=2.0, compress=True)
    assert sorted(str(file.relative_to(folder)) for file in folder.rglob("*det2*")) == [
        "event_l2/ixpe09000001_det2_evt2_v01.fits.gz",
        "hk/ixpe09000001_det2_att_v01.fits.gz",
    ]
    rolls = [segment.roll for segment in jaxleak.read_observation(folder).segments]
    assert np.degrees(rolls) == pytest.approx((np.degrees(2.0) - np.array([109, 229, 349])) % 360)
    verify(next((folder / "event_l2").iterdir()))


def test_the_recorded_seed_repeats_the_events(tmp_path):
    first = jaxleak.simulate_observation(tmp_path / "a", counts=300)
    seed = fits.getval(next((first / "event_l2").iterdir()), "SIM_SEED")
    second = jaxleak.simulate_observation(tmp_path / "b", counts=300, seed=seed, du=3)
    np.testing.assert_array_equal(events(first, 2).x, events(second).x)
    assert not np.array_equal(events(first, 0).energy, events(first, 1).energy)


def test_modulation_and_pulse(tmp_path):
    truth = {"q": 0.6, "u": -0.5, "pulsed_fraction": 0.4, "recon": "nn"}
    found = events(jaxleak.simulate_observation(tmp_path, counts=100_000, du=1, seed=1, **truth))
    assert np.array([found.q.mean(), found.u.mean()]) / found.w_nn.mean() == pytest.approx(
        [0.6, -0.5], abs=0.05
    )
    assert 2 * np.cos(2 * np.pi * found.phase).mean() == pytest.approx(0.4, abs=0.02)


def test_the_background_is_per_square_arcminute(tmp_path):
    found = events(jaxleak.simulate_observation(tmp_path, counts=0, background=100, du=1, seed=1))
    assert np.sum(np.hypot(found.x, found.y) < 300) == pytest.approx(100 * np.pi * 25, rel=0.04)


def test_nothing_is_replaced_and_too_many_photons_are_refused(tmp_path):
    jaxleak.simulate_observation(tmp_path, counts=10)
    with pytest.raises(jaxleak.OutputError, match="exists"):
        jaxleak.simulate_observation(tmp_path, counts=10)
    with pytest.raises(jaxleak.LimitError):
        jaxleak.simulate_observation(tmp_path / "large", counts=1e10)
