"""Give each segment its phases: from the spin alone where that is all, and else from PINT."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from importlib.util import find_spec

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.events import clocks
from jaxleak.io.events.ephemeris import Ephemeris, EphemerisLike
from jaxleak.io.events.lists import EventFile
from jaxleak.io.events.par_files import ParFile, read_par
from jaxleak.io.events.pint_phases import PhaseTable, pint_phases
from jaxleak.io.events.segment import Segment
from jaxleak.io.fits_files import as_path
from jaxleak.io.mission import warn

_INSTALL = "install PINT (pip install 'jaxleak[pint]')"
_ORBIT = 0.0233  # light seconds from the Earth's centre to the spacecraft
_SMEAR = 0.01  # turns from that, above which the user is told


def folded(segments: Sequence[Segment], ephemeris: EphemerisLike) -> tuple[Segment, ...]:
    """The segments with this ephemeris. Those on one clock share their phases."""
    given = isinstance(ephemeris, Ephemeris)
    par = ParFile("the ephemeris", ephemeris) if given else read_par(as_path(ephemeris))  # type: ignore[arg-type]
    on_clock: dict[tuple[Fraction, bool], list[Segment]] = {}
    for segment in segments:
        source = segment.source
        if "time" not in source.optional:
            raise InputError(f"{source.name} has no TIME column to fold: use the original file")
        local = isinstance(source, EventFile) and not source.barycentred
        if local and not segment.effects.flown:
            warn(
                "the times are not barycentred (TIMEREF is not SOLARSYSTEM), but simulated, so "
                "they are folded as they are: if they hold the Earth's motion, run barycorr"
            )
        clock = clocks.zero_date(source.headers), local and segment.effects.flown
        on_clock.setdefault(clock, []).append(segment)
    phases: dict[Segment, Ephemeris | PhaseTable] = {}
    for clock, group in on_clock.items():
        phases |= dict.fromkeys(group, _phases(par, group, *clock))
    return tuple(replace(segment, ephemeris=phases[segment]) for segment in segments)


def _phases(
    par: ParFile, segments: Sequence[Segment], zero: Fraction, local: bool
) -> Ephemeris | PhaseTable:
    """For times since the MJD `zero`, which are those at the spacecraft if they are `local`."""
    dates = float(zero) + np.concatenate([segment.gti.ravel() for segment in segments]) / clocks.DAY
    start, finish = par.span or (0, 0)
    if 0 < start < finish and np.any((dates < start - 1) | (dates > finish + 1)):
        warn(
            f"{par.name} holds from MJD {start:.0f} to {finish:.0f}, and the events are of "
            f"{dates.min():.0f} to {dates.max():.0f}: check that the pulse is still sharp"
        )
    if not (par.terms or par.arrival or local):
        return par.spin
    if not _has_pint():
        return _spin_alone(par, local)
    if local and (smear := _ORBIT * float(par.spin.frequencies[0])) > _SMEAR:
        warn(
            "the times are not barycentred, and are moved there from the Earth's centre, so the "
            f"spacecraft's orbit smears the pulse by up to {smear:.2g} turns: run barycorr"
        )
    sources = [segment.source for segment in segments]
    times = np.concatenate(
        [s.times if isinstance(s, EventFile) else s.events.time for s in sources]
    )
    return pint_phases(par, times, zero, not local, sources[0].position("OBJ"))


def _has_pint() -> bool:
    """A library of physical units has the same name, but no pulsars."""
    try:
        return find_spec("pint.toa") is not None
    except ImportError:
        return False


def _spin_alone(par: ParFile, local: bool) -> Ephemeris:
    """What can be done without PINT."""
    if par.terms:
        raise InputError(
            f"{par.name} has timing terms beyond the spin ({', '.join(par.terms[:6])}): {_INSTALL}"
        )
    if local:
        warn(
            "the times are not barycentred (TIMEREF is not SOLARSYSTEM), which smears and shifts "
            f"the pulse: run barycorr, or {_INSTALL}"
        )
    if par.arrival:
        warn(
            f"TZRMJD in {par.name} is not a barycentric time at infinite frequency, so phase 0 is "
            f"at PEPOCH instead: {_INSTALL}"
        )
    return par.spin
