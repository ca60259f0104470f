"""The source that a user describes to `simulate_observation` or `predict_leakage`."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.sky import Center, SkyGrid, as_center, to_offsets
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL
from jaxleak.simulate.photons import draw_index

if TYPE_CHECKING:
    from jaxleak.io.images import SkyImage

DEFAULT_CENTER = (83.633, 22.0145)
"""Where a source without a position is put: any place would do, and this is the Crab's."""


@dataclass(frozen=True, eq=False)
class Emission:
    """An image, or else a point at `center`. `q` and `u` are numbers, or of the image's shape."""

    image: SkyImage | None
    q: np.ndarray
    u: np.ndarray
    center: Center

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Any, Any, Any, Any]:
        """West, north, q and u of `n` photons. As in the model, pixels are points."""
        if self.image is None:
            return 0.0, 0.0, self.q, self.u
        shape = self.image.data.shape
        lit, which = np.unique(draw_index(self.image.data, n, rng), return_inverse=True)
        rows, columns = np.unravel_index(lit, shape)
        west, north = to_offsets(*self.image.to_sky(columns, rows), self.center)
        q, u = (np.broadcast_to(value, shape)[rows, columns] for value in (self.q, self.u))
        return west[which], north[which], q[which], u[which]


def finite_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float from `low` to `high`."""
    try:
        if low <= float(value) <= high and math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    within = f" from {low:g} to {high:g}".replace("to inf", "up") if low > -math.inf else ""
    raise InputError(f"cannot use {value!r:.40} as {name}: give a finite number{within}")


def as_emission(intensity: Any, q: Any, u: Any, pixel: float | None, center: Any) -> Emission:
    """Check and read a source. An array has pixels of `pixel` arcsec, and lies at `center`."""
    center = None if center is None else as_center(center)
    image = None if intensity is None else _image(intensity, pixel, center or DEFAULT_CENTER)
    q, u = _polarization("q", q, image), _polarization("u", u, image)
    if np.any(np.hypot(q, u) > 1 + 1e-6):
        raise InputError("the polarization degree exceeds 1: give q and u as fractions")
    cap = np.maximum(np.hypot(q, u), 1.0)
    return Emission(image, q / cap, u / cap, center or (image.center if image else DEFAULT_CENTER))


def _image(intensity: Any, pixel: float | None, center: Center) -> SkyImage:
    from jaxleak.io.images import SkyImage, as_image

    if isinstance(intensity, str | os.PathLike | SkyImage):
        return as_image(intensity)
    data = _array("intensity", intensity)
    if data.ndim != 2 or not np.isfinite(data).all() or data.min(initial=0) < 0 or not data.any():
        raise InputError("intensity needs two axes and some flux, with no NaN and nothing negative")
    grid = Grid((data.shape[0], data.shape[1]), STENCIL if pixel is None else pixel)
    return SkyImage(data, SkyGrid(grid, *center).wcs)


def _array(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"cannot use {value!r:.40} as {name}: give numbers, or a file") from None


def _polarization(name: str, value: Any, image: SkyImage | None) -> np.ndarray:
    is_file = isinstance(value, str | os.PathLike)
    if image is None and (is_file or _array(name, value).ndim):
        raise InputError(f"{name} is a map, but the source is a point: give an intensity image too")
    if image is not None and is_file:
        from jaxleak.io.polarization_maps import read_polarization

        return read_polarization(value, name, image)
    array = _array(name, value)
    if image is not None and array.ndim and array.shape != image.data.shape:
        raise InputError(
            f"{name} has shape {array.shape}, and the image {image.data.shape}: give a number, or "
            "one value for each pixel"
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity: replace those values")
    return array
