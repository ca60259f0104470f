"""Measure the detector's outline on the events near its edge.

The counts there are the exposure times a smooth brightness, which is fitted along with it, over a
floor of stray events. Bright places are left out. What the header says is kept, unless the events
clearly contradict it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jaxleak.infer.poisson import fit_counts
from jaxleak.io.footprint.outline import Edge, Outline
from jaxleak.io.footprint.survey import Survey, block_means, spill
from jaxleak.model.detector import dither_distribution, dithered_share

# The parameters are the centre (west, north), the half sides, the angle, the dither, the middle
# and the width of a masked band, the logarithm of the strays, and the terms of the brightness.
_GROUPS = {"size": [2, 3], "centre": [0, 1], "angle": [4], "dither": [5]}
_ANGLE, _DITHER, _BAND, _STRAYS, _LEVEL = 4, 5, [6, 7], 8, 9
_PRIOR = np.array([100.0, 100.0, 40.0, 40.0, 1.0, 60.0, 400.0, 100.0, 2.0])  # σ
_STEP = np.array([10.0, 10.0, 10.0, 10.0, 0.03, 10.0, 10.0, 10.0, 1.0])  # a large change of each
_SYSTEMATIC = np.array([1.0, 1.0, 1.0, 1.0, 0.004, 1.5])  # σ, from the model of the brightness
_SIZES = (290.0, 440.0)  # arcsec: the half sides that a detector of 15 mm can have
_CLEAR = 16.0  # χ² by which the events must prefer a change: 4σ
_CHECKED = 6.0  # arcsec, the largest error of an edge that counts as seen
_CELL, _MOST_CELLS = 24.0, 3072
_INWARDS, _OUTWARDS = 150.0, 200.0  # arcsec from the sides, of the cells that are fitted
_CELL_DITHER = 12**-0.5  # cells: the amplitude that has the variance of half a cell
_SHARP = 20.0  # arcsec: in these cells, less dither cannot be told from none
_FEWEST = 50  # events near the edge
_HARMONICS = 6


class _RimCells(NamedTuple):
    """What the expected counts depend on, padded to one size. `basis` is that of ln brightness."""

    west: Float[Array, " cells"]
    north: Float[Array, " cells"]
    live: Float[Array, " cells"]
    basis: Float[Array, "cells terms"]
    table: Float[Array, "bins bins"]
    upright: Float[Array, ""]
    size: Float[Array, ""]


def _exposure(
    outline: Array, x: Array, y: Array, table: Array, upright: Array, size: Array
) -> Array:
    """That of one cell: the mean of `Outline.exposure` at the middles of its two halves."""
    west, north, across, along, angle, dither, middle, width = outline
    x, y = x - west, y - north
    x, y = x * jnp.cos(angle) + y * jnp.sin(angle), y * jnp.cos(angle) - x * jnp.sin(angle)
    whole = jnp.array([[-across, across], [-along, along]])
    crosses = jnp.array([[upright], [1 - upright]])
    band = crosses * (middle + width * jnp.array([-0.5, 0.5])) + (1 - crosses) * whole
    boxes = jnp.stack([whole, band], -1)[..., None] + size * np.array([-0.25, 0.25])
    on, masked = dithered_share(table, x, y, boxes, dither.clip(2.0)).mean(-1)
    return on - masked


def _expected(change: Array, start: Array, step: Array, cells: _RimCells) -> Float[Array, " cells"]:
    values = start + step * change
    # The fit needs first derivatives alone, and one backward pass for each cell gives them all.
    outline = jax.lax.stop_gradient(values[:_STRAYS])
    exposure, gradient = jax.vmap(jax.value_and_grad(_exposure), (None, 0, 0, *[None] * 3))(
        outline, cells.west, cells.north, cells.table, cells.upright, cells.size
    )
    exposure = exposure.clip(0) + gradient @ (values[:_STRAYS] - outline)
    brightness = jnp.exp(jnp.clip(cells.basis @ values[_LEVEL:], -30, 30))
    return cells.live * (exposure * brightness + jnp.exp(values[_STRAYS]))


@dataclass(frozen=True, eq=False)
class _RimFit:
    """The parameters, their covariance, −2 ln posterior, and each cell's expected counts."""

    values: np.ndarray
    covariance: np.ndarray
    loss: float
    expected: np.ndarray


@dataclass(frozen=True, eq=False)
class _Rim:
    """Maps of all cells, of which those `used` are fitted. `mean` and `sigma` are of the prior."""

    used: np.ndarray
    cell: float
    places: np.ndarray
    counts: np.ndarray
    basis: np.ndarray
    mean: np.ndarray
    sigma: np.ndarray
    upright: bool = False

    def outline(self, values: np.ndarray) -> Outline:
        west, north, across, along, angle, dither, middle, width = values[:_STRAYS].tolist()
        dither = max(dither**2 - (_CELL_DITHER * self.cell) ** 2, 0.0) ** 0.5 * (dither > 0)
        band = (self.upright, middle, width) if width > 0 else None
        return Outline(complex(west, north), (across, along), angle, dither, band)

    def start(self, outline: Outline) -> np.ndarray:
        values = np.append(_values(outline, self.cell), self.mean[6:])
        exposure = outline.exposure(self.places[self.used])
        values[_LEVEL] = np.log((self.counts[self.used].sum() + 1) / (exposure.sum() + 1))
        return values

    def fit(self, start: np.ndarray, free: list[int]) -> _RimFit:
        """Fit the brightness, the strays, and the `free` parameters of the outline."""
        moving = np.isin(np.arange(start.size), free) | (np.arange(start.size) >= _STRAYS)
        step = np.append(_STEP, np.minimum(self.sigma[_LEVEL:], 1.0))
        precision, step = np.diag((step / self.sigma) ** 2), step * moving

        def padded(values: np.ndarray) -> np.ndarray:
            rows = values[self.used]
            return np.pad(rows, [(0, -len(rows) % _MOST_CELLS)] + [(0, 0)] * (rows.ndim - 1))

        maps = self.places.real, self.places.imag, self.used * 1.0, self.basis
        table = dither_distribution(start[_ANGLE]).copy()
        cells = _RimCells(*map(padded, maps), table, *np.array([self.upright, self.cell]))  # type: ignore[arg-type,call-arg]
        mean = np.divide(self.mean - start, step, out=np.zeros(step.size), where=moving)
        found = fit_counts(
            _expected, padded(self.counts), precision, start, step, cells, mean=mean, tolerance=0.2
        )
        values = start + step * found.values["shape"]
        blurred = replace(self.outline(values), dither=np.hypot(values[_DITHER], self.cell / 2))
        expected = np.zeros(self.used.shape)
        expected[self.used] = blurred.exposure(self.places[self.used]) * np.exp(
            np.clip(self.basis[self.used] @ values[_LEVEL:], -30, 30)
        ) + np.exp(values[_STRAYS])
        covariance = np.nan_to_num(found.covariance, posinf=1e6) * np.outer(step, step)
        return _RimFit(values, covariance, -2 * found.log_likelihood, expected)

    def residuals(self, fit: _RimFit) -> tuple[np.ndarray, np.ndarray]:
        """The excess and the expected counts in the 3 by 3 cells round each cell."""
        maps = (self.counts - fit.expected) * self.used, fit.expected * self.used
        excess, expected = (9 * ndimage.uniform_filter(one, 3) for one in maps)
        return excess, expected.clip(0)

    def dispersion(self, fit: _RimFit) -> float:
        """By how much the variance of the residuals exceeds that of the counts, in 3 by 3 cells."""
        excess, expected = self.residuals(fit)
        filled = self.used & (expected > 2)
        return max(1.0, np.mean(excess[filled] ** 2 / expected[filled])) if filled.any() else 1.0

    def without_peaks(self, fit: _RimFit) -> "_Rim":
        """These cells, but for those round any source that the brightness cannot follow."""
        excess, expected = self.residuals(fit)
        peaks = self.used & (excess > 4 * np.sqrt(expected + 1) + 0.1 * expected)
        peaks[peaks] = self.outline(fit.values).exposure(self.places[peaks]) > 0.1
        return replace(self, used=self.used & ~ndimage.binary_dilation(peaks))


def measure_edge(survey: Survey, stated: Outline, usable: np.ndarray, banded: bool = False) -> Edge:
    """The outline that the `usable` cells of `survey` show, from the one that the header states.

    If the detector is `banded`, a masked band is looked for too.
    """
    factor = survey.merging(_CELL)
    counts, places = (block_means(image, factor) for image in (survey.counts, survey.places))
    counts, whole = counts * factor**2, block_means(usable, factor) == 1
    if counts[whole & (stated.depth(places) < _INWARDS)].sum() < _FEWEST:
        return Edge(stated)
    starts = _starts(places, counts, stated)
    cells = counts, places, whole, factor * survey.cell, stated
    rim = _rim(*cells, starts, _INWARDS)
    if rim.counts[rim.used].sum() < _FEWEST:
        return Edge(stated)
    edge = _fitted_edge(rim, starts, stated)
    if banded and edge.outline.angle is not None:
        return _with_band(_rim(*cells, [edge.outline], np.inf), edge)
    return edge


def _fitted_edge(rim: _Rim, starts: list[Outline], stated: Outline) -> Edge:
    fits, everything = [], list(range(6))
    for start in starts:
        fits.append(rim.fit(rim.start(start), everything))
        if rim.dispersion(fits[-1]) < 1.3:
            break
    best = min(fits, key=lambda fit: fit.loss)
    for _ in range(3):
        clean = rim.without_peaks(best)
        if clean.used.sum() == rim.used.sum() or clean.counts[clean.used].sum() < _FEWEST:
            break
        rim, best = clean, clean.fit(best.values, everything)

    covariance = best.covariance[:6, :6] * rim.dispersion(best)
    checked = bool(np.sqrt(np.diag(covariance)[:4]).max() < _CHECKED)
    covariance = covariance + np.diag(_SYSTEMATIC**2)
    values, refined = _only_clear_changes(best.values, covariance, rim.mean, stated.angle is None)
    if not checked and np.any(values[2:4] < rim.mean[2:4]):  # a source's rim could pass for that
        values[2:4], refined = rim.mean[2:4], tuple(name for name in refined if name != "size")
    if not refined:
        return Edge(stated, (), checked)
    final = rim.fit(values, [index for name in refined for index in _GROUPS[name]])
    outline = rim.outline(final.values)
    rival = stated if stated.angle is not None else replace(stated, angle=values[_ANGLE] + 0.8)
    gain = (rim.fit(rim.start(rival), []).loss - final.loss) / rim.dispersion(best)
    # A source fades into its wings, and only the detector ends in next to nothing.
    beyond = rim.used & (outline.exposure(rim.places) == 0)
    ends = rim.counts[beyond].sum() < 3 + 0.02 * rim.counts[rim.used].sum()
    if gain < _CLEAR or not ends or not all(_SIZES[0] < n < _SIZES[1] for n in outline.half_sides):
        return Edge(stated)
    dither = outline.dither * (outline.dither > _SHARP) if "dither" in refined else stated.dither
    angle_err = float(covariance[_ANGLE, _ANGLE] ** 0.5)
    return Edge(replace(outline, dither=dither), refined, checked, angle_err)


def _with_band(rim: _Rim, edge: Edge) -> Edge:
    """`edge` with the band along either pair of sides that most clearly lacks events, if any."""
    plain = rim.fit(rim.start(edge.outline), [])
    own, fits = edge.outline.own(rim.places[rim.used]), []
    for upright, place in ((True, own.real), (False, own.imag)):
        middles = np.arange(-1, 1, 0.05) * edge.outline.half_sides[not upright]
        near = np.exp(-2 * ((place - middles[:, None]) / plain.values[_DITHER]) ** 2)
        lack = near @ (plain.expected - rim.counts)[rim.used]
        start = plain.values.copy()
        start[_BAND] = middles[np.argmax(lack / np.sqrt(near**2 @ plain.expected[rim.used] + 1))], 5
        turned = replace(rim, upright=upright)
        fits.append((turned.fit(start, _BAND), turned))
    best, rim = min(fits, key=lambda pair: pair[0].loss)
    # Some thirty places were tried, which adds 2 ln 30 to the threshold.
    clear = (plain.loss - best.loss) / rim.dispersion(best) > _CLEAR + 7
    band = rim.outline(best.values).band if clear else None
    return replace(edge, outline=replace(edge.outline, band=band))


def _values(outline: Outline, cell: float) -> np.ndarray:
    center, dither = outline.center, np.hypot(outline.dither, _CELL_DITHER * cell)
    return np.array([center.real, center.imag, *outline.half_sides, outline.angle or 0, dither])


def _starts(places: np.ndarray, counts: np.ndarray, stated: Outline) -> list[Outline]:
    """Two outlines that fill the smallest rectangle round the lit cells, and the header's."""
    # Stray events lie far apart, so a cell counts as lit if enough of those round it are.
    around = ndimage.uniform_filter((counts > 0) * 1.0, 5)
    lit = places[(counts > 0) & (around >= 0.4 * np.median(around[counts > 0]))]
    angles = (stated.angle or 0.0) + np.radians(np.arange(-45, 45, 3))
    turned = lit * np.exp(-1j * angles[:, None])
    low, high = np.quantile([turned.real, turned.imag], [0.005, 0.995], axis=-1)
    best = np.argmin(np.prod(high - low, axis=0))
    center = complex(*(high + low)[:, best] / 2) * np.exp(1j * angles[best])
    extent, angle = (high - low)[:, best] / 2, angles[best]
    outlines = [replace(stated, angle=angle) if stated.angle is None else stated]
    if extent.min() < _SIZES[0]:
        return outlines
    sides = np.clip(extent - 0.5 * stated.dither, *_SIZES), np.clip(extent + 4, *_SIZES)
    dithers = stated.dither, 20.0
    found = [Outline(center, tuple(n), angle, d) for n, d in zip(sides, dithers, strict=True)]
    return [found[0], *outlines, found[1]]


def _rim(
    counts: np.ndarray,
    places: np.ndarray,
    whole: np.ndarray,
    cell: float,
    stated: Outline,
    starts: list[Outline],
    inwards: float,
) -> _Rim:
    """The cells up to `inwards` from the edge of any of the `starts`, less the bright sources."""
    depths = np.array([start.depth(places) for start in starts])
    near = whole & (depths.min(0) < inwards) & (depths[0] > -_OUTWARDS)
    smooth = ndimage.uniform_filter(counts, 3)
    ring = whole & (depths[0] > 20) & (depths[0] < 80)
    level = np.median(smooth[ring]) + 0.05 if ring.any() else np.inf
    usual = level * np.maximum(np.max([start.exposure(places) for start in starts], axis=0), 0.2)
    bright = smooth > 2.5 * usual + 4 * np.sqrt(usual / 9)
    used = near & ~ndimage.binary_dilation(bright, iterations=2)

    offset = places - starts[0].center
    radius = np.maximum(np.abs(offset), 200) / 370
    radial = (radius - 1) * 370 / 120
    waves = np.exp(1j * np.angle(offset)[..., None] * np.arange(1, _HARMONICS + 1))
    waves = np.moveaxis(np.concatenate([waves.real, waves.imag], -1), -1, 0)
    # A band crosses the middle, where waves in azimuth would mimic it.
    rough = 1.0 if np.isfinite(inwards) else 0.03
    terms = [  # each with the mean and the width of its prior
        (np.ones_like(radial), 0.0, 30.0),
        (np.log1p(spill(counts * bright, cell) / level), 0.5, 1.0),
        (radial, 0.0, 0.4),
        (radius**-3 + radial, 0.0, 0.1),
        *((wave, 0.0, 0.4 * rough) for wave in waves),
        *((wave * radial, 0.0, 0.15 * rough) for wave in waves),
    ]
    basis, mean, sigma = (np.array(column) for column in zip(*terms, strict=True))
    strays = np.log(1e-3 * counts[used].mean() + 1e-9) if used.any() else 0.0
    mean = np.r_[_values(stated, cell), 0.0, 0.0, strays, mean]
    return _Rim(used, cell, places, counts, np.moveaxis(basis, 0, -1), mean, np.r_[_PRIOR, sigma])


def _only_clear_changes(
    values: np.ndarray, covariance: np.ndarray, header: np.ndarray, any_angle: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Put back each of the header's values that the fit allows, the likeliest first."""
    values, left = values.copy(), dict(_GROUPS)
    if any_angle:
        del left["angle"]
        if values[2] > values[3]:  # the same rectangle, with the longer side where it belongs
            order = [0, 1, 3, 2, 4, 5]
            values[:6], covariance = values[order], covariance[np.ix_(order, order)]
            values[_ANGLE] += np.pi / 2

    def chi2(name: str) -> float:
        change = (values - header)[left[name]]
        return change @ np.linalg.solve(covariance[np.ix_(left[name], left[name])], change)

    while left and chi2(name := min(left, key=chi2)) < _CLEAR:
        group = left.pop(name)
        gain = covariance[:, group] @ np.linalg.inv(covariance[np.ix_(group, group)])
        values[:6] -= gain @ (values - header)[group]
        values[group] = header[group]
        covariance = covariance - gain @ covariance[group]
    return values, (*left, *["angle"] * any_angle)
