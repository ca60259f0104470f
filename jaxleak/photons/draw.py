"""Photons drawn one by one: mirror PSF, track angle, displacement along the track.

Nothing here uses the harmonics or a Fourier transform, so the photons are a check on both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.model.grid import Grid
from jaxleak.model.params import LeakageParams, channel_energies, effective_area
from jaxleak.model.psf import PSF, CompactPSF, ImagePSF
from jaxleak.units import in_unit

_CORE = 150.0  # arcsec within which an image's pixels are subdivided
_SUBPIXEL = 0.5  # arcsec
_REACH = 700.0  # arcsec at which King wings end; the detector is no larger


class Photons(NamedTuple):
    """Simulated events.

    Attributes:
        x: Their offsets to the west, in arcsec.
        y: Their offsets to the north, in arcsec.
        energy: Their energies, in keV.
        psi: The position angles of their tracks, in radians.
    """

    x: np.ndarray
    y: np.ndarray
    energy: np.ndarray
    psi: np.ndarray

    @property
    def q(self) -> np.ndarray:
        """The events' Q, ``2 cos 2ψ``."""
        return 2 * np.cos(2 * self.psi)

    @property
    def u(self) -> np.ndarray:
        """The events' U, ``2 sin 2ψ``."""
        return 2 * np.sin(2 * self.psi)

    def stokes(self, grid: Grid) -> np.ndarray:
        """Stokes I, Q and U in each pixel of `grid`, shape (3, ny, nx)."""
        ny, nx = grid.shape
        column, row = np.floor(self.x / grid.pixel + nx / 2), np.floor(self.y / grid.pixel + ny / 2)
        inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
        index = np.where(inside, row * nx + column, ny * nx).astype(int)
        sums = [np.bincount(index, w, ny * nx + 1)[:-1] for w in (None, self.q, self.u)]
        return np.reshape(sums, (3, ny, nx)).astype(float)


def draw_photons(
    psf: PSF,
    counts: int,
    seed: int | np.random.Generator | None = None,
    *,
    q: ArrayLike = 0.0,
    u: ArrayLike = 0.0,
    position: tuple[ArrayLike, ArrayLike] = (0.0, 0.0),
    roll: float = 0.0,
    blur: float = 0.0,
    energy: ArrayLike | None = None,
    params: LeakageParams | None = None,
    recon: str = "mom",
) -> Photons:
    """Simulate events photon by photon, and return them as `Photons`.

    `q`, `u`, `position` and `energy` are numbers, or hold one value for each photon.

    Args:
        psf: The mirror PSF. Every photon is displaced, even if the PSF includes that blur.
        counts: Number of photons.
        seed: Seed or NumPy generator.
        q: The source's Q/I.
        u: The source's U/I.
        position: Where the photons come from, in arcsec (west, north).
        roll: The detector's roll, in radians.
        blur: σ of a Gaussian aspect error, in arcsec.
        energy: In keV. By default, photon index 2 over 2 to 8 keV.
        params: Errors and μ, as numbers or one per photon. By default, the built-in tables at
            each photon's energy, at scale (1, 1).
        recon: The reconstruction method of those tables.
    """
    rng, roll, energy = np.random.default_rng(seed), in_unit(roll, "rad"), in_unit(energy, "keV")
    position, blur = in_unit(position, "arcsec"), in_unit(blur, "arcsec")
    energies = (
        draw_energies(counts, rng)
        if energy is None
        else np.broadcast_to(energy, counts).astype(float)
    )
    if params is None:
        params = LeakageParams.from_spectrum(energies if counts else 1.0, recon=recon)
    return trace(psf, params, energies, rng, q=q, u=u, position=position, roll=roll, blur=blur)


def trace(
    psf: PSF,
    params: LeakageParams,
    energy: np.ndarray,
    rng: np.random.Generator,
    *,
    q: ArrayLike,
    u: ArrayLike,
    position: tuple[ArrayLike, ArrayLike],
    roll: float,
    blur: float,
    stretch: Callable[[np.ndarray], np.ndarray] | None = None,
    leakage: bool = True,
) -> Photons:
    """Follow photons of `energy` through the mirror and the detector, as `draw_photons` does.

    `stretch` gives each photon's factor on its offset in the mirror, from the length of that.
    Without `leakage` the errors are as large, but their direction is unrelated to the track's.
    """
    p, counts = params.for_model("exact"), len(energy)
    try:
        sigma, perp, k, mu = (
            np.broadcast_to(np.asarray(value, float), counts)
            for value in (p.sigma_par, p.sigma_perp, p.k_par, p.mu)
        )
    except ValueError:
        raise InputError("params must hold numbers, or one value for each photon") from None
    if np.any(np.hypot(q, u) > 1 + 1e-9):
        raise InputError("the polarization degree exceeds 1: give q and u as fractions")

    x, y = _turn(*draw_mirror(psf, counts, rng), roll)
    if stretch is not None:
        x, y = stretch(np.hypot(x, y)) * np.array([x, y])
    psi = draw_angles(mu * np.asarray(q), mu * np.asarray(u), rng)
    error = perp * rng.standard_normal(counts), _draw_along_track(sigma, k, rng)
    dx, dy = _turn(*error, psi if leakage else rng.uniform(0, np.pi, counts))
    aspect = blur * rng.standard_normal((2, counts)) if blur else (0.0, 0.0)
    return Photons(x + dx + aspect[0] + position[0], y + dy + aspect[1] + position[1], energy, psi)


def draw_energies(
    n: int, rng: np.random.Generator, index: float = 2.0, band: tuple[float, float] = (2.0, 8.0)
) -> np.ndarray:
    """Channel centres, in keV, of a power law seen through the built-in effective area."""
    energy = channel_energies(band)
    return energy[draw_index(effective_area(energy) * energy**-index, n, rng)]


def draw_index(weights: ArrayLike, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` flat indices into `weights`, in random order. Negative weights count as zero."""
    share = np.maximum(np.asarray(weights, float).ravel(), 0)
    return rng.permutation(
        np.repeat(np.arange(share.size), rng.multinomial(n, share / share.sum()))
    )


def draw_angles(q: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One ψ for each (q, u), with density ∝ 1 + q cos 2ψ + u sin 2ψ."""
    psi = rng.uniform(0, np.pi, q.shape)
    # The densities at ψ and ψ + 90° add up to a constant, so a rejected ψ can become ψ + 90°.
    keep = 2 * rng.random(q.shape) < 1 + q * np.cos(2 * psi) + u * np.sin(2 * psi)
    return np.where(keep, psi, psi + np.pi / 2) % np.pi


def draw_mirror(psf: PSF, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Positions from the PSF alone, at roll 0."""
    return _draw_image(psf, n, rng) if isinstance(psf, ImagePSF) else _draw_compact(psf, n, rng)


def drawn_share(psf: PSF) -> float:
    """The share of a source's photons that `draw_mirror` stands for; the rest miss the detector."""
    if isinstance(psf, ImagePSF):
        return float(np.sum(psf.image))
    wings = np.asarray(psf.wings, float)
    return float(np.asarray(psf.gaussians)[:, 0].sum() + wings[:, 0] @ _reached(wings))


def _reached(wings: np.ndarray) -> np.ndarray:
    """The share of each King term that lies within reach."""
    _, radius, index = wings.T
    return 1 - (1 + (_REACH / radius) ** 2) ** (1 - index)


def _draw_along_track(sigma: np.ndarray, k: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Errors of variance σ² and fourth moment k⁴, from the exact model's family."""
    kappa = np.maximum((k / np.where(sigma > 0, sigma, 1)) ** 4, 1)
    split = np.sqrt(np.maximum(3 - kappa, 0) / 2)
    nu = np.maximum(kappa / 3 - 1, 1e-9)
    variance = (1 - split) * rng.gamma(1 / nu, nu)
    side = rng.choice([-1.0, 1.0], sigma.shape)
    return sigma * (side * np.sqrt(split) + np.sqrt(variance) * rng.standard_normal(sigma.shape))


def _draw_image(psf: ImagePSF, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pixels hold integrals, so spreading photons evenly over them would blur the core again.

    The core is subdivided by a spline through its cumulative sum, which keeps each pixel's flux.
    """
    from scipy.interpolate import RectBivariateSpline

    image = np.array(psf.image, float)
    grid = Grid(image.shape, psf.pixel)
    core = np.ix_(np.abs(grid.y) < _CORE, np.abs(grid.x) < _CORE)
    cumulative = np.pad(image[core].cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    parts = int(np.ceil(psf.pixel / _SUBPIXEL))
    edges = [np.arange(size) for size in cumulative.shape]
    order = min(5, min(cumulative.shape) - 1)
    spline = RectBivariateSpline(*edges, cumulative, kx=order, ky=order)
    fine = np.diff(np.diff(spline(*(np.arange(e[-1] * parts + 1) / parts for e in edges)), axis=0))
    image[core] = 0

    index = draw_index(np.concatenate([fine.ravel(), image.ravel()]), n, rng)
    cells = (Grid(fine.shape, psf.pixel / parts), grid)
    x, y = np.concatenate([np.reshape(g.coordinates(), (2, -1)) for g in cells], axis=1)[:, index]
    width = np.where(index < fine.size, cells[0].pixel, psf.pixel)
    return x + width * (rng.random(n) - 0.5), y + width * (rng.random(n) - 0.5)


def _draw_compact(
    psf: CompactPSF, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    gaussians, wings = np.asarray(psf.gaussians, float), np.asarray(psf.wings, float)
    (flux, radius, index), reached = wings.T, _reached(wings)
    term = draw_index(np.concatenate([gaussians[:, 0], flux * reached]), n, rng)
    x, y = np.empty((2, n))

    core = term < len(gaussians)
    _, x0, y0, major, minor, angle = gaussians[term[core]].T
    across, along = rng.standard_normal((2, core.sum()))
    dx, dy = _turn(minor * across, major * along, angle)
    x[core], y[core] = x0 + dx, y0 + dy

    wing = term[~core] - len(gaussians)
    enclosed = reached[wing] * rng.random(wing.size)
    r = radius[wing] * np.sqrt((1 - enclosed) ** (1 / (1 - index[wing])) - 1)
    x[~core], y[~core] = _turn(0 * r, r, rng.uniform(0, 2 * np.pi, wing.size))
    return x, y


def _turn(x: np.ndarray, y: np.ndarray, angle: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Turn from north through east: (0, 1) goes to (−sin, cos)."""
    point = (x + 1j * y) * np.exp(1j * np.asarray(angle))
    return point.real, point.imag
