"""The one model of a frame, with its free parameters, set up for the fit that all jobs share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from jaxleak.field.components import FREE_OFFSET, response_channels
from jaxleak.field.framing import Frame, Shift
from jaxleak.field.instruments import segment_instrument, stated_stretch, with_stretch, with_zones
from jaxleak.field.options import FieldOptions
from jaxleak.field.search import OFFSET_SPREAD, find_offsets
from jaxleak.infer.components import DetectorBackground
from jaxleak.infer.formula import Normal, Numbers, Parameter, Value, guess
from jaxleak.infer.laws import constant_polarization
from jaxleak.infer.layout import Layout, all_move, lay_out, segment_labels
from jaxleak.infer.map_fit import BandedMaps, Bracket, MapFit, MapProblem
from jaxleak.infer.map_likelihood import Binning
from jaxleak.infer.maps import ratio
from jaxleak.infer.shapes import Even, Extended, Part, Shape, Spot
from jaxleak.infer.terms import Drawing, Model, Nodes, SegmentModel, Term, drawn, with_optics
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.psfs.resolve import resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.model.basis import make_bases
from jaxleak.model.checks import check_instrument
from jaxleak.model.filters import smooth
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.render import STRETCH_BANDS
from jaxleak.model.sky import Image

MAX_BLUR = 15.0
"""The widest aspect blur that is fitted, in arcsec."""

SLOPE = Parameter(0.0, -0.8, 0.8, per_segment=True, prior=Normal(0.0, 0.2))
"""The default background's rise away from the pointing."""

HARDNESS = Parameter(np.zeros(2), per_segment=True, prior=Normal(0.0, 3.0))
"""How a measured spectrum differs from that of all events. 1σ is about 4 in the photon index."""

_BLUR = Parameter(1.0, 0.0, MAX_BLUR**2, per_segment=True, prior=Normal(0.0, MAX_BLUR**2))
_STOKES = Parameter(0.0, prior=Normal(0.0, 5.0))  # the prior keeps a source without flux finite
_WEIGHTS_SCALE = 15.0  # arcsec, over which the events' rms weight is averaged
# The stretch and the roll (radians) over which a source's image is interpolated, and how often the
# image may be drawn on the way to the maximum.
_SPANS, _DRAWINGS = {"psf_stretch": 0.1, "turn": 0.03}, 5

Start = Mapping[str, Numbers]


@dataclass(frozen=True, eq=False)
class Setup:
    """The sources of a frame, each with its own counts, spectrum, q and u, over a background.

    The terms are called ``0``, ``1``, ... in the order of the frame's sources, and ``background``.

    Attributes:
        instruments: On the frame's own grid, with the spectrum of all events.
        shifts: The whole pixels by which each segment's maps are moved.
        more: A further free parameter of the instrument: ``psf_stretch``, or ``turn``, which is
            added to the roll.
        mu: Each source's modulation factor, if it is not that of the maps.
        measured: As in `MapProblem`.
    """

    frame: Frame
    options: FieldOptions
    instruments: Sequence[Instrument]
    shifts: Sequence[Shift]
    more: Mapping[str, Parameter] = field(default_factory=dict)
    mu: Float[np.ndarray, "n sources channels"] | None = None
    measured: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: Frame, options: FieldOptions) -> "Setup":
        """With the instruments as the files and the options state them, and no shifts."""
        wide, instruments = frame.wide, []
        psfs = {du: resolve_psf(options.psf, du) for du in dict.fromkeys(wide.du)}
        for index, du in enumerate(wide.du):
            segment = wide.segments[index] if wide.segments else None
            scale = resolve_scale(options.scale, options.psf, du, wide.recon[index], options.model)
            optics = psfs[du], wide.params(index, scale)
            check_instrument(*optics, frame.sky.grid, options.model)
            modes = {"model": options.model, "leakage": options.leakage}
            one = segment_instrument(segment, *optics, wide.energy, frame.sky.center, **modes)  # type: ignore[arg-type]
            one = replace(one, roll=float(wide.roll[index] or 0.0))
            stretch = stated_stretch(segment, options.psf_stretch)
            instruments.append(with_stretch(one, du, stretch or 0))
        if any(one.stretch is not None for one in instruments):
            frame = replace(frame, sources=with_zones(frame.sources, frame.sky.pixel))
        return cls(frame, options, instruments, [(0, 0)] * len(wide))

    @cached_property
    def maps(self) -> StokesMaps:
        return self.frame.maps(self.shifts)

    @cached_property
    def labels(self) -> list[str]:
        return segment_labels(self.frame.wide.du)

    @cached_property
    def layout(self) -> Layout:
        frame, options, plain = self.frame, self.options, DetectorBackground()
        shapes: list[Shape] = [
            Extended(
                one.intensity,
                (Part(1.0),),
                Grid.of(one.intensity, frame.sky.pixel),
                zones=one.zones,
            )
            if isinstance(one, Image)
            else Spot(np.asarray(one.position, float), *frame.positions.get(index, (0.0, 0.0)))
            for index, one in enumerate(frame.sources)
        ]
        terms = [
            Term(
                (str(n),),
                (constant_polarization(_STOKES, _STOKES),),
                None,
                None,
                shape,
                plain.counts,
                HARDNESS,
            )
            for n, shape in enumerate(shapes)
        ]
        laws = (plain.polarization,)
        terms.append(Term((plain.name,), laws, None, None, Even(SLOPE), plain.counts, HARDNESS))  # type: ignore[arg-type]
        west, north = (
            replace(one, prior=one.prior or Normal(float(one.guess), OFFSET_SPREAD))
            if isinstance(one, Parameter)
            else one
            for one in options.offset or FREE_OFFSET
        )
        return lay_out(
            terms, (west, north), self.labels, more={"blur_variance": _BLUR, **self.more}
        )

    def segments(
        self,
        models: Sequence[Model],
        spectra: np.ndarray | None = None,
        mu: np.ndarray | None = None,
    ) -> list[SegmentModel]:
        """Each segment with its model drawn. By default each term has the spectrum of all events.

        `spectra` and `mu` have the shape (segments, terms, channels).
        """
        maps, canvas, terms = self.maps, self.frame.canvas, len(models[0].terms)
        if spectra is None:
            spectra = np.repeat(maps.spectrum[:, None] + 1e-3, terms, 1)
        if mu is None:
            mu = np.repeat(maps.mu[:, None], terms, 1)
            mu[:, :-1] = mu[:, :-1] if self.mu is None else self.mu
        stretched = any(one.stretch is not None for one in self.instruments)
        band = np.digitize(maps.energy, STRETCH_BANDS if stretched else ())
        bands = np.equal.outer(np.unique(band), band).astype(float)
        fold = any(term.spectrum is not None for term in models[0].terms)
        channels = response_channels(
            maps.energy, maps.responses, maps.mu, fold, maps.weights == "w_mom"
        )
        segments = []
        for s, basis in enumerate(make_bases(self.instruments, canvas)):
            shift, one = np.multiply(self.shifts[s], canvas.grid.pixel), self.instruments[s]
            one = replace(one, pointing=one.pointing - shift, exposure=maps.exposure[s])
            one = with_optics(one, models[s].more)
            drawings = tuple(map(Drawing, spectra[s] / spectra[s].sum(1, keepdims=True), mu[s]))
            segment = SegmentModel(one, shift, 0.0, basis, bands, channels[s], Nodes(), drawings)
            segments.append(drawn(models[s], segment, canvas))
        return segments

    def starts(self) -> list[Start]:
        """Values from which to fit. There are several if the sources could be confused."""
        layout, wide, terms = self.layout, self.frame.wide, self.layout.model.terms
        sources, given = len(self.frame.sources), self.options.offset or FREE_OFFSET
        shares = [0.9 / sources] * sources + [0.1] if sources else [1.0]
        counts = np.outer(self.maps.counts.sum((1, 2)) + 1, shares)
        positions = np.zeros((len(terms), 2))
        for index, position in self.frame.positions.items():
            positions[index] = [guess(value) for value in position]
        free = [all_move(terms, axis) or _is_searched(one) for axis, one in enumerate(given)]
        offsets = np.tile([guess(one) for one in given], (len(wide), 1))
        found = [offsets]
        if sources and any(free):
            segments = self.segments(
                layout.models(layout.started(counts, 0 * offsets, positions)[0])
            )
            mirrors = [[one.mirror for one in segment.drawings[:-1]] for segment in segments]
            found = find_offsets(mirrors, wide.counts, wide.exposure, self.frame.canvas)  # type: ignore[arg-type]
        return [layout.started(counts, np.where(free, one, offsets), positions)[0] for one in found]

    def centred(self, start: Start) -> "Setup":
        """With the maps moved by the whole pixels of the offsets, if the sources anchor them."""
        reach = self.frame.canvas.margin * self.frame.anchored
        offsets = [model.offset for model in self.layout.models(start)]
        steps = np.clip(np.round(np.divide(offsets, self.frame.sky.pixel)), -reach, reach)
        return replace(self, shifts=[(int(west), int(north)) for west, north in steps])

    def fit(self, start: Start, layout: Layout | None = None) -> MapFit:
        """The maximum uphill from `start`, which need not hold every parameter.

        With a free stretch or roll, the sources are drawn again until they lie near the maximum.
        """
        layout = layout or self.layout
        start = {name: start.get(name, p.guess) for name, p in layout.parameters.items()}
        layout = layout._replace(parameters=layout.parameters | self._held())
        spans = {name: span for name in start if (span := _SPANS.get(name.partition("[")[0]))}
        data = jax.device_put(self._data())
        for _ in range(_DRAWINGS):
            models, brackets = layout.models(start), [None] * len(self.shifts)
            if spans:
                further = layout.models(start | {n: start[n] + span for n, span in spans.items()})
                brackets = list(map(self._bracket, models, further, self.segments(further)))  # type: ignore[arg-type]
            arrays = layout.model, self.segments(models), brackets
            model, segments, brackets = jax.device_put(arrays)
            problem = MapProblem(
                layout._replace(model=model),
                segments,
                brackets,
                data,
                self.frame.canvas,
                self.measured,
            )
            found, drawn_at = problem.fit(start), start
            start = found.best.values
            if all(abs(start[name] - drawn_at[name]) <= span for name, span in spans.items()):
                break
        return found

    def _bracket(self, first: Model, second: Model, segment: SegmentModel) -> Bracket:
        ends = np.ravel([[model.more[name] for name in self.more] for model in (first, second)])
        return Bracket(ends, [drawing.mirror for drawing in segment.drawings])

    def _held(self) -> dict[str, Parameter]:
        """The parameters that are held. They stay in the model, so that all fits compile alike."""
        maps, options = self.maps, self.options
        held: dict[str, Numbers] = {}
        for label, segment in zip(self.labels, maps.segments or [None] * len(maps), strict=True):
            if options.blur is not None:
                held[f"blur_variance[{label}]"] = options.blur**2
            if not (segment and segment.effects.edge):
                held[f"background.slope[{label}]"] = 0.0
            if not options.polarized_background:
                held |= {f"background.{name}[{label}]": 0.0 for name in "qu"}
        if maps.bands is None:
            held |= {name: np.zeros(2) for name in self.layout.parameters if "hardness" in name}
        return {name: Parameter(v, np.min(v), np.max(v)) for name, v in held.items()}

    def _data(self) -> list[BandedMaps]:
        maps = self.maps
        counts, groups = maps.counts[:, None], np.ones((1, len(maps.energy)))
        if maps.bands is not None:
            counts = (maps.bands[:, ::2] + maps.bands[:, 1::2]).astype(float)
            groups = np.equal.outer(range(counts.shape[1]), maps.band_of_channel // 2)
        both = smooth(np.array([maps.counts, maps.w2]), _WEIGHTS_SCALE / maps.sky.pixel)
        scale = ratio(*np.maximum(np.asarray(both), 0)) ** 0.5
        rows, phases = np.array([0] * len(groups) + [1, 2]), np.ones((1, 1))
        return [
            BandedMaps(
                own, sums[1:], factor, Binning(np.vstack([groups, w, w]), rows, phases, phases)
            )
            for own, sums, factor, w in zip(counts, maps.stokes, scale, maps.qu_weight, strict=True)
        ]


def _is_searched(value: Value) -> bool:
    return isinstance(value, Parameter) and value.start is None
