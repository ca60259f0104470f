"""Approximate a PSF image by elliptical Gaussians and King wings.

The image is known without noise, and each component has its own few parameters, so the Jacobian
is cheap and damped Gauss-Newton steps solve the problem in seconds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import linalg, ndimage

from jaxleak.errors import InputError
from jaxleak.jobs.calibrate.families import normalized
from jaxleak.jobs.calibrate.wings import GAUSS_NODES
from jaxleak.model.psf import CompactPSF, ImagePSF

MIN_SIGMA = 2.4  # arcsec: narrower Gaussians alias on the grid that the model samples
MIN_INDEX = 1.2  # a King term needs an index above 1 to hold a finite flux
POSITION_UNIT = 3.0  # arcsec
CORE_RADIUS = 66.0  # arcsec: matched pixel by pixel inside, in polar cells outside
COUNTS = 1e6  # residuals are in units of the Poisson noise of this many counts
RIDGE = 0.3  # a faint pull to a component's start, which keeps unused ones in place


def decode_compact(vector: Float[ArrayLike, " n"], wings: int) -> CompactPSF:
    """The PSF of an unconstrained vector: six numbers per Gaussian, then three per wing."""
    vector = jnp.asarray(vector)
    split = len(vector) - 3 * wings
    flux, x, y, major, minor, angle = vector[:split].reshape(-1, 6).T
    wing_flux, radius, index = vector[split:].reshape(-1, 3).T
    widths = MIN_SIGMA + jnp.exp(major), MIN_SIGMA + jnp.exp(minor)
    return CompactPSF(
        jnp.stack([jnp.exp(flux), POSITION_UNIT * x, POSITION_UNIT * y, *widths, angle], axis=1),
        jnp.stack([jnp.exp(wing_flux), MIN_SIGMA + jnp.exp(radius), MIN_INDEX + jnp.exp(index)], 1),
    )


def encode_compact(psf: CompactPSF) -> Float[np.ndarray, " n"]:
    """The inverse of `decode_compact`. Values at a bound move just inside it."""

    def log(excess: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(excess, 1e-2))

    gaussians, wings = np.array(psf.gaussians, float), np.array(psf.wings, float)
    for rows in gaussians, wings:
        rows[:, 0] = np.log(np.maximum(rows[:, 0], 1e-9))
    gaussians[:, 1:3] /= POSITION_UNIT
    gaussians[:, 3:5] = log(gaussians[:, 3:5] - MIN_SIGMA)
    wings[:, 1:] = log(wings[:, 1:] - [MIN_SIGMA, MIN_INDEX])
    return np.concatenate([gaussians.ravel(), wings.ravel()])


class _Cells(NamedTuple):
    """Patches of the image, each with four quadrature nodes."""

    nodes: Float[np.ndarray, "2 4 cell"]
    area: Float[np.ndarray, " cell"]
    flux: Float[np.ndarray, " cell"]
    error: Float[np.ndarray, " cell"]
    circles: Float[np.ndarray, "circle cell"]  # which cells lie inside, over the allowed error


def _cells(psf: ImagePSF) -> _Cells:
    image, pixel = np.asarray(psf.image, float), float(psf.pixel)
    middle = (np.array(image.shape)[:, None, None] - 1) / 2
    y, x = (np.indices(image.shape) - middle) * pixel
    core = np.hypot(x, y) < CORE_RADIUS
    nodes = np.array([x[core], y[core]])[:, None] + pixel * GAUSS_NODES[..., None]
    flux = image[core]
    # Errors grow outside the bright part, so that the components go where the counts are.
    counts = np.maximum(COUNTS * flux, 1.0)
    error = np.sqrt(counts * (1 + (200 / counts) ** 1.5)) / COUNTS

    edges = np.geomspace(CORE_RADIUS, middle.min() * pixel, 25)
    ring, sector = (index.ravel() for index in np.indices((24, 24)))
    inner, outer = edges[ring] ** 2, edges[ring + 1] ** 2
    r = np.sqrt(inner + (outer - inner) * (0.5 + GAUSS_NODES[0, :, None]))
    angle = (sector + GAUSS_NODES[1, :, None]) * np.pi / 12
    polar, area = r * np.array([np.cos(angle), np.sin(angle)]), (outer - inner) * np.pi / 24
    density = ndimage.map_coordinates(image, polar[::-1] / pixel + middle, order=1) / pixel**2
    wing = density.mean(axis=0) * area

    nodes = np.concatenate([nodes, polar], axis=2)
    radius = np.hypot(*nodes).mean(axis=0)
    return _Cells(
        nodes,
        np.concatenate([np.full(len(flux), pixel**2), area]),
        np.concatenate([flux, wing]),
        np.concatenate([error, 0.3 * wing + 1e-7]),
        (radius < edges[::2, None]) / 5e-4,
    )


def _components(vector: Array, nodes: Array, kind: int) -> tuple[Array, Array]:
    """Mean density in every cell, and its Jacobian, for rows of Gaussians (0) or wings (1)."""

    def density(row: Array) -> tuple[Array, Array]:
        value = decode_compact(row, kind).density(*nodes).mean(axis=0)
        return value, value

    jacobian, values = jax.vmap(jax.jacfwd(density, has_aux=True))(vector.reshape(-1, 6 - 3 * kind))
    return values.sum(axis=0), jacobian.transpose(1, 0, 2).reshape(nodes.shape[-1], -1)


_components_jit = jax.jit(_components, static_argnums=2)


def _linearise(vector: np.ndarray, wings: int, cells: _Cells) -> tuple[np.ndarray, np.ndarray]:
    """Residuals (cells, encircled energies, total flux) and their Jacobian."""
    split = len(vector) - 3 * wings
    parts = [_components_jit(v, cells.nodes, k) for k, v in enumerate(np.split(vector, [split]))]
    excess = sum(np.asarray(value, float) for value, _ in parts) * cells.area - cells.flux
    jacobian = np.hstack([part for _, part in parts]) * cells.area[:, None]
    fluxes = np.zeros(len(vector))
    index = np.r_[0:split:6, split : len(vector) : 3]
    fluxes[index] = np.exp(vector[index])
    return (
        np.concatenate([excess / cells.error, cells.circles @ excess, [(fluxes.sum() - 1) * 1e4]]),
        np.vstack([jacobian / cells.error[:, None], cells.circles @ jacobian, fluxes * 1e4]),
    )


def _descend(vector: np.ndarray, wings: int, cells: _Cells, steps: int) -> np.ndarray:
    """Levenberg-Marquardt steps, with a faint ridge about the start."""
    start, damping = vector, 100.0
    residual, jacobian = _linearise(vector, wings, cells)
    cost = residual @ residual
    for _ in range(steps):
        curvature = jacobian.T @ jacobian + (RIDGE + damping) * np.eye(len(vector))
        gradient = jacobian.T @ residual + RIDGE * (vector - start)
        trial = vector - np.clip(linalg.cho_solve(linalg.cho_factor(curvature), gradient), -1, 1)
        linear = _linearise(trial, wings, cells)
        trial_cost = linear[0] @ linear[0] + RIDGE * np.sum((trial - start) ** 2)
        if trial_cost < cost:
            vector, cost, (residual, jacobian), damping = trial, trial_cost, linear, damping / 2
        else:
            damping = 3 * damping + 0.1
    return vector


def _reseed(vector: np.ndarray, wings: int, cells: _Cells, rows: np.ndarray) -> np.ndarray:
    """Move the Gaussians `rows` to where the model falls shortest, each well apart."""
    vector = vector.copy()
    gaussians = vector[: len(vector) - 3 * wings].reshape(-1, 6)
    gaussians[rows, 0] = -20.0
    deficit = -_linearise(vector, wings, cells)[0][: len(cells.flux)]
    centres = cells.nodes.mean(axis=1)
    for row in rows:
        cell = np.argmax(deficit)
        flux = 4 * max(deficit[cell], 1.0) * cells.error[cell]
        gaussians[row] = np.log(flux), *centres[:, cell] / POSITION_UNIT, 0.5, -0.5, row
        deficit[np.hypot(*(centres - centres[:, [cell]])) < 8.0] = -np.inf
    return vector


def fit_compact(
    psf: ImagePSF, *, gaussians: int = 64, wings: int = 3, steps: int = 40, rounds: int = 0
) -> CompactPSF:
    """The compact PSF of unit flux that best matches an image much wider than `CORE_RADIUS`.

    Gaussians enter four at a time where the model falls shortest, with `steps` steps after each
    batch. Each of `rounds` then moves a few to the worst places, and keeps the move if it helps.
    """
    if min(psf.image.shape) * psf.pixel < 3 * CORE_RADIUS:
        raise InputError(
            f"an image under {3 * CORE_RADIUS:g} arcsec wide does not fix the wings of a compact "
            "PSF: start from a wider one"
        )
    cells = _cells(psf)
    rows = np.tile([1e-9, 0.0, 0.0, 4.0, 3.0, 0.0], (gaussians, 1))
    rows[0] = 0.3, 0.0, 0.0, 9.0, 8.0, 0.0
    kings = [(0.5 / 4**n, 15.0 * 4**n, 2.0) for n in range(wings)]
    vector = _descend(encode_compact(CompactPSF(rows, np.array(kings))), wings, cells, steps)
    for first in range(1, gaussians, 4):
        batch = np.arange(first, min(first + 4, gaussians))
        vector = _descend(_reseed(vector, wings, cells, batch), wings, cells, steps)

    rng = np.random.default_rng(0)
    for _ in range(rounds):
        residual, jacobian = _linearise(vector, wings, cells)
        use = np.sum(jacobian[:, : 6 * gaussians : 6] ** 2, axis=0)
        moved = rng.choice(np.argsort(use)[: gaussians // 3 + 2], 2, replace=False)
        trial = _descend(_reseed(vector, wings, cells, moved), wings, cells, 2 * steps)
        if np.sum(_linearise(trial, wings, cells)[0] ** 2) < residual @ residual:
            vector = trial
    return normalized(decode_compact(vector, wings))[0]
