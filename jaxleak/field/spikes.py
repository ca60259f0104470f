"""The unresolved peaks of an image, which a smooth field cannot describe."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

_CONTRAST = 6.0  # of a point source's pixel over its surroundings
_LEAST_SHARE = 2e-3  # of the image's flux
_MOST_POINTS = 12
_RING = np.pad(np.zeros((3, 3), bool), 1, constant_values=True)


def find_spikes(intensity: Float[np.ndarray, "sy sx"]) -> Float[np.ndarray, "spikes sy sx"]:
    """The excess of each bright, unresolved peak over the pixels two steps from it."""
    squares = sliding_window_view(np.pad(intensity, 2, "reflect"), _RING.shape)
    least = _LEAST_SHARE * intensity.sum()
    spikes, rest = list[np.ndarray](), intensity.copy()
    for y, x in sorted(np.argwhere(intensity > least), key=lambda at: -intensity[tuple(at)]):
        ring = np.sort(squares[y, x][_RING])
        upper, level = ring[-3], ring[len(ring) // 2]
        is_peak = intensity[y, x] > max(_CONTRAST * upper, level + least)
        if is_peak and rest[y, x] == intensity[y, x] and len(spikes) < _MOST_POINTS:
            near = np.s_[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
            spike = np.zeros_like(rest)
            spike[near] = np.where(rest[near] > 2 * upper, rest[near] - level, 0)
            rest -= spike
            spikes.append(spike)
    return np.reshape(spikes, (len(spikes), *intensity.shape))
