"""Gaussian priors on the maps of q and u, whose own parameters θ the data choose.

Lengths are in cells. Each prior has `layers`, and gives the log variance of their coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.layers import AnyArray, Layers, along_axes, bump_centres, bumps
from jaxleak.model.fourier import fast_length

POINT_SPREAD = 0.5
"""Prior standard deviation of a point source's q and u: that of a uniform unit disc."""
MEAN_SPREAD = 0.3
"""Prior standard deviation of the mean q and u of the extended source."""
SLOPE_SPREAD = 0.3
"""The prior of a slope in energy, per keV, is that of q times this."""

_SCALES, _LOCAL_SCALES = 5, 3  # octaves, and the finest of them that have a local amplitude
# Of a scale's log variance: the mean and σ at the middle scale; the median of its rise per octave,
# and the σ of the logarithm of that; and its scatter.
_LEVEL, _RISE, _SCATTER = (-5.0, 2.5), (0.8, 0.7), 0.7
_NEAR = 2.0  # what the log variance gains at a point source
# The local log variance is a function of a unit Gaussian field, whose correlation length is so many
# times the finest scale. It rises slowly, and steeply beyond a knee that 4% of the map exceeds.
_LOCAL_LENGTH, _SLOW, _STEEP, _KNEE = 2.2, 0.7, 5.0, 1.8


class Multiscale(NamedTuple):
    """Gaussian processes on five scales, and a constant, as in Arras et al. (2022).

    The variance of scale s has the logit ``t_s + h(x)``. The t_s lie about a line. The smooth
    field h acts on the finest scales. It has a long tail, so that a knot can be sharp and strong
    while the rest stays smooth.

    Attributes:
        local: For each of those scales, the matrices from h's coefficients to its bumps.
        near: For each of them, the mean of h at its bumps. It is raised round point sources, so
            that their polarization does not rest on the smoothness of what lies behind them.
    """

    layers: Layers
    lengths: Float[AnyArray, " scales"]
    local: tuple[tuple[AnyArray, AnyArray], ...]
    near: tuple[AnyArray, ...]

    @classmethod
    def of(cls, shape: tuple[int, int], finest: float, points: np.ndarray, core: float) -> Self:
        """`points` holds the (row, column) of each point source, and `core` is σ of their PSF."""
        lengths = finest * 2.0 ** np.arange(_SCALES)
        local = [
            [bumps(n, _LOCAL_LENGTH * finest, bump_centres(n, length)) for n in shape]
            for length in lengths[:_LOCAL_SCALES]
        ]
        layers = Layers.of_bumps(shape, [*lengths, np.inf])
        near = []
        for length in lengths[:_LOCAL_SCALES]:
            y, x = (
                np.subtract.outer(bump_centres(n, length), at)
                for n, at in zip(shape, points.T, strict=True)
            )
            closeness = np.exp(-(y[:, None] ** 2 + x**2) / (2 * core**2))
            near.append(_NEAR * closeness.max(-1, initial=0.0))
        return cls(layers, lengths, tuple((y, x) for y, x in local), tuple(near))

    @property
    def size(self) -> int:
        return 2 + _SCALES + self.local[0][0].shape[1] * self.local[0][1].shape[1]

    def log_variance(self, theta: AnyArray) -> Array:
        level, rise, scatter, local = jnp.split(theta, [1, 2, 2 + _SCALES])
        rise = _RISE[0] * jnp.exp(_RISE[1] * rise) * (np.arange(_SCALES) - (_SCALES - 1) / 2)
        scales = _LEVEL[0] + _LEVEL[1] * level + rise + _SCATTER * scatter
        parts = [jnp.full(n, scale) for n, scale in zip(self.layers.sizes, scales, strict=False)]
        for index, (y, x) in enumerate(self.local):
            parts[index] += self.near[index].ravel()
            h = along_axes((y, x), local.reshape(y.shape[1], -1)).ravel()
            parts[index] += _SLOW * h + _STEEP * jax.nn.softplus(2 * (h - _KNEE)) / 2
        bounded = jax.nn.log_sigmoid(jnp.concatenate(parts))  # as no degree is above 1
        return jnp.concatenate([bounded, jnp.full(1, 2 * np.log(MEAN_SPREAD))])

    def describe(self, thetas: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
        """One over the mean variance, and the geometric mean of the lengths, weighted by theirs."""
        parts = np.split(variances, np.cumsum(self.layers.sizes), -1)[:_SCALES]
        each = np.array([part.mean() for part in parts])
        return 1 / each.sum(), np.exp(np.average(np.log(self.lengths), weights=each))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stationary:
    """A process with the power spectrum of a Matérn process of variance 1/weight.

    It lives on a periodic lattice, with room enough that opposite edges are not neighbours.

    Attributes:
        squares: Minus the five-point Laplacian of each wave, which is k² for long waves.
        centre: The medians of the log-normal priors on the weight and the length.
        spread: Their σ; zero to fix one.
    """

    layers: Layers
    squares: Float[AnyArray, " waves"]
    centre: Float[AnyArray, " 2"]
    spread: Float[AnyArray, " 2"]
    size: int = field(default=2, metadata={"static": True})

    @classmethod
    def of(cls, shape: tuple[int, int], centre: Sequence[float], spread: Sequence[float]) -> Self:
        lattice = [fast_length(n + max(8, min(n // 4, 32))) for n in shape]
        y, x = (4 * np.sin(np.pi * np.fft.fftfreq(n)) ** 2 for n in lattice)
        squares = np.add.outer(y, x).ravel()
        return cls(Layers.of_waves(shape, lattice), squares, np.array(centre), np.array(spread))

    def power(self, weight: ArrayLike, length: ArrayLike, order: float = 1.0) -> Array:
        """The variance of each wave."""
        shape = (self.squares > 0) * (1 + self.squares * length**2 / (2 * order)) ** -(order + 1)
        return jnp.asarray(shape / (shape.mean() * weight) + self._mean_power())

    def _mean_power(self) -> AnyArray:
        return (self.squares == 0) * MEAN_SPREAD**2 * len(self.squares)

    def log_variance(self, theta: AnyArray) -> Array:
        return jnp.log(self.power(*self.centre * jnp.exp(self.spread * theta)))

    def describe(self, thetas: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
        """The weight and the length."""
        return tuple(self.centre * np.exp(self.spread * thetas.mean(0)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Laplacian(Stationary):
    """Adds ``weight · Σ (∇²q)²`` to χ². No wave may be much larger than a degree of 1."""

    def power(self, weight: ArrayLike, length: ArrayLike, order: float = 1.0) -> Array:
        waves = 1 / (weight * self.squares**2 + 1 / len(self.squares))
        return jnp.where(self.squares > 0, waves, self._mean_power())


class FullPrior(NamedTuple):
    """The prior of all unknowns: for q and any slope in energy, a map and some single numbers.

    Attributes:
        maps: The prior of a map. Each field has its own θ for it.
        singles: The log variance of the single numbers.
        units: The log of the factor on each field's variance.
    """

    maps: Multiscale | Stationary
    singles: Float[AnyArray, " singles"]
    units: Float[AnyArray, " fields"]

    @classmethod
    def of(cls, maps: Multiscale | Stationary, singles: int, fields: int) -> Self:
        units = 2 * np.log(SLOPE_SPREAD) * np.arange(fields)
        return cls(maps, np.full(singles, 2 * np.log(POINT_SPREAD)), units)

    @property
    def size(self) -> int:
        return len(self.units) * self.maps.size

    def log_variance(self, theta: AnyArray) -> Float[Array, "fields coefficients"]:
        fields = theta.reshape(len(self.units), -1)
        each = [jnp.concatenate([self.maps.log_variance(one), self.singles]) for one in fields]
        return jnp.stack(each) + self.units[:, None]


@jax.jit
def variance_at(prior: FullPrior, theta: Array) -> Float[Array, "fields coefficients"]:
    return jnp.exp(prior.log_variance(theta))
