"""What befalls each photon in orbit: dither, vignetting, the detector's edge, its resolution."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxleak.model.detector import (
    HALF_SIDES,
    built_in_rmf,
    built_in_vignetting,
    dither_path,
    gray_transmission,
)
from jaxleak.model.params import CHANNEL, channel_energies, effective_area
from jaxleak.model.stretch import Stretch
from jaxleak.photons.draw import Photons, draw_angles, draw_index

FIELD = 390.0
"""Half side in arcsec of the square that a background fills, if the detector has no edge."""
BACKGROUND_RATE = 1.15e-3
"""That of flight, in counts/s/arcmin² in one detector, from 2 to 8 keV."""
_BACKGROUND_INDEX = 1.92  # of its counts: 44, 22, 22 and 12% lie between 2, 3, 4, 6 and 8 keV
_ORBIT, _SHADOW = 5790.0, 2100.0  # seconds
_RIM_DEPTH = 60.0  # arcsec, in which the spurious modulation falls by e
_BATCH = 1 << 14
_stretch_factor = jax.jit(Stretch.factor)
_ERG = 1.602177e-9  # per keV


@dataclass(frozen=True)
class EventSpectrum:
    """Counts per second in the channels of a band, from a flux of 1 erg/cm²/s in that band.

    Attributes:
        true: The photons' energies in keV.
        measured: The energies at which they are recorded.
        rate: One for each pair of `true` and `measured`.
    """

    true: np.ndarray
    measured: np.ndarray
    rate: np.ndarray

    @classmethod
    def power_law(
        cls, index: float, band: tuple[float, float], rmf: bool = False, gray_filter: bool = False
    ) -> "EventSpectrum":
        """Photons ∝ E^(−index) through the built-in responses, on axis."""
        channels = channel_energies(band)
        true = built_in_rmf().energy if rmf else channels
        rate = effective_area(true) * true**-index / (_ERG * np.sum(channels ** (1 - index)))
        if gray_filter:
            rate = rate * gray_transmission(true)
        if not rmf:
            return cls(true, true, rate)
        rate = rate[:, None] * built_in_rmf().matrix[:, (channels / CHANNEL).astype(int)]
        return cls(*(part.ravel() for part in np.broadcast_arrays(true[:, None], channels, rate)))

    def draw(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """True and measured energies of `n` photons."""
        index = draw_index(self.rate, n, rng)
        return self.true[index], self.measured[index]


def background_shares(band: tuple[float, float]) -> np.ndarray:
    """The background of flight in each channel of `band`, for one count from 2 to 8 keV."""
    shares = np.maximum(channel_energies(band), 1.0) ** -_BACKGROUND_INDEX
    return shares / np.sum(channel_energies((2.0, 8.0)) ** -_BACKGROUND_INDEX)


@dataclass(frozen=True)
class Flight:
    """One detector in orbit. Positions are west + i north, in arcsec.

    Attributes:
        roll: In radians.
        pointing: The middle of the dither.
        dither: Its amplitude.
        edge: Whether photons beyond the fiducial rectangle are lost.
        vignetting: Whether the mirror loses photons off axis.
    """

    roll: float
    pointing: complex
    dither: float
    edge: bool
    vignetting: bool

    def axis(self, time: np.ndarray) -> np.ndarray:
        return self.pointing + self.dither * dither_path(time)

    def records(
        self, photons: Photons, theta: np.ndarray, time: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Which photons, from `theta` arcsec off axis, pass the mirror and hit the detector."""
        kept = np.ones(len(time), bool)
        if self.vignetting:
            kept &= rng.random(len(time)) < built_in_vignetting()(theta, photons.energy)
        if self.edge:
            place = (photons.x + 1j * photons.y - self.axis(time)) * np.exp(-1j * self.roll)
            kept &= (np.abs(place.real) < HALF_SIDES[0]) & (np.abs(place.imag) < HALF_SIDES[1])
        return kept

    def background(
        self,
        energy: np.ndarray,
        time: np.ndarray,
        modulation: np.ndarray,
        slope: float,
        rng: np.random.Generator,
    ) -> Photons:
        """Events that arise in the detector, with a density ∝ 1 + `slope` r / its half side.

        `modulation` is the mean of their Q and U.
        """
        n, half = len(energy), np.array(HALF_SIDES if self.edge else (FIELD, FIELD))[:, None]
        place, todo = np.empty((2, n)), np.arange(n)
        highest = max(1, 1 + slope * np.hypot(*half).item() / HALF_SIDES[0])
        while todo.size:
            place[:, todo] = rng.uniform(-half, half, (2, todo.size))
            density = 1 + slope * np.hypot(*place[:, todo]) / HALF_SIDES[0]
            todo = todo[highest * rng.random(todo.size) > density] if slope else todo[:0]
        sky = place[0] + 1j * place[1]
        if self.edge:
            sky = sky * np.exp(1j * self.roll) + self.axis(time)
        if modulation.any():
            psi = draw_angles(np.full(n, modulation[0]), np.full(n, modulation[1]), rng)
        else:
            psi = rng.uniform(0, np.pi, n)
        return Photons(sky.real, sky.imag, energy, psi)

    def with_rim(
        self,
        place: np.ndarray,
        stokes: np.ndarray,
        time: np.ndarray,
        rim: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The events' Q + iU, with a spurious modulation added to their angles and subtracted.

        It lies along the nearest side. Its mean of cos 2ψ is `rim` there, and falls inwards.
        """
        own = (place - self.axis(time)) * np.exp(-1j * self.roll)
        across, along = HALF_SIDES[0] - np.abs(own.real), HALF_SIDES[1] - np.abs(own.imag)
        spurious = rim * np.exp(-np.minimum(across, along).clip(0) / _RIM_DEPTH + 2j * self.roll)
        spurious *= np.where(across < along, 1, -1)
        # A track that lies across the spurious direction may be turned by a right angle.
        turned = rng.random(len(time)) < -np.real(stokes * spurious.conj())
        return np.where(turned, -stokes, stokes) - 2 * spurious


def aspect_errors(seconds: np.ndarray, lost: np.ndarray, drift: float) -> np.ndarray:
    """How far the recorded places are from the true ones, `seconds` after the start.

    Each row of `lost` is (start, stop, west, north): the image moves there in the first quarter of
    that time, stays, and jumps back. It also circles once an orbit, by `drift` rms on each axis.
    """
    error = drift * np.sqrt(2) * np.exp(2j * np.pi * seconds / _ORBIT)
    for start, stop, west, north in lost:
        gone = np.clip(4 * (seconds - start) / (stop - start), 0, 1) * (seconds < stop)
        error += gone * (west + 1j * north)
    return error


def stretch_factors(
    stretch: Stretch, theta: np.ndarray, energy: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Each photon's factor on its offset, in batches of one size, which are compiled once."""
    columns = np.pad([radius, theta, energy], ((0, 0), (0, -len(radius) % _BATCH)))
    batches = columns.reshape(3, -1, _BATCH).swapaxes(0, 1)
    return np.concatenate([_stretch_factor(stretch, *batch) for batch in batches])[: len(radius)]


def background_area(edge: bool) -> float:
    """The arcmin² over which a background is drawn."""
    return 4 * (HALF_SIDES[0] * HALF_SIDES[1] if edge else FIELD**2) / 3600


def eclipses(start: float, stop: float) -> np.ndarray:
    """Times in the Earth's shadow, shape (n, 2), from before `start` until after `stop`."""
    sunrise = np.arange(start, stop + 2 * _ORBIT, _ORBIT)
    return np.column_stack([sunrise - _SHADOW, sunrise])


def sunlit_times(start: float, stop: float, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` times at random, outside the `eclipses`."""
    day, (orbits, rest) = _ORBIT - _SHADOW, divmod(stop - start, _ORBIT)
    orbit, phase = np.divmod(rng.uniform(0, orbits * day + min(rest, day), n), day)
    return start + orbit * _ORBIT + phase
