"""Fit the built-in compact PSFs to the published sky PSFs, and rewrite their tables in psf_data/.

`benchmarks/calibration.py compact` measures the result.
"""

import argparse

import jax
import numpy as np
from compact_fit import fit_compact

from jaxleak import load_psf
from jaxleak.io.psfs.compact import GAUSSIAN_TABLE, WING_TABLE
from jaxleak.tables import data_path

HEADERS = {
    GAUSSIAN_TABLE: "du,flux,x,y,sigma_major,sigma_minor,angle",
    WING_TABLE: "du,flux,core_radius,index",
}


def tidy(gaussians):
    """The same Gaussians, brightest first, with the longer axis first and angles in [0, pi)."""
    rows = gaussians[np.argsort(-gaussians[:, 0])]
    rows[:, 5] = (rows[:, 5] + np.pi / 2 * (rows[:, 4] > rows[:, 3])) % np.pi
    rows[:, 3:5] = -np.sort(-rows[:, 3:5], axis=1)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30, help="steps per batch of Gaussians")
    parser.add_argument("--rounds", type=int, default=4, help="attempts to move weak Gaussians")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    tables = {name: [] for name in HEADERS}
    for du in (1, 2, 3):
        psf = fit_compact(load_psf(du, kind="sky"), steps=args.steps, rounds=args.rounds)
        tables[GAUSSIAN_TABLE] += [[du, *row] for row in tidy(psf.gaussians)]
        tables[WING_TABLE] += [[du, *row] for row in psf.wings]
        print(f"DU{du}: {psf.gaussians.size + psf.wings.size} numbers", flush=True)
    for name, rows in tables.items():
        np.savetxt(data_path(name), rows, "%.6g", ",", header=HEADERS[name], comments="")


if __name__ == "__main__":
    main()
