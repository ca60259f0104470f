"""Phases from PINT, which applies orbits, glitches and the delay to the barycentre.

PINT takes about a millisecond for each time. So it is asked at a few times in each hour, and the
events get their phases from polynomials through those. Nothing is downloaded.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal, localcontext
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxleak.errors import InputError, JaxleakError
from jaxleak.io.events.clocks import DAY
from jaxleak.io.events.par_files import Arrival, ParFile
from jaxleak.io.responses.caldb import ixpeobssim_folder
from jaxleak.io.sky import Center

_LONGEST, _SHORTEST = 4096.0, 2.0**-12  # seconds under one polynomial
_NODES = chebyshev.chebpts2(13)
_TOLERANCE = 1e-5  # turns, in each of a polynomial's last two coefficients
_ROUND_OFF = 2e-8  # seconds, likewise: PINT's own phases are not smoother
_MOST_CUTS = 64  # pieces of one width, for each of the longest: enough for an orbit of ten minutes
_DE430 = "de430t_2000_2040"
_DE430_SPAN = 51_545, 66_150  # MJD


@dataclass(frozen=True, eq=False)
class PhaseTable:
    """The phase as a Chebyshev series in each piece of time that holds events."""

    starts: Float[np.ndarray, " pieces"]
    widths: Float[np.ndarray, " pieces"]
    coefficients: Float[np.ndarray, "terms pieces"]
    about: dict[str, Any]

    def fold(self, time: np.ndarray, zero: Fraction) -> np.ndarray:
        """As `Ephemeris.fold`, on the clock for which the table was made."""
        piece = np.searchsorted(self.starts, time, "right") - 1
        place = 2 * (time - self.starts[piece]) / self.widths[piece] - 1
        return chebyshev.chebval(place, self.coefficients[:, piece], tensor=False) % 1

    def describe(self) -> dict[str, Any]:
        return self.about


def pint_phases(
    par: ParFile, times: np.ndarray, zero: Fraction, barycentred: bool, target: Center
) -> PhaseTable:
    """The phases in each second that holds one of `times`, which count from the MJD `zero`.

    Times that are not `barycentred` are TT at the Earth's centre. The pulsar is at `target`, unless
    `par` gives its position.
    """
    starts = np.unique(times[np.isfinite(times)] // _LONGEST) * _LONGEST
    starts = starts if starts.size else np.zeros(1)
    dates = [*(float(zero) + starts[[0, -1]] / DAY), *(par.arrival or [])[:1]]
    with _offline(par.name, dates) as solar_system:
        from astropy.time import Time
        from pint.toa import get_TOAs_array

        model = _model(par, target)
        origin = _phase_of(par.arrival, model, solar_system) if par.arrival else 0.0
        site, scale = ("@", "tdb") if barycentred else ("geocenter", "tt")

        def turns(start: np.ndarray, offset: np.ndarray) -> np.ndarray:
            days, seconds = np.divmod(start, DAY)
            part = float(zero % 1) + (seconds + offset) / DAY
            date = Time(zero // 1 + days + 0 * part, part, format="mjd", scale=scale).ravel()
            toas = get_TOAs_array(date, site, ephem=solar_system, include_bipm=False)
            whole, rest = (np.reshape(one.value, part.shape) for one in model.phase(toas, False))
            return (whole - whole[:, :1] + rest - origin + float(par.spin.phase)).astype(float)

        tolerance = max(_TOLERANCE, _ROUND_OFF * float(par.spin.frequencies[0]))
        pieces = _pieces(turns, starts, tolerance)
    about = {"terms": list(par.terms), "barycentred_by": None if barycentred else "PINT"}
    return PhaseTable(*pieces, par.spin.describe() | about | {"solar_system": solar_system})


def _pieces(
    turns: Callable[[np.ndarray, np.ndarray], np.ndarray], starts: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arrays of a `PhaseTable`. A piece with a glitch or much of an orbit is cut in four."""
    done, width, most = [], _LONGEST, _MOST_CUTS * starts.size
    while starts.size:
        phases = turns(starts[:, None], (_NODES + 1) / 2 * width)
        if not np.isfinite(phases).all() or starts.size > most:
            raise ValueError("its phase is not a smooth function of time")
        series = chebyshev.chebfit(_NODES, phases.T, len(_NODES) - 1)
        good = (np.abs(series[-2:]).max(0) < tolerance) | (width <= _SHORTEST)
        done.append(np.vstack([starts, np.full_like(starts, width), series])[:, good])
        width /= 4
        starts = (starts[~good, None] + width * np.arange(4)).ravel()
    table = np.hstack(done)
    table = table[:, np.argsort(table[0])]
    return table[0], table[1], table[2:]


@contextmanager
def _offline(name: str, dates: list[Any]) -> Iterator[str]:
    """PINT without the network and its log. It gives the name of the solar system's ephemeris.

    That is ixpeobssim's copy of DE430 if it covers the `dates`, and else astropy's own.
    """
    from astropy.coordinates import solar_system_ephemeris
    from astropy.utils import data, iers
    from loguru import logger

    folder = ixpeobssim_folder()
    file = folder and folder.parent / "instrument" / "data" / f"{_DE430}.bsp"
    usable = file and file.is_file() and _DE430_SPAN[0] < min(dates) <= max(dates) < _DE430_SPAN[1]
    logger.disable("pint")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            data.conf.set_temp("allow_internet", False),
            iers.conf.set_temp("auto_download", False),
            iers.conf.set_temp("auto_max_age", None),
            solar_system_ephemeris.set(str(file) if usable else "builtin"),
        ):
            from pint.solar_system_ephemerides import load_kernel

            if usable:
                load_kernel(_DE430, str(file))
            yield _DE430 if usable else "builtin"
    except JaxleakError:
        raise
    except Exception as error:  # PINT's errors have no common base
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"PINT cannot apply {name} ({cause}): correct that file") from error
    finally:
        logger.enable("pint")


def _decimal(value: Fraction) -> str:
    with localcontext(prec=25):
        return str(Decimal(value.numerator) / value.denominator)


def _model(par: ParFile, target: Center) -> Any:
    """PINT's timing model, with phase 0 at the spin's epoch."""
    from pint.models import get_model
    from pint.models.parameter import funcParameter

    epoch, frequencies = par.in_units()
    lines = [f"UNITS {par.units}", f"PEPOCH {_decimal(epoch)}"]
    lines += [f"F{n} {_decimal(value)}" for n, value in enumerate(frequencies)]
    if not any(re.match("RA|ELONG|LAMBDA", line) for line in par.lines):
        lines += [f"RAJ {target[0] / 15:.12f}", f"DECJ {target[1]:.12f}"]
    with warnings.catch_warnings(record=True, action="always") as said:
        text = io.StringIO("\n".join([*lines, *par.lines]))
        model = get_model(text, allow_name_mixing=True, allow_tcb=True, allow_T2=True)
    unread = re.findall(r"Unrecognized parfile line '(\w+)", " ".join(str(w.message) for w in said))
    # PINT also drops a value that its model derives from others, such as ECC in an ELL1 orbit.
    for key in par.terms:
        own = getattr(model, {"E": "ECC"}.get(key, key), None)
        unread += [key] if isinstance(own, funcParameter) and not own.value else []
    if unapplied := [key for key in par.terms if key in unread]:
        raise InputError(
            f"PINT does not apply the timing terms {', '.join(unapplied[:6])} of {par.name}: "
            "write the model in PINT's parameters, or add a PHASE column to the events"
        )
    return model


def _phase_of(arrival: Arrival, model: Any, solar_system: str) -> float:
    """The model's phase at that arrival, without the observatory's clock corrections."""
    from pint.toa import TOA, TOAs

    date = int(arrival.date // 1), float(arrival.date % 1)
    toas = TOAs(toalist=[TOA(date, obs=arrival.site, freq=arrival.frequency or np.inf)])
    toas.compute_TDBs(ephem=solar_system)
    toas.compute_posvels(solar_system, planets=False)
    return float(model.phase(toas, False).frac[0])
