"""One pass through an event file, for what its headers can be held against."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io.fits import Header

from jaxleak.io import limits
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import CHANNELS
from jaxleak.io.fits_files import Chunk, Table, number, scan

NEEDED = ("X", "Y", "PI", "Q", "U")
_SAMPLED = (*NEEDED, "TIME", "PHASE", "PULSE_PHASE", "PHI", "W_MOM")
_SAMPLE = 16_384
THINNED = 200_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class FileSurvey:
    """One table of events.

    Attributes:
        table: The table.
        sample: Some ten thousand of its rows. Two equal rows are both in it, or neither is.
        times: The first time in each second that has events, and the last time of all, in order.
        channels: The number of events in each PI channel.
        thinned: TIME, X, Y and PI of rows at equal steps, shape (4, n), with n up to 200,000.
        gti: The union of the GTI tables that follow it, if there are any.
    """

    table: Table
    sample: Chunk
    times: np.ndarray
    channels: np.ndarray
    thinned: np.ndarray
    gti: np.ndarray | None

    @property
    def timed(self) -> bool:
        """Whether the events have times that differ."""
        return len(self.times) > 2

    @property
    def span(self) -> np.ndarray:
        """From the first event to just past the last."""
        return intervals.union(np.r_[self.times[:1], np.nextafter(self.times[-1:], np.inf)])


def survey_file(path: Path) -> list[FileSurvey]:
    """Each table of events in the file: tools that append files leave several."""
    found: list[tuple[Table, Chunk, np.ndarray, np.ndarray, np.ndarray]] = []
    good: dict[int, list[np.ndarray]] = {}
    for table, stream in scan(path):
        if table.has(*NEEDED):
            limits.check_events(table.rows, str(path))
            table = table.inflated(stream)
            names = [name for name in _SAMPLED if name in table.columns]
            found.append((table, *_summarize(table.chunks_in(stream, names), table.rows)))
        elif "GTI" in str(table.header.get("EXTNAME")).upper() and table.has("START", "STOP"):
            chunks = table.chunks_in(stream, ["START", "STOP"])
            pairs = [np.column_stack([chunk["START"], chunk["STOP"]]) for chunk in chunks]
            good.setdefault(max(len(found) - 1, 0), []).extend(pairs)
    return [
        FileSurvey(*parts, intervals.union(np.vstack(good[n])) if good.get(n) else None)
        for n, parts in enumerate(found)
    ]


def _summarize(
    chunks: Iterator[Chunk], rows: int
) -> tuple[Chunk, np.ndarray, np.ndarray, np.ndarray]:
    share = np.uint64(min(_SAMPLE * 2**32 // max(rows, 1), 2**32))
    samples, times, last = [], [np.empty(0)], -np.inf
    channels, thinned, step = np.zeros(CHANNELS, int), [np.empty((4, 0))], rows // THINNED + 1
    for chunk in chunks:
        chunk = {name: values for name, values in chunk.items() if values.ndim == 1}
        if not set(NEEDED) <= set(chunk):
            continue
        marks = marks_of(chunk)
        mixed = (marks.view(np.uint64) * _MIXER) >> np.uint64(32)
        chosen = np.flatnonzero((mixed < share) & np.isfinite(marks + chunk["PI"] + chunk["U"]))
        samples.append({name: values[chosen[: 4 * _SAMPLE]] for name, values in chunk.items()})
        channel = chunk["PI"] + 0.5
        channel = channel[(channel >= 0) & (channel < CHANNELS)].astype(np.intp)
        channels += np.bincount(channel, minlength=CHANNELS)
        if "TIME" in chunk:
            thinned.append(np.array([chunk[name][::step] for name in ("TIME", "X", "Y", "PI")]))
            times.append(_each_second(chunk["TIME"]))
            last = np.max(chunk["TIME"], initial=last, where=np.isfinite(chunk["TIME"]))
    names = samples[0] if samples else NEEDED
    sample = {name: np.concatenate([[], *(part[name] for part in samples)]) for name in names}
    seconds = _each_second(np.concatenate(times))
    seconds = np.append(seconds, last) if seconds.size else seconds
    return sample, seconds, channels, np.hstack(thinned)


def _each_second(times: np.ndarray) -> np.ndarray:
    times = np.sort(times[np.isfinite(times)], kind="stable")
    return times[np.diff(np.floor(times), prepend=-np.inf) > 0]


def marks_of(chunk: Chunk, third: str = "Q") -> np.ndarray:
    """For each event a number from X, Y and one more column, which copying leaves as it is."""
    x, y, z = (chunk[name] for name in ("X", "Y", third))
    z = z % 1024 if third == "TIME" else z.astype("f4").astype(float)
    return x.astype("f4") + np.pi * y.astype("f4").astype(float) + np.e * z


def time_span(table: Table | None, headers: list[Header]) -> np.ndarray:
    """TSTART to TSTOP or, without them, the range of the TIME column. It may be empty."""
    start, stop = number(headers, "TSTART"), number(headers, "TSTOP")
    if start is not None and stop is not None:
        return intervals.union([start, stop])
    low, high = np.inf, -np.inf
    for chunk in table.chunks(["TIME"]) if table and table.has("TIME") else ():
        low = np.fmin.reduce(chunk["TIME"], initial=low)
        high = np.fmax.reduce(chunk["TIME"], initial=high)
    return intervals.union([low, np.nextafter(high, np.inf)])
