"""Maps in a Gaussian beam W, ``q = W ∗ (I q) / W ∗ I``, and the search for knots in them."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from jaxleak.infer.ellipses import Ellipse, within_unit_disc
from jaxleak.infer.gaussian import BATCHES, Posterior, Unknowns
from jaxleak.infer.layers import along_axes
from jaxleak.infer.maps import brightest
from jaxleak.jobs.extract.cells import Axes, Cells
from jaxleak.model.filters import smooth
from jaxleak.model.grid import Grid

FALSE_ALARM = 0.01
"""The chance that noise alone gives a knot, or a detection in any beam of a map."""

Map = Float[np.ndarray, "y x"]

_SIGMA = 1 / math.sqrt(8 * math.log(2))  # of a Gaussian, over its FWHM
_WIDTHS = (10.0, 15.0, 20.0, 30.0, 45.0, 60.0, 90.0)  # arcsec: the beams that are tried
_WIDTH_OF_LIMITS = 30.0  # about IXPE's half-power diameter
_KNOT_WIDTHS, _SURROUNDINGS = (15.0, 30.0, 60.0), 3.0  # FWHM, and the factor for the beam round it
_COMPACT = 2.0  # the least factor by which the squared contrast of a knot stands out
_SEEN = 3.0, 0.3  # a map shows something if so many σ are reached in this share of the source
_ON_SOURCE = 0.95  # the share of the flux whose pixels are searched
_ROUGH = 8  # a search uses one batch of draws in so many


class PolarizationMaps:
    """What follows from maps of q and u and their errors, which a subclass holds."""

    @property
    def _ellipse(self) -> Ellipse:
        return Ellipse(*(getattr(self, name) for name in Ellipse._fields))

    @property
    def degree(self) -> Map:
        """The polarization degree, as a fraction; never above 1."""
        return self._ellipse.degree

    @property
    def angle(self) -> Map:
        """The electric vector's position angle, in radians from north through east, within ±π/2."""
        return self._ellipse.angle

    @property
    def significance(self) -> Map:
        """How far (q, u) is from zero in two-sided Gaussian σ, with no allowance for trials."""
        return self._ellipse.significance


@dataclass(frozen=True, eq=False)
class Beam(PolarizationMaps):
    """The polarization maps averaged in a Gaussian beam W, as ``q = W ∗ (I q) / W ∗ I``.

    In an extraction's summary, `independent_beams` is `count`, and `peak_significance` is the
    highest significance in `searched`. `peak_after_trials` allows for the search of that area.

    Attributes:
        fwhm: The beam's FWHM in arcsec.
        q: Q/I in the beam around each pixel.
        u: U/I in that beam.
        q_err: The 1σ error of q.
        u_err: The 1σ error of u.
        qu_cov: The covariance of q and u.
        upper_limit: The degree that the posterior exceeds with a probability of 1%. It depends on
            the prior, and a compact feature that is too faint to detect can lie above it.
        searched: True in the pixels that hold 95% of the flux.
        count: The number of independent beams in those pixels: their area over that of the beam.
    """

    fwhm: float
    q: Map
    u: Map
    q_err: Map
    u_err: Map
    qu_cov: Map
    upper_limit: Map
    searched: Bool[np.ndarray, "y x"]
    count: float

    def _peak(self) -> tuple[float, float]:
        """The highest significance, before and after the trials of the search."""
        peak = self.significance[self.searched].max()
        return peak, _after_trials(peak, self.count)

    def _summary(self) -> dict[str, Any]:
        names = "fwhm", "independent_beams", "peak_significance", "peak_after_trials"
        return dict(zip(names, (self.fwhm, self.count, *self._peak()), strict=True))


def in_beam(posterior: Posterior, cells: Cells, pixel: float, fwhm: float, step: int = 1) -> Beam:
    """The maps in a beam of `fwhm` arcsec, with errors from every `step`-th batch of draws."""
    width, image = fwhm / pixel, np.asarray(cells.intensity)
    pixels = [_gaussians(np.arange(n), n, width) for n in image.shape]
    mean = np.asarray(_weighted_mean(pixels, image, posterior.mean_of(cells.maps)[:, 0]), float)
    corners = partial(_at_corners, cells, _filters(cells, width))
    covariance = np.asarray(cells.interpolate(posterior.covariance(corners, step)), float)
    searched = _on_source(cells, pixel)
    maps = Ellipse.of(within_unit_disc(mean), covariance)
    draws = np.concatenate([corners(one) for one in islice(posterior.draws(), BATCHES // step)])
    margin = np.quantile(np.hypot(draws[:, 0], draws[:, 1]), 0.99, 0)
    margin -= np.hypot(*posterior.mean_of(corners))
    limit = np.minimum(maps.degree + np.asarray(cells.interpolate(margin)), 1.0)
    return Beam(fwhm, *maps, limit, searched, _beams_in(searched, width))


def best_width(posterior: Posterior, cells: Cells, pixel: float, resolution: float) -> float:
    """The narrowest beam that shows a good part of the source, or else its best detection.

    None is tried that is far narrower than the map's `resolution`, as that would claim too much.
    """
    peaks = {}
    for fwhm in [one for one in _WIDTHS if one >= min(resolution / 2, _WIDTH_OF_LIMITS)]:
        beam = in_beam(posterior, cells, pixel, fwhm, _ROUGH)
        if np.mean(beam.significance[beam.searched] > _SEEN[0]) > _SEEN[1]:
            return fwhm
        peaks[fwhm] = beam._peak()[1]
    best = max(peaks, key=peaks.__getitem__)
    return best if is_detected(peaks[best]) else _WIDTH_OF_LIMITS


def is_detected(significance: float) -> bool:
    """Whether a significance after all trials is above that of `FALSE_ALARM`."""
    return significance > -special.ndtri(FALSE_ALARM / 2)


def find_knots(posterior: Posterior, cells: Cells, pixel: float) -> list[dict[str, float]]:
    """The places where the polarization in a beam differs from that in a wider one round it.

    A feature is compact if the square of that difference is well above its mean in the wider beam,
    which it is not in a smooth pattern. Each row has the offsets and the radius in arcsec, the
    difference, and its significance.
    """
    from scipy.ndimage import maximum_filter

    grid, searched = Grid.of(cells.extended, pixel), _on_source(cells, pixel)
    trials = sum(_beams_in(searched, fwhm / pixel) for fwhm in _KNOT_WIDTHS)

    def on_pixels(corners: Array | np.ndarray) -> np.ndarray:
        return np.asarray(cells.interpolate(corners), float)

    extended = replace(cells, spikes=np.zeros(cells.spikes.shape))
    found: list[dict[str, Any]] = []
    for fwhm in _KNOT_WIDTHS:
        inner, outer = (_filters(cells, times * fwhm / pixel) for times in (1, _SURROUNDINGS))
        contrast = partial(_contrast, extended, inner, outer)
        mean = on_pixels(posterior.mean_of(contrast))
        added = Ellipse.of(mean, on_pixels(posterior.covariance(contrast, _ROUGH // 4)))
        peaks = searched & (added.degree == maximum_filter(added.degree, 2 * cells.factor + 1))
        around = [_gaussians(np.arange(n), n, _SURROUNDINGS * fwhm / pixel) for n in grid.shape]
        squares = np.asarray(_weighted_mean(around, cells.extended, added.degree**2))
        peaks &= added.degree**2 > _COMPACT * squares
        for y, x in np.argwhere(peaks):
            own = Ellipse(*(one[y, x] for one in added))
            row = {"west": grid.x[x], "north": grid.y[y], "radius": fwhm / 2}
            found.append(
                row | {"q_added": own.q, "u_added": own.u, "significance": own.significance}
            )
    knots: list[dict[str, float]] = []
    for row in sorted(found, key=lambda row: -math.hypot(row["q_added"], row["u_added"])):
        detected = is_detected(_after_trials(row["significance"], trials))
        if detected and not any(_overlap(knot, row) for knot in knots):
            knots.append(row)
    return knots


def _overlap(knot: dict[str, float], other: dict[str, float]) -> bool:
    distance = math.hypot(knot["west"] - other["west"], knot["north"] - other["north"])
    return distance < knot["radius"] + other["radius"]


def _after_trials(significance: float, beams: float) -> float:
    """For the highest peak of a smooth χ² field with two degrees of freedom (Worsley 1994).

    The chance of a peak above χ² is about ``p (1 + beams · (χ² − 1)/2)``, if it is p at one place.
    """
    log_p = np.log(2) + special.log_ndtr(-significance)
    log_p += np.log1p(beams * max(-log_p - 0.5, 1.0))
    return abs(float(special.ndtri_exp(min(log_p, 0.0) - np.log(2))))


def _beams_in(pixels: np.ndarray, fwhm: float) -> float:
    return max(pixels.sum() / (2 * np.pi * (_SIGMA * fwhm) ** 2), 1.0)


def _on_source(cells: Cells, pixel: float) -> Bool[np.ndarray, "sy sx"]:
    return brightest(smooth(cells.extended, _SIGMA * _WIDTHS[1] / pixel), _ON_SOURCE)


def _gaussians(
    centres: np.ndarray, pixels: int, fwhm: float
) -> Float[np.ndarray, "centres pixels"]:
    """They end in a faint floor, so that a beam far from all flux still has a mean."""
    return np.exp(
        -np.minimum((np.subtract.outer(centres, range(pixels)) / fwhm / _SIGMA) ** 2 / 2, 18)
    )


def _filters(cells: Cells, fwhm: float) -> Axes:
    """From the flux at the corners to that in a beam. Gathering it has smoothed it a little."""
    width = math.sqrt(max(fwhm**2 - (cells.factor**2 - 1) / 6 / _SIGMA**2, 1e-2)) / cells.factor
    return tuple(_gaussians(np.arange(n), n, width) for n in cells.shape)


@jax.jit
def _weighted_mean(filters: Axes, flux: Array, maps: Array) -> Array:
    flux /= flux.max()
    return along_axes(filters, flux * maps) / along_axes(filters, flux)


@jax.jit
def _at_corners(cells: Cells, filters: Axes, unknowns: Unknowns) -> Array:
    """q and u in the beam round each corner."""
    (corners, singles), flux = cells.split(unknowns[..., 0, :]), cells.gather(cells.extended)
    spikes = cells.gather(cells.spikes)
    polarized = flux * corners + jnp.tensordot(
        singles[..., : len(spikes)], spikes, 1, precision="highest"
    )
    flux += spikes.sum(0)
    return _weighted_mean(filters, flux, polarized / (flux + 1e-30))


def _contrast(cells: Cells, inner: Axes, outer: Axes, unknowns: Unknowns) -> np.ndarray:
    return np.subtract(_at_corners(cells, inner, unknowns), _at_corners(cells, outer, unknowns))
