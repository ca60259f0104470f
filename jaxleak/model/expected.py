"""The maps that an instrument expects of given sources, and their Mueller matrices."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxleak.model.fourier import fft_shape, forward, lag_grid, overlap, window
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument, Offset, distance_from
from jaxleak.model.render import mueller_kernel, point_maps
from jaxleak.model.sky import Image, Point, Source

SLOPE_LENGTH = 300.0
"""Arcsec over which a background changes by its slope."""


class ImageKernels(NamedTuple):
    """An image's observed maps are ``Σ_zones kernel ∗ (gain · (I, Q, U))``."""

    kernels: list[Float[Array, "3 3 cy cx"]]
    gains: Float[Array, "zones 3 sy sx"]


@jax.jit
def expected_maps(
    instrument: Instrument, sources: Sequence[Source], grid: Grid
) -> Float[Array, "3 ny nx"]:
    """The event sums I, Q and U in each pixel of `grid`, differentiable in both arguments."""
    total = jnp.zeros((3, *grid.shape))
    for one in sources:
        total += (point_maps if isinstance(one, Point) else _image_maps)(instrument, one, grid)  # type: ignore[arg-type]
    return total * instrument.exposure


def mueller_maps(instrument: Instrument, source: Source, grid: Grid) -> Float[Array, "3 3 ny nx"]:
    """The derivatives of `expected_maps` in a source's uniform (1, q, u), at full exposure.

    A point has unit flux.
    """
    if isinstance(source, Point):
        return mueller_kernel(replace(instrument, exposure=1.0), grid, source.position)
    return piece_maps(instrument, source, source.intensity[None], grid)[0]


@jax.jit
def piece_maps(
    instrument: Instrument, image: Image, pieces: Float[Array, "pieces sy sx"], grid: Grid
) -> Float[Array, "pieces 3 3 ny nx"]:
    """The `mueller_maps` of `pieces` of an image's intensity, all with the image's own kernels."""
    (kernels, gains), shape = image_kernels(instrument, image, grid), pieces.shape[1:]
    spectra = kernel_spectra(jnp.stack(kernels), grid, shape)

    def one_piece(intensity: Array) -> Array:
        sources = forward(gains * intensity, fft_shape(grid, shape))
        return overlap(jnp.sum(spectra * sources[:, None], axis=0), grid, shape)

    return jax.lax.map(one_piece, pieces)


def image_kernels(instrument: Instrument, image: Image, grid: Grid) -> ImageKernels:
    """The kernels that take `image` to `grid`, or to any smaller grid about the same centre."""
    instrument, canvas = replace(instrument, exposure=1.0), lag_grid(grid, image.intensity.shape)
    distances, gains = image_zones(instrument, image.intensity, grid.pixel, image.zones)
    kernels = [mueller_kernel(instrument, canvas, (0.0, 0.0), distance) for distance in distances]
    return ImageKernels(kernels, gains)


def kernel_spectra(
    kernels: Float[Array, "... cy cx"], grid: Grid, source_shape: tuple[int, ...]
) -> Complex[Array, "... kx ky"]:
    """The transforms of the part of `kernels` that links a source's pixels to those of `grid`."""
    lags = window(kernels, lag_grid(grid, source_shape).shape)
    return forward(lags, fft_shape(grid, source_shape))


def convolve(
    spectra: Complex[Array, "*batch rows columns kx ky"],
    planes: Float[Array, "columns sy sx"],
    grid: Grid,
) -> Float[Array, "*batch rows ny nx"]:
    """Any block of a Mueller matrix in Fourier space, applied to the matching source `planes`."""
    source_shape = planes.shape[-2], planes.shape[-1]
    sources = forward(planes, fft_shape(grid, source_shape))
    mixed = sum(spectra[..., j, :, :] * sources[j] for j in range(len(sources)))
    return overlap(jnp.asarray(mixed), grid, source_shape)


def background_rise(pointing: Offset, grid: Grid) -> Float[Array, "ny nx"]:
    """What a unit of slope adds to a background of unit level."""
    distance = distance_from(pointing, grid.x, grid.y[:, None])
    return (distance - distance.mean()) / SLOPE_LENGTH


def _image_maps(instrument: Instrument, image: Image, grid: Grid) -> Float[Array, "3 ny nx"]:
    intensity = jnp.asarray(image.intensity, float)
    kernels, gains = image_kernels(instrument, image, grid)
    planes = gains * jnp.stack([intensity, intensity * image.q, intensity * image.u])
    spectra = kernel_spectra(jnp.stack(kernels), grid, intensity.shape)
    return jax.vmap(partial(convolve, grid=grid))(spectra, planes).sum(0)


@partial(jax.jit, static_argnames=("pixel", "zones"))
def image_zones(
    instrument: Instrument, intensity: Array, pixel: float, zones: int
) -> tuple[list[Array], Float[Array, "zones 3 sy sx"]]:
    """The distances from the pointing at which an image's kernels are taken, and their gains.

    A gain holds the zone's share of each pixel, and the vignetting there over that of its kernel.
    """
    pixels = Grid.of(intensity, pixel)
    distance = instrument.distance(pixels.x, pixels.y[:, None])
    flux = jnp.abs(intensity) + 1e-30
    mean = jnp.average(distance, weights=flux)
    knots, shares = mean[None], jnp.ones((1, *intensity.shape))
    if zones > 1:
        spread = jnp.sqrt(jnp.average((distance - mean) ** 2, weights=flux) + 1.0)
        knots = jnp.array([jnp.maximum(mean - spread, 0.0), mean + spread])
        outer = jnp.clip((distance - knots[0]) / (knots[1] - knots[0]), -1, 2)
        shares = jnp.stack([1 - outer, outer])
    gains = instrument.throughput(distance) / instrument.throughput(knots).T[..., None, None]
    return list(knots), shares[:, None] * gains
