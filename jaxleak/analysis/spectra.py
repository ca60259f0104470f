"""The spectrum of the sources alone. A background of other hardness would bias their μ."""

import numpy as np

from jaxleak.fit.alignment import Alignment
from jaxleak.fit.view import Shift, window
from jaxleak.io.binning import StokesMaps
from jaxleak.stats.maps import ratio

_NEGLIGIBLE = 0.003  # share of the counts in the background
_CONTRAST = 0.1  # least difference between the source's and the background's mean purity


def source_spectrum(
    wide: StokesMaps, index: int, shift: Shift, fit: Alignment
) -> np.ndarray | None:
    """Segment `index`'s counts by channel, less the background's; None to leave them as they are.

    Each pixel gets a weight, such that the fitted source sums to its counts and the fitted
    background to zero. The weighted maps of a few bands then give the source's share in each.
    """
    spectrum, level = wide.spectrum[index], fit.background * wide.exposure[index]
    background = window(level, fit.expected.shape, shift)
    source = np.maximum(fit.expected - background, 0.0)
    if wide.bands is None or level.sum() < _NEGLIGIBLE * spectrum.sum():
        return None
    if not (source.any() and background.any()):
        return None
    purity = ratio(source, fit.expected)
    high, low = (np.average(purity, weights=part) for part in (source, background))
    if high - low < _CONTRAST:
        return None
    weight = (purity - low) / (high - low) * (background > 0)
    own = (window(wide.bands[index], weight.shape, shift) * weight).sum((1, 2))
    share = np.clip(ratio(own, wide.bands[index].sum((1, 2))), 0, 1)
    counts = spectrum * share[wide.band_of_channel]
    return counts if counts.any() else None


def background_weight(wide: StokesMaps, index: int, source: np.ndarray | None) -> float:
    """The mean weight in I of the events that are not in the spectrum `source`."""
    spectrum = wide.spectrum[index]
    rest = spectrum if source is None else spectrum - source
    return float(np.average(wide.i_weight[index], weights=rest if rest.any() else spectrum))
