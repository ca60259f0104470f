"""A family of synthetic nebulae, for demonstrations and for testing the extraction."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.model.grid import Grid

SHAPES = ("wind", "shell", "clumps")
FIELDS = ("toroidal", "turbulent", "patches", "uniform")


@dataclass(frozen=True, eq=False)
class Nebula:
    """A simulated source, as maps of the shape (ny, nx).

    Attributes:
        intensity: Share of the flux in each pixel, point source included.
        q: The source's Q/I.
        u: The source's U/I.
        mask: The pixels that hold 95% of the extended flux, without the point source's.
    """

    intensity: np.ndarray
    q: np.ndarray
    u: np.ndarray
    mask: np.ndarray


def make_nebula(
    grid: Grid,
    seed: int = 0,
    *,
    shape: str = "wind",
    field: str = "toroidal",
    degree: float = 0.4,
    point_share: float = 0.5,
) -> Nebula:
    """A random nebula that fills about two thirds of the width of `grid`.

    Args:
        grid: The map.
        seed: Chooses the proportions, the orientation and the pattern.
        shape: ``"wind"`` (ring and jet), ``"shell"`` or ``"clumps"``.
        field: ``"toroidal"`` (with a jet polarized across it), ``"turbulent"`` (smooth and
            random), ``"patches"`` (sharp domains) or ``"uniform"``.
        degree: Typical polarization degree.
        point_share: Share of the flux in an unpolarized point source near the centre.
    """
    if shape not in SHAPES or field not in FIELDS:
        raise InputError(f"choose a shape from {SHAPES} and a field from {FIELDS}")
    rng = np.random.default_rng(seed)
    x, y = grid.coordinates()
    turn = rng.uniform(0, np.pi)
    # Positions as complex numbers, in the nebula's own frame and in units of the half field.
    z = (x + 1j * y) * np.exp(-1j * turn) / (min(grid.shape) * grid.pixel / 2)
    squash = rng.uniform(0.5, 0.8)
    ring = z.real + 1j * z.imag / squash
    jet = np.exp(-((z.real - 0.25 * z.imag * np.abs(z.imag)) ** 2) / (2 * 0.045**2))

    if shape == "wind":
        torus = np.exp(-(((np.abs(ring) - rng.uniform(0.3, 0.4)) / 0.1) ** 2))
        glow = 0.35 + torus * (1 + 0.4 * np.sin(np.angle(z))) + 0.6 * jet
    elif shape == "shell":
        glow = 0.2 + np.exp(-(((np.abs(z) - 0.55) / 0.1) ** 2) + 0.4 * _smooth(z, 0.25, rng))
    else:
        glow = np.exp(0.8 * _smooth(z, 0.12, rng))
    glow = glow * np.exp(-((np.abs(z) / 0.7) ** 6))

    if field == "toroidal":
        inward = np.exp(2j * (np.angle(ring) - np.pi / 2 + turn)) * np.tanh(np.abs(z) / 0.12)
        p = inward * np.where((jet > 0.3) & (np.abs(z) > 0.25), -1, 1)
    elif field == "turbulent":
        length = rng.uniform(0.1, 0.3)
        p = (_smooth(z, length, rng) + 1j * _smooth(z, length, rng)) / np.sqrt(2)
    elif field == "patches":
        centres = rng.uniform(-0.8, 0.8, (rng.integers(8, 24), 2)) @ [1, 1j]
        nearest = np.abs(z[..., None] - centres).argmin(-1)
        p = np.exp(2j * np.pi * rng.random(len(centres)))[nearest]
    else:
        p = np.full(z.shape, np.exp(2j * turn))
    p = degree * p / np.maximum(1, degree * np.abs(p) / max(degree, 0.9))

    brightest = np.sort(glow.ravel())[::-1]
    mask = glow >= brightest[np.searchsorted(brightest.cumsum(), 0.95 * glow.sum())]
    intensity = (1 - point_share) * glow / glow.sum()
    if point_share:
        centre = (grid.shape[0] // 2, grid.shape[1] // 2)
        intensity[centre] += point_share
        p[centre] *= 1 - point_share / intensity[centre]
        mask[centre] = False
    return Nebula(intensity, p.real, p.imag, mask)


def draw_maps(expected: ArrayLike, seed: int | np.random.Generator | None = None) -> np.ndarray:
    """Noisy event sums from expected ones, shape (..., 3, ny, nx), without drawing photons.

    Counts are Poisson. Given the counts, Q and U are Gaussian with the Kislat covariance.
    """
    rng = np.random.default_rng(seed)
    i, *linear = np.moveaxis(np.asarray(expected, float), -3, 0)
    mean = np.clip(np.array(linear) / np.where(i > 0, i, np.inf), -0.99, 0.99)
    counts = rng.poisson(np.maximum(i, 0))
    # The covariance per event is 2 − m mᵀ, whose root is √2 (1 − shrink · m mᵀ).
    noise = rng.standard_normal(mean.shape)
    shrink = 0.5 / (1 + np.sqrt(1 - (mean**2).sum(0) / 2))
    noise -= shrink * mean * (mean * noise).sum(0)
    return np.stack([counts, *(counts * mean + np.sqrt(2 * counts) * noise)], axis=-3)


def _smooth(z: np.ndarray, length: float, rng: np.random.Generator) -> np.ndarray:
    """A random field of unit variance and the given correlation length."""
    waves = rng.standard_normal((2, 60)) / length
    phase = z.real[..., None] * waves[0] + z.imag[..., None] * waves[1]
    return np.cos(phase + rng.uniform(0, 2 * np.pi, 60)).sum(-1) / np.sqrt(30)
