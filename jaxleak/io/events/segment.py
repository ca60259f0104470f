"""One detector at one roll: the unit that every model is built for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxleak.io.events import intervals
from jaxleak.io.events.effects import Effects
from jaxleak.io.events.ephemeris import Ephemeris
from jaxleak.io.events.lists import EventArrays, EventFile
from jaxleak.io.events.pint_phases import PhaseTable
from jaxleak.io.events.sunlight import Sunlight
from jaxleak.io.footprint.footprint import EdgeMeasure
from jaxleak.io.responses.curves import Responses

if TYPE_CHECKING:
    from jaxleak.io.images.sky_image import SkyImage


@dataclass(frozen=True, eq=False, repr=False)
class Segment:
    """One detector at one roll.

    Attributes:
        du: The detector, 1 to 3.
        roll: Its position angle PADYN in radians, or None if that is not known.
        recon: ``"mom"`` or ``"nn"``.
        responses: Its effective area, modulation factor, vignetting and RMF.
        obs_id: Its observation or, in a merged one, its own part of that.
        effects: Which effects of the instrument its events hold.
    """

    du: int
    roll: float | None
    recon: str
    responses: Responses
    source: EventFile | EventArrays
    window: np.ndarray
    roll_origin: str | None = None
    exposure_files: tuple[Path, ...] = ()
    obs_id: str | None = None
    effects: Effects = Effects()
    sunlight: Sunlight | None = None
    ephemeris: Ephemeris | PhaseTable | None = None
    roll_window: np.ndarray = field(default_factory=intervals.ALWAYS.copy)  # before any cut
    bad_times: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # of the screening
    measure: EdgeMeasure | None = None
    roll_inferred: bool = False  # from the Sun or the events, and not stated by a file or the user

    @property
    def gti(self) -> np.ndarray:
        """Good times after the cuts, shape (n, 2), in seconds."""
        return intervals.intersection(self.source.gti, self.window)

    @property
    def livetime(self) -> float:
        """Live seconds in `gti`. A cut in phase does not change it."""
        if np.array_equal(self.window, intervals.ALWAYS) or not (
            whole := intervals.length(self.source.gti)
        ):
            return self.source.livetime
        return self.source.livetime * intervals.length(self.gti) / whole

    def phases(self, cut: Sequence[tuple[float, float]] | None) -> np.ndarray:
        """The ranges of phase, shape (n, 2), that its file and a further `cut` leave."""
        own = self.source.selection.phase
        return intervals.intersection(cut or [0, 1], [0, 1] if own is None else own)

    @property
    def columns(self) -> tuple[str, ...]:
        """Which of time, phase, w_mom, w_nn and particle the events have."""
        folded = ["phase"] if self.ephemeris else []
        return tuple(dict.fromkeys([*self.source.optional, *folded]))

    @property
    def eclipse(self) -> np.ndarray | None:
        """The times in the Earth's shadow, shape (n, 2), or None without the housekeeping file."""
        return self.sunlight.times[True] if self.sunlight else None

    @cached_property
    def exposure_images(self) -> list[SkyImage]:
        from jaxleak.io.images.sky_image import read_exposure

        return [read_exposure(path, self.source.frame) for path in self.exposure_files]

    def describe(self) -> dict[str, Any]:
        return {
            "file": self.source.name,
            "obs_id": self.obs_id,
            "du": self.du,
            "roll_deg": None if self.roll is None else math.degrees(self.roll),
            "roll_from": self.roll_origin,
            "recon": self.recon,
            "rows": self.source.rows,
            "dropped": dict(self.source.dropped),
            "exposure_maps": [str(path) for path in self.exposure_files],
            "responses": self.responses.names,
            "effects": asdict(self.effects),
        } | ({"ephemeris": self.ephemeris.describe()} if self.ephemeris else {})

    def __repr__(self) -> str:
        roll = "unknown" if self.roll is None else f"{math.degrees(self.roll):.1f} deg"
        return f"Segment(DU{self.du}, roll {roll}, {self.recon}, {Path(self.source.name).name})"


def pointings(segments: Sequence[Segment]) -> list[list[int]]:
    """The indices of the segments that belong together: those of one observation and target."""
    groups: dict[object, list[int]] = {}
    for index, segment in enumerate(segments):
        groups.setdefault((segment.obs_id, segment.source.position("OBJ")), []).append(index)
    return list(groups.values())
