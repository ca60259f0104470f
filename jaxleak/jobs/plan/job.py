"""The errors that `fit` would give for a planned observation, from the model's Fisher matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.field.emission import as_emission, detector_poses, finite_number
from jaxleak.field.grids import positive_number
from jaxleak.field.instruments import pointed
from jaxleak.field.planned import planned_maps
from jaxleak.infer.components import Component, ImageSource, PointSource
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.laws import power_law
from jaxleak.infer.map_likelihood import map_log_likelihood
from jaxleak.infer.maximum import fit_likelihood
from jaxleak.io.events.columns import as_band
from jaxleak.io.footprint.outline import Outline
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.mission import Roll, as_detectors, check_recon, warn
from jaxleak.io.psfs.resolve import PSFLike, resolve_psf
from jaxleak.io.regions.region import RegionLike
from jaxleak.io.sky import AngleLike, CenterLike, SkyGrid, as_arcsec
from jaxleak.jobs.plan.result import Forecast
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.params import LeakageParams, channel_energies
from jaxleak.model.psf import STENCIL
from jaxleak.photons.flight import BACKGROUND_RATE, EventSpectrum, background_shares
from jaxleak.progress import stage
from jaxleak.units import in_unit

_RADIUS, _WIDEST = 280.0, 600.0  # arcsec: as in `fit`


def plan_observation(
    *,
    exposure: float,
    counts: float | None = None,
    flux: float | None = None,
    index: float = 2.0,
    background_rate: float = BACKGROUND_RATE,
    intensity: ImageLike | None = None,
    regions: Mapping[str, RegionLike] | None = None,
    point_sources: ArrayLike = (),
    center: CenterLike | None = None,
    radius: AngleLike | None = None,
    band: tuple[float, float] = (2.0, 8.0),
    du: int | Sequence[int] | None = None,
    roll: Roll = 0.0,
    psf: PSFLike = "compact",
    recon: str = "mom",
) -> Forecast:
    """Forecast the errors of q and u, and the MDP, that `fit_events` would give.

    The errors come from the Fisher matrix of the expected maps in eight bands. The model is that of
    a fit on axis, with the PSF, leakage, RMF, vignetting, dither and detector edge, and a
    background whose q and u are free in each detector. The sources are taken as unpolarized; a
    degree of 50% changes the errors by about 1%. `simulate_observation` documents `roll`, `psf` and
    `recon`.

    Args:
        exposure: The exposure in seconds.
        counts: The source's events in each detector, within `band`.
        flux: The source's flux within `band` in erg/cm²/s, in place of `counts`.
        index: The photon index of all sources.
        background_rate: The background of each detector in counts/s/arcmin², from 2 to 8 keV. The
            default is typical of flight.
        intensity: A sharp image of the source. By default, the source is a point.
        regions: The parts of the image that have their own q and u, by name.
        point_sources: Rows of (ra, dec, ratio) for further point sources, each `ratio` times as
            bright as the source. Each replaces the image's pixels within 4″.
        center: The (ra, dec) in degrees of the pointing, and of a source that is a point. The
            default is the centre of the image.
        radius: The radius of the circle of events in arcsec. By default it is 280, or spans the
            image.
        band: The (low, high) energies in keV.
        du: The detectors. By default, all three are used.

    Returns:
        The `Forecast`, with a row for each source or region.
    """
    if (counts is None) == (flux is None):
        raise InputError("the source needs one brightness: give its counts, or its flux")
    if regions and intensity is None:
        raise InputError("regions are parts of an image: give the intensity too")
    check_recon(recon)
    band, index = as_band(band), finite_number("index", index, -20, 20)
    seconds = positive_number("exposure", in_unit(exposure, "s"))
    if flux is not None:
        rate = EventSpectrum.power_law(index, band, rmf=True).rate.sum()
        counts = finite_number("flux", in_unit(flux, "erg / (cm2 s)"), 0, 1e-5) * rate * seconds
    counts = positive_number("counts" if flux is None else "flux", counts or 0.0)
    emission = as_emission(intensity, 0.0, 0.0, None, center, band)  # type: ignore[arg-type]
    image, own = emission.image, dict[str, Any](spectrum=power_law(index))
    sources: list[Component] = [
        ImageSource(intensity=image, regions=regions or {}, counts=counts, **own)
        if image
        else PointSource(counts=counts, **own)
    ]
    for number, (ra, dec, ratio) in enumerate(_rows(point_sources), 1):
        share = positive_number("a point source's ratio", ratio)
        sources.append(PointSource(f"point{number}", ra=ra, dec=dec, counts=share * counts, **own))

    usual = min(max(60, image.pixel * max(image.data.shape) / 2), _WIDEST) if image else _RADIUS
    radius = finite_number("radius", as_arcsec(radius, "radius") or usual, 10, _WIDEST)
    sky = SkyGrid(Grid((2 * int(radius / STENCIL) + 1,) * 2, STENCIL), *emission.center)
    energy, instruments = channel_energies(band), {}
    place = sky.grid.x + 1j * sky.grid.y[:, None]
    params = LeakageParams.from_power_law(index, recon, band=band)
    for number, pose in detector_poses(as_detectors(du), roll, (0, 0), 0.0).items():
        seen = Outline(angle=pose["roll"]).exposure(place) * (abs(place) < radius)
        one = Instrument(resolve_psf(psf, number), params, **pose)
        instruments[number] = replace(pointed(one, (0.0, 0.0), energy), exposure=seen)
    level = finite_number("background_rate", background_rate, 0) * seconds / 3600

    with stage("Drawing the model"):
        data, layout, counts = planned_maps(
            sources,
            level * background_shares(band),
            instruments,
            sky,
            recon=recon,
            on_axis=flux is not None,
        )
    with stage("Taking the Fisher matrix"):
        fit = fit_likelihood(map_log_likelihood, data.parameters, data)
    rows: list[dict[str, Any]] = []
    for name in (name for term in layout.model.terms[:-1] for name in term.names):
        errors = Ellipse.of(np.zeros(2), fit.covariance_of(f"{name}.q", f"{name}.u"))
        rows.append(
            {"name": name} | {k: float(getattr(errors, k)) for k in ("q_err", "u_err", "mdp99")}
        )
    if hidden := [row["name"] for row in rows if not row["mdp99"] < 1]:
        warn(
            f"no polarization of {', '.join(hidden)} could be detected, as the MDP exceeds 100%: "
            "observe longer, or choose larger regions within the circle of events"
        )
    return Forecast(rows, seconds, counts, background_rate, radius)


def _rows(point_sources: ArrayLike) -> np.ndarray:
    try:
        rows = np.array(point_sources, float, ndmin=2)
        if not rows.size or rows.shape[1:] == (3,):
            return rows.reshape(-1, 3)
    except (TypeError, ValueError):
        pass
    raise InputError(f"cannot use {point_sources!r:.50} as point sources: give (ra, dec, ratio)")
