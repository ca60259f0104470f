"""The free parameters of a fit as vectors, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.errors import InputError
from jaxleak.infer.formula import Numbers, Packing, Parameter, Value, check_value, guess

DENSE = 200
"""The most free numbers in arrays for which a fit takes the whole Hessian."""

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]


def split_parameters(
    parameters: Mapping[str, Value],
) -> tuple[dict[str, Parameter], dict[str, Numbers]]:
    """The free and the fixed ones."""
    values = {name: check_value(name, value) for name, value in parameters.items()}
    free = {n: v for n, v in values.items() if isinstance(v, Parameter) and v.lower < v.upper}
    if not free:
        raise InputError("no parameter is free: give at least one as a Parameter")
    return free, {name: guess(value) for name, value in values.items() if name not in free}


def is_large(parameters: Mapping[str, Parameter]) -> bool:
    """Whether the arrays hold too many numbers for a whole Hessian."""
    return sum(np.size(p.guess) for p in parameters.values() if p.shape) > DENSE


class Ranges(NamedTuple):
    """For each free number: its start, the limits that it may not pass, and its whole range."""

    start: Vector
    lower: Vector
    upper: Vector
    width: Vector
    searched: Bool[np.ndarray, " n"]

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter]) -> Self:
        rows = [(p.guess, *p.limits, p.upper - p.lower, p.searched) for p in parameters.values()]
        spread = Packing.of(parameters).spread
        return cls(
            *(spread(dict(zip(parameters, c, strict=True))) for c in zip(*rows, strict=True))
        )

    def at_bound(self, theta: Vector) -> Bool[np.ndarray, " n"]:
        return (theta <= self.lower) | (theta >= self.upper)


def named_values(parameters: Mapping[str, Parameter], theta: np.ndarray) -> dict[str, Any]:
    """The last axis of `theta` by name, each within its period. Single numbers are floats."""
    values = Packing.of(parameters).unpack(np.asarray(theta, float))
    return {n: parameters[n].wrapped(v if v.ndim else float(v)) for n, v in values.items()}


def names_where(parameters: Mapping[str, Parameter], mask: np.ndarray) -> tuple[str, ...]:
    """The parameters with any number for which `mask` holds."""
    return tuple(name for name, own in Packing.of(parameters).unpack(mask).items() if own.any())


def not_finite(parameters: Mapping[str, Parameter], theta: Vector) -> InputError:
    values = named_values(parameters, theta)
    place = ", ".join(f"{n}={v:.4g}" for n, v in values.items() if not np.ndim(v)) or "its start"
    return InputError(
        f"the likelihood or a derivative is not finite at {place}: bound the parameters so that "
        "every formula is defined"
    )


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodFit:
    """The maximum of a likelihood.

    Attributes:
        values: The best value of each free parameter, by name. Arrays keep their shape.
        covariance: The inverse of minus the Hessian, in the order of `values`. A parameter that
            the data leave open has an infinite variance. Arrays are flattened; with more than
            200 numbers in them they are left out, though their uncertainty is in the rest.
        log_likelihood: Its value at the maximum, without the priors.
        converged: Whether the fit came within 0.02σ of a maximum.
        at_bound: The parameters that ended on a bound. Their errors are not Gaussian.
        hessian_ok: Whether the Hessian is definite in all the other parameters. If it is not, those
            concerned have infinite errors.
        history: Minus the sum of the log-likelihood and the priors, after each step.
    """

    values: dict[str, Any]
    covariance: Matrix
    log_likelihood: float
    converged: bool
    at_bound: tuple[str, ...]
    hessian_ok: bool
    history: Float[np.ndarray, " steps"]

    @property
    def log_posterior(self) -> float:
        """The log-likelihood plus the priors at the maximum, by which maxima are compared."""
        return -float(self.history[-1])

    @property
    def _covered(self) -> Packing:
        """The parameters of `covariance`."""
        whole = Packing.of(self.values)
        if whole.size == len(self.covariance):
            return whole
        return Packing(tuple(item for item in whole.shapes if not item[1]))

    @property
    def errors(self) -> dict[str, Any]:
        """The 1σ error of each parameter, by name. It is NaN if `covariance` leaves it out."""
        known = self._covered.unpack(np.sqrt(np.diag(self.covariance)))
        errors = {n: known.get(n, np.full(np.shape(v), np.nan)) for n, v in self.values.items()}
        return {name: error if error.ndim else float(error) for name, error in errors.items()}

    def covariance_of(self, *names: str) -> Matrix:
        """Return the covariance matrix of the parameters with these `names`, in that order."""
        known = self._covered.places
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"{unknown[0]} was not fitted: choose from {', '.join(known)}")
        places = [place for name in names for place in known[name].flat]
        return self.covariance[np.ix_(places, places)]

    def parameter_rows(self) -> list[dict[str, Any]]:
        """A row for each number of `covariance`, as summaries have them."""
        covered, rows = self._covered, []
        values = [(n, float(x)) for n, _ in covered.shapes for x in np.ravel(self.values[n])]
        errors = np.sqrt(np.diag(self.covariance)).tolist()
        for label, (name, value), error in zip(covered.labels, values, errors, strict=True):
            note = None if np.isfinite(error) else "not constrained"
            if name in self.at_bound:
                note = "at a bound" if label == name else "some at a bound"
            rows.append({"name": label, "value": value, "value_err": error, "note": note})
        return rows

    def __repr__(self) -> str:
        cells = {
            r["name"]: f"{r['value']:.6g} +- {r['value_err']:.2g}  {r['note'] or ''}"
            for r in self.parameter_rows()
        }
        large = self.values.keys() - self._covered.places.keys()
        cells |= {name: f"an array of shape {self.values[name].shape}" for name in sorted(large)}
        rows = [f"  {name:<{max(map(len, cells))}}  {cell}" for name, cell in cells.items()]
        state = "converged" if self.converged else "NOT converged"
        title = f"LikelihoodFit: {state}, log-likelihood {self.log_likelihood:.2f}"
        return "\n".join([title, *(row.rstrip() for row in rows)])
