"""The leakage from a model of the source, and from the counts for what that model misses."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxleak.field.fitted import Field, stokes_misfit
from jaxleak.field.fitting import check_field
from jaxleak.field.framing import Frame
from jaxleak.field.from_counts import leakage_row
from jaxleak.field.goodness import chi2_row, missed_by
from jaxleak.field.intensity import fit_mended_field
from jaxleak.field.options import FieldOptions
from jaxleak.jobs.correct.result import Correction, detector_row


def with_model(
    frame: Frame,
    options: FieldOptions,
    scale_err: Float[np.ndarray, " 2"],
    use_counts: bool,
    mend: bool | None,
) -> Correction:
    """`mend` is the job's `fit_intensity`."""
    options = replace(options, model=str(options.model))
    field = fit_mended_field(frame.with_padding(), options, mend if use_counts else bool(mend))
    maps, missed = field.maps, missed_by(field, use_counts)
    extra, slopes, noise = missed.leakage, missed.slopes, missed.variance
    # Q and U are fitted again, without the leakage that the model has missed.
    whole = field.fit.estimate(np.ones(len(maps), bool), extra).fit
    fitted = field.at(whole.values)
    model, modelled = fitted.term_stokes.sum(1), fitted.leakage
    misfit = stokes_misfit(maps, fitted.expected_counts, model[:, 1:], extra, noise, field.patterns)
    check_field(field, misfit)

    detectors, leakage = sorted(set(maps.du)), modelled + extra
    summary: dict[str, Any] = {"converged": field.converged, "misfit": misfit.sigma}
    summary |= _summary(field, extra, np.array([leakage, *slopes]), scale_err)
    for row in summary["detectors"]:
        removed = (0.0, leakage, noise) if use_counts else (modelled,)
        terms = fitted.expected_counts, model[:, 1:] - modelled, *removed
        row |= {k: v for k, v in chi2_row(maps, row["du"], *terms).items() if k != "pixels"}
    return Correction.of_segments(
        maps,
        frame.sky,
        model=model + np.pad(extra, ((0, 0), (1, 0), (0, 0), (0, 0))),
        leakage=leakage,
        added_variance=noise,
        expected_counts=fitted.expected_counts,
        background=fitted.term_stokes[:, -1],
        background_err=[
            field.background_polarization(du).q_err * field.polarized_background for du in detectors
        ],
        systematic=np.einsum("a,an...->na...", scale_err, slopes),
        summary=summary,
        provenance={"intensity_fitted": False}
        | field.provenance
        | {"from_counts": None if use_counts else False, "scale_err": scale_err},
    )


def _summary(
    field: Field,
    missed: Float[np.ndarray, "n 2 ny nx"],
    leakage: Float[np.ndarray, "3 n 2 ny nx"],
    scale_err: np.ndarray,
) -> dict[str, Any]:
    """`leakage` is all that was removed, and its derivatives in a and b."""
    segments, sources, fit = field.segments(), len(field.sources), field.fit
    places = [[fit.problem.packing.places[f"{n}.{name}"] for name in "qu"] for n in range(sources)]
    # A neighbour that the fit has added is no part of the net polarization.
    fluxes = field.fluxes + 1e-9
    named = np.arange(sources) < sources - field.setup.frame.added

    def measured(used: np.ndarray, each: np.ndarray) -> list[dict[str, Any]]:
        """The polarization of each weighted mean of the sources, from the segments `used`."""
        own, inverse = fit.estimate(used, missed)
        moves = (fit.pulls(leakage, used) @ inverse)[:, places]
        means = [np.average(moves, 1, shares) for shares in each]
        return [
            field.polarization(shares, own).row(leakage_row(mean[0], mean[1:], scale_err))
            for shares, mean in zip(each, means, strict=True)
        ]

    rows = []
    for du in sorted(set(field.maps.du)):
        own = np.equal(field.maps.du, du)
        offsets = [[row[k] for k in ("west", "north", "west_err", "north_err")] for row in segments]
        offset = np.average(np.array(offsets)[own, :2], 0, np.array(offsets)[own, 2:] ** -2.0)
        position = field.sky.to_sky(*(field.sky.to_offsets(*field.setup.frame.reference) + offset))
        (alone,) = measured(own, named * fluxes[own].sum(0)[None])
        rows.append(detector_row(du, segments, position, alone, {}))
    shares = np.vstack([named * fluxes.sum(0), np.eye(sources)])
    summary, *each = measured(np.ones(len(segments), bool), shares)
    if field.intensity is not None:
        summary["intensity_fitted"] = bool(field.provenance.get("intensity_fitted"))
    summary |= {"detectors": rows, "segments": segments}
    if sources > 1:
        names = ["image"] * (field.intensity is not None)
        names += [f"point {n}" for n in range(1, len(field.point_sources) + 1)]
        summary["components"] = [
            {"name": name, "flux": flux} | row
            for name, flux, row in zip(names, field.fluxes.sum(0), each, strict=True)
        ]
    return summary
