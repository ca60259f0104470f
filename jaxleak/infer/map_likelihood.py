"""The maps that the one model expects, and their log-likelihood as a pure function.

Each term's maps are scaled to its counts, which so mean what they do in the unbinned likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxleak.infer.binned import binned_log_likelihood
from jaxleak.infer.dataset import DataSet
from jaxleak.infer.formula import Packing
from jaxleak.infer.noise import divide
from jaxleak.infer.terms import (
    Model,
    SegmentModel,
    bind,
    changed,
    map_segments,
    mean_stokes,
    term_spectrum,
)
from jaxleak.model.canvas import Canvas
from jaxleak.model.expected import background_rise
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import at_distance

Cells = Float[Array, "segments bands phases 3 ny nx"]

_einsum = partial(jnp.einsum, precision="highest")


class Binning(NamedTuple):
    """What each map of a segment sums.

    Attributes:
        weights: The weight of an event of each channel in each map.
        stokes: 0, 1 or 2, for a map of I, Q or U. A term's counts are the sum of its maps of I.
        phase: The phases that sample each bin of phase; `live` is 1 for those within the cuts.
    """

    weights: Float[ArrayLike, "maps channels"]
    stokes: Int[ArrayLike, " maps"]
    phase: Float[ArrayLike, "phases nodes"]
    live: Float[ArrayLike, "phases nodes"]


def term_maps(
    model: Model, index: int, segment: SegmentModel, binning: Binning, canvas: Canvas
) -> tuple[Float[Array, "phases maps ny nx"], Float[Array, " channels"]]:
    """One term's maps; and for each count on them, its flux on axis in each channel.

    That of a source is over the whole sky, and that of a background is per pixel.
    """
    term, drawing, instrument = model.terms[index], segment.drawings[index], segment.instrument
    spectrum, mu, energy = term_spectrum(term, drawing, segment.channels)
    modulated = spectrum * jnp.stack([jnp.ones_like(mu), mu, mu])
    weights, rows, grid = jnp.asarray(binning.weights), jnp.asarray(binning.stokes), canvas.grid

    def in_bin(phase: Any, live: ArrayLike) -> Float[Array, "layers 3 channels"]:
        layers = mean_stokes(term, energy, segment.nodes._replace(phase=phase), live)
        return jnp.array([list(map(jnp.multiply, layer, modulated)) for layer in layers])

    stokes = jax.vmap(in_bin)(binning.phase, binning.live)
    if drawing.mirror is None:
        maps = _einsum("mc,pmc->pm", weights, stokes[:, 0, rows])[..., None, None]
        if term.shape.slope is not None:
            maps *= 1 + term.shape.slope * background_rise(instrument.pointing, grid)
    else:
        basis, shift = segment.basis, jnp.stack(model.place(term)) - jnp.stack(drawing.anchor)
        of_kernel = basis.mueller()[rows], basis.weights, segment.bands
        mixes = _einsum("mc,plsc,msk,ck,bc->pmlbk", weights, stokes, *of_kernel)
        images = drawing.mirror * canvas.aspect(shift, segment.variance)
        maps = canvas.maps(
            (_einsum("pmlbk,kxy->pmlbxy", mixes, basis.transfer) * images).sum((2, 3))
        )
    if drawing.gain is not None:
        shares = weights * modulated[rows]
        table = divide(_einsum("dc,mc->dm", drawing.gain, shares), shares.sum(1))
        distance = instrument.distance(grid.x, grid.y[:, None])
        maps *= jnp.moveaxis(at_distance(table, distance), -1, 0)
    maps *= instrument.exposure
    each = divide(1.0, jnp.sum(maps.sum((0, 2, 3)), where=rows == 0))
    return maps * (term.expected * each), spectrum / drawing.throughput * each


@partial(jax.jit, static_argnames="packing")
def expected_sums(
    values: dict[str, ArrayLike],
    changes: list[dict[str, ArrayLike]],
    model: Model,
    places: Int[Array, "segments slots"],
    segments: list[SegmentModel],
    binnings: list[Binning],
    canvas: Canvas,
    packing: Packing,
) -> Float[Array, "segments phases maps ny nx"]:
    """The maps of all terms together, at these `values` of the free parameters."""
    theta = jnp.append(packing.pack(values), 0.0)

    def one(own: Array, segment: SegmentModel, binning: Binning, given: dict) -> Array:
        now, seen = changed(bind(model, own), segment, canvas, given)
        terms = [term_maps(now, index, seen, binning, canvas)[0] for index in range(len(now.terms))]
        return sum(terms[1:], terms[0])

    return map_segments(one, list(theta[places]), segments, binnings, changes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class MapData(DataSet):
    """Binned maps and their model; `prepare_maps` makes it.

    It is a pytree: pass it to compiled functions as an argument.

    Attributes:
        start: A value for every free parameter, by name. Counts and offsets are near their best.
        observed: Stokes I, Q and U, of shape (segments, bands, phases, 3, ny, nx). Each
            segment's are moved by the whole pixels of its offset.
        grid: Their pixels.
        source_grid: The pixels of an image's intensity and polarization, about the same centre.
        center: The (ra, dec) of that centre.
    """

    observed: Cells
    grid: Grid
    source_grid: Grid
    center: tuple[float, float]
    _squared_weights: tuple[Array, Array] | None
    _model: Model
    _places: Int[Array, "segments slots"]
    _binnings: list[Binning]

    def expected(self, values: Mapping[str, ArrayLike]) -> Cells:
        """Return the model's Stokes maps for the parameters `values`, shaped like `observed`."""
        return _expected(self._own_values(values), self._changes(values), self)

    def __repr__(self) -> str:
        names = ", ".join(name for name, _ in self._declared)
        return f"MapData(shape {self.observed.shape}; free parameters: {names})"


def map_log_likelihood(
    values: Mapping[str, ArrayLike], data: MapData, *, per_pixel: bool = False
) -> Float[Array, "..."]:
    """The log-likelihood of the maps: `binned_log_likelihood` of ``data.expected(values)``.

    It works under ``jit``, ``vmap``, ``grad`` and ``hessian``, and adds across data sets.

    Args:
        values: A value for each name in ``data.start``, and for any of ``data.held``. Other names
            are ignored.
        data: The maps and their model.
        per_pixel: Return each pixel's term, of shape (segments, bands, phases, ny, nx).

    Returns:
        The log-likelihood as a scalar, without the priors, or with `per_pixel` its terms.
    """
    return _compare(data.expected(values), data, per_pixel)


@jax.jit
def _expected(values: dict[str, ArrayLike], changes: list[dict], data: MapData) -> Cells:
    model = data._model, data._places, data._segments, data._binnings, data._canvas
    sums = expected_sums(values, changes, *model, data._packing)
    return sums.reshape(*sums.shape[:2], -1, 3, *data.grid.shape).swapaxes(1, 2)


@partial(jax.jit, static_argnames="per_pixel")
def _compare(expected: Cells, data: MapData, per_pixel: bool) -> Array:
    exposed = jnp.array([segment.instrument.exposure for segment in data._segments]) > 0
    w2, w2_i = data._squared_weights or (None, None)
    return binned_log_likelihood(
        expected, data.observed, w2=w2, w2_i=w2_i, mask=exposed[:, None, None], per_pixel=per_pixel
    )
