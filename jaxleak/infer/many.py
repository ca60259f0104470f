"""One fit, repeated over many data sets: batched with ``vmap``, and shared out over devices.

Each fit is Newton's method on the autodiff Hessian, which its errors need anyway. It ends in a
few steps, so a batch waits little for its slowest member.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxleak.errors import InputError
from jaxleak.infer.devices import collect, to_host
from jaxleak.infer.fitted import (
    DENSE,
    SINGULAR,
    TOLERANCE,
    Ranges,
    Vector,
    named_values,
    split_parameters,
)
from jaxleak.infer.formula import Packing, Parameter, Value
from jaxleak.infer.maximum import STRIDE, compiled, invert, trial_points
from jaxleak.progress import stage

_STEPS, _STARTS = 100, 3
_NUMBERS, _LARGEST_BATCH = 2**17, 64  # of the data in one device's batch; and fits in it

_dot = partial(jnp.dot, precision="highest")


@dataclass(frozen=True, eq=False, repr=False)
class ManyFits:
    """The maxima of one likelihood for many data sets. Each array has a row for each set.

    Attributes:
        values: The best values of each free parameter, by name.
        errors: Their standard deviations, from the Hessian. Infinite where the data leave one open.
        log_likelihood: Its value at each maximum.
        gain: How far that lies above its value at the parameters' starts. For a start that is
            the null hypothesis, twice the gain is the statistic of the likelihood-ratio test.
        converged: Which fits reached a maximum.
    """

    values: dict[str, Float[np.ndarray, "sets ..."]]
    errors: dict[str, Float[np.ndarray, "sets ..."]]
    log_likelihood: Float[np.ndarray, " sets"]
    gain: Float[np.ndarray, " sets"]
    converged: Bool[np.ndarray, " sets"]

    def __len__(self) -> int:
        return len(self.converged)

    def __repr__(self) -> str:
        width = max(map(len, self.values))
        rows = [
            f"  {name:<{width}}  mean {own.mean():.6g}, spread {own.std():.3g}, "
            f"median error {np.median(self.errors[name]):.3g}"
            for name, own in self.values.items()
        ]
        return "\n".join([f"ManyFits: {self.converged.sum()} of {len(self)} converged", *rows])


class Objective(NamedTuple):
    """A log-likelihood of (vector, data set, args); and its value, gradient and Hessian."""

    function: Callable[[Array, Any, Any], Array]
    derivatives: Callable[[Array, Any, Any], tuple[Array, Array, Array]]


def fit_many(
    log_likelihood: Callable[..., Array],
    parameters: Mapping[str, Value],
    data: Any,
    *args: Any,
    trials: int | None = None,
    seed: int = 0,
) -> ManyFits:
    """Maximize ``log_likelihood(values, one_set, *args)`` for each of many data sets.

    The fits run in batches on all devices, and each process takes its share of them.

    Args:
        log_likelihood: A JAX function, as for `fit_likelihood`.
        parameters: A `Parameter` for each free value, and a number for each fixed one.
        data: The data sets, all of one shape: a list of pytrees, or one whose arrays have a row
            for each set. Or a function that draws one set with the NumPy generator it is given.
        args: Pytrees of arrays that all the fits share.
        trials: How many sets such a function is to draw.
        seed: Makes its draws repeatable, on any number of devices and processes.
    """
    free, fixed = split_parameters(parameters)
    if callable(data):
        count, one_set = trials, partial(seeded, data, seed)
    elif trials is not None:
        raise InputError(
            "trials counts the sets that a function draws: leave it out for given ones"
        )
    elif isinstance(data, list):
        count, one_set = len(data), data.__getitem__  # type: ignore[assignment]
    else:
        arrays = jax.tree.map(np.asarray, data)
        if (
            len(lengths := {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}) != 1
            or () in lengths
        ):
            raise InputError(
                "the data need a row for each set: give arrays of one length, or a list"
            )
        (count,), one_set = lengths.pop(), lambda n: jax.tree.map(lambda leaf: leaf[n], arrays)  # type: ignore[assignment]
    objective = _objective(log_likelihood, Packing.of(free))
    return fit_each(objective, free, Ranges.of(free).start, one_set, count, (fixed, args))


def seeded(draw: Callable[[np.random.Generator], Any], seed: int, index: int) -> Any:
    return draw(np.random.default_rng([seed, index]))


@lru_cache(maxsize=16)
def _objective(log_likelihood: Callable[..., Array], packing: Packing) -> Objective:
    def of_one_set(function: Callable[[Array, Any], Any]) -> Callable[[Array, Any, Any], Any]:
        return lambda theta, own, shared: function(theta, (shared[0], (own, *shared[1])))

    return Objective(*map(of_one_set, compiled(log_likelihood, packing)))


def fit_each(
    objective: Objective,
    parameters: Mapping[str, Parameter],
    start: Vector,
    one_set: Callable[[int], Any],
    count: int | None,
    args: Any,
) -> ManyFits:
    """Fit ``one_set(n)`` for each n below `count`, from `start` or from the best of a search."""
    if not (isinstance(count, int | np.integer) and count > 0):
        raise InputError(f"cannot fit {count!r:.40} data sets: give a positive number of trials")
    if len(start) > DENSE:
        raise InputError(f"many fits at once free at most {DENSE} numbers: use fit_likelihood")
    ranges, mesh = Ranges.of(parameters), Mesh(np.array(jax.local_devices()), ("fits",))
    searched = np.flatnonzero(ranges.searched).tolist()
    points = trial_points(parameters, start, searched) if searched else start[None]
    limits = _Limits(
        ranges.lower,
        ranges.upper,
        ranges.scale(start),
        np.where(ranges.searched, STRIDE * ranges.width, np.inf),
    )
    shared = jax.tree.map(_local, (start, points, limits, args))
    shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))

    each = -(-count // jax.process_count())
    own = np.minimum(jax.process_index() * each + np.arange(each), count - 1)
    first = one_set(int(own[0]))
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(first))
    size = mesh.size * int(np.clip(_NUMBERS // max(numbers, 1), 1, _LARGEST_BATCH))
    parts = []
    with stage("Fitting", each) as bar:
        for batch in np.split(own, range(size, each, size)):
            sets = [first if n == own[0] else one_set(int(n)) for n in batch]
            stacked = _stack([first, *sets, *sets[-1:] * (size - len(sets))])
            stacked = jax.device_put(stacked, NamedSharding(mesh, PartitionSpec("fits")))
            parts.append(jax.device_get(_fit_batch(objective, stacked, *shared)))
            bar.update(len(batch))

    def joined(*leaves: np.ndarray) -> np.ndarray:
        return np.concatenate(collect(np.concatenate(leaves)[:each]))[:count]

    ends, firsts = jax.tree.map(joined, *parts)
    return _result(ends, firsts, parameters)


def _local(leaf: Any) -> Any:
    return to_host(leaf) if isinstance(leaf, jax.Array) else leaf


def _stack(sets: Sequence[Any]) -> Any:
    """All but the first, which is there to hold them to its shape."""
    try:
        return jax.tree.map(lambda *leaves: np.stack([*map(_local, leaves)])[1:], *sets)
    except ValueError:
        raise InputError(
            "the data sets differ in shape or in their model: pad them alike, or fit each apart"
        ) from None


class _Limits(NamedTuple):
    lower: Any
    upper: Any
    scale: Any
    stride: Any


class _Point(NamedTuple):
    theta: Array
    value: Array
    gradient: Array
    information: Array
    step: Array
    """Newton's, in the numbers that are not pressed against a bound."""
    converged: Array


@partial(jax.jit, static_argnums=0)
def _fit_batch(
    objective: Objective, sets: Any, start: Array, points: Array, limits: _Limits, args: Any
) -> tuple[_Point, Array]:
    def fit(own: Any) -> tuple[_Point, Array]:
        def climb(theta: Array) -> tuple[_Point, Array]:
            return _climb(lambda at: objective.derivatives(at, own, args), theta, limits)

        if len(points) == 1:
            return climb(start)
        values = lax.map(lambda at: objective.function(at, own, args), jnp.vstack([start, points]))
        best = lax.top_k(jnp.nan_to_num(values[1:], nan=-jnp.inf), _STARTS)[1]
        ends, _ = lax.map(climb, points[best])
        winner = jnp.argmax(jnp.nan_to_num(ends.value, nan=-jnp.inf) + 0.1 * ends.converged)
        return jax.tree.map(lambda leaf: leaf[winner], ends), values[0]

    return jax.vmap(fit)(sets)


def _climb(
    derivatives: Callable[[Array], tuple[Array, Array, Array]], theta: Array, limits: _Limits
) -> tuple[_Point, Array]:
    """The maximum uphill from `theta`, and the value there was at first."""

    def visit(theta: Array) -> _Point:
        value, gradient, hessian = derivatives(theta)
        free = ~(
            (theta <= limits.lower) & (gradient <= 0) | (theta >= limits.upper) & (gradient >= 0)
        )
        unit = free * (jnp.abs(jnp.diag(hessian)) + limits.scale**-2.0) ** -0.5
        curvature, vectors = jnp.linalg.eigh(jnp.diag(1.0 - free) - hessian * jnp.outer(unit, unit))
        vectors *= unit[:, None]
        vague = jnp.sum((vectors / limits.scale[:, None]) ** 2, axis=0)
        basis = vectors / jnp.sqrt(jnp.maximum(jnp.abs(curvature) + vague, SINGULAR))
        pull = _dot(gradient, basis)
        # The parameters themselves are rounded, which no step can mend.
        rounding = 2 * epsilon * jnp.sqrt(jnp.sum(theta**2 * jnp.abs(jnp.diag(hessian))))
        converged = jnp.linalg.norm(pull) < TOLERANCE + rounding
        return _Point(theta, value, gradient, -hessian, _dot(basis, pull), converged)

    def advance(state: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        here, first, length, count = state
        move = length * here.step
        move /= jnp.maximum(jnp.max(jnp.abs(move) / limits.stride), 1.0)
        trial = visit(jnp.clip(here.theta + move, limits.lower, limits.upper))
        # Over a short step round-off can hide the rise, so the slopes decide.
        before, after = (_dot(one.gradient, trial.theta - here.theta) for one in (here, trial))
        better = jnp.where(jnp.abs(before) < 1, after >= -0.5 * before, trial.value > here.value)
        better = (better & jnp.isfinite(trial.step).all()) | (count == 0)
        return (
            jax.tree.map(partial(jnp.where, better), trial, here),
            jnp.where(count == 0, trial.value, first),
            jnp.where(better, jnp.minimum(2 * length, 1.0), length / 3),
            count + 1,
        )

    def running(state: tuple[_Point, Array, Array, Array]) -> Array:
        return ~state[0].converged & (state[3] < _STEPS) & jnp.isfinite(state[0].step).all()

    epsilon, zero = jnp.finfo(theta.dtype).eps, jnp.zeros((), theta.dtype)
    blank = _Point(theta, zero, 0 * theta, 0 * jnp.outer(theta, theta), 0 * theta, jnp.array(False))
    return lax.while_loop(running, advance, (blank, zero, zero + 1, jnp.int32(0)))[:2]


def _result(ends: _Point, first: np.ndarray, parameters: Mapping[str, Parameter]) -> ManyFits:
    ranges, thetas = Ranges.of(parameters), np.asarray(ends.theta, float)
    errors, converged = np.full(thetas.shape, np.nan), np.array(ends.converged)
    lower, upper = (np.asarray(bound, ends.theta.dtype) for bound in (ranges.lower, ranges.upper))
    for n, (theta, information) in enumerate(
        zip(thetas, np.asarray(ends.information, float), strict=True)
    ):
        if np.isfinite(information).all():
            bound = (theta <= lower) | (theta >= upper)
            covariance, _, saddle = invert(information, ranges.scale(theta), bound)
            errors[n], converged[n] = np.sqrt(np.diag(covariance)), converged[n] and not saddle
    heights = np.asarray(ends.value, float)
    values = named_values(parameters, thetas)
    return ManyFits(
        values, Packing.of(parameters).unpack(errors), heights, heights - first, converged
    )
