"""Where the circle of events lies, and from where the offsets count."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.field.components import FREE_OFFSET
from jaxleak.infer.components import (
    Component,
    ImageSource,
    PointSource,
    is_source,
)
from jaxleak.infer.events.kernels import REACH
from jaxleak.infer.formula import Parameter, Value, guess
from jaxleak.infer.slots import all_move
from jaxleak.io.sky import Center, as_center


def event_circle(
    parts: Sequence[Component], center: Center | None
) -> tuple[Center | None, float | None]:
    """The centre if it is known, and the radius to aim for."""
    if images := [part.intensity for part in parts if isinstance(part, ImageSource)]:
        if any(isinstance(image, Parameter) for image in images):
            raise InputError("an unbinned fit holds its images: use prepare_maps to free one")
        side = images[0].pixel * max(images[0].data.shape)
        return center or images[0].center, max(60.0, side / 2)
    points = [part for part in parts if isinstance(part, PointSource)]
    if center is None and points and all(point.ra is not None for point in points):
        center = as_center((points[0].ra, points[0].dec))
    return center, None


def counts_from_target(parts: Sequence[Component], offset: tuple[Value, Value]) -> bool:
    """Whether nothing but the free offsets says where the sources lie."""
    points = [part for part in parts if isinstance(part, PointSource)]
    unplaced = all(point.ra is None for point in points)
    return offset == FREE_OFFSET and unplaced and not any(all_move(points, a) for a in (0, 1))


def shifted_offset(
    offset: tuple[Value, Value], shift: Float[np.ndarray, " 2"]
) -> tuple[Value, Value]:
    """Free offsets, with their ranges moved."""
    west, north = (
        replace(one, lower=one.lower + step, upper=one.upper + step)
        if isinstance(one, Parameter)
        else one
        for one, step in zip(offset, shift.tolist(), strict=True)
    )
    return west, north


def fixed_offset(field: Sequence[Component], offset: tuple[Value, Value]) -> list[float | None]:
    """The offset along each axis, or None where the counts are to find it."""
    sources = [c for c in field if is_source(c)]
    if np.abs(np.array([guess(value) for value in offset])).max() > REACH:
        raise InputError(f"an offset is at most {REACH:.0f} arcsec: move the sources instead")
    return [
        None
        if all_move(sources, axis) or (isinstance(value, Parameter) and value.start is None)
        else float(guess(value))
        for axis, value in enumerate(offset)
    ]
