"""Where a source stands out in its image. Figures leave the rest blank."""

import numpy as np

from jaxleak.model.filters import smooth

_FAINT = 0.04  # of the typical brightness: fainter sky is left blank
_OUTLINE = 80  # the source's outline is smoothed over one part in so many of the map


def outline(intensity: np.ndarray, points: int) -> tuple[np.ndarray, float]:
    """Where the source stands out from its image's faint floor, and its typical brightness.

    That is the brightness below which half of the flux lies, without so many point sources and
    without the speckle of a faint image.
    """
    ordered = np.sort(intensity, axis=None)
    ceiling = ordered[max(len(ordered) - 1 - 9 * points, 0)] or ordered[-1]
    width = max(intensity.shape) / _OUTLINE
    brightness = np.asarray(smooth(np.minimum(intensity, ceiling), width, "edge"), float)
    values = np.sort(brightness, axis=None)
    typical = float(values[np.searchsorted(values.cumsum(), values.sum() / 2)])
    floor = min(2 * np.percentile(brightness, 40), 0.3 * typical)
    return brightness > max(_FAINT * typical, floor), typical
