"""The built-in responses of each detector and date, against ixpeobssim's files."""

import numpy as np
import pytest
from astropy.io.fits import Header

from jaxleak.io.events.effects import Effects
from jaxleak.io.responses.caldb import find_responses, ixpeobssim_folder
from jaxleak.model.params import modulation_factor

ENERGY = np.arange(2.02, 8, 0.04)


@pytest.mark.skipif(not ixpeobssim_folder(), reason="ixpeobssim is not installed")
@pytest.mark.parametrize("du, date", [(1, "2022-01-29"), (2, "2026-08-01"), (3, "2024-03-01")])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_bands_counts_and_mu_are_those_of_the_files(du, date, weighted):
    def band(caldb):
        responses = find_responses(caldb, du, "mom", [Header({"DATE-OBS": date})])
        counts = responses.area(ENERGY, weighted) * ENERGY**-2
        return counts.sum(), np.average(responses.mu(ENERGY, weighted), weights=counts)

    assert band(None) == pytest.approx(band("ixpeobssim"), rel=0.01)


def test_our_own_simulations_keep_the_table_that_drew_them():
    headers = [Header({"DATE-OBS": "2022-01-29"})]
    responses = find_responses(None, 1, "mom", headers, Effects(stretch=0.0))
    assert np.array_equal(responses.mu(ENERGY), modulation_factor(ENERGY, "mom"))
    assert find_responses(None, 1, "mom", headers).names["mu"] == "built-in, DU1 from 2021-12-09"
