"""The sources of a field, divided into the parts that have a q and u of their own.

To unmix regions, each owns the light that starts in it. So that the rest of the source need not be
uniform, each of two rims round each region is an owner too, and so is all that lies further out.
Those are measured in windows of their own, and not reported.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import distance_transform_edt

from jaxleak.errors import InputError, LimitError
from jaxleak.field.apertures import SegmentApertures
from jaxleak.field.fitted import Field
from jaxleak.field.window_model import emission
from jaxleak.field.windows import Box, Test, Window
from jaxleak.infer.maps import brightest, ratio
from jaxleak.io.maps.binning import pixel_index
from jaxleak.model.grid import Grid
from jaxleak.model.sky import Image

_RIMS = (15.0, 40.0)
"""How far each rim reaches from its region, in arcsec.

Most of what the PSF carries over a border starts within its half-power radius of it, and nearly all
within the second rim. One rim for both would give the near light the polarization of the far.
"""

_FAINT = 1e-4  # share of the flux, below which a part is left out
_LIT = 0.95  # share of the sources' counts in the pixels that measure the outer light
_UNKNOWN = np.array([1.0, 0.3, 0.3])  # σ of the prior on (f, q, u) of light that is not reported
_OPEN = 1e3  # and of the others, which only keeps them finite


class Owners(NamedTuple):
    """The parts are the `pieces` of the image, if there is one, and then the point sources.

    Attributes:
        source: The source of the field that each part belongs to.
        window: The window that owns each.
        share: The share of its source's flux that each holds.
    """

    pieces: Float[np.ndarray, "pieces sy sx"]
    source: Int[np.ndarray, " parts"]
    window: Int[np.ndarray, " parts"]
    share: Float[np.ndarray, " parts"]


def check_unmixing(regions: int, most: int, anchored: bool, from_counts: bool | None) -> None:
    """Refuse to unmix without a model of where the light starts, or more than `most` regions."""
    if from_counts:
        raise InputError("unmixing needs the PSF and an image: leave out --from-counts")
    if not anchored:
        raise InputError(
            "unmixing needs to know where the light starts: give a sharp image (--intensity), or "
            "the point sources"
        )
    if regions > most:
        raise LimitError(f"cannot unmix {regions} regions: give at most {most}, or extract")


def least_squares(
    design: Float[np.ndarray, "n 3*m 3*m"],
    variance: Float[np.ndarray, "*n 3*m"],
    usable: Bool[np.ndarray, "*n m"],
    reported: Bool[np.ndarray, "*n m"],
) -> tuple[Float[np.ndarray, "n 3*m 3*m"], Float[np.ndarray, "n 3*m 3*m"]]:
    """The matrix from the I, Q and U of m windows to the (f, f q, f u) of their owners.

    `design` is the reverse, f being a factor on the model's flux. Only the `usable` windows count.
    Owners that are not `reported` have a prior, whose part of the covariance is returned too.
    """
    size = design.shape[-1]
    prior = np.where(reported[..., None], _OPEN, _UNKNOWN).reshape(-1, size, 1) ** -2.0
    weights = ratio(np.repeat(usable, 3).reshape(-1, 1, size), variance.reshape(-1, 1, size))
    weighted = design.mT * weights
    posterior = np.linalg.inv(weighted @ design + prior * np.eye(size))
    return posterior @ weighted, posterior @ (prior * posterior)


def divide_sources(
    field: Field, segments: list[SegmentApertures]
) -> tuple[list[SegmentApertures], Owners]:
    """The apertures with a window for every owner, and the parts that those own."""
    regions, outside, sky = segments[0].windows, segments[0].background, field.sky
    for one, other in combinations(regions, 2):
        if one.overlap(other) > 0.02:
            raise InputError(
                f"the regions {one.name} and {other.name} overlap, so they cannot be unmixed: "
                "draw them apart, or exclude one from the other"
            )
    count, pad = len(regions), int(_RIMS[-1] / sky.pixel) + 1
    sources = np.asarray(field.expected_counts - field.background_counts).sum(0)
    lit = np.pad(brightest(sources, _LIT), pad)
    grid, samples = Grid.of(lit, sky.pixel), emission(Image(lit), sky.pixel)[1]
    taken = _labels([*regions, *filter(None, [outside])], samples, -1).max(-1)
    inside = (taken >= 0) & (taken < count)
    distance, nearest = distance_transform_edt(~inside, sky.pixel, return_indices=True)
    rim, beyond = (distance <= _RIMS[-1]) & inside.any(), count * (1 + len(_RIMS))
    outer = np.where(rim, count * (1 + np.searchsorted(_RIMS, distance)) + taken[*nearest], beyond)

    parts = []
    for number, source in enumerate(field.sources):
        flux, places = emission(source, sky.pixel)
        around = np.append(outer, beyond)[pixel_index(places[0], places[1], grid)]
        labels = _labels(regions, places, around)
        for label in np.unique(labels):
            if (piece := flux * np.mean(labels == label, -1)).sum() > _FAINT:
                parts.append((piece, number, label))
    pieces = [piece for piece, number, _ in parts if isinstance(field.sources[number], Image)]

    def surroundings(label: int) -> tuple[str, Test, Box]:
        own = (outer == label) & (taken < 0) & (rim | lit)
        places = np.array(grid.coordinates())[:, own] if own.any() else np.zeros((2, 1))
        box = np.array([places.min(1) - sky.pixel, places.max(1) + sky.pixel])
        table = np.append(own, False)
        return "the surroundings", lambda west, north: table[pixel_index(west, north, grid)], box

    shapes = [surroundings(label) for label in range(count, beyond + 1)]
    numbers, labels = np.transpose([part[1:] for part in parts])
    return [
        replace(own, windows=own.windows + [own.view.window(*one, own.pattern) for one in shapes])
        for own in segments
    ], Owners(np.array(pieces), numbers, labels, np.array([part[0].sum() for part in parts]))


def _labels(windows: list[Window], places: np.ndarray, default: np.ndarray | int) -> np.ndarray:
    """The index of the window in which each of the `places` (west, north) lies."""
    labels = np.full(places.shape[1:], default)
    for index, window in enumerate(windows):
        labels.flat[window.rows(*places.reshape(2, -1))] = index
    return labels
