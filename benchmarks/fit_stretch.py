"""Fit the coefficients of the PSF's stretch to the ground tables, and write them to psf_data/.

    JAXLEAK_REFERENCE=... python benchmarks/fit_stretch.py

The stretch less one is a sum of a few products: a function of radius times one of angle and
energy. Both are piecewise linear. A weighted singular value decomposition gives them.
"""

import os
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.interpolate import RegularGridInterpolator

TERMS = 6
RADII = np.array([*range(0, 52, 4), 56, 64, 80, 100, 130, 170, 230, 320, 480, 800], float)
ANGLES = np.array([0.0, 3.0, 5.0, 7.0])  # arcmin
ENERGIES = np.array([2.0, 2.5, 4.5, 6.5])
REFERENCE = (1.0, 2.8)  # the angle and energy that the sky PSFs stand for


def ground_table(path):
    """The stretch at (arcmin, keV, arcsec), relative to `REFERENCE`."""
    with fits.open(path) as hdus:
        axes = [np.ravel(hdus[name].data.tolist()) for name in ("TGRID", "EGRID", "RGRID")]
        table = RegularGridInterpolator(axes, hdus["PSFRSCAL"].data.astype(float))
    return lambda angle, energy, radius: (
        table((angle, energy, radius)) / table((*REFERENCE, radius))
    )


def hats(points, knots):
    return np.array([np.interp(points, knots, row) for row in np.eye(len(knots))]).T


def fit(stretch):
    """The radial functions, their weights, and the rms misplacement of a photon in arcsec."""
    angle, energy, radius = np.arange(0, 7.1, 0.5), np.arange(2, 8.1, 0.25), np.arange(0.0, 801, 2)
    table = stretch(angle[:, None, None], energy[:, None], radius).reshape(-1, len(radius)) - 1
    # Photons are mostly soft and near the core, where a misplacement also does the most harm.
    rows = np.tile(energy**-1.5, len(angle))[:, None]
    columns = (radius + 2) / (1 + (radius / 15) ** 2) ** 1.1
    across = np.kron(hats(angle, ANGLES), hats(energy, ENERGIES))
    along = hats(radius, RADII)
    (left, left_scale), (right, right_scale) = map(
        np.linalg.qr, (across * rows, along * columns[:, None])
    )
    u, s, vt = np.linalg.svd(left.T @ (table * rows * columns) @ right)
    weights = np.linalg.solve(left_scale, (u * s)[:, :TERMS])
    shapes = np.linalg.solve(right_scale, vt[:TERMS].T)
    size = np.abs(shapes).max(0)
    missed = (across @ weights @ (along @ shapes).T - table) * radius
    core = np.sqrt(np.average(np.mean(missed[:, radius < 40] ** 2, 1), weights=rows[:, 0] ** 2))
    return shapes / size, weights * size, core


if __name__ == "__main__":
    ground = Path(os.environ["JAXLEAK_REFERENCE"]) / "psf" / "ground"
    radial, weighted = [], []
    for du, path in enumerate(sorted(ground.glob("*.fits*")), 1):
        shapes, weights, core = fit(ground_table(path))
        print(f"DU{du}: photons within 40 arcsec are misplaced by {core:.2f} arcsec rms")
        knots = [(60 * angle, energy) for angle in ANGLES for energy in ENERGIES]
        radial += [(du, radius, *row) for radius, row in zip(RADII, shapes, strict=True)]
        weighted += [(du, *knot, *row) for knot, row in zip(knots, weights, strict=True)]
    terms = ",".join(f"term{n}" for n in range(1, TERMS + 1))
    for name, axes, rows in (("radial", "radius", radial), ("weights", "angle,energy", weighted)):
        path = Path(__file__).parents[1] / "psf_data" / f"stretch-{name}.csv"
        np.savetxt(path, rows, "%.4g", ",", header=f"du,{axes},{terms}", comments="")
