"""A wide shell, which is solved on cells: with a knot, a hard side, a gap and a background."""

import numpy as np
import pytest

import jaxleak
from jaxleak.io.mission import given_roll
from jaxleak.photons.draw import draw_energies

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxleak.JaxleakWarning")]

SKY = jaxleak.SkyGrid(jaxleak.Grid((91, 91), 4.0), 350.0, 58.0)
WEST, NORTH = SKY.grid.coordinates()
SHELL = np.exp(-(((np.hypot(WEST, NORTH) - 90) / 25) ** 2))
SHELL /= SHELL.sum()
TANGENTIAL = -np.exp(2j * np.arctan2(-WEST, NORTH))
KNOT = np.hypot(WEST - 64, NORTH - 64) < 22
MODULATION = {1: 0.04, 2: -0.03 + 0.03j, 3: 0.05j}


def extract(stokes, seed, *, image=SHELL, hard=False, **options):
    """From photons. With `hard`, the west has a photon index of 0, and the east one of 3."""
    rng, events, count, flat = np.random.default_rng(seed), {}, 300_000, 150_000
    for du, modulation in MODULATION.items():
        at = rng.choice(SHELL.size, count, p=SHELL.ravel())
        x, y = (axis.ravel()[at] + rng.uniform(-2, 2, count) for axis in (WEST, NORTH))
        indices = (0.0, 3.0) if hard else (2.0, 2.0)
        energy = np.where(x > 0, *(draw_energies(count, rng, index=index) for index in indices))
        source = {"q": stokes.real.ravel()[at], "u": stokes.imag.ravel()[at], "energy": energy}
        drawn = jaxleak.draw_photons(
            jaxleak.load_psf(du), count, rng, position=(x, y), roll=given_roll(0.5, du), **source
        )
        turns = np.exp(2j * np.pi * rng.random(3 * flat))
        turns = turns[2 * rng.random(3 * flat) < 1 + (turns * np.conj(modulation)).real][:flat]
        x, y = rng.uniform(-300, 300, (2, flat))
        other = {"x": x, "y": y, "q": 2 * turns.real, "u": 2 * turns.imag}
        other["energy"] = draw_energies(flat, rng, index=1.0)
        events[du] = {key: np.append(getattr(drawn, key), other[key]) for key in other}
    observation = jaxleak.Observation.from_arrays(events, center=SKY.center, roll=0.5)
    image = jaxleak.SkyImage(image, SKY.wcs)
    return jaxleak.extract_polarization(observation, intensity=image, samples=16, **options)


def test_a_knot_is_followed_and_its_mean_is_not_shrunk():
    found = extract((0.3 - 0.2j) * KNOT, 0)
    assert found.q.shape == SKY.shape and found.summary()["cell"] == 2 * SKY.pixel
    (knot,) = found.knots
    assert SKY.to_offsets(knot["ra"], knot["dec"]) == pytest.approx((64, 64), abs=13)
    mean = found.mean_polarization(KNOT)
    assert (mean.q, mean.u) == pytest.approx((0.3, -0.2), abs=3 * mean.q_err) and mean.q_err < 0.05
    assert found.q[61, 61] > 0.18

    elsewhere = found.mean_polarization(WEST < 0)
    assert (elsewhere.q, elsewhere.u) == pytest.approx((0, 0), abs=3 * elsewhere.q_err)
    for row in found.detectors:
        measured, error = (row["background_q"], row["background_u"]), row["background_q_err"]
        true = MODULATION[row["du"]]
        assert measured == pytest.approx((true.real, true.imag), abs=3.5 * error) and error < 0.01


def test_a_gap_in_the_image_is_filled_from_the_counts():
    gap = np.abs(NORTH - 30) < 11
    found = extract(0.2 * TANGENTIAL, 1, image=SHELL * ~gap)
    assert found.intensity_fitted and not found.knots
    assert found.intensity[gap].sum() == pytest.approx(SHELL[gap].sum(), rel=0.2)
    bright = 0.3 * SHELL.max() < SHELL
    assert np.sqrt(np.mean(found.mismatch[bright] ** 2)) < 1.1
    along = found.mean_polarization(align="tangential")
    assert (along.q, along.u) == pytest.approx((0.2, 0), abs=3 * along.q_err)
    assert 0.55 < np.mean((np.abs(found.q - 0.2 * TANGENTIAL.real) < found.q_err)[bright]) < 0.9


@pytest.mark.parametrize("weights", ["none", None])
def test_each_side_has_its_own_modulation_factor(weights):
    """One μ for both would put them about 0.13 off."""
    found = extract(np.full(SKY.shape, 0.7 + 0j), 2, hard=True, weights=weights)
    for side in (WEST > 30, WEST < -30):
        mean = found.mean_polarization(side)
        assert mean.q == pytest.approx(0.7, abs=3.5 * mean.q_err) and mean.q_err < 0.015
