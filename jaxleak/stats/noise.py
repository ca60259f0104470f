"""The noise of binned Stokes maps, and quantities derived from q and u."""

import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Bool, Float

_TINY = 1e-12


def cash(counts: ArrayLike, expected: ArrayLike) -> Array:
    """Poisson deviance of each pixel, ``2 (m − n + n ln(n/m))``, which is zero where m = n.

    Written in n/m − 1, it keeps its precision in float32 at high counts.
    """
    counts, model = jnp.asarray(counts), jnp.maximum(expected, _TINY)
    excess = (counts - model) / model
    near = jnp.abs(excess) < 0.5
    close = counts * jnp.log1p(jnp.where(near, excess, 0.0))
    far = xlogy(counts, jnp.where(counts > 0, counts, 1.0)) - counts * jnp.log(model)
    return 2 * (model - counts + jnp.where(near, close, far))


def kislat_covariance(w2: ArrayLike, q: ArrayLike, u: ArrayLike) -> tuple[Array, Array, Array]:
    """Var Q, Var U and Cov(Q, U) of event sums, given the events' number (Kislat et al. 2015).

    `w2` is the sum of the squared weights, which is the count for unweighted events, and (q, u)
    is the mean of the events' own Q and U, not divided by μ.
    """
    w2 = jnp.asarray(w2)
    return w2 * (2 - q**2), w2 * (2 - u**2), -w2 * q * u


def kislat_chi2(
    delta_q: ArrayLike, delta_u: ArrayLike, w2: ArrayLike, q: ArrayLike = 0.0, u: ArrayLike = 0.0
) -> Array:
    """χ² of each pixel's residuals in the sums Q and U together; zero in empty pixels.

    The covariance is that of `kislat_covariance`.
    """
    filled = jnp.asarray(w2) > 0
    radial = (q * delta_q + u * delta_u) ** 2 / jnp.maximum(2 - q**2 - u**2, 1.0)
    chi2 = (delta_q**2 + delta_u**2 + radial) / (2 * jnp.where(filled, w2, 1.0))
    return jnp.where(filled, chi2, 0.0)


def degree_and_angle(q: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
    """Polarization degree, and angle in radians from north through east, within ±π/2.

    Both are zero, with zero gradient, at q = u = 0.
    """
    polarized = jnp.asarray(q**2 + u**2) > 0
    safe = jnp.where(polarized, q, 1.0)
    return jnp.where(polarized, jnp.hypot(safe, u), 0.0), jnp.arctan2(u * polarized, safe) / 2


def flux_contour(
    model: Float[ArrayLike, "... ny nx"], share: float = 0.8
) -> Bool[Array, "... ny nx"]:
    """The brightest pixels of each map, which together hold `share` of its flux."""
    model = jnp.asarray(model)
    flux = jnp.sort(jnp.maximum(model, 0).reshape(*model.shape[:-2], -1), descending=True)
    brighter = jnp.cumsum(flux, axis=-1) - flux
    needed = brighter < share * flux.sum(-1, keepdims=True)
    return model >= jnp.min(flux, axis=-1, where=needed, initial=jnp.inf)[..., None, None]
