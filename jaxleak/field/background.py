"""A background that is measured in a region of its own, less what the sources scatter there."""

import math
from dataclasses import replace

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.fitted import Field
from jaxleak.field.framing import Frame
from jaxleak.field.grids import positive_number
from jaxleak.field.options import BackgroundLike
from jaxleak.infer.components import BACKGROUND_SPREAD
from jaxleak.io.maps.binning import bin_events, with_own_noise
from jaxleak.io.mission import warn
from jaxleak.io.regions.region import Region, as_region
from jaxleak.model.expected import mueller_maps
from jaxleak.model.grid import Grid

_REACH = 640.0  # arcsec from the centre of the map, beyond which a region's events are not used
_STEP = 32  # pixels; the region's map grows in steps, so that runs share their compiled model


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


def measured_background(field: Field, region: Region) -> dict[str, tuple[float, float]]:
    """The background's parameters and their errors, from `region` less the sources of `field`."""
    frame = field.setup.frame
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
    maps = with_own_noise(maps)
    if len(maps) < len(segments):
        raise InputError(f"the background {region.name} is too far from the source: move it nearer")

    assert maps.coverage is not None
    found, scattered, values = {}, 0.0, field.best.values
    for s, (label, cover) in enumerate(zip(field.setup.labels, maps.coverage, strict=True)):
        counts, stokes, shift = maps.counts[s].sum(), maps.stokes[s].sum((1, 2)), field.shifts[s]
        own = counts
        for n, source in enumerate(field.sources):
            one, moved = field.instrument_of(s, n), np.multiply(shift, sky.pixel)
            one = replace(one, offset=one.offset + moved, pointing=one.pointing + moved)
            mueller = np.sum(np.asarray(mueller_maps(one, source, sky.grid)) * cover, (2, 3))
            sums = field.fluxes[s, n] * mueller @ [1, values[f"{n}.q"], values[f"{n}.u"]]
            stokes -= sums
            own -= sums[0] / np.average(one.params.i_weight, weights=one.params.weight)  # type: ignore[arg-type]
        scattered, own = scattered + counts - own, max(own, 0.0)
        on_map = field.maps.exposure[s].sum() / cover.sum()
        found[f"background.counts[{label}]"] = own * on_map, math.sqrt(counts) * on_map
        found[f"background.slope[{label}]"] = 0.0, 0.0
        # Q and U of the region, combined with the prior on the background's polarization.
        full, noise = (
            own * np.average(maps.qu_weight[s], weights=maps.spectrum[s]),
            2 * maps.w2[s].sum(),
        )
        variance = field.polarized_background / (full**2 / noise + BACKGROUND_SPREAD**-2)
        for name, total in zip("qu", stokes[1:], strict=True):
            found[f"background.{name}[{label}]"] = variance * full * total / noise, variance**0.5
    if (share := scattered / maps.counts.sum()) > 0.5:
        warn(
            f"the source itself gives {min(share, 1):.0%} of the counts in the background region, "
            "so the background is only as good as the PSF's wings: move the region further out"
        )
    return found
