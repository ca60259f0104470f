"""An IXPE observation: its detectors' event lists, their rolls and responses, and the cuts."""

from __future__ import annotations

import builtins
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io.fits import Header
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io import limits, mission
from jaxleak.io.events import clocks, intervals, time_cuts
from jaxleak.io.events.archive import list_files
from jaxleak.io.events.columns import Cuts, Events, as_events, concatenate
from jaxleak.io.events.effects import Switches, read_effects
from jaxleak.io.events.ephemeris import EphemerisLike
from jaxleak.io.events.exposure import coverage, describe_exposure, vignetting_at
from jaxleak.io.events.folding import folded
from jaxleak.io.events.lists import EventArrays, EventFile
from jaxleak.io.events.segment import Segment
from jaxleak.io.events.segmenting import for_weights, recon_of, segments_of
from jaxleak.io.events.selections import common_cuts, cut_energies
from jaxleak.io.events.stokes import check_stokes
from jaxleak.io.fits_files import Paths, keyword
from jaxleak.io.mission import Detectors, Roll
from jaxleak.io.regions.region import RegionLike, as_region
from jaxleak.io.responses.caldb import find_responses
from jaxleak.io.responses.gray_filter import check_events
from jaxleak.io.screening.screening import Screening, screen
from jaxleak.io.sky import Center, CenterLike, PixelFrame, as_center
from jaxleak.model.params import CHANNEL
from jaxleak.output import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """Event lists with their rolls, responses and cuts. Events are read only when needed.

    Attributes:
        segments: One for each detector and roll.
        center: The target's (ra, dec) in degrees, or else the reference point of the sky pixels.
        object: The target's name.
        cuts: The cuts that `select` has made.
        part: (index, count): the part of each file's rows that this process reads.
        doubts: The warnings from reading its files.
        total: A function that adds an array over the processes that share the binning.
    """

    segments: tuple[Segment, ...]
    center: Center
    object: str = ""
    cuts: Cuts = Cuts()
    part: tuple[int, int] = (0, 1)
    doubts: tuple[str, ...] = ()
    total: Callable[[np.ndarray], np.ndarray] = np.asarray
    _screenings: tuple[Screening, ...] = ()
    _to_screen: bool = True
    _checked: bool = False

    @classmethod
    def from_arrays(
        cls,
        events: Mapping[int, builtins.object],
        *,
        center: CenterLike,
        roll: Roll = None,
        recon: str | None = None,
        caldb: Paths | None = None,
        gti: ArrayLike | None = None,
        object: str = "",
        edge: bool | None = None,
        vignetting: bool | None = None,
        rmf: bool | None = None,
        gray_filter: bool | None = None,
        screen: bool = True,
    ) -> Observation:
        """An observation of events in memory.

        Args:
            events: For each detector, a mapping or an object with the arrays `x` and `y` (arcsec
                west and north of `center`), `energy` (keV), `q` and `u` (2 cos 2ψ and 2 sin 2ψ),
                and optionally `time`, `phase`, `w_mom`, `w_nn` and `particle`.
            center: (ra, dec) in degrees, or a `SkyCoord`.
            roll: As for `read_observation`, like `recon`, `caldb` and `screen`.
            gti: Good time intervals in seconds, shape (n, 2). By default, the events' span.
            object: The target's name.
            edge: As for `read_observation`, like `vignetting`, `rmf` and `gray_filter`. Events
                in memory have no header, so the built-in effects are off unless they are asked for.
        """
        if not isinstance(events, Mapping) or not events:
            raise InputError("events must map detectors to their columns: give {1: {'x': ...}}")
        mission.check_recon(recon)
        frame, segments = PixelFrame(as_center(center)), []
        effects = read_effects(
            [], Switches(edge=edge, vignetting=vignetting, rmf=rmf, gray_filter=gray_filter)
        )
        for du in mission.as_detectors(list(events)):
            rows = as_events(events[du])
            span = [rows.time.min(), np.nextafter(rows.time.max(), np.inf)] if len(rows) else []
            if len(rows) and span[1] - span[0] < 1e-6:
                span[1] = span[0] + 1
            source = EventArrays(
                rows, frame, intervals.union(span if gti is None else gti), [Header()]
            )
            kind, angle = recon_of(source, recon), mission.given_roll(roll, du)
            responses = for_weights(
                find_responses(caldb, du, kind, effects=effects), rows.w_mom, False
            )
            origin = None if angle is None else "given"
            place = (source, intervals.ALWAYS, origin)
            segments.append(Segment(du, angle, kind, responses, *place, effects=effects))
        return cls(tuple(segments), frame.center, str(object), _to_screen=bool(screen))

    def select(
        self,
        *,
        band: tuple[float, float] | None = None,
        time: ArrayLike | None = None,
        phase: ArrayLike | None = None,
        region: RegionLike | None = None,
        du: Detectors = None,
        eclipse: bool | None = None,
    ) -> Observation:
        """This observation with further cuts, which add to the earlier ones.

        Args:
            band: (low, high) in keV. It keeps the channels with 0.04 PI + 0.02 inside.
            time: (start, stop) in seconds of mission time, or several such pairs.
            phase: (low, high) of the PHASE column, or several pairs. (0.9, 0.1) wraps round.
            region: A `Region`, or a region file.
            du: A detector, or several.
            eclipse: True keeps the times in the Earth's shadow, which are free of solar flares,
                and False those in sunlight. It needs the housekeeping file ``all_adc_0110``.
        """
        if region is not None:
            region = as_region(region)
        cuts = self.cuts.narrowed(band, time, phase, region)
        if band is not None and cuts.band:
            cuts = replace(cuts, band=_filled(cuts.band, self.segments))
        segments = [s for s in self.segments if s.du in mission.as_detectors(du)]
        if not segments:
            have = ", ".join(sorted({f"DU{s.du}" for s in self.segments}))
            raise InputError(f"the observation has no detector {du}: choose from {have}")
        for name, cut in (("time", time), ("time", eclipse), ("phase", phase)):
            if cut is not None and (lacking := [s for s in segments if name not in s.columns]):
                raise InputError(
                    f"{lacking[0].source.name} has no {name.upper()} column to cut on: add one"
                    f"{' or give an ephemeris' * (name == 'phase')}, or drop the cut"
                )
        if time is not None and cuts.time:
            segments = time_cuts.within(segments, cuts.time)
        if eclipse is not None:
            segments, cuts = (
                time_cuts.in_eclipse(segments, bool(eclipse)),
                replace(cuts, eclipse=bool(eclipse)),
            )
        return replace(self, segments=tuple(segments), cuts=cuts)

    def screen(self) -> Observation:
        """This observation without the times of lost aspect and of background flares.

        Jobs do this themselves, unless it was read with ``screen=False``. The livetimes are
        shortened to match. The tests use the events of all detectors from 2 to 8 keV, whatever the
        cuts, in steps of 10 s, and at most 200,000 evenly spaced rows of each file.
        """
        if self._screenings:
            return self
        segments, found = screen(self.segments)
        return replace(self, segments=segments, _screenings=found, _to_screen=False)

    @property
    def screened(self) -> list[dict[str, Any]]:
        """The intervals that `screen` left out, with `time_low time_high cause seconds`."""
        return [row for screening in self._screenings for row in screening.rows()]

    def fold(self, ephemeris: EphemerisLike) -> Observation:
        """This observation with each event's pulse phase computed from its time.

        Orbits, glitches and flight times that are not barycentred need PINT, which is the extra
        ``jaxleak[pint]``. `Ephemeris` lists the timing terms that are applied.

        Args:
            ephemeris: An `Ephemeris`, or a ``.par`` file.
        """
        if self.cuts.phase:
            raise InputError("the events are already cut in phase: fold them before that cut")
        with mission.noted() as doubts:
            segments = folded(self.segments, ephemeris)
        return replace(self, segments=segments, doubts=(*self.doubts, *doubts))

    def share(self, index: int, count: int) -> Observation:
        """Part `index` of `count` equal parts of every file's rows, for one of many processes."""
        if not 0 <= index < count:
            raise InputError(f"there is no part {index} of {count}: count the parts from 0")
        return replace(self, part=(self.part[0] * count + index, self.part[1] * count))

    def chunks(self, segment: Segment, center: CenterLike | None = None) -> Iterator[Events]:
        """Iterate over what `events` gives for the same arguments, about 10⁵ events at a time."""
        center = self.center if center is None else as_center(center)
        (index, count), rows = self.part, segment.source.rows
        regions = [region.in_frame(segment.source.frame) for region in self.cuts.regions]
        window = intervals.intersection(segment.window, self.cuts.time or intervals.ALWAYS)
        for events in segment.source.chunks(
            center, rows * index // count, rows * (index + 1) // count
        ):
            if segment.ephemeris:
                zero = clocks.zero_date(segment.source.headers)
                events = replace(events, phase=segment.ephemeris.fold(events.time, zero))
            keep = self.cuts.passes(events)
            if not np.array_equal(window, intervals.ALWAYS):
                keep &= intervals.contains(window, events.time)
            events = events[keep]
            for region in regions:
                events = events[region.contains_offsets(events.x, events.y, center)]
            yield events

    def events(self, segment: Segment, center: CenterLike | None = None) -> Events:
        """All events of one of the `segments` that pass the cuts. There may be none.

        Their `x` and `y` are arcsec west and north of `center`, which is the target by default.
        """
        names = ("x", "y", "energy", "q", "u", "time", *segment.columns)
        parts, total = [Events(**dict.fromkeys(names, np.empty(0)))], 0
        for events in self.chunks(segment, center):
            total += len(events)
            limits.check_events(total, segment.source.name, loaded=True)
            parts.append(events)
        return concatenate(parts)

    def exposure(
        self,
        segment: Segment,
        ra: ArrayLike,
        dec: ArrayLike,
        energy: ArrayLike | None = None,
        *,
        vignetting: bool = True,
    ) -> np.ndarray:
        """The relative exposure of one of the `segments` at `ra` and `dec`, in degrees.

        It is 1 at best, and 0 outside the field and the selected regions. It includes the
        vignetting at `energy` (3 keV by default), unless `vignetting` is False, as for particles.
        """
        exposure = coverage(segment, self.cuts.regions, ra, dec)
        if not vignetting:
            return exposure
        return exposure * vignetting_at(segment, ra, dec, energy)

    def no_events(self, where: str = "") -> InputError:
        """The error for a job that finds no events, `where` being a phrase like " on the map"."""
        if not any(segment.source.rows for segment in self.segments):
            return InputError(f"{self.segments[0].source.name} has no events: fetch it again")
        cuts = "; ".join(f"{name} {cut}" for name, cut in self.cuts.describe().items())
        return InputError(
            f"no events are left{where} after the cuts ({cuts or 'none'}): widen the cuts, and "
            "check the region and the position"
        )

    def provenance(self) -> dict[str, Any]:
        """The files, rolls, responses and cuts, as a dictionary that JSON can hold."""
        return {
            "object": self.object,
            "segments": [s.describe() | {"exposure": describe_exposure(s)} for s in self.segments],
            "cuts": self.cuts.describe(),
            "screening": [one.describe() | {"screened": one.rows()} for one in self._screenings],
        }

    def __repr__(self) -> str:
        ra, dec = self.center
        head = f"Observation of {self.object or 'a target'} at ({ra:.5f}, {dec:.5f})"
        cuts = [f"{name}: {cut}" for name, cut in self.cuts.describe().items()]
        cuts += [f"screened: {len(rows)} intervals"] if (rows := self.screened) else []
        return "\n  ".join([head, *map(repr, self.segments), *cuts])


def _filled(band: tuple[float, float], segments: Sequence[Segment]) -> tuple[float, float]:
    """The part of `band` that is left by a cut in energy of which only the events tell."""
    files = [segment.source for segment in segments if isinstance(segment.source, EventFile)]
    low, high = cut_energies(np.sum([file.channels for file in files], axis=0))
    low, high = max(band[0], low), min(band[1], high)
    return (low, high) if high - low >= CHANNEL else band


def read_observation(
    paths: Paths,
    *,
    roll: Roll = None,
    du: Detectors = None,
    recon: str | None = None,
    caldb: Paths | None = None,
    edge: bool | None = None,
    vignetting: bool | None = None,
    rmf: bool | None = None,
    gray_filter: bool | None = None,
    screen: bool = True,
) -> Observation:
    """Open one observation or several, and return them as an `Observation`.

    Q and U are used as they are, and rows with NaN are dropped with a warning. The optional columns
    are TIME, PHASE (or PULSE_PHASE), W_MOM, W_NN and BG_PROB (or BG_CHAR). Events that BKG_TAG
    marks as particles are dropped, as are those with bit 7 of STATUS or STATUS2 if XPFLGBGD is
    true. DETNAM, or else the file's name, tells the detector. Of several versions of a file, the
    highest is used. A filtered copy beside its original is an error.

    The roll is PADYN of the attitude file, or else comes from PAY. Both are in radians, unless the
    card's comment says degrees. In a merged observation (id ending in 99), each event gets the roll
    of the attitude file that spans its time, from ``hk`` or the segments' own folders.

    Args:
        paths: Archive folders, or level-2 event files. Attitude files and exposure maps are found
            in ``hk``, in ``auxil`` or beside the events, and may be listed too.
        roll: In place of the attitude files, in radians: the spacecraft's position angle, or each
            detector's own angle PADYN as ``{du: angle}``.
        du: The detectors to read. By default, all that are present.
        recon: ``"mom"`` or ``"nn"``. Files with W_NN default to ``"nn"``, with W_NN as μ.
        caldb: Response files, a folder of them, or ``"ixpeobssim"``. By default, the built-in
            tables. A folder gives the latest files whose CVSD0001 is not after DATE-OBS. An ARF
            that lies over 5% below the built-in one at all energies is taken for an aperture's.
        edge: Whether to model the detector's dithered edge. By default each effect is modelled,
            unless the file says that it was simulated without it.
        vignetting: Likewise, for the loss of area off axis.
        rmf: Likewise, for the redistribution of energies.
        gray_filter: Whether the gray filter was in. By default, as the header says.
        screen: Whether jobs are to leave out the times of lost aspect and of background flares. The
            observation itself keeps them: see `Observation.screen`.
    """
    mission.check_recon(recon)
    switches = Switches(edge=edge, vignetting=vignetting, rmf=rmf, gray_filter=gray_filter)
    with mission.noted() as doubts:
        listing = list_files(paths, mission.as_detectors(du))
        segments = [
            segment
            for file in listing.events
            for segment in segments_of(file, listing, roll, recon_of(file, recon), caldb, switches)
        ]
        check_stokes(segments)
        absent = set(mission.as_detectors(du)) - {segment.du for segment in segments}
        if du is not None and absent:
            mission.warn(f"there is no event file of DU{min(absent)}: the others are used")
        band, phase = common_cuts([file.selection for file in listing.events])
    first = listing.events[0]
    name = str(keyword(first.headers, "OBJECT") or "")
    observation = Observation(tuple(segments), first.position("OBJ"), name, doubts=tuple(doubts))
    observation = replace(observation, _to_screen=bool(screen))
    return observation.select(band=None if band is None else tuple(band[0]), phase=phase)


ObservationLike = Observation | PathLike | Sequence[PathLike]
"""An `Observation`, or the archive folders or event files that `read_observation` takes."""


def as_raw_observation(observation: ObservationLike) -> Observation:
    """`observation` itself, or what `read_observation` makes of it."""
    return observation if isinstance(observation, Observation) else read_observation(observation)


def as_checked_observation(observation: ObservationLike) -> Observation:
    """`as_raw_observation`, with one warning if the events contradict their responses."""
    observation = as_raw_observation(observation)
    if observation._checked:
        return observation
    for segment in {segment.source: segment for segment in observation.segments}.values():
        _, places, energies = segment.source.thinned(observation.center)
        if check_events(segment.responses, places, energies, f"DU{segment.du}"):
            break
    return replace(observation, _checked=True)


def as_observation(observation: ObservationLike) -> Observation:
    """The observation as jobs take it: checked and, unless the user said not to, screened."""
    observation = as_checked_observation(observation)
    if observation._to_screen:
        observation = observation.screen()
        for screening in observation._screenings:
            screening.warn()
    return observation
