"""Each effect of the instrument in the simulated events, against the mission's own figures."""

import numpy as np
import pytest

import jaxleak
from jaxleak.model.params import effective_area


@pytest.fixture
def drawn(tmp_path):
    def draw(**options):
        options = {"du": 1, "seed": 1, "overwrite": True} | options
        observation = jaxleak.read_observation(jaxleak.simulate_observation(tmp_path, **options))
        draw.observation = observation
        return observation.events(observation.segments[0])

    return draw


def test_a_flux_and_an_exposure_give_the_counts_of_the_effective_area(drawn):
    energy = np.linspace(2, 8, 601)
    photons = 1e-9 / (1.602e-9 * np.log(4)) * energy**-2  # per cm², s and keV
    expected = 4e4 * np.trapezoid(photons * effective_area(energy), energy)
    assert len(drawn(flux=1e-9, exposure=4e4)) == pytest.approx(expected, rel=0.03)


def test_vignetting_takes_the_hard_photons_first(drawn):
    plan = {"flux": 1e-8, "exposure": 1e5, "index": -1.0, "pointing": (300, 0)}
    whole, dimmed = (
        np.histogram(drawn(vignetting=on, **plan).energy, [2, 4, 6.8, 7.2])[0][::2]
        for on in (False, True)
    )
    assert dimmed / whole == pytest.approx([0.81, 0.64], abs=0.025)


def test_the_rmf_moves_photons_down_so_a_band_is_more_modulated(drawn):
    plan = {"counts": 300_000, "q": 1.0, "band": (2, 2.5), "index": 0.0}
    sharp, spread = (drawn(rmf=on, **plan) for on in (False, True))
    assert spread.energy.min() > 2 and spread.energy.max() < 2.5
    assert spread.q.mean() > sharp.q.mean() + 0.01


def test_the_gray_filter_is_recorded_and_hardens_the_counts(drawn):
    assert np.median(drawn(counts=5000).energy) < 2.9
    assert np.median(drawn(counts=5000, gray_filter=True).energy) > 3.5
    assert drawn.observation.segments[0].responses.gray_filter


def test_the_background_has_the_rate_spectrum_and_outline_of_flight(drawn):
    events = drawn(counts=0, as_flown=True, exposure=3e5, roll={1: 0.5}, psf_stretch=0)
    assert len(events) == pytest.approx(1.15e-3 * 3e5 * 682 * 702 / 3600, rel=0.02)
    shares = np.histogram(events.energy, [2, 3, 4, 6, 8])[0] / len(events)
    assert shares == pytest.approx([0.44, 0.22, 0.22, 0.12], abs=0.015)
    own = (events.x + 1j * events.y) * np.exp(-0.5j)
    assert np.mean(abs(own.real) > 341) > 0.02 and abs(own.real).max() < 341 + 96


def test_a_modulated_background_and_one_in_sunlight(drawn):
    sunlit = {"sunlit_background": 300, "sunlit_modulation": (0, -0.3)}
    drawn(counts=0, background=300, background_modulation={1: (0.2, 0)}, **sunlit)
    dark, light = (
        cut.events(cut.segments[0])
        for cut in (drawn.observation.select(eclipse=on) for on in (True, False))
    )
    assert [dark.q.mean(), dark.u.mean()] == pytest.approx([0.2, 0], abs=0.03)
    flares = 300 * 13**2 / len(light)
    expected = [0.2 * (1 - flares), -0.3 * flares]
    assert [light.q.mean(), light.u.mean()] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("leakage", [True, False])
def test_the_leakage_can_be_left_out(drawn, leakage):
    events = drawn(counts=100_000, leakage=leakage)
    ring = events[abs(np.hypot(events.x, events.y) - 17) < 6]
    radial = np.real((ring.q + 1j * ring.u) * np.exp(2j * np.arctan2(ring.x, ring.y))).mean()
    assert radial > 0.06 if leakage else abs(radial) < 0.025


def test_the_stretch_widens_a_hard_source_off_axis(drawn):
    plan = {"counts": 50_000, "band": (4.2, 4.8), "pointing": (300, 0)}
    plain, wide = (drawn(psf_stretch=strength, **plan) for strength in (0, 1))
    growth = np.median(np.hypot(wide.x, wide.y)) / np.median(np.hypot(plain.x, plain.y))
    # The ground table of DU1 at 12″: s(5′, 4.5 keV) / s(1′, 2.8 keV).
    assert growth == pytest.approx(1.19, abs=0.03)
