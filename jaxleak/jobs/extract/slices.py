"""The events of a field, summed in bands of energy and bins of phase.

Given the counts of a band, its Q and U do not depend on the source's spectrum, which may change
from place to place. Within a band, the sum I weights each event by its μ too, for the same reason.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxleak.field.bins import TableBins
from jaxleak.field.fitted import Field
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import CHANNELS, ENERGIES, Events
from jaxleak.io.maps.binning import EventTerms, pixel_index, sum_events
from jaxleak.io.maps.weights import COLUMN_WEIGHTS, channel_weights
from jaxleak.io.mission import warn
from jaxleak.progress import stage


class Slices(NamedTuple):
    """Sums for each of s segments, b bands and k bins, as in `Scene`.

    Attributes:
        i_weight: The mean weight in I of each channel's events, in each band; zero in the others.
        qu_weight: The same for Q and U.
    """

    observed: Float[np.ndarray, "s b k 3 ny nx"]
    w2: Float[np.ndarray, "s b k ny nx"]
    counts: Float[np.ndarray, "s b k ny nx"]
    i_weight: Float[np.ndarray, "s b channels"]
    qu_weight: Float[np.ndarray, "s b channels"]


def whole_maps(field: Field) -> Slices:
    """The field's own maps, as one band and one bin."""
    maps = field.maps
    sums = maps.stokes, maps.w2 * (maps.exposure > 0), maps.counts
    observed, w2, counts = (one[:, None, None] for one in sums)
    return Slices(observed, w2, counts, maps.i_weight[:, None], maps.qu_weight[:, None])


def sliced(field: Field, bins: TableBins) -> Slices:
    """On the pixels of the field's maps, and in the bands in which it has fitted the spectra."""
    maps, observation = field.maps, field.setup.frame.observation
    assert observation is not None
    channels, group = np.searchsorted(ENERGIES, maps.energy), maps.band_of_channel // 2
    bands = np.equal.outer(np.unique(group), group)
    band_of = np.zeros(CHANNELS, np.intp)
    band_of[channels] = bands.argmax(0)
    sums = np.zeros((len(maps), 5, len(bands), bins.count, *field.sky.shape), np.float32)
    every = np.zeros((len(maps), 2, *field.sky.shape))  # also of the events that have no phase

    def placed(index: int, events: Events) -> tuple[np.ndarray, np.ndarray]:
        """Each event's pixel and weight."""
        weight = channel_weights(maps.weights, maps.responses[index])[1][events.channel]
        if maps.weights in COLUMN_WEIGHTS:
            weight = weight * events.columns()[maps.weights]
        return pixel_index(events.x, events.y, field.sky.grid, field.shifts[index]), weight

    def terms(index: int, chunk: Events) -> Iterator[EventTerms]:
        pixel, weight = placed(index, chunk)
        on_map = pixel >= 0
        yield pixel[on_map], (np.ones(on_map.sum()), weight[on_map] ** 2)
        events, place = bins.place(chunk[on_map])
        pixel, weight = placed(index, events)
        mu = np.interp(events.channel, channels, maps.mu[index])
        cells = (band_of[events.channel] * bins.count + place) * maps.counts[0].size + pixel
        yield (
            cells,
            (weight * mu, weight * events.q, weight * events.u, weight**2, np.ones_like(mu)),
        )

    with stage("Binning events by energy and phase", len(maps)) as bar:
        for index, segment in enumerate(maps.segments):
            totals = every[index], sums[index]
            sum_events(observation, segment, field.sky.center, totals, partial(terms, index))
            bar.update()
    if unphased := round(every[:, 0].sum() - sums[:, 4].sum(dtype=float)):
        warn(f"left out {unphased:,} events that have NaN or no value in PHASE")
    sums *= (maps.exposure > 0)[:, None, None, None]
    sums[:, 3] *= ratio(maps.w2, every[:, 1])[:, None, None]  # the events' own noise
    qu_weight = maps.qu_weight[:, None] * bands
    observed = np.moveaxis(sums[:, :3], 1, 3)
    return Slices(observed, sums[:, 3], sums[:, 4], qu_weight * maps.mu[:, None], qu_weight)
