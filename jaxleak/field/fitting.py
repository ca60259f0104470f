"""An observation binned and aligned on I: what correction and extraction start from."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxleak.field.alignment import WIDE_BLUR, Alignment
from jaxleak.field.framing import Frame, frame_observation
from jaxleak.field.grids import whole_pixels
from jaxleak.field.provenance import model_settings
from jaxleak.field.rolls import known_rolls
from jaxleak.field.spectra import split_spectrum
from jaxleak.field.view import Shift, View, refine, search, window
from jaxleak.infer.maps import deviance
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.sky import Center, SkyGrid
from jaxleak.model.checks import check_instrument
from jaxleak.model.params import Scale, check_model
from jaxleak.model.response import Response
from jaxleak.progress import stage

_DETECTED = 4.0  # σ of flux below which a fitted position may be that of noise


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """The maps of n segments, and the model of their I.

        I = exposure · (flux · predict(response, intensity)[:, 0]
                        + Σ point_flux · point_responses[:, :, 0, 0] + background)

    With an image or given point sources, each segment's maps have been moved by the whole pixels
    of its offset, into their astrometric frame. The responses hold the rest of the offset.

    Attributes:
        maps: The event sums. Their spectra are the sources', less the background's.
        response: The stacked response to `intensity`, or None without an image.
        intensity: Shares of the image's flux, on a grid that is concentric with the maps.
        point_sources: The (ra, dec) of each point source.
        components: The Mueller matrix of each component at unit flux and uniform polarization:
            the image, if there is one, and then the points.
        background: In I per pixel, at unit exposure.
        alignments: The fits to the counts. Their offsets include the whole pixels.
        shifts: Those whole pixels, (west, north).
        roll_err: The error of each roll that was fitted, in radians, or else None.
        reference: The image's centre, or the first point source.
        provenance: Files, cuts and settings.
    """

    maps: StokesMaps
    response: Response | None
    intensity: Float[np.ndarray, "sy sx"] | None
    point_sources: tuple[Center, ...]
    components: Float[np.ndarray, "n components 3 3 ny nx"]
    background: Float[np.ndarray, " n"]
    alignments: tuple[Alignment, ...]
    shifts: list[Shift]
    roll_err: tuple[float | None, ...]
    reference: Center
    provenance: dict[str, Any]

    @property
    def sky(self) -> SkyGrid:
        return self.maps.sky

    @property
    def fluxes(self) -> Float[np.ndarray, "n components"]:
        """Counts of each component over the whole sky, at unit exposure."""
        return np.array([fit.flux for fit in self.alignments])

    @property
    def flux(self) -> Float[np.ndarray, " n"]:
        """The image's counts, which are zero if there is none."""
        return self.fluxes[:, 0] * (self.intensity is not None)

    @property
    def point_flux(self) -> Float[np.ndarray, "n points"]:
        return self.fluxes[:, int(self.intensity is not None) :]

    @property
    def point_responses(self) -> Float[np.ndarray, "n points 3 3 ny nx"]:
        return self.components[:, int(self.intensity is not None) :]

    @property
    def expected_counts(self) -> Float[np.ndarray, "n ny nx"]:
        return np.array([fit.expected for fit in self.alignments])

    @property
    def mismatch(self) -> Float[np.ndarray, "ny nx"]:
        """Observed less predicted counts, over all segments, in σ."""
        return deviance(self.maps.counts.sum(0), self.expected_counts.sum(0))

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.alignments)

    def segments(self) -> list[dict[str, Any]]:
        """Each segment's fit as a row of a summary, in arcsec and degrees."""
        origin, rows = np.array(self.sky.to_offsets(*self.reference)), []
        for index, fit in enumerate(self.alignments):
            ra, dec = self.sky.to_sky(*(origin + fit.offset))
            roll, roll_err = self.maps.roll[index], self.roll_err[index]
            row = {"du": self.maps.du[index], "counts": round(self.maps.counts[index].sum())}
            row |= {"ra": ra, "dec": dec}
            measured = {
                "west": (fit.offset[0], fit.offset_err[0]),
                "north": (fit.offset[1], fit.offset_err[1]),
                "blur": (fit.blur, fit.blur_err),
                "flux": (fit.flux.sum(), fit.total_flux_err),
                "background": (fit.background, fit.background_err),
                "roll": [None if a is None else math.degrees(a) for a in (roll, roll_err)],
            }
            for name, (value, error) in measured.items():
                row |= {name: value, f"{name}_err": error}
            rows.append({k: v.item() if hasattr(v, "item") else v for k, v in row.items()})
        return rows


def prepare_field(
    observation: Any,
    *,
    psf: Any = "compact",
    model: str = "taylor",
    scale: Scale = None,
    fit_roll: bool = False,
    **framing: Any,
) -> Field:
    """Bin an observation, and fit offset, blur, fluxes and background to each segment's counts.

    The keywords are those of `correct_leakage`. Those of the grid and the sources, `framing`, go
    to `frame_observation`.
    """
    check_model(model)
    return fit_field(frame_observation(observation, **framing), psf, model, scale, fit_roll)


def fit_field(
    frame: Frame,
    psf: Any,
    model: str,
    scale: Scale,
    fit_roll: bool,
    shifts: list[Shift] | None = None,
) -> Field:
    """Fit the maps of `frame`. Given `shifts`, it uses the same pixels as the fit that had them."""
    wide, sources = frame.wide, frame.sources
    psfs = {du: resolve_psf(psf, du) for du in dict.fromkeys(wide.du)}
    scales = [resolve_scale(scale, psf, *of, model) for of in zip(wide.du, wide.recon, strict=True)]
    views = [
        View(sources, psfs[du], wide.params(index, scales[index]), 0.0, model)
        for index, du in enumerate(wide.du)
    ]
    for view in views:
        check_instrument(view.psf, view.params, sources.grid, model)
    rolls, roll_err = known_rolls(wide, views, fit_roll)

    fits, moved, levels, images, transforms = [], [], [], [], []
    alone = replace(wide, spectrum=wide.spectrum.astype(float))
    with stage("Fitting position, blur and background", len(views)) as bar:
        for index, view in enumerate(views):
            view = replace(view, roll=rolls[index] or 0.0)
            data = wide.counts[index], wide.exposure[index]
            fit, found_at = search(view, *data)
            shift = shifts[index] if shifts else _shift(frame, fit)
            alone.spectrum[index], flat = split_spectrum(wide, index, found_at, fit)
            view = replace(view, params=alone.params(index, scales[index]))
            fit = refine(view, *data, shift, fit)

            rest, kernel = fit.offset - np.multiply(shift, frame.sky.pixel), None
            if sources.intensity is not None:
                kernel = view.kernel(rest, fit.blur)
                transforms.append(view.transform(kernel))
            images.append(window(view.images(rest, fit.blur, kernel=kernel), frame.sky.shape))
            _check_fit(fit, wide.du[index])
            fits.append(fit)
            moved.append(shift)
            levels.append(fit.background * np.average(wide.i_weight[index], weights=flat))
            bar.update()

    response = None
    if transforms:
        response = Response(jax.device_put(np.array(transforms)), sources.grid, sources.shape)
    settings = frame.settings | model_settings(psf, psfs, model, scales[0]) | {"fit_roll": fit_roll}
    return Field(
        maps=replace(frame.maps(moved), roll=rolls, spectrum=alone.spectrum),
        response=response,
        intensity=sources.intensity,
        point_sources=frame.point_sources,
        components=np.array(images),
        background=np.array(levels),
        alignments=tuple(fits),
        shifts=moved,
        roll_err=roll_err,
        reference=frame.reference,
        provenance=wide.provenance | settings,
    )


def _shift(frame: Frame, fit: Alignment) -> Shift:
    """The whole pixels of a fit's offset, as far as the margin of the maps allows."""
    reach = whole_pixels(frame.wide.sky.grid, frame.sky.grid) * frame.anchored
    west, north = np.clip(np.round(fit.offset / frame.sky.pixel), -reach, reach)
    return int(west), int(north)


def _check_fit(fit: Alignment, du: int) -> None:
    if not fit.converged:
        warn(f"the fit to DU{du}'s counts did not converge: check the image and the position")
    if not fit.flux.sum() > _DETECTED * fit.total_flux_err:
        warn(
            f"the source is not detected in DU{du}, so its position there may be that of noise: "
            "check the image, the position and the cuts"
        )
    elif fit.blur > WIDE_BLUR and fit.blur > 5 * fit.blur_err:
        warn(
            f"DU{du} needs a blur of {fit.blur:.0f} arcsec, so the source is wider than its "
            "model: give a sharp image of it (--intensity)"
        )
