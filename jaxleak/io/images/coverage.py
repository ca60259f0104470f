"""Which pixels of an X-ray image saw no sky: those off the chips, masked out, or in a chip gap."""

import numpy as np
from scipy import ndimage

_MOST_CELLS, _FEWEST_CELLS = 1024, 24  # along a side
_FINEST = 0.5  # arcsec, a pixel of ACIS
_BLANK_CELLS = 12
_CERTAIN = 6.0  # σ, among some 10⁵ lanes tried
_GAP_CELL = 4.0  # arcsec; the dither spreads an ACIS gap over about four of them


def block_sums(data: np.ndarray, block: int) -> np.ndarray:
    """Sums over squares of `block` pixels a side. The last row and column may be partial."""
    rows = data[::block].astype(float)
    for first in range(1, block):
        part = data[first::block]
        rows[: len(part)] += part
    return rows if block == 1 else np.add.reduceat(rows, np.arange(0, rows.shape[1], block), 1)


def enlarge(cells: np.ndarray, block: int, shape: tuple[int, ...]) -> np.ndarray:
    """The value of its square for each pixel."""
    return cells.repeat(block, 0).repeat(block, 1)[: shape[0], : shape[1]]


def unexposed(data: np.ndarray, pixel: float, observed: bool) -> np.ndarray:
    """The pixels that are empty, or in a gap dim, for want of exposure and not of emission.

    `observed` says that the header names a telescope. Other images may be models, whose empty
    sky is truly empty, so their outline must look like a detector's.
    """
    if (block := int(_FINEST / pixel)) > 1:
        cells = unexposed(block_sums(data, block), block * pixel, observed)
        return enlarge(cells, block, data.shape)
    # Smoothing by FFT leaves round-off where there was nothing.
    lit = data > (1e-4 * data.mean() if observed else 0)
    counted = not observed and _holds_counts(data)
    blanks = _blanks(data, lit)
    unknown = blanks
    if blanks.any():
        labels, count = ndimage.label(blanks)
        sizes = np.bincount(labels[blanks], minlength=count + 1)
        is_outside = np.bincount(_border(labels), minlength=count + 1) > 0
        kinds = np.where(is_outside, 1, 2 * (sizes < 0.05 * (blanks.size - sizes.sum())))
        kinds[0] = 0
        kind = kinds.astype(np.uint8).take(labels)
        outside, unknown = kind == 1, kind == 2
        if observed or np.mean(~_border(outside)) > 0.2 or (counted and _is_rectangle(~outside)):
            unknown |= outside
    return unknown | _gaps(data, ~blanks, pixel) if observed or counted else unknown


def _holds_counts(data: np.ndarray) -> bool:
    """Whole numbers with noise. A drawn shape has whole numbers too, but its neighbours agree."""
    lit = data[:, 1:] > 0
    agree = np.count_nonzero(lit & (data[:, 1:] == data[:, :-1]))
    return bool(agree < 0.6 * np.count_nonzero(lit)) and np.array_equal(data, np.round(data))


def _border(image: np.ndarray) -> np.ndarray:
    return np.r_[image[0], image[-1], image[:, 0], image[:, -1]]


def _blanks(data: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Empty areas that chance cannot explain: on cells of some size, their rim is all lit."""
    found = np.zeros(data.shape, bool)
    block, faintest = -(-max(data.shape) // _MOST_CELLS), 1e-3 * data.mean()
    cells = block_sums(data * lit, block) / block**2
    while min(cells.shape) >= _FEWEST_CELLS:
        if (sudden := _sudden_blanks(cells, faintest)) is not None:
            found |= enlarge(sudden, block, data.shape)
        block, cells = 2 * block, block_sums(cells, 2) / 4
    return found


def _sudden_blanks(cells: np.ndarray, faintest: float) -> np.ndarray | None:
    """The cells of those blanks, if there are any. Smoothing gives a chance blank a dim rim."""
    if np.count_nonzero(empty := cells == 0) < _BLANK_CELLS:
        return None
    labels, count = ndimage.label(empty)
    sizes = np.bincount(labels[empty], minlength=count + 1)
    if (sizes[1:] < _BLANK_CELLS).any():
        labels *= (sizes >= _BLANK_CELLS).take(labels)
    # A blank's first neighbours are lit by definition, so its second are asked.
    near, far = (ndimage.maximum_filter(labels, side) for side in (3, 5))
    rows, columns = np.nonzero((near == 0) & (far > 0))
    around = ndimage.uniform_filter(cells, 9)[rows, columns]
    bright = cells[rows, columns] > np.maximum(0.15 * around, faintest)
    length, shining = (np.bincount(far[rows, columns], w, count + 1) for w in (None, bright))
    real = shining > np.where(sizes < 4 * _BLANK_CELLS, 0.97, 0.9) * length
    real &= length >= 2 * _BLANK_CELLS
    return real.take(labels) if real.any() else None


def _is_rectangle(area: np.ndarray) -> bool:
    """Whether `area` nearly fills a rectangle at some angle, as a disc (79%) does not."""
    from scipy.spatial import ConvexHull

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
    places = np.array(np.nonzero(inside)[::-1], np.float32)
    relative = np.minimum(cells[inside] * share[inside] / around[inside], 4)
    angles = np.arange(0, np.pi, 2 / max(cells.shape))
    normals = np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    significances = _lanes(relative, places, normals)[0]
    y, x = ((axis + 0.5) / block - 0.5 for axis in np.ogrid[: data.shape[0], : data.shape[1]])
    for normal in normals[np.argsort(-significances)][: np.sum(significances >= _CERTAIN)]:
        # The same gap shows at the neighbouring angles, until its cells are taken out.
        (significance,), (place,) = _lanes(relative, places, normal[None])
        if significance >= _CERTAIN:
            found |= abs(x * normal[0] + y * normal[1] - place) < 2
            keep = abs(normal @ places - place) >= 2
            places, relative = places[:, keep], relative[keep]
    return found & exposed


def _lanes(relative: np.ndarray, places: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The significance and the place of the deepest lane across each of the `normals`."""
    size = int(np.hypot(*np.ptp(places, axis=1))) + 3
    sums, starts = np.zeros((len(normals), size)), np.zeros(len(normals))
    # One sum holds both the number of cells and their total, which is at most 4 for each.
    weights = relative + (unit := 8.0 * size**2)
    for n, normal in enumerate(normals):
        across = normal @ places
        starts[n] = start = across.min()
        sums[n] = np.bincount((across - start).astype(np.intp), weights, size)
    sums += np.roll(sums, 1, 1)
    count = np.round(sums / unit)
    mean = (sums - unit * count) / np.maximum(count, 1)
    left, right = np.roll(mean, 4, 1), np.roll(mean, -4, 1)
    long = np.minimum.reduce([count, np.roll(count, 4, 1), np.roll(count, -4, 1)]) >= 100
    sides = np.minimum(left, right)
    depth = np.where(long & (mean < 0.7 * sides), sides - mean, 0)
    # The source's own filaments make more noise than its counts do.
    bends = np.sort(np.where(long, abs(mean - (left + right) / 2) * np.sqrt(count), np.inf))
    median = np.where(long.any(1), bends[np.arange(len(bends)), long.sum(1) // 2], 0)
    noise = np.maximum(1.5 * median, max(relative.std(), 1e-9))
    significance = depth * np.sqrt(count) / noise[:, None]
    return np.array([significance.max(1), starts + significance.argmax(1)])
