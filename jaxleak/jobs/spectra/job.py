"""I, Q and U spectra of apertures, without the leakage, and with the responses that fit them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.apertures import ApertureLayout, AperturesLike, ShapeLike, WindowSums, fit_frame
from jaxleak.field.fitted import Field
from jaxleak.field.fitting import check_field
from jaxleak.field.from_counts import ScaleError, as_scale_error
from jaxleak.field.grids import sky_positions
from jaxleak.field.options import FieldOptions, Positions, StretchLike
from jaxleak.field.unmixing import check_unmixing, divide_sources
from jaxleak.field.window_model import CountedLeakage, WindowModel
from jaxleak.io.events.observation import ObservationLike, Segment, as_observation
from jaxleak.io.fits_files import keyword, read_headers
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.regions.region import Region
from jaxleak.io.sky import AngleLike, CenterLike
from jaxleak.jobs.spectra.channels import SegmentSpectra, detector_spectrum, segment_spectra
from jaxleak.jobs.spectra.response import as_seen, measured_flux, of_model
from jaxleak.jobs.spectra.result import Spectra, in_band
from jaxleak.jobs.spectra.unmixing import check_fluxes, check_sources, unmixed_spectra
from jaxleak.model.params import Scale
from jaxleak.progress import stage
from jaxleak.summary import plain

_MOST_UNMIXED = 20  # regions
_DETECTED = 4.0  # σ of flux
_COPIED = ("OBS_ID", "OBJECT", "RA_OBJ", "DEC_OBJ", "RA_PNT", "DEC_PNT", "DATE-OBS", "DATE-END")
_CLOCK = ("MJDREFI", "MJDREFF", "TIMESYS", "TIMEREF")


def measure_spectra(
    observation: ObservationLike,
    *,
    aperture: AperturesLike = 60.0,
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
    unmix: bool = False,
) -> Spectra:
    """Measure each detector's I, Q and U spectra, with the leakage removed channel by channel.

    In each channel, the observed (I, Q, U) are a 3 × 3 matrix times those that an aperture without
    leakage would hold. The matrix is computed from the fitted source at 12 energies, interpolated,
    and averaged over the photons that the RMF brings into the channel. Q and U are solved for. I
    stays the counts, and its small change by polarization goes into the ARF.

    The ARF and MRF hold the built-in area at the date of the observation, the vignetting, the
    exposure, and the aperture's share of the PSF, minus what the source puts into the background
    region. So a fit gives the flux of a point source, or the flux that an image emits inside the
    aperture. Light from outside the aperture is allowed for in that flux, but keeps its own
    polarization.

    With `intensity` or `point_sources`, all positions are in their astrometry. `correct_leakage`
    documents the arguments that are not listed here.

    Args:
        observation: An `Observation`, or what `read_observation` takes. Several observations are
            summed by detector, and a cut in phase or time shortens the exposure to match.
        aperture: The radius of a circle in arcsec, the two radii of an annulus, a `Region`, or a
            file; or a list of regions, which get spectra of their own.
        center: The circle's (ra, dec). The default is where each detector sees the source.
        background: The (inner, outer) radii of an annulus in arcsec, a `Region`, or a file. By
            default, any shapes that the aperture's file marks as background are used.
        each: Whether each shape of the region file gets spectra of its own.
        weights: None; or ``"w_mom"``, also called ``"neff"``, for the mission's weighted spectra.
            With w = ``W_MOM``, s = 1, Q or U, and the live time T, a channel's rate is then N Σ w s
            and its error N √Σ (w s)², where N = Σ w / (T Σ w²).
        intensity: A sharp image of the source. Without an image or points, the source is one point.
            If it is wider than that, or its counts in the aperture are 20% off, the leakage is
            taken from the counts, and a fit gives the flux that arrives in the aperture.
        band: The energies in which the source is located and summarized, by default 2 to 8 keV. The
            spectra hold all channels.
        leakage: False leaves the rates as ``xpbin`` makes them.
        from_counts: True takes the leakage from the counts alone, which needs no roll. False takes
            it from the source model alone. By default the counts add what the model misses.
        unmix: Whether to give the net spectra of the light that is emitted in each shape, as in
            `measure_aperture`, with no assumed spectral shape. It needs `intensity` or
            `point_sources`, and implies `each`. There may be up to 20 regions. One is refused if it
            overlaps another, if its own flux is below 3σ, or if the light of the others raises the
            error of that flux more than tenfold.

    Returns:
        The `Spectra`, whose `save` writes the files for a spectral fitter.
    """
    options = FieldOptions(
        intensity=intensity,
        point_sources=point_sources,
        point_radius=point_radius,  # type: ignore[arg-type]
        band=band,
        psf=psf,
        model=model,
        scale=scale,
        fit_roll=fit_roll,
        leakage=leakage,
        psf_stretch=psf_stretch,
    )
    observation, scale_errors = as_observation(observation), as_scale_error(scale_err)
    weighted = _is_weighted(weights, observation.segments)
    layout = ApertureLayout.of(observation, aperture, background, center, each or unmix)
    drawn = isinstance(layout.shapes[0], Region)
    if each and not drawn:
        raise InputError("a circle has no shapes to take one by one: give a region file")
    names = layout.names if drawn and (each or unmix or len(layout.names) > 1) else ["source"]
    names = [f"{one} ({n})" if names.count(one) > 1 else one for n, one in enumerate(names, 1)]
    if unmix:
        anchored = intensity is not None or bool(sky_positions(point_sources))
        check_unmixing(len(names), _MOST_UNMIXED, anchored, from_counts)
    frame = layout.frame(options)
    field = fit_frame(frame, options, fit_intensity, from_counts)
    doubt = None if frame.anchored else _not_a_point(field)
    placed, owners = layout.place(frame, None if doubt else field), None
    if unmix:
        placed, owners = divide_sources(field, placed)
        check_sources(names, owners)
    fitted = WindowModel(field, placed, owners and owners.pieces)
    sums = _summed(fitted, names, weighted)
    if not (frame.anchored or doubt) and fitted.refuted.any():
        doubt = "the counts in the aperture are far from those of one point source"
    modelled = not doubt or (leakage and from_counts is False)
    alone = leakage and (from_counts or not modelled)
    if doubt:
        warn(_consequence(doubt, modelled, alone))
    if modelled:
        check_field(field, field.counts_misfit if from_counts else None)

    counted, origin = None, "none"
    if alone:
        counted, origin = CountedLeakage.alone(frame.wide, options), "counts"
    elif leakage:
        counted = CountedLeakage.beyond(field, use_counts=from_counts is None)
        origin = "model and counts" if from_counts is None else "model"
    measured, parts = measured_flux(fitted, len(frame.sources)), []
    with stage("Modelling the apertures", len(sums)) as bar:
        for index, found in enumerate(sums):
            mueller = (
                of_model(fitted, index, options, measured, owners, not alone)
                if modelled
                else as_seen(fitted, index, options)
            )
            parts.append(segment_spectra(fitted, index, found, mueller, counted, modelled))
            bar.update()

    spectra, detectors, channels = [], {}, in_band(field.maps.band)
    for du in sorted(set(field.maps.du)):
        own = [part for part in parts if part.segment.du == du]
        neff = weighted and _has_weights(own)
        detectors[f"DU{du}"] = _about([part.segment for part in own], neff)
        if owners:
            flux = field.fluxes.sum(0)[owners.source] * owners.share
            flux = np.bincount(owners.window, flux, len(measured))
            spectra += unmixed_spectra(names, own, flux, channels, neff)
        else:
            spectra += [detector_spectrum(r, n, own, channels, neff) for n, r in enumerate(names)]
    if unmix:
        check_fluxes(names, spectra, channels)
    provenance = field.provenance | {
        "cuts": observation.cuts.describe(),
        "apertures": [[window.name for window in one.windows[: len(names)]] for one in placed],
        "background_from": [one.background and one.background.name for one in fitted.apertures],
        "weights": "w_mom" if weighted else "none",
        "leakage_from": origin,
        "unmix": bool(unmix),
        "scale_err": scale_errors,
        "area_of": ("points" if intensity is None else "image") if modelled else "counts",
        "detectors": detectors,
    }
    shares = np.average(measured[: len(names)], 1, field.fluxes.sum(0) + 1e-9)
    return Spectra(
        spectra=sorted(spectra, key=lambda one: names.index(one.region)),
        flux_share={n: float(s) if modelled else None for n, s in zip(names, shares, strict=True)},
        converged=field.converged or not modelled,
        provenance=plain(provenance),
        misfit=field.misfit if modelled and not from_counts else None,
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


def _has_weights(parts: Sequence[SegmentSpectra]) -> bool:
    """Whether a detector's events need the responses of weighted ones.

    Simulations give all events one weight, and then need the responses that they were drawn with.
    """
    moments = [(one.sums.counts, one.sums.first[0], one.sums.second[0, 0]) for one in parts]
    counts, first, second = np.sum(moments, (0, 2, 3))
    if counts < 2 or first**2 < (1 - 1e-6) * counts * second:
        warn(
            "W_MOM favours long tracks, for which the leakage has not been calibrated: compare "
            "with unweighted spectra"
        )
        return True
    segment = parts[0].segment
    headers = read_headers(segment.source.path, 3) if segment.effects.xpobssim else []  # type: ignore[union-attr]
    if "alpha075" in str(keyword(headers, "IRFNAME")):
        return True
    warn("all events have the same W_MOM, so the spectra and their responses are unweighted")
    return False


def _not_a_point(field: Field) -> str | None:
    """Words for what speaks against the point source that was fitted, if anything does."""
    rows = field.segments()
    if field.fluxes.sum() < _DETECTED * np.linalg.norm([row["flux_err"] for row in rows]):
        return "no point source is detected"
    return "the source is wider than a point" if field.wide_blur else None


def _consequence(doubt: str, modelled: bool, counted: bool) -> str:
    cure = "give a sharp image of the source (--intensity), or each point (--point-source)"
    if modelled:
        return (
            f"{doubt}, so the flux of a fit to the spectra, and their leakage, may be wrong: {cure}"
        )
    leakage = "the leakage is taken from the counts alone, and " * counted
    return (
        f"{doubt}, so {leakage}the ARF holds no share of the PSF, which gives the flux that "
        f"arrives in the aperture: for the source's own, {cure}"
    )


def _summed(model: WindowModel, names: Sequence[str], weighted: bool) -> list[WindowSums]:
    sums = []
    with stage("Summing the apertures", len(model.apertures)) as bar:
        for own in model.apertures:
            sums.append(own.sums("w_mom" if weighted else None))
            bar.update()
    for number, name in enumerate(names):
        if not any(one.counts[number].any() for one in sums):
            raise own.view.observation.no_events(f" in the aperture{f' {name}' * (len(names) > 1)}")
    return sums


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
