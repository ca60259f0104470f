"""The flux-weighted polarization of a region, with or without the prior there.

A prior that suits the whole map shrinks a compact feature. So the region gets a uniform (q, u) of
its own, with a flat prior, on top of the map. That is one more pair of unknowns, and follows from
the posterior without it by Woodbury's identity. The rest of the map stays marginalized.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.maps import ratio
from jaxleak.jobs.extract.linear import Unknowns
from jaxleak.jobs.extract.posterior import Posterior, WhitenedResiduals
from jaxleak.jobs.extract.uncertainty import Errors, leakage_keys, symmetric

Direction = Float[np.ndarray, "2 sy sx"]
"""(cos 2φ, sin 2φ) of the angle along which q is summed; zero outside the region."""

_VAGUE = 30.0  # a prior width on the region's q and u, which only keeps them finite
_SAME = (0.5, 0.25)  # of a knot in the region, and of the region in the knot


class RegionMean(dict[str, float]):
    """A region's polarization, under the keys of the JSON and as attributes.

    The keys are ``q u q_err u_err qu_cov pd pd_err pa pa_err significance significance_stat``,
    with pa in degrees, and for an observation ``q_leak u_leak q_sys u_sys``. Further attributes
    are those of `Extraction`, from `degree` to `angle_err`, with angles in radians.
    """

    def __init__(self, row: Mapping[str, float]) -> None:
        super().__init__(row)

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray, leakage: Sequence[np.ndarray]) -> Self:
        """`leakage` is what each of `Errors.leakage` does to the mean."""
        keys = leakage_keys(np.array(leakage)) if leakage else {}
        return cls(Ellipse.of(mean, covariance).row(keys))

    def __getattr__(self, name: str) -> float:
        if name in self:
            return self[name]
        if name.startswith("_") or not hasattr(Ellipse, name) or callable(getattr(Ellipse, name)):
            raise AttributeError(f"a region's mean has no attribute {name!r}")
        return float(getattr(Ellipse(*(np.array(self[key]) for key in Ellipse._fields)), name))


def mean_under_prior(errors: Errors, direction: Direction, share: float) -> RegionMean:
    """The mean of the maps as they are, per `share` of the flux."""
    posterior, sums = errors.posterior, _sums(errors, direction, share)
    sources = errors.source, errors.offset, *errors.further
    value, *changes = (_values(sums, one) for one in sources)
    pulled = list(posterior.solve([posterior.targets(pull=one) for one in sums], relative=1e-6))
    covariance = symmetric(np.array([_values(sums, one.source) for one in pulled]))
    covariance += sum(np.outer(change, change) for change in changes)
    weights = -np.array([one.left.data for one in pulled])
    leakage = [np.tensordot(weights, maps, maps.ndim) for maps in _leakage(errors)]
    return RegionMean.of(value, covariance, leakage)


def free_mean(errors: Errors, direction: Direction, share: float) -> RegionMean:
    """The mean with no prior on it, per `share` of the flux."""
    errors = _without_own_knots(errors, np.hypot(*direction) > 0)
    posterior, sums = errors.posterior, _sums(errors, direction, share)
    problems = [posterior.targets(pull=weights) for weights in sums]
    problems += [
        posterior.targets(data=posterior.model(shift).data) for shift in _shifts(errors, direction)
    ]
    answers = list(posterior.solve(problems, relative=1e-8))
    pulled, shifted = answers[:2], answers[2:]
    # The part of a shift that the map does not follow, and how well the data measure that shift.
    missed = np.eye(2) / share - np.transpose([_values(sums, one.source) for one in shifted])
    precision = [[one.left.dot(other.left) for other in shifted] for one in shifted]
    spread = np.linalg.inv(precision + np.eye(2) / _VAGUE**2)

    def added_by(left: WhitenedResiduals) -> np.ndarray:
        by_map = -np.array([one.left.dot(left) for one in pulled])
        return by_map + missed @ spread @ [one.left.dot(left) for one in shifted]

    left = posterior.residuals(errors.source)

    def effect_of(data: np.ndarray) -> np.ndarray:
        return added_by(WhitenedResiduals(data, 0 * left.waves, 0 * left.points))

    covariance = symmetric(np.array([_values(sums, one.source) for one in pulled]))
    covariance += missed @ spread @ missed.T
    if errors.jitter is not None:
        change = effect_of(errors.jitter)
        covariance += np.outer(change, change)
    mean = _values(sums, errors.source) + added_by(left)
    return RegionMean.of(mean, covariance, [effect_of(maps) for maps in _leakage(errors)])


def _leakage(errors: Errors) -> list[np.ndarray]:
    return [] if errors.leakage is None else list(errors.leakage)


def _patterns(direction: Direction) -> Float[np.ndarray, "2 2 sy sx"]:
    """The (q, u) of a unit of polarization along the direction, and at 45° to it."""
    cos, sin = direction
    return np.array([[cos, sin], [-sin, cos]])


def _sums(errors: Errors, direction: Direction, share: float) -> list[Unknowns]:
    """The weights with which the unknowns enter the region's two means."""
    flux, knots = share * np.sum(errors.intensity * direction.any(0)), errors.basis.knots
    sums = []
    for pattern in _patterns(direction) / flux:
        corners = errors.basis.gather(pattern * errors.extended)
        points = np.zeros(np.shape(errors.source.points))
        points[: len(errors.spikes)] = np.einsum("pyx,ayx->pa", errors.spikes, pattern)
        points[len(points) - len(knots) :] = np.einsum("kyx,ayx->ka", knots, corners)
        sums.append(Unknowns(errors.posterior.information.lattice.embed(corners), points))
    return sums


def _shifts(errors: Errors, direction: Direction) -> list[Unknowns]:
    """The unknowns that give the region's own flux a unit of each pattern."""
    basis, spikes = errors.basis, errors.spikes
    flux = basis.gather(errors.extended)
    shifts = []
    for pattern in _patterns(direction):
        corners = ratio(basis.gather(pattern * errors.extended), flux)
        points = np.zeros(np.shape(errors.source.points))
        inside = np.einsum("pyx,ayx->pa", spikes, pattern)
        points[: len(spikes)] = inside / spikes.sum((1, 2))[:, None]
        shifts.append(Unknowns(errors.posterior.information.lattice.embed(corners), points))
    return shifts


def _values(sums: list[Unknowns], source: Unknowns) -> Float[np.ndarray, " 2"]:
    return np.array([sum(map(np.vdot, weights, source)) for weights in sums], float)


def _without_own_knots(errors: Errors, inside: np.ndarray) -> Errors:
    """Leave out a knot that is the region itself, which the region's own q and u replace."""
    basis, posterior = errors.basis, errors.posterior
    if not basis.knots.any():
        return errors
    flux, own = basis.gather(errors.extended), basis.gather(errors.extended * inside)
    shared = (basis.knots * own).sum((1, 2))
    same = (shared > _SAME[0] * (basis.knots * flux).sum((1, 2))) & (shared > _SAME[1] * own.sum())
    kept = np.ones((len(errors.source.points), 1))
    kept[len(kept) - len(same) :, 0] = ~same
    points = np.asarray(posterior.data.points) * kept[..., None, None, None]
    information = posterior.information._replace(points=posterior.information.points * kept)
    return replace(
        errors,
        posterior=Posterior(replace(posterior.data, points=points), information, posterior.power),
        basis=replace(basis, knots=basis.knots * ~same[:, None, None]),
        source=errors.source._replace(points=errors.source.points * kept),
    )
