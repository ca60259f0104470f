"""Compress the data of a linear model, ``d = A x + noise``, to the few modes that measure x.

The modes W are orthonormal, so ``y = Wᵀ d = B x + noise`` has white noise of unit variance too,
and a posterior from y is exact for any W. To lose little, W spans the leading eigenvectors of the
signal's covariance, which one power iteration from random vectors finds (Halko et al. 2011).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxleak.infer.devices import map_on_cores, spread_vmap
from jaxleak.infer.layers import AnyArray, Layers
from jaxleak.progress import stage

_BATCH = 16
_FLOOR = 2e-6  # a mode's signal over noise, squared, below which round-off could decide it, as a
# share of the highest signal over noise


class Modes(NamedTuple):
    """The matrix B, and the unknowns V that give the modes as ``W = A V``."""

    response: Float[AnyArray, "modes *unknowns"]
    unknowns: Float[AnyArray, "modes *unknowns"]


def compress(model: Any, layers: Layers, variance: Float[AnyArray, "... n"], count: int) -> Modes:
    """The best modes for a signal whose coefficients have this `variance`.

    Args:
        model: A pytree that is called with x, and gives ``A x`` in units of the noise.
        layers: From the coefficients to x.
        variance: Of the coefficients. It need only be roughly right.
        count: How many modes are wanted, at most.
    """
    model, layers, root = jax.device_put((model, layers, np.sqrt(variance)))
    count = min(count, jax.eval_shape(Layers.__call__, layers, root).size, root.size)
    probes = np.random.default_rng(0).standard_normal((count, *root.shape), np.float32)

    def products(vectors: np.ndarray) -> list[np.ndarray]:
        batches = np.resize(vectors, (-(-count // _BATCH), _BATCH, *root.shape))
        found = []
        for parts in map_on_cores(partial(_fisher_products, model, layers, root), batches):
            found.append(jax.device_get(parts))
            bar.update()
        return [np.concatenate(part)[:count] for part in zip(*found, strict=True)]

    with stage("Compressing the data", 2 * -(-count // _BATCH)) as bar:
        return _modes(*products(np.asarray(_orthonormal(products(probes)[2])))[:2])


@jax.jit
@jax.default_matmul_precision("highest")
def compressed(model: Any, modes: Modes, data: Array) -> Float[Array, " modes"]:
    """``Wᵀ d``, for `data` in units of their noise."""
    (pull,) = jax.linear_transpose(model, modes.unknowns[0])(data)
    return jnp.tensordot(modes.unknowns, pull, pull.ndim)


@jax.jit
def _fisher_products(model: Any, layers: Layers, root: Array, batch: Array) -> tuple[Array, ...]:
    """For each vector of whitened coefficients: x, ``Aᵀ A x``, and that for the coefficients."""

    def one(whitened: Array) -> tuple[Array, ...]:
        unknowns = layers(root * whitened)
        data, transposed = jax.vjp(model, unknowns)
        (product,) = transposed(data)
        return unknowns, product, root * layers.transposed(product)

    return spread_vmap(one, batch)


@jax.jit
def _orthonormal(vectors: Array) -> Array:
    return jnp.linalg.qr(vectors.reshape(len(vectors), -1).T)[0].T.reshape(vectors.shape)


@jax.jit
@jax.default_matmul_precision("highest")
def _modes(unknowns: Array, products: Array) -> Modes:
    left, right = (one.reshape(len(one), -1) for one in (unknowns, products))
    # The earlier of two vectors has the larger product, and so the larger round-off.
    gram = jnp.tril(right @ left.T)
    floor = _FLOOR * (1 + jnp.sqrt(gram.max()))
    factor = jax.lax.linalg.cholesky(gram + floor * jnp.eye(len(gram)), symmetrize_input=False)
    whitened = (solve_triangular(factor, one, lower=True) for one in (right, left))
    return Modes(*(one.reshape(unknowns.shape) for one in whitened))
