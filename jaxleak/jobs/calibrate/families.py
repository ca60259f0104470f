"""The shapes that a calibrated PSF may take. Each gives a PSF for a vector, and a penalty on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike, Float
from scipy import ndimage

from jaxleak.errors import InputError
from jaxleak.infer.poisson import fit_counts
from jaxleak.jobs.calibrate.wings import REACH, pixel_image, radii, square_grid
from jaxleak.model.fourier import window
from jaxleak.model.psf import PSF, STENCIL, CompactPSF, ImagePSF

CENTRE_RADIUS = 35.0  # arcsec
CENTRE = square_grid(CENTRE_RADIUS, STENCIL)
"""The grid of each family's `centre`: the image on which the PSF's centroid and flux are held."""

# Gaussians narrower than 2.4″ alias on the model's grid, and a King term needs an index above 1.
_GAUSSIAN_FLOOR, _KING_FLOOR = np.array([0, 0, 0, 2.4, 2.4, 0]), np.array([0, 0, 1.0])
_SHIFTS = np.array([0, 3.0, 3.0, 0, 0, 1.0])  # units of position and angle; the rest is multiplied
_WIDENING = 4.0  # arcsec: beyond the core, the knots' radial spacing grows by a pixel in this
_FINE = 1.5  # pixels²
_FEWEST_GAUSSIANS = 12
_NARROWEST = 198.0  # arcsec: the width of an image that shows its wings


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PixelFamily:
    """A starting image times the exponential of a map that is interpolated between free knots.

    The pixels are those of the published PSFs, and within `core` they are the knots. From there to
    `reach` the knots' radii grow geometrically, and beyond it the map is constant along each ray.
    Knots within `held` stay at zero. All three are radii in arcsec.

    The penalty is on the Laplacian of the map, and grows faster for detail of a few pixels, which
    the blur hides. If `linear`, it is on the Laplacian of the PSF itself within the core.
    """

    start: Float[np.ndarray, "side side"]
    core: float = field(metadata={"static": True})
    reach: float = field(metadata={"static": True})
    held: float = field(default=0.0, metadata={"static": True})
    linear: bool = field(default=False, metadata={"static": True})

    @property
    def size(self) -> int:
        return int(self._knots()[1].sum())

    def psf(self, vector: ArrayLike, extent: float) -> ImagePSF:
        """The PSF as far as `extent` arcsec from its centre."""
        grid, (radius, _, index) = square_grid(extent, STENCIL), self._knots()
        distance = radii(grid) + 1e-9
        place = np.array(grid.coordinates()[::-1]) * self._warp(distance) / distance / STENCIL
        knots = jnp.asarray(vector)[index] * (radius >= self.held)
        logarithm = map_coordinates(knots, list(place + len(index) // 2), order=1, mode="nearest")
        return ImagePSF(window(self.start, grid.shape) * jnp.exp(logarithm), STENCIL)

    def centre(self, vector: Array) -> Array | np.ndarray:
        return self.psf(vector, CENTRE_RADIUS).image

    def roughness(self, vector: Array) -> Array:
        """The terms whose squares are penalized. The factors bring the best weights near 20."""
        radius, free, index = self._knots()
        beside = np.pad(index, 1, "edge")
        beside = np.array(
            [beside[2:, 1:-1], beside[:-2, 1:-1], beside[1:-1, 2:], beside[1:-1, :-2]]
        )

        def laplacian(values: Array) -> Array:
            return values[beside[:, free]].sum(0) - 4 * values

        rough = laplacian(vector - _FINE * laplacian(vector)) / 5
        if not self.linear:
            return rough
        image = window(self.start, index.shape)[free] * jnp.exp(vector) / self.start.max()
        return jnp.where(radius[free] < self.core - STENCIL, 10 * laplacian(image), rough)

    def _warp(self, distance: np.ndarray | float) -> np.ndarray:
        beyond = np.maximum(np.minimum(distance, self.reach) - self.core, 0.0)
        return np.minimum(distance, self.core) + _WIDENING * np.log1p(beyond / _WIDENING)

    def _knots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A square lattice: its warped radii, its disc of free knots, and the nearest of those."""
        rim = float(self._warp(np.inf)) + STENCIL / 2
        radius = radii(square_grid(rim + STENCIL, STENCIL))
        free = radius < rim
        nearest = ndimage.distance_transform_edt(~free, return_indices=True)[1]
        return radius, free, free.cumsum().reshape(free.shape)[tuple(nearest)] - 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CompactFamily:
    """Gaussians and King terms. The vector is the change from a start, and is itself penalized.

    It has six numbers for each Gaussian, and three that the King terms share, in the units
    `kings`. By default only their flux changes, as the core does not show their extent.
    """

    start: CompactPSF
    kings: tuple[float, float, float] = field(default=(0.3, 0.0, 0.0), metadata={"static": True})

    @property
    def size(self) -> int:
        return self.start.gaussians.size + 3

    def psf(self, vector: Array, extent: float) -> CompactPSF:
        change, kings = vector[:-3].reshape(-1, 6), jnp.exp(vector[-3:] * np.array(self.kings))
        floor = jnp.minimum(_GAUSSIAN_FLOOR, jnp.abs(self.start.gaussians))
        gaussians = floor + (self.start.gaussians - floor) * jnp.exp(change * (_SHIFTS == 0))
        wings = _KING_FLOOR + (self.start.wings - _KING_FLOOR) * kings
        return CompactPSF(gaussians + change * _SHIFTS, wings)

    def centre(self, vector: Array) -> Float[Array, "side side"]:
        return self.psf(vector, CENTRE_RADIUS).density(*CENTRE.coordinates()) * CENTRE.pixel**2

    def roughness(self, vector: Array) -> Array:
        return 0.3 * vector


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HeldFamily:
    """One PSF, whatever the vector."""

    start: PSF
    size = 1

    def psf(self, vector: Array, extent: float) -> PSF:
        return self.start

    def centre(self, vector: Array) -> np.ndarray:
        return np.zeros(CENTRE.shape)

    def roughness(self, vector: Array) -> Array:
        return vector


Family = PixelFamily | CompactFamily | HeldFamily


def held_families(psfs: Sequence[PSF]) -> list[HeldFamily]:
    """The PSFs as they are. If their layouts differ, their images."""
    if len({psf.includes_blur for psf in psfs}) > 1:
        raise InputError("only some of the PSFs include the detector's blur: give one kind")
    if not _alike(psfs):
        grid = square_grid(REACH, min(psf.pixel for psf in psfs))
        psfs = [ImagePSF(pixel_image(psf, grid), grid.pixel, psf.includes_blur) for psf in psfs]
    return list(map(HeldFamily, psfs))


def compact_families(psfs: Sequence[PSF]) -> list[CompactFamily]:
    """Families of one size, which start at `psfs` or as near to them as a formula comes."""
    usable = _alike(psfs) and len(getattr(psfs[0], "gaussians", ())) >= _FEWEST_GAUSSIANS
    return list(map(CompactFamily, psfs if usable else map(approximate, psfs)))  # type: ignore[arg-type]


def normalized(psf: PSF) -> tuple[PSF, float]:
    """The same shape with unit flux, in NumPy arrays, and the flux that it had."""
    psf = jax.tree.map(lambda leaf: np.array(leaf, float), psf)
    parts = [psf.image] if isinstance(psf, ImagePSF) else [psf.gaussians[:, 0], psf.wings[:, 0]]
    total = float(sum(part.sum() for part in parts))
    for part in parts:
        part /= total
    return psf, total


def approximate(psf: PSF) -> CompactPSF:
    """Eighteen Gaussians and a King term that resemble `psf`, on rings out to its edge."""
    width = min(psf.image.shape) * psf.pixel if isinstance(psf, ImagePSF) else 3 * _NARROWEST
    if width < _NARROWEST:
        raise InputError(
            f"an image under {_NARROWEST:g} arcsec wide does not constrain the wings of a compact "
            "PSF: start from a wider one"
        )
    place = np.geomspace(1.0, 0.45 * width, 60)[:, None] * np.exp(1j * np.arange(60) * np.pi / 30)
    # The Gaussians start on a spiral, and are wider further out.
    rows = [
        (0.04, n * np.cos(2.4 * n), n * np.sin(2.4 * n), 3.3 + n / 3, 3.0 + n / 3, n)
        for n in range(4, 22)
    ]
    family = CompactFamily(CompactPSF(np.array(rows), np.array([[0.3, 6.0, 1.4]])), (1.0,) * 3)
    x, y = place.real.ravel(), place.imag.ravel()
    wanted = np.maximum(_photons(np.zeros(1), HeldFamily(psf), x, y), 0.0)
    found = fit_counts(_photons, wanted, np.eye(family.size), family, x, y)
    return jax.device_get(family.psf(found.values["shape"], REACH))


@jax.jit
def _photons(vector: Array, family: Family, x: Array, y: Array) -> Array:
    """About 10⁵ photons of a PSF, at points (x, y) that lie evenly in log radius and in angle."""
    return 1e3 * (x**2 + y**2) * family.psf(vector, REACH).density(x, y)


def _alike(psfs: Sequence[PSF]) -> bool:
    return len({str(jax.tree.map(np.shape, psf)) for psf in psfs}) == 1
