"""Whether a source's counts suit the area in use: the one behind the gray filter, or without it."""

import numpy as np
from jaxtyping import Complex, Float

from jaxleak.io.events.columns import CHANNELS, ENERGIES
from jaxleak.io.mission import warn
from jaxleak.io.responses.curves import Responses
from jaxleak.model.params import CHANNEL

# The gray filter lowers the photon index from 2 to 3 keV by 7.3. Without it, most have -1 to 5,
# and those that are bright enough to need it have less than 4.
_HARDEST, _SOFTEST = -2.0, 4.5
_SOFT, _HARD = (2.0, 2.4), (2.8, 3.2)  # keV
_SIGMAS = 3.0
_CELL = 60.0  # arcsec


def check_events(
    responses: Responses,
    places: Complex[np.ndarray, " n"],
    energy: Float[np.ndarray, " n"],
    du: str,
) -> bool:
    """`check_counts` for the events in the brightest part of the field. `places` are in arcsec."""
    usable = np.isfinite(places) & (energy >= 0) & (energy < CHANNELS * CHANNEL)
    if not usable.any():
        return False
    cells, counts = np.unique(np.round(places[usable] / _CELL), return_counts=True)
    near = np.abs(places[usable] / _CELL - cells[counts.argmax()]) < 1.5
    channels = (energy[usable][near] / CHANNEL).astype(int)
    return check_counts(responses, np.bincount(channels, minlength=CHANNELS), du)


def check_counts(responses: Responses, counts: Float[np.ndarray, " channels"], du: str) -> bool:
    """Warn, and say so, if the hardness ratio of `counts` is beyond that of any usual source."""
    # The events may have been cut in energy, so only the channels that they span are compared.
    span = np.logical_or.accumulate(counts) & np.logical_or.accumulate(counts[::-1])[::-1]
    bands = np.array([span & (low < ENERGIES) & (high > ENERGIES) for low, high in (_SOFT, _HARD)])
    if not bands.any(1).all():
        return False
    rmf, index = responses.rmf, _SOFTEST if responses.gray_filter else _HARDEST
    energy = rmf.energy if rmf else ENERGIES
    limit = responses.area(energy) * energy**-index
    limit = bands @ (limit * rmf.width @ rmf.matrix if rmf else limit) + 1e-300
    (soft, hard), share = bands @ counts, limit[0] / limit.sum()
    excess = soft - share * (soft + hard)
    if excess * (1 if responses.gray_filter else -1) <= _SIGMAS * np.sqrt(
        share * (1 - share) * (soft + hard) + 1
    ):
        return False
    warn(
        f"the counts of {du} give a photon index above {index:g} from 2 to 3 keV with the gray "
        "filter's area, so the filter seems to have been out: drop --gray-filter, or fix FILTER, "
        "or give the open response files"
        if responses.gray_filter
        else f"the counts of {du} give a photon index below {index:g} from 2 to 3 keV, as behind "
        "the gray filter: unless the source is heavily absorbed, give --gray-filter, or the gray "
        "response files"
    )
    return True
