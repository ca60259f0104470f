"""Polarization inside an aperture, by band, less the background and the leakage.

The raw values are those of ixpeobssim's PCUBE: I = Σ w, Q = Σ w q/μ, U = Σ w u/μ. The source's
own (I, Q, U) follow from them through the Mueller matrix of the aperture.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.field.fitting import fit_field
from jaxleak.field.framing import BAND, frame_observation
from jaxleak.field.grids import positive_number
from jaxleak.field.options import FieldOptions
from jaxleak.infer.ellipses import Ellipse
from jaxleak.io.events.columns import ENERGIES, as_band
from jaxleak.io.events.observation import as_observation
from jaxleak.io.mission import warn
from jaxleak.io.products import Product, write_product
from jaxleak.io.regions.region import Region, as_region
from jaxleak.io.sky import Center, as_center
from jaxleak.jobs.aperture.model import ApertureModel
from jaxleak.jobs.aperture.sums import Sums, aperture_sums, covered, weight_choice
from jaxleak.model.params import Scale, check_model
from jaxleak.output import PathLike
from jaxleak.progress import stage
from jaxleak.summary import format_summary, plain

VERSION = 1
_SHOWN = "low high counts q q_err u u_err pd pd_err pa pa_err significance mdp99 q_raw u_raw"
_UNITS = {"low": "keV", "high": "keV", "energy": "keV", "pa": "deg", "pa_err": "deg"}
_MDP99 = math.sqrt(-2 * math.log(0.01))


@dataclass(frozen=True, eq=False, repr=False)
class ApertureMeasurement:
    """The polarization inside an aperture. Each column of `table` has one value per band.

    Attributes:
        table: `low` and `high` (keV); `counts` in the aperture and the `background` among them;
            `q`, `u`, `pd` and `pa` (degrees) with their errors, `qu_cov`, `significance` and
            `mdp99`; `q_raw` and `u_raw`, with the leakage left in; and PCUBE's `energy`, `mu`, `w2`
            and sums `stokes_i`, `stokes_q` and `stokes_u`, less the background.
        converged: Whether the fit of the source's position converged.
        provenance: Files, cuts, regions and settings.
    """

    table: dict[str, np.ndarray]
    converged: bool
    provenance: dict[str, Any]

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
        rows = [{key: self.table[key][n] for key in _SHOWN.split()} for n in range(len(self.q))]
        leakage = self.provenance["leakage"]
        return plain({"converged": self.converged, "leakage_removed": leakage, "bands": rows})

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the table to a FITS file, as its extension ``POLARIZATION``."""
        write_product(
            path,
            "aperture",
            VERSION,
            tables={"POLARIZATION": self.table},
            units={f"POLARIZATION.{name}": unit for name, unit in _UNITS.items()},
            meta={"converged": self.converged, "provenance": self.provenance},
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        return cls(product.tables["POLARIZATION"], **product.meta)

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Aperture polarimetry")


def measure_aperture(
    observation: Any,
    *,
    aperture: Any = 60.0,
    center: Center | None = None,
    background: Any = None,
    band: ArrayLike | None = None,
    weights: str | None = None,
    acceptance: bool = True,
    leakage: bool = True,
    psf: Any = "compact",
    model: str = "taylor",
    scale: Scale = None,
    intensity: Any = None,
    point_sources: Any = (),
    point_radius: float = 4.0,
    fit_roll: bool = False,
) -> ApertureMeasurement:
    """Measure q and u inside an aperture, over all detectors, as ixpeobssim's PCUBE does.

    Args:
        observation: An `Observation`, or what `read_observation` takes.
        aperture: The radius of a circle in arcsec, a `Region`, or a region file.
        center: The circle's (ra, dec). By default, where each detector sees the source.
        background: (inner, outer) radii of an annulus round that centre, a `Region`, or a file.
        band: (low, high) in keV, by default 2 to 8; or the edges of several bands.
        weights: None; ``"w_mom"``; or ``"mu"``, which without `acceptance` gives the least error.
        acceptance: Whether to weight each event by 1/area too, as PCUBE does by default.
        leakage: Whether to remove the leakage. The remaining arguments model it, and are those
            of `correct_leakage`: the source is a point, unless `intensity` gives its image.
    """
    check_model(model)
    weights, observation = weight_choice(weights), as_observation(observation)
    edges = _edges(observation.cuts.band or BAND if band is None else band)
    observation = observation.select(band=(edges[0], edges[-1]))
    center = None if center is None else as_center(center)
    aperture, background = _shape(aperture, "aperture"), _shape(background, "background")

    middle = covered(observation, aperture) if isinstance(aperture, Region) else center
    centres, field = dict.fromkeys(observation.segments, center or middle), None
    if leakage or middle is None:
        sources = {"intensity": intensity, "point_sources": point_sources}
        anchored = intensity is not None or np.size(point_sources) > 0
        frame = frame_observation(
            observation, center=None if anchored else middle, point_radius=point_radius, **sources
        )
        centres = dict.fromkeys(observation.segments, center or middle or frame.reference)
    if leakage:
        field = ApertureModel(
            observation,
            frame,
            fit_field(frame, FieldOptions(psf=psf, model=model, scale=scale, fit_roll=fit_roll)),
        )
        centres = {s: center or middle or field.position(s) for s in frame.wide.segments}

    sums, matrices = [], []
    with stage("Summing the aperture", len(centres)) as bar:
        for segment, place in centres.items():
            regions = _region(aperture, place), background and _region(background, place)
            sums.append(aperture_sums(observation, segment, *regions, weights, acceptance))
            if field:
                matrices.append(field.matrices(segment, sums[-1], edges, psf, model, scale))
            bar.update()
    if not any(part.counts.any() for part in sums):
        raise observation.no_events(" in the aperture")
    if field:
        field.check()
    rows = [
        _band_row(sums, low, high, np.sum(matrices, 0)[index] if field else np.eye(3))
        for index, (low, high) in enumerate(pairwise(edges))
    ]
    provenance = field.field.provenance if field else observation.provenance()
    provenance = provenance | {
        "aperture": [part.aperture.name for part in sums],
        "background": [part.background and part.background.name for part in sums],
        "weights": weights,
        "acceptance": bool(acceptance),
        "leakage": bool(leakage),
    }
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return ApertureMeasurement(table, field.field.converged if field else True, plain(provenance))


def _edges(band: Any) -> list[float]:
    if np.ndim(band) != 1 or len(band) < 2:
        raise InputError(f"cannot use {band!r:.60} as band: give (low, high), or rising edges")
    bands = [as_band(pair) for pair in pairwise(band)]
    return [bands[0][0], *(high for _, high in bands)]


def _shape(given: Any, name: str) -> Any:
    """A region, or the inner and outer radius of one that has no centre yet."""
    if name == "background" and given is None:
        return None
    if isinstance(given, Region | str) or hasattr(given, "__fspath__"):
        return as_region(given)
    if name == "aperture":
        return 0.0, positive_number("the aperture's radius", given)
    if np.shape(given) != (2,):
        raise InputError(f"cannot use {given!r:.60} as background: give two radii, or a region")
    return tuple(positive_number("a radius of the background", radius) for radius in given)


def _region(shape: Any, center: Any) -> Region:
    return shape if isinstance(shape, Region) else Region.annulus(*center, *shape)


def _band_row(sums: list[Sums], low: float, high: float, mueller: np.ndarray) -> dict[str, Any]:
    inside = (low <= ENERGIES) & (high > ENERGIES)

    def total(values: list[np.ndarray]) -> Any:
        return np.sum(values, 0)[..., inside].sum(-1)

    stokes, covariance = total([s.stokes for s in sums]), total([s.covariance for s in sums])
    if not (usable := stokes[0] > 0 and mueller[0, 0] > 0):
        warn(f"nothing is left above the background in {low:g} to {high:g} keV: widen that band")
    i = stokes[0] if usable else np.nan
    inverse = np.linalg.inv(mueller / mueller[0, 0]) if usable else np.eye(3) * np.nan
    own = inverse @ stokes
    q, u = own[1:] / own[0]
    slopes = np.array([[-q, 1, 0], [-u, 0, 1]]) / own[0] @ inverse
    measured = Ellipse.of(np.array([q, u]), slopes @ covariance @ slopes.T)
    return {
        "low": low,
        "high": high,
        "counts": round(total([s.counts for s in sums])),
        "background": total([s.counts - s.net for s in sums]),
        **measured.row(),
        "mdp99": _MDP99 * math.sqrt((covariance[1, 1] + covariance[2, 2]) / 2) / i,
        "q_raw": stokes[1] / i,
        "u_raw": stokes[2] / i,
        "energy": total([s.stokes[0] * ENERGIES for s in sums]) / i,
        "mu": total([s.stokes[0] * s.mu for s in sums]) / i,
        "w2": covariance[0, 0],
        "stokes_i": stokes[0],
        "stokes_q": stokes[1],
        "stokes_u": stokes[2],
    }
