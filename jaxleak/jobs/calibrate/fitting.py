"""Sky calibration on arrays: mirror PSFs and the scales (a, b) from maps of point sources."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.field.instruments import with_stretch
from jaxleak.field.stretch import Strength
from jaxleak.jobs.calibrate.blur import for_any_roll
from jaxleak.jobs.calibrate.compact import normalise_compact
from jaxleak.jobs.calibrate.cutouts import (
    BACKGROUND,
    FLUX,
    POSITION,
    SCALE,
    Cutouts,
    Sources,
    condense,
    cut_out,
    outskirts,
    source_maps,
    stack,
)
from jaxleak.jobs.calibrate.families import CompactFamily
from jaxleak.jobs.calibrate.halo import Halo, correct_wings
from jaxleak.jobs.calibrate.psf_fit import PSFFit
from jaxleak.jobs.calibrate.rounds import Problem, Settings, fitted_psfs, given_psfs
from jaxleak.jobs.calibrate.stretch import find_strengths
from jaxleak.jobs.calibrate.wings import (
    Profile,
    extend_wings,
    radial_profile,
)
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.psf import PSF, ImagePSF

_OVERLAP = 7.0  # arcsec of data beyond the core's radius, so that the joint is well measured


class SourceMap(NamedTuple):
    """One point source in one detector at one roll.

    Attributes:
        stokes: It should reach well beyond the core, as its outer part gives the background.
        instrument: With the PSF to start from, and parameters at scale (1, 1).
        stretch: The strength of the PSF's stretch, or None if the counts are to tell.
    """

    stokes: Float[np.ndarray, "3 ny nx"]
    du: int
    instrument: Instrument
    recon: str = "mom"
    name: str = "a source"
    stretch: float | None = 0.0


@dataclass(frozen=True, eq=False)
class CalibrationFit:
    """What `fit_calibration` found.

    Attributes:
        psfs: The whole PSF of each detector.
        sources: One row per map, in the columns of `cutouts`; positions are on the map.
        instruments: Each map's, with its stretch.
        stretch: The strength of that in each map.
        cutouts: The parts of the maps that were fitted.
        scales: (a, b) of each reconstruction method.
        covariance: The covariance of each of those; NaN where the scales were held.
        weights: The penalty's weight for each detector.
        curves: For each detector, the held-out Cash statistic against the weights tried.
        history: The loss at each step of each detector's last fit.
        status: ``"converged"``, or what went wrong.
    """

    psfs: dict[int, PSF]
    sources: Sources
    instruments: list[Instrument]
    stretch: list[Strength]
    cutouts: Cutouts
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
    scales: Mapping[str, tuple[float, float]],
    settings: Settings = Settings(),  # noqa: B008
    wings: Mapping[int, PSF] | None = None,
) -> CalibrationFit:
    """Calibrate on `maps`, which share `grid`, starting from their PSFs and from `scales`.

    The calibrated PSFs have the grid's pixel, and the radial wings of `wings` or of their start.
    """
    psfs = {m.du: m.instrument.psf for m in sorted(maps, key=lambda m: m.du)}
    profiles = {du: radial_profile(psf) for du, psf in psfs.items()}
    maps = [m._replace(instrument=condense(m.instrument)) for m in maps]
    cuts = [_cut(m, grid, profiles[m.du], settings) for m in maps]
    cutouts, sources, centres = stack(cuts)
    sources[:, SCALE] = [scales[m.recon] for m in maps]
    recons, groups = np.unique([m.recon for m in maps], return_inverse=True)
    problem = Problem(
        cutouts, np.array([m.du for m in maps]), groups, sources[:, SCALE].copy(), settings
    )

    strengths, shift = find_strengths(problem, psfs, sources, [m.stretch for m in maps])
    problem = problem.at(np.array([strength.value for strength in strengths]))
    fits: dict[int, PSFFit] = {}
    curves: dict[int, dict[float, float]] = {}
    if settings.fit == "scale":
        result, status = given_psfs(problem, psfs, sources)
    else:
        fits, curves, result, status = fitted_psfs(problem, psfs, sources)

    maps = [
        m._replace(instrument=with_stretch(m.instrument, m.du, strength.value))
        for m, strength in zip(maps, strengths, strict=True)
    ]
    sources = result.sources.copy()
    sources[:, POSITION] += centres
    for du, fit in fits.items():
        own, profile = problem.du == du, radial_profile(wings[du]) if wings else profiles[du]
        psfs[du], factor = _whole_psf(fit, profile, settings, keep_kings=not wings)
        sources[own, FLUX] /= factor
        seen = [m for m in maps if m.du == du]
        psfs[du], sources[own] = _seen_wings(psfs[du], seen, sources[own], grid, settings)

    # Where the model does not fit, the scatter of the residuals sets the errors.
    covariance = result.covariance * (np.nan if settings.fit == "psf" else max(result.chi2, 1.0))
    covariance += np.outer(shift, shift)
    blocks = {str(recon): slice(2 * g, 2 * g + 2) for g, recon in enumerate(recons)}
    values = problem.scales_in(sources).reshape(-1, 2).tolist()
    return CalibrationFit(
        psfs=psfs,
        sources=sources,
        instruments=[m.instrument for m in maps],
        stretch=strengths,
        cutouts=problem.cutouts,
        scales={recon: (a, b) for recon, (a, b) in zip(blocks, values, strict=True)},
        covariance={recon: covariance[block, block] for recon, block in blocks.items()},
        weights={du: fit.weight for du, fit in fits.items()},
        curves=curves,
        history={du: fit.solution.history for du, fit in fits.items() if fit.solution},
        status=status,
    )


def _cut(
    source: SourceMap, grid: Grid, profile: Profile, settings: Settings
) -> tuple[Cutouts, np.ndarray, np.ndarray]:
    stokes = np.asarray(source.stokes, float)
    if stokes.shape != (3, *grid.shape) or not np.isfinite(stokes).all() or stokes[0].min() < 0:
        raise InputError(
            f"the map of {source.name} must hold finite sums I, Q, U of shape {grid.shape}"
        )
    try:
        return cut_out(stokes, source.instrument, grid, profile, settings.core_radius + _OVERLAP)
    except InputError as error:
        raise InputError(f"in DU{source.du} of {source.name}, {error}") from None


def _whole_psf(
    fit: PSFFit, wings: Profile, settings: Settings, *, keep_kings: bool
) -> tuple[PSF, float]:
    """The PSF of unit flux, and the factor by which that multiplied the fitted one."""
    if isinstance(fit.family, CompactFamily) and keep_kings:
        fitted = fit.family.psf(fit.vector)
        whole = normalise_compact(fitted)
        return whole, float(whole.gaussians[0, 0] / fitted.gaussians[0, 0])
    core = np.asarray(for_any_roll(fit.psf.image, fit.cutouts, fit.sources), float)
    return extend_wings(ImagePSF(core, fit.family.grid.pixel), wings, settings.core_radius)


def _seen_wings(
    psf: PSF, maps: list[SourceMap], sources: Sources, grid: Grid, settings: Settings
) -> tuple[PSF, Sources]:
    """An image's wings, corrected as far as the maps show them, and the sources to match."""
    if not isinstance(psf, ImagePSF) or settings.wing_radius <= settings.core_radius:
        return psf, sources
    halos, (x, y) = [], grid.coordinates()
    for one, source in zip(maps, sources, strict=True):
        position = (x + 1j * y - complex(*source[POSITION])) * np.exp(-1j * one.instrument.roll)
        exposure = np.broadcast_to(one.instrument.exposure, grid.shape)
        counts = np.asarray(source_maps(source, psf, one.instrument, grid), float)[0]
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
