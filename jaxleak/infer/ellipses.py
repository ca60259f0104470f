"""Degree, angle and significance of a measured (q, u), or of maps of them, on the host."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import i0e

from jaxleak.infer.maps import significance

_TINY = 1e-30


class Ellipse(NamedTuple):
    """q and u with their errors. Angles are radians, and errors are to first order."""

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
        correlation = self.qu_cov / (self.q_err * self.u_err)
        q, u = self.q / self.q_err, self.u / self.u_err
        whitened = np.array([q, (u - correlation * q) / np.sqrt(1 - correlation**2)])
        return significance(whitened, np.ones(()))

    def upper_limit(self, confidence: float = 0.99) -> np.ndarray:
        """The degree below which the truth lies, for flat priors on the angle and the degree.

        The prior ends at 1. The error is taken to be that of the ellipse's long axis.
        """
        variances = self.q_err**2, self.u_err**2
        spread = np.hypot(np.subtract(*variances) / 2, self.qu_cov)
        sigma = np.sqrt(np.add(*variances) / 2 + spread)[..., None]
        measured = self.degree[..., None] / sigma
        true = np.minimum(measured + 6, 1 / sigma) * np.linspace(0, 1, 257)
        log = np.log(i0e(true * measured)) - (true - measured) ** 2 / 2
        density = np.exp(log - log.max(-1, keepdims=True))
        steps = density[..., 1:] + density[..., :-1]
        steps /= steps.sum(-1, keepdims=True) + _TINY
        below = np.clip((confidence - steps.cumsum(-1)) / (steps + _TINY) + 1, 0, 1)
        return (sigma * true)[..., 1] * below.sum(-1)

    def columns(self) -> dict[str, np.ndarray]:
        """The measurements as columns of a table, with the angle in degrees."""
        values = self._asdict() | {"pd": self.degree, "pd_err": self.degree_err}
        values |= {"pa": np.degrees(self.angle), "pa_err": np.degrees(self.angle_err)}
        return values | {"significance": self.significance}

    def row(self) -> dict[str, float]:
        """One measurement as a row of a summary."""
        return {name: float(value) for name, value in self.columns().items()}

    @property
    def _across(self) -> np.ndarray:
        return self._spread(2 * self.angle + np.pi / 2)

    def _spread(self, direction: np.ndarray) -> np.ndarray:
        cos, sin = np.cos(direction), np.sin(direction)
        return np.sqrt(
            (cos * self.q_err) ** 2 + (sin * self.u_err) ** 2 + 2 * cos * sin * self.qu_cov
        )


def within_unit_disc(stokes: np.ndarray) -> np.ndarray:
    """(q, u) along the first axis, shortened where the degree would exceed 1."""
    return stokes / np.maximum(np.hypot(*stokes) * (1 + 1e-7), 1)
