"""From a user's components to a model whose free parameters have names and places."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxleak.errors import InputError
from jaxleak.infer.components import (
    Component,
    ImageSource,
    ParticleBackground,
    PointSource,
    is_source,
)
from jaxleak.infer.events.tables import Model, Slot, Term
from jaxleak.infer.formula import Formula, Parameter, Value


class Layout(NamedTuple):
    """A model, its free parameters by name, and each segment's slots as places among them."""

    model: Model
    parameters: dict[str, Parameter]
    places: Int[np.ndarray, "segments slots"]


def lay_out(
    components: Sequence[Component], offset: tuple[Value, Value], labels: Sequence[str]
) -> Layout:
    """Name every `Parameter`. One that each segment has for itself ends in ``[label]``."""
    slots = _Slots()
    terms = tuple(_term(component, slots) for component in components)
    sources = [c for c in components if is_source(c)]
    west, north = (
        slots.add(f"offset.{axis}", value if sources else 0.0)
        for axis, value in zip(("west", "north"), offset, strict=True)
    )
    # Free positions and free offsets would trade off: the first segment then sets the frame.
    pinned = [
        slot.index
        for axis, slot in enumerate((west, north))
        if isinstance(slot, Slot) and offset[axis].per_segment and all_move(sources, axis)  # type: ignore[union-attr]
    ]
    if not slots.parameters:
        raise InputError("no parameter is free: give at least one as a Parameter")

    parameters: dict[str, Parameter] = {}
    index = np.full((len(labels), len(slots.parameters)), -1, np.int32)
    for slot, (stem, parameter) in enumerate(slots.parameters.items()):
        for s, label in enumerate(labels):
            if s > 0 or slot not in pinned:
                name = f"{stem}[{label}]" if parameter.per_segment else stem
                parameters.setdefault(name, parameter)
                index[s, slot] = list(parameters).index(name)
    return Layout(Model(terms, (west, north)), parameters, index)


def all_move(sources: Sequence[Component], axis: int) -> bool:
    """Whether every one of `sources` has a free position along `axis`."""
    return all(
        isinstance(c, PointSource) and isinstance(c.position[axis], Parameter) for c in sources
    )


class _Slots:
    def __init__(self) -> None:
        self.parameters: dict[str, Parameter] = {}
        self._unnamed: set[str] = set()

    def add(self, default_name: str, value: Value) -> Slot | float:
        if not isinstance(value, Parameter):
            return value
        if value.lower == value.upper:
            return float(value.lower)
        name = value.name or default_name
        if value.name is None:
            if name in self._unnamed:
                raise InputError(f"two parameters are called {name}: give one a name of its own")
            self._unnamed.add(name)
        parameter = replace(value, name=None)
        if self.parameters.setdefault(name, parameter) != parameter:
            raise InputError(f"{name} has two starts or ranges: share one Parameter object")
        return Slot(list(self.parameters).index(name))

    def formula(self, prefix: str, formula: Formula | None) -> Any:
        if formula is None:
            return None
        values = [self.add(f"{prefix}.{key}", value) for key, value in formula.parameters.items()]
        return Formula.tree_unflatten(formula.tree_flatten()[1], values)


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
    flat = "particle" if isinstance(component, ParticleBackground) else "flat"
    return Term(
        kind="sky" if is_source(component) else flat,
        polarizations=polarizations,
        spectrum=slots.formula(name, component.spectrum),
        light_curve=slots.formula(name, component.light_curve),
        position=(slots.add(f"{name}.west", place[0]), slots.add(f"{name}.north", place[1])),
        counts=slots.add(f"{name}.counts", component.counts),
    )


def formulas(model: Model) -> list[Formula]:
    """All spectra, light curves and polarization laws."""
    leaves = jax.tree.leaves(model, is_leaf=lambda leaf: isinstance(leaf, Formula))
    return [leaf for leaf in leaves if isinstance(leaf, Formula)]
