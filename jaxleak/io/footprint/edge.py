"""Refine the detector's outline on the events near its edge.

The counts there are the exposure times a smooth brightness, which is fitted along with it. Bright
places are left out. What the header says is kept, unless the events clearly contradict it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from jaxleak.io.footprint.outline import Outline
from jaxleak.io.footprint.survey import Survey, block_means, spill

# The parameters are the centre (west, north), the half sides, the angle and the dither.
_GROUPS = {"size": [2, 3], "centre": [0, 1], "angle": [4], "dither": [5]}
_PRIOR = np.array([100.0, 100.0, 12.0, 12.0, 1.0, 60.0])  # σ about the header's values
_LOWEST = np.array([-400.0, -400.0, 290.0, 290.0, -np.inf, 0.0])
_HIGHEST = np.array([400.0, 400.0, 420.0, 420.0, np.inf, 220.0])
_SYSTEMATIC = np.array([1.0, 1.0, 1.0, 1.0, 0.004, 1.5])  # σ, from the model of the brightness
_CLEAR = 16.0  # χ² by which the events must prefer a change
_CELL = 16.0  # arcsec
_INWARDS, _OUTWARDS = 150.0, 230.0  # arcsec from the sides, of the cells that are fitted
_STRAYS = 1e-3  # of the mean counts of a cell, which even one beyond the edge may have
_SHARP = 12.0  # arcsec: less dither than this cannot be told from none
_FEWEST = 50  # events near the edge
_HARMONICS = 6


@dataclass(frozen=True)
class Edge:
    """An outline, with how it was found.

    Attributes:
        refined: What the events changed: some of size, centre, angle and dither.
        checked: Whether the events show the outline, to a few arcsec.
    """

    outline: Outline
    refined: tuple[str, ...] = ()
    checked: bool = False


@dataclass(frozen=True, eq=False)
class _Fit:
    """The parameters of outline and brightness, their −2 ln posterior, and its curvature."""

    values: np.ndarray
    loss: float
    fisher: np.ndarray
    expected: np.ndarray


@dataclass(frozen=True, eq=False)
class _Rim:
    """The cells that are fitted.

    Attributes:
        basis: The terms of the logarithm of the brightness, shape (cells, terms).
        mean: Of the prior on all parameters, as `sigma` is its width.
    """

    used: np.ndarray
    cell: float
    places: np.ndarray
    counts: np.ndarray
    basis: np.ndarray
    mean: np.ndarray
    sigma: np.ndarray

    def exposure(self, values: np.ndarray, turn: float = 0.0) -> np.ndarray:
        """The cells' mean exposure: that of two points in each, whose width is more dither."""
        outline = _outline(values)
        outline = replace(outline, dither=np.hypot(outline.dither, 0.35 * self.cell))
        places = outline.center + (self.places - outline.center) * np.exp(-1j * turn)
        apart = 0.25 * self.cell * (1 + 1j) * np.exp(1j * values[4])
        return outline.exposure(places + [[apart], [-apart]]).mean(0)

    def slope(self, values: np.ndarray, index: int, exposure: np.ndarray) -> np.ndarray:
        """The derivative of the exposure by one of the outline's parameters."""
        step = 0.003 if index == 4 else 1.0
        if index == 4:
            moved = self.exposure(values, turn=step)
        else:
            moved = self.exposure(values + step * (np.arange(values.size) == index))
        return (moved - exposure) / step

    def brightness(self, values: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.basis @ values[6:], -30, 30))

    def loss(self, values: np.ndarray, exposure: np.ndarray) -> tuple[float, np.ndarray]:
        expected = exposure * self.brightness(values) + _STRAYS * self.counts.mean()
        prior = np.sum(((values - self.mean) / self.sigma) ** 2)
        return 2 * np.sum(expected - self.counts * np.log(expected)) + prior, expected

    def start(self, outline: np.ndarray) -> np.ndarray:
        values = np.append(outline, self.mean[6:])
        values[6] = np.log((self.counts.sum() + 1) / (self.exposure(values).sum() + 1))
        return values

    def fit(self, values: np.ndarray, free: list[int]) -> _Fit:
        """Fisher scoring of the brightness, and of the outline's `free` parameters."""
        moving = np.array([*free, *range(6, values.size)])
        exposure = self.exposure(values)
        loss, expected = self.loss(values, exposure)
        for _ in range(20):
            slopes = [self.slope(values, index, exposure) for index in free]
            terms = np.column_stack([*slopes, exposure[:, None] * self.basis])
            terms *= (self.brightness(values) / expected)[:, None]
            fisher = terms.T * expected @ terms + np.diag(self.sigma[moving] ** -2.0)
            pull = ((values - self.mean) / self.sigma**2)[moving]
            step = np.linalg.solve(fisher, (self.counts - expected) @ terms - pull)
            before = loss
            for length in (1, 0.4, 0.15, 0.05, 0.01):
                trial = values.copy()
                trial[moving] += length * step
                trial[:6] = np.clip(trial[:6], self.mean[:6] * [1, 1, 0, 0, 0, 0] + _LOWEST, np.inf)
                trial[2:6] = np.minimum(trial[2:6], _HIGHEST[2:])
                seen = self.exposure(trial) if free else exposure
                if (better := self.loss(trial, seen))[0] < loss:
                    values, exposure, (loss, expected) = trial, seen, better
                    break
            if before - loss < 0.1:
                break
        return _Fit(values, loss, fisher, expected)

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """The sums of `values` over the 3 by 3 cells round each cell."""
        image = np.zeros(self.used.shape)
        image[self.used] = values
        return 9 * ndimage.uniform_filter(image, 3)[self.used]

    def dispersion(self, fit: _Fit) -> float:
        """By how much the variance of the residuals exceeds that of the counts, at 48″."""
        expected = self.smoothed(fit.expected)
        chi2 = self.smoothed(self.counts - fit.expected) ** 2 / (expected + 1e-9)
        return max(1.0, chi2[expected > 2].mean()) if np.any(expected > 2) else 1.0

    def without_peaks(self, fit: _Fit) -> "_Rim":
        """These cells, but for those round any source that the brightness cannot follow."""
        expected = self.smoothed(fit.expected)
        excess = self.smoothed(self.counts) - expected
        peaks = np.zeros_like(self.used)
        peaks[self.used] = (excess > 4 * np.sqrt(expected + 1) + 0.1 * expected) & (
            self.exposure(fit.values) > 0.1
        )
        used = self.used & ~ndimage.binary_dilation(peaks)
        kept = used[self.used]
        cells = {name: getattr(self, name)[kept] for name in ("places", "counts", "basis")}
        return replace(self, used=used, **cells)


def refine(survey: Survey, stated: Outline, usable: np.ndarray) -> Edge:
    """The outline that the `usable` cells of `survey` show, from the one that the header states."""
    factor = survey.merging(_CELL)
    counts, places = (block_means(image, factor) for image in (survey.counts, survey.places))
    counts, whole = counts * factor**2, block_means(usable, factor) == 1
    if counts[whole & (stated.depth(places) < _INWARDS)].sum() < _FEWEST:
        return Edge(stated)
    header, starts = _values(stated), _starts(places[counts > 0], stated)
    rim = _rim(counts, places, whole, factor * survey.cell, header, starts)
    if rim.counts.sum() < _FEWEST:
        return Edge(stated)
    fits = []
    for first in sorted((rim.fit(rim.start(start), []) for start in starts), key=_loss)[:3]:
        fits.append(rim.fit(first.values, list(range(6))))
        if rim.dispersion(fits[-1]) < 1.3:
            break
    best = min(fits, key=_loss)
    for _ in range(3):
        clean = rim.without_peaks(best)
        if clean.counts.size == rim.counts.size or clean.counts.sum() < _FEWEST:
            break
        rim, best = clean, clean.fit(best.values, list(range(6)))

    dispersion = rim.dispersion(best)
    covariance = np.linalg.inv(_information(rim, best, stated))[:6, :6] * dispersion
    checked = bool(np.sqrt(np.diag(covariance)[:4]).max() < _PRIOR[2] / 2)
    values, refined = _only_clear_changes(best.values[:6], covariance, stated)
    if not checked:  # the sizes in use differ too little to be told apart then
        values[2:4], refined = header[2:4], tuple(name for name in refined if name != "size")
    if not refined:
        return Edge(stated, (), checked)
    free = [index for name in refined for index in _GROUPS[name]]
    final = rim.fit(np.append(values, best.values[6:]), free)
    if stated.angle is None:
        header[4] = final.values[4] + np.pi / 4
    gain = (rim.fit(rim.start(header), []).loss - final.loss) / dispersion
    # A source fades into its wings, and only the detector ends in nothing at all.
    beyond = rim.counts[rim.exposure(final.values) == 0].sum()
    inside = np.all(final.values[2:4] > _LOWEST[2:4])
    if gain < _CLEAR or beyond > 3 + 1e-3 * rim.counts.sum() or not inside:
        return Edge(stated)
    final.values[5] *= final.values[5] > _SHARP
    return Edge(_outline(final.values), refined, checked)


def _information(rim: _Rim, best: _Fit, stated: Outline) -> np.ndarray:
    """The curvature of the loss. At a sharp edge it has none in the dither, so that is tried."""
    information, change = best.fisher.copy(), stated.dither - best.values[5]
    if best.values[5] < _SHARP < change:
        dithered = best.values.copy()
        dithered[5] = stated.dither
        rise = rim.fit(dithered, list(range(5))).loss - best.loss
        information[5, 5] += max(rise, 0.0) / change**2
    return information


def _loss(fit: _Fit) -> float:
    return fit.loss


def _values(outline: Outline) -> np.ndarray:
    center = outline.center
    return np.array(
        [center.real, center.imag, *outline.half_sides, outline.angle or 0, outline.dither]
    )


def _outline(values: np.ndarray) -> Outline:
    west, north, across, along, angle, dither = values[:6].tolist()
    return Outline(complex(west, north), (across, along), angle, dither)


def _starts(lit: np.ndarray, stated: Outline) -> list[np.ndarray]:
    """The header's outline, and two that fill the smallest rectangle round the `lit` places."""
    angles = (stated.angle or 0.0) + np.radians(np.arange(-45, 45, 3))
    turned = lit * np.exp(-1j * angles[:, None])
    low, high = np.quantile([turned.real, turned.imag], [0.002, 0.998], axis=-1)
    best = np.argmin(np.prod(high - low, axis=0))
    center = complex(*(high + low)[:, best] / 2) * np.exp(1j * angles[best])
    extent, angle = (high - low)[:, best] / 2, angles[best]
    dither = np.mean(extent - stated.half_sides) / 0.8
    outlines = (
        [stated] if stated.angle is not None else [replace(stated, angle=a) for a in angles[::6]]
    )
    if extent.min() > _LOWEST[2]:
        outlines.append(Outline(center, stated.half_sides, angle, np.clip(dither, _SHARP, 200)))
        outlines.append(Outline(center, tuple(np.minimum(extent + 4, _HIGHEST[2])), angle, 20.0))
    return [_values(outline) for outline in outlines]


def _rim(
    counts: np.ndarray,
    places: np.ndarray,
    whole: np.ndarray,
    cell: float,
    header: np.ndarray,
    starts: list[np.ndarray],
) -> _Rim:
    """The cells near the edge of any of the `starts`, less those of bright sources."""
    depths = np.array([_outline(start).depth(places) for start in starts])
    near = whole & (depths.min(0) < _INWARDS) & (depths.max(0) > -_OUTWARDS)
    smooth = ndimage.uniform_filter(counts, 3)
    ring = whole & (depths[-1] > 20) & (depths[-1] < 80)
    level = np.median(smooth[ring]) + 0.05 if ring.any() else np.inf
    exposure = np.max([_outline(start).exposure(places) for start in starts], axis=0)
    usual = level * np.maximum(exposure, 0.2)
    bright = smooth > 2.5 * usual + 4 * np.sqrt(usual / 9)
    used = near & ~ndimage.binary_dilation(bright, iterations=2)

    offset = places[used] - _outline(starts[-1]).center
    radial = (np.abs(offset) - 370) / 120
    waves = np.exp(1j * np.angle(offset)[:, None] * np.arange(1, _HARMONICS + 1))
    waves = np.hstack([waves.real, waves.imag])
    wings = np.log1p(spill(counts * bright, cell)[used] / level)
    terms = [  # each with the mean and the width of its prior
        (np.ones_like(radial), 0.0, 30.0),
        (wings, 0.5, 1.0),
        (radial, 0.0, 0.4),
        ((1 + radial * 120 / 370) ** -3 + radial, 0.0, 0.1),
        *((wave, 0.0, 0.4) for wave in waves.T),
        *((wave * radial, 0.0, 0.15) for wave in waves.T),
    ]
    basis, mean, sigma = (np.array(column) for column in zip(*terms, strict=True))
    prior = np.append(header, mean), np.append(_PRIOR, sigma)
    return _Rim(used, cell, places[used], counts[used], basis.T, *prior)


def _only_clear_changes(
    values: np.ndarray, covariance: np.ndarray, stated: Outline
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Put back each of the header's values that the fit allows, the likeliest first."""
    values, header, left = values.copy(), _values(stated), dict(_GROUPS)
    if stated.angle is None:
        del left["angle"]
        if values[2] > values[3]:  # the same rectangle, with the longer side where it belongs
            order = [0, 1, 3, 2, 4, 5]
            values, covariance = values[order], covariance[np.ix_(order, order)]
            values[4] += np.pi / 2
    covariance = covariance + np.diag(_SYSTEMATIC**2)

    def chi2(name: str) -> float:
        change = (values - header)[left[name]]
        return change @ np.linalg.solve(covariance[np.ix_(left[name], left[name])], change)

    while left and chi2(name := min(left, key=chi2)) < _CLEAR:
        group = left.pop(name)
        gain = covariance[:, group] @ np.linalg.inv(covariance[np.ix_(group, group)])
        values -= gain @ (values - header)[group]
        values[group] = header[group]
        covariance = covariance - gain @ covariance[group]
    return values, (*left, *["angle"] * (stated.angle is None))
