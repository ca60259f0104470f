"""The curvature of a JAX function, from one compiled program of Hessian-vector products.

Up to 200 numbers in arrays, it is a matrix. With more, such as an image's pixels, only its
diagonal is estimated, and conjugate gradients solve with the products themselves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleak.infer.fitted import Matrix, Vector
from jaxleak.infer.newton import TOLERANCE, spectrum

Function = Callable[[Any, Any], Array]
"""A log-density, of a vector and its other inputs."""

_PROBES = 2, 2, 2, 2, 8, 8  # random directions in each pass that estimates the diagonal
_MOST_DIRECTIONS = 2000  # of conjugate gradients
_ROUGH = 0.03  # the share of the gradient that a step far from the maximum may leave


@partial(jax.jit, static_argnums=0)
def along(
    function: Function, theta: Array, directions: Array, count: Any, inputs: Any
) -> tuple[Array, Array, Array]:
    """The value, the gradient, and the Hessian times each of the first `count` directions."""
    with_gradient = jax.value_and_grad(lambda at: function(at, inputs))
    (value, gradient), linear = jax.linearize(with_gradient, theta)

    # One row at a time needs little more memory than the gradient.
    def one(row: Array, rows: Array) -> Array:
        return rows.at[row].set(linear(directions[row])[1])

    return value, gradient, jax.lax.fori_loop(0, count, one, 0 * directions)


class Differentiated:
    """The derivatives of ``function(theta, inputs)``, as arrays of double precision on the host."""

    def __init__(self, function: Function, inputs: Any) -> None:
        self.function, self.inputs = function, inputs
        self.axes: Matrix | None = None

    def along(self, theta: Vector, directions: Matrix, count: int) -> list[Any]:
        found = along(self.function, theta, directions, count, self.inputs)  # type: ignore[arg-type]
        return [np.asarray(part, float) for part in found]

    def product(self, theta: Vector, direction: Vector) -> Vector:
        """The Hessian times `direction`."""
        return np.asarray(self.along(theta, direction[None], 1)[2][0])

    def with_diagonal(self, theta: Vector, exact: bool | None) -> tuple[float, Vector, Vector]:
        """The value, the gradient, and a diagonal that scales the Hessian's rows to length 1."""
        rng, unit = np.random.default_rng(0), np.ones(len(theta))
        for probes in (1,) if exact is None else _PROBES:
            signs = rng.choice([-1.0, 1.0], (probes, len(theta)))
            found = [self.along(theta, unit * sign[None], 1) for sign in signs]
            length = unit * np.sqrt(np.mean([rows[0] ** 2 for *_, rows in found], axis=0))
            unit = unit / np.sqrt(np.where(length > 0, length, 1.0))
        return found[0][0], found[0][1], -(length > 0).astype(float) / unit**2

    def with_hessian(self, theta: Vector, exact: bool | None) -> tuple[float, Vector, Matrix]:
        """The value, the gradient and the Hessian, which is left at zero if `exact` is None."""
        axes = np.eye(len(theta)) if self.axes is None else self.axes
        value, gradient, rows = self.along(theta, axes, 0 if exact is None else len(theta))
        hessian = np.linalg.solve(axes, rows)
        if exact is not None and np.isfinite(hessian).all():
            # Along the last Hessian's axes, single precision resolves even a very weak curvature.
            vectors = spectrum(hessian + hessian.T, np.inf, np.ones(len(theta), bool))[1]
            self.axes = vectors.T.astype(jnp.result_type(float)).astype(float)
        return value, gradient, hessian


def conjugate_directions(
    product: Callable[[Vector], Vector], unit: Vector, right: Vector, resolution: float, rough: bool
) -> tuple[Vector, Matrix]:
    """Directions in which conjugate gradients solve ``curvature @ x = right``.

    Args:
        product: Gives the curvature times a vector.
        unit: About one standard deviation of each number, or zero to hold it.
        right: The right-hand side.
        resolution: The least curvature, in those units, that can be told from zero.
        rough: Whether to stop early when x is too long to be a fit's last step.

    Returns:
        The curvature along each direction, in those units; and the directions as columns, one
        standard deviation long. So x is ``columns @ (right @ columns)``.
    """
    residual = direction = unit * right
    first = size = np.linalg.norm(residual)
    passed = np.empty((min(len(unit), _MOST_DIRECTIONS), len(unit)))
    values, columns, length = [1.0], [0 * unit], 0.0
    for n in range(len(passed)):
        near = rough and length > TOLERANCE**2 and size < _ROUGH * first
        if near or not size > TOLERANCE * resolution**0.5 / 4 or values[-1] < resolution:
            break
        image, square = unit * product(unit * direction), direction @ direction
        values.append(direction @ image / square)
        bend = max(abs(values[-1]), resolution) * square
        columns.append(unit * direction / bend**0.5)
        passed[n], length = residual / size, length + size**4 / bend
        residual = residual - size**2 / bend * image
        # Round-off would let the residuals lose their right angles, and the method its speed.
        residual -= (passed[: n + 1] @ residual) @ passed[: n + 1]
        before, size = size, np.linalg.norm(residual)
        direction = residual + (size / before) ** 2 * direction
    if len(values) > _MOST_DIRECTIONS:
        values[0] = -np.inf  # unsolved, so it must not pass for a minimum
    return np.array(values), np.transpose(columns)
