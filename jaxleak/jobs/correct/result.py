"""The result of `correct_leakage`, and its FITS product."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.errors import InputError
from jaxleak.infer.maps import Map, brightest, deviance, ratio, significance
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.maps.pmap import write_pmap
from jaxleak.io.products import Product, write_product
from jaxleak.io.sky import SkyGrid
from jaxleak.output import PathLike, atomic_folder
from jaxleak.summary import as_table, format_summary

VERSION = 1

_PLANES = {
    "observed": ("I_OBS", "Q_OBS", "U_OBS"),
    "model": ("I_MODEL", "Q_MODEL", "U_MODEL"),
    "leakage": ("Q_LEAK", "U_LEAK"),
}
_MEANS = ("modulation", "mu", "energy")
_ERRORS = ("I_ERR", "Q_ERR", "U_ERR")


class CorrectedMaps(NamedTuple):
    """The maps of one detector, or of their sum.

    Attributes:
        observed: The event sums I, Q and U.
        model: Their expected values, with leakage and the fitted net polarization.
        leakage: The expected Q and U of the same source if it were unpolarized.
        error: The standard deviations of `observed`, and so of `corrected`.
        counts: The number of events.
        expected_counts: Its expected value.
        full: The Q that the observed I would give if it all had q = 1: μ I, for plain counts.
    """

    observed: Float[np.ndarray, "3 ny nx"]
    model: Float[np.ndarray, "3 ny nx"]
    leakage: Float[np.ndarray, "2 ny nx"]
    error: Float[np.ndarray, "3 ny nx"]
    counts: Map
    expected_counts: Map
    full: Map

    @property
    def corrected(self) -> Float[np.ndarray, "2 ny nx"]:
        """The sums Q and U, less the leakage."""
        return self.observed[1:] - self.leakage

    @property
    def normalized(self) -> Float[np.ndarray, "2 ny nx"]:
        """Corrected q and u, divided by μ, background included. NaN in empty pixels."""
        return ratio(self.corrected, self.full, np.nan)

    @property
    def normalized_error(self) -> Float[np.ndarray, "2 ny nx"]:
        """The standard deviations of `normalized`, given the counts."""
        mean = ratio(self.model[1:], self.expected_counts)
        variance = np.maximum(self.error[1:] ** 2 - self.counts * mean**2, self.error[1:] ** 2 / 2)
        return ratio(np.sqrt(variance), self.full, np.nan)

    @property
    def significance_before(self) -> Map:
        """Of the observed polarization in each pixel, in Gaussian σ."""
        return significance(self.observed[1:], self.error[1] ** 2)

    @property
    def significance_after(self) -> Map:
        """Of the corrected polarization in each pixel, in Gaussian σ."""
        return significance(self.corrected, self.error[1] ** 2)

    @property
    def mask(self) -> Bool[np.ndarray, "ny nx"]:
        """The brightest pixels, which hold 80% of the expected counts."""
        return np.asarray(brightest(self.expected_counts))


@dataclass(frozen=True, eq=False, repr=False)
class Correction:
    """Observed, predicted and corrected maps. The arrays run over the detectors `du`.

    Attributes:
        observed: As in `CorrectedMaps`, like `model`, `leakage`, `counts` and `expected_counts`.
        variance: Of `observed`.
        modulation: The Q/I that a source with q = 1 would give: its mean μ, for plain counts.
        mu: The source's mean μ, weighted as I is; and `energy` its mean energy in keV.
        provenance: Files, cuts, settings and the PSFs' checksums.
    """

    sky: SkyGrid
    du: tuple[int, ...]
    observed: Float[np.ndarray, "du 3 ny nx"]
    model: Float[np.ndarray, "du 3 ny nx"]
    leakage: Float[np.ndarray, "du 2 ny nx"]
    variance: Float[np.ndarray, "du 3 ny nx"]
    counts: Float[np.ndarray, "du ny nx"]
    expected_counts: Float[np.ndarray, "du ny nx"]
    modulation: Float[np.ndarray, " du"]
    mu: Float[np.ndarray, " du"]
    energy: Float[np.ndarray, " du"]
    _summary: dict[str, Any]
    provenance: dict[str, Any]

    @property
    def converged(self) -> bool:
        return self._summary["converged"]

    @property
    def q(self) -> float:
        """The source's net Q/I, divided by μ and free of background."""
        return self._summary["q"]

    @property
    def u(self) -> float:
        return self._summary["u"]

    @property
    def q_err(self) -> float:
        return self._summary["q_err"]

    @property
    def u_err(self) -> float:
        return self._summary["u_err"]

    @property
    def unit(self) -> str:
        """What the sums count."""
        return "counts" if self.provenance["weights"] == "none" else "weighted counts"

    def maps(self, du: int | None = None) -> CorrectedMaps:
        """The maps of detector `du`, or by default of all together."""
        if du is not None and du not in self.du:
            raise InputError(f"the result has no detector {du!r}: choose from {self.du}")
        chosen = [index for index, own in enumerate(self.du) if du in (None, own)]
        full = self.observed[:, 0] * self.modulation[:, None, None]
        parts = self.observed, self.model, self.leakage, self.variance
        sums = CorrectedMaps(
            *(part[chosen].sum(0) for part in (*parts, self.counts, self.expected_counts, full))
        )
        return sums._replace(error=np.sqrt(sums.error))

    def summary(self) -> dict[str, Any]:
        """Net polarization, and each detector's position and χ². Angles are in degrees."""
        return dict(self._summary)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a FITS product: the sum of the detectors, and then each one as ``NAME_DU1``."""
        images, units = {}, {}
        for du in (None, *self.du):
            for name, (data, unit) in _extensions(self.maps(du)).items():
                name += f"_DU{du}" if du else ""
                images[name], units[name] = data, unit
        meta = {"summary": self._summary, **{name: getattr(self, name) for name in _MEANS}}
        write_product(
            path,
            "correction",
            VERSION,
            images=images,
            tables={
                name.upper(): as_table(self._summary[name]) for name in ("detectors", "segments")
            },
            units=units | _COLUMN_UNITS,
            meta={"provenance": self.provenance, **meta},
            sky=self.sky,
            overwrite=overwrite,
        )

    def save_pmap(self, folder: PathLike, overwrite: bool = False) -> list[Path]:
        """Write each detector's corrected maps as a PMAP file, which ixpeobssim's classes load."""
        names = [f"corrected_det{du}_pmap.fits" for du in self.du]
        with atomic_folder(folder, overwrite) as scratch:
            for index, name in enumerate(names):
                maps = self._detector(index)
                stokes = maps.stokes[0] - np.pad(self.leakage[index], ((1, 0), (0, 0), (0, 0)))
                write_pmap(scratch / name, maps, stokes=stokes)
        return [Path(folder) / name for name in names]

    def _detector(self, index: int) -> StokesMaps:
        """One detector's observed maps, as if all its events had the mean energy."""
        own, du = slice(index, index + 1), self.du[index]
        roll, *others = {row["roll"] for row in self._summary["segments"] if row["du"] == du}
        return StokesMaps(
            self.sky,
            (du,),
            (None if others or roll is None else math.radians(roll),),
            ("mom",),
            self.observed[own],
            self.counts[own],
            w2=self.variance[own, 1] / 2,
            w2_i=self.variance[own, 0],
            exposure=np.ones_like(self.counts[own]),
            energy=self.energy[own],
            spectrum=np.ones((1, 1)),
            mu=self.mu[None, own],
            i_weight=np.ones((1, 1)),
            qu_weight=(self.modulation / self.mu)[None, own],
            responses=(),
            band=tuple(self.provenance["band"]),
            weights=self.provenance["weights"],
            provenance=self.provenance,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        fit = product.meta["summary"]
        du = tuple(row["du"] for row in fit["detectors"])

        def planes(*names: str) -> np.ndarray:
            return np.array([[product.images[f"{name}_DU{d}"] for name in names] for d in du])

        assert product.sky is not None
        return cls(
            product.sky,
            du,
            **{name: planes(*names) for name, names in _PLANES.items()},
            variance=planes(*_ERRORS) ** 2,
            counts=planes("COUNTS")[:, 0],
            expected_counts=planes("COUNTS_MODEL")[:, 0],
            **{name: np.array(product.meta[name]) for name in _MEANS},
            _summary=fit,
            provenance=product.meta["provenance"],
        )

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Correction")


_COLUMN_UNITS = {
    f"{table}.{column}{suffix}": unit
    for table in ("DETECTORS", "SEGMENTS")
    for unit, columns in (("deg", "ra dec roll"), ("arcsec", "west north blur"))
    for column in columns.split()
    for suffix in ("", "_err")
}


def _extensions(maps: CorrectedMaps) -> dict[str, tuple[np.ndarray, str]]:
    sums = dict(zip(("Q_CORR", "U_CORR"), maps.corrected, strict=True))
    for attribute, names in (*_PLANES.items(), ("error", _ERRORS)):
        sums |= zip(names, getattr(maps, attribute), strict=True)
    sums |= {"COUNTS": maps.counts, "COUNTS_MODEL": maps.expected_counts}
    fractions = (*maps.normalized, *maps.normalized_error)
    pure = dict(zip(("QN", "UN", "QN_ERR", "UN_ERR"), fractions, strict=True))
    pure |= {
        "SIGNIF_OBS": maps.significance_before,
        "SIGNIF_CORR": maps.significance_after,
        "SIGNIF_RESID": significance((maps.observed - maps.model)[1:], maps.error[1] ** 2),
        "I_MISMATCH": np.asarray(deviance(maps.counts, maps.expected_counts)),
    }
    return {n: (a, "count") for n, a in sums.items()} | {n: (a, "") for n, a in pure.items()}
