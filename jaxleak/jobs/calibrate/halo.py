"""Correct the wings of a PSF by the counts in them.

Out there the blur does not matter, so the correction is observed over predicted counts, smoothed
in the logarithm of the radius and in azimuth, and shrunk towards one where the counts are few.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxleak.infer.maps import ratio
from jaxleak.jobs.calibrate.wings import JOINT, image_grid, joint_blend
from jaxleak.model.filters import smooth
from jaxleak.model.psf import ImagePSF

_CELLS = 32, 120  # rings and sectors
# From coarse to fine: σ in ln(radius), σ in degrees, and the correction to be expected.
_PASSES = 2 * [(0.08, 360.0, 0.5), (0.15, 15.0, 0.3)] + [(0.06, 4.0, 0.1)]


class Halo(NamedTuple):
    """The pixels of one map, flattened, and those among them that give its background."""

    position: np.ndarray  # west + i north of the source, at roll 0
    counts: np.ndarray
    source: np.ndarray  # predicted counts
    exposure: np.ndarray
    outer: np.ndarray


class _Polar(NamedTuple):
    """Pixels by their ring and sector, and the wings' share in them."""

    ring: np.ndarray
    sector: np.ndarray
    blend: np.ndarray


def correct_wings(
    psf: ImagePSF, halos: Sequence[Halo], inner: float, outer: float
) -> tuple[ImagePSF, float, Float[np.ndarray, " map"]]:
    """The PSF corrected from the radius `inner` on, by the counts up to `outer`.

    Also returns the factor that restored its unit flux, and each map's background.
    """
    span = np.log(outer / (inner - JOINT))

    def polar(position: np.ndarray) -> _Polar:
        radius = np.maximum(abs(position), 1.0)
        ring = np.log(radius / (inner - JOINT)) / span * _CELLS[0]
        sector = np.angle(position) / (2 * np.pi) % 1 * _CELLS[1]
        return _Polar(ring, sector, joint_blend(radius, inner))

    def factor(place: _Polar) -> np.ndarray:
        wrapped = np.pad(correction, ((0, 0), (1, 1)), "wrap")
        index = [place.ring - 0.5, place.sector + 0.5]
        value = ndimage.map_coordinates(wrapped, index, order=1, mode="nearest")
        return 1 + place.blend * (value - 1)

    def fitted(halo: Halo, place: _Polar) -> tuple[np.ndarray, float]:
        source = np.maximum(halo.source, 0) * factor(place)
        level = (halo.counts - source)[halo.outer].sum() / halo.exposure[halo.outer].sum()
        return source, max(level, 0.0)

    placed = [(halo, polar(halo.position)) for halo in halos]
    correction = np.ones(_CELLS)
    for radial, azimuthal, spread in _PASSES:
        sums = sum(_cell_sums(halo, place, *fitted(halo, place)) for halo, place in placed)
        widths = float(radial / span * _CELLS[0]), azimuthal / 360 * _CELLS[1]
        area = 2 * np.pi * widths[0] * min(widths[1], _CELLS[1] / 2.5)
        excess, information = area * np.asarray(smooth(sums, widths, ("constant", "wrap")))
        correction *= np.clip(1 + excess / (information + spread**-2), 0.3, 3.0)

    grid = image_grid(psf)
    image = psf.image * factor(polar(grid.x + 1j * grid.y[:, None]))
    levels = np.array([fitted(halo, place)[1] for halo, place in placed])
    return ImagePSF(image / image.sum(), psf.pixel), float(1 / image.sum()), levels


def _cell_sums(
    halo: Halo, place: _Polar, source: np.ndarray, level: float
) -> Float[np.ndarray, "2 ring sector"]:
    """The weighted counts above the model, and those of the source, in each polar cell."""
    used = (place.ring >= 0) & (place.ring < _CELLS[0])
    source, background = source[used], level * halo.exposure[used]
    # The second factor distrusts pixels in which a slightly uneven background would rule.
    weight = ratio(source, source + background) * ratio(source, source + background / 5)
    cell = place.ring[used].astype(int) * _CELLS[1] + place.sector[used].astype(int) % _CELLS[1]
    terms = weight * (halo.counts[used] - background - source), weight * source
    return np.reshape([np.bincount(cell, term, np.prod(_CELLS)) for term in terms], (2, *_CELLS))
