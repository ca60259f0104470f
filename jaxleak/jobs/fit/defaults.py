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

PolarizationLike = (
    Literal["unpolarized", "constant", "linear", "rotating", "rvm", "radial", "tangential"] | Law
)
"""A built-in law by name, or any law."""

_LAWS = {
    "unpolarized": lambda: None,
    "constant": laws.constant_polarization,
    "linear": laws.linear_polarization,
    "rotating": laws.rotating_polarization,
    "rvm": laws.rotating_vector,
}
_POLARIZED_PARTICLES = 500  # likely particles, from which on their polarization can be measured


def default_sources(
    intensity: ImageLike | None = None,
    point_sources: Positions = (),
    polarization: PolarizationLike = "constant",
    spectrum: Any = None,
    **of_image: Any,
) -> list[Component]:
    """The image, if there is one, and the points. With neither, one point that is to be found."""
    sources: list[Component] = [
        PointSource(f"point{number}", ra=ra, dec=dec, spectrum=spectrum)
        for number, (ra, dec) in enumerate(sky_positions(point_sources), 1)
    ]
    if intensity is not None:
        sources.insert(0, ImageSource(intensity=intensity, spectrum=spectrum, **of_image))
    return with_law(sources or [PointSource(spectrum=spectrum)], polarization)


def with_law(
    components: Sequence[Component], polarization: PolarizationLike, first_only: bool = False
) -> list[Component]:
    """`components` with this law for the sources that it suits, and a constant one for the rest.

    A pattern is that of the nebula, and a sweep or a rotation that of the point in it.
    """
    law, sources = _law(polarization), [one for one in components if one._point or one._extended]
    suited = sources = sources[:1] if first_only else sources
    if laws.uses_position(law) and not (suited := [one for one in sources if one._extended]):
        raise InputError("a pattern of polarization needs an extended source: give --intensity")
    if polarization == "rotating" or (
        law and "phase" in law.coordinates and not laws.uses_position(law)
    ):
        suited = [one for one in sources if one._point] or sources
    plain = laws.constant_polarization()
    return [
        one._with_law(law if one in suited else plain) if one in sources else one
        for one in components
    ]


def named_laws(given: Any) -> dict[str, PolarizationLike]:
    """The laws to compare by name, from one name, a list of names, or a mapping."""
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, Mapping):
        if not (isinstance(given, Sequence) and all(isinstance(one, str) for one in given)):
            raise InputError(
                'compare takes names, or models with their names: give {"mine": model}'
            )
        given = {name: name for name in given}
    for law in given.values():
        _law(law)
    return dict(given)


def _law(polarization: PolarizationLike) -> Formula | None:
    if not isinstance(polarization, str):
        known = polarization is None or isinstance(polarization, Formula)
        return polarization if known else Formula(polarization)  # type: ignore[arg-type,return-value]
    if polarization in ROUND:
        return aligned_polarization(polarization)
    if polarization not in _LAWS:
        names = ", ".join([*_LAWS, *ROUND])
        raise InputError(
            f"unknown polarization {polarization!r}: choose from {names}, or give a model"
        )
    return _LAWS[polarization]()  # type: ignore[operator]


def default_particles(lists: Sequence[Events]) -> list[Component]:
    """A `ParticleBackground`, if the files have particle probabilities."""
    chances = [events.particle for events in lists if events.particle is not None]
    if not total(sum(np.count_nonzero(chance > 0.01) for chance in chances)):
        return []
    many = total(sum(np.count_nonzero(chance > 0.5) for chance in chances)) >= _POLARIZED_PARTICLES
    return [ParticleBackground(polarization=laws.constant_polarization() if many else None)]
