"""Images of PSFs: their encircled energy, their radial profile, and wings for a core."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import ndimage

from jaxleak.errors import InputError
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Offset
from jaxleak.model.psf import PSF, ImagePSF

Profile = Callable[[np.ndarray], np.ndarray]

REACH = 614.0  # arcsec from the centre to the edge of a published PSF image
GAUSS_NODES = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]]) / np.sqrt(12)


def square_grid(reach: float, pixel: float) -> Grid:
    """The grid with a central pixel whose edges lie about `reach` from its centre."""
    side = 2 * round(reach / pixel - 0.5) + 1
    return Grid((side, side), pixel)


def radii(grid: Grid, offset: Offset = (0.0, 0.0)) -> Float[np.ndarray, "ny nx"]:
    """Each pixel's distance from `offset` (west, north), in arcsec."""
    west, north = np.asarray(offset)
    return np.hypot(grid.x - west, grid.y[:, None] - north)


@jax.jit
def pixel_image(psf: PSF, grid: Grid) -> Float[Array, "ny nx"]:
    """The share of photons in each pixel, by a quadrature that keeps a positive PSF positive."""
    west, north = grid.pixel * GAUSS_NODES[..., None, None]

    def rows(y: Array | np.ndarray) -> Array:
        return psf.density(grid.x + west, y + north).mean(0) * grid.pixel**2

    # Row by row, the many terms of a formula stay in the cache.
    return rows(grid.y[:, None]) if isinstance(psf, ImagePSF) else jax.lax.map(rows, grid.y)[:, 0]


def as_image(psf: PSF) -> ImagePSF:
    """An image as it is, and a formula as an image of the published size."""
    if isinstance(psf, ImagePSF):
        return psf
    grid = square_grid(REACH, psf.pixel)
    return ImagePSF(np.asarray(pixel_image(psf, grid), float), grid.pixel, psf.includes_blur)


def encircled_energy(psf: PSF, radius: ArrayLike) -> np.ndarray:
    """The share of all photons within each `radius` of the centre, before reconstruction."""
    image = as_image(psf)
    return encircled_sum(np.asarray(image.image), Grid.of(image.image, image.pixel), radius)


def encircled_sum(
    image: np.ndarray, grid: Grid, radius: ArrayLike, offset: Offset = (0.0, 0.0)
) -> np.ndarray:
    """The sums of maps within each `radius` of `offset`; pixels on the edge count in part."""
    distance = radii(grid, offset)
    near = distance < np.max(radius) + grid.pixel
    inside = np.clip(np.subtract.outer(radius, distance[near]) / grid.pixel + 0.5, 0, 1)
    return np.inner(image[..., near], inside)


def radial_profile(psf: PSF) -> Profile:
    """The azimuthal mean per arcsec², by radius. Beyond the image's edge it is a power law."""
    image = as_image(psf)
    grid = Grid.of(image.image, image.pixel)
    distance = radii(grid)
    inside = distance < min(grid.shape) * grid.pixel / 2
    distance, values = distance[inside], np.asarray(image.image)[inside]
    # Rings are a pixel wide at the centre, and widen outwards to hold enough photons.
    ring = np.floor(np.log1p(distance / (12 * grid.pixel)) * 12 + 0.5).astype(int)
    pixels = np.maximum(np.bincount(ring), 1)
    middle, level = np.bincount(ring, distance) / pixels, np.bincount(ring, values) / pixels
    x, y = np.log(middle[level > 0] + 0.1), np.log(level[level > 0] / grid.pixel**2)
    outer = x > x.max(initial=0.0) - np.log(2)
    if outer.sum() < 3:
        raise InputError("the PSF for the wings has no radial profile: give a wider image")
    slope = min(np.polyfit(x[outer], y[outer], 1)[0], -2.0)

    def profile(radius: np.ndarray) -> np.ndarray:
        wanted = np.log(radius + 0.1)
        return np.exp(np.interp(wanted, x, y) + slope * np.maximum(wanted - x[-1], 0))

    return profile


def with_wings(core: PSF, wings: PSF, radius: float, grid: Grid) -> Float[np.ndarray, "ny nx"]:
    """A positive image of `core` within `radius` arcsec, and of the profile of `wings` beyond.

    In each direction the profile is scaled to meet the core, so there is no step.
    """
    image, profile, distance = as_image(core), radial_profile(wings), radii(grid)
    shrink = radius / np.maximum(distance, radius)
    index = np.array(grid.coordinates()[::-1]) * shrink / image.pixel
    index += (np.array(image.image.shape)[:, None, None] - 1) / 2
    inner = ndimage.map_coordinates(np.asarray(image.image, float), index, order=1, mode="nearest")
    inner = np.maximum(inner, 1e-5 * inner.max()) * (grid.pixel / image.pixel) ** 2
    return inner * profile(distance) / profile(distance * shrink)
