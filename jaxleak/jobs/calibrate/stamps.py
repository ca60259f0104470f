"""Small maps cut round point sources, and the counts that a PSF predicts in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jaxleak.errors import InputError
from jaxleak.jobs.calibrate.wings import radial_profile, square_grid
from jaxleak.model.grid import Grid
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF
from jaxleak.model.render import point_stokes

# One source in one map is a row of eight numbers. The background is in counts per pixel.
OFFSET, FLUX, BACKGROUND, POLARIZATION, SCALE = slice(0, 2), 2, 3, slice(4, 6), slice(6, 8)
Sources = Float[np.ndarray, "map 8"]

_NODES = 25  # energy nodes of a stamp; the tables of errors are no finer
_WINDOW = 12.0  # arcsec: σ of the window in which a source's centroid is taken
_MIN_SIGNIFICANCE = 6.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stamps:
    """Maps of unweighted events, stacked along the first axis of every array.

    Attributes:
        stokes: The sums I, Q and U.
        exposure: Relative exposure, zero in the pixels that are not to be fitted.
        roll: Each map's ``PADYN``.
        params: Leakage parameters at scale (1, 1).
        background: The level that the wider map gave, and its error.
    """

    stokes: Float[Any, "map 3 side side"]
    exposure: Float[Any, "map side side"]
    roll: Float[Any, " map"]
    params: LeakageParams
    background: Float[Any, "map 2"]
    grid: Grid = field(metadata={"static": True})
    model: str = field(metadata={"static": True})

    def take(self, rows: Any) -> "Stamps":
        return jax.tree.map(lambda leaf: leaf[rows], self)


def stack(trees: Sequence[Any]) -> Any:
    """Equal pytrees as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def stamp_stokes(source: Array, psf: PSF, stamp: Stamps) -> Float[Array, "3 side side"]:
    """Expected I, Q and U in one stamp, at unit exposure. I stays above zero."""
    (q, u), offset = source[POLARIZATION], source[OFFSET]
    params = stamp.params.scaled(*source[SCALE])
    unit = point_stokes(psf, params, stamp.grid, q, u, stamp.roll, offset, 0.0, stamp.model)
    counts = source[FLUX] * unit[0] + source[BACKGROUND]
    floor = 1e-6 * jax.lax.stop_gradient(jnp.abs(source[FLUX]))
    return jnp.stack(
        [floor * jax.nn.softplus(counts / floor) + 1e-3 * floor, *source[FLUX] * unit[1:]]
    )


def background_pulls(sources: Any, stamps: Stamps) -> Any:
    """How far each background lies from its wider map's, in standard deviations."""
    return (sources[:, BACKGROUND] - stamps.background[:, 0]) / stamps.background[:, 1]


def cut_stamp(
    stokes: Float[np.ndarray, "3 ny nx"],
    exposure: Float[np.ndarray, "ny nx"],
    grid: Grid,
    psf: PSF,
    params: LeakageParams,
    roll: float,
    radius: float,
    model: str,
) -> tuple[Stamps, Float[np.ndarray, " 8"], Float[np.ndarray, " 2"]]:
    """The stamp within `radius` of a map's brightest source, a first guess, and the stamp's centre.

    The background is measured in the outer part of the map, where `psf` gives the source's share.
    """
    stokes = np.where(exposure > 0, stokes, 0.0)
    position = locate(stokes[0], exposure, grid)
    distance = np.hypot(grid.x - position[0], grid.y[:, None] - position[1])
    shape = radial_profile(psf, distance) * grid.pixel**2 * exposure
    inner = distance < 30.0
    outer = outskirts(distance, exposure)
    design = np.array([[shape[zone].sum(), exposure[zone].sum()] for zone in (inner, outer)])
    counts = np.array([stokes[0][zone].sum() for zone in (inner, outer)])
    flux, level = np.linalg.lstsq(design, counts)[0]
    core, ring = distance < 15.0, inner != (distance < 50.0)
    share = exposure[core].sum() / max(exposure[ring].sum(), 1e-30)
    on, off = stokes[0][core].sum(), stokes[0][ring].sum()
    if flux <= 0 or on - share * off < _MIN_SIGNIFICANCE * np.sqrt(on + share**2 * off + 1):
        raise InputError("no point source stands out of the background: give a brighter one")
    # The wings of `psf` may be wrong by their own size.
    error = np.hypot(flux * design[1, 0], np.sqrt(counts[1] + 1)) / design[1, 1]
    level = max(level, 0.0)

    small = square_grid(radius + grid.pixel / 2, grid.pixel)
    side = small.shape[0]
    column, row = np.abs(grid.x - position[0]).argmin(), np.abs(grid.y - position[1]).argmin()
    planes = np.concatenate([stokes, exposure[None]]) * (distance < radius)
    planes = np.pad(planes, [(0, 0), (side // 2,) * 2, (side // 2,) * 2])
    planes = planes[:, row : row + side, column : column + side]
    centre = np.array([grid.x[column], grid.y[row]])
    prior = np.array([level, error])
    stamp = Stamps(planes[:3], planes[3], np.float64(roll), condense(params), prior, small, model)
    return stamp, np.array([*position - centre, flux, level, 0.0, 0.0, 1.0, 1.0]), centre


def outskirts(distance: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The exposed pixels furthest from a source, which give the background."""
    return (distance >= np.quantile(distance[exposure > 0], 0.6)) & (exposure > 0)


def source_stokes(
    source: np.ndarray, psf: PSF, params: LeakageParams, grid: Grid, roll: float, model: str
) -> Float[np.ndarray, "3 ny nx"]:
    """A fitted source's I, Q and U on a whole map, at unit exposure and with no background."""
    (q, u), scaled = source[POLARIZATION], condense(params).scaled(*source[SCALE])
    unit = point_stokes(psf, scaled, grid, q, u, float(roll), source[OFFSET], 0.0, model)
    return source[FLUX] * np.asarray(unit, float)


def locate(counts: np.ndarray, exposure: np.ndarray, grid: Grid) -> Float[np.ndarray, " 2"]:
    """The centroid of the brightest source, in arcsec west and north."""
    if not counts.any():
        raise InputError("a map holds no events: check the cuts and the position")
    excess = counts - exposure * np.median(counts[exposure > 0] / exposure[exposure > 0])
    coordinates = np.array(grid.coordinates())
    smooth = ndimage.gaussian_filter(excess, _WINDOW / 2 / grid.pixel, mode="constant")
    position = coordinates.reshape(2, -1)[:, smooth.argmax()]
    for _ in range(12):
        distance2 = np.sum((coordinates - position[:, None, None]) ** 2, axis=0)
        weight = np.maximum(excess, 0) * np.exp(-distance2 / (2 * _WINDOW**2)) + 1e-30
        position = (coordinates * weight).sum((1, 2)) / weight.sum()
    return position


def condense(params: LeakageParams) -> LeakageParams:
    """A fixed number of nodes, which keep the moments of neighbouring ones."""
    names = {"sigma_par": 2, "sigma_perp": 2, "k_par": 4, "mu": 1}
    columns = [np.atleast_1d(np.asarray(getattr(params, name), float)) for name in names]
    weight, *columns = np.broadcast_arrays(np.asarray(params.weight, float), *columns)
    columns, weight = [column[weight > 0] for column in columns], weight[weight > 0]
    group = np.arange(len(weight)) * min(_NODES, len(weight)) // len(weight)
    share = np.bincount(group, weight)
    spare = (0, _NODES - len(share))
    nodes: dict[str, Any] = {
        name: np.pad(
            (np.bincount(group, weight * column**power) / share) ** (1 / power), spare, "edge"
        )
        for (name, power), column in zip(names.items(), columns, strict=True)
    }
    return LeakageParams(**nodes, weight=np.pad(share / share.sum(), spare))
