"""The leakage that a point source or an image would show, without an observation."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxleak.errors import InputError
from jaxleak.field.emission import Emission, as_emission, detector_poses, finite_number
from jaxleak.field.grids import choose_sky, image_on_grid, positive_number
from jaxleak.field.provenance import model_settings
from jaxleak.field.rolls import is_circular
from jaxleak.infer.maps import brightest, ratio
from jaxleak.io.events.columns import as_band
from jaxleak.io.mission import Roll, as_detectors, warn
from jaxleak.io.products import Product, write_product
from jaxleak.io.psfs.resolve import resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.responses.spectra import read_spectrum
from jaxleak.io.sky import Center, SkyGrid
from jaxleak.model.params import LeakageParams, Scale, check_model
from jaxleak.model.response import build_response, predict, predict_point
from jaxleak.output import PathLike
from jaxleak.progress import stage
from jaxleak.summary import as_table, format_summary, plain

VERSION = 1

_MARGIN = 30.0  # arcsec: the leakage reaches this far beyond the source
_STOKES, _LEAKAGE = ("I", "Q", "U"), ("Q_LEAK", "U_LEAK")


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Expected event sums, for each of the detectors `du`.

    Attributes:
        roll: Each detector's PADYN, in radians.
        stokes: I, Q and U, with the leakage and μ times the source's own polarization.
        leakage: The Q and U of the same source if it were unpolarized.
        mu: The mean modulation factor.
        provenance: The source, the settings and the PSFs' checksums.
    """

    sky: SkyGrid
    du: tuple[int, ...]
    roll: tuple[float, ...]
    stokes: Float[np.ndarray, "du 3 ny nx"]
    leakage: Float[np.ndarray, "du 2 ny nx"]
    mu: float
    provenance: dict[str, Any]

    @property
    def spurious_degree(self) -> Float[np.ndarray, "du ny nx"]:
        """The degree, divided by μ, that the leakage would be taken for."""
        return self._degree(self.stokes, self.leakage)

    def _degree(self, stokes: np.ndarray, leakage: np.ndarray) -> np.ndarray:
        return ratio(np.linalg.norm(leakage, axis=-3), self.mu * stokes[..., 0, :, :])

    def summary(self) -> dict[str, Any]:
        """For each detector, the spurious degree over the brightest 80% of its counts."""
        rows = []
        for index, degree in enumerate(self.spurious_degree):
            counts = self.stokes[index, 0]
            mask = np.asarray(brightest(counts))
            row = {"du": self.du[index], "roll": math.degrees(self.roll[index])}
            row |= {"counts": counts.sum(), "max_spurious_pd": degree[mask].max()}
            rows.append(row | {"mean_spurious_pd": np.average(degree[mask], weights=counts[mask])})
        place = {"ra": self.sky.ra, "dec": self.sky.dec, "shape": self.sky.shape}
        return plain(place | {"pixel": self.sky.pixel, "mu": self.mu, "detectors": rows})

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a FITS product: the sum of the detectors, and then each one as ``NAME_DU1``."""
        images: dict[str, np.ndarray] = {}
        parts = [("", self.stokes.sum(0), self.leakage.sum(0))]
        parts += zip((f"_DU{du}" for du in self.du), self.stokes, self.leakage, strict=True)
        for suffix, stokes, leakage in parts:
            planes = (*stokes, *leakage, self._degree(stokes, leakage))
            names = (name + suffix for name in (*_STOKES, *_LEAKAGE, "PD_LEAK"))
            images |= zip(names, planes, strict=True)
        summary = self.summary()
        write_product(
            path,
            "prediction",
            VERSION,
            images=images,
            tables={"DETECTORS": as_table(summary["detectors"])},
            units={n: "count" for n in images if "PD" not in n} | {"DETECTORS.roll": "deg"},
            meta={"provenance": self.provenance, "summary": summary},
            sky=self.sky,
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        summary = product.meta["summary"]
        du = tuple(row["du"] for row in summary["detectors"])
        roll = tuple(math.radians(row["roll"]) for row in summary["detectors"])
        stokes, leakage = (
            np.array([[product.images[f"{name}_DU{d}"] for name in names] for d in du])
            for names in (_STOKES, _LEAKAGE)
        )
        assert product.sky is not None
        return cls(
            product.sky, du, roll, stokes, leakage, summary["mu"], product.meta["provenance"]
        )

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Prediction")


def predict_leakage(
    intensity: Any = None,
    *,
    q: Any = 0.0,
    u: Any = 0.0,
    counts: float = 1.0,
    index: float = 2.0,
    spectrum: Any = None,
    band: tuple[float, float] = (2.0, 8.0),
    roll: Roll = None,
    du: Any = None,
    offset: Any = (0.0, 0.0),
    blur: float = 0.0,
    psf: Any = "compact",
    model: str = "taylor",
    scale: Scale = None,
    recon: str = "mom",
    pixel: float | None = None,
    size: float | None = None,
    center: Center | None = None,
) -> Prediction:
    """The I, Q and U that each detector would see, and the part of them that is leakage.

    Args:
        intensity: An image file, a `SkyImage`, or an array of `pixel` arcsec at `center`. By
            default, a point source.
        q: The source's Q/I: a number, an array of the image's shape, or a FITS image.
        u: The source's U/I, likewise.
        counts: Of the whole source, in each detector.
        index: The photon index, seen through the built-in effective area.
        spectrum: In place of `index`, detected counts: a pair (keV, counts) of arrays, or a table
            or PHA file; or `LeakageParams`.
        band: Energies in keV.
        roll: The spacecraft's position angle, or ``{du: PADYN}``, in radians. Without it, the
            spacecraft is at angle zero, and a warning says so.
        du: The detectors. By default, all three.
        offset: Where the events lie from the source, in arcsec (west, north), or ``{du: offset}``.
        blur: σ of a Gaussian aspect blur, in arcsec.
        recon: ``"mom"`` or ``"nn"``.
        psf: As for `correct_leakage`, like `model`, `scale`, `pixel`, `size` and `center`.
    """
    band, detectors = as_band(band), as_detectors(du)
    counts = positive_number("counts", counts)
    check_model(model)
    emission = as_emission(intensity, q, u, pixel, center, band)
    image = emission.image
    sky = choose_sky(image, pixel, size, center if image else emission.center, _MARGIN)
    planes = _planes(emission, sky)
    psfs = {detector: resolve_psf(psf, detector) for detector in detectors}
    if roll is None and not all(map(is_circular, psfs.values())):
        warn("no roll was given, so the spacecraft is at position angle 0: set it with --roll")
    if not (spectrum is None or isinstance(spectrum, LeakageParams)):
        spectrum = _table(spectrum, band)
    index = finite_number("index", index, -20, 20)

    poses = detector_poses(detectors, 0.0 if roll is None else roll, offset, blur)
    scales = {du: resolve_scale(scale, psf, du, recon, model) for du in detectors}
    params = {du: _params(spectrum, index, band, recon, scales[du]) for du in detectors}

    maps = []
    with stage("Predicting", len(detectors)) as bar:
        for du in detectors:
            maps.append(_maps(psfs[du], params[du], sky, planes, model=model, **poses[du]))
            bar.update()
    stokes, unpolarized = counts * np.swapaxes(np.array(maps, float), 0, 1)

    def named(value: Any) -> Any:
        return "array" if np.ndim(value) else value

    settings = {"intensity": image and image.name, "q": named(q), "u": named(u), "counts": counts}
    settings |= {"polarized": bool(emission.q.any() or emission.u.any())}
    settings |= {"index": index if spectrum is None else None, "band": band, "recon": recon}
    settings |= {"spectrum": vars(spectrum) if isinstance(spectrum, LeakageParams) else spectrum}
    settings |= {"offset": offset, "blur": blur, "responses": "built-in"}
    mu, shares = np.broadcast_arrays(np.atleast_1d(params[du].mu), params[du].weight)
    mean_mu = float(np.average(mu, weights=shares))
    provenance = plain(settings | model_settings(psf, psfs, model, scales[du]))
    rolls = tuple(pose["roll"] for pose in poses.values())
    return Prediction(sky, detectors, rolls, stokes, unpolarized[:, 1:], mean_mu, provenance)


def _table(spectrum: Any, band: tuple[float, float]) -> np.ndarray:
    """The (keV, counts) within `band`, from a file or a pair of arrays."""
    table = read_spectrum(spectrum) if isinstance(spectrum, str | os.PathLike) else spectrum
    try:
        energy, counts = np.array(table, float).reshape(len(table), -1)
    except (TypeError, ValueError):
        raise InputError("cannot use that spectrum: give two arrays, keV and counts") from None
    keep = (energy >= band[0]) & (energy <= band[1])
    if not counts[keep].any():
        raise InputError(
            f"the spectrum has no counts from {band[0]:g} to {band[1]:g} keV: widen the band"
        )
    return np.array([energy[keep], counts[keep]])


def _params(spectrum: Any, index: float, band: Any, recon: str, scale: Scale) -> LeakageParams:
    if spectrum is None:
        return LeakageParams.from_power_law(index, recon, band=band, scale=scale)
    if isinstance(spectrum, LeakageParams):
        return spectrum
    return LeakageParams.from_spectrum(*spectrum, recon=recon, scale=scale)


def _planes(emission: Emission, sky: SkyGrid) -> tuple[Any, Any, Any]:
    """The source's share of the flux, q and u in each pixel; no share for a point source."""
    if (image := emission.image) is None:
        return None, float(emission.q), float(emission.u)
    intensity = image_on_grid(image, sky)

    def mean(value: np.ndarray) -> Any:
        if not value.ndim:
            return float(value)
        # I q may be zero everywhere, which would be taken for a miss.
        raised = replace(image, data=image.data * (2 + value)).resample(sky, intensity.shape)
        return np.clip(ratio(raised, intensity, 2.0) - 2, -1, 1)

    return intensity / image.data.sum(), mean(emission.q), mean(emission.u)


def _maps(psf: Any, params: LeakageParams, sky: SkyGrid, planes: Any, **pose: Any) -> list[Any]:
    """I, Q and U with the source's polarization, and without it."""
    intensity, q, u = planes
    pairs = ((q, u), (0 * q, 0 * u))
    if intensity is None:
        return [predict_point(psf, params, sky.grid, *pair, **pose) for pair in pairs]
    response = build_response(psf, params, sky.grid, source_shape=intensity.shape, **pose)
    return [predict(response, intensity, *pair) for pair in pairs]
