"""The scales (a, b) with no PSF, from the ratio of the leakage to the counts.

An unpolarized source has Q̂ = Î T_Q0 / T_I0 whatever its PSF (see `jaxleak.model.from_counts`). To
divide by T_I0 needs a filter, which would bias the scales of faint sources. So multiply instead:

    T_I0 Q̂ − T_Q0 Î

is only noise at the true scales, and likewise for U. They are the scales at which this residual is
uncorrelated with its own expected slopes. Those come from the same counts, so each event's product
with itself is left out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.jobs.calibrate.cutouts import merge_nodes
from jaxleak.jobs.calibrate.scales import PRIOR, RADIUS
from jaxleak.jobs.calibrate.wings import radii
from jaxleak.model.fourier import forward, inverse, wavevectors, window
from jaxleak.model.grid import Grid
from jaxleak.model.harmonics import mueller_matrix, transfer_functions
from jaxleak.model.instrument import Instrument

_SHAPE = (45, 45)  # pixels; the transforms are periodic, and their kernels short
_NODES = 3  # in each slice of energy
_GUARD = 0.15  # |T_I0| below which a slice leans on the image of all
_SMOOTHING = 4.0  # arcsec, of the counts that give the weights
_DECLINE = 16.0  # arcsec: a point's power falls about as exp(−k · this). It sets only weights.
_STEPS, _SETTLED = 12, 0.2  # standard deviations by which the last step may move the scales


class Sliced(NamedTuple):
    """One source's unweighted Q, U and counts in each slice of energy, which has `_NODES` nodes."""

    planes: Float[np.ndarray, "2+slices ny nx"]
    instrument: Instrument
    grid: Grid


class RatioFit(NamedTuple):
    scale: Float[np.ndarray, " 2"]
    covariance: Float[np.ndarray, "2 2"]
    chi2: float  # per pixel and Stokes parameter


class _Equations(NamedTuple):
    """``matrix · step = score``, for a step in one source's (a, b, q, u)."""

    matrix: Float[Array, "4 4"]
    score: Float[Array, " 4"]
    noise: Float[Array, "4 4"]  # the covariance of `score`
    chi2: Array


def slice_source(
    counts: Float[np.ndarray, "slices ny nx"],
    stokes: Float[np.ndarray, "2 ny nx"],
    slice_of_node: np.ndarray,
    instrument: Instrument,
    position: Float[np.ndarray, " 2"],
    pixel: float,
) -> Sliced:
    """The part of the maps round a source at `position`. `instrument` is at scale (1, 1)."""
    planes = np.concatenate([stokes, counts, np.asarray(instrument.exposure)[None]])
    west, north = np.round(position / pixel).astype(int)
    planes = window(np.pad(planes, [(0, 0), _SHAPE, _SHAPE]), _SHAPE, (west, north)).astype(float)
    rank = np.arange(len(slice_of_node)) - np.searchsorted(slice_of_node, slice_of_node)
    group = _NODES * slice_of_node + _NODES * rank // np.bincount(slice_of_node)[slice_of_node]
    params = merge_nodes(instrument, group, _NODES * len(counts)).params
    bare = Instrument(None, params, exposure=planes[-1], model=instrument.model)  # type: ignore[arg-type]
    return Sliced(planes[:-1], bare, Grid(_SHAPE, pixel))


def scales_from_counts(
    sources: Sequence[Sliced], start: tuple[float, float], guess: tuple[float, float]
) -> RatioFit | None:
    """One (a, b) for all `sources`, with a prior about `start`. None if the steps do not settle."""
    values = np.tile([*guess, 0.0, 0.0], (len(sources), 1))
    prior = np.eye(2) / PRIOR**2
    for count in range(_STEPS):
        parts = jax.device_get(list(map(_equations, values, sources)))
        matrix, score, noise, chi2 = (np.array(terms, float) for terms in zip(*parts, strict=True))
        # Each source's q and u follow the scales.
        own = np.linalg.pinv(matrix[:, 2:, 2:])
        keep = np.eye(2, 4) - matrix[:, :2, 2:] @ own @ np.eye(2, 4, 2)
        solve = np.linalg.inv(np.sum(keep @ matrix[..., :2], 0) + prior)
        step = solve @ (np.einsum("mij,mj->i", keep, score) + prior @ (start - values[0, :2]))
        # Where the model does not fit, the scatter of the residuals sets the errors.
        scatter = max(chi2.mean(), 1.0) * np.sum(keep @ noise @ keep.swapaxes(1, 2), 0)
        covariance = solve @ (scatter + prior) @ solve.T
        settled = count and step @ np.linalg.solve(covariance, step) < _SETTLED**2
        step /= max(1.0, 4 * np.abs(step / values[0, :2]).max())
        values[:, :2] += step
        values[:, 2:] += np.einsum("mij,mj->mi", own, score[:, 2:] - matrix[:, 2:, :2] @ step)
        if settled:
            return RatioFit(values[0, :2], covariance, float(chi2.mean()))
    return None


def _residual(values: Array, source: Sliced) -> tuple[Array, Array]:
    """Factors from the planes to the two residuals, and from the PSF to the planes."""
    params, grid = source.instrument.params.scaled(values[0], values[1]), source.grid
    kx, ky = wavevectors(grid.shape, grid.pixel)
    k_max, model = 2**0.5 * math.pi / grid.pixel, source.instrument.model

    def one_slice(own: Array) -> Array:
        factors = transfer_functions(params.weighted(own, own), kx, ky, model=model, k_max=k_max)
        return mueller_matrix(*factors)

    matrix = jax.vmap(one_slice)(jnp.eye(len(source.planes) - 2).repeat(_NODES, 1))
    counts, leakage = matrix[:, 0, 0], matrix[:, 1:, 0].swapaxes(0, 1)
    polarized = values[2] * matrix[:, 1:, 1].sum(0) + values[3] * matrix[:, 1:, 2].sum(0)
    stokes, total = leakage.sum(1) + polarized, counts.sum(0)
    # Each slice has its own ratio, as the PSF may change with energy. All share what that leaves.
    ratio = leakage * counts / (counts**2 + (_GUARD * counts[:, :1, :1]) ** 2 + 1e-12)
    on_counts = total * ratio + (stokes - jnp.sum(ratio * counts, 1))[:, None]
    on_stokes = total * np.eye(2)[..., None, None]
    return jnp.concatenate([on_stokes, -on_counts], 1), jnp.concatenate([stokes, counts])


@jax.jit
def _equations(values: Array, source: Sliced) -> _Equations:
    planes, grid = jnp.asarray(source.planes), source.grid
    counts, k = planes[2:].sum(0), np.hypot(*wavevectors(grid.shape, grid.pixel))
    variances = planes.at[:2].set(2 * counts)
    spectra, image = forward(planes, grid.shape), forward(counts, grid.shape)

    def maps(spectra: Array) -> Array:
        return inverse(spectra + 0j, grid.shape)

    def twice(values: Array) -> tuple[Array, tuple[Array, Array]]:
        both = _residual(values, source)
        return both[0], both

    slopes, (factors, transfers) = jax.jacfwd(twice, has_aux=True)(values)
    shares = variances.sum((1, 2), keepdims=True) / counts.sum()
    whiten = jax.lax.rsqrt(jnp.sum(shares * factors**2, (0, 1)) / 2 + _GUARD**2)
    factors, slopes = whiten * factors, whiten * jnp.moveaxis(slopes, -1, 0)
    # From the counts to the expected slopes, through a Wiener estimate of the mirror's image.
    power, total = counts.sum() * np.exp(-_DECLINE * k), transfers[2:].sum(0)
    to_slopes = -jnp.sum(slopes * transfers, 2) * power * total / (power * total**2 + 1)

    dark = forward(jnp.where(source.instrument.exposure == 0, 1.0, 0.0), grid.shape)
    level, near_dark = maps(jnp.stack([image, dark]) * np.exp(-((k * _SMOOTHING) ** 2) / 2))
    weight = (radii(grid) < RADIUS) * (near_dark < 1e-3) / (jnp.maximum(level, 0) + 1)
    probes = forward(weight * maps(to_slopes * image), grid.shape)
    # The score is the sum over lags of `pairs` times the residual's kernel.
    nearby = maps(forward(weight, grid.shape) * spectra.conj())
    pairs = maps(probes[:, :, None] * spectra.conj()) - maps(to_slopes)[:, :, None] * nearby
    kernels = maps(jnp.concatenate([factors[None], slopes]))
    sums = jnp.einsum("ispyx,jspyx->ij", pairs, kernels, precision="highest")

    # What one event adds to the score, through its Q and U and through its count.
    effect = maps(jnp.sum(probes[:, :, None] * factors, 1))
    noise = jnp.einsum("ipyx,jpyx->ij", effect, effect * variances, precision="highest")
    on_stokes, on_counts = (jnp.sum(part, 1) for part in jnp.split(effect * planes, [2], 1))
    shared = jnp.sum(on_stokes[:, None] * on_counts / jnp.maximum(counts, 1), (2, 3))
    residual = maps(jnp.sum(factors * spectra, 1))
    expected = jnp.sum(kernels[0] ** 2 * nearby.at[:2].set(2 * nearby[2:].sum(0)))
    chi2 = jnp.sum(weight * residual**2) / (expected + 1e-30)
    return _Equations(-sums[:, 1:], sums[:, 0], noise + shared + shared.T, chi2)
