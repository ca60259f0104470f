"""The unbinned fit of an observation, and its result."""

import html
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError, JaxleakWarning
from jaxleak.field.alignment import WIDE_BLUR
from jaxleak.infer.components import Component, PointSource, is_source
from jaxleak.infer.devices import is_writer
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.events.densities import bind
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.formula import Parameter, Value
from jaxleak.infer.laws import angle_keywords
from jaxleak.infer.maximum import LikelihoodFit
from jaxleak.infer.slots import polarization_laws
from jaxleak.io.products import Product, write_product
from jaxleak.io.sky import Center, to_offsets, to_sky
from jaxleak.jobs.fit.maximum import fit_event_data
from jaxleak.jobs.fit.prepare import FREE_OFFSET, Prepared, prepare
from jaxleak.output import PathLike
from jaxleak.progress import stage
from jaxleak.summary import format_summary, plain

KIND, VERSION = "event-fit", 1

_OPEN = 1000.0  # the error of a q or u that the data leave open
_MOVED = 1.0  # arcsec
_HEADLINE = ("q", "q_err", "u", "u_err", "pd", "pd_err", "pa", "pa_err", "significance", "mdp99")
_ARRAYS = {"COVARIANCE": "covariance", "LOSS": "history"}


class Polarization(NamedTuple):
    """A fitted (q, u), already divided by μ. The angle is in radians, from north through east.

    The errors of degree and angle are linear ones, good above about 3σ; below, use the contours.
    `mdp99` is the degree that an unpolarized source exceeds once in a hundred fits, and
    `significance` the chance of so high a degree from one, in two-sided Gaussian σ.
    """

    q: float
    q_err: float
    u: float
    u_err: float
    qu_cov: float
    degree: float
    degree_err: float
    angle: float
    angle_err: float
    significance: float
    mdp99: float


@dataclass(frozen=True, eq=False, repr=False)
class EventFit(LikelihoodFit):
    """The result of `fit_events`. It has all that a `LikelihoodFit` has, and:

    Attributes:
        stokes: For each component or region with a free q and u, the names of those parameters.
        angles: The parameters that are angles, which summaries and files give in degrees.
        center: (ra, dec) of the circle of events, from which positions and offsets count.
        radius: Its radius in arcsec.
        segments: For each segment its label, detector, counts, blur, and the (ra, dec) at which
            it sees the first source.
        provenance: The files, cuts and model.
        data: For `event_log_likelihood` and samplers. A loaded result has None.
    """

    stokes: dict[str, tuple[str, str]]
    angles: tuple[str, ...]
    center: Center
    radius: float
    segments: list[dict[str, Any]]
    provenance: dict[str, Any]
    data: EventData | None = None

    def polarization(self, name: str | None = None) -> Polarization:
        """The polarization of a component, or a region ``"component.region"``; else the first."""
        ellipse = self._ellipse(name)
        values = {key: float(getattr(ellipse, key)) for key in Polarization._fields[:-1]}
        variance = ellipse.q_err**2 + ellipse.u_err**2
        return Polarization(**values, mdp99=math.sqrt(math.log(100) * variance))

    @property
    def q(self) -> float:
        return self.polarization().q

    @property
    def u(self) -> float:
        return self.polarization().u

    @property
    def q_err(self) -> float:
        return self.polarization().q_err

    @property
    def u_err(self) -> float:
        return self.polarization().u_err

    def contour(
        self, confidence: float = 0.6827, name: str | None = None
    ) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
        """Degree and angle (radians) along the edge of the joint confidence region of q and u."""
        if not 0 < confidence < 1:
            raise InputError(f"the confidence is {confidence}: give a share, such as 0.9")
        best, covariance = self._gaussian(name)
        if not np.isfinite(covariance).all():
            raise InputError("the data leave this polarization open: it has no contour")
        turn = np.linspace(0, 2 * np.pi, 361)
        circle = math.sqrt(-2 * math.log1p(-confidence)) * np.array([np.cos(turn), np.sin(turn)])
        q, u = np.array(best)[:, None] + np.linalg.cholesky(covariance) @ circle
        return np.hypot(q, u), np.arctan2(u, q) / 2

    def _ellipse(self, name: str | None) -> Ellipse:
        best, covariance = self._gaussian(name)
        # An infinite error would make NaN of what is derived from it.
        return Ellipse.of(np.array(best), np.minimum(covariance, _OPEN**2))

    def _gaussian(self, name: str | None) -> tuple[list[float], np.ndarray]:
        name = next(iter(self.stokes), "any component") if name is None else name
        if name not in self.stokes:
            cure = f"choose from {', '.join(self.stokes)}" if self.stokes else "read `values`"
            raise InputError(f"no q and u were fitted for {name}: {cure}")
        return [self.values[n] for n in self.stokes[name]], self.covariance_of(*self.stokes[name])

    def parameter_rows(self) -> list[dict[str, Any]]:
        return [
            row | {k: math.degrees(row[k]) for k in ("value", "value_err")} | {"unit": "deg"}
            if row["name"] in self.angles
            else row | {"unit": None}
            for row in super().parameter_rows()
        ]

    def _polarization_rows(self) -> list[dict[str, Any]]:
        return [
            {"name": name} | self._ellipse(name).row() | {"mdp99": self.polarization(name).mdp99}
            for name in self.stokes
        ]

    def summary(self) -> dict[str, Any]:
        """The result as JSON can hold it. It begins with the first row of `polarization`."""
        rows = self._polarization_rows()
        first = {key: rows[0][key] if rows else None for key in _HEADLINE}
        return plain(
            {"converged": self.converged}
            | first
            | {
                "polarization": rows,
                "parameters": self.parameter_rows(),
                "segments": self.segments,
                "counts": sum(segment["counts"] for segment in self.segments),
                "radius": self.radius,
                "log_likelihood": round(self.log_likelihood, 2),
                "hessian_ok": self.hessian_ok,
                "at_bound": self.at_bound or None,
            }
        )

    def __repr__(self) -> str:
        shown = {k: v for k, v in self.summary().items() if k not in _HEADLINE}
        return format_summary(shown, "EventFit")

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the tables PARAMETERS and POLARIZATION, and COVARIANCE, as FITS.

        Of several processes, only the first writes.
        """
        if not is_writer():
            return
        rows = {"PARAMETERS": self.parameter_rows(), "POLARIZATION": self._polarization_rows()}
        tables = {
            name: {key: ["" if r[key] is None else r[key] for r in own] for key in own[0]}
            for name, own in rows.items()
            if own
        }
        meta = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "data"}
        arrays = {key: meta.pop(name) for key, name in _ARRAYS.items()}
        arrays["COVARIANCE"] = arrays["COVARIANCE"] * _in_degrees(self.values, self.angles)
        write_product(
            path, KIND, VERSION, arrays=arrays, tables=tables, meta=meta, overwrite=overwrite
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        kept: dict[str, Any] = dict(product.meta)
        kept |= {name: product.arrays[key] for key, name in _ARRAYS.items()}
        kept |= {name: tuple(kept[name]) for name in ("at_bound", "angles", "center")}
        kept["stokes"] = {name: tuple(pair) for name, pair in kept["stokes"].items()}
        kept["covariance"] = kept["covariance"] / _in_degrees(kept["values"], kept["angles"])
        return cls(**kept)


def _in_degrees(names: Any, angles: Sequence[str]) -> np.ndarray:
    factors = [math.degrees(1) if name in angles else 1.0 for name in names]
    return np.outer(factors, factors)


def fit_events(
    observation: Any,
    components: Sequence[Component] | None = None,
    *,
    center: Center | None = None,
    radius: float | None = None,
    band: tuple[float, float] | None = None,
    psf: Any = "compact",
    model: str = "taylor",
    scale: Any = None,
    offset: tuple[Value, Value] = FREE_OFFSET,
    blur: float | None = None,
    point_radius: float = 4.0,
    epoch: float | None = None,
) -> EventFit:
    """Fit a field to the events themselves, with leakage. No starting guess is needed.

    The arguments are those of `prepare_events`.
    """
    options = {"center": center, "radius": radius, "band": band, "psf": psf, "model": model}
    options |= {"scale": scale, "offset": offset, "blur": blur, "point_radius": point_radius}
    return fit_field_events(observation, components, epoch=epoch, **options)


def fit_field_events(
    observation: Any, components: Sequence[Component] | None, **options: Any
) -> EventFit:
    """`fit_events`, with any option of `prepare`."""
    prepared = prepare(observation, components, **options)
    with stage("Fitting"):
        best = fit_event_data(prepared.data)
    # Spectra and blur were measured with each source at its start: if that was off, do it again.
    if field := _moved(prepared, best):
        circle: dict[str, Any] = {
            "center": prepared.center,
            "radius": prepared.radius,
            "add_particles": False,
        }
        prepared = prepare(observation, field, **options | circle)
        with stage("Fitting"):
            best = fit_event_data(prepared.data)
    return _result(prepared, best)


def _moved(prepared: Prepared, best: LikelihoodFit) -> list[Component] | None:
    """The components with their positions starting where the fit ended, if that is far."""
    field, steps = [], [0.0]
    for component in prepared.components:
        if isinstance(component, PointSource):
            position: Any = list(component.position)
            for axis, value in enumerate(component.position):
                name = getattr(value, "name", None) or f"{component.name}.{('west', 'north')[axis]}"
                if isinstance(value, Parameter) and name in best.values:
                    steps.append(best.values[name] - prepared.data.start[name])
                    position[axis] = value.starting_at(value.guess + steps[-1])
            component = replace(component, position=position)
        field.append(component)
    return field if np.abs(steps).max() > _MOVED else None


def _result(prepared: Prepared, best: LikelihoodFit) -> EventFit:
    labels = [segment["label"] for segment in prepared.segments]
    stokes, angles = dict[str, tuple[str, str]](), list[str]()
    for component in sorted(prepared.components, key=lambda c: not is_source(c)):
        for prefix, law in polarization_laws(component).items():
            names = {
                key: _names(f"{prefix}.{key}", value, labels)
                for key, value in (law.parameters if law else {}).items()
            }
            angles += [name for key in angle_keywords(law) for name in names[key]]
            for q, u in zip(names.get("q", ()), names.get("u", ()), strict=False):
                if (q, u) not in stokes.values():
                    stokes[prefix + "".join(q.partition("[")[1:])] = q, u
    rows = [row | _position(prepared, best, s) for s, row in enumerate(prepared.segments)]
    fit = EventFit(
        **vars(best),
        stokes=stokes,
        angles=tuple(angles),
        center=prepared.center,
        radius=prepared.radius,
        segments=rows,
        provenance=plain(prepared.provenance),
        data=prepared.data,
    )
    _warn(fit, [c for c in prepared.components if is_source(c)], labels)
    return fit


def _names(default: str, value: Any, labels: Sequence[str]) -> list[str]:
    """The names under which `value` was fitted."""
    if not isinstance(value, Parameter) or value.lower == value.upper:
        return []
    name = value.name or default
    return [f"{name}[{label}]" for label in labels] if value.per_segment else [name]


def _position(prepared: Prepared, best: LikelihoodFit, segment: int) -> dict[str, float]:
    """Where a segment sees the first source, or the centre of its image."""
    problem, sources = prepared.data._problem, list(map(is_source, prepared.components))
    if not any(sources):
        return {}
    first = sources.index(True)
    theta = np.append(list(best.values.values()), 0.0)[np.asarray(problem.index)[segment]]
    source, model = prepared.components[first], bind(jax.device_get(problem.model), theta)
    place = np.array(model.place(model.terms[first]), float)
    if isinstance(source, PointSource) and source.ra is not None and source.dec is not None:
        place += to_offsets(source.ra, source.dec, prepared.center)
    ra, dec = to_sky(place[0], place[1], prepared.center)
    return {"ra": float(ra), "dec": float(dec)}


def _warn(fit: EventFit, sources: Sequence[Component], labels: Sequence[str]) -> None:
    notes = []
    if not fit.converged:
        notes.append("the fit did not converge: check the components, and bound their parameters")
    elif not fit.hessian_ok:
        unknown = ", ".join(name for name, error in fit.errors.items() if math.isinf(error))
        notes.append(f"the data do not determine {unknown}: fix or share some of these")
    # A background of zero is nothing to worry about.
    if bound := [name for name in fit.at_bound if ".counts" not in name]:
        notes.append(f"{', '.join(bound)} ended on a bound: sample the posterior for the errors")
    blur = max(segment["blur"] for segment in fit.segments)
    if blur > WIDE_BLUR and fit.provenance["blur"] is None:
        notes.append(
            f"the counts need a blur of {blur:.0f} arcsec, so the source is wider than its model, "
            "which biases q and u: give a sharp image of it (--intensity)"
        )
    for source in sources:
        if names := _names(f"{source.name}.counts", source.counts, labels):
            counts = sum(fit.values[name] for name in names)
            if not counts > 6 * math.sqrt(abs(fit.covariance_of(*names).sum())):
                notes.append(f"{source.name} is not clearly detected: check its position")
    for note in notes:
        warnings.warn(note, JaxleakWarning, stacklevel=5)
