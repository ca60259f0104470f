"""Access to the tables in ``psf_data/``."""

from functools import cache
from pathlib import Path

import numpy as np


def data_path(name: str) -> Path:
    """A file of ``psf_data/``, which lies beside the package in a checkout and in it in a wheel."""
    package = Path(__file__).parent
    installed = package / "psf_data"
    return (installed if installed.is_dir() else package.parent / "psf_data") / name


@cache
def read_table(name: str) -> np.ndarray:
    """A CSV file of ``psf_data/`` as a read-only structured array."""
    table = np.genfromtxt(data_path(name), delimiter=",", names=True, encoding="utf-8")
    table.flags.writeable = False
    return table
