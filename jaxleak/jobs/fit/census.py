"""What the histograms of the selected events say of a field, before its unbinned fit."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxleak.errors import InputError
from jaxleak.infer.components import (
    Component,
    ImageSource,
    ParticleBackground,
    PointSource,
    is_source,
)
from jaxleak.infer.devices import map_on_cores, total
from jaxleak.infer.events.planes import (
    Basis,
    counts_transfer,
    moved,
    psf_kernel,
    sample_psf,
    spread,
)
from jaxleak.infer.formula import Parameter, Value
from jaxleak.io.events.exposure import TYPICAL_ENERGY
from jaxleak.io.images.sky_image import as_image
from jaxleak.io.regions.region import as_region
from jaxleak.io.sky import PixelFrame, SkyGrid
from jaxleak.jobs.fit import start
from jaxleak.jobs.fit.selection import Sample, pixel_index
from jaxleak.model.grid import Grid
from jaxleak.model.params import CHANNEL
from jaxleak.model.psf import PSF, STENCIL

_BANDS = 8
_SUREST = 1e-5  # no particle probability is taken nearer than this to 0 or 1
_ODDS_CLASSES = 24


def guess(value: Value) -> float:
    return value.guess if isinstance(value, Parameter) else value


class Emission(NamedTuple):
    """A source on the planes' grid: a place, or an image for each of its polarizations."""

    place: tuple[float, float]
    images: Float[np.ndarray, "layers n n"] | None = None


def emissions(
    components: Sequence[Component], sky: SkyGrid, point_radius: float, frame: PixelFrame
) -> dict[str, Emission]:
    """Each source's, by name. `frame` has the pixels in which a region may be given."""
    found = {}
    for point in (c for c in components if isinstance(c, PointSource)):
        west, north = (0, 0) if point.ra is None else sky.to_offsets(point.ra, point.dec)  # type: ignore[arg-type]
        if not np.hypot(west, north) < 1800:
            raise InputError(f"{point.name} is far from the field: check its ra and dec (degrees)")
        found[point.name] = Emission(
            (float(west) + guess(point.position[0]), float(north) + guess(point.position[1]))
        )
    places = [emission.place for emission in found.values()]
    for source in (c for c in components if isinstance(c, ImageSource)):
        image = np.maximum(as_image(source.intensity).resample(sky), 0.0)
        image = _without_points(image, sky, places, point_radius)
        if not image.sum() > 0:
            raise InputError(f"the image of {source.name} is empty in the field: check its WCS")
        found[source.name] = Emission((0.0, 0.0), _layers(source, image / image.sum(), sky, frame))
    return {c.name: found[c.name] for c in components if is_source(c)}


def _without_points(
    image: np.ndarray, sky: SkyGrid, places: Sequence[tuple[float, float]], radius: float
) -> np.ndarray:
    """`image` with the pixels round each point source set to the median of their neighbours."""
    x, y = sky.grid.coordinates()
    for west, north in places if radius > 0 else ():
        beyond = np.hypot(x - west, y - north) - radius - STENCIL / 2
        if (ring := (beyond >= 0) & (beyond < STENCIL)).any():
            image = np.where(beyond < 0, np.median(image[ring]), image)
    return image


def _layers(source: ImageSource, image: np.ndarray, sky: SkyGrid, frame: PixelFrame) -> np.ndarray:
    """What is outside all regions, then each region's part. A pixel on an edge is shared."""
    if not source.regions:
        return image[None]
    fine = Grid((3 * sky.shape[0], 3 * sky.shape[1]), sky.pixel / 3)
    ra, dec = sky.to_sky(*fine.coordinates())
    left, parts = np.ones(fine.shape, bool), []
    for name, (region, _) in source.regions.items():
        inside = left & as_region(region).in_frame(frame).contains(ra, dec)
        left &= ~inside
        parts.append(image * inside.reshape(sky.shape[0], 3, -1, 3).mean((1, 3)))
        if not parts[-1].any():
            raise InputError(f"region {name} holds none of the image's flux: check its position")
    return np.array([np.maximum(image - sum(parts), 0.0), *parts])


class View:
    """The field as one segment sees it.

    Attributes:
        mirror: Each source's layers behind the mirror alone, per arcsec².
        channel: Each event's channel, counted from the first of the band.
        spectrum: The counts in each channel, of all processes.
        offset: Where the events lie, relative to the sky, in arcsec (west, north).
        blur: σ of the aspect blur in arcsec.
    """

    def __init__(
        self,
        sample: Sample,
        sky: SkyGrid,
        psf: PSF,
        basis: Basis,
        energy: np.ndarray,
        sources: dict[str, Emission],
    ) -> None:
        self.sample, self.grid, self.basis, self.energy = sample, sky.grid, basis, energy
        self.side, roll = sky.shape[0], sample.segment.roll or 0.0
        self.vignetting = self.vignetting_at(*sky.grid.coordinates(), TYPICAL_ENERGY)
        self.mirror: dict[str, np.ndarray] = {}
        for name, (place, images) in sources.items():
            if images is None:
                x, y = sky.grid.x - place[0], sky.grid.y - place[1]
                self.mirror[name] = np.asarray(sample_psf(psf, roll, x, y))[None]
            else:
                self.kernel = psf_kernel(psf, roll, self.side)
                self.mirror[name] = spread(images * self.vignetting, self.kernel)

        self.pixel = pixel_index(sample.events, sky.grid)
        self.channel = sample.events.channel - int(energy[0] / CHANNEL)
        self.counts = total(np.bincount(self.pixel, minlength=self.side**2)).reshape(sky.shape)
        self.spectrum = total(np.bincount(self.channel, minlength=len(energy))).astype(float)
        self._transforms = np.reshape(
            [fft.rfft2(layers.sum(0).astype(np.float32)) for layers in self.mirror.values()],
            (-1, self.side, self.side // 2 + 1),
        )
        self._transfer = counts_transfer(basis)
        self._weights = basis.weights[:, : len(self._transfer)]
        self.offset, self.blur = np.zeros(2), 0.0

    def vignetting_at(self, x: Any, y: Any, energy: Any) -> np.ndarray:
        responses = self.sample.segment.responses
        if responses.vignetting_table is None:
            return np.ones(np.broadcast(x, energy).shape, np.float32)
        west, north = self.sample.axis
        return responses.vignetting(np.hypot(x - west, y - north), energy)

    def odds(self) -> np.ndarray | None:
        """Each event's p/(1 − p), if the file has particle probabilities."""
        if self.sample.events.particle is None:
            return None
        chance = np.clip(self.sample.events.particle, _SUREST, 1 - _SUREST)
        return chance / (1 - chance)

    def scene(self) -> start.Scene:
        mean = (self.spectrum @ self._weights / self.spectrum.sum()).astype(np.float32)
        sources = self._transforms * np.tensordot(mean, self._transfer, 1)
        return start.Scene(self.counts.astype(np.float32), self.sample.exposure, sources)

    def cells(
        self, components: Sequence[Component], band: np.ndarray
    ) -> tuple[start.Cells, dict[str, np.ndarray]]:
        """The events in groups; and each source's share inside the selection, by channel."""
        exposure = self.sample.exposure
        used = (exposure > 0) | (self.counts > 0)
        factor = self._transfer * moved(self.side, self.offset, self.blur**2)
        planes = fft.irfft2(self._transforms[:, None] * factor, self.grid.shape)
        mean = self.spectrum @ self._weights
        labels = start.pixel_classes(np.einsum("b,cbyx->cyx", np.float32(mean), planes), used)
        label, classes, bands = labels[used], labels.max() + 1, band.max() + 1
        area = np.bincount(label)

        cell = labels.ravel()[self.pixel] * bands + band[self.channel]
        particles = any(isinstance(c, ParticleBackground) for c in components)
        odds, kinds = self.odds() if particles else None, 1
        if odds is not None:
            kinds = _ODDS_CLASSES
            cell = cell * kinds + np.clip(np.log(odds) + kinds / 2, 0, kinds - 1).astype(np.intp)
        counts = total(np.bincount(cell, minlength=classes * bands * kinds))
        (filled,) = np.nonzero(counts)
        where, which, _ = np.unravel_index(filled, (classes, bands, kinds))

        mix = np.equal.outer(range(bands), band) * (self.spectrum + 0.1)
        mix /= mix.sum(1, keepdims=True)
        inside, density = {}, []
        for component in components:
            if is_source(component):
                own = planes[list(self.mirror).index(component.name)][:, used]
                inside[component.name] = np.maximum(self._weights @ (own @ exposure[used]), 1e-20)
                means = np.array([np.bincount(label, plane) for plane in own]) / area
                table = np.maximum(mix @ self._weights @ means, 0.0)
                table /= (mix @ inside[component.name])[:, None]
                density.append(table[which, where])
            elif isinstance(component, ParticleBackground):
                mean_odds = 1.0
                if odds is not None:
                    mean_odds = total(np.bincount(cell, odds, len(counts)))[filled] / counts[filled]
                density.append(np.full(len(filled), 1 / exposure.sum()) * mean_odds)
            else:
                means = np.bincount(label, self.vignetting[used]) / area
                density.append(means[where] / np.sum(self.vignetting * exposure))
        return start.Cells(counts[filled], which, np.array(density) / STENCIL**2), inside

    def floor(self, name: str) -> np.ndarray:
        """At each event, a twentieth of a source's density behind the mirror alone."""
        steps = np.round(self.offset[::-1] / STENCIL).astype(int)
        image = np.roll(self.mirror[name].sum(0), steps, (0, 1))
        return (0.05 * np.maximum(image, 1e-7 * image.max())).ravel()[self.pixel]


def align_views(views: Sequence[View], fixed: Sequence[float | None], blur: float | None) -> None:
    """Set each view's blur, and its offset along the axes that are not `fixed`."""
    scenes = [view.scene() for view in views]
    free = [value is None for value in fixed]
    rough = start.find_offsets(scenes) * STENCIL if any(free) else np.zeros((len(views), 2))
    firsts = np.where(free, rough, [value or 0.0 for value in fixed])
    refined = map_on_cores(partial(start.refine, blur=blur, free=free), scenes, firsts)
    for view, found in zip(views, refined, strict=True):
        view.offset, view.blur = found


def energy_bands(energy: np.ndarray) -> np.ndarray:
    """The coarse band of each channel: up to eight, of equal width in log E."""
    steps = np.log(energy / energy[0]) / max(np.log(energy[-1] / energy[0]), 0.7)
    return np.unique(np.minimum(steps * _BANDS, _BANDS - 1).astype(int), return_inverse=True)[1]


class Census(NamedTuple):
    """One segment's counts and count spectra by component, and its mean log density."""

    counts: Float[np.ndarray, " components"]
    spectra: Float[np.ndarray, "components channels"]
    inside: dict[str, np.ndarray]
    level: float


def take_census(views: Sequence[View], components: Sequence[Component]) -> list[Census]:
    """Share each segment's events among the components, by how they spread over the field."""
    band = energy_bands(views[0].energy)
    groups = list(map_on_cores(lambda view: view.cells(components, band), views))
    splits = start.split_counts([cells for cells, _ in groups], band.max() + 1)
    results = []
    for view, (cells, inside), split in zip(views, groups, splits, strict=True):
        area = view.sample.segment.responses.area(view.energy)
        shape = np.maximum(area, 1e-2 * area.max() + 1e-30) / view.energy**2
        spectra = start.channel_spectra(split, view.spectrum, band, shape)
        within = (view.spectrum + 0.1) / np.bincount(band, view.spectrum + 0.1)[band]
        rates = np.sum(split[:, cells.band] * cells.density, axis=0)
        logs = cells.counts @ np.log(rates + 1e-20) + view.spectrum @ np.log(within)
        results.append(Census(split.sum(1), spectra, inside, logs / cells.counts.sum()))
    return results
