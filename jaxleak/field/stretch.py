"""The strength of the PSF's stretch: as the user or the files state it, or as the counts show it.

The stretch is ground data, unchecked in flight. So by default it is applied only as far as a
source's own counts ask for it, and it is tried only where it could matter.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxleak.field.alignment import Alignment, CountsMap, Shift, refine
from jaxleak.field.options import STRETCH_RANGE
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Image, Source
from jaxleak.model.stretch import Stretch
from jaxleak.progress import stage

_NEAR_AXIS = 90.0  # arcsec, within which the sky PSFs hold as they are
_USUAL_ENERGY = (2.5, 3.6)  # keV: likewise, for the mean of a spectrum
_FEWEST = 20_000  # counts of the sources, below which the strength stays open
_COMPACT = 60.0  # arcsec rms: the wings of a wider source's PSF lie under the source itself
_BELIEVED, _MOST = 3.0, 1.5  # σ from zero; and the largest strength that the default takes
_ROUNDS, _SETTLED = 5, 0.1


class Strength(NamedTuple):
    value: float
    error: float | None = None


class Aligned(NamedTuple):
    """A segment after its first fit."""

    du: int
    instrument: Instrument
    data: CountsMap
    shift: Shift
    fit: Alignment


def extent(source: Source, pixel: float) -> tuple[np.ndarray, float]:
    """A source's centroid (west, north), and its rms radius."""
    if not isinstance(source, Image):
        return np.asarray(source.position, float), 0.0
    image = np.asarray(source.intensity)
    grid, flux = Grid(image.shape, pixel), image.sum()
    profiles = (grid.x, image.sum(0) / flux), (grid.y, image.sum(1) / flux)
    centroid = np.array([axis @ share for axis, share in profiles])
    square = sum(axis**2 @ share for axis, share in profiles) - centroid @ centroid
    return centroid, float(np.sqrt(max(square, 0.0)))


def with_zones(sources: Sequence[Source], pixel: float) -> list[Source]:
    """The sources, with the stretch free to change across a wide image."""
    return [
        replace(one, zones=2)
        if isinstance(one, Image) and extent(one, pixel)[1] > _COMPACT
        else one
        for one in sources
    ]


def could_matter(counts: float, distance: float, energy: float, radius: float = 0.0) -> bool:
    """Whether a source of these counts, place, mean energy and size could show the stretch."""
    usual = distance < _NEAR_AXIS and _USUAL_ENERGY[0] < energy < _USUAL_ENERGY[1]
    return counts > _FEWEST and radius < _COMPACT and not usual


def believed(found: Strength) -> Strength:
    """What the default makes of a fitted strength."""
    if found.error is not None and found.value > _BELIEVED * found.error:
        return found._replace(value=min(found.value, _MOST))
    return Strength(0.0)


def default_strength(segments: Sequence[Aligned]) -> Strength:
    """The fitted strength, if the brightest source could show one and does; else zero."""
    instrument, data, fit = segments[0].instrument, segments[0].data, segments[0].fit
    place, radius = extent(data.sources[int(np.argmax(fit.flux))], data.grid.pixel)
    distance = float(np.hypot(*(place + fit.offset - instrument.pointing)))
    weight = np.asarray(instrument.params.weight, float)
    energy = float(np.average(np.asarray(instrument.energy, float), weights=weight))
    counts = sum(segment.fit.flux.sum() for segment in segments)
    if not could_matter(counts, distance, energy, radius):
        return Strength(0.0)
    return believed(fit_strength(segments))


def fit_strength(segments: Sequence[Aligned]) -> Strength:
    """The one strength that fits the counts of all these segments best."""
    strength, fits = 0.5, [segment.fit for segment in segments]
    with stage("Fitting the PSF's stretch"):
        for _ in range(_ROUNDS):
            for index, (du, instrument, data, shift, _) in enumerate(segments):
                instrument = replace(instrument, stretch=Stretch.of_detector(du, strength))
                data = data._replace(sources=with_zones(data.sources, data.grid.pixel))
                fits[index] = refine(instrument, data, shift, fits[index], stretch=True)
            precision = np.array([fit.stretch_err for fit in fits]) ** -2.0
            step = np.average([fit.stretch for fit in fits], weights=precision)
            before, strength = strength, float(np.clip(strength + step, *STRETCH_RANGE))
            if abs(strength - before) < max(_SETTLED, 0.3 * precision.sum() ** -0.5):
                break
    return Strength(strength, float(precision.sum() ** -0.5))
