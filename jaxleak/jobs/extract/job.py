"""Recover a source's q and u maps from an observation, with or without a sharp image."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np
import optax

from jaxleak.errors import InputError
from jaxleak.field.fitted import Field
from jaxleak.field.fitting import check_field
from jaxleak.field.framing import Frame, MapsLike, frame_observation
from jaxleak.field.from_counts import ScaleError, as_scale_error
from jaxleak.field.grids import sky_positions
from jaxleak.field.intensity import fit_mended_field
from jaxleak.field.misfit import warn_of_misfit
from jaxleak.field.options import BackgroundLike, FieldOptions, Positions, StretchLike
from jaxleak.field.padding import SIDES, crop, padded_side
from jaxleak.infer.devices import total
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.misfit import measure_misfit
from jaxleak.io.events.observation import Observation, as_observation
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.maps.reading import is_binned, read_binned
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import Center, SkyGrid
from jaxleak.jobs.extract.hardness import with_best_weights
from jaxleak.jobs.extract.observed import (
    background_priors,
    field_scene,
    with_backgrounds,
    with_noise,
    with_own_leakage,
)
from jaxleak.jobs.extract.priors import POINT_SPREAD
from jaxleak.jobs.extract.pulse import check_phases, with_pulse
from jaxleak.jobs.extract.report import extraction
from jaxleak.jobs.extract.result import Extraction
from jaxleak.jobs.extract.settings import ExtractSettings
from jaxleak.jobs.extract.solving import solve_on_cells, solve_on_pixels
from jaxleak.jobs.extract.uncertainty import LEAKAGE_KEYS
from jaxleak.jobs.extract.unimaged import with_own_image
from jaxleak.model.params import Scale
from jaxleak.model.sky import Image
from jaxleak.summary import plain

_MOST_PADDED, _MOST_GROWTH = 125, 1.5  # pixels along a side, and the factor on their number


def extract_polarization(
    observation: MapsLike,
    *,
    intensity: ImageLike | None = None,
    prior: str = "gp",
    prior_weight: float | None = None,
    length: float | None = None,
    systematic: float | None = None,
    method: str = "chi2",
    optimizer: optax.GradientTransformation | None = None,
    samples: int = 48,
    seed: int = 0,
    point_sources: Positions = (),
    point_radius: float = 4.0,
    psf: PSFLike = "compact",
    model: str = "taylor",
    scale: Scale = None,
    band: tuple[float, float] | None = None,
    weights: str | None = None,
    pixel: float | None = None,
    size: float | None = None,
    center: Center | None = None,
    fit_roll: bool = False,
    leakage: bool = True,
    psf_stretch: StretchLike = None,
    background: BackgroundLike = None,
    fit_intensity: bool | None = None,
    from_counts: bool = False,
    scale_err: ScaleError | None = None,
    phase_bins: int | None = None,
) -> Extraction:
    """The source's q and u maps with errors, in the astrometric frame of `intensity`.

    Each segment's offset, blur, flux and background are fitted to its counts first. The keywords
    from `prior` to `seed` are those of `extract`, and most others those of `correct_leakage`.

    Args:
        intensity: A sharp image of the source. Without one, it is recovered from the counts.
        weights: As for `bin_events`. By default μ, if that lowers the errors, or else ``"none"``.
        fit_intensity: Whether the image is fitted to the counts; by default, if they contradict it.
        from_counts: Also remove the leakage that the counts less the model show.
        scale_err: The uncertainty of the scales (a, b), for `q_sys` and `u_sys`.
        phase_bins: Fit the first of `point_sources` as a pulsar, in so many equal bins of phase.
    """
    options = FieldOptions(
        intensity=intensity,
        point_sources=point_sources,
        point_radius=point_radius,
        band=band,
        weights=weights,
        pixel=pixel,
        size=size,
        center=center,
        psf=psf,
        model=model,
        scale=scale,
        fit_roll=fit_roll,
        leakage=leakage,
        psf_stretch=psf_stretch,
        background=background,
    )
    scale_errors = as_scale_error(scale_err)
    settings = ExtractSettings(
        prior, prior_weight, length, systematic, method, optimizer, samples, seed
    )
    paper, data = method == "paper", _opened(observation, band)
    if paper and (phase_bins is not None or from_counts):
        raise InputError("the paper's method takes no phase bins and no leakage from the counts")
    if intensity is None and fit_intensity is False:
        raise InputError(
            "with no image the intensity must be fitted: give one, or let it be fitted"
        )
    if phase_bins is not None:
        check_phases(data, phase_bins, len(sky_positions(point_sources)))

    frame = frame_observation(data, with_own_image(data, options) if intensity is None else options)
    if not frame.wide.polarized:
        raise InputError("counts images (CMAP) hold no Q and U: give event files or PMAP files")
    sky, frame = frame.sky, replace(frame, named=intensity is not None)
    if not paper:
        frame = _padded_if_cheap(frame if weights else with_best_weights(frame))
    if fit_intensity is None and (paper or intensity is None):
        fit_intensity = intensity is None
    field = fit_mended_field(frame, options, fit_intensity)
    check_field(field)

    scene = field_scene(field)
    if paper:
        result, _ = extraction(solve_on_pixels(scene, settings), settings, sky.shape)
        return _on_the_sky(result, field, sky, [])

    use_counts, priors = bool(from_counts), background_priors(field)
    scene = with_own_leakage(with_noise(scene, field), field, use_counts, scale_errors)
    scene = scene.with_spikes()
    sources, scene = scene.points.shape[1], with_backgrounds(scene, field, priors)
    if phase_bins is not None:
        assert frame.observation is not None
        scene, pulse = with_pulse(scene, field, frame.observation, phase_bins)
    solved = solve_on_cells(scene, settings, field.intensity_noise)
    result, points = extraction(solved, settings, sky.shape)
    if phase_bins is not None:
        rows, mean = pulse.measured(solved.errors)
        pulsar = result.point_sources[len(scene.spikes)]
        pulsar |= {key: value for key, value in mean.row().items() if key in pulsar}
        pulsar |= dict.fromkeys(pulsar.keys() & LEAKAGE_KEYS)
        result = replace(result, pulse=plain(rows))
    backgrounds = list(map(_background, points[sources:], priors))
    provenance = result.provenance | {"from_counts": use_counts, "scale_err": scale_errors}
    provenance |= {"phase_bins": phase_bins}
    return _on_the_sky(replace(result, _free=True, provenance=provenance), field, sky, backgrounds)


def extract_bands(
    observation: MapsLike, edges: Sequence[float], **keywords: Any
) -> list[Extraction]:
    """`extract_polarization` in each of the bands between `edges`, in keV, on one sky grid."""
    if "band" in keywords:
        raise InputError("edges and band both set the energies: give one of them")
    if np.ndim(edges) != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise InputError(f"cannot use {edges!r:.60} as edges: give two or more rising energies")
    if not isinstance(observation, Observation | StokesMaps) and not is_binned(observation):
        observation = as_observation(observation)
    if keywords.get("intensity") is None:
        shared = keywords.keys() & {option.name for option in fields(FieldOptions)}
        whole = FieldOptions(band=(edges[0], edges[-1]), **{key: keywords[key] for key in shared})
        chosen = with_own_image(_opened(observation, whole.band), whole)
        keywords |= {"center": chosen.center, "size": chosen.size}
    return [extract_polarization(observation, band=band, **keywords) for band in pairwise(edges)]


def _opened(observation: MapsLike, band: tuple[float, float] | None) -> Observation | StokesMaps:
    """The maps; or the events, of which each process will bin its own share."""
    if isinstance(observation, StokesMaps):
        return observation
    if not isinstance(observation, Observation) and is_binned(observation):
        return read_binned(observation, band=band)
    own = as_observation(observation).share(jax.process_index(), jax.process_count())
    return replace(own, total=total)


def _padded_if_cheap(frame: Frame) -> Frame:
    """Sources of like size then share their programs. Padding a large one costs more than that."""
    image = frame.sources[0]
    assert isinstance(image, Image)
    side = padded_side(*np.shape(image.intensity))
    cheap = side <= _MOST_PADDED and side**2 <= _MOST_GROWTH * np.size(image.intensity)
    return frame.with_padding() if cheap or side == SIDES[0] else frame


def _background(found: Ellipse, prior: np.ndarray) -> dict[str, float]:
    """A background's Q/I and U/I, from its unknowns."""
    unit = prior[2] / POINT_SPREAD
    return {
        "background_q": prior[0] + unit * found.q,
        "background_q_err": unit * found.q_err,
        "background_u": prior[1] + unit * found.u,
        "background_u_err": unit * found.u_err,
    }


def _on_the_sky(
    result: Extraction, field: Field, sky: SkyGrid, backgrounds: list[dict[str, float]]
) -> Extraction:
    """`result` with its place on the sky, the fits to the counts, and its net polarization."""
    for row in (*result.point_sources, *result.knots):
        row["ra"], row["dec"] = map(float, field.sky.to_sky(row.pop("west"), row.pop("north")))
    rows = zip(field.segments(), result.detectors, strict=True)
    segments = plain([row | {"chi2_qu": fitted["chi2_qu"]} for row, fitted in rows])
    detectors = [_detector(segments, du) for du in sorted(set(field.maps.du))]
    for detector, background in zip(detectors, backgrounds, strict=False):
        detector |= plain(background)
    counts = field.maps.counts
    noise = np.repeat(2 * counts[:, None], 2, 1)
    misfit = measure_misfit(counts, field.expected_counts, result.residuals * noise**0.5, noise)
    if misfit.stokes != "I":  # the fit of the counts has spoken for itself
        cause = "the prior may be too smooth there, or the roll, the scales or --model may be wrong"
        warn_of_misfit(misfit, field.sky, cause)
    failed = result.converged and not field.converged
    return replace(
        result,
        converged=result.converged and field.converged,
        status="the fit to the counts did not converge" if failed else result.status,
        misfit=misfit.sigma,
        detectors=detectors,
        segments=segments,
        _net=dict(result.mean_polarization()) if result.provenance["samples"] else {},
        mismatch=crop(field.mismatch, sky.shape),
        residuals=crop(result.residuals, sky.shape),
        intensity_fitted=field.intensity_noise is not None,
        sky=sky,
        provenance=plain(field.provenance | result.provenance),
    )


def _detector(segments: list[dict[str, Any]], du: int) -> dict[str, Any]:
    """One detector's segments, averaged by their counts."""
    own = [row for row in segments if row["du"] == du and row["chi2_qu"] is not None]
    counts = sum(row["counts"] for row in own)
    chi2 = sum(row["counts"] * row["chi2_qu"] for row in own) / counts if counts else None
    return {"du": du, "counts": counts, "chi2_qu": chi2}
