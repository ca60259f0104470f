"""Rough estimates that a fit starts from: the brightest source, and each segment's offset."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxleak.field.padding import MARGIN, pad, padded_side
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.maps.binning import pixel_index, sum_events
from jaxleak.io.sky import Center
from jaxleak.model.canvas import Canvas
from jaxleak.model.filters import smooth
from jaxleak.model.fourier import forward, inverse
from jaxleak.model.grid import Grid

OVERVIEW = Grid((313, 313), 5.0)
"""Pixels that hold all of IXPE's sky pixels."""

OFFSET_SPREAD = 20.0
"""σ of the prior on an offset along each axis, in arcsec."""

_CORE, _SURROUNDINGS = 9.0, 40.0  # arcsec, σ of the filters that find a source
_EXPECTED = 4.0  # the log-odds in favour of a source near the centre
_SCATTER, _OUTLIER = 5.0, 7.0  # arcsec between segments; the log-odds against any more
_ODDS = np.array([9.0, 0.25, 0.02])  # of the sources against the background, which a search tries
_RECONSTRUCTION = 9.0  # arcsec²: about the variance that the detector adds to the mirror's image


def overview(observation: Observation, segment: Segment, center: Center) -> np.ndarray:
    """A segment's counts on `OVERVIEW`, which is centred on `center`."""
    counts = np.zeros((1, math.prod(OVERVIEW.shape) + 1))  # the last cell takes those outside
    terms = lambda e: [(pixel_index(e.x, e.y, OVERVIEW), [np.ones(len(e))])]  # noqa: E731
    sum_events(observation, segment, center, [counts], terms)
    return counts[0, :-1].reshape(OVERVIEW.shape)


def find_source(counts: Float[np.ndarray, "ny nx"], grid: Grid) -> Float[np.ndarray, " 2"]:
    """The (west, north) of the most significant point source in a map, in arcsec.

    One near the centre, where the target should be, needs less evidence to beat a chance peak.
    """
    shape = (padded_side(*grid.shape),) * 2
    evidence = np.asarray(_evidence(pad(counts.astype(float), shape), Grid(shape, grid.pixel)))
    row, column = np.subtract(shape, grid.shape) // 2
    evidence = evidence[row : row + grid.shape[0], column : column + grid.shape[1]]
    near = np.hypot(*grid.coordinates()) < MARGIN
    return _summit(evidence, grid, _EXPECTED * near * (evidence > 0))


def find_offsets(
    mirrors: Sequence[Sequence[Complex[Array, "1 bands kx ky"]]],
    counts: Float[np.ndarray, "n wy wx"],
    exposure: Float[np.ndarray, "n wy wx"],
    canvas: Canvas,
) -> list[Float[np.ndarray, "n 2"]]:
    """Each segment's offset (west, north), by cross-correlation of its sources with its counts.

    Any one source may be the bright one, so there may be several answers. Where the counts cannot
    tell, an offset stays near the others', and near zero.

    Args:
        mirrors: For each segment, each source as it is drawn at zero offset.
        counts: On the whole of `canvas`, in the pixels of its grid; `exposure` likewise.
    """
    side, sources = 2 * _reach(canvas) + 1, len(mirrors[0])
    lags = Grid((side, side), canvas.pixels.pixel)
    west, north = lags.coordinates()
    answers: list[np.ndarray] = []
    for mix in np.unique(np.vstack([np.ones(sources), np.eye(sources) * 0.9 + 0.1]), axis=0):
        each = zip(mirrors, counts, exposure, strict=True)
        scores = np.array([_scores(list(own), mix, *maps, canvas) for own, *maps in each], float)
        scores -= (west**2 + north**2) / (2 * OFFSET_SPREAD**2) / len(scores)
        common = _summit(scores.sum(0), lags)
        apart = ((west - common[0]) ** 2 + (north - common[1]) ** 2) / (2 * _SCATTER**2)
        found = np.array([_summit(own - np.minimum(apart, _OUTLIER), lags) for own in scores])
        if all(np.abs(found - other).max() > _SCATTER for other in answers):
            answers.append(found)
    return answers


def _summit(heights: np.ndarray, grid: Grid, bonus: ArrayLike = 0.0) -> Float[np.ndarray, " 2"]:
    """Where a map is highest, between its pixels. `bonus` only helps to choose the peak."""
    row, column = np.unravel_index(np.argmax(heights + bonus), heights.shape)
    around = np.pad(heights, 1, "reflect")[row : row + 3, column : column + 3]
    before, top, after = np.transpose([around[1], around[:, 1]])
    vertex = np.clip((after - before) / np.maximum(2 * (2 * top - before - after), 1e-30), -1, 1)
    return np.array([grid.x[column], grid.y[row]]) + vertex * grid.pixel


@jax.jit
def _evidence(counts: Array, grid: Grid) -> Array:
    """The log-likelihood ratio for a compact excess over the surroundings of each pixel."""
    # The detector's edge must not pass for a source, so the level is that of the filled part.
    gap = max(3, round(_SURROUNDINGS / grid.pixel)) | 1

    def widened(image: Array) -> Array:
        for window in ((gap, 1), (1, gap)):
            image = jax.lax.reduce_window(image, -jnp.inf, jax.lax.max, window, (1, 1), "SAME")
        return image

    both = jnp.stack([counts, -widened(-widened((counts > 0).astype(float)))])
    wide, narrow = (smooth(both, sigma / grid.pixel) for sigma in (_SURROUNDINGS, _CORE))
    level = jnp.maximum(wide[0] / jnp.maximum(wide[1], 0.25), counts.mean()) * narrow[1].clip(0.5)
    seen = jnp.maximum(narrow[0], level)
    return (seen * jnp.log(seen / level) - seen + level) * 4 * np.pi * (_CORE / grid.pixel) ** 2


def _reach(canvas: Canvas) -> int:
    return math.ceil(MARGIN / canvas.pixels.pixel)


@jax.jit
def _scores(
    mirrors: list[Array], mix: Array, counts: Array, exposure: Array, canvas: Canvas
) -> Float[Array, "north west"]:
    """The log-likelihood at each shift, for the best of a few levels of the background."""
    reach, shape = _reach(canvas), canvas.shape
    spectrum = sum(share * one[0].mean(0) for share, one in zip(mix, mirrors, strict=True))
    source = jnp.maximum(inverse(spectrum * canvas.aspect((0, 0), _RECONSTRUCTION), shape), 0.0)
    source /= source.sum() + 1e-30
    fine = jnp.kron(jnp.stack([exposure, counts / canvas.fine**2]), jnp.ones((canvas.fine,) * 2))
    fixed = canvas.transform(fine)
    (area, events), odds = fixed[:, 0, 0].real, _ODDS[:, None, None]
    moving = forward(jnp.vstack([source[None], jnp.log1p(source * odds * area)]), shape)
    fixed *= canvas.aspect((reach * canvas.pixels.pixel,) * 2, 0.0)
    sums = inverse(moving.conj() * fixed[np.array([0, 1, 1, 1])], shape, size=(2 * reach + 1,) * 2)
    return (sums[1:] - events * jnp.log1p(odds * jnp.maximum(sums[0], 0.0))).max(0)
