"""What the events' energies tell: the μ and the leakage of each place, and the better weights."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.fitted import Field
from jaxleak.field.framing import Frame
from jaxleak.field.from_counts import energy_slices
from jaxleak.field.padding import Padding, pad, padded
from jaxleak.infer.maps import ratio
from jaxleak.infer.noise import divide
from jaxleak.io.maps.binning import bin_events
from jaxleak.model.filters import smooth
from jaxleak.model.grid import Grid

_SCALE = 7.0  # arcsec: σ of the smoothing, which is less than the PSF's
_SPREAD = 0.3  # σ of the prior on a factor, over that of one event's
_WORTH = 1.04  # the factor by which weights must lower the variance
_WIDE = 20.0  # arcsec: σ of the smoothing that tells the source from the background

Map = Float[np.ndarray, "ny nx"]


def local_factors(field: Field) -> tuple[Map, Map] | None:
    """The source's μ and leakage in each pixel, over their means. None for maps without bands."""
    maps = field.maps
    if maps.bands is None:
        return None
    groups = energy_slices(maps)[1].T
    anisotropy = [
        np.square(one.params.sigma_par) - np.square(one.params.sigma_perp)
        for one in field.instruments
    ]
    values = np.array([maps.mu, anisotropy]) * maps.qu_weight
    by_band = ratio((values * maps.spectrum) @ groups, maps.spectrum @ groups)
    means = ratio((values * maps.spectrum).sum(-1), maps.spectrum.sum(-1))[..., None]
    excess = np.where(by_band > 0, ratio(by_band, means, 1.0) - 1, 0.0)
    shares = field.background_spectrum @ groups / field.background_spectrum.sum(1, keepdims=True)
    model = field.expected_counts, field.background_counts
    found = _factors(maps.bands, excess, shares, *model, field.sky.grid)
    modulation, leakage = np.asarray(found, float)
    return modulation, leakage


@jax.jit
def _factors(
    bands: Float[Array, "n bands ny nx"],
    excess: Float[Array, "2 n bands"],
    shares: Float[Array, "n bands"],
    expected: Array,
    background: Array,
    grid: Grid,
) -> Float[Array, "2 ny nx"]:
    """The mean `excess` of the source's events round each pixel, as far as they show it."""
    own = bands - shares[:, :, None, None] * background[:, None]
    sums = jnp.sum(excess[..., None, None] * own, axis=(1, 2))
    sigma = _SCALE / grid.pixel
    planes = jnp.concatenate([sums, (expected - background).sum(0)[None], expected.sum(0)[None]])
    *near, source, total = smooth(planes, sigma) * max(4 * np.pi * sigma**2, 1.0)
    return jnp.clip(1 + jnp.array(near) * divide(source, source**2 + total / _SPREAD**2), 0.3, 3)


def with_best_weights(frame: Frame) -> Frame:
    """`frame`, binned again with each event weighted by its μ if that lowers the errors.

    It does not where a soft source lies on a hard background.
    """
    wide = frame.wide
    if frame.observation is None or wide.bands is None:
        return frame
    groups = energy_slices(wide)[1].T
    mu = ratio((wide.mu * wide.spectrum).sum(0) @ groups, wide.spectrum.sum(0) @ groups)
    square = padded(Padding(frame.sky).grid)
    maps = pad(wide.bands, square.shape), pad(wide.exposure, square.shape)
    source, total = np.asarray(_spectra(*maps, square), float)
    plain, weighted = (ratio((source @ (w * mu)) ** 2, total @ w**2) for w in (mu > 0, mu))
    if not weighted > _WORTH * plain > 0:
        return frame
    events = replace(frame.observation, segments=wide.segments)
    again, lit = bin_events(events, wide.sky, band=wide.band, weights="mu"), wide.exposure > 0
    wide = replace(
        again,
        stokes=again.stokes * lit[:, None],
        w2=again.w2 * lit,
        w2_i=again.w2_i * lit,
        counts=wide.counts,
        bands=wide.bands,
        exposure=wide.exposure,
        coverage=wide.coverage,
    )
    return replace(frame, wide=wide, settings=frame.settings | {"weights": wide.weights})


@jax.jit
def _spectra(bands: Array, exposure: Array, grid: Grid) -> Float[Array, "2 bands"]:
    """The counts of the source, and of all events, where the source is."""
    counts, exposure = bands.sum(0), exposure.sum(0)
    rate = divide(*smooth(jnp.stack([counts.sum(0), exposure]), _WIDE / grid.pixel))
    exposed = exposure > 0.5 * exposure.max()
    faint = exposed & (rate <= jnp.nanquantile(jnp.where(exposed, rate, jnp.nan), 0.2))
    flat = divide((counts * faint).sum((1, 2)), (exposure * faint).sum())
    weight = jnp.maximum(rate - flat.sum(), 0)
    total = (counts * weight).sum((1, 2))
    return jnp.stack([jnp.maximum(total - flat * (exposure * weight).sum(), 0), total])
