"""The tables and event columns of an unbinned likelihood, from the fields of its segments."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.components import response_channels
from jaxleak.infer.channels import Channels
from jaxleak.infer.components import (
    Background,
    Component,
    DetectorBackground,
    ParticleBackground,
    PointSource,
    is_source,
)
from jaxleak.infer.devices import total
from jaxleak.infer.events.kernels import Kernels, tabulate
from jaxleak.infer.events.tables import Block, Canvas, SegmentTables, Tables
from jaxleak.infer.formula import Formula, guess
from jaxleak.infer.laws import split_aligned
from jaxleak.io.events.columns import CHANNELS, Ranges
from jaxleak.io.events.exposure import TYPICAL_ENERGY
from jaxleak.jobs.fit.segments import Emission, SegmentField
from jaxleak.jobs.fit.spectra import Spectra, source_spectrum
from jaxleak.model.instrument import DISTANCES
from jaxleak.model.params import CHANNEL
from jaxleak.model.psf import STENCIL
from jaxleak.model.sky import SLOPE_LENGTH, Point


class Setting(NamedTuple):
    """What the tables of all segments share."""

    components: Sequence[Component]
    sources: Mapping[str, Emission]
    shift: Float[np.ndarray, " 2"]
    """The offset at which the sources lie where they were drawn."""
    coordinates: set[str]
    """Those that any formula uses."""
    phases: Ranges | None
    epoch: float


def segment_tables(
    fields: Sequence[SegmentField], spectra: Sequence[Spectra], setting: Setting
) -> SegmentTables:
    """All segments' tables, stacked."""
    components, used = setting.components, setting.coordinates
    both = {"time", "phase"} <= used

    def one(field: SegmentField, found: Spectra, channels: Channels) -> SegmentTables:
        tables = tuple(
            _source_tables(
                field, component, spectrum / found.inside[component.name], channels, setting
            )
            if is_source(component)
            else _background_tables(field, component, spectrum)
            for component, spectrum in zip(components, found.spectra, strict=True)
        )
        time = phase = sunlit = None
        if any(getattr(component, "sunlit", False) for component in components):
            sunlit = np.array(field.sunlit_share)
        if "time" in used:
            time = _nodes(field.sample.segment.gti - setting.epoch, 512 if both else 4096)
            if sunlit is not None:
                sunlit = field.in_sunlight(time + setting.epoch).astype(float)
        if "phase" in used:
            phase = _nodes(np.array(setting.phases or [(0.0, 1.0)]), 128 if both else 512)
        channels = channels._replace(mu=channel_mu(field, source_spectrum(found, components)))
        rest: list[Any] = [field.basis.weights, field.band.astype(np.int32), time, phase, sunlit]
        rest += [field.counts.sum(), np.exp(-found.level)]
        return SegmentTables(tables, channels, *rest)

    fold = any(component.spectrum is not None for component in components)
    responses = [field.sample.segment.responses for field in fields]
    each = map(one, fields, spectra, response_channels(responses, fields[0].energy, fold))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    tables = [
        own._replace(kernels=_source_kernels(fields, component.name))
        if is_source(component)
        else own
        for component, own in zip(components, stacked.tables, strict=True)
    ]
    return stacked._replace(tables=tuple(tables))


def on_all_channels(field: SegmentField, counts: Float[np.ndarray, " channels"]) -> np.ndarray:
    return np.bincount((field.energy / CHANNEL).astype(int), counts, CHANNELS)


def channel_mu(field: SegmentField, counts: Float[np.ndarray, " channels"]) -> np.ndarray:
    """μ of each channel for a source of these counts: the response's, or the events' own mean."""
    table = field.sample.segment.responses.channel_mu(on_all_channels(field, counts))
    table = table[(field.energy / CHANNEL).astype(int)]
    if (own := _own_mu(field)) is None:
        return table
    return (total(np.bincount(field.channel, own, len(table))) + table) / (field.spectrum + 1)


def background_rise(field: SegmentField, distance: np.ndarray) -> np.ndarray:
    """What a unit of slope adds at `distance` from the pointing. It adds no counts in all."""
    mean = np.average(field.pixel_distance, weights=field.sample.exposure)
    return (distance - mean) / SLOPE_LENGTH


def _own_mu(field: SegmentField) -> np.ndarray | None:
    return field.sample.events.w_nn if field.sample.segment.recon == "nn" else None


def _nodes(intervals: np.ndarray, count: int) -> np.ndarray:
    """The middles of `count` equal shares of the intervals."""
    ends = np.cumsum(intervals[:, 1] - intervals[:, 0])
    elapsed = (np.arange(count) + 0.5) / count * ends[-1]
    which = np.searchsorted(ends, elapsed)
    return intervals[which, 1] - (ends[which] - elapsed)


def _source_kernels(fields: Sequence[SegmentField], name: str) -> Kernels:
    return _tabulate_all(
        [(f.mirror[name].images, f.basis.transfer, float(f.blur), f.maps.exposure) for f in fields]
    )


@jax.jit
def _tabulate_all(segments: list[tuple[Array, ...]]) -> Kernels:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *segments)
    return jax.lax.map(lambda own: tabulate(*own), stacked)


def _rows(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row of `DISTANCES` below each distance, and the share of the way to the next."""
    place = np.minimum(distance / DISTANCES[1], len(DISTANCES) - 1.001)
    row = place.astype(np.intp)
    return row, place - row


def _rings(distance: np.ndarray, weight: np.ndarray) -> Float[np.ndarray, " distances"]:
    """Weights of `DISTANCES`, with which a table sums as it does over these places."""
    (row, part), weight, size = _rows(distance.ravel()), weight.ravel(), len(DISTANCES)
    return np.bincount(row, weight * (1 - part), size) + np.bincount(row + 1, weight * part, size)


def _source_rings(field: SegmentField, emission: Emission) -> Float[np.ndarray, " distances"]:
    if isinstance(source := emission.source, Point):
        return _rings(field.distance(*(np.asarray(source.position) + field.offset)), np.ones(1))
    return _rings(field.pixel_distance, source.intensity * (field.sample.exposure + 1e-6))


def _source_tables(
    field: SegmentField,
    source: Component,
    measured: np.ndarray,
    channels: Channels,
    setting: Setting,
) -> Tables:
    emission, law = setting.sources[source.name], source.polarization
    position = source.position if isinstance(source, PointSource) else (0.0, 0.0)
    own: dict[str, Any] = {"anchor": setting.shift + [guess(value) for value in position]}
    if source.spectrum is None:
        own["spectrum"] = measured / measured.sum()
    else:
        table = field.vignetting(np.asarray(channels.true_energy))
        own["vignetting"] = np.ones(np.shape(channels.area))
        if table is not None:
            own["vignetting"] = _source_rings(field, emission) @ table
    if isinstance(law, Formula) and {"x", "y"} & {*law.coordinates} and not split_aligned(law):
        mirror = field.mirror[source.name]
        intensity = np.asarray(mirror.gains) * emission.source.intensity  # type: ignore[union-attr]
        parts: list[Any] = [mirror.psf, field.basis.transfer, field.blur, field.sample.exposure]
        own["canvas"] = Canvas(intensity, *parts)
    return Tables(**own)


def _background_tables(field: SegmentField, background: Component, measured: np.ndarray) -> Tables:
    exposure, table = field.sample.exposure * STENCIL**2, field.instrument.vignetting
    area: Any = np.full(len(field.energy), exposure.sum(dtype=float))
    if isinstance(background, Background) and table is not None:
        area = _rings(field.pixel_distance, exposure) @ table
    return Tables(measured * area.max() / area if background.spectrum is None else None, area=area)


def event_columns(
    fields: Sequence[SegmentField], tables: SegmentTables, setting: Setting
) -> list[Block]:
    """Each segment's events, with every column that any of them needs."""
    own_mu = any(_own_mu(field) is not None for field in fields)
    sloped = any(isinstance(c, DetectorBackground) and c.slope != 0 for c in setting.components)
    gains = [[_gain(f, component, setting) for f in fields] for component in setting.components]
    blocks = []
    for s, field in enumerate(fields):
        events = field.sample.events
        ones, more = np.broadcast_to(1.0, len(events)), dict[str, Any]()
        if own_mu:
            own = _own_mu(field)
            more["mu"] = np.asarray(tables.channels.mu)[s, field.channel] if own is None else own
        if sloped:
            more["rise"] = background_rise(field, field.distance(events.x, events.y))
        if "time" in setting.coordinates:
            more["time"] = events.time - setting.epoch
        if "phase" in setting.coordinates:
            more["phase"] = events.phase
        more["floors"] = tuple(
            _floor(field, c.name) if is_source(c) else None for c in setting.components
        )
        more["gains"] = tuple(
            None if all(one is None for one in own) else ones if own[s] is None else own[s]
            for own in gains
        )
        more |= {"live": ones, "x": events.x, "y": events.y, "channel": field.channel}
        blocks.append(Block(cos=events.q / 2, sin=events.u / 2, **more))
    return blocks


def _floor(field: SegmentField, name: str) -> np.ndarray:
    """At each event, a twentieth of a source's density behind the mirror alone."""
    steps = np.round(field.offset[::-1] / STENCIL).astype(int)
    image = np.roll(np.asarray(field.totals[name]), steps, (0, 1))
    return (0.05 / STENCIL**2 * np.maximum(image, 1e-7 * image.max())).take(field.pixel)


def _gain(field: SegmentField, component: Component, setting: Setting) -> np.ndarray | None:
    """The factor in a component's density at each event that its tables do not hold."""
    events, table = field.sample.events, field.instrument.vignetting
    if isinstance(component, ParticleBackground):
        return field.odds
    if isinstance(component, DetectorBackground):
        return field.in_sunlight(events.time) if component.sunlit else None
    if isinstance(component, PointSource) or table is None:
        return None
    table = np.asarray(table)
    if is_source(component):
        # An image's kernels hold the vignetting of one energy, and its spectrum the mean one.
        rings = _source_rings(field, setting.sources[component.name])
        usual: Any = field.vignetting(np.array([TYPICAL_ENERGY]))
        table = table / usual * (rings @ usual) / (rings @ table)
    row, part = _rows(field.distance(events.x, events.y))
    return table[row, field.channel] * (1 - part) + table[row + 1, field.channel] * part


def blank_event(columns: Block, tables: SegmentTables) -> Block:
    """An event that counts for nothing, and at which every formula is defined."""
    blank = jax.tree.map(lambda _: 1.0, columns)._replace(live=0.0, cos=0.0, sin=0.0, channel=0)
    nodes = {"time": tables.time, "phase": tables.phase}
    return blank._replace(**{k: float(v[0, 0]) for k, v in nodes.items() if v is not None})
