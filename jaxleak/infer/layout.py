"""From terms that hold `Parameter` objects to a model whose parameters have names and places."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxleak.errors import InputError
from jaxleak.infer.formula import Numbers, Packing, Parameter, Value, map_parameters
from jaxleak.infer.terms import Model, Slot, Term, bind


class Layout(NamedTuple):
    """A model, its free parameters by name, and each segment's slots as places in their vector."""

    model: Model
    parameters: dict[str, Parameter]
    places: Int[np.ndarray, "segments slots"]

    def names(self, value: object) -> list[str]:
        """The names of what stands at one place of `model`: none if it is fixed."""
        if not isinstance(value, Slot):
            return []
        firsts = {own.flat[0]: name for name, own in Packing.of(self.parameters).places.items()}
        return [firsts[place] for place in dict.fromkeys(self.places[:, value.index]) if place >= 0]

    def models(self, values: Mapping[str, Numbers]) -> list[Model]:
        """Each segment's model, with `values` in its slots."""
        theta = np.append(Packing.of(self.parameters).spread(values), 0.0)
        return [bind(self.model, theta[own]) for own in self.places]

    def started(
        self,
        counts: Float[np.ndarray, "segments terms"],
        offsets: Float[np.ndarray, "segments 2"],
        positions: Float[np.ndarray, "terms 2"],
    ) -> tuple[dict[str, Numbers], tuple[tuple[str, Parameter], ...]]:
        """A `DataSet`'s start and declared parameters, given what a rough fit has found."""
        names = [name for name, p in self.parameters.items() for _ in np.ndindex(p.shape)]
        found: dict[str, list[float]] = defaultdict(list)

        def note(slot: object, values: Iterable[float]) -> None:
            if isinstance(slot, Slot):
                for place, value in zip(self.places[:, slot.index], values, strict=True):
                    if place >= 0:
                        found[names[place]].append(float(value))

        for term, own in zip(self.model.terms, counts.T, strict=True):
            note(term.counts, own)
        for axis, (slot, own) in enumerate(zip(self.model.offset, offsets.T, strict=True)):
            common = 0.0
            if all_move(self.model.terms, axis):
                common = own[0] if isinstance(slot, Slot) else own.mean() - slot
            note(slot, own - common)
            for term, position in zip(self.model.terms, positions[:, axis], strict=True):
                note(_position(term, axis), np.full(len(own), position + common))
        # What was found here is no longer searched for.
        declared = {
            n: p.starting_at(p.guess) if n in found else p for n, p in self.parameters.items()
        }
        start = {
            n: p.starting_at(np.mean(found[n])).guess if n in found else p.guess
            for n, p in declared.items()
        }
        return start, tuple(declared.items())


def segment_labels(detectors: Sequence[int]) -> list[str]:
    """``du1``, or ``du1.1``, ``du1.2`` where a detector has several segments."""
    total = Counter(detectors)
    return [
        f"du{du}" + (f".{detectors[:index].count(du) + 1}" if total[du] > 1 else "")
        for index, du in enumerate(detectors)
    ]


def lay_out(
    terms: Sequence[Term],
    offset: tuple[Value, Value],
    labels: Sequence[str],
    label: str | None = None,
    shared: str | Collection[str] | None = None,
    more: Mapping[str, Value] | None = None,
) -> Layout:
    """Name every `Parameter`. One that each segment has for itself ends in its ``[label]``.

    Args:
        terms: The field.
        offset: Of the events from the sky.
        labels: Of the segments.
        label: Of the whole data set. It goes into the name of all that is not `shared`.
        shared: Names, or patterns with ``*``. By default, all that is not per segment.
        more: Values of the instrument by name, which become ``model.more``.
    """
    slots = _Slots()
    terms = tuple(map(slots.term, terms))
    west, north = (
        slots.add(f"offset.{axis}", value if any(t.shape.resolved for t in terms) else 0.0)
        for axis, value in zip(("west", "north"), offset, strict=True)
    )
    further = {name: slots.add(name, value) for name, value in (more or {}).items()}
    if not slots.parameters:
        raise InputError("no parameter is free: give at least one as a Parameter")

    # Free positions and free offsets would trade off: the first segment then sets the frame.
    pinned = [
        slot
        for axis, slot in enumerate((west, north))
        if getattr(offset[axis], "per_segment", False) and all_move(terms, axis)
    ]
    common = _shared(slots.parameters, label, shared)
    parameters: dict[str, Parameter] = {}
    firsts: dict[str, int] = {}
    places, count = np.full((len(labels), slots.size), -1, np.int32), 0
    for stem, parameter in slots.parameters.items():
        slot, size = slots.slots[stem], math.prod(parameter.shape)
        for s, segment in enumerate(labels):
            if s == 0 and slot in pinned:
                continue
            tags = [label] if label and stem not in common else []
            tags += [segment] if parameter.per_segment else []
            name = f"{stem}[{'.'.join(tags)}]" if tags else stem
            if name not in parameters:
                # What the user shares on purpose is no longer this data set's own.
                own = parameter.per_segment and stem not in common
                parameters[name], firsts[name] = replace(parameter, per_segment=own), count
                count += size
            places[s, slot.index : slot.index + size] = firsts[name] + np.arange(size)
    return Layout(Model(terms, (west, north), further), parameters, places)


def all_move(terms: Sequence[Term], axis: int) -> bool:
    """Whether there are sources, and each has a free position along `axis`."""
    positions = [_position(term, axis) for term in terms if term.shape.resolved]
    return bool(positions) and all(isinstance(one, Parameter | Slot) for one in positions)


def _position(term: Term, axis: int) -> Any:
    return (term.shape.west, term.shape.north)[axis]


def _shared(
    parameters: Mapping[str, Parameter], label: str | None, shared: str | Collection[str] | None
) -> set[str]:
    """The parameters whose names are the same in every data set."""
    if label is not None and not (isinstance(label, str) and label):
        raise InputError(f'cannot use {label!r:.40} as a label: give a short text, such as "a"')
    if shared is None:
        return {name for name, parameter in parameters.items() if not parameter.per_segment}
    if label is None:
        raise InputError("what is not shared needs a name of its own: give the data set a label")
    common = set()
    for pattern in [shared] if isinstance(shared, str) else shared:
        if not (found := {name for name in parameters if fnmatchcase(name, pattern)}):
            raise InputError(f"cannot share {pattern}: choose from {', '.join(parameters)}")
        common |= found
    return common


class _Slots:
    def __init__(self) -> None:
        self.parameters: dict[str, Parameter] = {}
        self.slots: dict[str, Slot] = {}
        self.size = 0
        self._unnamed: set[str] = set()

    def add(self, default_name: str, value: Value) -> Slot | Numbers:
        if not isinstance(value, Parameter):
            return value
        if value.lower == value.upper:
            return value.guess
        name = value.name or default_name
        if value.name is None:
            if name in self._unnamed:
                raise InputError(f"two parameters are called {name}: give one a name of its own")
            self._unnamed.add(name)
        parameter = replace(value, name=None)
        if self.parameters.setdefault(name, parameter) != parameter:
            raise InputError(f"{name} has two starts or ranges: share one Parameter object")
        if name not in self.slots:
            self.slots[name] = Slot(self.size, value.shape)
            self.size += math.prod(value.shape)
        return self.slots[name]

    def term(self, term: Term) -> Term:
        laws = tuple(map(self._within, term.names, term.polarizations))
        rest = self._within(term.name, replace(term, polarizations=()))
        return replace(rest, polarizations=laws)

    def _within(self, prefix: str, tree: Any) -> Any:
        """`tree` with a slot for each `Parameter`, which is named after its keyword."""
        return map_parameters(lambda key, value: self.add(f"{prefix}.{key}", value), tree)
