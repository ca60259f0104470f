"""The leakage from the counts alone, and the net polarization with no model of the source."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.field.background import background_region
from jaxleak.field.excess import find_excess, sources_alone
from jaxleak.field.fitted import stokes_misfit
from jaxleak.field.framing import Frame, frame_observation
from jaxleak.field.from_counts import (
    energy_slices,
    leakage_from_counts,
    leakage_row,
    rebinned,
)
from jaxleak.field.goodness import chi2_row
from jaxleak.field.misfit import likely_cause, warn_of_misfit
from jaxleak.field.options import FieldOptions
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.maps import ratio
from jaxleak.infer.noise import divide
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.mission import warn
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.regions.region import Region
from jaxleak.io.sky import SkyGrid
from jaxleak.jobs.correct.result import Correction, detector_row
from jaxleak.model.filters import smooth
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid


class _Unstated(str):
    """A default that can be told from the same word as a user gives it."""


UNSTATED: str = _Unstated("taylor")

_FIELD = Grid((107, 107), 12.0)  # holds the detector, wherever the source lies on it
_SPILL = 0.1  # share of the counts round the map, above which the source may be wider than it
_WIDEST, _SPARE = 780.0, 30.0  # arcsec: of a map that is sized to its source, and round the source
_SIGMA = 3.0  # arcsec: of the smoothing of the counts that stand in for their model
_DETECTED = 4.0  # σ


class _CountedSums(NamedTuple):
    """Sums over the map or a region, in each segment.

    Attributes:
        full: The Q that these events would give if they all had q = 1.
        variance: Of Q, and of U.
        noise: The variance of `counts`.
    """

    counts: Float[np.ndarray, " n"]
    stokes: Float[np.ndarray, "n 3"]
    full: Float[np.ndarray, " n"]
    exposure: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, maps: StokesMaps, weights: np.ndarray, per_count: np.ndarray) -> "_CountedSums":
        """`per_count` is the `full` of an event in each slice of energy."""
        slices = energy_slices(maps)[0]
        arrays = maps.counts, maps.stokes, slices, per_count, maps.exposure, maps.w2, weights
        return cls(*(np.array(part, float) for part in _sums(*arrays)))

    def less(self, off: "_CountedSums") -> "_CountedSums":
        """Less a background like that of `off`, in the same exposure."""
        share = self.exposure / off.exposure
        factors = -share, -share[:, None], -share, -share, share**2, share**2
        return _CountedSums(*(a + f * b for a, f, b in zip(self, factors, off, strict=True)))


def from_counts_alone(
    frame: Frame, options: FieldOptions, scale_err: Float[np.ndarray, " 2"]
) -> Correction:
    if not options.polarized_background:
        raise InputError(
            "with no model, the wings of the source count as background, which is then not "
            "unpolarized: leave out the background, or give its region"
        )
    frame = _sized_to_source(frame, options).with_padding()
    region = background_region(options.background, frame)
    excess = find_excess(frame.wide)
    wide = sources_alone(frame.wide, excess)
    per_count = _modulation(wide)
    if region is None:
        weights = excess.net
        off = _CountedSums.of(wide, np.broadcast_to((1 - excess.on) ** 4, weights.shape), per_count)
        net = _CountedSums.of(wide, weights, per_count)
    else:
        weights = np.broadcast_to(excess.on, excess.net.shape)
        off = _in_region(frame, region, per_count)
        net = _CountedSums.of(wide, weights, per_count).less(off)
    if net.counts.sum() < _DETECTED * np.sqrt(net.noise.sum()):
        warn(
            "the source is not detected above its surroundings, so its net q and u mean nothing: "
            "check the position and the cuts, or give a larger size"
        )

    maps = replace(frame, wide=wide).maps([(0, 0)] * len(wide))
    background = (off.stokes / off.exposure[:, None])[..., None, None] * maps.exposure[:, None]
    counts = np.asarray(_smoothed(maps.counts, maps.exposure, maps.sky.grid), float)
    flat = (off.counts / off.exposure)[:, None, None] * maps.exposure
    source, flux = counts - flat, (maps.counts - flat).sum((1, 2))
    everything = np.ones(len(maps), bool)

    def attempt(model: str) -> tuple[Any, ...]:
        found = leakage_from_counts(frame.wide, replace(options, model=model), frame.observation)
        leaked = np.einsum("anqyx,nyx->anq", [found.leakage, *found.slopes], weights)
        best = _polarization(net, leaked, everything, scale_err)
        per_event = _per_event(wide, best["q"], best["u"])
        stokes = background + per_event[..., None, None] * source[:, None]
        leakage, variance = (window(a, maps.sky.shape) for a in (found.leakage, found.variance))
        terms = counts, stokes[:, 1:], 0.0, leakage, variance
        rows = {du: chi2_row(maps, du, *terms) for du in set(maps.du)}
        return found, leaked, stokes, leakage, variance, rows

    model = str(options.model)
    tried = attempt(model)
    if options.model is UNSTATED and options.scale is None and (missed := _excess(tried[-1])):
        other = attempt("exact")
        if _excess(other[-1]) < missed / 2:
            model, tried = "exact", other
    found, leaked, stokes, leakage, variance, chi2 = tried
    # With no model of the counts, only Q and U can contradict anything.
    per_count = ratio(stokes[:, 1:], counts[:, None]) * maps.counts[:, None]
    misfit = stokes_misfit(maps, maps.counts, per_count, leakage, variance)
    warn_of_misfit(misfit, maps.sky, likely_cause(misfit, maps.sky, [], extended=True))

    segments = [
        {"du": du, "counts": round(maps.counts[n].sum()), "flux": flux[n]}
        | {"background": off.counts[n] / off.exposure[n], "roll": roll and math.degrees(roll)}
        for n, (du, roll) in enumerate(zip(maps.du, maps.roll, strict=True))
    ]
    rows, background_err = [], []
    for du in sorted(set(maps.du)):
        own = np.equal(maps.du, du)
        alone = _polarization(net, leaked, own, scale_err)
        position = _centroid(source[own].sum(0), maps.sky)
        row = detector_row(du, segments, position, alone, chi2[du] | {"chi2_i": None})
        rows.append(row | {"leakage_left": found.left(own)})
        background_err.append(
            np.sqrt(off.variance[own].sum()) / max(off.stokes[own, 0].sum(), 1e-9)
        )
    summary: dict[str, Any] = _polarization(net, leaked, everything, scale_err)
    summary |= {"model": model, "leakage_left": found.left()}
    slopes = window(found.slopes, maps.sky.shape)
    settings = {
        "model": model,
        "scale": resolve_scale(options.scale, options.psf, maps.du[0], maps.recon[0], model),
        "leakage": options.leakage,
        "background_from": region.name if region else "field",
        "from_counts": True,
        "scale_err": scale_err,
    }
    return Correction.of_segments(
        maps,
        frame.shown or frame.sky,
        model=stokes + np.pad(leakage, ((0, 0), (1, 0), (0, 0), (0, 0))),
        leakage=leakage,
        added_variance=variance,
        expected_counts=counts,
        background=background,
        background_err=background_err,
        systematic=np.einsum("a,an...->na...", scale_err, slopes),
        summary={
            "converged": True,
            "misfit": misfit.sigma,
            **summary,
            "detectors": rows,
            "segments": segments,
        },
        provenance=wide.provenance | frame.settings | {"point_sources": ()} | settings,
    )


def _polarization(
    net: _CountedSums, leaked: Float[np.ndarray, "3 n 2"], own: np.ndarray, scale_err: np.ndarray
) -> dict[str, float]:
    """The row of the segments `own`. `leaked` is the leakage in their sums, and its slopes."""
    counts, stokes, full, _, variance, noise = (part[own].sum(0) for part in net)
    full = max(full, np.sqrt(variance) / 30, 1e-30)  # finite where there is no source
    removed, *slopes = leaked[:, own].sum(1) / full
    mean = stokes[1:] / full - removed
    # The noise of `full` is that of the source's counts, which Q shares, and of the background's.
    counts = max(counts, np.sqrt(noise), 1.0)
    shared = np.outer(mean, mean) * (noise / counts - 2) / counts
    covariance = np.eye(2) * variance / full**2 + shared
    return Ellipse.of(mean, covariance).row(leakage_row(removed, np.array(slopes), scale_err))


def _modulation(maps: StokesMaps) -> Float[np.ndarray, "n slices"]:
    """The Q of one fully polarized event of the sources, in each slice of energy."""
    slices, spectrum = energy_slices(maps)[1], maps.spectrum + 1e-9
    return (spectrum * maps.mu * maps.qu_weight) @ slices.T / (spectrum @ slices.T + 1e-30)


def _per_event(maps: StokesMaps, q: float, u: float) -> Float[np.ndarray, "n 3"]:
    """The mean I, Q and U of one event of the sources."""
    in_qu = maps.mu * maps.qu_weight
    return np.array(
        [np.average(w, 1, maps.spectrum) for w in (maps.i_weight, q * in_qu, u * in_qu)]
    ).T


def _excess(chi2: dict[int, dict[str, Any]]) -> float:
    """The excess χ² per pixel of Q and U, if it is above 3σ; else zero."""
    rows = chi2.values()
    excess = np.mean([(row["chi2_qu"] or 1.0) - 1 for row in rows])
    return float(excess) * (excess**2 * sum(row["pixels"] for row in rows) > 9 and excess > 0)


def _centroid(source: np.ndarray, sky: SkyGrid) -> tuple[np.ndarray, np.ndarray]:
    """The (ra, dec) of the mean of the brighter half of a map."""
    weights = np.maximum(source - source.max() / 2, 0) + 1e-30
    return sky.to_sky(*(np.average(axis, weights=weights) for axis in sky.grid.coordinates()))


def _whole_field(frame: Frame, region: Region | None = None) -> StokesMaps:
    assert frame.observation is not None
    maps = rebinned(frame.wide, frame.observation.select(region=region), _FIELD)
    return replace(maps, exposure=maps.exposure * (_FIELD.pixel / frame.sky.pixel) ** 2)


def _in_region(frame: Frame, region: Region, per_count: np.ndarray) -> _CountedSums:
    maps = _whole_field(frame, region)
    if len(maps) < len(frame.wide):
        raise InputError(f"the background {region.name} has no events in some detector: move it")
    return _CountedSums.of(maps, 1.0 * (maps.exposure > 0), per_count)


def _sized_to_source(frame: Frame, options: FieldOptions) -> Frame:
    """`frame`, or a wider one if its size was left open and the source spills over it."""
    counts = frame.wide.counts
    if options.size is not None or options.intensity is not None or frame.observation is None:
        return frame
    if window(counts, frame.sky.shape).sum() > (1 - _SPILL) * counts.sum():
        return frame
    maps = _whole_field(frame)
    level = find_excess(maps).level[:, None, None]
    bright = np.asarray(_bright(maps.counts.sum(0), (level * maps.exposure).sum(0)))
    places = np.array(_FIELD.coordinates())[:, bright]
    if not bright.any() or np.abs(places).max() < frame.sky.pixel * min(frame.sky.shape) / 2:
        return frame
    middle = (places.min(1) + places.max(1)) / 2 * (options.center is None)
    size = min(2 * (np.abs(places - middle[:, None]).max() + _SPARE), _WIDEST)
    center = tuple(map(float, frame.sky.to_sky(*middle)))
    return frame_observation(frame.observation, options, center=center, size=size)


@jax.jit
def _bright(counts: Array, background: Array) -> Array:
    """Where a source stands well above the noise, the background and the wings of a point."""
    sigma = 1.5  # pixels
    excess, level = smooth(jnp.stack([counts - background, background]), sigma)
    noise = jnp.sqrt((jnp.maximum(excess, 0) + level) / (4 * math.pi * sigma**2))
    return (excess > 6 * noise) & (excess > level / 2) & (excess > 0.02 * excess.max())


@jax.jit
def _smoothed(counts: Array, exposure: Array, grid: Grid) -> Array:
    return exposure * divide(*smooth(jnp.stack([counts, exposure]), _SIGMA / grid.pixel))


@jax.jit
def _sums(
    counts: Array,
    stokes: Array,
    slices: Array,
    per_count: Array,
    exposure: Array,
    w2: Array,
    weights: Array,
) -> list[Array]:
    full = jnp.sum(slices * per_count[..., None, None], axis=1)
    terms = counts, stokes.swapaxes(0, 1), full, exposure, 2 * w2 * weights, counts * weights
    return [jnp.sum(term * weights, axis=(-2, -1)).T for term in terms]
