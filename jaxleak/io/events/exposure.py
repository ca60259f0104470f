"""Where on the sky a segment was exposed, and how much of the mirror's area each place had."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.io.events.segment import Segment
from jaxleak.io.regions.region import Region
from jaxleak.io.sky import Center, to_offsets
from jaxleak.model.detector import Vignetting

TYPICAL_ENERGY = 3.0  # keV


def pointing(segment: Segment) -> Center:
    """The (ra, dec) about which the optical axis dithers."""
    return segment.source.position("PNT")


def mean_vignetting(segment: Segment) -> Vignetting | None:
    """The relative area against the distance from `pointing`, averaged over the dither."""
    return segment.responses.vignetting_table


def vignetting_at(
    segment: Segment, ra: ArrayLike, dec: ArrayLike, energy: ArrayLike | None = None
) -> np.ndarray:
    """`mean_vignetting` at sky positions, by default at 3 keV."""
    theta = np.hypot(*to_offsets(ra, dec, pointing(segment)))
    return segment.responses.vignetting(theta, TYPICAL_ENERGY if energy is None else energy)


def coverage(
    segment: Segment, regions: Sequence[Region], ra: ArrayLike, dec: ArrayLike
) -> np.ndarray:
    """The share of the time in which each position lay on the detector, and in all `regions`."""
    source = segment.source
    west, north = to_offsets(ra, dec, source.frame.center)
    inside = np.isfinite(west)
    for region in (r.in_frame(source.frame) for r in (*regions, *source.selection.regions)):
        inside = inside & region.contains_offsets(west, north, source.frame.center)
    exposure = np.asarray(inside, float)
    if images := segment.exposure_images:
        best = sum(image.data.max() for image in images)
        exposure = exposure * sum(image.at(ra, dec) for image in images) / best
    return exposure
