"""A pulsar's phase against time, from its frequency and derivatives or from a TEMPO file."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.events.clocks import DAY
from jaxleak.io.fits_files import as_path
from jaxleak.io.mission import warn
from jaxleak.io.text_files import read_lines
from jaxleak.output import PathLike

Exact = Fraction | float | str
_NUMBER = re.compile(r"[-+]?(\d{1,40}+(\.\d{0,60}+)?|\.\d{1,60}+)([ed][-+]?\d{1,3})?", re.I)
_MOST_TERMS = 30
_APPLIED = re.compile(r"F\d{0,2}|P[01]?|PDOT|PEPOCH|UNITS|EPHVER|START|FINISH|TZR(MJD|SITE|FRQ)")
# These leave the phase of barycentred X-rays as it is.
_HARMLESS = re.compile(
    r"""PSR[JB]?|NAME|RAJ?|DECJ?|ELONG|ELAT|LAMBDA|BETA|PM(RA|DEC|ELONG|ELAT|LAMBDA|BETA|RV)|PX
    |POSEPOCH|ECL|EPHEM|CLK|CLOCK|CLK_CORR_CHAIN|TIMEEPH|T2CMETHOD|DILATEFREQ|PLANET_SHAPIRO
    |CORRECT_TROPOSPHERE|NO_SS_SHAPIRO|IPM|NE_SW\w*|NE1AU|SOLARN0|SW\w+|C?DM\w*|CM\w*|FD\w*|RM
    |TRES|NTOA|NITS|NPRNT|CHI2R?|MODE|INFO|TRACK|WEIGHT|JUMP|(T2|TN)\w+|EFAC|EQUAD|ECORR
    |RNAMP|RNIDX|WAVEEPOCH|WAVE_OM|PHOFF""",
    re.X,
)
_BARYCENTRE = ("@", "SSB", "BAT", "BARY", "BARYCENTER")
# IAU 2006 resolution B3: TDB = TCB - L_B (TCB - T0) + TDB0.
_L_B, _T0, _TDB0 = Fraction("1.550519768e-8"), Fraction("43144.0003725"), Fraction("-6.55e-5")


def _exact(value: object, name: str) -> Fraction:
    if isinstance(value, Fraction):
        return value
    text = str(value).strip().lower().replace("d", "e")
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise InputError(f"cannot read {name} = {value!s:.40} as a number: use a decimal point")
    return Fraction(text)


@dataclass(frozen=True)
class Ephemeris:
    """A pulsar's spin as a Taylor series in barycentric time. Numbers as text keep all digits.

    Attributes:
        epoch: The MJD, in TDB, at which the `frequencies` hold.
        frequencies: ν in Hz, and then its derivatives in Hz/s, Hz/s² and so on.
        phase: The phase at the epoch, in turns.
    """

    epoch: Exact
    frequencies: Sequence[Exact]
    phase: Exact = 0.0

    def __post_init__(self) -> None:
        given = np.ravel(np.array(self.frequencies, object))
        terms = tuple(_exact(value, f"F{n}") for n, value in enumerate(given))
        epoch = _exact(self.epoch, "the epoch")
        if not 0 < len(terms) <= _MOST_TERMS or not 0 < terms[0] < 10**6:
            raise InputError("the ephemeris has no usable frequency: give ν in Hz, above zero")
        if not 30_000 < epoch < 100_000:
            raise InputError(f"the epoch {float(epoch):g} is no MJD of our time: give an MJD")
        object.__setattr__(self, "epoch", epoch)
        object.__setattr__(self, "frequencies", terms)
        object.__setattr__(self, "phase", _exact(self.phase, "the phase"))

    def _series(self, date: Fraction) -> list[Fraction]:
        """The phase's coefficients of 1, t, t² and so on, for t in seconds from the MJD `date`."""
        elapsed = (date - Fraction(self.epoch)) * DAY
        derivatives = [Fraction(value) for value in (self.phase, *self.frequencies)]
        return [
            sum(value * elapsed**k / math.factorial(k) for k, value in enumerate(derivatives[n:]))
            / Fraction(math.factorial(n))
            for n in range(len(derivatives))
        ]

    def fold(self, time: np.ndarray, zero: Fraction) -> np.ndarray:
        """Phases from 0 to 1, for seconds since the MJD `zero`."""
        # Years hold more turns than a float64 can count to a part of one. So the series is moved
        # exactly to the events' own time, and its whole turns are dropped.
        start = int(time[np.isfinite(time)][:1].sum())
        turns, *rates = self._series(zero + Fraction(start, DAY))
        return (
            np.polynomial.polynomial.polyval(time - start, [*map(float, (turns % 1, *rates))]) % 1
        )

    def describe(self) -> dict[str, float | list[float]]:
        frequencies = [float(value) for value in self.frequencies]
        return {"epoch": float(self.epoch), "frequencies": frequencies, "phase": float(self.phase)}


EphemerisLike = Ephemeris | PathLike
"""An `Ephemeris`, or a ``.par`` file of TEMPO, TEMPO2 or PINT."""


def _entries(path: Path) -> dict[str, str]:
    """The first value of each parameter. Those that would move the phase unapplied are refused."""
    entries: dict[str, str] = {}
    unapplied = []
    for line in read_lines(path):
        key, *values = line.partition("#")[0].upper().split() or ["C"]
        if key == "C" or _HARMLESS.fullmatch(key):
            continue
        if not _APPLIED.fullmatch(key):
            if set("".join(values)) - set("+-0."):
                unapplied.append(key[:20])
        elif values:
            name = {"F": "F0", "P": "P0"}.get(key, key)
            if entries.setdefault(name, values[0]) != values[0]:
                raise InputError(f"{path} gives {name} twice: keep one")
    if "PEPOCH" not in entries or not {"F0", "P0"} & set(entries):
        raise InputError(f"{path} lacks F0 or PEPOCH: give a pulsar's .par file")
    if unapplied:
        raise InputError(
            f"{path} has timing terms that jaxleak does not apply ({', '.join(unapplied[:6])}): "
            "add the phases with PINT's photonphase, or remove terms that the times are free of"
        )
    return entries


def _frequencies(entries: dict[str, str]) -> list[Fraction]:
    orders = [int(key[1:]) for key in entries if re.fullmatch(r"F\d+", key)]
    terms = [_exact(entries.get(f"F{n}", 0), f"F{n}") for n in range(max([*orders, 1]) + 1)]
    if "F0" not in entries and (period := _exact(entries["P0"], "P0")):
        terms[0] = 1 / period
    if "F1" not in entries and (slowing := entries.get("P1") or entries.get("PDOT")):
        # TEMPO counts the period's derivative in units of 1e-15, unless it is plainly small.
        rate = _exact(slowing, "P1")
        terms[1] = -(rate / 10**15 if abs(rate) > 1e-7 else rate) * terms[0] ** 2
    return terms


def read_ephemeris(path: Path, dates: tuple[float, float] | None = None) -> Ephemeris:
    """The spin in a ``.par`` file. It warns if the file does not claim to hold at those MJDs."""
    entries = _entries(path)
    # TEMPO2 marks its files with version 5, and works in TCB unless they say otherwise.
    units = entries.get("UNITS", "TCB" if entries.get("EPHVER") == "5" else "TDB")
    if units not in ("TDB", "TCB", "SI"):
        raise InputError(f"{path} has UNITS {units:.20}: convert it to TDB")
    rate = 1 if units == "TDB" else 1 - _L_B

    def date(key: str) -> Fraction:
        return _T0 + (_exact(entries[key], key) - _T0) * rate + (rate != 1) * _TDB0 / DAY

    terms = [value / rate ** (n + 1) for n, value in enumerate(_frequencies(entries))]
    ephemeris = Ephemeris(date("PEPOCH"), terms)
    if dates and {"START", "FINISH"} <= set(entries):
        start, finish = float(date("START")), float(date("FINISH"))
        if 0 < start < finish and (dates[0] < start - 1 or dates[1] > finish + 1):
            warn(
                f"{path.name} holds from MJD {start:.0f} to {finish:.0f}, and the events are of "
                f"{dates[0]:.0f} to {dates[1]:.0f}: check that the pulse is still sharp"
            )
    if "TZRMJD" not in entries:
        return ephemeris
    if entries.get("TZRSITE") not in _BARYCENTRE or not re.fullmatch(
        r"INF|0\.?0*", entries.get("TZRFRQ", "0")
    ):
        warn(
            f"TZRMJD in {path.name} is not a barycentric time at infinite frequency, so phase 0 is "
            "at PEPOCH instead: find the peak in the folded counts, or use PINT's photonphase"
        )
        return ephemeris
    return Ephemeris(ephemeris.epoch, terms, -ephemeris._series(date("TZRMJD"))[0] % 1)


def as_ephemeris(ephemeris: EphemerisLike, dates: tuple[float, float] | None = None) -> Ephemeris:
    """`ephemeris` itself, or that of the file."""
    return (
        ephemeris if isinstance(ephemeris, Ephemeris) else read_ephemeris(as_path(ephemeris), dates)
    )
