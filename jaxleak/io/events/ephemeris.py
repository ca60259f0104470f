"""A pulsar's phase against time, from its frequency and derivatives."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from jaxleak.errors import InputError
from jaxleak.io.events.clocks import DAY
from jaxleak.output import PathLike

Exact = Fraction | float | str
_NUMBER = re.compile(r"[-+]?(\d{1,40}+(\.\d{0,60}+)?|\.\d{1,60}+)([ed][-+]?\d{1,3})?", re.I)
_MOST_TERMS = 30


def exact(value: object, name: str) -> Fraction:
    """The number `name` with all its digits. Fortran's exponent D is read too."""
    if isinstance(value, Fraction):
        return value
    text = str(value).strip().lower().replace("d", "e")
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise InputError(f"cannot read {name} = {value!s:.40} as a number: use a decimal point")
    return Fraction(text)


@dataclass(frozen=True)
class Ephemeris:
    """A pulsar's spin as a Taylor series in barycentric time.

    Give the numbers as text to keep all their digits. `Observation.fold` also takes a ``.par`` file
    in its place, and treats the entries as follows.

    - jaxleak itself applies F0, F1 and so on (or P0 and P1), PEPOCH, PHOFF, UNITS and a barycentric
      TZRMJD.
    - An orbit, glitches, WAVE, IFUNC, and a JUMP by date, site or frequency need PINT. A term that
      cannot be applied is an error. Give an orbit by TASC or T0. For a circular one, TASC is a
      quarter of PB before mid-eclipse.
    - PINT applies a TZRMJD at a radio telescope with DM, but without clock corrections. Without
      PINT, phase 0 is then at PEPOCH, with a warning.
    - Catalogue entries, the noise model and a JUMP by flag are ignored. Any other entry with a
      number is ignored with a warning.

    PINT also barycentres flight times, from the Earth's centre and with no download. The pulsar is
    where the file says, or else at RA_OBJ and DEC_OBJ. EPHEM is not followed: the solar system is
    DE430 if ixpeobssim is installed and the dates are from 2000 to 2039, and otherwise astropy's
    built-in one. Simulated events, and events in memory, are never barycentred.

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
        terms = tuple(exact(value, f"F{n}") for n, value in enumerate(given))
        epoch = exact(self.epoch, "the epoch")
        if not 0 < len(terms) <= _MOST_TERMS or not 0 < terms[0] < 10**6:
            raise InputError("the ephemeris has no usable frequency: give ν in Hz, above zero")
        if max(map(abs, terms)) >= 10**6:
            raise InputError(
                "a derivative of the frequency is too large: give Hz/s, Hz/s² and so on"
            )
        if not 30_000 < epoch < 100_000:
            raise InputError(f"the epoch {float(epoch):g} is out of range: give an MJD")
        object.__setattr__(self, "epoch", epoch)
        object.__setattr__(self, "frequencies", terms)
        object.__setattr__(self, "phase", exact(self.phase, "the phase"))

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
