"""Recover a source's q and u maps from an observation, with or without a sharp image."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np
import optax

from jaxleak.errors import InputError
from jaxleak.field.bins import BinsLike, TableBins
from jaxleak.field.fitted import Field
from jaxleak.field.fitting import check_field
from jaxleak.field.framing import Frame, MapsLike, frame_observation
from jaxleak.field.from_counts import ScaleError, as_scale_error
from jaxleak.field.grids import sky_positions
from jaxleak.field.intensity import MendedField, fit_mended_field
from jaxleak.field.misfit import warn_of_misfit
from jaxleak.field.options import BackgroundLike, FieldOptions, Positions, StretchLike
from jaxleak.field.padding import SIDES, crop, padded_side
from jaxleak.infer.devices import total
from jaxleak.infer.misfit import measure_misfit
from jaxleak.io.events.observation import Observation, as_observation
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.maps.reading import is_binned, read_binned
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import Center, SkyGrid
from jaxleak.jobs.extract.observed import (
    background_priors,
    field_scene,
    with_intensity,
    with_leakage,
    with_local_spectra,
    with_slopes,
)
from jaxleak.jobs.extract.priors import MEAN_SPREAD, POINT_SPREAD
from jaxleak.jobs.extract.pulse import phase_bins_of, with_pulse
from jaxleak.jobs.extract.report import extraction, point_shares, single_sum
from jaxleak.jobs.extract.result import Extraction
from jaxleak.jobs.extract.settings import ExtractSettings
from jaxleak.jobs.extract.slices import sliced, whole_maps
from jaxleak.jobs.extract.solving import Solved, solve, with_cells
from jaxleak.jobs.extract.unimaged import with_own_image
from jaxleak.model.grid import Grid
from jaxleak.model.params import Scale
from jaxleak.model.sky import Image
from jaxleak.summary import plain
from jaxleak.units import in_unit

_MOST_PADDED, _MOST_GROWTH = 125, 1.5  # pixels along a side, and the factor on their number
_INTENSITY_DRAWS = 3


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
    phase_bins: BinsLike = None,
    beam: float | None = None,
    energy_slope: bool = False,
) -> Extraction:
    """Recover the source's maps of q and u, with errors, in the astrometric frame of `intensity`.

    Each detector's offset, blur, flux and background are first fitted to its counts. Q and U are
    then fitted given the counts, in four energy bands with their own responses, so the spectrum may
    vary across the source. Binned input has no energies, and gets one spectrum.

    `extract` documents the arguments from `prior` to `seed`, and `correct_leakage` the others that
    are not listed here.

    Args:
        intensity: A sharp image of the source. Without one, it is recovered from the counts, and
            the map is placed and sized to hold the source. A smaller `size` then shows a part of
            it.
        weights: The event weights, as for `bin_events`. By default each event is weighted by its μ.
        background: A region or two radii in arcsec, in which each detector's background q and u are
            measured before they are fitted with the map. ``"unpolarized"`` fixes them at zero.
        fit_intensity: Whether to fit a correction to the image. By default this is done if the
            counts contradict it by 4σ. The correction is a smooth positive factor, whose logarithm
            has a Gaussian prior on five scales from 3.6″ to 58″. Gaps and masked pixels are filled
            from the counts. Three draws of the image carry its error into q and u.
        from_counts: Whether to remove also the leakage of emission that the source model misses, as
            estimated from the residual counts.
        scale_err: The 1σ errors of the scales (a, b), which give `q_sys` and `u_sys`.
        phase_bins: The number of equal phase bins, or their edges, in which the first of
            `point_sources` is fitted as a pulsar with its own spectrum. Events with no phase are
            left out, as are all phases outside the edges. Dead time may change a bin's live time by
            about 5%.
        beam: The FWHM of `Extraction.beam` in arcsec. `Extraction.with_beam` gives the default.
        energy_slope: Whether to fit dq/dE and du/dE too, in the maps and for each point source.
            They have a prior of the same form as q and u, with its own parameters.

    Returns:
        The `Extraction`. The `q` and `u` of its summary are the mean over the map. If that has an
        error above 0.3, as in a field of point sources only, they are the mean of the point
        sources, and `mean_of` says so.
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
    beam, size = in_unit(beam, "arcsec"), in_unit(size, "arcsec")
    settings = ExtractSettings(
        prior, prior_weight, length, systematic, method, optimizer, samples, seed, beam
    )
    paper, data = method == "paper", _opened(observation, band)
    if paper and (phase_bins is not None or from_counts):
        raise InputError("the paper's method takes no phase bins and no leakage from the counts")
    if intensity is None and fit_intensity is False:
        raise InputError(
            "with no image the intensity must be fitted: give one, or let it be fitted"
        )
    events = isinstance(data, Observation) and not paper
    if energy_slope and not (events and settings.is_gaussian):
        raise InputError("slopes in energy need the event files, and the prior gp or laplacian")
    bins = TableBins(np.zeros(0), None, None)
    if phase_bins is not None:
        bins = phase_bins_of(data, band, phase_bins, len(sky_positions(point_sources)))
        data = bins.select(data)  # type: ignore[arg-type]
    if events:
        options = replace(options, weights=weights or "mu")

    frame = frame_observation(data, with_own_image(data, options) if intensity is None else options)
    if not frame.wide.polarized:
        raise InputError("counts images (CMAP) hold no Q and U: give event files or PMAP files")
    sky, frame = frame.sky, replace(frame, named=intensity is not None)
    if intensity is None and size:
        ny, nx = (n - 2 * max(int(n - size / sky.pixel) // 2, 0) for n in sky.shape)
        sky = replace(sky, grid=Grid((ny, nx), sky.pixel))
    if fit_intensity is None and (paper or intensity is None):
        fit_intensity = intensity is None
    frame = frame if paper else _padded_if_cheap(frame)
    field = fit_mended_field(frame, options, fit_intensity, _INTENSITY_DRAWS)
    check_field(field)

    backgrounds = background_priors(field) * (not paper)
    slices = sliced(field, bins) if events else whole_maps(field)
    scene, pivot, leaks = field_scene(field, slices, backgrounds), None, list[np.ndarray]()
    scene = with_cells(scene if paper else scene.with_spikes(), settings)
    if events:
        scene = with_local_spectra(scene, slices)
    if energy_slope:
        scene, pivot = with_slopes(scene, field, slices)
    if phase_bins is not None:
        scene, pulse = with_pulse(scene, field, slices, bins)
    if not paper:
        scene, leaks = with_leakage(scene, field, bool(from_counts), scale_errors)
    draws = field.draws if isinstance(field, MendedField) else ()
    solved = solve(scene, settings, leaks, [with_intensity(scene, draw) for draw in draws])

    result, _ = extraction(solved, settings, sky.shape)
    provenance = result.provenance | {"from_counts": bool(from_counts), "scale_err": scale_errors}
    provenance |= {"phase_bins": phase_bins, "energy_slope": bool(energy_slope)}
    rows = [] if phase_bins is None else plain(pulse.rows(solved))
    result = replace(result, pulse=rows, pivot=pivot, provenance=provenance, _free=not paper)
    return _on_the_sky(result, field, sky, solved, backgrounds)


def extract_bands(
    observation: MapsLike, edges: Sequence[float], **keywords: Any
) -> list[Extraction]:
    """Run `extract_polarization` in each of several energy bands, on one sky grid.

    Args:
        observation: What `extract_polarization` takes.
        edges: The edges of the bands in keV, in rising order.
        keywords: Any keywords of `extract_polarization`, except `band`.

    Returns:
        An `Extraction` for each band.
    """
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
        keywords |= {"center": chosen.center, "size": whole.size or chosen.size}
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


def _backgrounds(solved: Solved, priors: np.ndarray) -> list[dict[str, float]]:
    """Each detector's background's Q/I and U/I, if they were fitted."""
    rows = []
    for shares, (*means, spread) in zip(point_shares(solved)[-len(priors) :], priors, strict=True):
        found, unit, row = single_sum(solved, shares), spread / POINT_SPREAD, {}
        for name, mean in zip("qu", means, strict=True):
            row[f"background_{name}"] = mean + unit * found[name]
            row[f"background_{name}_err"] = unit * found[f"{name}_err"]
        rows.append(row if spread else {})
    return rows


def _net(result: Extraction, solved: Solved) -> dict[str, Any]:
    """The mean of the map; or that of the point sources, if the map has too little flux for one."""
    mean, points = result.mean_polarization(), result.point_sources
    if mean.q_err < MEAN_SPREAD or not points:
        return {"mean_of": "map"} | mean
    shares = np.average(point_shares(solved)[: len(points)], 0, [row["share"] for row in points])
    return {"mean_of": "point sources"} | single_sum(solved, shares)


def _on_the_sky(
    result: Extraction, field: Field, sky: SkyGrid, solved: Solved, backgrounds: np.ndarray
) -> Extraction:
    """`result` with its place on the sky, the fits to the counts, and its net polarization."""
    for row in (*result.point_sources, *result.knots):
        row["ra"], row["dec"] = map(float, field.sky.to_sky(row.pop("west"), row.pop("north")))
    rows = zip(field.segments(), result.detectors, strict=True)
    segments = plain([row | {"chi2_qu": fitted["chi2_qu"]} for row, fitted in rows])
    detectors = [_detector(segments, du) for du in sorted(set(field.maps.du))]
    for detector, background in zip(detectors, _backgrounds(solved, backgrounds), strict=True):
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
        _net=_net(result, solved) if result.provenance["samples"] else {},
        mismatch=crop(field.mismatch, sky.shape),
        residuals=crop(result.residuals, sky.shape),
        intensity_fitted=isinstance(field, MendedField),
        sky=sky,
        provenance=plain(field.provenance | result.provenance),
    )


def _detector(segments: list[dict[str, Any]], du: int) -> dict[str, Any]:
    """One detector's segments, averaged by their counts."""
    own = [row for row in segments if row["du"] == du and row["chi2_qu"] is not None]
    counts = sum(row["counts"] for row in own)
    chi2 = sum(row["counts"] * row["chi2_qu"] for row in own) / counts if counts else None
    return {"du": du, "counts": counts, "chi2_qu": chi2}
