"""What `describe_observation` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxleak import __version__
from jaxleak.io.events.observation import Observation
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
            Of these only `livetime_screened` leaves out the screened times.
        assumed: A row for each detector and roll, with the effects that are modelled, the half
            sides of the detector in arcsec, and where the roll comes from.
        inputs: A row for each roll, exposure map and response, with where it comes from.
        cuts: A row for each cut, with whether it is applied or was already made in a file.
        doubts: Every warning that the files gave.
        screening: A row for each pointing: the seconds of lost aspect and of flares, whether the
            source could be followed, and the rms of its slow drift along each axis, in arcsec.
        screened: A row for each stretch of time that jobs leave out, with its cause.
    """

    object: str
    center: Center
    files: tuple[Row, ...]
    segments: tuple[Row, ...]
    assumed: tuple[Row, ...]
    inputs: tuple[Row, ...]
    cuts: tuple[Row, ...]
    doubts: tuple[str, ...]
    screening: tuple[Row, ...] = ()
    screened: tuple[Row, ...] = ()
    _observation: Observation | None = None

    def summary(self) -> dict[str, Any]:
        """All of it, as JSON can hold it."""
        ra, dec = self.center
        tables = (
            "files",
            "segments",
            "assumed",
            "inputs",
            "cuts",
            "screening",
            "screened",
            "doubts",
        )
        return plain(
            {"jaxleak": __version__, "object": self.object, "ra": ra, "dec": dec}
            | {"detectors": sorted({int(str(row["du"])) for row in self.segments})}
            | {name: getattr(self, name) for name in tables}
        )

    def __repr__(self) -> str:
        return format_summary(self.summary())
