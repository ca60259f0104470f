"""A detector's effective area, modulation factor, vignetting and energy redistribution."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.fits_files import Table, native, open_fits
from jaxleak.io.responses.epochs import Epoch
from jaxleak.model.detector import Rmf, Vignetting, gray_transmission, neff_share
from jaxleak.model.params import effective_area, modulation_factor

BUILT_IN = "built-in"
_MOST_CHANCE = 1.5  # the sum of a row of an RMF, which is a probability


class Curve(NamedTuple):
    """A function of energy (keV), linear between its nodes and constant beyond them."""

    energy: np.ndarray
    value: np.ndarray

    def __call__(self, energy: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(energy, float), self.energy, self.value)


# The mean W_MOM: ixpeobssim's area for SIMPLE weights over its plain one (version 13).
_MEAN_WEIGHT = Curve(
    np.array([1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 8.75, 9, 12]),
    np.array([282, 225, 205, 222, 271, 336, 405, 529, 619, 682, 724, 746, 679, 660]) / 1000,
)


@dataclass(frozen=True, eq=False, repr=False)
class Responses:
    """An area or a μ that is not given is the built-in one. Without a table, there is no effect.

    `gray_filter` says that the area is that behind the gray filter. What is `weighted` is for
    events weighted by ``W_MOM``. With an `epoch`, the built-in area and Moments μ are those of one
    detector at one date, and otherwise the mean of the three in January 2024. For
    events that all have one weight, `always_weighted` says which responses they were drawn with.
    """

    recon: str = "mom"
    area_curve: Curve | None = None
    mu_curve: Curve | None = None
    weighted_mu_curve: Curve | None = None
    vignetting_table: Vignetting | None = None
    rmf: Rmf | None = None
    weighted_area_curve: Curve | None = None
    files: dict[str, str] = field(default_factory=dict)
    gray_filter: bool = False
    weighted_rmf: Rmf | None = None
    epoch: Epoch | None = None
    summed_area_curve: Curve | None = None
    always_weighted: bool | None = None

    @property
    def names(self) -> dict[str, str | None]:
        """Where each response came from."""
        dated = f"{BUILT_IN}, {self.epoch}" if self.epoch else BUILT_IN
        built_in = {
            "area": dated + ", gray filter" * self.gray_filter,
            "mu": dated if self.recon == "mom" else BUILT_IN,
            "vignetting": BUILT_IN if self.vignetting_table else None,
            "rmf": BUILT_IN if self.rmf else None,
        }
        return built_in | self.files

    def area(self, energy: ArrayLike, weighted: bool = False) -> np.ndarray:
        """On-axis effective area in cm²; `weighted` asks for that of ``W_MOM``, in NEFF."""
        if not self._is_weighted(weighted):
            return self._plain_area(energy)
        if self.weighted_area_curve:
            return self.weighted_area_curve(energy)
        share = self._factor("area_weighted", energy) / self._factor("area", energy)
        return self._plain_area(energy) * neff_share(energy) * share

    def acceptance(self, energy: ArrayLike, weighted: bool = False) -> np.ndarray:
        """The sum of the events' weights for one photon per cm²: the area times their mean."""
        if not weighted or self.always_weighted is not None:
            return self.area(energy)
        if self.summed_area_curve:
            return self.summed_area_curve(energy)
        return self.area(energy) * _MEAN_WEIGHT(energy)

    def _is_weighted(self, asked: bool) -> bool:
        return asked if self.always_weighted is None else self.always_weighted

    def _plain_area(self, energy: ArrayLike) -> np.ndarray:
        if self.area_curve:
            return self.area_curve(energy)
        area = effective_area(np.asarray(energy)) * self._factor("area", energy)
        return area * gray_transmission(energy) if self.gray_filter else area

    def mu(self, energy: ArrayLike, weighted: bool = False) -> np.ndarray:
        """Modulation factor; `weighted` is for events weighted by ``W_MOM``."""
        weighted = self._is_weighted(weighted)
        if curve := self.weighted_mu_curve if weighted else self.mu_curve:
            return curve(energy)
        mu = modulation_factor(np.asarray(energy), self.recon, weighted=weighted)
        return (
            mu * self._factor("mu" + "_weighted" * weighted, energy) if self.recon == "mom" else mu
        )

    def _factor(self, kind: str, energy: ArrayLike) -> np.ndarray | float:
        return self.epoch.factor(kind, energy) if self.epoch else 1.0

    def vignetting(self, theta: ArrayLike, energy: ArrayLike) -> np.ndarray:
        """Relative area at `theta` arcsec from the axis. The arguments broadcast."""
        if self.vignetting_table is None:
            return np.ones(np.broadcast_shapes(np.shape(theta), np.shape(energy)))
        return self.vignetting_table(theta, energy)

    def __repr__(self) -> str:
        return f"Responses({self.names})"


def _columns(path: Path, *wanted: str) -> tuple[list[np.ndarray], Table]:
    """Energy bins in keV, then the `wanted` columns ("A|B" for either), and their table."""
    choices = [names.split("|") for names in ("ENERG_LO", "ENERG_HI", *wanted)]
    with open_fits(path) as hdus:
        for index, hdu in enumerate(hdus):
            table = Table(path, index, hdu.header)
            found = [next(filter(table.has, names), "") for names in choices]
            if all(found) and table.rows:
                low, high, *rest = (np.asarray(hdu.data.field(table.columns[n] - 1)) for n in found)
                per_kev = 1000 if table.unit("ENERG_LO") == "ev" else 1
                return [native(low, float) / per_kev, native(high, float) / per_kev, *rest], table
    raise InputError(
        f"{path} has no table of ENERG_LO, ENERG_HI and {wanted[-1].split('|')[0]}: give a "
        "response file"
    )


def _check(path: Path, energy: np.ndarray, values: np.ndarray) -> None:
    if not (np.all(np.diff(energy) > 0) and np.isfinite(values).all() and values.max() > 0):
        raise InputError(f"{path} holds NaN, only zeros or unsorted energies: make it again")


def read_curve(path: Path) -> Curve:
    """An ARF, MRF or modulation-factor file of any mission."""
    (low, high, value), _ = _columns(path, "SPECRESP|MODFRESP")
    curve = Curve((low + high).ravel() / 2, native(value, float).ravel())
    _check(path, *curve)
    return curve


def read_vignetting(path: Path) -> Vignetting:
    """A table of angles by energies. One that has azimuths too is averaged over them."""
    (low, high, theta, value), table = _columns(path, "THETA", "VIGNETTING|VIGNET")
    arcsec = {"deg": 3600, "arcsec": 1}.get(table.unit("THETA"), 60)
    energy, theta = (low + high).ravel() / 2, native(theta, float).ravel() * arcsec
    if value.size % (theta.size * energy.size) or np.any(np.diff(theta) <= 0):
        raise InputError(f"{path} is not one array of angles by energies: give IXPE's vignetting")
    value = native(value, float)
    if value.shape[-2:] == (energy.size, theta.size) and energy.size != theta.size:
        value = np.swapaxes(value, -1, -2)
    _check(path, energy, value)
    return Vignetting(theta, energy, value.reshape(-1, theta.size, energy.size).mean(0))


def read_rmf(path: Path) -> Rmf:
    """A redistribution matrix, whole or in OGIP's groups of channels."""
    (low, high, *rows), table = _columns(path, "N_GRP", "F_CHAN", "N_CHAN", "MATRIX")
    if table.header.get("DETCHANS", CHANNELS) != CHANNELS:
        raise InputError(f"{path} does not have IXPE's {CHANNELS} channels: give IXPE's RMF")
    origin = table.header.get(f"TLMIN{table.columns['F_CHAN']}", 0)
    matrix = np.zeros((len(low), CHANNELS))
    for row, groups, firsts, counts, values in zip(matrix, *rows, strict=True):
        spans = zip(np.ravel(firsts)[:groups] - origin, np.ravel(counts)[:groups], strict=True)
        channels = np.concatenate([np.arange(0), *(np.arange(a, a + n) for a, n in spans)])
        if channels.size > np.size(values) or np.any((channels < 0) | (channels >= CHANNELS)):
            raise InputError(f"{path} has groups outside its channels: make it again")
        row[channels] = np.ravel(values)[: channels.size]
    _check(path, low, matrix)
    if matrix.sum(1).max() > _MOST_CHANCE:
        raise InputError(f"{path} holds the effective area too, as an RSP does: give the RMF alone")
    return Rmf((low + high) / 2, high - low, matrix)
