"""The first half of the model: a source's image behind the mirror alone, as a Fourier transform.

It depends on the PSF, the roll, the stretch and the source's shape, so a fit that holds those draws
it once. The rest of the model is a product in Fourier space: the reconstruction (`basis`), and the
offset and blur (`Canvas.aspect`).
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxleak.model.expected import convolve, image_zones, kernel_spectra
from jaxleak.model.fourier import fast_length, forward, inverse, lag_grid, wavevectors
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument, Offset
from jaxleak.model.params import LeakageParams
from jaxleak.model.render import fade, point_counts

_WIDEST = 3.27  # arcsec: the widest pixel in which the PSF can be moved in Fourier space
_PERFECT = LeakageParams(0.0, 0.0, 0.0, 1.0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Canvas:
    """The pixels on which sources are drawn: those of `grid` and of `margin` more on each side.

    The margin holds the flux that an offset or a blur brings in. Wide pixels are subdivided.
    """

    grid: Grid
    margin: int

    @property
    def fine(self) -> int:
        """How many of its pixels lie along one of the grid's."""
        return math.ceil(self.grid.pixel / _WIDEST)

    @property
    def pixels(self) -> Grid:
        ny, nx = ((n + 2 * self.margin) * self.fine for n in self.grid.shape)
        return Grid((ny, nx), self.grid.pixel / self.fine)

    @property
    def shape(self) -> tuple[int, int]:
        """That of its Fourier transforms."""
        return fast_length(self.pixels.shape[0]), fast_length(self.pixels.shape[1])

    @property
    def wavevectors(self) -> tuple[np.ndarray, np.ndarray]:
        return wavevectors(self.shape, self.pixels.pixel)

    def transform(self, images: Float[Array, "... cy cx"]) -> Complex[Array, "... kx ky"]:
        """The transform of `images`, which fade at the edge so that a shift does not ring."""
        return forward(images * fade(self.pixels.x) * fade(self.pixels.y)[:, None], self.shape)

    def aspect(self, shift: Offset, variance: ArrayLike) -> Complex[Array, "kx ky"]:
        """The factor that moves an image by (west, north), and blurs it by `variance` arcsec²."""
        along_x, along_y = (
            jnp.exp(-1j * k * step - variance * k**2 / 2)
            for k, step in zip(self.wavevectors, jnp.asarray(shift), strict=True)
        )
        return along_x * along_y

    def maps(self, spectra: Complex[Array, "... kx ky"]) -> Float[Array, "... ny nx"]:
        """The pixels of `grid` in the images that have these transforms."""
        (ny, nx), fine = self.grid.shape, self.fine
        images = inverse(spectra, self.shape, (self.margin * fine,) * 2, (ny * fine, nx * fine))
        return images.reshape(*images.shape[:-2], ny, fine, nx, fine).sum((-3, -1))


class ImageOptics(NamedTuple):
    """An image behind the mirror is ``Σ_zones psf ∗ (gain · image)``, in each band of energy."""

    psf: Complex[Array, "bands zones kx ky"]
    gains: Float[Array, "zones sy sx"]


@jax.jit
def point_mirror(
    instrument: Instrument, bands: Float[Array, "bands nodes"], position: Offset, canvas: Canvas
) -> Complex[Array, "1 bands kx ky"]:
    """A point of unit flux. `bands` marks the energy nodes that share one stretch of the PSF."""

    def in_band(band: Array) -> Array:
        return point_counts(_mirror_alone(instrument, band), position, canvas.pixels)

    return canvas.transform(jax.vmap(in_band)(bands))[None]


@partial(jax.jit, static_argnames="zones")
def image_optics(
    instrument: Instrument,
    bands: Float[Array, "bands nodes"],
    intensity: Float[Array, "sy sx"],
    canvas: Canvas,
    zones: int,
) -> ImageOptics:
    """What `image_mirror` needs, for images about as wide as `intensity`. See `Image.zones`."""
    shape = _spread(intensity, canvas.fine).shape
    lags = lag_grid(canvas.pixels, shape)
    whole = _mirror_alone(instrument, bands.sum(0))
    distances, gains = image_zones(whole, intensity, canvas.grid.pixel, zones)

    def kernel(band: Array, distance: Array) -> Array:
        return point_counts(_mirror_alone(instrument, band), (0.0, 0.0), lags, distance)

    kernels = jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(bands, jnp.array(distances))
    return ImageOptics(kernel_spectra(kernels, canvas.pixels, shape), gains[:, 0])


@jax.jit
def image_mirror(
    optics: ImageOptics, layers: Float[Array, "layers sy sx"], canvas: Canvas
) -> Complex[Array, "layers bands kx ky"]:
    """Images whose pixels are those of the canvas's grid, about the same centre."""

    def through(layer: Array) -> Array:
        return convolve(optics.psf, _spread(optics.gains * layer, canvas.fine), canvas.pixels)

    return canvas.transform(jax.vmap(through)(layers))


def _mirror_alone(instrument: Instrument, band: Array) -> Instrument:
    """`instrument` with a perfect detector, at the mean energy of `band`."""
    shares = band * instrument.params.weight + 1e-12 * band
    energy = jnp.average(jnp.asarray(instrument.energy), weights=shares)
    return replace(
        instrument,
        params=_PERFECT,
        model="taylor",
        blur=0.0,
        energy=energy[None],
        vignetting=instrument.mean_vignetting(),
    )


def _spread(images: Array, fine: int) -> Array:
    """`images` on pixels that are `fine` times smaller. Each of their own pixels is a point."""
    return jax.lax.pad(images, 0.0, [(0, 0, 0)] * (images.ndim - 2) + [(0, 0, fine - 1)] * 2)
