"""The unbinned fit of an observation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.alignment import WIDE_BLUR
from jaxleak.field.components import FREE_OFFSET
from jaxleak.field.from_counts import ScaleError, as_scale_error
from jaxleak.field.options import Positions, StretchLike
from jaxleak.infer.components import Component, DetectorBackground, PointSource, is_source
from jaxleak.infer.events.densities import bind
from jaxleak.infer.fitted import LikelihoodFit
from jaxleak.infer.formula import Packing, Parameter, Value
from jaxleak.infer.laws import angle_keywords
from jaxleak.infer.slots import polarization_laws
from jaxleak.io.events.observation import ObservationLike, as_observation
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.mission import warn
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import AngleLike, CenterLike, to_offsets, to_sky
from jaxleak.jobs.fit.defaults import PolarizationLike, default_sources
from jaxleak.jobs.fit.maximum import fit_event_data
from jaxleak.jobs.fit.options import EventOptions
from jaxleak.jobs.fit.prepare import Prepared, prepare
from jaxleak.jobs.fit.result import EventFit
from jaxleak.jobs.fit.systematics import Sensitivity
from jaxleak.model.params import Scale
from jaxleak.progress import stage
from jaxleak.summary import plain

_MOVED = 1.0  # arcsec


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
) -> EventFit:
    """Fit a field to the events themselves, with leakage. No starting guess is needed.

    Give either `components`, or any of the next three, which describe the sources as the command
    does. The arguments that are not listed here are those of `prepare_events`.

    Args:
        intensity: A sharp image of an extended source, in place of the point source.
        point_sources: The (ra, dec) of points that have their own flux and polarization.
        polarization: A law, or ``"constant"``, ``"linear"`` in energy, ``"rvm"``, or for an
            image ``"radial"`` or ``"tangential"``.
        scale_err: The uncertainty of the scales (a, b), for the systematic error.
    """
    options = EventOptions.among(locals() | {"complete": components is None})
    if components is None:
        components = [
            *default_sources(intensity, point_sources, polarization),
            DetectorBackground(),
        ]
    elif intensity is not None or np.size(point_sources) or polarization != "constant":
        raise InputError(
            "components describe the whole field: put the image, the points and their laws there"
        )
    return fit_components(observation, components, options, scale_err)


def fit_components(
    observation: ObservationLike,
    components: Sequence[Component],
    options: EventOptions,
    scale_err: ScaleError | None = None,
) -> EventFit:
    """`fit_events`, with its options gathered."""
    errors, observation = as_scale_error(scale_err), as_observation(observation)
    prepared = prepare(observation, components, options)
    with stage("Fitting"):
        best = fit_event_data(prepared.data)
    # Spectra and blur were measured with each source at its start: if that was off, do it again.
    if field := _moved(prepared, best):
        circle = {"center": prepared.center, "radius": prepared.radius, "origin": prepared.origin}
        prepared = prepare(observation, field, replace(options, complete=False, **circle))  # type: ignore[arg-type]
        with stage("Fitting"):
            best = fit_event_data(prepared.data)
    stokes, angles = _named_laws(prepared)
    fit = EventFit(
        **vars(best),
        stokes=stokes,
        angles=angles,
        center=prepared.center,
        radius=prepared.radius,
        segments=[row | _position(prepared, best, s) for s, row in enumerate(prepared.segments)],
        provenance=plain(prepared.provenance | {"scale_err": errors}),
        data=prepared.data,
        origin=prepared.origin,
        _sensitivity=Sensitivity(prepared.data, prepared.bases, errors),
        _laws={
            name: (index, part)
            for index, component in enumerate(prepared.components)
            for part, (name, law) in enumerate(polarization_laws(component).items())
            if is_source(component) and law is not None
        },
    )
    if jax.process_count() > 1:
        fit.systematics  # noqa: B018  # all must take part, and only one may ask later
    for doubt in _doubts(fit, prepared):
        warn(doubt)
    return fit


def _moved(prepared: Prepared, best: LikelihoodFit) -> list[Component] | None:
    """The components with their positions starting where the fit ended, if that is far."""
    field, steps = [], [0.0]
    for component, term in zip(prepared.components, prepared.layout.model.terms, strict=True):
        if isinstance(component, PointSource):
            position = list(component.position)
            for axis, value in enumerate(component.position):
                names = prepared.layout.names(term.position[axis])
                if isinstance(value, Parameter) and len(names) == 1:
                    steps.append(best.values[names[0]] - prepared.data.start[names[0]])
                    position[axis] = value.starting_at(value.guess + steps[-1])
            component = replace(component, position=(position[0], position[1]))
        field.append(component)
    return field if np.abs(steps).max() > _MOVED else None


def _named_laws(prepared: Prepared) -> tuple[dict[str, tuple[str, str]], tuple[str, ...]]:
    """The names of each free (q, u), the sources' first; and those of the angles."""
    stokes, angles = dict[str, tuple[str, str]](), list[str]()
    pairs = zip(prepared.components, prepared.layout.model.terms, strict=True)
    for component, term in sorted(pairs, key=lambda pair: not is_source(pair[0])):
        for prefix, law in zip(polarization_laws(component), term.polarizations, strict=True):
            slots = law.parameters if law else {}
            angles += [n for key in angle_keywords(law) for n in prepared.layout.names(slots[key])]
            # The q and u of the detector's background are no polarization: they hold no μ.
            shape = getattr(slots.get("q"), "shape", ())
            if term.kind == "detector" or shape:
                continue
            for q, u in zip(*(prepared.layout.names(slots.get(k)) for k in "qu"), strict=False):
                if (q, u) not in stokes.values():
                    stokes[prefix + "".join(q.partition("[")[1:])] = q, u
    return stokes, tuple(angles)


def _position(prepared: Prepared, best: LikelihoodFit, segment: int) -> dict[str, float]:
    """Where a segment sees the first source, or the centre of its image."""
    sources = list(map(is_source, prepared.components))
    if not any(sources):
        return {}
    first, layout = sources.index(True), prepared.layout
    theta = np.append(Packing.of(best.values).spread(best.values), 0.0)[layout.places[segment]]
    source, model = prepared.components[first], bind(layout.model, theta)
    place = np.array(model.place(model.terms[first]), float)
    if isinstance(source, PointSource) and source.ra is not None and source.dec is not None:
        place += to_offsets(source.ra, source.dec, prepared.origin)
    ra, dec = to_sky(place[0], place[1], prepared.origin)
    return {"ra": float(ra), "dec": float(dec)}


def _doubts(fit: EventFit, prepared: Prepared) -> list[str]:
    notes = []
    if not fit.converged:
        notes.append("the fit did not converge: check the components, and bound their parameters")
    elif not fit.hessian_ok:
        unknown = ", ".join(name for name, error in fit.errors.items() if np.isinf(error).any())
        notes.append(f"the data do not determine {unknown}: fix or share some of these")
    # A background of zero, or one as steep as may be, is nothing to worry about.
    if bound := [name for name in fit.at_bound if ".counts" not in name and ".slope" not in name]:
        notes.append(f"{', '.join(bound)} ended on a bound: sample the posterior for the errors")
    blur = max(segment["blur"] for segment in fit.segments)
    if blur > WIDE_BLUR and fit.provenance["blur"] is None:
        notes.append(
            f"the counts need a blur of {blur:.0f} arcsec, so the source is wider than its model, "
            "which biases q and u: give a sharp image of it (--intensity), or take the leakage "
            "from the counts alone (aperture --from-counts)"
        )
    for source, term in zip(prepared.components, prepared.layout.model.terms, strict=True):
        if is_source(source) and (names := prepared.layout.names(term.counts)):
            counts = sum(fit.values[name] for name in names)
            if not counts > 6 * math.sqrt(abs(fit.covariance_of(*names).sum())):
                notes.append(f"{source.name} is not clearly detected: check its position")
    return notes
