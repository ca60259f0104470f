"""Degree, angle and significance of a measured (q, u), or of maps of them, on the host."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import i0e, ndtri

from jaxleak.infer.maps import significance

_TINY = 1e-30
_HELD = 1e-12  # an error below this is that of a value that was held fixed

LEAKAGE_KEYS = ("q_leak", "u_leak", "q_sys", "u_sys")
Leakage = Mapping[str, Any]
"""The leakage that was removed, ``q_leak`` and ``u_leak``; its errors ``q_sys`` and ``u_sys``."""


def systematic_shift(leakage: Leakage | None) -> np.ndarray:
    """How q and u (the last axis) move together with 1σ of the leakage's size."""
    q, u, q_sys, u_sys = _values_of(leakage)
    return np.stack([np.sign(q) * q_sys, np.sign(u) * u_sys], -1)


def _values_of(leakage: Leakage | None) -> list[np.ndarray]:
    return [np.nan_to_num(np.array((leakage or {}).get(key), float)) for key in LEAKAGE_KEYS]


class Ellipse(NamedTuple):
    """q and u with their errors. Angles are radians, and errors are to first order.

    If just one of the two errors is zero or NaN, that Stokes parameter was held fixed. The
    significance, the upper limit and the MDP are then those of one degree of freedom.
    """

    q: np.ndarray
    u: np.ndarray
    q_err: np.ndarray
    u_err: np.ndarray
    qu_cov: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> Self:
        """From arrays of shape (2, ...) and (2, 2, ...)."""
        q_err, u_err = (np.sqrt(np.maximum(covariance[n, n], _TINY)) for n in (0, 1))
        return cls(mean[0], mean[1], q_err, u_err, covariance[0, 1])

    @property
    def degree(self) -> np.ndarray:
        return np.hypot(self.q, self.u)

    @property
    def angle(self) -> np.ndarray:
        return np.arctan2(self.u, self.q) / 2

    @property
    def degree_err(self) -> np.ndarray:
        return self._spread(2 * self.angle)

    @property
    def angle_err(self) -> np.ndarray:
        return np.minimum(self._across / (2 * self.degree + _TINY), np.pi / 2)

    @property
    def degree_debiased(self) -> np.ndarray:
        """The modified asymptotic estimator of Plaszczynski et al. (2014)."""
        ratio = (self.degree / self._across) ** 2 + _TINY
        return self.degree * (1 + np.expm1(-ratio) / (2 * ratio))

    @property
    def significance(self) -> np.ndarray:
        """The distance from zero, as the two-sided Gaussian σ of the same probability."""
        q_err, u_err, qu_cov = self._errors
        correlation = qu_cov / (q_err * u_err)
        q, u = self.q / q_err, self.u / u_err
        whitened = np.array([q, (u - correlation * q) / np.sqrt(1 - correlation**2)])
        alone = np.abs(np.where(self._held[0], u, q))
        return np.where(self._held.any(0), alone, significance(whitened, np.ones(())))

    @property
    def mdp99(self) -> np.ndarray:
        """The degree that an unpolarized source exceeds in one measurement of a hundred."""
        factor = np.where(self._held.any(0), ndtri(0.995), np.sqrt(np.log(100)))
        return factor * np.hypot(*self._errors[:2])

    def with_systematics(self, leakage: Leakage | None) -> Self:
        """The same q and u, with the systematic error of the `leakage` added to the covariance.

        An error in the scales (a, b) changes the size of the leakage and hardly its angle, so
        those of q and u are fully correlated. Missing values count as zero.
        """
        q, u, *errors = _values_of(leakage)
        q_sys, u_sys = (error * ~held for error, held in zip(errors, self._held, strict=True))
        return self._replace(
            q_err=np.hypot(self.q_err, q_sys),
            u_err=np.hypot(self.u_err, u_sys),
            qu_cov=self.qu_cov + np.sign(q * u) * q_sys * u_sys,
        )

    def upper_limit(self, confidence: float = 0.99) -> np.ndarray:
        """The degree below which the truth lies, for flat priors on the angle and the degree.

        The prior ends at 1. The error is taken to be that of the ellipse's long axis.
        """
        q_err, u_err, qu_cov = self._errors
        spread = np.hypot((q_err**2 - u_err**2) / 2, qu_cov)
        sigma = np.sqrt((q_err**2 + u_err**2) / 2 + spread)[..., None]
        measured = self.degree[..., None] / sigma
        true = np.minimum(measured + 6, 1 / sigma) * np.linspace(0, 1, 257)
        # The likelihood is averaged over all angles, or over the two signs of one parameter.
        signs, angles = 1 + np.exp(-2 * true * measured), i0e(true * measured)
        log = np.log(np.where(self._held[..., None].any(0), signs, angles))
        log -= (true - measured) ** 2 / 2
        density = np.exp(log - log.max(-1, keepdims=True))
        steps = density[..., 1:] + density[..., :-1]
        steps /= steps.sum(-1, keepdims=True) + _TINY
        below = np.clip((confidence - steps.cumsum(-1)) / (steps + _TINY) + 1, 0, 1)
        return (sigma * true)[..., 1] * below.sum(-1)

    def columns(self, leakage: Leakage | None = None) -> dict[str, np.ndarray]:
        """The measurements, and the `leakage`, as columns of a table. The angle is in degrees.

        ``significance`` includes the systematic error, and ``significance_stat`` does not.
        """
        values = self._asdict() | {"pd": self.degree, "pd_err": self.degree_err}
        values |= {"pa": np.degrees(self.angle), "pa_err": np.degrees(self.angle_err)}
        values["significance"] = self.with_systematics(leakage).significance
        values["significance_stat"] = self.significance
        return values | {key: leakage[key] for key in LEAKAGE_KEYS if leakage and key in leakage}

    def row(self, leakage: Leakage | None = None) -> dict[str, float]:
        """One measurement as a row of a summary, with the keys of `columns`."""
        return {name: float(value) for name, value in self.columns(leakage).items()}

    @property
    def _held(self) -> np.ndarray:
        """Whether q, and whether u, is held while the other is measured."""
        free = np.greater(np.broadcast_arrays(self.q_err, self.u_err), _HELD)
        return ~free & free[::-1]

    @property
    def _errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`q_err`, `u_err` and `qu_cov`, with next to zero for what is held."""
        q, u = self._held
        errors = np.where(q, _HELD, self.q_err), np.where(u, _HELD, self.u_err)
        return *errors, np.where(q | u, 0.0, self.qu_cov)

    @property
    def _across(self) -> np.ndarray:
        return self._spread(2 * self.angle + np.pi / 2)

    def _spread(self, direction: np.ndarray) -> np.ndarray:
        cos, sin = np.cos(direction), np.sin(direction)
        q_err, u_err, qu_cov = self._errors
        return np.sqrt((cos * q_err) ** 2 + (sin * u_err) ** 2 + 2 * cos * sin * qu_cov)


def within_unit_disc(stokes: np.ndarray) -> np.ndarray:
    """(q, u) along the first axis, shortened where the degree would exceed 1."""
    return stokes / np.maximum(np.hypot(*stokes) * (1 + 1e-7), 1)
