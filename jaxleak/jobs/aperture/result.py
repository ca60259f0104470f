"""A table of polarizations, with a row for each region, band and bin."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float

from jaxleak.io.products import Product, write_product
from jaxleak.output import PathLike, atomic_file
from jaxleak.summary import format_summary, plain

if TYPE_CHECKING:
    from astropy.table import Table

VERSION = 3
_MEASURED = [f"{name}{end}" for name in ("q", "u", "pd", "pa") for end in ("", "_err")]
_MAIN = ["low", "high", "counts", *_MEASURED, "significance", "significance_stat"]
_MAIN += ["mdp99", "pd_upper99"]
_LEAKAGE = ["q_raw", "u_raw", "q_leak", "u_leak", "q_sys", "u_sys", "leakage_left"]
_BIN = ["phase_low", "phase_high", "time_low", "time_high"]
_UNITS = {"low": "keV", "high": "keV", "energy": "keV", "pa": "deg", "pa_err": "deg"}
_UNITS |= {"time_low": "s", "time_high": "s", "rate": "ct/s"}
_TEXT = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv"}


@dataclass(frozen=True, eq=False, repr=False)
class ApertureMeasurement:
    """The polarization inside apertures. The rows run through regions, then bands, then bins.

    Attributes:
        table: The columns. `region`; `low` and `high` (keV); the bin's `phase_low`, `phase_high`,
            `time_low` and `time_high`, if there are bins; `counts`, the `background` among them
            and the net `rate`; `q`, `u`, `pd` and `pa` (degrees) with their errors, `qu_cov`,
            `significance` and `mdp99`; below 3σ, the upper limit `pd_upper99`; `significance_stat`
            and `pd_upper99_stat`, which leave out the systematic error; `q_raw` and `u_raw`,
            with the leakage left in; `q_leak` and `u_leak`, the leakage that was removed, and its
            systematic errors `q_sys` and `u_sys`; and PCUBE's `energy`, `mu`, `w2` and sums
            `stokes_i`, `stokes_q` and `stokes_u`, less the background. From the counts alone,
            `leakage_left` is the share of the leakage that was too faint to measure.
        converged: Whether the fit of the source's position converged.
        provenance: Files, cuts, regions and settings.
        covariance: If the regions were unmixed, that of each row's (q, u) with those of every
            region in the same band and bin.
        misfit: How far the data contradict the fitted model, in Gaussian σ. It is None if no model
            was fitted, from the counts alone, and in a file of 0.2.0 or earlier.
    """

    table: dict[str, np.ndarray]
    converged: bool
    provenance: dict[str, Any]
    covariance: Float[np.ndarray, "rows regions 2 2"] | None = None
    misfit: float | None = None

    @property
    def q(self) -> np.ndarray:
        return self.table["q"]

    @property
    def u(self) -> np.ndarray:
        return self.table["u"]

    @property
    def q_err(self) -> np.ndarray:
        return self.table["q_err"]

    @property
    def u_err(self) -> np.ndarray:
        return self.table["u_err"]

    def summary(self) -> dict[str, Any]:
        """`rows` holds every column. With one region and no bins, `bands` holds the main ones."""
        summary = self._headline
        if self._by_band:
            summary["bands"] = self._rows(_MAIN + _LEAKAGE)
        return plain(summary | {"rows": self._rows(list(self.table))})

    def brief(self) -> dict[str, Any]:
        """The summary for a terminal: the main columns, and those of the leakage apart."""
        place = ["region"] * (len(set(self.table.get("region", ()))) > 1) + _BIN
        brief = self._headline
        brief["bands" if self._by_band else "rows"] = self._rows(place + _MAIN)
        if self.provenance["leakage"]:
            names = [*place, "low", "high", *_LEAKAGE]
            brief["leakage"] = [
                {key: round(v, 5) + 0.0 if key in _LEAKAGE else v for key, v in row.items()}
                for row in self._rows(names)
            ]
        return plain(brief)

    def to_table(self) -> Table:
        """The rows as an astropy table with units. Its `meta` holds the provenance."""
        from astropy.table import Table

        units = {name: unit for name, unit in _UNITS.items() if name in self.table}
        table = Table(self.table, units=units, meta=self._meta)
        if self.covariance is not None:
            table["covariance"] = self.covariance
        return table

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the table as ``.ecsv`` or ``.csv``; or else as FITS, which `load` reads."""
        if form := _TEXT.get(Path(path).suffix.lower()):
            table = self.to_table()
            table.meta |= {"product": "aperture", "version": VERSION}
            with atomic_file(path, overwrite) as scratch:
                (table[list(self.table)] if form == "ascii.csv" else table).write(
                    scratch, format=form
                )
            return
        write_product(
            path,
            "aperture",
            VERSION,
            tables={"POLARIZATION": self.table},
            arrays={"COVARIANCE": self.covariance},
            units={f"POLARIZATION.{name}": _UNITS[name] for name in self.table if name in _UNITS},
            meta=self._meta,
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        covariance = product.arrays.get("COVARIANCE")
        return cls(product.tables["POLARIZATION"], **product.meta, covariance=covariance)

    @property
    def _headline(self) -> dict[str, Any]:
        removed = self.provenance["leakage"]
        return {"converged": self.converged, "misfit": self.misfit, "leakage_removed": removed}

    @property
    def _meta(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("converged", "misfit", "provenance")}

    @property
    def _by_band(self) -> bool:
        return len(set(self.table["low"])) == len(self.q) and not self.table.keys() & _BIN

    def _rows(self, names: list[str]) -> list[dict[str, Any]]:
        columns = {name: self.table[name].tolist() for name in names if name in self.table}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def __repr__(self) -> str:
        return format_summary(self.brief(), "Aperture polarimetry")
