"""The extraction of Dinsmore & Romani (2024): unweighted least squares by gradient descent."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxleak.infer.driver import Solution, minimize
from jaxleak.infer.maps import ratio
from jaxleak.jobs.extract.scene import Scene
from jaxleak.jobs.extract.settings import ExtractSettings
from jaxleak.model.response import Response, predict

PAPER_WEIGHT = 0.4 / 16
"""That of the authors' tutorial, whose Laplacian is a quarter of the paper's."""

_BRIGHT = 10.0  # times the mean of the pixels that hold flux
_ROUNDS, _STEPS, _STATIONARY = 40, 250, 1e-4


class _LastStep(NamedTuple):
    params: Any
    gradient: Any
    rate: Array
    started: Array


def barzilai_borwein(first_rate: float = 1e-3) -> optax.GradientTransformation:
    """Gradient descent at the rate ``δx·δg / δg·δg`` of Barzilai & Borwein (1988).

    Where the curvature along the last step is not positive, the rate stays as it was.

    Args:
        first_rate: The rate of the first step.

    Returns:
        An optax transformation, whose `update` needs the parameters.
    """

    def init(params: Any) -> _LastStep:
        zeros = jax.tree.map(jnp.zeros_like, params)
        return _LastStep(zeros, zeros, jnp.full((), first_rate, float), jnp.zeros((), bool))

    def update(gradient: Any, last: Any, params: Any = None) -> tuple[Any, _LastStep]:
        moved = optax.tree.sub(params, last.params)
        change = optax.tree.sub(gradient, last.gradient)
        rate = optax.tree.vdot(moved, change) / optax.tree.vdot(change, change)
        rate = jnp.where(last.started & (rate > 0) & jnp.isfinite(rate), rate, last.rate)
        return optax.tree.scale(-rate, gradient), _LastStep(params, gradient, rate, rate > 0)

    return optax.GradientTransformation(init, update)


_DESCENT = barzilai_borwein()


class PaperUnknowns(NamedTuple):
    """The maps of q and u, and the (q, u) of each point."""

    field: Float[Array, "2 sy sx"]
    points: Float[Array | np.ndarray, "points 2"]


class PaperData(NamedTuple):
    """A scene for `paper_objective`. `ratios` holds the observed Q/I and U/I.

    `points` holds the Mueller matrices of the point sources and the backgrounds, per exposure.
    """

    response: Response
    intensity: Float[Array, "sy sx"]
    points: Float[Array, "segments points 3 3 ny nx"]
    ratios: Float[Array, "segments 2 ny nx"]
    filled: Float[Array, "segments ny nx"]


def paper_objective(source: PaperUnknowns, data: PaperData, weight: float) -> Float[Array, ""]:
    """``Σ (Δq² + Δu²) + weight · Σ ((∇²q)² + (∇²u)²)``, for a field of the source's shape.

    The first sum is over filled pixels, the second over those with four neighbours.
    """
    f = source.field
    stokes = jnp.pad(source.points, ((0, 0), (1, 0)), constant_values=1.0)
    sums = predict(data.response, data.intensity, f[0], f[1])
    sums += (data.points * stokes[:, None, :, None, None]).sum((1, 3))
    i = sums[:, :1]
    ratios = sums[:, 1:] / jnp.maximum(i, 1e-6 * jax.lax.stop_gradient(i.max()))
    around = f[:, :-2, 1:-1] + f[:, 2:, 1:-1] + f[:, 1:-1, :-2] + f[:, 1:-1, 2:]
    roughness = jnp.sum((around - 4 * f[:, 1:-1, 1:-1]) ** 2)
    return jnp.sum(data.filled[:, None] * (ratios - data.ratios) ** 2) + weight * roughness


def damped_objective(
    z: PaperUnknowns, damping: PaperUnknowns, data: PaperData, weight: float
) -> Array:
    return paper_objective(jax.tree.map(jnp.multiply, z, damping), data, weight)


def fit_paper(scene: Scene, settings: ExtractSettings) -> tuple[np.ndarray, Solution, float]:
    """The unknowns and the weight, by descent from the first segment's Q/I and U/I over μ.

    The steps of pixels far brighter than the rest are damped, which moves no minimum.
    """
    scene = jax.device_get(scene)
    observed, filled = np.asarray(scene.observed[:, 0, 0], float), scene.w2[:, 0, 0] > 0
    weight, intensity = settings.prior_weight or PAPER_WEIGHT, np.asarray(scene.cells.extended)
    ratios = observed[:, 1:] / np.where(filled, observed[:, 0], np.inf)[:, None]
    # One kernel for each segment, and the intensity less its mean vignetting.
    response = Response(scene.spectra[:, 0].mean(1), scene.grid, intensity.shape)  # type: ignore[arg-type]
    vignetted = intensity * scene.gains[:, 0, :, 0].sum(1).mean(0)
    matrices = ratio(np.asarray(scene.points[:, 0]), np.asarray(scene.exposure[:, :, None, None]))
    data = PaperData(response, vignetted, matrices, ratios, filled)  # type: ignore[arg-type]

    total = np.asarray(response.mueller)[0, :, :, 0, 0].real
    start = _concentric(np.clip(ratios[0] * total[0, 0] / total[1, 1], -1, 1), intensity.shape)
    bright = _BRIGHT * intensity.mean(where=intensity > 1e-6 * intensity.max())
    points = np.zeros((scene.points.shape[2], 2))
    damping = PaperUnknowns(1 / np.sqrt(np.maximum(intensity / bright, 1)), points + 0.1)
    solution = _until_stationary(
        PaperUnknowns(start / damping.field, points),
        (damping, data, weight),
        settings.optimizer or _DESCENT,
    )
    field, points = jax.tree.map(np.multiply, solution.params, damping)
    return np.hstack([field.reshape(2, -1), points.T])[:, None], solution, weight


def _until_stationary(
    params: PaperUnknowns,
    args: tuple[PaperUnknowns, PaperData, float],
    optimizer: optax.GradientTransformation,
) -> Solution:
    """Descend until a round of steps leaves the objective as it was. Faint pixels never settle."""
    history, before = [], np.inf
    for _ in range(_ROUNDS):
        solution = minimize(
            damped_objective, params, *args, optimizer=optimizer, tolerance=1e-7, max_steps=_STEPS
        )
        params, change, before = solution.params, abs(before - solution.loss), solution.loss
        history.append(solution.history)
        if change < _STATIONARY * solution.loss:
            solution = replace(solution, status="converged")
        if solution.converged or solution.steps < _STEPS:
            break
    return replace(solution, history=np.concatenate(history))


def _concentric(maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`maps` cut or extended to `shape`, about their centre."""
    rows, columns = (
        np.clip(np.arange(new) + (old - new) // 2, 0, old - 1)
        for old, new in zip(maps.shape[1:], shape, strict=True)
    )
    return maps[:, rows[:, None], columns]
