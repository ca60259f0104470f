"""Where an unbinned fit starts: the source, each segment's offset and blur, counts and spectra.

All of it comes from histograms, on the host. Histograms add across processes, and compile nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, ndimage

from jaxleak.infer.events.planes import moved
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL

MAX_OFFSET = 50.0
"""Arcsec along each axis by which a segment's events may lie from the sky."""

_CORE = 9.0  # arcsec, σ of the filter that finds a source
_EXPECTED = 4.0  # the log-odds in favour of a source near the centre
_MAX_BLUR = 10.0  # arcsec
_BLUR_EVIDENCE = 4.5  # the gain in log-likelihood, 3σ, at which a blur is believed
_SCATTER, _OUTLIER = 5.0, 7.0  # arcsec between segments; the log-odds against any more
_POOLED = 1000.0  # counts above which a segment's spectrum is more its own than the common one

Image = Float[np.ndarray, "n n"]


def find_peak(counts: Image, pixel: float) -> tuple[int, int]:
    """The (row, column) of the most significant point source in a map of `pixel` arcsec.

    One near the centre, where the target should be, needs less evidence to beat a chance peak.
    """

    def smooth(image: np.ndarray, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(image.astype(np.float32), sigma / pixel, mode="constant")

    # The detector's edge must not pass for a source, so the level is that of the filled part.
    gap = max(3, round(40 / pixel)) | 1
    filled = ndimage.minimum_filter(ndimage.maximum_filter(counts > 0, gap), gap)
    level = smooth(counts, 40.0) / np.maximum(smooth(filled, 40.0), 0.25)
    level = np.maximum(level, counts.sum() / counts.size) * smooth(filled, _CORE).clip(0.5)
    seen = np.maximum(smooth(counts, _CORE), level)
    evidence = (seen * np.log(seen / level) - seen + level) * 4 * np.pi * (_CORE / pixel) ** 2
    distance = np.hypot(*Grid(counts.shape, pixel).coordinates())
    evidence += _EXPECTED * (distance < MAX_OFFSET) * (evidence > 0)
    row, column = np.unravel_index(np.argmax(evidence), seen.shape)
    return int(row), int(column)


class Scene(NamedTuple):
    """A segment's counts, and the transform of each source's counts at zero offset."""

    counts: Image
    exposure: Image
    sources: np.ndarray


def find_offsets(scenes: Sequence[Scene], prior: float = 20.0) -> Int[np.ndarray, "segments 2"]:
    """Each segment's offset (west, north) in whole pixels.

    Where the counts cannot tell, an offset stays near the others', and within `prior` arcsec.
    """
    reach = int(MAX_OFFSET / STENCIL)
    steps = np.arange(-reach, reach + 1)
    west, north = np.meshgrid(steps * STENCIL, steps * STENCIL)
    scores = np.array([_scores(scene, steps) for scene in scenes])
    scores -= (west**2 + north**2) / (2 * prior**2) / len(scenes)
    common = np.argmax(scores.sum(0))
    apart = (west - west.flat[common]) ** 2 + (north - north.flat[common]) ** 2
    scores -= np.minimum(apart / (2 * _SCATTER**2), _OUTLIER)
    rows, columns = np.unravel_index(scores.reshape(len(scenes), -1).argmax(1), west.shape)
    return np.stack([steps[columns], steps[rows]], axis=1)


def _scores(scene: Scene, steps: np.ndarray) -> np.ndarray:
    """The log-likelihood at each shift, for the best of a few mixtures of the components."""
    shape, window = scene.counts.shape, np.ix_(steps, steps)
    counts, exposure = fft.rfft2(scene.counts), fft.rfft2(scene.exposure)
    total, area = scene.counts.sum(), scene.exposure.sum()

    def correlate(transform: np.ndarray, image: np.ndarray) -> np.ndarray:
        return fft.irfft2(transform * fft.rfft2(image).conj(), shape)[window].astype(float)

    def scores(source: np.ndarray, shares: Sequence[float]) -> np.ndarray:
        inside = np.maximum(correlate(exposure, source), 0.0)
        each = [
            correlate(counts, np.log1p(source * np.float32(odds * area)))
            - total * np.log1p(odds * inside)
            for odds in np.divide(shares, np.subtract(1, shares))
        ]
        return np.max(each, axis=0)

    images = _images(scene)
    images /= np.maximum((images * scene.exposure).sum((1, 2), keepdims=True), 1e-20)
    if len(images) == 1:
        return scores(images[0], (0.9, 0.2, 0.02))
    # Any one source may be the bright one: try the field where each of them would put it.
    found = []
    for mix in np.vstack([np.eye(len(images)), np.full(len(images), 1 / len(images))]):
        first = scores(np.tensordot(mix.astype(np.float32), images, 1), (0.9, 0.1))
        row, column = np.unravel_index(first.argmax(), first.shape)
        # Half a pixel costs a bright source more than a faint one can gain: compare between them.
        point = np.array([steps[column] * STENCIL, steps[row] * STENCIL, 0.0])
        for _ in range(2):
            score = _likelihood(scene, point[:2])
            point = _climb(score, _climb(score, point, 0, 0.7), 1, 0.7)
        found.append(first - first.max() + score(point))
    return np.max(found, axis=0)


def _images(scene: Scene, shift: Sequence[float] = (0.0, 0.0)) -> np.ndarray:
    """Each source's counts, in any unit."""
    side = len(scene.counts)
    return np.maximum(fft.irfft2(scene.sources * moved(side, shift), (side, side)), 0)


def _shares(scene: Scene, images: np.ndarray) -> np.ndarray:
    """The shares of the counts of each image, which sums to 1, and last of a flat background."""
    lit = scene.counts > 0
    counts = scene.counts[lit]
    flat = np.full(len(counts), 1 / scene.exposure.sum(), np.float32)
    densities = np.vstack([images[:, lit], flat])
    shares = np.full(len(densities), 1 / len(densities), np.float32)
    for _ in range(40):
        shares = shares * (densities @ (counts / (shares @ densities))) / max(counts.sum(), 1)
        shares = np.maximum(shares, np.float32(1e-6))
    return shares


def _likelihood(scene: Scene, offset: Any) -> Callable[[np.ndarray], float]:
    """The log-likelihood against (west, north, blur²), with the best fluxes at `offset`."""
    side, lit = len(scene.counts), np.flatnonzero(scene.counts)
    counts = scene.counts.ravel()[lit].astype(float)
    images = _images(scene, offset)
    inside = np.maximum((images * scene.exposure).sum((1, 2)), 1e-20)
    shares = _shares(scene, images / inside[:, None, None])
    source = np.tensordot((shares[:-1] / inside).astype(np.complex64), scene.sources, 1)
    flat = np.float32(max(shares[-1], 1e-3) / scene.exposure.sum())

    def score(point: np.ndarray) -> float:
        image = fft.irfft2(source * moved(side, point[:2], point[2]), (side, side))
        rate = np.maximum(image, 0) + flat
        total = (rate * scene.exposure).sum(dtype=float)
        return float(counts @ np.log(rate.ravel()[lit]) - counts.sum() * np.log(total))

    return score


def _climb(
    score: Callable[[np.ndarray], float], point: np.ndarray, axis: int, step: float
) -> np.ndarray:
    """To the top of the parabola through three points, but no more than three steps."""
    move = step * np.eye(3)[axis]
    before, here, after = score(point - move), score(point), score(point + move)
    bend = max(2 * here - before - after, 1e-6)
    return point + move * np.clip((after - before) / (2 * bend), -3, 3)


def refine(
    scene: Scene, offset: Sequence[float], blur: float | None, free: Sequence[bool]
) -> tuple[np.ndarray, float]:
    """The offset in arcsec, along its `free` axes; and the blur's σ, measured if it is None."""
    point = np.array([*offset, (blur or 0.0) ** 2])
    # The fluxes of several sources depend on the offset, and that on them.
    for _ in range(1 if len(scene.sources) == 1 else 3):
        score = _likelihood(scene, point[:2])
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


def pixel_classes(images: Float[np.ndarray, "sources n n"], used: np.ndarray) -> np.ndarray:
    """A label for each pixel, the same where every source is about as bright."""
    key = np.zeros(used.sum(), np.int64)
    for image in images:
        level = np.log(np.maximum(image[used] / max(image.max(), 1e-30), 1e-6))
        key = np.unique(key * 128 + (-level * 5).astype(np.int64), return_inverse=True)[1]
    labels = np.zeros(used.shape, np.int32)
    labels[used] = key
    return labels


class Cells(NamedTuple):
    """A segment's events, grouped so that each component's density is about even in a group."""

    counts: Float[np.ndarray, " cells"]
    band: Int[np.ndarray, " cells"]
    density: Float[np.ndarray, "components cells"]
    """Normalized over the selection, in each band."""


def split_counts(
    segments: Sequence[Cells], bands: int
) -> Float[np.ndarray, "segments components bands"]:
    """How many events each component gives in each band, by expectation maximization.

    A faint component's spectrum leans on its mean over the segments, and that on all events'.
    """
    counts = np.concatenate([cells.counts for cells in segments])
    group = np.concatenate([s * bands + cells.band for s, cells in enumerate(segments)])
    density = np.concatenate([cells.density for cells in segments], axis=1)
    size = len(segments) * bands
    totals = np.bincount(group, counts, size).reshape(-1, bands)
    overall = (totals.sum(0) + 0.1) / (totals.sum() + 0.1 * bands)
    model = np.tile(totals + 0.1, (len(density), 1, 1)) / len(density)
    for _ in range(300):
        parts = model.reshape(len(density), -1)[:, group] * density
        parts *= counts / np.maximum(parts.sum(0), 1e-300)
        found = np.reshape([np.bincount(group, part, size) for part in parts], model.shape)
        own = found.sum(2, keepdims=True)
        common = (found.sum(1, keepdims=True) + 10 * overall) / (own.sum(1, keepdims=True) + 10)
        last, model = model, own * (found + _POOLED * common) / (own + _POOLED)
        if np.all(np.abs(model - last) < 2e-3 * np.sqrt(last + 1)):
            break
    return model.transpose(1, 0, 2)


def channel_spectra(
    split: Float[np.ndarray, "components bands"],
    histogram: Float[np.ndarray, " channels"],
    band: Int[np.ndarray, " channels"],
    shape: Float[np.ndarray, " channels"],
) -> Float[np.ndarray, "components channels"]:
    """Each component's spectrum: its share of the smoothed `histogram` of all events.

    `shape` is a rough spectrum, which keeps the smoothing from bending the ends.
    """
    width = 3.0 if histogram.sum() > 1e4 else 8.0
    seen, rough = (ndimage.gaussian_filter1d(a, width, mode="constant") for a in (histogram, shape))
    spectrum = shape * (seen / rough + 1 / shape.sum())
    channels = np.arange(len(histogram))
    middle = np.bincount(band, spectrum * channels) / np.bincount(band, spectrum)
    shares = (split + 1e-6) / (split + 1e-6).sum(0)
    spectra = spectrum * [np.interp(channels, middle, share) for share in shares]
    return spectra / spectra.sum(1, keepdims=True)
