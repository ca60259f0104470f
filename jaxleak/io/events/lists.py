"""One detector's list of events, in a level-2 file or in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io import limits, mission
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import CHANNELS, Events
from jaxleak.io.events.selections import Selection, recorded_selection
from jaxleak.io.fits_files import Table, keyword, number, read_headers
from jaxleak.io.sky import Center, PixelFrame, as_center, reproject, to_offsets, to_sky
from jaxleak.model.params import CHANNEL, modulation_factor

NEEDED = ("X", "Y", "PI", "Q", "U")
_OPTIONAL = {
    "time": ("TIME",),
    "phase": ("PHASE",),
    "w_mom": ("W_MOM",),
    "w_nn": ("W_NN",),
    "particle": ("BG_PROB", "BG_CHAR"),
}
_FIELD_RADIUS = 900.0  # arcsec
_DETECTOR_RADIUS = 400.0  # arcsec
_SAMPLE = 4096
_MEMORY_CHUNK = 1 << 18


def column_frame(table: Table) -> PixelFrame:
    """The WCS of the columns X and Y, whatever their numbers and whatever other columns have."""
    header, numbers = table.header, []
    for name, kind in (("X", "RA---TAN"), ("Y", "DEC--TAN")):
        found = [n for n in range(1, 100) if str(header.get(f"TCTYP{n}")).upper() == kind]
        own = table.columns[name]
        # Some tools move columns, and leave their WCS under the old numbers.
        numbers.append(own if own in found else found[0] if len(found) == 1 else 0)
    wcs: Any = [[number([header], f"{k}{n}") for n in numbers] for k in ("TCRVL", "TCRPX", "TCDLT")]
    center, reference, step = wcs
    if None in (*center, *reference, *step) or 0 in step:
        raise InputError(
            f"{table.path} has no tangent WCS for X and Y (TCTYPn, TCRPXn, TCRVLn, TCDLTn): copy "
            "those keywords from the original file"
        )
    units = {str(header.get(f"TCUNI{n}") or "deg").lower()[:3] for n in numbers}
    if units != {"deg"} or any(number([header], f"TCROT{n}") for n in numbers):
        raise InputError(f"the WCS of {table.path} is turned or not in degrees: use the original")
    return PixelFrame(as_center(center), tuple(reference), (-3600 * step[0], 3600 * step[1]))


@dataclass(frozen=True, eq=False)
class EventFile:
    """A level-2 event file. Opening it reads two headers.

    `dropped` counts the rows that the latest pass through the whole file left out, by reason.
    """

    table: Table
    headers: list[Header]
    du: int
    frame: PixelFrame
    dropped: dict[str, int] = field(default_factory=dict)

    @classmethod
    def open(cls, path: Path) -> EventFile:
        primary = read_headers(path, 1)
        table = Table.find(path, "EVENTS") or Table.find(path)
        headers = [table.header, *primary] if table else primary
        if other := mission.other_mission(headers):
            raise InputError(
                f"{path} is from {other}, not IXPE: give IXPE's event files first, and a sharp "
                "image or event list with --intensity"
            )
        missing = [name for name in NEEDED if not table or name not in table.columns]
        if table is None or missing:
            raise InputError(_not_events(path, headers, table, missing))
        limits.check_events(table.rows, str(path))
        return cls(table, headers, mission.require_detector(headers, path), column_frame(table))

    @property
    def path(self) -> Path:
        return self.table.path

    @property
    def name(self) -> str:
        return str(self.path)

    @property
    def rows(self) -> int:
        return self.table.rows

    @property
    def obs_id(self) -> str | None:
        return mission.observation_id(self.headers, self.path)

    @cached_property
    def optional(self) -> dict[str, str]:
        """The column behind each optional attribute of `Events` that the file has."""
        have = self.table.columns
        return {key: n for key, names in _OPTIONAL.items() for n in names[::-1] if n in have}

    @cached_property
    def gti(self) -> np.ndarray:
        """The good times; without a GTI table, TSTART to TSTOP, or the span of the events."""
        table = Table.find(self.path, "GTI", "STDGTI")
        if table and table.rows and {"START", "STOP"} <= set(table.columns):
            return intervals.union(np.column_stack(table.read("START", "STOP")))
        return time_span(self.table, self.headers)

    @property
    def livetime(self) -> float:
        return number(self.headers, "LIVETIME", "EXPOSURE", "ONTIME") or intervals.length(self.gti)

    @cached_property
    def selection(self) -> Selection:
        return recorded_selection(self.headers, self.path)

    @cached_property
    def _middle(self) -> Center:
        """The reference point or, if that is off the detector, the median of the first events."""
        first = list(self.table.chunks(["X", "Y"], 0, min(self.rows, _SAMPLE)))
        pixels = np.array([first[0]["X"], first[0]["Y"]]) if first else np.empty((2, 0))
        if not (pixels := pixels[:, np.isfinite(pixels).all(0)]).size:
            return self.frame.center
        x, y = np.median(pixels, axis=1)
        west, north = self.frame.to_offsets(x, y, self.frame.center)
        if np.hypot(west, north) < _DETECTOR_RADIUS:
            return self.frame.center
        return as_center(to_sky(west, north, self.frame.center))

    def position(self, kind: str) -> Center:
        """``RA_kind`` and ``DEC_kind`` if they lie in the field, or else the field's middle."""
        ra, dec = (number(self.headers, f"{axis}_{kind}") for axis in ("RA", "DEC"))
        if ra is None or dec is None:
            return self._middle
        return (
            (ra, dec)
            if np.hypot(*to_offsets(ra, dec, self._middle)) < _FIELD_RADIUS
            else self._middle
        )

    def chunks(self, center: Center, start: int, stop: int) -> Iterator[Events]:
        """The usable events among rows `start` to `stop`."""
        flagged = keyword(self.headers, "XPFLGBGD") in (True, "T")
        if flagged and "STATUS" not in self.table.columns:
            raise InputError(f"{self.path} flags particles but has no STATUS: use the original")
        names = [*NEEDED, *self.optional.values(), *["STATUS"] * flagged]
        dropped = {"undefined": 0, "particles": 0}
        for chunk in self.table.chunks(names, start, stop):
            particle = self._flags(chunk.pop("STATUS")) if flagged else False
            if odd := [name for name, values in chunk.items() if values.ndim > 1]:
                raise InputError(f"{odd[0]} in {self.path} is not a number: use the original file")
            defined = np.logical_and.reduce([np.isfinite(chunk[name]) for name in NEEDED])
            defined &= (chunk["PI"] >= -0.5) & (chunk["PI"] < CHANNELS - 0.5)
            dropped["undefined"] += int(np.count_nonzero(~defined))
            dropped["particles"] += int(np.count_nonzero(defined & particle))
            keep = defined & np.logical_not(particle)
            yield self._events(
                chunk if keep.all() else {n: v[keep] for n, v in chunk.items()}, center
            )
        if stop - start == self.rows:
            if dropped["undefined"] and not self.dropped:
                mission.warn(
                    f"dropped {dropped['undefined']:,} of {self.rows:,} rows of {self.path.name}, "
                    "which have NaN or no value in X, Y, PI, Q or U"
                )
            self.dropped.update(dropped)

    def _flags(self, status: np.ndarray) -> np.ndarray:
        if status.ndim != 2:
            raise InputError(f"STATUS in {self.path} is not a bit field: use the original file")
        return (status[:, 0] & 1).astype(bool)  # bit 7, counted from the first byte's top

    def _events(self, chunk: dict[str, np.ndarray], center: Center) -> Events:
        x, y = self.frame.to_offsets(chunk["X"], chunk["Y"], center)
        energy = (chunk["PI"] + 0.5) * CHANNEL
        more = {"time": np.zeros_like(x)} | {key: chunk[n] for key, n in self.optional.items()}
        # An undefined weight or probability takes the value that says nothing of the event.
        for key, neutral in (("w_mom", 0.0), ("particle", 0.5), ("w_nn", None)):
            if key in more and not (known := np.isfinite(more[key])).all():
                fill = modulation_factor(energy, "nn") if neutral is None else neutral
                more[key] = np.where(known, more[key], fill)
        if "phase" in more:
            more["phase"] = more["phase"] - np.floor(more["phase"])
        return Events(x, y, energy, chunk["Q"], chunk["U"], **more)


def time_span(table: Table | None, headers: list[Header]) -> np.ndarray:
    """TSTART to TSTOP or, without them, the range of the TIME column. It may be empty."""
    start, stop = number(headers, "TSTART"), number(headers, "TSTOP")
    if start is not None and stop is not None:
        return intervals.union([start, stop])
    low, high = np.inf, -np.inf
    for chunk in table.chunks(["TIME"]) if table and "TIME" in table.columns else ():
        low = np.fmin.reduce(chunk["TIME"], initial=low)
        high = np.fmax.reduce(chunk["TIME"], initial=high)
    return intervals.union([low, np.nextafter(high, np.inf)])


def _not_events(path: Path, headers: list[Header], table: Table | None, missing: list[str]) -> str:
    columns = set(table.columns) if table else set()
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
    selection: Selection = Selection()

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

    def chunks(self, center: Center, start: int, stop: int) -> Iterator[Events]:
        for first in range(start, stop, _MEMORY_CHUNK):
            part = self.events[first : min(first + _MEMORY_CHUNK, stop)]
            x, y = reproject(part.x, part.y, self.frame.center, center)
            yield replace(part, x=x, y=y, phase=None if part.phase is None else part.phase % 1)
