"""I, Q and U spectra of apertures, without the leakage, and with the responses that fit them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.alignment import WIDE_BLUR
from jaxleak.field.fitting import Field
from jaxleak.field.framing import Frame, frame_observation
from jaxleak.field.from_counts import ScaleError, as_scale_error
from jaxleak.field.intensity import fit_mended_field
from jaxleak.field.options import FieldOptions, Positions, StretchLike
from jaxleak.field.spectra import check_filter
from jaxleak.field.windows import Shape, ShapeLike, as_shape, centroid
from jaxleak.io.events.observation import Observation, ObservationLike, Segment, as_observation
from jaxleak.io.fits_files import keyword, read_headers
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.regions.region import Region, background_of
from jaxleak.io.sky import AngleLike, Center, CenterLike, as_center
from jaxleak.jobs.spectra import parts as aperture_parts
from jaxleak.jobs.spectra.apertures import Apertures, sum_apertures
from jaxleak.jobs.spectra.channels import detector_spectrum
from jaxleak.jobs.spectra.result import Spectra, in_band
from jaxleak.model.params import Scale
from jaxleak.progress import stage
from jaxleak.summary import plain

_DETECTED = 4.0  # σ of flux
_COPIED = ("OBS_ID", "OBJECT", "RA_OBJ", "DEC_OBJ", "RA_PNT", "DEC_PNT", "DATE-OBS", "DATE-END")
_CLOCK = ("MJDREFI", "MJDREFF", "TIMESYS", "TIMEREF")


def measure_spectra(
    observation: ObservationLike,
    *,
    aperture: ShapeLike = 60.0,
    center: CenterLike | None = None,
    background: ShapeLike | None = None,
    each: bool = False,
    weights: str | None = None,
    intensity: ImageLike | None = None,
    point_sources: Positions = (),
    point_radius: AngleLike = 4.0,
    band: tuple[float, float] | None = None,
    psf: PSFLike = "compact",
    model: str = "taylor",
    scale: Scale = None,
    fit_roll: bool = False,
    leakage: bool = True,
    psf_stretch: StretchLike = None,
    fit_intensity: bool | None = None,
    from_counts: bool | None = None,
    scale_err: ScaleError | None = None,
) -> Spectra:
    """I, Q and U spectra of each detector, with the leakage removed channel by channel.

    Their ARF and MRF hold the aperture's share of the PSF, the vignetting and the exposure. So a
    fit gives the flux of a point source, or that which an image emits inside the aperture.

    Args:
        observation: An `Observation`, or what `read_observation` takes.
        aperture: The radius of a circle in arcsec, the two of an annulus, a `Region`, or a file.
        center: The circle's (ra, dec). By default, where each detector sees the source.
        background: (inner, outer) radii of an annulus round that centre, a `Region`, or a file.
            By default, the shapes that the aperture's file marks as background, if any.
        each: Whether each shape of the region file gets spectra of its own.
        weights: None; or ``"w_mom"``, also called ``"neff"``, the mission's weighted spectra.
        intensity: As for `correct_leakage`, like the arguments up to `psf_stretch`. Without an
            image or points the source is one point, or has no model if the counts refute that.
        band: The energies in which the source is located and summarized, by default 2 to 8 keV.
            The spectra hold all channels.
        leakage: False leaves the spectra as ``xpbin`` makes them.
        fit_intensity: Whether to mend the image by the counts; as for `measure_aperture`.
        from_counts: True takes the leakage from the counts alone, which needs no roll. False takes
            it from the model alone. By default the counts add what the model misses.
        scale_err: The uncertainty of the scales (a, b), for the summary's `q_sys` and `u_sys`.
    """
    options = replace(FieldOptions.among(locals()), weights=None, background=None, center=None)
    observation, scale_errors = as_observation(observation), as_scale_error(scale_err)
    weighted = _is_weighted(weights, observation.segments)
    shapes, behind = _shapes(aperture, background, each)
    center = None if center is None else as_center(center)
    if isinstance(whole := as_shape(aperture, "aperture"), Region):
        center = center or centroid(observation, whole)
    if not leakage or from_counts:
        options = _without_roll(options, observation)

    anchored = intensity is not None or np.size(point_sources) > 0
    frame = frame_observation(observation, options, center=None if anchored else center)
    frame = frame.with_padding()
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        trusted = fit_intensity is None and from_counts is False
        field = fit_mended_field(frame, options, False if trusted else fit_intensity)
    doubt = None if anchored else _not_a_point(field)
    places = [center or frame.reference] * len(field.maps)
    if center is None and not doubt:
        places = [as_center((row["ra"], row["dec"])) for row in field.segments()]
    apertures = _summed(observation, frame, shapes, behind, places, weighted)

    prediction = aperture_parts.Prediction(field, apertures)
    doubt = doubt or prediction.mismatch(list(shapes))
    modelled = anchored or not doubt or (leakage and from_counts is False)
    counted = leakage and (from_counts or not modelled)
    if doubt:
        warn(_consequence(doubt, modelled, counted))

    assert frame.observation is not None
    if counted or not modelled:
        maps = aperture_parts.counts_maps(frame.observation, apertures)
    shares: Sequence[float | None] = [None] * len(shapes)
    if modelled:
        for remark in remarks:
            warnings.warn(remark.message, stacklevel=2)
        parts, shares = aperture_parts.modelled_parts(field, apertures, options, not counted)
    else:
        check_filter(maps)
        parts = aperture_parts.unmodelled_parts(maps, apertures)
    origin = "model" if leakage else "none"
    if counted:
        parts = aperture_parts.with_leakage_from_counts(parts, maps, apertures, options)
        origin = "counts"
    elif leakage:
        helped = from_counts is None
        parts = aperture_parts.with_missed_leakage(parts, field, apertures, prediction, helped)
        origin += " and counts" * helped

    spectra, detectors = [], {}
    for du in sorted(set(field.maps.du)):
        own = np.flatnonzero(np.equal(field.maps.du, du))
        neff = weighted and _has_weights([apertures[index] for index in own])
        detectors[f"DU{du}"] = _about([apertures[index].segment for index in own], neff)
        spectra += [
            detector_spectrum(name, [parts[i][number] for i in own], in_band(field.maps.band), neff)
            for number, name in enumerate(shapes)
        ]
    provenance = field.provenance | {
        "cuts": observation.cuts.describe(),
        "apertures": [[window.name for window in one.windows] for one in apertures],
        "background_from": [a.background_window and a.background_window.name for a in apertures],
        "weights": "w_mom" if weighted else "none",
        "leakage_from": origin,
        "scale_err": scale_errors,
        "area_of": ("points" if intensity is None else "image") if modelled else "counts",
        "detectors": detectors,
    }
    return Spectra(
        spectra=sorted(spectra, key=lambda one: list(shapes).index(one.region)),
        flux_share=dict(zip(shapes, shares, strict=True)),
        converged=field.converged or not modelled,
        provenance=plain(provenance),
    )


def _is_weighted(weights: str | None, segments: Sequence[Segment]) -> bool:
    name = "none" if weights is None else str(weights).lower()
    if name not in ("none", "w_mom", "neff"):
        raise InputError(
            f"spectra cannot take the weights {weights!r:.40}, as a fitter weights each channel "
            "itself: give w_mom, or none"
        )
    for segment in () if name == "none" else segments:
        if "w_mom" not in segment.columns or segment.recon != "mom":
            raise InputError(
                f"{segment.source.name} has no W_MOM of Moments tracks: leave out the weights"
            )
    return name != "none"


def _has_weights(apertures: Sequence[Apertures]) -> bool:
    """Whether a detector's events need the responses of weighted ones.

    Simulations give all events one weight, and then need the responses that they were drawn with.
    """
    sums = [sums for one in apertures for sums in one.sums]
    counts, first, second = np.sum([(s.counts, s.first[0], s.second[0, 0]) for s in sums], (0, 2))
    if counts < 2 or first**2 < (1 - 1e-6) * counts * second:
        warn(
            "W_MOM favours long tracks, for which the leakage has not been calibrated: compare "
            "with unweighted spectra"
        )
        return True
    segment = apertures[0].segment
    headers = read_headers(segment.source.path, 3) if segment.effects.xpobssim else []  # type: ignore[union-attr]
    if "alpha075" in str(keyword(headers, "IRFNAME")):
        return True
    warn("all events have the same W_MOM, so the spectra and their responses are unweighted")
    return False


def _shapes(
    aperture: ShapeLike, background: ShapeLike | None, each: bool
) -> tuple[dict[str, Shape], Shape | None]:
    """The apertures by name, and the background's shape."""
    shape = as_shape(aperture, "aperture")
    behind = None if background is None else as_shape(background, "background")
    if not isinstance(shape, Region):
        if each:
            raise InputError("a circle has no shapes to take one by one: give a region file")
        return {"source": shape}, behind
    shapes: dict[str, Shape] = (
        {one.name: one for one in shape.split()} if each else {"source": shape}
    )
    return shapes, behind or background_of(shape)


def _without_roll(options: FieldOptions, observation: Observation) -> FieldOptions:
    """Where only the aperture's share needs a PSF, the symmetric one spares the user the roll."""
    unknown = any(segment.roll is None for segment in observation.segments)
    if (
        unknown
        and not options.fit_roll
        and isinstance(options.psf, str)
        and options.psf == "compact"
    ):
        return replace(options, psf="symmetric")
    return options


def _not_a_point(field: Field) -> str | None:
    """Words for what speaks against the point source that was fitted, if anything does."""
    fits = field.alignments
    if field.fluxes.sum() < _DETECTED * np.linalg.norm([fit.total_flux_err for fit in fits]):
        return "no point source is detected"
    if any(fit.blur > max(WIDE_BLUR, 5 * fit.blur_err) for fit in fits):
        return "the source is wider than a point"
    return None


def _consequence(doubt: str, modelled: bool, counted: bool) -> str:
    cure = "give a sharp image of the source (--intensity), or each point (--point-source)"
    if modelled:
        return (
            f"{doubt}, so the flux of a fit to the spectra, and their leakage, are in doubt: {cure}"
        )
    leakage = "the leakage is taken from the counts alone, and " * counted
    return (
        f"{doubt}, so {leakage}the ARF holds no share of the PSF, which gives the flux that "
        f"arrives in the aperture: for the source's own, {cure}"
    )


def _summed(
    observation: Observation,
    frame: Frame,
    shapes: dict[str, Shape],
    background: Shape | None,
    centres: Sequence[Center],
    weighted: bool,
) -> list[Apertures]:
    apertures = []
    with stage("Summing the apertures", len(centres)) as bar:
        for segment, place in zip(frame.wide.segments, centres, strict=True):
            apertures.append(
                sum_apertures(observation, segment, shapes, background, place, frame.sky, weighted)
            )
            bar.update()
    totals = np.sum([one.counts for one in apertures], axis=(0, 2))
    for name, counts in zip(shapes, totals, strict=True):
        if not counts:
            raise observation.no_events(f" in the aperture{f' {name}' * (len(shapes) > 1)}")
    return apertures


def _about(segments: Sequence[Segment], weighted: bool) -> dict[str, Any]:
    """What one detector's files say of it in their headers."""
    first, times = segments[0], np.concatenate([segment.gti.ravel() for segment in segments])
    header = {key: keyword(first.source.headers, key) for key in _COPIED + _CLOCK}
    header |= {"TSTART": times.min(), "TSTOP": times.max()} if times.size else {}
    return {
        "filter": "GRAY" if first.responses.gray_filter else "OPEN",
        "responses_for": "NEFF" if weighted else "UNWEIGHTED",
        "header": {key: value for key, value in header.items() if value not in (None, "")},
    }
