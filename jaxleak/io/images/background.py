"""The flat background of an X-ray image: its level, and the image without it."""

import numpy as np
from scipy import ndimage

from jaxleak.io.images.coverage import block_sums, enlarge

_CELLS = 24  # along the side of the exposed area
_MOST_CELLS = 512


def find_background(data: np.ndarray, known: np.ndarray, observed: bool) -> float:
    """The flux per pixel of a flat floor under the source, or 0 if the image shows none.

    The faintest third of the known pixels must be level: an image that still falls there is
    filled by its source. One that a telescope is known to have `observed` has some background, and
    is given more room.
    """
    block = max(2, round(np.sqrt(known.sum()) / _CELLS))
    area = block_sums(known, block)
    cells = block_sums(data * known, block) / np.maximum(area, 1)
    # The edge of a chip is soft, so cells beside it are left out.
    used = (area > 0.6 * block**2) & (ndimage.minimum_filter(area, 3, mode="nearest") > 0)
    ring = np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]])
    total, number = (ndimage.convolve(a, ring, mode="constant") for a in (cells * used, used * 1.0))
    used &= number >= 3
    if used.sum() < 100:
        return 0.0
    # Cells are ranked by their neighbours, so that their own noise does not choose them.
    ranked = cells[used][np.argsort(total[used] / number[used], kind="stable")]
    faint = ranked[: len(ranked) // 3]
    middle, high = np.percentile(faint, [50, 84])
    clipped = np.minimum(faint, middle + 5 * (high - middle))  # stars in the field
    faintest, next_faintest = (half.mean() for half in np.array_split(clipped, 2))
    step, error = next_faintest - faintest, clipped.std() / np.sqrt(len(clipped))
    level = clipped.mean() if step < 6 * error else faintest
    extended = np.sort(ranked)[: -len(ranked) // 50].mean() - level
    slope = np.clip(0.15 * extended, 0.02 * level, (0.4 if observed else 0.1) * level)
    is_flat = step <= np.hypot(6 * error, slope) and level > max(10 * error, 1e-3 * ranked.mean())
    stands_out = ranked.max() - level > max(8 * clipped.std(), 0.2 * level)
    return float(level) if is_flat and stands_out else 0.0


def cancel_noise(net: np.ndarray) -> np.ndarray:
    """An image of either sign as one of the same flux with no pixel below zero.

    Each deficit is paid by the nearest pixels that have flux. To clip them instead would keep the
    upper half of the noise, which in a sparse image is nearly all of the background.
    """
    block = -(-max(net.shape) // _MOST_CELLS)
    positive = np.maximum(net, 0)
    before, deficit = block_sums(positive, block), block_sums(positive - net, block)
    flux, tiny, size = before, 1e-12 * before.max(), 1
    while size < 2 * max(flux.shape) and deficit.max() > tiny:
        nearby = np.maximum(ndimage.uniform_filter(flux, size, mode="constant"), tiny)
        claims = np.where(nearby > tiny, deficit / nearby, 0)
        asked = np.maximum(ndimage.uniform_filter(claims, size, mode="constant"), 0)
        honoured = flux / np.maximum(asked, 1)
        paid = claims * ndimage.uniform_filter(honoured, size, mode="constant")
        flux, deficit = flux * np.maximum(1 - asked, 0), np.maximum(deficit - paid, 0)
        size = 2 * round(0.7 * size) + 1
    kept = np.divide(flux, before, out=np.zeros_like(flux), where=before > 0)
    return positive * enlarge(kept, block, net.shape)
