"""Which pixels of an X-ray image saw no sky: those off the chips, masked out, or in a chip gap."""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

_MOST_CELLS, _FEWEST_CELLS = 1024, 24  # along a side
_VOID_CELLS = 12
_CERTAIN = 6.0  # σ, among some 10⁵ lanes tried
_GAP_CELL = 4.0  # arcsec; the dither spreads an ACIS gap over about four of them


def block_sums(data: np.ndarray, block: int) -> np.ndarray:
    """Sums over squares of `block` pixels a side. The last row and column may be partial."""
    for axis in (0, 1):
        data = np.add.reduceat(data, np.arange(0, data.shape[axis], block), axis, dtype=float)
    return data


def enlarge(cells: np.ndarray, block: int, shape: tuple[int, ...]) -> np.ndarray:
    """The value of its square for each pixel."""
    return cells.repeat(block, 0).repeat(block, 1)[: shape[0], : shape[1]]


def unexposed(data: np.ndarray, pixel: float, observed: bool) -> np.ndarray:
    """The pixels that are empty, or in a gap dim, for want of exposure and not of emission.

    `observed` says that the header names a telescope. Other images may be models, whose empty
    sky is truly empty, so their outline must look like a detector's.
    """
    # Smoothing by FFT leaves round-off where there was nothing.
    lit = data > (1e-4 * data.mean() if observed else 0)
    counted = np.array_equal(data, np.round(data))
    labels, _ = ndimage.label(_voids(data, lit))
    outside = np.isin(labels, np.setdiff1d(_border(labels), 0))
    sizes = np.bincount(labels.ravel())
    small = sizes < 0.05 * np.count_nonzero(labels == 0)
    unknown = small[labels] & (labels > 0) & ~outside
    if observed or np.mean(~_border(outside)) > 0.2 or (counted and _is_rectangle(~outside)):
        unknown |= outside
    if observed or counted:
        unknown |= _gaps(data, labels == 0, pixel)
    return unknown


def _border(image: np.ndarray) -> np.ndarray:
    return np.r_[image[0], image[-1], image[:, 0], image[:, -1]]


def _voids(data: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Empty areas that chance cannot explain: on cells of some size, their rim is all lit."""
    found = np.zeros(data.shape, bool)
    block, faintest = -(-max(data.shape) // _MOST_CELLS), 1e-3 * data.mean()
    cells = block_sums(data * lit, block) / block**2
    while min(cells.shape) >= _FEWEST_CELLS:
        labels, count = ndimage.label(cells == 0)
        sizes = np.bincount(labels.ravel())
        labels *= sizes[labels] >= _VOID_CELLS
        # A void's first neighbours are lit by definition, so its second are asked.
        near, far = (ndimage.maximum_filter(labels, size) for size in (3, 5))
        rim = np.where(near == 0, far, 0).ravel()
        # Smoothing gives a chance void a dim rim, where a true one has a sudden edge.
        bright = cells > np.maximum(0.15 * ndimage.uniform_filter(cells, 9), faintest)
        length, shining = (np.bincount(rim, w, count + 1) for w in (None, bright.ravel()))
        real = shining > np.where(sizes < 4 * _VOID_CELLS, 0.97, 0.9) * length
        real &= length >= 2 * _VOID_CELLS
        real[0] = False
        if real.any():
            found |= enlarge(real[labels], block, data.shape)
        block, cells = 2 * block, block_sums(cells, 2) / 4
    return found


def _is_rectangle(area: np.ndarray) -> bool:
    """Whether `area` nearly fills a rectangle at some angle, as a disc (79%) does not."""
    outline = np.argwhere(area & ~ndimage.binary_erosion(area))
    corners = outline[ConvexHull(outline, qhull_options="QJ").vertices] @ [1, 1j]
    turned = corners * np.exp(1j * np.radians(np.arange(90)))[:, None]
    return bool(area.sum() > 0.86 * np.min(np.ptp(turned.real, 1) * np.ptp(turned.imag, 1)))


def _gaps(data: np.ndarray, exposed: np.ndarray, pixel: float) -> np.ndarray:
    """Straight, narrow lanes across the field that are much dimmer than both their sides."""
    block = max(round(_GAP_CELL / pixel), -(-max(data.shape) // 400))
    cells = block_sums(data, block)
    inside = block_sums(exposed, block) == block**2
    around, share = (ndimage.uniform_filter(a * 1.0, 25) for a in (cells * inside, inside))
    inside &= around > 1e-9 * cells.max()
    found = np.zeros(data.shape, bool)
    if inside.sum() < 60**2:
        return found
    rows, columns = np.nonzero(inside)
    relative = np.minimum(cells[inside] * share[inside] / around[inside], 4)
    angles = np.arange(0, np.pi, 2 / max(cells.shape))
    lanes = [(*_lane(relative, columns * np.cos(a) + rows * np.sin(a)), a) for a in angles]
    y, x = ((axis + 0.5) / block - 0.5 for axis in np.ogrid[: data.shape[0], : data.shape[1]])
    for significance, _, angle in sorted(lanes, reverse=True):
        if significance < _CERTAIN:
            break
        # The same gap shows at the neighbouring angles, until its cells are taken out.
        across = columns * np.cos(angle) + rows * np.sin(angle)
        significance, place = _lane(relative, across)
        if significance >= _CERTAIN:
            found |= abs(x * np.cos(angle) + y * np.sin(angle) - place) < 2
            keep = abs(across - place) >= 2
            rows, columns, relative = rows[keep], columns[keep], relative[keep]
    return found & exposed


def _lane(relative: np.ndarray, across: np.ndarray) -> tuple[float, float]:
    """The significance and the place of the deepest lane, for cells at the places `across`."""
    start = across.min()
    index = (across - start).astype(np.intp)
    count, total = (np.convolve(np.bincount(index, w), [1, 1]) for w in (None, relative))
    mean = total / np.maximum(count, 1)
    sides = np.minimum(np.roll(mean, 4), np.roll(mean, -4))
    long = np.minimum.reduce([count, np.roll(count, 4), np.roll(count, -4)]) >= 100
    depth = np.where(long & (mean < 0.7 * sides), sides - mean, 0)
    # The source's own filaments make more noise than its counts do.
    bends = (mean - (np.roll(mean, 4) + np.roll(mean, -4)) / 2) * np.sqrt(count)
    noise = max(relative.std(), 1.5 * np.median(abs(bends[long])) if long.any() else 0, 1e-9)
    significance = depth * np.sqrt(count) / noise
    return float(significance.max()), float(start + significance.argmax())
