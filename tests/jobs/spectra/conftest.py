"""A small spectral fitter, which knows the files only by OGIP's rules."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy.optimize import least_squares

KEV = 1.602177e-9  # erg
EDGES = np.unique(np.geomspace(50, 200, 16).round().astype(int))  # channels, from 2 to 8 keV


def grouped(values):
    return np.add.reduceat(values[..., : EDGES[-1]], EDGES[:-1], axis=-1)


def read(path):
    """A spectrum's Stokes parameter, net rates and errors, and its response, all in groups."""
    data, header = fits.getdata(path, "SPECTRUM", header=True)
    rate, variance = data["RATE"], data["STAT_ERR"] ** 2
    if header["BACKFILE"] != "NONE":
        behind, about = fits.getdata(path.parent / header["BACKFILE"], "SPECTRUM", header=True)
        share = header["BACKSCAL"] / about["BACKSCAL"]
        rate, variance = rate - share * behind["RATE"], variance + (share * behind["STAT_ERR"]) ** 2
    area = fits.getdata(path.parent / header["ANCRFILE"], "SPECRESP")
    matrix = fits.getdata(path.parent / header["RESPFILE"], "MATRIX")["MATRIX"]
    low, high = (area[name].astype(float) for name in ("ENERG_LO", "ENERG_HI"))
    response = grouped((area["SPECRESP"] * (high - low))[:, None] * matrix)
    stokes = int(header["XFLT0001"][-1])
    return stokes, grouped(rate), np.sqrt(grouped(variance)), (low + high) / 2, response


@pytest.fixture(scope="session")
def fit_files():
    """The index, flux (2 to 8 keV), q and u of a power law, and their errors."""

    def fit(files):
        spectra = [read(Path(row["path"])) for row in files]

        def residuals(values):
            index, flux, *stokes = values
            norm = 1e-10 * flux / (KEV * 0.04 * np.sum(np.arange(2.02, 8, 0.04) ** (1 - index)))
            return np.concatenate(
                [
                    (norm * (1, *stokes)[which] * energy**-index @ response - rate) / error
                    for which, rate, error, energy, response in spectra
                ]
            )

        best = least_squares(residuals, [2.0, 1.0, 0.0, 0.0], x_scale="jac")
        errors, unit = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))), [1, 1e-10, 1, 1]
        return best.x * unit, errors * unit

    return fit
