"""The unbinned fit of an observation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.components import FREE_OFFSET
from jaxleak.field.composing import Composed
from jaxleak.field.fitted import stokes_misfit
from jaxleak.field.fitting import check_blur, check_misfit
from jaxleak.field.from_counts import ScaleError, as_scale_error, scales_of
from jaxleak.field.options import Positions, StretchLike
from jaxleak.infer.components import Component, DetectorBackground
from jaxleak.infer.fitted import LikelihoodFit
from jaxleak.infer.formula import Packing, Value
from jaxleak.infer.laws import is_aligned, units_of
from jaxleak.infer.layout import Layout
from jaxleak.infer.map_likelihood import Binning, expected_sums
from jaxleak.infer.misfit import Misfit
from jaxleak.infer.terms import Slot, Term
from jaxleak.io.events.observation import ObservationLike, as_observation
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import AngleLike, CenterLike, as_arcsec, as_center, to_sky
from jaxleak.jobs.fit.defaults import PolarizationLike, default_sources, named_laws, with_law
from jaxleak.jobs.fit.maximum import fit_event_data
from jaxleak.jobs.fit.models import Candidate, compare_laws
from jaxleak.jobs.fit.observations import by_observation
from jaxleak.jobs.fit.options import EventOptions
from jaxleak.jobs.fit.prepare import Prepared, prepare
from jaxleak.jobs.fit.result import EventFit, with_units
from jaxleak.jobs.fit.systematics import Sensitivity
from jaxleak.model.params import Scale
from jaxleak.progress import stage
from jaxleak.summary import plain

_OF_SEGMENT = ("du", "counts", "blur", "blur_err", "psf_stretch", "psf_stretch_err")


def fit_events(
    observation: ObservationLike,
    components: Sequence[Component] | None = None,
    *,
    intensity: ImageLike | None = None,
    point_sources: Positions = (),
    polarization: PolarizationLike = "constant",
    center: CenterLike | None = None,
    radius: AngleLike | None = None,
    band: tuple[float, float] | None = None,
    psf: PSFLike = "compact",
    model: str = "taylor",
    scale: Scale = None,
    offset: tuple[Value, Value] = FREE_OFFSET,
    blur: AngleLike | None = None,
    point_radius: AngleLike = 4.0,
    epoch: float | None = None,
    leakage: bool = True,
    psf_stretch: StretchLike = None,
    scale_err: ScaleError | None = None,
    compare: Sequence[str] | Mapping[str, PolarizationLike] = (),
) -> EventFit:
    """Fit a source model to the events themselves, with the leakage in the model.

    No starting guess is needed. Give either `components`, or any of `intensity`, `point_sources`
    and `polarization`, which describe the sources as the command does. `prepare_events` describes
    the arguments that are not listed here.

    Args:
        intensity: A sharp image of an extended source, in place of the point source.
        point_sources: The (ra, dec) in degrees of points that have their own flux and polarization.
        polarization: A polarization model, or the name of one: ``"unpolarized"``, ``"constant"``,
            ``"linear"`` in energy, ``"rotating"`` in time, ``"rvm"``, or for an image ``"radial"``
            or ``"tangential"``.
        scale_err: The 1σ errors of the scales (a, b), for the systematic error. They are (0.07,
            0.13) by default.
        compare: Further polarization models to fit to the same events, for the result's `models`.
            Give names as for `polarization`, or ``{name: model}``. With `components`, they apply to
            the first source.

    Returns:
        An `EventFit` with the fitted parameters, their errors and the goodness of fit.
    """
    options = EventOptions(
        center=None if center is None else as_center(center),
        radius=as_arcsec(radius, "radius"),
        band=band,
        psf=psf,
        model=model,
        scale=scale,
        offset=offset,
        blur=as_arcsec(blur, "blur"),
        point_radius=as_arcsec(point_radius, "point_radius"),
        epoch=epoch,
        leakage=leakage,
        psf_stretch=psf_stretch,
        complete=components is None,
    )
    name = polarization if isinstance(polarization, str) and components is None else "given"
    if components is None:
        components = [
            *default_sources(intensity, point_sources, polarization),
            DetectorBackground(),
        ]
    elif intensity is not None or np.size(point_sources) or polarization != "constant":
        raise InputError(
            "components describe the whole field: put the image, the points and their "
            "polarization there"
        )
    return fit_components(observation, components, options, scale_err, name, compare)


def fit_components(
    observation: ObservationLike,
    components: Sequence[Component],
    options: EventOptions,
    scale_err: ScaleError | None,
    name: str,
    compare: Any,
) -> EventFit:
    """`fit_events`, with its options gathered. `name` is that of the components' own law."""
    errors, others = as_scale_error(scale_err), named_laws(compare)
    observation = as_observation(observation)
    prepared = prepare(observation, components, options)
    # A law that cannot be fitted is refused before any is.
    rivals = {
        key: prepared.again(with_law(prepared.components, law, first_only=not options.complete))
        for key, law in others.items()
        if key != name
    }
    with stage("Fitting"):
        best = fit_event_data(prepared.data)
    composed, field = prepared.composed, prepared.composed.field
    terms, misfit = composed.layout.model.terms, _misfit(composed, best)
    stokes, units = _named_laws(composed.layout)
    scales = [
        scales_of(one.params, field.maps, s, one.model) for s, one in enumerate(field.instruments)
    ]
    described = dict(map(_describe, composed.components, terms))
    settings: dict[str, Any] = {
        "blur": options.blur,
        "epoch": composed.epoch,
        "components": described,
        "units": units,
    }
    settings["aligned"] = [
        name
        for term in terms
        for name, law in zip(term.names, term.polarizations, strict=True)
        if is_aligned(law)
    ]
    sensitivity = Sensitivity(prepared.data, errors / scales)
    fit = EventFit(
        **vars(best),
        stokes=stokes,
        angles=tuple(key for key, unit in units.items() if unit == "rad"),
        center=field.sky.center,
        radius=prepared.radius,
        segments=_segments(prepared, best),
        provenance=plain(field.provenance | settings | {"scale_err": errors}),
        data=prepared.data,
        origin=prepared.origin,
        misfit=misfit.sigma,
        _sensitivity=sensitivity,
        _laws={
            name: (index, part)
            for index, term in enumerate(terms)
            for part, (name, law) in enumerate(zip(term.names, term.polarizations, strict=True))
            if term.shape.resolved and law is not None
        },
    )
    fit = replace(fit, **by_observation(fit, field.maps.segments, sensitivity))  # type: ignore[arg-type]
    if others:
        candidates = {key: _candidate(one) for key, one in rivals.items()}
        with stage("Comparing the models"):
            models, rows = compare_laws({name: _candidate(prepared, best)} | candidates)
        fit = replace(fit, models=plain(models), model_parameters=plain(rows))
    if jax.process_count() > 1:
        fit.summary()  # all must take part in its passes over the events
    for text in _warnings(fit, composed.layout):
        warn(text)
    check_blur(field)
    check_misfit(field, misfit)
    return fit


def _candidate(prepared: Prepared, best: LikelihoodFit | None = None) -> Candidate:
    if best is None:
        with stage("Fitting another model"):
            best = fit_event_data(prepared.data)
    units = _named_laws(prepared.composed.layout)[1]
    return Candidate(prepared.data, best, with_units(best.parameter_rows(), units))


def _misfit(composed: Composed, best: LikelihoodFit) -> Misfit:
    """That of the events' maps, against those that the fitted model expects."""
    maps, layout, segments = composed.field.maps, composed.layout, composed.segments
    phase = np.ones((1, 1)) if (nodes := segments[0].nodes.phase) is None else nodes[None]
    binning = Binning(np.ones((3, len(maps.energy))), np.arange(3), phase, np.ones(phase.shape))
    model = layout.model, layout.places, segments, [binning] * len(maps)
    canvas, packing = composed.field.setup.frame.canvas, Packing.of(layout.parameters)
    sums = np.asarray(expected_sums(best.values, [{}] * len(maps), *model, canvas, packing), float)
    return stokes_misfit(maps, sums[:, 0, 0], sums[:, 0, 1:], patterns=composed.field.patterns)


def _describe(component: Component, term: Term) -> tuple[str, str]:
    """Its name; and its kind, with what else a reader of the product needs to know."""
    image = getattr(getattr(component, "intensity", None), "name", "")
    traits = [
        str(image),
        "aligned" * is_aligned(term.polarizations[0]),
        "sunlit" * term.shape.sunlit,
    ]
    return term.name, ", ".join([type(component).__name__, *filter(None, traits)])


def _named_laws(layout: Layout) -> tuple[dict[str, tuple[Any, Any]], dict[str, str]]:
    """The names of each free (q, u), the sources' first; and the units of the laws' parameters."""
    stokes, units = dict[str, tuple[Any, Any]](), dict[str, str]()
    for term in sorted(layout.model.terms, key=lambda term: not term.shape.resolved):
        for prefix, law in zip(term.names, term.polarizations, strict=True):
            slots = law.parameters if law else {}
            units |= {
                n: unit for key, unit in units_of(law).items() for n in layout.names(slots[key])
            }
            pair: list[Any] = [slots.get(key) for key in "qu"]
            # The q and u of the detector's background are no polarization: they hold no μ.
            usable = all(one is not None and not getattr(one, "shape", ()) for one in pair)
            if not (usable and (term.shape.focused or term.shape.particles)):
                continue
            count = max(len(layout.names(one)) for one in pair)
            each = [layout.names(one) if isinstance(one, Slot) else [one] * count for one in pair]
            for q, u in zip(*each, strict=False):
                if (q, u) not in stokes.values():
                    name = q if isinstance(q, str) else u
                    stokes[prefix + "".join(name.partition("[")[1:])] = q, u
    return stokes, units


def _segments(prepared: Prepared, best: LikelihoodFit) -> list[dict[str, Any]]:
    """Each segment's row. Its position is that of the first source, or of its image's centre."""
    field, rows = prepared.composed.field, []
    models = prepared.composed.layout.models(best.values)
    for label, row, model in zip(field.setup.labels, field.segments(), models, strict=True):
        rows.append({"label": label} | {key: row[key] for key in _OF_SEGMENT})
        for term in [term for term in model.terms if term.shape.resolved][:1]:
            west, north = np.add(model.place(term), getattr(term.shape, "origin", 0.0))
            rows[-1]["ra"], rows[-1]["dec"] = map(float, to_sky(west, north, prepared.origin))
    return rows


def _warnings(fit: EventFit, layout: Layout) -> list[str]:
    notes = []
    if not fit.converged:
        notes.append("the fit did not converge: check the components, and bound their parameters")
    elif not fit.hessian_ok:
        unknown = ", ".join(name for name, error in fit.errors.items() if np.isinf(error).any())
        notes.append(f"the data do not determine {unknown}: fix or share some of these")
    # A background of zero, or one as steep as may be, is nothing to worry about.
    if bound := [name for name in fit.at_bound if ".counts" not in name and ".slope" not in name]:
        notes.append(f"{', '.join(bound)} ended on a bound: sample the posterior for the errors")
    for term in layout.model.terms:
        if term.shape.resolved and (names := layout.names(term.counts)):
            counts = sum(fit.values[name] for name in names)
            if not counts > 6 * math.sqrt(abs(fit.covariance_of(*names).sum())):
                notes.append(f"{term.name} is not clearly detected: check its position")
    return notes
