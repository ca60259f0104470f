"""The Mueller matrix of an aperture, for the sources that were fitted to an observation."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxleak.field.fitting import Field
from jaxleak.field.framing import Frame
from jaxleak.field.templates import padded
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import ENERGIES
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.mission import warn
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.sky import Center, SkyGrid, as_center, reproject
from jaxleak.jobs.aperture.sums import Sums, exposed
from jaxleak.model.expected import mueller_maps
from jaxleak.model.grid import Grid
from jaxleak.model.params import LeakageParams, Scale

_REACH = 400.0  # arcsec from the centre of the map, beyond which a source's wings are dropped
_SAMPLES = 5  # along each side of a pixel, where the edge of an aperture is traced
_STEP = 16  # pixels; maps grow in steps, so that the segments share one compiled model
_MISMATCH = 0.2


@dataclass(eq=False)
class ApertureModel:
    """`field` was fitted to `frame`, which was binned from `observation`."""

    observation: Observation
    frame: Frame
    field: Field
    observed: float = 0.0
    predicted: float = 0.0

    def position(self, segment: Segment) -> Center:
        """Where the segment sees the image's centre, or the first point source."""
        row = self.field.segments()[self.frame.wide.segments.index(segment)]
        return as_center((row["ra"], row["dec"]))

    def matrices(
        self, segment: Segment, sums: Sums, edges: list[float], psf: Any, model: str, scale: Scale
    ) -> Float[np.ndarray, "band 3 3"]:
        """From the sources' (1, q, u) to `sums.stokes`, up to one factor for each band."""
        index = self.frame.wide.segments.index(segment)
        fit = self.field.alignments[index]
        grid = self._grid(segment, sums)
        sky = replace(self.frame.sky, grid=padded(grid))
        cover = self._cover(segment, sums.aperture, sky)
        background = sums.share * self._cover(segment, sums.background, sky) if sums.share else 0.0
        fitted = replace(
            self.field.instruments[index],
            offset=fit.offset,
            vignetting=None,
            stretch=None,
            energy=None,
        )
        scale = resolve_scale(scale, psf, segment.du, segment.recon, model)

        def images(spectrum: np.ndarray, i_weight: np.ndarray, qu_weight: np.ndarray) -> np.ndarray:
            params = LeakageParams.from_spectrum(
                ENERGIES, spectrum, recon=segment.recon, scale=scale, mu=sums.mu
            ).weighted(i_weight, qu_weight)
            instrument = replace(fitted, params=params)
            each = [mueller_maps(instrument, one, sky.grid) for one in self.field.sources]
            return np.tensordot(fit.flux, np.array(each, float), 1)

        found = np.zeros((len(edges) - 1, 3, 3))
        for band, (low, high) in enumerate(pairwise(edges)):
            spectrum = np.maximum(sums.net, 0) * (low <= ENERGIES) * (high > ENERGIES)
            if spectrum.any():
                mueller = images(spectrum, sums.weight, ratio(sums.weight, sums.mu))
                found[band] = np.sum(mueller * (cover - background), axis=(2, 3))
        if sums.counts.any():
            counts = images(sums.counts, np.ones_like(sums.mu), np.ones_like(sums.mu))[0, 0]
            self.observed += sums.counts.sum()
            self.predicted += np.sum((counts + fit.background) * cover)
        return found

    def check(self) -> None:
        """Warn if the apertures so far hold something that the model lacks."""
        observed, predicted = self.observed, self.predicted
        if abs(observed - predicted) > max(_MISMATCH * observed, 5 * observed**0.5):
            warn(
                f"the aperture holds {observed:.0f} counts where the model has {predicted:.0f}, so "
                "its leakage is not right: give --intensity or --point-source"
            )

    def _grid(self, segment: Segment, sums: Sums) -> Grid:
        """The frame's grid, widened until its margin holds both regions."""
        sky, reach = self.frame.sky, 0.0
        for region in filter(None, (sums.aperture, sums.background)):
            image, (x, y) = exposed(self.observation, segment, [region])
            offsets = reproject(x[image > 0], y[image > 0], segment.source.frame.center, sky.center)
            reach = max(reach, np.abs(offsets).max(initial=0.0) + 4 * sky.pixel)
        missing = min(reach, _REACH) / sky.pixel - np.array(padded(sky.grid).shape) / 2
        ny, nx = sky.shape + 2 * _STEP * np.ceil(np.maximum(missing, 0) / _STEP).astype(int)
        return Grid((ny, nx), sky.pixel)

    def _cover(self, segment: Segment, region: Any, sky: SkyGrid) -> Float[np.ndarray, "ny nx"]:
        """Weights with which the pixels of a smooth map sum to its integral over `region`.

        A pixel's covered share would blur the edge once more. These are the region's low
        frequencies, divided by the window that the pixels have already applied.
        """
        fine = Grid((sky.shape[0] * _SAMPLES, sky.shape[1] * _SAMPLES), sky.pixel / _SAMPLES)
        observation = self.observation.select(region=region)
        mask = observation.exposure(segment, *sky.to_sky(*fine.coordinates()))
        for _ in range(2):
            frequency = _SAMPLES * fft.rfftfreq(mask.shape[0])[:, None]
            passed = np.where(frequency < 0.5, 1 / np.sinc(np.minimum(frequency, 0.5)), 0.0)
            mask = fft.irfft(fft.rfft(mask, axis=0) * passed, len(mask), axis=0)
            mask = mask[_SAMPLES // 2 :: _SAMPLES].T
        return mask
