"""The exact posterior of q and u, given compressed data ``y = B x + noise`` and a Gaussian prior.

With the prior covariance K and ``C = B K Bᵀ + 1``, the mean is ``K Bᵀ C⁻¹ y``, and the covariance
is ``K − K Bᵀ C⁻¹ B K``. A mixture of several K averages over the parameters of the prior.

The unknowns x have the shape (2, fields, n), for q and u. If B acts on q and on u alike, it has the
shape (modes, 1, fields, n), and y has two rows. Otherwise it has (modes, 2, fields, n), and y one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxleak.infer.layers import AnyArray, Layers

BATCH, BATCHES = 32, 48
"""The draws in a batch, and the batches that give an error to 1.3%."""

_VAGUE = 30.0  # the prior's σ on a free amplitude, which only keeps it finite

Unknowns = Float[AnyArray, "*batch 2 fields n"]


@dataclass(frozen=True, eq=False)
class Posterior:
    """A mixture of Gaussians with equal weights.

    Attributes:
        response: The matrix B.
        data: The compressed data y.
        layers: From coefficients to x.
        variances: Of the coefficients, in each Gaussian.
        jitter: Changes of y, whose effects add to the errors in quadrature.
        estimate: A value of x that takes the place of the mean.
        further: Changes of x that add to the errors of that estimate in quadrature.
    """

    response: Float[AnyArray, "modes a fields n"]
    data: Float[np.ndarray, "b modes"]
    layers: Layers
    variances: Float[np.ndarray, "gaussians fields coefficients"]
    jitter: Float[np.ndarray, "changes b modes"]
    estimate: Unknowns | None = None
    further: Unknowns | None = None

    @cached_property
    def design(self) -> Float[Array, "modes a fields coefficients"]:
        """B for the coefficients."""
        return _transposed(self.layers, self.response)

    @cached_property
    def _gaussians(self) -> list[tuple[Array, Array]]:
        return [(one, factor_of(self.design, one)) for one in jax.device_put(list(self.variances))]

    def means_for(self, data: np.ndarray) -> Float[np.ndarray, "gaussians 2 fields n"]:
        """The mean of each Gaussian, if y were `data`."""
        found = [_mean(self.design, self.layers, *one, data) for one in self._gaussians]
        return np.array(found, float)

    @cached_property
    def _means(self) -> np.ndarray:
        return self.means_for(self.data)

    @cached_property
    def mean(self) -> Float[np.ndarray, "2 fields n"]:
        """The estimate of x."""
        return self._means.mean(0) if self.estimate is None else np.asarray(self.estimate, float)

    @cached_property
    def _changes(self) -> Float[np.ndarray, "changes 2 fields n"]:
        """What adds to the covariance of every Gaussian, in quadrature."""
        effects = [self.means_for(one).mean(0) for one in self.jitter]
        further = () if self.further is None else self.further
        return np.reshape([*effects, *further], (-1, *self.mean.shape))

    def _deviations(self, seed: int, batches: int) -> Iterator[tuple[Array, np.ndarray]]:
        """Batches of draws from one Gaussian after another, less its mean; and that mean."""
        rng, centres = np.random.default_rng(seed), self._means - self._means.mean(0)
        for batch in range(batches):
            index = int((batch + 0.5) / batches * len(centres))
            white = rng.standard_normal((BATCH, 2, *self.variances.shape[1:]), np.float32)
            noise = rng.standard_normal((BATCH, *self.data.shape), np.float32)
            within = _deviation(self.design, self.layers, *self._gaussians[index], white, noise)
            yield within, self.mean + centres[index]

    @cached_property
    def _kept(self) -> list[tuple[Array, np.ndarray]]:
        return list(self._deviations(0, BATCHES))

    def draws(self, seed: int | None = None, count: int = 0) -> Iterator[Unknowns]:
        """Batches with at least `count` draws of x, in all. With no seed, those of `covariance`."""
        rng, batches = np.random.default_rng([seed or 0, 1]), max(BATCHES, -(-count // BATCH))
        for within, centre in self._kept if seed is None else self._deviations(seed, batches):
            sizes = rng.standard_normal((BATCH, len(self._changes)))
            yield np.asarray(within) + centre + np.tensordot(sizes, self._changes, 1)

    def mean_of(self, function: Callable[[Unknowns], AnyArray]) -> np.ndarray:
        """Of a linear `function`. It gets a batch, so that `covariance` compiles nothing more."""
        batch = np.broadcast_to(self.mean, (BATCH, *self.mean.shape))
        return np.asarray(function(batch), float)[0]

    def covariance(
        self, function: Callable[[Unknowns], AnyArray], step: int = 1
    ) -> Float[np.ndarray, "2 2 ..."]:
        """Of q and u in each element of a linear `function`, which takes a batch of x.

        The part within the Gaussians is from every `step`-th batch of draws, and is taken to be
        the same for q and u.
        """
        batches, centres = self._kept[::step], self._means - self._means.mean(0)
        within = np.trace(sum(np.asarray(_products(function(one))) for one, _ in batches))
        total = np.multiply.outer(np.eye(2), within / (2 * BATCH * len(batches)))
        rows = np.concatenate([centres / len(centres) ** 0.5, self._changes])
        rows = np.concatenate([rows, np.zeros((-len(rows) % BATCH, *rows.shape[1:]))])
        for batch in rows.reshape(-1, BATCH, *rows.shape[1:]):
            total += np.asarray(_products(function(batch)))
        return total

    def sums(
        self, weights: Unknowns, free: Unknowns | None = None
    ) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "sums b modes"]]:
        """Weighted sums of x: their mean, their exact covariance, and their derivatives in y.

        Args:
            weights: One set for each sum.
            free: For each sum, the x that raises it by 1 and leaves the others. Its amplitude
                then has a flat prior, so that the prior on x does not shrink the sum.
        """
        own = _transposed(self.layers, weights)
        shifts = predicted(self.response, 0 * weights if free is None else free)
        found = [_sums(self.design, *one, own, shifts, free is not None) for one in self._gaussians]
        gains, covariances = (np.array(part, float) for part in zip(*found, strict=True))
        values, gain = np.tensordot(gains, self.data, 2), gains.mean(0)
        mean = values.mean(0)
        rows = [
            (values - mean) / len(values) ** 0.5,
            np.tensordot(self.jitter, gain, ([1, 2], [1, 2])),
        ]
        if free is None and self.estimate is not None:
            mean = np.tensordot(weights, self.mean, 3)
        if free is None and self.further is not None:
            rows.append(np.einsum("cafn,safn->cs", self.further, weights))
        return mean, covariances.mean(0) + sum(one.T @ one for one in rows), gain

    def recovered(self) -> Float[np.ndarray, "fields n"]:
        """The share of a change in one unknown that the estimate of that unknown follows."""
        variance = self.variances.mean(0)
        gaussian = variance, factor_of(self.design, variance)
        return np.asarray(_recovered(self.design, self.layers, *gaussian, self.response), float)


@jax.jit
@jax.default_matmul_precision("highest")
def predicted(matrix: Array, vectors: Unknowns) -> Float[Array, "*batch b modes"]:
    """B times x, or the design matrix times coefficients."""
    flat = matrix.reshape(len(matrix), -1)
    return jnp.reshape(vectors, (*vectors.shape[:-3], -1, flat.shape[1])) @ flat.T


@jax.jit
@jax.default_matmul_precision("highest")
def factor_of(design: Array, variance: Array) -> Float[Array, "modes modes"]:
    """The Cholesky factor of C."""
    flat, scaled = (one.reshape(len(design), -1) for one in (design, design * variance))
    return jnp.linalg.cholesky(scaled @ flat.T + jnp.eye(len(design)))


def _solve(factor: Array, data: Array) -> Array:
    """C⁻¹ times the last axis."""
    return cho_solve((factor, True), data.reshape(-1, len(factor)).T).T.reshape(data.shape)


def _pulled(design: Array, data: Array) -> Unknowns:
    """The transpose of `predicted`."""
    product = jnp.tensordot(data, design, 1, precision="highest")
    return product.reshape(*data.shape[:-2], 2, *design.shape[2:])


@jax.jit
def _transposed(layers: Layers, weights: Array) -> Array:
    return layers.transposed(weights)


@jax.jit
def _mean(design: Array, layers: Layers, variance: Array, factor: Array, data: Array) -> Array:
    return layers(variance * _pulled(design, _solve(factor, data)))


@jax.jit
def _deviation(
    design: Array, layers: Layers, variance: Array, factor: Array, white: Array, noise: Array
) -> Array:
    """A draw from the prior, less its estimate from data that are simulated with it."""
    drawn = jnp.sqrt(variance) * white
    simulated = predicted(design, drawn) + noise
    return layers(drawn - variance * _pulled(design, _solve(factor, simulated)))


@jax.jit
def _products(batch: Array) -> Array:
    return jnp.sum(batch[:, :, None] * batch[:, None], 0)


@jax.jit
@jax.default_matmul_precision("highest")
def _sums(
    design: Array, variance: Array, factor: Array, weights: Array, shifts: Array, free: bool
) -> tuple[Array, Array]:
    """The derivatives of the sums in y, and their covariance as a sum of squares."""

    def inner(one: Array, other: Array) -> Array:
        return one.reshape(len(one), -1) @ other.reshape(len(other), -1).T

    gain, unit = _solve(factor, predicted(design, variance * weights)), jnp.eye(len(weights))
    # What the estimate misses of a shift, over the precision with which the data measure that.
    solved = _solve(factor, shifts)
    missed = (free * unit - inner(gain, shifts)) @ jnp.linalg.inv(
        inner(shifts, solved) + unit / _VAGUE**2
    )
    gain += jnp.tensordot(missed, solved, 1)
    left = (weights - _pulled(design, gain)) * jnp.sqrt(variance)
    return gain, inner(left, left) + inner(gain, gain) + inner(missed, missed) / _VAGUE**2


@jax.jit
def _recovered(
    design: Array, layers: Layers, variance: Array, factor: Array, response: Array
) -> Array:
    solved = cho_solve((factor, True), design.reshape(len(design), -1)).reshape(design.shape)
    return jnp.sum(layers(variance * solved) * response, 0).mean(0)
