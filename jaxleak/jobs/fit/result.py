"""The result of an unbinned fit."""

import html
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.infer.devices import is_writer
from jaxleak.infer.ellipses import Ellipse, Leakage
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.events.sums import Place, free_laws
from jaxleak.infer.fitted import LikelihoodFit, Ranges
from jaxleak.io.mission import warn
from jaxleak.io.products import Product, write_product
from jaxleak.io.sky import Center
from jaxleak.jobs.fit.maximum import places_of
from jaxleak.jobs.fit.systematics import Sensitivity
from jaxleak.jobs.fit.trials import after_trials
from jaxleak.output import PathLike
from jaxleak.progress import stage
from jaxleak.summary import format_summary, plain

KIND, VERSION = "event-fit", 5

_DETECTED = 3.0  # σ
_OPEN = 1000.0  # the error of a q or u that the data leave open
_SYSTEMATICS = ("q_leak", "u_leak", "q_sys", "u_sys")
_STATISTICS = ("q", "q_err", "u", "u_err", "pd", "pd_err", "pa", "pa_err", "mdp99", "pd_upper99")
_SIGNIFICANCES = ("significance", "significance_stat")
_HEADLINE = _STATISTICS + _SIGNIFICANCES + _SYSTEMATICS
_LISTS = ("models", "model_parameters", "observations", "constancy")
_ARRAYS = {"COVARIANCE": "covariance", "LOSS": "history"}


class Polarization(NamedTuple):
    """A fitted polarization, already divided by the modulation factor.

    The errors of the degree and the angle are of first order, and hold above about 3σ. Below that,
    use `EventFit.contour`. If q or u was fixed, `significance` and `mdp99` are those of the other
    alone. If a parameter was searched for, they count the trials of the search. The property
    `significance_stat` has neither those trials nor the systematic error.

    Attributes:
        q: Q/I.
        q_err: The 1σ statistical error of q.
        u: U/I.
        u_err: The 1σ statistical error of u.
        qu_cov: The covariance of q and u.
        degree: The polarization degree, as a fraction.
        degree_err: Its 1σ error.
        angle: The position angle, in radians from north through east.
        angle_err: Its 1σ error, in radians.
        significance: The chance of so high a degree from an unpolarized source, in two-sided
            Gaussian σ. It includes the systematic error of the leakage.
        mdp99: The degree that an unpolarized source exceeds once in a hundred fits.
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

    @classmethod
    def of(cls, ellipse: Ellipse, leakage: Leakage | None = None) -> Self:
        """From a fitted q and u, and the systematic error of their `leakage`."""
        found = cls(*(float(getattr(ellipse, name)) for name in cls._fields))
        return found._replace(significance=float(ellipse.with_systematics(leakage).significance))

    @property
    def significance_stat(self) -> float:
        """The significance from the statistical errors alone, in two-sided Gaussian σ."""
        return float(Ellipse(*(getattr(self, name) for name in Ellipse._fields)).significance)


def with_units(rows: list[dict[str, Any]], units: Mapping[str, str]) -> list[dict[str, Any]]:
    """Rows of parameters with a `unit`. Angles are turned into degrees."""
    return [
        row | {key: math.degrees(row[key]) for key in ("value", "value_err")} | {"unit": "deg"}
        if units.get(row["name"]) == "rad"
        else row | {"unit": units.get(row["name"])}
        for row in rows
    ]


@dataclass(frozen=True, eq=False, repr=False)
class EventFit(LikelihoodFit):
    """The result of `fit_events`. It has all that a `LikelihoodFit` has, and:

    Attributes:
        stokes: For each component or region with a free q and u, the names of those parameters.
            If one of the two was fixed, its value stands in place of its name.
        angles: The parameters that are angles, which summaries and files give in degrees.
        center: The (ra, dec) of the circle of events, in degrees.
        radius: Its radius in arcsec.
        segments: For each segment its label, detector, counts, blur, stretch, and the (ra, dec) at
            which it sees the first source.
        provenance: The files, cuts and model.
        data: The `EventData` for `event_log_likelihood` and samplers. A loaded result has None.
        origin: The (ra, dec) from which positions and offsets count: the one that was given, or
            for a source that was found, the header's.
        misfit: How far the maps of the events contradict the fitted model, in Gaussian σ. None in
            a file before 0.3.0.
        models: With `compare`, a row for each polarization model: its `name`, `log_likelihood`,
            number of `parameters` and `log_evidence`. Its `log_bayes_factor`, `p_value` and
            `significance` compare it with the first, which is the simplest.
        model_parameters: The parameters of those models, with their errors and priors.
        observations: With several observations, a row for each source's q and u in each.
        constancy: For each source, the χ² test of whether those rows agree.
    """

    stokes: dict[str, tuple[Any, Any]]
    angles: tuple[str, ...]
    center: Center
    radius: float
    segments: list[dict[str, Any]]
    provenance: dict[str, Any]
    data: EventData | None = None
    origin: Center | None = None
    misfit: float | None = None
    _sensitivity: Sensitivity | dict[str, dict[str, float]] = field(default_factory=dict)
    _laws: dict[str, Place] = field(default_factory=dict)
    """For each source or region with a law: its term of the model, and its part of that."""
    _trials: dict[str, dict[str, float]] = field(default_factory=dict)
    """What `_after_trials` has found so far."""
    models: list[dict[str, Any]] = field(default_factory=list)
    model_parameters: list[dict[str, Any]] = field(default_factory=list)
    observations: list[dict[str, Any]] = field(default_factory=list)
    constancy: list[dict[str, Any]] = field(default_factory=list)

    @cached_property
    def systematics(self) -> dict[str, dict[str, float]]:
        """For each of `stokes`: the leakage that the model removed, and the systematic error.

        ``q_leak`` is how much higher q would be with no leakage in the model, and ``q_sys`` its
        error from that of the scales (a, b); u likewise. They are computed when first asked for.
        """
        known = self._sensitivity
        return known if isinstance(known, dict) else known.rows(self, self.stokes)

    def polarization(self, name: str | None = None) -> Polarization:
        """Return the `Polarization` of one component.

        Args:
            name: A component, a region as ``"component.region"``, or a spectral part likewise. By
                default it is the first source.
        """
        found = Polarization.of(self._ellipse(name), self._leakage(name))
        return found._replace(**self._after_trials(name or next(iter(self.stokes))))

    def _after_trials(self, name: str) -> dict[str, float]:
        """The significance and the MDP, if the law of `name` has a parameter that was searched."""
        if name not in self._trials and self.data and (law := self._searched.get(name)):
            found = self.stokes[name], self._ellipse(name), self._leakage(name)
            with stage("Counting the trials of the search"):
                self._trials[name] = after_trials(self.data, self.values, law, *found)
            if (sigma := self._trials[name]["significance"]) < _DETECTED:
                warn(
                    f"the search in the polarization model of {name} found only {sigma:.1f} sigma "
                    "after trials, so its best values and their errors may be those of noise: "
                    "quote the upper limit and the MDP"
                )
        return self._trials.get(name, {})

    @cached_property
    def _searched(self) -> dict[str, Place]:
        """Those of `_laws` that have a parameter that was searched for."""
        if self.data is None:
            return {}
        problem, searched = self.data._problem, Ranges.of(self.data.parameters).searched
        return {
            name: (c, part)
            for name, (c, part) in self._laws.items()
            if (c, part) in free_laws(problem.model)
            if searched[
                places_of(problem, problem.model.terms[c].polarizations[part], len(searched))
            ].any()
        }

    def _leakage(self, name: str | None) -> Leakage | None:
        """What `significance` includes. Files before 0.3.0 keep their statistical one."""
        return (
            None if self.misfit is None else self.systematics.get(name or next(iter(self.stokes)))
        )

    @property
    def q(self) -> float:
        """The first source's Q/I, already divided by μ."""
        return float(self._ellipse(None).q)

    @property
    def u(self) -> float:
        """The first source's U/I, already divided by μ."""
        return float(self._ellipse(None).u)

    @property
    def q_err(self) -> float:
        """The 1σ statistical error of `q`."""
        return float(self._ellipse(None).q_err)

    @property
    def u_err(self) -> float:
        """The 1σ statistical error of `u`."""
        return float(self._ellipse(None).u_err)

    def contour(
        self, confidence: float = 0.6827, name: str | None = None
    ) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
        """Return the edge of the joint confidence region of q and u.

        Args:
            confidence: The probability inside the region, as a fraction.
            name: The component, as for `polarization`.

        Returns:
            The degree (a fraction) and the position angle (radians) at points along the edge.
        """
        if not 0 < confidence < 1:
            raise InputError(f"the confidence is {confidence}: give a share, such as 0.9")
        best, covariance = self._gaussian(name)
        if not (np.isfinite(covariance).all() and np.linalg.det(covariance) > 0):
            raise InputError(
                "the data leave this polarization open, or q or u was fixed: it has no contour"
            )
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
        pair, covariance = self.stokes[name], np.zeros((2, 2))
        free = [isinstance(one, str) for one in pair]
        covariance[np.ix_(free, free)] = self.covariance_of(*itertools.compress(pair, free))
        return [self.values.get(one, one) for one in pair], covariance

    def parameter_rows(self) -> list[dict[str, Any]]:
        units = self.provenance.get("units", {}) | dict.fromkeys(self.angles, "rad")
        return with_units(super().parameter_rows(), units)

    def _polarization_rows(self) -> list[dict[str, Any]]:
        rows = []
        for name in self.stokes:
            found, leakage = self._ellipse(name), self._leakage(name)
            row: dict[str, Any] = {"name": name} | found.row(leakage)
            row |= {"mdp99": float(found.mdp99), "pd_upper99": math.nan}
            row |= self.systematics.get(name, {}) | self._after_trials(name)
            if row["significance"] < _DETECTED:
                row["pd_upper99"] = float(found.with_systematics(leakage).upper_limit())
            rows.append(row)
        return rows

    def summary(self) -> dict[str, Any]:
        """Return the dictionary that ``--json`` prints. It begins with the first source."""
        rows = self._polarization_rows()
        first = {key: rows[0].get(key) if rows else None for key in _HEADLINE}
        return plain(
            {"converged": self.converged, "misfit": self.misfit}
            | first
            | {
                "polarization": rows,
                "parameters": self.parameter_rows(),
                "segments": self.segments,
                "counts": sum(segment["counts"] for segment in self.segments),
                "radius": self.radius,
                "origin": self.origin,
                "epoch": self.provenance.get("epoch"),
                "log_likelihood": round(self.log_likelihood, 2),
                "hessian_ok": self.hessian_ok,
                "at_bound": self.at_bound or None,
            }
            | {key: rows for key in _LISTS if (rows := getattr(self, key))}
        )

    def __repr__(self) -> str:
        shown = {k: v for k, v in self.summary().items() if k not in _HEADLINE}
        return format_summary(shown, "EventFit")

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the result as a FITS file, which `jaxleak.load` reads.

        It has the tables PARAMETERS and POLARIZATION and the array COVARIANCE, with angles in
        degrees. Of several processes, only the first writes.

        Args:
            path: The file to write.
            overwrite: Whether to replace an existing file.
        """
        if not is_writer():
            return
        rows = {"PARAMETERS": self.parameter_rows(), "POLARIZATION": self._polarization_rows()}
        tables = {
            name: {key: ["" if r[key] is None else r[key] for r in own] for key in own[0]}
            for name, own in rows.items()
            if own
        }
        names = [f.name for f in fields(self) if f.name != "data" and not f.name.startswith("_")]
        meta = {name: getattr(self, name) for name in (*names, "systematics")}
        meta["after_trials"] = self._trials
        arrays = {key: meta.pop(name) for key, name in _ARRAYS.items()}
        arrays["COVARIANCE"] = arrays["COVARIANCE"] * self._in_degrees
        write_product(
            path, KIND, VERSION, arrays=arrays, tables=tables, meta=meta, overwrite=overwrite
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        kept: dict[str, Any] = dict(product.meta)
        kept |= {name: product.arrays[key] for key, name in _ARRAYS.items()}
        kept.setdefault("origin", kept["center"])
        kept |= {name: tuple(kept[name]) for name in ("at_bound", "angles", "center", "origin")}
        kept["stokes"] = {name: tuple(pair) for name, pair in kept["stokes"].items()}
        kept["values"] = {n: np.array(v) if np.ndim(v) else v for n, v in kept["values"].items()}
        kept["_sensitivity"] = kept.pop("systematics", {})
        kept["_trials"] = kept.pop("after_trials", {})
        return cls(**kept | {"covariance": kept["covariance"] / cls(**kept)._in_degrees})

    @property
    def _in_degrees(self) -> np.ndarray:
        """The factors that give the covariance of angles in degrees."""
        factors = [math.degrees(1) if name in self.angles else 1.0 for name in self._covered.labels]
        return np.outer(factors, factors)
