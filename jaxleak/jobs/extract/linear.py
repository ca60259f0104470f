"""The derivative of a scene's Q in its q, which is also that of U in u, summed over the cells.

It leaves out a few percent: that q shows a little in U and in I, and that each band and zone has
its own kernel. That changes the errors as little, and the mean not at all, since the residuals
that are compressed with it come from the scene itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxleak.infer.layers import along_axes
from jaxleak.infer.noise import divide
from jaxleak.jobs.extract.cells import Axes, hats
from jaxleak.jobs.extract.scene import Scene, floored
from jaxleak.model.expected import convolve, kernel_spectra
from jaxleak.model.fourier import fft_shape, inverse, lag_grid
from jaxleak.model.grid import Grid


class LinearModel(NamedTuple):
    """From unknowns of the shape (1, fields, n) to the sums in cells, in units of their noise.

    Attributes:
        spectra: Each segment's kernel.
        flux: The extended source at the corners.
        extended: From the convolution of those two to the sums in each band.
        points: The sums for a unit of each point's q.
        gain: From expected sums to observed ones, in units of their `noise`.
        summed: The matrices that sum pixels over the cells.
    """

    spectra: Complex[Array, "s 1 1 kx ky"]
    flux: Float[Array, "cy cx"]
    extended: Float[Array, "s b y x"]
    points: Float[Array, "s b points y x"]
    gain: Float[Array, "s b k y x"]
    noise: Float[Array, "s b k y x"]
    activity: Float[Array, "k 1+points"]
    owners: Int[Array, "k points"]
    levers: Float[Array, "fields s b"]
    summed: Axes

    def __call__(self, unknowns: Array) -> Float[Array, "s b k y x"]:
        total = 0 * self.gain
        for lever, values in zip(self.levers, unknowns[0], strict=True):
            corners, singles = jnp.split(values, [self.flux.size])
            source = self.flux * corners.reshape(self.flux.shape)
            blurred = convolve(self.spectra, source[None], Grid.of(self.gain, 1.0))
            sums = self.activity[:, :1, None] * (self.extended * blurred)[:, :, None]
            amplitudes = self.activity[:, 1:] * singles[self.owners]
            for index in range(self.points.shape[2]):
                sums += amplitudes[:, index, None, None] * self.points[:, :, index, None]
            total += lever[..., None, None, None] * sums
        return self.gain * total

    @jax.jit
    def whitened(self, residuals: Float[Array, "s b k 2 ny nx"]) -> list[Array]:
        """The `residuals` of Q, and of U, in the cells and in units of their noise."""
        return [divide(along_axes(self.summed, residuals[:, :, :, n]), self.noise) for n in (0, 1)]


@jax.jit
def linearized(scene: Scene, plain: Array, systematic: float) -> LinearModel:
    """About the sums `plain`. `systematic` is an error of Q/I in each pixel, beside the noise."""
    cells, shape = scene.cells, scene.cells.extended.shape
    axes = [
        _matrices(*n, cells.factor) for n in zip(scene.grid.shape, shape, cells.shape, strict=True)
    ]
    summed, lags = zip(*axes, strict=True)
    grid, flux = Grid((len(summed[0]), len(summed[1])), 1.0), cells.gather(cells.extended)
    kernels = scene.spectra[:, :, :, 1, 1].mean(2).sum(1) + scene.spectra[:, :, :, 2, 2].mean(
        2
    ).sum(1)
    kernels = inverse(kernels, fft_shape(scene.grid, shape), size=lag_grid(scene.grid, shape).shape)
    spectra = kernel_spectra(along_axes(lags, kernels), grid, cells.shape)[:, None, None]

    # A uniform q is made exact, which brings in the vignetting and each band's μ.
    uniform = scene.seen(cells.extended * np.array([0, 1, 0])[:, None, None])[:, :, 1]
    coarse = convolve(spectra, flux[None], grid)
    extended = along_axes(summed, jnp.maximum(uniform, 0)) / floored(coarse)
    # The points have one shape in all bands too, or that difference would pass for information.
    points = along_axes(summed, scene.points[:, :, :, 1, 1] + scene.points[:, :, :, 2, 2]) / 2
    totals = points.sum((3, 4), keepdims=True)
    points = points.sum(1, keepdims=True) * divide(totals, totals.sum(1, keepdims=True))

    w2 = scene.w2 * (1 + systematic**2 * scene.counts / 2)[:, None, None]
    noise = jnp.sqrt(2 * along_axes(summed, w2))
    observed, expected = (along_axes(summed, one[:, :, :, 0]) for one in (scene.observed, plain))
    gain = divide(observed / floored(expected), noise)
    parts = scene.activity, scene.owners, scene.levers
    return LinearModel(spectra, flux, extended, points, gain, noise, *parts, summed)  # type: ignore[arg-type]


def _matrices(pixels: int, sources: int, corners: int, factor: int) -> tuple[np.ndarray, ...]:
    """Along one axis: from observed pixels to cells, and from a kernel's lags to those of cells."""
    summed = np.equal.outer(range(-(-pixels // factor)), np.arange(pixels) // factor) * 1.0
    # The kernel at the corners is that which interpolates best to the pixels' own.
    lag = np.arange(1 - sources, pixels)
    in_cell = np.equal((lag - lag[:, None]) // factor, 0) * 1.0
    shares = hats(np.arange(1 - corners, len(summed)), lag / factor)
    return summed, np.linalg.solve(shares @ shares.T + 1e-6 * np.eye(len(shares)), shares) @ in_cell
