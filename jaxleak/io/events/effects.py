"""Which effects of the instrument an event list holds, by its headers and the user's word."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io.fits_files import keyword, number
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

    An exposure map or a response file of the user's is used all the same, unless its effect is
    `turned_off`.

    Attributes:
        edge: The dithered edge of the detector.
        vignetting: The loss of area off axis.
        rmf: The redistribution of energies.
        gray_filter: The filter for very bright sources.
        leakage: False if the events are known to hold none.
        stretch: The strength of the PSF's change with energy and angle, if the file states it.
        dither: The amplitude in arcsec, before it is measured on the events.
        cuts: Whether to look for regions that were cut out of the events.
        xpobssim: Whether xpobssim drew the events. They hold no leakage then, unless it was added.
        turned_off: The effects that the user wants left out.
    """

    edge: bool = False
    vignetting: bool = False
    rmf: bool = False
    gray_filter: bool = False
    leakage: bool = True
    stretch: float | None = None
    dither: float = DITHER
    cuts: bool = False
    xpobssim: bool = False
    turned_off: tuple[str, ...] = ()

    @property
    def flown(self) -> bool:
        """Whether the events come from the spacecraft: only simulations state their stretch."""
        return self.stretch is None

    def keywords(self) -> dict[str, str | float | bool]:
        """The header cards in which a simulation records its effects."""
        cards = {key: getattr(self, name) for name, key in _KEYWORDS.items()}
        return cards | ({"FILTER": "GRAY"} if self.gray_filter else {})


def names_gray_filter(headers: Sequence[Header]) -> bool:
    return bool(re.search("GR[AE]Y", str(keyword(headers, "FILTER")), re.I))


def read_effects(headers: Sequence[Header], switches: Switches) -> Effects:
    """The effects in the events that `headers` describe. Events in memory have no headers."""
    for name, on in switches.items():
        if on not in (None, True, False):
            raise InputError(f"cannot use {on!r:.40} as {name}: give True, False or None")
    if headers:
        held = replace(_recorded(headers), cuts=True, gray_filter=names_gray_filter(headers))
    else:
        dithered = switches.get("edge") or switches.get("vignetting")
        held = Effects(stretch=0.0, dither=DITHER if dithered else 0.0)
    said = {name: bool(on) for name, on in switches.items() if on is not None}
    turned_off = tuple(name for name, on in said.items() if not on)
    return replace(held, **said, cuts=said.get("edge", held.cuts), turned_off=turned_off)  # type: ignore[arg-type]


def _recorded(headers: Sequence[Header]) -> Effects:
    if keyword(headers, "SIM_SEED") is not None:
        # Release 0.1.0 wrote the seed alone, and drew nothing but leakage.
        cards = {name: number(headers, key) for name, key in _KEYWORDS.items()}
        return Effects(
            edge=bool(cards["edge"]),
            vignetting=bool(cards["vignetting"]),
            rmf=bool(cards["rmf"]),
            leakage=cards["leakage"] != 0,
            stretch=cards["stretch"] or 0.0,
            dither=cards["dither"] or 0.0,
        )
    flight = Effects(edge=True, vignetting=True, rmf=True)
    # Tools that edit a file may put their own name in CREATOR, but leave the mode.
    drawn = "xpobssim" in str(keyword(headers, "CREATOR"))
    drawn |= keyword(headers, "OBS_MODE") == "OBSERVATION SIMULATION"
    return replace(flight, stretch=0.0, xpobssim=True) if drawn else flight
