"""The maximum of a log-likelihood over named, bounded parameters, and its covariance.

Each round takes the autodiff Hessian, holds the parameters that press on a bound, whitens the
others, and hands them to the optax driver.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.infer.compiling import event_jit
from jaxleak.infer.driver import Solution, advance, minimize
from jaxleak.infer.formula import Parameter, Value, check_value

_ROUNDS = 40
_STEPS = 30
_TOLERANCE = 0.02  # the longest step, in standard deviations, that a finished fit may have left
_SINGULAR = 1e-5  # the least eigenvalue of a Hessian with ones on its diagonal
_TRIALS, _STARTS = 64, 4
_STRIDE = 0.08  # of a searched range, in one round
_NEWTON = optax.sgd(1.0)
_LOOP = event_jit(advance.__wrapped__, static_argnums=(0, 1))  # type: ignore[attr-defined]

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodFit:
    """The maximum of a likelihood.

    Attributes:
        values: The best value of each free parameter, by name.
        covariance: The inverse of minus the Hessian, in the order of `values`. A parameter that
            the data leave open has an infinite variance.
        log_likelihood: Its value at the maximum.
        converged: Whether a maximum was reached.
        at_bound: The parameters that ended on a bound. Their errors are not Gaussian.
        hessian_ok: Whether the Hessian is definite in all the others.
        history: Minus the log-likelihood after each step.
    """

    values: dict[str, float]
    covariance: Matrix
    log_likelihood: float
    converged: bool
    at_bound: tuple[str, ...]
    hessian_ok: bool
    history: Float[np.ndarray, " steps"]

    @property
    def errors(self) -> dict[str, float]:
        """One standard deviation of each parameter, by name."""
        return dict(zip(self.values, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def covariance_of(self, *names: str) -> Matrix:
        """The covariance of some of the parameters."""
        order = list(self.values)
        if unknown := [name for name in names if name not in order]:
            raise InputError(f"{unknown[0]} was not fitted: choose from {', '.join(order)}")
        places = [order.index(name) for name in names]
        return self.covariance[np.ix_(places, places)]

    def parameter_rows(self) -> list[dict[str, Any]]:
        """A row for each parameter, as summaries have them."""
        errors = self.errors
        return [
            {"name": name, "value": value, "value_err": errors[name], "note": self._note(name)}
            for name, value in self.values.items()
        ]

    def _note(self, name: str) -> str | None:
        if name in self.at_bound:
            return "at a bound"
        return None if np.isfinite(self.errors[name]) else "not constrained"

    def __repr__(self) -> str:
        width = max(map(len, self.values))
        rows = [
            f"  {r['name']:<{width}}  {r['value']:.6g} +- {r['value_err']:.2g}  {r['note'] or ''}"
            for r in self.parameter_rows()
        ]
        state = "converged" if self.converged else "NOT converged"
        title = f"LikelihoodFit: {state}, log-likelihood {self.log_likelihood:.2f}"
        return "\n".join([title, *(row.rstrip() for row in rows)])


class Local(NamedTuple):
    """A log-likelihood near one point: ``function(theta, args)`` holds within `reach` of it."""

    function: Callable[[Array, Any], Array]
    args: Any
    derivatives: Callable[[], tuple[float, Vector, Matrix]]
    """Gives the value, gradient and Hessian at the point."""
    reach: Vector | float = np.inf


def fit_likelihood(
    log_likelihood: Callable[..., Array], parameters: Mapping[str, Value], *args: Any
) -> LikelihoodFit:
    """Maximize ``log_likelihood(values, *args)``, where `values` maps names to numbers.

    Args:
        log_likelihood: A JAX function. It is compiled once, so pass the data through `args`.
        parameters: A `Parameter` for each free value, and a number for each fixed one.
        args: Pytrees of arrays.
    """
    free, fixed = split_parameters(parameters)
    function, derivatives = _compiled(log_likelihood, tuple(free))
    inputs = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, (fixed, args)
    )

    def near(theta: Vector) -> Local:
        return Local(function, inputs, lambda: derivatives(theta, inputs))

    return maximize(near, free)


def split_parameters(
    parameters: Mapping[str, Value],
) -> tuple[dict[str, Parameter], dict[str, float]]:
    """The free and the fixed ones."""
    values = {name: check_value(name, value) for name, value in parameters.items()}
    free = {n: v for n, v in values.items() if isinstance(v, Parameter) and v.lower < v.upper}
    if not free:
        raise InputError("no parameter is free: give at least one as a Parameter")
    fixed = {n: v if isinstance(v, float) else v.guess for n, v in values.items() if n not in free}
    return free, fixed


@lru_cache(maxsize=16)
def _compiled(log_likelihood: Callable[..., Array], names: tuple[str, ...]) -> tuple[Any, Any]:
    def function(theta: Array, inputs: Any) -> Array:
        fixed, args = inputs
        return log_likelihood(fixed | dict(zip(names, theta, strict=True)), *args)

    @jax.jit
    def derivatives(theta: Array, inputs: Any) -> tuple[Array, Array, Array]:
        def along(direction: Array) -> tuple[Array, Array, Array]:
            slope = jax.value_and_grad(lambda t: function(t, inputs))
            (value, gradient), (_, row) = jax.jvp(slope, (theta,), (direction,))
            return value, gradient, row

        # One row at a time needs no more memory than the gradient.
        value, gradient, hessian = jax.lax.map(along, jnp.eye(len(names), dtype=theta.dtype))
        return value[0], gradient[0], hessian

    return jax.jit(function), derivatives


def maximize(
    near: Callable[[Vector], Local],
    parameters: Mapping[str, Parameter],
    terms: float = 0.0,
    groups: Sequence[Sequence[int]] | None = None,
) -> LikelihoodFit:
    """The highest maximum found.

    `terms` is the length of the likelihood's sum, which sets its round-off. `groups` are the places
    of parameters that must be searched together; by default, all.
    """
    starts = _starts(near, list(parameters.values()), groups or [range(len(parameters))])
    fits: list[LikelihoodFit] = []
    for start in starts:
        fits.append(_climb(near, parameters, start, terms))
        top = max(fit.log_likelihood for fit in fits) - 0.1
        if sum(fit.converged and fit.hessian_ok and fit.log_likelihood > top for fit in fits) > 1:
            break  # two starts agree
    # Of two that are as high as each other, take the one that converged.
    return max(fits, key=lambda fit: fit.log_likelihood + 0.1 * fit.converged)


def _starts(
    near: Callable[[Vector], Local], parameters: list[Parameter], groups: Sequence[Sequence[int]]
) -> list[Vector]:
    """The given start, or the best few of many points spread over the ranges to be searched."""
    best = np.array([p.guess for p in parameters])
    groups = [own for group in groups if (own := [i for i in group if parameters[i].searched])]
    if not groups:
        return [best]
    from scipy.stats import qmc

    local, leaders = near(best), {}
    # One group at a time, or the one that matters most would decide for all.
    for group in groups * min(len(groups), 2):
        lower, upper = np.array([(parameters[i].lower, parameters[i].upper) for i in group]).T
        count = _TRIALS * min(len(group), 4)
        trials = np.tile(best, (count, 1))
        shares = qmc.Halton(len(group), scramble=False).random(count + 1)[1:]
        trials[:, group] = lower + (upper - lower) * shares
        values = [float(local.function(trial, local.args)) for trial in trials]
        order = np.argsort(-np.nan_to_num(values, nan=-np.inf))
        best, leaders[group[0]] = trials[order[0]], trials[order[:_STARTS]][:, group]
    starts = np.tile(best, (_STARTS, 1))
    for group in groups:
        starts[:, group] = leaders[group[0]]
    return list(starts)


def _climb(
    near: Callable[[Vector], Local],
    parameters: Mapping[str, Parameter],
    theta: Vector,
    terms: float,
) -> LikelihoodFit:
    lower, upper = np.array([p.limits for p in parameters.values()]).T
    width = np.array([p.upper - p.lower for p in parameters.values()])
    epsilon = float(jnp.finfo(jnp.result_type(float)).eps)
    searched = np.array([p.searched for p in parameters.values()])
    history: list[float] = []
    for attempt in range(_ROUNDS + 1):
        local = near(theta)
        value, gradient, hessian = (np.asarray(a, float) for a in local.derivatives())
        if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise InputError(
                "the likelihood or a derivative is not finite at "
                + ", ".join(f"{name}={x:.4g}" for name, x in zip(parameters, theta, strict=True))
                + ": bound the parameters so that every formula is defined"
            )
        information = -(hessian + hessian.T) / 2
        scale = np.where(np.isfinite(width), width, 100 * np.maximum(np.abs(theta), 1.0))
        held = ((theta <= lower) & (gradient <= 0)) | ((theta >= upper) & (gradient >= 0))
        basis = _whiten(information, scale, ~held)
        # The parameters themselves are rounded, which no step can mend.
        rounding = 2 * epsilon * np.linalg.norm(theta * np.sqrt(np.abs(np.diag(information))))
        steps = gradient @ basis
        converged = bool(np.linalg.norm(steps) < _TOLERANCE + rounding)
        if converged or attempt == _ROUNDS:
            break
        # A range is searched since it has several maxima: a long step would leave the one found.
        reach = np.minimum(local.reach, np.where(searched, _STRIDE * width, np.inf))
        box = np.array([np.maximum(lower, theta - reach), np.minimum(upper, theta + reach)])
        # The driver allows for round-off in proportion to the loss, so lift that to match.
        lift = 4 * epsilon**0.5 * max(terms, abs(value))
        inputs = (theta, basis, box, np.array(value + lift), local.args)
        tolerance = (_TOLERANCE / 4 + rounding / 2) / len(theta) ** 0.5
        solution = _descend(_whitened(local.function), inputs, tolerance, lift, steps)
        history.extend(solution.history - value - lift)
        moved = np.clip(theta + basis @ np.asarray(solution.params, float), *box)
        if np.array_equal(moved, theta):
            break
        theta = moved

    bound = (theta <= lower) | (theta >= upper)
    covariance, definite, saddle = _covariance(information, scale, bound)
    values = {
        name: float(p.wrapped(x)) for (name, p), x in zip(parameters.items(), theta, strict=True)
    }
    at_bound = tuple(name for name, on in zip(parameters, bound, strict=True) if on)
    history.append(-float(value))
    return LikelihoodFit(
        values,
        covariance,
        float(value),
        converged and not saddle,
        at_bound,
        definite,
        np.array(history),
    )


def _descend(
    loss: Callable[..., Array],
    inputs: tuple[Any, ...],
    tolerance: float,
    top: float,
    newton: Vector,
) -> Solution:
    """Minimize a whitened loss, which is `top` at zero, and whose Newton step from there is known.

    Plain gradient steps are then Newton's, and compile in no time. L-BFGS takes over if they fail.
    """
    options: dict[str, Any] = {"tolerance": tolerance, "loop": _LOOP}
    solution = minimize(loss, newton, *inputs, optimizer=_NEWTON, max_steps=6, **options)
    expected = newton @ newton / 2
    # Where the expected gain is below the round-off of the loss, only the gradient can tell.
    hidden = top * float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
    if solution.loss < top - expected / 4 or (solution.converged and solution.loss < top + hidden):
        return solution
    return minimize(loss, 0 * newton, *inputs, max_steps=_STEPS, **options)


@lru_cache(maxsize=16)
def _whitened(function: Callable[[Array, Any], Array]) -> Callable[..., Array]:
    """The loss in whitened steps. The driver compiles once for each, so they are kept."""

    def loss(z: Array, origin: Array, basis: Array, box: Array, top: Array, args: Any) -> Array:
        theta = origin + (basis * z).sum(1)
        theta = jnp.where(theta < box[0], box[0], jnp.where(theta > box[1], box[1], theta))
        return top - function(theta, args)

    return loss


def _spectrum(information: Matrix, scale: Vector) -> tuple[Vector, Matrix]:
    """Eigenvalues, and directions of about one standard deviation, but at most `scale` long."""
    unit = (np.abs(np.diag(information)) + scale**-2.0) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    return values, vectors * unit[:, None]


def _whiten(information: Matrix, scale: Vector, free: np.ndarray) -> Matrix:
    """Columns that move the free parameters by one standard deviation; zeros for the others."""
    basis, block = np.zeros_like(information), np.ix_(free, free)
    values, vectors = _spectrum(information[block], scale[free])
    vague = np.sum((vectors / scale[free, None]) ** 2, axis=0)
    basis[block] = vectors / np.sqrt(np.maximum(np.abs(values) + vague, _SINGULAR))
    return basis


def _covariance(information: Matrix, scale: Vector, bound: np.ndarray) -> tuple[Matrix, bool, bool]:
    """The covariance; whether the Hessian is definite off the bounds; whether it has a saddle."""
    values, vectors = _spectrum(information, scale)
    if values[0] > _SINGULAR:
        return (vectors / values) @ vectors.T, True, False
    # A maximum on a bound need not curve down across it: keep those parameters where they are.
    own = np.diag(information)
    covariance = np.diag(np.divide(1, own, out=np.full(len(own), np.inf), where=own > 0))
    block = np.ix_(~bound, ~bound)
    values, vectors = _spectrum(information[block], scale[~bound])
    good = values > _SINGULAR
    inverse = (vectors[:, good] / values[good]) @ vectors[:, good].T
    undetermined = np.sum(vectors[:, ~good] ** 2, 1) > 1e-3 * np.sum(vectors**2, 1)
    inverse[undetermined, undetermined] = np.inf
    covariance[block] = inverse
    return covariance, bool(good.all()), bool(np.any(values < -0.01))
