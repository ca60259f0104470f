"""Fit one detector's mirror PSF to the counts of several point sources.

Deconvolution is badly conditioned, so the optimizer works in coordinates that an approximate
Fisher matrix has whitened. That matrix takes every map at roll 0 with one blur, which makes it
cheap; the loss has no such approximation.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft, linalg

from jaxleak.infer.driver import Solution, minimize
from jaxleak.infer.noise import cash
from jaxleak.jobs.calibrate.families import Family
from jaxleak.jobs.calibrate.stamps import (
    BACKGROUND,
    FLUX,
    SCALE,
    Sources,
    Stamps,
    background_pulls,
    stamp_stokes,
)
from jaxleak.jobs.calibrate.wings import radii
from jaxleak.model.fourier import wavenumbers
from jaxleak.model.grid import Grid
from jaxleak.model.harmonics import transfer_functions
from jaxleak.model.psf import ImagePSF, rotate

FOLDS = 4
TOLERANCE = 0.03  # standard deviations
FIRST_WEIGHT = 20.0
_WEIGHTS, _WEIGHT_STEP = (0.1, 1e6), 3.0  # range and spacing of the cross-validation
_RIDGE = 0.1  # holds what neither the counts nor the penalty reach
_CENTRE = (25.0, 35.0)  # arcsec over which the window that defines the centre falls to zero
_GAUGE_ERRORS = np.array([0.01, 0.01, 1e-3])  # centroid in arcsec, and flux in that window
_DAMPING = 0.1
_FREE = 4  # offset, flux and background: the first columns of a source


class _Problem(NamedTuple):
    family: Family
    stamps: Stamps
    vector: Any
    sources: Any
    basis: Any  # from whitened coordinates to changes in `vector` and `sources`
    weight: Any
    variance: Any  # None for the Poisson likelihood


@dataclass(frozen=True, eq=False)
class PSFFit:
    """A PSF of `family` and the sources in `stamps`, as a fit starts or ends."""

    family: Family
    stamps: Stamps
    vector: np.ndarray
    sources: Sources
    statistic: str
    weight: float = FIRST_WEIGHT
    solution: Solution | None = None
    basis: np.ndarray | None = None

    @property
    def psf(self) -> ImagePSF:
        return ImagePSF(np.asarray(self._counts()[0], float), self.family.grid.pixel)

    @property
    def expected(self) -> Float[np.ndarray, "map side side"]:
        return np.asarray(self._counts()[1], float) * self.stamps.exposure

    def variance(self, slopes: Float[np.ndarray, "n side side"]) -> Float[np.ndarray, "n n"]:
        """The covariance, from the PSF's errors, of quantities with these slopes on its image."""
        assert self.basis is not None
        jacobian = np.asarray(_jacobians(self.family, self.vector)[0])
        whitened = slopes.reshape(len(slopes), -1) @ jacobian @ self.basis[: len(self.vector)]
        return whitened @ whitened.T

    def _counts(self) -> tuple[Array, Array]:
        return _counts(self.family, self.stamps, self.vector, self.sources)


class Curvature(NamedTuple):
    """Half the Hessian of χ², which is ``data + weight · penalty``."""

    data: np.ndarray
    penalty: np.ndarray

    def basis(self, weight: float) -> np.ndarray:
        """B such that B Bᵀ is the covariance."""
        matrix = self.data.copy()
        matrix[: len(self.penalty), : len(self.penalty)] += weight * self.penalty
        return linalg.lapack.dtrtri(linalg.cholesky(matrix, overwrite_a=True))[0]


def fit_psf(fit: PSFFit, basis: np.ndarray | None = None, tolerance: float = TOLERANCE) -> PSFFit:
    """Minimize the statistic plus the penalty, from `fit` on.

    The χ² takes its variances from the counts that `fit` expects, not from the observed ones,
    which would bias faint pixels low.
    """
    basis = curvature(fit).basis(fit.weight) if basis is None else basis
    variance = np.maximum(fit.expected, 1.0) if fit.statistic == "chi2" else None
    problem = _Problem(
        fit.family, fit.stamps, fit.vector, fit.sources, basis, np.float64(fit.weight), variance
    )
    start = np.zeros(len(basis))
    solution = minimize(_loss, start, problem, tolerance=tolerance, max_steps=500)
    change, sources = basis @ solution.params, fit.sources.copy()
    sources[:, :_FREE] += change[len(fit.vector) :].reshape(-1, _FREE)
    vector = fit.vector + change[: len(fit.vector)]
    return replace(fit, vector=vector, sources=sources, solution=solution, basis=basis)


def cross_validate(fit: PSFFit, rng: np.random.Generator) -> tuple[float, dict[float, float]]:
    """The penalty's best weight, and the Cash statistic of held-out events at each one tried.

    The events of every pixel are dealt at random into folds, so one observation is enough.
    """
    stamps, hessian = fit.stamps, curvature(fit)
    counts = np.rint(stamps.stokes[:, 0]).astype(np.int64)
    held = np.moveaxis(rng.multinomial(counts, [1 / FOLDS] * FOLDS), -1, 0)
    rest = replace(stamps, exposure=stamps.exposure * (1 - 1 / FOLDS))
    first = np.array([1, 0, 0])[:, None, None]
    folds = [
        replace(fit, stamps=replace(rest, stokes=stamps.stokes - first * part[:, None]))
        for part in held
    ]
    hessian = hessian._replace(data=hessian.data * (1 - 1 / FOLDS))
    trials: dict[int, tuple[float, list[PSFFit]]] = {}

    def weight(step: float) -> float:
        return fit.weight * _WEIGHT_STEP**step

    def score(step: int, starts: list[PSFFit]) -> float:
        basis = hessian.basis(weight(step))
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
def _counts(family: Family, stamps: Stamps, vector: Array, sources: Array) -> tuple[Array, Array]:
    """The PSF's image, and the counts that it gives in each stamp at unit exposure."""
    psf = ImagePSF(family.image(vector), family.grid.pixel)
    return jnp.asarray(psf.image), jax.vmap(stamp_stokes, (0, None, 0))(sources, psf, stamps)[:, 0]


def _loss(whitened: Array, problem: _Problem) -> Array:
    family, stamps, size = problem.family, problem.stamps, len(problem.vector)
    change = jnp.dot(problem.basis, whitened, precision="highest")
    vector = problem.vector + change[:size]
    sources = problem.sources.at[:, :_FREE].add(change[size:].reshape(-1, _FREE))
    image, counts = _counts(family, stamps, vector, sources)
    observed, expected = stamps.stokes[:, 0], counts * stamps.exposure
    if problem.variance is None:
        misfit = cash(observed, expected)
    else:
        misfit = (observed - expected) ** 2 / problem.variance
    rows = _gauge(family.grid)
    drift = jnp.sum(rows * image, (1, 2)).at[2].add(-jnp.sum(rows[2] * family.image(0 * vector)))
    return (
        jnp.sum(misfit, where=stamps.exposure > 0)
        + problem.weight * jnp.sum(family.roughness(vector) ** 2)
        + _RIDGE * jnp.sum(vector**2)
        + jnp.sum(drift**2)
        + jnp.sum(background_pulls(sources, stamps) ** 2)
    ) / 2


def _gauge(grid: Grid) -> Float[np.ndarray, "3 side side"]:
    """Weights that give the PSF's centroid and flux, in units of how closely they are held.

    The counts cannot tell either from the sources' own offsets and fluxes.
    """
    fall = np.clip((radii(grid) - _CENTRE[0]) / (_CENTRE[1] - _CENTRE[0]), 0, 1)
    moments = np.array([*grid.coordinates(), np.ones(grid.shape)])
    return moments * np.cos(np.pi / 2 * fall) ** 2 / _GAUGE_ERRORS[:, None, None]


@jax.jit
def _jacobians(family: Family, vector: Array) -> tuple[Array, Array]:
    """Slopes of the flattened image and of the roughness."""
    return jax.jacfwd(lambda v: (family.image(v).ravel(), family.roughness(v)))(vector)


@jax.jit
def blur_spectra(stamps: Stamps, scales: Array, grid: Grid) -> tuple[Array, Array]:
    """The factor from a PSF's transform to each stamp's I, and its slopes in (a, b)."""

    def blur(scale: Array, stamp: Stamps) -> tuple[Array, Array]:
        kx, ky = rotate(*wavenumbers(grid.shape, grid.pixel), stamp.roll)
        params, k_max = stamp.params.scaled(*scale), 2**0.5 * np.pi / grid.pixel
        factor = transfer_functions(params, kx, ky, model=stamp.model, k_max=k_max)[0].i
        return factor, factor

    slopes, factors = jax.vmap(jax.jacfwd(blur, has_aux=True))(scales, stamps)
    return factors, slopes


def for_any_roll(fit: PSFFit) -> ImagePSF:
    """The fitted image, without what it took up of the Taylor model's square stencil.

    The stencil lies along the sky's axes, where the true blur has none. Rolls that are alike but
    for quarter turns leave its inverse in the PSF, which would double the error 45° further on.
    """
    psf, grid, flux = fit.psf, fit.family.grid, fit.sources[:, FLUX]
    turned = replace(fit.stamps, roll=fit.stamps.roll + np.pi / 4)
    seen, between = (
        np.average(blur_spectra(stamps, fit.sources[:, SCALE], grid)[0], 0, flux)
        for stamps in (fit.stamps, turned)
    )
    change = fft.rfft2(psf.image) * (seen - between) / 2 * undo((seen + between) / 2)
    return replace(psf, image=np.maximum(psf.image + fft.irfft2(change, grid.shape), psf.image / 2))


def undo(blur: np.ndarray) -> np.ndarray:
    """The inverse of a blur's Fourier factor, damped where the blur passes next to nothing."""
    return blur / (blur**2 + _DAMPING**2 * (1 - blur) ** 2)


def curvature(fit: PSFFit) -> Curvature:
    """The Fisher matrix of (vector, sources) if every stamp were at roll 0 and centred."""
    grid, stamps, size = fit.family.grid, fit.stamps, len(fit.vector)
    jacobian, rough = (np.asarray(a) for a in _jacobians(fit.family, fit.vector))
    flux, level = fit.sources[:, FLUX], fit.sources[:, BACKGROUND]
    blur = np.asarray(blur_spectra(stamps, fit.sources[:, SCALE], grid)[0])
    blur = np.average(blur, 0, flux).astype(jacobian.dtype)

    def blurred(images: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(images) * blur, grid.shape)

    image = blurred(np.asarray(fit.psf.image))
    inside = radii(grid) < stamps.grid.x[-1]
    slopes = blurred(jacobian.T.reshape(size, *grid.shape))[:, inside].astype(float)
    along_y, along_x = (a[inside] for a in np.gradient(image, grid.pixel))
    image = np.maximum(image[inside], 1e-6)
    exposure = [plane[plane > 0].mean() for plane in stamps.exposure]
    weights = exposure / (image[:, None] * flux + np.maximum(level, 0))

    data = np.zeros((size + _FREE * len(flux),) * 2)
    gauge = _gauge(grid).reshape(3, -1) @ jacobian
    rows = np.vstack([(slopes * np.sqrt(weights @ flux**2)).T, gauge])
    data[:size, :size] = rows.T @ rows + _RIDGE * np.eye(size)
    for index, (roll, weight) in enumerate(zip(stamps.roll, weights.T, strict=True)):
        shift = -flux[index] * (along_x + 1j * along_y) * np.exp(1j * roll)
        own = np.array([shift.real, shift.imag, image, np.ones_like(image)])
        block = slice(size + _FREE * index, size + _FREE * (index + 1))
        data[block, block] = own * weight @ own.T
        data[block, block][BACKGROUND, BACKGROUND] += stamps.background[index, 1] ** -2
        data[:size, block] = flux[index] * slopes @ (own * weight).T
        data[block, :size] = data[:size, block].T
    rough = rough.astype(float)
    return Curvature(data, rough.T @ rough)
