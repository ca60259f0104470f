"""The maps that a planned observation is expected to give, as a data set without noise.

The curvature of the likelihood of such data is the Fisher matrix (Cowan et al. 2011).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxleak.field.components import images_of, response_channels
from jaxleak.field.composing import placement
from jaxleak.field.grids import image_on_grid
from jaxleak.infer.components import Component, DetectorBackground
from jaxleak.infer.formula import guess
from jaxleak.infer.layout import Layout, lay_out, segment_labels
from jaxleak.infer.map_likelihood import Binning, MapData, term_maps
from jaxleak.infer.terms import Drawing, Nodes, SegmentModel, drawn
from jaxleak.io.events.effects import Effects
from jaxleak.io.responses.caldb import find_responses
from jaxleak.io.sky import PixelFrame, SkyGrid
from jaxleak.model.basis import make_bases
from jaxleak.model.canvas import Canvas
from jaxleak.model.instrument import Instrument

_BANDS = 8  # within each of which μ varies too little to lose anything by it
_MARGIN = 8  # pixels, in which a drawing fades
_POINT_RADIUS = 4.0  # arcsec, as in a fit

_term_maps = jax.jit(term_maps, static_argnums=1)


def planned_maps(
    sources: Sequence[Component],
    background: np.ndarray,
    instruments: Mapping[int, Instrument],
    sky: SkyGrid,
    *,
    recon: str,
    on_axis: bool,
) -> tuple[MapData, Layout, float]:
    """The data set in which only q and u are free, its layout, and the first source's counts.

    Args:
        sources: With a spectrum, and with their counts in one detector as a number.
        background: Its counts per arcsec² in each channel.
        instruments: By detector, with the exposure on `sky` and a node for each channel.
        on_axis: Whether the sources' counts are those before any vignetting.
    """
    canvas, (first, *_) = Canvas(sky.grid, _MARGIN), instruments.values()
    energy, counts = np.asarray(first.energy), background.sum() * np.sum(first.exposure)
    place = placement(sky, PixelFrame(sky.center), sources, _POINT_RADIUS, {})
    field = [*sources, DetectorBackground(counts=float(counts * sky.pixel**2))]
    layout = lay_out(
        [one._term(place) for one in field], (0.0, 0.0), segment_labels([*instruments])
    )
    start = {name: parameter.guess for name, parameter in layout.parameters.items()}
    responses = find_responses(None, 1, recon, effects=Effects(rmf=True))
    (channels,) = response_channels(energy, [responses], responses.mu(energy)[None], fold=True)
    band = np.digitize(energy, np.geomspace(energy[0], energy[-1], _BANDS + 1)[1:-1])
    bands, whole = np.equal.outer(np.unique(band), band).astype(float), np.ones((1, 1))
    binning = Binning(np.repeat(bands, 3, 0), np.tile(np.arange(3), len(bands)), whole, whole)
    # Only the background's spectrum is read from these: the sources' is a formula.
    drawings = (Drawing((background + 1e-12) / np.sum(background + 1e-12), channels.mu),) * len(
        field
    )
    model = layout.models(start)[0]
    rest: Any = np.ones((1, len(energy))), channels, Nodes(), drawings
    bases = make_bases(list(instruments.values()), canvas)
    segments = [
        drawn(model, SegmentModel(one, np.zeros(2), 0.0, basis, *rest), canvas)
        for one, basis in zip(instruments.values(), bases, strict=True)
    ]

    # A term's counts are those on the map, which some of a source's light misses.
    terms, totals = list(layout.model.terms), []
    for index, source in enumerate(sources):
        flux = np.asarray(_term_maps(model, index, segments[0], binning, canvas)[1], float)
        west, north, light = terms[index].shape.flux(first, sky.grid)
        vignetting = first.throughput(first.distance(west, north))[0]
        kept = float(np.sum(vignetting * light) / np.sum(light))
        inside = np.prod([image_on_grid(i, sky).sum() / i.data.sum() for i in images_of([source])])
        totals.append(guess(source.counts) * (kept if on_axis else 1.0))
        terms[index] = replace(terms[index], counts=float(totals[-1] / kept * inside / flux.sum()))
    layout = layout._replace(model=layout.model._replace(terms=tuple(terms)))
    data = MapData(
        start=start,
        _declared=tuple(layout.parameters.items()),
        _mark=float(totals[0]),
        _segments=segments,
        _canvas=canvas,
        _held={},
        _held_names=((),) * len(segments),
        observed=None,  # type: ignore[arg-type]
        grid=sky.grid,
        source_grid=place.sky.grid,
        center=sky.center,
        _squared_weights=None,
        _model=layout.model,
        _places=layout.places,  # type: ignore[arg-type]
        _binnings=[binning] * len(segments),
    )
    expected = np.asarray(data.expected(start))
    expected = expected * (expected[:, :, :, :1] > 0)
    # As weights, the counts give Q and U their variance however far below 1 they are.
    weights = expected[:, :, :, 0], None
    return replace(data, observed=expected, _squared_weights=weights), layout, float(totals[0])  # type: ignore[arg-type]
