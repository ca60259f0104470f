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


def correct_wings(
    psf: ImagePSF, halos: Sequence[Halo], inner: float, outer: float
) -> tuple[ImagePSF, float, Float[np.ndarray, " map"]]:
    """The PSF corrected from the radius `inner` on, by the counts up to `outer`.

    Also returns the factor that restored its unit flux, and each map's background.
    """
    span = np.log(outer / (inner - JOINT))

    def cell(position: np.ndarray) -> np.ndarray:
        ring = np.log(np.maximum(abs(position), 1.0) / (inner - JOINT)) / span
        return np.array([ring * _CELLS[0], np.angle(position) / (2 * np.pi) % 1 * _CELLS[1]])

    def factor(position: np.ndarray) -> np.ndarray:
        wrapped = np.pad(correction, ((0, 0), (1, 1)), "wrap")
        ring, sector = cell(position)
        value = ndimage.map_coordinates(
            wrapped, [ring - 0.5, sector + 0.5], order=1, mode="nearest"
        )
        return 1 + joint_blend(abs(position), inner) * (value - 1)

    def fitted(halo: Halo) -> tuple[np.ndarray, float]:
        source = np.maximum(halo.source, 0) * factor(halo.position)
        level = (halo.counts - source)[halo.outer].sum() / halo.exposure[halo.outer].sum()
        return source, max(level, 0.0)

    correction = np.ones(_CELLS)
    for radial, azimuthal, spread in _PASSES:
        sums = np.zeros((2, *_CELLS))
        for halo in halos:
            source, level = fitted(halo)
            background = level * halo.exposure
            # The second factor distrusts pixels in which a slightly uneven background would rule.
            weight = ratio(source, source + background) * ratio(source, source + background / 5)
            ring, sector = np.floor(cell(halo.position)).astype(int)
            used = (ring >= 0) & (ring < _CELLS[0])
            terms = weight * np.array([halo.counts - background - source, source])
            for total, values in zip(sums, terms[:, used], strict=True):
                np.add.at(total, (ring[used], sector[used] % _CELLS[1]), values)
        widths = radial / span * _CELLS[0], azimuthal / 360 * _CELLS[1]
        area = 2 * np.pi * widths[0] * min(widths[1], _CELLS[1] / 2.5)
        excess, information = (
            area * ndimage.gaussian_filter(total, widths, mode=("constant", "wrap"))
            for total in sums
        )
        correction *= np.clip(1 + excess / (information + spread**-2), 0.3, 3.0)

    x, y = image_grid(psf).coordinates()
    image = psf.image * factor(x + 1j * y)
    levels = np.array([fitted(halo)[1] for halo in halos])
    return ImagePSF(image / image.sum(), psf.pixel), float(1 / image.sum()), levels
