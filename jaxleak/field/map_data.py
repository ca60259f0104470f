"""From an observation and a list of components to the data of their binned likelihood."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError, LimitError
from jaxleak.field.components import (
    FREE_OFFSET,
    checked_components,
    placed,
    region_layers,
    response_channels,
)
from jaxleak.field.fitting import Field, fit_field
from jaxleak.field.framing import Frame, MapsLike, frame_observation
from jaxleak.field.grids import POINT_SIZE, source_shape, without_points
from jaxleak.field.options import FieldOptions, StretchLike
from jaxleak.infer.components import (
    Background,
    Component,
    ImageSource,
    PointSource,
    check_pair,
    is_source,
)
from jaxleak.infer.formula import Value, guess
from jaxleak.infer.map_likelihood import Bins, Emission, Held, MapData, SegmentModel
from jaxleak.infer.maps import ratio
from jaxleak.infer.slots import formulas, lay_out
from jaxleak.infer.starts import segment_labels, starting_values
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import ENERGIES
from jaxleak.io.events.observation import Observation
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import Center, PixelFrame, SkyGrid, as_center, to_offsets
from jaxleak.model.expected import expected_maps
from jaxleak.model.grid import Grid
from jaxleak.model.params import Scale, channel_energies
from jaxleak.model.psf import ImagePSF
from jaxleak.model.sky import Image, Point, Source

_PHASE_NODES = 256  # in one turn
_MOST_SUMS = 3e7

T = TypeVar("T")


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
) -> MapData:
    """The data for `map_log_likelihood`: the binned twin of `prepare_events`.

    The blur, the stretch and any spectrum without a law are measured in the counts, and held.
    The arguments that are not listed here are those of `prepare_events`.

    Args:
        observation: An `Observation` with its cuts, what `read_observation` takes, or binned maps.
        components: The field, with at least one source. Its laws may not depend on time.
        size: The width of the maps in arcsec. By default they hold the first image, or the points.
        pixel: Their pixel in arcsec.
        band: (low, high) in keV, or the edges of several bands, which a law of energy needs.
        phase_bins: The number of equal bins of phase, which a law of phase needs.
    """
    edges = _edges(band)
    whole = None if edges is None else (edges[0], edges[-1])
    given = [PointSource(), Background()] if components is None else components
    parts = checked_components(given, whole or (2.0, 8.0), center)
    if not any(map(is_source, parts)):
        raise InputError("the components hold no source: add a PointSource or an ImageSource")
    options = FieldOptions.among(locals() | {"band": whole} | _placement(parts, center, size))
    frame = frame_observation(observation, options)
    sources, layers = _sources(parts, frame, point_radius)
    field = fit_field(replace(frame, sources=sources, anchored=True), options)
    maps, labels = field.maps, segment_labels(field.maps.du)

    if layers:
        parts = placed(parts, replace(maps.sky, grid=Grid(layers[0].shape[1:], maps.sky.pixel)))
    layout = lay_out(parts, check_pair("offset", offset), labels, label, shared)
    bins = _bins(edges, phase_bins, maps.energy, frame.observation)
    _check_laws({name for law in formulas(layout.model) for name in law.coordinates}, phase_bins)
    channels = response_channels(maps.responses, maps.energy)
    shifts = np.multiply(field.shifts, maps.sky.pixel)
    segments = [
        SegmentModel(*own)
        for own in zip(
            field.instruments,
            shifts,
            channels,
            field.background_spectrum,
            layout.places,
            strict=True,
        )
    ]
    emissions = _emissions(parts, field.sources, layers)
    squares = jax.device_put((maps.w2[:, None, None], maps.w2_i[:, None, None]))
    observed = _observed(field, frame.observation, bins)
    offsets = np.array([fit.offset for fit in field.alignments])
    start, declared = starting_values(layout, parts, _counts(parts, field), offsets)
    data = MapData(
        start,
        float(np.abs(observed).sum()),
        declared,
        observed=jnp.asarray(observed, float),
        grid=maps.sky.grid,
        source_grid=Grid(layers[0].shape[1:], maps.sky.pixel) if layers else maps.sky.grid,
        center=maps.sky.center,
        _squared_weights=None if maps.weights == "none" and maps.polarized else squares,
        _model=layout.model,
        _sources=emissions,
        _segments=segments,
        _bins=bins,
        _held=tuple(_held(parts, field, labels, label).items()),
    )
    return jax.tree.map(_on_device, data)


def _on_device(leaf: T) -> T | jax.Array:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


def _edges(band: Sequence[float] | None) -> list[float] | None:
    if band is None:
        return None
    edges = np.asarray(band)
    if edges.dtype.kind not in "iuf" or edges.ndim != 1 or not _rising(edges):
        raise InputError(f"cannot use {band!r:.40} as a band: give two or more rising edges in keV")
    return edges.astype(float).tolist()


def _rising(edges: np.ndarray) -> bool:
    return len(edges) > 1 and bool(np.all(np.diff(edges) > 0))


def _placement(
    parts: Sequence[Component], center: Center | None, size: float | None
) -> dict[str, object]:
    """The options that lay the maps over the first image, or else round all the points."""
    if images := [part for part in parts if isinstance(part, ImageSource)]:
        return {"intensity": images[0].intensity}
    points = [part for part in parts if isinstance(part, PointSource)]
    if center is None and all(point.ra is not None for point in points):
        center = as_center((points[0].ra, points[0].dec))
    if size is None:
        known = [point for point in points if center is not None or point.ra is None]
        size = POINT_SIZE + 2 * max(np.abs(_place(point, center)).max() for point in known)
    return {"center": center, "size": size}


def _place(point: PointSource, center: Center | None) -> Float[np.ndarray, " 2"]:
    """Where a point source starts, in arcsec from `center`."""
    place = np.array([guess(value) for value in point.position], float)
    if point.ra is None or point.dec is None:
        return place
    return place + np.array(to_offsets(point.ra, point.dec, as_center(center)))


def _sources(
    parts: Sequence[Component], frame: Frame, radius: float
) -> tuple[list[Source], list[Float[np.ndarray, "laws sy sx"]]]:
    """The sources in their order, and for each image the part that follows each of its laws."""
    sky = frame.sky
    places = {p.name: _place(p, sky.center) for p in parts if isinstance(p, PointSource)}
    for name, place in places.items():
        if np.any(np.abs(place[::-1]) > np.multiply(sky.shape, sky.pixel / 2)):
            raise InputError(f"{name} lies off the maps: check its position, or give a larger size")
    images = [part for part in parts if isinstance(part, ImageSource)]
    sy, sx = np.max([sky.shape, *(source_shape(part.intensity, sky) for part in images)], axis=0)
    sources: list[Source] = []
    layers = []
    for part in filter(is_source, parts):
        if isinstance(part, ImageSource):
            flux = part.intensity.resample(sky, (sy, sx))
            flux = without_points(flux, sky.pixel, np.reshape([*places.values()], (-1, 2)), radius)
            pixels = (
                frame.wide.segments[0].source.frame
                if frame.wide.segments
                else PixelFrame(sky.center)
            )
            layers.append(
                region_layers(part, flux, replace(sky, grid=Grid((sy, sx), sky.pixel)), pixels)
            )
            sources.append(Image(flux))
        else:
            sources.append(Point(places[part.name]))
    return sources, layers


def _emissions(
    parts: Sequence[Component], sources: Sequence[Source], layers: Sequence[np.ndarray]
) -> list[Emission | jax.Array | None]:
    fitted, shares = iter(sources), iter(layers)
    emissions: list[Emission | jax.Array | None] = []
    for part in parts:
        source = next(fitted) if is_source(part) else None
        if isinstance(source, Image):
            flux, own = np.asarray(source.intensity), next(shares)
            own = ratio(own, flux[None])
            own[0] = 1 - own[1:].sum(0)
            image, zero, own = jax.device_put((flux, 0 * flux, own))
            emissions.append(Emission(image, zero, zero, own, zones=source.zones))
        elif isinstance(source, Point) and isinstance(part, PointSource):
            start = np.array([guess(value) for value in part.position])
            emissions.append(jnp.asarray(np.asarray(source.position) - start))
        else:
            emissions.append(None)
    return emissions


def _counts(parts: Sequence[Component], field: Field) -> Float[np.ndarray, "segments components"]:
    """Each component's sum on the maps, as the alignment found it. Backgrounds share theirs."""
    grid, flats = field.sky.grid, sum(not is_source(part) for part in parts)
    counts = np.zeros((len(field.instruments), len(parts)))
    for row, instrument, sky in zip(counts, field.instruments, field.skies, strict=True):
        *sources, background = (
            float(expected_maps(instrument, [one], grid)[0].sum()) for one in sky
        )
        row[:] = [sources.pop(0) if is_source(part) else background / flats for part in parts]
    return counts


def _bins(
    edges: list[float] | None, phases: int, energy: np.ndarray, observation: Observation | None
) -> Bins:
    if not (isinstance(phases, int | np.integer) and phases > 0):
        raise InputError(f"cannot use {phases!r:.40} as phase_bins: give a positive whole number")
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
    return Bins(*jax.device_put((np.array(bands, float), phase, live.astype(float))))


def _check_laws(coordinates: set[str], phases: int) -> None:
    if "time" in coordinates:
        raise InputError(
            "a law depends on time, which maps do not keep: use prepare_events, or prepare each "
            "span of time with a label of its own"
        )
    if "phase" in coordinates and phases == 1:
        raise InputError("a law depends on phase: give phase_bins")


def _observed(field: Field, observation: Observation | None, bins: Bins) -> np.ndarray:
    """The sums in every cell, on the pixels of the field's own maps."""
    maps, (ny, nx) = field.maps, field.sky.shape
    bands, phases = len(bins.bands), len(bins.phase)
    if observation is None or bands * phases == 1:
        return maps.stokes[:, None, None]
    if maps.stokes.size * bands * phases > _MOST_SUMS:
        raise LimitError("the maps are too many: give fewer bins or larger pixels")
    band_of_channel = np.zeros(len(ENERGIES), int)
    band_of_channel[np.searchsorted(ENERGIES, maps.energy)] = np.argmax(bins.bands, axis=0)
    sums = np.zeros((len(maps), bands, phases, 3, ny, nx))
    for own, segment, (west, north) in zip(sums, maps.segments, field.shifts, strict=True):
        if phases > 1 and "phase" not in segment.columns:
            raise InputError(f"{segment.source.name} has no PHASE: add it, or fold the observation")
        for events in observation.chunks(segment, field.sky.center):
            row, column = (
                _pixel(events.y, ny, north, field.sky),
                _pixel(events.x, nx, west, field.sky),
            )
            turn = events.columns()["phase"] % 1 if phases > 1 else np.zeros(len(events))
            keep = (row >= 0) & (row < ny) & (column >= 0) & (column < nx) & np.isfinite(turn)
            phase = np.minimum(turn[keep] * phases, phases - 1).astype(int)
            cell = band_of_channel[events.channel[keep]], phase, row[keep], column[keep]
            for stokes, weight in enumerate(np.array([np.ones(len(events)), events.q, events.u])):
                np.add.at(own[:, :, stokes], cell, weight[keep])
    return sums * (maps.exposure > 0)[:, None, None, None]


def _pixel(offset: np.ndarray, count: int, shift: int, sky: SkyGrid) -> np.ndarray:
    return np.floor(offset / sky.pixel + count / 2).astype(int) - shift


def _held(
    parts: Sequence[Component], field: Field, labels: Sequence[str], label: str | None
) -> dict[str, Held]:
    held, detectors = {}, field.maps.du
    for index, own in enumerate(labels):
        for name in ("roll", "blur"):
            held[f"{name}[{f'{label}.' if label else ''}{own}]"] = Held(
                "instrument", (index,), name
            )
    for du in dict.fromkeys(detectors):
        indices = tuple(index for index, other in enumerate(detectors) if other == du)
        drawn = isinstance(field.instruments[indices[0]].psf, ImagePSF)
        for name in ("image",) if drawn else ("gaussians", "wings"):
            held[f"psf.{name}[du{du}]"] = Held("psf", indices, name)
    if stretched := tuple(n for n, one in enumerate(field.instruments) if one.stretch is not None):
        held["psf_stretch"] = Held("stretch", stretched, "strength")
    for index, part in enumerate(parts):
        for name in ("intensity", "q_map", "u_map") if isinstance(part, ImageSource) else ():
            held[f"{part.name}.{name}"] = Held("image", (index,), name)
    return held
