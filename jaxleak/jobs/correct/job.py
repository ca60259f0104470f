"""Subtract the predicted leakage from an observation's Q and U maps."""

from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.fitting import Field, fit_field
from jaxleak.field.framing import MapsLike, frame_observation
from jaxleak.field.goodness import WholeModel, whole_model
from jaxleak.field.options import BackgroundLike, FieldOptions, Positions, StretchLike
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.maps import brightest
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import Center
from jaxleak.jobs.correct.result import Correction
from jaxleak.model.params import Scale
from jaxleak.summary import plain

_MISFIT = 0.2  # RMS share by which a model may miss I before its leakage is in doubt


def correct_leakage(
    observation: MapsLike,
    *,
    intensity: ImageLike | None = None,
    point_sources: Positions = (),
    point_radius: float = 4.0,
    psf: PSFLike = "compact",
    model: str = "taylor",
    scale: Scale = None,
    band: tuple[float, float] | None = None,
    weights: str | None = None,
    pixel: float | None = None,
    size: float | None = None,
    center: Center | None = None,
    fit_roll: bool = False,
    leakage: bool = True,
    psf_stretch: StretchLike = None,
    background: BackgroundLike = None,
) -> Correction:
    """Maps of Q and U without the leakage from I. They keep the source's own polarization.

    Position, flux, blur and a flat background are fitted to each detector's counts, and then the
    net q and u to the Q and U of all of them.

    Args:
        observation: An `Observation` or what `read_observation` takes; or ixpeobssim's PMAP or
            PMAPCUBE files; or `StokesMaps`.
        intensity: A sharp image of the source: a file, or a `SkyImage`. The maps are then in its
            astrometric frame. By default, the source is a point: the brightest in the field.
        point_sources: The (ra, dec) of point sources of free flux and polarization.
        point_radius: Within so many arcsec of each, the image takes the level of its surroundings.
        psf: ``"compact"``, ``"symmetric"``, ``"sky"``, a folder, a PSF, or ``{du: PSF}``.
        model: ``"taylor"``, the paper's series, or ``"exact"``, all orders.
        scale: Factors (a, b) on σ∥ and k∥, or ``"paper"``. By default, those of the PSF.
        band: Energies in keV. By default 2 to 8, or the band that the observation is cut to.
        weights: Event weights, as for `bin_events`.
        pixel: In arcsec. By default 2.973, or the image's own if it is north up and of 2 to 6.
        size: Width of the maps in arcsec. By default 181, or that of the image.
        center: Their centre (ra, dec). By default the source, or the image's centre.
        fit_roll: Fit the rolls that the files do not give. It needs a bright source.
        leakage: False leaves the leakage out of the model, as for plain ``xpobssim`` files.
        psf_stretch: The PSF's change with energy and angle: 0 for none, 1 for that of the ground
            calibration, or ``"fit"``. By default it is fitted where it could matter, and applied
            if the counts show it.
        background: Where each detector's background and its polarization are measured: a region,
            or the radii of an annulus; by default, the map. ``"unpolarized"`` fits its level alone.
    """
    options = FieldOptions.among(locals())
    frame = frame_observation(observation, options)
    if not frame.wide.polarized:
        raise InputError(
            "counts images (CMAP) hold no Q and U to correct: give event files or PMAP files, or "
            "use compare"
        )
    field = fit_field(frame, options)
    whole, maps = whole_model(field), field.maps
    detectors = tuple(sorted(set(maps.du)))

    def by_detector(values: np.ndarray) -> np.ndarray:
        return np.array(
            [np.asarray(values, float)[np.equal(maps.du, du)].sum(0) for du in detectors]
        )

    def spectral_mean(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(*(by_detector((maps.spectrum * part).sum(1)) for part in (top, bottom)))

    _check_misfit(maps.counts.sum(0), np.asarray(whole.counts, float).sum(0))
    return Correction(
        sky=field.sky,
        du=detectors,
        observed=by_detector(maps.stokes),
        model=by_detector(whole.stokes),
        leakage=by_detector(whole.leakage),
        variance=by_detector(maps.variance),
        counts=by_detector(maps.counts),
        expected_counts=by_detector(whole.counts),
        modulation=spectral_mean(maps.mu * maps.qu_weight, maps.i_weight),
        mu=spectral_mean(maps.mu * maps.i_weight, maps.i_weight),
        energy=spectral_mean(maps.energy * maps.i_weight, maps.i_weight),
        _summary=plain(_summary(field, whole, detectors)),
        provenance=plain(field.provenance),
    )


def _summary(field: Field, whole: WholeModel, detectors: tuple[int, ...]) -> dict[str, Any]:
    segments, rows = field.segments(), []
    for du in detectors:
        own = np.equal(field.maps.du, du)
        mine = [row for row in segments if row["du"] == du]
        errors = np.array([[fit.offset, fit.offset_err] for fit in field.alignments])[own]
        offset = np.average(errors[:, 0], 0, errors[:, 1] ** -2.0)
        ra, dec = field.sky.to_sky(*(field.sky.to_offsets(*field.reference) + offset))
        alone = _stokes(whole_model(field, du).mean(field.fluxes[own].sum(0)))
        goodness = whole.goodness(du)
        del goodness["pixels"]
        counts = sum(row["counts"] for row in mine)
        rows.append({"du": du, "counts": counts, "ra": ra, "dec": dec} | alone | goodness)

    fluxes = field.fluxes.sum(0)
    net = whole.mean(fluxes)
    summary: dict[str, Any] = {"converged": field.converged, **net.row()}
    summary |= {"detectors": rows, "segments": segments}
    if len(fluxes) > 1:
        names = ["image"] * (field.intensity is not None)
        names += [f"point {n}" for n in range(1, len(field.point_sources) + 1)]
        summary["components"] = [
            {"name": name, "flux": flux} | whole.mean(one).row()
            for name, flux, one in zip(names, fluxes, np.eye(len(fluxes)), strict=True)
        ]
    return summary


def _stokes(found: Ellipse) -> dict[str, float]:
    return {name: found.row()[name] for name in ("q", "q_err", "u", "u_err")}


def _check_misfit(counts: np.ndarray, expected: np.ndarray) -> None:
    """Leakage follows the gradients of I, so it is no better than the model of I."""
    mask = brightest(expected)
    counts, expected = counts[mask], expected[mask]
    excess, power = np.sum((counts - expected) ** 2 - counts), np.sum(expected**2)
    if excess > _MISFIT**2 * power and excess > 5 * np.sqrt(np.sum(2 * expected**2)):
        warn(
            f"the model misses the observed I by {np.sqrt(excess / power):.0%}, so its leakage is "
            "in doubt: check the image (--intensity), point sources, roll and PSF"
        )
