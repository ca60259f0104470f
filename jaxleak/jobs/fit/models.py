"""Several laws of polarization fitted to the same events: likelihoods, evidences and p-values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.events.nulls import (
    NULL_TRIALS,
    NullDistribution,
    draw_sums,
    mean_sums,
    simulated_fits,
)
from jaxleak.infer.events.sums import Scores, event_scores, free_laws, of_sums, stokes_sums
from jaxleak.infer.fitted import LikelihoodFit, Vector
from jaxleak.infer.formula import Parameter
from jaxleak.infer.laws import are_nested
from jaxleak.infer.maps import in_sigma, log_chi2_tail
from jaxleak.infer.tempering import log_occam_factor
from jaxleak.infer.terms import slots_in
from jaxleak.io.mission import warn
from jaxleak.jobs.fit.maximum import places_of

_TOLD_APART = 3.0  # the least Bayes factor that counts as evidence (Kass & Raftery 1995)


@dataclass(frozen=True)
class Candidate:
    """The fit of one law. `rows` are its parameters as summaries have them."""

    data: EventData
    fit: LikelihoodFit
    rows: list[dict[str, Any]]

    @cached_property
    def laws(self) -> list[Any]:
        terms = self.data._problem.model.terms
        return [law for term in terms if term.shape.resolved for law in term.polarizations]

    @cached_property
    def own(self) -> np.ndarray:
        """Which of the fit's numbers are those of the sources' polarization."""
        return places_of(self.data._problem, self.laws, self.data._packing.size)

    @cached_property
    def scores(self) -> Scores | None:
        chosen = free_laws(self.data._problem.model)
        return event_scores(self.data, self.fit.values, chosen) if chosen else None

    @property
    def summed(self) -> bool:
        """Whether Stokes sums can stand for the events. Not if a law changes a source's image."""
        return len(free_laws(self.data._problem.model)) == sum(map(bool, map(slots_in, self.laws)))

    def best(self) -> Vector:
        return self.data._packing.spread(self.fit.values)[self.own]


def compare_laws(
    candidates: Mapping[str, Candidate],
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """A row for each law, the simplest first; and a row for each of their parameters."""
    names = sorted(candidates, key=lambda name: candidates[name].own.sum())
    rows, parameters = list[dict[str, Any]](), list[dict[str, Any]]()
    for name, one in ((name, candidates[name]) for name in names):
        log_p = np.nan if name == names[0] else _log_p(candidates[names[0]], one)
        rows.append(
            {
                "name": name,
                "log_likelihood": round(one.fit.log_likelihood, 2),
                "parameters": int(one.own.sum()),
                "log_evidence": round(one.fit.log_likelihood + _log_occam_factor(one), 2),
                "p_value": float(np.exp(log_p)),
                "significance": float(in_sigma(log_p)),
                "converged": one.fit.converged,
            }
        )
        declared = [p for p in one.data.parameters.values() for _ in np.ndindex(p.shape)]
        for row, parameter, own in zip(one.rows, declared, one.own, strict=False):
            parameters += [{"model": name} | row | _prior(parameter, row["unit"])] if own else []
    for row in rows:
        row["log_bayes_factor"] = round(row["log_evidence"] - rows[0]["log_evidence"], 2)
    _warn(rows)
    return rows, parameters


def _log_p(simplest: Candidate, one: Candidate) -> float:
    """Of so high a likelihood ratio, if the simplest law is true with its fitted parameters."""
    statistic = 2 * (one.fit.log_likelihood - simplest.fit.log_likelihood)
    more = int(one.own.sum() - simplest.own.sum())
    if more and all(map(are_nested, simplest.laws, one.laws)):
        return log_chi2_tail(statistic, more)
    if not (one.scores and one.summed and simplest.summed):
        return np.nan
    sums, (model, *simple) = stokes_sums(one.scores, *filter(None, [simplest.scores]))
    mean = mean_sums(simple[0], simplest.best()) if simple else 0 * sums
    heights = simulated_fits(one.scores, model, mean, one.best(), NULL_TRIALS).log_likelihood
    if simplest.scores:
        fits = simulated_fits(simplest.scores, simple[0], mean, simplest.best(), NULL_TRIALS)
        heights -= fits.log_likelihood
    else:
        heights += [np.sum(draw_sums(mean, 0, n) ** 2, dtype=float) / 2 for n in range(NULL_TRIALS)]
    return NullDistribution(2 * heights, len(one.best())).log_p(statistic)


def _log_occam_factor(one: Candidate) -> float:
    """What integrating over the law's prior adds to the log-likelihood at the maximum.

    The other parameters add the same to every law, but for their correlation with the law's.
    """
    if not (one.scores and one.summed):
        return 0.0 if one.summed else np.nan
    sums, (model,) = stokes_sums(one.scores)
    covariance = one.fit.covariance
    known = np.isfinite(covariance.diagonal())
    law, rest, both = (
        np.linalg.slogdet(covariance[np.ix_(kept, kept)])[1]
        for kept in (known & one.own, known & ~one.own, known)
    )
    widening = (law + rest - both) / 2 if one.fit.hessian_ok else 0.0
    return log_occam_factor(of_sums, one.scores.parameters, (sums, model), one.best()) + widening


def _prior(parameter: Parameter, unit: str | None) -> dict[str, Any]:
    ends = np.array([parameter.lower, parameter.upper])
    low, high = np.degrees(ends) if unit == "deg" else ends
    return {"prior": "uniform" if parameter.prior is None else "given", "low": low, "high": high}


def _warn(rows: list[dict[str, Any]]) -> None:
    for row in rows:
        if not row["converged"]:
            warn(f"the fit of the model {row['name']} did not converge: bound its parameters")
        if np.isnan(row["log_evidence"]):
            warn(
                f"the model {row['name']} has no evidence: give each of its parameters both "
                "bounds, and let no polarization depend on position alone"
            )
    known = [row for row in rows if np.isfinite(row["log_evidence"])]
    ranked = sorted((-row["log_evidence"], row["name"]) for row in known)
    if len(ranked) > 1 and (factor := np.exp(min(ranked[1][0] - ranked[0][0], 9))) < _TOLD_APART:
        warn(
            f"the data cannot tell the model {ranked[0][1]} from {ranked[1][1]}, as the Bayes "
            f"factor is only {factor:.1f}: add events, or widen the span of time or energy"
        )
