"""From a scene to its estimate and errors: the cells, the smoothing, the knots and the fit."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxleak.errors import JaxleakWarning
from jaxleak.jobs.extract import knots
from jaxleak.jobs.extract.cells import CellBasis
from jaxleak.jobs.extract.estimate import (
    MapEstimate,
    Smoothing,
    choose_smoothing,
    fit_gaussian,
    fit_with_edges,
    lengthened,
)
from jaxleak.jobs.extract.paper import fit_paper
from jaxleak.jobs.extract.posterior import Posterior
from jaxleak.jobs.extract.priors import filtered
from jaxleak.jobs.extract.scene import Scene
from jaxleak.jobs.extract.settings import ExtractSettings
from jaxleak.jobs.extract.uncertainty import Errors
from jaxleak.progress import stage

_FEW_PIXELS = 85  # across a map that is solved on its own pixels
_CELLS = 44  # across a larger one, at first
_WIDEST_CELL = 18.5  # arcsec
_CELLS_RESOLVED = 2.5  # at least so many span the finest resolution
# A prior's weight for cells is that for pixels, times this power of their ratio.
_WEIGHT_POWERS = {"gp": 0, "laplacian": -2, "edge": 1, "tv": 1}
_NUDGE = 0.25  # of the intensity's error: a step that is small enough to be linear


class Solved(NamedTuple):
    """`weight` and `length` are for pixels. Each knot comes with the fall of χ² that it gave."""

    scene: Scene
    estimate: MapEstimate
    errors: Errors
    settled: bool
    weight: float
    length: float
    knots: list[tuple[knots.Knot, float]]


def solve_on_pixels(scene: Scene, settings: ExtractSettings) -> Solved:
    """With the prior alone, and the image as it is."""
    scene = replace(scene, systematic=settings.systematic or 0.0)
    return _finish(*_with_systematic(scene, _smoothing(scene, settings), settings), settings)


def solve_on_cells(
    scene: Scene, settings: ExtractSettings, intensity_noise: np.ndarray | None
) -> Solved:
    """On cells as wide as the data allow, with knots, and the errors of prior and intensity."""
    scene = replace(scene, systematic=settings.systematic or 0.0)
    scene, smoothing, mode = _with_systematic(*_coarsest(scene, settings), settings)
    found: list[tuple[knots.Knot, float]] = []
    if settings.prior == "gp" and not (settings.prior_weight or settings.length):
        scene, smoothing, found = _with_knots(scene, smoothing, settings)
    if found:
        mode = fit_gaussian(scene, smoothing, None)
    solved = _finish(scene, smoothing, mode, settings)

    posterior, field = smoothing.posterior, mode.source.field
    # More power in a mode lets the prior pull less on it.
    problems = [
        posterior.targets(white=filtered(field, change / np.sqrt(posterior.power)))
        for change in smoothing.doubt
    ]
    jitter = None
    if intensity_noise is not None:
        noise = _NUDGE * intensity_noise * (scene.spikes.sum(0) == 0)
        nudged = replace(scene, intensity=np.maximum(scene.intensity + noise, 0))
        other = Posterior(nudged.linearized(), posterior.information, posterior.power)
        after, before = (one.residuals(mode.source).data for one in (other, posterior))
        jitter = np.subtract(after, before) / _NUDGE
        problems.append(posterior.targets(data=jitter))
    further = [answer.source for answer in posterior.solve(problems, 0.01)]
    errors = replace(solved.errors, further=further, jitter=jitter, leakage=scene.leakage_in_data())
    return solved._replace(errors=errors, knots=found)


def _weight(scene: Scene, settings: ExtractSettings) -> float | None:
    given = settings.prior_weight
    return given and given * scene.basis.factor ** _WEIGHT_POWERS[settings.prior]


def _smoothing(
    scene: Scene, settings: ExtractSettings, start: Smoothing | None = None
) -> Smoothing:
    """The Gaussian prior: that of the maps, or the one that gives the errors of any other."""
    return choose_smoothing(
        scene.linearized(),
        laplacian=settings.is_gaussian and settings.prior == "laplacian",
        weight=_weight(scene, settings) if settings.is_gaussian else None,
        length=settings.length and settings.length / (scene.grid.pixel * scene.basis.factor),
        seed=settings.seed,
        start=start,
    )


def _coarsest(scene: Scene, settings: ExtractSettings) -> tuple[Scene, Smoothing]:
    """Try wide cells, and narrower ones if the resolution that they reach comes near them."""
    side, factor = max(scene.grid.shape), 1
    if side > _FEW_PIXELS:
        widest = min(_WIDEST_CELL, (settings.length or math.inf) / 2)
        factor = max(min(math.ceil(side / _CELLS), int(widest / scene.grid.pixel)), 1)
    start = None
    while True:
        scene = replace(scene, basis=CellBasis.of(scene.intensity.shape, factor, knots.MOST_KNOTS))
        smoothing = _smoothing(scene, settings, start)
        posterior = smoothing.posterior
        finest = posterior.information.resolution(posterior.power).min()
        if factor == 1 or finest >= _CELLS_RESOLVED:
            return scene, smoothing
        before, factor = factor, max(int(factor * finest / _CELLS_RESOLVED), 1)
        start = smoothing._replace(length=smoothing.length * before / factor)


def _with_systematic(
    scene: Scene, smoothing: Smoothing, settings: ExtractSettings
) -> tuple[Scene, Smoothing, MapEstimate]:
    """The scene with its systematic error, the Gaussian prior, and the mode of their posterior."""
    optimizer = settings.optimizer if settings.is_mode else None
    mode = fit_gaussian(scene, smoothing, optimizer)
    # Residuals that a given smoothing leaves may be the source's own.
    given = settings.length or (settings.is_gaussian and settings.prior_weight)
    measured = settings.systematic is None and not given and mode.solution.converged
    if not (measured and (systematic := scene.misfit(mode.source))):
        return scene, smoothing, mode
    warnings.warn(
        f"the model misses Q and U by more than their noise, so the fit allows for an error of "
        f"{systematic:.2%} in each pixel's Q/I and U/I: check the image, point sources, PSF "
        "and model, or for an observation try --from-counts",
        JaxleakWarning,
        stacklevel=4,
    )
    scene = replace(scene, systematic=systematic)
    smoothing = _smoothing(scene, settings)
    return scene, smoothing, fit_gaussian(scene, smoothing, optimizer)


def _with_knots(
    scene: Scene, smoothing: Smoothing, settings: ExtractSettings
) -> tuple[Scene, Smoothing, list[tuple[knots.Knot, float]]]:
    """Add knots one by one. A feature widens the prior, and so hides: each is judged under the
    prior that the rest of the map asks for once it is in.
    """
    found = []
    for slot in range(knots.MOST_KNOTS):
        knot, fall = knots.best_knot(smoothing.posterior, scene.grid.pixel * scene.basis.factor)
        if fall < knots.WORTH_TRYING:
            break
        shapes = scene.basis.knots.copy()
        shapes[slot] = knot.shape(shapes.shape[1:])
        trial = replace(scene, basis=replace(scene.basis, knots=shapes))
        calmer, without = _smoothing(trial, settings, smoothing), smoothing.posterior
        judge = Posterior(without.data, without.information, calmer.posterior.power)
        (fall,) = knots.falls_of_chi2(judge, [knot])
        if fall < knots.DETECTED:
            break
        scene, smoothing = trial, calmer
        found.append((knot, fall))
    return scene, smoothing, found


def _finish(
    scene: Scene, smoothing: Smoothing, mode: MapEstimate, settings: ExtractSettings
) -> Solved:
    """A map's distance from the Gaussian posterior's `mode` counts as a further error.

    Not so with the edge prior: where its map differs, it is usually the nearer to the truth.
    """
    with stage("Fitting q and u"):
        if settings.is_mode:
            estimate = mode
        elif settings.method == "paper":
            estimate = fit_paper(scene, settings.prior_weight, settings.optimizer)
        elif settings.prior == "gp":
            estimate = fit_gaussian(scene, lengthened(smoothing), settings.optimizer)
        else:
            options = settings.prior, _weight(scene, settings), settings.optimizer
            estimate = fit_with_edges(scene, smoothing, *options)
    mean = (estimate if settings.prior == "edge" else mode).source
    offset = jax.tree.map(np.subtract, estimate.source, mean)
    basis = scene.basis
    errors = Errors(
        smoothing.posterior, basis, estimate.source, offset, scene.intensity, scene.spikes
    )
    weight = estimate.weight / basis.factor ** _WEIGHT_POWERS[settings.prior]
    length = estimate.length * basis.factor
    return Solved(scene, estimate, errors, smoothing.settled, weight, length, [])
