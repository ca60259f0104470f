"""From a scene to its posterior: compress the data, fit the prior, and average over it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxleak.infer.checkpoint import active_journal
from jaxleak.infer.compression import Modes, compress, compressed
from jaxleak.infer.driver import Solution
from jaxleak.infer.evidence import Evidence, draw_parameters, most_probable
from jaxleak.infer.gaussian import Posterior, predicted
from jaxleak.jobs.extract.cells import Cells
from jaxleak.jobs.extract.edges import fit_with_edges
from jaxleak.jobs.extract.linear import LinearModel, linearized
from jaxleak.jobs.extract.paper import fit_paper
from jaxleak.jobs.extract.priors import FullPrior, Laplacian, Multiscale, Stationary, variance_at
from jaxleak.jobs.extract.scene import Scene
from jaxleak.jobs.extract.settings import ExtractSettings
from jaxleak.jobs.extract.systematic import measure_systematic, smooth_errors

_MOST_CORNERS = 85  # along a side of the map; with more pixels than that, a cell has several
_MODES, _GAUSSIANS = 384, 24  # at most
# The finest scale of the default prior is so many times the largest of: a cell, so many arcsec,
# and this share of the map.
_FINEST = 1.2, 2.5, 1 / 61
# A Matérn prior expects a spread of 0.25 in q and u, over a quarter of the map.
_MATERN_WEIGHT, _MATERN_LENGTH, _LAPLACIAN_WEIGHT = (16.0, 1.5), (0.25, 0.6), (100.0, 4.0)
_CORE = 10.0  # arcsec: about σ of the PSF's core
_WIDER = 4.0  # the variance for which the modes are chosen, over the prior's median
_ITERATIONS = 3  # of Gauss and Newton, for what the linear model leaves out


class Solved(NamedTuple):
    """A posterior, and how it was reached.

    Attributes:
        leakage: The compressed leakage that was removed, and what 1σ of a and of b changes in it.
        weight: That of the prior, for pixels.
        length: Its correlation length in arcsec, or NaN.
    """

    scene: Scene
    posterior: Posterior
    leakage: Float[np.ndarray, "maps 2 modes"]
    solution: Solution
    weight: float
    length: float
    systematic: float


def with_cells(scene: Scene, settings: ExtractSettings) -> Scene:
    """`scene` on the finest cells that the posterior can hold. The paper's method has none."""
    cells = scene.cells
    factor = 1 if settings.method == "paper" else math.ceil(max(cells.shape) / _MOST_CORNERS)
    return replace(scene, cells=Cells.of(cells.extended, cells.spikes, factor))


def solve(
    scene: Scene,
    settings: ExtractSettings,
    leakage: Sequence[np.ndarray] = (),
    others: Sequence[Scene] = (),
) -> Solved:
    """The posterior of a scene's unknowns.

    Args:
        scene: The data and the model.
        settings: The prior, and how to fit it.
        leakage: Maps of Q and U, whose effect on the results is wanted.
        others: The scene for some draws of a fitted intensity, whose scatter adds to the errors.
    """
    origin, cell = scene.origin, scene.grid.pixel * scene.cells.factor
    singles = origin.shape[-1] - math.prod(scene.cells.shape)
    prior = FullPrior.of(_map_prior(scene, settings), singles, len(scene.levers))
    scene = jax.device_put(scene)
    wide = _WIDER * np.asarray(variance_at(prior, np.zeros(prior.size)))
    systematic = settings.systematic or 0.0
    model, modes, rough = _compress(scene, prior, wide, systematic)
    # Residuals that a given smoothing leaves may be the source's own.
    measured = settings.systematic is None and not (settings.length or settings.gaussian_weight)
    if measured and (systematic := measure_systematic(scene, rough.mean)):
        model, modes, rough = _compress(scene, prior, wide, systematic)

    def residuals(own: Scene) -> np.ndarray:
        return _in_modes(model, modes, own.residuals(own.expected(rough.mean)))

    left = residuals(scene)
    jitter = [(residuals(one) - left) / len(others) ** 0.5 for one in others]
    if systematic:
        jitter += [_in_modes(model, modes, one) for one in smooth_errors(scene, systematic)]
    evidence = jax.device_put(Evidence(rough.design, rough.data, prior))  # type: ignore[arg-type]
    mode, solution = most_probable(evidence, settings.optimizer if settings.is_gaussian else None)
    thetas = mode[None]
    if settings.samples and not (settings.length and settings.gaussian_weight):
        thetas = draw_parameters(evidence, mode, settings.samples, settings.seed)
        thetas = thetas[:: -math.ceil(len(thetas) / _GAUSSIANS)]
    variances = np.array([variance_at(prior, theta) for theta in thetas])
    posterior = replace(
        rough, variances=variances, jitter=np.reshape(jitter, (-1, *rough.data.shape))
    )
    weight, length = prior.maps.describe(thetas[:, : prior.maps.size], variances[:, 0])

    if isinstance(prior.maps, Laplacian):
        weight, length = weight * scene.cells.factor**2, math.nan
    if not settings.is_gaussian:
        if settings.method == "paper":
            estimate, solution, weight, length = *fit_paper(scene, settings), math.nan
        else:
            fitted = prior.maps, weight, length
            estimate, solution, weight = fit_with_edges(posterior, scene.cells, *fitted, settings)  # type: ignore[arg-type]
        # Where the edge prior's map differs from the Gaussian's, it is usually nearer the truth.
        further = None if settings.prior == "edge" else (estimate - posterior.mean)[None]
        posterior = replace(posterior, estimate=estimate, further=further)
    removed = np.reshape(
        [_in_modes(model, modes, maps) for maps in leakage], (-1, *rough.data.shape)
    )
    return Solved(scene, posterior, removed, solution, weight, length * cell, systematic)


def _map_prior(scene: Scene, settings: ExtractSettings) -> Multiscale | Stationary:
    """The Gaussian prior: that of the maps, or the one that gives the errors of any other."""
    shape, factor, weight = scene.cells.shape, scene.cells.factor, settings.gaussian_weight
    cell = scene.grid.pixel * factor
    if settings.is_gaussian and settings.prior == "laplacian":
        centre, spread = (weight / factor**2, 0.0) if weight else _LAPLACIAN_WEIGHT
        return Laplacian.of(shape, (centre, 1.0), (spread, 0.0))
    if settings.is_gaussian and not (weight or settings.length):
        finest = _FINEST[0] * max(1, _FINEST[1] / cell, _FINEST[2] * max(shape))
        middle = np.subtract(scene.cells.extended.shape, 1) / 2 / factor
        return Multiscale.of(
            shape, finest, middle + np.asarray(scene.places)[:, ::-1] / cell, _CORE / cell
        )
    length = np.multiply(_MATERN_LENGTH, (max(shape), 1))
    pairs = (
        (weight, 0.0) if weight else _MATERN_WEIGHT,
        (settings.length / cell, 0.0) if settings.length else length,
    )
    return Stationary.of(shape, *zip(*pairs, strict=True))


def _compress(
    scene: Scene, prior: FullPrior, variance: np.ndarray, systematic: float
) -> tuple[LinearModel, Modes, Posterior]:
    """The linear model, its modes, and the posterior of the compressed data for `variance`."""
    unknowns, layers, journal = scene.origin, prior.maps.layers, active_journal.get()
    model = linearized(scene, scene.expected(unknowns), systematic)
    if journal and (saved := journal.begin("compress", (model, variance))):
        modes = Modes(*jax.device_put(saved))
    else:
        modes = compress(model, layers, variance[None], _MODES + len(prior.singles) // 16 * 16)
        if journal:
            journal.record(list(modes))
    data = np.zeros((2, len(modes.response)))
    posterior = Posterior(modes.response, data, layers, variance[None], np.zeros((0, *data.shape)))
    for _ in range(_ITERATIONS):
        left = _in_modes(model, modes, scene.residuals(scene.expected(unknowns)))
        data = left + np.asarray(predicted(modes.response, unknowns))
        unknowns = posterior.means_for(data)[0]
    return model, modes, replace(posterior, data=data)


def _in_modes(model: LinearModel, modes: Modes, residuals: np.ndarray) -> np.ndarray:
    return np.array([compressed(model, modes, one) for one in model.whitened(residuals)])
