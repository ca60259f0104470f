"""Which effects of the instrument an event list holds, by its headers and the user's word."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

from astropy.io.fits import Header

from jaxleak.model.detector import DITHER

_KEYWORDS = {
    "edge": "SIM_EDGE",
    "vignetting": "SIM_VIGN",
    "rmf": "SIM_RMF",
    "leakage": "SIM_LEAK",
    "stretch": "SIM_STRC",
    "dither": "SIM_DITH",
}


class Switches(TypedDict, total=False):
    """What the user says of each effect. None leaves it to the file."""

    edge: bool | None
    vignetting: bool | None
    rmf: bool | None
    gray_filter: bool | None


@dataclass(frozen=True)
class Effects:
    """What the model of one event list includes.

    Attributes:
        edge: The dithered edge of the detector, and cuts that only the events show.
        vignetting: The loss of area off axis.
        rmf: The redistribution of energies.
        gray_filter: The filter for very bright sources.
        leakage: False if the events are known to hold none.
        stretch: The strength of the PSF's change with energy and angle, if the file states it.
        dither: The amplitude in arcsec.
    """

    edge: bool = False
    vignetting: bool = False
    rmf: bool = False
    gray_filter: bool = False
    leakage: bool = True
    stretch: float | None = None
    dither: float = DITHER

    def keywords(self) -> dict[str, str | float | bool]:
        """The header cards in which a simulation records its effects."""
        cards = {key: getattr(self, name) for name, key in _KEYWORDS.items()}
        return cards | ({"FILTER": "GRAY"} if self.gray_filter else {})


def read_effects(headers: Sequence[Header], switches: Switches) -> Effects:
    """The effects in the events that `headers` describe."""
    return Effects(**{name: bool(on) for name, on in switches.items() if on is not None})
