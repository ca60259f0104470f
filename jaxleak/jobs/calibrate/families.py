"""The shapes that a calibrated PSF may take: an image from a vector, and a penalty on it."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.jobs.calibrate.compact import MIN_SIGMA, decode_compact, encode_compact, fit_compact
from jaxleak.jobs.calibrate.wings import as_image, pixel_image, square_grid
from jaxleak.model.grid import Grid
from jaxleak.model.psf import PSF, CompactPSF

_APRON = 8  # pixels round the fitted ones, from which the blur carries photons in
_FEWEST_GAUSSIANS = 12
_FINE = 1.5  # pixels²


def _laplacian(image: Array) -> Array:
    wide = jnp.pad(image, 1, "edge")
    return wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2] - 4 * image


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PixelFamily:
    """A starting image times the exponential of a free map, which keeps it positive.

    The penalty is on the Laplacian of that map, and grows faster for detail of a few pixels, which
    the blur hides. If `linear`, it is on the Laplacian of the PSF itself. The factors in
    `roughness` only bring the best weights near `FIRST_WEIGHT`.
    """

    start: Float[np.ndarray, "side side"]
    grid: Grid = field(metadata={"static": True})
    linear: bool = field(metadata={"static": True})

    @property
    def origin(self) -> np.ndarray:
        return np.zeros((self.grid.shape[0] - 2 * _APRON) ** 2)

    def image(self, vector: Array) -> Float[Array, "side side"]:
        return self.start * jnp.exp(jnp.pad(self._map(vector), _APRON, "edge"))

    def roughness(self, vector: Array) -> Array:
        if self.linear:
            image = self.image(vector)[_APRON:-_APRON, _APRON:-_APRON]
            return jnp.ravel(10 * _laplacian(image) / self.start.max())
        curvature = _laplacian(self._map(vector))
        return jnp.ravel(curvature - _FINE * _laplacian(curvature)) / 5

    def _map(self, vector: Array) -> Array:
        return vector.reshape(-1, self.grid.shape[0] - 2 * _APRON)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CompactFamily:
    """Gaussians and King terms. The vector is the change from a start, and is itself penalised.

    The King terms stay as they are but for one common flux: a cutout does not see their extent.
    """

    start: Float[np.ndarray, " n"]
    wings: int = field(metadata={"static": True})
    grid: Grid = field(metadata={"static": True})

    @property
    def origin(self) -> np.ndarray:
        return np.zeros(len(self.start) - 3 * self.wings + 1)

    def psf(self, vector: Array | np.ndarray) -> CompactPSF:
        kings = vector[-1] * np.tile([0.3, 0.0, 0.0], self.wings)
        return decode_compact(self.start + jnp.concatenate([vector[:-1], kings]), self.wings)

    def image(self, vector: Array) -> Float[Array, "side side"]:
        psf, grid = self.psf(vector), self.grid
        # A pixel widens a Gaussian by its own variance, which spares the quadrature.
        rows = jnp.asarray(psf.gaussians)
        rows = rows.at[:, 3:5].set(jnp.sqrt(rows[:, 3:5] ** 2 + grid.pixel**2 / 12))
        core = CompactPSF(rows, psf.wings[:0]).density(grid.x, grid.y[:, None]) * grid.pixel**2
        return core + pixel_image(CompactPSF(rows[:0], psf.wings), grid)

    def roughness(self, vector: Array) -> Array:
        return 0.3 * vector


Family = PixelFamily | CompactFamily


def make_family(start: PSF, cutout: Grid, family: str, prior: str) -> Family:
    """The family of PSFs round `start` that a cutout can constrain."""
    grid = square_grid((cutout.shape[0] / 2 + _APRON) * cutout.pixel, cutout.pixel)
    if family == "pixels":
        image = np.asarray(pixel_image(start, grid), float)
        return PixelFamily(np.maximum(image, 1e-5 * image.max()), grid, prior == "linear")
    if not isinstance(start, CompactPSF):
        start = fit_compact(as_image(start), gaussians=24, steps=8)
    elif len(start.gaussians) < _FEWEST_GAUSSIANS:
        start = _split(start)
    return CompactFamily(encode_compact(start), len(start.wings), grid)


def _split(psf: CompactPSF) -> CompactPSF:
    """Nearly the same PSF, with each Gaussian as three rings of smaller ones."""
    rows = []
    for flux, x, y, major, minor, _ in np.asarray(psf.gaussians, float):
        sigma = np.sqrt(major * minor)
        # Number, radius and width in σ, and share of the flux; the variance stays near σ².
        for number, radius, width, share in (
            (4, 0.45, 0.35, 0.2),
            (7, 1.05, 0.5, 0.52),
            (7, 1.8, 0.65, 0.28),
        ):
            size = max(width * sigma, 1.1 * MIN_SIGMA)
            for angle in 2 * np.pi * (np.arange(number) + radius) / number:
                centre = x - radius * sigma * np.sin(angle), y + radius * sigma * np.cos(angle)
                rows.append([flux * share / number, *centre, 1.1 * size, size, angle])
    return CompactPSF(np.array(rows), np.asarray(psf.wings, float))
