"""The five angular harmonics of the blurred PSF, and the Mueller matrix that they make.

    P(r | ψ) = I0 + Q0 cos 2ψ + U0 sin 2ψ + X0 cos 4ψ + Y0 sin 4ψ

In Fourier space each harmonic is the mirror PSF times a real factor, which this module computes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import STENCIL

_ANGLES = 16  # over a quarter turn, which by symmetry is 32 over the half turn
_K_STEP = 0.012  # radians per arcsec, between the rows of the exact model's radial table
_NEAR_GAUSSIAN = 1e-4


class Harmonics(NamedTuple):
    """I0, Q0, U0, X0 and Y0, in real or in Fourier space."""

    i: Array
    q: Array
    u: Array
    x: Array
    y: Array


def mueller_matrix(plain: Harmonics, modulated: Harmonics) -> Float[Array, "3 3 ..."]:
    """Response of observed (I, Q, U) to the source's (I, Q, U).

    `plain` is averaged over the spectrum, `modulated` over the spectrum times μ.
    """
    i, q, u, x, y = modulated
    return jnp.array([
        [plain.i, q / 2,     u / 2],
        [plain.q, i + x / 2, y / 2],
        [plain.u, y / 2,     i - x / 2],
    ])  # fmt: skip


def transfer_functions(
    params: LeakageParams,
    kx: ArrayLike,
    ky: ArrayLike,
    *,
    model: str = "taylor",
    k_max: float = math.pi,
    includes_blur: bool = False,
    leakage: ArrayLike = 1.0,
) -> tuple[Harmonics, Harmonics]:
    """The plain and the modulated factors at (kx, ky), averaged over the spectrum.

    Each carries the event weight of the row of the Mueller matrix in which it stands.
    `k_max` bounds |k|, in radians per arcsec. With `includes_blur`, I0 leaves the PSF as it is.
    `leakage` multiplies the other four.
    """
    p = params.nodes().for_model(model)
    for_i, for_qu = p.weight * p.i_weight, p.weight * p.qu_weight
    # Rows: plain and modulated. Columns: the harmonics of order 0, 2 and 4 in ψ.
    shares = jnp.array([[for_i, for_qu, for_qu], [p.mu * for_qu, p.mu * for_i, p.mu * for_qu]])
    kx, ky = jnp.asarray(kx), jnp.asarray(ky)
    if model == "taylor":
        kx, ky = jnp.sin(kx * STENCIL) / STENCIL, jnp.sin(ky * STENCIL) / STENCIL
        radial = _taylor(p, shares, kx**2 + ky**2)
    else:
        radial = _exact(p, shares, kx**2 + ky**2, k_max)
    c, s = kx**2 - ky**2, 2 * kx * ky

    def harmonics(row: int) -> Harmonics:
        zeroth, second, fourth = radial[0][row], leakage * radial[1][row], leakage * radial[2][row]
        if includes_blur:
            zeroth = jnp.full_like(zeroth, shares[row, 0].sum())
        return Harmonics(zeroth, c * second, s * second, (c**2 - s**2) * fourth, 2 * c * s * fourth)

    return harmonics(0), harmonics(1)


def _taylor(
    p: LeakageParams, shares: Float[Array, "2 3 nodes"], k2: Array
) -> tuple[Array, Array, Array]:
    """Radial factors of order 0, 2 and 4 in the paper's series; `k2` is minus its Laplacian."""
    par2, perp2 = p.sigma_par**2, p.sigma_perp**2
    par4, perp4 = p.k_par**4, 3 * perp2**2
    terms = jnp.array([1 + 0 * par2, par2 + perp2, par4 + perp4, par2 - perp2, par4 - perp4])
    means = jnp.einsum("ron,tn->otr", shares, terms, precision="highest")
    (one, plus2, plus4, _, _), (*_, minus2, minus4), (*_, fourth) = means.reshape(
        *means.shape, *[1] * k2.ndim
    )
    return one - plus2 * k2 / 4 + plus4 * k2**2 / 64, minus2 / 4 - minus4 * k2 / 48, fourth / 192


def _exact(
    p: LeakageParams, shares: Float[Array, "2 3 nodes"], k2: Array, k_max: float
) -> tuple[Array, Array, Array]:
    """Radial factors of order 0, 2 and 4, to all orders in the displacement.

    The blur depends on ψ only through its angle α to k, so the averages over α and energy are
    tabulated against |k| and interpolated, whatever the size of the map.
    """
    rows = math.ceil(k_max / _K_STEP) + 4
    k = _K_STEP * (jnp.arange(rows) - 1.0)[:, None, None]
    alpha = (jnp.arange(_ANGLES) + 0.5)[:, None] * (jnp.pi / 2 / _ANGLES)
    blur = track_characteristic(k * jnp.cos(alpha), p.sigma_par, p.k_par)
    blur *= jnp.exp(-((p.sigma_perp * k * jnp.sin(alpha)) ** 2) / 2)
    waves = jnp.array([1, -2, 2]) * jnp.cos(alpha * jnp.array([0, 2, 4])) / _ANGLES
    table = jnp.einsum("kan,ao,ron->ork", blur - 1, waves, shares, precision="highest")

    safe = jnp.where(k2 > 0, k2, 1.0)
    zeroth, second, fourth = jnp.where(k2 > 0, _cubic(table, jnp.sqrt(safe) / _K_STEP + 1), 0.0)
    total = shares[:, 0].sum(-1).reshape(2, *[1] * k2.ndim)
    return total + zeroth, second / safe, fourth / safe**2


def track_characteristic(t: Array, sigma: ArrayLike, k: ArrayLike) -> Array:
    """Characteristic function of an error with variance σ² and fourth moment k⁴.

    With kurtosis κ = (k/σ)⁴ it is that of two Gaussians at ±m for κ < 3, and of a variance-gamma
    distribution for κ > 3. No distribution has κ < 1, so κ is clipped there.
    """
    excess = jnp.maximum((k / jnp.where(jnp.greater(sigma, 0), sigma, 1.0)) ** 4, 1.0) - 3
    s = (sigma * t) ** 2
    # Each branch gets a harmless κ where it is not chosen, or its gradient would be NaN.
    split = jnp.sqrt(-jnp.minimum(excess, -_NEAR_GAUSSIAN) / 2)
    nu = jnp.maximum(excess, _NEAR_GAUSSIAN) / 3
    twin = jnp.cos(sigma * jnp.sqrt(split) * t) * jnp.exp(-(1 - split) * s / 2)
    gamma = jnp.exp(-jnp.log1p(nu * s / 2) / nu)
    gaussian = jnp.exp(-s / 2) * (1 + excess * s**2 / 24)
    return jnp.where(
        jnp.abs(excess) <= _NEAR_GAUSSIAN, gaussian, jnp.where(excess < 0, twin, gamma)
    )


def _cubic(table: Float[Array, "... rows"], index: Array) -> Array:
    """Four-point Lagrange interpolation along the last axis."""
    cell = jnp.clip(jnp.floor(index), 1, table.shape[-1] - 3)
    t = index - cell
    a, b, c, d = (table[..., cell.astype(jnp.int32) + tap] for tap in (-1, 0, 1, 2))
    return (d * (t + 1) - a * (t - 2)) * t * (t - 1) / 6 + (
        (b * (t - 1) - c * t) * (t + 1) * (t - 2) / 2
    )
