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

    The table has these columns:

    - `region`, `low` and `high` (keV), and with bins `phase_low`, `phase_high`, `time_low` and
      `time_high` (s) say what the row holds.
    - `counts` are the events in the aperture, `background` is the background among them, and `rate`
      is the net counts per live second.
    - `q`, `u`, `pd` and `pa` (degrees) are free of background and leakage. Each has a 1σ
      statistical error in ``_err``, and `qu_cov` is the covariance. `pd` is not debiased.
    - `significance` is in Gaussian σ. Below 3σ, `pd_upper99` is the 99% upper limit on the degree,
      for flat priors on degree and angle. Both include the systematic error, which
      `significance_stat`, `pd_upper99_stat` and `mdp99` leave out.
    - `q_raw` and `u_raw` still contain the leakage. `q_leak` and `u_leak` are the leakage that was
      removed, and `q_sys` and `u_sys` its systematic errors. The model also allows for the spread
      of measured energies, so `q` differs from ``q_raw − q_leak`` by a percent or two. Aligned
      rows with an image are also corrected for the PSF's mixing, as are unmixed rows, so there
      the difference can be large.
    - From the counts alone, `leakage_left` is the share of the leakage, over all bands, that was
      too faint to measure.
    - `stokes_i`, `stokes_q`, `stokes_u`, `w2`, `mu` and `energy` are PCUBE's ``I Q U W2 MU
      E_MEAN``, without the background. So I = Σ w and Q = Σ w q/μ(E), where w = 1/area(E) at the
      measured energy.

    Attributes:
        table: The columns, by name.
        converged: Whether the fit of the source model converged.
        provenance: The files, cuts, regions and settings.
        covariance: For unmixed regions, the covariance of each row's (q, u) with those of every
            region in the same band and bin.
        misfit: The goodness of fit of the source model, in Gaussian σ. It is None if no model was
            fitted, from the counts alone, and in a file of release 0.2.0 or earlier.
        observations: For several observations, the same columns for each alone, with its `obs_id`.
            The rows run through observations, regions, bands and phases, and have no time bins.
        constancy: For each region (`name`), a test of whether q and u are constant `over` each of
            time, phase, band and observation in which it has several measured `rows`. It gives
            `chi2` about the weighted mean, `dof`, `p_value`, and `significance` in two-sided
            Gaussian σ, and allows for the systematic error of the leakage.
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
        """Each row's Q/I, divided by μ and free of background and leakage."""
        return self.table["q"]

    @property
    def u(self) -> np.ndarray:
        """Each row's U/I, divided by μ and free of background and leakage."""
        return self.table["u"]

    @property
    def q_err(self) -> np.ndarray:
        """The 1σ statistical errors of `q`."""
        return self.table["q_err"]

    @property
    def u_err(self) -> np.ndarray:
        """The 1σ statistical errors of `u`."""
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
        unmixed = bool(self.provenance.get("unmix"))
        place = ["region"] * (unmixed or len(set(self.table.get("region", ()))) > 1) + _BIN
        brief = self._headline | ({"unmixed": True} if unmixed else {})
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
        """Write the table as ``.ecsv`` or ``.csv``; or else as FITS, which `load` reads.

        A CSV file holds only the rows, without `observations` and `constancy`.
        """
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
