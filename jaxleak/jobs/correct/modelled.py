"""The leakage from a model of the source, and from the counts for what that model misses."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxleak.field.fitting import fit_field
from jaxleak.field.framing import Frame
from jaxleak.field.from_counts import leakage_row
from jaxleak.field.goodness import WholeModel, missed_by, whole_model
from jaxleak.field.intensity import fit_intensity
from jaxleak.field.options import FieldOptions
from jaxleak.infer.maps import brightest
from jaxleak.io.mission import warn
from jaxleak.jobs.correct.result import Correction, detector_row

_MISFIT = 0.2  # RMS share by which a model may miss I before its leakage is in doubt


def with_model(
    frame: Frame,
    options: FieldOptions,
    scale_err: Float[np.ndarray, " 2"],
    use_counts: bool,
    mend: bool | None,
) -> Correction:
    """`mend` is the job's `fit_intensity`."""
    field = fit_field(frame.with_padding(), replace(options, model=str(options.model)))
    if mend or (mend is None and use_counts):
        field = fit_intensity(field, always=bool(mend))
    whole = whole_model(field)
    missed = missed_by(whole, use_counts)
    if use_counts:
        whole = whole_model(field, missed=missed, start=whole)
    extra, slopes = np.asarray(missed.leakage, float), np.asarray(missed.slopes, float)
    leakage = np.asarray(whole.leakage) + extra

    _check_misfit(field.maps.counts.sum(0), np.asarray(whole.counts, float).sum(0))
    whole.residuals.check(extended=field.intensity is not None)
    detectors = sorted(set(field.maps.du))
    return Correction.of_segments(
        field.maps,
        frame.sky,
        model=np.asarray(whole.stokes) + np.pad(extra, ((0, 0), (1, 0), (0, 0), (0, 0))),
        leakage=leakage,
        added_variance=missed.variance,
        expected_counts=whole.counts,
        background=whole.background,
        background_err=[
            whole.background_polarization(du).q_err * field.polarized_background for du in detectors
        ],
        systematic=np.einsum("a,an...->na...", scale_err, slopes),
        summary=_summary(whole, np.array([leakage, *slopes]), scale_err),
        provenance={"intensity_fitted": False}
        | field.provenance
        | {"from_counts": None if use_counts else False, "scale_err": scale_err},
    )


def _summary(
    whole: WholeModel, leakage: Float[np.ndarray, "3 n 2 ny nx"], scale_err: np.ndarray
) -> dict[str, Any]:
    """`leakage` is that which was removed, and its slopes in a and b."""
    field, segments, rows = whole.field, whole.field.segments(), []

    def measured(shares: np.ndarray, du: int | None = None) -> dict[str, float]:
        found = (whole if du is None else whole.of_detector(du)).mean(shares)
        each = whole.read_as_polarization(leakage, du)
        removed, *slopes = np.average(each, axis=1, weights=shares if shares.any() else None)
        return found.row() | leakage_row(removed, np.array(slopes), scale_err)

    for du in sorted(set(field.maps.du)):
        own = np.equal(field.maps.du, du)
        errors = np.array([[fit.offset, fit.offset_err] for fit in field.alignments])[own]
        offset = np.average(errors[:, 0], 0, errors[:, 1] ** -2.0)
        position = field.sky.to_sky(*(field.sky.to_offsets(*field.reference) + offset))
        alone = measured(field.fluxes[own].sum(0), du)
        rows.append(detector_row(du, segments, position, alone, whole.goodness(du)))

    fluxes = field.fluxes.sum(0)
    summary: dict[str, Any] = {"converged": field.converged, **measured(fluxes)}
    if field.intensity is not None:
        summary["intensity_fitted"] = bool(field.provenance.get("intensity_fitted"))
    summary |= {"detectors": rows, "segments": segments}
    if len(fluxes) > 1:
        names = ["image"] * (field.intensity is not None)
        names += [f"point {n}" for n in range(1, len(field.point_sources) + 1)]
        summary["components"] = [
            {"name": name, "flux": flux} | measured(one)
            for name, flux, one in zip(names, fluxes, np.eye(len(fluxes)), strict=True)
        ]
    return summary


def _check_misfit(counts: np.ndarray, expected: np.ndarray) -> None:
    """Leakage follows the gradients of I, so it is no better than the model of I."""
    mask = np.asarray(brightest(expected))
    counts, expected = counts[mask], expected[mask]
    excess, power = np.sum((counts - expected) ** 2 - counts), np.sum(expected**2)
    if excess > _MISFIT**2 * power and excess > 5 * np.sqrt(np.sum(2 * expected**2)):
        warn(
            f"the model misses the observed I by {np.sqrt(excess / power):.0%}, so its leakage is "
            "in doubt: check the image (--intensity), point sources, roll and PSF, or use "
            "--from-counts"
        )
