"""From a user's components to a model whose free parameters have names and places."""

import math
import warnings
import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Int

from jaxleak.errors import InputError, JaxleakWarning
from jaxleak.infer.components import (
    Component,
    DetectorBackground,
    ImageSource,
    ParticleBackground,
    PointSource,
    is_source,
)
from jaxleak.infer.events.tables import STATIC, Model, Slot, Term
from jaxleak.infer.formula import Formula, Numbers, Packing, Parameter, Value

_MERGED = (
    "two different data sets both call a parameter {}, which gives them one value: prepare each "
    'with a label of its own, such as label="a" and label="b"'
)


class Layout(NamedTuple):
    """A model, its free parameters by name, and each segment's slots as places in their vector.

    ``bind(model, append(Packing.of(parameters).pack(values), 0)[places[s]])`` is segment s's model.
    """

    model: Model
    parameters: dict[str, Parameter]
    places: Int[np.ndarray, "segments slots"]

    def names(self, value: object) -> list[str]:
        """The names of what stands at one place of `model`: none if it is fixed."""
        if not isinstance(value, Slot):
            return []
        firsts = {own.flat[0]: name for name, own in Packing.of(self.parameters).places.items()}
        return [firsts[place] for place in dict.fromkeys(self.places[:, value.index]) if place >= 0]


def lay_out(
    components: Sequence[Component],
    offset: tuple[Value, Value],
    labels: Sequence[str],
    label: str | None = None,
    shared: str | Collection[str] | None = None,
    more: Mapping[str, Value] | None = None,
) -> Layout:
    """Name every `Parameter`. One that each segment has for itself ends in its ``[label]``.

    Args:
        components: The field.
        offset: Of the events from the sky.
        labels: Of the segments.
        label: Of the whole data set. It goes into the name of all that is not `shared`.
        shared: Names, or patterns with ``*``. By default, all that is not per segment.
        more: Further values by name, which become ``model.more``.
    """
    slots = _Slots()
    terms = tuple(_term(component, slots) for component in components)
    sources = [c for c in components if is_source(c)]
    west, north = (
        slots.add(f"offset.{axis}", value if sources else 0.0)
        for axis, value in zip(("west", "north"), offset, strict=True)
    )
    further = {name: slots.add(name, value) for name, value in more.items()} if more else None
    if not slots.parameters:
        raise InputError("no parameter is free: give at least one as a Parameter")
    # Free positions and free offsets would trade off: the first segment then sets the frame.
    pinned = [
        slot
        for axis, slot in enumerate((west, north))
        if getattr(offset[axis], "per_segment", False) and all_move(sources, axis)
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


@dataclass(frozen=True, eq=False, repr=False)
class DataSet:
    """The named parameters of a likelihood's data. Subclasses are pytrees.

    Attributes:
        start: A value for every free parameter, by name. Counts and offsets are near their best.
    """

    start: dict[str, Numbers]
    _mark: float
    """Any number that tells these events from others."""
    _declared: tuple[tuple[str, Parameter], ...] = field(metadata=STATIC)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every free parameter, with its bounds and its start, unless that is to be searched."""
        return {
            name: p if p.searched else p.starting_at(self.start[name]) for name, p in self._declared
        }

    @property
    def _packing(self) -> Packing:
        return Packing.of(dict(self._declared))

    def _own_values(self, values: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        """Those of `values` that it needs. It warns if other data were just given the same ones."""
        if missing := [name for name, _ in self._declared if name not in values]:
            raise InputError(f"no value for {', '.join(missing)}: begin with a copy of data.start")
        counts = [name for name, p in self._declared if p.per_segment and ".counts" in name]
        if merged := [name for name in counts if _given_to_other(name, values[name], self._mark)]:
            warnings.warn(_MERGED.format(merged[0]), JaxleakWarning, stacklevel=3)
        return {name: values[name] for name, _ in self._declared}


_last_given: dict[str, tuple[Callable[[], Any], Callable[[], Any]]] = {}


def _given_to_other(name: str, value: object, mark: Any) -> bool:
    """Whether this very object was last the value of `name` for data with another mark."""
    before = [held() for held in _last_given.get(name, ())]
    _last_given[name] = _held(value), _held(mark)
    if not before or before[0] is not value or before[1] is None or before[1] is mark:
        return False
    traced = any(isinstance(one, jax.core.Tracer) for one in (mark, before[1]))
    return traced or np.float32(mark) != np.float32(before[1])


def _held(value: object) -> Callable[[], Any]:
    """A reference that keeps no tracer alive."""
    return weakref.ref(value) if isinstance(value, jax.Array) else lambda: value


def check_distinct(args: Any) -> None:
    """Refuse data sets, anywhere in the pytree `args`, that share what should be their own."""
    marks: dict[str, np.float32] = {}
    for data in jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, DataSet)):
        for name, parameter in data._declared if isinstance(data, DataSet) else ():
            mark = np.asarray(data._mark, np.float32).flat[0]
            if parameter.per_segment and marks.setdefault(name, mark) != mark:
                raise InputError(_MERGED.format(name))


def all_move(sources: Sequence[Component], axis: int) -> bool:
    """Whether every one of `sources` has a free position along `axis`."""
    return all(
        isinstance(c, PointSource) and isinstance(c.position[axis], Parameter) for c in sources
    )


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

    def formula(self, prefix: str, formula: Formula | None) -> Formula | None:
        if formula is None:
            return None
        values = [self.add(f"{prefix}.{key}", value) for key, value in formula.parameters.items()]
        return type(formula).tree_unflatten(formula.tree_flatten()[1], values)


def polarization_laws(component: Component) -> dict[str, Any]:
    """The law of each part of a component, by the prefix of its parameters."""
    laws = {component.name: component.polarization}
    if isinstance(component, ImageSource):
        laws |= {f"{component.name}.{key}": law for key, (_, law) in component.regions.items()}
    return laws


def _term(component: Any, slots: _Slots) -> Term:
    name = component.name
    polarizations = tuple(slots.formula(*item) for item in polarization_laws(component).items())
    place = component.position if isinstance(component, PointSource) else (0.0, 0.0)
    term = Term(
        kind="sky" if is_source(component) else "flat",
        polarizations=polarizations,
        spectrum=slots.formula(name, component.spectrum),
        light_curve=slots.formula(name, component.light_curve),
        position=(slots.add(f"{name}.west", place[0]), slots.add(f"{name}.north", place[1])),
        counts=slots.add(f"{name}.counts", component.counts),
    )
    if isinstance(component, DetectorBackground):
        slope = slots.add(f"{name}.slope", component.slope)
        return replace(term, kind="detector", slope=slope, sunlit=bool(component.sunlit))
    return replace(term, kind="particle") if isinstance(component, ParticleBackground) else term


def formulas(model: Model) -> list[Formula]:
    """All spectra, light curves and polarization laws."""
    leaves = jax.tree.leaves(model, is_leaf=lambda leaf: isinstance(leaf, Formula))
    return [leaf for leaf in leaves if isinstance(leaf, Formula)]
