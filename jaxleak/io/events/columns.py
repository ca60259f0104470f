"""Events in memory, and the cuts on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.events import intervals
from jaxleak.model.params import CHANNEL, channel_energies
from jaxleak.units import in_unit

if TYPE_CHECKING:
    from jaxleak.io.regions.region import Region

CHANNELS = 375
ENERGIES = (np.arange(CHANNELS) + 0.5) * CHANNEL
REQUIRED = ("x", "y", "energy", "q", "u")
Ranges = tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """One float64 array per column, or None for a column that the file lacks.

    Attributes:
        x: Arcsec west of the centre that was asked for.
        y: Arcsec north of it.
        energy: In keV.
        q: ``2 cos 2ψ``, less the spurious modulation.
        u: ``2 sin 2ψ``, likewise.
        time: Mission time in seconds.
        phase: Pulse phase, from 0 to 1.
        w_mom: The weight of the Moments reconstruction.
        w_nn: The event's own modulation factor, from the neural net.
        particle: The probability that the track is a particle's.
    """

    x: np.ndarray
    y: np.ndarray
    energy: np.ndarray
    q: np.ndarray
    u: np.ndarray
    time: np.ndarray
    phase: np.ndarray | None = None
    w_mom: np.ndarray | None = None
    w_nn: np.ndarray | None = None
    particle: np.ndarray | None = None

    @property
    def channel(self) -> np.ndarray:
        """The PI channel of each event."""
        return np.clip(self.energy / CHANNEL + 1e-9, 0, CHANNELS - 1).astype(np.intp)

    def columns(self) -> dict[str, np.ndarray]:
        """The columns that are present, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> Events:
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        return Events(**{name: values[rows] for name, values in self.columns().items()})

    def __repr__(self) -> str:
        return f"Events({len(self):,} rows of {', '.join(self.columns())})"


def concatenate(parts: Sequence[Events]) -> Events:
    names = parts[0].columns()
    return Events(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})


def as_events(given: object) -> Events:
    """Check the columns of a mapping, or an object's attributes. Time defaults to 0."""
    names = [field.name for field in fields(Events)]
    if not isinstance(given, Mapping):
        given = {name: getattr(given, name, None) for name in names}
    given = {name: values for name, values in given.items() if values is not None}
    if odd := [n for n in REQUIRED if n not in given] + [n for n in given if n not in names]:
        raise InputError(
            f"the event column {odd[0]!r} is missing or unknown: give {', '.join(REQUIRED)}, "
            f"and any of {', '.join(names[len(REQUIRED) :])}"
        )
    try:
        columns = {name: np.asarray(values, float) for name, values in given.items()}
    except (TypeError, ValueError):
        raise InputError("an event column is not numeric: give arrays of numbers") from None
    columns.setdefault("time", np.zeros_like(columns["x"]))
    for name, values in columns.items():
        if values.ndim != 1 or values.shape != columns["x"].shape:
            raise InputError(f"{name} has shape {values.shape}: give 1-D arrays of one length")
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN or infinity: drop those events")
    # A few energies off the scale are outside every band. Many are a slip in the unit.
    on_scale = (columns["energy"] >= 0) & (columns["energy"] <= CHANNELS * CHANNEL)
    if 0 < np.count_nonzero(~on_scale) < 0.1 * on_scale.size:
        columns = {name: values[on_scale] for name, values in columns.items()}
    for name, top in (("energy", CHANNELS * CHANNEL), ("particle", 1), ("w_nn", 1)):
        if name in columns and np.any((columns[name] < 0) | (columns[name] > top)):
            unit = " keV" * (name == "energy")
            raise InputError(f"{name} is out of range: give values from 0 to {top:g}{unit}")
    return Events(**columns)


def as_band(band: ArrayLike) -> tuple[float, float]:
    """`band` as (low, high) in keV, with at least one channel."""
    ranges = _ranges(in_unit(band, "keV"), "band")
    low, high = ranges[0].tolist()
    if len(ranges) > 1 or not 0 <= low < high:
        raise InputError(f"cannot use the band {band!s}: give (low, high) in keV, the lower first")
    channel_energies((low, high))
    return low, high


def _ranges(given: ArrayLike, name: str) -> np.ndarray:
    try:
        ranges = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        ranges = np.empty(0)
    if ranges.shape[1:] != (2,) or not ranges.size or np.isnan(ranges).any():
        raise InputError(f"cannot use {given!r:.60} as {name}: give two numbers, (low, high)")
    return ranges


def _phases(given: ArrayLike) -> np.ndarray:
    """Ranges of phase within 0 to 1. One that wraps round becomes two."""
    low, high = _ranges(given, "phase").T
    if np.any(np.abs([low, high]) > 2) or np.any(high - low > 1):
        raise InputError(f"the phases {given!s} are not within one turn: give phases from 0 to 1")
    turn = np.column_stack([low, np.where(high < low, high + 1, high)])
    return intervals.intersection(np.vstack([turn + n for n in range(-2, 3)]), [0, 1])


def _narrow(old: Ranges | None, new: np.ndarray, name: str) -> Ranges:
    both = intervals.intersection(intervals.ALWAYS if old is None else old, new)
    if not len(both):
        raise InputError(
            f"the cuts leave no range of {name}: give the lower end first, or widen it"
        )
    return tuple((low, high) for low, high in both.tolist())


@dataclass(frozen=True)
class Cuts:
    """What an event must satisfy. `time` and `phase` are sorted ranges [low, high)."""

    band: tuple[float, float] | None = None
    time: Ranges | None = None
    phase: Ranges | None = None
    regions: tuple[Region, ...] = ()
    eclipse: bool | None = None

    def narrowed(
        self,
        band: ArrayLike | None,
        time: ArrayLike | None,
        phase: ArrayLike | None,
        region: Region | None,
    ) -> Cuts:
        """These cuts and the given ones together."""
        cuts = self
        if band is not None:
            old = None if self.band is None else (self.band,)
            cuts = replace(cuts, band=as_band(_narrow(old, np.array(as_band(band)), "energy")[0]))
        if time is not None:
            cuts = replace(
                cuts, time=_narrow(self.time, _ranges(in_unit(time, "s"), "time"), "time")
            )
        if phase is not None:
            cuts = replace(cuts, phase=_narrow(self.phase, _phases(phase), "phase"))
        return cuts if region is None else replace(cuts, regions=(*self.regions, region))

    def passes(self, events: Events) -> np.ndarray:
        """Which events pass the cuts in energy and phase."""
        keep = np.ones(len(events), bool)
        if self.band:
            keep &= intervals.contains(self.band, ENERGIES)[events.channel]
        if self.phase and events.phase is not None:
            keep &= intervals.contains(self.phase, events.phase)
        return keep

    def describe(self) -> dict[str, Any]:
        cuts = {"band": self.band, "time": self.time, "phase": self.phase}
        described = {name: np.array(cut).tolist() for name, cut in cuts.items() if cut}
        if self.regions:
            described["regions"] = [region.name for region in self.regions]
        if self.eclipse is not None:
            described["eclipse"] = self.eclipse
        return described
