"""Fit one counts map with its sources over a background, by Cash statistic.

    expected = exposure · (Σ_c flux_c · T_c(r − offset) ∗ Gaussian(blur) + background(r))

The model gives the templates T once; the fit moves and blurs them in Fourier space. It fits the
blur's variance, in which the model is smooth at zero.

The errors need the autodiff Jacobian anyway, and with so few parameters Fisher scoring on it ends
in a handful of steps. So the whole fit is one small program, and needs no optimizer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from jaxleak.field.templates import Templates, margin
from jaxleak.infer.noise import cash
from jaxleak.model.expected import background_rise
from jaxleak.model.fourier import fast_length, forward, inverse, window
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Source

MAX_BLUR = 15.0  # arcsec
WIDE_BLUR = MAX_BLUR / 2  # more than any error of the aspect explains
_MAX_SHIFT = 20.0  # arcsec per axis that one fit may move its templates
_SLOPE_SPREAD = 0.2  # σ of the prior on a background's slope
_ROUNDS = 200
_TOLERANCE = 0.03  # the longest step, in standard deviations, that a finished fit may have left

# The fit's vector. The stretch counts from that of the templates.
_OFFSET, _VARIANCE, _LEVEL, _SLOPE, _STRETCH, _FLUX = slice(0, 2), 2, 3, 4, 5, slice(6, None)
Vector = Float[np.ndarray, " 6+sources"]
Shift = tuple[int, int]
"""Whole pixels (west, north)."""


class CountsMap(NamedTuple):
    """One segment's counts and exposure on `padded(grid)`, and the sources in them."""

    counts: Float[np.ndarray, "py px"]
    exposure: Float[np.ndarray, "py px"]
    sources: Sequence[Source]
    grid: Grid
    sloped: bool = False
    """Whether the background may change with the distance from the pointing."""
    used: np.ndarray | bool = True
    """The pixels of `grid` that are no padding."""


@dataclass(frozen=True)
class Alignment:
    """The fit to one counts map. Errors are one standard deviation, from the Fisher matrix."""

    offset: Float[np.ndarray, " 2"]  # arcsec west and north
    offset_err: Float[np.ndarray, " 2"]
    blur: float  # arcsec
    blur_err: float
    background: float  # counts per pixel, at full exposure
    background_err: float
    slope: float
    stretch: float  # more than the instrument had
    stretch_err: float
    flux: Float[np.ndarray, " sources"]  # counts over the whole sky, on axis and at full exposure
    total_flux_err: float
    expected: Float[Array, "ny nx"]
    expected_background: Float[Array, "ny nx"]
    cash: float  # 2 Σ [m − n + n ln(n/m)]
    converged: bool


def shifted(instrument: Instrument, shift: Shift, pixel: float) -> Instrument:
    """`instrument` on the map that is centred `shift` pixels from its own."""
    centre = np.multiply(shift, pixel)
    return replace(
        instrument,
        offset=np.asarray(instrument.offset) - centre,
        pointing=np.asarray(instrument.pointing) - centre,
    )


def search(instrument: Instrument, data: CountsMap) -> tuple[Alignment, Shift]:
    """A first fit, wherever in the margin the sources lie; and the shift of the pixels it used."""
    templates = Templates.of(instrument, data.sources, data.grid)
    best = int(_best_shift(templates.total, data.counts, data.exposure, data.grid))
    row, column = divmod(best, 2 * margin(data.grid) + 1)
    shift = margin(data.grid) - column, margin(data.grid) - row
    found = _align(templates, shifted(instrument, shift, data.grid.pixel), data, shift)
    return replace(found, offset=found.offset + np.multiply(shift, data.grid.pixel)), shift


def refine(
    instrument: Instrument,
    data: CountsMap,
    shift: Shift,
    start: Alignment,
    *,
    stretch: bool = False,
    hold_background: bool = False,
) -> Alignment:
    """Fit again, on the pixels `shift` from the centre, with the PSF rendered at `start`'s offset.

    What is left to move in Fourier space is then too little for aliasing to matter. With
    `stretch`, the strength of the instrument's stretch is fitted too.
    """
    instrument = shifted(replace(instrument, offset=start.offset), shift, data.grid.pixel)
    templates = Templates.of(instrument, data.sources, data.grid, stretch)
    found = _align(templates, instrument, data, shift, start, hold_background)
    return replace(found, offset=found.offset + start.offset)


class _Problem(NamedTuple):
    templates: Templates
    pointing: Float[np.ndarray, " 2"]
    counts: Array
    exposure: Array


class _Step(NamedTuple):
    """Parameters, their maps, and R and p such that a step s changes Cash by |R s − p|² − |p|²."""

    theta: Vector
    expected: Array
    background: Array
    cash: float
    change: float
    """In Cash with the prior, since the step before."""
    root: Float[np.ndarray, "n n"]
    pull: Vector


def _align(
    templates: Templates,
    instrument: Instrument,
    data: CountsMap,
    shift: Shift,
    start: Alignment | None = None,
    hold_background: bool = False,
) -> Alignment:
    """Fit from zero offset and the other values of `start`. Unexposed pixels are left out."""
    counts, exposure = (window(whole, data.grid.shape, shift) for whole in data[:2])
    exposure = exposure * data.used
    counts, sources = np.where(exposure > 0, counts, 0.0), len(data.sources)
    pointing = np.asarray(instrument.pointing, float)
    problem = _Problem(templates, pointing, *jax.device_put((counts, exposure.astype(float))))
    total = max(counts.sum(), 1.0)
    level = total / max(exposure.sum(), 1e-30)
    limits = [(-_MAX_SHIFT, _MAX_SHIFT)] * 2 + [(0, MAX_BLUR**2), (0, np.inf), (-0.8, 0.8), (-1, 1)]
    bounds = np.array(limits + [(0, np.inf)] * sources).T
    free = np.ones(6 + sources, bool)
    free[[_LEVEL, _SLOPE]] = not hold_background, data.sloped and not hold_background
    free[_STRETCH] = templates.by_stretch is not None

    theta = np.array([0.0, 0.0, 1.0, 0.1 * level, 0.0, 0.0, *[1.0] * sources])
    if start is None:
        inside = np.asarray(_linearize(theta, problem, problem.counts).totals, float)[_FLUX]
        theta[_FLUX] = 0.9 * total / sources / np.maximum(inside, 1e-3)
    else:
        theta[[_VARIANCE, _LEVEL, _SLOPE]] = start.blur**2, start.background, start.slope
        theta[_FLUX] = start.flux
    # Vague bounds on each error keep the matrix regular where the map says nothing.
    most = max(theta[_FLUX].sum(), total)
    vague = 10 * np.array([_MAX_SHIFT, _MAX_SHIFT, MAX_BLUR**2, level, 0, 1, *[most] * sources])
    vague[_SLOPE] = _SLOPE_SPREAD

    def visit(theta: Vector, before: _Step | None) -> _Step:
        found = _linearize(theta, problem, before.expected if before else problem.counts)
        fisher, descent = (np.array(a, float) for a in (found.fisher, found.descent))
        prior, was = theta[_SLOPE] / _SLOPE_SPREAD, (before.theta if before else theta)[_SLOPE]
        descent[_SLOPE] -= prior / _SLOPE_SPREAD
        change = float(found.change) + prior**2 - (was / _SLOPE_SPREAD) ** 2
        # The diagonal is lifted by its own round-off, in case two sources look alike.
        fisher += np.diag(vague**-2.0 + 3e-6 * np.diag(fisher))
        root = np.linalg.cholesky(fisher[np.ix_(free, free)]).T
        pull = solve_triangular(root.T, descent[free], lower=True)
        return _Step(theta, found.expected, found.background, float(found.cash), change, root, pull)

    here, length, step = visit(theta, None), 1.0, np.zeros(len(theta))
    for _ in range(_ROUNDS):
        step[free] = _newton_step(here, (bounds - here.theta)[:, free])
        if converged := bool(np.linalg.norm(here.root @ step[free]) < _TOLERANCE):
            break
        trial = visit(np.clip(here.theta + length * step, *bounds), here)
        if _is_better(trial, here, free):
            here, length = trial, min(1.0, 2 * length)
        else:
            length /= 3
    return _result(here, free, converged)


def _newton_step(here: _Step, room: Float[np.ndarray, "2 n"]) -> Vector:
    """The best step within `room`."""
    scale = np.linalg.norm(here.root, axis=0)
    from scipy.optimize import lsq_linear  # slow to import, and not every job comes here

    return lsq_linear(here.root / scale, here.pull, tuple(room * scale), method="bvls").x / scale


def _is_better(trial: _Step, here: _Step, free: np.ndarray) -> bool:
    """Whether Cash falls. Over a short step round-off can hide that, so the slopes decide."""
    step = (trial.theta - here.theta)[free]
    if np.linalg.norm(here.root @ step) < 1:
        return trial.pull @ trial.root @ step > -0.5 * here.pull @ here.root @ step
    return trial.change < 0


def _result(end: _Step, free: np.ndarray, converged: bool) -> Alignment:
    theta, spread = end.theta, np.zeros((len(free), free.sum()))  # a root of the covariance
    spread[free] = solve_triangular(end.root, np.eye(free.sum()))
    blur, errors = math.sqrt(theta[_VARIANCE]), np.linalg.norm(spread, axis=1)
    return Alignment(
        offset=theta[_OFFSET],
        offset_err=errors[_OFFSET],
        blur=blur,
        blur_err=math.sqrt(theta[_VARIANCE] + errors[_VARIANCE]) - blur,
        background=float(theta[_LEVEL]),
        background_err=float(errors[_LEVEL]),
        slope=float(theta[_SLOPE]),
        stretch=float(theta[_STRETCH]),
        stretch_err=float(errors[_STRETCH]),
        flux=theta[_FLUX],
        total_flux_err=float(np.linalg.norm(spread[_FLUX].sum(0))),
        expected=end.expected,
        expected_background=end.background,
        cash=end.cash,
        converged=converged,
    )


class _Linear(NamedTuple):
    expected: Float[Array, "ny nx"]
    background: Float[Array, "ny nx"]
    cash: Array
    change: Array
    fisher: Float[Array, "n n"]
    descent: Float[Array, " n"]
    totals: Float[Array, " n"]
    """The slopes of the map's sum."""


@jax.jit
def _linearize(theta: Array, problem: _Problem, before: Array) -> _Linear:
    """The maps at `theta`, and Cash with its derivatives and its change since the map `before`."""
    templates, pointing, counts, exposure = problem
    rise, used = background_rise(pointing, templates.grid), exposure > 0

    def rate_and_background(theta: Array) -> tuple[Array, Array]:
        flat = theta[_LEVEL] * (1 + theta[_SLOPE] * rise)
        rate = flat + templates.counts(
            theta[_FLUX], theta[_OFFSET], theta[_VARIANCE], theta[_STRETCH]
        )
        # The floor lies above the round-off of the transform.
        floor = jax.lax.stop_gradient(1e-7 * rate.max()) + 1e-12
        return exposure * jnp.where(rate >= 0, rate, 0.0) + floor, exposure * flat

    expected, slope, background = jax.linearize(rate_and_background, theta, has_aux=True)
    slopes = jax.vmap(slope)(jnp.eye(len(theta), dtype=theta.dtype)).reshape(len(theta), -1)
    weighted = slopes / expected.ravel()
    misfit = cash(counts, expected)
    return _Linear(
        expected * used,
        background,
        jnp.sum(misfit, where=used),
        jnp.sum(misfit - cash(counts, before), where=used),
        jnp.dot(weighted, slopes.T, precision="highest"),
        jnp.dot(weighted, (counts - expected).ravel(), precision="highest"),
        slopes.sum(1),
    )


@jax.jit
def _best_shift(source: Array, counts: Array, exposure: Array, grid: Grid) -> Array:
    """The flat index, among all shifts within the margin, of that of the highest likelihood."""
    reach, counts = margin(grid), jnp.where(exposure > 0, counts, 0.0)
    source = jnp.pad(jnp.maximum(source, 0.0), reach, "edge")
    shape = fast_length(source.shape[0]), fast_length(source.shape[1])
    # The background is not known yet: try it well below, near and well above the source.
    levels = np.array([0.03, 0.5, 8.0])[:, None, None]
    contrast = source / (source.mean() + 1e-30) / levels
    moving = forward(jnp.stack([jnp.log1p(contrast), contrast]), shape)
    fixed = forward(jnp.stack([counts / (counts.sum() + 1), exposure / exposure.sum()]), shape)
    logs, inside = inverse(moving * fixed.conj()[:, None], shape, size=(2 * reach + 1,) * 2)
    scores = (logs - jnp.log1p(inside)).max(0)
    return jnp.where(jnp.ptp(scores) > 0, jnp.argmax(scores), scores.size // 2)
