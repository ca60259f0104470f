"""The few images that span the reconstruction's blur and leakage across a band.

Each harmonic of `model.harmonics` is the mirror's image times a Fourier factor, and across the
band those factors are sums of a few fixed ones. So the density of a source's events is

    P(r | ψ, E) = Σ_b weight_b(E) · wave_b(ψ) · kernel_b(r)

where the waves are 1, cos 2ψ, sin 2ψ, cos 4ψ and sin 4ψ. The Taylor model has at most nine such
kernels; the exact model gets as many as hold it to `_TOLERANCE`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.model.canvas import Canvas
from jaxleak.model.fourier import wavevectors
from jaxleak.model.harmonics import Harmonics, mueller_matrix, transfer_functions
from jaxleak.model.instrument import Instrument
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import STENCIL

_TOLERANCE = 1e-4
_ORDER_OF_WAVE = (0, 1, 1, 2, 2)
_COARSE = (24, 24)  # the factors are smooth, so a coarse grid tells how they vary with energy
_POWERS = np.array([2, 4])  # the Taylor model is linear in these powers of the scales (a, b)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Basis:
    """The kernels of one reconstruction, apart from the mirror.

    Attributes:
        weights: Of each kernel, in each channel.
        by_scale: Their derivatives in the logarithms of the scales (a, b).
        transfer: The factors from the transform of the mirror's image to those of the kernels.
        waves: Which of the five waves each kernel multiplies. The isotropic ones come first.
    """

    weights: Float[ArrayLike, "channels kernels"]
    by_scale: Float[ArrayLike, "2 channels kernels"]
    transfer: Float[Array, "kernels kx ky"]
    waves: tuple[int, ...] = field(metadata={"static": True})

    def scaled(self, factors: Float[ArrayLike, " 2"]) -> Self:
        """With (a, b) times `factors`: exactly in the Taylor model, and else to first order."""
        steps = (jnp.asarray(factors) ** _POWERS - 1) / _POWERS
        return replace(self, weights=self.weights + (steps[:, None, None] * self.by_scale).sum(0))

    def mueller(self) -> Float[Array, "3 3 kernels"]:
        """What each kernel adds to each element of the Mueller matrix."""
        waves = Harmonics(*jnp.asarray(np.equal.outer(range(5), self.waves), float))
        return mueller_matrix(waves, waves)


class _Mode(NamedTuple):
    model: str
    includes_blur: bool
    leakage: float


def make_bases(instruments: Sequence[Instrument], canvas: Canvas) -> list[Basis]:
    """The fewest kernels, by a singular value decomposition. All get the same waves."""

    def key(one: Instrument) -> tuple[tuple[tuple[float, ...], ...], _Mode]:
        p = one.params.for_model(one.model)
        errors = np.broadcast_arrays(np.atleast_1d(p.sigma_par), p.sigma_perp, p.k_par)
        mode = _Mode(one.model, one.psf.includes_blur, float(np.asarray(one.leakage)))
        return tuple(tuple(values.tolist()) for values in errors), mode

    precision = jax.dtypes.canonicalize_dtype(float).name
    return list(_make_bases(tuple(map(key, instruments)), canvas, precision))


@lru_cache(maxsize=8)
def _make_bases(keys: tuple, canvas: Canvas, precision: str) -> tuple[Basis, ...]:
    params = {key: LeakageParams(*np.array(key[0]), mu=1.0) for key in keys}  # type: ignore[call-arg,misc]
    factors = {key: np.asarray(_channel_factors(p, key[1]), float) for key, p in params.items()}
    vectors, ranks = {}, np.zeros(3, int)
    for key, (own, *_) in factors.items():
        pairs = [np.linalg.eigh(own[:, wave] @ own[:, wave].T) for wave in (0, 1, 3)]
        least = (_TOLERANCE * np.linalg.norm(own[:, 0])) ** 2
        vectors[key] = [v[:, ::-1] for _, v in pairs]
        ranks = np.maximum(ranks, [np.sum(w > least) for w, _ in pairs])
    waves = tuple(wave for wave, order in enumerate(_ORDER_OF_WAVE) for _ in range(ranks[order]))
    bases = {}
    for key, (own, *slopes) in factors.items():
        each = [vectors[key][order][:, : ranks[order]] for order in _ORDER_OF_WAVE]
        by_scale = [
            np.array(slopes)[:, :, wave] @ np.linalg.pinv(weights.T @ own[:, wave])
            for wave, weights in enumerate(each)
        ]
        weights = np.hstack(each)
        transfer = _transfer(params[key], weights, waves, key[1], canvas)
        bases[key] = Basis(weights, np.concatenate(by_scale, -1), transfer, waves)
    return tuple(bases[key] for key in keys)


def _factors(
    params: LeakageParams,
    mixes: Float[Array, "mixes channels"],
    mode: _Mode,
    shape: tuple[int, int],
    pixel: float,
) -> Float[Array, "mixes 5 kx ky"]:
    """The model's five factors on a map of this shape, for each of some sums over the channels."""

    def summed(mix: Array) -> Array:
        weighted, k = params.weighted(mix * len(mix), mix * len(mix)), wavevectors(shape, pixel)
        k_max = 2**0.5 * math.pi / pixel
        return jnp.stack(transfer_functions(weighted, *k, k_max=k_max, **mode._asdict())[0])

    return jax.vmap(summed)(mixes)


@partial(jax.jit, static_argnums=1)
def _channel_factors(params: LeakageParams, mode: _Mode) -> Float[Array, "3 channels 5 k"]:
    """Each channel's factors, and their derivatives in the logarithms of a and of b."""
    channels = jnp.size(params.sigma_par)
    # No PSF has more of its power at k than this.
    damping = np.exp(-np.hypot(*wavevectors(_COARSE, STENCIL)) * STENCIL / 2)

    def factors(scales: Array) -> Array:
        each = _factors(params.scaled(*scales), jnp.eye(channels), mode, _COARSE, STENCIL)
        return (each * damping).reshape(channels, 5, -1)

    here, derivative = jax.linearize(factors, jnp.ones(2))
    return jnp.concatenate([here[None], jax.vmap(derivative)(jnp.eye(2))])


@partial(jax.jit, static_argnums=(2, 3))
def _transfer(
    params: LeakageParams, weights: Array, waves: tuple[int, ...], mode: _Mode, canvas: Canvas
) -> Float[Array, "kernels kx ky"]:
    factors = _factors(params, weights.T, mode, canvas.shape, canvas.pixels.pixel)
    return jnp.stack([factors[kernel, wave] for kernel, wave in enumerate(waves)])
