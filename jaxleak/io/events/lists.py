"""One detector's list of events, in a level-2 file or in memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import clocks, intervals
from jaxleak.io.events.columns import CHANNELS, Events
from jaxleak.io.events.frames import event_frame
from jaxleak.io.events.good_times import GoodTimes, good_times
from jaxleak.io.events.selections import RecordedSelection, recorded_selection
from jaxleak.io.events.survey import NEEDED, THINNED, FileSurvey, marks_of, survey_file
from jaxleak.io.fits_files import Chunk, Table, is_extension, keyword, number, read_headers
from jaxleak.io.sky import Center, PixelFrame, as_center, reproject, to_offsets, to_sky
from jaxleak.model.params import CHANNEL, modulation_factor

_OPTIONAL = {
    "time": ("TIME",),
    "phase": ("PHASE", "PULSE_PHASE"),
    "w_mom": ("W_MOM",),
    "w_nn": ("W_NN",),
    "particle": ("BG_PROB", "BG_CHAR"),
}
# Of Di Marco et al. (2023), whose script tags photons with 1 and particles with 0.
_TAGS = ("BKG_TAG", "BKG TAG")
_STATUS = ("STATUS", "STATUS2")  # descriptions differ on which of them flags particles
_TURNS = {"deg": 360.0, "rad": 2 * np.pi}
_FIELD_RADIUS = 900.0  # arcsec
_DETECTOR_RADIUS = 400.0  # arcsec
_MOST_COPIES = 3  # more of one row than this are no slip in a merge
_MEMORY_CHUNK = 1 << 18


def open_events(names: Sequence[tuple[Path, str | None]]) -> list[EventFile]:
    """The event lists of level-2 files: all those of each, or that of the extension named."""
    for path, _ in names:
        if other := mission.other_mission(read_headers(path, 2)[::-1]):
            raise InputError(
                f"{path} is from {other}, not IXPE: give IXPE's event files first, and a sharp "
                "image or event list with --intensity"
            )
    # Inflating a file and summing its columns leave Python's lock free.
    with ThreadPoolExecutor(3) as pool:
        surveyed = list(pool.map(survey_file, [path for path, _ in names]))
    files: list[EventFile] = []
    for (path, extension), surveys in zip(names, surveyed, strict=True):
        if not surveys:
            raise InputError(_not_events(path))
        if extension:
            surveys = [s for s in surveys if is_extension(extension, s.table.index, s.table.header)]
        if not surveys:
            raise InputError(f"{path}[{extension}] holds no events: leave the extension out")
        files += map(_open, surveys)
    return files


def _open(survey: FileSurvey) -> EventFile:
    headers = survey.table.headers
    du = mission.require_detector(headers, survey.table.path)
    frame = event_frame(survey.table, headers)
    selection = recorded_selection(survey, headers, frame)
    file = EventFile(survey, headers, du, frame, selection, GoodTimes(intervals.ALWAYS, 0.0))
    return replace(file, good=good_times(survey, headers, selection, file.position("OBJ")))


@dataclass(frozen=True, eq=False)
class EventFile:
    """The events of a level-2 file or, with `parts`, of several files of one exposure.

    `dropped` counts the rows that the latest pass through all of them left out, by reason.
    """

    survey: FileSurvey
    headers: list[Header]
    du: int
    frame: PixelFrame
    selection: RecordedSelection
    good: GoodTimes
    parts: tuple[EventFile, ...] = ()
    dropped: dict[str, int] = field(default_factory=dict, init=False)

    @property
    def members(self) -> tuple[EventFile, ...]:
        """The single files that hold the events: the `parts`, or else this one."""
        return self.parts or (self,)

    @property
    def table(self) -> Table:
        return self.survey.table

    @property
    def path(self) -> Path:
        return self.table.path

    @property
    def name(self) -> str:
        return " + ".join(str(file.path) for file in self.members)

    @property
    def rows(self) -> int:
        return sum(file.table.rows for file in self.members)

    @property
    def obs_id(self) -> str | None:
        return mission.observation_id(self.headers, self.path)

    @property
    def gti(self) -> np.ndarray:
        return self.good.gti

    @property
    def livetime(self) -> float:
        return self.good.livetime

    @property
    def barycentred(self) -> bool:
        return self.good.moved or clocks.is_barycentred(self.headers)

    @property
    def times(self) -> np.ndarray:
        """An event's time for each second that has any, in order."""
        return np.sort(np.concatenate([file.survey.times for file in self.members]))

    @property
    def channels(self) -> np.ndarray:
        """The number of events in each PI channel."""
        return np.sum([file.survey.channels for file in self.members], axis=0)

    @cached_property
    def optional(self) -> dict[str, str]:
        """The column behind each optional attribute of `Events` that the file has."""
        have = set.intersection(*(set(file.table.columns) for file in self.members))
        return {key: n for key, names in _OPTIONAL.items() for n in names[::-1] if n in have}

    def sampled_offsets(self, center: Center) -> np.ndarray:
        """(west, north) of a fair sample of the events, shape (n, 2)."""
        sample = self.survey.sample
        return np.column_stack(self.frame.to_offsets(sample["X"], sample["Y"], center))

    def thinned(self, center: Center) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Time, west + i north and energy of the events, or of an even share of a long list."""
        steps = np.array([file.table.rows // THINNED + 1 for file in self.members])
        parts = []
        for file, step in zip(self.members, steps, strict=True):
            rows = file.survey.thinned  # all parts must keep the same share
            count = rows.shape[1]
            time, x, y, pi = rows[:, np.arange(0, count, steps.max() / step).astype(np.intp)]
            west, north = file.frame.to_offsets(x, y, center)
            parts.append((time, west + 1j * north, (pi + 0.5) * CHANNEL))
        time, place, energy = map(np.concatenate, zip(*parts, strict=True))
        return time, place, energy

    @cached_property
    def _middle(self) -> Center:
        """The reference point or, if that is off the detector, the median of the events."""
        offsets = self.sampled_offsets(self.frame.center)
        if not len(offsets) or np.hypot(*np.median(offsets, axis=0)) < _DETECTOR_RADIUS:
            return self.frame.center
        west, north = np.median(offsets, axis=0)
        return as_center(to_sky(west, north, self.frame.center))

    @cached_property
    def _repeated(self) -> np.ndarray | None:
        """Which rows are copies of earlier ones, if a merge took some events twice."""
        if not self.survey.timed:
            return None
        copies = np.unique(_identities(self.survey.sample), return_counts=True)[1]
        if np.count_nonzero(copies > 1) < 3:
            return None
        if copies.max() > _MOST_COPIES:
            mission.warn(f"{self.path.name} repeats its rows many times: errors will be too small")
            return None
        rows = np.concatenate([*map(_identities, self.table.chunks(["X", "Y", "Q", "TIME"]))])
        repeated = np.isfinite(rows)
        repeated[np.unique(rows, return_index=True)[1]] = False
        mission.warn(f"dropped {repeated.sum():,} rows of {self.path.name}, which repeat others")
        return repeated

    def position(self, kind: str) -> Center:
        """``RA_kind`` and ``DEC_kind`` if they lie in the field, or else the field's middle."""
        ra, dec = (number(self.headers, f"{axis}_{kind}") for axis in ("RA", "DEC"))
        if ra is None or dec is None:
            return self._middle
        is_near = np.hypot(*to_offsets(ra, dec, self._middle)) < _FIELD_RADIUS
        return (ra, dec) if is_near else self._middle

    def chunks(self, center: Center, start: int, stop: int) -> Iterator[Events]:
        """The usable events among rows `start` to `stop`."""
        dropped = Counter(undefined=0, particles=0)
        first = 0
        for file in self.members:
            own = max(start - first, 0), min(stop - first, file.rows)
            if own[0] <= own[1]:
                for rows in file._usable(*own, dropped):
                    events = file._events(rows, center)
                    yield events if "phase" in self.optional else replace(events, phase=None)
            first += file.rows
        if stop - start == self.rows:
            if dropped["undefined"] and not self.dropped:
                mission.warn(
                    f"dropped {dropped['undefined']:,} of {self.rows:,} rows of {self.path.name}, "
                    "which have NaN or no value in X, Y, PI, Q or U"
                )
            self.dropped.update(dropped)

    def _usable(self, start: int, stop: int, dropped: Counter[str]) -> Iterator[Chunk]:
        flagged = keyword(self.headers, "XPFLGBGD") in (True, "T")
        status = [name for name in _STATUS if flagged and name in self.table.columns]
        if flagged and not status:
            raise InputError(f"{self.path} flags particles but has no STATUS: use the original")
        tags = [name for name in _TAGS if name in self.table.columns]
        names = [*NEEDED, *self.optional.values(), *status, *tags]
        for chunk in self.table.chunks(names, start, stop):
            particle: Any = np.False_
            for name in status:
                particle = particle | self._flags(name, chunk.pop(name))
            for name in tags:
                particle = particle | (chunk.pop(name).ravel() == 0)
            if odd := [name for name, values in chunk.items() if values.ndim > 1]:
                raise InputError(f"{odd[0]} in {self.path} is not a number: use the original file")
            defined = np.logical_and.reduce([np.isfinite(chunk[name]) for name in NEEDED])
            dropped["undefined"] += int(np.count_nonzero(~defined))
            # Channels past the ends of the scale are outside every band.
            defined &= (chunk["PI"] >= -0.5) & (chunk["PI"] < CHANNELS - 0.5)
            dropped["particles"] += int(np.count_nonzero(defined & particle))
            keep = defined & ~particle
            if self._repeated is not None:
                repeated = self._repeated[start : (start := start + len(keep))]
                dropped["repeated"] += int(np.count_nonzero(keep & repeated))
                keep &= ~repeated
            yield chunk if keep.all() else {name: values[keep] for name, values in chunk.items()}

    def _flags(self, name: str, status: np.ndarray) -> np.ndarray:
        if status.ndim != 2:
            raise InputError(f"{name} in {self.path} is not a bit field: use the original file")
        return (status[:, 0] & 1).astype(bool)  # bit 7, counted from the first byte's top

    def _events(self, chunk: Chunk, center: Center) -> Events:
        x, y = self.frame.to_offsets(chunk["X"], chunk["Y"], center)
        energy = (chunk["PI"] + 0.5) * CHANNEL
        more = {"time": np.zeros_like(x)} | {key: chunk[n] for key, n in self.optional.items()}
        # An undefined weight or probability takes the value that says nothing of the event.
        for key, neutral in (("w_mom", 0.0), ("particle", 0.5), ("w_nn", None)):
            if key in more and not (known := np.isfinite(more[key])).all():
                fill = modulation_factor(energy, "nn") if neutral is None else neutral
                more[key] = np.where(known, more[key], fill)
        if "phase" in more:
            unit = self.table.unit(self.optional["phase"])
            turns = more["phase"] / _TURNS.get(unit[:3], 1.0)
            more["phase"] = turns - np.floor(turns)
        return Events(x, y, energy, chunk["Q"], chunk["U"], **more)


def _identities(chunk: Chunk) -> np.ndarray:
    return chunk["TIME"] + 1j * marks_of(chunk)


def _not_events(path: Path) -> str:
    headers, table = read_headers(path, 2), Table.find(path, "EVENTS") or Table.find(path)
    columns = set(table.columns) if table else set()
    missing = [name for name in NEEDED if name not in columns]
    level = str(keyword(headers, "FILE_LVL") or "")
    if kind := keyword(headers, "BINALG"):
        return (
            f"{path} is a binned {kind} file, and this needs events: give the level-2 event files"
        )
    if keyword(headers, "PRODUCT"):
        return f"{path} is a jaxleak result, not an event file: give the observation"
    if level.endswith("1") or "_evt1" in path.name or columns & {"PIX_PHAS", "MIN_CHIPX"}:
        return f"{path} is a level-1 file, without sky positions: give the files in event_l2"
    if table and (len(missing) < len(NEEDED) or table.header.get("EXTNAME") == "EVENTS"):
        return f"{path} has no column {', '.join(missing)}: give a level-2 event file (event_l2)"
    return (
        f"{path} holds no events: give the observation's folder or its level-2 files first, and "
        "an image with --intensity"
    )


@dataclass(frozen=True, eq=False)
class EventArrays:
    """Events in memory, with offsets from the centre of `frame`. It acts as an `EventFile`."""

    events: Events
    frame: PixelFrame
    gti: np.ndarray
    headers: list[Header]
    dropped: dict[str, int] = field(default_factory=dict)
    name: str = "arrays"
    selection: RecordedSelection = RecordedSelection()

    @property
    def rows(self) -> int:
        return len(self.events)

    @property
    def optional(self) -> dict[str, str]:
        return {key: names[0] for key, names in _OPTIONAL.items() if key in self.events.columns()}

    @property
    def livetime(self) -> float:
        return intervals.length(self.gti)

    def position(self, kind: str) -> Center:
        return self.frame.center

    def thinned(self, center: Center) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        part = self.events[:: self.rows // THINNED + 1]
        west, north = reproject(part.x, part.y, self.frame.center, center)
        return part.time, west + 1j * north, part.energy

    def chunks(self, center: Center, start: int, stop: int) -> Iterator[Events]:
        for first in range(start, stop, _MEMORY_CHUNK):
            part = self.events[first : min(first + _MEMORY_CHUNK, stop)]
            x, y = reproject(part.x, part.y, self.frame.center, center)
            yield replace(part, x=x, y=y, phase=None if part.phase is None else part.phase % 1)
