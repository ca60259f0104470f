"""Whether the columns Q and U are still 2 cos 2ψ and 2 sin 2ψ, with ψ from north through east.

Tools turn, shuffle and rescale them, and record nothing. Round a point source the leakage tells:
it is radial, and about as strong as the counts imply.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxleak.io.events.columns import Events
from jaxleak.io.events.lists import EventFile
from jaxleak.io.events.segment import Segment
from jaxleak.io.mission import warn
from jaxleak.io.sky import Center, as_center, to_sky
from jaxleak.model.params import CHANNEL, reconstruction_errors

_WIDTH = 12.0  # arcsec, of the Gaussian window round the peak
_LEAST_CORE = {1: 0.53, 2: 0.44, 3: 0.44}  # of a point's counts within 60 arcsec, those within 15
_MOST_ROWS = 500_000
_CURE = "give the original file, and --align for aligned sums"


class LeakagePattern(NamedTuple):
    """The radial pattern in Q + iU, in units of the leakage that the counts imply.

    It is 0.7 to 1.1 in a good file. To add an angle to every ψ turns it by twice that angle.
    """

    value: complex
    error: float

    def fault(self) -> str | None:
        if abs(self.value.imag) > max(5 * self.error, 0.3) or self.value.real < -5 * self.error:
            turn = np.angle(self.value, deg=True) / 2
            return f"has its leakage turned by {turn:.0f} deg, as if Q and U were in another frame"
        if self.value.real < min(0.35, 0.85 - 4 * self.error):
            return (
                "lacks the radial leakage that IXPE gives, as if Q and U were turned "
                "(xpstokesalign), mirrored, shuffled or simulated without it"
            )
        return None


def find_peak(file: EventFile) -> Center | None:
    """The brightest place from 2 to 8 keV, if the file has the events to tell."""
    middle = file.position("PNT")
    events = _sample(file, middle)
    place = (events.x + 1j * events.y)[_in_band(events) & (np.hypot(events.x, events.y) < 900)]
    if place.size < 30:
        return None
    cells, counts = np.unique(np.round(place / _WIDTH), return_counts=True)
    peak = _WIDTH * cells[counts.argmax()]
    place = place[abs(place - peak) < 6 * _WIDTH][:4000]
    for _ in range(8):
        peak = np.average(place, weights=np.exp(-(abs(place - peak) ** 2) / (2 * _WIDTH**2)))
    return as_center(to_sky(peak.real, peak.imag, middle))


def leakage_pattern(file: EventFile, recon: str, thorough: bool = True) -> LeakagePattern | None:
    """That of the peak, if it is a point source with its wings.

    Unless it is to be `thorough`, the file is not read where its sample looks right.
    """
    if not (peak := find_peak(file)):
        return None
    sample = _sample(file, peak)
    radius = np.hypot(sample.x, sample.y)[_in_band(sample)]
    core, _, wing = rings = np.histogram(radius, [0, 15, 45, 60])[0]
    if core < _LEAST_CORE[file.du] * rings.sum() or wing < max(0.01 * rings.sum(), 5):
        return None
    seen, variance, implied = _sums(sample, recon)
    if thorough or not (seen.real > 0.55 * implied.real > abs(seen.imag)):
        chunks = file.chunks(peak, 0, min(file.rows, _MOST_ROWS))
        seen, variance, implied = sum((_sums(events, recon) for events in chunks), np.zeros(3))
    if not implied.real > 0:
        return None
    return LeakagePattern(complex(seen / implied), float(np.sqrt(variance.real) / implied.real))


def _sample(file: EventFile, center: Center) -> Events:
    rows, (x, y) = file.survey.sample, file.sampled_offsets(center).T
    return Events(x, y, (rows["PI"] + 0.5) * CHANNEL, rows["Q"], rows["U"], np.zeros_like(x))


def _in_band(events: Events) -> np.ndarray:
    return (events.energy > 2) & (events.energy < 8)


def _sums(events: Events, recon: str) -> np.ndarray:
    """Σ e^(2iψ) w² g, its variance and its expectation, for w = north − i east and a Gaussian g.

    To second order, leakage is (σ∥² − σ⊥²)/8 times (∂north + i ∂east)² of the counts. In a sum
    over the events those derivatives can be moved onto the weight, so no PSF is needed.
    """
    events = events[_in_band(events) & (events.x**2 + events.y**2 < (5 * _WIDTH) ** 2)]
    t = (events.x**2 + events.y**2) / (2 * _WIDTH**2)
    seen = (events.q + 1j * events.u) / 2 * (events.y + 1j * events.x) ** 2 * np.exp(-t)
    along, across, _ = reconstruction_errors(events.energy, recon)
    implied = (along**2 - across**2) / 2 * (2 - 4 * t + t**2) * np.exp(-t)
    return np.array([seen.sum(), np.vdot(seen, seen) / 2, implied.sum()])


def check_stokes(segments: Sequence[Segment]) -> None:
    """Warn if a file's name, its other columns or its leakage show that Q and U were changed."""
    patterns: dict[str, LeakagePattern] = {}
    for segment in {segment.source: segment for segment in segments}.values():
        file, effects = segment.source, segment.effects
        if not isinstance(file, EventFile):
            continue
        if fault := next(filter(None, map(_column_fault, file.members)), None):
            warn(fault)
            continue
        leaks = effects.leakage and not effects.xpobssim
        if leaks and (pattern := leakage_pattern(file, segment.recon, thorough=False)):
            patterns[file.path.name] = pattern
    if len(patterns) > 1 and not any(pattern.fault() for pattern in patterns.values()):
        values, errors = np.array(list(patterns.values())).T
        weights = errors.real**-2
        together = LeakagePattern(np.average(values, weights=weights), weights.sum() ** -0.5)
        patterns = {f"{next(iter(patterns))} and the other files": together}
    for name, pattern in patterns.items():
        if fault := pattern.fault():
            warn(f"the point source in {name} {fault}: {_CURE}")


def _column_fault(file: EventFile) -> str | None:
    sample, name = file.survey.sample, file.path.name
    stokes = (sample["Q"] + 1j * sample["U"]) / 2
    if stokes.size > 10 and np.percentile(abs(abs(stokes) - 0.5), 90) < 0.1:
        return f"Q and U of {name} are cos 2ψ and sin 2ψ, half the usual: double them"
    if stokes.size > 10 and np.percentile(abs(stokes), 10) > 1.4:
        return f"Q and U of {name} are too large, as if divided by μ: give the original file"
    weight = sample.get("W_MOM", np.ones(stokes.size))
    follows = (abs(abs(stokes) - weight) < 0.1 * weight)[weight < 0.8]
    if follows.size > 30 and follows.mean() > 0.8:
        return f"Q and U of {name} are multiplied by W_MOM: give the original, and --weights w_mom"
    # Simulated files keep the angle itself.
    turned = "PHI" in sample and np.mean(abs(stokes - np.exp(2j * sample["PHI"])) > 0.5) > 0.3
    if turned or re.search("_stokes(align|shuffle|random)", name):
        return (
            f"Q and U of {name} were turned or shuffled, as by xpstokesalign, so its leakage is "
            f"not the model's: {_CURE}"
        )
    return None
