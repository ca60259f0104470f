"""The arrays of an unbinned likelihood, put on the devices."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from jaxleak.infer.devices import replicate
from jaxleak.infer.events.tables import Model, Problem
from jaxleak.infer.laws import split_aligned
from jaxleak.infer.slots import Layout
from jaxleak.jobs.fit.blocks import pack
from jaxleak.jobs.fit.segments import SegmentField
from jaxleak.jobs.fit.spectra import Spectra
from jaxleak.jobs.fit.tables import (
    Setting,
    blank_event,
    event_columns,
    segment_tables,
)


def make_problem(
    layout: Layout, segments: Sequence[SegmentField], spectra: Sequence[Spectra], setting: Setting
) -> Problem:
    tables = segment_tables(segments, spectra, setting)
    columns = event_columns(segments, tables, setting)
    events, owner, used = pack(columns, blank_event(columns[0], tables))
    model = _in_own_frames(layout.model)
    model, places, *rest = replicate(
        (model, layout.places, owner, used, jax.tree.map(_for_device, tables))
    )
    return Problem(model, places, events, *rest, segments[0].basis.waves)  # type: ignore[arg-type,call-arg]


def _in_own_frames(model: Model) -> Model:
    """`model` with each aligned law as one in its pattern's frame: the kernels hold the pattern."""
    terms = [
        replace(term, polarizations=(aligned[1],), aligned=True)
        if (aligned := split_aligned(term.polarizations[0]))
        else term
        for term in model.terms
    ]
    return model._replace(terms=tuple(terms))


def _for_device(array: np.ndarray | Array) -> np.ndarray | Array:
    if isinstance(array, jax.Array):
        return array
    return np.ascontiguousarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
