"""Polarization inside apertures, by band and bin, less the background and the leakage."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxleak.errors import InputError, LimitError
from jaxleak.field.framing import Frame, frame_observation
from jaxleak.field.from_counts import ScaleError, as_scale_error
from jaxleak.field.grids import sky_positions
from jaxleak.field.intensity import fit_mended_field
from jaxleak.field.options import FieldOptions, Positions, StretchLike
from jaxleak.field.patterns import PatternLike
from jaxleak.field.windows import ShapeLike, covering_grid, plain_sky
from jaxleak.infer.maps import ratio
from jaxleak.io.events.observation import Observation, ObservationLike, as_observation
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import AngleLike, CenterLike, as_center
from jaxleak.jobs.aperture import doubts
from jaxleak.jobs.aperture.bins import MOST_CELLS, Bins, BinsLike
from jaxleak.jobs.aperture.counts import CountsModel
from jaxleak.jobs.aperture.layout import AperturesLike, Layout
from jaxleak.jobs.aperture.model import FieldModel
from jaxleak.jobs.aperture.parts import Parts
from jaxleak.jobs.aperture.result import ApertureMeasurement
from jaxleak.jobs.aperture.rows import Rows, table_rows
from jaxleak.jobs.aperture.sums import Apertures, Weighting, sum_events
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

    Args:
        observation: An `Observation`, or what `read_observation` takes.
        aperture: The radius of a circle in arcsec; the two radii of an annulus; a `Region` or a
            region file; or a list of those two, for a row each.
        center: The (ra, dec) of circles, annuli and a round pattern. By default, where each
            detector sees the source; with a round pattern, the target's position.
        background: (inner, outer) radii of an annulus round that centre, a `Region`, or a file.
            By default, the shapes that the aperture's file marks as background, if any.
        band: (low, high) in keV, by default 2 to 8; or the edges of several bands.
        each: Whether each shape of a region file gets a row, named by its label.
        unmix: Whether to solve for the q and u of the light that starts in each shape, free of
            what the PSF carries in. It needs `intensity` or `point_sources`, and implies `each`.
        phase_bins: The number of equal bins of pulse phase, or their edges.
        time_bins: The same for mission time, in seconds.
        align: ``"radial"``, ``"tangential"``, or maps of q and u: each event is turned by that
            pattern's angle at its place, so that q > 0 is polarization along the pattern.
        thermal: The share of the flux that is unpolarized thermal emission; q and u are those of
            the rest. One number, one for each band, or an array of shape (regions, bands).
        weights: None; ``"w_mom"``; or ``"mu"``, which without `acceptance` gives the least error.
        acceptance: Whether to weight each event by 1/area too, as PCUBE does by default.
        leakage: Whether to remove the leakage. Without, q and u are those of ixpeobssim's PCUBE.
        from_counts: True takes the leakage from the counts alone, with no image, PSF or roll, and
            False from the model alone. By default the counts give what the model misses.
        fit_intensity: Whether to mend the image by the counts. By default it is mended where they
            contradict it, unless `from_counts` is False.
        scale_err: The uncertainty of the scales (a, b), for `q_sys` and `u_sys`. The remaining
            arguments are those of `correct_leakage`: the source is a point, unless `intensity`
            gives its image.
    """
    options = FieldOptions.among(locals() | dict.fromkeys(("band", "center", "background")))
    thermal = in_unit(thermal, "")
    observation, errors = as_observation(observation), as_scale_error(scale_err)
    weighting = Weighting.of(weights, acceptance, observation)
    bins = Bins.of(observation, band, phase_bins, time_bins)
    observation = bins.select(observation)
    layout = Layout.of(observation, aperture, background, center, align, each or unmix)
    doubts.check_pattern(align, observation)
    polarized = _polarized_share(thermal, len(layout.shapes), len(bins.channels))
    options = replace(options, weights=weighting.column)
    _check_request(options, len(layout.shapes), bins, unmix, from_counts)

    method = _Method(bool(unmix), from_counts, fit_intensity)
    plan = _plan(observation, layout, bins, weighting, options, method)
    sums, predictions = [], []
    with stage("Summing the apertures", len(plan.segments)) as bar:
        for index, apertures in enumerate(plan.segments):
            if plan.model is None:
                sums.append(sum_events(observation, apertures, bins, weighting))
            else:
                found, predicted = plan.model.measure(index, apertures)
                sums.append(found)
                predictions.append(predicted)
            bar.update()
    if not any(one.rows.counts[..., : len(layout.shapes)].any() for one in sums):
        raise observation.no_events(" in the aperture")

    rows = table_rows(sums, predictions, plan.owning, polarized, errors)
    table = _table(rows, layout, bins, observation, plan)
    doubts.check_rows(table, layout.names, plan.owning)
    if isinstance(plan.model, FieldModel):
        doubts.check_model(rows.missed, layout.names, from_counts)
        if layout.background is None and not rows.missed.any():
            doubts.check_background(rows, layout.names, plan.model.field, plan.segments)
    provenance = _provenance(observation, plan, options) | {
        "aperture": [
            one.windows[0].name if len(layout.shapes) == 1 else layout.names
            for one in plan.segments
        ],
        "background": [one.background and one.background.name for one in plan.segments],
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
    converged = plan.model.field.converged if isinstance(plan.model, FieldModel) else True
    between = None if rows.between is None else _by_row(rows.between)
    return ApertureMeasurement(table, converged, plain(provenance), between)


class _Method(NamedTuple):
    unmix: bool
    from_counts: bool | None
    fit_intensity: bool | None


class _Plan(NamedTuple):
    """Each segment's windows, and what gives their leakage."""

    segments: list[Apertures]
    model: FieldModel | CountsModel | None = None

    @property
    def owning(self) -> np.ndarray | None:
        """If the windows are to be unmixed, which of them hold a source."""
        if not isinstance(self.model, FieldModel) or self.model.parts.outer is None:
            return None
        return np.isin(np.arange(len(self.segments[0].windows)), self.model.parts.owner)


def _plan(
    observation: Observation,
    layout: Layout,
    bins: Bins,
    weighting: Weighting,
    options: FieldOptions,
    method: _Method,
) -> _Plan:
    unmix, from_counts, mend = method
    if not (options.leakage or unmix):
        center = layout.center or _frame(observation, layout, options).reference
        sky = plain_sky(center)
        return _Plan([layout.apertures(observation, s, sky, center) for s in observation.segments])

    frame = _frame(observation, layout, options)
    if from_counts:
        place = frame.sky, frame.reference
        segments = [layout.apertures(observation, s, *place) for s in frame.wide.segments]
        return _Plan(segments, CountsModel(observation, frame.wide, options, bins, weighting))

    frame = frame.with_padding()
    field = fit_mended_field(frame, options, from_counts if mend is None else mend)
    segments = [
        layout.apertures(observation, segment, frame.sky, as_center((row["ra"], row["dec"])))
        for segment, row in zip(frame.wide.segments, field.segments(), strict=True)
    ]
    parts = Parts.of(field, segments[0], unmix)
    segments = [parts.with_outer(observation, one) for one in segments]
    grid = covering_grid(
        [window for one in segments for window in one.windows],
        [one.background for one in segments if one.background],
    )
    settings = parts, grid, bins, weighting, from_counts is None
    return _Plan(segments, FieldModel(observation, field, frame.wide.exposure, *settings))


def _frame(observation: Observation, layout: Layout, options: FieldOptions) -> Frame:
    """Maps of the image, or else maps that hold the point sources and the apertures."""
    if options.intensity is not None:
        return frame_observation(observation, options)
    points = sky_positions(options.point_sources)
    middle = points[0] if points else layout.map_center(observation)
    size = layout.map_size(observation, middle, points)
    return frame_observation(observation, options, center=middle, size=size)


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
    options: FieldOptions, regions: int, bins: Bins, unmix: bool, from_counts: bool | None
) -> None:
    if from_counts not in (None, True, False):
        raise InputError(f"cannot use {from_counts!r:.40} as from_counts: give True, False or None")
    if unmix and from_counts:
        raise InputError("unmixing needs the PSF and an image: leave out --from-counts")
    if unmix and options.intensity is None and not sky_positions(options.point_sources):
        raise InputError(
            "unmixing needs to know where the light starts: give a sharp image (--intensity), or "
            "the point sources"
        )
    if unmix and regions > _MOST_UNMIXED:
        raise LimitError(
            f"cannot unmix {regions} regions: give at most {_MOST_UNMIXED}, or extract"
        )
    if (cells := regions * bins.count * (2 * regions + 1 if unmix else 1)) > 2 * MOST_CELLS:
        raise LimitError(f"a table of {cells} cells is too large: give fewer regions or bins")


def _by_row(values: np.ndarray) -> np.ndarray:
    """From the axes (bands, bins, regions) to the table's rows."""
    return np.moveaxis(values, 2, 0).reshape(-1, *values.shape[3:])


def _table(
    rows: Rows, layout: Layout, bins: Bins, observation: Observation, plan: _Plan
) -> dict[str, np.ndarray]:
    segments, columns = [one.segment for one in plan.segments], rows.columns
    livetime = np.sum([bins.livetimes(observation, segment) for segment in segments], 0)
    livetime /= len({segment.du for segment in segments})
    place = {
        "region": np.array(layout.names),
        "low": bins.energy[:-1, None, None],
        "high": bins.energy[1:, None, None],
        **{name: edges[:, None] for name, edges in bins.columns().items()},
    }
    rate = ratio(columns["counts"] - columns["background"], livetime[:, None], np.nan)
    counts = {name: columns[name] for name in ("counts", "background")} | {"rate": rate}
    if isinstance(plan.model, CountsModel):
        columns = columns | {"leakage_left": np.reshape(plan.model.left, (-1, 1, 1))}
    return {
        name: _by_row(np.broadcast_to(values, rate.shape)).copy()
        for name, values in (place | counts | columns).items()
    }


def _provenance(observation: Observation, plan: _Plan, options: FieldOptions) -> dict[str, Any]:
    if isinstance(plan.model, FieldModel):
        return plan.model.field.provenance
    settings = {"model": options.model, "scale": options.scale} if plan.model else {}
    return observation.provenance() | settings
