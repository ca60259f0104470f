"""What the data of both likelihoods share: named free parameters, and named held values."""

import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxleak.errors import InputError, JaxleakWarning
from jaxleak.infer.formula import Numbers, Packing, Parameter
from jaxleak.infer.shapes import STATIC
from jaxleak.infer.terms import SegmentModel
from jaxleak.model.canvas import Canvas

_MERGED = (
    "two different data sets both call a parameter {}, which gives them one value: prepare each "
    'with a label of its own, such as label="a" and label="b"'
)


@dataclass(frozen=True, eq=False, repr=False)
class DataSet:
    """The data of a likelihood, with their model. Subclasses are pytrees.

    Attributes:
        start: A value for every free parameter, by name. Counts and offsets are near their best.
    """

    start: dict[str, Numbers]
    _declared: tuple[tuple[str, Parameter], ...] = field(metadata=STATIC)
    _mark: float
    """Any number that tells these events from others."""
    _segments: list[SegmentModel]
    _canvas: Canvas
    _held: dict[str, Array]
    _held_names: tuple[tuple[tuple[str, str], ...], ...] = field(metadata=STATIC)
    """For each segment: what `changed` calls each of its held values, and its name here."""

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each free `Parameter` by name, with its bounds, and its start if it has one."""
        return {
            name: p if p.searched else p.starting_at(self.start[name]) for name, p in self._declared
        }

    @property
    def held(self) -> dict[str, Array]:
        """The fixed parts of the model, by name.

        Give the likelihood a value, or a fit a `Parameter`, under one of these names to replace
        that part. ``[du1]`` stands for any segment or detector, and ``NAME`` for a component.

        - ``roll[du1]`` is the roll in radians.
        - ``blur[du1]`` is the σ of the aspect blur in arcsec.
        - ``psf.gaussians[du1]`` and ``psf.wings[du1]`` are the tables of a `CompactPSF`.
        - ``psf.image[du1]`` is the image of an `ImagePSF`.
        - ``psf_stretch`` is the strength of the PSF's stretch. It is absent if the model has none,
          so prepare the data with ``psf_stretch=1`` to free it.
        - ``scale_factors`` multiply the scales (a, b). They are exact for the Taylor model, and of
          first order for the exact one.
        - ``NAME.hardness[du1]`` are the two coefficients that change a measured spectrum.
        - ``NAME.intensity`` is the image of an `ImageSource`. Only its shape matters, not its sum.
        - ``NAME.q_map`` and ``NAME.u_map`` are maps that are added to its q and u.
        """
        return dict(self._held)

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

    def _changes(self, values: Mapping[str, ArrayLike]) -> list[dict[str, ArrayLike]]:
        """For each segment, those of `values` that replace a held one, as `changed` takes them."""
        for name in self._held.keys() & values.keys():
            if jnp.shape(values[name]) != (shape := jnp.shape(self._held[name])):
                raise InputError(f"{name} has shape {jnp.shape(values[name])}: give {shape}")
        given = {key for own in self._held_names for key, name in own if name in values}
        return [
            {key: values.get(name, self._held[name]) for key, name in own if key in given}
            for own in self._held_names
        ]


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
