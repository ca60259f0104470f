"""The event sums inside an aperture, channel by channel, less those of a background region."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxleak.errors import InputError
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import CHANNELS, ENERGIES
from jaxleak.io.events.observation import Observation, Segment
from jaxleak.io.mission import warn
from jaxleak.io.regions.region import Region
from jaxleak.io.sky import Center, as_center, to_sky
from jaxleak.model.grid import Grid

_FIELD = Grid((400, 400), 4.0)  # a little wider than IXPE's sky pixels
_EDGE_SAMPLES = 8
_WEIGHTS = ("none", "mu", "w_mom")


@dataclass(frozen=True, eq=False)
class Sums:
    """One segment's sums. The last axis of each array runs over the PI channels.

    Attributes:
        share: The aperture's exposed area over the background's, or zero.
        counts: Events in the aperture.
        net: The same, less the background.
        weight: An event's weight in I. That in Q and U is `weight / mu`.
        stokes: The weighted sums I, Q and U, less the background.
        covariance: Theirs, from the events themselves.
    """

    aperture: Region
    background: Region | None
    share: float
    counts: Float[np.ndarray, " channel"]
    net: Float[np.ndarray, " channel"]
    mu: Float[np.ndarray, " channel"]
    weight: Float[np.ndarray, " channel"]
    stokes: Float[np.ndarray, "3 channel"]
    covariance: Float[np.ndarray, "3 3 channel"]


def weight_choice(weights: Any) -> str:
    name = "none" if weights is None else str(weights).lower()
    if name not in _WEIGHTS:
        raise InputError(f"an aperture cannot take the weights {weights!r:.40}: give mu or w_mom")
    return name


def exposed(
    observation: Observation, segment: Segment, regions: list[Region]
) -> tuple[Float[np.ndarray, "ny nx"], tuple[np.ndarray, np.ndarray]]:
    """The exposure inside all `regions`, in pixels over the whole field; and their (ra, dec)."""
    for region in regions:
        observation = observation.select(region=region)

    def exposure(west: np.ndarray, north: np.ndarray) -> np.ndarray:
        place = to_sky(west, north, segment.source.frame.center)
        return observation.exposure(segment, *place, vignetting=False)

    x, y = _FIELD.coordinates()
    image = exposure(x, y)
    edge = ndimage.maximum_filter(image > 0, 3) != ndimage.minimum_filter(image > 0, 3)
    steps = Grid((_EDGE_SAMPLES,) * 2, _FIELD.pixel / _EDGE_SAMPLES).coordinates()
    west, north = (at[edge, None] + step.ravel() for at, step in zip((x, y), steps, strict=True))
    image[edge] = exposure(west, north).mean(1)
    return image, (x, y)


def covered(observation: Observation, region: Region) -> Center:
    """The centroid of the exposed part of `region`."""
    for segment in observation.segments:
        image, offsets = exposed(observation, segment, [region])
        if image.any():
            west, north = (np.average(axis, weights=image) for axis in offsets)
            return as_center(to_sky(west, north, segment.source.frame.center))
    raise InputError(f"the region {region.name} misses the field: check its position and frame")


def aperture_sums(
    observation: Observation,
    segment: Segment,
    aperture: Region,
    background: Region | None,
    weights: str,
    acceptance: bool,
) -> Sums:
    if weights == "w_mom":
        if weights not in segment.columns:
            raise InputError(f"{segment.source.name} has no W_MOM column: choose other weights")
        warn("W_MOM favours long tracks, for which the leakage has not been calibrated")
    share = 0.0 if background is None else _area_ratio(observation, segment, aperture, background)
    frame = segment.source.frame
    regions = [region.in_frame(frame) for region in (aperture, background) if region]
    counts, modulated = np.zeros((2, 2, CHANNELS))
    first, second = np.zeros((2, 3, CHANNELS)), np.zeros((2, 3, 3, CHANNELS))
    own_mu = segment.recon == "nn" and "w_nn" in segment.columns
    for chunk in observation.chunks(segment, frame.center):
        for index, region in enumerate(regions):
            events = chunk[region.contains_offsets(chunk.x, chunk.y, frame.center)]
            own = events.w_mom if weights == "w_mom" else np.ones(len(events))
            terms = own * np.array([np.ones(len(events)), events.q, events.u])
            channel = events.channel
            counts[index] += np.bincount(channel, minlength=CHANNELS)
            first[index] += _by_channel(channel, terms)
            second[index] += _by_channel(channel, terms[:, None] * terms)
            if own_mu:
                modulated[index] += _by_channel(channel, terms[0] * events.w_nn)

    mu = segment.responses.mu(ENERGIES, weighted=weights == "w_mom")
    # One event's W_NN may be near zero, so the events of a channel share their mean.
    mu = np.where(modulated[0] > 0, ratio(modulated[0], first[0, 0]), mu)
    weight = (mu**2 if weights == "mu" else 1.0) * (mu > 0)
    if acceptance:
        weight = ratio(weight, segment.responses.area(ENERGIES))
    rows = np.array([weight, ratio(weight, mu), ratio(weight, mu)])
    return Sums(
        aperture,
        background,
        share,
        counts=counts[0],
        net=counts[0] - share * counts[1],
        mu=mu,
        weight=weight * ratio(first[0, 0], counts[0], 1.0),
        stokes=rows * (first[0] - share * first[1]),
        covariance=rows[:, None] * rows * (second[0] + share**2 * second[1]),
    )


def _by_channel(channel: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = [np.bincount(channel, values[at], CHANNELS) for at in np.ndindex(values.shape[:-1])]
    return np.reshape(sums, (*values.shape[:-1], CHANNELS))


def _area_ratio(
    observation: Observation, segment: Segment, aperture: Region, background: Region
) -> float:
    inner, outer, both = (
        exposed(observation, segment, regions)[0].sum()
        for regions in ([aperture], [background], [aperture, background])
    )
    if not outer:
        raise InputError(f"the background {background.name} misses the field: move it inside")
    if both:
        raise InputError("the background region overlaps the aperture: move it further out")
    return inner / outer
