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
    """Subtract the leakage from maps of Stokes Q and U, which keep the source's own polarization.

    A source model and a background are fitted to the observation, and the Q and U that the source
    would give if it were unpolarized are subtracted. If the counts contradict the model, the
    leakage of the residual counts is subtracted too.

    Args:
        observation: An `Observation`, or what `read_observation` takes; ixpeobssim's PMAP or
            PMAPCUBE files; or `StokesMaps`.
        intensity: A sharp image of the source, as a file or a `SkyImage`. The maps are then in its
            astrometric frame, and its flux up to 150″ outside them is included. By default, the
            source is the brightest point in the field.
        point_sources: The (ra, dec) in degrees of point sources, each with its own fitted flux and
            polarization.
        point_radius: Within this many arcsec of each point source, the image is replaced by the
            level of its surroundings.
        psf: ``"compact"``, ``"symmetric"``, ``"sky"``, a folder, a PSF, or ``{du: PSF}``.
        model: The leakage model: ``"taylor"``, the paper's series, or ``"exact"``, which has all
            orders. If neither this nor `scale` is given, ``from_counts=True`` takes ``"exact"``
            where Q and U clearly prefer it.
        scale: The factors (a, b) on the reconstruction errors σ∥ and k∥, or ``"paper"``. By default
            they are those that belong to the PSF.
        band: The (low, high) energies in keV. The default is the observation's own cut, or 2 to 8.
        weights: The event weights, as for `bin_events`.
        pixel: The pixel size in arcsec. The default is 2.973, or that of binned input, or that of
            an image with north up and pixels of 2″ to 6″.
        size: The width of the maps in arcsec. By default it is 181 for a point source, and covers
            an image up to 780. From the counts alone, it grows up to 780 to hold the source.
        center: The (ra, dec) of the maps' centre in degrees. By default it is the source, or the
            centre of the image. With no source named, the brightest within these maps is taken.
        fit_roll: Whether to fit any roll that the files do not give. This needs a bright source.
        leakage: False leaves the leakage out of the model, as plain ``xpobssim`` files need.
        psf_stretch: The strength of the PSF's change with energy and off-axis angle: 0 for none, 1
            for that of the ground calibration, or ``"fit"``. By default it is fitted where it could
            matter.
        background: Where each detector's background and its polarization are measured: a region, or
            the two radii of an annulus in arcsec. By default they are fitted on the map.
            ``"unpolarized"`` fits only the level.
        from_counts: True takes the leakage from the counts alone, so that no PSF or roll is used
            and an image only sets the grid. The source's far wings then count as background, which
            does not change a uniform q and u. False takes it from the source model alone.
        fit_intensity: Whether to fit a correction to the image. By default this is done if the
            counts contradict the image, unless `from_counts` is False.
        scale_err: The 1σ errors of (a, b), which give the systematic errors `q_sys` and `u_sys`.
            The default is (0.07, 0.13).

    Returns:
        The `Correction`. Beside the net polarization, its summary has three tables.

        - `detectors` has each detector's `counts` on the map, its `q` and `u`, and the observed
          `ra` and `dec` of the source or of the image's centre. `chi2_i` is Pearson's χ² of the
          counts per pixel, over the brightest pixels that hold 80% of the predicted counts.
          `chi2_qu` is χ² per pixel and Stokes parameter over those that are not empty, and
          `chi2_qu_uncorrected` is the same with no leakage in the model.
        - `segments` has a row for each detector and roll: the offset `west` and `north` and the
          `blur` in arcsec, the `flux` in counts over the whole sky (from the counts alone, on the
          map), the `background` in counts per pixel, the `roll` in degrees, and `psf_stretch`.
        - `components` has the `flux`, `q` and `u` of the image and of each point source, if there
          are several.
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
