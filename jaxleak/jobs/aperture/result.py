"""A table of polarizations, with a row for each region, band and bin."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float

from jaxleak.io.products import Product, write_product
from jaxleak.io.text_files import write_text_table
from jaxleak.output import PathLike
from jaxleak.summary import format_summary, plain

if TYPE_CHECKING:
    from astropy.table import Table

VERSION = 4
_MEASURED = [f"{name}{end}" for name in ("q", "u", "pd", "pa") for end in ("", "_err")]
_MAIN = ["low", "high", "counts", *_MEASURED, "significance", "significance_stat"]
_MAIN += ["mdp99", "pd_upper99"]
_LEAKAGE = ["q_raw", "u_raw", "q_leak", "u_leak", "q_sys", "u_sys", "leakage_left"]
_BIN = ["phase_low", "phase_high", "time_low", "time_high"]
_UNITS = {"low": "keV", "high": "keV", "energy": "keV", "pa": "deg", "pa_err": "deg"}
_UNITS |= {"time_low": "s", "time_high": "s", "rate": "ct/s"}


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
        observations: If there are several, the same columns for each alone, with its `obs_id`.
            The rows run through observations, regions, bands and phases, and have no time bins.
        constancy: For each region (`name`), a test of whether q and u are constant `over` each of
            time, phase, band and observation in which it has several `rows`: `chi2`, `dof`,
            `p_value`, and `significance` in Gaussian σ.
    """

    table: dict[str, np.ndarray]
    converged: bool
    provenance: dict[str, Any]
    covariance: Float[np.ndarray, "rows regions 2 2"] | None = None
    misfit: float | None = None
    observations: dict[str, np.ndarray] | None = None
    constancy: list[dict[str, Any]] = field(default_factory=list)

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
            summary["bands"] = _rows(self.table, _MAIN + _LEAKAGE)
        summary["rows"] = _rows(self.table, self.table)
        summary["observations"] = _rows(self.observations or {}, self.observations or {})
        return plain(summary | {"constancy": self.constancy})

    def brief(self) -> dict[str, Any]:
        """The summary for a terminal: the main columns, and those of the leakage apart."""
        place = ["region"] * (len(set(self.table.get("region", ()))) > 1) + _BIN
        brief = self._headline
        brief["bands" if self._by_band else "rows"] = _rows(self.table, place + _MAIN)
        if self.provenance["leakage"]:
            names = [*place, "low", "high", *_LEAKAGE]
            brief["leakage"] = [
                {key: round(v, 5) + 0.0 if key in _LEAKAGE else v for key, v in row.items()}
                for row in _rows(self.table, names)
            ]
        brief["observations"] = _rows(self.observations or {}, ["obs_id", *place, *_MAIN])
        return plain(brief | {"constancy": self.constancy})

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
        if Path(path).suffix.lower() in (".csv", ".ecsv"):
            table = self.to_table()
            table.meta |= {"product": "aperture", "version": VERSION}
            if self.observations:
                table.meta["observations"] = self.summary()["observations"]
            write_text_table(path, table, overwrite)
            return
        tables = {"POLARIZATION": self.table, "OBSERVATIONS": self.observations}
        write_product(
            path,
            "aperture",
            VERSION,
            tables=tables,
            arrays={"COVARIANCE": self.covariance},
            units={
                f"{name}.{key}": _UNITS[key]
                for name, table in tables.items()
                for key in table or ()
                if key in _UNITS
            },
            meta=self._meta,
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        return cls(
            product.tables["POLARIZATION"],
            **product.meta,
            covariance=product.arrays.get("COVARIANCE"),
            observations=product.tables.get("OBSERVATIONS"),
        )

    @property
    def _headline(self) -> dict[str, Any]:
        removed = self.provenance["leakage"]
        return {"converged": self.converged, "misfit": self.misfit, "leakage_removed": removed}

    @property
    def _meta(self) -> dict[str, Any]:
        names = "converged", "misfit", "constancy", "provenance"
        return {name: getattr(self, name) for name in names}

    @property
    def _by_band(self) -> bool:
        return len(set(self.table["low"])) == len(self.q) and not self.table.keys() & _BIN

    def __repr__(self) -> str:
        return format_summary(self.brief(), "Aperture polarimetry")


def _rows(table: dict[str, np.ndarray], names: Iterable[str]) -> list[dict[str, Any]]:
    columns = {name: table[name].tolist() for name in names if name in table}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
