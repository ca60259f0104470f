"""A background that is measured in a region of its own, less what the sources scatter there."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.field.framing import Frame
from jaxleak.field.grids import positive_number
from jaxleak.field.options import BackgroundLike
from jaxleak.io.maps.binning import bin_events
from jaxleak.io.mission import warn
from jaxleak.io.regions.region import Region, as_region
from jaxleak.model.expected import mueller_maps
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Source

_REACH = 640.0  # arcsec from the centre of the map, beyond which a region's events are not used
_STEP = 32  # pixels; the region's map grows in steps, so that runs share their compiled model


class RegionSums(NamedTuple):
    """What the region holds in one segment.

    Attributes:
        area: Its exposure, in pixels of the map.
        weights: An event's mean weight in I, and in Q and U.
        mueller: What each source of unit flux adds to `stokes`, by its (1, q, u).
        scattered: The counts that each adds.
    """

    counts: float
    stokes: Float[np.ndarray, " 3"]
    w2: float
    area: float
    weights: Float[np.ndarray, " 2"]
    mueller: Float[np.ndarray, "sources 3 3"]
    scattered: Float[np.ndarray, " sources"]

    def level(self, flux: Float[np.ndarray, " sources"]) -> tuple[float, float]:
        """The background's counts per pixel at full exposure, and their error."""
        own = max(self.counts - float(flux @ self.scattered), 0.0)
        return own / self.area, math.sqrt(self.counts) / self.area


def background_region(background: BackgroundLike, frame: Frame) -> Region | None:
    """The region that a job's keyword `background` names, if it names one."""
    if background is None or (isinstance(background, str) and background == "unpolarized"):
        return None
    if frame.observation is None:
        raise InputError("binned maps cannot have a background region: give the event files")
    if not isinstance(background, tuple | list | np.ndarray):
        return as_region(background)
    if len(background) != 2:
        raise InputError(
            f"cannot use {background!r:.60} as background: give two radii, or a region"
        )
    inner, outer = (positive_number("a radius of the background", r) for r in background)
    return Region.annulus(*frame.reference, inner, outer)


def region_sums(
    frame: Frame, region: Region, instruments: Sequence[Instrument], sources: Sequence[Source]
) -> list[RegionSums]:
    """Each segment's sums. `instruments` are on the frame's own grid, at their fitted offsets."""
    assert frame.observation is not None
    segments = frame.wide.segments
    inside = replace(frame.observation, segments=segments).select(region=region)
    reach = 0.0
    for segment in segments:
        events = replace(inside, part=(0, 1)).events(segment, frame.sky.center)
        if not len(events):
            raise inside.no_events(f" in DU{segment.du}'s background region")
        reach = max(reach, np.abs([events.x, events.y]).max() + 4 * frame.sky.pixel)
    side = _STEP * math.ceil(2 * min(reach, _REACH) / frame.sky.pixel / _STEP)
    sky = replace(frame.sky, grid=Grid((side, side), frame.sky.pixel))
    maps = bin_events(inside, sky, band=frame.wide.band, weights=frame.wide.weights)
    if len(maps) < len(segments):
        raise InputError(f"the background {region.name} is too far from the source: move it nearer")

    assert maps.coverage is not None
    found = []
    for index, instrument in enumerate(instruments):
        cover, spectrum = maps.coverage[index], maps.spectrum[index]
        matrices = [mueller_maps(instrument, source, sky.grid) for source in sources]
        mueller = np.asarray(_inside(matrices, cover), float)
        source_weight = np.average(instrument.params.i_weight, weights=instrument.params.weight)  # type: ignore[arg-type]
        weights = [np.average(w[index], weights=spectrum) for w in (maps.i_weight, maps.qu_weight)]
        found.append(
            RegionSums(
                counts=maps.counts[index].sum(),
                stokes=maps.stokes[index].sum((1, 2)),
                w2=maps.w2[index].sum(),
                area=cover.sum(),
                weights=np.array(weights),
                mueller=mueller,
                scattered=mueller[:, 0, 0] / source_weight,
            )
        )
    return found


def check_region(sums: Sequence[RegionSums], fluxes: Sequence[np.ndarray]) -> None:
    """Warn if the background rests mostly on the model of the PSF's wings."""
    scattered = sum(flux @ one.scattered for one, flux in zip(sums, fluxes, strict=True))
    if (share := scattered / sum(one.counts for one in sums)) > 0.5:
        warn(
            f"the source itself gives {min(share, 1):.0%} of the counts in the background region, "
            "so the background is only as good as the PSF's wings: move the region further out"
        )


@jax.jit
def _inside(matrices: list[Array], cover: Array) -> Float[Array, "sources 3 3"]:
    return jnp.sum(jnp.stack(matrices) * cover, axis=(-2, -1))
