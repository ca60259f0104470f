"""The components of a field: what a user describes, before it meets an observation."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

from jaxleak.errors import InputError
from jaxleak.infer.formula import Formula, Parameter, Value, check_value
from jaxleak.infer.laws import constant_polarization
from jaxleak.units import in_unit

Law = Formula | Callable[..., Any] | None

_EVENT_COORDINATES = ("energy", "time", "phase")
_MODULATION = Parameter(0.0, -1.0, 1.0, per_segment=True)


@dataclass(frozen=True, eq=False)
class Component:
    """What all components have.

    Attributes:
        name: The prefix of its parameters' names.
        counts: Its expected events among those selected in one segment.
        spectrum: Photons per keV against `energy`, in any normalization. It is folded through
            the effective area, and the RMF where there is one. With None the spectrum is
            measured, from how the events of each energy spread over the field.
        light_curve: Brightness against `time`, `phase` or both, in any normalization.
        polarization: A function that returns (q, u). None is unpolarized.
    """

    name: str
    _: KW_ONLY
    counts: Value = Parameter(lower=0.0, per_segment=True)
    spectrum: Law = None
    light_curve: Law = None
    polarization: Law = None

    _polarization_may_use: ClassVar[tuple[str, ...]] = _EVENT_COORDINATES

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name):
            raise InputError(f"a component's first argument is its name, not {self.name!r}")
        counts = check_value("counts", self.counts)
        if isinstance(counts, float) and counts < 0:
            raise InputError(f"{self.name} has {counts} counts: give zero or more")
        self.__dict__.update(
            counts=counts,
            spectrum=self._formula("spectrum", self.spectrum, ("energy",)),
            light_curve=self._formula("light curve", self.light_curve, ("time", "phase")),
            polarization=self._formula(
                "polarization", self.polarization, self._polarization_may_use
            ),
        )

    def _formula(self, role: str, law: Law, allowed: tuple[str, ...]) -> Formula | None:
        if law is None:
            return None
        formula = law if isinstance(law, Formula) else Formula(law)
        if extra := set(formula.coordinates) - set(allowed):
            raise InputError(
                f"the {role} of {self.name} depends on {', '.join(sorted(extra))}: "
                f"it may only use {', '.join(allowed)}"
            )
        return formula


@dataclass(frozen=True, eq=False)
class PointSource(Component):
    """A point source, by default with one free (q, u).

    Attributes:
        position: Arcsec (west, north) of (`ra`, `dec`). Give `Parameter` objects to fit it.
        ra: ICRS degrees or an astropy angle; by default the centre of the field. It may be a
            `SkyCoord`, which then gives `dec` too.
        dec: Likewise.
    """

    name: str = "source"
    _: KW_ONLY
    polarization: Law = constant_polarization()
    position: tuple[Value, Value] = (0.0, 0.0)
    ra: float | None = None
    dec: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (place := getattr(self.ra, "icrs", None)) is not None:
            self.__dict__.update(ra=place.spherical.lon, dec=place.spherical.lat)
        for name in ("ra", "dec"):
            if (angle := self.__dict__[name]) is not None:
                self.__dict__[name] = check_value(name, in_unit(angle, "deg"))
        if (self.ra is None) != (self.dec is None):
            raise InputError(f"{self.name} has half a sky position: give both ra and dec")
        self.__dict__.update(position=check_pair("position", self.position))


@dataclass(frozen=True, eq=False)
class ImageSource(Component):
    """An extended source with a known intensity, by default with one free (q, u).

    Its `polarization` may be a function of `x` and `y`, in place of energy, time and phase.

    Attributes:
        intensity: A sharp image with a WCS: a `SkyImage`, or what `read_image` takes.
        regions: Parts that have a polarization of their own, as name → `Region` or region file.
            Each follows the law `polarization` with its own parameters, unless it is given as
            a pair (region, law). Where they overlap, the first has the pixel. What is left of
            the image keeps the component's name.
    """

    name: str = "source"
    _: KW_ONLY
    intensity: Any
    polarization: Law = constant_polarization()
    regions: Mapping[str, Any] = field(default_factory=dict)

    _polarization_may_use: ClassVar[tuple[str, ...]] = (*_EVENT_COORDINATES, "x", "y")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.regions, Mapping):
            raise InputError(f"the regions of {self.name} need names: give a dict of them")
        law = self.polarization
        used = set(law.coordinates) if isinstance(law, Formula) else set()
        if used & {"x", "y"} and (self.regions or used - {"x", "y"}):
            raise InputError(
                f"the polarization of {self.name} depends on position, so it can have neither "
                "regions nor energy, time or phase: use regions alone, or fit each band apart"
            )
        parts = {k: v if isinstance(v, tuple) else (v, law) for k, v in self.regions.items()}
        self.__dict__["regions"] = {
            name: (region, self._formula(f"region {name}", own, _EVENT_COORDINATES))
            for name, (region, own) in parts.items()
        }


@dataclass(frozen=True, eq=False)
class Background(Component):
    """Photons spread evenly over the sky, and so vignetted. Unpolarized by default."""

    name: str = "background"


@dataclass(frozen=True, eq=False)
class DetectorBackground(Component):
    """A background that follows the detector's exposure, and is not vignetted.

    Its `spectrum` is one of counts, and its `polarization` has no modulation factor: it is the
    mean of the events' Q and U. By default that is free in each segment.

    Attributes:
        slope: Its relative rise over 300 arcsec away from the pointing.
        sunlit: Whether it is there only outside the Earth's shadow, as that of solar flares is.
    """

    name: str = "background"
    _: KW_ONLY
    polarization: Law = constant_polarization(_MODULATION, _MODULATION)
    slope: Value = 0.0
    sunlit: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__.update(slope=check_value("slope", self.slope))


@dataclass(frozen=True, eq=False)
class ParticleBackground(Component):
    """Particle events, which no mirror focuses. Unpolarized by default.

    A column of particle probabilities p (``BG_PROB`` or ``BG_CHAR``) multiplies its density by
    p/(1 − p). Its `spectrum` is one of counts, and its `polarization` has no modulation factor.
    """

    name: str = "particles"


def is_source(component: Component) -> bool:
    """Whether the component is seen through the PSF."""
    return isinstance(component, PointSource | ImageSource)


def check_pair(name: str, pair: Any) -> tuple[Value, Value]:
    """`pair` as (west, north), each a number or a `Parameter`."""
    try:
        west, north = pair
    except (TypeError, ValueError):
        raise InputError(f"{name} is {pair!r}: give (west, north) in arcsec") from None
    return check_value(name, in_unit(west, "arcsec")), check_value(name, in_unit(north, "arcsec"))
