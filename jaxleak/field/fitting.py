"""The fit that every job starts with: offset, blur, stretch, spectra and polarization together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxleak.field.background import background_region, measured_background
from jaxleak.field.fitted import Field
from jaxleak.field.framing import Frame, Shift
from jaxleak.field.instruments import (
    check_leakage,
    stated_stretch,
    stretch_could_matter,
    with_stretch,
    with_zones,
)
from jaxleak.field.locating import from_scratch, with_neighbour
from jaxleak.field.misfit import likely_cause, warn_of_misfit
from jaxleak.field.options import STRETCH_RANGE, FieldOptions
from jaxleak.field.provenance import model_settings
from jaxleak.field.rolls import with_rolls
from jaxleak.field.setup import Setup
from jaxleak.field.spectra import true_mu
from jaxleak.infer.formula import Normal, Parameter
from jaxleak.infer.misfit import Misfit
from jaxleak.io.mission import warn
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.progress import stage

_DETECTED = 4.0  # σ of flux below which a fitted position may be that of noise
_STRETCH = Parameter(0.0, 0.0, 1.5, prior=Normal(0.5, 3.0))


def fit_field(frame: Frame, options: FieldOptions, shifts: Sequence[Shift] | None = None) -> Field:
    """Fit the maps of `frame`. Given `shifts`, it uses the same pixels as the fit that had them.

    The caller is to `check_field`, or to test a model of its own.
    """
    wide, region = frame.wide, background_region(options.background, frame)
    check_leakage(wide.segments, options.leakage)
    asked = Setup.of(frame, options)
    setup, roll_err = with_rolls(asked)

    with stage("Fitting position, blur, spectra and background"):
        # The first fit finds where to draw the sources, and the spectra that give each its μ.
        first = with_neighbour(from_scratch(setup, shifts, roll_err), shifts)
        setup = first.setup if shifts else first.setup.centred(first.best.values)
        each = [replace(first.maps, spectrum=own) for own in first.spectra.swapaxes(0, 1)]
        mu = [[true_mu(maps, index) for maps in each] for index in range(len(wide))]
        setup = _with_free_stretch(replace(setup, mu=np.array(mu) if each else None), first)
        if region is not None:
            setup = replace(setup, measured=measured_background(first, region))
        field = Field(setup, setup.fit(first.best.values), {}, roll_err)

    instruments = setup.instruments
    # The symmetric PSF may have stood in for want of a roll.
    kept = [new.psf is old.psf for new, old in zip(instruments, asked.instruments, strict=True)]
    names = {n: options.psf if own else "symmetric" for n, own in enumerate(kept)}
    psfs = {du: one.psf for du, one in zip(wide.du, instruments, strict=True)}
    scale = resolve_scale(options.scale, options.psf, wide.du[0], wide.recon[0], options.model)
    field.provenance.update(
        setup.frame.wide.provenance
        | frame.settings
        | model_settings(names, psfs, options.model, scale),  # type: ignore[arg-type]
        fit_roll=options.fit_roll,
        leakage=any(one.leakage for one in instruments),
        psf_stretch=[row["psf_stretch"] for row in field.segments()],
        background_from=region.name if region else "field",
        polarized_background=options.polarized_background,
    )
    return field


def check_field(field: Field, misfit: Misfit | None = None) -> None:
    """Warn of what makes a fit doubtful. `misfit` takes the place of the field's own."""
    if not field.converged:
        warn("the fit to the maps did not converge: check the image and the position")
    for row in field.segments():
        if not row["flux"] > _DETECTED * row["flux_err"]:
            warn(
                f"the source is not detected in DU{row['du']}, so its position there may be that "
                "of noise: check the image, the position and the cuts"
            )
    check_blur(field)
    check_misfit(field, misfit or field.goodness)


def check_blur(field: Field) -> None:
    """Warn if the blur is too wide to come from the spacecraft's aspect."""
    if blur := field.wide_blur:
        warn(
            f"the counts need a blur of {blur:.0f} arcsec, so the source is wider than its model, "
            "which biases q and u: give a sharp image of it (--intensity), or take the leakage "
            "from the counts alone (--from-counts)"
        )


def check_misfit(field: Field, misfit: Misfit) -> None:
    """Warn if `misfit`, which is that of maps on the pixels of `field`, is above 4σ."""
    points = list(field.points_on_maps)
    cause = likely_cause(misfit, field.sky, points, extended=field.intensity is not None)
    if misfit.stokes != "I" and not field.setup.options.leakage:
        cause = "the events probably hold leakage, which --no-leakage leaves in the result"
    warn_of_misfit(misfit, field.sky, cause)
    if misfit.in_stokes:  # a larger misfit of the counts must not hide it
        check_misfit(field, misfit.in_stokes)


def _with_free_stretch(setup: Setup, first: Field) -> Setup:
    """`setup` with the PSF's stretch free, where none is stated and the counts could show one."""
    frame, asked = setup.frame, setup.options.psf_stretch
    unknown = [
        stated_stretch(s, asked) is None for s in frame.wide.segments or [None] * len(frame.wide)
    ]
    if not (frame.sources and any(unknown)):
        return setup
    brightest = first.sources[first.fluxes.sum(0).argmax()]
    matters = stretch_could_matter(
        first.instruments[0], brightest, first.fluxes.sum(), frame.sky.pixel
    )
    if not (asked == "fit" or matters):
        return setup
    lower, upper = STRETCH_RANGE if asked == "fit" else _STRETCH.limits
    return replace(
        setup,
        frame=replace(frame, sources=with_zones(frame.sources, frame.sky.pixel)),
        instruments=[
            with_stretch(one, du, 1.0) if free else one
            for one, du, free in zip(setup.instruments, frame.wide.du, unknown, strict=True)
        ],
        more={"psf_stretch": replace(_STRETCH, lower=lower, upper=upper)},
    )
