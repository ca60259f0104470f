"""Newton's method in a trust region, as an optax transformation.

It is written once for two kinds of array. A single fit gives it NumPy arrays, so its steps are in
double precision and compile nothing. A batch of fits traces it under ``vmap``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

TOLERANCE = 0.02
"""The longest step, in standard deviations, that a finished fit may have left."""
SADDLE = -0.01
"""An eigenvalue below this, of a curvature with ones on its diagonal, marks a saddle."""

_GROWTH = 1000  # a step is at most so many times a number's size, or 1
_HIDDEN = 0.3  # a gain below which round-off may hide it in the loss, so that the gradients decide


class Domain(NamedTuple):
    """Where each number may go.

    Attributes:
        lower: Its least value.
        upper: Its greatest value.
        width: The length of its range or period, which may be infinite.
        reach: Its longest step. Zero holds it.
        resolution: The least eigenvalue that can be told from zero, in a curvature with ones on
            its diagonal.
    """

    lower: Any
    upper: Any
    width: Any
    reach: Any
    resolution: Any

    def free(self, theta: Any, gradient: Any) -> Any:
        """Which numbers are neither held, nor pressed against a bound by a loss's `gradient`."""
        pressed = (theta <= self.lower) & (gradient >= 0) | (theta >= self.upper) & (gradient <= 0)
        return ~pressed & (self.reach > 0)


class Visit(NamedTuple):
    """The loss at `theta`, with its gradient, and its curvature or the diagonal of that."""

    theta: Any
    loss: Any
    gradient: Any
    curvature: Any

    @property
    def diagonal(self) -> Any:
        return abs(self.curvature.diagonal() if self.curvature.ndim > 1 else self.curvature)


class TrustRegion(NamedTuple):
    """The state of `newton`.

    Attributes:
        best: The lowest point so far.
        radius: The longest next step, in each number's own standard deviation.
        detour: Whether the next step starts from a point that was refused.
        distance: The length of Newton's step from `best`, in standard deviations.
        converged: Whether `best` is a minimum.
    """

    best: Visit
    radius: Any
    detour: Any
    distance: Any
    converged: Any


def newton(
    domain: Domain,
    axes: Callable[[Visit], tuple[Any, Any]] | None = None,
    search: Callable[[Visit, Any, Any], Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Steps that are preconditioned by the extra argument `curvature`, and judged by `value`.

    The loss is minus a log-density of one vector. A step that raised it is taken back, and the
    region shrinks. Clip the updated parameters to the domain.

    Args:
        domain: The bounds.
        axes: Replaces `whiten`, where `curvature` is only a diagonal.
        search: Replaces Newton's step. It takes a point, the columns that whiten its curvature,
            and the lower and upper walls of the region, and gives the next place to try.
    """

    def init(theta: Any) -> TrustRegion:
        xp = array_module(theta)
        far, no = xp.asarray(xp.inf, theta.dtype), xp.asarray(False)
        blank = Visit(theta, far, 0 * theta, 0 * (theta if axes else xp.outer(theta, theta)))
        return TrustRegion(blank, far, no, far, no)

    def update(
        gradient: Any, state: TrustRegion, theta: Any, *, value: Any, curvature: Any, **_: Any
    ) -> tuple[Any, TrustRegion]:
        xp, trial = array_module(theta), Visit(theta, value, gradient, curvature)
        finite = xp.isfinite(value + gradient.sum() + curvature.sum())
        before, after = (at.gradient @ (theta - state.best.theta) for at in (state.best, trial))
        better = finite & _falls(state.best.loss, value, before, after)
        # A refused step may have left a curved valley: a short one leads back to it, further on.
        detour = finite & ~better & ~state.detour
        best, base = (_choose(take, trial, state.best) for take in (better, better | detour))

        unit = units(best.diagonal, domain.width)
        length = xp.max(abs(theta - state.best.theta) / unit)
        shorter = xp.where(state.detour, state.radius, length / 3)
        longer = xp.where(after > -before / 2, length / 2, xp.maximum(state.radius, 3 * length))
        radius = xp.where(better, longer, shorter)
        # Where the loss is nearly straight, its curvature does not say how far to go.
        farthest = xp.minimum(domain.reach, _GROWTH * xp.maximum(abs(base.theta), 1.0))
        reach = xp.minimum(farthest, radius * unit)
        box = xp.clip(xp.stack([base.theta - reach, base.theta + reach]), *domain[:2])

        values, basis = axes(base) if axes else whiten(base, domain)
        pull = -base.gradient @ basis
        saddle = values < SADDLE
        distance = xp.where(better, xp.linalg.norm(pull), state.distance)
        converged = better & _is_minimum(base, basis, pull) & ~saddle.any()
        # At a saddle the gradient may vanish, but the loss falls along the negative curvature.
        pull = xp.where(saddle, xp.copysign(xp.maximum(abs(pull), 1.0), pull), pull)
        if search:
            place = search(base, basis, box)
        elif axes:  # thousands of numbers may meet their bounds, so they do so all at once
            step = basis @ pull
            shortened = step / xp.max(abs(step) / reach, where=step != 0, initial=1.0)
            place = xp.clip(base.theta + shortened, *box)
        else:
            place = _step_within(box, base.theta, basis, pull)
        # A step to a bound goes beyond it, so that clipping ends on the bound exactly.
        step = (place - theta) * (1 + ((place <= domain.lower) | (place >= domain.upper)))
        return step, TrustRegion(best, radius, detour, distance, converged)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def epsilon() -> float:
    """The relative round-off of JAX's present precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def units(diagonal: Any, width: Any) -> Any:
    """Each number's standard deviation if the others are held, but at most its range's `width`."""
    weight = abs(diagonal) + width**-2.0
    return array_module(weight).where(weight > 0, weight, 1.0) ** -0.5


def spectrum(curvature: Any, width: Any, free: Any) -> tuple[Any, Any]:
    """The eigenvalues of `curvature` in its `units`, and their directions among the `free`."""
    xp, unit = array_module(curvature), free * units(curvature.diagonal(), width)
    # NumPy's routine wakes OpenBLAS's threads, which then spin for far longer than it takes.
    eigh = jnp.linalg.eigh if xp is jnp else scipy.linalg.eigh
    values, vectors = eigh(curvature * unit * unit[:, None] + xp.diag(1.0 - free))
    return values, vectors * unit[:, None]


def whiten(at: Visit, domain: Domain) -> tuple[Any, Any]:
    """The eigenvalues, and columns that move the free numbers by one standard deviation."""
    xp = array_module(at.theta)
    values, vectors = spectrum(at.curvature, domain.width, domain.free(at.theta, at.gradient))
    ranges = xp.sum((vectors / domain.width[:, None]) ** 2, axis=0)
    return values, vectors / xp.sqrt(xp.maximum(abs(values) + ranges, domain.resolution))


def _is_minimum(at: Visit, basis: Any, pull: Any) -> Any:
    """Whether Newton's step is too short to matter, in all and in each number.

    The numbers themselves are rounded, which no step can mend.
    """
    xp, rounding = array_module(pull), 2 * epsilon() * abs(at.theta)
    norm = xp.linalg.norm
    whole = norm(pull) < TOLERANCE + norm(rounding * xp.sqrt(at.diagonal))
    return whole & xp.all(abs(basis @ pull) <= TOLERANCE * norm(basis, axis=1) + rounding)


def _falls(old: Any, new: Any, before: Any, after: Any) -> Any:
    """Whether a step lowered the loss, given the derivatives along it at its two ends."""
    xp, hidden = array_module(before), _HIDDEN + 4 * epsilon() * abs(new)
    close = (abs(before) < hidden) & (abs(after) < hidden) & (abs(new - old) < hidden)
    return xp.where(close, before + after <= 0, new < old)


def _step_within(box: Any, theta: Any, basis: Any, pull: Any) -> Any:
    """Where Newton's step leads, if each number that meets a wall stops and the others go on."""
    xp = array_module(theta)

    def to_next_wall(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        place, basis, pull = state
        step = basis @ pull
        wall = xp.where(step > 0, box[1], box[0])
        shares = xp.where(step == 0, xp.inf, (wall - place) / xp.where(step == 0, 1.0, step))
        first, share = xp.argmin(shares), xp.clip(shares.min(), 0.0, 1.0)
        stops = (xp.arange(len(step)) == first) & (share < 1)
        across = basis[first] / xp.maximum(xp.linalg.norm(basis[first]), 1e-30)
        basis = (basis - xp.outer(basis @ across, across)) * ~stops[:, None]
        return xp.where(stops, wall, place + share * step), basis, (1 - share) * pull

    def moving(state: tuple[Any, Any, Any]) -> Any:
        return xp.any(abs(state[1] @ state[2]) > 0)

    state = theta, basis, pull
    if xp is jnp:
        state = jax.lax.while_loop(moving, to_next_wall, state)
    while xp is np and moving(state):
        state = to_next_wall(state)
    return xp.clip(state[0], *box)


def _choose(condition: Any, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: array_module(condition).where(condition, a, b), one, other)


def array_module(array: Any) -> Any:
    """``jax.numpy`` for an array of JAX's, and else ``numpy``."""
    return jnp if isinstance(array, jax.Array) else np
