"""From a frame and a user's components to the model of a data set, for either likelihood.

The fit that all jobs share comes first. It gives the start, and the values that are then held: the
blur, the stretch, and each spectrum that has no formula.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from jaxleak.errors import InputError
from jaxleak.field.components import FREE_OFFSET, images_of, points_of
from jaxleak.field.fitted import Field
from jaxleak.field.fitting import fit_field
from jaxleak.field.framing import Frame
from jaxleak.field.grids import source_shape
from jaxleak.field.locating import NEIGHBOUR_POSITION
from jaxleak.field.options import FieldOptions
from jaxleak.field.padding import padded
from jaxleak.field.placement import SkyPlacement, at_start
from jaxleak.field.setup import HARDNESS, SLOPE
from jaxleak.infer.components import Component, DetectorBackground, PointSource
from jaxleak.infer.formula import Formula, Numbers, Parameter, guess
from jaxleak.infer.laws import covered_energies
from jaxleak.infer.layout import Layout, lay_out
from jaxleak.infer.shapes import Extended
from jaxleak.infer.terms import Nodes, SegmentModel, Term, found_in
from jaxleak.io.events import intervals
from jaxleak.io.events.observation import Segment
from jaxleak.io.sky import PixelFrame, SkyGrid
from jaxleak.model.grid import Grid
from jaxleak.model.psf import ImagePSF


@dataclass(frozen=True, eq=False)
class Composed:
    """A user's model, drawn where the shared fit `field` has found its sources.

    Attributes:
        components: That of each term: one that was given, or a neighbour that the fit has added.
        held: For each segment, the name and value of everything that `changed` can replace.
        epoch: The mission time from which formulas count `time`, if any does.
    """

    field: Field
    components: list[Component]
    layout: Layout
    start: dict[str, Numbers]
    declared: tuple[tuple[str, Parameter], ...]
    segments: list[SegmentModel]
    held: list[dict[str, tuple[str, Any]]]
    source_grid: Grid
    epoch: float | None

    def data_set(self, mark: float) -> dict[str, Any]:
        """The fields of a `DataSet`."""
        return {
            "start": self.start,
            "_declared": self.declared,
            "_mark": mark,
            "_segments": self.segments,
            "_canvas": self.field.setup.frame.canvas,
            "_held": dict(pair for own in self.held for pair in own.values()),
            "_held_names": tuple(tuple((k, v[0]) for k, v in own.items()) for own in self.held),
        }


def with_slopes(components: Sequence[Component], segments: Sequence[Segment]) -> list[Component]:
    """Default components, with the steady background's slope free if the edge is modelled."""
    sloped = bool(segments) and all(segment.effects.edge for segment in segments)
    return [
        replace(one, slope=SLOPE)
        if sloped and type(one) is DetectorBackground and not one.sunlit
        else one
        for one in components
    ]


def coordinates_of(tree: object) -> set[str]:
    """The coordinates on which any formula in a model depends."""
    return {name for formula in found_in(tree, Formula) for name in formula.coordinates}


def compose(
    frame: Frame,
    options: FieldOptions,
    components: Sequence[Component],
    *,
    epoch: float | None,
    label: str | None,
    shared: str | Collection[str] | None,
    origin: Float[np.ndarray, " 2"] | None = None,
    free_spectra: bool = False,
    field: Field | None = None,
) -> Composed:
    """Place the components on `frame`, fit them roughly, and draw them.

    Args:
        epoch: As for `prepare_events`, like `label` and `shared`.
        origin: Where the centre of the frame lies from the position from which offsets count.
        free_spectra: Whether the data can tell the spectra of several backgrounds apart.
        field: The shared fit, if it was made for the same components with other laws.
    """
    components, origin = list(components), np.zeros(2) if origin is None else origin
    times = np.concatenate(
        [segment.gti.ravel() for segment in frame.wide.segments] or [np.zeros(1)]
    )
    zero = float(times.min(initial=np.inf)) if epoch is None else epoch
    span = np.nan_to_num(times - zero, posinf=0.0, neginf=0.0)
    ranges = {
        "energy": frame.wide.band,
        "time": (span.min(initial=0), span.max(initial=0)),
        "phase": (0, 1),
    }
    pixels = (
        frame.wide.segments[0].source.frame if frame.wide.segments else PixelFrame(frame.sky.center)
    )
    place = placement(frame.sky, pixels, components, options.point_radius, ranges)
    groups = [(component, terms) for component in components for terms in component._terms(place)]
    shapes = [terms[0].shape for _, terms in groups if terms[0].shape.resolved]
    for term in (term for _, terms in groups for term in terms):
        _check_covered(term, frame.wide.energy)
    if any(found_in(getattr(shape, "intensity", None), Parameter) for shape in shapes):
        # A shape that is only at its start would pass for a blur, a stretch or a neighbour.
        stretch = 0.0 if options.psf_stretch is None else options.psf_stretch
        options = replace(options, blur=options.blur or 0.0, psf_stretch=stretch)
        frame = replace(frame, named=False)
    sources = [at_start(shape).source() for shape in shapes]
    positions = {n: (shape.west, shape.north) for n, shape in enumerate(shapes)}
    field = field or fit_field(replace(frame, sources=sources, positions=positions), options)
    if field.setup.frame.added:
        ra, dec = map(float, field.sky.to_sky(*field.setup.frame.sources[-1].position))  # type: ignore[union-attr,misc]
        neighbour = PointSource("neighbour", ra=ra, dec=dec, position=(NEIGHBOUR_POSITION,) * 2)
        groups.append((neighbour, [neighbour._term(place)]))

    # Each term's place among those of the shared fit, whose last is its one background.
    components, terms = [c for c, own in groups for _ in own], [t for _, own in groups for t in own]
    resolved, sizes = (
        np.array([own[0].shape.resolved for _, own in groups]),
        [len(own) for _, own in groups],
    )
    twins, backgrounds = (
        np.repeat(np.where(resolved, resolved.cumsum() - 1, -1), sizes),
        np.sum(~resolved),
    )
    for n, (term, twin) in enumerate(zip(terms, twins, strict=True)):
        if isinstance(term.shape, Extended):
            terms[n] = replace(term, shape=replace(term.shape, zones=field.sources[twin].zones))
        elif twin < 0 and free_spectra and backgrounds > 1 and term.spectrum is None:
            terms[n] = replace(term, hardness=HARDNESS)
    west, north = (
        replace(one, lower=one.lower + step, upper=one.upper + step)
        if isinstance(one, Parameter)
        else one
        for one, step in zip(options.offset or FREE_OFFSET, origin.tolist(), strict=True)
    )
    layout = lay_out(terms, (west, north), field.setup.labels, label, shared)
    found = [(term.shape.west, term.shape.north) for term in field.models[0].terms]
    start, declared = layout.started(
        field.term_stokes[:, twins, 0].sum((2, 3)) / np.where(twins < 0, backgrounds, 1),
        np.array([model.offset for model in field.models]) + origin,
        np.array(found)[twins],
    )
    timed = "time" in coordinates_of(terms)
    segments = [
        segment._replace(nodes=_nodes(frame, s, terms, zero))
        for s, segment in enumerate(_segments(field, layout, start, twins, origin))
    ]
    held = [_held(field, s, terms, label) for s in range(len(segments))]
    parts = field, components, layout, start, declared, segments, held, place.sky.grid
    return Composed(*parts, zero if timed else epoch)


def _check_covered(term: Term, energy: np.ndarray) -> None:
    """Refuse a tabulated spectrum that is not known in all of these channels."""
    low, high = covered_energies(term.spectrum)
    if low > energy[0] + 1e-3 or high < energy[-1] - 1e-3:
        raise InputError(
            f"the table of {term.name} runs from {low:.3g} to {high:.3g} keV, and the band from "
            f"{energy[0]:.3g} to {energy[-1]:.3g}: extend the table, or narrow the band"
        )


def placement(
    sky: SkyGrid,
    pixels: PixelFrame,
    components: Sequence[Component],
    radius: float,
    ranges: Mapping[str, tuple[float, float]],
) -> SkyPlacement:
    """The `SkyPlacement` whose pixels hold the flux that reaches `sky` from these components."""
    shapes = [source_shape(image, sky) for image in images_of(components)]
    if sum(component._extended for component in components) > len(shapes):
        shapes.append(padded(sky.grid).shape)
    grid = Grid(tuple(np.max([sky.shape, *shapes], axis=0)), sky.pixel)
    place = SkyPlacement(replace(sky, grid=grid), pixels, np.zeros((0, 2)), radius, ranges)
    points = [
        place.offset(point.ra, point.dec) + [guess(value) for value in point.position]
        for point in points_of(components)
    ]
    return replace(place, points=np.reshape(points, (-1, 2))) if radius > 0 else place


def _segments(
    field: Field,
    layout: Layout,
    start: Mapping[str, Numbers],
    twins: np.ndarray,
    origin: np.ndarray,
) -> list[SegmentModel]:
    """The segments of `field` with the terms of `layout`, whose offsets count from `origin`."""
    setup, maps = field.setup, field.setup.maps
    pairs = zip(setup.instruments, field.instruments, strict=True)
    setup = replace(setup, instruments=[replace(one, stretch=own.stretch) for one, own in pairs])
    smoothed = [
        _smoothed(*own, maps.energy) for own in zip(maps.spectrum, maps.responses, strict=True)
    ]
    spectra = field.term_spectra * (smoothed / (maps.spectrum + 1e-3))[:, None]
    models = [one._replace(offset=tuple(one.offset - origin)) for one in layout.models(start)]
    return [
        segment._replace(
            shift=segment.shift + origin,
            variance=model.more["blur_variance"],
            drawings=tuple(own._replace(anchor=own.anchor + origin) for own in segment.drawings),
        )
        for segment, model in zip(
            setup.segments(models, spectra[:, twins], field.mu[:, twins]), field.models, strict=True
        )
    ]


def _smoothed(histogram: np.ndarray, responses: Any, energy: np.ndarray) -> np.ndarray:
    """A spectrum without its noise. A rough model keeps the smoothing from bending its ends."""
    area = responses.area(energy)
    rough = np.maximum(area, 1e-2 * area.max() + 1e-30) / energy**2
    width = 3.0 if histogram.sum() > 1e4 else 8.0
    seen, model = gaussian_filter1d([histogram, rough], width, mode="constant")
    return rough * (seen / model + 1 / rough.sum())


def _nodes(frame: Frame, index: int, terms: Sequence[Term], epoch: float) -> Nodes:
    """The times and phases over which the laws of `terms` are averaged in one segment."""
    used, nodes = coordinates_of(terms), dict[str, Any]()
    sunlit = any(term.shape.sunlit for term in terms)
    if frame.observation is None:
        if "time" in used:
            raise InputError(
                "the model depends on time, which binned maps do not keep: give the event files"
            )
        return Nodes()
    segment, both = frame.wide.segments[index], {"time", "phase"} <= used
    if "phase" in used:
        spans = np.array(frame.observation.cuts.phase or [(0.0, 1.0)])
        nodes["phase"] = _middles(spans, 128 if both else 512)
    if "time" in used:
        nodes["time"] = _middles(segment.gti, 512 if both else 4096) - epoch
    if sunlit:
        time = nodes["time"] + epoch if "time" in used else _middles(segment.gti, 2**14)
        lit = in_sunlight(segment, time).astype(float)
        if lit.all() or not lit.any():
            raise InputError(
                f"the selected times of DU{segment.du} all lie in "
                f"{'sunlight' if lit.any() else 'eclipse'}: leave out the sunlit background"
            )
        nodes["sunlit"] = lit if "time" in used else np.array(lit.mean())
    return Nodes(**nodes)


def in_sunlight(segment: Segment, time: np.ndarray) -> np.ndarray:
    """Whether the spacecraft is outside the Earth's shadow at each mission time."""
    if segment.eclipse is None:
        raise InputError(
            "a sunlit background needs the times of eclipse, and there is no housekeeping "
            f"file for {segment.source.name}: fetch hk/*_all_adc_0110_*.fits"
        )
    return ~intervals.contains(segment.eclipse, time)


def _middles(spans: np.ndarray, count: int) -> np.ndarray:
    """The middles of `count` equal shares of the intervals."""
    ends = np.cumsum(spans[:, 1] - spans[:, 0])
    elapsed = (np.arange(count) + 0.5) / count * ends[-1]
    which = np.searchsorted(ends, elapsed)
    return spans[which, 1] - (ends[which] - elapsed)


def _held(field: Field, index: int, terms: Sequence[Term], label: str | None) -> dict[str, Any]:
    one, detector = field.instruments[index], f"[du{field.maps.du[index]}]"
    own = f"[{f'{label}.' if label else ''}{field.setup.labels[index]}]"
    held = {"roll": (own, one.roll), "blur": (own, one.blur), "scale_factors": ("", np.ones(2))}
    for name in ("image",) if isinstance(one.psf, ImagePSF) else ("gaussians", "wings"):
        held[f"psf.{name}"] = detector, getattr(one.psf, name)
    if one.stretch is not None:
        held["psf_stretch"] = "", one.stretch.strength
    for term in terms:
        if term.spectrum is None and term.hardness is None:
            held[f"{term.name}.hardness"] = own, np.zeros(2)
        if isinstance(term.shape, Extended):
            image = at_start(term.shape).source().intensity
            held[f"{term.name}.intensity"] = "", image
            held |= {f"{term.name}.{name}": ("", 0 * image) for name in ("q_map", "u_map")}
    return {key: (key + tag, np.asarray(value, float)) for key, (tag, value) in held.items()}
