"""Files that hold parts of one exposure, such as a source and its background, as one list."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np

from jaxleak.io.events import intervals
from jaxleak.io.events.lists import EventFile
from jaxleak.io.mission import warn
from jaxleak.io.regions.region import Region

_RANGES = ("band", "phase")
_POINTS = 2000


def split_by(a: EventFile, b: EventFile) -> str | None:
    """The cut that parts two files of the same times: regions, band or phase."""
    if (set(a.optional) ^ set(b.optional)) - {"phase"}:
        return None
    differences = [
        name
        for name in _RANGES
        if not np.array_equal(getattr(a.selection, name), getattr(b.selection, name))
    ]
    if apart := not (a.channels * b.channels).any() and min(a.rows, b.rows) >= 30:
        differences.append("band")
    names = [[region.name for region in file.selection.regions] for file in (a, b)]
    places = [file.sampled_offsets(a.frame.center) for file in (a, b)]
    if names[0] != names[1] or _lie_apart(*places):
        # Of a source and its background, the band that both have can be used.
        differences = [name for name in differences if name != "band" or apart] + ["regions"]
    return differences[0] if len(set(differences)) == 1 else None


def check_detectors(file: EventFile) -> None:
    """Warn if the rows go through the same times and places again, as another detector's do."""
    sample = file.survey.sample
    if not file.survey.timed:
        return
    back = np.diff(sample["TIME"]) < 0
    starts = np.flatnonzero(np.diff(sample["TIME"]) < -0.9 * np.ptp(file.survey.times)) + 1
    if not starts.size or back.sum() > 10:
        return
    first, second = np.split(np.arange(back.size + 1), starts)[:2]
    if (
        min(len(first), len(second)) < 30
        or np.isin(sample["X"][second], sample["X"][first]).mean() > 0.9
    ):
        return
    names = [name for name in ("PI", "PHASE", "PULSE_PHASE") if name in sample]
    for values in (
        np.column_stack([sample["X"], sample["Y"]]),
        *(sample[n][:, None] for n in names),
    ):
        if _lie_apart(values[first], values[second]):
            return
    warn(
        f"{file.path.name} goes through its times {starts.size + 1} times, as if several detectors "
        f"were merged, and all are taken for DU{file.du}: give each detector's own file"
    )


def _lie_apart(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether the nearest neighbour of a point is hardly ever one of the other set."""
    from scipy.spatial import KDTree

    places = a[:_POINTS], b[:_POINTS]
    if min(map(len, places)) < 30:
        return False
    points, owner = np.nan_to_num(np.vstack(places)), np.repeat([0, 1], list(map(len, places)))
    # Among equal values, such as channels, the nearest must be one by chance.
    points = points + np.random.default_rng(0).normal(0, 1e-6, points.shape)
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
        bands = [part.band for part in selections if part.band is not None]
        selection = replace(
            selection,
            regions=(_union(groups),) if all(groups) else (),
            band=reduce(intervals.intersection, bands) if bands else None,
        )
    else:
        ranges = [getattr(part, cut) for part in selections]
        whole = None if any(r is None for r in ranges) else intervals.union(np.vstack(ranges))
        if cut == "phase" and whole is not None and intervals.length(whole) >= 1:
            whole = None
        selection = replace(selection, **{cut: whole})  # type: ignore[arg-type]
    return replace(
        first,
        parts=tuple(files),
        selection=selection,
        good=max((file.good for file in files), key=lambda good: good.livetime),
    )
