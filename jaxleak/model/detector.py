"""The instrument as flown: the detector's size, the dither, vignetting, energy resolution, filter.

These are small tables, which the models take as arrays. The figures are from ixpeobssim 33.2.1
(Baldini et al. 2022), or fitted to its response files.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.model.params import channel_energies
from jaxleak.tables import read_table

HALF_SIDES = (340.6, 350.9)
"""The detector's fiducial rectangle in arcsec: west and north at roll 0."""
DITHER = 96.0
"""The usual amplitude of the dither, in arcsec."""
_PERIODS = (907.0, 101.0, 449.0)  # seconds
_BINS = 128  # across the dither, in the table of its distribution
_ANGLE_STEP = np.radians(3)  # between such tables
_TRUE_BAND = (1.0, 12.0)  # keV
_NEFF_SHARE = {1: 0.851, 1.5: 0.833, 2: 0.841, 2.5: 0.844, 3: 0.835, 4: 0.851, 5: 0.882}  # by keV
_NEFF_SHARE |= {6: 0.904, 7: 0.918, 8: 0.928, 8.75: 0.933, 9: 0.890, 12: 0.859}


class Rmf(NamedTuple):
    """`matrix[i, c]` is the chance that a photon of `energy[i]` is recorded in PI channel c."""

    energy: np.ndarray
    width: np.ndarray
    matrix: np.ndarray


class Vignetting(NamedTuple):
    """`value[i, j]` is the relative area at `theta[i]` arcsec off axis and `energy[j]`."""

    theta: np.ndarray
    energy: np.ndarray
    value: np.ndarray

    def __call__(self, theta: ArrayLike, energy: ArrayLike) -> np.ndarray:
        """Linear between the nodes, and constant beyond them. The arguments broadcast."""
        from scipy.ndimage import map_coordinates

        theta, energy = np.broadcast_arrays(np.asarray(theta, float), np.asarray(energy, float))
        axes = ((np.nan_to_num(theta), self.theta), (energy, self.energy))
        at = [np.interp(values.ravel(), nodes, np.arange(len(nodes))) for values, nodes in axes]
        return map_coordinates(self.value, at, order=1, mode="nearest").reshape(theta.shape)


def dither_path(time: ArrayLike) -> np.ndarray:
    """The optical axis at `time` (seconds) as west + i north, in units of the amplitude."""
    main, x, y = (2 * np.pi * np.asarray(time, float) / period for period in _PERIODS)
    return -np.cos(main) * np.cos(x) + 1j * np.sin(main) * np.sin(y)


@cache
def dither_points(count: int) -> np.ndarray:
    """Points of the dither, at a step in time that covers its three phases evenly."""
    return dither_path(np.arange(count) * 3677.83)


def dither_distribution(angle: float) -> np.ndarray:
    """The dither's cumulative distribution along the sides of a detector at `angle` radians."""
    return _distribution(round(angle % np.pi / _ANGLE_STEP))


@lru_cache(maxsize=16)
def _distribution(steps: int) -> np.ndarray:
    own = dither_points(1 << 15) * np.exp(-1j * steps * _ANGLE_STEP)
    x, y = (
        ((part + 1) / 2 * _BINS).astype(int).clip(0, _BINS - 1) for part in (own.real, own.imag)
    )
    density = np.bincount(x * _BINS + y, minlength=_BINS**2).reshape(_BINS, _BINS)
    density = (density + density[::-1, ::-1]) / (2 * own.size)
    return np.pad(density.cumsum(0).cumsum(1), ((1, 0), (1, 0)))


def dithered_share(table: Any, x: Any, y: Any, box: Any, dither: Any) -> Any:
    """The share of the time in which places lie in a rectangle that is fixed to the detector.

    The arrays are NumPy's or JAX's, and lengths are in arcsec along the detector's sides.

    Args:
        table: The `dither_distribution`.
        x: The places, from the middle of the dither; `y` likewise.
        box: ((lowest x, highest x), (lowest y, highest y)), with axes after these two that
            broadcast against the places.
        dither: The amplitude.
    """
    x, y = (
        (((place - ends) / dither + 1) * _BINS / 2).clip(0, _BINS - 1e-4)
        for place, ends in ((x, box[0][:, None]), (y, box[1][None]))
    )
    i, j = x.astype(int), y.astype(int)
    low, high = (table[n, j] + (y - j) * (table[n, j + 1] - table[n, j]) for n in (i, i + 1))
    below = low + (x - i) * (high - low)
    return below[0, 0] - below[1, 0] - below[0, 1] + below[1, 1]


@cache
def built_in_vignetting() -> Vignetting:
    """The mirrors' vignetting, out to 8′."""
    table = read_table("vignetting.csv")
    rows = [np.ones(len(table)), *(table[f"arcmin_{angle}"] for angle in range(1, 9))]
    return Vignetting(60.0 * np.arange(len(rows)), table["energy_kev"], np.array(rows))


@cache
def built_in_rmf() -> Rmf:
    """A Gaussian line, and a tail of photons that lost a part of their charge."""
    from scipy.special import ndtr

    true, measured = channel_energies(_TRUE_BAND)[:, None], channel_energies((0, np.inf))
    peak = 1.0063 * true - 0.0312
    sigma = np.sqrt(0.1542**2 * true + (0.0219 * true) ** 2)
    line = np.exp(-(((measured - peak) / sigma) ** 2) / 2)
    tail = 1 + 3.73 * (measured / true) ** 4
    tail *= ndtr((peak - measured) / sigma) * ndtr((measured - 0.479) / 0.2)
    line, tail = (part / part.sum(1, keepdims=True) for part in (line, tail))
    lost = np.maximum(0.0491 * (true - 1.1), 0)
    return Rmf(true.ravel(), np.gradient(true.ravel()), (1 - lost) * line + lost * tail)


def gray_transmission(energy: ArrayLike) -> np.ndarray:
    """The share of photons of `energy` (keV) that pass the gray filter."""
    log = np.log(np.maximum(np.asarray(energy, float), _TRUE_BAND[0]))
    return np.exp(-np.exp(3.3542 - 2.5996 * log - 0.1895 * log**2))


def neff_share(energy: ArrayLike) -> np.ndarray:
    """The effective number of events that are weighted by ``W_MOM``, over their number."""
    return np.interp(np.asarray(energy, float), list(_NEFF_SHARE), list(_NEFF_SHARE.values()))
