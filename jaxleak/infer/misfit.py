"""Goodness of fit: how far binned counts and Stokes sums contradict a model, in Gaussian σ.

Neighbouring pixels are paired, then neighbouring pairs, and so on up to the whole map, as in a Haar
transform. Given a pair's total, the model says how it divides. For counts that division is
binomial, and its randomized quantile (Dunn & Smyth 1996) is a standard normal number however few
the counts are. For Q and U it is Gaussian. These numbers are independent, so their χ² on each scale
has a known distribution. To find a compact residual, overlapping squares of each size are also held
against the rest of the map, which counts as one more test. The most significant test is corrected
for their number (Šidák 1967). A caller that knows what its model may lack can add a score test.

Tail probabilities need double precision, so this is computed on the host.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

from jaxleak.infer.maps import ratio

CONTRADICTED = 4.0
"""The misfit, in σ, above which the data are said to contradict a model."""

_FEWEST = 4  # events in each half of a pair, from which their Q and U are near enough to Gaussian
# Beyond so many σ, or so many events, the root of the deviance stands for the quantile.
_FAR, _MANY = 6.0, 200
_WIDTHS = (1.0, 2.5, 6.0)  # pixels: σ of the filters that locate a misfit


class Misfit(NamedTuple):
    """The result of `measure_misfit`.

    Attributes:
        sigma: In two-sided Gaussian σ. If the model is right, it is distributed as |N(0, 1)|.
        stokes: "I", "Q" or "U": where the misfit is most significant.
        pixel: The (row, column) of the most significant residual in that parameter.
        excess: Whether the data lie above the model there.
        in_stokes: If that parameter is I, the misfit of Q and U alone, where they were tested.
    """

    sigma: float
    stokes: str
    pixel: tuple[int, int]
    excess: bool
    in_stokes: "Misfit | None" = None


class Patterns(NamedTuple):
    """Shapes of Q or U: those whose amplitudes were `fitted`, and those that the model `lacks`."""

    fitted: Float[np.ndarray, "k ny nx"]
    lacks: Float[np.ndarray, "m ny nx"]


def measure_misfit(
    counts: Float[ArrayLike, "... ny nx"],
    expected: Float[ArrayLike, "... ny nx"],
    residuals: Float[ArrayLike, "... 2 ny nx"] | None = None,
    variance: Float[ArrayLike, "... 2 ny nx"] | None = None,
    patterns: Patterns | None = None,
) -> Misfit:
    """Test maps against a fitted model. Leading axes, such as detectors, are summed first.

    Args:
        counts: The number of events in each pixel.
        expected: Its expected value. Only the shape of this map is tested, not its sum.
        residuals: The sums Q and U less their expected values, given the counts. Without them,
            only the counts are tested.
        variance: Of `residuals`.
        patterns: What to look for in Q and in U, as one more test of each.
    """
    shape = np.shape(counts)[-2:]
    counts, expected = (np.reshape(a, (-1, *shape)).sum(0, dtype=float) for a in (counts, expected))
    maps = {"I": (counts - expected, (np.maximum(counts, expected) + 0.1) * (expected > 0))}
    found = {"I": list(_tests(np.array([counts, expected]), _binomial_scores))}
    if residuals is not None and variance is not None:
        sums = (np.reshape(a, (-1, 2, *shape)).sum(0, dtype=float) for a in (residuals, variance))
        for name, *own in zip("QU", *sums, strict=True):
            maps[name] = (own[0], own[1])
            found[name] = list(_tests(np.array([counts, *own]), _gaussian_scores))
            if patterns:
                found[name].append((_score_test(own[0], own[1], patterns), 0.0))
    misfit = _worst(found, maps)
    del found["I"]
    hidden = found and misfit.stokes == "I"
    return misfit._replace(in_stokes=_worst(found, maps) if hidden else None)


def _worst(
    found: dict[str, list[tuple[float, float]]], maps: dict[str, tuple[np.ndarray, np.ndarray]]
) -> Misfit:
    """The most significant of the `_tests` of each Stokes parameter, corrected for their number.

    `maps` has the residuals of each parameter, and their variance.
    """
    tests, squares = (
        [(pair[kind], name) for name, own in found.items() for pair in own if pair[kind] < 0]
        for kind in (0, 1)
    )
    log_p, stokes = min(squares, default=(0.0, next(iter(found))))
    log_p, stokes = min(tests := [*tests, (_any_of(len(squares), log_p), stokes)])
    sigma = abs(special.ndtri_exp(_any_of(len(tests), log_p) - np.log(2)))
    return Misfit(float(sigma), stokes, *_locate(*maps[stokes]))


def _tests(
    maps: Float[np.ndarray, "k ny nx"], score: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Iterator[tuple[float, float]]:
    """On each scale, the log p-values of the pairs and of the squares; zero if there are none.

    `score` compares two parts of `maps`, in σ.
    """
    whole = maps.sum((1, 2), keepdims=True)
    while max(maps.shape[1:]) > 1:
        squares, pairs = maps, []
        for _ in "yx":
            maps = np.pad(maps, ((0, 0), (0, maps.shape[1] % 2), (0, 0)))
            pairs.append(score(maps[:, ::2], maps[:, 1::2]))
            maps = (maps[:, ::2] + maps[:, 1::2]).swapaxes(1, 2)
            squares = (squares[:, 1:] + squares[:, :-1]).swapaxes(1, 2)
        scores, scanned = np.concatenate(pairs), np.abs(score(squares, whole - squares))
        largest = np.log(2) + special.log_ndtr(-scanned.max(initial=0))
        yield _log_chi2_tail(scores @ scores, len(scores)), _any_of(len(scanned), largest)


def _score_test(residual: np.ndarray, variance: np.ndarray, patterns: Patterns) -> float:
    """The log p-value of the fall in χ² when the lacking patterns join the fitted ones.

    A fit hides most of a residual that resembles its own patterns, and this test allows for that.
    """
    weight = ratio(np.ones_like(variance), variance).ravel() ** 0.5
    data, fits = residual.ravel() * weight, []
    for shapes in patterns.fitted, np.vstack(patterns):
        design = (shapes.reshape(len(shapes), -1) * weight).T
        design = ratio(design, np.linalg.norm(design, axis=0))
        amplitudes, _, rank, _ = np.linalg.lstsq(design, data, 1e-6)
        fits.append((data @ design @ amplitudes, rank))
    return _log_chi2_tail(*np.maximum(np.diff(fits, axis=0)[0], 0))


def _log_chi2_tail(chi2: float, n: int) -> float:
    p = special.chdtrc(n, chi2) if n else 1.0
    # Where it underflows, the leading term of the tail serves.
    return np.log(p) if p > 1e-300 else -(chi2 - n - n * np.log(chi2 / n)) / 2


def _binomial_scores(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    used = (first[0] + second[0] > 0) & (first[1] > 0) & (second[1] > 1e-9) & (second[0] >= 0)
    (k, a), (rest, b) = first[:, used], second[:, used]
    n, share = k + rest, np.clip(a / (a + b), 1e-9, 1 - 1e-9)
    deviance = 2 * (special.rel_entr(k, n * share) + special.rel_entr(rest, n * (1 - share)))
    scores = np.sqrt(np.abs(deviance))
    few = (scores < _FAR) & (n * share * (1 - share) < _MANY)
    k, rest, other = k[few], rest[few], 1 - share[few]
    # The chances of fewer than k events in the first part, and of at most k.
    fewer = np.where(k > 0, special.betainc(rest + 1, np.maximum(k, 1e-9), other), 0.0)
    at_most = np.where(rest > 0, special.betainc(np.maximum(rest, 1e-9), k + 1, other), 1.0)
    quantile = np.random.default_rng(len(k)).random(len(k)) * (at_most - fewer) + fewer
    scores[few] = special.ndtri(np.clip(quantile, 1e-15, 1 - 1e-15))
    return scores


def _gaussian_scores(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    used = (np.minimum(first[0], second[0]) >= _FEWEST) & (first[2] > 0) & (second[2] > 0)
    (a, var_a), (b, var_b) = first[1:, used], second[1:, used]
    return (a / var_a - b / var_b) / np.sqrt(1 / var_a + 1 / var_b)


def _any_of(trials: int, log_p: float) -> float:
    """The log of the chance that at least one of so many independent trials has the chance p."""
    if log_p < -30:
        return log_p + np.log(trials)
    return np.log1p(-((-np.expm1(log_p)) ** max(trials, 1)))


def _locate(residual: np.ndarray, variance: np.ndarray) -> tuple[tuple[int, int], bool]:
    """Where the smoothed residual is most significant, and whether it is positive there."""
    from scipy.ndimage import gaussian_filter

    smoothed = partial(gaussian_filter, mode="constant")
    pulls = np.array([
        ratio(smoothed(residual, s), smoothed(variance, s / 2**0.5) ** 0.5) * s
        for s in _WIDTHS
    ]) * (variance > 0)  # fmt: skip
    width, row, column = np.unravel_index(np.abs(pulls).argmax(), pulls.shape)
    return (int(row), int(column)), bool(pulls[width, row, column] > 0)
