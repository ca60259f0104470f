import numpy as np
import pytest

import jaxleak
from jaxleak.photons.nebulae import FIELDS, SHAPES, draw_maps

SHARP = jaxleak.CompactPSF(np.array([[1, 0, 0, 1e-6, 1e-6, 0]]), np.zeros((0, 3)))


@pytest.mark.parametrize("k_par", [4.4, 6.0])
def test_errors_lie_along_the_track_with_the_given_moments(k_par):
    params = jaxleak.LeakageParams(4.0, 1.3, k_par, 0.4)
    p = jaxleak.draw_photons(SHARP, 400_000, 0, q=0.5, u=-0.25, params=params)
    along = -p.x * np.sin(p.psi) + p.y * np.cos(p.psi)
    across = p.x * np.cos(p.psi) + p.y * np.sin(p.psi)
    found = along.std(), across.std(), np.mean(along**4) ** 0.25
    assert found == pytest.approx((4.0, 1.3, k_par), rel=0.01)
    assert (p.q.mean(), p.u.mean()) == pytest.approx((0.2, -0.1), abs=0.008)


def test_drawn_maps_scatter_as_sums_of_photons_do():
    params = jaxleak.LeakageParams(0.0, 0.0, 0.0, 1.0)
    p = jaxleak.draw_photons(SHARP, 200_000, 0, q=0.6, u=0.7, params=params)
    n, q, u = draw_maps(np.reshape([400, 240, 280], (3, 1, 1)) * np.ones((300, 300)), 0)
    scatter = np.array([q - 0.6 * n, u - 0.7 * n]).reshape(2, -1) / 20
    np.testing.assert_allclose(np.cov(scatter), np.cov(p.q, p.u), atol=0.04)


@pytest.mark.parametrize(("shape", "field"), list(zip(SHAPES * 2, FIELDS, strict=False)))
def test_nebulae_are_physical(shape, field):
    nebula = jaxleak.make_nebula(jaxleak.Grid((40, 47), 3.0), 2, shape=shape, field=field)
    assert nebula.intensity.sum() == pytest.approx(1)
    assert nebula.intensity[nebula.mask].sum() == pytest.approx(0.475, abs=0.01)
    assert 0.1 < np.hypot(nebula.q, nebula.u).max() <= 1
