"""Real FFTs of zero-padded maps.

Spectra have the axes (kx, ky). In that order the rows of zeros need no transform on the way in,
and the rows that are cut off need none on the way out.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxleak.model.grid import Grid

Maps = TypeVar("Maps", Array, np.ndarray)


def fast_length(n: int) -> int:
    """The smallest FFT length of at least `n` with no prime factor above 5."""
    while True:
        rest = n
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return n
        n += 1


def wavevectors(
    shape: tuple[int, int], pixel: float
) -> tuple[Float[np.ndarray, "kx 1"], Float[np.ndarray, "1 ky"]]:
    """The (kx, ky) of `forward` on a map of this shape, in radians per arcsec."""
    kx = 2 * np.pi * np.fft.rfftfreq(shape[1], pixel)
    ky = 2 * np.pi * np.fft.fftfreq(shape[0], pixel)
    return kx[:, None], ky[None, :]


def forward(maps: Float[Array, "... ny nx"], shape: tuple[int, int]) -> Complex[Array, "... kx ky"]:
    """The transform of `maps`, padded with zeros to `shape`."""
    return jnp.fft.fft(jnp.fft.rfft(maps, shape[1]).swapaxes(-1, -2), shape[0])


def inverse(
    spectra: Complex[Array, "... kx ky"],
    shape: tuple[int, int],
    start: tuple[int, int] = (0, 0),
    size: tuple[int, int] | None = None,
) -> Float[Array, "... ny nx"]:
    """The `size` pixels from `start` on of the maps of `shape` that have these `spectra`."""
    ny, nx = size or shape
    rows = jnp.fft.ifft(spectra)[..., start[0] : start[0] + ny].swapaxes(-1, -2)
    return jnp.fft.irfft(rows, shape[1])[..., start[1] : start[1] + nx]


def lag_grid(grid: Grid, source_shape: tuple[int, ...]) -> Grid:
    """Every separation between a source pixel and an observed pixel."""
    (ny, nx), (sy, sx) = grid.shape, source_shape
    return Grid((ny + sy - 1, nx + sx - 1), grid.pixel)


def fft_shape(grid: Grid, source_shape: tuple[int, ...]) -> tuple[int, int]:
    """The smallest fast transform in which no observed pixel receives wrapped flux."""
    ly, lx = lag_grid(grid, source_shape).shape
    return fast_length(ly), fast_length(lx)


def overlap(
    spectra: Complex[Array, "... kx ky"], grid: Grid, source_shape: tuple[int, ...]
) -> Float[Array, "... ny nx"]:
    """The observed pixels of a product of the spectra of a source and of a kernel of its lags."""
    sy, sx = source_shape
    return inverse(spectra, fft_shape(grid, source_shape), (sy - 1, sx - 1), grid.shape)


def window(maps: Maps, shape: tuple[int, ...], shift: tuple[int, int] = (0, 0)) -> Maps:
    """The `shape` pixels about the centre of `maps`, or `shift` pixels (west, north) from it."""
    row = (maps.shape[-2] - shape[0]) // 2 + shift[1]
    column = (maps.shape[-1] - shape[1]) // 2 + shift[0]
    return maps[..., row : row + shape[0], column : column + shape[1]]
