"""The strength of the PSF's stretch, from the best loss that a fit reaches at a few values."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from jaxleak.field.options import STRETCH_RANGE
from jaxleak.field.stretch import Strength, believed
from jaxleak.jobs.calibrate.cutouts import Sources
from jaxleak.jobs.calibrate.psf_fit import fit_psf
from jaxleak.jobs.calibrate.rounds import Problem, stackable
from jaxleak.model.psf import PSF
from jaxleak.progress import stage

START = 0.5
PRIOR = 0.5
"""σ of the strength about `START`: it holds a strength that the sources cannot tell."""
_STEPS = (1 / 4, 1 / 16)


def find_strengths(
    problem: Problem, psfs: dict[int, PSF], sources: Sources, stated: list[float | None]
) -> tuple[list[Strength], np.ndarray]:
    """Each map's stretch, and how far the scales move with the error of that.

    Those of which nothing is stated share one. A PSF that is fitted takes up what is common to
    its sources, so that only their differences tell.
    """
    found, shift = Strength(0.0), 0 * problem.scales_in(sources)

    def at(value: float) -> Problem:
        """A zero counts as a stretch too, so that one program serves every value."""
        strengths = np.array([value if one is None else one for one in stated]) + 1e-9
        poisson = replace(problem.settings, statistic="poisson")
        return problem._replace(settings=poisson).at(strengths)

    if None in stated:
        with stage("Fitting the PSF's stretch"):
            fit = _stretch_of_given if problem.settings.fit == "scale" else _stretch_of_fitted
            found, slope = fit(at, psfs, sources)
        found = found if problem.settings.psf_stretch == "fit" else believed(found)
        shift = slope * (found.error or 0.0)
    return [found if one is None else Strength(one) for one in stated], shift


def _stretch_of_given(
    at: Callable[[float], Problem], psfs: dict[int, PSF], sources: Sources
) -> tuple[Strength, np.ndarray]:
    """The strength, and the slopes of the scales in it."""
    problem, scales = at(START), {}
    psfs = stackable(psfs, problem.cutouts.grid)
    sources = problem.given_scales(psfs, sources).sources

    def loss(value: float) -> float:
        result = at(value).given_scales(psfs, sources)
        scales[value] = problem.scales_in(result.sources)
        return result.solution.loss

    return best_strength(loss), np.polyfit(list(scales), list(scales.values()), 1)[0]


def _stretch_of_fitted(
    at: Callable[[float], Problem], starts: dict[int, PSF], sources: Sources
) -> tuple[Strength, np.ndarray]:
    """The same where the PSFs are free. They follow the strength, and the scales stay."""
    problem = at(START)
    fits = {du: fit_psf(fit) for du, fit in problem.first_fits(starts, sources).items()}
    sources = problem.joint_scales(fits, problem.sources_of(fits)).sources
    fits = {
        du: fit_psf(replace(fit, sources=sources[problem.du == du])) for du, fit in fits.items()
    }

    def loss(value: float) -> float:
        cutouts = at(value).cutouts
        moved = [replace(fit, cutouts=cutouts.take(problem.du == du)) for du, fit in fits.items()]
        ends = [fit_psf(fit, fit.basis).solution for fit in moved]
        return sum(end.loss for end in ends if end)

    return best_strength(loss), 0 * problem.scales_in(sources)


def best_strength(loss: Callable[[float], float]) -> Strength:
    """The minimum of `loss`, which is half a χ², by a parabola through its three best steps.

    It rises much faster below its minimum than above, so a small error needs the short steps.
    """

    @cache
    def total(value: float) -> float:
        return loss(value) + ((value - START) / PRIOR) ** 2 / 2

    best, (low, high) = START, STRETCH_RANGE
    for step in _STEPS:
        while (lower := min(best, best - step, best + step, key=total)) != best:
            if not low < lower < high:
                break
            best = lower
        below, middle, above = (total(best + side * step) for side in (-1, 0, 1))
        curvature = max((below - 2 * middle + above) / step**2, PRIOR**-2)
        if curvature**-0.5 > step / 2:
            break
    value = best + (below - above) / (2 * step * curvature)
    return Strength(float(np.clip(value, low, high)), curvature**-0.5)
