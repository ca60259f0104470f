"""The noise of binned Stokes maps."""

import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike

_TINY = 1e-12


def divide(top: ArrayLike, bottom: ArrayLike) -> Array:
    """`top` / `bottom`, and zero, with a finite gradient, where `bottom` is not positive."""
    usable = jnp.asarray(bottom) > 0
    return jnp.where(usable, top / jnp.where(usable, bottom, 1.0), 0.0)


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


def kislat_chi2(
    delta_q: ArrayLike, delta_u: ArrayLike, w2: ArrayLike, q: ArrayLike = 0.0, u: ArrayLike = 0.0
) -> Array:
    """χ² of each pixel's residuals in the sums Q and U together; zero in empty pixels.

    Given the events' number, Var Q = w2 (2 − q²), Var U = w2 (2 − u²) and Cov = −w2 q u (Kislat
    et al. 2015). `w2` is the sum of the squared weights, which is the count for unweighted events,
    and (q, u) is the mean of the events' own Q and U, not divided by μ.
    """
    filled = jnp.asarray(w2) > 0
    radial = (q * delta_q + u * delta_u) ** 2 / jnp.maximum(2 - q**2 - u**2, 1.0)
    chi2 = (delta_q**2 + delta_u**2 + radial) / (2 * jnp.where(filled, w2, 1.0))
    return jnp.where(filled, chi2, 0.0)
