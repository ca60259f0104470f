"""The response of one segment's windows in each band and bin, from the model and the counts.

The model's maps are made once for each band. The parts' fluxes in each bin are then measured in the
same pass over the events as the windows' sums, so that more windows and bins cost next to nothing.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxleak.field.apertures import Probe, SegmentApertures
from jaxleak.field.bins import TableBins
from jaxleak.field.unmixing import Owners
from jaxleak.field.window_model import (
    CountedLeakage,
    Received,
    WindowLeakage,
    WindowModel,
    node_channels,
)
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import CHANNELS, Events
from jaxleak.io.maps.binning import EventTerms, pixel_index
from jaxleak.jobs.aperture.sums import BandSums, Weighting, as_own, band_sums

_FAINTEST = 0.01  # share of its mean flux, below which a part does not fall in any bin


@dataclass(frozen=True, eq=False)
class BandModel:
    """The leakage is that of the `fitted` sources, if there are any, and that which is `counted`.

    With `owners` the windows are to be unmixed. Otherwise each owns all the light in it.
    """

    bins: TableBins
    weighting: Weighting
    counted: CountedLeakage
    fitted: WindowModel | None
    owners: Owners | None

    def sums(self, index: int, apertures: SegmentApertures) -> BandSums:
        """The sums of segment `index`, with their Mueller matrices and the leakage's slopes."""
        bins, maps, fitted = self.bins, self.counted.maps, self.fitted
        count, nodes = len(apertures.windows), node_channels(maps)
        size, mu = count if self.owners else 1, np.bincount(nodes, maps.mu[index], CHANNELS)
        by_channel = self.weighting.by_channel(apertures.view.segment, mu)[0]
        weights = by_channel[:2, None] * bins.channels
        in_i, in_qu = at_nodes = weights[..., nodes] * maps.i_weight[index]
        leaked, probe = self.counted.in_windows(index, apertures), None
        if fitted:
            bands = self._received(fitted, index, at_nodes)
            shares = np.stack([band.shares for band in bands], axis=1)
            probe = self._probe(index, shares, bins.channels.argmax(0), by_channel[0])
        elif leaked.per_event is not None and bins.count > 1:
            slices = np.bincount(nodes, maps.band_of_channel, CHANNELS).astype(int)
            probe = self._probe(index, leaked.per_event, slices, None)

        found = apertures.sums(self.weighting.column, bins.count, bins.place, probe)
        # The noise of the counted leakage is shared out over the events.
        squares = found.second[0, 0, :count]
        noise = ratio(leaked.variance.T, squares.sum((1, 2)))
        found.second[[1, 2], [1, 2], :count] += noise[..., None, None] * squares
        sums = band_sums(found, apertures, bins.channels, self.weighting, size)

        p = jax.device_get(self.counted.found.ratios[index].params)
        mueller = np.zeros_like(sums.mueller)
        modulation, event = ratio([p.mu * in_qu, in_i**2] @ p.weight, in_i @ p.weight, 1)
        if fitted and probe:
            owner = np.eye(size)[[*self.owners.window, 0] if self.owners else [0] * len(shares)]
            for n, band in enumerate(bands):
                owned = (
                    _flux_factors(band.fisher, probe.totals[:, n].T, event[n])[..., None] * owner
                )
                mueller[n] = np.einsum("wpij,tpo->twioj", band.mueller, owned, optimize=True)

        # The intensity that the model lacks has the window's own polarization. For q = 1 its Q/I
        # is not 1, as μ is taken at the measured energy.
        missed = sums.stokes[..., 0] - mueller[..., 0, :, 0].sum(-1)
        own = np.einsum("btw,bij->btwij", missed, [np.diag([1, m, m]) for m in modulation])
        own[..., 1:, 0], slopes = _by_bin(
            leaked, sums.counts, weights[1], None if fitted else probe
        )
        return sums._replace(mueller=mueller + as_own(own, size), slopes=slopes)

    def _received(
        self, fitted: WindowModel, index: int, at_nodes: Float[np.ndarray, "2 bands nodes"]
    ) -> list[Received]:
        """What the windows receive in each band, of parts at their fitted fluxes."""
        field, weights, bands = fitted.field, fitted.weights(index), []
        whole = [field.instrument_of(index, source) for source in range(len(field.sources))]
        fluxes = field.fluxes[index][self.owners.source if self.owners else ...]
        for in_i, in_qu in at_nodes.swapaxes(0, 1):
            instruments = [replace(one, params=one.params.weighted(in_i, in_qu)) for one in whole]
            event = np.average(in_i, weights=field.background_spectrum[index])
            band = fitted.received(
                index, weights, instruments, np.append(fluxes, event * fitted.levels[index])
            )
            # A background that was not subtracted dilutes a plain row, and is no part of an owner.
            flat = np.zeros((len(band.mueller), 1, 3, 3))
            flat[:, 0, 0, 0] = event * fitted.flat(index) * bool(self.owners)
            bands.append(band._replace(mueller=np.append(band.mueller, flat, axis=1)))
        return bands

    def _probe(
        self,
        index: int,
        maps: Float[np.ndarray, "maps layers ny nx"],
        layers: Int[np.ndarray, " channels"],
        weight: Float[np.ndarray, " channels"] | None,
    ) -> Probe:
        """The sums over the events of `maps` at their places, by layer and bin.

        `layers` gives the layer of each channel. An event counts once, or with the `weight` of its
        channel times that of its column.
        """
        grid, shift = self.counted.maps.sky.grid, self.counted.shifts[index]

        def terms(events: Events, own: np.ndarray, bins: np.ndarray) -> EventTerms:
            pixel, channel = pixel_index(events.x, events.y, grid, shift), events.channel
            value = (pixel >= 0) * (1.0 if weight is None else own * weight[channel])
            place = layers[channel] * maps[0, 0].size + pixel
            cells = layers[channel] * self.bins.count + bins
            return cells, (one.ravel()[place] * value for one in maps)

        return Probe(np.zeros((*maps.shape[:2], self.bins.count)), terms)


def _by_bin(
    leaked: WindowLeakage,
    counts: Float[np.ndarray, "bands bins windows"],
    weights: Float[np.ndarray, "bands channels"],
    probe: Probe | None,
) -> tuple[Float[np.ndarray, "bands bins windows 2"], Float[np.ndarray, "bands bins windows 2 2"]]:
    """The counted leakage in each band and bin, with these `weights`; and its slopes in (a, b).

    A bin gets its share of the window's counts. A `probe` of what each event adds to the leakage
    tells how far the bin's own differs from that share.
    """
    share, in_band = ratio(counts, counts.sum(1)[:, None]), weights @ leaked.spectrum
    mean = np.einsum("btw,wab->btwa", share, leaked.mean @ weights.T)
    if probe:
        own, in_bin = probe.totals.sum(1).T.reshape(mean.shape[1:]), counts.sum(0)
        mean += np.multiply.outer(
            in_band, own - ratio(in_bin, in_bin.sum(0))[..., None] * own.sum(0)
        )
    return mean, np.einsum("btw,b,wsa->btwsa", share, in_band, leaked.slopes)


def _flux_factors(
    fisher: Float[np.ndarray, "parts parts"], sums: Float[np.ndarray, "bins parts"], event: float
) -> Float[np.ndarray, "bins parts"]:
    """The factors on the parts' fluxes in each bin, where a typical `event` has that weight.

    They are those of least squares. Where the counts cannot tell the parts apart, a prior as wide
    as its mean keeps them near the bin's share of all the counts.
    """
    mean = np.maximum(ratio(sums.sum(1), fisher.sum()), 1e-12)[:, None]
    matrices = fisher + (event / mean)[..., None] * np.eye(len(fisher))
    change = np.linalg.solve(matrices, (sums - mean * fisher.sum(1))[..., None])[..., 0]
    return np.maximum(mean + change, _FAINTEST * mean)
