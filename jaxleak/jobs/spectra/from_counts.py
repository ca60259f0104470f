"""The leakage that the counts alone tell of, in an aperture and against energy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.from_counts import CountsLeakage
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.model.compiling import event_jit
from jaxleak.model.from_counts import Ratio, Sums, leakage
from jaxleak.model.params import CHANNEL

_LEAST_EXPOSED = 0.05


def leakage_per_event(
    found: CountsLeakage,
    maps: StokesMaps,
    index: int,
    cover: Float[np.ndarray, "ny nx"],
    counts: Float[np.ndarray, " channels"],
) -> Float[np.ndarray, "2 2 channels"]:
    """The mean leakage in the Q and U of an aperture's events, and the variance that it adds.

    `found` is of `maps`, on which the aperture has the weights `cover` in segment `index`. Its
    `counts` share the leakage of their slice of energy. Beyond the band they get that of all.
    """
    # The maps of the leakage hold the exposure already.
    shape = cover / np.maximum(maps.exposure[index], _LEAST_EXPOSED)
    weights = np.eye(2)[..., None, None] * shape
    total, by_node = jax.device_get(_by_node(found.ratios[index], found.sums[index], weights))
    channels, group = (maps.energy / CHANNEL).astype(int), maps.band_of_channel
    in_slice, in_band = np.bincount(group, counts[channels]), max(counts[channels].sum(), 1)

    each = np.zeros((2, 2, CHANNELS))
    each[0] = total[:, None] / in_band
    each[1] = np.diag(found.covariance(index, weights))[:, None] / in_band
    for own, nodes, whole in zip(each[0], by_node, total, strict=True):
        # The term of second order belongs to no node, and is shared by all.
        own[channels] = ratio(np.bincount(group, nodes), in_slice)[group]
        own[channels] += (whole - own[channels] @ counts[channels]) / in_band
    return each


@event_jit
def _by_node(
    operator: Ratio, sums: Sums, weights: Float[Array, "2 2 ny nx"]
) -> tuple[Float[Array, " 2"], Float[Array, "2 nodes"]]:
    """The summed leakage, and each node's part: its slope in that node's weight in Q and U."""
    params = operator.params

    def summed(weight: Array) -> tuple[Array, Array]:
        weighted = replace(operator, params=params.weighted(params.i_weight, weight))
        total = jnp.sum(weights * leakage(weighted, sums), axis=(1, 2, 3))
        return total, total

    by_node, total = jax.jacrev(summed, has_aux=True)(jnp.asarray(params.qu_weight, float))
    return total, by_node
