"""What both likelihoods make of a user's components: their images, regions and responses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.field.patterns import ROUND, Pattern, PatternLike, as_pattern
from jaxleak.infer.channels import Channels
from jaxleak.infer.components import Component, ImageSource
from jaxleak.infer.formula import Formula, Parameter, Value, check_value, guess
from jaxleak.infer.laws import aligned_law
from jaxleak.io.images.sky_image import as_image
from jaxleak.io.regions.region import as_region
from jaxleak.io.responses.curves import Responses
from jaxleak.io.sky import Center, CenterLike, PixelFrame, SkyGrid
from jaxleak.model.grid import Grid
from jaxleak.model.params import CHANNEL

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
    return [
        replace(c, intensity=as_image(c.intensity, band or (2.0, 8.0), center))
        if isinstance(c, ImageSource) and not isinstance(c.intensity, Parameter)
        else c
        for c in field
    ]


def aligned_polarization(
    pattern: PatternLike,
    center: CenterLike | None = None,
    *,
    q: Value = _STOKES,
    u: Value = _STOKES,
    unpolarized: Value = 0.0,
) -> Formula:
    """The law of an image whose polarization follows a pattern of angles.

    Args:
        pattern: ``"radial"``, ``"tangential"``, a FITS file with maps of q and u, or those maps.
        center: Of a radial or tangential pattern. By default, the centre of the field.
        q: The degree along the pattern. Below zero, the polarization lies across it.
        u: The part at 45° to the pattern. Give 0 to allow no twist.
        unpolarized: The share of the image's flux that is thermal. q and u are those of the rest.
    """
    if not 0 <= guess(check_value("unpolarized", unpolarized)) < 1:
        raise InputError(f"the unpolarized share is {unpolarized}: give one from 0 to below 1")
    central = center is None and isinstance(pattern, str) and pattern in ROUND
    law = _Pattern(str(pattern) if central else as_pattern(pattern, center))
    return Formula(law, q=q, u=u, unpolarized=unpolarized)


@dataclass(frozen=True, eq=False)
class _Pattern:
    """Stands for an aligned law until the field is known."""

    pattern: Pattern | str

    def __call__(self, x: object, y: object, q: object, u: object, unpolarized: object) -> None:
        raise InputError("an aligned law has no values until it is in a fit: give it to one")


def placed(components: Sequence[Component], sky: SkyGrid) -> list[Component]:
    """The components, with each aligned law laid on the pixels `sky` of their images."""
    field = []
    for component in components:
        law = component.polarization
        if isinstance(law, Formula) and isinstance(law.function, _Pattern):
            pattern = law.function.pattern
            pattern = as_pattern(pattern, sky.center) if isinstance(pattern, str) else pattern
            direction = pattern.direction(*sky.to_sky(*sky.grid.coordinates()))
            if not direction.any():
                raise InputError(f"the pattern {pattern.name} misses the field: check its WCS")
            law = aligned_law(direction, sky.pixel, **law.parameters)
            component = replace(component, polarization=law)
        field.append(component)
    return field


def region_layers(
    source: ImageSource, image: Float[np.ndarray, "ny nx"], sky: SkyGrid, frame: PixelFrame
) -> Float[np.ndarray, "layers ny nx"]:
    """What of `image` on `sky` is outside all regions, then each region's part.

    A pixel on an edge is shared. `frame` has the pixels in which a region may be given.
    """
    if not source.regions:
        return image[None]
    fine = Grid((3 * sky.shape[0], 3 * sky.shape[1]), sky.pixel / 3)
    ra, dec = sky.to_sky(*fine.coordinates())
    left, parts = np.ones(fine.shape, bool), []
    for name, (region, _) in source.regions.items():
        inside = left & as_region(region).in_frame(frame).contains(ra, dec)
        left &= ~inside
        parts.append(image * inside.reshape(sky.shape[0], 3, -1, 3).mean((1, 3)))
        if not parts[-1].any():
            raise InputError(f"region {name} holds none of the image's flux: check its position")
    return np.array([np.maximum(image - sum(parts), 0.0), *parts])


def response_channels(
    responses: Sequence[Responses], energy: Float[np.ndarray, " channels"], fold: bool = True
) -> list[Channels]:
    """Each segment's channels at `energy`, all of one shape. `fold` brings in any RMF."""
    rmfs = [one.rmf if fold else None for one in responses]
    longest = max(len(rmf.energy if rmf else energy) for rmf in rmfs)
    results = []
    for one, rmf in zip(responses, rmfs, strict=True):
        true, width, matrix = energy, np.full(len(energy), CHANNEL), np.eye(len(energy))
        if rmf:
            true, width = rmf.energy, rmf.width
            matrix = rmf.matrix[:, (energy / CHANNEL).astype(int)]
        extra = (0, longest - len(true))
        true = np.pad(true, extra, "edge")
        area = np.maximum(one.area(true), 1e-6) * np.pad(width, extra)
        padded = np.pad(matrix, (extra, (0, 0))) if any(rmfs) else None
        results.append(Channels(energy, one.mu(energy), true, one.mu(true), area, padded))
    return results
