"""The tables and event columns of an unbinned likelihood, from the views of its segments."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxleak.field.components import response_channels
from jaxleak.infer.components import (
    Background,
    Component,
    ParticleBackground,
    PointSource,
    is_source,
)
from jaxleak.infer.devices import map_on_cores, total
from jaxleak.infer.events.planes import make_planes, moved, selection_window
from jaxleak.infer.events.tables import Block, Canvas, SegmentTables, Tables
from jaxleak.infer.formula import Formula
from jaxleak.jobs.fit.census import Census, Emission, View, guess
from jaxleak.model.psf import STENCIL

_RING = 10.0  # arcsec, the step in which vignetting is summed


def segment_tables(
    views: Sequence[View],
    censuses: Sequence[Census],
    field: Sequence[Component],
    sources: dict[str, Emission],
    phases: Any,
    used: set[str],
    epoch: float | None,
) -> SegmentTables:
    """All segments' tables, stacked. `phases` is the cut, `used` the formulas' coordinates."""
    both = {"time", "phase"} <= used

    def one(view: View, census: Census, channels: Any) -> SegmentTables:
        tables = tuple(
            _source_tables(view, component, sources[component.name], spectrum, census)
            if is_source(component)
            else _background_tables(view, component, spectrum)
            for component, spectrum in zip(field, census.spectra, strict=True)
        )
        time = phase = None
        if "time" in used:
            time = _nodes(view.sample.segment.gti - epoch, 512 if both else 4096)
        if "phase" in used:
            phase = _nodes(np.array(phases or [(0.0, 1.0)]), 128 if both else 512)
        return SegmentTables(
            tables,
            channels,
            view.basis.weights,
            time,
            phase,
            view.counts.sum(),
            np.exp(-census.level),
        )

    each = map_on_cores(one, views, censuses, _channels(views, field))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _nodes(intervals: np.ndarray, count: int) -> Any:
    """The middles of `count` equal shares of the intervals."""
    ends = np.cumsum(intervals[:, 1] - intervals[:, 0])
    elapsed = (np.arange(count) + 0.5) / count * ends[-1]
    which = np.searchsorted(ends, elapsed)
    return intervals[which, 1] - (ends[which] - elapsed)


def _channels(views: Sequence[View], field: Sequence[Component]) -> list[Any]:
    fold = any(component.spectrum is not None for component in field)
    found = response_channels([v.sample.segment.responses for v in views], views[0].energy, fold)
    return [one._replace(mu=_mean_mu(view)) for one, view in zip(found, views, strict=True)]


def _own_mu(view: View) -> np.ndarray | None:
    return view.sample.events.w_nn if view.sample.segment.recon == "nn" else None


def _mean_mu(view: View) -> np.ndarray:
    """μ of each channel: the response's, or the mean of the events' own."""
    table, own = view.sample.segment.responses.mu(view.energy), _own_mu(view)
    if own is None:
        return table
    return (total(np.bincount(view.channel, own, len(table))) + table) / (view.spectrum + 1)


def _source_tables(
    view: View, source: Component, emission: Emission, measured: np.ndarray, census: Census
) -> Any:
    transfer = view.basis.transfer * moved(view.side, variance=view.blur**2).real
    window = selection_window(view.sample.exposure)
    planes = tuple(
        make_planes(layer.astype(np.float32), transfer, window)
        for layer in view.mirror[source.name]
    )
    if source.spectrum is None:
        spectrum = measured / census.inside[source.name]
        spectrum /= spectrum.sum()
    else:
        spectrum = view.vignetting_at(*_middle(view, emission), view.energy)
    anchor = [guess(v) for v in source.position] if isinstance(source, PointSource) else [0.0, 0.0]
    canvas, law = None, source.polarization
    if emission.images is not None and isinstance(law, Formula) and {"x", "y"} & {*law.coordinates}:
        intensity = emission.images[0] * view.vignetting
        canvas = Canvas(intensity, view.grid.x, view.kernel, transfer, window)  # type: ignore[arg-type]
    return Tables(spectrum, None, planes, np.array(anchor), canvas)  # type: ignore[arg-type]


def _middle(view: View, emission: Emission) -> tuple[float, float]:
    if emission.images is None:
        return emission.place
    image = emission.images.sum(0)
    return image.sum(0) @ view.grid.x, image.sum(1) @ view.grid.y


def _background_tables(view: View, background: Component, measured: np.ndarray) -> Any:
    exposure, responses = view.sample.exposure * STENCIL**2, view.sample.segment.responses
    area = np.full(len(view.energy), exposure.sum(dtype=float))
    if isinstance(background, Background) and responses.vignetting_table is not None:
        x, y = view.grid.coordinates()
        ring = np.hypot(x - view.sample.axis[0], y - view.sample.axis[1]) / _RING
        rings = np.bincount(ring.astype(int).ravel(), exposure.ravel())
        area = rings @ responses.vignetting(
            (np.arange(len(rings))[:, None] + 0.5) * _RING, view.energy
        )
    spectrum = measured * area.max() / area if background.spectrum is None else np.ones(len(area))
    return Tables(spectrum, area)  # type: ignore[arg-type]


def event_columns(
    view: View, views: Sequence[View], field: Sequence[Component], used: set[str], epoch: Any
) -> Any:
    """One segment's events, with every column that any of `views` needs."""
    events = view.sample.events
    ones, more = np.broadcast_to(1.0, len(events)), dict[str, Any]()
    if any(_own_mu(other) is not None for other in views):
        own = _own_mu(view)
        more["mu"] = _mean_mu(view)[view.channel] if own is None else own
    if any(isinstance(component, ParticleBackground) for component in field):
        odds = view.odds()
        more["odds"] = ones if odds is None else odds
    if any(other.sample.segment.responses.vignetting_table for other in views):
        more["vignetting"] = view.vignetting_at(events.x, events.y, events.energy)
    if "time" in used:
        more["time"] = events.time - epoch
    if "phase" in used:
        more["phase"] = events.phase
    floors = tuple(view.floor(c.name) if is_source(c) else None for c in field)
    cos, sin = events.q / 2, events.u / 2
    return Block(ones, events.x, events.y, cos, sin, view.channel, floors, **more)  # type: ignore[arg-type]


def blank_event(columns: Block, tables: SegmentTables) -> Block:
    """An event that counts for nothing, and at which every formula is defined."""
    blank = jax.tree.map(lambda _: 1.0, columns)._replace(live=0.0, cos=0.0, sin=0.0, channel=0)
    nodes = {"time": tables.time, "phase": tables.phase}
    return blank._replace(**{k: float(v[0, 0]) for k, v in nodes.items() if v is not None})
