"""What `describe_observation` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxleak import __version__
from jaxleak.io.sky import Center
from jaxleak.summary import format_summary, plain

Row = Mapping[str, object]


@dataclass(frozen=True, eq=False, repr=False)
class ObservationInfo:
    """What was found in an observation's files, and what the jobs will assume. `print` shows it.

    Attributes:
        object: The target's name.
        center: Its (ra, dec) in degrees.
        files: A row for each event list or map: its detector, rows, columns and clock.
        segments: A row for each detector and roll: the roll, the livetime, the events after the
            cuts, the brightest place, and the leakage that is seen round a point source there.
        assumed: A row for each detector and roll, with the effects that are modelled.
        inputs: A row for each roll, exposure map and response, with where it comes from.
        cuts: A row for each cut, with whether it is applied or was already made in a file.
        doubts: Every warning that the files gave.
    """

    object: str
    center: Center
    files: tuple[Row, ...]
    segments: tuple[Row, ...]
    assumed: tuple[Row, ...]
    inputs: tuple[Row, ...]
    cuts: tuple[Row, ...]
    doubts: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """All of it, as JSON can hold it."""
        ra, dec = self.center
        tables = ("files", "segments", "assumed", "inputs", "cuts", "doubts")
        return plain(
            {"jaxleak": __version__, "object": self.object, "ra": ra, "dec": dec}
            | {"detectors": sorted({int(str(row["du"])) for row in self.segments})}
            | {name: getattr(self, name) for name in tables}
        )

    def __repr__(self) -> str:
        return format_summary(self.summary())
