"""Calibrate the mirror PSFs and the leakage scales on observations of point sources."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.framing import frame_observation
from jaxleak.field.grids import positive_number
from jaxleak.field.provenance import model_settings, psf_name
from jaxleak.infer.maps import brightest, deviance, ratio, stokes_chi2
from jaxleak.io.events.observation import Observation, as_observation
from jaxleak.io.fits_files import keyword
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.sky import SkyGrid
from jaxleak.jobs.calibrate.result import Calibration, Row
from jaxleak.jobs.calibrate.rounds import CalibrationFit, Settings, SourceMap, fit_calibration
from jaxleak.jobs.calibrate.scales import PRIOR, RADIUS
from jaxleak.jobs.calibrate.stamps import BACKGROUND, FLUX, OFFSET, locate, source_stokes
from jaxleak.jobs.calibrate.wings import encircled_energy, encircled_sum
from jaxleak.model.fourier import window
from jaxleak.model.params import LeakageParams, Scale, reconstruction_errors
from jaxleak.model.psf import PSF
from jaxleak.progress import stage
from jaxleak.summary import plain

_SIZE = 400.0  # arcsec; with its margin, the map holds the last of `_RADII`
_RADII = np.concatenate([np.arange(2.5, 60, 2.5), np.arange(60.0, 241, 10)])
_SHOWN = (61, 61)  # pixels of the residual images, and of the map whose χ² is reported
_POOR_FIT = 3.0  # χ² per pixel


def calibrate_psfs(
    observation: Any,
    *,
    psf: Any = None,
    model: str = "taylor",
    scale: Scale = None,
    band: tuple[float, float] | None = None,
    fit: str = "both",
    family: str = "pixels",
    statistic: str = "poisson",
    prior: str = "log",
    prior_weight: float | None = None,
    core_radius: float = 40.0,
    wings: Any = None,
    wing_radius: float = 140.0,
    seed: int = 0,
) -> Calibration:
    """Fit each detector's mirror PSF, and the scales (a, b), to point sources.

    Each source has its own roll, position, flux, background, polarization and spectrum in each
    detector. Each reconstruction method has its own (a, b).

    Args:
        observation: Archive folders, event files or `Observation` objects. Each observation must
            show one point source, the brightest in its field.
        psf: Where the fit starts: the symmetric PSF. If only the scales are fitted, it is the PSF
            to use, by default the compact one.
        model: ``"taylor"`` or ``"exact"``. The results hold for this model.
        scale: Where (a, b) start, or stay if only the PSFs are fitted.
        band: Energies in keV, by default 2 to 8.
        fit: ``"both"``, ``"psf"`` or ``"scale"``.
        family: ``"pixels"``, an image; or ``"compact"``, Gaussians and wings, for few counts.
        statistic: ``"poisson"`` or ``"chi2"``.
        prior: For pixels, whose squared Laplacian is penalised: ``"log"``, that of the logarithm
            of the PSF over its start, or ``"linear"``, that of the PSF, as in the paper.
        prior_weight: By default, cross-validation chooses it for each detector.
        core_radius: Where the wings take over, in arcsec.
        wings: The PSF whose radial profile they follow, such as a folder of ground images. By
            default, `psf`.
        wing_radius: How far out, in arcsec, the counts then correct the wings. With 0 they stay
            as the paper extends them.
        seed: For the folds of the cross-validation.
    """
    settings = Settings(
        fit, family, statistic, prior, prior_weight, core_radius, wing_radius, model, seed
    )
    if psf is None:
        psf = "compact" if fit == "scale" else "symmetric"
    observations = [part for whole in _observations(observation) for part in _pointings(whole)]
    detectors = sorted({segment.du for part in observations for segment in part.segments})
    starts = {du: resolve_psf(psf, du) for du in detectors}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the orientation")  # a radial profile has none
        profiles = None if wings is None else {du: resolve_psf(wings, du) for du in detectors}
    scales = {
        s.recon: _factors(resolve_scale(scale, psf, s.du, s.recon, model), s.recon, model)
        for part in observations
        for s in part.segments
    }

    binned = [frame_observation(part, band=band, size=_SIZE).wide for part in observations]
    placed = [
        (one, maps.sky)
        for part, maps in zip(observations, binned, strict=True)
        for one in _source_maps(maps, part.object)
    ]
    sources, grid = [one for one, _ in placed], binned[0].sky.grid
    found = fit_calibration(sources, grid, starts, scales, settings, profiles)

    provenance = {
        "observations": [maps.provenance for maps in binned],
        **asdict(settings),
        **model_settings(psf, starts, model, scale),
        "wings": psf_name(psf if wings is None else wings),
    }
    with stage("Writing the report"):
        result = _report(found, placed, model, plain(provenance))
    _check(result)
    return result


def _observations(given: Any) -> list[Observation]:
    """Paths are read together, so that the reader can refuse events that are given twice."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    items = [as_observation(item) if isinstance(item, list | tuple) else item for item in items]
    opened = list(dict.fromkeys(item for item in items if isinstance(item, Observation)))
    paths = [item for item in items if not isinstance(item, Observation)]
    return opened + ([as_observation(paths)] if paths or not opened else [])


def _pointings(observation: Observation) -> Iterator[Observation]:
    """The observation, split so that each part has one target."""
    parts: dict[Any, list[Any]] = {}
    for segment in observation.segments:
        if segment.roll is None:
            raise InputError(
                f"the roll of {segment.source.name} is not known, as there is no attitude file "
                "for it: add the hk folder, or give --roll or --rolls"
            )
        parts.setdefault((segment.obs_id, segment.source.position("OBJ")), []).append(segment)
    for (_, center), segments in parts.items():
        name = str(keyword(segments[0].source.headers, "OBJECT") or observation.object)
        yield replace(observation, segments=tuple(segments), center=center, object=name)


def _factors(scale: Any, recon: str, model: str) -> tuple[float, float]:
    """The (a, b) that `scale` stands for."""
    if scale is not None and not isinstance(scale, str):
        if np.shape(scale) != (2,):
            raise InputError(f"cannot use {scale!r:.40} as scale: give (a, b)")
        return positive_number("a", scale[0]), positive_number("b", scale[1])
    named = LeakageParams.from_spectrum(3.0, recon=recon, scale=scale).for_model(model)  # type: ignore[arg-type]
    sigma, _, k = reconstruction_errors(3.0, recon)
    return float(np.sum(named.sigma_par / sigma)), float(np.sum(named.k_par / k))


def _source_maps(maps: StokesMaps, target: str) -> Iterator[SourceMap]:
    """Each segment, with the spectrum near its source, where the background is least."""
    assert maps.bands is not None
    grid, spectra = maps.sky.grid, maps.spectrum.astype(float)
    for index, (du, roll, recon) in enumerate(zip(maps.du, maps.roll, maps.recon, strict=True)):
        west, north = locate(maps.counts[index], maps.exposure[index], grid)
        near = np.hypot(grid.x - west, grid.y[:, None] - north) < RADIUS
        share = ratio(maps.bands[index][:, near].sum(1), maps.bands[index].sum((1, 2)))
        spectra[index] *= share[maps.band_of_channel]
        params = replace(maps, spectrum=spectra).params(index, (1.0, 1.0))
        name = " ".join(filter(None, [target, maps.obs_id[index]])) or "source"
        yield SourceMap(
            maps.stokes[index], du, roll or 0.0, params, recon, maps.exposure[index], name
        )


def _report(
    found: CalibrationFit, placed: list[tuple[SourceMap, SkyGrid]], model: str, provenance: Row
) -> Calibration:
    rows, residuals = [], []
    growth = {du: np.zeros((4, len(_RADII))) for du in found.psfs}
    counts: Counter[str] = Counter()
    for (one, sky), source in zip(placed, found.sources, strict=True):
        row, residual, curves = _assess(one, sky, source, found.psfs[one.du], model)
        rows.append(row)
        residuals.append(residual)
        growth[one.du] += curves
        counts[one.recon] += row["counts"]

    # Observed over predicted is taken in the exposed pixels alone, and then applied to all.
    observed, exposed, whole, flux = np.concatenate(list(growth.values()), axis=1)
    mirror = {du: encircled_energy(psf, _RADII) for du, psf in found.psfs.items()}
    encircled = {
        "du": np.repeat(list(growth), len(_RADII)),
        "radius": np.tile(_RADII, len(growth)),
        "observed": ratio(observed, exposed) * whole / flux,
        "predicted": whole / flux,
        "mirror": np.concatenate(list(mirror.values())),
    }
    detectors = [
        {"du": du, "prior_weight": found.weights.get(du), "hpd": 2 * np.interp(0.5, ee, _RADII)}
        for du, ee in mirror.items()
    ]
    trials = [
        {"du": du, "prior_weight": weight, "cash": value}
        for du, curve in found.curves.items()
        for weight, value in curve.items()
    ]
    return Calibration(
        psfs=found.psfs,
        scales=plain([_scale_row(found, recon) for recon, _ in counts.most_common()]),
        detectors=plain(detectors),
        sources=plain(rows),
        residuals=np.array(residuals, np.float32),
        pixel=placed[0][1].pixel,
        encircled=encircled,
        cross_validation=plain(trials),
        history=found.history,
        status=found.status,
        provenance=provenance,
    )


def _scale_row(found: CalibrationFit, recon: str) -> Row:
    (a, b), covariance = found.scales[recon], found.covariance[recon]
    a_err, b_err = np.sqrt(np.diag(covariance))
    row = {"recon": recon, "a": a, "a_err": a_err, "b": b, "b_err": b_err}
    return row | {"correlation": covariance[0, 1] / (a_err * b_err)}


def _assess(
    one: SourceMap, sky: SkyGrid, source: np.ndarray, psf: PSF, model: str
) -> tuple[Row, np.ndarray, np.ndarray]:
    """One map against the finished PSF: its row of the table, residuals and curves of growth."""
    grid, offset, flux = sky.grid, source[OFFSET], source[FLUX]
    stokes = source_stokes(source, psf, one.params, grid, one.roll, model)
    level = max(source[BACKGROUND], 0.0) * one.exposure
    images = (one.stokes[0] - level, stokes[0] * one.exposure, stokes[0])
    curves = [encircled_sum(image, grid, _RADII, offset) for image in images]

    reach = (grid.shape[0] - _SHOWN[0]) // 2
    west, north = np.clip(np.round(offset / grid.pixel), -reach, reach).astype(int)
    shown = np.concatenate([one.stokes, stokes * one.exposure, [level + 0 * stokes[0]]])
    shown = window(shown, _SHOWN, (west, north))
    counts, predicted = shown[0], np.maximum(shown[3], 0.0)
    expected = predicted + shown[6]
    mean = ratio(shown[4:6], expected)
    excess, bright = shown[1:3] - mean * counts, brightest(predicted)
    ra, dec = sky.to_sky(*offset)
    row = {
        "source": one.name,
        "du": one.du,
        "recon": one.recon,
        "counts": round(counts.sum()),
        "roll": math.degrees(one.roll),
        "ra": ra,
        "dec": dec,
        "background": source[BACKGROUND],
        "chi2_i": ratio((counts - expected) ** 2, expected)[bright].mean(),
        "chi2_qu": stokes_chi2(excess, mean, counts, counts)[bright].sum()
        / max(2 * np.count_nonzero(counts[bright]), 1),
    }
    residual = np.array([deviance(counts, expected), *ratio(excess, np.sqrt(2 * counts))])
    return row, residual, np.array([*curves, np.full(len(_RADII), flux)])


def _check(result: Calibration) -> None:
    if not result.converged:
        warn(f"the calibration did not converge ({result.status}): do not use its PSFs")
    worst = max(result.sources, key=lambda row: row["chi2_i"])
    if worst["chi2_i"] > _POOR_FIT:
        warn(
            f"{worst['source']} fits DU{worst['du']}'s PSF with chi2 = {worst['chi2_i']:.1f} per "
            "pixel: check its roll and aspect, and that it is a lone point source"
        )
    for row in result.scales:
        if (row["b_err"] or 0.0) > PRIOR / 2:
            warn(
                f"the counts are too few to fix the scales for {row['recon']}, so their start "
                "matters: add sources, or fit only the PSFs (--fit psf)"
            )
