"""The roll of each segment: from its files, or else from the Sun, the footprint and the PSF."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.framing import frame_observation
from jaxleak.field.instruments import is_circular
from jaxleak.field.opening import FROM_SUN, QUARTER, RollClues, at_angle
from jaxleak.field.options import FieldOptions
from jaxleak.field.setup import MAX_BLUR, Setup
from jaxleak.infer.formula import Parameter
from jaxleak.infer.map_fit import MapFit
from jaxleak.io.events.observation import Observation
from jaxleak.io.mission import CLOCKING, warn
from jaxleak.io.psfs.resolve import resolve_psf
from jaxleak.model.sky import Image
from jaxleak.progress import stage

_SCAN = 24  # angles tried round the circle, which is several to each lobe of the PSFs
_STEP = math.tau / _SCAN
_TURN = Parameter(0.0, -_STEP, _STEP, per_segment=True)
_CLEAR, _HOPELESS = 16.0, 4.0  # leads in Cash over another roll: 4σ, and 2σ


class _Angle(NamedTuple):
    """The spacecraft's position angle, and where it comes from; or None, and why it is unknown."""

    value: float | None
    error: float | None
    origin: str


def with_rolls(setup: Setup) -> tuple[Setup, tuple[float | None, ...]]:
    """`setup` with every roll that its PSFs need; and the errors of those that were inferred.

    Where the events cannot tell the roll, the symmetric PSF stands in, with a warning.
    """
    maps = setup.frame.wide
    # The detectors of one pointing share the spacecraft's angle: one alone may be too faint.
    keys = list(zip(maps.obs_id or [None] * len(maps), maps.du, strict=True))
    groups: dict[object, list[int]] = {}
    for n, one in enumerate(setup.instruments):
        unchecked = maps.roll[n] is None or (
            maps.segments and maps.segments[n].roll_origin == FROM_SUN
        )
        if unchecked and not is_circular(one.psf):
            groups.setdefault((keys[n][0], keys[:n].count(keys[n])), []).append(n)
    errors: dict[int, float | None] = {}
    for group in groups.values():
        angle = _find_angle(setup, group)
        if angle.value is None and setup.options.fit_roll:
            raise InputError(f"{angle.origin}: give --roll, or use --psf symmetric")
        if angle.value is None:
            warn(
                f"the roll is not known, and {angle.origin}. So the symmetric PSF is used, which "
                "changes fluxes by about a tenth, and leaves leakage in small regions: add the hk "
                "folder, or give --roll"
            )
        setup, errors = _settled(setup, group, angle), errors | dict.fromkeys(group, angle.error)
    return setup, tuple(map(errors.get, range(len(maps))))


def with_psf_rolls(observation: Observation) -> Observation:
    """An opened observation with the rolls that jobs find on its brightest point source."""
    if all(s.roll is not None and s.roll_origin != FROM_SUN for s in observation.segments):
        return observation
    frame = frame_observation(observation).with_padding()
    found = with_rolls(Setup.of(frame, FieldOptions()))[0].frame.observation
    assert found is not None
    return replace(observation, segments=found.segments)


def _find_angle(setup: Setup, group: list[int]) -> _Angle:
    frame, options = setup.frame, setup.options
    segments = [frame.wide.segments[n] for n in group if frame.wide.segments]
    if options.fit_roll:
        return _scanned(setup, group, RollClues())
    if any(one.effects.xpobssim for one in segments):
        return _Angle(None, None, "xpobssim draws a PSF that does not show it")
    clues = RollClues.of(segments) if segments else RollClues()
    agreed = _Angle(clues.agreed, clues.footprint_err, FROM_SUN)
    if clues.several:
        return _Angle(None, None, "it must have changed in a pause of several days")
    # An image that was made of the counts holds the PSF's shape already.
    if not frame.sources or (isinstance(frame.sources[0], Image) and not frame.named):
        return agreed if clues.agreed else _Angle(None, None, "no sharp source shows it")
    if clues.footprint is None:
        return _scanned(setup, group, clues)

    angles = (clues.agreed or clues.footprint) + QUARTER * np.arange(4)
    setup, fits = _fits(setup, group, angles)
    cash = np.array([-2 * fit.best.log_posterior for fit in fits])
    best, second = np.argsort(cash)[:2]
    lead = 0.0 if _is_wide(fits[best]) else cash[second] - cash[best]
    if clues.agreed:
        # A simulation agrees with the Sun by chance alone, and so is overruled sooner.
        needed = _CLEAR if segments[0].effects.flown else _HOPELESS
        if not lead or cash[0] - cash[best] < needed:
            confirmed = best == 0 and lead > _HOPELESS
            return agreed._replace(origin="sun, footprint and PSF") if confirmed else agreed
    found = _if_clear(_Angle(angles[best], clues.footprint_err, "footprint and PSF"), lead)
    return _against_sun(found, clues, segments[0].effects.flown)


def _scanned(setup: Setup, group: list[int], clues: RollClues) -> _Angle:
    """The angle from the PSF's shape alone. The two best maxima of a scan are fitted."""
    first = clues.sun or 0.0
    setup, scan = _fits(setup, group, first + _STEP * np.arange(_SCAN))
    heights = np.array([fit.best.log_posterior for fit in scan])
    if not setup.options.fit_roll and _is_wide(scan[heights.argmax()]):
        return _Angle(None, None, "the source is wider than its model, which hides it")
    peaks = np.flatnonzero((heights >= np.roll(heights, 1)) & (heights >= np.roll(heights, -1)))
    setup, maxima = replace(setup, more={"turn": _TURN}), []
    # All segments of the group take the first one's turn, and the others none.
    places, slot = setup.layout.places.copy(), setup.layout.model.more["turn"].index
    places[:, slot] = np.where(np.isin(range(len(places)), group), places[group[0], slot], -1)
    name = f"turn[{setup.labels[group[0]]}]"
    for peak in peaks[np.argsort(-heights[peaks])[:2]]:
        turned = _turned(setup, group, angle := first + peak * _STEP)
        best = turned.fit(scan[peak].best.values, setup.layout._replace(places=places)).best
        maxima.append((best.log_posterior, angle + best.values[name], best.errors[name]))
    (height, angle, error), *others = sorted(maxima, reverse=True)
    lead = 2 * (height - (others[0][0] if others else heights.min()))
    if clues.sun is not None and lead > _HOPELESS and 2 * (height - heights[0]) < _HOPELESS:
        return _Angle(clues.sun, min(error, clues.slack), "sun and PSF")
    found = _if_clear(_Angle(angle, min(error, math.pi), "PSF"), lead)
    segments = setup.frame.wide.segments
    return _against_sun(found, clues, bool(segments) and segments[group[0]].effects.flown)


def _if_clear(angle: _Angle, lead: float) -> _Angle:
    """`angle`, unless its `lead` in Cash over the next best is too small."""
    best = f"the best roll, {_degrees(angle.value)}, leads the next by only {lead:.1f} in Cash"
    if lead < _HOPELESS:
        return _Angle(None, None, f"the source is too faint to fix the roll, or too wide ({best})")
    if lead < _CLEAR:
        warn(f"{best}: give --roll if you can")
    return angle


def _against_sun(angle: _Angle, clues: RollClues, flown: bool) -> _Angle:
    """`angle`, with a warning if the spacecraft should have followed the Sun, and did not."""
    if flown and angle.value is not None and clues.sun is not None:
        if abs(math.remainder(angle.value - clues.sun, math.tau)) < clues.slack:
            return angle._replace(origin=f"sun and {angle.origin}")
        warn(
            f"the roll of {_degrees(angle.value)}, from the {angle.origin}, is used, though the "
            f"Sun's direction gives {_degrees(clues.sun)}: check it with the attitude files (hk)"
        )
    return angle


def _degrees(angle: float | None) -> str:
    return f"{math.degrees(angle or 0.0) % 360:.0f} degrees"


def _is_wide(fit: MapFit) -> bool:
    """Whether the source is wider than its model, so that its own shape may pass for the PSF's."""
    return any(
        value > max((MAX_BLUR / 2) ** 2, 3 * fit.best.errors[name])
        for name, value in fit.best.values.items()
        if name.startswith("blur_variance")
    )


def _fits(setup: Setup, group: list[int], angles: Iterable[float]) -> tuple[Setup, list[MapFit]]:
    """The fit at each of the spacecraft's `angles`, and the setup of the pixels that they share."""
    start, angles = setup.starts()[0], list(angles)
    setup, fits = setup.centred(start), list[MapFit]()
    with stage("Finding the roll", len(angles)) as bar:
        for angle in angles:
            fit = _turned(setup, group, angle).fit(fits[-1].best.values if fits else start)
            fits.append(replace(fit, local=[]))
            bar.update()
    return setup, fits


def _turned(setup: Setup, group: list[int], angle: float) -> Setup:
    """`setup` with the spacecraft at `angle` in the instruments of the segments `group`."""
    instruments = [
        replace(one, roll=float(angle - CLOCKING[du]) % math.tau) if n in group else one
        for n, (one, du) in enumerate(zip(setup.instruments, setup.frame.wide.du, strict=True))
    ]
    return replace(setup, instruments=instruments)


def _settled(setup: Setup, group: list[int], angle: _Angle) -> Setup:
    """`setup` with `angle` in the instruments, the maps, the observation and the provenance."""
    wide, observation, known = setup.frame.wide, setup.frame.observation, angle.value is not None
    instruments = list(_turned(setup, group, angle.value or 0.0).instruments)
    rolls, origin = list(wide.roll), angle.origin if known else None
    for n in group:
        rolls[n] = float(instruments[n].roll) if known else None  # type: ignore[arg-type]
        if not known:
            instruments[n] = replace(instruments[n], psf=resolve_psf("symmetric", wide.du[n]))
    new = {s: at_angle(s, angle.value, origin) for n, s in enumerate(wide.segments) if n in group}
    wide = replace(wide, roll=tuple(rolls), segments=tuple(new.get(s, s) for s in wide.segments))
    rows = [dict(row) for row in wide.provenance.get("segments", [])]
    if observation:
        segments = tuple(new.get(s, s) for s in observation.segments)
        observation = replace(observation, segments=segments)
        rows = observation.provenance()["segments"]
    elif len(rows) == len(rolls) and known:
        for n in group:
            rows[n] |= {"roll_deg": math.degrees(rolls[n] or 0.0), "roll_from": origin}
    wide = replace(wide, provenance=wide.provenance | {"segments": rows})
    frame = replace(setup.frame, wide=wide, observation=observation)
    return replace(setup, frame=frame, instruments=instruments)
