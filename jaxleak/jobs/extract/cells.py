"""Cells of several pixels, on which a source is solved for when the data resolve nothing finer.

q and u are known at the cells' corners and are linear between them. So each pixel's flux goes to
its four corners, which keeps every centroid, and the observed maps are summed over the cells.
Lengths here count pixels, from the first corner of the maps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.infer.noise import divide
from jaxleak.jobs.extract.linear import AnyArray, Unknowns, WhitenedMaps
from jaxleak.model.expected import convolve, kernel_spectra
from jaxleak.model.fourier import fft_shape, inverse, lag_grid
from jaxleak.model.grid import Grid

Shape = tuple[int, ...]
Axes = tuple[AnyArray, ...]
"""One matrix for y, and one for x."""

_STEP = 4  # coarse maps grow in such steps, so that sources of like size share their programs


@dataclass(frozen=True, eq=False)
class CellBasis:
    """How `Unknowns` become maps of q and u.

    Attributes:
        factor: Pixels across a cell.
        shape: Of the source, in pixels.
        knots: The shapes, at the corners, to which the last of `Unknowns.points` belong.
    """

    factor: int
    shape: Shape
    knots: Float[np.ndarray, "knots cy cx"]

    @classmethod
    def of(cls, shape: Shape, factor: int = 1, knots: int = 0) -> Self:
        """With room for so many knots."""
        corners = [_rounded(-(-(n - 1) // factor) + 1, factor) for n in shape]
        return cls(factor, shape, np.zeros((knots, *corners)))

    @cached_property
    def shares(self) -> Axes:
        """Each corner's share of each pixel."""
        pairs = zip(self.knots.shape[1:], self.shape, strict=True)
        return tuple(_hats(np.arange(c), np.arange(n) / self.factor) for c, n in pairs)

    def at_corners(self, source: Unknowns) -> Float[np.ndarray, "2 cy cx"]:
        """q and u of the extended source, with its knots."""
        points = np.asarray(source.points, float)
        knots = np.einsum("ka,kyx->ayx", points[len(points) - len(self.knots) :], self.knots)
        return self.crop(source.field) + knots

    def crop(self, field: AnyArray) -> Float[np.ndarray, "... cy cx"]:
        """The part of the prior's lattice that the source covers."""
        cy, cx = self.knots.shape[1:]
        return np.asarray(field, float)[..., :cy, :cx]

    def interpolate(self, corners: np.ndarray) -> Float[np.ndarray, "... sy sx"]:
        return self._apply(tuple(matrix.T for matrix in self.shares), corners)

    def gather(self, pixels: np.ndarray) -> Float[np.ndarray, "... cy cx"]:
        """The transpose of `interpolate`."""
        return self._apply(self.shares, pixels)

    def summed(self, observed: np.ndarray) -> np.ndarray:
        """Observed maps, summed over the cells."""
        return self._apply(tuple(_cells(n, self.factor) for n in observed.shape[-2:]), observed)

    def _apply(self, matrices: Axes, maps: np.ndarray) -> np.ndarray:
        return maps if self.factor == 1 else np.asarray(_along_axes(matrices, maps), float)


class _Matrices(NamedTuple):
    """From pixels to cells: for the source, the observed maps, and the kernels between them."""

    source: Axes
    observed: Axes
    lags: Axes


def on_cells(
    data: WhitenedMaps, basis: CellBasis, uniform: Float[Array, "segments ny nx"], w2: AnyArray
) -> WhitenedMaps:
    """`data` summed over the cells of `basis`, with a place for its knots.

    `uniform` is the Q that a source with q = 1 really gives. The result is exact for that source,
    and so holds whatever the kernels of `data` leave out, such as the vignetting.
    """
    factor, observed, lags = basis.factor, [], []
    for pixels, sources, corners in zip(
        data.grid.shape, basis.shape, basis.knots.shape[1:], strict=True
    ):
        observed.append(_cells(pixels, factor))
        # The kernel at the corners is that which interpolates best to the pixels' own.
        lag = np.arange(1 - sources, pixels)
        summed = np.equal((lag - lag[:, None]) // factor, 0) * 1.0
        hats = _hats(np.arange(1 - corners, len(observed[-1])), lag / factor)
        lags.append(np.linalg.solve(hats @ hats.T + 1e-6 * np.eye(len(hats)), hats) @ summed)
    matrices = _Matrices(basis.shares, tuple(observed), tuple(lags))
    return _on_cells(data, matrices, uniform, w2, basis.knots)


@jax.jit
def _on_cells(
    data: WhitenedMaps, matrices: _Matrices, uniform: Array, w2: Array, knots: Array
) -> WhitenedMaps:
    grid = Grid((len(matrices.observed[0]), len(matrices.observed[1])), 1.0)
    intensity, shape = _along_axes(matrices.source, data.intensity), data.intensity.shape
    kernels = jnp.asarray(data.kernels)
    if intensity.shape != shape:
        lags = inverse(kernels, fft_shape(data.grid, shape), size=lag_grid(data.grid, shape).shape)
        kernels = kernel_spectra(_along_axes(matrices.lags, lags), grid, intensity.shape)

    def summed(maps: AnyArray) -> Array:
        return _along_axes(matrices.observed, maps)

    # What q = 1 gives in all of the source, and then in each knot.
    shapes = jnp.concatenate([intensity[None], intensity * knots])
    responses = jnp.stack([convolve(kernels[:, :, :, None], one[None], grid) for one in shapes], 1)
    coarse = responses[:, 0, 0, 0]
    # The floor lies above the round-off of the transforms.
    floor = 1e-5 * coarse.max((1, 2), keepdims=True) + 1e-30
    coarse = jnp.maximum(coarse, 0) + floor
    uniform = jnp.maximum(uniform, 0) + floor / (w2.shape[-1] / grid.shape[-1]) ** 2

    root, unit = jnp.sqrt(w2), divide(1.0, jnp.sqrt(summed(w2)))
    gain = summed(data.gain * (root * uniform)[:, None, None]) * (unit / coarse)[:, None, None]
    weight = root * (data.gain[:, 0, 0] + data.gain[:, 1, 1])
    scale = divide(coarse, summed(weight * uniform))
    points = summed(data.points * weight[:, None, None, None]) * scale[:, None, None, None]
    return replace(
        data,
        kernels=kernels,
        points=jnp.concatenate([points, responses[:, 1:]], axis=1),
        gain=gain,
        target=summed(data.target * root[:, None]) * unit[:, None],
        intensity=intensity,
        grid=grid,
    )


@jax.jit
def _along_axes(matrices: Axes, maps: AnyArray) -> Array:
    return jnp.einsum("ay,...yx,bx->...ab", matrices[0], maps, matrices[1], precision="highest")


def _cells(pixels: int, factor: int) -> Float[np.ndarray, "cells pixels"]:
    cells = _rounded(-(-pixels // factor), factor)
    return np.equal.outer(np.arange(cells), np.arange(pixels) // factor) * 1.0


def _hats(corners: np.ndarray, places: np.ndarray) -> Float[np.ndarray, "corners places"]:
    return np.maximum(1 - np.abs(corners[:, None] - places), 0)


def _rounded(count: int, factor: int) -> int:
    return count if factor == 1 else -(-count // _STEP) * _STEP
