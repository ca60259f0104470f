"""Sets of half-open intervals, as sorted (n, 2) arrays: good times, and ranges of phase."""

import numpy as np
from numpy.typing import ArrayLike

ALWAYS = np.array([[-np.inf, np.inf]])


def union(intervals: ArrayLike) -> np.ndarray:
    """The same set, sorted, without empty or overlapping intervals."""
    pairs = np.asarray(intervals, float).reshape(-1, 2)
    pairs = pairs[pairs[:, 1] > pairs[:, 0]]
    if not len(pairs):
        return pairs
    start, stop = pairs[np.argsort(pairs[:, 0])].T
    stop = np.maximum.accumulate(stop)
    gap = start[1:] > stop[:-1]
    return np.column_stack([start[np.r_[True, gap]], stop[np.r_[gap, True]]])


def complement(intervals: ArrayLike) -> np.ndarray:
    return union(np.r_[-np.inf, union(intervals).ravel(), np.inf])


def intersection(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    return complement(np.vstack([complement(a), complement(b)]))


def length(intervals: ArrayLike) -> float:
    return float(np.diff(union(intervals)).sum())


def overlap(a: ArrayLike, b: ArrayLike) -> float:
    """The length that two sets have in common."""
    return length(intersection(a, b))


def widened(intervals: np.ndarray, margin: float) -> np.ndarray:
    """Each interval with `margin` added at both ends. They are not merged."""
    return intervals + np.array([-margin, margin])


def contains(intervals: ArrayLike, values: ArrayLike) -> np.ndarray:
    """Whether each value lies in the set. NaN never does."""
    ends, values = union(intervals).ravel(), np.asarray(values)
    if values.size > 1000:  # a chunk of events seldom crosses an end
        first, last = np.searchsorted(ends, extremes := [values.min(), values.max()], side="right")
        if first == last and np.isfinite(extremes).all():
            return np.full(values.shape, first % 2 == 1)
    return np.searchsorted(ends, values, side="right") % 2 == 1
