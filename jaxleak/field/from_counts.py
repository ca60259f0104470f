"""The leakage of binned maps from their own counts: all of it, or what a model misses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxleak.errors import InputError
from jaxleak.field.excess import find_excess, sources_alone
from jaxleak.field.instruments import check_leakage
from jaxleak.field.options import FieldOptions
from jaxleak.infer.ellipses import LEAKAGE_KEYS
from jaxleak.io.events.observation import Observation
from jaxleak.io.maps.binning import StokesMaps, bin_events, with_own_noise
from jaxleak.io.mission import warn
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.model.from_counts import (
    Ratio,
    SliceSums,
    measure,
    model_alone,
    reconstructed,
)
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.params import LeakageParams, reconstruction_errors

ScaleError = tuple[float, float]

SCALE_ERR = (0.07, 0.13)
"""The stated uncertainty of (a, b): how far the two published calibrations differ."""

_COARSEST = 4.2  # arcsec: wider pixels alias the core of the PSF


@dataclass(frozen=True, eq=False)
class CountsLeakage:
    """The leakage in the Q and U of n segments, on the grid of their maps.

    Attributes:
        leakage: From the counts; with a model, from the counts less the model.
        variance: What subtracting it adds to each pixel's variance. Neighbours are anticorrelated,
            so the noise of a sum needs `event_weights`.
        slopes: Of all the leakage, the model's too, in a and in b.
        power: With no model, in proportion to Σ leakage²: of what the filter leaves, and of all.
        ratios: The operators of `jaxleak.model.from_counts`, and `sums` what they were given.
        counts: The events in each slice of `sums`.
    """

    leakage: Float[np.ndarray, "n 2 ny nx"]
    variance: Float[np.ndarray, "n 2 ny nx"]
    slopes: Float[np.ndarray, "2 n 2 ny nx"]
    power: Float[np.ndarray, "n 2"]
    ratios: list[Ratio]
    sums: list[SliceSums]
    counts: Float[np.ndarray, "n slices sy sx"]

    def left(self, segments: ArrayLike = True) -> float:
        """With no model: the rms of the leakage that is too faint to measure, over that of all."""
        unremoved, whole = np.sum(self.power, axis=0, where=np.reshape(segments, (-1, 1)))
        return float(np.sqrt(unremoved / whole)) if whole > 0 else 1.0


def leakage_from_counts(
    maps: StokesMaps, options: FieldOptions, observation: Observation | None = None
) -> CountsLeakage:
    """With no model of the source. The maps should be wider than the part that is wanted.

    Their exposure must hold no vignetting, as that of `Frame.wide`. If their pixels are coarse,
    the events of `observation` are binned again on finer ones.
    """
    check_leakage(maps.segments, options.leakage)
    binning = math.ceil(maps.sky.pixel / _COARSEST)
    if binning > 1 and observation is not None:
        ny, nx = maps.sky.shape
        finer = Grid((binning * ny, binning * nx), maps.sky.pixel / binning)
        maps = rebinned(maps, observation, finer)
    elif binning > 1:
        binning = 1
        warn(
            f"pixels of {maps.sky.pixel:.1f} arcsec hide the leakage's finest structure from the "
            "counts: bin at 3 arcsec, or give the event files"
        )
    alone = sources_alone(maps, find_excess(maps))
    params = [
        alone.params(index, resolve_scale(options.scale, options.psf, du, recon, options.model))
        for index, (du, recon) in enumerate(zip(maps.du, maps.recon, strict=True))
    ]
    counts, slices = energy_slices(maps)
    ratios = [
        Ratio(own, slices, exposure, maps.sky.grid, options.model, binning)
        for own, exposure in zip(params, maps.exposure, strict=True)
    ]
    leaking = [one.effects.leakage for one in maps.segments] or [True] * len(maps)
    use = np.multiply(leaking, float(options.leakage))
    return _measure(maps, ratios, counts.astype(float), maps.stokes[:, 1:], None, use, use)


def missed_leakage(
    maps: StokesMaps,
    instruments: Sequence[Instrument],
    counts: Float[ArrayLike, "n ny nx"],
    stokes: Float[ArrayLike, "n 2 ny nx"],
    use_counts: bool = True,
) -> CountsLeakage:
    """The leakage that a model misses, whose expected `counts` and (Q, U) `stokes` are given.

    It is zero on average if the model is right, and exactly zero where the counts show no misfit.
    Without `use_counts` it is zero too, but has its `slopes`.
    """
    every = np.ones((1, len(maps.energy)))
    ratios = [
        Ratio(one.params, every, exposure, maps.sky.grid, one.model)
        for one, exposure in zip(instruments, maps.exposure, strict=True)
    ]
    leaking = np.array([one.leakage for one in instruments], float)
    residual = maps.stokes[:, 1:] - np.asarray(stokes)
    expected = np.array(counts, float)
    for index, one in enumerate(instruments):
        # The leakage of such a PSF is that of a mirror's image, whose counts would be wider.
        if one.psf.includes_blur and leaking[index]:
            expected[index] = reconstructed(ratios[index], expected[index])
    return _measure(
        maps, ratios, maps.counts[:, None], residual, expected, leaking * use_counts, leaking
    )


def as_scale_error(given: ScaleError | None) -> Float[np.ndarray, " 2"]:
    """A job's keyword `scale_err`."""
    try:
        errors = np.array(SCALE_ERR if given is None else given, float)
    except (TypeError, ValueError):
        errors = np.zeros(0)
    if errors.shape != (2,) or not np.all((errors >= 0) & (errors <= 1)):
        raise InputError(
            f"cannot use {given!r:.40} as the scales' error: give two numbers from 0 to 1"
        )
    return errors


def leakage_row(
    removed: Float[ArrayLike, " 2"], slopes: Float[ArrayLike, "2 2"], errors: np.ndarray
) -> dict[str, float]:
    """The keys that stand beside a (q, u), from the leakage in it and its slopes [a or b, q or u].

    The errors of a and b are taken as independent.
    """
    systematic = np.linalg.norm(errors[:, None] * np.asarray(slopes), axis=0)
    values = *np.asarray(removed, float), *systematic
    return dict(zip(LEAKAGE_KEYS, map(float, values), strict=True))


def energy_slices(
    maps: StokesMaps,
) -> tuple[Float[np.ndarray, "n slices ny nx"], Float[np.ndarray, "slices channels"]]:
    """The counts in each slice of energy, and 1 for its channels. Maps without bands have one."""
    if maps.bands is None:
        return maps.counts[:, None], np.ones((1, len(maps.energy)))
    return maps.bands, np.eye(maps.bands.shape[1])[:, maps.band_of_channel]


def rebinned(maps: StokesMaps, observation: Observation, grid: Grid) -> StokesMaps:
    """The events of `maps` on another `grid` about their centre, exposed without vignetting."""
    events = replace(observation, segments=maps.segments)
    again = bin_events(events, replace(maps.sky, grid=grid), band=maps.band, weights=maps.weights)
    again = with_own_noise(again)
    assert again.coverage is not None
    return replace(again, exposure=again.coverage)


def _measure(
    maps: StokesMaps,
    ratios: list[Ratio],
    counts: Float[np.ndarray, "n slices ny nx"],
    stokes: Float[np.ndarray, "n 2 ny nx"],
    expected: Float[np.ndarray, "n ny nx"] | None,
    use: Float[np.ndarray, " n"],
    leaking: Float[np.ndarray, " n"],
) -> CountsLeakage:
    sums, found, per_scale = [], [], []
    for index, ratio in enumerate(ratios):
        model = None if expected is None else expected[index]
        sums.append(SliceSums(counts[index] - (0 if model is None else model), stokes[index]))
        if model is None or use.any():
            ratios[index], measured = measure(ratio, sums[-1], maps.w2[index], model, use[index])
        else:
            ratios[index], measured = model_alone(ratio, model)
        found.append(measured)
        per_scale.append(leaking[index] / scales_of(ratio.params, maps, index, ratio.model))
    leakage, variance, slopes, power = (np.array(part, float) for part in zip(*found, strict=True))
    slopes = np.einsum("na,na...->an...", per_scale, slopes)
    return CountsLeakage(leakage, variance, slopes, power, ratios, sums, counts)


def scales_of(params: LeakageParams, maps: StokesMaps, index: int, model: str) -> np.ndarray:
    """The (a, b) that `params` hold."""
    sigma, _, k = reconstruction_errors(maps.energy, maps.recon[index])
    used = params.for_model(model)
    return np.maximum([np.mean(used.sigma_par / sigma), np.mean(used.k_par / k)], 1e-6)
