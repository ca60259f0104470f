"""Where the detector ends, for binned maps, which do not record it.

A flat background fitted across that edge, or across that of an unrecorded region cut, would be
too low. Both shapes are convex as a rule, so the hull of the events stands in for them.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from jaxleak.io.maps.binning import StokesMaps

_CORNER = 8  # pixels
_RIM = 4  # pixels inside the hull, whose counts say what to expect outside it
_FEWEST = 500  # pixels with events that make a hull
_MISSING = 50.0  # events that the outside must lack
_PARTIAL = 0.3  # counts per pixel from which half-covered pixels on the edge would matter


def with_footprint(maps: StokesMaps) -> StokesMaps:
    """`maps` with no exposure beyond a clear edge of the events, unless their edge is known."""
    exposure = maps.exposure.copy()
    for counts, own in zip(maps.counts, exposure, strict=True):
        if own.all():
            own *= _footprint(counts)
    return replace(maps, exposure=exposure)


def _footprint(counts: np.ndarray) -> np.ndarray | bool:
    ends = (slice(_CORNER), slice(-_CORNER, None))
    if all(counts[y, x].any() for y in ends for x in ends) or np.count_nonzero(counts) < _FEWEST:
        return True
    from scipy.spatial import ConvexHull

    y, x = np.indices(counts.shape)
    inside = np.ones(counts.shape, bool)
    for along_y, along_x, constant in ConvexHull(np.argwhere(counts), qhull_options="QJ").equations:
        inside &= along_y * y + along_x * x + constant < 1e-3

    def shrunk(pixels: int) -> np.ndarray:
        return ndimage.binary_erosion(inside, np.ones((3, 3)), pixels, border_value=1)

    rim = inside & ~shrunk(_RIM)
    level = counts[rim].sum() / max(rim.sum(), 1)
    if level * np.sum(~inside) < _MISSING:
        return True
    return shrunk(1) if level > _PARTIAL else inside
