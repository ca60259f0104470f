"""Small maps cut round point sources, and the counts that a PSF predicts in them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.infer.maps import ratio
from jaxleak.jobs.calibrate.wings import square_grid
from jaxleak.model.expected import expected_maps
from jaxleak.model.filters import smooth
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF
from jaxleak.model.sky import Point

T = TypeVar("T")

# One source in one map is a row of eight numbers. The background is in counts per pixel.
POSITION, FLUX, BACKGROUND, POLARIZATION, SCALE = slice(0, 2), 2, 3, slice(4, 6), slice(6, 8)
Sources = Float[np.ndarray, "map 8"]

_NODES = 25  # energy nodes of a map; the tables of errors are no finer
_WINDOW = 12.0  # arcsec: σ of the window in which a source's centroid is taken
_MIN_SIGNIFICANCE = 6.0


class Cutouts(NamedTuple):
    """Maps of unweighted events on one grid, stacked along the first axis of every array.

    Attributes:
        stokes: The sums I, Q and U.
        exposure: Relative exposure, zero in the pixels that are not to be fitted.
        instrument: Each map's, at scale (1, 1). The fits give it its PSF and exposure.
        background: The level that the wider map gave, and its error.
    """

    stokes: Float[np.ndarray, "map 3 side side"]
    exposure: Float[np.ndarray, "map side side"]
    instrument: Instrument
    background: Float[np.ndarray, "map 2"]
    grid: Grid

    def take(self, rows: np.ndarray) -> "Cutouts":
        return jax.tree.map(lambda leaf: leaf[rows], self)


def stack(trees: Sequence[T]) -> T:
    """Equal pytrees as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@jax.jit
def source_maps(source: Array, psf: PSF, instrument: Instrument, grid: Grid) -> Array:
    """A source's I, Q and U at unit exposure, with no background."""
    params = instrument.params.scaled(*source[SCALE])
    point = Point(source[POSITION], source[FLUX], *source[POLARIZATION])
    return expected_maps(replace(instrument, psf=psf, params=params, exposure=1.0), [point], grid)


def cutout_maps(source: Array, psf: PSF, cutout: Cutouts) -> Float[Array, "3 side side"]:
    """`source_maps` with the background. I stays above zero."""
    stokes = source_maps(source, psf, cutout.instrument, cutout.grid)
    floor = 1e-6 * jax.lax.stop_gradient(jnp.abs(source[FLUX]))
    counts = floor * jax.nn.softplus((stokes[0] + source[BACKGROUND]) / floor) + 1e-3 * floor
    return jnp.concatenate([counts[None], stokes[1:]])


def cut_out(
    stokes: Float[np.ndarray, "3 ny nx"],
    instrument: Instrument,
    grid: Grid,
    profile: Callable[[np.ndarray], np.ndarray],
    radius: float,
) -> tuple[Cutouts, Float[np.ndarray, " 8"], Float[np.ndarray, " 2"]]:
    """The map within `radius` of its brightest source, a first guess, and the cutout's centre.

    The background is measured in the outer part of the map, where the PSF's radial `profile`
    gives the source's share.
    """
    exposure = np.broadcast_to(np.asarray(instrument.exposure, float), grid.shape)
    stokes = np.where(exposure > 0, stokes, 0.0)
    position = locate(stokes[0], exposure, grid)
    distance = np.hypot(grid.x - position[0], grid.y[:, None] - position[1])
    shape = profile(distance) * grid.pixel**2 * exposure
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
    # The wings of the profile may be wrong by their own size.
    error = np.hypot(flux * design[1, 0], np.sqrt(counts[1] + 1)) / design[1, 1]
    level = max(level, 0.0)

    small = square_grid(radius + grid.pixel / 2, grid.pixel)
    side = small.shape[0]
    column, row = np.abs(grid.x - position[0]).argmin(), np.abs(grid.y - position[1]).argmin()
    planes = np.concatenate([stokes, exposure[None]]) * (distance < radius)
    planes = np.pad(planes, [(0, 0), (side // 2,) * 2, (side // 2,) * 2])
    planes = planes[:, row : row + side, column : column + side]
    centre = np.array([grid.x[column], grid.y[row]])
    pointing = np.asarray(instrument.pointing) - centre
    bare = replace(instrument, psf=None, exposure=1.0, offset=np.zeros(2), pointing=pointing)  # type: ignore[arg-type]
    cutout = Cutouts(planes[:3], planes[3], bare, np.array([level, error]), small)
    return cutout, np.array([*position - centre, flux, level, 0.0, 0.0, 1.0, 1.0]), centre


def outskirts(distance: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The exposed pixels furthest from a source, which give the background."""
    return (distance >= np.quantile(distance[exposure > 0], 0.6)) & (exposure > 0)


def locate(counts: np.ndarray, exposure: np.ndarray, grid: Grid) -> Float[np.ndarray, " 2"]:
    """The centroid of the brightest source, in arcsec west and north."""
    if not counts.any():
        raise InputError("a map holds no events: check the cuts and the position")
    excess = counts - exposure * np.median(counts[exposure > 0] / exposure[exposure > 0])
    smoothed = np.asarray(smooth(excess, _WINDOW / 2 / grid.pixel))
    row, column = np.unravel_index(smoothed.argmax(), grid.shape)
    x, y, positive = grid.x, grid.y, np.maximum(excess, 0) + 1e-30
    west, north = x[column], y[row]
    for _ in range(12):
        along_x, along_y = (np.exp(-((d / _WINDOW) ** 2) / 2) for d in (x - west, y - north))
        columns, rows = along_y @ positive * along_x, positive @ along_x * along_y
        west, north = np.average(x, weights=columns), np.average(y, weights=rows)
    return np.array([west, north])


def condense(instrument: Instrument) -> Instrument:
    """`instrument` with a fixed number of energy nodes."""
    used = np.atleast_1d(np.asarray(instrument.params.weight) > 0)
    rank = np.maximum(np.cumsum(used) - 1, 0)
    return merge_nodes(instrument, rank * min(_NODES, used.sum()) // used.sum(), _NODES)


def merge_nodes(instrument: Instrument, group: np.ndarray, count: int) -> Instrument:
    """`instrument` with `count` nodes, each with the moments of one `group` of its own."""
    params = instrument.params
    weight = np.atleast_1d(np.asarray(params.weight, float))
    share = np.bincount(group, weight, count)

    def mean(values: object, power: int = 1) -> np.ndarray:
        moments = np.bincount(group, weight * np.asarray(values, float) ** power, count)
        means = np.where(share > 0, ratio(moments, share), moments.sum() / share.sum())
        return means ** (1 / power)

    nodes = LeakageParams(
        sigma_par=mean(params.sigma_par, 2),
        sigma_perp=mean(params.sigma_perp, 2),
        k_par=mean(params.k_par, 4),
        mu=mean(params.mu),
        weight=share / share.sum(),
    )
    energy = None if instrument.energy is None else mean(instrument.energy)
    return replace(instrument, params=nodes, energy=energy)
