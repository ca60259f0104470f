"""What both likelihoods make of a user's components: their images, patterns and responses."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.field.patterns import ROUND, Pattern, PatternLike, as_pattern
from jaxleak.infer.channels import Channels
from jaxleak.infer.components import Component, PointSource
from jaxleak.infer.formula import Formula, Parameter, Value, check_value, guess
from jaxleak.infer.laws import table_law
from jaxleak.io.images.sky_image import SkyImage, as_image
from jaxleak.io.model_spectra import in_channels, read_model_spectrum
from jaxleak.io.responses.curves import Responses
from jaxleak.io.sky import Center, CenterLike
from jaxleak.model.params import CHANNEL
from jaxleak.output import PathLike

_STOKES = Parameter(0.0, -1.0, 1.0)
_OFFSET = Parameter(None, -55.0, 55.0, per_segment=True)
FREE_OFFSET: tuple[Parameter, Parameter] = (_OFFSET, _OFFSET)


def checked_components(
    components: Component | Sequence[Component],
    band: tuple[float, float] | None,
    center: Center | None = None,
) -> list[Component]:
    """The components as a list, with their images read. One without a position lies at `center`."""
    field = [components] if isinstance(components, Component) else components
    if not (isinstance(field, Sequence) and field and all(isinstance(c, Component) for c in field)):
        raise InputError("components must be a list, such as [PointSource(), Background()]")
    names = [component.name for component in field]
    if len(set(names)) < len(names):
        raise InputError(f"the components are called {', '.join(names)}: give each its own name")
    return [_with_image(c, band or (2.0, 8.0), center) for c in field]


def _with_image(
    component: Component, band: tuple[float, float], center: Center | None
) -> Component:
    given = getattr(component, "intensity", None)
    if isinstance(given, Parameter):
        raise InputError("an image is fixed as it is given: to free it, see `held` of prepare_maps")
    if given is not None and not isinstance(given, Formula):
        component = copy.copy(component)
        vars(component)["intensity"] = as_image(given, band, center)
    return component


def images_of(components: Sequence[Component]) -> list[SkyImage]:
    """The images of checked components."""
    given = (getattr(component, "intensity", None) for component in components)
    return [image for image in given if isinstance(image, SkyImage)]


def points_of(components: Sequence[Component]) -> list[PointSource]:
    return [one for one in components if isinstance(one, PointSource)]


def tabulated_spectrum(table: PathLike | tuple[ArrayLike, ArrayLike]) -> Formula:
    """A photon spectrum of fixed shape, such as XSPEC gives for a thermal plasma.

    Args:
        table: Two arrays: energies in keV, and photons per keV in any normalization. Or a text file
            with those columns, or that of XSPEC's ``iplot model`` and ``wdata``. It must cover the
            fit's band, and should reach 1 keV beyond; further out it keeps its end values.

    Returns:
        A `Formula` with no free parameters, to give as a component's `spectrum`.
    """
    if isinstance(table, str | os.PathLike):
        return table_law(*in_channels(read_model_spectrum(Path(table)), str(table)))
    return table_law(*in_channels(table, "the table"))


def aligned_polarization(
    pattern: PatternLike,
    center: CenterLike | None = None,
    *,
    q: Value = _STOKES,
    u: Value = _STOKES,
    unpolarized: Value = 0.0,
) -> Formula:
    """A polarization model for an image whose position angle follows a pattern.

    Args:
        pattern: ``"radial"``, ``"tangential"``, a FITS file with maps of q and u, or those maps.
        center: The (ra, dec) of a radial or tangential pattern. The default is the field's centre.
        q: The degree along the pattern. Below zero, the polarization lies across it.
        u: The part at 45° to the pattern. Give 0 to fix the angle to the pattern.
        unpolarized: The thermal share of the image's counts, each weighted by μ². q and u are those
            of the rest. For a known thermal spectrum, use `SpectralPart`.

    Returns:
        A `Formula`, to give as the `polarization` of an `ImageSource`.
    """
    if not 0 <= guess(check_value("unpolarized", unpolarized)) < 1:
        raise InputError(f"the unpolarized share is {unpolarized}: give one from 0 to below 1")
    central = center is None and isinstance(pattern, str) and pattern in ROUND
    law = PendingPattern(str(pattern) if central else as_pattern(pattern, center))
    return Formula(law, q=q, u=u, unpolarized=unpolarized)


@dataclass(frozen=True, eq=False)
class PendingPattern:
    """Stands for an aligned law until the field is known."""

    pattern: Pattern | str

    def __call__(self, x: object, y: object, q: object, u: object, unpolarized: object) -> None:
        raise InputError("an aligned polarization model has no values until it is given to a fit")


def response_channels(
    energy: np.ndarray,
    responses: Sequence[Responses],
    mus: np.ndarray,
    fold: bool,
    weighted: bool = False,
) -> list[Channels]:
    """Each segment's channels, all of one shape. `fold` brings in any RMF."""
    rmfs = [one.rmf if fold else None for one in responses]
    longest = max(len(rmf.energy if rmf else energy) for rmf in rmfs)
    results = []
    for one, rmf, mu in zip(responses, rmfs, mus, strict=True):
        true, width, matrix = energy, np.full(len(energy), CHANNEL), np.eye(len(energy))
        if rmf:
            true, width = rmf.energy, rmf.width
            matrix = rmf.matrix[:, (energy / CHANNEL).astype(int)]
        extra = (0, longest - len(true))
        true = np.pad(true, extra, "edge")
        area = np.maximum(one.area(true), 1e-6) * np.pad(width, extra)
        padded = np.pad(matrix, (extra, (0, 0))) if any(rmfs) else None
        results.append(Channels(energy, mu, true, one.mu(true, weighted), area, padded))
    return results
