"""Astropy quantities as plain numbers, without importing astropy."""

from typing import TypeVar, cast

from jaxleak.errors import InputError

Value = TypeVar("Value")


def in_unit(value: Value, unit: str) -> Value:
    """A quantity, or a tuple or list that holds some, in `unit`. All else stays as it is."""
    if isinstance(value, tuple | list) and len(value) < 100:
        items = [in_unit(item, unit) for item in value]
        changed = any(new is not old for new, old in zip(items, value, strict=True))
        return cast(Value, tuple(items) if changed else value)
    if not hasattr(value, "to_value"):
        return value
    try:
        return value.to_value(unit)
    except (TypeError, ValueError):
        raise InputError(
            f"cannot use {value!s:.40} here: give {unit}, or another unit of that kind"
        ) from None
