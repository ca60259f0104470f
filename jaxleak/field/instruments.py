"""From what the files say of a segment to the model's `Instrument`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxleak.field.options import StretchLike
from jaxleak.io.events.exposure import dither, mean_vignetting, pointing
from jaxleak.io.events.segment import Segment
from jaxleak.io.mission import warn
from jaxleak.io.sky import Center, as_arcsec_pair, to_offsets
from jaxleak.model.detector import (
    DITHER,
    built_in_vignetting,
)
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import DISTANCES, DITHER_RMS, Instrument
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF, CompactPSF
from jaxleak.model.sky import Image, Source
from jaxleak.model.stretch import Stretch

_NEAR_AXIS = 90.0  # arcsec, within which the sky PSFs hold as they are
_USUAL_ENERGY = (2.5, 3.6)  # keV: likewise, for the mean of a spectrum
_FEWEST = 20_000  # counts of the sources, below which the strength stays open
_COMPACT = 60.0  # arcsec rms: the wings of a wider source's PSF lie under the source itself


def segment_instrument(
    segment: Segment | None,
    psf: PSF,
    params: LeakageParams,
    energy: Float[np.ndarray, " nodes"],
    center: Center,
    *,
    model: str,
    leakage: bool = True,
) -> Instrument:
    """The instrument on a map round `center`, at the segment's roll, with no offset or stretch.

    `params` has its nodes at `energy`. Binned maps have no `segment`, and so no vignetting.
    """
    instrument = Instrument(
        psf,
        params,
        offset=np.zeros(2),
        pointing=np.zeros(2),
        energy=energy,
        leakage=float(leakage),
        model=model,
    )
    if segment is None:
        return instrument
    table = mean_vignetting(segment)
    return replace(
        instrument,
        roll=float(segment.roll or 0.0),
        pointing=np.array(to_offsets(*pointing(segment), center), float),
        dither=dither(segment) * DITHER_RMS,
        vignetting=None if table is None else table(DISTANCES[:, None], energy),
        leakage=float(leakage and segment.effects.leakage),
    )


def pointed(
    instrument: Instrument, pointing: tuple[float, float] | None, energy: np.ndarray
) -> Instrument:
    """`instrument` with the usual dither; and about a given `pointing`, with its vignetting."""
    instrument = replace(instrument, energy=energy, dither=DITHER * DITHER_RMS)
    if pointing is None:
        return instrument
    vignetting = built_in_vignetting()(np.hypot(DISTANCES, instrument.dither)[:, None], energy)
    return replace(
        instrument, pointing=np.array(as_arcsec_pair(pointing, "pointing")), vignetting=vignetting
    )


def with_stretch(instrument: Instrument, du: int, strength: float) -> Instrument:
    """`instrument` with detector `du`'s stretch. At zero it has none, which is faster."""
    return replace(
        instrument, stretch=Stretch.of_detector(du, float(strength)) if strength else None
    )


def stated_stretch(segment: Segment | None, asked: StretchLike) -> float | None:
    """The strength that the user or the file gives, or None if the counts are to tell."""
    if asked is None:
        return 0.0 if segment is None else segment.effects.stretch
    return None if isinstance(asked, str) else float(asked)


def _extent(source: Source, pixel: float) -> tuple[np.ndarray, float]:
    """A source's centroid (west, north), and its rms radius."""
    if not isinstance(source, Image):
        return np.asarray(source.position, float), 0.0
    image = np.asarray(source.intensity)
    grid, flux = Grid(image.shape, pixel), image.sum()
    profiles = (grid.x, image.sum(0) / flux), (grid.y, image.sum(1) / flux)
    centroid = np.array([axis @ share for axis, share in profiles])
    square = sum(axis**2 @ share for axis, share in profiles) - centroid @ centroid
    return centroid, float(np.sqrt(max(square, 0.0)))


def with_zones(sources: Sequence[Source], pixel: float) -> list[Source]:
    """The sources, with the stretch free to change across a wide image."""
    return [
        replace(one, zones=2)
        if isinstance(one, Image) and _extent(one, pixel)[1] > _COMPACT
        else one
        for one in sources
    ]


def stretch_could_matter(
    instrument: Instrument, source: Source, counts: float, pixel: float
) -> bool:
    """Whether a source could show the stretch, by its counts, place, spectrum and size."""
    place, radius = _extent(source, pixel)
    distance = np.hypot(*(place + instrument.offset - instrument.pointing))
    energy = np.average(np.asarray(instrument.energy), weights=np.asarray(instrument.params.weight))
    usual = distance < _NEAR_AXIS and _USUAL_ENERGY[0] < energy < _USUAL_ENERGY[1]
    return counts > _FEWEST and radius < _COMPACT and not usual


def is_circular(psf: PSF) -> bool:
    """Whether `psf` is the same at every roll."""
    if not isinstance(psf, CompactPSF):
        return False
    _, x, y, major, minor, _ = np.asarray(psf.gaussians).T
    return not (x.any() or y.any() or (major != minor).any())


def check_leakage(segments: Sequence[Segment], leakage: bool) -> None:
    """Warn if leakage is about to be removed from events that most likely hold none."""
    if leakage and any(segment.effects.xpobssim for segment in segments):
        warn(
            "these events come from xpobssim, which simulates no leakage, so removing it paints "
            "false polarization: unless you have added leakage, use --no-leakage --psf symmetric"
        )
