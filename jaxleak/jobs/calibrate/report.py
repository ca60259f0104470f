"""The finished PSFs against the maps: χ², residuals and encircled energy."""

import math
from collections import Counter

import numpy as np

from jaxleak.infer.maps import brightest, deviance, ratio, stokes_chi2
from jaxleak.io.sky import SkyGrid
from jaxleak.jobs.calibrate.count_ratio import RatioFit
from jaxleak.jobs.calibrate.cutouts import BACKGROUND, FLUX, POSITION, source_maps
from jaxleak.jobs.calibrate.fitting import CalibrationFit, SourceMap
from jaxleak.jobs.calibrate.result import Calibration, Row
from jaxleak.jobs.calibrate.wings import encircled_energy, encircled_sum
from jaxleak.model.fourier import window
from jaxleak.model.psf import PSF
from jaxleak.summary import plain

_RADII = np.concatenate([np.arange(2.5, 60, 2.5), np.arange(60.0, 241, 10)])
_SHOWN = (61, 61)  # pixels of the residual images, and of the map whose χ² is reported


def make_report(
    found: CalibrationFit,
    checks: dict[str, RatioFit | None],
    maps: list[SourceMap],
    skies: list[SkyGrid],
    provenance: Row,
) -> Calibration:
    rows, residuals = [], []
    growth = {du: np.zeros((4, len(_RADII))) for du in found.psfs}
    counts: Counter[str] = Counter()
    for index, one in enumerate(maps):
        one = one._replace(instrument=found.instruments[index])
        row, residual, curves = _assess(one, skies[index], found.sources[index], found.psfs[one.du])
        rows.append(row | {"psf_stretch": found.stretch[index].value})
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
    recons = [recon for recon, _ in counts.most_common()]
    scales = [_scale_row(found, recon) | _check_row(checks.get(recon)) for recon in recons]
    stretch = max(found.stretch, key=lambda strength: strength.error is not None)
    return Calibration(
        psfs=found.psfs,
        scales=plain(scales),
        detectors=plain(detectors),
        sources=plain(rows),
        residuals=np.array(residuals, np.float32),
        pixel=skies[0].pixel,
        encircled=encircled,
        cross_validation=plain(trials),
        history=found.history,
        status=found.status,
        provenance=provenance,
        psf_stretch=stretch.value,
        psf_stretch_err=stretch.error,
    )


def _scale_row(found: CalibrationFit, recon: str) -> Row:
    (a, b), covariance = found.scales[recon], found.covariance[recon]
    a_err, b_err = np.sqrt(np.diag(covariance))
    row = {"recon": recon, "a": a, "a_err": a_err, "b": b, "b_err": b_err}
    return row | {"correlation": covariance[0, 1] / (a_err * b_err)}


def _check_row(check: RatioFit | None) -> Row:
    names = "a_counts", "a_counts_err", "b_counts", "b_counts_err", "chi2_counts"
    if check is None:
        return dict.fromkeys(names)
    (a, b), (a_err, b_err) = check.scale, np.sqrt(np.diag(check.covariance))
    return dict(zip(names, (a, a_err, b, b_err, check.chi2), strict=True))


def _assess(
    one: SourceMap, sky: SkyGrid, source: np.ndarray, psf: PSF
) -> tuple[Row, np.ndarray, np.ndarray]:
    """One map against the finished PSF: its row of the table, residuals and curves of growth."""
    grid, offset, flux, instrument = sky.grid, source[POSITION], source[FLUX], one.instrument
    exposure = np.asarray(instrument.exposure)
    stokes = np.asarray(source_maps(source, psf, instrument, grid), float)
    level = max(source[BACKGROUND], 0.0) * exposure
    images = np.array([one.stokes[0] - level, stokes[0] * exposure, stokes[0]])
    curves = encircled_sum(images, grid, _RADII, offset)

    reach = (grid.shape[0] - _SHOWN[0]) // 2
    west, north = np.clip(np.round(offset / grid.pixel), -reach, reach).astype(int)
    shown = np.concatenate([one.stokes, stokes * exposure, [level + 0 * stokes[0]]])
    shown = window(shown, _SHOWN, (west, north))
    counts, predicted = shown[0], np.maximum(shown[3], 0.0)
    expected = predicted + shown[6]
    mean = ratio(shown[4:6], expected)
    excess, bright = shown[1:3] - mean * counts, np.asarray(brightest(predicted))
    ra, dec = sky.to_sky(*offset)
    row = {
        "source": one.name,
        "du": one.du,
        "recon": one.recon,
        "counts": round(counts.sum()),
        "roll": math.degrees(np.asarray(instrument.roll)),
        "off_axis": np.linalg.norm(offset - instrument.pointing),
        "ra": ra,
        "dec": dec,
        "background": source[BACKGROUND],
        "chi2_i": ratio((counts - expected) ** 2, expected)[bright].mean(),
        "chi2_qu": np.asarray(stokes_chi2(excess, mean, counts, counts))[bright].sum()
        / max(2 * np.count_nonzero(counts[bright]), 1),
    }
    residual = np.array([deviance(counts, expected), *ratio(excess, np.sqrt(2 * counts))])
    return row, residual, np.array([*curves, np.full(len(_RADII), flux)])
