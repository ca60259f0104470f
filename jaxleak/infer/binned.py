"""The likelihood of binned Stokes maps: Cash for I, and Kislat's χ² for Q and U given I."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxleak.errors import InputError
from jaxleak.infer.noise import cash, kislat_chi2

_FAINTEST = 1e-6  # of the brightest pixel: below it, a prediction in float32 is round-off


def binned_log_likelihood(
    expected: Float[ArrayLike, "*detectors 3 ny nx"],
    observed: Float[ArrayLike, "*detectors 3 ny nx"],
    *,
    w2: Float[ArrayLike, "*detectors ny nx"] | None = None,
    w2_i: Float[ArrayLike, "*detectors ny nx"] | None = None,
    mask: Bool[ArrayLike, "... ny nx"] | None = None,
    per_pixel: bool = False,
) -> Float[Array, "..."]:
    """The log-likelihood of Stokes I, Q and U maps, up to a constant.

    It is about ``−(Cash + χ²)/2``, with the Cash statistic of I and the χ² of Q and U (Kislat et
    al. 2015). Q and U are compared with the observed I times the expected Q/I and U/I, so an error
    in the intensity model does not pass into the polarization. Empty pixels count in the Cash
    statistic alone.

    Args:
        expected: The model's maps, as `predict` gives them, with any background added.
        observed: The observed maps, in counts.
        w2: For weighted events, the sum of the squared weights of Q and U in each pixel.
        w2_i: The same for I, which is then taken as Poisson counts times one factor per map.
        mask: The pixels to use.
        per_pixel: Whether to return each pixel's term, in place of their sum.

    Returns:
        A scalar, or with `per_pixel` a map for each detector.
    """
    expected, observed = jnp.asarray(expected, float), jnp.asarray(observed, float)
    if expected.shape != observed.shape or expected.shape[-3:-2] != (3,):
        raise InputError(
            f"expected has shape {expected.shape} and observed {observed.shape}: "
            "give two arrays of one shape (..., 3, ny, nx)"
        )
    used = jnp.asarray(True if mask is None else mask, bool)
    seen = jnp.where(used, jnp.moveaxis(observed, -3, 0), 0.0)
    counts, sums = seen[0], seen[1:]
    model = floored(expected[..., 0, :, :], counts)
    mean = jnp.moveaxis(expected[..., 1:, :, :], -3, 0) / model
    chi2 = given_counts(counts, sums, mean, None if w2 is None else jnp.where(used, w2, 0.0))
    scale: ArrayLike = 1.0
    if w2_i is not None:
        total, squares = (
            jnp.where(used, a, 0).sum((-2, -1), keepdims=True) for a in (counts, w2_i)
        )
        scale = jnp.where(squares > 0, total / jnp.where(squares > 0, squares, 1.0), 1.0)
    terms = jnp.where(used, -(scale * cash(counts, model) + chi2) / 2, 0.0)
    return terms if per_pixel else terms.sum()


def floored(expected: Array, counts: Array) -> Array:
    """Maps of expected counts, kept above the round-off of their transforms."""
    return jnp.maximum(expected, _FAINTEST * counts.max((-2, -1), keepdims=True) + 1e-12)


def given_counts(
    counts: Array,
    sums: Float[Array, "2 ..."],
    mean: Float[Array, "2 ..."],
    w2: ArrayLike | None = None,
) -> Array:
    """Minus twice the log-likelihood of the sums Q and U, whose `mean` for one event is given."""
    q, u = mean * jnp.maximum((mean**2).sum(0), 1.0) ** -0.5  # at most μ, except by round-off
    residuals = sums[0] - counts * q, sums[1] - counts * u
    if w2 is not None:
        return kislat_chi2(*residuals, w2)
    determinant = jnp.where(counts > 0, jnp.log1p(-(q**2 + u**2) / 2), 0.0)
    return kislat_chi2(*residuals, counts, q, u) + determinant
