"""The result of `compare_psfs`, and its FITS product."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxleak.io.products import Product, write_product
from jaxleak.io.sky import SkyGrid
from jaxleak.output import PathLike
from jaxleak.summary import as_table, format_summary

VERSION = 2


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """How well each PSF fits each detector.

    Attributes:
        sky: The grid of the maps on the sky.
        psfs: The PSFs' names.
        du: The detectors' numbers.
        rows: A row for each PSF and detector. `cash` is the Poisson deviance of the whole map, and
            `delta_cash` is its excess over that of the best PSF.
        mismatch: The observed minus the predicted counts in σ, with shape (psfs, du, ny, nx).
        converged: Whether every fit converged.
        provenance: The files and cuts, and each PSF's settings and checksums.
        misfit: The goodness of fit with the best PSF, in Gaussian σ. It is None in a file of format
            version 1.
    """

    sky: SkyGrid
    psfs: tuple[str, ...]
    du: tuple[int, ...]
    rows: list[dict[str, Any]]
    mismatch: np.ndarray
    converged: bool
    provenance: dict[str, Any]
    misfit: float | None = None

    @property
    def best(self) -> str:
        """The PSF of the lowest Cash statistic, summed over the detectors."""
        return min(self.psfs, key=lambda psf: sum(r["cash"] for r in self.rows if r["psf"] == psf))

    def summary(self) -> dict[str, Any]:
        """The best PSF, its goodness of fit, and the `rows`, as a dictionary."""
        return {
            "converged": self.converged,
            "best": self.best,
            "misfit": self.misfit,
            "rows": self.rows,
        }

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the table and the maps of mismatch as a FITS product."""
        write_product(
            path,
            "comparison",
            VERSION,
            images={"I_MISMATCH": self.mismatch},
            tables={"ROWS": as_table(self.rows)},
            units={"ROWS.blur": "arcsec", "ROWS.roll": "deg"},
            meta={"provenance": self.provenance, "summary": self.summary()},
            sky=self.sky,
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        summary, provenance = product.meta["summary"], product.meta["provenance"]
        rows, mismatch = summary["rows"], product.images["I_MISMATCH"]
        psfs, du = (tuple(dict.fromkeys(row[key] for row in rows)) for key in ("psf", "du"))
        assert product.sky is not None
        return cls(
            product.sky,
            psfs,
            du,
            rows,
            mismatch,
            summary["converged"],
            provenance,
            summary.get("misfit"),
        )

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Comparison")
