"""The spectrum of the sources alone. A background of other hardness would bias their μ."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.alignment import Alignment, Shift
from jaxleak.infer.maps import ratio
from jaxleak.infer.noise import divide
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import DISTANCES, Instrument
from jaxleak.model.params import CHANNEL
from jaxleak.model.sky import Image, Source

_NEGLIGIBLE = 0.001  # share of the counts in the background
_NOISIEST = 10.0  # factor by which telling the two apart may raise the variance of a band's counts


class Spectra(NamedTuple):
    """Counts by channel."""

    source: np.ndarray
    background: np.ndarray


def split_spectrum(wide: StokesMaps, index: int, shift: Shift, fit: Alignment) -> Spectra:
    """Segment `index`'s spectra. Where they cannot be told apart, both are that of all events.

    Each pixel gets a weight, such that the fitted source sums to its counts and the fitted
    background to zero. The weighted maps of a few bands then give the source's share in each.
    """
    spectrum = wide.spectrum[index]
    if wide.bands is None:
        return Spectra(spectrum, spectrum)
    bands = window(wide.bands[index], fit.expected.shape, shift)
    parts, distinct = jax.device_get(_split_bands(bands, fit.expected, fit.expected_background))
    shares = np.maximum(ratio(parts, wide.bands[index].sum((1, 2))), 0)
    source, background = (
        counts if distinct and counts.any() else spectrum
        for counts in spectrum * shares[:, wide.band_of_channel]
    )
    return Spectra(source, background)


@jax.jit
def _split_bands(
    bands: Float[Array, "bands ny nx"], expected: Array, background: Array
) -> tuple[Float[Array, "2 bands"], Array]:
    source = jnp.maximum(expected - background, 0.0)
    purity = divide(source, expected)
    high, low = (divide(jnp.sum(purity * part), part.sum()) for part in (source, background))
    noise = divide(jnp.sum((purity - low) ** 2 * expected), expected.sum())
    distinct = (background.sum() > _NEGLIGIBLE * source.sum()) & (
        noise < _NOISIEST * (high - low) ** 2
    )
    weight = divide(purity - low, high - low)
    weights = jnp.stack([weight, 1 - weight]) * (expected > 0)
    return jnp.sum(bands * weights[:, None], axis=(2, 3)), distinct


def true_mu(maps: StokesMaps, index: int) -> Float[np.ndarray, " channels"]:
    """The μ of the photons in each channel, which have come there from other energies."""
    own_mu = maps.segments and maps.recon[index] == "nn" and "w_nn" in maps.segments[index].columns
    if own_mu or not maps.segments:
        return maps.mu[index]
    responses, weighted = maps.responses[index], maps.weights == "w_mom"
    return responses.channel_mu(_by_channel(maps, index), weighted)[_channels(maps)]


def check_filter(maps: StokesMaps) -> None:
    """Warn if the sources' spectrum, in the brightest segment, does not suit the area in use."""
    if maps.segments:
        index = int(np.argmax(maps.spectrum.sum(1)))
        maps.responses[index].check_filter(_by_channel(maps, index), f"DU{maps.du[index]}")


def _channels(maps: StokesMaps) -> np.ndarray:
    return (maps.energy / CHANNEL).astype(int)


def _by_channel(maps: StokesMaps, index: int) -> np.ndarray:
    return np.bincount(_channels(maps), maps.spectrum[index], CHANNELS)


def on_axis(
    instrument: Instrument, sources: list[Source], flux: np.ndarray, pixel: float
) -> Instrument:
    """`instrument`, whose spectrum is that of these sources as detected, with the one on axis."""
    if instrument.vignetting is None:
        return instrument
    shift = np.asarray(instrument.offset) - np.asarray(instrument.pointing)
    rings = np.zeros(len(DISTANCES))
    for source, own in zip(sources, flux + 1e-9, strict=True):
        if isinstance(source, Image):
            shares = np.asarray(source.intensity)
            place = np.array(Grid(shares.shape, pixel).coordinates()).reshape(2, -1)
        else:
            shares, place = np.ones(1), np.asarray(source.position).reshape(2, 1)
        ring = np.rint(np.hypot(*(place + shift[:, None])) / DISTANCES[1]).astype(int)
        rings += own * np.bincount(np.minimum(ring, len(rings) - 1), shares.ravel(), len(rings))
    weight = instrument.params.weight / np.maximum(
        rings @ instrument.vignetting, 1e-3 * rings.sum()
    )
    return replace(instrument, params=replace(instrument.params, weight=weight / weight.sum()))
