"""An `Extraction` from a solved scene."""

import math
import warnings
from typing import Any

import numpy as np

from jaxleak.errors import JaxleakWarning
from jaxleak.infer.ellipses import Ellipse, within_unit_disc
from jaxleak.infer.maps import brightest, deviance, ratio, significance
from jaxleak.jobs.extract.result import Extraction
from jaxleak.jobs.extract.settings import ExtractSettings
from jaxleak.jobs.extract.solving import Solved
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.summary import plain

Row = dict[str, float]


def extraction(
    solved: Solved, settings: ExtractSettings, shape: tuple[int, ...]
) -> tuple[Extraction, list[Ellipse]]:
    """The central `shape` pixels, and the polarization of each of `Unknowns.points`."""
    scene, estimate, errors = solved[:3]
    pixel, sources = scene.grid.pixel, len(scene.spikes) + len(scene.places)
    covariances = errors.covariances(settings.samples, settings.seed, sources)
    maps = Ellipse.of(within_unit_disc(errors.maps(errors.source)), covariances.maps)._asdict()
    maps |= {"intensity": errors.intensity, "resolution": pixel * errors.resolution()}
    polarizations = within_unit_disc(np.asarray(estimate.source.points, float).T).T
    points = list(map(Ellipse.of, polarizations, covariances.points))

    status = estimate.solution.status if solved.settled else "the weight did not settle"
    if status != "converged":
        message = f"the extraction did not converge ({status}): do not trust its maps"
        warnings.warn(message, JaxleakWarning, stacklevel=3)
    result = Extraction(
        **{name: window(values, shape).copy() for name, values in maps.items()},
        **_goodness(solved),
        converged=status == "converged",
        status=status,
        history=estimate.solution.history,
        prior="paper" if settings.method == "paper" else settings.prior,
        prior_weight=float(solved.weight),
        length=None if math.isnan(solved.length) else float(solved.length * pixel),
        point_sources=plain(_point_rows(solved, points) if sources else []),
        knots=plain(_knot_rows(solved, points)),
        systematic=scene.systematic,
        pixel=pixel,
        _errors=errors,
        provenance={"method": settings.method, "samples": settings.samples, "seed": settings.seed},
    )
    return result, points


def known_values(ellipse: Ellipse, leakage: Row) -> Row:
    return {key: value for key, value in ellipse.row(leakage).items() if not math.isnan(value)}


def _goodness(solved: Solved) -> dict[str, Any]:
    """Residuals, and χ² per pixel and Stokes parameter where the source is bright."""
    scene = solved.scene
    sums = scene.expected(solved.estimate.source)
    residuals = scene.residuals(sums)
    expected = np.maximum(np.asarray(sums, float)[:, 0], 0) * scene.exposure
    expected *= ratio(scene.counts.sum((1, 2)), expected.sum((1, 2)))[:, None, None]
    bright = np.array([brightest(image) for image in expected]) & (np.asarray(scene.w2) > 0)
    chi2, pixels = ((residuals**2).mean(1) * bright).sum((1, 2)), bright.sum((1, 2))
    rows = zip(scene.counts.sum((1, 2)), ratio(chi2, pixels, np.nan), strict=True)
    return {
        "residuals": residuals,
        "mismatch": deviance(scene.counts.sum(0), expected.sum(0)),
        "chi2": float(chi2.sum() / max(pixels.sum(), 1)),
        "detectors": plain([{"counts": round(n), "chi2_qu": value} for n, value in rows]),
    }


def _point_rows(solved: Solved, points: list[Ellipse]) -> list[Row]:
    """Each point source's offset from the centre, share of the observed flux, and polarization."""
    scene, leakage = solved.scene, solved.errors.point_leakage()
    axes = Grid.of(scene.intensity, scene.grid.pixel).coordinates()
    places = [[np.average(axis, weights=spike) for axis in axes] for spike in scene.spikes]
    total = np.sum(np.asarray(scene.plain, float)[:, 0] - np.asarray(scene.background))
    shares = np.asarray(scene.points)[:, :, 0, 0].sum((0, 2, 3), dtype=float) / total
    return [
        {"west": west, "north": north, "share": shares[n]} | known_values(points[n], leakage[n])
        for n, (west, north) in enumerate([*places, *scene.places])
    ]


def _knot_rows(solved: Solved, points: list[Ellipse]) -> list[dict[str, Any]]:
    """Each knot's place and radius, and the q and u that it adds to the smooth map."""
    grid, basis = Grid.of(solved.scene.intensity, solved.scene.grid.pixel), solved.scene.basis
    cell, rows = grid.pixel * basis.factor, []
    for (knot, fall), added in zip(
        solved.knots, points[len(points) - len(basis.knots) :], strict=False
    ):
        west, north = grid.x[0] + cell * knot.column, grid.y[0] + cell * knot.row
        sigma = significance(np.sqrt([fall, 0.0]), np.ones(()))
        row = {"west": west, "north": north, "radius": cell * knot.radius}
        rows.append(row | {"q_added": added.q, "u_added": added.u, "significance": sigma})
    return rows
