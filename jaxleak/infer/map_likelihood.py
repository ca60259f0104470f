"""The log-likelihood of binned maps for a user's components, as a pure function.

Each component gives a sky to the one model in every cell: a band of energy and a bin of phase.
Its maps are then scaled to its counts, which so mean what they do in the unbinned likelihood.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxleak.errors import InputError
from jaxleak.infer.binned import binned_log_likelihood
from jaxleak.infer.channels import Channels, fold_spectrum
from jaxleak.infer.events.densities import bind
from jaxleak.infer.events.tables import STATIC, Model, Term
from jaxleak.infer.formula import Formula, Packing
from jaxleak.infer.noise import divide
from jaxleak.infer.slots import DataSet
from jaxleak.model.expected import expected_maps
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Flat, Image, Point
from jaxleak.model.stretch import Stretch

Cells = Float[Array, "segments bands phases 3 ny nx"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Emission:
    """An `ImageSource` on the model's pixels.

    Attributes:
        intensity: In any normalization.
        q_map: Added to the q of its laws; `u_map` likewise.
        shares: The share of each pixel that follows each law.
        zones: As in `Image`.
    """

    intensity: Float[Array, "sy sx"]
    q_map: Float[Array, "sy sx"]
    u_map: Float[Array, "sy sx"]
    shares: Float[Array, "laws sy sx"]
    zones: int = field(metadata=STATIC)


class SegmentModel(NamedTuple):
    """What the model needs of one segment, whose map is centred `shift` arcsec from the sky's."""

    instrument: Instrument
    shift: Float[ArrayLike, " 2"]
    channels: Channels
    background_spectrum: Float[ArrayLike, " channels"]
    places: Int[ArrayLike, " slots"]


class Bins(NamedTuple):
    """Which channels lie in each band, and the phases that sample each bin within the cuts."""

    bands: Float[Array, "bands channels"]
    phase: Float[Array, "phases nodes"]
    live: Float[Array, "phases nodes"]


class Held(NamedTuple):
    """Where a held value stands: an attribute of some instruments or their PSFs, or of an image."""

    owner: str
    indices: tuple[int, ...]
    attribute: str


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class MapData(DataSet):
    """Binned maps and their model; `prepare_maps` makes it.

    It is a pytree: pass it to compiled functions as an argument.

    Attributes:
        start: A value for every free parameter, by name. Counts and offsets are near their best.
        observed: The sums I, Q and U, of shape (segments, bands, phases, 3, ny, nx). Each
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
    _sources: list[Emission | Array | None]
    """For each term: an image, a point's place before its `position` is added, or None."""
    _segments: list[SegmentModel]
    _bins: Bins
    _held: tuple[tuple[str, Held], ...] = field(metadata=STATIC)

    @property
    def held(self) -> dict[str, Array]:
        """The rest of the model, by name. A value or `Parameter` of that name takes its place."""
        owners = self._owners()
        return {
            name: jnp.asarray(getattr(owners[held.owner][held.indices[0]], held.attribute))
            for name, held in self._held
        }

    def expected(self, values: Mapping[str, ArrayLike]) -> Cells:
        """The model's sums at `values`, in the shape of `observed`."""
        return _expected(self._own_values(values), self._with_held(values), self._packing)

    def _owners(self) -> dict[str, list[Any]]:
        instruments = [segment.instrument for segment in self._segments]
        psfs = [instrument.psf for instrument in instruments]
        stretches = [instrument.stretch for instrument in instruments]
        return {
            "instrument": instruments,
            "psf": psfs,
            "stretch": stretches,
            "image": [*self._sources],
        }

    def _with_held(self, values: Mapping[str, ArrayLike]) -> "MapData":
        """These data with those of `values` that replace a held one."""
        owners = self._owners()
        for name, (owner, indices, attribute) in self._held:
            for index in indices if name in values else ():
                one = owners[owner][index]
                if jnp.shape(values[name]) != (shape := jnp.shape(getattr(one, attribute))):
                    raise InputError(f"{name} has shape {jnp.shape(values[name])}: give {shape}")
                change = {attribute: values[name]}
                owners[owner][index] = (
                    one._replace(**change) if isinstance(one, Stretch) else replace(one, **change)
                )
        parts = zip(
            self._segments, owners["instrument"], owners["psf"], owners["stretch"], strict=True
        )
        segments = [
            segment._replace(instrument=replace(instrument, psf=psf, stretch=stretch))
            for segment, instrument, psf, stretch in parts
        ]
        return replace(self, _segments=segments, _sources=owners["image"])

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
    """
    exposed = jnp.array([segment.instrument.exposure for segment in data._segments]) > 0
    w2, w2_i = data._squared_weights or (None, None)
    return _compare(
        data.expected(values),
        data.observed,
        w2=w2,
        w2_i=w2_i,
        mask=exposed[:, None, None],
        per_pixel=per_pixel,
    )


_compare = jax.jit(binned_log_likelihood, static_argnames="per_pixel")


@partial(jax.jit, static_argnames="packing")
def _expected(values: dict[str, ArrayLike], data: MapData, packing: Packing) -> Cells:
    theta = jnp.append(packing.pack(values), 0.0)

    def one_segment(segment: SegmentModel) -> Array:
        model = bind(data._model, theta[segment.places])
        offset = jnp.stack(model.offset) - segment.shift
        segment = segment._replace(instrument=replace(segment.instrument, offset=offset))
        total = jnp.zeros(data.observed.shape[1:])
        for term, source in zip(model.terms, data._sources, strict=True):
            maps = _term_maps(term, source, segment, data._bins, data.grid)
            total += maps * divide(term.counts, maps[:, :, 0].sum())
        return total

    return _map_alike(one_segment, data._segments)


def _map_alike(function: Callable[[Any], Array], items: Sequence[Any]) -> Array:
    """`function` of each pytree, stacked. Those of one structure and shape share a program."""
    groups: dict[object, list[int]] = {}
    for index, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        groups.setdefault((structure, tuple(map(jnp.shape, leaves))), []).append(index)
    results: dict[int, Array] = {}
    for indices in groups.values():
        stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *(items[i] for i in indices))
        results.update(zip(indices, jax.lax.map(function, stacked), strict=True))
    return jnp.stack([results[index] for index in range(len(items))])


def _term_maps(
    term: Term, source: Emission | Array | None, segment: SegmentModel, bins: Bins, grid: Grid
) -> Float[Array, "bands phases 3 ny nx"]:
    """One component's sums in one segment, in any normalization."""
    counts, mu, energy = _spectrum(term, segment)
    params = replace(segment.instrument.params, weight=counts, mu=mu).nodes()

    def one_band(band: Array) -> Array:
        own = params.weighted(band * params.i_weight, band * params.qu_weight)
        instrument = replace(segment.instrument, params=own)
        modulated = jnp.asarray(own.weight) * own.qu_weight * own.mu

        def one_phase(phase: Array, live: Array) -> Array:
            curve = live * (1.0 if term.light_curve is None else term.light_curve(phase=phase))
            mean = partial(
                _mean_stokes, energy=energy, phase=phase, weight=modulated[:, None] * curve
            )
            if isinstance(source, Emission):
                sky: Point | Image | Flat = _image(source, term.polarizations, mean, grid.pixel)
            elif source is not None:
                sky = Point(source + jnp.stack(term.position), 1.0, *mean(term.polarizations[0]))
            else:
                level = jnp.sum(own.weight * own.i_weight)
                q, u = mean(term.polarizations[0]) * divide(modulated.sum(), level)
                slope = 0.0 if term.slope is None else term.slope
                sky = Flat(level, q, u, slope, vignetted=term.kind == "flat")
            return curve.sum() * expected_maps(instrument, [sky], grid)

        return jax.vmap(one_phase)(bins.phase, bins.live)

    return jax.vmap(one_band)(bins.bands)


def _spectrum(term: Term, segment: SegmentModel) -> tuple[ArrayLike, ArrayLike, Array]:
    """A term's counts on axis in each channel, their μ, and their true energy."""
    params, energy = segment.instrument.params, jnp.asarray(segment.channels.energy)
    if term.kind in ("detector", "particle"):
        law = term.spectrum
        return segment.background_spectrum if law is None else law(energy=energy), 1.0, energy
    if term.spectrum is not None:
        return fold_spectrum(term.spectrum, segment.channels)
    return params.weight if term.kind == "sky" else segment.background_spectrum, params.mu, energy


def _mean_stokes(
    law: Formula | None, energy: Array, phase: Array, weight: Float[Array, "channels nodes"]
) -> Float[Array, " 2"]:
    """The (q, u) of `law` over one cell."""
    stokes = (0.0, 0.0) if law is None else law(energy=energy[:, None], phase=phase)
    return jnp.stack([divide(jnp.sum(weight * one), weight.sum()) for one in stokes])


def _image(
    source: Emission,
    laws: Sequence[Formula | None],
    mean: Callable[[Formula | None], Array],
    pixel: float,
) -> Image:
    """The image with the polarization that its laws and maps give it in one cell."""
    pixels, q, u = Grid.of(source.intensity, pixel), source.q_map, source.u_map
    for law, share in zip(laws, source.shares, strict=True):
        if law is not None and {"x", "y"} & set(law.coordinates):
            own = law(x=jnp.asarray(pixels.x), y=jnp.asarray(pixels.y)[:, None])
        else:
            own = mean(law)
        q, u = q + share * own[0], u + share * own[1]
    return Image(source.intensity, q, u, source.zones)
