"""One step of an optax optimizer, as pure functions of a state that `driver` iterates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

RUNNING, CONVERGED, STALLED, NOT_FINITE = range(4)

_MEMORY = 15
_DECREASE, _CURVATURE = 1e-4, 0.9  # the Wolfe conditions
_MAX_TRIALS = 25


class Search(NamedTuple):
    """A line search: `length` along `direction` is tried next, inside the bracket (low, high)."""

    direction: Any
    length: Array
    low: Array
    high: Array
    trials: Array


class State(NamedTuple):
    """The last accepted point. `steps` counts evaluations of the loss."""

    params: Any
    loss: Array
    gradient: Any
    first_loss: Array
    steps: Array
    status: Array
    optimizer: Any
    search: Search


def initial_state(params: Any, optimizer: optax.GradientTransformation | None) -> State:
    params = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(float)), params)
    zeros = jax.tree.map(jnp.zeros_like, params)
    zero, count = jnp.zeros(()), jnp.zeros((), jnp.int32)
    inner = (optimizer or optax.scale_by_lbfgs(_MEMORY)).init(params)
    search = Search(zeros, zero, zero, zero, count)
    return State(params, zero, zeros, zero, count, count + RUNNING, inner, search)


def lbfgs_step(loss: Callable[[Any], Array], state: State, tolerance: Array) -> State:
    """Try one point of a line search along optax's L-BFGS direction.

    The loss appears once in the program, which keeps compilation short. Where round-off hides the
    change in the loss, as it does near the minimum in float32, the slope alone decides.
    """
    search, first = state.search, state.steps == 0
    trial = jax.tree.map(lambda p, d: p + search.length * d, state.params, search.direction)
    value, gradient = jax.value_and_grad(loss)(trial)
    start_slope = optax.tree.vdot(state.gradient, search.direction)
    slope = optax.tree.vdot(gradient, search.direction)

    scale = 1 + jnp.abs(state.loss) + jnp.abs(state.first_loss - state.loss) * 1e-2
    round_off = jnp.finfo(state.loss.dtype).eps ** 0.5 * scale
    lower = value <= state.loss + _DECREASE * search.length * start_slope
    level = (value <= state.loss + round_off) & (slope <= -0.8 * start_slope)
    good = (lower | level) & jnp.isfinite(value) & jnp.isfinite(slope)
    flattened = (slope >= _CURVATURE * start_slope) | (_largest(gradient) <= tolerance)

    def accept() -> State:
        ascent, inner = optax.scale_by_lbfgs(_MEMORY).update(gradient, state.optimizer, trial)
        zero = jnp.zeros_like(search.length)
        direction = jax.tree.map(jnp.negative, ascent)
        fresh = Search(direction, zero + 1, zero, zero + jnp.inf, 0 * search.trials)
        return _moved(state, trial, value, gradient, tolerance)._replace(
            optimizer=inner, search=fresh
        )

    def retry() -> State:
        low = jnp.where(good, search.length, search.low)
        high = jnp.where(good, search.high, search.length)
        secant = search.length * start_slope / (start_slope - slope)
        further = jnp.clip(jnp.where(secant > 0, secant, 0.0), 4 * low, 100 * low)
        inside = jnp.clip(jnp.nan_to_num(secant), 0.9 * low + 0.1 * high, 0.5 * (low + high))
        length = jnp.where(jnp.isinf(high), further, inside)
        return state._replace(
            status=jnp.where(search.trials < _MAX_TRIALS, state.status, STALLED),
            search=Search(search.direction, length, low, high, search.trials + 1),
        )

    return jax.lax.cond(first | (good & flattened), accept, retry)._replace(steps=state.steps + 1)


def optimizer_step(
    loss: Callable[[Any], Array],
    state: State,
    tolerance: Array,
    optimizer: optax.GradientTransformation,
) -> State:
    """Take the update that `optimizer` proposed last, and ask it for the next."""
    params = optax.apply_updates(state.params, state.search.direction)
    value, gradient = jax.value_and_grad(loss)(params)
    update, inner = optax.with_extra_args_support(optimizer).update(
        gradient, state.optimizer, params, value=value, grad=gradient, value_fn=loss
    )
    return _moved(state, params, value, gradient, tolerance)._replace(
        steps=state.steps + 1, optimizer=inner, search=state.search._replace(direction=update)
    )


def _moved(state: State, params: Any, value: Array, gradient: Any, tolerance: Array) -> State:
    """The state at a new point; one with no finite loss ends the fit at the point before."""
    largest, first = _largest(gradient), state.steps == 0
    finite = jnp.isfinite(value) & jnp.isfinite(largest)
    status = jnp.where(finite, jnp.where(largest <= tolerance, CONVERGED, RUNNING), NOT_FINITE)
    params, value, gradient = optax.tree.where(
        finite | first,
        (params, value.astype(state.loss.dtype), gradient),
        (state.params, state.loss, state.gradient),
    )
    return state._replace(
        params=params,
        loss=value,
        gradient=gradient,
        first_loss=jnp.where(first, value, state.first_loss),
        status=status.astype(jnp.int32),
    )


def _largest(gradient: Any) -> Array:
    return jnp.max(jnp.array([jnp.abs(g).max(initial=0.0) for g in jax.tree.leaves(gradient)]))
