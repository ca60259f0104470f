"""Draw one detector's events: the source's, and those of each background."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.emission import Emission
from jaxleak.io.events.effects import Effects
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF
from jaxleak.model.stretch import Stretch
from jaxleak.photons.draw import Photons, trace
from jaxleak.photons.flight import (
    EventSpectrum,
    Flight,
    aspect_errors,
    stretch_factors,
    sunlit_times,
)

Columns = dict[str, np.ndarray]

_BATCH = 1_000_000
_LEAST_RECORDED = 0.01  # of the photons, below which the source counts as off the detector


@dataclass(frozen=True)
class BackgroundPart:
    """`counts` events in each detector, whose Q and U have the mean `modulation[du]`."""

    counts: int
    spectrum: EventSpectrum
    modulation: dict[int, np.ndarray]
    slope: float = 0.0
    sunlit: bool = False
    span: tuple[float, float] | None = None  # that of a flare


@dataclass(frozen=True)
class SimulatedDetector:
    """One detector, with the random numbers that are its own.

    Attributes:
        span: The first and the last time, or None if nothing depends on time.
        errors: The reconstruction errors and μ at given energies.
    """

    du: int
    psf: PSF
    flight: Flight
    offset: np.ndarray
    blur: float
    effects: Effects
    span: tuple[float, float] | None
    errors: Callable[[np.ndarray], LeakageParams]
    rng: np.random.Generator

    def observe(self, emission: Emission, spectrum: EventSpectrum, photons: int) -> list[Columns]:
        """The events that are left of so many photons."""
        sizes = np.diff([*range(0, photons, _BATCH), photons])
        return [self._batch(emission, spectrum, size) for size in sizes]

    def collect(self, emission: Emission, spectrum: EventSpectrum, counts: int) -> list[Columns]:
        """Just `counts` events, of however many photons that takes."""
        parts, drawn = self.observe(emission, spectrum, counts), counts
        while (missing := counts - count(parts)) > 0:
            share = (count(parts) + 1) / (drawn + 1)
            if share < _LEAST_RECORDED:
                raise InputError(
                    f"the source lies off DU{self.du}: bring the pointing nearer, or give a flux"
                )
            size = min(round(1.05 * missing / share) + 100, _BATCH)
            more = self._batch(emission, spectrum, size)
            parts.append({name: column[:missing] for name, column in more.items()})
            drawn += size
        return parts

    def background(self, part: BackgroundPart) -> Columns:
        energy = part.spectrum.draw(part.counts, self.rng)[1]
        if part.sunlit and self.span:
            time = sunlit_times(*self.span, part.counts, self.rng)
        elif part.span:
            time = self.rng.uniform(*part.span, part.counts)
        else:
            time = self._times(part.counts)
        photons = self.flight.background(
            energy, time, part.modulation[self.du], part.slope, self.rng
        )
        return _columns(photons, energy, time)

    def with_faults(self, columns: Columns, lost: np.ndarray, drift: float, rim: float) -> Columns:
        """The events with the rim's spurious modulation, and with the errors of the aspect."""
        place, time = columns["x"] + 1j * columns["y"], columns["time"]
        if rim:
            stokes = self.flight.with_rim(
                place, columns["q"] + 1j * columns["u"], time, rim, self.rng
            )
            columns = columns | {"q": stokes.real, "u": stokes.imag}
        if self.span and (len(lost) or drift):
            place = place + aspect_errors(time - self.span[0], lost, drift)
            columns = columns | {"x": place.real, "y": place.imag}
        return columns

    def _times(self, n: int) -> np.ndarray:
        return self.rng.uniform(*self.span, n) if self.span else np.zeros(n)

    def _batch(self, emission: Emission, spectrum: EventSpectrum, n: int) -> Columns:
        true, measured = spectrum.draw(n, self.rng)
        west, north, q, u = emission.draw(n, self.rng)
        west, north, time = west + self.offset[0], north + self.offset[1], self._times(n)
        theta = np.abs(west + 1j * north - self.flight.axis(time))
        stretch = None
        if strength := self.effects.stretch:
            stretch = partial(stretch_factors, Stretch.of_detector(self.du, strength), theta, true)
        photons = trace(
            self.psf,
            self.errors(true),
            true,
            self.rng,
            q=q,
            u=u,
            position=(west, north),
            roll=self.flight.roll,
            blur=self.blur,
            stretch=stretch,
            leakage=self.effects.leakage,
        )
        kept = self.flight.records(photons, theta, time, self.rng)
        columns = _columns(photons, measured, time)
        return {name: column[kept] for name, column in columns.items()}


def _columns(photons: Photons, measured: np.ndarray, time: np.ndarray) -> Columns:
    columns = {name: getattr(photons, name) for name in "xyqu"}
    return columns | {"energy": measured, "true": photons.energy, "time": time}


def count(parts: list[Columns]) -> int:
    return sum(len(part["x"]) for part in parts)


def pulse_phases(n: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Phases of density 1 + f cos 2πφ; a rejected one takes the place half a turn on."""
    phase = rng.random(n)
    return (phase + 0.5 * (2 * rng.random(n) > 1 + fraction * np.cos(2 * np.pi * phase))) % 1
