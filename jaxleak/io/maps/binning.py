"""The one binner, `sum_events`; and with it, events summed to I, Q and U on a sky grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import CHANNELS, ENERGIES, Events
from jaxleak.io.events.exposure import vignetting_at
from jaxleak.io.events.observation import Observation, ObservationLike, Segment, as_raw_observation
from jaxleak.io.maps.weights import COLUMN_WEIGHTS, channel_weights, weight_name
from jaxleak.io.mission import warn
from jaxleak.io.responses.curves import Responses
from jaxleak.io.sky import Center, SkyGrid
from jaxleak.model.grid import Grid
from jaxleak.model.params import LeakageParams, Scale
from jaxleak.progress import stage

EventTerms = tuple[np.ndarray, Iterable[np.ndarray]]
"""The flat index of each event's cell, and the event's value for each of the sums in a cell."""

BANDS = 8
_EMPTY_SQUARE = 27.0  # arcsec
_EDGE_SAMPLES = 16
_NOISE_SCALE, _NOISE_PRIOR = 25.0, 5.0  # arcsec, σ; and the events that a mean of 1 is worth
_BATCH = 1 << 18


@dataclass(frozen=True, eq=False, repr=False)
class StokesMaps:
    """Stokes I, Q and U on a sky grid, for each of n segments (a detector at one roll).

    Attributes:
        sky: The grid.
        du: Each segment's detector.
        roll: Its roll in radians, or None if that is not known.
        recon: Its reconstruction method.
        stokes: The weighted Stokes I, Q and U, shape (n, 3, ny, nx).
        counts: The number of events, shape (n, ny, nx) like the next three.
        w2: The sum of the squares of the weights in Q and U.
        w2_i: The same for the weights in I.
        exposure: Relative exposure times vignetting, zero outside the field and the region.
        energy: The centres of the band's channels in keV, shape (channels,).
        spectrum: The number of events in each channel, shape (n, channels) like the next three.
        mu: Their modulation factor.
        i_weight: Their mean weight in I.
        qu_weight: Their mean weight in Q and U.
        responses: Each segment's responses.
        band: The energies, in keV.
        weights: The name of the event weights.
        provenance: Files, cuts and settings.
        polarized: False for images of counts alone, whose Q, U and `w2` are zero.
        segments: The observation's segments that have events on the grid, if it was binned here.
        bands: Counts in 8 groups of channels, shape (n, 8, ny, nx), if it was binned here.
        obs_id: Each segment's observation. A merged one's segments have their own ids.
        coverage: `exposure` without the vignetting, if it was binned here.
    """

    sky: SkyGrid
    du: tuple[int, ...]
    roll: tuple[float | None, ...]
    recon: tuple[str, ...]
    stokes: np.ndarray
    counts: np.ndarray
    w2: np.ndarray
    w2_i: np.ndarray
    exposure: np.ndarray
    energy: np.ndarray
    spectrum: np.ndarray
    mu: np.ndarray
    i_weight: np.ndarray
    qu_weight: np.ndarray
    responses: tuple[Responses, ...]
    band: tuple[float, float]
    weights: str = "none"
    provenance: dict[str, Any] = field(default_factory=dict)
    polarized: bool = True
    segments: tuple[Segment, ...] = ()
    bands: np.ndarray | None = None
    obs_id: tuple[str | None, ...] = ()
    coverage: np.ndarray | None = None
    _noise: np.ndarray | None = None  # the local mean of (Q² + U²)/4, unless it is 1 or in `w2`

    def __len__(self) -> int:
        return len(self.du)

    @property
    def variance(self) -> np.ndarray:
        """The variances of I, Q and U for a Poisson number of events, in the shape of `stokes`.

        Like `w2` and ixpeobssim, they count the weights alone. Jobs also allow for the events' own
        Q² + U², averaged over about 25″, which differs from 4 near the detector's edge.
        """
        return np.stack([self.w2_i, 2 * self.w2, 2 * self.w2], axis=1)

    @property
    def band_of_channel(self) -> np.ndarray:
        """The group in `bands` of each channel in `energy`."""
        return _groups(self.energy)

    def params(self, index: int, scale: Scale = None) -> LeakageParams:
        """The `LeakageParams` of segment `index`, for its events' spectrum and weights.

        `scale` is as for `LeakageParams.from_spectrum`.
        """
        params = LeakageParams.from_spectrum(
            self.energy,
            self.spectrum[index],
            recon=self.recon[index],
            scale=scale,
            mu=self.mu[index],
        )
        return params.weighted(self.i_weight[index], self.qu_weight[index])

    def __repr__(self) -> str:
        counts = ", ".join(
            f"DU{d} {c.sum():,.0f}" for d, c in zip(self.du, self.counts, strict=True)
        )
        ny, nx = self.sky.shape
        return f"StokesMaps({nx} x {ny} pixels of {self.sky.pixel:.3f} arcsec; counts {counts})"


def with_own_noise(maps: StokesMaps) -> StokesMaps:
    """`maps` as fits take them: with the events' own noise in `w2`, so that Var Q is 2 `w2`."""
    return maps if maps._noise is None else replace(maps, w2=maps.w2 * maps._noise, _noise=None)


def sum_events(
    observation: Observation,
    segment: Segment,
    center: Center,
    totals: Sequence[np.ndarray],
    terms: Callable[[Events], Iterable[EventTerms]],
) -> None:
    """Add up a segment's events in cells, in one pass and a chunk at a time.

    Args:
        observation: With its cuts. If processes share it, each gets the sums of all.
        segment: One of its segments.
        center: The (ra, dec) from which the events' offsets count.
        totals: Contiguous arrays of zeros to fill, each of the shape (sums, *cells).
        terms: For a chunk of events, it gives the `EventTerms` of each of `totals` in turn.
    """
    for events in observation.chunks(segment, center):
        for total, (cells, values) in zip(totals, terms(events), strict=True):
            for plane, value in zip(total, values, strict=True):
                np.add.at(plane.reshape(-1), cells, value.astype(total.dtype, copy=False))
    for total in totals:
        total[:] = observation.total(total)


def pixel_index(
    west: np.ndarray, north: np.ndarray, grid: Grid, shift: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """The flat index of the pixel at each offset in arcsec, or -1 outside the grid.

    The grid's centre lies `shift` pixels (west, north) from the origin of the offsets.
    """
    ny, nx = grid.shape
    column = np.floor(west / grid.pixel + (nx / 2 - shift[0]))
    row = np.floor(north / grid.pixel + (ny / 2 - shift[1]))
    inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
    return np.where(inside, row * nx + column, -1).astype(np.intp)


def bin_events(
    observation: ObservationLike,
    sky: SkyGrid,
    *,
    band: tuple[float, float] | None = (2.0, 8.0),
    weights: str | None = None,
) -> StokesMaps:
    """Bin the events of each segment into maps of Stokes I, Q and U.

    A segment without events on the grid is left out. The times are not screened. Events are read 16
    MB at a time, so the memory does not depend on their number.

    Args:
        observation: An `Observation`, or what `read_observation` takes.
        sky: The grid.
        band: Energies in keV, within any band that the observation is already cut to.
        weights: The events' weights. None gives each event 1. ``"mu"`` gives μ(E), and ``"1/area"``
            the inverse effective area. ``"1/mu"`` gives 1/μ(E) in Q and U alone. ``"pmap"`` is the
            last two together, as in ixpeobssim's maps. ``"w_mom"`` and ``"w_nn"`` take those
            columns. If all events have the same W_MOM, as in simulations, the responses do not
            depend on the weights.

    Returns:
        The `StokesMaps`.
    """
    if not isinstance(sky, SkyGrid):
        raise InputError(f"sky is a {type(sky).__name__}: make it with jaxleak.SkyGrid")
    observation, name = as_raw_observation(observation).select(band=band), weight_name(weights)
    _check_column(observation, name)
    maps = binned(observation, sky, name, lambda segment: _coverage(observation, segment, sky))
    positions = sky.to_sky(*sky.grid.coordinates())
    exposure = maps.exposure * [
        vignetting_at(segment, *positions, np.average(maps.energy, weights=counts))
        for segment, counts in zip(maps.segments, maps.spectrum, strict=True)
    ]
    each = zip(maps.du, maps.counts, exposure, strict=True)
    if ragged := [du for du, counts, own in each if _ends(counts, own, sky)]:
        warn(
            f"the events of DU{ragged[0]} stop at an edge inside the map, unknown to the "
            "model: give the region or the exposure map, or use a smaller size"
        )
    return replace(maps, exposure=exposure, coverage=maps.exposure)


def binned(
    observation: Observation, sky: SkyGrid, name: str, coverage: Callable[[Segment], np.ndarray]
) -> StokesMaps:
    """The sums with the weights `name`. Their exposure is each segment's `coverage`."""
    # Every channel of the band is a node, so that all segments' parameters have one shape.
    nodes = intervals.contains(observation.cuts.band or intervals.ALWAYS, ENERGIES)
    group = np.zeros(CHANNELS, np.intp)
    group[nodes] = _groups(ENERGIES[nodes])
    count = len(observation.segments)
    sums: np.ndarray = np.zeros((count, 7, *sky.shape))
    bands = np.zeros((count, BANDS, *sky.shape), np.int32)
    spectra: dict[Segment, np.ndarray] = {}
    with stage("Binning events", count) as bar:
        for segment in observation.segments:
            row = len(spectra)
            found = _accumulate(observation, segment, sky, name, group, sums[row], bands[row])
            if found[0].any():
                spectra[segment] = found[:, nodes]
            bar.update()
    if not (segments := tuple(spectra)):
        raise observation.no_events(f" on the map round ({sky.ra:.4f}, {sky.dec:.4f})")
    for segment in observation.segments:
        if segment not in segments:
            warn(f"{segment} has no events on the map after the cuts, and is left out")
    sums = sums[: len(segments)]
    spectrum, mu, i_weight, qu_weight = np.stack(list(spectra.values()), axis=1)
    return StokesMaps(
        sky,
        tuple(segment.du for segment in segments),
        tuple(segment.roll for segment in segments),
        tuple(segment.recon for segment in segments),
        stokes=sums[:, :3],
        counts=sums[:, 3],
        w2=sums[:, 4],
        w2_i=sums[:, 5],
        exposure=np.array([coverage(segment) for segment in segments], float),
        energy=ENERGIES[nodes],
        spectrum=spectrum,
        mu=mu,
        i_weight=i_weight,
        qu_weight=qu_weight,
        responses=tuple(segment.responses for segment in segments),
        band=observation.cuts.band or (0.0, float(2 * ENERGIES.mean())),
        weights=name,
        provenance=observation.provenance() | {"weights": name},
        segments=segments,
        bands=bands[: len(segments)],
        obs_id=tuple(segment.obs_id for segment in segments),
        _noise=_noise(sums[:, [3, 4, 6]], sky.pixel),
    )


def _noise(sums: np.ndarray, pixel: float) -> np.ndarray | None:
    """The mean of (Q² + U²)/4 round each pixel, from the sums of 1, w² and w² (Q² + U²)/4.

    A pixel's own few events would not do: weights that depend on their Q and U bias the mean.
    """
    from scipy.ndimage import gaussian_filter

    if np.allclose(sums[:, 1], sums[:, 2], rtol=1e-4, atol=0):
        return None
    sigma = _NOISE_SCALE / pixel
    counts, w2, power = gaussian_filter(sums.swapaxes(0, 1), (0, 0, sigma, sigma))
    events, mean = counts * max(4 * np.pi * sigma**2, 1), power / np.maximum(w2, 1e-300)
    return (events * mean + _NOISE_PRIOR) / (events + _NOISE_PRIOR)


def _groups(energy: np.ndarray) -> np.ndarray:
    """Groups of equal width in log energy."""
    edges = np.geomspace(energy[0], energy[-1], BANDS + 1)[1:-1]
    return np.searchsorted(edges, energy)


def _ends(counts: np.ndarray, exposure: np.ndarray, sky: SkyGrid) -> bool:
    """Whether an exposed square is empty, where the counts round it promise it dozens."""
    from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

    side = 2 * round(_EMPTY_SQUARE / sky.pixel / 2) + 1
    empty = maximum_filter(counts, side, mode="constant", cval=1) == 0
    empty &= minimum_filter(exposure, side) > 0.3
    around = uniform_filter(counts, 2 * side + 1, mode="constant") * (2 * side + 1) ** 2
    return side >= 3 and bool(np.any(around[empty] > 200))


def _check_column(observation: Observation, name: str) -> None:
    for segment in observation.segments if name in COLUMN_WEIGHTS else ():
        if name not in segment.columns:
            raise InputError(
                f"{segment.source.name} has no {name.upper()} column: choose other weights"
            )
    if name == "w_mom":
        warn(
            "W_MOM favours long tracks, for which the leakage has not been calibrated: compare "
            "with the result for weights mu"
        )


def _accumulate(
    observation: Observation,
    segment: Segment,
    sky: SkyGrid,
    name: str,
    group: np.ndarray,
    sums: np.ndarray,
    bands: np.ndarray,
) -> np.ndarray:
    """Add the events to the maps `sums` (I, Q, U, counts, w2, w2_i, power) and `bands`.

    Returns the counts, μ and the mean weights in I and in Q and U, each by channel.
    """
    i_weight, qu_weight = channel_weights(name, segment.responses)
    mu = segment.responses.mu(ENERGIES, weighted=name == "w_mom")
    own_mu = segment.recon == "nn" and "w_nn" in segment.columns
    # Without weights, I and the squared weights are all the counts, which the bands hold too.
    planes = [1, 2, 6] + [0, 4, 5] * (name != "none")

    def terms(chunk: Events) -> Iterator[EventTerms]:
        pixel = pixel_index(chunk.x, chunk.y, sky.grid)
        events, pixel = chunk[pixel >= 0], pixel[pixel >= 0]
        channel, one = events.channel, np.ones(len(events))
        own = getattr(events, name) if name in COLUMN_WEIGHTS else one
        q, u, weights = events.q, events.u, []
        if name != "none":
            i, qu = own * i_weight[channel], own * qu_weight[channel]
            q, u, weights = qu * q, qu * u, [i, qu**2, i**2]
        yield pixel, (q, u, (q * q + u * u) / 4, *weights)
        yield group[channel] * sums[0].size + pixel, [one]
        yield channel, (one, own, own * (events.columns()["w_nn"] if own_mu else mu[channel]))

    counts, weight, modulated = by_channel = np.zeros((3, CHANNELS))
    summed = np.zeros((len(planes), *sky.shape))
    sum_events(observation, segment, sky.center, (summed, bands[None], by_channel), terms)
    sums[:] = bands.sum(0)
    sums[planes] = summed
    mean = np.divide(weight, counts, out=np.ones(CHANNELS), where=counts > 0)
    mu = np.divide(modulated, weight, out=mu, where=weight > 0)
    return np.array([counts, mu, mean * i_weight, mean * qu_weight])


def _coverage(observation: Observation, segment: Segment, sky: SkyGrid) -> np.ndarray:
    """Each pixel's mean exposure. Pixels on the edge of a region or the field are subdivided."""
    from scipy.ndimage import maximum_filter, minimum_filter

    x, y = sky.grid.coordinates()
    strips = zip(*(np.array_split(axis, 1 + x.size // _BATCH) for axis in (x, y)), strict=True)
    exposure = np.vstack(
        [observation.exposure(segment, *sky.to_sky(*s), vignetting=False) for s in strips]
    )
    lit = exposure > 0
    edge = np.flatnonzero(maximum_filter(lit, 5) != minimum_filter(lit, 5))
    steps = ((np.arange(_EDGE_SAMPLES) + 0.5) / _EDGE_SAMPLES - 0.5) * sky.pixel
    dx, dy = (offsets.ravel() for offsets in np.meshgrid(steps, steps))
    for at in np.array_split(edge, 1 + edge.size * dx.size // _BATCH) if edge.size else ():
        points = sky.to_sky(x.ravel()[at, None] + dx, y.ravel()[at, None] + dy)
        exposure.flat[at] = observation.exposure(segment, *points, vignetting=False).mean(1)
    return exposure
