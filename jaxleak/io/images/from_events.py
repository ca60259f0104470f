"""An intensity image from the event list of a sharper telescope, such as Chandra."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io import limits, mission
from jaxleak.io.events.columns import as_band
from jaxleak.io.events.frames import column_frame, no_frame
from jaxleak.io.fits_files import Table, as_path, keyword, number, read_headers, split_extension
from jaxleak.io.responses.curves import Curve, read_curve
from jaxleak.io.sky import PixelFrame
from jaxleak.model.params import effective_area
from jaxleak.output import PathLike

_SIDE = 4096
_FAR = 1e7  # pixels
_FINEST = 0.4  # arcsec
# The keV per PI channel and at channel 0, by TELESCOP and INSTRUME.
_CHANNELS = {
    "XMM": (0.001, 0.0),
    "CHANDRA ACIS": (0.0146, -0.0073),
    "SWIFT XRT": (0.01, 0.005),
    "SUZAKU XIS": (0.00365, 0.0018),
    "NUSTAR": (0.04, 1.62),
}


class _Energy(NamedTuple):
    """The column that gives the energy in keV, as ``scale * value + zero``."""

    column: str
    scale: float
    zero: float = 0.0


def event_list(name: PathLike) -> Table | None:
    """The table that ``file[EXT]`` names, or the events of a file that starts with no image."""
    path, extension = split_extension(name)
    if extension:
        return Table.find(path, extension)
    if read_headers(path, 1)[0].get("NAXIS"):
        return None
    if table := Table.find(path, "EVENTS"):
        return table
    has_image = any(h.get("XTENSION") == "IMAGE" or h.get("ZIMAGE") for h in read_headers(path))
    return None if has_image else Table.having(path, "X", "Y")


def bin_event_list(
    table: Table, band: tuple[float, float], arf: PathLike | None
) -> tuple[np.ndarray, PixelFrame]:
    """The events in `band` on their own sky pixels, or on whole multiples of them."""
    path = table.path
    if table.has("Q", "U"):
        raise InputError(
            f"{path} holds IXPE's events, and the intensity must be sharper: give a Chandra image "
            "or event list here, and IXPE's files as the observation"
        )
    if not table.has("X", "Y"):
        raise InputError(f"{path} has no sky columns x and y: give a level-2 event list")
    limits.check_events(table.rows, str(path))
    if not (frame := column_frame(table)):
        raise no_frame(table)
    band, area = as_band(band), _area(arf)
    energy = _energy_column(table)
    if energy is None:
        if area:
            raise InputError(f"{path} has no energy column to weight by: drop --arf")
        mission.warn(f"{path.name} has no energy column, so all its events are used")

    low, high = np.full(2, np.inf), np.full(2, -np.inf)
    for pixel, _ in _pixels(table, energy, band, area):
        low = np.minimum(low, pixel.min(1, initial=np.inf))
        high = np.maximum(high, pixel.max(1, initial=-np.inf))
    if not np.isfinite(low).all():
        raise InputError(
            f"{path} has no events from {band[0]:g} to {band[1]:g} keV: widen the band"
        )
    block = np.ceil(max((high - low + 1).max() / _SIDE, _FINEST / abs(frame.step[1])))
    data = np.zeros(((high - low) // block + 1).astype(int)[::-1])
    for pixel, weight in _pixels(table, energy, band, area):
        column, row = ((pixel - low[:, None]) // block).astype(np.intp)
        np.add.at(data.reshape(-1), row * data.shape[1] + column, weight)
    x, y = (np.array(frame.reference) - low + 0.5) / block + 0.5
    return data, PixelFrame(frame.center, (x, y), (frame.step[0] * block, frame.step[1] * block))


def _area(arf: PathLike | None) -> Curve | None:
    if arf is None:
        return None
    path = as_path(arf)
    if "IXPE" in str(keyword(read_headers(path, 2), "TELESCOP")):
        raise InputError(f"{path} is IXPE's: give the ARF of the event list, and IXPE's as --caldb")
    return read_curve(path)


def _energy_column(table: Table) -> _Energy | None:
    """ENERGY or else PI, by its unit, or by the channels of the mission."""
    for name in sorted({"ENERGY", "PI"} & set(table.columns)):
        unit = table.unit(name)
        if unit in ("ev", "kev"):
            return _Energy(name, 1.0 if unit == "kev" else 1e-3)
        if name == "ENERGY" and not unit.startswith("chan"):
            first = next(table.chunks([name]), {name: np.zeros(1)})[name]
            return _Energy(name, 1e-3 if np.nanmedian(first) > 100 else 1.0)
    headers = table.headers
    camera = f"{keyword(headers, 'TELESCOP')} {keyword(headers, 'INSTRUME')}".upper()
    for name, channels in _CHANNELS.items():
        if "PI" in table.columns and camera.startswith(name):
            return _Energy("PI", *channels)
    return None


def _range(table: Table, name: str) -> tuple[float, float]:
    """The pixels that a column may hold. SAS marks events without a place by a value far off."""
    low, high = (
        number([table.header], f"{key}{table.columns[name]}") for key in ("TLMIN", "TLMAX")
    )
    if low is None or high is None or high <= low:
        return -_FAR, _FAR
    return low - (high - low), high + (high - low)


def _pixels(
    table: Table, energy: _Energy | None, band: tuple[float, float], area: Curve | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Whole pixels, shape (2, n), and weights of the events in the band."""
    ends = np.array([_range(table, "X"), _range(table, "Y")])
    for chunk in table.chunks(["X", "Y", *([energy.column] if energy else [])]):
        pixel = np.floor(np.array([chunk["X"], chunk["Y"]]) + 0.5)
        weight = (np.isfinite(pixel) & (pixel >= ends[:, :1]) & (pixel <= ends[:, 1:])).all(0) * 1.0
        if energy:
            kev = chunk[energy.column] * energy.scale + energy.zero
            weight *= (kev >= band[0]) & (kev < band[1])
            if area:
                theirs = area(kev)
                weight *= effective_area(kev) / np.where(theirs > 0, theirs, np.inf)
        keep = weight > 0
        yield pixel[:, keep], weight[keep]
