"""The cuts that an event file has already been through, so that models leave out what it does."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io.fits import Header

from jaxleak.io.events import intervals
from jaxleak.io.events.history import Options, recorded_runs
from jaxleak.io.mission import warn
from jaxleak.io.regions.region import Region, read_region


@dataclass(frozen=True, eq=False)
class Selection:
    """The regions, and the ranges of energy, time and phase, that the events are confined to."""

    regions: tuple[Region, ...] = ()
    band: np.ndarray | None = None
    time: np.ndarray | None = None
    phase: np.ndarray | None = None


def _range(runs: list[Options], prefix: str) -> np.ndarray | None:
    kept = intervals.ALWAYS
    for run in runs:
        ends = [run.get(f"{prefix}{end}") for end in ("min", "max")]
        if ends != [None, None]:
            low, high = (
                e if isinstance(e, float) else n
                for e, n in zip(ends, (-np.inf, np.inf), strict=True)
            )
            chosen = (
                intervals.complement([low, high]) if run.get(f"{prefix}invert") else [low, high]
            )
            kept = intervals.intersection(kept, chosen)
    return None if kept is intervals.ALWAYS else kept


def recorded_selection(headers: Sequence[Header], path: Path) -> Selection:
    """What xpselect recorded. A cut on the sky that cannot be rebuilt gets a warning."""
    runs = recorded_runs(headers[-1], "HISTORY", "xpselect with arguments")
    runs = [run for run in runs if not run.get("mc")]
    subspaces = [str(value) for value in headers[0]["DSTYP*"].values()]
    lost = any(re.match(r"pos|sky", name, re.I) for name in subspaces)
    regions = []
    for run in runs:
        ra, dec, inner, outer = (run.get(key) for key in ("ra", "dec", "innerrad", "rad"))
        if isinstance(ra, float) and isinstance(dec, float) and (inner or outer):
            regions.append(
                Region.annulus(ra, dec, 60 * float(inner or 0), 60 * float(outer or math.inf))
            )
        if name := run.get("regfile"):
            beside = path.with_name(os.path.basename(str(name)))
            # A file changed after the cut may no longer say where the events are.
            found = [p for p in (Path(str(name)), beside) if os.path.isfile(p)]
            if (
                found
                and not run.get("reginvert")
                and os.path.getmtime(found[0]) <= os.path.getmtime(path)
            ):
                regions.append(read_region(found[0]))
            else:
                lost = True
    if lost:
        warn(f"{path.name} was cut to a region: give it with --region, or use the uncut file")
    return Selection(tuple(regions), *(_range(runs, prefix) for prefix in ("e", "t", "phase")))


def common_cuts(selections: Sequence[Selection]) -> dict[str, Any]:
    """The cuts in energy and phase that all the files share, as keywords of `select`."""
    cuts = {}
    for name, top in (("band", 15), ("phase", 1)):
        first, *others = (getattr(selection, name) for selection in selections)
        if not all(np.array_equal(first, other) for other in others):
            warn(f"the event files were cut differently in {name}: give the {name} they share")
        elif first is not None:
            ranges = intervals.intersection(first, [0, top])
            if name == "phase" or len(ranges) == 1:
                cuts[name] = ranges
    return cuts
