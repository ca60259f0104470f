"""A compiled batch gives what its members give one by one."""

import jax
import numpy as np
import pytest

from jaxleak.model.stretch import Stretch


@pytest.mark.parametrize("count", [1, 2])
def test_the_stretch_in_a_batch(count):
    radii, energies = np.arange(0.0, 1201.0, 2.0), np.array([2.3, 3.0, 4.0, 5.0])

    def factors(stretch):
        return jax.vmap(lambda energy: stretch.factor(radii, 243.0, energy))(energies)

    one = Stretch.of_detector(2, 0.5)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * count), one)
    np.testing.assert_allclose(jax.jit(jax.vmap(factors))(batch)[0], factors(one), rtol=1e-5)
