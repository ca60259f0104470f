"""From an event list to its segments, each with its roll and its responses."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from astropy.io.fits import Header

from jaxleak.io import mission
from jaxleak.io.events import intervals
from jaxleak.io.events.archive import Listing
from jaxleak.io.events.attitude import RollPeriod, exposure_maps, stretches, sunlight
from jaxleak.io.events.effects import Switches, read_effects
from jaxleak.io.events.lists import EventArrays, EventFile
from jaxleak.io.events.parts import check_detectors
from jaxleak.io.events.segment import Segment
from jaxleak.io.fits_files import Paths, keyword, read_headers
from jaxleak.io.mission import Roll
from jaxleak.io.responses.caldb import find_responses
from jaxleak.io.responses.curves import Responses


def recon_of(source: EventFile | EventArrays, recon: str | None) -> str:
    """The reconstruction that the user names, or else the one that the columns show."""
    return recon or ("nn" if "w_nn" in source.optional else "mom")


def for_weights(
    responses: Responses, weights: np.ndarray | None, drawn_weighted: bool
) -> Responses:
    """`responses` for events with these values of ``W_MOM``.

    Simulations give all events one weight. Weighting then changes nothing, and only the responses
    that they were drawn with hold.
    """
    if weights is None or len(weights) < 2 or np.ptp(weights) != 0:
        return responses
    return replace(responses, always_weighted=drawn_weighted)


def segments_of(
    file: EventFile,
    listing: Listing,
    roll: Roll,
    recon: str,
    caldb: Paths | None,
    switches: Switches,
) -> Iterator[Segment]:
    """One for each roll of the file."""
    headers, angle = file.headers + _simulated_with(file), mission.given_roll(roll, file.du)
    effects = read_effects(headers, switches)
    responses = find_responses(caldb, file.du, recon, headers, effects)
    drawn_weighted = effects.xpobssim and "alpha075" in str(keyword(headers, "IRFNAME"))
    responses = for_weights(responses, file.survey.sample.get("W_MOM"), drawn_weighted)
    mission.warn_of_late_du2(file.headers, file.path, file.times.max(initial=0))
    for part in file.members:
        check_detectors(part)
    if file.table.has("PHASE", "PULSE_PHASE"):
        mission.warn(f"{file.path.name} has both PHASE and PULSE_PHASE: the first is used")
    if angle is not None and str(file.obs_id).endswith("99"):
        mission.warn(f"{file.path.name} merges several segments, and all get the roll given")
    sun = sunlight(file, listing.housekeeping)
    given = [RollPeriod(angle, "given", intervals.ALWAYS)]
    for stretch in stretches(file, listing.attitudes) if angle is None else given:
        yield Segment(
            *(file.du, stretch.roll, recon, responses, file),
            window=intervals.intersection(stretch.window, file.selection.window),
            roll_origin=stretch.origin,
            exposure_files=exposure_maps(file, stretch, listing.exposures),
            obs_id=stretch.obs_id or file.obs_id,
            effects=effects,
            sunlight=sun,
            roll_window=stretch.window,
        )


def _simulated_with(file: EventFile) -> list[Header]:
    """The header in which xpobssim names its responses, which need not be those of its date."""
    if "xpobssim" not in str(keyword(file.headers, "CREATOR")):
        return []
    return [header for header in read_headers(file.path, 3) if "IRFNAME" in header]
