"""The leakage in the windows from the counts alone, with no image, PSF or roll.

For a given filter the leakage is linear in the events. So the filter is set on each band's maps,
and its transpose then says what an event at any place adds to the leakage in each window.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxleak.field.from_counts import CountsLeakage, leakage_from_counts
from jaxleak.field.options import FieldOptions
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import CHANNELS, Events
from jaxleak.io.events.observation import Observation
from jaxleak.io.maps.binning import BANDS, StokesMaps
from jaxleak.jobs.aperture.bins import Bins
from jaxleak.jobs.aperture.leakage import (
    Predicted,
    bin_shares,
    leaking,
    modulation,
    stokes_weights,
)
from jaxleak.jobs.aperture.sums import (
    Apertures,
    Probe,
    SegmentSums,
    Weighting,
    nodes,
    on_grid,
    sum_events,
)
from jaxleak.model.from_counts import event_weights


@dataclass(frozen=True, eq=False)
class CountsModel:
    """`maps` were binned from `observation`, in all bands together."""

    observation: Observation
    maps: StokesMaps
    options: FieldOptions
    bins: Bins
    weighting: Weighting

    @property
    def left(self) -> list[float]:
        """The share of each band's leakage that is too faint to measure."""
        return [found.left() for found in self._bands]

    def measure(self, index: int, apertures: Apertures) -> tuple[SegmentSums, Predicted]:
        """The sums in the windows of segment `index`, and the leakage in them."""
        bins, grid, count = self.bins, self.maps.sky.grid, len(apertures.windows)
        weights = stokes_weights(apertures.net_weights(grid), self.maps.exposure[index])
        ratios = [found.ratios[index] for found in self._bands]
        each = [
            [event_weights(one, w) for w in weights.reshape(-1, 2, *grid.shape)] for one in ratios
        ]
        lit = self.maps.exposure[index] > 0
        of_counts, of_stokes = (
            lit * np.array([[w[part] for w in band] for band in each]).swapaxes(1, 2)
            for part in (0, 1)
        )
        of_counts = of_counts.reshape(-1, 2 * count, *grid.shape)

        band, in_qu = bins.channels.argmax(0), self._in_qu(index)
        place = grid, self._layers, bins.count
        probes = [
            Probe(of_counts, *place, lambda events, own: np.ones(len(events))),
            Probe(of_counts**2, *place, lambda events, own: np.ones(len(events))),
            Probe(of_stokes[:, 0], grid, band, bins.count, lambda e, w: w * in_qu[e.channel] * e.q),
            Probe(of_stokes[:, 1], grid, band, bins.count, lambda e, w: w * in_qu[e.channel] * e.u),
        ]
        sums = sum_events(self.observation, apertures, bins, self.weighting, probes)
        first, variance, of_q, of_u = (
            probe.sums.reshape(len(ratios), -1, bins.count, count, 2).sum(1) for probe in probes
        )

        mueller = np.zeros((*variance.shape[:-1], 1, 3, 3))
        mueller[..., 0, 1:, 0] = leakage = first + of_q + of_u
        for own, one, found in zip(mueller, ratios, leakage, strict=True):
            # The first row holds the same harmonics as the first column, with other weights.
            p = one.params
            share = ratio(leaking(p) @ (p.mu * p.i_weight), leaking(p) @ p.qu_weight)
            own[..., 0, 0, 1:] = found * share / 2
        slopes = np.array([np.asarray(found.slopes)[:, index] for found in self._bands])
        slopes = np.tensordot(slopes, weights, ((2, 3, 4), (2, 3, 4))).swapaxes(1, 2)
        slopes = bin_shares(sums.rows.counts)[..., None, None] * slopes[:, None]
        modulations = np.array([modulation(one.params) for one in ratios])
        return sums, Predicted(mueller, slopes, variance, modulations)

    @cached_property
    def _layers(self) -> np.ndarray:
        """Each channel's place among the slices of all bands."""
        slices = np.bincount(nodes(self.maps), self.maps.band_of_channel, CHANNELS).astype(int)
        return self.bins.channels.argmax(0) * BANDS + slices

    def _in_qu(self, index: int) -> Float[np.ndarray, " channels"]:
        """An event's weight in Q and U, beside that of its column."""
        weight = ratio(self.weighting.at_nodes(self.maps, index)[1], self.maps.i_weight[index])
        return np.bincount(nodes(self.maps), weight, CHANNELS)

    @cached_property
    def _bands(self) -> list[CountsLeakage]:
        """The filter of each band, from its maps with the apertures' weights."""
        maps, count = self.maps, len(self.bins.channels)
        counts = np.zeros((len(maps), count, BANDS, *maps.sky.shape))
        sums = np.zeros((len(maps), 3, count, *maps.sky.shape))
        for index, segment in enumerate(maps.segments):
            for events in self.observation.chunks(segment, maps.sky.center):
                self._add(events, self._in_qu(index), counts[index], sums[index])
        for planes in (counts, sums):  # no model of the exposure can divide stray events
            planes *= maps.exposure[:, None, None] > 0
        weights = np.array([self.weighting.at_nodes(maps, n) for n in range(len(maps))])
        found = []
        for band, channels in enumerate(self.bins.channels[:, nodes(maps)]):
            total, (q, u, w2) = counts[:, band].sum(1), sums[:, :, band].swapaxes(0, 1)
            own = replace(
                maps,
                stokes=np.stack([total, q, u], axis=1),
                counts=total,
                bands=counts[:, band],
                w2=w2,
                spectrum=(maps.spectrum + 1e-9) * channels + 1e-20,
                i_weight=weights[:, 0],
                qu_weight=weights[:, 1],
            )
            found.append(leakage_from_counts(own, self.options))
        return found

    def _add(self, events: Events, in_qu: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> None:
        """Add `events` to the `counts` of each slice, and to each band's Q, U and Σ w²."""
        rows, pixel = on_grid(events, self.maps.sky.grid)
        events, size = events[rows], counts[0, 0].size
        layer, weight = (
            self._layers[events.channel],
            self.weighting.own(events) * in_qu[events.channel],
        )
        np.add.at(counts.reshape(-1), layer * size + pixel, 1.0)
        for total, value in zip(sums, (events.q, events.u, weight), strict=True):
            np.add.at(total.reshape(-1), layer // BANDS * size + pixel, weight * value)
