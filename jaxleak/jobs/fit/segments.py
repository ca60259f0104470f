"""The field as each segment sees it: the model's images of the sources, beside the counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxleak.errors import InputError
from jaxleak.field.components import region_layers
from jaxleak.field.grids import without_points
from jaxleak.field.instruments import with_stretch
from jaxleak.field.stretch import Strength, with_zones
from jaxleak.infer.components import Component, ImageSource, PointSource, is_source
from jaxleak.infer.devices import map_on_cores, total
from jaxleak.infer.events.basis import Basis
from jaxleak.infer.events.kernels import aspect
from jaxleak.infer.formula import guess
from jaxleak.infer.laws import split_aligned
from jaxleak.io.events import intervals
from jaxleak.io.events.exposure import TYPICAL_ENERGY, mean_vignetting
from jaxleak.io.sky import PixelFrame, SkyGrid
from jaxleak.jobs.fit import offsets
from jaxleak.jobs.fit.selection import Sample, pixel_index
from jaxleak.model.expected import ImageKernels, convolve, image_kernels, kernel_spectra
from jaxleak.model.fourier import forward, inverse
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import DISTANCES, Instrument
from jaxleak.model.params import CHANNEL, LeakageParams
from jaxleak.model.render import STRETCH_BANDS, point_counts
from jaxleak.model.sky import Image, Point, Source

_SUREST = 1e-5  # no particle probability is taken nearer than this to 0 or 1
_PERFECT = LeakageParams(0.0, 0.0, 0.0, 1.0)


class Emission(NamedTuple):
    """A source on the kernels' grid. An image has a layer for each polarization that it carries."""

    source: Source
    layers: Float[np.ndarray, "layers n n"] | None = None
    parts: int = 1
    """How many of the layers, which come first, add up to its intensity."""


def emissions(
    components: Sequence[Component], sky: SkyGrid, point_radius: float, frame: PixelFrame
) -> dict[str, Emission]:
    """Each source's, by name. `frame` has the pixels in which a region may be given."""
    places = {}
    for point in (c for c in components if isinstance(c, PointSource)):
        place = np.zeros(2)
        if point.ra is not None and point.dec is not None:
            place += sky.to_offsets(point.ra, point.dec)
        if not np.hypot(*place) < 1800:
            raise InputError(f"{point.name} is far from the field: check its ra and dec (degrees)")
        places[point.name] = place + [guess(value) for value in point.position]
    found = {name: Emission(Point(place)) for name, place in places.items()}
    holes = np.reshape([*places.values()] if point_radius > 0 else [], (-1, 2))
    for source in (c for c in components if isinstance(c, ImageSource)):
        image = np.maximum(source.intensity.resample(sky), 0.0)
        image = without_points(image, sky.pixel, holes, point_radius)
        layers = region_layers(source, image, sky, frame)
        parts = len(layers)
        if aligned := split_aligned(source.polarization):
            layers = np.vstack([layers, layers * aligned[0]])
        found[source.name] = Emission(Image(image), layers, parts)
    return {c.name: found[c.name] for c in components if is_source(c)}


class Mirror(NamedTuple):
    """A source behind the mirror alone. For an image, also what makes that of its layers."""

    images: Float[Array, "layers bands n n"]
    psf: Complex[Array, "bands zones kx ky"] | None = None
    gains: Float[Array, "bands zones n n"] | None = None


class SegmentField:
    """The field as one segment sees it.

    Attributes:
        instrument: With a node for each channel, and with no offset, blur or stretch.
        pixel: Each event's flat index in the maps.
        channel: Each event's channel, counted from the first of the band.
        counts: The map of the events of all processes.
        spectrum: Their counts in each channel.
        offset: Where the events lie, relative to the sky, in arcsec (west, north).
        blur: σ of the aspect blur in arcsec.
        stretch: The strength of the PSF's stretch.
        band: For each channel, the band of energy within which the PSF is taken as one.
        mirror: Each source's images, by name.
        totals: Their sums over the layers, averaged over the bands.
    """

    def __init__(self, sample: Sample, grid: Grid, instrument: Instrument, basis: Basis) -> None:
        self.sample, self.grid, self.instrument, self.basis = sample, grid, instrument, basis
        self.energy = np.asarray(instrument.energy)
        self.pixel = pixel_index(sample.events, grid)
        self.channel = sample.events.channel - int(self.energy[0] / CHANNEL)
        self.counts = total(np.bincount(self.pixel, minlength=sample.exposure.size))
        self.counts = self.counts.reshape(grid.shape).astype(float)
        self.spectrum = total(np.bincount(self.channel, minlength=len(self.energy))).astype(float)
        self.offset, self.blur, self.stretch = np.zeros(2), 0.0, Strength(0.0)
        self._isotropic = basis.weights[:, np.equal(basis.waves, 0)]

    def draw(self, sources: Mapping[str, Emission], stretch: Strength, banded: bool) -> None:
        """Render the sources through the mirror; if `banded`, in each band of the stretch."""
        self.stretch = stretch
        edges = STRETCH_BANDS if banded else ()
        self.band = np.unique(np.digitize(self.energy, edges), return_inverse=True)[1]
        shares = np.bincount(self.band, self.spectrum + 1e-3)
        energies = np.bincount(self.band, (self.spectrum + 1e-3) * self.energy) / shares
        alone = replace(self.instrument, params=_PERFECT, model="taylor", vignetting=None)
        alone = with_stretch(alone, self.sample.segment.du, stretch.value)
        bands = [replace(alone, energy=np.array([energy])) for energy in energies]
        self.mirror = {name: self._render(one, bands) for name, one in sources.items()}
        if sources:
            mean = self.spectrum @ self._isotropic / self.spectrum.sum()
            images = [mirror.images for mirror in self.mirror.values()]
            parts = tuple(one.parts for one in sources.values())
            found = _summed(images, parts, shares / shares.sum(), mean, self.basis.transfer)
            self.totals, self._transforms = dict(zip(sources, found[0], strict=True)), found[1]
            counts, exposure = jax.device_put((self.counts, self.sample.exposure))
            self.maps = offsets.Counts(counts, exposure, found[2])

    def _render(self, emission: Emission, bands: list[Instrument]) -> Mirror:
        if isinstance(source := emission.source, Point):
            return Mirror(
                _one_layer([point_counts(one, source.position, self.grid) for one in bands])
            )
        if self.stretch.value:
            (source,) = with_zones([source], self.grid.pixel)
        vignetting = self.vignetting(np.array([TYPICAL_ENERGY]))
        kernels = [
            image_kernels(replace(one, vignetting=vignetting), source, self.grid)  # type: ignore[arg-type]
            for one in bands
        ]
        return _through(kernels, emission.layers, self.grid)

    def source_counts(self) -> tuple[Float[np.ndarray, "sources kernels n n"], np.ndarray]:
        """The pixel means of the isotropic kernels where the events lie, and their weights."""
        count = self._isotropic.shape[1]
        if not self.mirror:
            return np.zeros((0, count, *self.grid.shape)), self._isotropic
        maps = _blurred(self._transforms, self.basis.transfer, self.offset, self.blur, count)
        return np.asarray(maps), self._isotropic

    def vignetting(self, energy: np.ndarray) -> Float[np.ndarray, "distances energies"] | None:
        """The relative area at each of `DISTANCES` from the pointing, if there is vignetting."""
        table = mean_vignetting(self.sample.segment)
        return None if table is None else table(DISTANCES[:, None], energy)

    def distance(self, west: np.ndarray, north: np.ndarray) -> np.ndarray:
        """From the pointing, in arcsec."""
        axis = np.asarray(self.instrument.pointing)
        return np.sqrt((west - axis[0]) ** 2 + (north - axis[1]) ** 2)

    @cached_property
    def pixel_distance(self) -> Float[np.ndarray, "n n"]:
        return self.distance(self.grid.x, self.grid.y[:, None])

    @cached_property
    def odds(self) -> np.ndarray | None:
        """Each event's p/(1 − p), if the file has particle probabilities."""
        if self.sample.events.particle is None:
            return None
        chance = np.clip(self.sample.events.particle, _SUREST, 1 - _SUREST)
        return chance / (1 - chance)

    def in_sunlight(self, time: np.ndarray) -> np.ndarray:
        return ~intervals.contains(self._eclipse, time)

    @cached_property
    def sunlit_share(self) -> float:
        """Of the good time."""
        gti = self.sample.segment.gti
        share = 1 - intervals.length(intervals.intersection(gti, self._eclipse)) / intervals.length(
            gti
        )
        if not 1e-4 < share < 1 - 1e-4:
            raise InputError(
                f"the selected times of DU{self.sample.segment.du} all lie in "
                f"{'sunlight' if share > 0.5 else 'eclipse'}: leave out the sunlit background"
            )
        return share

    @cached_property
    def _eclipse(self) -> np.ndarray:
        if (eclipse := self.sample.segment.eclipse) is None:
            raise InputError(
                "a sunlit background needs the times of eclipse, and there is no housekeeping "
                f"file for {self.sample.segment.source.name}: fetch hk/*_all_adc_0110_*.fits"
            )
        return eclipse


def align(
    fields: Sequence[SegmentField], fixed: Sequence[float | None], blur: float | None
) -> None:
    """Set each segment's blur, and its offset along the axes that are not `fixed`."""
    maps, free = [field.maps for field in fields], [value is None for value in fixed]
    rough = offsets.find_offsets(maps) if any(free) else np.zeros((len(fields), 2))
    firsts = np.where(free, rough, [value or 0.0 for value in fixed])
    refined = map_on_cores(partial(offsets.refine, blur=blur, free=free), maps, firsts)
    for field, found in zip(fields, refined, strict=True):
        field.offset, field.blur = found


@jax.jit
def _one_layer(bands: list[Array]) -> Float[Array, "1 bands n n"]:
    return jnp.stack(bands)[None]


@jax.jit
def _through(bands: list[ImageKernels], layers: Float[Array, "layers n n"], grid: Grid) -> Mirror:
    kernels = jnp.array([[kernel[0, 0] for kernel in band.kernels] for band in bands])
    psf, gains = (
        kernel_spectra(kernels, grid, grid.shape),
        jnp.stack([b.gains[:, 0] for b in bands]),
    )
    in_bands = jax.vmap(partial(convolve, grid=grid))
    return Mirror(jax.vmap(lambda layer: in_bands(psf, gains * layer))(layers), psf, gains)


@partial(jax.jit, static_argnums=1)
def _summed(
    images: list[Array], parts: tuple[int, ...], shares: Array, mean: Array, transfer: Array
) -> tuple[list[Array], Array, Array]:
    """Each source's whole image; its transform; and that after the mean reconstruction."""
    totals = [
        (own[:count].sum(0) * shares[:, None, None]).sum(0)
        for own, count in zip(images, parts, strict=True)
    ]
    transforms = forward(jnp.stack(totals), (len(totals[0]),) * 2)
    return totals, transforms, transforms * (mean[:, None, None] * transfer[: len(mean)]).sum(0)


@partial(jax.jit, static_argnums=4)
def _blurred(transforms: Array, transfer: Array, offset: Array, blur: Array, count: int) -> Array:
    side = transforms.shape[-1]
    moved = transforms * aspect(side, offset, blur**2)
    return inverse(moved[:, None] * transfer[:count], (side, side))
