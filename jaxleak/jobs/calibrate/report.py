"""The finished PSFs against the maps: χ², misfit, residuals and encircled energy."""

import math
from collections import Counter

import numpy as np

from jaxleak.field.misfit import place_of, warn_of_misfit
from jaxleak.infer.maps import brightest, deviance, ratio, stokes_chi2
from jaxleak.infer.misfit import measure_misfit
from jaxleak.jobs.calibrate.cutouts import (
    BACKGROUND,
    FLUX,
    POSITION,
    SCALE,
    STRETCH,
    SourceMap,
)
from jaxleak.jobs.calibrate.fitting import CalibrationFit
from jaxleak.jobs.calibrate.result import Calibration, Row
from jaxleak.jobs.calibrate.settings import ScalesAlone
from jaxleak.jobs.calibrate.wings import encircled_energy, encircled_sum
from jaxleak.model.fourier import window
from jaxleak.model.psf import PSF
from jaxleak.summary import plain

_RADII = np.concatenate([np.arange(2.5, 60, 2.5), np.arange(60.0, 241, 10)])
_SHOWN = 61  # pixels on a side of the residual images, and of the map whose χ² is reported
_TILE = 64  # the same in the mosaic that is tested for misfit, whose scales are powers of two
_UNKNOWN = np.full((2, 2), np.nan)


def make_report(
    psfs: dict[int, PSF], found: CalibrationFit, checks: dict[str, ScalesAlone], provenance: Row
) -> Calibration:
    """The result of `found`, with the scales that `checks` gave. It warns of a misfit."""
    rows, planes, curves = zip(*(_assess(one, psfs[one.du]) for one in found.maps), strict=True)
    counts, expected, *excess = np.swapaxes(planes, 0, 1)
    residuals = [deviance(counts, expected), *ratio(np.array(excess), np.sqrt(2 * counts))]
    by_recon: Counter[str] = Counter()
    for row in rows:
        by_recon[row["recon"]] += row["counts"]

    # Observed over predicted is taken in the exposed pixels alone, and then applied to all.
    growth = [sum(c for c, row in zip(curves, rows, strict=True) if row["du"] == du) for du in psfs]
    observed, exposed, whole, flux = np.concatenate(growth, axis=1)
    mirror = [encircled_energy(psf, _RADII) for psf in psfs.values()]
    encircled = {
        "du": np.repeat(list(psfs), len(_RADII)),
        "radius": np.tile(_RADII, len(psfs)),
        "observed": ratio(observed, exposed) * whole / flux,
        "predicted": whole / flux,
        "mirror": np.concatenate(mirror),
    }
    weights = {} if found.weights is None else dict(zip(psfs, found.weights, strict=True))
    detectors = [
        {"du": du, "prior_weight": weights.get(du), "hpd": 2 * np.interp(0.5, inside, _RADII)}
        for du, inside in zip(psfs, mirror, strict=True)
    ]
    trials = [
        {"du": du, "prior_weight": weight, "cash": value}
        for du, curve in zip(psfs, found.curves, strict=True)
        for weight, value in curve.items()
    ]
    scales = [_scale_row(found, checks.get(recon), recon) for recon, _ in by_recon.most_common()]
    stretched = np.argmax(found.covariance[:, -1, -1])
    return Calibration(
        psfs=psfs,
        scales=plain(scales),
        detectors=plain(detectors),
        sources=plain(list(rows)),
        residuals=np.stack(residuals, 1, dtype=np.float32),
        pixel=found.maps[0].sky.pixel,
        encircled=encircled,
        cross_validation=plain(trials),
        history=dict.fromkeys(weights, found.history),
        status=found.status,
        provenance=provenance,
        psf_stretch=float(found.maps[stretched].source[STRETCH]),
        psf_stretch_err=math.sqrt(found.covariance[stretched, -1, -1]) or None,
        misfit=_misfit(found.maps, np.array(planes), provenance["core_radius"]),
    )


def _scale_row(found: CalibrationFit, check: ScalesAlone, recon: str) -> Row:
    """Where the model does not fit, the scatter of the residuals sets the errors."""
    index = [one.recon for one in found.maps].index(recon)
    covariance = found.covariance[index, :2, :2] if found.covariance[index, 0, 0] else _UNKNOWN
    in_counts, in_stokes, _ = found.information.chi2.mean(0)
    chi2 = (in_counts + 2 * in_stokes) / 3 if found.weights is None else in_stokes
    check = check or (_UNKNOWN[0], _UNKNOWN, np.nan)
    return {
        "recon": recon,
        **_with_errors(("a", "b"), found.maps[index].source[SCALE], covariance, chi2),
        "correlation": covariance[0, 1] / np.diag(covariance).prod() ** 0.5,
        **_with_errors(("a_counts", "b_counts"), *check),
        "chi2_counts": check[2],
    }


def _with_errors(
    names: tuple[str, str], values: np.ndarray, covariance: np.ndarray, chi2: float
) -> Row:
    (a, b), errors = names, np.sqrt(np.diag(covariance) * max(chi2, 1.0))
    return {a: values[0], f"{a}_err": errors[0], b: values[1], f"{b}_err": errors[1]}


def _assess(one: SourceMap, psf: PSF) -> tuple[Row, np.ndarray, np.ndarray]:
    """One map against the finished PSF: its row of the table, planes, and curves of growth.

    The planes are the counts, their expected value, and the residuals of Q and U given the counts.
    """
    source, whole = one.source, one.whole
    instrument, exposure = whole.instrument, whole.exposure
    stokes = one.unexposed(psf)
    level = max(source[BACKGROUND], 0.0) * whole.background
    images = np.array([whole.stokes[0] - level, stokes[0] * exposure, stokes[0]])
    curves = encircled_sum(images, whole.grid, _RADII, source[POSITION])

    shown = np.array([*whole.stokes, *(stokes * exposure), level])
    shown = window(shown, (_SHOWN, _SHOWN), one.shift(_SHOWN * one.sky.pixel / 2))
    counts, predicted = shown[0], np.maximum(shown[3], 0.0)
    expected = predicted + shown[6]
    mean = ratio(shown[4:6], expected)
    excess, bright = shown[1:3] - mean * counts, brightest(predicted)
    ra, dec = one.sky.to_sky(*source[POSITION])
    row = {
        "source": one.name,
        "du": one.du,
        "recon": one.recon,
        "counts": round(counts.sum()),
        "roll": math.degrees(np.asarray(instrument.roll)),
        "off_axis": one.off_axis,
        "ra": ra,
        "dec": dec,
        "background": source[BACKGROUND],
        "chi2_i": ratio((counts - expected) ** 2, expected)[bright].mean(),
        "chi2_qu": np.asarray(stokes_chi2(excess, mean, counts, counts))[bright].sum()
        / max(2 * np.count_nonzero(counts[bright]), 1),
        "psf_stretch": source[STRETCH],
    }
    flux = source[FLUX] * np.average(instrument.params.i_weight, weights=instrument.params.weight)
    return row, np.array([counts, expected, *excess]), np.array([*curves, flux + 0 * _RADII])


def _misfit(maps: list[SourceMap], planes: np.ndarray, core: float) -> float:
    """The misfit of all the maps side by side, in σ. A warning names the one where it is worst."""
    mosaic = np.concatenate(np.pad(planes, [(0, 0)] * 2 + [(0, _TILE - _SHOWN)] * 2), axis=-1)
    misfit = measure_misfit(mosaic[0], mosaic[1], mosaic[2:], 2 * mosaic[[0, 0]])
    index, column = divmod(misfit.pixel[1], _TILE)
    one = maps[index]
    corner = np.subtract(one.sky.shape, _SHOWN) // 2 + one.shift(_SHOWN * one.sky.pixel / 2)[::-1]
    misfit = misfit._replace(pixel=tuple(corner + (misfit.pixel[0], min(column, _SHOWN - 1))))
    cause = "check its roll and aspect and that it is a lone point source, and try --model exact"
    if math.dist(place_of(misfit, one.sky), one.source[POSITION]) > core:
        cause = (
            "look for a halo or a neighbour, and fit the PSF's wings there, with --family pixels "
            "or --wings, and a --wing-radius that reaches so far"
        )
    warn_of_misfit(misfit, one.sky, f"that is {one.name} in DU{one.du}, so {cause}")
    return misfit.sigma
