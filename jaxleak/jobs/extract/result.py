"""The result of an extraction: q and u maps, their errors, and what follows from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.errors import InputError
from jaxleak.infer.devices import is_writer
from jaxleak.io.vectors import Vectors
from jaxleak.jobs.extract.beams import Beam, Map, PolarizationMaps, best_width, in_beam
from jaxleak.jobs.extract.earlier import migrated
from jaxleak.jobs.extract.files import Stored
from jaxleak.jobs.extract.means import RegionMean, region_mean
from jaxleak.jobs.extract.outline import outline
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.output import PathLike
from jaxleak.summary import as_table, format_summary, plain
from jaxleak.units import in_unit

if TYPE_CHECKING:
    from jaxleak.field.patterns import PatternLike
    from jaxleak.io.products import Product
    from jaxleak.io.regions.region import RegionLike
    from jaxleak.io.sky import CenterLike, SkyGrid

VERSION = 4

_VECTORS = 24  # across the source, at most
_TABLES = ("detectors", "segments", "point_sources", "knots", "pulse")
_FIT = ("converged", "status", "misfit", "chi2", "prior", "prior_weight", "length", "systematic")
_FACTS = (*_FIT, "pixel", "intensity_fitted", "pivot", *_TABLES)
_MAPS = {
    "QN": "q",
    "UN": "u",
    "QN_ERR": "q_err",
    "UN_ERR": "u_err",
    "QUN_COV": "qu_cov",
    "INTENSITY": "intensity",
    "RESOLUTION": "resolution",
    "RESIDUALS": "residuals",
    "I_MISMATCH": "mismatch",
}
_SLOPES = ("q_slope", "u_slope", "q_slope_err", "u_slope_err")
_BEAM_MAPS = {
    "QN_BEAM": "q",
    "UN_BEAM": "u",
    "QN_BEAM_ERR": "q_err",
    "UN_BEAM_ERR": "u_err",
    "QUN_BEAM_COV": "qu_cov",
    "PD_UPPER99": "upper_limit",
    "BEAM_SEARCHED": "searched",
}
_BEAM_DERIVED = {"SIGNIF_BEAM": "significance"}
_DERIVED = {
    "PD": "degree",
    "PD_ERR": "degree_err",
    "PD_DEBIASED": "degree_debiased",
    "SIGNIF": "significance",
}


@dataclass(frozen=True, eq=False, repr=False)
class Extraction(PolarizationMaps):
    """A source's own polarization, free of leakage and PSF, and already divided by μ.

    The errors are those of the posterior, so they include the structure that the PSF hides.
    Neighbouring pixels are correlated: average with `mean_polarization`, `with_beam` or `sample`,
    never by hand. No pixel has a degree above 1, but region means and draws may.

    Attributes:
        q: Q/I in each pixel.
        u: U/I in each pixel.
        q_err: The 1σ error of q. It comes from random draws, and is good to about 1.5%.
        u_err: The 1σ error of u.
        qu_cov: The covariance of q and u in each pixel.
        beam: The maps in a Gaussian beam, with their significance and upper limits. It is None if
            there are no errors, and in a file of an earlier format.
        q_slope: dq/dE per keV, if it was fitted.
        u_slope: du/dE per keV, if it was fitted.
        q_slope_err: The 1σ error of `q_slope`.
        u_slope_err: The 1σ error of `u_slope`.
        pivot: The energy in keV to which q and u refer, and at which they are least correlated with
            their slopes. It is None without slopes.
        intensity: The share of the image's flux in each pixel, as given or as fitted.
        intensity_fitted: Whether the image was fitted to the counts.
        resolution: The FWHM, in arcsec, of the finest structure that is recovered in each pixel.
        residuals: The observed minus the predicted Q and U of each detector and roll, in σ.
        mismatch: The observed minus the predicted counts of all detectors together, in σ.
        misfit: The goodness of fit of those two, in Gaussian σ. It is None for an extraction of
            arrays, and in a file from before release 0.3.0.
        chi2: χ² per pixel and Stokes parameter, over the pixels that hold 80% of the flux.
        converged: Whether the fit of the counts and the fit of the prior both converged.
        status: How the fit ended, in words.
        history: The loss after each evaluation.
        prior: The prior's name, or ``"paper"`` for that method.
        prior_weight: The prior's weight, as given or as fitted. For the default prior it is one
            over the mean variance of q.
        length: The correlation length in arcsec, where the prior has one. For the default prior it
            is the mean of its scales.
        systematic: The error of Q/I and U/I in each pixel that was added to the noise. `chi2` and
            `residuals` leave it out.
        point_sources: A row for each point source: position, share of the flux, and polarization.
        knots: A row for each compact feature whose polarization, in a beam of 15″, 30″ or 60″,
            differs from that in a beam three times as wide. `radius` is half the narrower FWHM, and
            `q_added` and `u_added` are the difference. The list does not change the maps.
        pulse: A row for each phase bin, with the pulsar's polarization and its `flux` in counts.
        detectors: A row for each detector or response, with its χ² and background polarization.
        segments: For an observation, the offset, blur, flux and background of each detector and
            roll.
        pixel: The pixel size in arcsec.
        sky: The grid of the maps on the sky, if they come from an observation.
        provenance: The files, cuts and settings.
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
    _source: Stored | dict[str, np.ndarray]
    _factor: int
    segments: list[dict[str, Any]] = field(default_factory=list)
    sky: SkyGrid | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    intensity_fitted: bool = False
    knots: list[dict[str, Any]] = field(default_factory=list)
    pulse: list[dict[str, Any]] = field(default_factory=list)
    misfit: float | None = None
    beam: Beam | None = None
    q_slope: Map | None = None
    u_slope: Map | None = None
    q_slope_err: Map | None = None
    u_slope_err: Map | None = None
    pivot: float | None = None
    _net: dict[str, Any] = field(default_factory=dict)
    _free: bool = False

    @cached_property
    def _stored(self) -> Stored:
        """The posterior. That of a file is rebuilt when it is first needed."""
        if isinstance(self._source, Stored):
            return self._source
        return (migrated if "POST_KERNELS" in self._source else Stored.of)(
            self._source, self._factor
        )

    @property
    def grid(self) -> Grid:
        """The maps' shape and pixel size."""
        return Grid.of(self.q, self.pixel)

    @property
    def degree_err(self) -> Map:
        """The 1σ error of `degree`, to first order."""
        return self._ellipse.degree_err

    @property
    def degree_debiased(self) -> Map:
        """The degree corrected for its noise bias (Plaszczynski et al. 2014)."""
        return self._ellipse.degree_debiased

    @property
    def angle_err(self) -> Map:
        """The 1σ error of `angle` in radians, to first order."""
        return self._ellipse.angle_err

    def sample(self, samples: int = 100, seed: int = 0) -> Float[np.ndarray, "samples 2 y x"]:
        """Draw `samples` pairs of q and u maps from the posterior, with the random `seed`."""
        posterior, cells, _ = self._stored
        pool = np.concatenate(list(posterior.draws(seed, samples)), dtype=np.float32)
        chosen = np.random.default_rng(seed).permutation(len(pool))[:samples]
        maps = [np.asarray(cells.maps(pool[index]), float)[:, 0] for index in chosen]
        return window(np.reshape(maps, (-1, 2, *cells.extended.shape)), self.q.shape)

    def with_beam(self, fwhm: float | None = None) -> Extraction:
        """Return this extraction with another `beam`.

        Args:
            fwhm: The beam's FWHM in arcsec. The default is the narrowest from 10″ to 90″ in which
                30% of the source is above 3σ; or else that of the best detection; or else 30″. That
                default is at least half the resolution, or 30″ if that is less.
        """
        if (fwhm := in_unit(fwhm, "arcsec")) is not None and not 0 < fwhm < math.inf:
            raise InputError(f"the beam is {fwhm}: give its FWHM in arcsec, above zero")
        posterior, cells, _ = self._stored
        fwhm = float(fwhm or best_width(posterior, cells, self.pixel, self._typical_resolution))
        beam = in_beam(posterior, cells, self.pixel, fwhm)
        maps = {name: window(getattr(beam, name), self.q.shape) for name in _BEAM_MAPS.values()}
        return replace(self, beam=replace(beam, **maps))  # type: ignore[arg-type]

    def _with_a_beam(self) -> Extraction:
        """A product of an earlier format has errors, but no beam yet."""
        return self if self.beam or np.isnan(self.q_err).all() else self.with_beam()

    @cached_property
    def _outline(self) -> tuple[np.ndarray, float]:
        return outline(self.intensity, len(self.point_sources))

    def _vectors(self, significance: float) -> Vectors:
        """Those of the beam that are on the source, and above `significance`."""
        beam, lit = self._with_a_beam().beam, self._outline[0]
        maps, chosen = beam or self, np.zeros(lit.shape, bool)
        step = -(-max(lit.any(0).sum(), lit.any(1).sum(), 1) // _VECTORS)
        chosen[step // 2 :: step, step // 2 :: step] = True
        chosen &= lit & ~(maps.significance < significance)
        bars = np.array(self.grid.coordinates())[:, chosen], maps.degree[chosen], maps.angle[chosen]
        labels = beam.fwhm if beam else None, self.provenance.get("band"), self.pivot
        return Vectors(self.sky or self.grid, *bars, step * self.pixel, *labels)

    def mean_polarization(
        self,
        region: RegionLike | Bool[np.ndarray, "y x"] | None = None,
        *,
        align: PatternLike | None = None,
        center: CenterLike | None = None,
        thermal: float = 0.0,
        prior_free: bool | None = None,
    ) -> RegionMean:
        """The flux-weighted polarization in `region`, with errors that include the correlations.

        Args:
            region: A boolean map, a `Region` or a region file. The default is the whole map.
            align: ``"radial"``, ``"tangential"``, or maps of q and u. Each pixel is first rotated
                by the angle of that pattern, so that q > 0 is polarization along it.
            center: The (ra, dec) of a radial or tangential pattern. The default is the map's
                centre.
            thermal: The unpolarized share of the counts, each weighted by μ². The mean omits it.
            prior_free: True gives the region a uniform q and u of its own, with a flat prior. False
                averages the maps as they are, which shrinks a compact feature. The default is True
                for `extract_polarization`, except with the paper's method.
        """
        if not 0 <= thermal < 1:
            raise InputError(f"thermal is {thermal}: give a share from 0 to below 1")
        free = self._free if prior_free is None else prior_free
        if (
            free
            and isinstance(self._source, dict)
            and not {"POST_TARGET", "POST_DATA"} & {*self._source}
        ):
            raise InputError("this product of release 0.1.0 does not hold its data: extract again")
        intensity = np.asarray(self._stored.cells.intensity)
        direction = np.zeros((2, *intensity.shape))
        window(direction, self.q.shape)[:] = self._mask(region) * self._direction(align, center)
        if not np.any(direction * intensity):
            raise InputError("the region holds none of the image's flux: move or widen it")
        mean = region_mean(self._stored, direction, 1 - thermal, free)
        if self._net and "significance_stat" not in self._net:
            # A product of release 0.2.0 keeps the statistical significance, as its summary does.
            mean["significance"] = mean["significance_stat"]
        return mean

    def _direction(self, align: PatternLike | None, center: CenterLike | None) -> np.ndarray:
        if align is None:
            return np.reshape([1.0, 0.0], (2, 1, 1))
        if self.sky is None:
            raise InputError("these maps have no place on the sky, which a pattern needs")
        from jaxleak.field.patterns import as_pattern

        pattern = as_pattern(align, self.sky.center if center is None else center)
        return pattern.direction(*self.sky.to_sky(*self.grid.coordinates()))

    def _mask(self, region: RegionLike | np.ndarray | None) -> np.ndarray:
        if region is None:
            return np.ones(self.q.shape, bool)
        if hasattr(region, "shape"):
            if region.shape != self.q.shape or np.asarray(region).dtype != bool:
                raise InputError(f"the region must be a boolean map of shape {self.q.shape}")
            return np.asarray(region)
        if self.sky is None:
            raise InputError("these maps have no place on the sky: give a boolean map as region")
        from jaxleak.io.regions.region import as_region

        return as_region(region).contains_offsets(*self.grid.coordinates(), self.sky.center)

    @property
    def _typical_resolution(self) -> float:
        order = np.argsort(self.resolution, axis=None)
        flux = self.intensity.ravel()[order].cumsum()
        return self.resolution.ravel()[order[np.searchsorted(flux, flux[-1] / 2)]]

    def summary(self) -> dict[str, Any]:
        """What ``jaxleak extract --json`` prints.

        `resolution` is the flux-weighted median, which a bright point source can dominate. `cell`
        is the spacing in arcsec at which q and u were solved.
        """
        summary = {name: getattr(self, name) for name in _FIT} | {"steps": len(self.history)}
        summary["resolution"] = self._typical_resolution
        summary["cell"] = self.pixel * self._factor
        summary["intensity_fitted"] = self.intensity_fitted
        summary["weights"] = self.provenance.get("weights")
        summary |= {"pivot": self.pivot} if self.pivot else {}
        summary |= self._net | ({"beam": self.beam._summary()} if self.beam else {})
        return plain(summary | {name: getattr(self, name) for name in _TABLES})

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a FITS product, which `jaxleak.load` reads back whole.

        Of several processes, only the first writes.
        """
        from jaxleak.io.products import write_product

        if not is_writer():
            return
        images = {name: getattr(self, attribute) for name, attribute in (_MAPS | _DERIVED).items()}
        images |= {"PA": np.degrees(self.angle), "PA_ERR": np.degrees(self.angle_err)}
        meta = {"provenance": self.provenance, "net": self._net, "prior_free": self._free}
        if self.beam:
            images |= {
                k: 1.0 * getattr(self.beam, v) for k, v in (_BEAM_MAPS | _BEAM_DERIVED).items()
            }
            meta["beam"] = {"fwhm": self.beam.fwhm, "count": self.beam.count}
        units = dict.fromkeys(images, "") | {"PA": "deg", "PA_ERR": "deg", "RESOLUTION": "arcsec"}
        if self.pivot:
            images |= {name.upper(): getattr(self, name) for name in _SLOPES}
            units |= {name.upper(): "keV-1" for name in _SLOPES}
        source = self._source.arrays() if isinstance(self._source, Stored) else self._source
        meta["cell_pixels"] = self._factor
        write_product(
            path,
            "extraction",
            VERSION,
            images=images,
            arrays={"LOSS": self.history} | source,
            units=units,
            tables={n.upper(): as_table(rows) for n in _TABLES if (rows := getattr(self, n))},
            meta=meta | {name: getattr(self, name) for name in _FACTS},
            sky=self.sky,
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Extraction:
        meta, images, beam = product.meta, product.images, None
        if "beam" in meta:
            maps: dict[str, Any] = {key: images[name] for name, key in _BEAM_MAPS.items()}
            beam = Beam(**meta["beam"], **maps | {"searched": maps["searched"] > 0})
        return cls(
            **{attribute: images[name] for name, attribute in _MAPS.items()},  # type: ignore[arg-type]
            **{name: images.get(name.upper()) for name in _SLOPES},  # type: ignore[arg-type]
            beam=beam,
            **{name: meta[name] for name in _FACTS if name in meta},
            provenance=meta["provenance"],
            history=product.arrays["LOSS"],
            sky=product.sky,
            _source={k: array for k, array in product.arrays.items() if k != "LOSS"},
            _factor=meta.get("cell_pixels", 1),
            _net=meta["net"],
            _free=meta.get("prior_free", False),
        )

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Extraction")
