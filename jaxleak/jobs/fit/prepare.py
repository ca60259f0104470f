"""From an observation and a list of components to the data of their unbinned likelihood.

The cuts that select the events also make the normalization, so the two cannot differ.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.components import FREE_OFFSET, checked_components, placed
from jaxleak.field.instruments import check_leakage
from jaxleak.field.options import StretchLike
from jaxleak.field.provenance import model_settings
from jaxleak.field.rolls import is_circular
from jaxleak.infer.components import (
    Component,
    DetectorBackground,
    ImageSource,
    PointSource,
)
from jaxleak.infer.devices import total
from jaxleak.infer.events.basis import Basis
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.formula import Value
from jaxleak.infer.laws import split_aligned
from jaxleak.infer.slots import Layout, formulas, lay_out
from jaxleak.infer.starts import starting_values
from jaxleak.io.events.observation import Observation, ObservationLike, as_observation
from jaxleak.io.psfs.resolve import PSFLike, resolve_psf
from jaxleak.io.sky import AngleLike, Center, CenterLike, to_offsets
from jaxleak.jobs.fit.defaults import as_measurable, default_particles
from jaxleak.jobs.fit.measuring import measure_fields, segment_fields
from jaxleak.jobs.fit.options import EventOptions
from jaxleak.jobs.fit.origin import counts_from_target, event_circle, shifted_offset
from jaxleak.jobs.fit.problem import make_problem
from jaxleak.jobs.fit.segments import SegmentField, emissions
from jaxleak.jobs.fit.selection import Selection, select_events
from jaxleak.jobs.fit.tables import (
    Setting,
)
from jaxleak.model.params import Scale
from jaxleak.model.psf import PSF
from jaxleak.progress import stage


@dataclass(frozen=True)
class Prepared:
    """The data of a likelihood, with what a result says of its making."""

    data: EventData
    components: list[Component]
    layout: Layout
    bases: list[Basis]
    center: Center
    origin: Center
    radius: float
    segments: list[dict[str, Any]]
    provenance: dict[str, Any]


def prepare_events(
    observation: ObservationLike,
    components: Sequence[Component] | None = None,
    *,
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
    label: str | None = None,
    shared: str | Collection[str] | None = None,
) -> EventData:
    """The data for `event_log_likelihood`, spread over all devices and processes.

    Args:
        observation: An `Observation` with its cuts, or what `read_observation` takes.
        components: The field. By default a `PointSource` and a `DetectorBackground`, and also a
            `ParticleBackground` if the files have particle probabilities.
        center: (ra, dec) of the circle of events. By default the centre of the first image,
            or the first source's position, or else the most significant point source.
        radius: Of that circle, in arcsec. By default it holds the observation's region if there
            is one, or the image; else it is 280, or less if the events end at an unknown edge.
        band: In keV. By default the observation's own cut, or 2 to 8.
        psf: ``"compact"``, ``"symmetric"``, ``"sky"``, a folder, a PSF or ``{du: PSF}``.
        model: ``"taylor"`` or ``"exact"``.
        scale: The factors (a, b) of `LeakageParams`, or ``"paper"``.
        offset: Where the events lie relative to the sky, in arcsec (west, north). By default it
            is fitted in each segment. For a source that was found, it counts from the header's
            position.
        blur: σ of the aspect blur in arcsec. By default it is measured in each segment's counts
            map, taken as zero unless it is significant at 3σ, and then held.
        point_radius: An image's pixels within this many arcsec of a point source are replaced.
        epoch: The mission time from which formulas count `time`. By default, the first good time.
        leakage: False leaves the leakage out of the model.
        psf_stretch: The strength of the PSF's change with energy and angle, or ``"fit"`` to
            measure it in the counts maps and hold it. By default it is used if they show it.
        label: A short text that tells this data set's parameters from another's, as in
            ``source.counts[a.du1]``.
        shared: The parameters that keep their plain names, and so are the same in all data sets:
            names, or patterns with ``*``. By default, all that are not per segment.
    """
    options = EventOptions.among(locals() | {"complete": components is None})
    default = [PointSource(), DetectorBackground()]
    return prepare(observation, default if components is None else components, options).data


def prepare(
    observation: ObservationLike, components: Sequence[Component], options: EventOptions
) -> Prepared:
    """`prepare_events`, with the rest."""
    observation = as_observation(observation)
    band = (observation.cuts.band or (2.0, 8.0)) if options.band is None else options.band
    observation = observation.select(band=band)
    psfs = {du: resolve_psf(options.psf, du) for du in sorted({s.du for s in observation.segments})}
    _check_rolls(observation, psfs)
    check_leakage(observation.segments, options.leakage)
    parts = checked_components(
        components, observation.cuts.band, options.center or observation.center
    )
    center, usual = event_circle(parts, options.center)
    with stage("Reading events"):
        selection = select_events(observation, center, options.radius, usual)
    if options.complete:
        parts = checked_components(parts + default_particles(selection), None)
    sky, labels = selection.sky, [sample.label for sample in selection.samples]
    parts = placed(parts, sky)
    found = center is None and counts_from_target(parts, options.offset)
    origin = options.origin or (observation.center if found else sky.center)
    shift = np.array(to_offsets(*sky.center, origin) if origin != sky.center else (0.0, 0.0))
    offset = shifted_offset(options.offset, shift)

    layout = lay_out(parts, offset, labels, options.label, options.shared)
    used = {name for formula in formulas(layout.model) for name in formula.coordinates}
    _check_columns(selection, used | {"time" for part in parts if getattr(part, "sunlit", False)})
    epoch = options.epoch
    if epoch is None and "time" in used:
        epoch = min(float(sample.segment.gti.min(initial=np.inf)) for sample in selection.samples)

    with stage("Locating the sources"):
        sources = emissions(parts, sky, options.point_radius, observation.segments[0].source.frame)
        segments = segment_fields(selection, psfs, options)
        spectra = measure_fields(segments, parts, sources, options)
    if options.complete:
        parts = as_measurable(parts, segments, spectra)
        layout = lay_out(parts, offset, labels, options.label, options.shared)
    with stage("Drawing the model"):
        setting = Setting(parts, sources, shift, used, observation.cuts.phase, epoch or 0.0)
        problem = make_problem(layout, segments, spectra, setting)

    counts = np.array([own.counts for own in spectra])
    offsets = np.array([field.offset + shift for field in segments])
    start, declared = starting_values(layout, parts, counts, offsets)
    levels = [own.level - 1 for own in spectra]
    constant = float(np.dot([field.counts.sum() for field in segments], levels))
    provenance = observation.provenance() | model_settings(
        options.psf, psfs, options.model, options.scale
    )
    provenance |= {
        "blur": options.blur,
        "epoch": epoch,
        "leakage": any(field.instrument.leakage for field in segments),
        "psf_stretch": [field.stretch.value for field in segments],
        "components": {part.name: _describe(part) for part in parts},
    }
    return Prepared(
        EventData(start, constant, declared, constant, problem),
        parts,
        layout,
        [field.basis for field in segments],
        sky.center,
        origin,
        selection.radius,
        [_row(field) for field in segments],
        provenance,
    )


def _row(field: SegmentField) -> dict[str, Any]:
    return {
        "label": field.sample.label,
        "du": field.sample.segment.du,
        "counts": int(field.counts.sum()),
        "blur": field.blur,
        "psf_stretch": field.stretch.value,
        "psf_stretch_err": field.stretch.error,
    }


def _describe(part: Component) -> str:
    """Its kind, and what else a reader of the product needs to know."""
    words = [type(part).__name__]
    if isinstance(part, ImageSource):
        words += [str(part.intensity.name)] + ["aligned"] * bool(split_aligned(part.polarization))
    return ", ".join(words + ["sunlit"] * getattr(part, "sunlit", False))


def _check_rolls(observation: Observation, psfs: dict[int, PSF]) -> None:
    if unknown := [
        s for s in observation.segments if s.roll is None and not is_circular(psfs[s.du])
    ]:
        raise InputError(
            f"the roll of DU{unknown[0].du} is unknown: fetch the attitude files (hk), give the "
            "roll (--roll), or use the symmetric PSF (--psf symmetric)"
        )


def _check_columns(selection: Selection, used: set[str]) -> None:
    for sample in selection.samples:
        for name in sorted(used & {"time", "phase"}):
            values = getattr(sample.events, name)
            if name not in sample.segment.columns or total(np.sum(~np.isfinite(values))):
                raise InputError(
                    f"the model depends on {name}, and {sample.segment.source.name} has no "
                    f"{name.upper()} for some events: add that column"
                )
