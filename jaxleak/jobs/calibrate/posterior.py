"""The log-posterior of a calibration, and its Fisher information.

The unknowns are a vector for each PSF, six parameters of each source in each map, and those that
maps share: the scales (a, b) of each reconstruction method, and the stretch.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from jaxleak.infer.binned import binned_log_likelihood
from jaxleak.infer.devices import spread_vmap
from jaxleak.infer.noise import divide
from jaxleak.jobs.calibrate.cutouts import BACKGROUND, FLUX, OWN, STRETCH, Cutout, Sources, T
from jaxleak.jobs.calibrate.families import CENTRE, CENTRE_RADIUS, Family
from jaxleak.jobs.calibrate.wings import radii
from jaxleak.model.psf import STENCIL

APRON = 24.0  # arcsec round the fitted pixels, from which the blur carries photons in
_WALL = 0.02  # σ with which the prior of the stretch falls beyond its bounds
_RIDGE = 0.3  # one over the σ of each element of a vector: it holds what nothing else reaches
_TAPER = 10.0  # arcsec over which the window that defines the centre falls to zero
_GAUGE_ERRORS = np.array([0.03, 0.03, 0.01])  # centroid in arcsec, and flux in that window
_ROUND_OFF = 1e-4  # of a Fisher matrix's diagonal: more than float32 loses in its factors
_BATCH = 32  # columns of a Jacobian that are found at once

_precise = jax.default_matmul_precision("highest")


@jax.tree_util.register_static
class Radius(float):
    """A radius in arcsec that sets shapes, and so is static under ``jit``."""


class SkyCalibration(NamedTuple):
    """The data and the priors.

    Attributes:
        families: One for each PSF, stacked.
        cutouts: One for each map, stacked.
        psf_of: The PSF that each map sees.
        ties: 1 where a map's a, b or stretch is one of the shared parameters.
        mean: The mean of the Gaussian prior on each parameter of each map.
        errors: Its σ.
        bounds: Those of the stretch, where it is free.
        core: Q and U count within this radius of each source.
    """

    families: Family
    cutouts: Cutout
    psf_of: Int[np.ndarray, " map"]
    ties: Float[np.ndarray, "map 3 shared"]
    mean: Sources
    errors: Sources
    bounds: Float[np.ndarray, " 2"]
    core: Radius


class Estimate(NamedTuple):
    """A value of every unknown. `penalized` is `vectors` as the prior on roughness sees them."""

    vectors: Float[np.ndarray, "psf n"]
    penalized: Float[np.ndarray, "psf n"]
    sources: Sources


class Coordinates(NamedTuple):
    """Steps from `origin` in which the posterior is nearly a Gaussian of unit covariance.

    Attributes:
        weights: The weight of each PSF's penalty.
        shared: A square root of the covariance of the shared parameters.
        psfs: That of each PSF's vector, given those.
        trade: The change of each vector that has the effect of a unit of each shared parameter.
        own: A square root of the covariance of each map's own parameters, given all the others.
        own_trade: Their change that has the effect of a unit of the vector, a, b and the stretch.
    """

    origin: Estimate
    weights: Float[np.ndarray, " psf"]
    shared: Float[np.ndarray, "shared shared"]
    psfs: Float[np.ndarray, "psf n n"]
    trade: Float[np.ndarray, "psf n shared"]
    own: Float[Array, "map 6 6"]
    own_trade: Float[Array, "map 6 n+3"]


@jax.jit
@_precise
def estimate_at(steps: Array, problem: SkyCalibration, axes: Coordinates) -> Estimate:
    """The unknowns after `steps`: in the shared parameters, the PSFs, and each map's own.

    The part of a PSF's change that only makes up for the shared parameters is not penalized. It is
    in proportion to the changes of a² and b⁴, the moments in which the blur is linear.
    """
    vectors, _, sources = axes.origin
    shared, free, own = jnp.split(steps, np.cumsum([len(axes.shared), vectors.size]))
    shared, free = axes.shared @ shared, jnp.matvec(axes.psfs, free.reshape(vectors.shape))
    tied, powers = problem.ties @ shared, np.array([2, 4] * (len(shared) // 2) + [1])
    old = (jnp.tensordot(sources[:, OWN:], problem.ties) + 1e-6) / (problem.ties.sum((0, 1)) + 1e-6)
    moments = ((old + shared) ** powers - old**powers) / (powers * old ** (powers - 1))
    change = free - axes.trade @ moments
    others = jnp.concatenate([change[problem.psf_of], tied], 1)
    own = jnp.matvec(axes.own, own.reshape(-1, OWN)) - jnp.matvec(axes.own_trade, others)
    return Estimate(vectors + change, vectors + free, sources + jnp.concatenate([own, tied], 1))


def loss(steps: Array, problem: SkyCalibration, axes: Coordinates, variance: Array | None) -> Array:
    """Minus the log-posterior. Given the `variance` of the counts, χ² takes the place of Cash."""
    at, cutouts = estimate_at(steps, problem, axes), problem.cutouts
    expected, used = predict(problem, at), cutouts.exposure > 0
    counts, squares = cutouts.stokes[:, 0], jnp.zeros(())
    if variance is not None:
        squares = jnp.sum((counts - expected[:, 0]) ** 2 / jnp.maximum(variance, 1.0))
        expected *= divide(counts, expected[:, 0])[:, None]  # which leaves Cash at zero
    w2 = counts * (radii(cutouts.grid) < problem.core)
    likelihood = binned_log_likelihood(expected, cutouts.stokes, w2=w2, mask=used)

    roughness = jax.vmap(lambda family, v: family.roughness(v))(problem.families, at.penalized)
    stretch = at.sources[:, STRETCH]
    beyond = (stretch - jnp.clip(stretch, *problem.bounds)) * problem.ties[:, -1].sum(1)
    for terms in (
        roughness * jnp.sqrt(axes.weights[:, None]),
        jax.vmap(_gauge)(problem.families, at.vectors),
        _RIDGE * at.penalized,
        (at.sources - problem.mean) / problem.errors,
        beyond / _WALL,
    ):
        squares += jnp.sum(terms**2)
    return squares / 2 - likelihood


@jax.jit
def predict(problem: SkyCalibration, at: Estimate) -> Float[Array, "map 3 ny nx"]:
    """The I, Q and U that every cutout expects."""
    extent = problem.cutouts.grid.x[-1] + APRON
    psfs = jax.vmap(lambda family, vector: family.psf(vector, extent))(problem.families, at.vectors)
    return spread_vmap(Cutout.expected, problem.cutouts, at.sources, _take(psfs, problem.psf_of))


def _take(tree: T, rows: Array | np.ndarray) -> T:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _gauge(family: Family, vector: Array) -> Float[Array, " 3"]:
    """The PSF's centroid and the change of its flux, in units of how closely they are held.

    The counts cannot tell either from the sources' own positions and fluxes.
    """
    fall = np.clip((CENTRE_RADIUS - radii(CENTRE)) / _TAPER, 0, 1)
    (x, y), now = CENTRE.coordinates(), family.centre(vector)
    moments = jnp.array([x * now, y * now, now - family.centre(0 * vector)])
    return jnp.sum(moments * np.sin(np.pi / 2 * fall) ** 2, (1, 2)) / _GAUGE_ERRORS


@jax.jit
@_precise
def prior_information(family: Family, vector: Array, penalized: Array) -> tuple[Array, ...]:
    """One PSF's prior: the penalty's curvature and gradient at unit weight, and the rest's."""
    rough, gauge = jax.jacfwd(family.roughness)(penalized), jax.jacrev(_gauge, 1)(family, vector)
    rest = gauge.T @ gauge + _RIDGE**2 * jnp.eye(len(vector))
    return rough.T @ rough, rough.T @ family.roughness(penalized), rest


class MapInformation(NamedTuple):
    """What one map tells of its PSF's vector, a, b and the stretch, with its own parameters free.

    Attributes:
        fisher: The Fisher matrix.
        own: As in `Coordinates`; so is `own_trade`.
        alone: The Fisher matrix of a and b, and as a third column the gradient of the
            log-likelihood, if this map had a free PSF of its own.
        chi2: χ² per pixel of I, of Q and U, and of Q and U with that free PSF.
    """

    fisher: Float[Array, "n+3 n+3"]
    own: Float[Array, "6 6"]
    own_trade: Float[Array, "6 n+3"]
    alone: Float[Array, "2 3"]
    chi2: Float[Array, " 3"]


@jax.jit
def map_information(problem: SkyCalibration, at: Estimate, rows: Array) -> MapInformation:
    """The information of the maps `rows`, one for each device."""
    psfs = _take((problem.families, at.vectors), problem.psf_of[rows])
    maps = _take((problem.cutouts, at.sources, problem.errors), rows)
    return spread_vmap(partial(_information, problem.core), *psfs, *maps)


@_precise
def _information(
    core: float, family: Family, vector: Array, cutout: Cutout, source: Array, errors: Array
) -> MapInformation:
    """The Fisher matrix is JᵀJ, where J is the Jacobian of quantities that have unit noise.

    Beyond the core the blur matters little. There the PSF's own image, at every second pixel,
    stands for the counts, which saves the large transforms. The loss has no such approximation.
    """
    inner, distance = cutout.within(core), radii(cutout.grid)
    edge = cutout.grid.x[-1] + STENCIL / 2
    near, far = radii(inner.grid) < core, (core <= distance) & (distance < edge - STENCIL)
    counts, lit = inner.stokes[0], inner.exposure > 0

    def standardized(vector: Array, source: Array) -> tuple[Array, Array]:
        stokes = inner.expected(source, family.psf(vector, core + APRON))
        mean = jnp.maximum(stokes[0], 1e-6 * counts.max())
        polarization, noise = stokes[1:] / mean, jax.lax.stop_gradient(jnp.sqrt(mean))
        terms = jnp.array([mean / noise, *(polarization * noise / 2**0.5)]) * lit
        excess = (inner.stokes[1:] - polarization * counts) / 2**0.5
        residuals = jnp.array([counts - mean, *excess]) * lit / noise
        terms = terms[:, near].ravel()
        if far.any():
            image = family.psf(vector, edge).image  # type: ignore[union-attr]
            level = source[FLUX] * image + jnp.abs(source[BACKGROUND])
            level *= jnp.mean(cutout.exposure, where=far) + 1e-6
            terms = jnp.append(terms, 4 * jnp.sqrt(level[::2, ::2][far[::2, ::2]]))
        return jnp.append(terms, (source / errors)[:OWN]), residuals[:, near]

    # Each row is a column of the Jacobian, but for the last, which holds the residuals.
    on_source, residuals = jax.jacfwd(standardized, 1, has_aux=True)(vector, source)
    along = jax.linearize(lambda vector: standardized(vector, source)[0], vector)[1]
    on_vector = jax.lax.map(along, jnp.eye(size := len(vector)), batch_size=_BATCH)
    own, data = on_source.T[:OWN], jnp.pad(residuals.ravel(), (0, len(on_source) - residuals.size))
    rows = jnp.vstack([on_vector, on_source.T[OWN:], data])
    root = jnp.linalg.inv(jnp.linalg.cholesky(own @ own.T)).T
    trade = root @ root.T @ own @ rows.T
    rows -= trade.T @ own
    products = rows @ rows.T

    # What is left of those last rows when a PSF of this map's own has taken up what it can.
    matrix = products[:size, :size]
    matrix += jnp.diag(_RIDGE**2 + _ROUND_OFF * jnp.diag(matrix))
    left = rows[size:] - cho_solve(cho_factor(matrix), products[:size, size:]).T @ rows[:size]
    scatter = residuals[0], residuals[1:], left[-1, : residuals.size].reshape(3, -1)[1:]
    chi2 = jnp.array([jnp.mean(part**2, where=lit[near]) for part in scatter])
    alone = left[:2] @ left[np.array([0, 1, 3])].T
    return MapInformation(products[:-1, :-1], root, trade[:, :-1], alone, chi2)
