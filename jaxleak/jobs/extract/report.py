"""An `Extraction` from a solved scene."""

import math
import warnings

import jax
import numpy as np
from jaxtyping import Float

from jaxleak.errors import JaxleakWarning
from jaxleak.infer.ellipses import Ellipse, within_unit_disc
from jaxleak.infer.maps import brightest, ratio
from jaxleak.jobs.extract.beams import find_knots
from jaxleak.jobs.extract.files import Stored
from jaxleak.jobs.extract.means import measurement
from jaxleak.jobs.extract.result import Extraction
from jaxleak.jobs.extract.settings import ExtractSettings
from jaxleak.jobs.extract.solving import Solved
from jaxleak.model.filters import smooth
from jaxleak.model.fourier import window
from jaxleak.summary import plain


def extraction(
    solved: Solved, settings: ExtractSettings, shape: tuple[int, ...]
) -> tuple[Extraction, Float[np.ndarray, "segments ny nx"]]:
    """The central `shape` pixels, and the expected counts."""
    scene, posterior = solved[:2]
    cells, pixel, known = jax.device_get(scene.cells), scene.grid.pixel, settings.samples > 0
    mean = posterior.mean_of(cells.maps)
    covariance = posterior.covariance(cells.maps) if known else np.full((2, *mean.shape), np.nan)
    maps = Ellipse.of(within_unit_disc(mean[:, 0]), covariance[:, :, 0])._asdict()
    if len(scene.levers) > 1:
        slopes = Ellipse.of(mean[:, 1], covariance[:, :, 1])
        maps |= dict(
            zip(("q_slope", "u_slope", "q_slope_err", "u_slope_err"), slopes, strict=False)
        )
    maps |= {"intensity": np.asarray(cells.intensity, float), "resolution": _resolution(solved)}

    sums = scene.expected(posterior.mean)
    residuals = np.asarray(scene.pulls(scene.residuals(sums)), float)
    counts, expected = (
        np.asarray(scene.counts),
        np.maximum(np.asarray(sums)[:, :, :, 0], 0).sum((1, 2)),
    )
    expected *= ratio(counts.sum((1, 2)), expected.sum((1, 2)))[:, None, None]
    bright = np.array([brightest(image) for image in expected]) & residuals.any(1)
    chi2, pixels = ((residuals**2).mean(1) * bright).sum((1, 2)), bright.sum((1, 2))
    detectors = zip(counts.sum((1, 2)), ratio(chi2, pixels, np.nan), strict=True)

    if (status := solved.solution.status) != "converged":
        message = f"the extraction did not converge ({status}): do not trust its maps"
        warnings.warn(message, JaxleakWarning, stacklevel=3)
    stored = Stored(posterior, cells, solved.leakage)
    result = Extraction(
        **{name: window(values, shape).copy() for name, values in maps.items()},
        residuals=residuals,
        mismatch=np.zeros(shape),
        chi2=float(chi2.sum() / max(pixels.sum(), 1)),
        detectors=plain([{"counts": round(n), "chi2_qu": value} for n, value in detectors]),
        converged=status == "converged",
        status=status,
        history=solved.solution.history,
        prior="paper" if settings.method == "paper" else settings.prior,
        prior_weight=float(solved.weight),
        length=None if math.isnan(solved.length) else float(solved.length),
        point_sources=plain(_point_rows(solved)),
        knots=plain(find_knots(posterior, cells, pixel) if known else []),
        systematic=solved.systematic,
        pixel=pixel,
        provenance={"method": settings.method, "samples": settings.samples, "seed": settings.seed},
        _source=stored,
        _factor=cells.factor,
    )
    return result.with_beam(settings.beam) if known else result, expected


def single_sum(solved: Solved, shares: np.ndarray, scale_err: float = 0.0) -> dict[str, float]:
    """The polarization of a sum of the single unknowns with these `shares`, as a summary's row.

    `scale_err` is the relative error of the flux, by which the polarization was divided.
    """
    posterior = solved.posterior
    _, fields, unknowns = posterior.mean.shape
    shares = np.pad(shares, (unknowns - len(shares), 0))
    weights = np.einsum("fg,ca,n->fcagn", np.eye(fields), np.eye(2), shares)
    mean, covariance, gain = posterior.sums(np.concatenate(weights))
    mean[:2] = within_unit_disc(mean[:2])
    return measurement(mean, covariance + np.outer(mean, mean) * scale_err**2, gain, solved.leakage)


def point_shares(solved: Solved) -> Float[np.ndarray, "points singles"]:
    """The part of each point's counts that has the q and u of each single unknown."""
    activity, owners = np.asarray(solved.scene.activity)[:, 1:], np.asarray(solved.scene.owners)
    shares = np.einsum("kp,kps->ps", activity, np.eye(owners.max() + 1)[owners])
    return shares / shares.sum(1, keepdims=True)


def _point_rows(solved: Solved) -> list[dict[str, float]]:
    """Each point source's offset from the centre, share of the observed flux, and polarization."""
    scene, places = solved.scene, np.asarray(solved.scene.places)
    fluxes = np.asarray(scene.points)[:, :, : len(places), 0, 0].sum((0, 1, 3, 4))
    total = fluxes.sum() + np.sum(np.asarray(scene.unpolarized())[:, :, 0])
    rows = zip(places, fluxes / total, point_shares(solved), strict=False)
    return [
        {"west": west, "north": north, "share": share} | single_sum(solved, shares)
        for (west, north), share, shares in rows
    ]


def _resolution(solved: Solved) -> np.ndarray:
    """The FWHM in arcsec of the Gaussian that peaks as the response to one corner does."""
    cells, pixel = solved.scene.cells, solved.scene.grid.pixel
    peak = solved.posterior.recovered()[0, : math.prod(cells.shape)].reshape(cells.shape)
    peak = np.maximum(np.asarray(cells.interpolate(smooth(peak, 1.0, "edge")), float), 1e-12)
    return pixel * np.minimum(cells.factor * np.sqrt(4 * np.log(2) / np.pi / peak), max(peak.shape))
