"""Recover a source's q and u maps from arrays of observed sums."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import ArrayLike, Bool, Float

from jaxleak.errors import InputError, JaxleakWarning
from jaxleak.infer.ellipses import Ellipse, within_unit_disc
from jaxleak.infer.maps import brightest, deviance, ratio
from jaxleak.jobs.extract.estimate import (
    PRIORS,
    Estimate,
    Smoothing,
    choose_smoothing,
    fit_gaussian,
    fit_with_edges,
    lengthened,
)
from jaxleak.jobs.extract.paper import fit_paper
from jaxleak.jobs.extract.result import Extraction, measured_maps, point_row
from jaxleak.jobs.extract.scene import Scene
from jaxleak.jobs.extract.uncertainty import Errors
from jaxleak.model.grid import Grid
from jaxleak.model.response import Response, stack_on_host
from jaxleak.progress import stage
from jaxleak.summary import plain

METHODS = ("chi2", "paper")
_ROUND_OFF = 1e-5  # of a map's peak: how far below zero a predicted map may lie


@dataclass(frozen=True)
class Settings:
    """The keywords that `extract` and `extract_polarization` share."""

    prior: str
    prior_weight: float | None
    length: float | None
    systematic: float | None
    method: str
    optimizer: optax.GradientTransformation | None
    samples: int
    seed: int

    def __post_init__(self) -> None:
        for name, allowed in (("prior", PRIORS), ("method", METHODS)):
            if (value := getattr(self, name)) not in allowed:
                raise InputError(f"unknown {name} {value!r}: choose one of {', '.join(allowed)}")
        for name in ("prior_weight", "length"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} is {value}: give a positive number, or leave it out")
        if self.systematic is not None and not 0 <= self.systematic < 1:
            raise InputError(f"systematic is {self.systematic}: give a fraction, such as 0.01")
        if self.length and (self.prior == "laplacian" or self.method == "paper"):
            raise InputError("the Laplacian has no correlation length: leave out the length")
        if self.method == "paper" and self.prior in ("edge", "tv"):
            raise InputError("the paper's method has its own penalty: leave out the prior")
        if not all(isinstance(n, int | np.integer) and n >= 0 for n in (self.samples, self.seed)):
            raise InputError("samples and seed must be whole numbers, zero or more")

    @property
    def is_mode(self) -> bool:
        """Whether the maps are the mode of the Gaussian posterior that gives their errors."""
        as_given = self.prior == "gp" and self.length is not None
        return self.method != "paper" and (self.prior == "laplacian" or as_given)


def extract(
    observed: Float[ArrayLike, "detectors 3 ny nx"],
    responses: Response | Sequence[Response],
    intensity: Float[ArrayLike, "sy sx"],
    *,
    prior: str = "gp",
    prior_weight: float | None = None,
    length: float | None = None,
    systematic: float | None = None,
    method: str = "chi2",
    optimizer: optax.GradientTransformation | None = None,
    samples: int = 48,
    seed: int = 0,
    mask: Bool[ArrayLike, "... ny nx"] | None = None,
    exposure: Float[ArrayLike, "... ny nx"] | None = None,
    w2: Float[ArrayLike, "detectors ny nx"] | None = None,
) -> Extraction:
    """The source's q and u in each pixel of `intensity`, with errors.

    Each detector's flux and flat background are fitted to its I. Unresolved peaks of `intensity`
    become point sources with a q and u of their own, outside the smoothing.

    Args:
        observed: The event sums I, Q and U.
        responses: One response for each detector, as a list or a stack.
        intensity: The source before the PSF, in any unit.
        prior: ``"gp"``, a Gaussian process; ``"laplacian"``; ``"edge"``, a smooth map plus sharp
            steps; or ``"tv"``, steps between flat domains.
        prior_weight: What multiplies the prior's penalty in χ². By default the evidence chooses it.
        length: The correlation length in arcsec. By default the evidence chooses it.
        systematic: An error of the observed Q/I and U/I in each pixel, added to the noise. By
            default it is zero, unless the smoothing is chosen and the residuals call for one.
        method: ``"chi2"``, or ``"paper"`` for the unweighted fit of Dinsmore & Romani (2024).
        optimizer: Any optax optimizer, in place of L-BFGS or the paper's Barzilai-Borwein steps.
        samples: Posterior draws for the error maps. With 0 the errors are NaN.
        seed: Of the random numbers behind the weight and the errors.
        mask: The observed pixels to use.
        exposure: Relative exposure of the observed pixels.
        w2: For weighted events, the sum of their squared weights in Q and U.
    """
    settings = Settings(prior, prior_weight, length, systematic, method, optimizer, samples, seed)
    scene = _scene(observed, stack_on_host(responses), intensity, mask, exposure, w2)
    return extract_scene(scene.with_fitted_background(), settings, scene.intensity.shape)


def _scene(
    observed: Any, response: Response, intensity: Any, mask: Any, exposure: Any, w2: Any
) -> Scene:
    count, shape = len(response.mueller), response.grid.shape
    maps = (count, *shape)
    sums = np.asarray(observed, float)
    sums = sums[None] if sums.ndim == 3 else sums
    for name, given, wanted in (
        ("observed", sums.shape, (count, 3, *shape)),
        ("intensity", np.shape(intensity), response.source_shape),
    ):
        if given != wanted:
            raise InputError(f"{name} has shape {given}, but the responses need shape {wanted}")
    used = _per_pixel("mask", mask, maps) > 0
    used &= ~np.ma.getmaskarray(np.ma.asarray(observed)).reshape(sums.shape).any(1)
    exposure = _per_pixel("exposure", exposure, maps) * used
    sums = np.where(exposure[:, None] > 0, sums, 0.0)
    if not np.isfinite(sums).all():
        raise InputError("observed holds NaN or infinity: leave those pixels out with mask")
    sums[:, 0] = _not_negative("observed I", sums[:, 0])
    w2 = sums[:, 0] if w2 is None else _per_pixel("w2", w2, maps) * (sums[:, 0] > 0)
    image = _not_negative("intensity", np.asarray(intensity, float))
    counts = ratio(sums[:, 0] ** 2, w2)
    points, background = np.zeros((count, 0, 3, 3, *shape)), np.zeros(count)
    image, spikes = image / image.sum(), np.zeros((0, *image.shape))
    return Scene(sums, counts, w2, exposure, response, image, spikes, points, background)


def _per_pixel(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        maps = np.broadcast_to(np.asarray(1.0 if values is None else values, float), shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {np.shape(values)}: give {shape[1:]} or {shape}"
        ) from None
    return _not_negative(name, maps)


def _not_negative(name: str, maps: np.ndarray) -> np.ndarray:
    if not np.isfinite(maps).all():
        raise InputError(f"{name} holds NaN or infinity: replace those values")
    if maps.min() < -_ROUND_OFF * maps.max():
        raise InputError(f"{name} has negative values: set them to zero, or check the arguments")
    if not maps.any():
        raise InputError(f"{name} is zero everywhere, which leaves nothing to fit")
    return np.maximum(maps, 0)


def extract_scene(
    scene: Scene,
    settings: Settings,
    shape: tuple[int, ...],
    places: Sequence[tuple[float, float]] = (),
) -> Extraction:
    """Extract the central `shape` pixels. `places` are those of the scene's own point sources."""
    pixel, paper = scene.response.grid.pixel, settings.method == "paper"
    scene = scene if paper else scene.with_spikes()
    scene, smoothing, mode = _choose(scene, settings)
    with stage("Fitting q and u"):
        estimate, errors = _estimate(scene, smoothing, mode, settings)
    covariance, point_covariance = errors.covariances(settings.samples, settings.seed)

    status = estimate.solution.status if smoothing.settled else "the weight did not settle"
    if status != "converged":
        message = f"the extraction did not converge ({status}): do not trust its maps"
        warnings.warn(message, JaxleakWarning, stacklevel=3)
    polarizations = within_unit_disc(np.asarray(estimate.source.points, float).T).T
    ellipses = map(Ellipse.of, polarizations, point_covariance)
    return Extraction(
        **measured_maps(errors, covariance, shape, pixel),
        **_goodness(scene, estimate),
        converged=status == "converged",
        status=status,
        history=estimate.solution.history,
        prior="paper" if paper else settings.prior,
        prior_weight=float(estimate.weight),
        length=None if math.isnan(estimate.length) else float(estimate.length * pixel),
        point_sources=plain(list(map(point_row, *_point_places(scene, places), ellipses))),
        systematic=scene.systematic,
        pixel=pixel,
        _errors=errors,
        provenance={"method": settings.method, "samples": settings.samples, "seed": settings.seed},
    )


def _choose(scene: Scene, settings: Settings) -> tuple[Scene, Smoothing, Estimate]:
    """The scene with its systematic error, the Gaussian prior, and the mode of their posterior."""
    gaussian = settings.method != "paper" and settings.prior in ("gp", "laplacian")
    weight = settings.prior_weight if gaussian else None

    def fitted(systematic: float) -> tuple[Scene, Smoothing, Estimate]:
        own = replace(scene, systematic=systematic)
        smoothing = choose_smoothing(
            own.linearized(),
            laplacian=gaussian and settings.prior == "laplacian",
            weight=weight,
            length=settings.length and settings.length / scene.response.grid.pixel,
            seed=settings.seed,
        )
        optimizer = settings.optimizer if settings.is_mode else None
        return own, smoothing, fit_gaussian(own, smoothing, optimizer)

    _, _, mode = first = fitted(settings.systematic or 0.0)
    # Residuals that a given smoothing leaves may be the source's own.
    measured = settings.systematic is None and not (weight or settings.length)
    if measured and mode.solution.converged and (systematic := scene.misfit(mode.source)):
        warnings.warn(
            f"the model misses Q and U by more than their noise, so the fit allows for an error of "
            f"{systematic:.2%} in each pixel's Q/I and U/I: check the image, point sources, PSF "
            "and model",
            JaxleakWarning,
            stacklevel=4,
        )
        return fitted(systematic)
    return first


def _estimate(
    scene: Scene, smoothing: Smoothing, mode: Estimate, settings: Settings
) -> tuple[Estimate, Errors]:
    """A map's distance from the Gaussian posterior's `mode` counts as a further error.

    Not so with the edge prior: where its map differs, it is usually the nearer to the truth.
    """
    if settings.is_mode:
        estimate = mode
    elif settings.method == "paper":
        estimate = fit_paper(scene, settings.prior_weight, settings.optimizer)
    elif settings.prior == "gp":
        estimate = fit_gaussian(scene, lengthened(smoothing), settings.optimizer)
    else:
        options = settings.prior, settings.prior_weight, settings.optimizer
        estimate = fit_with_edges(scene, smoothing, *options)
    mean = (estimate if settings.prior == "edge" else mode).source
    offset = jax.tree.map(np.subtract, estimate.source, mean)
    return estimate, Errors(smoothing.posterior, estimate.source, offset, scene.spikes)


def _goodness(scene: Scene, estimate: Estimate) -> dict[str, Any]:
    """Residuals, and χ² per pixel and Stokes parameter where the source is bright."""
    residuals = scene.residuals(estimate.source)
    expected = np.maximum(scene.expected(estimate.source)[:, 0], 0) * scene.exposure
    expected *= ratio(scene.counts.sum((1, 2)), expected.sum((1, 2)))[:, None, None]
    bright = np.array([brightest(image) for image in expected]) & (scene.w2 > 0)
    chi2, pixels = ((residuals**2).mean(1) * bright).sum((1, 2)), bright.sum((1, 2))
    rows = zip(scene.counts.sum((1, 2)), ratio(chi2, pixels, np.nan), strict=True)
    return {
        "residuals": residuals,
        "mismatch": np.asarray(deviance(scene.counts.sum(0), expected.sum(0))),
        "chi2": float(chi2.sum() / max(pixels.sum(), 1)),
        "detectors": plain([{"counts": round(n), "chi2_qu": value} for n, value in rows]),
    }


def _point_places(
    scene: Scene, places: Sequence[tuple[float, float]]
) -> tuple[list[tuple[float, float]], np.ndarray]:
    """Each point source's offset from the centre, and its share of the source's observed flux."""
    xy = Grid(scene.intensity.shape, scene.response.grid.pixel).coordinates()  # type: ignore[arg-type]
    found = [tuple(np.average(axis, weights=spike) for axis in xy) for spike in scene.spikes]
    total = np.sum(scene.expected()[:, 0] - scene.background[:, None, None])
    return [*found, *places], scene.points[:, :, 0, 0].sum((0, 2, 3)) / total  # type: ignore[list-item]
