"""One fit, repeated over many data sets: batched with ``vmap``, and shared out over devices.

Each fit takes the steps of `newton` on the autodiff Hessian, which its errors need anyway. It ends
in a few of them, so a batch waits little for its slowest member.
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
from jaxleak.infer.curvature import along
from jaxleak.infer.devices import collect, to_host
from jaxleak.infer.fitted import DENSE, Matrix, Ranges, Vector, named_values, split_parameters
from jaxleak.infer.formula import Packing, Parameter, Value
from jaxleak.infer.maximize import covariance_at, domain_of
from jaxleak.infer.maximum import OfVector
from jaxleak.infer.newton import Domain, TrustRegion, Visit, newton
from jaxleak.infer.priors import JointPrior
from jaxleak.infer.search import (
    TRIALS,
    Scan,
    leading,
    profiled,
    scanned,
    search_domain,
    searched_groups,
)
from jaxleak.progress import stage

_STEPS, _STARTS = 100, 3
_NUMBERS, _LARGEST_BATCH = 2**17, 64  # of the data in one device's batch; and fits in it


@dataclass(frozen=True, eq=False, repr=False)
class ManyFits:
    """The maxima of one likelihood for many data sets. Each array has a row for each set.

    Attributes:
        values: The best values of each free parameter, by name.
        errors: Their 1σ errors, which are infinite where the data do not constrain a parameter.
        log_likelihood: Its value at each maximum, without the priors.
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


class SetLikelihood(NamedTuple):
    """The value, gradient and Hessian of a log-likelihood, as a function of (vector, set, args).

    A search uses `quadratic` in its place, if there is one. That gives those of a quadratic which
    is near the likelihood in all but the searched numbers.
    """

    derivatives: Callable[[Array, Any, Any], tuple[Array, Array, Array]]
    quadratic: Callable[[Array, Any, Any], tuple[Array, Array, Array]] | None = None

    def scan(self, parameters: Mapping[str, Parameter], one_set: Any, args: Any) -> Scan:
        """The scan of one data set."""
        prior, domain = JointPrior.of(parameters), search_domain(Ranges.of(parameters))
        inputs = jax.device_put(jax.tree.map(_local, (domain, one_set, args)))

        def profile(points: Matrix) -> tuple[Vector, Matrix]:
            batches = np.split(points, len(points) // TRIALS)
            heights, places = zip(
                *(_profile(self, prior, b, *inputs) for b in batches), strict=True
            )
            return np.concatenate(heights, dtype=float), np.concatenate(places, dtype=float)

        return Scan(profile, 2**16) if self.quadratic else Scan(profile)


def fit_many(
    log_likelihood: Callable[..., Array],
    parameters: Mapping[str, Value],
    data: Any,
    *args: Any,
    trials: int | None = None,
    seed: int = 0,
) -> ManyFits:
    """Maximize ``log_likelihood(values, one_set, *args)`` for each of many data sets.

    The fits run in batches on all devices, and each process takes its share of them. The
    parameters' priors are added to the likelihood.

    Args:
        log_likelihood: A JAX function, as for `fit_likelihood`.
        parameters: A `Parameter` for each free value, and a number for each fixed one.
        data: The data sets, all of one shape: a list of pytrees, or one whose arrays have a row for
            each set. Or a function that draws one set with the NumPy generator it is given.
        args: Pytrees of arrays that all the fits share.
        trials: How many sets such a function is to draw.
        seed: Makes its draws repeatable, on any number of devices and processes.

    Returns:
        A `ManyFits`, with a row for each data set.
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
    objective = _objective(OfVector(log_likelihood, Packing.of(free)))
    return fit_each(objective, free, Ranges.of(free).start, one_set, count, (fixed, args))


def seeded(draw: Callable[[np.random.Generator], Any], seed: int, index: int) -> Any:
    return draw(np.random.default_rng([seed, index]))


@lru_cache(maxsize=16)
def _objective(whole: OfVector) -> SetLikelihood:
    def function(theta: Array, inputs: Any) -> Array:
        own, (fixed, args) = inputs
        return whole(theta, (fixed, (own, *args)))

    def derivatives(theta: Array, *inputs: Any) -> tuple[Array, Array, Array]:
        return along(function, theta, jnp.eye(len(theta)), len(theta), inputs)

    return SetLikelihood(derivatives)


def fit_each(
    objective: SetLikelihood,
    parameters: Mapping[str, Parameter],
    start: Vector,
    one_set: Callable[[int], Any],
    count: int | None,
    args: Any,
    groups: Sequence[Sequence[int]] | None = None,
) -> ManyFits:
    """Fit ``one_set(n)`` for each n below `count`, from `start` or from the best of a search.

    All sets get the trial points that the first one needs. `groups` is as for `search_starts`.
    """
    if not (isinstance(count, int | np.integer) and count > 0):
        raise InputError(f"cannot fit {count!r:.40} data sets: give a positive number of trials")
    if len(start) > DENSE:
        raise InputError(f"many fits at once free at most {DENSE} numbers: use fit_likelihood")
    ranges, mesh = Ranges.of(parameters), Mesh(np.array(jax.local_devices()), ("fits",))
    searched, grids = tuple(searched_groups(parameters, groups)), []
    for group in searched:
        scan = objective.scan(parameters, one_set(0), args)
        grids.append(scanned(scan, parameters, start, group)[1][:, group])
    domain, prior = domain_of(ranges), JointPrior.of(parameters)
    shared = jax.tree.map(_local, (start, grids, domain, search_domain(ranges), args))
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
            parts.append(jax.device_get(_fit_batch(objective, prior, searched, stacked, *shared)))
            bar.update(len(batch))

    def joined(*leaves: np.ndarray) -> np.ndarray:
        return np.concatenate(collect(np.concatenate(leaves)[:each]))[:count]

    ends, heights, firsts = jax.tree.map(joined, *parts)
    # The bounds are rounded as the fits had them, to tell which numbers lie on one.
    domain = Domain(*(np.asarray(part, heights.dtype).astype(float) for part in domain))
    errors = np.full((count, len(start)), np.nan)
    for n in np.flatnonzero(np.isfinite(ends.best.loss)):
        best = Visit(*(part[n].astype(float) for part in ends.best))
        errors[n] = np.sqrt(np.diag(covariance_at(best, domain)[0]))
    values, heights = named_values(parameters, ends.best.theta), heights.astype(float)
    return ManyFits(values, prior.packing.unpack(errors), heights, heights - firsts, ends.converged)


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


def _with_prior(terms: Sequence[Array], prior: JointPrior, theta: Array) -> list[Array]:
    """The value, gradient and Hessian `terms`, with those of the prior added."""
    priors = along(prior, theta, jnp.eye(len(theta)), len(theta), None)
    return [a + b for a, b in zip(terms, priors, strict=True)]


@partial(jax.jit, static_argnums=(0, 1))
def _profile(
    objective: SetLikelihood, prior: JointPrior, points: Array, domain: Domain, own: Any, args: Any
) -> tuple[Array, Array]:
    """`profiled`, at each of the points."""

    def derivatives(theta: Array) -> list[Array]:
        terms = (objective.quadratic or objective.derivatives)(theta, own, args)
        return _with_prior(terms, prior, theta)

    def value(theta: Array) -> Array:
        return objective.derivatives(theta, own, args)[0] + prior(theta)

    check = None if objective.quadratic else value
    with jax.default_matmul_precision("highest"):
        return lax.map(lambda theta: profiled(derivatives, theta, domain, check), points)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _fit_batch(
    objective: SetLikelihood,
    prior: JointPrior,
    groups: tuple[tuple[int, ...], ...],
    sets: Any,
    start: Array,
    grids: list[Array],
    domain: Domain,
    beside_search: Domain,
    args: Any,
) -> tuple[TrustRegion, Array, Array]:
    """For each set: the end of its fit, and the log-likelihood there and at `start`."""
    rule: Any = newton(domain)

    def climb(own: Any, theta: Array) -> tuple[TrustRegion, Array]:
        def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, first, theta, count = carry
            terms = objective.derivatives(theta, own, args)
            loss, gradient, curvature = (-term for term in _with_prior(terms, prior, theta))
            with jax.default_matmul_precision("highest"):
                step, state = rule.update(gradient, state, theta, value=loss, curvature=curvature)
            theta = jnp.clip(theta + step, domain.lower, domain.upper)
            return state, jnp.where(count == 0, terms[0], first), theta, count + 1

        def running(carry: tuple[Any, ...]) -> Array:
            state, *_, count = carry
            return (count == 0) | ~state.converged & (count < _STEPS) & (state.best.loss < jnp.inf)

        return lax.while_loop(running, advance, (rule.init(theta), 0 * theta[0], theta, 0))[:2]

    def fit(own: Any) -> tuple[TrustRegion, Array, Array]:
        if not groups:
            end, first = climb(own, start)
        else:
            best, starts = start, []
            for group, grid in zip(groups, grids, strict=True):
                points = jnp.tile(best, (len(grid), 1)).at[:, np.array(group)].set(grid)
                heights, places = _profile(objective, prior, points, beside_search, own, args)
                starts.append(places[leading(heights, len(group) == 1)[0][:_STARTS]])
                best = starts[-1][0]
            ends, _ = lax.map(partial(climb, own), jnp.concatenate(starts))
            winner = jnp.argmin(ends.best.loss - 0.1 * ends.converged)
            end = jax.tree.map(lambda leaf: leaf[winner], ends)
            first = (objective.quadratic or objective.derivatives)(start, own, args)[0]
        return end, -end.best.loss - prior(end.best.theta), first

    return jax.vmap(fit)(sets)
