"""The search for a fit's start, over the ranges of the parameters that have none.

At each trial point the other parameters take one Newton step, which gives about the profile
likelihood. Without that step, a frequency would have no effect while its amplitude is zero.
"""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxleak.errors import JaxleakWarning
from jaxleak.infer.fitted import Matrix, Ranges, Vector
from jaxleak.infer.formula import Packing, Parameter
from jaxleak.infer.maximize import Objective, domain_of
from jaxleak.infer.newton import Domain, Visit, array_module, whiten
from jaxleak.infer.priors import JointPrior

TRIALS = 64
"""The fewest trial points of a range. A scan always gets a multiple of this number."""
STARTS = 4
"""How many of the best points are climbed from."""

_FEW = 8  # numbers, of which the Hessian is worth taking at every point
_SMOOTH, _LEVEL = 0.7, 0.02  # a resolved profile's second differences: of the first; and at least


class Scan(NamedTuple):
    """`profile` takes trial points as rows, and gives their heights and the improved points."""

    profile: Callable[[Matrix], tuple[Vector, Matrix]]
    most: int = 2**12
    """The most points that are worth their cost, along one range."""


def profiled(
    derivatives: Callable[[Any], Sequence[Any]],
    theta: Any,
    domain: Domain,
    value: Callable[[Any], Any] | None,
) -> tuple[Any, Any]:
    """The log-posterior and the point after one Newton step, in NumPy or JAX as `theta` is.

    Args:
        derivatives: Gives the log-posterior, its gradient and its Hessian.
        domain: That of `search_domain`.
        value: Gives the log-posterior alone. None takes it to be quadratic.
    """
    xp, (height, gradient, hessian) = array_module(theta), derivatives(theta)
    unbounded = domain._replace(lower=-np.inf, upper=np.inf)
    basis = whiten(Visit(theta, 0.0, theta, -xp.nan_to_num(hessian)), unbounded)[1]
    place = xp.clip(theta + basis @ xp.nan_to_num(gradient @ basis), domain.lower, domain.upper)
    step = place - theta
    reached = value(place) if value else height + (gradient + hessian @ step / 2) @ step
    better = reached > height
    return xp.where(better, reached, height), xp.where(better, place, theta)


def search_domain(ranges: Ranges, held: Any = False) -> Domain:
    """The domain of a step that moves neither what is searched for nor what is `held`."""
    return domain_of(ranges, np.where(ranges.searched | held, 0.0, np.inf))


def scan_of(objective: Objective, parameters: Mapping[str, Parameter]) -> Scan:
    """The scan of any likelihood. Numbers with a limited `reach` are held."""
    held = objective.reach is not None and np.isfinite(objective.reach)
    domain, prior = search_domain(Ranges.of(parameters), held), JointPrior.of(parameters)
    hessian = np.zeros(0)

    def derivatives(theta: Vector, exact: bool | None) -> list[Any]:
        terms: Any = zip(objective.derivatives(theta, exact), prior.derivatives(theta), strict=True)
        return [a + b for a, b in terms]

    def with_hessian(theta: Vector) -> Sequence[Any]:
        """A large Hessian is taken once, and then serves for all points."""
        nonlocal hessian
        anew = len(theta) <= _FEW or not (hessian.size and np.isfinite(hessian).all())
        value, gradient, matrix = derivatives(theta, False if anew else None)
        hessian = matrix if anew else hessian
        return value, gradient, hessian

    def profile(points: Matrix) -> tuple[Vector, Matrix]:
        with np.errstate(invalid="ignore", over="ignore"):
            found = [
                profiled(with_hessian, point, domain, lambda at: derivatives(at, None)[0])
                for point in points
            ]
        return np.array([height for height, _ in found]), np.array([place for _, place in found])

    return Scan(profile)


def searched_groups(
    parameters: Mapping[str, Parameter], groups: Sequence[Sequence[int]] | None
) -> list[tuple[int, ...]]:
    """The searched places of each group that has any. By default, all are one group."""
    searched = Ranges.of(parameters).searched
    groups = [range(len(searched))] if groups is None else groups
    return list(dict.fromkeys(own for g in groups if (own := tuple(i for i in g if searched[i]))))


def scanned(
    scan: Scan, parameters: Mapping[str, Parameter], start: Vector, group: Sequence[int]
) -> tuple[Vector, Matrix]:
    """The heights and the improved points, with the places `group` spread over their ranges.

    Several ranges get Halton's points. One range gets a rising grid, which is halved until the
    profile is smooth on it: noise alone has peaks as narrow as those of a signal.
    """
    ranges, group = Ranges.of(parameters), list(group)

    def at(shares: np.ndarray) -> tuple[Vector, Matrix]:
        points = np.tile(start, (len(shares), 1))
        points[:, group] = ranges.start[group] + ranges.width[group] * (shares - 0.5)
        return scan.profile(points)

    if len(group) > 1:
        return at(_halton(TRIALS * min(len(group), 4), len(group)))
    heights, places = at(np.arange(TRIALS)[:, None] / TRIALS + 1e-6)
    while not _is_smooth(heights):
        if (count := len(heights)) >= scan.most:
            warnings.warn(
                f"the range of {Packing.of(parameters).labels[group[0]]} has more maxima than "
                f"{count} trial points resolve, so the highest may be missed: narrow the range",
                JaxleakWarning,
                stacklevel=2,
            )
            break
        between = at((np.arange(count)[:, None] + 0.5) / count + 1e-6)
        heights, places = (
            np.insert(old, np.arange(1, count + 1), new, 0)
            for old, new in zip((heights, places), between, strict=True)
        )
    return heights, places


def leading(heights: Any, on_grid: bool) -> tuple[Any, Any]:
    """The indices and the heights of the best trial points. `on_grid`, only peaks count."""
    xp = array_module(heights)
    heights = xp.where(xp.isnan(heights), -np.inf, heights)
    if on_grid:
        beside = xp.pad(heights, 1, constant_values=-np.inf)
        heights = xp.where((heights > beside[:-2]) & (heights >= beside[2:]), heights, -np.inf)
    order = xp.argsort(-heights)[:STARTS]
    return order, heights[order]


def search_starts(
    scan: Scan, parameters: Mapping[str, Parameter], groups: Sequence[Sequence[int]] | None = None
) -> list[Vector]:
    """The parameters' own start, or the best few trial points, with the best first.

    `groups` are the places of parameters that must be searched together; by default, all.
    """
    best, sets, leaders = Ranges.of(parameters).start, searched_groups(parameters, groups), {}
    # One group at a time, or the one that matters most would decide for all.
    for group in sets * min(len(sets), 2):
        heights, places = scanned(scan, parameters, best, group)
        order, tops = leading(heights, len(group) == 1)
        best, leaders[group] = places[order[0]], places[order[np.isfinite(tops)]]
    return [best, *(start for own in leaders.values() for start in own[1:])]


def _is_smooth(heights: Vector) -> bool:
    heights = heights[np.isfinite(heights)]
    if len(heights) < 3:
        return True
    first, second = (np.median(np.abs(np.diff(heights, n))) for n in (1, 2))
    return bool(second < _SMOOTH * first + _LEVEL + 1e-6 * np.median(np.abs(heights)))


def _halton(count: int, dimensions: int) -> Matrix:
    """Halton's points in the unit cube, from the second on. SciPy's take a second to import."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
    bases, digit = np.fromiter(primes, float, dimensions), np.arange(count.bit_length())
    powers = bases[:, None] ** digit
    digits = np.arange(1, count + 1)[:, None, None] // powers % bases[:, None]
    return np.sum(digits / powers, -1) / bases
