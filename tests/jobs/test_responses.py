"""Weights and responses that must match the events, through the jobs that use them."""

import warnings

import numpy as np
import pytest

import jaxleak
from jaxleak import JaxleakWarning
from jaxleak.model.detector import gray_transmission
from jaxleak.model.params import effective_area, modulation_factor

CENTER = (83.633, 22.0145)
CIRCLE = {"aperture": jaxleak.Region.circle(*CENTER, 60), "leakage": False}


def degree(energy):
    return 0.2 + 0.1 * (energy - 2)


def events(weight=None, gray=False, count=400_000, **keywords):
    """Photons of index 2, whose degree rises with energy. `weight` gives each its W_MOM."""
    rng, grid = np.random.default_rng(0), np.arange(50, 200) * 0.04 + 0.02
    rate = effective_area(grid) * gray_transmission(grid) ** gray / grid**2
    energy = rng.choice(grid, count, p=rate / rate.sum())
    modulation = degree(energy) * modulation_factor(energy, weighted=callable(weight))
    angle = rng.uniform(0, 2 * np.pi, count)
    angle += np.pi * (rng.random(count) > (1 + modulation * np.cos(angle)) / 2)
    x, y = rng.normal(0, 10, (2, count))
    columns = {"x": x, "y": y, "energy": energy, "q": 2 * np.cos(angle), "u": 2 * np.sin(angle)}
    if weight:
        columns["w_mom"] = weight(energy) if callable(weight) else np.full(count, weight)
    return jaxleak.Observation.from_arrays({1: columns}, center=CENTER, roll=0.0, **keywords)


def mean_weight(energy):
    """Roughly that of flight events."""
    return np.interp(energy, [2, 2.5, 3, 4, 6, 8], [0.2, 0.22, 0.27, 0.41, 0.62, 0.72])


@pytest.mark.parametrize("weight", [mean_weight, 1.0])
def test_a_weighted_band_has_the_mean_degree_of_its_photons(weight):
    found = jaxleak.measure_aperture(events(weight), weights="w_mom", **CIRCLE)
    energy = np.linspace(2, 8, 601)
    assert (
        abs(found.q[0] - np.average(degree(energy), weights=energy**-2)) < 3 * found.q_err[0] < 0.03
    )


JOBS = {
    "aperture": lambda one: jaxleak.measure_aperture(one, **CIRCLE),
    "binning": lambda one: jaxleak.bin_events(
        one, jaxleak.SkyGrid(jaxleak.Grid((9, 9), 9.0), *CENTER)
    ),
    "info": jaxleak.describe_observation,
    "counts": lambda one: jaxleak.correct_leakage(one, from_counts=True),
    "correct": jaxleak.correct_leakage,
    "spectra": jaxleak.measure_spectra,
    "fit": jaxleak.fit_events,
    "extract": jaxleak.extract_polarization,
    "compare": jaxleak.compare_psfs,
    "calibrate": jaxleak.calibrate_psfs,
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
@pytest.mark.parametrize("gray", [False, True])
def test_every_job_warns_of_the_area_of_the_other_filter(job, gray):
    observation = events(gray=gray, count=5000, gray_filter=not gray)
    with warnings.catch_warnings(), pytest.raises(JaxleakWarning, match="gray filter"):
        warnings.filterwarnings("error", ".*gray filter")
        job(observation)


@pytest.mark.parametrize("gray", [False, True])
def test_the_right_area_gets_no_warning(gray):
    with warnings.catch_warnings(action="error", category=JaxleakWarning):
        assert JOBS["aperture"](events(gray=gray, count=20_000, gray_filter=gray)).q_err[0] < 0.1
