"""Each component's counts and spectrum, from how the events of each band spread over the field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d

from jaxleak.infer.components import Background, Component, ParticleBackground, is_source
from jaxleak.infer.devices import map_on_cores, total
from jaxleak.io.events.exposure import TYPICAL_ENERGY
from jaxleak.jobs.fit.segments import SegmentField
from jaxleak.model.instrument import DISTANCES
from jaxleak.model.psf import STENCIL

_BANDS = 8
_ODDS_CLASSES = 24
_POOLED = 1000.0  # counts above which a segment's spectrum is more its own than the common one


class Spectra(NamedTuple):
    """What one segment's events say of each component."""

    counts: Float[np.ndarray, " components"]
    clear: Float[np.ndarray, " components"]
    """How many events that are surely the component's would tell as much of it."""
    spectra: Float[np.ndarray, "components channels"]
    """Of the selected events, at unit sum."""
    inside: dict[str, Float[np.ndarray, " channels"]]
    """Each source's share that lies in the selection."""
    level: float
    """The events' mean log density."""


class _Cells(NamedTuple):
    """A segment's events, grouped so that each component's density is about even in a group."""

    counts: Float[np.ndarray, " cells"]
    band: Int[np.ndarray, " cells"]
    density: Float[np.ndarray, "components cells"]
    """Normalized over the selection, in each band."""
    inside: dict[str, np.ndarray]


def measure_spectra(
    fields: Sequence[SegmentField], components: Sequence[Component]
) -> list[Spectra]:
    """Share each segment's events among the components."""
    band = _energy_bands(fields[0].energy)
    groups = list(map_on_cores(lambda field: _group(field, components, band), fields))
    results = []
    for field, cells, split in zip(fields, groups, _split(groups, band.max() + 1), strict=True):
        area = field.sample.segment.responses.area(field.energy)
        shape = np.maximum(area, 1e-2 * area.max() + 1e-30) / field.energy**2
        spectra = _channel_spectra(split, field.spectrum, band, shape)
        within = (field.spectrum + 0.1) / np.bincount(band, field.spectrum + 0.1)[band]
        rates = split[:, cells.band] * cells.density + 1e-20
        logs = cells.counts @ np.log(rates.sum(0)) + field.spectrum @ np.log(within)
        clear = (rates / rates.sum(0)) ** 2 @ cells.counts
        results.append(
            Spectra(split.sum(1), clear, spectra, cells.inside, logs / cells.counts.sum())
        )
    return results


def source_spectrum(found: Spectra, components: Sequence[Component]) -> np.ndarray:
    """The counts in each channel of all sources; without any, of all components."""
    sources = np.array([is_source(component) for component in components])
    return (found.counts * (sources | ~sources.any()) + 1e-9) @ found.spectra


def _energy_bands(energy: np.ndarray) -> np.ndarray:
    """The coarse band of each channel: up to eight, of equal width in log E."""
    steps = np.log(energy / energy[0]) / max(np.log(energy[-1] / energy[0]), 0.7)
    return np.unique(np.minimum(steps * _BANDS, _BANDS - 1).astype(int), return_inverse=True)[1]


def _pixel_classes(images: Float[np.ndarray, "sources pixels"]) -> np.ndarray:
    """A label for each pixel, the same where every source is about as bright."""
    key = np.zeros(images.shape[1], np.int64)
    for image in images:
        level = np.log(np.maximum(image / max(image.max(), 1e-30), 1e-6))
        key = key * 128 + (-level * 5).astype(np.int64)
        key = (np.cumsum(np.bincount(key) > 0) - 1)[key]
    return key


def _group(field: SegmentField, components: Sequence[Component], band: np.ndarray) -> _Cells:
    used = np.flatnonzero((field.sample.exposure > 0) | (field.counts > 0))
    exposure, (kernels, weights) = field.sample.exposure.ravel()[used], field.source_counts()
    kernels = kernels.reshape(*kernels.shape[:2], field.counts.size).take(used, axis=2)
    label = _pixel_classes((field.spectrum @ weights).astype(kernels.dtype) @ kernels)
    labels, area = np.zeros(field.counts.size, np.intp), np.bincount(label)
    labels[used] = label

    # Besides its place and band, an event may tell of its origin by its track, or by its time.
    cell, shape = labels[field.pixel], [len(area), band.max() + 1, 1, 1]
    cell = cell * shape[1] + band[field.channel]
    odds = field.odds if any(isinstance(c, ParticleBackground) for c in components) else None
    if odds is not None:
        kinds = shape[2] = _ODDS_CLASSES
        cell = cell * kinds + np.clip(np.log(odds) + kinds / 2, 0, kinds - 1).astype(np.intp)
    if any(getattr(component, "sunlit", False) for component in components):
        cell, shape[3] = cell * 2 + field.in_sunlight(field.sample.events.time), 2
    counts = total(np.bincount(cell, minlength=np.prod(shape)))
    (filled,) = np.nonzero(counts)
    where, which, _, sunlit = np.unravel_index(filled, shape)

    mix = np.equal.outer(range(shape[1]), band) * (field.spectrum + 0.1)
    mix /= mix.sum(1, keepdims=True)
    inside, densities, vignetting = {}, [], field.vignetting(np.array([TYPICAL_ENERGY]))
    for component in components:
        density = np.full(len(filled), 1 / exposure.sum())
        if is_source(component):
            own = kernels[list(field.mirror).index(component.name)]
            inside[component.name] = np.maximum(weights @ (own @ exposure), 1e-20)
            means = np.array([np.bincount(label, kernel) for kernel in own]) / area
            table = np.maximum(mix @ weights @ means, 0.0) / (mix @ inside[component.name])[:, None]
            density = table[which, where]
        elif isinstance(component, ParticleBackground) and odds is not None:
            density *= total(np.bincount(cell, odds, len(counts)))[filled] / counts[filled]
        elif getattr(component, "sunlit", False):
            density *= sunlit / field.sunlit_share
        elif isinstance(component, Background) and vignetting is not None:
            seen = np.interp(field.pixel_distance.ravel()[used], DISTANCES, vignetting[:, 0])
            density = (np.bincount(label, seen) / area)[where] / (seen @ exposure)
        densities.append(density)
    return _Cells(counts[filled], which, np.array(densities) / STENCIL**2, inside)


def _split(
    segments: Sequence[_Cells], bands: int
) -> Float[np.ndarray, "segments components bands"]:
    """How many events each component gives in each band, by expectation maximization.

    A faint component's spectrum leans on its mean over the segments, and that on all events'.
    """
    counts = np.concatenate([cells.counts for cells in segments])
    group = np.concatenate([s * bands + cells.band for s, cells in enumerate(segments)])
    density = np.concatenate([cells.density for cells in segments], axis=1)
    size = len(segments) * bands
    totals = np.bincount(group, counts, size).reshape(-1, bands)
    overall = (totals.sum(0) + 0.1) / (totals.sum() + 0.1 * bands)
    model = np.tile(totals + 0.1, (len(density), 1, 1)) / len(density)
    for _ in range(300):
        parts = model.reshape(len(density), -1)[:, group] * density
        parts *= counts / np.maximum(parts.sum(0), 1e-300)
        found = np.reshape([np.bincount(group, part, size) for part in parts], model.shape)
        own = found.sum(2, keepdims=True)
        common = (found.sum(1, keepdims=True) + 10 * overall) / (own.sum(1, keepdims=True) + 10)
        last, model = model, own * (found + _POOLED * common) / (own + _POOLED)
        if np.all(np.abs(model - last) < 2e-3 * np.sqrt(last + 1)):
            break
    return model.transpose(1, 0, 2)


def _channel_spectra(
    split: Float[np.ndarray, "components bands"],
    histogram: Float[np.ndarray, " channels"],
    band: Int[np.ndarray, " channels"],
    shape: Float[np.ndarray, " channels"],
) -> Float[np.ndarray, "components channels"]:
    """Each component's spectrum: its share of the smoothed `histogram` of all events.

    `shape` is a rough spectrum, which keeps the smoothing from bending the ends.
    """
    width = 3.0 if histogram.sum() > 1e4 else 8.0
    seen, rough = (gaussian_filter1d(a, width, mode="constant") for a in (histogram, shape))
    spectrum = shape * (seen / rough + 1 / shape.sum())
    channels = np.arange(len(histogram))
    middle = np.bincount(band, spectrum * channels) / np.bincount(band, spectrum)
    shares = (split + 1e-6) / (split + 1e-6).sum(0)
    spectra = spectrum * [np.interp(channels, middle, share) for share in shares]
    return spectra / spectra.sum(1, keepdims=True)
