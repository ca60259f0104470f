"""The source that a user describes to `simulate_observation` or `predict_leakage`."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.images.polarization import read_stokes_map
from jaxleak.io.images.sky_image import ImageLike, SkyImage, as_image
from jaxleak.io.mission import Roll, given_roll
from jaxleak.io.sky import Center, SkyGrid, as_center, to_offsets
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL
from jaxleak.output import PathLike
from jaxleak.photons.draw import draw_index
from jaxleak.units import in_unit

Band = tuple[float, float]
_FARTHEST = 780.0  # arcsec: the edge of IXPE's sky pixels

DEFAULT_CENTER = (83.633, 22.0145)
"""Where a source without a position is put: any place would do, and this is the Crab's."""


@dataclass(frozen=True, eq=False)
class Emission:
    """An image, or else a point at `center`. `q` and `u` are numbers, or of the image's shape."""

    image: SkyImage | None
    q: np.ndarray
    u: np.ndarray
    center: Center

    def draw(self, n: int, rng: np.random.Generator) -> tuple[ArrayLike, ...]:
        """West, north, q and u of `n` photons. As in the model, pixels are points."""
        if self.image is None:
            return 0.0, 0.0, self.q, self.u
        shape = self.image.data.shape
        lit, which = np.unique(draw_index(self.image.data, n, rng), return_inverse=True)
        rows, columns = np.unravel_index(lit, shape)
        west, north = to_offsets(*self.image.to_sky(columns, rows), self.center)
        q, u = (np.broadcast_to(value, shape)[rows, columns] for value in (self.q, self.u))
        return west[which], north[which], q[which], u[which]


def finite_number(
    name: str, value: SupportsFloat, low: float = -math.inf, high: float = math.inf
) -> float:
    """`value` as a float from `low` to `high`."""
    try:
        if low <= float(value) <= high and math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    within = f" from {low:g} to {high:g}".replace("to inf", "up") if low > -math.inf else ""
    raise InputError(f"cannot use {value!r:.40} as {name}: give a finite number{within}")


def detector_poses(
    detectors: tuple[int, ...], roll: Roll, offset: ArrayLike | Mapping[int, ArrayLike], blur: float
) -> dict[int, dict[str, Any]]:
    """Each detector's `roll`, `offset` and `blur`. The first two may be given by detector."""
    poses = {}
    for du in detectors:
        if (angle := given_roll(roll, du)) is None:
            raise InputError(f"roll has no angle for DU{du}: add one")
        own = offset.get(du, (0, 0)) if isinstance(offset, Mapping) else offset
        pair = _array("offset", in_unit(own, "arcsec"))
        if pair.shape != (2,) or not np.all(np.abs(pair) < _FARTHEST):
            raise InputError(f"cannot use {offset!r:.60} as offset: give (west, north) in arcsec")
        poses[du] = {
            "roll": angle,
            "offset": pair,
            "blur": finite_number("blur", in_unit(blur, "arcsec"), 0, _FARTHEST),
        }
    return poses


def as_emission(
    intensity: ImageLike | ArrayLike | None,
    q: ArrayLike | PathLike,
    u: ArrayLike | PathLike,
    pixel: float | None,
    center: Center | None,
    band: Band,
) -> Emission:
    """Check and read a source. An array has pixels of `pixel` arcsec, and lies at `center`."""
    center = None if center is None else as_center(center)
    image = None if intensity is None else _image(intensity, pixel, center or DEFAULT_CENTER, band)
    q, u = _polarization("q", q, image), _polarization("u", u, image)
    if np.any(np.hypot(q, u) > 1 + 1e-6):
        raise InputError("the polarization degree exceeds 1: give q and u as fractions")
    cap = np.maximum(np.hypot(q, u), 1.0)
    return Emission(image, q / cap, u / cap, center or (image.center if image else DEFAULT_CENTER))


def checked_image(intensity: ImageLike, band: Band, center: Center | None) -> SkyImage:
    """The intensity image in a file or a `SkyImage`. One with no position is put at `center`."""
    if not isinstance(intensity, str | os.PathLike | SkyImage):
        raise InputError(
            f"intensity is a {type(intensity).__name__}, which has no place on the sky: give a "
            "file, or SkyImage(data, wcs)"
        )
    image = as_image(intensity, band, center)
    if image.data.min() < 0 or not image.data.any():
        raise InputError("the intensity has negative pixels or no flux: clip it at zero")
    return image


def _image(
    intensity: ImageLike | ArrayLike, pixel: float | None, center: Center, band: Band
) -> SkyImage:
    if isinstance(intensity, str | os.PathLike | SkyImage):
        return checked_image(intensity, band, center)
    data = _array("intensity", intensity)
    if data.ndim != 2:
        raise InputError(f"intensity has shape {data.shape}: give an array of shape (ny, nx)")
    grid = Grid((data.shape[0], data.shape[1]), STENCIL if pixel is None else pixel)
    return checked_image(SkyImage(data, SkyGrid(grid, *center).wcs), band, center)


def _array(name: str, value: object) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"cannot use {value!r:.40} as {name}: give numbers, or a file") from None


def _polarization(name: str, value: ArrayLike | PathLike, image: SkyImage | None) -> np.ndarray:
    if image is None and (isinstance(value, str | os.PathLike) or _array(name, value).ndim):
        raise InputError(f"{name} is a map, but the source is a point: give an intensity image too")
    if image is not None and isinstance(value, str | os.PathLike):
        given = read_stokes_map(value, name, image.center)
        values = given.at(*image.to_sky(*np.indices(image.data.shape)[::-1]))
        if not values[image.data > 0].any() and given.data.any():
            raise InputError(f"the {name} map {value} misses the image's flux: check its WCS")
        return values
    array = _array(name, value)
    if image is not None and array.ndim and array.shape != image.data.shape:
        raise InputError(
            f"{name} has shape {array.shape}, and the image {image.data.shape}: give a number, or "
            "one value for each pixel"
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity: replace those values")
    return array
