"""What an aperture receives of the source at each energy: its share of I, Q and U, and leakage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxleak.field.fitting import Field
from jaxleak.field.instruments import segment_instrument
from jaxleak.field.window_model import events_instrument, window_sums
from jaxleak.field.windows import Window
from jaxleak.io.events.exposure import TYPICAL_ENERGY, vignetting_at
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.model.expected import mueller_maps
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.params import LeakageParams, Scale
from jaxleak.model.sky import Image, Source

KNOTS = np.array([1.5, 2.1, 2.8, 3.4, 4.1, 4.7, 5.5, 6.0, 6.5, 7.0, 8.0, 10.0])
"""The keV at which the model is rendered. They follow the bends of the leakage and vignetting."""

Mueller = Float[np.ndarray, "*windows 3 3"]

_SAMPLES = Grid((3, 3), 1 / 3).coordinates()  # within each pixel of an image
_LEAST_EXPOSED = 0.05


def between_knots(
    values: Float[np.ndarray, "knots ..."], energy: ArrayLike, knots: np.ndarray = KNOTS
) -> Float[np.ndarray, "energies ..."]:
    """Linear between the knots, and level beyond them."""
    hats = np.array([np.interp(np.asarray(energy), knots, one) for one in np.eye(len(knots))])
    return np.tensordot(hats, values, (0, 0))


def at_one_energy(field: Field, index: int, energy: float, scale: Scale) -> Instrument:
    """Segment `index`'s fitted instrument for photons of one energy, and with μ = 1.

    It keeps the number of its nodes, so that the compiled model of the fit serves here too.
    """
    fitted, segment = events_instrument(field, index), field.maps.segments[index]
    ones = np.ones_like(field.maps.energy)
    params = LeakageParams.from_spectrum(energy * ones, recon=segment.recon, scale=scale, mu=ones)
    params = params.weighted(ones, ones)
    own = segment_instrument(
        segment, fitted.psf, params, energy * ones, field.sky.center, model=fitted.model
    )
    return replace(fitted, params=params, energy=own.energy, vignetting=own.vignetting)


def received(
    instrument: Instrument,
    sources: Sequence[Source],
    fluxes: Float[np.ndarray, " sources"],
    weights: Float[np.ndarray, "*windows ny nx"],
    grid: Grid,
) -> Mueller:
    """From the (1, q, u) of the sources to their I, Q and U, summed with each plane of weights."""
    each = [window_sums(mueller_maps(instrument, one, grid), weights) for one in sources]
    return np.tensordot(fluxes, np.array(each, float), 1)


def flux_shares(field: Field) -> Float[np.ndarray, " sources"]:
    """Each source's share of the flux of all."""
    fluxes = field.fluxes.sum(0) + 1e-9
    return fluxes / fluxes.sum()


def emitted_inside(field: Field, windows: Sequence[Window]) -> float:
    """The share of the model's flux whose true place is in an aperture; 1 if it has none there.

    `windows` are that aperture in each segment.
    """
    inside = np.zeros(len(field.sources))
    for number, source in enumerate(field.sources):
        west, north, flux = _places(source, field.sky.pixel)
        for window, fit in zip(windows, field.alignments, strict=True):
            rows = window.rows(west + fit.offset[0], north + fit.offset[1])
            inside[number] += flux[rows].sum() / len(windows)
        if not isinstance(source, Image):
            inside[number] = inside[number] > 0.5
    share = float(flux_shares(field) @ inside)
    return share if share > 1e-6 else 1.0


def _places(source: Source, pixel: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """West, north and flux of the points that make up a source."""
    if not isinstance(source, Image):
        west, north = np.asarray(source.position).reshape(2, 1)
        return west, north, np.ones(1)
    image = np.asarray(source.intensity, float)
    lit, axes = image > 0, Grid((image.shape[0], image.shape[1]), pixel).coordinates()
    west, north = (
        np.ravel(axis[lit, None] + pixel * step.ravel())
        for axis, step in zip(axes, _SAMPLES, strict=True)
    )
    return west, north, np.repeat(image[lit], _SAMPLES[0].size) / _SAMPLES[0].size


def as_seen(maps: StokesMaps, index: int, window: Window) -> Float[np.ndarray, "knots 3 3"]:
    """The response to a source with no model, of which the PSF carries as much in as out.

    It is the exposure times the vignetting, averaged over the source's own counts.
    """
    segment, exposure = maps.segments[index], maps.exposure[index]
    cover = window.on(maps.sky.grid)[0]
    used = (cover > 0) & (exposure > _LEAST_EXPOSED)
    if not used.any():
        return np.zeros((len(KNOTS), 3, 3))
    places = maps.sky.to_sky(*(axis[used] for axis in maps.sky.grid.coordinates()))
    counts = (maps.counts[index][used] + 1e-9) * cover[used] / exposure[used]
    emitted = counts / exposure[used] / vignetting_at(segment, *places, TYPICAL_ENERGY)
    kept = exposure[used] * vignetting_at(segment, *places, KNOTS[:, None])
    return np.average(kept, 1, emitted)[:, None, None] * np.eye(3)
