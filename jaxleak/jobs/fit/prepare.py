"""From an observation and a list of components to the data of their unbinned likelihood.

The cuts that select the events also make the normalization, so the two cannot differ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.provenance import model_settings
from jaxleak.field.rolls import is_circular
from jaxleak.infer.components import (
    Background,
    Component,
    ImageSource,
    ParticleBackground,
    PointSource,
    check_pair,
    is_source,
)
from jaxleak.infer.devices import map_on_cores, replicate, total
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.events.planes import REACH, Basis, make_bases
from jaxleak.infer.events.tables import Problem, Slot
from jaxleak.infer.formula import Parameter, Value
from jaxleak.infer.laws import constant_polarization
from jaxleak.infer.slots import Layout, all_move, formulas, lay_out
from jaxleak.io.events.observation import Observation, as_observation
from jaxleak.io.images.sky_image import as_image
from jaxleak.io.psfs.resolve import resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.sky import Center
from jaxleak.jobs.fit.blocks import pack
from jaxleak.jobs.fit.census import Census, View, align_views, emissions, guess, take_census
from jaxleak.jobs.fit.selection import Sample, Selection, select_events
from jaxleak.jobs.fit.start import MAX_OFFSET
from jaxleak.jobs.fit.tables import blank_event, event_columns, segment_tables
from jaxleak.model.params import channel_energies, check_model
from jaxleak.model.psf import PSF
from jaxleak.progress import stage

_OFFSET = Parameter(None, -MAX_OFFSET - 5, MAX_OFFSET + 5, per_segment=True)
FREE_OFFSET = (_OFFSET, _OFFSET)
_POLARIZED_PARTICLES = 500  # likely particles, from which on their polarization can be measured


@dataclass(frozen=True)
class Prepared:
    """The data of a likelihood, with what a result says of its making."""

    data: EventData
    components: list[Component]
    center: Center
    radius: float
    segments: list[dict[str, Any]]
    provenance: dict[str, Any]


def prepare_events(
    observation: Any,
    components: Sequence[Component] | None = None,
    *,
    center: Center | None = None,
    radius: float | None = None,
    band: tuple[float, float] | None = None,
    psf: Any = "compact",
    model: str = "taylor",
    scale: Any = None,
    offset: tuple[Value, Value] = FREE_OFFSET,
    blur: float | None = None,
    point_radius: float = 4.0,
    epoch: float | None = None,
) -> EventData:
    """The data for `event_log_likelihood`, spread over all devices and processes.

    Args:
        observation: An `Observation` with its cuts, or what `read_observation` takes.
        components: The field. By default a `PointSource` and a `Background`, and also a
            `ParticleBackground` if the files have particle probabilities.
        center: (ra, dec) of the circle of events. By default the centre of the first image,
            or the first source's position, or else the most significant point source.
        radius: Of that circle, in arcsec. By default it holds the observation's region if there
            is one, or the image; else it is 280, or less if the events or the even exposure end.
        band: In keV. By default the observation's own cut, or 2 to 8.
        psf: ``"compact"``, ``"symmetric"``, ``"sky"``, a folder, a PSF or ``{du: PSF}``.
        model: ``"taylor"`` or ``"exact"``.
        scale: The factors (a, b) of `LeakageParams`, or ``"paper"``.
        offset: Where the events lie relative to the sky, in arcsec (west, north). By default it
            is fitted in each segment.
        blur: σ of the aspect blur in arcsec. By default it is measured in each segment's counts
            map, taken as zero unless it is significant at 3σ, and then held.
        point_radius: An image's pixels within this many arcsec of a point source are replaced.
        epoch: The mission time from which formulas count `time`. By default, the first good time.
    """
    return prepare(
        observation, components, center, radius, band, psf, model, scale, offset, blur,
        point_radius, epoch,
    ).data  # fmt: skip


def prepare(
    observation: Any,
    components: Sequence[Component] | None = None,
    center: Center | None = None,
    radius: float | None = None,
    band: tuple[float, float] | None = None,
    psf: Any = "compact",
    model: str = "taylor",
    scale: Any = None,
    offset: tuple[Value, Value] = FREE_OFFSET,
    blur: float | None = None,
    point_radius: float = 4.0,
    epoch: float | None = None,
    *,
    add_particles: bool = False,
) -> Prepared:
    """`prepare_events`, with the rest. `add_particles` adds those of the default field."""
    check_model(model)
    offset = check_pair("offset", offset)
    if blur is not None and not 0 <= blur <= 15:
        raise InputError(f"the blur is {blur} arcsec: give one from 0 to 15, or None to measure it")
    observation = as_observation(observation)
    observation = observation.select(band=band or observation.cuts.band or (2.0, 8.0))
    psfs = {du: resolve_psf(psf, du) for du in sorted({s.du for s in observation.segments})}
    _check_rolls(observation, psfs)
    field = _checked(
        [PointSource(), Background()] if components is None else components, observation.cuts.band
    )

    with stage("Reading events"):
        selection = select_events(observation, *_default_field(field, center, radius))
    if components is None or add_particles:
        field = _checked(field + _default_particles(selection), None)
    layout = lay_out(field, offset, [sample.label for sample in selection.samples])
    used = {name for formula in formulas(layout.model) for name in formula.coordinates}
    _check_columns(selection, used)
    if epoch is None and "time" in used:
        epoch = min(float(sample.segment.gti.min(initial=np.inf)) for sample in selection.samples)

    with stage("Locating the sources"):
        energy = channel_energies(observation.cuts.band)  # type: ignore[arg-type]
        sky, frame = selection.sky, observation.segments[0].source.frame
        sources = emissions(field, sky, point_radius, frame)
        variants = tuple(
            (
                s.recon,
                _hashable(resolve_scale(scale, psf, s.du, s.recon, model)),
                psfs[s.du].includes_blur,
            )
            for s in (sample.segment for sample in selection.samples)
        )
        bases = make_bases(tuple(energy), variants, model, sky.shape[0])

        def view(sample: Sample, basis: Basis) -> View:
            return View(sample, sky, psfs[sample.segment.du], basis, energy, sources)

        views = list(map_on_cores(view, selection.samples, bases))
        if sources:
            align_views(views, _fixed_offset(field, offset), blur)
        censuses = take_census(views, field)

    with stage("Drawing the model"):
        timing = (observation.cuts.phase, used, epoch)
        tables = segment_tables(views, censuses, field, sources, *timing)
        columns = [event_columns(view, views, field, used, epoch) for view in views]
        events, owner = pack(columns, blank_event(columns[0], tables))
        arrays = replicate((layout.model, layout.places, owner, jax.tree.map(_device_type, tables)))
    problem = Problem(arrays[0], arrays[1], events, arrays[2], arrays[3], bases[0].waves)  # type: ignore[arg-type]
    start = _start(layout, field, views, censuses)
    declared = tuple(
        (name, p.starting_at(p.guess) if name in start else p)
        for name, p in layout.parameters.items()
    )
    constant = sum(v.counts.sum() * (c.level - 1) for v, c in zip(views, censuses, strict=True))
    values = {name: p.starting_at(start.get(name, p.guess)).guess for name, p in declared}
    provenance = observation.provenance() | model_settings(psf, psfs, model, scale)
    provenance |= {"blur": blur, "epoch": epoch}
    rows = [
        {
            "label": v.sample.label,
            "du": v.sample.segment.du,
            "counts": int(v.counts.sum()),
            "blur": v.blur,
        }
        for v in views
    ]
    data = EventData(values, float(constant), declared, float(constant), problem)
    return Prepared(data, field, sky.center, selection.radius, rows, provenance)


def _checked(components: Any, band: Any) -> list[Component]:
    """The components as a list, with their images read."""
    field = [components] if isinstance(components, Component) else components
    if not (isinstance(field, Sequence) and field and all(isinstance(c, Component) for c in field)):
        raise InputError("components must be a list, such as [PointSource(), Background()]")
    names = [component.name for component in field]
    if len(set(names)) < len(names):
        raise InputError(f"the components are called {', '.join(names)}: give each its own name")
    return [
        replace(c, intensity=as_image(c.intensity, band=band)) if isinstance(c, ImageSource) else c
        for c in field
    ]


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
                    f"a formula depends on {name}, and {sample.segment.source.name} has no "
                    f"{name.upper()} for some events: add that column"
                )


def _default_field(
    field: Sequence[Component], center: Center | None, radius: float | None
) -> tuple[Center | None, float | None, float | None]:
    """The centre, the radius, and the radius to aim for without one."""
    if images := [c.intensity for c in field if isinstance(c, ImageSource)]:
        side = images[0].pixel * max(images[0].data.shape)
        return center or images[0].center, radius, max(60.0, side / 2)
    points = [c for c in field if isinstance(c, PointSource)]
    if center is None and points and all(point.ra is not None for point in points):
        center = points[0].ra, points[0].dec  # type: ignore[assignment]
    return center, radius, None


def _default_particles(selection: Selection) -> list[Component]:
    chances = [s.events.particle for s in selection.samples if s.events.particle is not None]
    if not total(sum(np.count_nonzero(chance > 0.01) for chance in chances)):
        return []
    many = total(sum(np.count_nonzero(chance > 0.5) for chance in chances)) >= _POLARIZED_PARTICLES
    return [ParticleBackground(polarization=constant_polarization() if many else None)]


def _fixed_offset(field: Sequence[Component], offset: tuple[Value, Value]) -> list[float | None]:
    """The offset along each axis, or None where the counts are to find it."""
    sources = [c for c in field if is_source(c)]
    if max(abs(guess(value)) for value in offset) > REACH:
        raise InputError(f"an offset is at most {REACH:.0f} arcsec: move the sources instead")
    return [
        None
        if all_move(sources, axis) or (isinstance(value, Parameter) and value.start is None)
        else guess(value)
        for axis, value in enumerate(offset)
    ]


def _start(
    layout: Layout, field: Sequence[Component], views: Sequence[View], censuses: Sequence[Census]
) -> dict[str, float]:
    """What the histograms say of the counts, offsets and positions."""
    names, found = list(layout.parameters), dict[str, list[float]]()

    def note(slot: Any, values: Any) -> None:
        for place, value in zip(layout.places[:, slot.index], values, strict=True):
            if place >= 0:
                found.setdefault(names[place], []).append(float(value))

    for c, term in enumerate(layout.model.terms):
        if isinstance(term.counts, Slot):
            note(term.counts, [census.counts[c] for census in censuses])
    sources = [c for c in field if is_source(c)]
    for axis, slot in enumerate(layout.model.offset):
        offsets, common = np.array([view.offset[axis] for view in views]), 0.0
        if sources and all_move(sources, axis):
            common = offsets[0] if isinstance(slot, Slot) else offsets.mean() - slot
        if isinstance(slot, Slot):
            note(slot, offsets - common)
        for component, term in zip(field, layout.model.terms, strict=True):
            if isinstance(component, PointSource) and isinstance(term.position[axis], Slot):
                note(term.position[axis], [guess(component.position[axis]) + common] * len(views))
    return {name: float(np.mean(values)) for name, values in found.items()}


def _hashable(scale: Any) -> Any:
    return scale if scale is None or isinstance(scale, str) else tuple(map(float, scale))


def _device_type(array: np.ndarray) -> np.ndarray:
    kind = complex if np.iscomplexobj(array) else float
    return np.ascontiguousarray(array, jax.dtypes.canonicalize_dtype(kind))
