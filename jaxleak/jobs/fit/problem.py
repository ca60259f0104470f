"""The arrays of an unbinned likelihood, put on the devices."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.composing import Composed, coordinates_of, in_sunlight
from jaxleak.infer.devices import replicate, total
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.events.tables import Block, Problem, tables_and_columns
from jaxleak.infer.maps import ratio
from jaxleak.infer.shapes import Shape
from jaxleak.io.events.columns import Events
from jaxleak.io.events.observation import Segment
from jaxleak.jobs.fit.blocks import pack
from jaxleak.model.params import CHANNEL

_SUREST = 1e-5  # no particle probability is taken nearer than this to 0 or 1


def event_data(composed: Composed, lists: Sequence[Events]) -> EventData:
    """The data of the likelihood, for this process's events of each segment."""
    field, layout, canvas = composed.field, composed.layout, composed.field.setup.frame.canvas
    columns = _columns(composed, lists)
    # An event that counts for nothing, and at which every formula is defined.
    nodes = {k: float(v[0]) for k, v in composed.segments[0].nodes._asdict().items() if np.ndim(v)}
    blank = jax.tree.map(lambda _: 1.0, columns[0])._replace(live=0.0, cos=0.0, sin=0.0, channel=0)
    events, owner, used = pack(
        columns, blank._replace(**{k: nodes[k] for k in nodes if k != "sunlit"})
    )

    # The events' mean log density centres the sum of the logs, which keeps its digits.
    maps = field.setup.maps
    counts = maps.counts.sum((1, 2))
    density = ratio(field.expected_counts, maps.exposure * maps.sky.pixel**2)
    level = np.sum(maps.counts * np.log(density + 1e-12), (1, 2)) / counts
    level += np.sum(maps.spectrum * np.log(maps.spectrum / counts[:, None] + 1e-12), 1) / counts
    constant = float(counts @ (level - 1))

    data = composed.data_set(constant)
    data |= replicate(jax.tree.map(_for_device, {k: data[k] for k in ("_segments", "_held")}))
    model, places, owner, used, counts, scale = replicate(
        jax.tree.map(
            _for_device, (layout.model, layout.places, owner, used, counts, np.exp(-level))
        )
    )
    shapes = tuple(term.shape.slope is not None for term in layout.model.terms)
    tables, events = tables_and_columns(data["_segments"], events, owner, canvas, any(shapes))
    tables = tables._replace(events=counts, scale=scale)
    problem = Problem(model, places, events, owner, used, tables, composed.segments[0].basis.waves)  # type: ignore[arg-type]
    return EventData(**data, constant=constant, _problem=problem)


def _for_device(array: Any) -> Any:
    if not isinstance(array, np.ndarray):
        return array
    return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype), order="C")


def _columns(composed: Composed, lists: Sequence[Events]) -> list[Block]:
    """Each segment's events, with every column that any of them needs."""
    maps, terms = composed.field.maps, composed.layout.model.terms
    pairs, used = list(zip(maps.segments, lists, strict=True)), coordinates_of(terms)
    for segment, events in pairs:
        for name in sorted((used | {"time" for t in terms if t.shape.sunlit}) & {"time", "phase"}):
            if name not in segment.columns or total(np.sum(~np.isfinite(getattr(events, name)))):
                raise InputError(
                    f"the model depends on {name}, and {segment.source.name} has no "
                    f"{name.upper()} for some events: add that column"
                )
    own_mu = [events.w_nn if segment.recon == "nn" else None for segment, events in pairs]
    gains = [[_odds(term.shape, *pair) for pair in pairs] for term in terms]
    blocks = []
    for s, events in enumerate(lists):
        ones, channel = (
            np.broadcast_to(1.0, len(events)),
            events.channel - int(maps.energy[0] / CHANNEL),
        )

        def column(each: Sequence[Any], otherwise: Any, s: int = s) -> Any:
            if all(one is None for one in each):
                return None
            return otherwise() if each[s] is None else each[s]

        more: dict[str, Any] = {
            "mu": column(own_mu, lambda s=s, channel=channel: maps.mu[s, channel]),
            "gains": tuple(column(own, lambda ones=ones: ones) for own in gains),
            "time": events.time - composed.epoch if "time" in used else None,
            "phase": events.phase if "phase" in used else None,
        }
        place = {"live": ones, "x": events.x, "y": events.y, "channel": channel, "floors": ()}
        blocks.append(Block(cos=events.q / 2, sin=events.u / 2, **place, **more))  # type: ignore[arg-type]
    return blocks


def _odds(shape: Shape, segment: Segment, events: Events) -> np.ndarray | None:
    """What an event's time or track says of its coming from a background of this shape."""
    if shape.sunlit:
        return in_sunlight(segment, events.time)
    if not shape.particles or events.particle is None:
        return None
    chance = np.clip(events.particle, _SUREST, 1 - _SUREST)
    return chance / (1 - chance)
