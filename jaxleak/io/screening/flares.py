"""Find the flares of the background, from its rate away from the sources."""

import math

import numpy as np
from scipy import ndimage

from jaxleak.io.screening.aspect import GuideSource
from jaxleak.io.screening.timeline import CELL, SIDE, Timeline, widened

_FACTOR = 2.0  # of the usual rate, in a flare; the test prefers that from 1/ln 2 = 1.44 upwards
_SMOOTHING, _CLEARANCE = 18.0, 100.0  # arcsec: σ to find sources, and the distance from the guide
_WINGS = 0.15  # of a source's counts, more than the mirror scatters beyond that distance
_GROUP = 50  # events, in each of the rates whose median is the usual one
_BLOCK = 20  # pixels, which hold a point source and a thirtieth of the detector


def away_from_sources(line: Timeline, source: GuideSource) -> np.ndarray:
    """Which events lie where the mean image is near the level of the background."""
    sigma = _SMOOTHING / CELL
    noise = math.sqrt(source.level / (4 * np.pi * sigma**2))
    bright = ndimage.gaussian_filter(line.image, sigma) > 1.5 * source.level + 4 * noise
    bright = ndimage.maximum_filter(bright, 2 * round(sigma) + 1)
    return ~bright.ravel()[line.pixel] & (np.abs(line.place - source.place) > _CLEARANCE)


def flares(line: Timeline, away: np.ndarray) -> np.ndarray:
    """The bins in which the rate of the events `away` from the sources is well above its median.

    The wings of a source that brightens are allowed for. An excess that lies in one place is a
    burst of a source that the mean image does not show.
    """
    bad, counts = np.zeros(len(line.exposure), bool), line.counts(away)
    if counts.sum() < 3 * _GROUP:
        return bad
    sources, elapsed = line.counts(~away), np.cumsum(line.exposure)
    group = (elapsed / elapsed[-1] * (counts.sum() // _GROUP - 1e-6)).astype(np.intp)
    seconds, *sums = (np.bincount(group, one) for one in (line.exposure, counts, sources))
    usual, usual_sources = (np.median(one[seconds > 0] / seconds[seconds > 0]) for one in sums)
    wings = min(_WINGS, counts.sum() / max(sources.sum(), 1))
    brighter = ndimage.uniform_filter1d(sources - usual_sources * line.exposure, 3)
    brighter = np.maximum(brighter, sources - 2 * usual_sources * line.exposure).clip(0)
    expected = usual * line.exposure + wings * brighter
    for run in line.stretches(counts * math.log(_FACTOR) - (_FACTOR - 1) * expected):
        rows = slice(*np.searchsorted(line.bin, [run.start, run.stop]))
        image = np.bincount(line.pixel[rows][away[rows]], minlength=SIDE**2).reshape(SIDE, SIDE)
        fullest = ndimage.uniform_filter(image.astype(float), _BLOCK).max() * _BLOCK**2
        if fullest < np.sum(counts[run] - expected[run]) / 2:
            bad[widened(run, 1)] = True
    return bad
