"""Fit the PSFs and the scales (a, b) in turns, until the scales stay put."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.options import StretchLike
from jaxleak.jobs.calibrate.cutouts import (
    SCALE,
    Cutouts,
    Sources,
    stack,
)
from jaxleak.jobs.calibrate.families import make_family
from jaxleak.jobs.calibrate.psf_fit import FIRST_WEIGHT, PSFFit, cross_validate, curvature, fit_psf
from jaxleak.jobs.calibrate.scales import RADIUS, ScaleFit, fit_scales
from jaxleak.jobs.calibrate.wings import pixel_image, square_grid
from jaxleak.model.grid import Grid
from jaxleak.model.psf import PSF, ImagePSF
from jaxleak.model.stretch import Stretch
from jaxleak.progress import stage

CHOICES = {
    "fit": ("both", "psf", "scale"),
    "family": ("pixels", "compact"),
    "statistic": ("poisson", "chi2"),
    "prior": ("log", "linear"),
}
CORE_RADII = (RADIUS, 90.0)
_ROUNDS = 8
_SETTLED = 0.3  # standard deviations by which the scales may still move in the last round


@dataclass(frozen=True)
class Settings:
    """How to calibrate; `jaxleak.calibrate_psfs` describes each choice."""

    fit: str = "both"
    family: str = "pixels"
    statistic: str = "poisson"
    prior: str = "log"
    prior_weight: float | None = None
    core_radius: float = 40.0
    wing_radius: float = 140.0
    seed: int = 0
    psf_stretch: StretchLike = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(
                    f"unknown {name} {getattr(self, name)!r}: choose {' or '.join(choices)}"
                )
        if self.prior_weight is not None and not 0 < self.prior_weight < np.inf:
            raise InputError("prior_weight must be positive: give such a number, or leave it out")
        if not 0 <= self.wing_radius < np.inf:
            raise InputError(f"the wings cannot end at {self.wing_radius}: give arcsec, or 0")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"cannot use {self.seed!r:.40} as seed: give a whole number")
        if not CORE_RADII[0] <= self.core_radius <= CORE_RADII[1]:
            raise InputError(
                f"a core of radius {self.core_radius} cannot be fitted: "
                f"give {CORE_RADII[0]:g} to {CORE_RADII[1]:g} arcsec"
            )


class Problem(NamedTuple):
    """The cutouts, with each one's detector, reconstruction method (by number) and first scales."""

    cutouts: Cutouts
    du: np.ndarray
    groups: np.ndarray
    start: np.ndarray
    settings: Settings

    def at(self, strengths: np.ndarray) -> "Problem":
        """The problem with each map's stretch. If all are zero it has none, which is faster."""
        stretch = (
            stack(list(map(Stretch.of_detector, self.du, strengths))) if strengths.any() else None
        )
        instrument = replace(self.cutouts.instrument, stretch=stretch)
        return self._replace(cutouts=self.cutouts._replace(instrument=instrument))

    def scales_in(self, sources: Sources) -> np.ndarray:
        """The (a, b) of each group in turn."""
        return sources[np.unique(self.groups, return_index=True)[1], SCALE].ravel()

    def settled(self, before: Sources, result: ScaleFit) -> bool:
        change = self.scales_in(result.sources - before)
        return not change.any() or change @ np.linalg.solve(result.covariance, change) < _SETTLED**2

    def given_scales(self, psfs: Mapping[int, PSF], sources: Sources) -> ScaleFit:
        """Fit the scales for PSFs that are known."""
        stacked, statistic = stack([psfs[du] for du in self.du]), self.settings.statistic
        return fit_scales(
            self.cutouts, stacked, sources, self.groups, self.start, statistic=statistic
        )

    def joint_scales(self, fits: Mapping[int, PSFFit], sources: Sources) -> ScaleFit:
        """Fit the scales for PSFs that were fitted to the same counts."""

        def psf_variance(slopes: np.ndarray) -> np.ndarray:
            parts = [fit.variance(slopes[:, self.du == du].sum(1)) for du, fit in fits.items()]
            return np.sum(parts, 0)

        return fit_scales(
            self.cutouts,
            stack([fits[du].psf for du in self.du]),
            sources,
            self.groups,
            self.start,
            statistic=self.settings.statistic,
            hold=self.settings.fit == "psf",
            psf_variance=psf_variance,
        )

    def first_fits(self, starts: Mapping[int, PSF], sources: Sources) -> dict[int, PSFFit]:
        """Each detector's fit, before any step."""
        settings, fits = self.settings, {}
        for du, start in starts.items():
            family = make_family(start, self.cutouts.grid, settings.family, settings.prior)
            own = self.cutouts.take(self.du == du), family.origin, sources[self.du == du]
            fits[du] = PSFFit(
                family, *own, settings.statistic, settings.prior_weight or FIRST_WEIGHT
            )
        return fits

    def sources_of(self, fits: Mapping[int, PSFFit]) -> Sources:
        sources = np.zeros((len(self.du), 8))
        for du, fit in fits.items():
            sources[self.du == du] = fit.sources
        return sources


def given_psfs(problem: Problem, psfs: dict[int, PSF], sources: Sources) -> tuple[ScaleFit, str]:
    """Each round renews the curvature and the variances, until the scales stay put."""
    psfs = stackable(psfs, problem.cutouts.grid)
    with stage("Fitting the scales"):
        for _ in range(_ROUNDS):
            result = problem.given_scales(psfs, sources)
            if problem.settled(sources, result):
                return result, result.solution.status
            sources = result.sources
    return result, "the scales did not settle"


def stackable(psfs: dict[int, PSF], cutout: Grid) -> dict[int, PSF]:
    """Formulas of one shape as they are; else the part of each PSF that a cutout sees."""
    layouts = {str(jax.tree.map(np.shape, psf)) for psf in psfs.values()}
    if len(layouts) == 1 and not any(isinstance(psf, ImagePSF) for psf in psfs.values()):
        return psfs
    if len({psf.includes_blur for psf in psfs.values()}) > 1:
        raise InputError("only some of the PSFs include the detector's blur: give one kind")
    grid = square_grid(cutout.x[-1] + 45.0, min(psf.pixel for psf in psfs.values()))
    return {
        du: ImagePSF(np.asarray(pixel_image(psf, grid)), grid.pixel, psf.includes_blur)
        for du, psf in psfs.items()
    }


def fitted_psfs(
    problem: Problem, starts: dict[int, PSF], sources: Sources
) -> tuple[dict[int, PSFFit], dict[int, dict[float, float]], ScaleFit, str]:
    """Alternate between the PSFs and the scales, until the scales stay put."""
    settings, fits, curves = problem.settings, problem.first_fits(starts, sources), {}
    status = "the scales did not settle"
    for step in range(_ROUNDS):
        # The weight is chosen once a first round has brought PSFs and scales near their ends.
        choose = step == 1 and settings.prior_weight is None
        with stage("Cross-validating" if choose else "Fitting the PSFs", len(fits)) as bar:
            for du, fit in fits.items():
                fit = replace(fit, sources=sources[problem.du == du])
                hessian = curvature(fit)
                if choose:
                    rng = np.random.default_rng([settings.seed, du])
                    weight, curves[du] = cross_validate(fit, hessian, rng)
                    fit = replace(fit, weight=weight)
                fits[du] = fit_psf(fit, hessian.basis(fit.weight))
                bar.update()
        fitted = problem.sources_of(fits)
        result = problem.joint_scales(fits, fitted)
        sources = result.sources.copy()
        ends = [result.solution, *(fit.solution for fit in fits.values() if fit.solution)]
        if step and problem.settled(fitted, result):
            status = next((end.status for end in ends if not end.converged), "converged")
            if status == "converged":
                break
    # The scales that go with the PSFs are those that the PSFs were fitted with.
    sources[:, SCALE] = fitted[:, SCALE]
    return fits, curves, replace(result, sources=sources), status
