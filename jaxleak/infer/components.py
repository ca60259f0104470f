"""The components of a field: what a user describes, before it meets an observation."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.infer.formula import COORDINATES, Formula, Normal, Parameter, Value, check_value
from jaxleak.infer.laws import constant_polarization
from jaxleak.infer.parts import SpectralPart, checked_parts, summed
from jaxleak.infer.shapes import Even, Shape, Spot
from jaxleak.infer.terms import Term
from jaxleak.units import in_unit

Law = Formula | Callable[..., Any] | None

_EVENT_COORDINATES = ("energy", "time", "phase")

BACKGROUND_SPREAD = 0.5
"""σ of the prior on a background's Q/I and U/I. It counts only where few events measure them."""

# Within these bounds, no pair of Q/I and U/I gives a track angle a negative density.
_MODULATION = Parameter(0.0, -0.7, 0.7, per_segment=True, prior=Normal(0.0, BACKGROUND_SPREAD))


class Placement(Protocol):
    """The field in which a component is to lie, which knows the sky's coordinates and files."""

    def offset(self, ra: float | None, dec: float | None) -> Float[np.ndarray, " 2"]:
        """Arcsec (west, north) from the field's centre; zero for no position."""

    def extended(
        self, intensity: Any, regions: Mapping[str, Any], laws: tuple[Any, ...]
    ) -> tuple[Shape, tuple[Formula | None, ...]]:
        """An image or formula on the model's pixels, and the laws of its rest and its regions."""


@dataclass(frozen=True, eq=False)
class Component:
    """The base class of all sources and backgrounds, and of a source of your own.

    A subclass that defines `brightness` is an extended source of that shape. Those of its
    attributes that are `Parameter` objects are free. Each function below is a `Formula`, or a plain
    JAX function of the coordinates.

    Attributes:
        name: The prefix of its parameters' names.
        counts: Its expected number of selected events in one segment (one detector at one roll).
        spectrum: Photons per keV against `energy`, in any normalization. It is folded through the
            effective area, and the RMF where there is one. With None, the spectrum is measured from
            how the events of each energy spread over the field. A list of `SpectralPart` makes it
            their sum, and each part then has its own polarization.
        light_curve: The brightness against `time`, `phase` or both, in any normalization. It is
            normalized on 4,096 times, or 512 if `phase` is used too, so write faster changes as
            functions of `phase`.
        polarization: A polarization model, which is a function that returns (q, u). None is
            unpolarized. In an unbinned fit, μ times the degree is limited to 1.
    """

    name: str
    _: KW_ONLY
    counts: Value = Parameter(lower=0.0, per_segment=True)
    spectrum: Law | Sequence[SpectralPart] = None
    light_curve: Law = None
    polarization: Law = constant_polarization()

    _extended: ClassVar[bool] = False
    _point: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name):
            raise InputError(f"a component's first argument is its name, not {self.name!r}")
        counts = check_value("counts", self.counts)
        if isinstance(counts, float) and counts < 0:
            raise InputError(f"{self.name} has {counts} counts: give zero or more")
        if type(self)._shape is Component._shape and not self._extended:
            self.brightness(0.0, 0.0)  # type: ignore[arg-type]
        allowed = COORDINATES if self._extended or self._point else _EVENT_COORDINATES
        spectrum: Any = self.spectrum
        if isinstance(spectrum, list | tuple):
            spectrum = tuple(
                replace(
                    part,
                    spectrum=self._formula("spectrum", part.spectrum, ("energy",)),
                    polarization=self._formula("polarization", part.polarization, allowed),
                )
                for part in checked_parts(spectrum, self.name)
            )
        else:
            spectrum = self._formula("spectrum", spectrum, ("energy",))
        self.__dict__.update(
            counts=counts,
            spectrum=spectrum,
            light_curve=self._formula("light curve", self.light_curve, ("time", "phase")),
            polarization=self._formula("polarization", self.polarization, allowed),
        )

    def __init_subclass__(cls) -> None:
        cls._extended = cls._extended or cls.brightness is not Component.brightness

    def brightness(self, x: Array, y: Array) -> Array:
        """Its surface brightness, in any unit, at `x` arcsec west and `y` north of the centre."""
        raise InputError(
            f"{type(self).__name__} has no shape: define its brightness(self, x, y), or derive it "
            "from PointSource, ImageSource or a background"
        )

    def _with_law(self, law: Formula | None) -> Self:
        """This source with one `law` for its regions, and for those of its parts that have any."""
        other, regions = copy.copy(self), getattr(self, "regions", {})
        vars(other)["polarization"] = law
        if regions:
            vars(other)["regions"] = {name: (region, law) for name, (region, _) in regions.items()}
        if isinstance(parts := self.spectrum, tuple):
            changed = (replace(one, polarization=one.polarization and law) for one in parts)
            vars(other)["spectrum"] = tuple(changed)
        return other

    def _terms(self, place: Placement) -> list[list[Term]]:
        """This component as the likelihoods see it: for each of its sources, the spectral parts."""
        if not isinstance(parts := self.spectrum, tuple):
            return [[term] for term in self._sources(self._term(place))]
        each = [self._sources(self._with_law(part.polarization)._term(place)) for part in parts]
        return [summed(terms, parts) for terms in zip(*each, strict=True)]

    def _sources(self, term: Term) -> list[Term]:
        """`term` as the sources that each have their own counts and spectrum."""
        return [term]

    def _term(self, place: Placement) -> Term:
        regions: Mapping[str, Any] = getattr(self, "regions", {})
        laws: Any = (self.polarization, *(law for _, law in regions.values()))
        if (shape := None if self._extended else self._shape(place)) is None:
            shape, laws = place.extended(self._intensity(), regions, laws)
        names = (self.name, *(f"{self.name}.{key}" for key in regions))
        return Term(names, laws, self.spectrum, self.light_curve, shape, self.counts)  # type: ignore[arg-type]

    def _shape(self, place: Placement) -> Shape | None:
        """Its shape, unless it is an extended source."""
        return None

    def _intensity(self) -> Any:
        """The image of an extended source, or its formula."""
        own = {name: getattr(self, name) for name in dir(self) if name != "counts"}
        free = {name: value for name, value in own.items() if isinstance(value, Parameter)}

        def brightness(x: Array, y: Array, **values: Array) -> Array:
            component = copy.copy(self)
            vars(component).update(values)
            return component.brightness(x, y)

        return Formula(brightness, **free)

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

    A polarization model that depends on `x` and `y` is evaluated at the source's position.
    `Component` describes the other attributes.

    Attributes:
        position: Arcsec (west, north) of (`ra`, `dec`). Give `Parameter` objects to fit it.
        ra: ICRS degrees or an astropy angle; by default the centre of the field. It may be a
            `SkyCoord`, which then gives `dec` too.
        dec: The declination, in ICRS degrees or as an astropy angle.
    """

    name: str = "source"
    _: KW_ONLY
    position: tuple[Value, Value] = (0.0, 0.0)
    ra: float | None = None
    dec: float | None = None

    _point: ClassVar[bool] = True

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

    def _shape(self, place: Placement) -> Shape:
        return Spot(place.offset(self.ra, self.dec), *self.position)


@dataclass(frozen=True, eq=False)
class ImageSource(Component):
    """An extended source with a known intensity, by default with one free (q, u).

    `Component` describes the other attributes. Its `polarization` may depend on `x` and `y` too.
    If that also depends on energy, time or phase, it is interpolated between at most 24 positions,
    which is exact for a sum of a few fixed patterns. The interpolation covers the range between
    each parameter's bounds. Without bounds, that range is the start plus or minus its own size, or
    1 if that is more.

    Attributes:
        intensity: A sharp image with a WCS: a `SkyImage`, or what `read_image` takes. Or a
            `Formula` of `x` and `y`, in arcsec west and north of the field's centre, whose
            parameters may be free. It is sampled at the centres of the model's pixels.
        regions: Parts that have a polarization of their own, as name → `Region` or region file.
            Each follows the model `polarization` with its own parameters, unless it is given as
            a pair (region, model). Where they overlap, the first has the pixel. What is left of
            the image keeps the component's name.
        own_spectra: Whether each region has its own counts and spectrum too, as
            ``NAME.REGION.counts`` and, for a `power_law`, ``NAME.REGION.index``.
    """

    name: str = "source"
    _: KW_ONLY
    intensity: Any
    regions: Mapping[str, Any] = field(default_factory=dict)
    own_spectra: bool = False

    _extended: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.regions, Mapping):
            raise InputError(f"the regions of {self.name} need names: give a dict of them")
        law = self.polarization
        if callable(self.intensity):
            self.__dict__["intensity"] = self._formula("intensity", self.intensity, ("x", "y"))
        parts = {k: v if isinstance(v, tuple) else (v, law) for k, v in self.regions.items()}
        self.__dict__["regions"] = {
            name: (region, self._formula(f"region {name}", own, COORDINATES))
            for name, (region, own) in parts.items()
        }

    def _sources(self, term: Term) -> list[Term]:
        if not self.own_spectra:
            return [term]
        shape: Any = term.shape
        if isinstance(shape.intensity, Formula) or not isinstance(self.counts, Parameter):
            raise InputError(
                f"the regions of {self.name} can have their own spectra only in an image with free "
                "counts: make each a component of its own"
            )
        terms = (
            replace(term, names=(name,), polarizations=(law,), shape=shape.alone(part))
            for part, (name, law) in enumerate(zip(term.names, term.polarizations, strict=True))
        )
        return [one for one in terms if one.shape.intensity.any()]  # type: ignore[attr-defined]

    def _intensity(self) -> Any:
        own = type(self).brightness is not Component.brightness
        return super()._intensity() if own else self.intensity


@dataclass(frozen=True, eq=False)
class Background(Component):
    """A background of X-rays that are uniform on the sky, and so vignetted.

    It is unpolarized by default. `Component` describes its attributes.
    """

    name: str = "background"
    _: KW_ONLY
    polarization: Law = None

    def _shape(self, place: Placement) -> Shape:
        return Even(focused=True)


@dataclass(frozen=True, eq=False)
class DetectorBackground(Component):
    """A background that follows the detector's exposure, and is not vignetted.

    Its `spectrum` is one of counts, and its `polarization` has no modulation factor: it is the
    mean of the events' Q and U. By default that is free in each segment, with a Gaussian prior of
    σ = 0.5, within ±0.7. `Component` describes the other attributes.

    Attributes:
        slope: Its radial gradient, as the relative rise over 300 arcsec away from the pointing.
        sunlit: Whether it is present only outside the Earth's shadow, as the background from solar
            flares is. That needs the housekeeping file.
    """

    name: str = "background"
    _: KW_ONLY
    polarization: Law = constant_polarization(_MODULATION, _MODULATION)
    slope: Value = 0.0
    sunlit: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__.update(slope=check_value("slope", self.slope))

    def _shape(self, place: Placement) -> Shape:
        return Even(None if self.slope == 0 else self.slope, sunlit=bool(self.sunlit))


@dataclass(frozen=True, eq=False)
class ParticleBackground(Component):
    """Particle events, which no mirror focuses. Unpolarized by default.

    A column of particle probabilities p (``BG_PROB`` or ``BG_CHAR``) multiplies its density by
    p/(1 − p). Its `spectrum` is one of counts, and its `polarization` has no modulation factor.

    `Component` describes its attributes. A default fit adds one if the files have such a column,
    and frees its q and u if at least 500 events are more likely particles than not.
    """

    name: str = "particles"
    _: KW_ONLY
    polarization: Law = None

    def _shape(self, place: Placement) -> Shape:
        return Even(particles=True)


def check_pair(name: str, pair: Any) -> tuple[Value, Value]:
    """`pair` as (west, north), each a number or a `Parameter`."""
    try:
        west, north = pair
    except (TypeError, ValueError):
        raise InputError(f"{name} is {pair!r}: give (west, north) in arcsec") from None
    return check_value(name, in_unit(west, "arcsec")), check_value(name, in_unit(north, "arcsec"))
