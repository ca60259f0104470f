"""The components of a field that the user has not composed."""

from collections.abc import Mapping, Sequence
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
    ImageSource,
    Law,
    ParticleBackground,
    PointSource,
)
from jaxleak.infer.devices import total
from jaxleak.infer.formula import Formula
from jaxleak.io.events.columns import Events
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.regions.region import RegionLike

PolarizationLike = Literal["constant", "linear", "rvm", "radial", "tangential"] | Law
"""A built-in law by name, or any law."""

_LAWS = {
    "constant": laws.constant_polarization,
    "linear": laws.linear_polarization,
    "rvm": laws.rotating_vector,
}
_POLARIZED_PARTICLES = 500  # likely particles, from which on their polarization can be measured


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


def default_particles(lists: Sequence[Events]) -> list[Component]:
    """A `ParticleBackground`, if the files have particle probabilities."""
    chances = [events.particle for events in lists if events.particle is not None]
    if not total(sum(np.count_nonzero(chance > 0.01) for chance in chances)):
        return []
    many = total(sum(np.count_nonzero(chance > 0.5) for chance in chances)) >= _POLARIZED_PARTICLES
    return [ParticleBackground(polarization=laws.constant_polarization() if many else None)]
