"""The leakage that the counts alone tell of, in an aperture and against energy."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.from_counts import CountsLeakage
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.model.from_counts import Ratio, Sums, leakage
from jaxleak.model.params import CHANNEL

_LEAST_EXPOSED = 0.05


class EventLeakage(NamedTuple):
    """The leakage in Q and U, for one event of an aperture.

    Attributes:
        mean: What the counts tell of, beyond that of any model.
        variance: What their noise adds, when it is subtracted.
        slopes: Of all the leakage, the model's too, in the scales a and b.
    """

    mean: Float[np.ndarray, "2 channels"]
    variance: Float[np.ndarray, " 2"]
    slopes: Float[np.ndarray, "scales 2"]

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros((2, CHANNELS)), np.zeros(2), np.zeros((2, 2)))


def event_leakage(
    found: CountsLeakage,
    maps: StokesMaps,
    index: int,
    cover: Float[np.ndarray, "ny nx"],
    counts: Float[np.ndarray, " channels"],
) -> EventLeakage:
    """From `found`, of `maps` on which the aperture has the weights `cover` in segment `index`.

    Its `counts` share the leakage of their slice of energy. Beyond the band they get that of all.
    """
    # The maps of the leakage hold the exposure already.
    shape = cover / np.maximum(maps.exposure[index], _LEAST_EXPOSED)
    channels, group = (maps.energy / CHANNEL).astype(int), maps.band_of_channel
    in_slice, in_band = np.bincount(group, counts[channels]), max(counts[channels].sum(), 1)
    slopes = np.sum(np.asarray(found.slopes)[:, index] * shape, axis=(2, 3)) / in_band
    if not np.asarray(found.leakage)[index].any():
        return EventLeakage.none()._replace(slopes=slopes)

    weights = np.eye(2)[..., None, None] * shape
    total, by_node = jax.device_get(_by_node(found.ratios[index], found.sums[index], weights))
    mean = np.outer(total / in_band, np.ones(CHANNELS))
    for own, nodes, whole in zip(mean, by_node, total, strict=True):
        own[channels] = ratio(np.bincount(group, nodes), in_slice)[group]
        # The term of second order belongs to no node, and is shared by all.
        own[channels] += (whole - own[channels] @ counts[channels]) / in_band
    return EventLeakage(mean, np.diag(found.covariance(index, weights)) / in_band, slopes)


@jax.jit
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
