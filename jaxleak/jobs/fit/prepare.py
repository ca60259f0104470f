"""From an observation and a list of components to the data of their unbinned likelihood.

The cuts that select the events also make the normalization, so the two cannot differ.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.field.components import FREE_OFFSET, checked_components, placed
from jaxleak.field.instruments import check_leakage, segment_instrument, stated_stretch
from jaxleak.field.options import StretchLike, check_stretch
from jaxleak.field.provenance import model_settings
from jaxleak.field.rolls import is_circular
from jaxleak.field.stretch import Strength
from jaxleak.infer.components import (
    Component,
    DetectorBackground,
    ImageSource,
    PointSource,
    check_pair,
    is_source,
)
from jaxleak.infer.devices import map_on_cores, replicate, total
from jaxleak.infer.events.basis import Basis, Reconstruction, make_bases
from jaxleak.infer.events.kernels import REACH
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.events.tables import Model, Problem
from jaxleak.infer.formula import Parameter, Value, guess
from jaxleak.infer.laws import split_aligned
from jaxleak.infer.slots import Layout, all_move, formulas, lay_out
from jaxleak.infer.starts import starting_values
from jaxleak.io.events.observation import Observation, ObservationLike, as_observation
from jaxleak.io.psfs.resolve import PSFLike, resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.sky import AngleLike, Center, CenterLike, as_arcsec, as_center, to_offsets
from jaxleak.jobs.fit.blocks import pack
from jaxleak.jobs.fit.defaults import as_measurable, default_particles
from jaxleak.jobs.fit.segments import Emission, SegmentField, align, emissions
from jaxleak.jobs.fit.selection import Sample, Selection, select_events
from jaxleak.jobs.fit.spectra import Spectra, measure_spectra, source_spectrum
from jaxleak.jobs.fit.stretch import measure_stretch
from jaxleak.jobs.fit.tables import (
    Setting,
    blank_event,
    event_columns,
    on_all_channels,
    segment_tables,
)
from jaxleak.model.params import Scale, channel_energies, check_model
from jaxleak.model.psf import PSF
from jaxleak.progress import stage


@dataclass(frozen=True, eq=False)
class EventOptions:
    """`prepare_events` describes most of them.

    Attributes:
        complete: Whether to add any particles, and to free what can be measured of the background.
        origin: The position from which offsets count, if it is settled already.
    """

    center: Center | None = None
    radius: float | None = None
    band: tuple[float, float] | None = None
    psf: PSFLike = "compact"
    model: str = "taylor"
    scale: Scale = None
    offset: tuple[Value, Value] = FREE_OFFSET
    blur: float | None = None
    point_radius: float = 4.0
    epoch: float | None = None
    leakage: bool = True
    psf_stretch: StretchLike = None
    label: str | None = None
    shared: str | Collection[str] | None = None
    complete: bool = False
    origin: Center | None = None

    def __post_init__(self) -> None:
        check_model(self.model)
        check_stretch(self.psf_stretch)
        checked = self.__dict__
        checked.update({n: as_arcsec(checked[n], n) for n in ("radius", "blur", "point_radius")})
        checked["offset"] = check_pair("offset", self.offset)
        checked["center"] = None if self.center is None else as_center(self.center)
        if self.blur is not None and not 0 <= self.blur <= 15:
            raise InputError(
                f"the blur is {self.blur} arcsec: give one from 0 to 15, or None to measure it"
            )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Those of a function's `arguments`, as ``locals()`` gives them, that are options."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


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
    band = options.band or observation.cuts.band or (2.0, 8.0)
    observation = observation.select(band=band)
    psfs = {du: resolve_psf(options.psf, du) for du in sorted({s.du for s in observation.segments})}
    _check_rolls(observation, psfs)
    check_leakage(observation.segments, options.leakage)
    parts = checked_components(
        components, observation.cuts.band, options.center or observation.center
    )
    center, usual = _circle(parts, options.center)
    with stage("Reading events"):
        selection = select_events(observation, center, options.radius, usual)
    if options.complete:
        parts = checked_components(parts + default_particles(selection), None)
    sky, labels = selection.sky, [sample.label for sample in selection.samples]
    parts = placed(parts, sky)
    found = center is None and _counts_from_target(parts, options.offset)
    origin = options.origin or (observation.center if found else sky.center)
    shift = np.array(to_offsets(*sky.center, origin) if origin != sky.center else (0.0, 0.0))
    offset = _shifted(options.offset, shift)

    layout = lay_out(parts, offset, labels, options.label, options.shared)
    used = {name for formula in formulas(layout.model) for name in formula.coordinates}
    _check_columns(selection, used | {"time" for part in parts if getattr(part, "sunlit", False)})
    epoch = options.epoch
    if epoch is None and "time" in used:
        epoch = min(float(sample.segment.gti.min(initial=np.inf)) for sample in selection.samples)

    with stage("Locating the sources"):
        sources = emissions(parts, sky, options.point_radius, observation.segments[0].source.frame)
        segments = _segment_fields(selection, psfs, options)
        spectra = _measure(segments, parts, sources, options)
    if options.complete:
        parts = as_measurable(parts, segments, spectra)
        layout = lay_out(parts, offset, labels, options.label, options.shared)
    with stage("Drawing the model"):
        setting = Setting(parts, sources, shift, used, observation.cuts.phase, epoch or 0.0)
        problem = _problem(layout, segments, spectra, setting)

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


def _segment_fields(
    selection: Selection, psfs: Mapping[int, PSF], options: EventOptions
) -> list[SegmentField]:
    sky, energy = selection.sky, channel_energies(selection.observation.cuts.band or (2.0, 8.0))

    def reconstruction(sample: Sample) -> Reconstruction:
        du, recon = sample.segment.du, sample.segment.recon
        scale = resolve_scale(options.scale, options.psf, du, recon, options.model)
        scale = scale if scale is None or isinstance(scale, str) else tuple(map(float, scale))
        leakage = bool(options.leakage and sample.segment.effects.leakage)
        return Reconstruction(
            tuple(energy), recon, scale, options.model, psfs[du].includes_blur, leakage
        )

    def field(sample: Sample, basis: Basis) -> SegmentField:
        segment, params = sample.segment, basis.reconstruction.params
        instrument = segment_instrument(
            segment,
            psfs[segment.du],
            params,
            energy,
            sky.center,
            model=options.model,
            leakage=options.leakage,
        )
        return SegmentField(sample, sky.grid, instrument, basis)

    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    bases = make_bases(tuple(map(reconstruction, selection.samples)), sky.shape[0], x64)
    return list(map_on_cores(field, selection.samples, bases))


def _measure(
    segments: Sequence[SegmentField],
    parts: Sequence[Component],
    sources: Mapping[str, Emission],
    options: EventOptions,
) -> list[Spectra]:
    """Draw the sources in each segment, and find its offset, blur, stretch and spectra."""

    def at(strengths: Sequence[Strength]) -> list[Spectra]:
        banded = any(strength.value for strength in strengths)
        list(map_on_cores(lambda f, own: f.draw(sources, own, banded), segments, strengths))
        if sources:
            align(segments, _fixed_offset(parts, options.offset), options.blur)
        return measure_spectra(segments, parts)

    stated = [stated_stretch(field.sample.segment, options.psf_stretch) for field in segments]
    spectra = at([Strength(value or 0.0) for value in stated])
    if not sources:
        return spectra
    if unknown := [(segments[s], spectra[s]) for s, value in enumerate(stated) if value is None]:
        shared = measure_stretch(unknown, parts, sources, options.psf_stretch == "fit")
        if shared.error is not None:
            spectra = at([shared if value is None else Strength(value) for value in stated])
    field, found = max(zip(segments, spectra, strict=True), key=lambda pair: pair[0].counts.sum())
    counts = on_all_channels(field, source_spectrum(found, parts))
    field.sample.segment.responses.check_filter(counts, f"DU{field.sample.segment.du}")
    return spectra


def _problem(
    layout: Layout, segments: Sequence[SegmentField], spectra: Sequence[Spectra], setting: Setting
) -> Problem:
    tables = segment_tables(segments, spectra, setting)
    columns = event_columns(segments, tables, setting)
    events, owner, used = pack(columns, blank_event(columns[0], tables))
    model = _in_own_frames(layout.model)
    model, places, *rest = replicate(
        (model, layout.places, owner, used, jax.tree.map(_for_device, tables))
    )
    return Problem(model, places, events, *rest, segments[0].basis.waves)  # type: ignore[arg-type,call-arg]


def _in_own_frames(model: Model) -> Model:
    """`model` with each aligned law as one in its pattern's frame: the kernels hold the pattern."""
    terms = [
        replace(term, polarizations=(aligned[1],), aligned=True)
        if (aligned := split_aligned(term.polarizations[0]))
        else term
        for term in model.terms
    ]
    return model._replace(terms=tuple(terms))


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


def _circle(
    parts: Sequence[Component], center: Center | None
) -> tuple[Center | None, float | None]:
    """The centre if it is known, and the radius to aim for."""
    if images := [part.intensity for part in parts if isinstance(part, ImageSource)]:
        if any(isinstance(image, Parameter) for image in images):
            raise InputError("an unbinned fit holds its images: use prepare_maps to free one")
        side = images[0].pixel * max(images[0].data.shape)
        return center or images[0].center, max(60.0, side / 2)
    points = [part for part in parts if isinstance(part, PointSource)]
    if center is None and points and all(point.ra is not None for point in points):
        center = as_center((points[0].ra, points[0].dec))
    return center, None


def _counts_from_target(parts: Sequence[Component], offset: tuple[Value, Value]) -> bool:
    """Whether nothing but the free offsets says where the sources lie."""
    points = [part for part in parts if isinstance(part, PointSource)]
    unplaced = all(point.ra is None for point in points)
    return offset == FREE_OFFSET and unplaced and not any(all_move(points, a) for a in (0, 1))


def _shifted(offset: tuple[Value, Value], shift: Float[np.ndarray, " 2"]) -> tuple[Value, Value]:
    """Free offsets, with their ranges moved."""
    west, north = (
        replace(one, lower=one.lower + step, upper=one.upper + step) if step else one  # type: ignore
        for one, step in zip(offset, shift.tolist(), strict=True)
    )
    return west, north


def _fixed_offset(field: Sequence[Component], offset: tuple[Value, Value]) -> list[float | None]:
    """The offset along each axis, or None where the counts are to find it."""
    sources = [c for c in field if is_source(c)]
    if max(abs(guess(value)) for value in offset) > REACH:
        raise InputError(f"an offset is at most {REACH:.0f} arcsec: move the sources instead")
    return [
        None
        if all_move(sources, axis) or (isinstance(value, Parameter) and value.start is None)
        else float(guess(value))
        for axis, value in enumerate(offset)
    ]


def _for_device(array: np.ndarray | Array) -> np.ndarray | Array:
    if isinstance(array, jax.Array):
        return array
    return np.ascontiguousarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
