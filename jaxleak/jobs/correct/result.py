"""The result of `correct_leakage`, and its FITS product."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxleak.errors import InputError
from jaxleak.field.padding import crop
from jaxleak.infer.maps import Map, brightest, deviance, ratio, significance
from jaxleak.io.folders import run_folder
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.maps.pmap import write_pmap
from jaxleak.io.products import Product, write_product
from jaxleak.io.sky import AngleLike, SkyGrid
from jaxleak.jobs.correct.coarse import CoarseMaps, NetMaps, coarse_maps
from jaxleak.output import PathLike
from jaxleak.summary import as_table, format_summary, plain

VERSION = 3

_PLANES = {
    "observed": ("I_OBS", "Q_OBS", "U_OBS"),
    "model": ("I_MODEL", "Q_MODEL", "U_MODEL"),
    "leakage": ("Q_LEAK", "U_LEAK"),
}
_MEANS = ("modulation", "mu", "energy")
_ERRORS = ("I_ERR", "Q_ERR", "U_ERR")
_BACKGROUND = ("I_BKG", "Q_BKG", "U_BKG")
_OF_DETECTOR = "q q_err u u_err q_leak u_leak q_sys u_sys".split()  # noqa: SIM905


class CorrectedMaps(NamedTuple):
    """The maps of one detector, or of the sum of all detectors, in (weighted) counts per pixel.

    Attributes:
        observed: The observed Stokes I, Q and U.
        model: Their expected values, with leakage and the fitted net polarization.
        leakage: The expected Q and U of the same source if it were unpolarized.
        error: The 1σ errors of I and of `corrected`, including the noise of the leakage.
        counts: The number of events.
        expected_counts: Its expected value. With no source model, these are the smoothed counts.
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
        """Stokes Q and U with the leakage subtracted."""
        return self.observed[1:] - self.leakage

    @property
    def normalized(self) -> Float[np.ndarray, "2 ny nx"]:
        """Corrected q and u, divided by μ, with the background. They are NaN in empty pixels."""
        return ratio(self.corrected, self.full, np.nan)

    @property
    def normalized_error(self) -> Float[np.ndarray, "2 ny nx"]:
        """The 1σ errors of `normalized`, given the counts."""
        mean = ratio(self.model[1:], self.expected_counts)
        variance = np.maximum(self.error[1:] ** 2 - self.counts * mean**2, self.error[1:] ** 2 / 2)
        return ratio(np.sqrt(variance), self.full, np.nan)

    @property
    def significance_before(self) -> Map:
        """The significance of the observed polarization in each pixel, in Gaussian σ."""
        return significance(self.observed[1:], self.error[1] ** 2)

    @property
    def significance_after(self) -> Map:
        """The significance of the corrected polarization in each pixel, in Gaussian σ."""
        return significance(self.corrected, self.error[1] ** 2)

    @property
    def mask(self) -> Bool[np.ndarray, "ny nx"]:
        """The brightest pixels, which hold 80% of the expected counts."""
        return brightest(self.expected_counts)


@dataclass(frozen=True, eq=False, repr=False)
class Correction:
    """Observed, predicted and corrected maps. The first axis of each array is the detector.

    `observed`, `model`, `leakage`, `counts` and `expected_counts` are as in `CorrectedMaps`.

    Attributes:
        sky: The grid of the maps on the sky.
        du: The detectors' numbers.
        variance: The variance of I, and of the corrected Q and U.
        modulation: The Q/I that a source with q = 1 would give: its mean μ, for plain counts.
        mu: The source's mean modulation factor μ, weighted as I is.
        energy: The source's mean energy in keV.
        provenance: The files, cuts and settings, and the PSFs' checksums.
        background: The background's I, Q and U. It is None in a file of release 0.1.0.
        systematic: The change of `leakage` if the scale a, or b, is larger by its 1σ error. It is
            None in a file of release 0.1.0.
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
    background: Float[np.ndarray, "du 3 ny nx"] | None = None
    systematic: Float[np.ndarray, "du 2 2 ny nx"] | None = None
    _background_err: Sequence[float] = ()

    @classmethod
    def of_segments(
        cls,
        maps: StokesMaps,
        sky: SkyGrid,
        added_variance: Float[ArrayLike, "n 2 ny nx"],
        background_err: Sequence[float | np.ndarray],
        summary: dict[str, Any],
        provenance: dict[str, Any],
        **planes: ArrayLike,
    ) -> Self:
        """From padded `planes` that run over segments, of which `sky` is kept.

        `background_err` is that of each detector's Q/I.
        """
        du = tuple(sorted(set(maps.du)))

        def by_detector(values: ArrayLike) -> np.ndarray:
            return np.array([np.asarray(values, float)[np.equal(maps.du, d)].sum(0) for d in du])

        def spectral_mean(top: np.ndarray) -> np.ndarray:
            parts = top, maps.i_weight
            return np.divide(*(by_detector((maps.spectrum * part).sum(1)) for part in parts))

        variance = maps.variance
        variance[:, 1:] += np.asarray(added_variance) * (maps.counts > 0)[:, None]
        planes |= {"observed": maps.stokes, "counts": maps.counts, "variance": variance}
        return cls(
            sky,
            du,
            **{name: by_detector(crop(values, sky.shape)) for name, values in planes.items()},
            modulation=spectral_mean(maps.mu * maps.qu_weight),
            mu=spectral_mean(maps.mu * maps.i_weight),
            energy=spectral_mean(maps.energy * maps.i_weight),
            _summary=plain(summary),
            provenance=plain(provenance),
            _background_err=plain(list(background_err)),
        )

    @property
    def converged(self) -> bool:
        """Whether the fit converged."""
        return self._summary["converged"]

    @property
    def misfit(self) -> float | None:
        """The goodness of fit in Gaussian σ. From the counts alone, it tests only Q and U.

        It is None in a file from before release 0.3.0.
        """
        return self._summary.get("misfit")

    @property
    def q(self) -> float:
        """The source's net Q/I, divided by μ and free of background."""
        return self._summary["q"]

    @property
    def u(self) -> float:
        """The source's net U/I, divided by μ and free of background."""
        return self._summary["u"]

    @property
    def q_err(self) -> float:
        """The 1σ statistical error of `q`."""
        return self._summary["q_err"]

    @property
    def u_err(self) -> float:
        """The 1σ statistical error of `u`."""
        return self._summary["u_err"]

    @property
    def unit(self) -> str:
        """The unit of Stokes I, Q and U: counts, or weighted counts."""
        return "counts" if self.provenance["weights"] == "none" else "weighted counts"

    def maps(self, du: int | None = None) -> CorrectedMaps:
        """The maps of detector `du`, or by default of all together."""
        chosen = self._chosen(du)
        full = self.observed[:, 0] * self.modulation[:, None, None]
        parts = self.observed, self.model, self.leakage, self.variance
        sums = CorrectedMaps(
            *(part[chosen].sum(0) for part in (*parts, self.counts, self.expected_counts, full))
        )
        return sums._replace(error=np.sqrt(sums.error))

    def coarse(
        self, scale: AngleLike | None = None, *, smooth: bool = False, du: int | None = None
    ) -> CoarseMaps:
        """Corrected q and u without the background, in square bins or smoothed, with no prior.

        Args:
            scale: The side of a bin, or the FWHM of the Gaussian, in arcsec. The default is the
                smallest at which half of the flux has an MDP of 10%. Only I decides this, so the
                choice adds no trials.
            smooth: Whether to smooth with a Gaussian and keep the pixels, in place of binning.
            du: The detector to use. By default, all are summed.
        """
        chosen, background = self._chosen(du), self.background
        if background is None:
            background = self._flat_background()
        net = self.observed - background - np.pad(self.leakage, ((0, 0), (1, 0), (0, 0), (0, 0)))
        errors = np.array(self._background_err or np.zeros(len(self.du)))
        maps = NetMaps(
            stokes=net[chosen].sum(0),
            full=(net[:, 0] * self.modulation[:, None, None])[chosen].sum(0),
            variance=self.variance[chosen].sum(0),
            leakage=self.leakage[chosen].sum(0),
            systematic=np.full((2, 2, *self.sky.shape), np.nan)
            if self.systematic is None
            else self.systematic[chosen].sum(0),
            background_err=(errors[:, None, None] * background[:, 0])[chosen],
            gross=self.observed[chosen, 0].sum(0),
        )
        provenance = self.provenance | {"du": [self.du[index] for index in chosen]}
        return coarse_maps(maps, self.sky, scale, smooth, provenance)

    def _chosen(self, du: int | None) -> list[int]:
        if du is not None and du not in self.du:
            raise InputError(f"the result has no detector {du!r}: choose from {self.du}")
        return [index for index, own in enumerate(self.du) if du in (None, own)]

    def _flat_background(self) -> np.ndarray:
        """That which 0.1.0 fitted, from the levels in its summary."""
        rows, weight = self._summary["segments"], self.observed[:, 0].sum() / self.counts.sum()
        levels = [sum(row["background"] for row in rows if row["du"] == du) for du in self.du]
        lit = self.expected_counts[:, None] > 0
        return weight * np.outer(levels, [1, 0, 0])[..., None, None] * lit

    def summary(self) -> dict[str, Any]:
        """The net polarization, and the tables that `correct_leakage` lists, as a dictionary."""
        return dict(self._summary)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a FITS product: the sum of the detectors, and then each one as ``NAME_DU1``."""
        images, units = {}, {}
        for du in (None, *self.du):
            extensions = _extensions(self.maps(du))
            if self.background is not None and self.systematic is not None:
                background, shifts = (
                    part[self._chosen(du)].sum(0) for part in (self.background, self.systematic)
                )
                planes = *background, *np.linalg.norm(shifts, axis=0)
                names = *_BACKGROUND, "Q_SYS", "U_SYS"
                extensions |= {n: (a, "count") for n, a in zip(names, planes, strict=True)}
            for name, (data, unit) in extensions.items():
                name += f"_DU{du}" if du else ""
                images[name], units[name] = data, unit
        meta = {"summary": self._summary, **{name: getattr(self, name) for name in _MEANS}}
        meta["background_err"] = self._background_err
        write_product(
            path,
            "correction",
            VERSION,
            images=images,
            arrays={"LEAK_SHIFTS": self.systematic},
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
        with run_folder(folder, overwrite, ["corrected_det[123]_pmap.fits"]) as scratch:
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
            background=planes(*_BACKGROUND) if "I_BKG" in product.images else None,
            systematic=product.arrays.get("LEAK_SHIFTS"),
            _background_err=product.meta.get("background_err", ()),
        )

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Correction")


def detector_row(
    du: int,
    segments: Sequence[Mapping[str, Any]],
    position: tuple[np.ndarray, np.ndarray],
    polarization: Mapping[str, float],
    goodness: Mapping[str, Any],
) -> dict[str, Any]:
    """One detector's row of the summary."""
    row = {"du": du, "counts": sum(one["counts"] for one in segments if one["du"] == du)}
    row |= {"ra": position[0], "dec": position[1]} | {k: polarization[k] for k in _OF_DETECTOR}
    return row | {name: value for name, value in goodness.items() if name != "pixels"}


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
        "I_MISMATCH": deviance(maps.counts, maps.expected_counts),
    }
    return {n: (a, "count") for n, a in sums.items()} | {n: (a, "") for n, a in pure.items()}
