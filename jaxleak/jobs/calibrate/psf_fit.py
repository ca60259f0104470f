"""Fit one detector's mirror PSF to the counts of several point sources.

Deconvolution is badly conditioned, so the optimizer works in coordinates that an approximate
Fisher matrix has whitened. That matrix takes every map at roll 0 with one blur, which makes it
cheap; the loss has no such approximation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg, sparse

from jaxleak.infer.devices import replicate, spread_vmap
from jaxleak.infer.driver import Solution, minimize
from jaxleak.infer.noise import cash
from jaxleak.jobs.calibrate.blur import blur_matrix
from jaxleak.jobs.calibrate.cutouts import BACKGROUND, FLUX, Cutouts, Sources, cutout_maps
from jaxleak.jobs.calibrate.families import Family
from jaxleak.jobs.calibrate.wings import radii
from jaxleak.model.grid import Grid
from jaxleak.model.psf import ImagePSF

FOLDS = 4
TOLERANCE = 0.03  # standard deviations
FIRST_WEIGHT = 20.0
_WEIGHTS, _WEIGHT_STEP = (0.1, 1e6), 3.0  # range and spacing of the cross-validation
_RIDGE = 0.1  # holds what neither the counts nor the penalty reach
_CENTRE = (25.0, 35.0)  # arcsec over which the window that defines the centre falls to zero
_GAUGE_ERRORS = np.array([0.01, 0.01, 1e-3])  # centroid in arcsec, and flux in that window
_FREE = 4  # position, flux and background: the first columns of a source


class _Problem(NamedTuple):
    family: Family
    cutouts: Cutouts
    vector: np.ndarray
    sources: Sources
    basis: Array  # from whitened coordinates to changes in `vector` and `sources`
    weight: np.float64
    variance: np.ndarray | None  # None for the Poisson likelihood


@dataclass(frozen=True, eq=False)
class PSFFit:
    """A PSF of `family` and the sources in `cutouts`, as a fit starts or ends."""

    family: Family
    cutouts: Cutouts
    vector: np.ndarray
    sources: Sources
    statistic: str
    weight: float = FIRST_WEIGHT
    solution: Solution | None = None
    basis: Array | None = None

    @property
    def psf(self) -> ImagePSF:
        return ImagePSF(np.asarray(self._counts[0], float), self.family.grid.pixel)

    @property
    def expected(self) -> Float[np.ndarray, "map side side"]:
        return np.asarray(self._counts[1], float) * self.cutouts.exposure

    def variance(self, slopes: Float[np.ndarray, "n side side"]) -> Float[np.ndarray, "n n"]:
        """The covariance, from the PSF's errors, of quantities with these slopes on its image."""
        on_vector = np.asarray(_pull_back(self.family, self.vector, slopes))
        whitened = (on_vector @ np.asarray(self.basis)[: len(self.vector)]).astype(float)
        return whitened @ whitened.T

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        return _counts(self.family, self.cutouts, self.vector, self.sources)


class Curvature(NamedTuple):
    """Half the Hessian of χ², which is ``data + weight · penalty``."""

    data: np.ndarray
    penalty: sparse.coo_array

    def basis(self, weight: float, exposure: float = 1.0) -> Array:
        """B such that B Bᵀ is the covariance, for a share `exposure` of the events."""
        matrix = exposure * self.data
        matrix[self.penalty.coords] += weight * self.penalty.data
        # The transposes let LAPACK work in place.
        lower = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        return replicate(linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T)


def fit_psf(fit: PSFFit, basis: Array | None = None, tolerance: float = TOLERANCE) -> PSFFit:
    """Minimize the statistic plus the penalty, from `fit` on.

    The χ² takes its variances from the counts that `fit` expects, not from the observed ones,
    which would bias faint pixels low.
    """
    basis = curvature(fit).basis(fit.weight) if basis is None else basis
    variance = np.maximum(fit.expected, 1.0) if fit.statistic == "chi2" else None
    problem = _Problem(
        fit.family, fit.cutouts, fit.vector, fit.sources, basis, np.float64(fit.weight), variance
    )
    start = np.zeros(len(basis))
    solution = minimize(_loss, start, problem, tolerance=tolerance, max_steps=500)
    change, sources = np.asarray(basis) @ solution.params, fit.sources.copy()
    sources[:, :_FREE] += change[len(fit.vector) :].reshape(-1, _FREE)
    vector = fit.vector + change[: len(fit.vector)]
    return replace(fit, vector=vector, sources=sources, solution=solution, basis=basis)


def cross_validate(
    fit: PSFFit, hessian: Curvature, rng: np.random.Generator
) -> tuple[float, dict[float, float]]:
    """The penalty's best weight, and the Cash statistic of held-out events at each one tried.

    The events of every pixel are dealt at random into folds, so one observation is enough.
    """
    cutouts, kept = fit.cutouts, 1 - 1 / FOLDS
    counts = np.rint(cutouts.stokes[:, 0]).astype(np.int64)
    held = np.moveaxis(rng.multinomial(counts, [1 / FOLDS] * FOLDS), -1, 0)
    rest = cutouts._replace(exposure=cutouts.exposure * kept)
    first = np.array([1, 0, 0])[:, None, None]
    folds = [
        replace(fit, cutouts=rest._replace(stokes=cutouts.stokes - first * part[:, None]))
        for part in held
    ]
    trials: dict[int, tuple[float, list[PSFFit]]] = {}

    def weight(step: float) -> float:
        return fit.weight * _WEIGHT_STEP**step

    def score(step: int, starts: list[PSFFit]) -> float:
        basis = hessian.basis(weight(step), kept)
        ends = [fit_psf(replace(start, weight=weight(step)), basis, 0.15) for start in starts]
        expected = np.array([end.expected for end in ends]) / (FOLDS - 1) + 1e-30
        trials[step] = 2 * np.sum(expected - held * np.log(expected)), ends
        return trials[step][0]

    best, lowest = 0, score(0, folds)
    for direction in (1, -1):
        while (
            best + direction not in trials and _WEIGHTS[0] < weight(best + direction) < _WEIGHTS[1]
        ):
            if (value := score(best + direction, trials[best][1])) < lowest:
                best, lowest = best + direction, value
    curve = {weight(step): float(trials[step][0] - lowest) for step in sorted(trials)}
    if best - 1 not in trials or best + 1 not in trials:
        return weight(best), curve
    below, above = (trials[best + side][0] - lowest + 1e-9 for side in (-1, 1))
    return weight(best + (below - above) / (below + above) / 2), curve


@jax.jit
def _counts(family: Family, cutouts: Cutouts, vector: Array, sources: Array) -> tuple[Array, Array]:
    """The PSF's image, and the counts that it gives in each cutout at unit exposure."""
    image = family.image(vector)

    def counts(source: Array, cutout: Cutouts) -> Array:
        return cutout_maps(source, ImagePSF(image, family.grid.pixel), cutout)[0]

    return image, spread_vmap(counts, sources, cutouts)


def _loss(whitened: Array, problem: _Problem) -> Array:
    family, cutouts, size = problem.family, problem.cutouts, len(problem.vector)
    change = jnp.dot(problem.basis, whitened, precision="highest")
    vector = problem.vector + change[:size]
    sources = jnp.asarray(problem.sources).at[:, :_FREE].add(change[size:].reshape(-1, _FREE))
    image, counts = _counts(family, cutouts, vector, sources)
    observed, expected = cutouts.stokes[:, 0], counts * cutouts.exposure
    if problem.variance is None:
        misfit = cash(observed, expected)
    else:
        misfit = (observed - expected) ** 2 / problem.variance
    rows = _gauge(family.grid)
    drift = jnp.sum(rows * image, (1, 2)).at[2].add(-jnp.sum(rows[2] * family.image(0 * vector)))
    level, error = cutouts.background.T
    return (
        jnp.sum(misfit, where=cutouts.exposure > 0)
        + problem.weight * jnp.sum(family.roughness(vector) ** 2)
        + _RIDGE * jnp.sum(vector**2)
        + jnp.sum(drift**2)
        + jnp.sum(((sources[:, BACKGROUND] - level) / error) ** 2)
    ) / 2


def _gauge(grid: Grid) -> Float[np.ndarray, "3 side side"]:
    """Weights that give the PSF's centroid and flux, in units of how closely they are held.

    The counts cannot tell either from the sources' own positions and fluxes.
    """
    fall = np.clip((radii(grid) - _CENTRE[0]) / (_CENTRE[1] - _CENTRE[0]), 0, 1)
    moments = np.array([*grid.coordinates(), np.ones(grid.shape)])
    return moments * np.cos(np.pi / 2 * fall) ** 2 / _GAUGE_ERRORS[:, None, None]


@jax.jit
def _pull_back(family: Family, vector: Array, slopes: Float[Array, "n side side"]) -> Array:
    """Slopes on the PSF's image, as slopes on its vector."""
    return jax.vmap(jax.vjp(family.image, vector)[1])(slopes)[0]


@jax.jit
def _jacobians(
    family: Family, cutouts: Cutouts, vector: Array, sources: Array
) -> tuple[Array, Array, Array, Array]:
    """The blurred PSF and its gradient, and the slopes of that PSF, the gauge and the roughness.

    The PSF is given in the pixels that a cutout sees.
    """
    grid, image = family.grid, family.image(vector)
    blur = blur_matrix(cutouts, sources, grid, radii(grid) < cutouts.grid.x[-1])
    along_y, along_x = jnp.gradient(image, grid.pixel)  # type: ignore[misc]
    blurred = jnp.einsum(
        "pyx,nyx->np", blur, jnp.stack([image, along_x, along_y]), precision="highest"
    )
    slopes = _pull_back(family, vector, jnp.concatenate([blur, _gauge(grid)]))
    return blurred, slopes[:-3], slopes[-3:], jax.jacfwd(family.roughness)(vector)


def curvature(fit: PSFFit) -> Curvature:
    """The Fisher matrix of (vector, sources) if every cutout were at roll 0 and centred."""
    cutouts, size = fit.cutouts, len(fit.vector)
    *parts, rough = _jacobians(fit.family, cutouts, fit.vector, fit.sources)
    (image, along_x, along_y), slopes, gauge = (np.asarray(part, float) for part in parts)
    flux, level = fit.sources[:, FLUX], fit.sources[:, BACKGROUND]
    image = np.maximum(image, 1e-6)
    exposure = [plane[plane > 0].mean() for plane in cutouts.exposure]
    weights = exposure / (image[:, None] * flux + np.maximum(level, 0))

    data = np.zeros((size + _FREE * len(flux),) * 2)
    rows = np.vstack([slopes * np.sqrt(weights @ flux**2)[:, None], gauge])
    data[:size, :size] = rows.T @ rows
    data[np.diag_indices(size)] += _RIDGE
    for index, roll in enumerate(np.asarray(cutouts.instrument.roll)):
        shift = -flux[index] * (along_x + 1j * along_y) * np.exp(1j * roll)
        own = np.array([shift.real, shift.imag, image, np.ones_like(image)])
        block = slice(size + _FREE * index, size + _FREE * (index + 1))
        weighted = own * weights[:, index]
        data[block, block] = weighted @ own.T
        data[block, block][BACKGROUND, BACKGROUND] += cutouts.background[index, 1] ** -2
        data[block, :size] = flux[index] * weighted @ slopes
        data[:size, block] = data[block, :size].T
    rough = sparse.csr_array(np.asarray(rough)).astype(float)
    return Curvature(data, (rough.T @ rough).tocoo())
