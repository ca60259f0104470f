"""Radial profiles of PSFs, and the wings that extend a calibrated core."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import ndimage

from jaxleak.errors import InputError
from jaxleak.model.filters import smooth, smoothing_matrix
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Offset
from jaxleak.model.psf import PSF, ImagePSF

Profile = Callable[[np.ndarray], np.ndarray]

REACH = 614.0  # arcsec from the centre to the edge of a published PSF image
JOINT = 5.0  # arcsec: width of the annulus in which the wings are scaled to the core
GAUSS_NODES = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]]) / np.sqrt(12)
_SECTOR = 4.0  # degrees: σ of the soft-edged sectors


def square_grid(reach: float, pixel: float) -> Grid:
    """The grid with a central pixel whose edges lie about `reach` from its centre."""
    side = 2 * round(reach / pixel - 0.5) + 1
    return Grid((side, side), pixel)


def image_grid(psf: ImagePSF) -> Grid:
    return Grid((psf.image.shape[-2], psf.image.shape[-1]), psf.pixel)


def radii(grid: Grid) -> Float[np.ndarray, "ny nx"]:
    return np.sqrt(grid.x**2 + grid.y[:, None] ** 2)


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
    return encircled_sum(np.asarray(image.image), image_grid(image), radius)


def encircled_sum(
    image: np.ndarray, grid: Grid, radius: ArrayLike, offset: Offset = (0.0, 0.0)
) -> np.ndarray:
    """The sums of maps within each `radius` of `offset`; pixels on the edge count in part."""
    west, north = np.asarray(offset)
    distance = np.sqrt((grid.x - west) ** 2 + (grid.y[:, None] - north) ** 2)
    near = distance < np.max(radius) + grid.pixel
    inside = np.clip(np.subtract.outer(radius, distance[near]) / grid.pixel + 0.5, 0, 1)
    return np.inner(image[..., near], inside)


def radial_profile(psf: PSF) -> Profile:
    """The azimuthal mean per arcsec², by radius. Beyond the image's edge it is a power law."""
    image = as_image(psf)
    grid = image_grid(image)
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


def joint_blend(distance: np.ndarray, radius: float) -> np.ndarray:
    """The wings' share: it rises smoothly from zero to one across the joint."""
    return np.sin(np.pi / 2 * np.clip((distance - radius) / JOINT + 1, 0, 1)) ** 2


def extend_wings(core: ImagePSF, wings: Profile, radius: float = 40.0) -> tuple[ImagePSF, float]:
    """A whole PSF of unit flux, and the factor by which that multiplied `core`.

    The radial profile `wings` is scaled, sector by sector, to the core in the last 5″ inside
    `radius`. Across that annulus the core gives way to it, so there is no step.
    """
    grid = square_grid(REACH, core.pixel)
    distance = radii(grid)
    profile = wings(distance)
    margin = (grid.shape[0] - core.image.shape[0]) // 2
    ratio = np.pad(np.asarray(core.image, float), margin, "edge") / profile

    angle = np.radians(np.arange(360.0))
    ring = np.linspace(radius - JOINT, radius, 6)[:, None] * np.exp(1j * angle) / grid.pixel
    index = np.array([ring.imag, ring.real]) + grid.shape[0] // 2
    sectors = ndimage.map_coordinates(ratio, index, order=1).mean(0)
    sectors = smoothing_matrix(len(sectors), _SECTOR, "wrap") @ sectors
    outer = np.interp(np.arctan2(grid.y[:, None], grid.x), angle, sectors, period=2 * np.pi)

    blend = joint_blend(distance, radius)
    ratio += blend * (outer - ratio)
    # Smoothing the image itself would raise its steep slope; the ratio is nearly level.
    ratio += blend * (np.asarray(smooth(ratio, 0.7, "symmetric")) - ratio)
    image = ratio * profile
    return ImagePSF(image / image.sum(), grid.pixel), float(1 / image.sum())
