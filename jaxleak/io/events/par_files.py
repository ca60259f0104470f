"""A pulsar's ``.par`` file: its spin, and which of its other terms move the phase of X-rays."""

import re
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from jaxleak.errors import InputError
from jaxleak.io.events.clocks import DAY
from jaxleak.io.events.ephemeris import Ephemeris, exact
from jaxleak.io.mission import warn
from jaxleak.io.text_files import read_lines

_SPIN = re.compile(r"F\d{0,2}|P[01]?|PDOT|PEPOCH|PHOFF|UNITS|EPHVER|START|FINISH|TZR(MJD|SITE|FRQ)")
# Orbits, glitches, and the series and steps that stand for timing noise.
_TIMING = re.compile(
    r"""BINARY\d?|(PB|FB\d*|A1|X|E|ECC|OM|EPS[12])(2?DOT2?)?(_\d+)?|X(PB|OM)DOT|LNEDOT|A1X_\d+
    |(T0|TASC|M2|MTOT|SINI|GAMMA|DR|DTH|DTHETA|A0|B0)(_\d+)?|T0X_\d+|XR[12]_\d+|KIN|KOM
    |H[34]|STIG|STIGMA|VARSIGMA|SHAPMAX|ORB(WAVE|IFUNC)\w*|BPJ\w+|GL[A-Z]\w*_\d+|PW\w+_\d+|WAVE\d+
    |WX(FREQ|SIN|COS)_\d+|S?IFUNC\d*|EXP(DIP)?[A-Z]+_\d+|JUMP\d*|P[2-9]""",
    re.X,
)
# These matter only on the way to the barycentre, to radio waves, or beside a term above.
_PATH = re.compile(
    r"""RAJ?|DECJ?|ELONG|ELAT|LAMBDA|BETA|PM(RA|DEC|ELONG|ELAT|LAMBDA|BETA)|PX|POSEPOCH|ECL|NE_SW\d*
    |NE1AU|SOLARN0|SW(M|P|EPOCH|X\w+)|DM(\d*|EPOCH|X|X(R[12])?_\d+|WX\w+)|CM\w*|TNCHROMIDX|FD\d+
    |W(AVE|X)EPOCH|WAVE_OM|K96|NHARMS|EXPDIP(EPS|FREF)|CHROMGAUSS\w+|VLBIA[XYZ]""",
    re.X,
)
# The settings and the noise model of a fit, and the entries of the ATNF catalogue.
_UNTIMED = re.compile(
    r"""PSR[JB]?|[BJ]?NAME|EPHEM|CLK\w*|CLOCK|TIMEEPH|DILATEFREQ|\w*SHAPIRO2?|CORRECT_TROPOSPHERE
    |IPM|TRES|NTOA|NITS|NPRNT|CHI2R?|MODE|INFO|TRACK|WEIGHT|IBOOT|(T2|TN|TD|DM|FD|SW)\w+
    |E(FAC|QUAD|CORR)\d*|RNAMP|RNIDX|RM|PMRV|PM[LB]|PMTOT|G[LB]|RAJD|DECJD
    |[XYZ]{2}|W\d+|S\d+G?|SPINDX|TAU_SC
    |DIST\w*|SURVEY|TYPE|ASSOC|BINCOMP|DATE|OSURVEY|NGLT|AGE(_I)?|B(SURF(_I)?|_LC)|EDOT(_I|D2)
    |R_LUM(14)?|VTRANS|P1_I|(MIN|MED|UPR)MASS|MASSFN|MASS_Q|OM_ASC""",
    re.X,
)
_BARYCENTRE = ("@", "SSB", "BAT", "BARY", "BARYCENTER")
# IAU 2006 resolution B3: TDB = TCB - L_B (TCB - T0) + TDB0.
_L_B, _T0, _TDB0 = Fraction("1.550519768e-8"), Fraction("43144.0003725"), Fraction("-6.55e-5")
_LARGEST_EDOT = 1e20  # the catalogue's EDOT is a luminosity, and TEMPO's that of the eccentricity


class Arrival(NamedTuple):
    """The arrival of a pulse that defines phase 0: its MJD, observatory and frequency in MHz."""

    date: Fraction
    site: str
    frequency: float


class ParFile(NamedTuple):
    """A timing model.

    Attributes:
        spin: In TDB. Its phase holds PHOFF, and TZRMJD unless there is an `arrival`.
        lines: The rest of the model, in the time scale `units`, as PINT is to read it.
        terms: The names of those `lines` that move the phase of barycentred X-rays.
        arrival: TZRMJD, if more than the spin lies between it and the pulsar.
        span: START and FINISH as MJDs, if the file has them.
    """

    name: str
    spin: Ephemeris
    lines: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    units: str = "TDB"
    arrival: Arrival | None = None
    span: tuple[float, float] | None = None

    def in_units(self) -> tuple[Fraction, list[Fraction]]:
        """The spin's epoch and frequencies in the time scale of the `lines`."""
        rate, shift = _scale(self.units)
        terms = [Fraction(f) * rate ** (n + 1) for n, f in enumerate(self.spin.frequencies)]
        return _T0 + (Fraction(self.spin.epoch) - shift - _T0) / rate, terms


def _scale(units: str) -> tuple[Fraction, Fraction]:
    """The rate of TDB against the time scale `units`, and its offset in days."""
    return (Fraction(1), Fraction(0)) if units == "TDB" else (1 - _L_B, _TDB0 / DAY)


def _size(word: str) -> float | None:
    try:
        return abs(float(exact(word, "")))
    except InputError:
        return None


def _sorted_lines(path: Path) -> tuple[dict[str, str], list[str], list[str]]:
    """The first value of each parameter of the spin; and the `lines` and `terms` of `ParFile`."""
    entries: dict[str, str] = {}
    lines, terms, unknown = [], [], []
    for line in read_lines(path):
        key, *values = line.partition("#")[0].split() or ["C"]
        if (key := key.upper()) == "C" or not values:
            continue
        size = _size(values[0])
        if _SPIN.fullmatch(key):
            name = {"F": "F0", "P": "P0"}.get(key, key)
            if entries.setdefault(name, values[0].upper()) != values[0].upper():
                raise InputError(f"{path} gives {name} twice: keep one")
        elif key in ("T90", "TPI2"):
            raise InputError(
                f"{path} gives the time of mid-eclipse ({key}): give TASC, a quarter orbit earlier"
            )
        elif (key == "EDOT" and (size or 0) > _LARGEST_EDOT) or (key[:2] == "PM" and size == 0):
            continue
        elif key.startswith("JUMP") and re.match("-[A-Za-z]", values[0]):
            continue  # it holds for the radio arrival times with that flag
        elif (timing := _TIMING.fullmatch(key)) or _PATH.fullmatch(key):
            # The value alone is kept: the catalogue puts its error where PINT expects a flag.
            plain = size is not None and not re.match(r"WAVE\d|S?IFUNC", key)
            lines.append(" ".join([key, *(values[:1] if plain else values)]))
            terms += [key] if timing and not (plain and size == 0) else []
        elif size and not _UNTIMED.fullmatch(key):
            unknown.append(key[:20])
    if "PEPOCH" not in entries or not {"F0", "P0"} & set(entries):
        raise InputError(f"{path} lacks F0 or PEPOCH: give a pulsar's .par file")
    if unknown:
        warn(
            f"{path.name} has entries that are not known timing terms ({', '.join(unknown[:6])}), "
            "and are left out: check their spelling"
        )
    return entries, lines, terms


def _frequencies(entries: dict[str, str]) -> list[Fraction]:
    orders = [int(key[1:]) for key in entries if re.fullmatch(r"F\d+", key)]
    terms = [exact(entries.get(f"F{n}", 0), f"F{n}") for n in range(max([*orders, 1]) + 1)]
    if "F0" not in entries and (period := exact(entries["P0"], "P0")):
        terms[0] = 1 / period
    if "F1" not in entries and (slowing := entries.get("P1") or entries.get("PDOT")):
        # TEMPO counts the period's derivative in units of 1e-15, unless it is plainly small.
        rate = exact(slowing, "P1")
        terms[1] = -(rate / 10**15 if abs(rate) > 1e-7 else rate) * terms[0] ** 2
    return terms


def read_par(path: Path) -> ParFile:
    """A file of TEMPO, TEMPO2, PINT or the ATNF catalogue."""
    entries, lines, terms = _sorted_lines(path)
    # TEMPO2 marks its files with version 5, and works in TCB unless they say otherwise.
    units = entries.get("UNITS", "TCB" if entries.get("EPHVER") == "5" else "TDB")
    if units not in ("TDB", "TCB", "SI"):
        raise InputError(f"{path} has UNITS {units:.20}: convert it to TDB")
    rate, shift = _scale(units)

    def date(key: str) -> Fraction:
        return _T0 + (exact(entries[key], key) - _T0) * rate + shift

    frequencies = [value / rate ** (n + 1) for n, value in enumerate(_frequencies(entries))]
    phase, arrival = -exact(entries.get("PHOFF", 0), "PHOFF"), None
    if "TZRMJD" in entries:
        site, radio = entries.get("TZRSITE", "@"), entries.get("TZRFRQ", "INF")
        megahertz = 0.0 if radio == "INF" else float(exact(radio, "TZRFRQ"))
        if site not in _BARYCENTRE:  # an observatory's clock keeps UTC
            arrival = Arrival(exact(entries["TZRMJD"], "TZRMJD"), site, megahertz)
        elif terms or (megahertz and any(re.match("[CD]M|FD", line) for line in lines)):
            arrival = Arrival(date("TZRMJD"), "@", megahertz)
        else:
            phase -= Ephemeris(date("PEPOCH"), frequencies)._series(date("TZRMJD"))[0]
    spin = Ephemeris(date("PEPOCH"), frequencies, phase % 1)
    span = (
        (float(date("START")), float(date("FINISH"))) if {"START", "FINISH"} <= {*entries} else None
    )
    units = "TDB" if units == "TDB" else "TCB"
    return ParFile(path.name, spin, tuple(lines), tuple(dict.fromkeys(terms)), units, arrival, span)
