"""The components of a field that the user has not composed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.components import aligned_polarization
from jaxleak.field.grids import sky_positions
from jaxleak.field.options import Positions
from jaxleak.field.patterns import ROUND
from jaxleak.infer import laws
from jaxleak.infer.components import (
    Component,
    DetectorBackground,
    ImageSource,
    Law,
    ParticleBackground,
    PointSource,
)
from jaxleak.infer.devices import total
from jaxleak.infer.formula import Formula, Parameter
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.regions.region import RegionLike
from jaxleak.jobs.fit.segments import SegmentField
from jaxleak.jobs.fit.selection import Selection
from jaxleak.jobs.fit.spectra import Spectra
from jaxleak.jobs.fit.tables import background_rise

PolarizationLike = Literal["constant", "linear", "rvm", "radial", "tangential"] | Law
"""A built-in law by name, or any law."""

_LAWS = {
    "constant": laws.constant_polarization,
    "linear": laws.linear_polarization,
    "rvm": laws.rotating_vector,
}
_POLARIZED_PARTICLES = 500  # likely particles, from which on their polarization can be measured
_LARGEST_ERROR = 0.1  # with which a background's q, u or slope is still left free
_SLOPE = Parameter(0.0, -0.8, 0.8, per_segment=True)


def default_sources(
    intensity: ImageLike | None = None,
    point_sources: Positions = (),
    polarization: PolarizationLike = "constant",
    spectrum: Law = None,
    regions: Mapping[str, RegionLike] | None = None,
) -> list[Component]:
    """The image, if there is one, and the points. With neither, one point that is to be found."""
    law = _law(polarization)
    uses = set(law.coordinates if law else ())
    if intensity is None and uses & {"x", "y"}:
        raise InputError("a pattern of polarization needs an extended source: give --intensity")
    # A pattern is that of the nebula, and a sweep in phase that of its pulsar.
    plain = laws.constant_polarization()
    own: dict[str, Any] = {
        "polarization": plain if uses & {"x", "y"} else law,
        "spectrum": spectrum,
    }
    points: list[Component] = [
        PointSource(f"point{number}", ra=ra, dec=dec, **own)
        for number, (ra, dec) in enumerate(sky_positions(point_sources), 1)
    ]
    if intensity is None:
        return points or [PointSource(**own)]
    own["polarization"] = plain if points and "phase" in uses else law
    return [ImageSource(intensity=intensity, regions=regions or {}, **own), *points]


def _law(polarization: PolarizationLike) -> Formula | None:
    if not isinstance(polarization, str):
        known = polarization is None or isinstance(polarization, Formula)
        return polarization if known else Formula(polarization)  # type: ignore[arg-type,return-value]
    if polarization in ROUND:
        return aligned_polarization(polarization)
    if polarization not in _LAWS:
        names = ", ".join([*_LAWS, *ROUND])
        raise InputError(
            f"unknown polarization {polarization!r}: choose from {names}, or give a law"
        )
    return _LAWS[polarization]()  # type: ignore[operator]


def default_particles(selection: Selection) -> list[Component]:
    """A `ParticleBackground`, if the files have particle probabilities."""
    chances = [s.events.particle for s in selection.samples if s.events.particle is not None]
    if not total(sum(np.count_nonzero(chance > 0.01) for chance in chances)):
        return []
    many = total(sum(np.count_nonzero(chance > 0.5) for chance in chances)) >= _POLARIZED_PARTICLES
    return [ParticleBackground(polarization=laws.constant_polarization() if many else None)]


def as_measurable(
    components: Sequence[Component], fields: Sequence[SegmentField], spectra: Sequence[Spectra]
) -> list[Component]:
    """The components, with as much of each `DetectorBackground` free as every segment can measure.

    That is its q and u; and where the detector's edge is modelled, the slope of a steady one.
    """
    results = list(components)
    for index, component in enumerate(components):
        if not isinstance(component, DetectorBackground):
            continue
        clear = min(found.clear[index] for found in spectra)
        if clear < 2 / _LARGEST_ERROR**2:
            results[index] = replace(component, polarization=None, slope=0.0)
        elif not component.sunlit and clear * min(map(_leverage, fields)) > _LARGEST_ERROR**-2:
            results[index] = replace(component, slope=_SLOPE)
    return results


def _leverage(field: SegmentField) -> float:
    """What one event of the background says of its slope."""
    if not field.sample.segment.effects.edge:
        return 0.0
    rise = background_rise(field, field.pixel_distance)
    return float(np.average(rise**2, weights=field.sample.exposure))
