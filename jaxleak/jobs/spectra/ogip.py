"""The OGIP files that spectral fitters read: spectra, areas and redistribution matrices.

The spectra have the layout of the mission's own tools: one file for each Stokes parameter.
"""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits
from jaxtyping import Bool, Float

from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.fits_files import header_text, write_fits
from jaxleak.model.detector import Rmf
from jaxleak.model.params import CHANNEL

FORMAT_VERSION = 1

Value = str | float | bool
Cards = Mapping[str, Value | tuple[Value, str]]
"""Header keywords with their values, or with a value and a comment."""

_BAD = 1  # the QUALITY of a channel that a fitter is to ignore


def write_spectrum(
    path: Path,
    stokes: int,
    rate: Float[np.ndarray, " channels"],
    error: Float[np.ndarray, " channels"],
    usable: Bool[np.ndarray, " channels"],
    cards: Cards,
) -> None:
    """One spectrum of I, Q or U (`stokes` 0, 1 or 2), in counts per second."""
    columns = [
        fits.Column("CHANNEL", "J", array=np.arange(CHANNELS)),
        fits.Column("RATE", "D", "count/s", array=rate),
        fits.Column("STAT_ERR", "D", "count/s", array=error),
    ]
    fixed: dict[str, Value] = {"HDUCLAS1": "SPECTRUM", "HDUCLAS2": "TOTAL", "HDUCLAS3": "RATE"}
    fixed |= {"HDUVERS": "1.2.1", "XFLT0001": f"Stokes:{stokes}", "POISSERR": False}
    fixed |= dict.fromkeys(("RESPFILE", "ANCRFILE", "BACKFILE", "CORRFILE"), "NONE")
    fixed |= {"AREASCAL": 1.0, "CORRSCAL": 1.0, "SYS_ERR": 0.0, "GROUPING": 0}
    if usable.all():
        fixed["QUALITY"] = 0
    else:
        columns.append(fits.Column("QUALITY", "I", array=np.where(usable, 0, _BAD)))
    first = {**cards, "BINALG": "PHA1" + ("", "Q", "U")[stokes]}
    _write(path, first, _table("SPECTRUM", columns, {**fixed, **_channels(1), **cards}))


def write_area(
    path: Path, rmf: Rmf, area: Float[np.ndarray, " energies"], modulated: bool, cards: Cards
) -> None:
    """An ARF or, if the area is `modulated` (times μ), an MRF, at the energies of `rmf`."""
    columns = [*_energies(rmf), fits.Column("SPECRESP", "E", "cm**2", array=area)]
    fixed = {"HDUCLAS1": "RESPONSE", "HDUCLAS2": "SPECRESP", "HDUVERS": "1.1.0"}
    fixed["CCNM0001"] = "MODSPECRESP" if modulated else "SPECRESP"
    first = {**cards, "IRFTYPE": "mrf" if modulated else "arf"}
    _write(path, first, _table("SPECRESP", columns, {**fixed, **cards}))


def write_rmf(path: Path, rmf: Rmf, cards: Cards) -> None:
    """The matrix, with each row as one group of all channels."""
    one = np.ones(len(rmf.energy), int)
    matrix = [
        *_energies(rmf),
        fits.Column("N_GRP", "I", array=one),
        fits.Column("F_CHAN", "I", array=0 * one),
        fits.Column("N_CHAN", "I", array=CHANNELS * one),
        fits.Column("MATRIX", f"{CHANNELS}E", array=rmf.matrix),
    ]
    channel = np.arange(CHANNELS)
    bounds = [
        fits.Column("CHANNEL", "I", array=channel),
        fits.Column("E_MIN", "E", "keV", array=channel * CHANNEL),
        fits.Column("E_MAX", "E", "keV", array=(channel + 1) * CHANNEL),
    ]
    shared = {"HDUCLAS1": "RESPONSE", **cards}
    of_matrix = {"HDUCLAS2": "RSP_MATRIX", "HDUCLAS3": "REDIST", "HDUVERS": "1.3.0"}
    of_bounds = {"HDUCLAS2": "EBOUNDS", "HDUVERS": "1.2.0"}
    _write(
        path,
        {**cards, "IRFTYPE": "rmf"},
        _table("MATRIX", matrix, {**shared, **of_matrix, **_channels(4), "LO_THRES": 0.0}),
        _table("EBOUNDS", bounds, {**shared, **of_bounds, **_channels(1)}),
    )


def _energies(rmf: Rmf) -> list[fits.Column]:
    """The bins of true energy. Neighbours share their edge to the last bit, as fitters ask."""
    edges = np.append(rmf.energy - rmf.width / 2, rmf.energy[-1] + rmf.width[-1] / 2)
    return [
        fits.Column("ENERG_LO", "E", "keV", array=edges[:-1]),
        fits.Column("ENERG_HI", "E", "keV", array=edges[1:]),
    ]


def _channels(column: int) -> dict[str, Value]:
    limits = {f"TLMIN{column}": 0, f"TLMAX{column}": CHANNELS - 1}
    return {"CHANTYPE": "PI", "DETCHANS": CHANNELS, **limits}


def _header(cards: Cards) -> fits.Header:
    header = fits.Header({"TELESCOP": "IXPE", "INSTRUME": "GPD"})
    header["FMTVERS"] = FORMAT_VERSION, "version of jaxleak's layout"
    for key, card in cards.items():
        value, comment = card if isinstance(card, tuple) else (card, "")
        header[key] = _escaped(value) if isinstance(value, str) else value, comment
    return header


def _escaped(text: str) -> str:
    """With Python's escapes, also for a quote or last character that a header would misread."""
    text = header_text(text.replace("\\", "\\\\"))
    return re.sub(r"'(?=\s*/)|[ &]$", lambda found: f"\\x{ord(found[0]):x}", text)


def _table(name: str, columns: list[fits.Column], cards: Cards) -> fits.BinTableHDU:
    hdu = fits.BinTableHDU.from_columns(columns, name=name)
    hdu.header.update(_header({"HDUCLASS": "OGIP", **cards}))
    return hdu


def _write(path: Path, cards: Cards, *tables: fits.BinTableHDU) -> None:
    shown = {key: card for key, card in cards.items() if not key.startswith("HDUCLAS")}
    write_fits(path, [fits.PrimaryHDU(header=_header(shown)), *tables])
