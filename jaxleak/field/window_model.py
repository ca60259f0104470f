"""What falls into apertures: the fitted sources' Mueller maps, and the counts' leakage, summed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxleak.field.apertures import SegmentApertures
from jaxleak.field.fitted import Field
from jaxleak.field.from_counts import CountsLeakage, leakage_from_counts
from jaxleak.field.goodness import missed_by
from jaxleak.field.options import FieldOptions
from jaxleak.field.padding import padded_side
from jaxleak.infer.maps import ratio
from jaxleak.infer.noise import divide
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.maps.binning import BANDS, StokesMaps
from jaxleak.model.expected import mueller_maps, piece_maps
from jaxleak.model.fourier import window
from jaxleak.model.from_counts import Ratio, SliceSums, event_weights, leakage
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.params import CHANNEL
from jaxleak.model.sky import Image, Source

_WINGS = 400.0  # arcsec from the centre of the map, beyond which a source's wings are dropped
_SAMPLES = 4  # along each side of a pixel of an image
_LEAST_EXPOSED = 0.05
_MISMATCH = 0.2  # share of an aperture's counts, beyond which the model does not describe it
_FEWEST = 5.0  # σ by which they must differ too


def node_channels(maps: StokesMaps) -> Int[np.ndarray, " nodes"]:
    """The channels at which `maps`, and the instruments that are fitted to them, have nodes."""
    return (maps.energy / CHANNEL).astype(int)


def emission(source: Source, pixel: float) -> tuple[np.ndarray, Float[np.ndarray, "2 sy sx n"]]:
    """A source's flux in each pixel, and n offsets (west, north) in each. A point has one."""
    if not isinstance(source, Image):
        return np.ones((1, 1)), np.asarray(source.position).reshape(2, 1, 1, 1)
    flux = np.asarray(source.intensity)
    steps = np.reshape(Grid((_SAMPLES, _SAMPLES), pixel / _SAMPLES).coordinates(), (2, 1, 1, -1))
    return flux, np.array(Grid.of(flux, pixel).coordinates())[..., None] + steps


class Received(NamedTuple):
    """The parts of a model at given fluxes: the pieces of the image, and then the points.

    Attributes:
        mueller: From each part's (1, q, u) to each window's I, Q and U, less the background's.
        shares: The share of each part, and last of the flat background, in the I of a pixel of the
            field's maps. Summed over the events, it measures that part's flux.
        fisher: The slopes of those sums in factors on the fluxes.
    """

    mueller: Float[np.ndarray, "windows parts 3 3"]
    shares: Float[np.ndarray, "parts+1 ny nx"]
    fisher: Float[np.ndarray, "parts+1 parts+1"]


@dataclass(frozen=True, eq=False)
class WindowModel:
    """A fitted `field`, seen through each segment's `apertures`.

    The image may be cut into `pieces`. With a pattern, q and u count along it: at the place where
    the light of an image starts, and for a point where its photons land.
    """

    field: Field
    apertures: Sequence[SegmentApertures]
    pieces: Float[np.ndarray, "pieces sy sx"] | None = None

    @cached_property
    def grid(self) -> Grid:
        """It holds the field's maps, all windows, and the sources' wings in the background."""
        reach = [one.reach for own in self.apertures for one in own.windows]
        reach += [min(own.background.reach, _WINGS) for own in self.apertures if own.background]
        shape, pixel = np.array(self.field.sky.shape), self.field.sky.pixel
        side = padded_side(math.ceil(2 * max(reach) / pixel) + 2)
        return Grid(tuple(np.maximum(shape, side + (side - shape) % 2)), pixel)

    def weights(self, index: int) -> Array:
        """The net weights of segment `index`'s windows on `grid`, for `received`."""
        return jax.device_put(
            self.apertures[index].net_weights(self.grid, self.field.shifts[index])
        )

    def received(
        self, index: int, weights: Array, instruments: Sequence[Instrument], fluxes: np.ndarray
    ) -> Received:
        """What segment `index`'s windows receive, if each source is seen with its own instrument.

        `fluxes` are those of the parts, and last the level of the background.
        """
        maps = [
            piece_maps(instrument, source, self._patterned, self.grid)
            if isinstance(source, Image)
            else mueller_maps(instrument, source, self.grid)
            for instrument, source in zip(instruments, self.field.sources, strict=True)
        ]
        turns, exposure = self.apertures[index].turns, self.field.maps.exposure[index]
        found = jax.device_get(_received(maps, fluxes, weights, turns, exposure))
        return Received(*(np.asarray(part, float) for part in found))

    @cached_property
    def levels(self) -> Float[np.ndarray, " segments"]:
        """The fitted background's counts in a pixel at full exposure."""
        return np.array([row["background"] for row in self.field.segments()])

    def flat(self, index: int) -> Float[np.ndarray, " windows"]:
        """The fitted background's counts in each window; zero if a region takes them off."""
        own = self.apertures[index]
        pixels = np.array([window.weights[0].sum() for window in own.windows])
        return self.levels[index] * pixels * (own.background is None)

    @cached_property
    def counts(self) -> Float[np.ndarray, "3 segments windows"]:
        """On the field's maps: the counts in each window, those expected, and the background's."""
        field = self.field
        maps = np.array([field.maps.counts, field.expected_counts, field.background_counts])
        maps = maps / np.maximum(field.maps.exposure, _LEAST_EXPOSED)
        weights = [
            [window.on(field.sky.grid, shift)[0] for window in own.windows]
            for own, shift in zip(self.apertures, field.shifts, strict=True)
        ]
        return np.einsum("ksyx,swyx->ksw", maps, weights)

    @property
    def refuted(self) -> np.ndarray:
        """Whether the counts in each window are far from those of the model."""
        observed, expected, flat = self.counts.sum(1)
        allowed = np.maximum(_MISMATCH * (observed - flat), _FEWEST * np.sqrt(abs(observed) + 1))
        return abs(observed - expected) > allowed

    @cached_property
    def _patterned(self) -> Float[np.ndarray, "pieces*planes sy sx"]:
        """The pieces; with a pattern, each times 1, cos 2φ and sin 2φ."""
        field, pattern = self.field, self.apertures[0].pattern
        pieces = np.asarray(field.intensity)[None] if self.pieces is None else self.pieces
        if pattern:
            places = field.sky.to_sky(*Grid.of(pieces, field.sky.pixel).coordinates())
            pieces = pieces[:, None] * np.insert(pattern.direction(*places), 0, 1.0, axis=0)
        return pieces.reshape(-1, *pieces.shape[-2:])


@jax.jit
def _received(
    maps: list[Array], fluxes: Array, weights: Array, turns: Array, exposure: Array
) -> tuple[Array, Array, Array]:
    matrices, images = [], []
    with jax.default_matmul_precision("highest"):
        for one in maps:
            parts = one.reshape(-1, len(turns) if one.ndim == 5 else 1, *one.shape[-4:])
            sums = jnp.tensordot(weights, parts, ((-2, -1), (-2, -1)))
            rows = jnp.einsum("pai,wpskij->wskaj", turns, sums)
            if one.ndim == 5:
                matrices.append(jnp.einsum("wskaj,kbj->wsab", rows, turns))
            else:  # Rows and columns are turned at the same place, which leaves Q/q and U/u as is.
                top = jnp.einsum("wpsj,pbj->wsb", sums[:, :, :, 0, 0], turns)
                matrix = sums[:, 0, :, 0].at[..., 0].set(rows[:, :, 0, :, 0])
                matrices.append(matrix.at[..., 0, :].set(top))
            images.append(window(parts[:, 0, 0, 0], exposure.shape))
        intensity = jnp.concatenate([*images, jnp.ones((1, *exposure.shape))])
        intensity = jnp.maximum(intensity, 0.0) * fluxes[:, None, None] * exposure
        shares = divide(intensity, intensity.sum(0))
        fisher = jnp.einsum("ayx,byx->ab", shares, intensity)
    return jnp.concatenate(matrices, 1) * fluxes[:-1, None, None], shares, fisher


class WindowLeakage(NamedTuple):
    """The leakage that the counts show in one segment's windows, in the weights of the maps.

    Attributes:
        mean: In Q and U. With a model it is what that misses, which the channels share as
            `spectrum` says. With none, each slice of energy has its own.
        slopes: Of all the leakage in the band, the model's too, in the scales a and b.
        spectrum: Each channel's share of the leakage, to first order.
        variance: What the counts' noise adds to that of Q and U, when `mean` is subtracted. With
            a model it is left out, as it is a few percent at most.
        per_event: With no model, what an event of each slice adds to the leakage, by its pixel.
    """

    mean: Float[np.ndarray, "windows 2 channels"]
    slopes: Float[np.ndarray, "windows scales 2"]
    spectrum: Float[np.ndarray, " channels"]
    variance: Float[np.ndarray, "windows 2"]
    per_event: Float[np.ndarray, "windows*2 slices ny nx"] | None


class CountedLeakage(NamedTuple):
    """The leakage that is `found` from the counts of `maps`, which were moved by `shifts`."""

    found: CountsLeakage
    maps: StokesMaps
    shifts: Sequence[tuple[int, int]]

    @classmethod
    def alone(cls, maps: StokesMaps, options: FieldOptions) -> "CountedLeakage":
        """All the leakage, with no model."""
        return cls(leakage_from_counts(maps, options), maps, [(0, 0)] * len(maps))

    @classmethod
    def beyond(cls, field: Field, use_counts: bool) -> "CountedLeakage":
        """What the model of `field` misses. Without `use_counts` it is zero, but has its slopes."""
        return cls(missed_by(field, use_counts), field.maps, field.shifts)

    def in_windows(self, index: int, own: SegmentApertures) -> WindowLeakage:
        """That of segment `index`."""
        found, maps, operator = self.found, self.maps, self.found.ratios[index]
        # The maps of the leakage hold the exposure already.
        weights = own.net_weights(maps.sky.grid, self.shifts[index])
        weights = weights / np.maximum(maps.exposure[index], _LEAST_EXPOSED)
        weights = np.einsum("wpyx,pab->wabyx", weights, own.turns[:, 1:, 1:])

        def summed(planes: np.ndarray) -> Float[np.ndarray, "windows 2 n"]:
            return np.tensordot(weights, planes, ((2, 3, 4), (1, 2, 3)))

        p, nodes = jax.device_get(operator.params), node_channels(maps)
        spectrum = np.bincount(nodes, p.weight * p.qu_weight * (p.sigma_par**2 - p.sigma_perp**2))
        spectrum = np.pad(ratio(spectrum, spectrum.sum()), (0, CHANNELS - len(spectrum)))
        whole = found.leakage[index]
        mean = summed(whole[None]) * spectrum
        variance, per_event = np.zeros((len(weights), 2)), None
        if whole.any() and len(found.counts[index]) > 1:
            slices, within = np.eye(BANDS)[:, maps.band_of_channel], np.zeros((BANDS, CHANNELS))
            within[:, nodes] = ratio(slices, (slices @ spectrum[nodes])[:, None]) * spectrum[nodes]
            # The term of second order belongs to no slice, and stays shared by all.
            by_slice = np.asarray(_by_slice(operator, found.sums[index], slices))
            mean += summed(by_slice) @ (within - spectrum)
            each = [event_weights(operator, one).counts for own in weights for one in own]
            per_event = np.array(each) * (maps.exposure[index] > 0)
            variance = np.tensordot(per_event**2, found.counts[index], 3).reshape(-1, 2)
        slopes = summed(found.slopes[:, index]).swapaxes(1, 2)
        return WindowLeakage(mean, slopes, spectrum, variance, per_event)


@jax.jit
def _by_slice(
    operator: Ratio, sums: SliceSums, slices: Float[Array, "slices nodes"]
) -> Float[Array, "slices 2 ny nx"]:
    """Each slice's part of the leakage: its slope in the weight of that slice in Q and U."""
    p = operator.params

    def leaked(factors: Array) -> Array:
        weight = p.qu_weight * jnp.sum(factors[:, None] * slices, axis=0)
        return leakage(replace(operator, params=p.weighted(p.i_weight, weight)), sums)

    return jnp.moveaxis(jax.jacfwd(leaked)(jnp.ones(len(slices))), -1, 0)
