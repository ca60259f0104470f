"""Reading the words of an option as numbers, angles and shapes."""

import argparse
import math
from collections.abc import Sequence
from typing import Literal

from jaxleak.errors import InputError


def number(text: str) -> float:
    """An argparse type: a finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def positive(text: str) -> float:
    """An argparse type: a number above zero."""
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text} must be above zero")
    return value


def whole(text: str) -> int:
    """An argparse type: a whole number from zero up, also as 1e6."""
    if (value := number(text)) < 0 or not value.is_integer():
        raise argparse.ArgumentTypeError(f"{text} must be a whole number, zero or more")
    return int(value)


def number_or_word(text: str) -> float | str:
    """An argparse type: a number, or else the word as it is."""
    try:
        return float(text)
    except ValueError:
        return text


def parse_roll(words: Sequence[str] | None) -> float | dict[int, float] | None:
    """``--roll`` in radians: the spacecraft's angle, or an angle per detector."""
    if words is None:
        return None
    items = [item.partition("=") for item in " ".join(words).replace(",", " ").split()]
    try:
        if len(items) == 1 and not items[0][1]:
            return math.radians(number(items[0][0]))
        if len(items) == 3 and not any(sign for _, sign, _ in items):
            return {du: math.radians(number(item[0])) for du, item in enumerate(items, start=1)}
        rolls = {int(du): math.radians(number(angle)) for du, _, angle in items}
        if len(rolls) == len(items) and rolls and set(rolls) <= {1, 2, 3}:
            return rolls
    except (ValueError, argparse.ArgumentTypeError):
        pass
    raise InputError(
        f"cannot read --roll {' '.join(words)}; give the spacecraft's angle in degrees, "
        "or one angle per detector as 1=157.4 2=37.4 3=277.4"
    )


def parse_scale(words: Sequence[str] | None) -> tuple[float, float] | Literal["paper"] | None:
    """``--scale`` as the keyword `scale` takes it."""
    if words is None or list(words) == ["paper"]:
        return None if words is None else "paper"
    try:
        a, b = map(positive, words)
    except (ValueError, argparse.ArgumentTypeError):
        raise InputError(
            f"cannot read --scale {' '.join(words)}; give two positive numbers, or 'paper'"
        ) from None
    return a, b


def parse_shape(words: Sequence[str]) -> float | str | tuple[float | str, ...]:
    """A radius, the radii of an annulus, or the name of a region file."""
    values = tuple(map(number_or_word, words))
    return values[0] if len(values) == 1 else values
