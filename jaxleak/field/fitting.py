"""An observation binned and aligned on I: what correction, apertures and extraction start from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.alignment import WIDE_BLUR, Alignment, CountsMap, Shift, refine, search, shifted
from jaxleak.field.background import RegionSums, background_region, check_region, region_sums
from jaxleak.field.framing import Frame, MapsLike, frame_observation
from jaxleak.field.instruments import (
    check_leakage,
    segment_instrument,
    stated_stretch,
    with_stretch,
)
from jaxleak.field.options import FieldOptions
from jaxleak.field.provenance import model_settings
from jaxleak.field.rolls import known_rolls
from jaxleak.field.spectra import check_filter, on_axis, split_spectrum, true_mu
from jaxleak.field.stretch import Aligned, Strength, default_strength, fit_strength, with_zones
from jaxleak.field.templates import margin, padded
from jaxleak.infer.maps import deviance
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.sky import Center, SkyGrid
from jaxleak.model.checks import check_instrument
from jaxleak.model.expected import mueller_maps
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Flat, Image, Point, Source
from jaxleak.progress import stage

_DETECTED = 4.0  # σ of flux below which a fitted position may be that of noise


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """The maps of n segments, with an instrument and a sky fitted to the counts of each.

    ``expected_maps(instruments[s], skies[s], sky.grid)`` gives the sums of segment s, if nothing
    is polarized. With an image or given point sources, each segment's maps have been moved by the
    whole pixels of its offset, into their astrometric frame. Its instrument holds the rest.

    Attributes:
        maps: The event sums. Their spectra are the sources' as detected, less the background's,
            and their exposure holds no vignetting.
        instruments: With the fitted offset and blur, the exposure, and the spectrum on axis.
        sources: At unit flux: the image, if there is one, and then the points.
        point_sources: The (ra, dec) of each point source.
        alignments: The fits to the counts. Their offsets include the whole pixels.
        shifts: Those whole pixels.
        background_spectrum: The background's counts by channel, in any normalization.
        region: What the background's own region holds, if it has one.
        polarized_background: Whether each detector's background has a q and u of its own.
        stretch: The strength of the PSF's stretch in each segment.
        roll_err: The error of each roll that was fitted, in radians, or else None.
        reference: The image's centre, or the first point source.
        provenance: Files, cuts and settings.
        known: The share of each pixel of the image that its telescope saw.
        intensity_noise: If the image was fitted to the counts, one draw of the error that their
            noise leaves in it.
    """

    maps: StokesMaps
    instruments: list[Instrument]
    sources: list[Source]
    point_sources: tuple[Center, ...]
    alignments: list[Alignment]
    shifts: list[Shift]
    background_spectrum: Float[np.ndarray, "n channels"]
    region: list[RegionSums] | None
    polarized_background: bool
    stretch: list[Strength]
    roll_err: tuple[float | None, ...]
    reference: Center
    provenance: dict[str, Any]
    known: Float[np.ndarray, "sy sx"] | None = None
    intensity_noise: Float[np.ndarray, "sy sx"] | None = None

    @property
    def sky(self) -> SkyGrid:
        return self.maps.sky

    def instrument_of(self, segment: int, source: int) -> Instrument:
        """The instrument of a segment, with the spectrum of one source at its energy nodes."""
        return self.instruments[segment]

    @property
    def spectra(self) -> Float[np.ndarray, "n sources channels"]:
        """The spectrum of each source as it is detected, in any normalization."""
        return np.repeat(self.maps.spectrum[:, None], len(self.sources), axis=1)

    @property
    def misfit(self) -> float:
        """How far the counts contradict the model, in Gaussian σ."""
        return float(np.abs(self.mismatch).max())

    @property
    def intensity(self) -> Float[np.ndarray, "sy sx"] | None:
        """Shares of the image's flux, on a grid that is concentric with the maps."""
        return np.asarray(self.sources[0].intensity) if isinstance(self.sources[0], Image) else None

    @property
    def fluxes(self) -> Float[np.ndarray, "n sources"]:
        """Counts of each source over the whole sky, on axis and at full exposure."""
        return np.array([fit.flux for fit in self.alignments])

    @property
    def background_weights(self) -> Float[np.ndarray, "2 n"]:
        """A background event's mean weight in I, and in Q and U."""
        weights = np.array([self.maps.i_weight, self.maps.qu_weight])
        return (weights * self.background_spectrum).sum(-1) / self.background_spectrum.sum(-1)

    @property
    def skies(self) -> list[list[Point | Image | Flat]]:
        """Each segment's sources at their fitted fluxes, and last its background."""
        skies = []
        for fit, weight in zip(self.alignments, self.background_weights[0], strict=True):
            sources = [
                replace(one, intensity=flux * one.intensity)
                if isinstance(one, Image)
                else replace(one, flux=flux)
                for one, flux in zip(self.sources, fit.flux, strict=True)
            ]
            skies.append([*sources, Flat(fit.background * weight, slope=fit.slope)])
        return skies

    @cached_property
    def components(self) -> Float[Array, "n sources 3 3 ny nx"]:
        """The `mueller_maps` of each source, at unit flux and full exposure."""
        # On the templates' grid, so that their compiled model serves here too.
        grid = self.sky.grid
        wide = [
            [mueller_maps(one, s, padded(grid)) for s in self.sources] for one in self.instruments
        ]
        return _stacked(wide, grid)

    @property
    def expected_counts(self) -> Float[Array, "n ny nx"]:
        return _stacked([fit.expected for fit in self.alignments], self.sky.grid)

    @property
    def background_counts(self) -> Float[Array, "n ny nx"]:
        """The background's part of `expected_counts`."""
        return _stacked([fit.expected_background for fit in self.alignments], self.sky.grid)

    @property
    def mismatch(self) -> Float[Array, "ny nx"]:
        """Observed less predicted counts, over all segments, in σ."""
        return _mismatch(self.maps.counts, self.expected_counts)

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
                "psf_stretch": self.stretch[index],
            }
            for name, (value, error) in measured.items():
                row |= {name: value, f"{name}_err": error}
            rows.append({k: v.item() if hasattr(v, "item") else v for k, v in row.items()})
        return rows


@jax.jit
def _stacked(maps: list[Array] | list[list[Array]], grid: Grid) -> Array:
    return window(jnp.array(maps), grid.shape)


@jax.jit
def _mismatch(counts: Array, expected: Array) -> Array:
    return deviance(counts.sum(0), expected.sum(0))


def prepare_field(observation: MapsLike, options: FieldOptions) -> Field:
    """Bin an observation, and fit offset, blur, fluxes and background to each segment's counts."""
    return fit_field(frame_observation(observation, options), options)


def fit_field(
    frame: Frame, options: FieldOptions, shifts: list[Shift] | None = None, *, checked: bool = True
) -> Field:
    """Fit the maps of `frame`. Given `shifts`, it uses the same pixels as the fit that had them.

    Unless `checked`, the caller is to `check_fit` each segment.
    """
    wide, grid, count = frame.wide, frame.sky.grid, len(frame.wide)
    segments = wide.segments or [None] * count
    region = background_region(options.background, frame)
    check_leakage(wide.segments, options.leakage)
    psfs = {du: resolve_psf(options.psf, du) for du in dict.fromkeys(wide.du)}
    scales = [
        resolve_scale(options.scale, options.psf, du, recon, options.model)
        for du, recon in zip(wide.du, wide.recon, strict=True)
    ]
    instruments, data = [], []
    for index, segment in enumerate(segments):
        psf, params = psfs[wide.du[index]], wide.params(index, scales[index])
        check_instrument(psf, params, grid, options.model)
        instruments.append(
            segment_instrument(
                segment,
                psf,
                params,
                wide.energy,
                frame.sky.center,
                model=options.model,
                leakage=options.leakage,
            )
        )
        sloped = segment is not None and segment.effects.edge
        own = wide.counts[index], wide.exposure[index]
        data.append(CountsMap(*own, frame.sources, grid, sloped, frame.used))
    rolls, roll_err = known_rolls(wide, instruments, data, options.fit_roll)

    alone = replace(wide, spectrum=wide.spectrum.astype(float), mu=wide.mu.copy(), roll=rolls)
    found, background_spectrum = [], np.zeros_like(alone.spectrum)
    with stage("Fitting position, blur and background", count) as bar:
        for index, instrument in enumerate(instruments):
            instrument = replace(instrument, roll=float(rolls[index] or 0.0))
            fit, found_at = search(instrument, data[index])
            spectra = split_spectrum(wide, index, found_at, fit)
            alone.spectrum[index], background_spectrum[index] = spectra
            alone.mu[index] = true_mu(alone, index)
            instrument = replace(
                instrument, params=alone.params(index, scales[index]), offset=fit.offset
            )
            instrument = on_axis(instrument, frame.sources, fit.flux, grid.pixel)
            shift = shifts[index] if shifts else _shift(frame, fit)
            found.append(Aligned(wide.du[index], instrument, data[index], shift, fit))
            bar.update()

    check_filter(alone)
    strengths = _strengths(
        found, [stated_stretch(s, options.psf_stretch) for s in segments], options
    )
    sources = frame.sources
    if any(strength.value for strength in strengths):
        sources = with_zones(sources, grid.pixel)
    for index, (one, strength) in enumerate(zip(found, strengths, strict=True)):
        instrument = with_stretch(one.instrument, one.du, strength.value)
        found[index] = _refined(
            one._replace(instrument=instrument, data=one.data._replace(sources=sources))
        )
    sums = None
    if region is not None:
        sums = region_sums(frame, region, [one.instrument for one in found], sources)
        found = [
            _refined(one, own.level(one.fit.flux)) for one, own in zip(found, sums, strict=True)
        ]
        check_region(sums, [one.fit.flux for one in found])
    for one in found if checked else ():
        check_fit(one.fit, one.du)

    moved = [one.shift for one in found]
    maps = replace(frame, wide=alone).maps(moved)
    settings = frame.settings | model_settings(options.psf, psfs, options.model, scales[0])
    settings |= {
        "fit_roll": options.fit_roll,
        "leakage": any(one.leakage for one in instruments),
        "psf_stretch": [strength.value for strength in strengths],
        "background_from": region.name if region else "field",
        "polarized_background": options.polarized_background,
    }
    return Field(
        maps=maps,
        instruments=[
            replace(shifted(one.instrument, one.shift, grid.pixel), exposure=exposure)
            for one, exposure in zip(found, maps.exposure, strict=True)
        ],
        sources=sources,
        point_sources=frame.point_sources,
        alignments=[one.fit for one in found],
        shifts=moved,
        background_spectrum=background_spectrum,
        region=sums,
        polarized_background=options.polarized_background,
        stretch=strengths,
        roll_err=roll_err,
        reference=frame.reference,
        provenance=wide.provenance | settings,
        known=frame.known,
    )


def _strengths(
    segments: list[Aligned], stated: list[float | None], options: FieldOptions
) -> list[Strength]:
    """Each segment's stretch. Those of which nothing is stated share one."""
    shared = Strength(0.0)
    if unknown := [one for one, value in zip(segments, stated, strict=True) if value is None]:
        shared = (fit_strength if options.psf_stretch == "fit" else default_strength)(unknown)
    return [shared if value is None else Strength(value) for value in stated]


def _refined(segment: Aligned, background: tuple[float, float] | None = None) -> Aligned:
    """`segment` fitted again; with `background`, at that level, which has that error."""
    _, instrument, data, shift, fit = segment
    if background is None:
        fit = refine(instrument, data, shift, fit)
    else:
        start = replace(fit, background=background[0], slope=0.0)
        fit = refine(instrument, data, shift, start, hold_background=True)
        fit = replace(fit, background_err=background[1])
    return segment._replace(
        fit=fit, instrument=replace(instrument, offset=fit.offset, blur=fit.blur)
    )


def _shift(frame: Frame, fit: Alignment) -> Shift:
    """The whole pixels of a fit's offset, as far as the margin of the maps allows."""
    reach = margin(frame.sky.grid) * frame.anchored
    west, north = np.clip(np.round(fit.offset / frame.sky.pixel), -reach, reach)
    return int(west), int(north)


def check_fit(fit: Alignment, du: int) -> None:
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
            "model: give a sharp image of it (--intensity), or take the leakage from the counts "
            "alone (--from-counts)"
        )
