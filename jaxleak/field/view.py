"""An intensity image and point sources as one detector sees them, and their fit to its counts.

One compiled program renders the PSF, always on the same canvas. Each convolution with it is
needed only once, and runs on the host, where it compiles nothing.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from jaxleak.field.alignment import Alignment, Map, Templates, align, find_shift, padded
from jaxleak.model.grid import Grid
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF
from jaxleak.model.render import point_response
from jaxleak.model.response import fft_shape

_LATTICE = 3.1  # arcsec: the widest spacing at which a template can be moved in Fourier space
_MAX_STEPS = 4

Pair = Float[np.ndarray, " 2"]
Shift = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Sources:
    """The sources of a map. Their order, as components, is the image and then the points.

    Attributes:
        grid: The observed map.
        intensity: Share of the extended flux in each pixel of a concentric map, if there is any.
        points: Offsets (west, north) of the point sources, in arcsec.
    """

    grid: Grid
    intensity: Float[np.ndarray, "sy sx"] | None
    points: Float[np.ndarray, "points 2"]

    @property
    def shape(self) -> tuple[int, int]:
        sy, sx = (1, 1) if self.intensity is None else self.intensity.shape
        return sy, sx

    @property
    def canvas(self) -> Grid:
        """Every separation between a source pixel and a pixel of the padded map."""
        (ny, nx), (sy, sx) = padded(self.grid).shape, self.shape
        return Grid((ny + sy - 1, nx + sx - 1), self.grid.pixel)


@dataclass(frozen=True, eq=False)
class View:
    """Sources through one detector at one roll."""

    sources: Sources
    psf: PSF
    params: LeakageParams
    roll: float
    model: str

    def kernel(self, offset: Pair, blur: float) -> Float[np.ndarray, "3 3 cy cx"]:
        """The Mueller matrix of a point source, on the canvas."""
        fixed = self.psf, self.params, self.sources.canvas
        return np.asarray(point_response(*fixed, float(self.roll), offset, float(blur), self.model))

    def transform(self, kernel: np.ndarray) -> Complex[np.ndarray, "3 3 kx ky"]:
        """A `kernel` as `Response` holds it."""
        grid, source = self.sources.grid, self.sources.shape
        lags = (grid.shape[0] + source[0] - 1, grid.shape[1] + source[1] - 1)
        return fft.rfft2(window(kernel, lags), fft_shape(grid, source)).swapaxes(-1, -2)

    def images(
        self, offset: Pair, blur: float, rows: int = 3, kernel: np.ndarray | None = None
    ) -> Float[np.ndarray, "components rows rows py px"]:
        """The first `rows` of each component's Mueller matrix at unit flux, on the padded map.

        `kernel` is that of the same offset and blur, if it is at hand.
        """
        sources, found = self.sources, []
        (ny, nx), (sy, sx) = padded(sources.grid).shape, sources.shape
        if sources.intensity is not None:
            kernel = self.kernel(offset, blur) if kernel is None else kernel
            shape = [fft.next_fast_len(n, True) for n in sources.canvas.shape]
            spectrum = fft.rfft2(kernel[:rows, :rows].astype(float), shape)
            full = fft.irfft2(spectrum * fft.rfft2(sources.intensity, shape), shape)
            found.append(full[..., sy - 1 : sy - 1 + ny, sx - 1 : sx - 1 + nx])
        # A window whose parity differs from the canvas's lies half a pixel off its centre.
        centre = -np.array([1 - sx % 2, 1 - sy % 2]) * sources.grid.pixel / 2
        for point in sources.points:
            found.append(window(self.kernel(centre + point + offset, blur)[:rows, :rows], (ny, nx)))
        return np.array(found, float)

    def samples(self, offset: Pair) -> Float[np.ndarray, "components steps steps py px"]:
        """The counts of each component about `offset`, as `Templates.from_samples` takes them."""
        pixel = self.sources.grid.pixel
        steps = min(math.ceil(pixel / _LATTICE), _MAX_STEPS)
        ones = np.ones_like(self.params.i_weight), np.ones_like(self.params.qu_weight)
        counting = replace(self, params=self.params.weighted(*ones))
        phases = np.arange(steps) * pixel / steps
        rows = [[counting.images(offset - (x, y), 0.0, 1)[:, 0, 0] for x in phases] for y in phases]
        return np.moveaxis(np.array(rows), 2, 0)


def window(maps: np.ndarray, shape: tuple[int, ...], shift: Shift = (0, 0)) -> np.ndarray:
    """The `shape` pixels about the centre of `maps`, or `shift` pixels (west, north) from it."""
    row = (maps.shape[-2] - shape[0]) // 2 + shift[1]
    column = (maps.shape[-1] - shape[1]) // 2 + shift[0]
    return maps[..., row : row + shape[0], column : column + shape[1]]


def search(view: View, counts: Map, exposure: Map) -> tuple[Alignment, Shift]:
    """A first fit to maps on the padded grid, and the shift of the pixels that it has used."""
    grid = view.sources.grid
    samples = view.samples(np.zeros(2))
    shift = find_shift(samples[:, 0, 0].sum(0), counts, exposure, grid)
    counts, exposure = (window(whole, grid.shape, shift) for whole in (counts, exposure))
    found = align(Templates.from_samples(samples, grid), counts, exposure)
    return replace(found, offset=found.offset + np.multiply(shift, grid.pixel)), shift


def refine(view: View, counts: Map, exposure: Map, shift: Shift, start: Alignment) -> Alignment:
    """Fit again, on the pixels `shift` from the centre, with the PSF rendered at `start`'s offset.

    What is left to move in Fourier space is then too little for aliasing to matter.
    """
    grid = view.sources.grid
    samples = view.samples(start.offset - np.multiply(shift, grid.pixel))
    counts, exposure = (window(whole, grid.shape, shift) for whole in (counts, exposure))
    found = align(Templates.from_samples(samples, grid), counts, exposure, start)
    return replace(found, offset=found.offset + start.offset)
