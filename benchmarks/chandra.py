"""Photons from the Chandra images that ixpeobssim holds, and how far a result is from its truth."""

import sys
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import jaxleak
from jaxleak.io.sky import to_offsets

FILES = {
    "tycho": "tycho_4p1_6p1_keV",
    "casa": "casa_4p0_6p0_keV",
    "msh": "msh1552_chandra_E2100-10000_FLUXED",
    "crab": "crab_0p3_10p0_keV",
}


def path(name):
    if (package := find_spec("ixpeobssim")) is None:
        sys.exit("this needs the Chandra images in ixpeobssim: install it")
    return Path(package.origin).parent / f"config/fits/{FILES[name]}.fits"


@cache
def image(name):
    return jaxleak.read_image(path(name)).without_background()


@lru_cache(maxsize=2)
def _layout(image):
    pixels = image.to_sky(*np.indices(image.data.shape)[::-1])
    center = tuple(float(np.average(axis, weights=image.data)) for axis in pixels)
    west, north = to_offsets(*pixels, center)
    return center, west + 1j * north


@dataclass
class Truth:
    """An image, and its q + iu as a function of west + i north from the image's centroid."""

    image: jaxleak.SkyImage
    pattern: object

    @property
    def center(self):
        return _layout(self.image)[0]

    @property
    def offsets(self):
        """The west + i north of the image's pixels."""
        return _layout(self.image)[1]

    def places(self, ra, dec):
        west, north = to_offsets(ra, dec, self.center)
        return west + 1j * north

    def simulate(self, folder, seed, **options):
        """Photons in the instrument as flown, at a roll that `seed` chooses."""
        p = self.pattern(self.offsets)
        source = {
            "intensity": self.image,
            "q": p.real,
            "u": p.imag,
            "roll": (0.7 + 1.3 * seed) % 6.28,
        }
        options = {"as_flown": True, "overwrite": True, "seed": seed} | source | options
        return jaxleak.simulate_observation(folder, **options)

    def on(self, sky):
        """The flux and q + iu in the pixels of `sky`, and those that hold 95% of that flux."""
        flux = self.image.resample(sky)
        smooth = gaussian_filter(flux, 6 / sky.pixel)
        ordered = np.sort(smooth, axis=None)
        mask = smooth >= ordered[np.searchsorted(ordered.cumsum(), 0.05 * ordered.sum())]
        return flux, self.pattern(self.places(*sky.to_sky(*sky.grid.coordinates()))), mask

    def mean(self, found, region=None):
        """The flux-weighted q + iu of the pixels that `found` averages for `region`."""
        sky, p = found.sky, self.pattern(self.offsets)
        inside = region.contains(*sky.to_sky(*sky.grid.coordinates())) if region else True
        # An image must be positive.
        flux, q, u = (
            replace(self.image, data=self.image.data * (1 + part)).resample(sky).sum(where=inside)
            for part in (0, p.real, p.imag)
        )
        return complex(q - flux, u - flux) / flux

    def score(self, found, mask=None):
        """The mean error of the maps, and the share of their pixels within 1 sigma."""
        _, p, bright = self.on(found.sky)
        mask = bright if mask is None else mask
        within = [abs(found.q - p.real) < found.q_err, abs(found.u - p.imag) < found.u_err]
        return np.abs(found.q + 1j * found.u - p)[mask].mean(), np.mean(within, 0)[mask].mean()

    def in_beam(self, found):
        return beam_score(found, *self.on(found.sky))


def beam_score(found, flux, p, mask):
    """The share of the pixels within 1 sigma in the beam, and of degrees above their limit."""
    beam, sigma = found.beam, found.beam.fwhm / 2.3548 / found.pixel
    top, bottom = (gaussian_filter(flux * one, sigma, mode="constant") for one in (p, 1))
    p = top / (bottom + 1e-30)
    within = [abs(beam.q - p.real) < beam.q_err, abs(beam.u - p.imag) < beam.u_err]
    return np.mean(within, 0)[mask].mean(), np.mean((abs(p) > beam.upper_limit)[mask])


def tangential(degree):
    return lambda z: degree * np.exp(2j * np.angle(z))


def toroidal(z):
    """40% across rings that are squashed and turned as the Crab's torus is."""
    along = z * np.exp(-0.9j)
    ring = along.real + 1j * along.imag / 0.6
    return -0.4 * np.exp(2j * (np.angle(ring) + 0.9)) * np.tanh(abs(ring) / 15)


def pulls(found, truth, turned=False):
    """Those of q and u, for a row of a summary and the true q + iu; or along and across that."""
    pull = complex(
        (found["q"] - truth.real) / found["q_err"], (found["u"] - truth.imag) / found["u_err"]
    )
    pull *= np.exp(-1j * np.angle(truth) * turned)
    return [pull.real, pull.imag]
