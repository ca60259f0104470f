"""The built-in compact PSFs, whose coefficients lie in ``psf_data/``."""

import numpy as np

from jaxleak.model.psf import CompactPSF
from jaxleak.tables import read_table

GAUSSIAN_TABLE, WING_TABLE = "compact-gaussians.csv", "compact-wings.csv"


def _rows(name: str, du: int) -> np.ndarray:
    table = read_table(name)
    return np.array(table[table["du"] == du].tolist())[:, 1:]


def load_compact(du: int) -> CompactPSF:
    """The compact fit to the sky PSF of Dinsmore & Romani (2024) for detector `du`."""
    return CompactPSF(_rows(GAUSSIAN_TABLE, du), _rows(WING_TABLE, du))
