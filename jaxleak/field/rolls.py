"""The roll of each segment: from its files, or fitted to a bright source."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.alignment import CountsMap, refine, search
from jaxleak.field.roll_search import SCAN, RollFit, fit_angle
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.mission import CLOCKING, warn
from jaxleak.model.instrument import Instrument
from jaxleak.model.psf import PSF, CompactPSF
from jaxleak.progress import stage

Angles = tuple[float | None, ...]

_CLEAR, _HOPELESS = 16.0, 4.0  # the lead in Cash over the next best roll: 4σ, and 2σ


def is_circular(psf: PSF) -> bool:
    """Whether `psf` is the same at every roll."""
    if not isinstance(psf, CompactPSF):
        return False
    _, x, y, major, minor, _ = np.asarray(psf.gaussians).T
    return not (x.any() or y.any() or (major != minor).any())


def known_rolls(
    maps: StokesMaps, instruments: Sequence[Instrument], data: Sequence[CountsMap], fit_roll: bool
) -> tuple[Angles, Angles]:
    """Each segment's roll, None only where its PSF needs none; and the errors of fitted ones."""
    rolls, errors = list(maps.roll), list[float | None]([None] * len(maps))
    missing = [
        n for n, one in enumerate(instruments) if rolls[n] is None and not is_circular(one.psf)
    ]
    if missing and not fit_roll and any(one.effects.xpobssim for one in maps.segments):
        raise InputError(
            f"the roll of DU{maps.du[missing[0]]} is not known, and these events come from "
            "xpobssim, which simulates no leakage: use --no-leakage --psf symmetric, or if you "
            "have added leakage, give --roll"
        )
    if missing and not fit_roll:
        raise InputError(
            f"the roll of DU{maps.du[missing[0]]} is not known, as there is no attitude file for "
            "it: add the hk folder, give --roll, fit it with --fit-roll, or use --psf symmetric or "
            "--from-counts"
        )
    groups: dict[object, list[int]] = {}
    for index in missing:
        groups.setdefault(_pointing(maps, index), []).append(index)
    for group in groups.values():
        found = _fit_pointing(maps, instruments, data, group)
        for index in group:
            rolls[index] = (found.angle - CLOCKING[maps.du[index]]) % math.tau
            errors[index] = found.error
    return tuple(rolls), tuple(errors)


def _pointing(maps: StokesMaps, index: int) -> object:
    """What the segments of one spacecraft angle have in common."""
    keys = list(zip(maps.obs_id or [None] * len(maps), maps.du, strict=True))
    return keys[index][0], keys[:index].count(keys[index])


def _fit_pointing(
    maps: StokesMaps, instruments: Sequence[Instrument], data: Sequence[CountsMap], group: list[int]
) -> RollFit:
    """The spacecraft's angle, from all its detectors together: one alone may be too faint."""
    with stage("Fitting the roll", SCAN) as bar:
        last, shifts = {}, {}
        for n in group:
            last[n], shifts[n] = search(instruments[n], data[n])

        def cash(angle: float) -> float:
            for n in group:
                turned = replace(instruments[n], roll=float(angle - CLOCKING[maps.du[n]]))
                last[n] = refine(turned, data[n], shifts[n], last[n])
            return sum(fit.cash for fit in last.values())

        found = fit_angle(cash, bar.update)
    best = f"the best roll, {math.degrees(found.angle):.0f} degrees, leads the next by only"
    if found.margin < _HOPELESS:
        raise InputError(
            f"the source is too faint to fix the roll ({best} {found.margin:.1f} in Cash): give "
            "--roll, or use --psf symmetric"
        )
    if found.margin < _CLEAR:
        warn(f"{best} {found.margin:.1f} in Cash: give --roll if you can")
    return found
