"""Fit the scales (a, b) of the leakage parameters to point sources.

For a given PSF, I, Q and U all count. A PSF that is fitted too can match I for any (a, b), so
there Q and U decide, while the PSF follows (a, b) in the way that leaves I as it is. A single
penalised fit of both would prefer less blur, which needs a smoother PSF, and so bias a low.

The finest detail of a fitted PSF is mostly noise, which would favour scales that hide it. So the
residuals of a joint fit are smoothed, and the errors come from the estimates' response to the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import linalg

from jaxleak.infer.ascent import Likelihood, ascend
from jaxleak.infer.devices import spread_vmap
from jaxleak.infer.driver import Solution
from jaxleak.infer.formula import Parameter
from jaxleak.infer.noise import cash
from jaxleak.jobs.calibrate.blur import compensation
from jaxleak.jobs.calibrate.cutouts import (
    BACKGROUND,
    FLUX,
    POLARIZATION,
    POSITION,
    SCALE,
    Cutouts,
    Sources,
    cutout_maps,
)
from jaxleak.model.filters import smoothing_matrix
from jaxleak.model.psf import PSF, ImagePSF

RADIUS = 30.0  # arcsec
PRIOR = 0.25  # σ of (a, b) about their start: it holds them where there are too few counts
_SMOOTHING = 3.0  # arcsec


class _Problem(NamedTuple):
    cutouts: Cutouts
    psfs: PSF  # stacked, one per cutout
    follow: np.ndarray | None  # slopes of their images in (a, b), or None for given PSFs
    sources: Sources
    mean: Sources  # of the Gaussian prior on each number of `sources`
    precision: Sources
    kernel: np.ndarray  # smooths the residuals along one axis
    variance: np.ndarray | None = None  # of I; None for the Poisson likelihood


class _Linear(NamedTuple):
    """Half the χ² near one set of sources, with its derivatives in each one's eight numbers."""

    loss: Array
    gradient: Float[Array, "map 8"]
    fisher: Float[Array, "map 8 8"]
    stokes: Float[Array, "map 3 side side"]
    noise: Float[Array, "map 3 side side"]  # one over σ; zero for what is not fitted
    slopes: Float[Array, "map 8 3 side side"]  # of the smoothed residuals, in σ


@dataclass(frozen=True, eq=False)
class ScaleFit:
    """The sources with their fitted scales, and the covariance of (a, b) of each group in turn."""

    sources: Sources
    covariance: Float[np.ndarray, "2*group 2*group"]
    chi2: float  # per pixel and Stokes parameter
    solution: Solution


def fit_scales(
    cutouts: Cutouts,
    psfs: PSF,
    sources: Sources,
    groups: np.ndarray,
    start: Float[np.ndarray, "map 2"],
    *,
    statistic: str,
    hold: bool = False,
    psf_variance: Callable[[np.ndarray], np.ndarray] | None = None,
) -> ScaleFit:
    """Fit one (a, b) to each group of cutouts, with the sources, within `RADIUS` of each.

    Args:
        cutouts: The data.
        psfs: One PSF per cutout, stacked.
        sources: Where the fit begins.
        groups: The group of each cutout, counted from 0.
        start: The centre of the prior on each cutout's (a, b).
        statistic: ``"poisson"`` or ``"chi2"``, for I.
        hold: Keep (a, b), and fit only the sources.
        psf_variance: Given if the PSFs are images that were fitted to these cutouts. It turns the
            slopes (n, map, side, side) of n quantities on the images into their covariance.
    """
    grid, joint = cutouts.grid, psf_variance is not None
    west, north = sources[:, POSITION].T[..., None, None]
    near = np.hypot(grid.x - west, grid.y[:, None] - north) < RADIUS
    cutouts = cutouts._replace(exposure=cutouts.exposure * near)
    follow, kernel = None, np.eye(len(grid.x))
    if joint and isinstance(psfs, ImagePSF):
        follow = np.asarray(compensation(psfs.image, cutouts, sources))
        kernel = smoothing_matrix(len(grid.x), _SMOOTHING / grid.pixel)
    mean, precision = _prior(cutouts, sources, groups, start)
    problem = _Problem(cutouts, psfs, follow, sources, mean, precision, kernel)

    tie, linear = _ties(groups, joint, hold), _linearise(sources, problem)
    if statistic == "chi2" and not joint:
        problem = problem._replace(variance=np.maximum(np.asarray(linear.stokes)[:, 0], 1.0))
    fisher = np.asarray(linear.fisher, float)
    matrix = np.einsum("mik,mij,mjl->kl", tie, fisher, tie, optimize=True)
    basis = tie @ linalg.solve_triangular(linalg.cholesky(matrix), np.eye(len(matrix)))
    solution = _solve(problem, basis)
    fitted = sources + basis @ solution.params

    first = np.unique(groups, return_index=True)[1]
    shifts = np.einsum("nk,mik->nmi", basis[first, SCALE].reshape(-1, len(matrix)), basis)
    response = np.asarray(_response(shifts, linear, kernel), float)
    covariance = np.einsum("amsyx,bmsyx->ab", response, response)
    covariance += np.einsum("ami,mi,bmi->ab", shifts, precision, shifts)
    noise = np.asarray(linear.noise, float)
    if psf_variance is not None and not hold:
        covariance += psf_variance(np.asarray(_image_slopes(response * noise, problem), float))
    stokes = np.asarray(_linearise(fitted, problem).stokes)
    chi2 = np.sum(((cutouts.stokes - stokes) * noise) ** 2) / np.count_nonzero(noise)
    return ScaleFit(fitted, covariance, float(chi2), solution)


def _solve(problem: _Problem, basis: Float[np.ndarray, "map 8 free"]) -> Solution:
    """Gauss-Newton steps along `basis`, with the program that the errors need anyway."""

    @cache
    def at(steps: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray]:
        found = _linearise(problem.sources + basis @ steps, problem)
        loss, gradient, fisher = (np.asarray(part, float) for part in found[:3])
        information = np.einsum("mik,mij,mjl->kl", basis, fisher, basis, optimize=True)
        return -float(loss), -np.einsum("mi,mik->k", gradient, basis), -information

    zero = np.zeros(basis.shape[-1])
    likelihood = Likelihood(lambda steps, _: at(tuple(steps)), zero + np.inf, problem)
    best = ascend(likelihood, {"steps": Parameter(zero)}, zero)
    status = "converged" if best.converged else "the fit of the scales stalled"
    return Solution(best.values["steps"], -best.log_likelihood, best.history, status)


def _prior(
    cutouts: Cutouts, sources: Sources, groups: np.ndarray, start: np.ndarray
) -> tuple[Sources, Sources]:
    """Mean and inverse variance. Only that of the background matters to a bright source."""
    mean, error = sources.copy(), np.full_like(sources, 30.0)
    error[:, FLUX] = 10 * sources[:, FLUX]
    mean[:, BACKGROUND], error[:, BACKGROUND] = cutouts.background.T
    mean[:, POLARIZATION], error[:, POLARIZATION] = 0.0, 1.0
    mean[:, SCALE], error[:, SCALE] = start, PRIOR * np.sqrt(np.bincount(groups)[groups, None])
    return mean, error**-2


def _ties(groups: np.ndarray, joint: bool, hold: bool) -> Float[np.ndarray, "map 8 free"]:
    """Which free parameter each number of each source is."""
    count = len(groups)
    tie = np.eye(8 * count).reshape(count, 8, count, 8)
    own = tie[..., POLARIZATION.start if joint else 0 : POLARIZATION.stop]
    shared = [] if hold else [tie[:, :, groups == g, SCALE].sum(2) for g in np.unique(groups)]
    return np.concatenate([own.reshape(count, 8, -1), *shared], axis=-1)


def _predict(sources: Array, problem: _Problem) -> Float[Array, "map 3 side side"]:
    """Expected I; and the Q and U to be expected of the events that each pixel did get."""
    psfs, cutouts = problem.psfs, problem.cutouts
    if problem.follow is not None and isinstance(psfs, ImagePSF):
        change = (sources - problem.sources)[:, SCALE, None, None]
        psfs = ImagePSF(psfs.image + jnp.sum(problem.follow * change, 1), psfs.pixel)
    stokes = spread_vmap(cutout_maps, sources, psfs, cutouts)
    counts = stokes[:, :1]
    given = stokes[:, 1:] / counts * cutouts.stokes[:, :1]
    return jnp.concatenate([counts * cutouts.exposure[:, None], given], axis=1)


def _loss(sources: Array, stokes: Array, problem: _Problem) -> Array:
    observed = problem.cutouts.stokes
    counts, used = observed[:, 0], problem.cutouts.exposure > 0
    noise = jnp.sqrt(2 * jnp.where(counts > 0, counts, 1.0))
    residual = (observed - stokes)[:, 1:] * (used / noise)[:, None]
    residual = _smoothed(residual, problem.kernel)
    total = jnp.sum(residual**2) + jnp.sum(problem.precision * (sources - problem.mean) ** 2)
    if problem.variance is not None:
        total += jnp.sum((counts - stokes[:, 0]) ** 2 / problem.variance, where=used)
    elif problem.follow is None:
        total += jnp.sum(cash(counts, stokes[:, 0]), where=used)
    return total / 2


def _smoothed(maps: Array, kernel: ArrayLike) -> Array:
    return jnp.einsum("ay,...yx,xb->...ab", kernel, maps, kernel, precision="highest")


@jax.jit
def _linearise(sources: Array, problem: _Problem) -> _Linear:
    def shifted(change: Array) -> tuple[Array, Array]:
        stokes = _predict(sources + change, problem)
        return stokes, stokes

    slopes, stokes = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(8))
    loss, (gradient, by_stokes) = jax.value_and_grad(_loss, (0, 1))(sources, stokes, problem)
    gradient += jnp.einsum("msyx,msyxi->mi", by_stokes, slopes, precision="highest")

    counts, used = problem.cutouts.stokes[:, 0], problem.cutouts.exposure[:, None] > 0
    variance = jnp.stack([stokes[:, 0] * (problem.follow is None), 2 * counts, 2 * counts], axis=1)
    noise = jnp.where(used & (variance > 0), jax.lax.rsqrt(variance), 0.0)
    slopes = _smoothed(jnp.moveaxis(slopes, -1, 1) * noise[:, None], problem.kernel)
    fisher = jnp.einsum("misyx,mjsyx->mij", slopes, slopes, precision="highest")
    fisher += problem.precision[:, None] * np.eye(8)
    return _Linear(loss, gradient, fisher, stokes, noise, slopes)


@jax.jit
def _response(shifts: Float[Array, "n map 8"], linear: _Linear, kernel: Array) -> Array:
    """How each estimate moves when one pixel's I, Q or U is off by a standard deviation."""
    smooth = jnp.einsum("nmi,misyx->nmsyx", shifts, linear.slopes, precision="highest")
    return _smoothed(smooth, kernel) * (linear.noise > 0)


@jax.jit
def _image_slopes(response: Array, problem: _Problem) -> Float[Array, "n map y x"]:
    """The slopes, on the PSFs' images, of weighted sums of the prediction."""

    def predict(psfs: PSF) -> Array:
        return _predict(jnp.asarray(problem.sources), problem._replace(psfs=psfs, follow=None))

    return jax.vmap(jax.vjp(predict, problem.psfs)[1])(response)[0].image
