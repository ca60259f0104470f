"""Fit one counts map with shifted, blurred templates over a flat background, by Cash statistic.

    expected = exposure · (Σ_c flux_c · T_c(r − offset) ∗ Gaussian(blur) + background)

The templates are predicted once, on a padded lattice; the fit moves and blurs them in Fourier
space. It fits the blur's variance, in which the model is smooth at zero.

With so few parameters, Fisher scoring on the autodiff Jacobian needs no optimizer. The errors need
that Jacobian anyway, so the whole fit compiles one small program.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy import fft
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from jaxleak.infer.maps import Map, deviance
from jaxleak.model.grid import Grid

MAX_BLUR = 15.0  # arcsec
WIDE_BLUR = MAX_BLUR / 2  # more than any error of the aspect explains
_MAX_SHIFT = 20.0  # arcsec per axis that one fit may move its templates
_MARGIN = 48.0  # arcsec round the map: how far `find_shift` looks, and what a fit's templates need
_TAPER = 15.0  # arcsec
_ROUNDS = 200
_TOLERANCE = 0.03  # the longest step, in standard deviations, that a finished fit may have left

# West, north (arcsec), blur variance (arcsec²), background (counts/pixel), fluxes (counts).
Vector = Float[np.ndarray, " 4+components"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Templates:
    """The Fourier transforms of the counts that unit sources give on a padded lattice."""

    transform: Complex[Array, "components ky kx"]
    grid: Grid = field(metadata={"static": True})
    steps: int = field(metadata={"static": True})
    lattice: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def from_samples(
        cls, samples: Float[np.ndarray, "components sy sx py px"], grid: Grid
    ) -> "Templates":
        """`samples[:, j, i]` is predicted on `padded(grid)` at the offset −(i, j)·pixel/steps."""
        components, steps, _, ny, nx = samples.shape
        fine = samples.transpose(0, 3, 1, 4, 2).reshape(components, ny * steps, nx * steps)
        taper_y, taper_x = (_taper(n, grid.pixel / steps) for n in fine.shape[1:])
        lattice = (fft.next_fast_len(ny * steps, True), fft.next_fast_len(nx * steps, True))
        transform = fft.rfft2(fine * taper_y[:, None] * taper_x, lattice)
        return cls(jax.device_put(transform), grid, steps, lattice)


@dataclass(frozen=True)
class Alignment:
    """The fit to one counts map. Errors are one standard deviation, from the Fisher matrix."""

    offset: Float[np.ndarray, " 2"]  # arcsec west and north
    offset_err: Float[np.ndarray, " 2"]
    blur: float  # arcsec
    blur_err: float
    background: float  # counts per pixel, at unit exposure
    background_err: float
    flux: Float[np.ndarray, " components"]  # counts over the whole sky, at unit exposure
    total_flux_err: float
    expected: Map
    cash: float  # 2 Σ [m − n + n ln(n/m)]
    converged: bool


def padded(grid: Grid) -> Grid:
    """The concentric grid that templates for `grid` must cover."""
    margin = _margin(grid)
    return Grid((grid.shape[0] + 2 * margin, grid.shape[1] + 2 * margin), grid.pixel)


def find_shift(source: Map, counts: Map, exposure: Map, grid: Grid) -> tuple[int, int]:
    """The whole pixels (west, north) that move `source` onto the counts with highest likelihood.

    All three maps are on `padded(grid)`, and the shift is at most its margin.
    """
    reach = _margin(grid)
    source = np.pad(np.maximum(source, 0.0), reach, "edge")
    counts = np.where(exposure > 0, counts, 0.0)
    if not (counts.any() and source.any()):
        return 0, 0
    # The background is not known yet: try it well below, near and well above the source.
    scores = [
        _correlate(np.log(rate), counts) - counts.sum() * np.log(_correlate(rate, exposure))
        for rate in (source / source.mean() + level for level in (0.03, 0.5, 8.0))
    ]
    _, row, column = np.unravel_index(np.argmax(scores), np.shape(scores))
    return reach - int(column), reach - int(row)


def align(
    templates: Templates, counts: Map, exposure: Map, start: Alignment | None = None
) -> Alignment:
    """Fit offset, blur, background and fluxes, the last three no less than zero.

    The fit begins at zero offset, with the other values of `start`. Pixels of zero exposure are
    left out.
    """
    counts, exposure = np.where(exposure > 0, counts, 0.0), np.asarray(exposure, dtype=float)
    components, total = len(templates.transform), max(counts.sum(), 1.0)
    level = total / max(exposure.sum(), 1e-30)
    bounds = np.array([[-_MAX_SHIFT, _MAX_SHIFT]] * 2 + [[0, MAX_BLUR**2]] + [[0, np.inf]])
    bounds = bounds[np.minimum(np.arange(4 + components), 3)].T
    theta = np.array([0.0, 0.0, 1.0, 0.1 * level, *[1.0] * components])
    inside = np.asarray(_linearize(theta, templates, exposure)[1][4:]).sum((1, 2))
    theta[4:] = 0.9 * total / components / np.maximum(inside, 1e-3)
    # Vague bounds on each error keep the matrix regular where the map says nothing.
    vague = np.array([_MAX_SHIFT, _MAX_SHIFT, MAX_BLUR**2, level, *theta[4:]]) * 10
    if start is not None:
        theta[2:] = start.blur**2, start.background, *start.flux

    def visit(theta: Vector) -> _Point:
        expected, slopes = (np.asarray(a, float) for a in _linearize(theta, templates, exposure))
        return _Point(theta, expected, *_quadratic(counts, expected, slopes, vague))

    here, length = visit(theta), 1.0
    for _ in range(_ROUNDS):
        step = _newton_step(here.root, here.pull, bounds - here.theta)
        if converged := bool(np.linalg.norm(here.root @ step) < _TOLERANCE):
            break
        trial = visit(np.clip(here.theta + length * step, *bounds))
        if _is_better(trial, here, counts):
            here, length = trial, min(1.0, 2 * length)
        else:
            length /= 3
    spread = solve_triangular(here.root, np.eye(len(theta)))
    return _result(here.theta, spread, counts, here.expected * (exposure > 0), converged)


class _Point(NamedTuple):
    """Parameters, with the counts that they predict and the terms of `_quadratic` there."""

    theta: Vector
    expected: Map
    root: Float[np.ndarray, "n n"]
    pull: Vector


def _is_better(trial: _Point, here: _Point, counts: Map) -> bool:
    """Whether Cash falls. Over a short step round-off can hide that, so the slopes decide."""
    step = trial.theta - here.theta
    if np.linalg.norm(here.root @ step) < 1:
        return trial.pull @ trial.root @ step > -0.5 * here.pull @ here.root @ step
    change = trial.expected - here.expected - counts * np.log(trial.expected / here.expected)
    return change.sum() < 0


def _result(
    theta: Vector, spread: Float[np.ndarray, "n n"], counts: Map, expected: Map, converged: bool
) -> Alignment:
    """`spread` is a square root of the covariance."""
    blur, errors = math.sqrt(theta[2]), np.linalg.norm(spread, axis=1)
    return Alignment(
        offset=theta[:2],
        offset_err=errors[:2],
        blur=blur,
        blur_err=math.sqrt(theta[2] + errors[2]) - blur,
        background=float(theta[3]),
        background_err=float(errors[3]),
        flux=theta[4:],
        total_flux_err=float(np.linalg.norm(spread[4:].sum(0))),
        expected=expected,
        cash=float((deviance(counts, expected) ** 2).sum()),
        converged=converged,
    )


def _expected(theta: Array, templates: Templates, exposure: Array) -> Float[Array, "ny nx"]:
    """The expected counts, kept above the round-off of the transform."""
    grid, steps = templates.grid, templates.steps
    ky = 2 * np.pi * np.fft.fftfreq(templates.lattice[0], grid.pixel / steps)
    kx = 2 * np.pi * np.fft.rfftfreq(templates.lattice[1], grid.pixel / steps)
    along_x = jnp.exp(-1j * kx * theta[0] - theta[2] * kx**2 / 2)
    along_y = jnp.exp(-1j * ky * theta[1] - theta[2] * ky**2 / 2)
    source = (theta[4:, None, None] * templates.transform).sum(0) * along_y[:, None] * along_x
    first = _margin(grid) * steps
    rows, columns = (slice(first, first + n * steps, steps) for n in grid.shape)
    rate = jnp.fft.irfft2(source, templates.lattice)[rows, columns] + theta[3]
    floor = jax.lax.stop_gradient(1e-7 * rate.max()) + 1e-12
    return exposure * jnp.where(rate >= 0, rate, 0.0) + floor


@jax.jit
def _linearize(theta: Array, templates: Templates, exposure: Array) -> tuple[Array, Array]:
    """The expected counts (ny, nx) and their derivatives (parameters, ny, nx)."""
    expected, slope = jax.linearize(lambda t: _expected(t, templates, exposure), theta)
    return expected, jax.vmap(slope)(jnp.eye(len(theta), dtype=theta.dtype))


def _quadratic(
    counts: Map, expected: Map, slopes: Float[np.ndarray, "n ny nx"], vague: Vector
) -> tuple[Float[np.ndarray, "n n"], Vector]:
    """R and p such that a step s changes Cash by |R s − p|² − |p|²; RᵀR is the Fisher matrix."""
    scaled = (slopes / np.sqrt(expected)).reshape(len(slopes), -1)
    root = np.linalg.cholesky(scaled @ scaled.T + np.diag(vague**-2.0)).T
    descent = scaled @ ((counts - expected) / np.sqrt(expected)).ravel()
    return root, solve_triangular(root.T, descent, lower=True)


def _newton_step(
    root: Float[np.ndarray, "n n"], pull: Vector, room: Float[np.ndarray, "2 n"]
) -> Vector:
    """The best step within `room`."""
    scale = np.linalg.norm(root, axis=0)
    best = lsq_linear(root / scale, pull, tuple(room * scale), method="bvls")
    return best.x / scale


def _correlate(large: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Σ small(r) · large(r + s) for each shift s that keeps `small` inside `large`."""
    shape = [fft.next_fast_len(n, True) for n in large.shape]
    full = fft.irfft2(fft.rfft2(large, shape) * fft.rfft2(small, shape).conj(), shape)
    rows, columns = np.subtract(large.shape, small.shape) + 1
    return full[:rows, :columns]


def _margin(grid: Grid) -> int:
    return math.ceil(_MARGIN / grid.pixel)


def _taper(n: int, spacing: float) -> Float[np.ndarray, " n"]:
    """One, falling smoothly to zero at both ends, so that a Fourier shift does not ring."""
    distance = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5) * spacing
    return np.sin(np.pi / 2 * np.minimum(distance / _TAPER, 1.0)) ** 2
