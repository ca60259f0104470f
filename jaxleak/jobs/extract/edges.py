"""The priors ``edge`` and ``tv``: a smooth map plus sharp steps, fitted to the compressed data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxleak.infer.driver import Solution, minimize
from jaxleak.infer.gaussian import Posterior, factor_of
from jaxleak.infer.layers import Layers
from jaxleak.jobs.extract.cells import Cells
from jaxleak.jobs.extract.priors import POINT_SPREAD, Stationary
from jaxleak.jobs.extract.settings import ExtractSettings

# The smooth part under the steps, as factors on the weight and length of the Matérn process.
_UNDER_STEPS = {"edge": (1.0, 3.0), "tv": (100.0, 4.0)}
_STEP_COST = 0.8  # what a step of typical height adds to χ²
_SOFTNESS, _KNEE = 0.05, 1.5  # of the typical step, in `_total_variation`
_TOLERANCE = 0.01  # about so many σ from the minimum


class EdgeProblem(NamedTuple):
    """The fit, in coordinates that would be white if the steps had a Gaussian prior too.

    Attributes:
        smooth: The variance of each coefficient of the smooth part, and of the single numbers.
        steps: That of the steps, if they were Gaussian.
        factor: The Cholesky factor of C for the sum of those two.
        typical: The height of a typical step from one cell to the next.
    """

    design: Float[Array, "modes n"]
    data: Float[Array, "2 modes"]
    layers: Layers
    smooth: Float[Array, " n"]
    steps: Float[Array, " n"]
    factor: Float[Array, "modes modes"]
    weight: float
    typical: float

    @jax.jit
    @jax.default_matmul_precision("highest")
    def coefficients(self, z: Float[Array, "2 2 n"]) -> tuple[Array, Array]:
        """Of the map and of its steps. The root of the covariance is that of Andrews (1968)."""
        both = self.smooth + self.steps
        drawn = jnp.sqrt(both) * z[0]
        inner = solve_triangular(
            self.factor + jnp.eye(len(self.factor)), self.design @ drawn.T, lower=True
        )
        inner = solve_triangular(self.factor, self.data.T, lower=True) - inner
        total = drawn + both * (solve_triangular(self.factor.T, inner).T @ self.design)
        return total, self.steps / both * total + jnp.sqrt(self.steps * self.smooth / both) * z[1]


def fit_with_edges(
    posterior: Posterior,
    cells: Cells,
    prior: Stationary,
    weight: float,
    length: float,
    settings: ExtractSettings,
) -> tuple[np.ndarray, Solution, float]:
    """The most probable unknowns, and the weight of the steps for pixels.

    The `weight` and `length` of the fitted Matérn process set the scale of both parts.
    """
    typical = float(np.sqrt(np.mean(np.asarray(prior.power(weight, length)) * prior.squares)))
    cost = settings.prior_weight * cells.factor if settings.prior_weight else _STEP_COST / typical
    stiffer, longer = _UNDER_STEPS[settings.prior]
    smooth = np.asarray(prior.power(stiffer * weight, longer * length, 2.0))
    steps = 1 / (cost / (4 * _SOFTNESS * typical) * prior.squares + 1 / smooth[0])
    design = posterior.design[:, 0, 0]
    singles = 0, design.shape[1] - len(smooth)
    smooth = np.pad(smooth, singles, constant_values=POINT_SPREAD**2)
    steps = np.pad(steps, singles)
    parts = posterior.data, prior.layers, smooth, steps, factor_of(design, smooth + steps)
    problem = EdgeProblem(design, *parts, cost, typical)  # type: ignore[arg-type]
    start, optimizer = np.zeros((2, 2, len(smooth))), settings.optimizer
    solution = minimize(
        edge_loss, start, problem, optimizer=optimizer, tolerance=_TOLERANCE, max_steps=5000
    )
    unknowns = prior.layers(problem.coefficients(solution.params)[0])
    return np.asarray(unknowns)[:, None], solution, cost / cells.factor


def edge_loss(z: Array, problem: EdgeProblem) -> Float[Array, ""]:
    """Minus the log posterior of a map and of its steps."""
    (total, steps), (ny, nx) = problem.coefficients(z), problem.layers.shape
    predicted = jnp.dot(total, problem.design.T, precision="highest")
    chi2 = jnp.sum((predicted - problem.data) ** 2) + jnp.sum((total - steps) ** 2 / problem.smooth)
    maps = problem.layers(steps)[:, : ny * nx].reshape(2, ny, nx)
    return (chi2 + problem.weight * _total_variation(maps, problem.typical)) / 2


def _total_variation(maps: Float[Array, "2 ny nx"], typical: float) -> Array:
    """Of q and u together.

    It is rounded off for steps far below the `typical`, and grows as a logarithm for those above,
    so that a sharp edge costs less than a ramp of the same height.
    """
    rises = jnp.diff(maps, axis=1, append=maps[:, -1:]), jnp.diff(maps, append=maps[..., -1:])
    squares, softness = jnp.sum(rises[0] ** 2 + rises[1] ** 2, 0), _SOFTNESS * typical
    heights = squares / (jnp.sqrt(squares + softness**2) + softness)
    return _KNEE * typical * jnp.sum(jnp.log1p(heights / (_KNEE * typical)))
