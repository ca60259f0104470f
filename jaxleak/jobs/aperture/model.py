"""The Mueller matrices of the windows, for the sources that were fitted to an observation.

The model's maps are made once for each band. The parts' fluxes in each bin are then measured in the
same pass over the events as the windows' sums, so that more windows and bins cost next to nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.fitting import Field
from jaxleak.field.from_counts import CountsLeakage, missed_leakage
from jaxleak.field.goodness import whole_model
from jaxleak.field.templates import padded
from jaxleak.field.window_model import events_instrument, patterned_maps, window_sums
from jaxleak.infer.maps import ratio
from jaxleak.infer.noise import divide
from jaxleak.io.events.observation import Observation
from jaxleak.jobs.aperture.bins import Bins
from jaxleak.jobs.aperture.leakage import (
    Predicted,
    bin_shares,
    leaking,
    modulation,
    stokes_weights,
)
from jaxleak.jobs.aperture.parts import Parts
from jaxleak.jobs.aperture.sums import Apertures, Probe, SegmentSums, Weighting, nodes, sum_events
from jaxleak.model.expected import image_kernels, mueller_maps
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Image, Point

_FAINTEST = 0.01  # share of its mean flux, below which a part does not fall in any bin
_FEW_CELLS = 4  # bands times bins: shared among more, the noise of the missed leakage is nothing


class _Band(NamedTuple):
    """The parts at their fitted fluxes, and last the flat background.

    Attributes:
        sums: What each plane of each window's weights receives of their Mueller maps.
        shares: The share of each in the I of a pixel. Summed over the events it measures its flux.
        fisher: The slopes of those sums in the factors on the fluxes.
    """

    sums: Float[np.ndarray, "windows planes parts 3 3"]
    shares: Float[np.ndarray, "parts py px"]
    fisher: Float[np.ndarray, "parts parts"]


@dataclass(frozen=True, eq=False)
class FieldModel:
    """`field` was fitted to `observation`. `exposure` is that of its maps and their margin.

    With `use_counts`, the leakage that the model misses is taken from the counts.
    """

    observation: Observation
    field: Field
    exposure: Float[np.ndarray, "segments py px"]
    parts: Parts
    grid: Grid
    bins: Bins
    weighting: Weighting
    use_counts: bool

    def measure(self, index: int, apertures: Apertures) -> tuple[SegmentSums, Predicted]:
        """The sums in the windows of segment `index`, and what the model says of them."""
        bins, maps = self.bins, self.field.maps
        whole, weights = events_instrument(self.field, index), apertures.net_weights(self.grid)
        in_i, in_qu = self.weighting.at_nodes(maps, index)
        instruments = [
            replace(whole, params=whole.params.weighted(own * in_i, own * in_qu))
            for own in bins.channels[:, nodes(maps)]
        ]
        on_device = jnp.asarray(weights)
        bands = [self._band(index, one, on_device) for one in instruments]

        by_channel = self.weighting.in_i(apertures.segment)
        probe = Probe(
            np.array([band.shares for band in bands]),
            padded(self.field.sky.grid),
            bins.channels.argmax(0),
            bins.count,
            lambda events, own: own * by_channel[events.channel],
        )
        sums = sum_events(self.observation, apertures, bins, self.weighting, [probe])

        mueller = []
        for band, instrument, measured in zip(bands, instruments, probe.sums, strict=True):
            p = instrument.params
            event = ratio(np.dot(p.weight, p.i_weight**2), np.dot(p.weight, p.i_weight), 1.0)
            matrices = self._matrices(band.sums, modulation(p))
            factors = _flux_factors(band.fisher, measured, float(event))
            mueller.append(self._by_owner(matrices, factors))
        predicted = Predicted(
            np.array(mueller),
            np.zeros((*sums.rows.counts.shape, 2, 2)),
            np.zeros((*sums.rows.counts.shape, 2)),
            np.array([modulation(one.params) for one in instruments]),
        )
        self._add_missed(predicted, index, weights, instruments, bin_shares(sums.rows.counts))
        return sums, predicted

    def _band(self, index: int, instrument: Instrument, weights: Array) -> _Band:
        field, parts, fit = self.field, self.parts, self.field.alignments[index]
        maps = [
            mueller_maps(instrument, s, self.grid) for s in field.sources if isinstance(s, Point)
        ]
        if isinstance(image := field.sources[0], Image) and parts.images is not None:
            kernels = image_kernels(instrument, image, self.grid)
            maps.insert(0, patterned_maps(kernels, parts.images, parts.direction, self.grid))
        counts = field.background_spectrum[index]
        level = fit.background * np.average(instrument.params.i_weight, weights=counts)
        fluxes = np.append(fit.flux[parts.source], level)
        found = _summed(maps, fluxes, weights, self.exposure[index])
        sums, shares, fisher = jax.device_get(found)
        return _Band(sums.astype(float), shares, fisher.astype(float))

    def _matrices(
        self, sums: Float[np.ndarray, "windows planes parts 3 3"], modulated: float
    ) -> Float[np.ndarray, "windows parts 3 3"]:
        """The Mueller matrices, with their rows turned by the pattern if there is one."""
        matrices = sums[:, 0].copy()
        if sums.shape[1] > 1:
            plain, cos, sin = sums.swapaxes(0, 1)
            matrices[..., 1, :] = cos[..., 1, :] + sin[..., 2, :]
            matrices[..., 2, :] = cos[..., 2, :] - sin[..., 1, :]
            # A point holds no pattern, so its q′ and u′ are taken where its photons land.
            points = slice(0 if self.parts.images is None else len(self.parts.images), None)
            matrices[:, points, 1:, 1:] = plain[:, points, 1:, 1:]
            matrices[:, points, 0, 1] = cos[:, points, 0, 1] + sin[:, points, 0, 2]
            matrices[:, points, 0, 2] = cos[:, points, 0, 2] - sin[:, points, 0, 1]
        # A background that was not subtracted dilutes a plain row, and is no part of an owner.
        diluting = modulated * (self.parts.outer is None)
        matrices[:, -1] = sums[:, 0, -1, :1, :1] * np.diag([1.0, diluting, diluting])
        return matrices

    def _by_owner(
        self,
        matrices: Float[np.ndarray, "windows parts 3 3"],
        factors: Float[np.ndarray, "bins parts"],
    ) -> Float[np.ndarray, "bins windows owners 3 3"]:
        owners = np.eye(1 if self.parts.outer is None else len(matrices))
        owned = factors[..., None] * owners[np.append(self.parts.owner, 0)]
        return np.einsum("wpij,tpo->twoij", matrices, owned, optimize=True)

    @cached_property
    def _missed(self) -> CountsLeakage:
        field, whole = self.field, whole_model(self.field)
        stokes = np.asarray(whole.stokes)[:, 1:]
        return missed_leakage(field.maps, field.instruments, whole.counts, stokes, self.use_counts)

    def _add_missed(
        self,
        predicted: Predicted,
        index: int,
        weights: Float[np.ndarray, "windows planes ny nx"],
        instruments: list[Instrument],
        shares: Float[np.ndarray, "bands bins windows"],
    ) -> None:
        """Add what the counts say. It is measured on all bands and bins, and shared out."""
        field, found = self.field, self._missed
        on_map = window(weights, field.sky.shape, field.shifts[index])
        turned = stokes_weights(on_map, field.maps.exposure[index])
        leakage, slopes = np.asarray(found.leakage)[index], np.asarray(found.slopes)[:, index]
        sums = np.asarray(_stokes_sums(turned, np.array([leakage, *slopes])), float)

        params = field.instruments[index].params
        of_bands = np.array([leaking(params) @ one.params.qu_weight for one in instruments])
        shares = shares * ratio(of_bands, leaking(params) @ params.qu_weight)[:, None, None]
        predicted.mueller[:, :, :, 0, 1:, 0] += shares[..., None] * sums[:, 0]
        predicted.slopes[:] = shares[..., None, None] * sums[:, 1:]
        if leakage.any() and shares[..., 0].size <= _FEW_CELLS and self.parts.outer is None:
            variance = np.array([found.covariance(index, one).diagonal() for one in turned])
            predicted.variance[:] = shares[..., None] ** 2 * variance


@jax.jit
def _summed(
    maps: list[Array], fluxes: Float[Array, " parts"], weights: Array, exposure: Array
) -> tuple[Array, Array, Array]:
    shape = weights.shape[-2:]
    stack = [one.reshape(-1, 3, 3, *shape) for one in maps] + [jnp.ones((1, 3, 3, *shape))]
    mueller = jnp.concatenate(stack) * fluxes[:, None, None, None, None]
    intensity = jnp.maximum(window(mueller[:, 0, 0], exposure.shape), 0.0) * exposure
    shares = divide(intensity, intensity.sum(0))
    return window_sums(mueller, weights), shares, window_sums(intensity, shares)


@jax.jit
def _stokes_sums(weights: Array, maps: Array) -> Float[Array, "windows maps 2"]:
    return jnp.einsum("wabyx,mbyx->wma", weights, maps, precision="highest")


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
