"""From an observation and a list of components to the data of their binned likelihood."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxleak.errors import InputError, LimitError
from jaxleak.field.components import FREE_OFFSET, checked_components, images_of, points_of
from jaxleak.field.composing import compose, coordinates_of, with_slopes
from jaxleak.field.fitted import Field
from jaxleak.field.framing import MapsLike, frame_observation
from jaxleak.field.grids import POINT_SIZE
from jaxleak.field.options import FieldOptions, StretchLike
from jaxleak.infer.components import Component, DetectorBackground, PointSource, check_pair
from jaxleak.infer.formula import Value, guess
from jaxleak.infer.map_likelihood import Binning, MapData
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import CHANNELS, Events
from jaxleak.io.events.observation import Observation
from jaxleak.io.maps.binning import EventTerms, pixel_index, sum_events
from jaxleak.io.maps.reading import as_events_or_maps
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import Center, as_center, to_offsets
from jaxleak.model.params import CHANNEL, Scale, channel_energies

_PHASE_NODES = 256  # in one turn
_MOST_SUMS = 3e7


def prepare_maps(
    observation: MapsLike,
    components: Sequence[Component] | None = None,
    *,
    center: Center | None = None,
    size: float | None = None,
    pixel: float | None = None,
    band: Sequence[float] | None = None,
    phase_bins: int = 1,
    psf: PSFLike = "compact",
    model: str = "taylor",
    scale: Scale = None,
    offset: tuple[Value, Value] = FREE_OFFSET,
    point_radius: float = 4.0,
    leakage: bool = True,
    psf_stretch: StretchLike = None,
    label: str | None = None,
    shared: str | Collection[str] | None = None,
    epoch: float | None = None,
) -> MapData:
    """Bin an observation and set up its source model for `map_log_likelihood`.

    This is the binned counterpart of `prepare_events`, which documents the arguments that are not
    listed here. The blur, the PSF's stretch, and any spectrum that has no model are measured in the
    counts, and then fixed.

    Args:
        observation: An `Observation` with its cuts, what `read_observation` takes, or binned maps.
        components: The sources and backgrounds, with at least one source. A polarization that
            depends on time is averaged over the good time intervals. A light curve may not depend
            on time.
        size: The width of the maps in arcsec. By default they hold the first image, or the points.
        pixel: The pixel size in arcsec.
        band: The (low, high) energies in keV; or the edges of several bands, which a model that
            depends on energy needs.
        phase_bins: The number of equal phase bins, which a model that depends on phase needs.

    Returns:
        The `MapData`, with the observed Stokes I, Q and U and the model's parameters.
    """
    edges = _edges(band)
    whole = None if edges is None else (edges[0], edges[-1])
    given = [PointSource(), DetectorBackground()] if components is None else components
    parts = checked_components(given, whole or (2.0, 8.0), center)
    points, images = points_of(parts), images_of(parts)
    if not (points or any(part._extended for part in parts)):
        raise InputError("the components hold no source: add a PointSource or an ImageSource")
    _check_laws(parts, phase_bins)
    data = as_events_or_maps(observation, whole)
    if not images:
        center, size = _extent(parts, center, size, data)
    options = FieldOptions(
        intensity=images[0] if images else None,
        point_radius=point_radius,
        band=whole,
        pixel=pixel,
        size=size,
        center=center,
        psf=psf,
        model=model,
        scale=scale,
        leakage=leakage,
        psf_stretch=psf_stretch,
        offset=check_pair("offset", offset),
    )
    frame = frame_observation(data, options)
    for point in points:
        if np.any(
            np.abs(_place(point, frame.sky.center))[::-1] * 2
            > np.multiply(frame.sky.shape, frame.sky.pixel)
        ):
            raise InputError(
                f"{point.name} lies off the maps: check its position, or give a larger size"
            )
    # An image may be only the start of one that the user frees, so it gets no neighbour.
    named = not images and any(point.ra is not None for point in points)
    frame = replace(frame, anchored=True, named=named)
    if components is None:
        parts = with_slopes(parts, frame.wide.segments)
    composed = compose(frame, options, parts, epoch=epoch, label=label, shared=shared)
    maps = composed.field.maps
    bands, phase, live = _bins(edges, phase_bins, maps.energy, frame.observation)
    observed = _observed(composed.field, frame.observation, bands, len(phase))
    rows, squares = (
        np.tile(np.arange(3), len(bands)),
        (maps.w2[:, None, None], maps.w2_i[:, None, None]),
    )
    binnings = [
        Binning(np.vstack([band * [i, qu, qu] for band in bands]), rows, phase, live)
        for i, qu in zip(maps.i_weight, maps.qu_weight, strict=True)
    ]
    whole_data = MapData(
        **composed.data_set(float(np.abs(observed).sum())),
        observed=observed,  # type: ignore[arg-type]
        grid=maps.sky.grid,
        source_grid=composed.source_grid,
        center=maps.sky.center,
        _squared_weights=None if maps.weights == "none" and maps.polarized else squares,  # type: ignore[arg-type]
        _model=composed.layout.model,
        _places=composed.layout.places,  # type: ignore[arg-type]
        _binnings=binnings,
    )
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, whole_data)


def _edges(band: Sequence[float] | None) -> list[float] | None:
    if band is None:
        return None
    edges = np.asarray(band)
    if edges.dtype.kind not in "iuf" or edges.ndim != 1 or not _rising(edges):
        raise InputError(f"cannot use {band!r:.40} as a band: give two or more rising edges in keV")
    return edges.astype(float).tolist()


def _rising(edges: np.ndarray) -> bool:
    return len(edges) > 1 and bool(np.all(np.diff(edges) > 0))


def _extent(
    parts: Sequence[Component], center: Center | None, size: float | None, data: MapsLike
) -> tuple[Center | None, float]:
    """The centre and size of maps with no image. With no centre, the brightest source is found."""
    points = points_of(parts)
    if center is None and any(part._extended for part in parts):
        center = data.center if isinstance(data, Observation) else data.sky.center  # type: ignore[union-attr]
    elif center is None and points and all(point.ra is not None for point in points):
        center = as_center((points[0].ra, points[0].dec))
    known = [point for point in points if center is not None or point.ra is None]
    reach = max((np.abs(_place(point, center)).max() for point in known), default=0.0)
    return center, POINT_SIZE + 2 * reach if size is None else size


def _place(point: PointSource, center: Center | None) -> np.ndarray:
    """Where a point source starts, in arcsec from `center`."""
    place = np.array([guess(value) for value in point.position], float)
    if point.ra is None or point.dec is None:
        return place
    return place + np.array(to_offsets(point.ra, point.dec, as_center(center)))


def _bins(
    edges: list[float] | None, phases: int, energy: np.ndarray, observation: Observation | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The channels of each band, the phases that sample each bin, and which are within the cuts."""
    edges = edges or [0.0, np.inf]
    if observation is None and (len(edges) > 2 or phases > 1):
        raise InputError("the maps are already binned: give the event files for bands or phases")
    bands = [
        np.isin(energy, channel_energies(band)) for band in zip(edges, edges[1:], strict=False)
    ]
    nodes = phases * -(-_PHASE_NODES // phases)
    phase = (np.arange(nodes).reshape(phases, -1) + 0.5) / nodes
    cut = None if observation is None else observation.cuts.phase
    live = np.ones(phase.shape) if cut is None else intervals.contains(cut, phase)
    if len(edges) == 2:
        bands = [np.ones(len(energy), bool)]
    return np.array(bands, float), phase, live.astype(float)


def _check_laws(parts: Sequence[Component], phases: int) -> None:
    if not (isinstance(phases, int | np.integer) and phases > 0):
        raise InputError(f"cannot use {phases!r:.40} as phase_bins: give a positive whole number")
    if "time" in coordinates_of([part.light_curve for part in parts]):
        raise InputError(
            "a light curve depends on time, which maps do not keep: use prepare_events, or prepare "
            "each span of time with a label of its own"
        )
    if phases == 1 and "phase" in coordinates_of([vars(part) for part in parts]):
        raise InputError("the model depends on phase: give phase_bins")


def _observed(
    field: Field, observation: Observation | None, bands: np.ndarray, phases: int
) -> np.ndarray:
    """The sums in every cell, on the pixels of the field's own maps."""
    maps, grid = field.maps, field.sky.grid
    if observation is None or len(bands) * phases == 1:
        return maps.stokes[:, None, None]
    if maps.stokes.size * len(bands) * phases > _MOST_SUMS:
        raise LimitError("the maps are too many: give fewer bins or larger pixels")
    band_of_channel = np.zeros(CHANNELS, int)
    band_of_channel[(maps.energy / CHANNEL).astype(int)] = np.argmax(bands, axis=0)
    sums = np.zeros((len(maps), 3, len(bands), phases, *grid.shape))
    for own, segment, shift in zip(sums, maps.segments, field.shifts, strict=True):
        if phases > 1 and "phase" not in segment.columns:
            raise InputError(f"{segment.source.name} has no PHASE: add it, or fold the observation")

        def terms(events: Events, shift: tuple[int, int] = shift) -> Iterator[EventTerms]:
            pixel = pixel_index(events.x, events.y, grid, shift)
            turn = events.columns()["phase"] % 1 if phases > 1 else np.zeros(len(events))
            keep = (pixel >= 0) & np.isfinite(turn)
            events, phase = events[keep], np.minimum(turn[keep] * phases, phases - 1).astype(int)
            cell = (band_of_channel[events.channel] * phases + phase) * maps.counts[0].size
            yield cell + pixel[keep], (np.ones(len(events)), events.q, events.u)

        sum_events(observation, segment, field.sky.center, [own], terms)
    return np.moveaxis(sums, 1, 3) * (maps.exposure > 0)[:, None, None, None]
