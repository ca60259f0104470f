"""One pass over a segment's events: the sums of every row, less the background.

They are those of ixpeobssim's PCUBE: I = Σ w, Q = Σ w q/μ and U = Σ w u/μ, with μ at the measured
energy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array

from jaxleak.errors import InputError
from jaxleak.field.event_sums import EventSums
from jaxleak.field.window_model import turning
from jaxleak.field.windows import Window, background_share
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import ENERGIES, Events
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.mission import warn
from jaxleak.jobs.aperture.bins import Bins
from jaxleak.model.grid import Grid
from jaxleak.model.params import CHANNEL

Channels = Float[np.ndarray, " channels"]
_WEIGHTS = ("none", "mu", "w_mom")
_MISSING = 20.0  # events that a background region must lack before that is more than chance


class Weighting(NamedTuple):
    """How events are weighted: by `name`, and with `acceptance` by 1/area too."""

    name: str
    acceptance: bool

    @classmethod
    def of(cls, weights: str | None, acceptance: bool, observation: Observation) -> Self:
        name = "none" if weights is None else str(weights).lower()
        if name not in _WEIGHTS:
            raise InputError(
                f"an aperture cannot take the weights {weights!r:.40}: give mu or w_mom"
            )
        lacking = [one.source.name for one in observation.segments if name not in one.columns]
        if name == "w_mom" and lacking:
            raise InputError(f"{lacking[0]} has no W_MOM column: choose other weights")
        return cls(name, bool(acceptance))

    @property
    def column(self) -> str | None:
        return "w_mom" if self.name == "w_mom" else None

    def own(self, events: Events) -> Float[np.ndarray, " events"]:
        """The events' weights in `column`."""
        return getattr(events, self.column) if self.column else np.ones(len(events))

    def mu(self, segment: Segment) -> Channels:
        return segment.responses.mu(ENERGIES, weighted=self.name == "w_mom")

    def in_i(self, segment: Segment) -> Channels:
        """An event's weight in I, beside that of its `column`. In Q and U it is divided by μ."""
        mu = self.mu(segment)
        weight = (mu**2 if self.name == "mu" else 1.0) * (mu > 0)
        return ratio(weight, segment.responses.area(ENERGIES)) if self.acceptance else weight

    def at_nodes(self, maps: StokesMaps, index: int) -> Float[np.ndarray, "2 nodes"]:
        """The mean weights in I, and in Q and U, at the energies of a segment of `maps`."""
        segment, channels = maps.segments[index], nodes(maps)
        mu = maps.mu[index] if has_own_mu(segment) else self.mu(segment)[channels]
        weight = self.in_i(segment)[channels] * maps.i_weight[index]
        return np.array([weight, ratio(weight, mu)])


def nodes(maps: StokesMaps) -> Int[np.ndarray, " nodes"]:
    """The channels at which `maps` have their spectra."""
    return (maps.energy / CHANNEL).astype(int)


def has_own_mu(segment: Segment) -> bool:
    return segment.recon == "nn" and "w_nn" in segment.columns


@dataclass(frozen=True, eq=False)
class Apertures:
    """One segment's `windows`, which are the rows of a table, and the window of its background."""

    segment: Segment
    windows: list[Window]
    background: Window | None

    @cached_property
    def carried(self) -> Float[np.ndarray, "windows 3 3"]:
        """From the (I, Q, U) of the background region to those that each window holds of it.

        The background's polarization is the same all over a detector. So it is measured as it
        is, and turned by the mean direction of the window's pattern.
        """
        if self.background is None:
            return np.zeros((len(self.windows), 3, 3))
        shares = [background_share(one, self.background, self.segment) for one in self.windows]
        return np.array(
            [s * turning(w.direction) for s, w in zip(shares, self.windows, strict=True)]
        )

    def net_weights(self, grid: Grid) -> Float[np.ndarray, "windows planes ny nx"]:
        """The windows' weights on `grid`, less those of the background."""
        weights = np.array([window.on(grid) for window in self.windows], np.float32)
        if self.background is not None:
            share, cos, sin = self.carried[:, 0, 0], *self.carried[:, 1, 1:].T
            factors = np.stack([share, cos, sin], axis=1)[:, : weights.shape[1], None, None]
            weights -= factors.astype(np.float32) * self.background.on(grid).astype(np.float32)
        return weights


class Tally(Protocol):
    def add(self, events: Events, weight: np.ndarray, bins: np.ndarray, /) -> None:
        """Take in events, with the weight of their column and their bins."""


def on_grid(events: Events, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the events on `grid`, and the flat index of each one's pixel."""
    (ny, nx), pixel = grid.shape, grid.pixel
    column, row = np.floor(events.x / pixel + nx / 2), np.floor(events.y / pixel + ny / 2)
    rows = np.flatnonzero((column >= 0) & (column < nx) & (row >= 0) & (row < ny))
    return rows, (row * nx + column)[rows].astype(np.intp)


class Probe:
    """For each layer and bin, the sum over the events of their `value` times maps at their places.

    `layer` gives each channel's layer of the maps. `value` takes events and their column's weight.
    """

    def __init__(
        self,
        maps: Float[np.ndarray, "layers maps ny nx"],
        grid: Grid,
        layer: Int[np.ndarray, " channels"],
        bins: int,
        value: Callable[[Events, np.ndarray], np.ndarray],
    ) -> None:
        self._table = np.moveaxis(maps, 1, -1).reshape(-1, maps.shape[1])
        self._grid, self._layer, self._value = grid, layer, value
        self.sums = np.zeros((len(maps), bins, maps.shape[1]))

    def add(self, events: Events, weight: np.ndarray, bins: np.ndarray) -> None:
        rows, pixel = on_grid(events, self._grid)
        layer, (layers, count, _) = self._layer[events.channel[rows]], self.sums.shape
        places = layer * count + bins[rows], layer * math.prod(self._grid.shape) + pixel
        values = self._value(events, weight)[rows].astype(self._table.dtype)
        found = coo_array((values, places), (layers * count, len(self._table))) @ self._table
        self.sums += found.reshape(self.sums.shape)


class Sums(NamedTuple):
    """One segment's sums, or the total of several.

    Attributes:
        counts: Events in the window.
        net: The same, less the background.
        stokes: The weighted sums I, Q and U, less the background.
        energy: I with each event's energy as a factor; `mu` likewise.
        covariance: That of the window's own events, without the background region's.
    """

    counts: Float[np.ndarray, "bands bins windows"]
    net: Float[np.ndarray, "bands bins windows"]
    stokes: Float[np.ndarray, "bands bins windows 3"]
    energy: Float[np.ndarray, "bands bins windows"]
    mu: Float[np.ndarray, "bands bins windows"]
    covariance: Float[np.ndarray, "bands bins windows 3 3"]


class SegmentSums(NamedTuple):
    """`rows`, and the covariance of the sums in the background region, which `carried` spreads."""

    rows: Sums
    carried: Float[np.ndarray, "windows 3 3"]
    background_covariance: Float[np.ndarray, "bands bins 3 3"]


def sum_events(
    observation: Observation,
    apertures: Apertures,
    bins: Bins,
    weighting: Weighting,
    probes: Sequence[Tally] = (),
) -> SegmentSums:
    """Read the segment's events once, for all rows and all `probes`."""
    segment, windows, background = apertures.segment, apertures.windows, apertures.background
    carried, count = apertures.carried, len(windows)
    found = EventSums.empty([*windows, *filter(None, [background])], bins.count)
    for chunk in observation.chunks(segment, windows[0].sky.center):
        events, index = bins.place(chunk)
        own = weighting.own(events)
        for tally in (found, *probes):
            tally.add(events, own, index)
    if background is not None:
        _check_background(found, background, carried[:, 0, 0], segment)

    mu, weight = weighting.mu(segment), weighting.in_i(segment)
    if has_own_mu(segment):
        # One event's W_NN may be near zero, so the events of a channel share their mean.
        modulated, total = (a[:count].sum((0, 1)) for a in (found.modulated, found.first[0]))
        mu = np.where(modulated > 0, ratio(modulated, total), mu)
    factors = np.array([weight, ratio(weight, mu), ratio(weight, mu)])[:, None] * bins.channels
    counts = np.einsum("wtc,bc->btw", found.counts, bins.channels)
    stokes = np.einsum("iwtc,ibc->btwi", found.first, factors)
    means = np.einsum(
        "wtc,kbc->kbtw", found.first[0], np.array([ENERGIES, mu])[:, None] * factors[0]
    )
    covariance = np.einsum("ijwtc,ijbc->btwij", found.second, factors[:, None] * factors)

    def net(values: np.ndarray) -> np.ndarray:
        return values[..., :count] - carried[:, 0, 0] * values[..., -1:]

    rows = Sums(
        counts[..., :count],
        net(counts),
        stokes[:, :, :count] - np.einsum("wij,btj->btwi", carried, stokes[:, :, -1]),
        net(means[0]),
        net(means[1]),
        covariance[:, :, :count],
    )
    return SegmentSums(rows, carried, covariance[:, :, -1])


def _check_background(
    found: EventSums, background: Window, shares: np.ndarray, segment: Segment
) -> None:
    """Warn if the region has no events at all, though the apertures have many."""
    counts = found.counts.sum((1, 2))
    if not counts[-1] and counts.sum() > _MISSING * shares.sum():
        warn(
            f"the background {background.name} holds no events in DU{segment.du}, so nothing is "
            "subtracted: if the events were cut to a region, use the uncut files"
        )
