"""The first fit of a field, which finds its sources and any bright neighbour that they have."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxleak.field.fitted import Field
from jaxleak.field.framing import Shift
from jaxleak.field.misfit import CORE, place_of
from jaxleak.field.search import find_source
from jaxleak.field.setup import Setup
from jaxleak.infer.formula import Parameter
from jaxleak.infer.misfit import CONTRADICTED
from jaxleak.io.mission import warn
from jaxleak.io.sky import SkyGrid, as_center
from jaxleak.model.grid import Grid
from jaxleak.model.sky import Point, Source

NEIGHBOUR_POSITION = Parameter(0.0, -30.0, 30.0)
"""Arcsec along each axis by which a source that the fit has added may move."""

_FAR = 30.0  # arcsec of offset from which a named source may have been mistaken


def from_scratch(setup: Setup, shifts: Sequence[Shift] | None, roll_err: tuple) -> Field:
    """The best of the fits from each start."""
    starts = setup.starts()
    # The starts are compared on the same pixels.
    setup = replace(setup, shifts=shifts) if shifts else setup.centred(starts[0])
    fields = [Field(setup, setup.fit(start), {}, roll_err) for start in starts]
    return max(fields, key=lambda field: field.fit.best.log_posterior)


def with_neighbour(field: Field, shifts: Sequence[Shift] | None) -> Field:
    """`field`, or the fit with one more point source, where the named sources have a neighbour.

    A neighbour that has drawn the fit to itself is the brightest point of the counts. A fainter one
    shows as an excess. Either is added if that removes most of the misfit.
    """
    frame = field.setup.frame
    if not (frame.named and frame.sources):
        return field
    known = np.array([_peak(source, field.sky) for source in field.sources])
    misfit, offset, places = field.counts_misfit, _offset(field), []
    if misfit.sigma > CONTRADICTED:
        excess = place_of(misfit, field.sky) + np.mean(field.shifts, 0) * field.sky.pixel - offset
        places = [find_source(frame.wide.counts.sum(0), frame.wide.sky.grid)]
        places += [excess] * misfit.excess
    for place in places:
        if _distance(known, place) < CORE:
            continue
        positions = {**frame.positions, len(known): (NEIGHBOUR_POSITION,) * 2}
        more = replace(frame, sources=[*frame.sources, Point(place)], positions=positions, added=1)
        centred = replace(field.setup, frame=more, shifts=[(0, 0)] * len(field.shifts))
        trial = from_scratch(centred, shifts, field.roll_err)
        if _explains(trial, field) and _distance(known, _peak(trial.sources[-1], field.sky)) > CORE:
            ra, dec = trial.point_sources[-1]
            warn(
                f"there is another source at ({ra:.5f}, {dec:.5f}), which is fitted too, as the "
                "last component: name it (--point-source) if it is real"
            )
            return trial
    if math.hypot(*offset) > _FAR and field.intensity is None:
        ra, dec = as_center(field.sky.to_sky(*known[field.counts[:, :-1].sum(0).argmax()] + offset))
        warn(
            f"the source that was fitted lies at ({ra:.5f}, {dec:.5f}), {math.hypot(*offset):.0f} "
            "arcsec from the given position: if that is another source, name both (--point-source)"
        )
    return field


def _explains(trial: Field, field: Field) -> bool:
    """Whether the point source that `trial` adds to `field` accounts for most of its misfit.

    A point also halves the misfit of a knot that an image lacks, which is better mended. So beside
    an image it must leave next to no misfit, or else have dragged the image.
    """
    before, after = field.counts_misfit.sigma, trial.counts_misfit.sigma
    dragged = math.dist(_offset(trial), _offset(field)) > field.sky.pixel
    compact = field.intensity is None or dragged or after < max(CONTRADICTED, before / 10)
    return after < before / 2 and compact


def _offset(field: Field) -> np.ndarray:
    return np.mean([model.offset for model in field.models], 0)


def _distance(places: np.ndarray, place: np.ndarray) -> float:
    """From `place` to the nearest of `places`."""
    return np.hypot(*(places - place).T).min()


def _peak(source: Source, sky: SkyGrid) -> np.ndarray:
    """Where a source is brightest, in arcsec (west, north) of the centre of `sky`."""
    if isinstance(source, Point):
        return np.asarray(source.position)
    places = np.reshape(Grid.of(source.intensity, sky.pixel).coordinates(), (2, -1))
    return places[:, np.argmax(source.intensity)]
