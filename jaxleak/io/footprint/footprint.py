"""The edge and the cuts of one detector together."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jaxleak.io.footprint.gaps import CERTAIN, SUSPECT, Gaps
from jaxleak.io.footprint.outline import Edge, Outline
from jaxleak.io.footprint.survey import Survey

EdgeMeasure = Callable[..., Edge]
"""Takes a survey, the stated outline, the usable cells, and `banded`. See `field.edge`."""

_LEAST_RIM = 0.15  # of the detector's sides
_PSF_ENDS = 480.0  # arcsec


@dataclass(frozen=True, eq=False)
class Mask:
    """Where a map of depths, with cells of `cell` arcsec, is above zero."""

    depth: np.ndarray
    cell: float

    def contains(self, place: np.ndarray) -> np.ndarray:
        place = np.nan_to_num(place) / self.cell
        ny, nx = self.depth.shape
        nodes = np.reshape([place.imag + (ny - 1) / 2, place.real + (nx - 1) / 2], (2, -1))
        depth = ndimage.map_coordinates(self.depth, nodes, order=1, mode="nearest")
        return depth.reshape(place.shape) > 0


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where a detector was exposed. Places are west + i north, in arcsec.

    Attributes:
        edge: None if the detector is taken to have none.
        cut: What was cut out of the events.
        suspect: What holds no events, though they are too few to prove a cut.
        cut_share: The share of the exposure that lies in `cut`.
    """

    edge: Edge | None = None
    cut: Mask | None = None
    suspect: Mask | None = None
    cut_share: float = 0.0


def find_footprint(
    survey: Survey,
    stated: Outline | None,
    allowed: np.ndarray,
    measure: EdgeMeasure | None,
    exposure: np.ndarray | None = None,
    trusted: bool = False,
) -> Footprint:
    """The footprint that `survey` shows.

    Args:
        survey: All of the detector's events.
        stated: The outline by the header, or None for a detector without an edge.
        allowed: The cells that no known cut touches.
        measure: What measures the edge. Without it, the `stated` one holds.
        exposure: That of each cell, if it is known. It goes before the outline's.
        trusted: Whether `stated` holds unless the events show the edge well, as in a simulation.
    """

    def exposed(edge: Edge | None) -> np.ndarray:
        if exposure is not None or edge is None:
            return allowed * (1.0 if exposure is None else exposure)
        return allowed * edge.outline.exposure(survey.places)

    edge = _edge(survey, stated, allowed, measure, trusted) if stated else None
    if (gaps := Gaps.find(survey)) is None:
        return Footprint(edge)
    missing = gaps.missing(seen := exposed(edge))
    if stated and missing.max() > CERTAIN:
        # The cut misled the fit of the edge, or is all that the events show.
        clear = gaps.only(missing > CERTAIN) < -survey.cell
        edge = _edge(survey, stated, allowed & clear, measure, trusted)
        missing = np.maximum(missing, gaps.missing(seen := exposed(edge)))
    certain, suspect = missing > CERTAIN, (missing > SUSPECT) & (missing <= CERTAIN)
    cut, doubt = (Mask(gaps.only(v), survey.cell) if v.any() else None for v in (certain, suspect))
    share = seen[cut.depth > 0].sum() / seen.sum() if cut else 0.0
    return Footprint(edge, cut, doubt, float(share))


def _edge(
    survey: Survey, stated: Outline, usable: np.ndarray, measure: EdgeMeasure | None, trusted: bool
) -> Edge:
    """The refined outline, unless cuts hide the edge: a source's own rim would then pass for it."""
    rim = np.abs(stated.depth(survey.places)) < 2 * survey.cell
    hidden = rim.any() and usable[rim].mean() < _LEAST_RIM
    if hidden or not measure or (trusted and _only_wings(survey)):
        return Edge(stated)
    edge = measure(survey, stated, usable)
    return Edge(stated) if trusted and not edge.checked else edge


def _only_wings(survey: Survey) -> bool:
    """Whether the events end where xpobssim's PSF does, which would pass for the edge."""
    peak = survey.places.flat[survey.counts.argmax()]
    return not survey.counts[np.abs(survey.places - peak) > _PSF_ENDS + 2 * survey.cell].any()
