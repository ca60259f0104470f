"""The spurious polarization that leakage leaves inside an aperture round a point source."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.model.checks import is_concrete
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Offset
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF
from jaxleak.model.response import predict_point
from jaxleak.units import in_unit

_WIDEST = 1200.0  # arcsec: the width of the published PSFs
_REGION_GRID = Grid((512, 512), 1.0)


class ApertureLeakage(NamedTuple):
    """The spurious polarization of an unpolarized source in an aperture.

    Attributes:
        q: The spurious Q/I, already divided by μ.
        u: The spurious U/I, likewise.
        fraction: The share of the source's photons that fall inside the aperture.
    """

    q: Array
    u: Array
    fraction: Array

    @property
    def degree(self) -> Array:
        """The spurious polarization degree, as a fraction."""
        return jnp.hypot(self.q, self.u)

    @property
    def angle(self) -> Array:
        """Its position angle, in radians from north through east."""
        return jnp.arctan2(self.u, self.q) / 2


def aperture_leakage(
    psf: PSF,
    params: LeakageParams,
    aperture: Any = None,
    *,
    diameter: Any = None,
    roll: Any = 0.0,
    offset: Offset = (0.0, 0.0),
    blur: Any = 0.0,
    model: str = "taylor",
    grid: Grid | None = None,
    center: tuple[float, float] | None = None,
) -> ApertureLeakage:
    """The q and u that an unpolarized point source seems to have inside an aperture.

    It is differentiable like `predict_point`, and also in the diameters if `grid` is given.

    Args:
        psf: The mirror PSF at roll 0.
        params: Reconstruction errors and modulation factor.
        aperture: A `Region`; a mask or weights on `grid`; or a function of (west, north) that gives
            them.
        diameter: The diameter of a circle in arcsec, in place of `aperture`. It may be a 1-D array.
        roll: The detector's ``PADYN``, in radians.
        offset: Where the source lies, in arcsec (west, north) of the aperture's centre.
        blur: σ of a Gaussian aspect blur, in arcsec.
        model: ``"taylor"`` or ``"exact"``.
        grid: The pixels to sum. By default, fine ones that cover the circles, or 512″ of a region.
        center: For a `Region`, the (ra, dec) from which `offset` counts.

    Returns:
        An `ApertureLeakage`, with one value for each diameter.
    """
    circles = diameter is not None
    if circles == (aperture is not None):
        raise InputError("there must be one aperture: give either aperture or diameter")
    if circles:
        aperture = in_unit(diameter, "arcsec")
    elif hasattr(aperture, "contains_offsets") or callable(aperture):
        grid, aperture = _mask(aperture, grid, center)
    if isinstance(aperture, list | tuple):
        aperture = np.asarray(aperture, float)
    if circles:
        grid = _grid_for(aperture, grid)
    elif jnp.ndim(aperture) < 2:
        raise InputError("the aperture is no shape or mask: give a circle's size as diameter")
    elif grid is None or aperture.shape != grid.shape:
        raise InputError(f"the mask has shape {aperture.shape}: give the grid that it lies on")
    elif is_concrete(aperture) and not (np.isfinite(aperture).all() and np.sum(aperture) > 0):
        raise InputError("the aperture is empty, or holds NaN: check its size and position")

    stokes = predict_point(psf, params, grid, roll=roll, offset=offset, blur=blur, model=model)
    if circles:
        i, q, u = _in_circles(stokes, jnp.asarray(aperture, float), grid)
    else:
        i, q, u = jnp.sum(stokes * jnp.asarray(aperture, float), axis=(1, 2))
    p = params.nodes()
    share, modulated = jnp.sum(p.weight * p.i_weight), jnp.sum(p.weight * p.qu_weight * p.mu)
    return ApertureLeakage(q * share / (i * modulated), u * share / (i * modulated), i / share)


def _mask(shape: Any, grid: Grid | None, center: Any) -> tuple[Grid, np.ndarray]:
    """The share of each pixel that a region or a function covers."""
    is_region = hasattr(shape, "contains_offsets")
    if is_region and center is None:
        raise InputError("a region lies on the sky: give the source's (ra, dec) as center")
    used = grid or _REGION_GRID
    fine = Grid((2 * used.shape[0], 2 * used.shape[1]), used.pixel / 2).coordinates()
    inside = shape.contains_offsets(*fine, center) if is_region else shape(*fine)
    mask = np.asarray(inside, float).reshape(used.shape[0], 2, -1, 2).mean((1, 3))
    if grid is None and mask[1:-1, 1:-1].sum() < mask.sum():
        raise InputError("the aperture reaches beyond 256 arcsec: give a grid that covers it")
    return used, mask


def _grid_for(diameter: Any, grid: Grid | None) -> Grid:
    """`grid`, or one of a few sizes that holds the circles."""
    if not is_concrete(diameter):
        if grid is None:
            raise InputError("traced diameters cannot set the size of the map: give a grid")
        return grid
    widest = _WIDEST if grid is None else min(grid.shape) * grid.pixel
    if not (np.size(diameter) and np.all((diameter > 0) & (diameter <= widest))):
        raise InputError(f"a diameter is out of range: give more than 0, up to {widest:g} arcsec")
    width = 128 * math.ceil((np.max(diameter) + 2) / 128)
    pixel = 0.5 if width == 128 else 1.0 if width <= 640 else 2.0
    return grid or Grid((round(width / pixel),) * 2, pixel)  # type: ignore[arg-type]


@jax.jit
def _in_circles(stokes: Array, diameter: Array, grid: Grid) -> Float[Array, "3 *circles"]:
    distance = jnp.hypot(grid.x, grid.y[:, None])

    def total(width: Array) -> Array:
        return jnp.sum(stokes * jnp.clip((width / 2 - distance) / grid.pixel + 0.5, 0, 1), (1, 2))

    return jax.lax.map(total, diameter.ravel()).T.reshape(3, *diameter.shape)
