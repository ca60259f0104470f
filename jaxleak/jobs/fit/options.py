"""The options of an unbinned fit, checked."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.components import FREE_OFFSET
from jaxleak.field.options import FieldOptions
from jaxleak.field.setup import MAX_BLUR
from jaxleak.infer.components import check_pair
from jaxleak.infer.events.kernels import REACH
from jaxleak.infer.formula import guess


@dataclass(frozen=True, eq=False)
class EventOptions(FieldOptions):
    """`prepare_events` describes most of them.

    Attributes:
        complete: Whether to add any particles, and to free the background's slope.
    """

    radius: float | None = None
    epoch: float | None = None
    label: str | None = None
    shared: str | Collection[str] | None = None
    complete: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        offset = check_pair("offset", FREE_OFFSET if self.offset is None else self.offset)
        object.__setattr__(self, "offset", offset)
        if self.blur is not None and not 0 <= self.blur <= MAX_BLUR:
            raise InputError(
                f"the blur is {self.blur} arcsec: give one from 0 to 15, or None to measure it"
            )
        if any(np.abs(guess(value)) > REACH for value in offset):
            raise InputError(f"an offset is at most {REACH:.0f} arcsec: move the sources instead")
