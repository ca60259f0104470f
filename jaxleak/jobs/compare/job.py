"""Fit one observation with several PSFs, and tabulate how well each does."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.fitting import check_field, fit_field
from jaxleak.field.framing import MapsLike, frame_observation
from jaxleak.field.goodness import chi2_row
from jaxleak.field.options import BackgroundLike, FieldOptions, Positions, StretchLike
from jaxleak.field.padding import crop
from jaxleak.field.provenance import psf_name
from jaxleak.infer.maps import deviance
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.psfs.resolve import PSFLike, resolve_psf
from jaxleak.io.sky import Center
from jaxleak.jobs.compare.result import Comparison
from jaxleak.model.params import Scale
from jaxleak.model.psf import PSF
from jaxleak.summary import plain

PSFChoices = PSFLike | Sequence[PSFLike] | Mapping[str, PSFLike]


def compare_psfs(
    observation: MapsLike,
    *,
    intensity: ImageLike | None = None,
    point_sources: Positions = (),
    point_radius: float = 4.0,
    psf: PSFChoices = ("compact", "symmetric"),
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
) -> Comparison:
    """Fit the source model of `correct_leakage` once with each PSF, on the same pixels.

    No leakage is taken from the residual counts. `correct_leakage` documents the other arguments.

    Args:
        observation: What `correct_leakage` takes, or counts images (CMAP), which get no `chi2_qu`.
        psf: A list of what `correct_leakage` takes as `psf`, or a mapping of them by name.

    Returns:
        The `Comparison`, with the goodness of fit of each PSF in each detector.
    """
    options = FieldOptions(
        intensity=intensity,
        point_sources=point_sources,
        point_radius=point_radius,
        band=band,
        weights=weights,
        pixel=pixel,
        size=size,
        center=center,
        model=model,
        scale=scale,
        fit_roll=fit_roll,
        leakage=leakage,
        psf_stretch=psf_stretch,
        background=background,
    )
    named = _named(psf)
    shown = frame_observation(observation, options)
    frame, sky = shown.with_padding(), shown.sky
    detectors = tuple(sorted(set(frame.wide.du)))
    for one in list(named.values())[1:]:  # a missing one is refused before any fit
        resolve_psf(one, detectors[0])

    rows, mismatch, fields = [], [], []  # type: ignore[var-annotated]
    for name, one in named.items():
        shifts = fields[0].shifts if fields else None
        field = fit_field(frame, replace(options, psf=one), shifts)
        if field.provenance["psf"] != psf_name(one):
            raise InputError(f"the PSF {name} needs the roll, which is not known: give --roll")
        maps, stokes = field.maps, field.term_stokes[:, :, 1:].sum(1)
        fields.append(field)
        for du in detectors:
            own, goodness = np.equal(maps.du, du), chi2_row(maps, du, field.expected_counts, stokes)
            counts, expected = maps.counts[own], field.expected_counts[own]
            segments = [segment for segment in field.segments() if segment["du"] == du]
            row = {"psf": name, "du": du, "counts": round(counts.sum())}
            row |= {key: goodness[key] for key in ("chi2_i", "chi2_qu")}
            row |= {
                "cash": np.sum(deviance(counts, expected) ** 2),
                "delta_cash": 0.0,
            }
            row |= {"blur": np.mean([segment["blur"] for segment in segments])}
            row |= {"roll": segments[0]["roll"] if len(segments) == 1 else None}
            rows.append(row | {"pixels": goodness["pixels"]})
            mismatch.append(crop(deviance(counts.sum(0), expected.sum(0)), sky.shape))
    for row in rows:
        row["delta_cash"] = row["cash"] - min(r["cash"] for r in rows if r["du"] == row["du"])

    provenance = dict(fields[0].provenance)
    for key in ("psf", "psf_checksums", "scale"):
        provenance[key] = dict(zip(named, (f.provenance[key] for f in fields), strict=True))
    result = Comparison(
        sky,
        tuple(named),
        detectors,
        plain(rows),
        np.reshape(mismatch, (len(named), len(detectors), *sky.shape)),
        all(field.converged for field in fields),
        plain(provenance),
    )
    best = fields[list(named).index(result.best)]
    check_field(best)
    return replace(result, misfit=best.misfit)


def _named(psf: PSFLike | Sequence[PSFLike] | Mapping[str, PSFLike]) -> dict[str, PSFLike]:
    """The PSFs by distinct names."""
    if isinstance(psf, Mapping) and psf and all(isinstance(key, str) for key in psf):
        return {str(name): one for name, one in psf.items()}
    single = isinstance(psf, str | os.PathLike | Mapping | PSF)
    given = cast(list[PSFLike], [psf] if single else list(cast(Sequence, psf or ())))
    if not given:
        raise InputError("there is no PSF to compare: give a list, such as compact and symmetric")
    names = [psf_name(one) for one in given]
    return {
        f"{name} ({names[:n].count(name) + 1})" if names.count(name) > 1 else name: given[n]
        for n, name in enumerate(names)
    }
