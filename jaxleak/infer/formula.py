"""Named parameters, and the formulas that give a component its spectrum, timing or polarization."""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.errors import InputError

COORDINATES = ("energy", "time", "phase", "x", "y")


Numbers = float | np.ndarray


@dataclass(frozen=True)
class Normal:
    """A Gaussian prior. A fit takes it as one more measurement, and compiles nothing for it."""

    mean: float
    sigma: float

    def __call__(self, value: Any) -> Any:
        """The log-density, up to a constant."""
        return -(((value - self.mean) / self.sigma) ** 2) / 2


@dataclass(frozen=True, eq=False)
class Parameter:
    """A free parameter. A plain number in its place is a fixed one.

    A search tries values all over the range, and starts a fit from the best few. One parameter gets
    a grid, which is refined until the likelihood is smooth on it; a warning says if that fails.
    Several parameters of one formula share their trial points, which can miss a narrow maximum.

    Attributes:
        start: Where the fit starts. Without it, a bounded range is searched. An array makes each
            of its elements free, within the same bounds.
        lower: Smallest value allowed.
        upper: Largest value allowed.
        name: Its name in results, by default ``"component.keyword"``. Parameters with the same
            name are one parameter.
        per_segment: Whether each segment (one detector at one roll) has a value of its own.
        periodic: Whether `lower` and `upper` are one period of an angle or phase, not bounds.
        prior: A JAX function of the value that gives its log-density, up to a constant. Fits and
            samplers add it to the log-likelihood. It gets an array whole, and its terms are
            summed. Without it, the prior is flat within the bounds.
    """

    start: Numbers | None = None
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    name: str | None = None
    per_segment: bool = False
    periodic: bool = False
    prior: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise InputError(f"{self} has no allowed value: give lower <= upper")
        if self.start is not None and not isinstance(self.start, jax.core.Tracer):
            start = self.__dict__["start"] = _numbers("a parameter's start", self.start)
            if np.any(start < self.lower) or np.any(start > self.upper):
                raise InputError(
                    f"a parameter starts outside its bounds, {self.lower:g} to {self.upper:g}: "
                    "move the start or the bounds"
                )
        if self.periodic and not 0 < self.upper - self.lower < math.inf:
            raise InputError("a periodic parameter needs its period: give lower and upper")
        if not (self.prior is None or (callable(self.prior) and isinstance(self.prior, Hashable))):
            raise InputError(
                f"the prior {self.prior!r:.40} is not a function: give one that returns the "
                "log-density of a value"
            )

    def _key(self) -> tuple[object, ...]:
        traced = isinstance(self.start, jax.core.Tracer)
        start = id(self.start) if traced else np.asarray(self.start, float).tobytes()
        options = self.name, self.per_segment, self.periodic, self.prior
        return start, self.shape, self.lower, self.upper, *options

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameter) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.start, "shape", ())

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

    def wrapped(self, value: Numbers) -> Numbers:
        """`value`, within the period if there is one."""
        period = self.upper - self.lower
        return (value - self.lower) % period + self.lower if self.periodic else value

    def starting_at(self, value: ArrayLike) -> Self:
        """This parameter with `value`, moved inside its bounds, as its start."""
        start: Any = value if isinstance(value, jax.core.Tracer) else np.asarray(value, float)
        return replace(self, start=start.clip(self.lower, self.upper))

    @property
    def guess(self) -> Numbers:
        """The start, else the middle of the range, else a value inside the one bound, else 0."""
        if self.start is not None:
            return self.start
        if self.bounded:
            return (self.lower + self.upper) / 2
        return min(max(0.0, self.lower + 1), self.upper - 1)


Value = Numbers | Parameter


def check_value(name: str, value: object) -> Value:
    """`value` as a `Parameter`, a finite float, or an array of them."""
    return value if isinstance(value, Parameter) else _numbers(name, value)


def guess(value: Value) -> Numbers:
    """A fixed value, or a free one's first."""
    return value.guess if isinstance(value, Parameter) else value


def _numbers(name: str, value: object) -> Numbers:
    array = np.asarray(value)
    plain = array.dtype.kind in "biuf" and not str(getattr(value, "unit", ""))
    if not plain or not (array.size and np.isfinite(array).all()):
        shown = " ".join(repr(value).split())
        raise InputError(
            f"{name} is {shown:.40}: give a number (finite, without a unit) or an array of them"
        )
    return array.astype(float) if array.ndim else float(array)


@dataclass(frozen=True)
class Packing:
    """How named numbers and arrays lie, one after another, in one vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, named: Mapping[str, Value]) -> Self:
        return cls(tuple((name, np.shape(guess(value))) for name, value in named.items()))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    @property
    def places(self) -> dict[str, np.ndarray]:
        """Where each name's numbers lie, in its shape."""
        return {name: np.asarray(own) for name, own in self.unpack(np.arange(self.size)).items()}

    @property
    def labels(self) -> list[str]:
        """A name for each number: ``q`` for a single one, ``q[2, 3]`` in an array."""
        return [
            f"{name}{list(index) or ''}"
            for name, shape in self.shapes
            for index in np.ndindex(shape)
        ]

    def pack(self, values: Mapping[str, ArrayLike]) -> Float[Array, " n"]:
        """The vector, in JAX."""
        for name, shape in self.shapes:
            if jnp.shape(values[name]) != shape:
                raise InputError(f"{name} has shape {jnp.shape(values[name])}: give {shape}")
        return jnp.concatenate([jnp.ravel(values[name]) for name, _ in self.shapes], dtype=float)

    def spread(self, each: Mapping[str, ArrayLike]) -> np.ndarray:
        """A vector on the host. One number fills all places of its name."""
        return np.concatenate([np.broadcast_to(each[n], shape).ravel() for n, shape in self.shapes])

    def unpack(self, vector: Any) -> dict[str, Any]:
        """The last axis of a NumPy or JAX array, by name and in each name's shape."""
        values, first = {}, 0
        for name, shape in self.shapes:
            last = first + math.prod(shape)
            values[name] = vector[..., first:last].reshape(vector.shape[:-1] + shape)
            first = last
        return values


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False)
class Formula:
    """A JAX function of event coordinates, with its parameters.

    The function's arguments are matched by name. `energy` (keV), `time` (seconds since the
    epoch), `phase` (turns), `x` and `y` (arcsec west and north of the field's centre) are arrays
    that broadcast together. Every other argument is a keyword given here, as a number or a
    `Parameter`::

        Formula(lambda energy, kt: jnp.exp(-energy / kt) / energy, kt=Parameter(3.0, 0.1, 100))

    Attributes:
        function: The function, written with ``jax.numpy``.
        coordinates: The names of the coordinates that it takes.
        parameters: Its other arguments, by name.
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
        try:
            return self.function(
                **self.parameters | {n: arguments[n] for n in wanted if n in arguments}
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            name = getattr(self.function, "__name__", "function").strip("<>")
            raise InputError(
                f"the function {name}({', '.join(wanted)}) uses NumPy, math or `if` on its "
                "arguments, which JAX cannot differentiate: write it with jax.numpy (jnp.cos, "
                "jnp.where)"
            ) from None

    def _at(self, coordinates: Mapping[str, Any]) -> Any:
        """The function at those it takes, so that a parameter may be called `phase` or `energy`."""
        return self(**{name: coordinates[name] for name in self.coordinates})

    def tree_flatten(self) -> tuple[list[Any], Any]:
        static = (self.function, self.coordinates, tuple(self.parameters))
        return list(self.parameters.values()), static

    @classmethod
    def tree_unflatten(cls, static: Any, values: Any) -> Self:
        formula = object.__new__(cls)
        parameters = dict(zip(static[2], values, strict=True))
        formula.__dict__.update(function=static[0], coordinates=static[1], parameters=parameters)
        return formula


def map_parameters(function: Callable[[str, Parameter], Any], tree: Any) -> Any:
    """`tree` with ``function(keyword, parameter)`` in place of each `Parameter`."""

    def one(keyword: str, value: Any) -> Any:
        return function(keyword, value) if isinstance(value, Parameter) else value

    def visit(path: tuple[Any, ...], leaf: Any) -> Any:
        if not isinstance(leaf, Formula):
            return one(getattr(path[-1], "name", ""), leaf)
        values = [one(*item) for item in leaf.parameters.items()]
        return Formula.tree_unflatten(leaf.tree_flatten()[1], values)

    return jax.tree.map_with_path(visit, tree, is_leaf=lambda leaf: isinstance(leaf, Formula))
