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
        files: A row for each event list or map, with its detector, rows and columns.
        segments: A row for each detector and roll, with the roll in degrees, the livetime in
            seconds, the events after the cuts, and the offset of the brightest place in arcsec.
            Only `livetime_screened` leaves out the screened times. `leakage` is the leakage that a
            point source there shows, over that which its counts imply: 0.7 to 1.1 in a good file.
        assumed: A row for each detector and roll, with the effects that are modelled and the
            detector's half sides in arcsec. `roll_from` names the origin of the roll. An inferred
            roll is that of the ``footprint`` (the detectors' edges) if that is named. ``sun`` means
            that it agrees with the Sun's direction within 5°, and ``PSF`` that the PSF's shape
            confirmed or chose it. In flight data, the PSF overrules the other two only at 4σ.
        inputs: A row for each roll, exposure map and response, with where it comes from.
        cuts: A row for each cut, with whether it is applied or was already made in a file.
        doubts: Every warning that the files gave.
        screening: A row for each pointing, with the seconds of lost aspect and of flares. `source`
            says whether the source could be followed in time, or is ``too faint`` or ``too wide``.
            `drift` is the rms of its position along one axis, in arcsec, without the counting
            noise. It needs about 5,000 counts, and comes out low for a faint source.
        screened: A row for each time interval that jobs leave out, with its cause.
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
        """All the attributes, as the dictionary that ``jaxleak info --json`` prints."""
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
