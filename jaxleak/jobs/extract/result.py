"""The result of an extraction: q and u maps, their errors, and what follows from them."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.infer.devices import is_writer
from jaxleak.infer.ellipses import Ellipse, within_unit_disc
from jaxleak.jobs.extract.uncertainty import Errors
from jaxleak.model.grid import Grid
from jaxleak.summary import format_summary, plain

if TYPE_CHECKING:
    from jaxleak.io.products import Product
    from jaxleak.io.sky import SkyGrid

VERSION = 1
TABLES = ("detectors", "segments", "point_sources")

Map = Float[np.ndarray, "y x"]


@dataclass(frozen=True, eq=False, repr=False)
class Extraction:
    """A source's own polarization, free of leakage and PSF, and already divided by μ.

    Errors are those of the posterior, so they include what the smoothing hides. Neighbouring
    pixels are correlated: average with `mean_polarization` or `sample`, never by hand.

    Attributes:
        q: Q/I in each pixel.
        u: U/I.
        q_err: One standard deviation of q.
        u_err: Likewise.
        qu_cov: The covariance of q and u in each pixel.
        intensity: The share of the image's flux in each pixel.
        resolution: The FWHM, in arcsec, of the finest structure that is recovered there.
        residuals: Observed less predicted Q and U of each segment, in σ.
        mismatch: Observed less predicted counts of all segments together, in σ.
        chi2: Per pixel and Stokes parameter, over the pixels that hold 80% of the flux.
        converged: Whether the fit and the choice of weight both did.
        status: How the fit ended, in words.
        history: The loss after each evaluation.
        prior: The prior's name, or ``"paper"`` for that method.
        prior_weight: The prior's weight, as given or as chosen.
        length: The correlation length in arcsec, where the prior has one.
        systematic: The error of Q/I and U/I in each pixel that was added to the noise. `chi2` and
            `residuals` leave it out.
        point_sources: One row for each: position, share of the flux, and polarization.
        detectors: One row for each, or for each response that `extract` was given.
        segments: For an observation, each segment's offset, blur, flux and background.
        pixel: In arcsec.
        sky: Where the maps lie, if they come from an observation.
        provenance: Files, cuts and settings.
    """

    q: Map
    u: Map
    q_err: Map
    u_err: Map
    qu_cov: Map
    intensity: Map
    resolution: Map
    residuals: Float[np.ndarray, "segments 2 ny nx"]
    mismatch: Float[np.ndarray, "ny nx"]
    chi2: float
    converged: bool
    status: str
    history: np.ndarray
    prior: str
    prior_weight: float
    length: float | None
    systematic: float
    point_sources: list[dict[str, Any]]
    detectors: list[dict[str, Any]]
    pixel: float
    _errors: Errors
    segments: list[dict[str, Any]] = field(default_factory=list)
    sky: SkyGrid | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    _net: dict[str, float] = field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        return Grid(self.q.shape, self.pixel)  # type: ignore[arg-type]

    @property
    def _ellipse(self) -> Ellipse:
        return Ellipse(self.q, self.u, self.q_err, self.u_err, self.qu_cov)

    @property
    def degree(self) -> Map:
        """The polarization degree, as a fraction; never above 1."""
        return self._ellipse.degree

    @property
    def degree_err(self) -> Map:
        return self._ellipse.degree_err

    @property
    def degree_debiased(self) -> Map:
        """The degree less its noise bias (Plaszczynski et al. 2014)."""
        return self._ellipse.degree_debiased

    @property
    def angle(self) -> Map:
        """The electric vector's angle, in radians from north through east, within ±π/2."""
        return self._ellipse.angle

    @property
    def angle_err(self) -> Map:
        return self._ellipse.angle_err

    @property
    def significance(self) -> Map:
        """How far (q, u) is from zero, as the two-sided Gaussian σ of the same probability."""
        return self._ellipse.significance

    def sample(self, samples: int = 100, seed: int = 0) -> Float[np.ndarray, "samples 2 y x"]:
        """Posterior draws of the q and u maps. They are Gaussian, so a degree may exceed 1."""
        draws = self._errors.draws(samples, seed)
        maps = [centre_of(self._errors.maps(draw), self.q.shape) for draw in draws]
        return np.reshape(maps, (-1, 2, *self.q.shape))

    def mean_polarization(self, region: Any = None) -> dict[str, float]:
        """The flux-weighted polarization in `region`, with errors that honour the correlations.

        `region` is a boolean map, a `Region` or a region file; by default, the whole map. The
        keys are ``q u q_err u_err qu_cov pd pd_err pa pa_err significance``, with pa in degrees.
        """
        weights = np.zeros_like(self._errors.intensity)
        centre_of(weights, self.q.shape)[:] = self.intensity * self._mask(region)
        if not weights.any():
            raise InputError("the region holds none of the image's flux: move or widen it")
        return Ellipse.of(*self._errors.mean(weights / weights.sum())).row()

    def _mask(self, region: Any) -> np.ndarray:
        if region is None:
            return np.ones(self.q.shape, bool)
        if hasattr(region, "shape"):
            if region.shape != self.q.shape or region.dtype != bool:
                raise InputError(f"the region must be a boolean map of shape {self.q.shape}")
            return np.asarray(region)
        if self.sky is None:
            raise InputError("these maps have no place on the sky: give a boolean map as region")
        from jaxleak.io.regions.region import as_region

        return as_region(region).contains_offsets(*self.grid.coordinates(), self.sky.center)

    def summary(self) -> dict[str, Any]:
        """What ``jaxleak extract --json`` prints. `resolution` is the flux-weighted median."""
        order = np.argsort(self.resolution, axis=None)
        flux = self.intensity.ravel()[order].cumsum()
        names = "converged", "status", "chi2", "prior", "prior_weight", "length", "systematic"
        summary = {name: getattr(self, name) for name in names} | {"steps": len(self.history)}
        summary["resolution"] = self.resolution.ravel()[order[np.searchsorted(flux, flux[-1] / 2)]]
        return plain(summary | self._net | {name: getattr(self, name) for name in TABLES})

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a FITS product, which `jaxleak.load` reads back whole.

        Of several processes, only the first writes.
        """
        from jaxleak.jobs.extract.files import write_extraction

        if is_writer():
            write_extraction(self, path, overwrite)

    @classmethod
    def from_product(cls, product: Product) -> Extraction:
        from jaxleak.jobs.extract.files import read_extraction

        return read_extraction(product)

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Extraction")


def centre_of(maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A view of the central `shape` pixels."""
    y, x = ((old - new) // 2 for old, new in zip(maps.shape[-2:], shape, strict=True))
    return maps[..., y : y + shape[0], x : x + shape[1]]


def measured_maps(
    errors: Errors, covariance: np.ndarray, shape: tuple[int, ...], pixel: float
) -> dict[str, Any]:
    """The maps of an `Extraction`, cut to `shape`."""
    posterior, (sy, sx) = errors.posterior, errors.intensity.shape
    maps = Ellipse.of(within_unit_disc(errors.maps(errors.source)), covariance)._asdict()
    maps["intensity"] = errors.intensity
    maps["resolution"] = pixel * posterior.information.resolution(posterior.power)[:sy, :sx]
    return {name: centre_of(values, shape).copy() for name, values in maps.items()}


def point_row(place: tuple[float, float], share: float, ellipse: Ellipse) -> dict[str, Any]:
    """One entry of `Extraction.point_sources`."""
    found = {k: v for k, v in ellipse.row().items() if not math.isnan(v)}
    return {"west": place[0], "north": place[1], "share": share} | found
