"""The options of an unbinned fit, checked."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from jaxleak.errors import InputError
from jaxleak.field.components import FREE_OFFSET
from jaxleak.field.options import StretchLike, check_stretch
from jaxleak.infer.components import (
    check_pair,
)
from jaxleak.infer.formula import Value
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import Center, as_arcsec, as_center
from jaxleak.model.params import Scale, check_model


@dataclass(frozen=True, eq=False)
class EventOptions:
    """`prepare_events` describes most of them.

    Attributes:
        complete: Whether to add any particles, and to free what can be measured of the background.
        origin: The position from which offsets count, if it is settled already.
    """

    center: Center | None = None
    radius: float | None = None
    band: tuple[float, float] | None = None
    psf: PSFLike = "compact"
    model: str = "taylor"
    scale: Scale = None
    offset: tuple[Value, Value] = FREE_OFFSET
    blur: float | None = None
    point_radius: float = 4.0
    epoch: float | None = None
    leakage: bool = True
    psf_stretch: StretchLike = None
    label: str | None = None
    shared: str | Collection[str] | None = None
    complete: bool = False
    origin: Center | None = None

    def __post_init__(self) -> None:
        check_model(self.model)
        check_stretch(self.psf_stretch)
        checked = self.__dict__
        checked.update({n: as_arcsec(checked[n], n) for n in ("radius", "blur", "point_radius")})
        checked["offset"] = check_pair("offset", self.offset)
        checked["center"] = None if self.center is None else as_center(self.center)
        if self.blur is not None and not 0 <= self.blur <= 15:
            raise InputError(
                f"the blur is {self.blur} arcsec: give one from 0 to 15, or None to measure it"
            )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Those of a function's `arguments`, as ``locals()`` gives them, that are options."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})
