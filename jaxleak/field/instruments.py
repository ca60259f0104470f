"""From what the files say of a segment to the model's `Instrument`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxleak.field.options import StretchLike
from jaxleak.io.events.exposure import dither, mean_vignetting, pointing
from jaxleak.io.events.segment import Segment
from jaxleak.io.mission import warn
from jaxleak.io.sky import Center, to_offsets
from jaxleak.model.instrument import DISTANCES, DITHER_RMS, Instrument
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF
from jaxleak.model.stretch import Stretch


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


def check_leakage(segments: Sequence[Segment], leakage: bool) -> None:
    """Warn if leakage is about to be removed from events that most likely hold none."""
    if leakage and any(segment.effects.xpobssim for segment in segments):
        warn(
            "these events come from xpobssim, which simulates no leakage, so removing it paints "
            "false polarization: unless you have added leakage, use --no-leakage --psf symmetric"
        )
