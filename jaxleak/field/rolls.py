"""The roll of each segment: from its files, or fitted to a bright source."""

import math
from dataclasses import replace

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.instruments import is_circular
from jaxleak.field.setup import Setup, Start
from jaxleak.infer.formula import Parameter
from jaxleak.infer.map_fit import MapFit
from jaxleak.io.mission import CLOCKING, warn
from jaxleak.progress import stage

_SCAN = 24  # angles tried round the circle, which is several to each lobe of the PSFs
_STEP = math.tau / _SCAN
_TURN = Parameter(0.0, -_STEP, _STEP, per_segment=True)
_CLEAR, _HOPELESS = 16.0, 4.0  # the lead in Cash over the next best roll: 4σ, and 2σ


def with_rolls(setup: Setup) -> tuple[Setup, tuple[float | None, ...]]:
    """`setup` with every roll that its PSFs need; and the errors of those that were fitted."""
    maps, fit_roll = setup.frame.wide, setup.options.fit_roll
    missing = [
        n
        for n, one in enumerate(setup.instruments)
        if maps.roll[n] is None and not is_circular(one.psf)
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
    # The detectors of one pointing share the spacecraft's angle: one alone may be too faint.
    keys = list(zip(maps.obs_id or [None] * len(maps), maps.du, strict=True))
    groups: dict[object, list[int]] = {}
    for index in missing:
        groups.setdefault((keys[index][0], keys[:index].count(keys[index])), []).append(index)
    errors: dict[int, float] = {}
    for group in groups.values():
        angle, error = _fit_angle(setup, group)
        setup, errors = _turned(setup, group, angle), errors | dict.fromkeys(group, error)
    return setup, tuple(map(errors.get, range(len(maps))))


def _turned(setup: Setup, group: list[int], angle: float) -> Setup:
    """`setup` with the spacecraft at `angle` in the segments `group`."""
    wide, instruments = setup.frame.wide, list(setup.instruments)
    rolls = list(wide.roll)
    for n in group:
        rolls[n] = roll = float(angle - CLOCKING[wide.du[n]]) % math.tau
        instruments[n] = replace(instruments[n], roll=roll)
    frame = replace(setup.frame, wide=replace(wide, roll=tuple(rolls)))
    return replace(setup, frame=frame, instruments=instruments)


def _fit_angle(setup: Setup, group: list[int]) -> tuple[float, float]:
    """The spacecraft's angle and its error. The two best maxima of a scan are fitted."""
    start: Start = setup.starts()[0]
    setup, scan = setup.centred(start), list[MapFit]()
    with stage("Fitting the roll", _SCAN) as bar:
        for step in range(_SCAN):
            fit = _turned(setup, group, step * _STEP).fit(scan[-1].best.values if scan else start)
            scan.append(replace(fit, local=[]))
            bar.update()
        heights = np.array([fit.best.log_posterior for fit in scan])
        peaks = np.flatnonzero((heights >= np.roll(heights, 1)) & (heights >= np.roll(heights, -1)))
        setup, maxima = replace(setup, more={"turn": _TURN}), []
        # All segments of the group take the first one's turn, and the others none.
        places, slot = setup.layout.places.copy(), setup.layout.model.more["turn"].index
        places[:, slot] = np.where(np.isin(range(len(places)), group), places[group[0], slot], -1)
        name = f"turn[{setup.labels[group[0]]}]"
        for peak in peaks[np.argsort(-heights[peaks])[:2]]:
            turned = _turned(setup, group, peak * _STEP)
            fit = turned.fit(scan[peak].best.values, setup.layout._replace(places=places))
            maxima.append(
                (
                    fit.best.log_posterior,
                    peak * _STEP + fit.best.values[name],
                    fit.best.errors[name],
                )
            )
    (height, angle, error), *others = sorted(maxima, reverse=True)
    lead = 2 * (height - (others[0][0] if others else heights.min()))
    best = f"the best roll, {math.degrees(angle % math.tau):.0f} degrees, leads the next by only"
    if lead < _HOPELESS:
        raise InputError(
            f"the source is too faint to fix the roll ({best} {lead:.1f} in Cash): give "
            "--roll, or use --psf symmetric"
        )
    if lead < _CLEAR:
        warn(f"{best} {lead:.1f} in Cash: give --roll if you can")
    return angle, min(error, math.pi)
