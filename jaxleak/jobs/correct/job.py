"""Subtract the predicted leakage from an observation's Q and U maps."""

from jaxleak.errors import InputError
from jaxleak.field.framing import MapsLike, frame_observation
from jaxleak.field.from_counts import ScaleError, as_scale_error
from jaxleak.field.options import BackgroundLike, FieldOptions, Positions, StretchLike
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import Center
from jaxleak.jobs.correct.counted import UNSTATED, from_counts_alone
from jaxleak.jobs.correct.modelled import with_model
from jaxleak.jobs.correct.result import Correction
from jaxleak.model.params import Scale


def correct_leakage(
    observation: MapsLike,
    *,
    intensity: ImageLike | None = None,
    point_sources: Positions = (),
    point_radius: float = 4.0,
    psf: PSFLike = "compact",
    model: str = UNSTATED,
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
    from_counts: bool | None = None,
    fit_intensity: bool | None = None,
    scale_err: ScaleError | None = None,
) -> Correction:
    """Maps of Q and U without the leakage from I. They keep the source's own polarization.

    Position, flux, blur and a flat background are fitted to each detector's counts, and then the
    net q and u to the Q and U of all of them. Leakage that this model misses is taken from the
    counts.

    Args:
        observation: An `Observation` or what `read_observation` takes; or ixpeobssim's PMAP or
            PMAPCUBE files; or `StokesMaps`.
        intensity: A sharp image of the source: a file, or a `SkyImage`. The maps are then in its
            astrometric frame. By default, the source is a point: the brightest in the field.
        point_sources: The (ra, dec) of point sources of free flux and polarization.
        point_radius: Within so many arcsec of each, the image takes the level of its surroundings.
        psf: ``"compact"``, ``"symmetric"``, ``"sky"``, a folder, a PSF, or ``{du: PSF}``.
        model: ``"taylor"``, the paper's series, or ``"exact"``, all orders. If it is left out,
            `from_counts` takes the second where Q and U clearly prefer it.
        scale: Factors (a, b) on σ∥ and k∥, or ``"paper"``. By default, those of the PSF.
        band: Energies in keV. By default 2 to 8, or the band that the observation is cut to.
        weights: Event weights, as for `bin_events`.
        pixel: In arcsec. By default 2.973, or the image's own if it is north up and of 2 to 6.
        size: Width of the maps in arcsec. By default 181, or that of the image.
        center: Their centre (ra, dec). By default the source, or the image's centre.
        fit_roll: Fit the rolls that the files do not give. It needs a bright source.
        leakage: False leaves the leakage out of the model, as for plain ``xpobssim`` files.
        psf_stretch: The PSF's change with energy and angle: 0 for none, 1 for that of the ground
            calibration, or ``"fit"``. By default it is fitted where it could matter.
        background: Where each detector's background and its polarization are measured: a region,
            or the radii of an annulus; by default, the map. ``"unpolarized"`` fits its level alone.
        from_counts: True takes the leakage from the counts alone: no PSF or roll is used, and an
            image only sets the grid. False takes it from the model alone.
        fit_intensity: Whether to mend the image by the counts. By default it is mended where they
            contradict it, unless `from_counts` is False.
        scale_err: The uncertainty of (a, b), for the systematic errors. By default (0.07, 0.13).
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
    errors = as_scale_error(scale_err)
    if fit_intensity and (intensity is None or from_counts):
        raise InputError(
            "there is no image in the model to fit: give one (--intensity) without --from-counts, "
            "or leave out --fit-intensity"
        )
    frame = frame_observation(observation, options)
    if not frame.wide.polarized:
        raise InputError(
            "counts images (CMAP) hold no Q and U to correct: give event files or PMAP files, or "
            "use compare"
        )
    if from_counts:
        return from_counts_alone(frame, options, errors)
    return with_model(frame, options, errors, from_counts is None, fit_intensity)
