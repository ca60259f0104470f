"""Where an unbinned fit starts: the source, and each segment's offset and blur.

All of it comes from maps of the counts, which add across processes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxleak.infer.events.kernels import aspect
from jaxleak.model.filters import smooth
from jaxleak.model.fourier import forward, inverse
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL

MAX_OFFSET = 50.0
"""Arcsec along each axis by which a segment's events may lie from the sky."""

_REACH = int(MAX_OFFSET / STENCIL)
_STEPS = np.arange(-_REACH, _REACH + 1)
_CORE, _SURROUNDINGS = 9.0, 40.0  # arcsec, σ of the filters that find a source
_EXPECTED = 4.0  # the log-odds in favour of a source near the centre
_MAX_BLUR = 10.0  # arcsec
_BLUR_EVIDENCE = 4.5  # the gain in log-likelihood, 3σ, at which a blur is believed
_SCATTER, _OUTLIER = 5.0, 7.0  # arcsec between segments; the log-odds against any more
_PRIOR = 20.0  # arcsec, σ of the offsets where the counts cannot tell
_ODDS = np.array([9.0, 0.25, 0.02])  # of the sources against the background, which a search tries

Aspect = Float[np.ndarray, " 3"]
"""West and north in arcsec, and the square of the blur."""
Score = Callable[[Aspect], float]


@partial(jax.jit, static_argnums=1)
def find_peak(counts: Float[ArrayLike, "ny nx"], grid: Grid) -> Int[Array, ""]:
    """The flat index of the most significant point source in a map.

    One near the centre, where the target should be, needs less evidence to beat a chance peak.
    """
    # The detector's edge must not pass for a source, so the level is that of the filled part.
    gap = max(3, round(_SURROUNDINGS / grid.pixel)) | 1
    filled = -_widened(-_widened(jnp.greater(counts, 0).astype(float), gap), gap)
    wide, narrow = (
        smooth(jnp.stack([counts, filled]), s / grid.pixel) for s in (_SURROUNDINGS, _CORE)
    )
    level = jnp.maximum(wide[0] / jnp.maximum(wide[1], 0.25), jnp.mean(counts)) * narrow[1].clip(
        0.5
    )
    seen = jnp.maximum(narrow[0], level)
    evidence = (seen * jnp.log(seen / level) - seen + level) * 4 * np.pi * (_CORE / grid.pixel) ** 2
    near = jnp.hypot(grid.x, grid.y[:, None]) < MAX_OFFSET
    return jnp.argmax(evidence + _EXPECTED * near * (evidence > 0))


def _widened(image: Array, width: int) -> Array:
    """The highest value in the square round each pixel."""
    for _ in "yx":
        padded = jnp.pad(image, ((width // 2,) * 2, (0, 0)), "edge")
        image = jnp.stack([padded[n : n + len(image)] for n in range(width)]).max(0).T
    return image


class Counts(NamedTuple):
    """A segment's maps, and the transform of each source's counts at zero offset."""

    counts: Float[Array, "n n"]
    exposure: Float[Array, "n n"]
    sources: Complex[Array, "sources kx ky"]


def find_offsets(segments: Sequence[Counts]) -> Float[np.ndarray, "segments 2"]:
    """Each segment's offset (west, north), to the nearest pixel.

    Where the counts cannot tell, an offset stays near the others', and near zero.
    """
    west, north = np.meshgrid(_STEPS * STENCIL, _STEPS * STENCIL)
    scores = np.array([_scores(maps) for maps in segments])
    scores -= (west**2 + north**2) / (2 * _PRIOR**2) / len(segments)
    common = np.argmax(scores.sum(0))
    apart = (west - west.flat[common]) ** 2 + (north - north.flat[common]) ** 2
    scores -= np.minimum(apart / (2 * _SCATTER**2), _OUTLIER)
    best = scores.reshape(len(segments), -1).argmax(1)
    return np.stack([west.flat[best], north.flat[best]], axis=1)


def refine(
    maps: Counts, offset: Sequence[float], blur: float | None, free: Sequence[bool]
) -> tuple[Float[np.ndarray, " 2"], float]:
    """The offset in arcsec, along its `free` axes; and the blur's σ, measured if it is None."""
    point = np.array([*offset, (blur or 0.0) ** 2])
    # The fluxes of several sources depend on the offset, and that on them.
    for _ in range(1 if len(maps.sources) == 1 else 3):
        score = _likelihood(maps, point)
        for axis in np.flatnonzero(free):
            point = _climb(score, point, int(axis), 0.7)
    if blur is None and score(point + [0, 0, 0.5]) > (sharp := score(point)):
        wide = point + [0, 0, 3.0]
        for step in (3.0, 8.0, 8.0, 8.0, 1.0):
            last, wide = wide, _climb(score, wide, 2, min(step, max(wide[2], 0.5)))
            wide[2] = np.clip(wide[2], 0, _MAX_BLUR**2)
            if abs(wide[2] - last[2]) < 0.3 * step:
                break
        if score(wide) > sharp + _BLUR_EVIDENCE:
            point = wide
    return np.clip(point[:2], -MAX_OFFSET, MAX_OFFSET), float(np.sqrt(point[2]))


def _scores(maps: Counts) -> np.ndarray:
    """The log-likelihood at each shift, for the best of a few mixtures of the components."""
    if (count := len(maps.sources)) == 1:
        return np.asarray(_shift_scores(maps, np.ones(1)), float)
    # Any one source may be the bright one: try the field where each of them would put it.
    found = []
    for mix in np.vstack([np.eye(count), np.full(count, 1 / count)]):
        first = np.asarray(_shift_scores(maps, mix), float)
        row, column = np.unravel_index(first.argmax(), first.shape)
        # Half a pixel costs a bright source more than a faint one can gain: compare between them.
        point = np.array([_STEPS[column] * STENCIL, _STEPS[row] * STENCIL, 0.0])
        for _ in range(2):
            score = _likelihood(maps, point)
            point = _climb(score, _climb(score, point, 0, 0.7), 1, 0.7)
        found.append(first - first.max() + score(point))
    return np.max(found, axis=0)


def _likelihood(maps: Counts, point: Aspect) -> Score:
    """The log-likelihood, with the fluxes that are best at the offset of `point`."""
    mixture = _mixture(maps, point[:2])
    level = float(mixture.level)
    return lambda point: level + float(_gain(maps, mixture, point))


def _climb(score: Score, point: Aspect, axis: int, step: float) -> Aspect:
    """To the top of the parabola through three points, but no more than three steps."""
    move = step * np.eye(3)[axis]
    before, here, after = score(point - move), score(point), score(point + move)
    bend = max(2 * here - before - after, 1e-6)
    return point + move * np.clip((after - before) / (2 * bend), -3, 3)


def _images(
    sources: Array, shift: ArrayLike | tuple[float, float], variance: ArrayLike = 0.0
) -> Array:
    side = sources.shape[-1]
    return jnp.maximum(inverse(sources * aspect(side, shift, variance), (side, side)), 0.0)


def _sums(images: Array, maps: Counts) -> Array:
    return jnp.maximum((images * maps.exposure).sum((1, 2), keepdims=True), 1e-20)


@jax.jit
def _shift_scores(maps: Counts, mix: Float[Array, " sources"]) -> Float[Array, "north west"]:
    images, shape = _images(maps.sources, (0, 0)), (len(maps.counts),) * 2
    source = (mix[:, None, None] * images / _sums(images, maps)).sum(0)
    odds = _ODDS[:, None, None]
    moving = forward(
        jnp.vstack([source[None], jnp.log1p(source * odds * maps.exposure.sum())]), shape
    )
    fixed = forward(jnp.stack([maps.exposure, maps.counts]), shape)
    fixed *= aspect(shape[0], (_REACH * STENCIL,) * 2, 0.0)
    sums = inverse(moving.conj() * fixed[np.array([0, 1, 1, 1])], shape, size=(len(_STEPS),) * 2)
    return (sums[1:] - maps.counts.sum() * jnp.log1p(odds * jnp.maximum(sums[0], 0.0))).max(0)


class _Mixture(NamedTuple):
    """The sources' summed transform and a flat level; the rate that they give, and its score."""

    source: Complex[Array, "kx ky"]
    flat: Array
    rate: Float[Array, "n n"]
    level: Array


@jax.jit
def _mixture(maps: Counts, offset: Float[Array, " 2"]) -> _Mixture:
    images, area = _images(maps.sources, offset), maps.exposure.sum()
    inside, counts = _sums(images, maps), maps.counts.ravel()
    densities = jnp.vstack([images / inside, jnp.full_like(images[:1], 1 / area)])

    def improve(_: int, shares: Array) -> Array:
        """A step of expectation maximization."""
        rate = sum(share * one.ravel() for share, one in zip(shares, densities, strict=True))
        gains = jnp.dot(densities.reshape(len(shares), -1), counts / rate, precision="highest")
        return jnp.maximum(shares * gains / jnp.maximum(counts.sum(), 1), 1e-6)

    shares = lax.fori_loop(0, 40, improve, jnp.full(len(densities), 1 / len(densities)))
    flux, flat = shares[:-1, None, None] / inside, jnp.maximum(shares[-1], 1e-3) / area
    rate = (flux * images).sum(0) + flat
    level = jnp.sum(maps.counts * jnp.log(rate * area / jnp.sum(rate * maps.exposure)))
    return _Mixture((flux * maps.sources).sum(0), flat, rate, level)


@jax.jit
def _gain(maps: Counts, mixture: _Mixture, point: Float[Array, " 3"]) -> Array:
    """The log-likelihood over the mixture's own. As a difference, it keeps its digits."""
    rate = _images(mixture.source, point[:2], point[2]) + mixture.flat
    more = _overlap(rate - mixture.rate, maps.exposure) / _overlap(mixture.rate, maps.exposure)
    return _overlap(maps.counts, jnp.log(rate / mixture.rate)) - maps.counts.sum() * jnp.log1p(more)


_overlap = partial(jnp.vdot, precision="highest")
