"""Polarization inside apertures, by band and bin, less the background and the leakage."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxleak.errors import InputError, LimitError
from jaxleak.field.apertures import ApertureLayout, AperturesLike, ShapeLike, fit_frame
from jaxleak.field.bins import MOST_CELLS, BinsLike, TableBins
from jaxleak.field.fitting import check_field
from jaxleak.field.from_counts import ScaleError, as_scale_error
from jaxleak.field.grids import sky_positions
from jaxleak.field.options import FieldOptions, Positions, StretchLike
from jaxleak.field.patterns import PatternLike
from jaxleak.field.unmixing import check_unmixing, divide_sources
from jaxleak.field.window_model import CountedLeakage, WindowModel
from jaxleak.infer.maps import ratio
from jaxleak.io.events.observation import Observation, ObservationLike, Segment, as_observation
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import AngleLike, CenterLike
from jaxleak.jobs.aperture import checks
from jaxleak.jobs.aperture.model import BandModel
from jaxleak.jobs.aperture.result import ApertureMeasurement
from jaxleak.jobs.aperture.rows import table_rows
from jaxleak.jobs.aperture.sums import BandSums, Weighting, band_sums
from jaxleak.jobs.aperture.variability import constancy_rows
from jaxleak.model.params import Scale
from jaxleak.progress import stage
from jaxleak.summary import plain
from jaxleak.units import in_unit

_MOST_UNMIXED = 50  # regions


def measure_aperture(
    observation: ObservationLike,
    *,
    aperture: AperturesLike = 60.0,
    center: CenterLike | None = None,
    background: ShapeLike | None = None,
    band: ArrayLike | None = None,
    each: bool = False,
    unmix: bool = False,
    phase_bins: BinsLike = None,
    time_bins: BinsLike = None,
    align: PatternLike | None = None,
    thermal: ArrayLike = 0.0,
    weights: str | None = None,
    acceptance: bool = True,
    leakage: bool = True,
    from_counts: bool | None = None,
    scale_err: ScaleError | None = None,
    psf: PSFLike = "compact",
    model: str = "taylor",
    scale: Scale = None,
    psf_stretch: StretchLike = None,
    intensity: ImageLike | None = None,
    point_sources: Positions = (),
    point_radius: AngleLike = 4.0,
    fit_intensity: bool | None = None,
    fit_roll: bool = False,
) -> ApertureMeasurement:
    """Measure q and u inside apertures, over all detectors: a row for each region, band and bin.

    The sources' Mueller matrix, which takes their (I, Q, U) to the observed ones, is summed over
    the aperture, minus the background region, and inverted. Each source has its own spectrum, and
    its flux is measured again in each band and bin.

    With `intensity` or `point_sources`, all positions are in their astrometry, and each detector's
    fitted offset is taken off its events. Otherwise they are in the astrometry of the events.
    `correct_leakage` documents the arguments that are not listed here.

    Args:
        observation: An `Observation`, or what `read_observation` takes. Several observations are
            summed, and each also gets rows of its own in the result's `observations`.
        aperture: The radius of a circle in arcsec; the two radii of an annulus; a `Region` or a
            region file; or a list of regions or files, which get a row each.
        center: The (ra, dec) of circles, annuli and a radial or tangential pattern. The default is
            where each detector sees the source, or with such a pattern the target's position.
        background: The (inner, outer) radii of an annulus in arcsec, a `Region`, or a file. By
            default, any shapes that the aperture's file marks as background are used. The region is
            scaled by its exposed area, so it may run off the detector.
        band: The (low, high) energies in keV, by default 2 to 8; or the edges of several bands.
        each: Whether each shape, ring and sector of a region file gets a row. It is named by the
            shape's ``text``, or else its first ``tag``, or else its number.
        unmix: Whether to solve for the q and u of the light that is emitted in each shape. This
            needs `intensity` or `point_sources`, and implies `each`. Each shape, two rims out to
            15″ and 40″ from it, and the rest of the source are each taken to be uniformly
            polarized. Where they are not, the result is somewhat biased.
        phase_bins: The number of equal bins of pulse phase, or their edges, which may run past 1.
        time_bins: The number of equal bins of time, or their edges in seconds of mission time.
        align: ``"radial"``, ``"tangential"``, or maps of q and u. Each event is rotated by that
            pattern's angle φ at its place: q′ = q cos 2φ + u sin 2φ and u′ = u cos 2φ − q sin 2φ.
            Events outside the maps are left out.
        thermal: The share of the photon flux that is thermal and unpolarized; q and u are those of
            the rest. Give one number, one for each band, or an array of shape (regions, bands).
        weights: None, ``"w_mom"`` or ``"mu"``. Without `acceptance`, the last gives the least
            error.
        acceptance: Whether to weight each event by 1/area too, as PCUBE's ``acceptcorr`` does.
        leakage: Whether to remove the leakage. If not, q and u are those of ixpeobssim's PCUBE.
        from_counts: True takes the leakage from the counts alone, with no image, PSF or roll. One
            filter then serves all bands, and each bin of phase or time uses its own events. False
            takes it from the source model alone. By default, the leakage that the model misses is
            measured once in the residual counts, and shared among the bands and bins. Its noise is
            not in the errors: a missed neighbour of 30% would raise them by 0.4% to 2.4%.
        fit_intensity: Whether to fit a correction to the image. By default this is done if the
            counts contradict the image, unless `from_counts` is False.
        scale_err: The 1σ errors of the scales (a, b), which give `q_sys` and `u_sys`.

    Returns:
        The `ApertureMeasurement`, with the table and the tests of whether q and u vary.
    """
    observation, errors = as_observation(observation), as_scale_error(scale_err)
    thermal, weighting = in_unit(thermal, ""), Weighting.of(weights, acceptance, observation)
    options = FieldOptions(
        intensity=intensity,
        point_sources=point_sources,
        point_radius=point_radius,  # type: ignore[arg-type]
        weights=weighting.column,
        psf=psf,
        model=model,
        scale=scale,
        fit_roll=fit_roll,
        leakage=leakage,
        psf_stretch=psf_stretch,
    )
    bins = TableBins.of(observation, band, phase_bins, time_bins)
    observation = bins.select(observation)
    layout = ApertureLayout.of(observation, aperture, background, center, each or unmix, align)
    checks.check_pattern(align, observation)
    names, anchored = layout.names, intensity is not None or bool(sky_positions(point_sources))
    polarized = _polarized_share(thermal, len(names), len(bins.channels))
    _check_request(len(names), bins, unmix, anchored, from_counts)

    modelled = unmix or (leakage and not from_counts)
    frame = field = fitted = counted = owners = None
    if leakage or anchored or layout.center is None:
        frame = layout.frame(options)
        if modelled or anchored:
            field = fit_frame(frame, options, fit_intensity, from_counts)
            check_field(field, field.counts_misfit if from_counts else None)
    segments = layout.place(frame, field)
    if field and modelled:
        if unmix:
            segments, owners = divide_sources(field, segments)
        fitted = WindowModel(field, segments, owners and owners.pieces)
        counted = CountedLeakage.beyond(field, use_counts=from_counts is None)
    elif frame and leakage:
        counted = CountedLeakage.alone(frame.wide, options)

    sums = []
    with stage("Summing the apertures", len(segments)) as bar:
        for index, own in enumerate(segments):
            if counted:
                sums.append(BandModel(bins, weighting, counted, fitted, owners).sums(index, own))
            else:
                found = own.sums(weighting.column, bins.count, bins.place)
                sums.append(band_sums(found, own, bins.channels, weighting, 1))
            bar.update()
    total = BandSums.total(sums)
    if not total.counts[..., : len(names)].any():
        raise observation.no_events(" in the aperture")

    windows = np.arange(total.counts.shape[-1])
    owning = np.isin(windows, owners.window if owners else windows)
    columns, between = table_rows(total, owning, polarized, errors)
    if counted and not fitted:
        columns["leakage_left"] = np.array(counted.found.left())
    times = 1 if bins.time is None else len(bins.time) - 1
    seen = [own.view.segment for own in segments]
    table, epochs = _table(columns, names, bins, observation, seen), []
    if len(ids := dict.fromkeys(segment.obs_id for segment in seen)) > 1:
        for obs_id in ids:
            chosen = [n for n, segment in enumerate(seen) if segment.obs_id == obs_id]
            own_sums = BandSums.total([sums[n] for n in chosen]).over_time(times)
            rows = table_rows(own_sums, owning, polarized, errors)[0]
            rows = {"obs_id": np.array(obs_id or "")} | rows
            whole = replace(bins, time=None)
            epochs.append(_table(rows, names, whole, observation, [seen[n] for n in chosen]))
    checks.check_rows(table, names, owning)
    if fitted and not fitted.refuted[: len(names)].any():
        checks.check_background(columns, names, fitted)

    settings = {"model": model, "scale": scale} if counted else {}
    provenance = (field.provenance if field else layout.observation.provenance() | settings) | {
        "aperture": [own.windows[0].name if len(names) == 1 else names for own in segments],
        "background": [own.background and own.background.name for own in segments],
        "weights": weighting.name,
        "acceptance": weighting.acceptance,
        "leakage": bool(leakage),
        "from_counts": from_counts,
        "scale_err": errors,
        "unmix": bool(unmix),
        "align": layout.pattern
        and {"pattern": layout.pattern.name, "center": layout.pattern.center},
        "thermal": np.asarray(thermal, float),
    }
    return ApertureMeasurement(
        table,
        converged=field is None or field.converged,
        provenance=plain(provenance),
        covariance=_by_row(between) if unmix else None,
        misfit=field.misfit if field and not from_counts else None,
        observations={key: np.hstack([one[key] for one in epochs]) for key in epochs[0]}
        if epochs
        else None,
        constancy=constancy_rows(table, epochs, names, len(bins.channels), times),
    )


def _polarized_share(
    thermal: ArrayLike, regions: int, bands: int
) -> Float[np.ndarray, "bands 1 regions"]:
    try:
        share = np.broadcast_to(np.asarray(thermal, float), (regions, bands))
    except (TypeError, ValueError):
        share = np.full(1, np.nan)
    if not np.all((share >= 0) & (share < 1)):
        raise InputError(
            f"cannot use {thermal!r:.60} as the thermal share: give a number from 0 to below 1, "
            f"or one for each of the {bands} bands"
        )
    return 1 - share.T[:, None]


def _check_request(
    regions: int, bins: TableBins, unmix: bool, anchored: bool, from_counts: bool | None
) -> None:
    if from_counts not in (None, True, False):
        raise InputError(f"cannot use {from_counts!r:.40} as from_counts: give True, False or None")
    if unmix:
        check_unmixing(regions, _MOST_UNMIXED, anchored, from_counts)
    if (cells := regions * bins.count * (2 * regions + 1 if unmix else 1)) > 2 * MOST_CELLS:
        raise LimitError(f"a table of {cells} cells is too large: give fewer regions or bins")


def _by_row(values: np.ndarray) -> np.ndarray:
    """From the axes (bands, bins, regions) to the table's rows."""
    return np.moveaxis(values, 2, 0).reshape(-1, *values.shape[3:])


def _table(
    columns: dict[str, np.ndarray],
    names: list[str],
    bins: TableBins,
    observation: Observation,
    segments: list[Segment],
) -> dict[str, np.ndarray]:
    livetime = np.sum([bins.livetimes(observation, segment) for segment in segments], 0)
    livetime /= len({segment.du for segment in segments})
    rate = ratio(columns["counts"] - columns["background"], livetime[:, None], np.nan)
    first = {
        **{name: values for name, values in columns.items() if name == "obs_id"},
        "region": np.array(names),
        "low": bins.energy[:-1, None, None],
        "high": bins.energy[1:, None, None],
        **{name: edges[:, None] for name, edges in bins.columns().items()},
        **dict.fromkeys(("counts", "background", "rate"), rate),
    }
    return {
        name: _by_row(np.broadcast_to(values, rate.shape)).copy()
        for name, values in (first | columns).items()
    }
