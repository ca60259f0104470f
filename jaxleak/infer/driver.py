"""A compiled loop of optax steps, for unknowns as large as maps that need no error matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxleak.infer import steps
from jaxleak.infer.checkpoint import active_journal
from jaxleak.infer.steps import State

CHUNK = 50
"""Steps in one compiled call. Between calls a fit can be saved or interrupted."""

_STATUS = {
    steps.RUNNING: "stopped at the step limit",
    steps.CONVERGED: "converged",
    steps.STALLED: "stalled: no step lowers the loss",
    steps.NOT_FINITE: "the loss or its gradient is not finite",
}


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a minimization ended.

    Attributes:
        params: The last accepted parameters, as NumPy arrays in the structure of the start.
        loss: The loss there.
        history: The loss after each evaluation.
        status: Why it ended, in words.
    """

    params: Any
    loss: float
    history: np.ndarray
    status: str

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def steps(self) -> int:
        return len(self.history)


def minimize(
    loss: Callable[..., Array],
    start: Any,
    *args: Any,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float = 1e-3,
    max_steps: int = 1000,
) -> Solution:
    """Minimize ``loss(params, *args)`` until no component of its gradient exceeds `tolerance`.

    Scale the parameters so that the Hessian is near 1: the tolerance is then in standard
    deviations. The loop compiles once for each loss function and set of shapes, so pass the same
    function each time, and the data through `args`.

    Args:
        loss: A scalar function of a pytree of parameters.
        start: The first parameters.
        args: Pytrees of arrays, passed on to `loss`.
        optimizer: Any optax optimizer. The default is L-BFGS with a Wolfe line search.
        tolerance: The convergence criterion.
        max_steps: Most evaluations of the loss.
    """
    state, history = _initial_state(start, optimizer), np.zeros(0)
    journal = active_journal.get()
    name = f"{getattr(loss, '__name__', '')} {len(jax.tree.leaves(state.optimizer))}"
    saved = journal.begin(name, (start, args, tolerance)) if journal else None
    if saved:
        history, state = saved[0], jax.tree.unflatten(jax.tree.structure(state), saved[1:])
    if jax.process_count() == 1:  # large arrays are copied once, not in every call
        args = jax.tree.map(lambda a: jax.device_put(a) if _is_large(a) else a, args)

    while int(state.status) == steps.RUNNING and len(history) < max_steps:
        stop = min(len(history) + CHUNK, max_steps)
        state, losses = advance(loss, optimizer, state, args, tolerance, stop)
        history = np.append(history, np.asarray(losses)[: int(state.steps) - len(history)])
        if journal:
            journal.record([history, *jax.tree.leaves(state)])
    params = jax.tree.map(np.asarray, state.params)
    return Solution(params, float(state.loss), history, _STATUS[int(state.status)])


def _is_large(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.size > 1 << 16


_initial_state = jax.jit(steps.initial_state, static_argnums=1)


@partial(jax.jit, static_argnums=(0, 1))
def advance(
    loss: Callable[..., Array],
    optimizer: optax.GradientTransformation | None,
    state: State,
    args: tuple[Any, ...],
    tolerance: Array,
    stop: Array,
) -> tuple[State, Array]:
    """Iterate until the fit ends or reaches step `stop`; also returns the losses on the way."""

    def objective(params: Any) -> Array:
        return loss(params, *args)

    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        old, losses = carry
        if optimizer is None:
            new = steps.lbfgs_step(objective, old, tolerance)
        else:
            new = steps.optimizer_step(objective, old, tolerance, optimizer)
        return new, losses.at[old.steps - state.steps].set(new.loss)

    def running(carry: tuple[State, Array]) -> Array:
        return (carry[0].status == steps.RUNNING) & (carry[0].steps < stop)

    return jax.lax.while_loop(running, step, (state, jnp.zeros(CHUNK)))
