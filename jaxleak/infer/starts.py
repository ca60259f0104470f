"""The labels of a likelihood's segments, and where its parameters start."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxleak.infer.components import Component, PointSource, is_source
from jaxleak.infer.events.tables import Slot
from jaxleak.infer.formula import Numbers, Parameter, guess
from jaxleak.infer.slots import Layout, all_move


def segment_labels(detectors: Sequence[int]) -> list[str]:
    """``du1``, or ``du1.1``, ``du1.2`` where a detector has several segments."""
    total = Counter(detectors)
    return [
        f"du{du}" + (f".{detectors[:index].count(du) + 1}" if total[du] > 1 else "")
        for index, du in enumerate(detectors)
    ]


def starting_values(
    layout: Layout,
    components: Sequence[Component],
    counts: Float[np.ndarray, "segments components"],
    offsets: Float[np.ndarray, "segments 2"],
) -> tuple[dict[str, Numbers], tuple[tuple[str, Parameter], ...]]:
    """A `DataSet`'s start and declared parameters, given the counts and offsets that were found."""
    names = [name for name, p in layout.parameters.items() for _ in np.ndindex(p.shape)]
    found: dict[str, list[float]] = defaultdict(list)

    def note(slot: object, values: Iterable[float]) -> None:
        if isinstance(slot, Slot):
            for place, value in zip(layout.places[:, slot.index], values, strict=True):
                if place >= 0:
                    found[names[place]].append(float(value))

    for term, own in zip(layout.model.terms, counts.T, strict=True):
        note(term.counts, own)
    sources = [component for component in components if is_source(component)]
    for axis, (slot, own) in enumerate(zip(layout.model.offset, offsets.T, strict=True)):
        common = 0.0
        if sources and all_move(sources, axis):
            common = own[0] if isinstance(slot, Slot) else own.mean() - slot
        note(slot, own - common)
        for component, term in zip(components, layout.model.terms, strict=True):
            if isinstance(component, PointSource):
                note(
                    term.position[axis], np.full(len(own), guess(component.position[axis]) + common)
                )
    # What was found here is no longer searched for.
    declared = {
        n: p.starting_at(p.guess) if n in found else p for n, p in layout.parameters.items()
    }
    start = {
        n: p.starting_at(np.mean(found[n])).guess if n in found else p.guess
        for n, p in declared.items()
    }
    return start, tuple(declared.items())
