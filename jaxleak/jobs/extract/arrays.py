"""Recover a source's q and u maps from arrays of observed sums."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import optax
from jaxtyping import ArrayLike, Bool, Float

from jaxleak.errors import InputError
from jaxleak.infer.maps import deviance, ratio
from jaxleak.jobs.extract.cells import Cells
from jaxleak.jobs.extract.report import extraction
from jaxleak.jobs.extract.result import Extraction
from jaxleak.jobs.extract.scene import Scene
from jaxleak.jobs.extract.settings import ExtractSettings
from jaxleak.jobs.extract.solving import solve, with_cells
from jaxleak.model.response import Response, stack_responses

_ROUND_OFF = 1e-5  # of a map's peak: how far below zero a predicted map may lie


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
    beam: float | None = None,
) -> Extraction:
    """Recover q and u in each pixel of `intensity`, with errors, from arrays of Stokes I, Q and U.

    Each detector's flux and flat background are fitted to its I. The image, and the offsets and
    blur of the responses, are taken as given. Up to twelve peaks of `intensity` become point
    sources, whose q and u are not smoothed. Such a peak is at most 3 × 3 pixels wide, is six times
    brighter than its surroundings, and holds at least 0.2% of the flux. In its pixels, the maps
    show the polarization of all the flux there.

    Args:
        observed: The observed Stokes I, Q and U of each detector, in counts per pixel.
        responses: One response for each detector, as a list or a stack.
        intensity: The image of the source before the PSF, in any unit.
        prior: ``"gp"`` is a Gaussian process on several scales with a local amplitude, and suits
            most sources. ``"laplacian"`` adds `prior_weight` · Σ (∇²q)² to χ², in pixels, for
            comparison with the paper. ``"edge"`` is a smooth map plus steps that cost
            `prior_weight` times their total variation, for bright sources with sharp features.
            ``"tv"`` is the same with almost no smooth part, for flat domains. The last two take
            their errors and resolution from a fitted Matérn process, and ``"tv"`` adds its distance
            from that process's map to the errors.
        prior_weight: The factor on the prior's penalty in χ². By default the data choose it.
        length: The correlation length in arcsec. By default the data choose it. If this or a weight
            is given, ``"gp"`` is one Matérn process of order 1 and variance 1/`prior_weight`.
        systematic: An error of the observed Q/I and U/I in each pixel, which is added to the noise.
            By default it is zero, unless the data choose the smoothing and χ² is 3σ too high. It is
            then the error that explains the excess, times the number of pixels across 12″, since
            neighbours share it. A smooth error, correlated over 20″, is also added to all errors.
        method: ``"chi2"``, or ``"paper"`` for the fit of Dinsmore & Romani (2024). That minimizes
            unweighted squares of Q/I and U/I plus a Laplacian of weight 0.025 by default. It starts
            from the first detector, damps its steps in very bright pixels, and stops when 250 steps
            change the objective by less than 10⁻⁴ of itself. It uses no cells, bands or polarized
            background, and corrects a given image only on request. Its errors are those of a Matérn
            process, plus its distance from that process's map.
        optimizer: Any optax optimizer, in place of L-BFGS or the paper's Barzilai-Borwein steps.
        samples: The number of draws of the prior's parameters, over which the posterior is
            averaged. With 0, their most probable values are used, and the error maps are NaN.
        seed: The seed of those draws. Another moves the maps by a small part of their errors.
        mask: True in the observed pixels that are to be used.
        exposure: The relative exposure of the observed pixels.
        w2: For weighted events, the sum of their squared weights in Q and U.
        beam: The FWHM of `Extraction.beam` in arcsec. `Extraction.with_beam` gives the default.

    Returns:
        The `Extraction`. By default its region means average the maps under the prior.
    """
    settings = ExtractSettings(
        prior, prior_weight, length, systematic, method, optimizer, samples, seed, beam
    )
    scene = _scene(observed, stack_responses(responses), intensity, mask, exposure, w2)
    exposure, counts = np.asarray(scene.exposure)[:, 0], np.asarray(scene.counts)
    plain = np.asarray(scene.unpolarized(), float)
    source = ratio(np.maximum(plain[:, 0, 0], 0), exposure)
    levels = list(map(_flat_level, source, np.asarray(scene.observed)[:, 0, 0, 0], exposure))
    background = np.zeros((len(counts), 1, 1, 3, 3, *scene.grid.shape))
    background[:, 0, 0, 0, 0] = exposure * np.reshape(levels, (-1, 1, 1))
    scene = scene.with_points(background)
    scene = with_cells(scene if method == "paper" else scene.with_spikes(), settings)
    result, expected = extraction(solve(scene, settings), settings, scene.cells.extended.shape)
    return replace(result, mismatch=deviance(counts.sum(0), expected.sum(0)))


def _scene(
    observed: ArrayLike,
    response: Response,
    intensity: ArrayLike,
    mask: ArrayLike | None,
    exposure: ArrayLike | None,
    w2: ArrayLike | None,
) -> Scene:
    spectra = np.reshape(np.asarray(response.mueller), (-1, 1, 1, *response.mueller.shape[-4:]))
    count, shape = len(spectra), response.grid.shape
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
    return Scene(
        observed=sums[:, None, None],
        w2=w2[:, None, None],
        counts=ratio(sums[:, 0] ** 2, w2),
        grid=response.grid,
        spectra=spectra,
        gains=np.ones((count, 1, 1, 3, 1, 1)),
        exposure=exposure[:, None],
        cells=Cells.of(image / image.sum(), np.zeros((0, *image.shape)), 1),
        points=np.zeros((count, 1, 0, 3, 3, *shape)),
        places=np.zeros((0, 2)),
        activity=np.ones((1, 1)),
        owners=np.zeros((1, 0), int),
        levers=np.ones((1, count, 1)),
    )


def _per_pixel(name: str, values: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    try:
        maps = np.broadcast_to(np.asarray(1.0 if values is None else values, float), shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {np.asarray(values).shape}: give {shape[1:]} or {shape}"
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


def _flat_level(source: np.ndarray, counts: np.ndarray, exposure: np.ndarray) -> float:
    """The b of highest Poisson likelihood for counts ∝ exposure · (source + b), by bisection."""
    if not np.any(source * exposure):
        return 0.0
    mean = np.average(source, weights=exposure)
    low, high = np.log(1e-9 * mean), np.log(1e3 * mean)
    for _ in range(30):
        level = np.exp((low + high) / 2)
        rising = np.sum(counts / (source + level)) * (mean + level) > counts.sum()
        low, high = (np.log(level), high) if rising else (low, np.log(level))
    return float(level)
