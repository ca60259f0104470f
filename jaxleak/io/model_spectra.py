"""A model's photon spectrum from a table of text, such as XSPEC's ``wdata`` writes."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.io.text_files import read_lines
from jaxleak.model.params import CHANNEL

_CURE = "give energies in keV, and photons per keV"


def read_model_spectrum(path: Path) -> Float[np.ndarray, "2 rows"]:
    """Energies and photons per keV, from a table's first block of numbers.

    Its columns are those two; or the energy, its half width and the photons, as in a QDP file;
    or a bin's two edges and the photons. Any further columns are left out.
    """
    rows: list[list[float]] = []
    for number, line in enumerate(read_lines(path), 1):
        cells = line.partition("#")[0].partition("!")[0].replace(",", " ").split()
        if rows and cells[:1] == ["NO"]:  # QDP's mark between the curves of two data sets
            break
        try:
            rows += [list(map(float, cells))] * bool(cells)
        except ValueError:
            if rows:
                raise InputError(f"line {number} of {path} is not numbers: {_CURE}") from None
    if len({len(row) for row in rows}) != 1 or len(rows[0]) < 2:
        raise InputError(f"{path} is not a table with two or more columns: {_CURE}")
    first, second, *more = np.transpose(rows)
    if not more:
        return np.array([first, second])
    if np.all(second > first):
        return np.array([(first + second) / 2, more[0]])
    if not np.allclose(np.diff(first), second[1:] + second[:-1], rtol=0.1):
        raise InputError(
            f"the second of the columns in {path} is neither a bin's half width nor its upper "
            "edge: keep only the energy in keV and the photons per keV"
        )
    return np.array([first, more[0]])


def in_channels(table: object, name: str) -> Float[np.ndarray, "2 channels"]:
    """The mean of a table in each bin of the responses that it covers, so that lines are kept."""
    try:
        energy, photons = np.array(table, float)
        energy, photons = np.array([energy, photons])[:, np.argsort(energy)]
    except (TypeError, ValueError, IndexError):
        raise InputError(f"cannot use {name} as a spectrum: {_CURE}, as two arrays") from None
    if not (np.isfinite(energy + photons).all() and np.all(photons >= 0) and photons.any()):
        raise InputError(f"{name} has no flux, or a value that is negative or NaN: {_CURE}")
    edges = CHANNEL * np.arange(round(15 / CHANNEL) + 1)
    edges = edges[(edges > energy[0] - 0.75 * CHANNEL) & (edges < energy[-1] + 0.75 * CHANNEL)]
    if len(edges) < 3 or not np.all(np.diff(energy) > 0):
        raise InputError(f"{name} lists an energy twice, or none below 15 keV: {_CURE}")
    fine = np.union1d(energy, edges)
    flux = np.interp(fine, energy, photons)
    below = np.append(0.0, np.cumsum(np.diff(fine) * (flux[1:] + flux[:-1])))
    mean = np.diff(below[np.searchsorted(fine, edges)])
    return np.array([edges[1:] - CHANNEL / 2, mean / max(mean.max(), 1e-300)])
