"""Calibrate the mirror PSFs and the leakage scales on observations of point sources."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.fitting import fit_field
from jaxleak.field.framing import frame_observation
from jaxleak.field.from_counts import SCALE_ERR
from jaxleak.field.grids import positive_number
from jaxleak.field.instruments import stated_stretch
from jaxleak.field.opening import open_observation
from jaxleak.field.options import FieldOptions, StretchLike
from jaxleak.field.provenance import model_settings, psf_name
from jaxleak.field.rolls import with_psf_rolls
from jaxleak.io.events.observation import Observation, ObservationLike, as_observation
from jaxleak.io.events.segment import pointings
from jaxleak.io.fits_files import keyword
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import PSFLike, resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.sky import as_arcsec
from jaxleak.jobs.calibrate.cutouts import SCALE, STRETCH, source_maps
from jaxleak.jobs.calibrate.fitting import SCALE_PRIOR, STRETCH_PRIOR
from jaxleak.jobs.calibrate.report import make_report
from jaxleak.jobs.calibrate.result import Calibration, Row
from jaxleak.jobs.calibrate.settings import CalibrationSettings, calibrate_maps, scales_without_psf
from jaxleak.model.params import LeakageParams, Scale, reconstruction_errors
from jaxleak.progress import stage
from jaxleak.summary import plain

_SIZE = 490.0  # arcsec: the map holds the report's last radius
_POOR_FIT = 3.0  # χ² per pixel


def calibrate_psfs(
    observation: ObservationLike | Sequence[ObservationLike],
    *,
    psf: PSFLike | None = None,
    model: str = "taylor",
    scale: Scale = None,
    band: tuple[float, float] | None = None,
    fit: str = "both",
    family: str = "pixels",
    statistic: str = "poisson",
    prior: str = "log",
    prior_weight: float | None = None,
    core_radius: float = 40.0,
    wings: PSFLike | None = None,
    wing_radius: float = 140.0,
    seed: int = 0,
    psf_stretch: StretchLike = None,
    leakage: bool = True,
) -> Calibration:
    """Fit each detector's mirror PSF, and the scales (a, b), to point sources.

    Each source has its own roll, position, flux, background, polarization and spectrum in each
    detector. Each reconstruction method has its own (a, b). The sources are shared among all
    devices and processes.

    A fitted PSF keeps its centroid at the centre. The counts are fitted out to `wing_radius`, and Q
    and U out to 7″ beyond `core_radius`. If only the scales are fitted, all are fitted within 30″.
    The Taylor model's square stencil would leave a pattern in the PSF, most of which is removed.

    Args:
        observation: Archive folders, event files or `Observation` objects. Each observation must
            show one point source, the brightest in its field.
        psf: The starting PSF, to which the penalty pulls where counts are few. By default it is the
            symmetric one. If only the scales are fitted, it is the PSF to use, by default the
            compact one.
        model: ``"taylor"`` or ``"exact"``. The results are valid for this model only.
        scale: The starting values of (a, b), or their fixed values if only the PSFs are fitted.
        band: The lowest and highest energy in keV, by default 2 and 8.
        fit: What to fit: ``"both"``, ``"psf"`` or ``"scale"``.
        family: ``"pixels"`` fits an image with pixels of 2.973″. ``"compact"`` fits Gaussians and
            King wings, which suits few counts.
        statistic: The statistic of the counts. ``"poisson"`` is valid at any count. ``"chi2"`` is
            that of Dinsmore & Romani (2024), with the model's variances.
        prior: The penalty on the roughness of pixels. ``"log"`` is the squared Laplacian of the
            logarithm of the PSF over its start, with more weight on the finest detail. ``"linear"``
            is that of the PSF itself, as in the paper.
        prior_weight: The penalty's weight. For the compact family, it weights the squared change
            from the start. By default, cross-validation chooses it for each detector.
        core_radius: The radius at which the wings take over, from 30 to 90 arcsec. The cost of the
            Fisher matrix grows as its sixth power.
        wings: The PSF whose radial profile the wings follow, such as a folder of ground images. By
            default it is `psf`. The compact family keeps its own wings unless this is given.
        wing_radius: The radius out to which the counts correct the wings, up to 180 arcsec. With 0
            they stay as the paper extends them.
        seed: The seed for the folds of the cross-validation.
        psf_stretch: The PSF's change with energy and angle: 0 for none, 1 for that of the ground
            calibration, or ``"fit"`` to fit it between −1 and 3. By default it is fitted between 0
            and 1.5 if the off-axis angles can show it, and is otherwise 0.
        leakage: False leaves the leakage out of the model. Q and U then say nothing of (a, b),
            which are fixed if the PSFs are fitted.

    Returns:
        A `Calibration` with the PSFs, the scales and their goodness of fit.
    """
    options = FieldOptions(
        band=band, size=_SIZE, model=model, psf_stretch=psf_stretch, leakage=leakage
    )
    settings = CalibrationSettings(
        fit=fit,
        family=family,
        statistic=statistic,
        prior=prior,
        prior_weight=prior_weight,
        core_radius=as_arcsec(core_radius, "core_radius"),
        wing_radius=as_arcsec(wing_radius, "wing_radius"),
        seed=seed,
        psf_stretch=psf_stretch,
    )
    if psf is None:
        psf = "compact" if fit == "scale" else "symmetric"
    observations = [part for whole in _observations(observation) for part in _pointings(whole)]
    segments = [segment for part in observations for segment in part.segments]
    if fit == "both" and not (leakage and any(s.effects.leakage for s in segments)):
        settings = replace(settings, fit="psf")
    detectors = sorted({segment.du for segment in segments})
    starts = {du: resolve_psf(psf, du) for du in detectors}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the orientation")  # a radial profile has none
        profiles = None if wings is None else {du: resolve_psf(wings, du) for du in detectors}
    scales = {
        s.recon: _factors(resolve_scale(scale, psf, s.du, s.recon, model), s.recon, model)
        for s in segments
    }

    # The fit that every job shares gives the start values. It holds what is calibrated here.
    options = replace(options, psf=starts, scale=(1.0, 1.0), psf_stretch=0.0)
    maps, binned = [], []
    for part in observations:
        field = fit_field(frame_observation(part, options), options)
        binned.append(field.maps.provenance)
        for one, segment in zip(source_maps(field, part.object), field.maps.segments, strict=True):
            one.source[SCALE] = scales[one.recon]
            one.source[STRETCH] = stated_stretch(segment, psf_stretch)  # NaN for None
            maps.append(one)
    psfs, found = calibrate_maps(maps, starts, settings, profiles)
    checks = scales_without_psf(found, psfs, scales, fit != "scale" and family == "pixels")

    provenance = {
        "observations": binned,
        **asdict(settings),
        **model_settings(psf, starts, model, scale),
        "leakage": bool(leakage),
        "wings": psf_name(psf if wings is None else wings),
    }
    with stage("Writing the report"):
        result = make_report(psfs, found, checks, plain(provenance))
    _check(result)
    return result


def _observations(given: ObservationLike | Sequence[ObservationLike]) -> list[Observation]:
    """Paths are read together, so that the reader can refuse events that are given twice."""
    items: list = list(given) if isinstance(given, list | tuple) else [given]
    items = [as_observation(item) if isinstance(item, list | tuple) else item for item in items]
    opened = list(dict.fromkeys(item for item in items if isinstance(item, Observation)))
    paths = [item for item in items if not isinstance(item, Observation)]
    return opened + ([as_observation(paths)] if paths or not opened else [])


def _pointings(observation: Observation) -> Iterator[Observation]:
    """The observation, split so that each part has one target."""
    for group in pointings(observation.segments):
        segments = tuple(observation.segments[n] for n in group)
        name = str(keyword(segments[0].source.headers, "OBJECT") or observation.object)
        center = segments[0].source.position("OBJ")
        part = replace(observation, segments=segments, center=center, object=name)
        part = with_psf_rolls(open_observation(part))
        if unknown := [segment for segment in part.segments if segment.roll is None]:
            raise InputError(
                f"the roll of {unknown[0].source.name} is not known, and its events do not tell "
                "it: add the hk folder, or give --roll or --rolls"
            )
        yield part


def _factors(scale: Scale, recon: str, model: str) -> tuple[float, float]:
    """The (a, b) that `scale` stands for."""
    if scale is not None and not isinstance(scale, str):
        if np.asarray(scale, object).shape != (2,):
            raise InputError(f"cannot use {scale!r:.40} as scale: give (a, b)")
        a, b = np.asarray(scale, object)
        return positive_number("a", a), positive_number("b", b)
    named = LeakageParams.from_spectrum(3.0, recon=recon, scale=scale).for_model(model)  # type: ignore[arg-type]
    sigma, _, k = reconstruction_errors(3.0, recon)
    return float(np.sum(named.sigma_par / sigma)), float(np.sum(named.k_par / k))


def _check(result: Calibration) -> None:
    if not result.converged:
        warn(f"the calibration did not converge ({result.status}): do not use its PSFs")
    worst = max(result.sources, key=lambda row: row["chi2_i"])
    if worst["chi2_i"] > _POOR_FIT:
        warn(
            f"{worst['source']} fits DU{worst['du']}'s PSF with chi2 = {worst['chi2_i']:.1f} per "
            "pixel: check its roll and aspect, and that it is a lone point source"
        )
    if (result.psf_stretch_err or 0.0) > STRETCH_PRIOR / 2:
        warn(
            "these sources do not constrain the PSF's stretch: give bright ones at different "
            "angles from the axis, fix the PSFs (--fit scale), or give --psf-stretch a number"
        )
    for row in result.scales:
        if (row["b_err"] or 0.0) > SCALE_PRIOR / 2:
            warn(
                f"the counts are too few to constrain the scales for {row['recon']}, so their "
                "start matters: add sources, or fit only the PSFs (--fit psf)"
            )
        if _scales_disagree(row):
            warn(
                f"for {row['recon']} the counts alone give (a, b) = ({row['a_counts']:.3f}, "
                f"{row['b_counts']:.3f}), against ({row['a']:.3f}, {row['b']:.3f}) with the PSFs: "
                "the PSFs or the model do not suit these events; try --fit both --model exact"
            )


def _scales_disagree(row: Row) -> bool:
    """Whether the two estimates differ by more than their errors, and by enough to matter."""
    return row["a_counts"] is not None and any(
        abs(row[name] - row[f"{name}_counts"])
        > max(matters, 4 * np.hypot(row[f"{name}_err"] or 0.0, row[f"{name}_counts_err"]))
        for name, matters in zip("ab", SCALE_ERR, strict=True)
    )
