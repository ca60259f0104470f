"""The built-in compact PSFs, whose coefficients lie in ``psf_data/``."""

import numpy as np

from jaxleak.errors import InputError
from jaxleak.model.psf import CompactPSF
from jaxleak.tables import read_table

GAUSSIAN_TABLE, WING_TABLE = "compact-gaussians.csv", "compact-wings.csv"


def _rows(name: str, du: int) -> np.ndarray:
    table = read_table(name)
    return np.array(table[table["du"] == du].tolist())[:, 1:]


def load_compact(du: int) -> CompactPSF:
    """The compact fit to the sky PSF of Dinsmore & Romani (2024) for detector `du`."""
    if du not in (1, 2, 3):
        raise InputError(f"there is no detector {du!r}: give 1, 2 or 3")
    return CompactPSF(_rows(GAUSSIAN_TABLE, du), _rows(WING_TABLE, du))
