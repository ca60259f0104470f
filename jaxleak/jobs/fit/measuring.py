"""What an unbinned fit measures first and then holds: blur, stretch and spectra."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxleak.field.instruments import segment_instrument, stated_stretch
from jaxleak.field.stretch import Strength
from jaxleak.infer.components import (
    Component,
)
from jaxleak.infer.devices import map_on_cores
from jaxleak.infer.events.basis import Basis, Reconstruction, make_bases
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.jobs.fit.options import EventOptions
from jaxleak.jobs.fit.origin import fixed_offset
from jaxleak.jobs.fit.segments import Emission, SegmentField, align
from jaxleak.jobs.fit.selection import Sample, Selection
from jaxleak.jobs.fit.spectra import Spectra, measure_spectra, source_spectrum
from jaxleak.jobs.fit.stretch import measure_stretch
from jaxleak.jobs.fit.tables import (
    on_all_channels,
)
from jaxleak.model.params import channel_energies
from jaxleak.model.psf import PSF


def segment_fields(
    selection: Selection, psfs: Mapping[int, PSF], options: EventOptions
) -> list[SegmentField]:
    """Each segment's events with its instrument, before any source is drawn."""
    sky, energy = selection.sky, channel_energies(selection.observation.cuts.band or (2.0, 8.0))

    def reconstruction(sample: Sample) -> Reconstruction:
        du, recon = sample.segment.du, sample.segment.recon
        scale: Any = resolve_scale(options.scale, options.psf, du, recon, options.model)
        scale = scale if scale is None or isinstance(scale, str) else tuple(map(float, scale))
        leakage = bool(options.leakage and sample.segment.effects.leakage)
        return Reconstruction(
            tuple(energy), recon, scale, options.model, psfs[du].includes_blur, leakage
        )

    def field(sample: Sample, basis: Basis) -> SegmentField:
        segment, params = sample.segment, basis.reconstruction.params
        instrument = segment_instrument(
            segment,
            psfs[segment.du],
            params,
            energy,
            sky.center,
            model=options.model,
            leakage=options.leakage,
        )
        return SegmentField(sample, sky.grid, instrument, basis)

    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    bases = make_bases(tuple(map(reconstruction, selection.samples)), sky.shape[0], x64)
    return list(map_on_cores(field, selection.samples, bases))


def measure_fields(
    segments: Sequence[SegmentField],
    parts: Sequence[Component],
    sources: Mapping[str, Emission],
    options: EventOptions,
) -> list[Spectra]:
    """Draw the sources in each segment, and find its offset, blur, stretch and spectra."""

    def at(strengths: Sequence[Strength]) -> list[Spectra]:
        banded = any(strength.value for strength in strengths)
        list(map_on_cores(lambda f, own: f.draw(sources, own, banded), segments, strengths))
        if sources:
            align(segments, fixed_offset(parts, options.offset), options.blur)
        return measure_spectra(segments, parts)

    stated = [stated_stretch(field.sample.segment, options.psf_stretch) for field in segments]
    spectra = at([Strength(value or 0.0) for value in stated])
    if not sources:
        return spectra
    if unknown := [(segments[s], spectra[s]) for s, value in enumerate(stated) if value is None]:
        shared = measure_stretch(unknown, parts, sources, options.psf_stretch == "fit")
        if shared.error is not None:
            spectra = at([shared if value is None else Strength(value) for value in stated])
    field, found = max(zip(segments, spectra, strict=True), key=lambda pair: pair[0].counts.sum())
    counts = on_all_channels(field, source_spectrum(found, parts))
    field.sample.segment.responses.check_filter(counts, f"DU{field.sample.segment.du}")
    return spectra
