"""The μ of each channel, against that of the photons that the RMF really puts there."""

import numpy as np
import pytest

from jaxleak.field.unfolding import channel_mu
from jaxleak.io.responses.curves import Responses
from jaxleak.model.detector import built_in_rmf


@pytest.mark.parametrize(("index", "absorption"), [(0.5, 0.0), (2.0, 0.0), (4.0, 0.0), (1.5, 20.0)])
def test_the_counts_give_the_mu_of_their_photons(index, absorption):
    rmf = built_in_rmf()
    responses, band = Responses(rmf=rmf), np.arange(50, 200)
    true = responses.area(rmf.energy) * rmf.energy**-index * np.exp(-absorption / rmf.energy**3)
    counts, modulated = np.array([true, true * responses.mu(rmf.energy)]) @ rmf.matrix[:, band]
    found = channel_mu(responses, np.bincount(band, counts, 375))[band]
    assert found @ counts == pytest.approx(modulated.sum(), rel=0.005)
    assert responses.mu((band + 0.5) * 0.04) @ counts != pytest.approx(modulated.sum(), rel=0.005)
