"""From the options of a calibration to what its fit leaves free."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from jaxleak.errors import InputError
from jaxleak.field.instruments import with_stretch
from jaxleak.field.options import STRETCH_RANGE, StretchLike
from jaxleak.jobs.calibrate.cutouts import FLUX, SCALE, STRETCH, SourceMap
from jaxleak.jobs.calibrate.families import (
    Family,
    PixelFamily,
    compact_families,
    held_families,
    normalized,
)
from jaxleak.jobs.calibrate.fitting import (
    SCALE_PRIOR,
    CalibrationFit,
    fit_calibration,
    information,
    make_problem,
)
from jaxleak.jobs.calibrate.posterior import APRON
from jaxleak.jobs.calibrate.wings import REACH, radii, square_grid, with_wings
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.psf import PSF, STENCIL, ImagePSF

CHOICES = {
    "fit": ("both", "psf", "scale"),
    "family": ("pixels", "compact"),
    "statistic": ("poisson", "chi2"),
    "prior": ("log", "linear"),
}
CORE_RADII = (30.0, 90.0)
_NEAR = 30.0  # arcsec: the counts that give the scales where the PSF is not wanted
_OVERLAP = 7.0  # arcsec of data beyond the core's radius, so that its edge is well measured
_FURTHEST = 180.0  # arcsec: the rest of a map gives its background
_LEVER = 60.0  # arcsec off axis: the angle of no stretch, and a difference that can show one
_FIRST_STRETCH, _BELIEVABLE = 0.5, (0.0, 1.5)  # its start, and its bounds unless it is asked for
_PASSES = 8  # the most, of the scales with no PSF
_STENCIL_SHAPE, _STENCIL_RADIUS = (41, 41), 50.0  # pixels and arcsec: where its pattern matters

ScalesAlone = tuple[np.ndarray, np.ndarray, float] | None


@dataclass(frozen=True)
class CalibrationSettings:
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


def calibrate_maps(
    maps: Sequence[SourceMap],
    starts: Mapping[int, PSF],
    settings: CalibrationSettings,
    wings: Mapping[int, PSF] | None = None,
) -> tuple[dict[int, PSF], CalibrationFit]:
    """Each detector's whole PSF, and the fit of the maps, with fluxes to match.

    A map's stretch is NaN if nothing is stated of it. The PSFs have the radial wings of `wings`,
    or else of their `starts`.
    """
    detectors, held = sorted({one.du for one in maps}), settings.fit == "scale"
    psfs, psf_of = [starts[du] for du in detectors], [detectors.index(one.du) for one in maps]
    asked = settings.psf_stretch == "fit"
    maps, unknown = _with_stretch(maps, held, asked)
    free = np.array([(settings.fit != "psf",) * 2 + (stretch,) for stretch in unknown])
    core, linear = settings.core_radius, settings.prior == "linear"
    inner, reach = core + _OVERLAP, float(np.clip(settings.wing_radius, core, _FURTHEST))

    def fit(
        maps: Sequence[SourceMap], families: Sequence[Family], outer: float, free: np.ndarray
    ) -> tuple[list[PSF], CalibrationFit]:
        found = fit_calibration(
            maps,
            families,
            psf_of,
            free,
            (min(inner, outer), outer),
            bounds=STRETCH_RANGE if asked else _BELIEVABLE,
            weight=1.0 if held else settings.prior_weight,
            statistic=settings.statistic,
            seed=settings.seed,
        )
        if held:
            return psfs, found._replace(weights=None)
        whole, fluxes = zip(*map(normalized, found.psfs), strict=True)
        for one, index in zip(found.maps, psf_of, strict=True):
            one.source[FLUX] *= fluxes[index]
        return list(whole), found

    def pixel_families(frozen: float) -> list[PixelFamily]:
        grid = square_grid(REACH, STENCIL)
        return [
            PixelFamily(
                with_wings(psf, (wings or starts)[du], core, grid),
                core,
                reach,
                frozen,
                linear,
            )
            for du, psf in zip(detectors, psfs, strict=True)
        ]

    if held:
        psfs, found = fit(maps, held_families(psfs), _NEAR, free)
    elif settings.family == "pixels":
        psfs, found = fit(maps, pixel_families(0.0), max(reach, inner), free)
        if maps[0].whole.instrument.model == "taylor":
            psfs = [
                _for_any_roll(psf, [m for m in found.maps if m.du == du])  # type: ignore[arg-type]
                for du, psf in zip(detectors, psfs, strict=True)
            ]
    else:
        psfs, found = fit(maps, compact_families(psfs), inner, free)
        if wings:
            psfs, last = fit(found.maps, pixel_families(core), max(reach, inner), free & False)
            found = found._replace(maps=last.maps, status=max(found.status, last.status))
    return dict(zip(detectors, psfs, strict=True)), found


def _for_any_roll(psf: ImagePSF, maps: Sequence[SourceMap]) -> PSF:
    """A fitted image, without what it took up of the Taylor model's square stencil.

    The stencil lies along the sky's axes, where the true blur has none. Rolls that are alike but
    for quarter turns leave its inverse in the PSF, which would double the error 45° further on.
    Its part in the counts is half their difference between those rolls, and the blur has about
    halved detail of that size.
    """
    change = np.zeros(_STENCIL_SHAPE)
    for one, (turn, sign) in product(maps, [(0.0, 1), (np.pi / 4, -1)]):
        centred = one._replace(source=np.append([0.0, 0.0], one.source[FLUX:]))
        counts = window(centred.unexposed(psf, turn)[0], _STENCIL_SHAPE)
        angle = np.degrees(one.whole.instrument.roll + turn)
        change += sign * ndimage.rotate(counts, angle, reshape=False, order=5)
    image, change = (
        np.array(psf.image),
        change * (radii(Grid(_STENCIL_SHAPE, STENCIL)) < _STENCIL_RADIUS),
    )
    core = window(image, _STENCIL_SHAPE)
    core += np.maximum(change / sum(one.source[FLUX] for one in maps), -core / 2)
    return ImagePSF(image / image.sum(), psf.pixel)


def _with_stretch(
    maps: Sequence[SourceMap], held: bool, asked: bool
) -> tuple[list[SourceMap], np.ndarray]:
    """The maps with a start for each stretch, and which of those are fitted.

    Unless it is `asked` for, an unknown stretch is fitted only if the angles from the axis can show
    it, and else is zero. A PSF that is not `held` takes up what its sources share.
    """
    strength = np.array([one.source[STRETCH] for one in maps])
    angles, du = np.array([(one.off_axis, one.du) for one in maps]).T
    lever = angles.max() - _LEVER if held else max(np.ptp(angles[du == one]) for one in du)
    unknown = np.isnan(strength) & (asked or lever > _LEVER)
    strength = np.where(unknown, _FIRST_STRETCH, np.nan_to_num(strength))
    changed = []
    for one, value in zip(maps, strength, strict=True):
        whole = one.whole._replace(
            instrument=with_stretch(one.whole.instrument, one.du, max(abs(strength)))
        )
        changed.append(one._replace(whole=whole, source=np.append(one.source[:STRETCH], value)))
    return changed, unknown


def scales_without_psf(
    found: CalibrationFit,
    psfs: Mapping[int, PSF],
    scales: Mapping[str, tuple[float, float]],
    pixels: bool,
) -> dict[str, ScalesAlone]:
    """For each reconstruction method with leakage: (a, b), their covariance, and χ² per pixel.

    Each map has a free PSF of its own, so only the ratio of its leakage to its counts tells. The
    model is taken as linear about `found`, whose information serves if it fitted `pixels`.
    Otherwise it is linearized again until a step is below 1σ; the result is None if none is.
    `scales` are the centres of the prior.
    """
    maps, told, sources = found.maps, found.information, found.origin.copy()
    if not pixels:
        grid = square_grid(_NEAR + 2 * APRON, STENCIL)
        images = [with_wings(psf, psf, grid.x[-1], grid) for psf in psfs.values()]
        families = [PixelFamily(image, _NEAR, _NEAR + _OVERLAP) for image in images]
        psf_of, held = [list(psfs).index(one.du) for one in maps], np.zeros((len(maps), 3), bool)
        problem, at = make_problem(maps, families, psf_of, held, (_NEAR, _NEAR))
        sources = at.sources
    checks: dict[str, ScalesAlone] = {}
    prior = np.eye(2) / SCALE_PRIOR**2
    for _ in range(1 if pixels else _PASSES):
        told = told if pixels else information(problem, at)
        for recon, centre in scales.items():
            if own := [
                n for n, m in enumerate(maps) if m.recon == recon and m.whole.instrument.leakage
            ]:
                total, now = told.alone[own].sum(0), sources[own[0], SCALE]
                covariance = np.linalg.inv(total[:, :2] + prior)
                gradient = total[:, 2] + prior @ (centre - now)
                sources[own, SCALE] = now + covariance @ gradient
                check = sources[own[0], SCALE], covariance, float(told.chi2[own, 2].mean())
                checks[recon] = check if pixels or gradient @ covariance @ gradient < 1 else None
        if all(checks.values()):
            break
    return checks
