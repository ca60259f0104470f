"""The flux-weighted polarization of a region, with or without the prior there.

A prior that suits the whole map shrinks a compact feature. So the region can get a uniform (q, u)
of its own, with a flat prior, on top of the map. The rest of the map stays marginalized.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxleak.infer.ellipses import LEAKAGE_KEYS, Ellipse
from jaxleak.infer.maps import ratio
from jaxleak.jobs.extract.cells import Cells
from jaxleak.jobs.extract.files import Stored

Direction = Float[np.ndarray, "2 sy sx"]
"""(cos 2φ, sin 2φ) of the angle along which q is summed; zero outside the region."""


class RegionMean(dict[str, float]):
    """A region's mean polarization, as a dictionary whose keys are also attributes.

    The keys are ``q u q_err u_err qu_cov pd pd_err pa pa_err significance significance_stat``.
    Errors are 1σ, `pa` is in degrees, and significances are in Gaussian σ. For an observation,
    ``q_leak u_leak`` are the leakage that was removed, and ``q_sys u_sys`` its systematic errors,
    which only `significance` includes. With slopes in energy, ``q_slope u_slope`` and their
    ``_err`` follow, per keV, and q and u are those at the pivot. The attributes from `degree` to
    `angle_err` are as in `Extraction`, with angles in radians.
    """

    def __init__(self, row: Mapping[str, float]) -> None:
        super().__init__(row)

    def __getattr__(self, name: str) -> float:
        if name in self:
            return self[name]
        if name.startswith("_") or not hasattr(Ellipse, name) or callable(getattr(Ellipse, name)):
            raise AttributeError(f"a region's mean has no attribute {name!r}")
        return float(getattr(Ellipse(*(np.array(self[key]) for key in Ellipse._fields)), name))


def region_mean(stored: Stored, direction: Direction, share: float, free: bool) -> RegionMean:
    """The mean per `share` of the flux; if `free`, with no prior on it."""
    posterior, cells, (cos, sin) = *stored[:2], direction
    like, inside = posterior.mean, np.hypot(*direction) > 0
    # The (q, u) of a unit of polarization along the direction, and at 45° to it, in each field.
    patterns = np.array([[cos, sin], [-sin, cos]])
    patterns = np.einsum("fg,cayx->fcagyx", np.eye(like.shape[1]), patterns)
    intensity = np.asarray(cells.intensity)
    fluxes = np.concatenate(patterns) * intensity
    weights = np.array([cells.weights(one, like) for one in fluxes])
    # The unknowns that give the region's own flux a unit of each pattern.
    corners = Cells(cells.extended, cells.spikes, cells.factor, cells.shape)
    whole = np.asarray(corners.weights(np.broadcast_to(intensity, fluxes.shape[1:]), like))
    shifts = ratio(np.array([corners.weights(one, like) for one in fluxes]), whole)
    if free and (own := cells.freed(inside, posterior.variances)) is not posterior.variances:
        posterior = replace(posterior, variances=own)
    flux = np.sum(intensity * inside)
    mean, covariance, gain = posterior.sums(weights / flux, shifts if free else None)
    return RegionMean(
        measurement(mean / share, covariance / share**2, gain / share, stored.leakage)
    )


def measurement(
    mean: np.ndarray, covariance: np.ndarray, gain: np.ndarray, leakage: np.ndarray
) -> dict[str, float]:
    """A summary's row, from the `Posterior.sums` of q and u, and then of any slopes of theirs."""
    effects, keys = np.tensordot(leakage, gain[:2], ([1, 2], [1, 2])), {}
    if len(effects):
        keys = dict(zip(LEAKAGE_KEYS, [*effects[0], *np.hypot(*effects[1:])], strict=True))
    row = Ellipse.of(mean, covariance).row(keys)
    for name, value, variance in zip("qu", mean[2:], covariance.diagonal()[2:], strict=False):
        row |= {f"{name}_slope": float(value), f"{name}_slope_err": float(variance**0.5)}
    return row
