"""From an observation and a list of components to the data of their unbinned likelihood.

The cuts that select the events also make the normalization, so the two cannot differ.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxleak.field.components import FREE_OFFSET, checked_components, images_of, points_of
from jaxleak.field.composing import Composed, compose, with_slopes
from jaxleak.field.fitted import Field
from jaxleak.field.opening import open_observation
from jaxleak.field.options import StretchLike
from jaxleak.infer.components import Component, DetectorBackground, PointSource
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.formula import Parameter, Value
from jaxleak.io.events.observation import ObservationLike
from jaxleak.io.psfs.resolve import PSFLike
from jaxleak.io.sky import AngleLike, Center, CenterLike, as_arcsec, as_center, to_offsets
from jaxleak.jobs.fit.defaults import default_particles
from jaxleak.jobs.fit.options import EventOptions
from jaxleak.jobs.fit.problem import event_data
from jaxleak.jobs.fit.selection import select_events
from jaxleak.model.params import Scale
from jaxleak.progress import stage


@dataclass(frozen=True)
class Prepared:
    """The data of a likelihood, and how they were made.

    Attributes:
        origin: The position from which offsets count.
        components: As they were given, with their images read and any defaults added.
        again: The same events and shared fit, for those components with other laws.
    """

    data: EventData
    composed: Composed
    origin: Center
    radius: float
    components: list[Component]
    again: Callable[[list[Component]], Prepared]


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
    """Select the events and build their model, for `event_log_likelihood`.

    Args:
        observation: An `Observation` with its cuts, or what `read_observation` takes.
        components: The sources and backgrounds. By default they are a `PointSource` and a
            `DetectorBackground`, and also a `ParticleBackground` if the files have particle
            probabilities. If there are several backgrounds, each spectrum without a formula is
            free, as ``NAME.hardness``.
        center: The (ra, dec) of the circle of events, in degrees. By default the centre of the
            first image, or the first source's position, or else the most significant point source.
        radius: The radius of that circle, in arcsec. By default it holds the observation's region
            if there is one, or the image; else it is 280, or less if the events end at an unknown
            edge.
        band: The lowest and highest energy in keV. By default the observation's own cut, or 2 to 8.
        psf: ``"compact"``, ``"symmetric"``, ``"sky"``, a folder, a PSF or ``{du: PSF}``.
        model: ``"taylor"`` or ``"exact"``.
        scale: The factors (a, b) of `LeakageParams`, or ``"paper"``.
        offset: Where the events lie relative to the sky, in arcsec (west, north). By default it is
            fitted in each segment. For a source that was found, it is measured from the header's
            position. It may reach 55 arcsec along each axis. If every source's position is free
            too, the first segment sets the frame.
        blur: σ of the aspect blur in arcsec. By default it is fitted to each segment's maps, as in
            every job, and then fixed.
        point_radius: An image's pixels within this many arcsec of a point source are replaced.
        epoch: The mission time from which formulas count `time`. By default, the first good time.
        leakage: False leaves the leakage out of the model.
        psf_stretch: The strength of the PSF's change with energy and angle, or ``"fit"`` to fit it
            to the maps and then fix it. By default that is done where it could matter.
        label: A short text that tells this data set's parameters from another's, as in
            ``source.counts[a.du1]``.
        shared: The parameters that keep their plain names, and so are the same in all data sets:
            names, or patterns with ``*``. By default, all that are not per segment.

    Returns:
        An `EventData`, whose events are spread over all devices and processes.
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
        label=label,
        shared=shared,
        complete=components is None,
    )
    default = [PointSource(), DetectorBackground()]
    return prepare(observation, default if components is None else components, options).data


def prepare(
    observation: ObservationLike, components: Sequence[Component], options: EventOptions
) -> Prepared:
    """`prepare_events`, with the rest."""
    observation = open_observation(observation)
    band = (observation.cuts.band or (2.0, 8.0)) if options.band is None else options.band
    observation = observation.select(band=band)
    target = observation.center
    parts = checked_components(components, observation.cuts.band, options.center or target)
    center, usual, points = options.center, None, points_of(parts)
    if images := images_of(parts):
        center = center or images[0].center
        usual = max(60.0, images[0].pixel * max(images[0].data.shape) / 2)
    elif any(part._extended for part in parts):
        center = center or target
    elif center is None and points and all(point.ra is not None for point in points):
        center = as_center((points[0].ra, points[0].dec))

    with stage("Reading events"):
        frame, lists, radius = select_events(observation, center, options.radius, usual)
    if options.complete:
        parts = with_slopes(parts, frame.wide.segments) + default_particles(lists)
    # Where nothing but the free offsets says where the sources lie, those count from the header.
    free = [all(isinstance(p.position[axis], Parameter) for p in points) for axis in (0, 1)]
    placed = center is not None or any(free) or any(point.ra is not None for point in points)
    origin = frame.sky.center if placed or options.offset != FREE_OFFSET else target
    shift = np.array(to_offsets(*frame.sky.center, origin)) * (origin != frame.sky.center)

    def composed_of(parts: list[Component], field: Field | None) -> Prepared:
        composed = compose(
            replace(frame, named=center is not None),
            options,
            parts,
            epoch=options.epoch,
            label=options.label,
            shared=options.shared,
            origin=shift,
            free_spectra=True,
            field=field,
        )
        again = partial(composed_of, field=composed.field)
        with stage("Drawing the model"):
            return Prepared(event_data(composed, lists), composed, origin, radius, parts, again)

    return composed_of(checked_components(parts, None), None)
