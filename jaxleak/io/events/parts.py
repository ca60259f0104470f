"""Files that hold parts of one exposure, such as a source and its background, as one list."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from jaxleak.io.events import intervals
from jaxleak.io.events.lists import EventFile
from jaxleak.io.regions.region import Region

_RANGES = ("band", "phase")
_POINTS = 2000


def split_by(a: EventFile, b: EventFile) -> str | None:
    """The one cut by which two files of the same times differ: regions, band or phase."""
    if set(a.optional) != set(b.optional):
        return None
    differences = [
        name
        for name in _RANGES
        if not np.array_equal(getattr(a.selection, name), getattr(b.selection, name))
    ]
    if not (a.channels * b.channels).any() and min(a.rows, b.rows) >= 30:
        differences.append("band")
    names = [[region.name for region in file.selection.regions] for file in (a, b)]
    if names[0] != names[1] or _lie_apart(a, b):
        differences.append("regions")
    return differences[0] if len(set(differences)) == 1 else None


def _lie_apart(a: EventFile, b: EventFile) -> bool:
    """Whether the nearest neighbour of an event is hardly ever one of the other file."""
    from scipy.spatial import KDTree

    places = [file.sampled_offsets(a.frame.center)[:_POINTS] for file in (a, b)]
    if min(map(len, places)) < 30:
        return False
    points, owner = np.vstack(places), np.repeat([0, 1], list(map(len, places)))
    nearest = KDTree(points).query(points, 2)[1][:, 1]
    if_mixed = 2 * owner.mean() * (1 - owner.mean())
    return bool(np.mean(owner[nearest] != owner) < 0.3 * if_mixed)


def _union(groups: list[tuple[Region, ...]]) -> Region:
    """What lies in all the regions of any one group. Recorded regions have no `excludes`."""
    includes = tuple(
        sum(shapes, ())
        for group in groups
        for shapes in product(*(region.includes for region in group))
    )
    return Region(" + ".join(region.name for group in groups for region in group), includes)


def join(files: Sequence[EventFile], cut: str) -> EventFile:
    """One list of the events of `files`, which differ in that `cut`."""
    first, selections = files[0], [file.selection for file in files]
    selection = first.selection
    if cut == "regions":
        # Without a record of one part's region, the union is found from the events.
        groups = [part.regions for part in selections]
        selection = replace(selection, regions=(_union(groups),) if all(groups) else ())
    else:
        ranges = [getattr(part, cut) for part in selections]
        whole = None if any(r is None for r in ranges) else intervals.union(np.vstack(ranges))
        if cut == "phase" and whole is not None and intervals.length(whole) >= 1:
            whole = None
        selection = replace(selection, **{cut: whole})
    return replace(
        first,
        parts=tuple(files),
        selection=selection,
        good=max((file.good for file in files), key=lambda good: good.livetime),
    )
