"""The fit of a calibration: PSFs, scales, stretch and sources together.

A PSF trades against the scales: a sharper one with more blur gives the same counts. A prior on the
PSF's own roughness would therefore favour less blur, and bias the joint maximum. So the prior is
put on the PSF less its trade with the shared parameters, which is the part that the data see. The
Fisher matrix of that part does not change with them, to first order. Its determinant, which
Laplace's approximation adds on marginalizing the PSF, is then a constant, and the maximum is that
of the marginal posterior.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxleak.field.options import STRETCH_RANGE
from jaxleak.infer.devices import replicate
from jaxleak.infer.driver import minimize
from jaxleak.jobs.calibrate.cutouts import BACKGROUND, FLUX, OWN, SourceMap, Sources, stack
from jaxleak.jobs.calibrate.families import Family
from jaxleak.jobs.calibrate.posterior import (
    Coordinates,
    Estimate,
    MapInformation,
    Radius,
    SkyCalibration,
    estimate_at,
    loss,
    map_information,
    predict,
    prior_information,
)
from jaxleak.jobs.calibrate.wings import REACH
from jaxleak.model.psf import PSF
from jaxleak.progress import stage

FIRST_WEIGHT = 20.0
SCALE_PRIOR, STRETCH_PRIOR = 0.25, 0.5  # σ about the start: they hold what the counts cannot tell
FOLDS = 4
_WEIGHTS = FIRST_WEIGHT * 2.0 ** np.arange(-8, 17)  # those that the cross-validation may try
_ROUNDS, _STEPS = 20, 100
_TOLERANCE = 0.03  # standard deviations
_SETTLED = 0.7  # standard deviations of a round's move: the next would be a fraction of that
_LINEAR = 0.03  # a move of a, b or the stretch over which their errors stay as they are


class CalibrationFit(NamedTuple):
    """What `fit_calibration` found.

    Attributes:
        maps: The maps, with their fitted parameters.
        psfs: The whole PSFs, at the fluxes that go with those parameters.
        covariance: That of each map's a, b and stretch; zero for those that were held.
        information: What each map told as the last round began, and `origin` its parameters then.
        weights: The weight of each PSF's penalty, or None if the PSFs were held.
        curves: For each PSF, the Cash statistic of held-out data against the weights tried.
        history: The loss at each step of the last round.
        status: ``"converged"``, or what went wrong.
    """

    maps: list[SourceMap]
    psfs: list[PSF]
    covariance: Float[np.ndarray, "map 3 3"]
    information: MapInformation
    origin: Sources
    weights: Float[np.ndarray, " psf"] | None
    curves: list[dict[float, float]]
    history: np.ndarray
    status: str


class PSFInformation(NamedTuple):
    """What the maps of one PSF, and its prior, tell of its vector and the shared parameters."""

    data: Float[np.ndarray, "n n"]
    cross: Float[np.ndarray, "n shared"]
    shared: Float[np.ndarray, "shared shared"]
    penalty: Float[np.ndarray, "n n"]
    penalty_gradient: Float[np.ndarray, " n"]
    rest: Float[np.ndarray, "n n"]

    def factor(self, weight: float, share: float = 1.0) -> tuple[np.ndarray, bool]:
        """The Cholesky factor of the vector's precision, for a `share` of the events."""
        matrix = share * self.data + weight * self.penalty + self.rest
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-5  # more than the round-off of float32
        return linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False), False


def fit_calibration(
    maps: Sequence[SourceMap],
    families: Sequence[Family],
    psf_of: Sequence[int],
    free: Bool[np.ndarray, "map 3"],
    radii: tuple[float, float],
    *,
    bounds: tuple[float, float],
    weight: float | None,
    statistic: str,
    seed: int,
) -> CalibrationFit:
    """Maximize the posterior in rounds, each in the coordinates that its first point gives.

    Args:
        maps: The data, and the parameters' start, which is the centre of their priors.
        families: The shapes of the PSFs, of one kind and size.
        psf_of: Which of those each map sees.
        free: Whether each map's a, b and stretch are fitted. Maps of one reconstruction method
            share their scales, and all share the stretch.
        radii: Q and U are fitted within the first, and I within the second, in arcsec.
        bounds: Those of the stretch.
        weight: That of the penalty on the PSFs, or None to cross-validate it.
        statistic: ``"poisson"`` or ``"chi2"``, for I.
        seed: For the folds of the cross-validation.
    """
    problem, at = make_problem(maps, families, psf_of, free, radii, bounds)
    # The start is taken off in the fit's own precision, so that what is held stays as it is.
    origin = [one.source for one in maps] - at.sources.astype(jnp.result_type(float))
    weights = np.full(len(families), weight or FIRST_WEIGHT)
    curves: list[dict[float, float]] = [{}] * len(families)
    psfs, status, weight_is_open = list(map(_whole, families, at.vectors)), "", weight is None
    for count in range(_ROUNDS):
        with stage("Fitting the calibration"):
            measured = [one.background(psfs[n]) for one, n in zip(maps, psf_of, strict=True)]
            problem.mean[:, BACKGROUND], problem.errors[:, BACKGROUND] = np.transpose(measured)
            told, first, before = information(problem, at), at, weights
            parts = [_of_psf(index, told, problem, at) for index in range(len(families))]
            if weight_is_open and status == "converged":
                curves = [cross_validate(one, np.random.default_rng(seed)) for one in parts]
                weights = np.array([min(curve, key=curve.__getitem__) for curve in curves])
                weight_is_open = False
            shared, roots, trade = _marginalize(parts, weights)
            axes = replicate(
                Coordinates(at, weights, shared, roots, trade, told.own, told.own_trade)
            )
            # The observed counts as variances would bias faint pixels low.
            variance = None if statistic == "poisson" else predict(problem, at)[:, 0]
            zero = np.zeros(len(shared) + at.vectors.size + OWN * len(maps))
            found = minimize(
                loss, zero, problem, axes, variance, tolerance=_TOLERANCE, max_steps=_STEPS
            )
            at = jax.device_get(estimate_at(found.params, problem, axes))
            psfs, status = list(map(_whole, families, at.vectors)), found.status
            maps = [m._replace(source=s) for m, s in zip(maps, origin + at.sources, strict=True)]
        move = found.params[: len(shared)]
        moved = np.linalg.norm(move) > _SETTLED or np.abs(shared @ move).max() > _LINEAR
        reweighted = weight_is_open or any(abs(np.log(weights / before)) > 1)
        if count and found.converged and not (moved or reweighted):
            break
    else:
        status = "the fit did not settle"
    tied = problem.ties @ shared
    rest = tied @ tied.swapaxes(1, 2), told, first.sources, weights, curves, found.history, status
    return CalibrationFit(list(maps), psfs, *rest)


@jax.jit
def _whole(family: Family, vector: jax.Array) -> PSF:
    return family.psf(vector, REACH)


def make_problem(
    maps: Sequence[SourceMap],
    families: Sequence[Family],
    psf_of: Sequence[int],
    free: np.ndarray,
    radii: tuple[float, float],
    bounds: tuple[float, float] = STRETCH_RANGE,
) -> tuple[SkyCalibration, Estimate]:
    """The data and priors that the arguments of `fit_calibration` give, and the start.

    The priors on each map's own parameters are wide. A fit narrows that on the background.
    """
    cutouts, start = stack([one.cut(radii[1]) for one in maps])
    method = np.unique([one.recon for one in maps], return_inverse=True)[1]
    columns = np.transpose([2 * method, 2 * method + 1, 0 * method - 1])
    ties = np.eye(2 * method.max() + 3)[columns] * free[..., None]
    own = [(30, 30, 10 * one.source[FLUX], 1, 1, 1) for one in maps]
    # The maps that share a parameter share its prior too.
    shares = np.maximum(ties.sum((0, 1)), 1) ** 0.5 * _shared_priors(ties.shape[-1])
    errors, vectors = np.hstack([own, shares[columns]]), np.zeros((len(families), families[0].size))
    parts = np.array(psf_of), ties, start.copy(), errors, np.array(bounds), Radius(radii[0])
    return SkyCalibration(stack(families), cutouts, *parts), Estimate(vectors, vectors, start)


def _shared_priors(count: int) -> np.ndarray:
    return np.append(np.full(count - 1, SCALE_PRIOR), STRETCH_PRIOR)


def information(problem: SkyCalibration, at: Estimate) -> MapInformation:
    """What each map tells at `at`, stacked. Each device takes one map at a time."""
    count, devices = len(at.sources), jax.device_count()
    batches = np.arange(count + -count % devices).reshape(-1, devices) % count
    parts = [jax.device_get(map_information(problem, at, rows)) for rows in batches]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _of_psf(
    index: int, told: MapInformation, problem: SkyCalibration, at: Estimate
) -> PSFInformation:
    seen = problem.psf_of == index
    fisher, ties = told.fisher[seen], problem.ties[seen]
    own = jax.tree.map(lambda leaf: leaf[index], (problem.families, at.vectors, at.penalized))
    return PSFInformation(
        np.sum(fisher[:, :-3, :-3], 0, float),
        np.sum(fisher[:, :-3, -3:] @ ties, 0),
        np.sum(ties.swapaxes(1, 2) @ fisher[:, -3:, -3:] @ ties, 0),
        *jax.device_get(prior_information(*own)),
    )


def _marginalize(
    psfs: list[PSFInformation], weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `shared`, `psfs` and `trade` of `Coordinates`. The first holds the PSFs' errors."""
    roots, trades, shared = [], [], np.diag(_shared_priors(len(psfs[0].shared)) ** -2)
    for one, weight in zip(psfs, weights, strict=True):
        roots.append(linalg.lapack.dtrtri(one.factor(weight)[0])[0])
        trades.append(linalg.cho_solve(one.factor(0.0), one.cross))
        shared += one.shared - one.cross.T @ trades[-1]
    return linalg.inv(linalg.cholesky(shared)), np.array(roots), np.array(trades)


def cross_validate(psf: PSFInformation, rng: np.random.Generator) -> dict[float, float]:
    """How much worse than the best each weight tried predicts held-out data, in Cash statistic.

    The PSF must be at its maximum for `FIRST_WEIGHT`, where the data's gradient equals the
    penalty's. The likelihood is taken as Gaussian about there. Dealing the events into folds then
    splits that gradient into equal parts and random ones, whose covariance the Fisher matrix gives,
    and the fit to the other folds is one linear solution.
    """
    draws = rng.normal(size=(len(psf.data), FOLDS))
    noise = psf.factor(0.0)[0].T @ (draws - draws.mean(1, keepdims=True)) / FOLDS**0.5
    pull = psf.penalty_gradient[:, None]
    held_out = FIRST_WEIGHT * pull / FOLDS + noise

    @cache
    def score(index: int) -> float:
        gradient = (FIRST_WEIGHT - _WEIGHTS[index]) * pull - held_out
        steps = linalg.cho_solve(psf.factor(_WEIGHTS[index], 1 - 1 / FOLDS), gradient)
        tried[_WEIGHTS[index]] = np.sum(steps * (psf.data @ steps / FOLDS - 2 * held_out))
        return tried[_WEIGHTS[index]]

    tried: dict[float, float] = {}
    best, last = int(np.searchsorted(_WEIGHTS, FIRST_WEIGHT)), len(_WEIGHTS) - 1
    while (lower := min(best, max(best - 1, 0), min(best + 1, last), key=score)) != best:
        best = lower
    return {weight: tried[weight] - score(best) for weight in sorted(tried)}
