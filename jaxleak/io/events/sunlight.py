"""When the spacecraft was in the Earth's shadow, from its housekeeping files."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.events import intervals
from jaxleak.io.events.clocks import to_barycentre
from jaxleak.io.fits_files import Table
from jaxleak.io.sky import Center

COLUMNS = ("TIME", "ADSEC2SUN", "ADSEC2ECL")
_LONGEST_STEP = 5  # usual steps between rows; what lies in a longer gap is not known


@dataclass(frozen=True, eq=False)
class Sunlight:
    """The housekeeping `files` of one event list, which are read when they are first needed.

    `target` is given if the events were barycentred for it, as the housekeeping never is.
    """

    files: tuple[Path, ...]
    target: Center | None = None

    @cached_property
    def times(self) -> dict[bool, np.ndarray]:
        """The intervals in eclipse (True) and in sunlight (False), on the events' clock."""
        parts = [_read(path) for path in self.files]
        found = {dark: intervals.union(np.vstack([p[dark] for p in parts])) for dark in parts[0]}
        if self.target is None:
            return found
        return {dark: to_barycentre(times, self.target) for dark, times in found.items()}


def _read(path: Path) -> dict[bool, np.ndarray]:
    table = Table.find(path, "HK") or Table.find(path)
    if table is None or not table.has(*COLUMNS):
        raise InputError(f"{path} lacks one of {', '.join(COLUMNS)}: fetch it again")
    rows = np.array(table.read(*COLUMNS))
    rows = rows[:, np.isfinite(rows).all(0)]
    time, to_sun, to_eclipse = rows[:, np.unique(rows[0], return_index=True)[1]]
    dark = (to_sun < 0) & (to_eclipse >= 0)
    # Each row stands for the time up to halfway to its neighbours.
    steps = np.diff(time)
    usual = np.median(steps) if steps.size else 0.0
    joined, middle = steps <= _LONGEST_STEP * usual, time[:-1] + steps / 2
    start, stop = time - usual / 2, time + usual / 2
    start[1:][joined] = stop[:-1][joined] = middle[joined]
    spans = np.column_stack([start, stop])
    return {True: intervals.union(spans[dark]), False: intervals.union(spans[~dark])}
