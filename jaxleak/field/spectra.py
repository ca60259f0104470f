"""The spectrum of the sources alone. A background of other hardness would bias their μ."""

from typing import NamedTuple

import numpy as np

from jaxleak.field.alignment import Alignment
from jaxleak.field.view import Shift, window
from jaxleak.infer.maps import ratio
from jaxleak.io.maps.binning import StokesMaps

_NEGLIGIBLE = 0.001  # share of the counts in the background
_NOISIEST = 10.0  # factor by which telling the two apart may raise the variance of a band's counts


class Spectra(NamedTuple):
    """Counts by channel."""

    source: np.ndarray
    background: np.ndarray


def split_spectrum(wide: StokesMaps, index: int, shift: Shift, fit: Alignment) -> Spectra:
    """Segment `index`'s spectra. Where they cannot be told apart, both are that of all events.

    Each pixel gets a weight, such that the fitted source sums to its counts and the fitted
    background to zero. The weighted maps of a few bands then give the source's share in each.
    """
    spectrum, level = wide.spectrum[index], fit.background * wide.exposure[index]
    background = window(level, fit.expected.shape, shift)
    source = np.maximum(fit.expected - background, 0.0)
    alike = Spectra(spectrum, spectrum)
    if wide.bands is None or not source.any() or not background.sum() > _NEGLIGIBLE * source.sum():
        return alike
    purity = ratio(source, fit.expected)
    high, low = (np.average(purity, weights=part) for part in (source, background))
    if not np.average((purity - low) ** 2, weights=fit.expected) < _NOISIEST * (high - low) ** 2:
        return alike
    weight, bands = (purity - low) / (high - low), window(wide.bands[index], purity.shape, shift)

    def part(weights: np.ndarray) -> np.ndarray:
        share = ratio((bands * weights).sum((1, 2)), wide.bands[index].sum((1, 2)))  # type: ignore[index]
        counts = spectrum * np.maximum(share, 0)[wide.band_of_channel]
        return counts if counts.any() else spectrum

    return Spectra(part(weight), part(1 - weight))
