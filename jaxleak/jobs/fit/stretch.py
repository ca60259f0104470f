"""The PSF's stretch for an unbinned fit, from the counts maps as the binned jobs measure it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxleak.field.alignment import CountsMap, search
from jaxleak.field.stretch import (
    Aligned,
    Strength,
    could_matter,
    default_strength,
    extent,
    fit_strength,
)
from jaxleak.field.templates import margin
from jaxleak.infer.components import Component
from jaxleak.jobs.fit.segments import Emission, SegmentField
from jaxleak.jobs.fit.spectra import Spectra, source_spectrum
from jaxleak.model.grid import Grid


def measure_stretch(
    segments: Sequence[tuple[SegmentField, Spectra]],
    components: Sequence[Component],
    sources: Mapping[str, Emission],
    always: bool,
) -> Strength:
    """The strength that these segments share. Unless `always`, it is zero without good evidence."""
    places = [index for index, component in enumerate(components) if component.name in sources]
    counts = sum(found.counts[places] for _, found in segments)
    (first, found), sky = segments[0], [emission.source for emission in sources.values()]
    place, radius = extent(sky[int(np.argmax(counts))], first.grid.pixel)
    energy = np.average(first.energy, weights=source_spectrum(found, components))
    distance = float(first.distance(*(place + first.offset)))
    if not (always or could_matter(float(np.sum(counts)), distance, energy, radius)):
        return Strength(0.0)

    grid, aligned = Grid((len(first.counts) - 2 * margin(first.grid),) * 2, first.grid.pixel), []
    for field, found in segments:
        spectrum = source_spectrum(found, components)
        params = replace(field.instrument.params, weight=spectrum / spectrum.sum())
        instrument = replace(field.instrument, params=params, vignetting=None)
        sloped = field.sample.segment.effects.edge
        data = CountsMap(field.counts, field.sample.exposure, sky, grid, sloped)
        fit, shift = search(instrument, data)
        instrument = replace(instrument, offset=fit.offset)
        aligned.append(Aligned(field.sample.segment.du, instrument, data, shift, fit))
    return (fit_strength if always else default_strength)(aligned)
