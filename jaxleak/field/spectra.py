"""What a source's measured spectrum says of its μ."""

import numpy as np
from jaxtyping import Float

from jaxleak.field.unfolding import channel_mu
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.model.params import CHANNEL


def true_mu(maps: StokesMaps, index: int) -> Float[np.ndarray, " channels"]:
    """The μ of the photons in each channel, which have come there from other energies."""
    own_mu = maps.segments and maps.recon[index] == "nn" and "w_nn" in maps.segments[index].columns
    if own_mu or not maps.segments:
        return maps.mu[index]
    responses, weighted = maps.responses[index], maps.weights == "w_mom"
    return channel_mu(responses, _by_channel(maps, index), weighted)[_channels(maps)]


def _channels(maps: StokesMaps) -> np.ndarray:
    return (maps.energy / CHANNEL).astype(int)


def _by_channel(maps: StokesMaps, index: int) -> np.ndarray:
    return np.bincount(_channels(maps), maps.spectrum[index], CHANNELS)
