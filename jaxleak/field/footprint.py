"""The detector's edge and any cuts in ixpeobssim's binned maps, which record neither."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from jaxleak.field.edge import measure_edge
from jaxleak.io.footprint.footprint import find_footprint
from jaxleak.io.footprint.outline import Outline
from jaxleak.io.footprint.survey import Survey, centres
from jaxleak.io.maps.binning import StokesMaps

_PARTIAL = 0.3  # counts per pixel from which half-covered pixels beside a cut would matter


def with_footprint(maps: StokesMaps) -> StokesMaps:
    """`maps` with the exposure that their counts show, unless they have one."""
    if maps.segments:
        return maps
    exposure = maps.exposure.copy()
    described = maps.provenance.get("segments") or [{}] * len(maps)
    for counts, roll, own, about in zip(maps.counts, maps.roll, exposure, described, strict=False):
        if own.all() and about.get("effects", {}).get("cuts", True):
            own *= _exposure(counts, maps.sky.pixel, roll)
    return replace(maps, exposure=exposure)


def _exposure(counts: np.ndarray, pixel: float, roll: float | None) -> np.ndarray:
    places = centres(counts.shape, pixel)
    survey = Survey(counts, pixel, places)
    found = find_footprint(survey, Outline(angle=roll), np.ones(counts.shape, bool), measure_edge)
    # The pointing is not known, so an edge counts only if it is seen.
    edge = found.edge
    exposure = edge.outline.exposure(places) if edge and edge.checked else np.ones(counts.shape)
    if found.cut:
        cut = found.cut.depth > 0
        partial = ndimage.binary_dilation(cut) & (ndimage.uniform_filter(counts, 3) > _PARTIAL)
        exposure[cut | partial] = 0
    return exposure
