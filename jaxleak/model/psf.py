"""Point-spread functions: images, and sums of Gaussians and power-law wings.

Both kinds describe the sky at roll 0, with +x west and +y north.
"""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.errors import InputError
from jaxleak.model.spline import PAD, spline_coefficients, spline_values
from jaxleak.tables import read_table

STENCIL = 110 / 37
"""Pixel of the published PSFs, 2.97297″, which is also the Taylor model's difference step."""
_ROW_BY_ROW = 4096  # points from which a row at a time, which stays in a CPU's cache, is faster


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ImagePSF:
    """A PSF given as an image, centred on the centre of the array.

    Attributes:
        image: The share of all photons in each pixel, shape (ny, nx). It is used as it is.
        pixel: Width of a pixel in arcsec.
        includes_blur: Whether the detector's reconstruction blur is already part of the image.
    """

    image: Float[Array | np.ndarray, "ny nx"]
    pixel: float = field(metadata={"static": True})
    includes_blur: bool = field(default=False, metadata={"static": True})

    def density(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the share of the photons per arcsec², at `x` arcsec west and `y` north.

        The values come from the spline whose integrals over the pixels are the image.
        """
        coefficients = spline_coefficients(jnp.asarray(self.image, float), pixel_means=True)
        return spline_values(coefficients, x / self.pixel, y / self.pixel) / self.pixel**2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CompactPSF:
    """A PSF given by formula, as elliptical Gaussians plus circular King terms.

    Attributes:
        gaussians: One row (flux, x, y, σ_major, σ_minor, angle) each. Lengths are in arcsec, and
            the major axis lies `angle` radians from north through east.
        wings: One row (flux, r_c, η) for each term
            ``flux · (η − 1)/(π r_c²) · (1 + r²/r_c²)^(−η)``, with η > 1.
        pixel: The widest step, in arcsec, that samples the formula.
        includes_blur: Whether the detector's reconstruction blur is already part of the formula.
    """

    gaussians: Float[Array | np.ndarray, "n 6"]
    wings: Float[Array | np.ndarray, "m 3"]
    pixel: float = field(default=STENCIL, metadata={"static": True})
    includes_blur: bool = field(default=False, metadata={"static": True})

    def density(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the share of the photons per arcsec², at `x` arcsec west and `y` north."""
        x, y = jnp.broadcast_arrays(x, y)
        if x.size > _ROW_BY_ROW and x.ndim == 2 and jax.default_backend() == "cpu":
            return jax.lax.map(lambda row: self._density(*row), (x, y))
        return self._density(x, y)

    def _density(self, x: Array, y: Array) -> Array:
        def columns(table: ArrayLike) -> Array:
            rows = jnp.asarray(table, float).T
            return rows.reshape(*rows.shape, *[1] * jnp.ndim(x))

        flux, x0, y0, major, minor, angle = columns(self.gaussians)
        across, along = rotate(x - x0, y - y0, -angle)
        exponent = -((along / major) ** 2 + (across / minor) ** 2) / 2
        # The floor keeps the far tails clear of subnormal numbers, which are slow.
        core = flux / (2 * jnp.pi * major * minor) * jnp.exp(jnp.maximum(exponent, -60))

        flux, radius, index = columns(self.wings)
        peak = flux * (index - 1) / (jnp.pi * radius**2)
        wings = peak * jnp.exp(-index * jnp.log1p((x**2 + y**2) / radius**2))
        return core.sum(0) + wings.sum(0)


PSF = ImagePSF | CompactPSF


def density_near(psf: PSF, x: Array, y: Array, radius: float) -> Array:
    """``psf.density`` at points within `radius` of their mean, from only that part of an image."""
    if isinstance(psf, CompactPSF):
        return psf.density(x, y)
    whole = np.array(psf.image.shape)
    size = np.minimum(whole, 2 * (math.ceil(radius / psf.pixel) + PAD + 2))
    centred = (whole - size) / 2
    corner = jnp.round(jnp.array([y.mean(), x.mean()]) / psf.pixel + centred)
    corner = jax.lax.stop_gradient(jnp.clip(corner, 0, whole - size))
    part = jax.lax.dynamic_slice(jnp.asarray(psf.image, float), corner.astype(int), size.tolist())
    north, west = (corner - centred) * psf.pixel
    return ImagePSF(part, psf.pixel).density(x - west, y - north)


def rotate(x: ArrayLike, y: ArrayLike, angle: ArrayLike) -> tuple[Array, Array]:
    """The point (x, y) turned by `angle` from north through east."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return x * cos - y * sin, x * sin + y * cos


def symmetric_psf(du: int) -> CompactPSF:
    """The circular PSF of ixpeobssim, ``W exp(−r²/2σ²) + N (1 + r²/r_c²)^(−η)``.

    It describes the image after reconstruction, so the model adds no isotropic blur to it.
    """
    if du not in (1, 2, 3):
        raise InputError(f"IXPE has no detector {du!r}: choose 1, 2 or 3")
    _, w, sigma, n, radius, index = read_table("symmetric.csv")[du - 1]
    return CompactPSF(
        gaussians=np.array([[2 * np.pi * sigma**2 * w, 0, 0, sigma, sigma, 0]]),
        wings=np.array([[np.pi * radius**2 * n / (index - 1), radius, index]]),
        pixel=STENCIL / 2,
        includes_blur=True,
    )
