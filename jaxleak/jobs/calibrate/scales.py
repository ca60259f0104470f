"""Fit the scales (a, b) of the leakage parameters to point sources.

For a given PSF, I, Q and U all count. A PSF that is fitted too can match I for any (a, b), so
there Q and U decide, while the PSF follows (a, b) in the way that leaves I as it is. A single
penalised fit of both would prefer less blur, which needs a smoother PSF, and so bias a low.

The finest detail of a fitted PSF is mostly noise, which would favour scales that hide it. So the
residuals of a joint fit are smoothed, and the errors come from the estimates' response to the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxleak.infer.devices import spread_vmap
from jaxleak.infer.driver import Solution, minimize, quick_advance
from jaxleak.infer.maps import ratio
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
from jaxleak.jobs.calibrate.psf_fit import TOLERANCE
from jaxleak.model.compiling import brief_jit, event_jit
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
    basis: np.ndarray | None = None  # from whitened coordinates to changes in `sources`
    variance: np.ndarray | None = None  # of I; None for the Poisson likelihood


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

    tie = _ties(groups, joint, hold)
    stokes, slopes = (np.asarray(a, float) for a in _linearise(sources, problem))
    noise = _inverse_noise(stokes, cutouts, joint)
    slopes = kernel @ (np.moveaxis(slopes, -1, 1) * noise[:, None]) @ kernel
    fisher = np.einsum("misyx,mjsyx->mij", slopes, slopes) + precision[:, None] * np.eye(8)
    matrix = np.einsum("mik,mij,mjl->kl", tie, fisher, tie, optimize=True)
    basis = tie @ linalg.solve_triangular(linalg.cholesky(matrix), np.eye(len(matrix)))
    variance = np.maximum(stokes[:, 0], 1.0) if statistic == "chi2" and not joint else None
    whitened = problem._replace(basis=basis, variance=variance)
    solution = minimize(
        _loss,
        np.zeros(len(matrix)),
        whitened,
        tolerance=TOLERANCE,
        max_steps=200,
        loop=quick_advance,
    )
    fitted = sources + basis @ solution.params

    first = np.unique(groups, return_index=True)[1]
    shifts = np.einsum("nk,mik->nmi", basis[first, SCALE].reshape(-1, len(matrix)), basis)
    # How each estimate moves when one pixel's I, Q or U is off by a standard deviation.
    response = kernel @ np.einsum("nmi,misyx->nmsyx", shifts, slopes) @ kernel * (noise > 0)
    covariance = np.einsum("amsyx,bmsyx->ab", response, response)
    covariance += np.einsum("ami,mi,bmi->ab", shifts, precision, shifts)
    if psf_variance is not None and not hold:
        covariance += psf_variance(np.asarray(_image_slopes(response * noise, problem), float))
    stokes = np.asarray(_linearise(fitted, problem)[0])
    chi2 = np.sum(((cutouts.stokes - stokes) * noise) ** 2) / np.count_nonzero(noise)
    return ScaleFit(fitted, covariance, float(chi2), solution)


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


def _inverse_noise(stokes: np.ndarray, cutouts: Cutouts, joint: bool) -> np.ndarray:
    """One over the standard deviations of I, Q and U; zero for what is not fitted."""
    counts = cutouts.stokes[:, 0]
    variance = np.stack([stokes[:, 0] * (not joint), 2 * counts, 2 * counts], axis=1)
    return np.sqrt(ratio(cutouts.exposure[:, None] > 0, variance))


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


def _loss(whitened: Array, problem: _Problem) -> Array:
    sources = problem.sources + jnp.dot(jnp.asarray(problem.basis), whitened, precision="highest")
    observed, stokes = problem.cutouts.stokes, _predict(sources, problem)
    counts, used = observed[:, 0], problem.cutouts.exposure > 0
    noise = jnp.sqrt(2 * jnp.where(counts > 0, counts, 1.0))
    residual = (observed - stokes)[:, 1:] * (used / noise)[:, None]
    kernel = problem.kernel
    residual = jnp.einsum("ay,msyx,xb->msab", kernel, residual, kernel, precision="highest")
    total = jnp.sum(residual**2) + jnp.sum(problem.precision * (sources - problem.mean) ** 2)
    if problem.variance is not None:
        total += jnp.sum((counts - stokes[:, 0]) ** 2 / problem.variance, where=used)
    elif problem.follow is None:
        total += jnp.sum(cash(counts, stokes[:, 0]), where=used)
    return total / 2


@event_jit
def _linearise(sources: Array, problem: _Problem) -> tuple[Array, Array]:
    """The prediction, and its slopes in the eight numbers of its own source."""

    def shifted(change: Array) -> tuple[Array, Array]:
        stokes = _predict(sources + change, problem)
        return stokes, stokes

    slopes, stokes = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(8))
    return stokes, slopes


@brief_jit
def _image_slopes(response: Array, problem: _Problem) -> Float[Array, "n map y x"]:
    """The slopes, on the PSFs' images, of weighted sums of the prediction."""

    def predict(psfs: PSF) -> Array:
        return _predict(jnp.asarray(problem.sources), problem._replace(psfs=psfs, follow=None))

    return jax.vmap(jax.vjp(predict, problem.psfs)[1])(response)[0].image
