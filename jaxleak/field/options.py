"""The keywords that say how an observation is binned and modelled, which most jobs share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from jaxleak.errors import InputError
from jaxleak.infer.formula import Value
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.regions.region import RegionLike
from jaxleak.io.sky import Center
from jaxleak.model.params import Scale, check_model

StretchLike = float | Literal["fit"] | None
"""The strength of the PSF's change with energy and angle, ``"fit"``, or None for the default."""

BackgroundLike = RegionLike | tuple[float, float] | Literal["unpolarized"] | None
"""Where the background is measured: a region, the radii of an annulus, or None for the field."""

Positions = Center | Sequence[Center]
"""One (ra, dec) in degrees, or several."""

STRETCH_RANGE: tuple[float, float] = (-1.0, 3.0)


@dataclass(frozen=True, eq=False)
class FieldOptions:
    """`correct_leakage` describes each, and `prepare_events` the last two."""

    intensity: ImageLike | None = None
    point_sources: Positions = ()
    point_radius: float = 4.0
    band: tuple[float, float] | None = None
    weights: str | None = None
    pixel: float | None = None
    size: float | None = None
    center: Center | None = None
    psf: PSFLike = "compact"
    model: str = "taylor"
    scale: Scale = None
    fit_roll: bool = False
    leakage: bool = True
    psf_stretch: StretchLike = None
    background: BackgroundLike = None
    offset: tuple[Value, Value] | None = None
    blur: float | None = None

    def __post_init__(self) -> None:
        check_model(self.model)
        check_stretch(self.psf_stretch)

    @property
    def polarized_background(self) -> bool:
        return not (isinstance(self.background, str) and self.background == "unpolarized")


def check_stretch(stretch: StretchLike) -> None:
    low, high = STRETCH_RANGE
    try:
        if stretch is None or stretch == "fit" or low <= stretch <= high:
            return
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"cannot use {stretch!r:.40} as the PSF's stretch: give 0 for none, 1 for the ground "
        f"calibration's, another number from {low:g} to {high:g}, or 'fit'"
    )
