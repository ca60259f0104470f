"""Named parameters, and the formulas that give a component its spectrum, timing or polarization."""

import inspect
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import jax

from jaxleak.errors import InputError

COORDINATES = ("energy", "time", "phase", "x", "y")


@dataclass(frozen=True)
class Parameter:
    """A free parameter. A plain number in its place is a fixed one.

    Attributes:
        start: Where the fit starts. Without it, a bounded range is searched.
        lower: Smallest value allowed.
        upper: Largest value allowed.
        name: Its name in results, by default ``"component.keyword"``. Parameters with the same
            name are one parameter.
        per_segment: Whether each segment (one detector at one roll) has a value of its own.
        periodic: Whether `lower` and `upper` are one period of an angle or phase, not bounds.
    """

    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    name: str | None = None
    per_segment: bool = False
    periodic: bool = False

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise InputError(f"{self} has no allowed value: give lower <= upper")
        start = self.start
        if start is not None and not (math.isfinite(start) and self.lower <= start <= self.upper):
            raise InputError(f"{self} starts outside its bounds: move the start or the bounds")
        if self.periodic and not 0 < self.upper - self.lower < math.inf:
            raise InputError("a periodic parameter needs its period: give lower and upper")

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.upper - self.lower)

    @property
    def limits(self) -> tuple[float, float]:
        """The values that a fit may not pass. A periodic parameter has none."""
        return (-math.inf, math.inf) if self.periodic else (self.lower, self.upper)

    @property
    def searched(self) -> bool:
        """Whether a fit looks through the whole range for its start."""
        return self.start is None and self.bounded

    def wrapped(self, value: Any) -> Any:
        """`value`, within the period if there is one."""
        period = self.upper - self.lower
        return (value - self.lower) % period + self.lower if self.periodic else value

    def starting_at(self, value: float) -> Self:
        """This parameter with `value`, moved inside its bounds, as its start."""
        return replace(self, start=min(max(float(value), self.lower), self.upper))

    @property
    def guess(self) -> float:
        """The start, else the middle of the range, else a value inside the one bound, else 0."""
        if self.start is not None:
            return float(self.start)
        if self.bounded:
            return (self.lower + self.upper) / 2
        return min(max(0.0, self.lower + 1), self.upper - 1)


Value = float | Parameter


def check_value(name: str, value: Any) -> Value:
    """`value` as a `Parameter` or a finite float."""
    if isinstance(value, Parameter):
        return value
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise InputError(f"{name} is {value!r}: give a number to fix it, or a Parameter to fit it")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False)
class Formula:
    """A JAX function of event coordinates, with its parameters.

    The function's arguments are matched by name. `energy` (keV), `time` (seconds since the
    epoch), `phase` (turns), `x` and `y` (arcsec west and north of the field's centre) are arrays
    that broadcast together. Every other argument is a keyword given here, as a number or a
    `Parameter`::

        Formula(lambda energy, kt: jnp.exp(-energy / kt) / energy, kt=Parameter(3.0, 0.1, 100))
    """

    function: Callable[..., Any]
    coordinates: tuple[str, ...]
    parameters: dict[str, Any]

    def __init__(self, function: Callable[..., Any], /, **parameters: Value) -> None:
        if not callable(function):
            raise InputError(f"{function!r} is not a function: give one, or a Formula")
        signature = inspect.signature(function)
        coordinates = tuple(n for n in COORDINATES if n in signature.parameters.keys() - parameters)
        try:
            signature.bind(**dict.fromkeys(coordinates), **parameters)
        except TypeError as error:
            raise InputError(
                f"the formula cannot be called ({error}): each argument must be a keyword of "
                f"Formula, or one of {', '.join(COORDINATES)}"
            ) from None
        values = {name: check_value(name, value) for name, value in parameters.items()}
        self.__dict__.update(function=function, coordinates=coordinates, parameters=values)

    def __call__(self, **arguments: Any) -> Any:
        """The function at these coordinates. Keywords may also replace parameters."""
        wanted = (*self.coordinates, *self.parameters)
        return self.function(
            **self.parameters | {n: arguments[n] for n in wanted if n in arguments}
        )

    def tree_flatten(self) -> tuple[list[Any], Any]:
        static = (self.function, self.coordinates, tuple(self.parameters))
        return list(self.parameters.values()), static

    @classmethod
    def tree_unflatten(cls, static: Any, values: Any) -> Self:
        formula = object.__new__(cls)
        parameters = dict(zip(static[2], values, strict=True))
        formula.__dict__.update(function=static[0], coordinates=static[1], parameters=parameters)
        return formula
