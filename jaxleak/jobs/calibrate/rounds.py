"""Sky calibration on arrays: mirror PSFs and the scales (a, b) from maps of point sources."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.jobs.calibrate.compact import normalise_compact
from jaxleak.jobs.calibrate.families import CompactFamily, make_family
from jaxleak.jobs.calibrate.halo import Halo, correct_wings
from jaxleak.jobs.calibrate.psf_fit import (
    FIRST_WEIGHT,
    PSFFit,
    cross_validate,
    fit_psf,
    for_any_roll,
)
from jaxleak.jobs.calibrate.scales import RADIUS, ScaleFit, fit_scales
from jaxleak.jobs.calibrate.stamps import (
    BACKGROUND,
    FLUX,
    OFFSET,
    SCALE,
    Sources,
    Stamps,
    cut_stamp,
    outskirts,
    source_stokes,
    stack,
)
from jaxleak.jobs.calibrate.wings import as_image, extend_wings, pixel_image, square_grid
from jaxleak.model.grid import Grid
from jaxleak.model.params import LeakageParams, check_model
from jaxleak.model.psf import PSF, ImagePSF
from jaxleak.progress import stage

CHOICES = {
    "fit": ("both", "psf", "scale"),
    "family": ("pixels", "compact"),
    "statistic": ("poisson", "chi2"),
    "prior": ("log", "linear"),
}
CORE_RADII = (RADIUS, 90.0)
_OVERLAP = 7.0  # arcsec of data beyond the core's radius, so that the joint is well measured
_ROUNDS = 8
_SETTLED = 0.3  # standard deviations by which the scales may still move in the last round


class SourceMap(NamedTuple):
    """One point source in one detector at one roll. `params` are at scale (1, 1).

    The map should reach well beyond the core, as its outer part gives the background.
    """

    stokes: Float[np.ndarray, "3 ny nx"]
    du: int
    roll: float
    params: LeakageParams
    recon: str = "mom"
    exposure: Float[np.ndarray, "ny nx"] | float = 1.0
    name: str = "a source"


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
    model: str = "taylor"
    seed: int = 0

    def __post_init__(self) -> None:
        check_model(self.model)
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


@dataclass(frozen=True, eq=False)
class CalibrationFit:
    """What `fit_calibration` found.

    Attributes:
        psfs: The whole PSF of each detector.
        sources: One row per map, in the columns of `stamps`; offsets are on the map.
        scales: (a, b) of each reconstruction method.
        covariance: The covariance of each of those; NaN where the scales were held.
        weights: The penalty's weight for each detector.
        curves: For each detector, the held-out Cash statistic against the weights tried.
        history: The loss at each step of each detector's last fit.
        status: ``"converged"``, or what went wrong.
    """

    psfs: dict[int, PSF]
    sources: Sources
    scales: dict[str, tuple[float, float]]
    covariance: dict[str, np.ndarray]
    weights: dict[int, float]
    curves: dict[int, dict[float, float]]
    history: dict[int, np.ndarray]
    status: str

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def fit_calibration(
    maps: Sequence[SourceMap],
    grid: Grid,
    psfs: Mapping[int, PSF],
    scales: Mapping[str, tuple[float, float]],
    settings: Settings = Settings(),  # noqa: B008
    wings: Mapping[int, PSF] | None = None,
) -> CalibrationFit:
    """Calibrate on `maps`, which share `grid`, starting from `psfs` and `scales`.

    The calibrated PSFs have the grid's pixel, and the radial wings of `wings`, or else of `psfs`.
    """
    psfs = {du: psfs[du] for du in sorted({m.du for m in maps})}
    images = {du: as_image(psf) for du, psf in psfs.items()}
    cuts = [_cut(m, grid, images[m.du], settings) for m in maps]
    stamps, sources, centres = (stack(column) for column in zip(*cuts, strict=True))
    sources[:, SCALE] = [scales[m.recon] for m in maps]
    recons, groups = np.unique([m.recon for m in maps], return_inverse=True)
    job = _Job(stamps, np.array([m.du for m in maps]), groups, sources[:, SCALE].copy(), settings)

    fits: dict[int, PSFFit] = {}
    curves: dict[int, dict[float, float]] = {}
    if settings.fit == "scale":
        result, status = _given_psfs(job, psfs, sources)
    else:
        fits, curves, result, status = _fitted_psfs(job, psfs, sources)
    sources = result.sources.copy()
    sources[:, OFFSET] += centres
    for du, fit in fits.items():
        own = job.du == du
        psfs[du], factor = _whole_psf(fit, images[du], (wings or {}).get(du), settings)
        sources[own, FLUX] /= factor
        seen = [m for m in maps if m.du == du]
        psfs[du], sources[own] = _seen_wings(psfs[du], seen, sources[own], grid, settings)

    # Where the model does not fit, the scatter of the residuals sets the errors.
    covariance = result.covariance * (np.nan if settings.fit == "psf" else max(result.chi2, 1.0))
    blocks = {str(recon): slice(2 * g, 2 * g + 2) for g, recon in enumerate(recons)}
    values = sources[np.unique(groups, return_index=True)[1], SCALE].tolist()
    return CalibrationFit(
        psfs=psfs,
        sources=sources,
        scales={recon: (a, b) for recon, (a, b) in zip(blocks, values, strict=True)},
        covariance={recon: covariance[block, block] for recon, block in blocks.items()},
        weights={du: fit.weight for du, fit in fits.items()},
        curves=curves,
        history={du: fit.solution.history for du, fit in fits.items() if fit.solution},
        status=status,
    )


class _Job(NamedTuple):
    stamps: Stamps
    du: np.ndarray
    groups: np.ndarray
    start: np.ndarray
    settings: Settings

    def scales(self, psfs: Mapping[int, PSF], sources: Sources, **more: object) -> ScaleFit:
        stacked, statistic = stack([psfs[du] for du in self.du]), self.settings.statistic
        return fit_scales(
            self.stamps,
            stacked,
            sources,
            self.groups,
            self.start,
            statistic=statistic,
            **more,  # type: ignore[arg-type]
        )


def _cut(
    source: SourceMap, grid: Grid, psf: PSF, settings: Settings
) -> tuple[Stamps, np.ndarray, np.ndarray]:
    stokes = np.asarray(source.stokes, float)
    if stokes.shape != (3, *grid.shape) or not np.isfinite(stokes).all() or stokes[0].min() < 0:
        raise InputError(
            f"the map of {source.name} must hold finite sums I, Q, U of shape {grid.shape}"
        )
    exposure = np.broadcast_to(np.asarray(source.exposure, float), grid.shape)
    radius = settings.core_radius + _OVERLAP
    try:
        return cut_stamp(
            stokes, exposure, grid, psf, source.params, source.roll, radius, settings.model
        )
    except InputError as error:
        raise InputError(f"in DU{source.du} of {source.name}, {error}") from None


def _settled(before: Sources, result: ScaleFit, groups: np.ndarray) -> bool:
    first = np.unique(groups, return_index=True)[1]
    change = (result.sources - before)[first, SCALE].ravel()
    return not change.any() or change @ np.linalg.solve(result.covariance, change) < _SETTLED**2


def _given_psfs(job: _Job, psfs: dict[int, PSF], sources: Sources) -> tuple[ScaleFit, str]:
    """Each round renews the curvature and the variances, until the scales stay put."""
    layouts = {str(jax.tree.map(np.shape, psf)) for psf in psfs.values()}
    if len(layouts) > 1 or isinstance(psfs[job.du[0]], ImagePSF):
        psfs = _cores(psfs, job.stamps.grid)
    with stage("Fitting the scales"):
        for _ in range(_ROUNDS):
            result = job.scales(psfs, sources)
            if _settled(sources, result, job.groups):
                return result, result.solution.status
            sources = result.sources
    return result, "the scales did not settle"


def _cores(psfs: dict[int, PSF], stamp: Grid) -> dict[int, PSF]:
    """The part of each PSF that a stamp sees, all on one grid so that they stack."""
    if len({psf.includes_blur for psf in psfs.values()}) > 1:
        raise InputError("only some of the PSFs include the detector's blur: give one kind")
    grid = square_grid(stamp.x[-1] + 45.0, min(psf.pixel for psf in psfs.values()))
    return {
        du: ImagePSF(np.asarray(pixel_image(psf, grid)), grid.pixel, psf.includes_blur)
        for du, psf in psfs.items()
    }


def _fitted_psfs(
    job: _Job, starts: dict[int, PSF], sources: Sources
) -> tuple[dict[int, PSFFit], dict[int, dict[float, float]], ScaleFit, str]:
    """Alternate between the PSFs and the scales, until the scales stay put."""
    settings, fits, curves = job.settings, {}, {}
    weight = settings.prior_weight or FIRST_WEIGHT
    for du, start in starts.items():
        family = make_family(start, job.stamps.grid, settings.family, settings.prior)
        own = job.stamps.take(job.du == du), family.origin, sources[job.du == du]
        fits[du] = PSFFit(family, *own, settings.statistic, weight)

    def psf_variance(slopes: np.ndarray) -> np.ndarray:
        return np.sum([f.variance(slopes[:, job.du == du].sum(1)) for du, f in fits.items()], 0)

    sources, status = sources.copy(), "the scales did not settle"
    for step in range(_ROUNDS):
        # The weight is chosen once a first round has brought PSFs and scales near their ends.
        choose = step == 1 and settings.prior_weight is None
        with stage("Cross-validating" if choose else "Fitting the PSFs", len(fits)) as bar:
            for du, fit in fits.items():
                fit = replace(fit, sources=sources[job.du == du])
                if choose:
                    rng = np.random.default_rng([settings.seed, du])
                    weight, curves[du] = cross_validate(fit, rng)
                    fit = replace(fit, weight=weight)
                fits[du] = fit_psf(fit)
                sources[job.du == du] = fits[du].sources
                bar.update()
        cores: dict[int, PSF] = {du: fit.psf for du, fit in fits.items()}
        result = job.scales(cores, sources, hold=settings.fit == "psf", psf_variance=psf_variance)
        ends = [result.solution, *(fit.solution for fit in fits.values() if fit.solution)]
        if step and _settled(sources, result, job.groups):
            status = next((end.status for end in ends if not end.converged), "converged")
            if status == "converged":
                break
        sources = result.sources.copy()
    # The scales that go with the PSFs are those that the PSFs were fitted with.
    final = result.sources.copy()
    for du, fit in fits.items():
        final[job.du == du, SCALE] = fit.sources[:, SCALE]
    return fits, curves, replace(result, sources=final), status


def _whole_psf(fit: PSFFit, start: PSF, wings: PSF | None, settings: Settings) -> tuple[PSF, float]:
    """The PSF of unit flux, and the factor by which that multiplied the fitted one."""
    if isinstance(fit.family, CompactFamily) and wings is None:
        fitted = fit.family.psf(fit.vector)
        whole = normalise_compact(fitted)
        return whole, float(whole.gaussians[0, 0] / fitted.gaussians[0, 0])
    return extend_wings(for_any_roll(fit), wings or start, settings.core_radius)


def _seen_wings(
    psf: PSF, maps: list[SourceMap], sources: Sources, grid: Grid, settings: Settings
) -> tuple[PSF, Sources]:
    """An image's wings, corrected as far as the maps show them, and the sources to match."""
    if not isinstance(psf, ImagePSF) or settings.wing_radius <= settings.core_radius:
        return psf, sources
    halos, (x, y) = [], grid.coordinates()
    for one, source in zip(maps, sources, strict=True):
        position = (x + 1j * y - complex(*source[OFFSET])) * np.exp(-1j * one.roll)
        exposure = np.broadcast_to(one.exposure, grid.shape)
        counts = source_stokes(source, psf, one.params, grid, one.roll, settings.model)[0]
        outer = outskirts(abs(position), exposure)
        planes = position, one.stokes[0], counts * exposure, exposure, outer
        halos.append(Halo(*(plane[exposure > 0] for plane in planes)))
    reach = min(settings.wing_radius, *(0.8 * abs(h.position[h.outer]).min() for h in halos))
    if reach <= settings.core_radius:
        return psf, sources
    sources = sources.copy()
    psf, factor, sources[:, BACKGROUND] = correct_wings(psf, halos, settings.core_radius, reach)
    sources[:, FLUX] /= factor
    return psf, sources
