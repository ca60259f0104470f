"""Real FFTs of zero-padded maps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float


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


def wavenumbers(
    shape: tuple[int, int], pixel: float
) -> tuple[Float[np.ndarray, "1 kx"], Float[np.ndarray, "ky 1"]]:
    """The (kx, ky) of ``rfft2`` on a map of this shape, in radians per arcsec."""
    kx = 2 * np.pi * np.fft.rfftfreq(shape[1], pixel)
    ky = 2 * np.pi * np.fft.fftfreq(shape[0], pixel)
    return kx[None, :], ky[:, None]


def forward(maps: Float[Array, "... ny nx"], shape: tuple[int, int]) -> Complex[Array, "... ky kx"]:
    """The transform of `maps`, padded with zeros to `shape`."""
    return jnp.fft.rfft2(maps, s=shape)


def inverse(
    spectra: Complex[Array, "... ky kx"],
    shape: tuple[int, int],
    start: tuple[int, int],
    size: tuple[int, int],
) -> Float[Array, "... ny nx"]:
    """The `size` pixels from `start` on of the maps of `shape` that have these `spectra`."""
    maps = jnp.fft.irfft2(spectra, s=shape)
    return maps[..., start[0] : start[0] + size[0], start[1] : start[1] + size[1]]


def pruned_forward(
    maps: Float[Array, "... ny nx"], shape: tuple[int, int]
) -> Complex[Array, "... kx ky"]:
    """`forward`, for much padding: rows of zeros are left out, and the axes stay swapped."""
    return jnp.fft.fft(jnp.fft.rfft(maps, shape[1]).swapaxes(-1, -2), shape[0])


def pruned_inverse(
    spectra: Complex[Array, "... kx ky"],
    shape: tuple[int, int],
    start: tuple[int, int],
    size: tuple[int, int],
) -> Float[Array, "... ny nx"]:
    """`inverse` for the layout of `pruned_forward`. Only the rows that are kept are finished."""
    rows = jnp.fft.ifft(spectra)[..., start[0] : start[0] + size[0]].swapaxes(-1, -2)
    return jnp.fft.irfft(rows, shape[1])[..., start[1] : start[1] + size[1]]
