"""The sources apart from the background, with no model of them: on less off.

What is taken off has its own Q and U. So the far wings of a source may count as background, and
leave its polarization as it is.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.spectra import true_mu
from jaxleak.infer.maps import ratio
from jaxleak.infer.noise import divide
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.model.filters import smooth, smoothing_matrix

_SOURCE, _FAINT = 9.0, 25.0  # arcsec: σ of the filters that find the sources, and the background
_OFF = 0.3  # share of the exposure that is taken to show the background


class Excess(NamedTuple):
    """Where the sources are, in each of n segments.

    Attributes:
        on: The sources' share of each pixel's counts. It is judged by the pixels round it alone,
            so that it is independent of the pixel's own noise.
        net: `on` less a part of the rest, so that a flat background sums to zero.
        level: The background's counts in a pixel at full exposure.
    """

    on: Float[np.ndarray, "ny nx"]
    net: Float[np.ndarray, "n ny nx"]
    level: Float[np.ndarray, " n"]


def find_excess(maps: StokesMaps) -> Excess:
    """The weights that sum the sources of `maps`. Their exposure must hold no vignetting."""
    widths = max(_SOURCE / maps.sky.pixel, 1.0), max(_FAINT / maps.sky.pixel, 1.0)
    found = jax.device_get(_excess(maps.counts, maps.exposure, widths))
    return Excess(*(np.asarray(part, float) for part in found))


def sources_alone(maps: StokesMaps, excess: Excess) -> StokesMaps:
    """`maps` with the spectrum and the μ of their sources, as far as the counts tell them apart."""
    spectrum = maps.spectrum.astype(float)
    for index, bands in enumerate(() if maps.bands is None else maps.bands):
        net, noise = (np.sum(bands * excess.net[index] ** n, axis=(1, 2)) for n in (1, 2))
        if net.sum() > 4 * np.sqrt(noise.sum()):
            spectrum[index] *= np.maximum(ratio(net, bands.sum((1, 2))), 0)[maps.band_of_channel]
    alone = replace(maps, spectrum=spectrum)
    return replace(alone, mu=np.array([true_mu(alone, index) for index in range(len(maps))]))


@partial(jax.jit, static_argnames="widths")
def _excess(
    counts: Float[Array, "n ny nx"], exposure: Float[Array, "n ny nx"], widths: tuple[float, float]
) -> tuple[Array, Array, Array]:
    both = jnp.stack([counts.sum(0), exposure.sum(0)])
    centre = smoothing_matrix(8 * int(widths[0]) + 9, widths[0]).max() ** 2
    around = divide(*(smooth(both, widths[0]) - centre * both))
    broad = jnp.where(both[1] > 0, divide(*smooth(both, widths[1])), jnp.inf)
    order = jnp.argsort(broad.ravel())
    reached = jnp.cumsum(both[1].ravel()[order])
    faint = broad <= broad.ravel()[order[jnp.sum(reached < _OFF * reached[-1])]]

    def total(maps: Array) -> Array:
        return jnp.sum(maps, axis=(-2, -1))

    on = jnp.clip(divide(around - divide(*total(faint * both)), around), 0.0, 1.0)
    taken = divide(total(on * exposure), total((1 - on) ** 2 * exposure))
    net = on - taken[:, None, None] * (1 - on) ** 2
    return on, net, divide(total(faint * counts), total(faint * exposure))
