"""Every job on the flight events of Cen X-3, observation 01006501, with no options."""

import numpy as np
import pytest

import jaxleak
from jaxleak.io.sky import to_offsets


def test_the_roll_the_edge_and_the_ghost(reference):
    folder = reference / "flight/cen-x3"
    with pytest.warns(jaxleak.JaxleakWarning, match="lost aspect"):
        info = jaxleak.describe_observation(folder)
    # The PSF's shape alone gives a position angle of 143.75 ± 0.39 degrees.
    assert [row["roll"] for row in info.segments] == pytest.approx([34.75, 274.75, 154.75], abs=1)
    assert {row["roll_from"] for row in info.assumed} == {"sun and footprint"}
    assert all(400 < side < 415 for row in info.assumed for side in row["half_sides"])
    raw, counts = jaxleak.read_observation(folder).select(band=(2, 8)), []
    for observation in raw, raw.screen():
        events = [observation.events(segment) for segment in observation.segments]
        apart = np.concatenate([np.hypot(e.x + 15, e.y + 310) for e in events])
        inside, around = np.histogram(apart, [0, 40, 80])[0]
        counts.append((inside - around / 3) / np.sqrt(inside + around / 9))
    assert counts[0] > 8 and abs(counts[1]) < 3


@pytest.mark.slow
def test_the_jobs_agree_and_their_model_fits(reference):
    jobs = (
        jaxleak.fit_events,
        jaxleak.correct_leakage,
        jaxleak.measure_aperture,
        jaxleak.measure_spectra,
    )
    summaries = []
    for job in jobs:
        with pytest.warns(jaxleak.JaxleakWarning, match="screening left out"):
            summaries.append(job(reference / "flight/cen-x3").summary())
    fit, corrected, aperture, spectra = summaries
    assert all(summary["converged"] and summary["misfit"] < 4 for summary in summaries)
    for row in corrected, aperture["rows"][0], spectra["regions"][0]:
        for name in "qu":
            assert abs(row[name] - fit[name]) < row[f"{name}_err"] < 0.035
    for one, other in zip(corrected["segments"], fit["segments"], strict=True):
        apart = to_offsets(one["ra"], one["dec"], (other["ra"], other["dec"]))
        assert np.abs(apart).max() < one["west_err"] < 0.15
        for name in "blur", "psf_stretch":
            assert abs(one[name] - other[name]) < one[f"{name}_err"] + other[f"{name}_err"]
