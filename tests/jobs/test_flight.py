"""Every job on the flight events of Cen X-3, observation 01006501."""

import math

import numpy as np
import pytest

import jaxleak
from jaxleak.io.sky import to_offsets

pytestmark = pytest.mark.slow


def test_the_jobs_agree_and_say_that_the_counts_contradict_their_model(reference):
    observation = jaxleak.read_observation(reference / "flight/cen-x3", roll=math.radians(143.75))
    jobs = (
        jaxleak.fit_events,
        jaxleak.correct_leakage,
        jaxleak.measure_aperture,
        jaxleak.measure_spectra,
    )
    summaries = []
    for job in jobs:
        with pytest.warns(jaxleak.JaxleakWarning, match="excess of Stokes I.*lost its aspect"):
            summaries.append(job(observation).summary())
    fit, corrected, aperture, spectra = summaries
    assert all(summary["converged"] and summary["misfit"] > 4 for summary in summaries)
    for row in corrected, aperture["rows"][0], spectra["regions"][0]:
        for name in "qu":
            assert abs(row[name] - fit[name]) < row[f"{name}_err"] < 0.035
    for one, other in zip(corrected["segments"], fit["segments"], strict=True):
        apart = to_offsets(one["ra"], one["dec"], (other["ra"], other["dec"]))
        assert np.abs(apart).max() < one["west_err"] < 0.15
        for name in "blur", "psf_stretch":
            assert abs(one[name] - other[name]) < one[f"{name}_err"] + other[f"{name}_err"]
