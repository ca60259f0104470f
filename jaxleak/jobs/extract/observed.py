"""The scene of an observation, from its fitted field."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.fitted import Field
from jaxleak.field.from_counts import missed_leakage
from jaxleak.field.intensity import IntensityDraw
from jaxleak.field.unfolding import channel_energy
from jaxleak.infer.maps import ratio
from jaxleak.infer.noise import divide
from jaxleak.io.events.columns import CHANNELS, ENERGIES
from jaxleak.jobs.extract.cells import Cells
from jaxleak.jobs.extract.priors import POINT_SPREAD
from jaxleak.jobs.extract.scene import Scene
from jaxleak.jobs.extract.slices import Slices
from jaxleak.model.expected import image_kernels, kernel_spectra, mueller_maps
from jaxleak.model.filters import smooth
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Image

_BACKGROUND_SPREAD = 0.2  # σ of the prior on a background's Q/I and U/I, beside a free map
_SPECTRAL_SCALE = 7.0  # arcsec: σ of the smoothing of a band's counts, which is less than the PSF's
_SPECTRAL_SPREAD = 0.5  # σ of the prior on a band's share of them, over its mean share


def background_priors(field: Field) -> Float[np.ndarray, "detectors 3"]:
    """The Q/I and U/I of each detector's background before the map is fitted, and their σ."""
    detectors = sorted(set(field.maps.du))
    if not field.background_is_measured or not field.polarized_background:
        return np.tile([0, 0, _BACKGROUND_SPREAD * field.polarized_background], (len(detectors), 1))
    found = map(field.background_polarization, detectors)
    return np.array([[one.q, one.u, np.hypot(one.q_err, one.u_err) / np.sqrt(2)] for one in found])


def field_scene(field: Field, slices: Slices, backgrounds: Float[np.ndarray, "du 3"]) -> Scene:
    """The steady scene, whose last points are the `backgrounds` of the detectors.

    Their unknowns count from the prior's mean, in the unit that gives them a point's spread.
    """
    maps, grid, (image, *points) = field.maps, field.sky.grid, field.sources
    assert isinstance(image, Image)
    count, bands = slices.i_weight.shape[:2]
    spectra, gains = _image_kernels(field, slices, image)
    matrices = [
        mueller_maps(_in_band(field, slices, s, b, 1 + n), points[n], grid)
        for s, b, n in np.ndindex(count, bands, len(points))
    ]
    exposure = maps.exposure[:, None, None] * (field.fluxes[:, None, :, None, None] + 1e-6)
    sources: np.ndarray = np.reshape(matrices, (count, bands, len(points), 3, 3, *grid.shape))

    weights = slices.i_weight, slices.qu_weight
    i, qu = np.sum(np.array(weights) * field.background_spectrum[:, None], -1)[..., None]
    flat = np.zeros((count, bands, len(backgrounds), 3, 3))
    flat[..., 0, 0], flat[..., 1:, 0] = i, qu[..., None] * backgrounds[:, :2]
    flat[..., 1, 1] = flat[..., 2, 2] = qu * backgrounds[:, 2] / POINT_SPREAD
    flat *= np.equal.outer(maps.du, sorted(set(maps.du)))[:, None, :, None, None]
    factors = (one.astype(np.float32) for one in (flat, field.background_counts))
    flat = np.einsum("sbpca,syx->sbpcayx", *factors)
    every = np.concatenate([sources * exposure[:, :, 1:, None, None], flat], 2, dtype=np.float32)

    intensity = np.asarray(image.intensity, float)
    return Scene(
        observed=slices.observed,
        w2=slices.w2,
        counts=maps.counts,
        grid=grid,
        spectra=spectra,
        gains=gains,
        exposure=np.repeat(exposure[:, :, 0], bands, 1),
        cells=Cells.of(intensity, np.zeros((0, *intensity.shape)), 1),
        points=jax.device_put(every),
        places=np.reshape([point.position for point in points], (-1, 2)),  # type: ignore[union-attr]
        activity=np.ones((1, 1 + every.shape[2])),
        owners=np.arange(every.shape[2])[None],
        levers=np.ones((1, count, bands)),
    )


def _image_kernels(field: Field, slices: Slices, image: Image) -> tuple[Array, Array]:
    """`Scene.spectra` and `Scene.gains`. They are large, so no copy is left on the host."""
    grid, shape = field.sky.grid, slices.i_weight.shape[:2]
    for s, b in np.ndindex(shape):
        kernels, gain = image_kernels(_in_band(field, slices, s, b, 0), image, grid)
        own = _transformed(kernels, grid, np.shape(image.intensity)), gain
        if s == b == 0:
            spectra, gains = (np.empty(shape + one.shape, one.dtype) for one in own)
        spectra[s, b], gains[s, b] = own
    return jax.device_put((spectra, gains))


def _in_band(field: Field, slices: Slices, segment: int, band: int, source: int) -> Instrument:
    """The instrument that gives a source's sums in one band, with the PSF of its mean energy."""
    one, weight = field.instrument_of(segment, source), slices.qu_weight[segment, band]
    params = one.params.weighted(slices.i_weight[segment, band], weight)
    if slices.i_weight.shape[1] == 1:
        return replace(one, params=params)
    energy = np.average(field.maps.energy, weights=(weight > 0) * params.weight + 1e-30)
    return replace(one, params=params, energy=np.array([energy]))


def with_local_spectra(scene: Scene, slices: Slices) -> Scene:
    """`scene` with the extended source as hard or soft in each place as its counts show it to be.

    That decides how much of a band's polarization the background and the point sources dilute.
    """
    parts = scene.observed, slices.counts, scene.unpolarized(), scene.expected(scene.origin)
    return replace(scene, exposure=scene.exposure * np.asarray(_band_factors(*parts, scene.grid)))


def with_slopes(scene: Scene, field: Field, slices: Slices) -> tuple[Scene, float]:
    """`scene` with a slope in energy beside every q and u, and the pivot in keV.

    That is the energy at which the two are least correlated.
    """
    maps = field.maps
    channels, counts = np.searchsorted(ENERGIES, maps.energy), np.zeros((len(maps), CHANNELS))
    counts[:, channels] = maps.spectrum
    energy = np.array(list(map(channel_energy, maps.responses, counts)))[:, None, channels]
    signal = slices.qu_weight * (maps.spectrum * maps.mu)[:, None]
    energies = ratio(np.sum(signal * energy, -1), signal.sum(-1))
    total = np.asarray(scene.expected(scene.origin))[:, :, 0, 0]
    source = total - np.asarray(scene.points)[:, :, -len(set(maps.du)) :, 0, 0].sum(2)
    # I weights the events by μ once more than Q does, so this counts each with about its μ².
    information = np.sum(ratio(source**2, total), (2, 3))
    pivot = round(float(np.average(energies, weights=information)), 1)
    return replace(scene, levers=np.array([np.ones_like(energies), energies - pivot])), pivot


def with_leakage(
    scene: Scene, field: Field, use_counts: bool, scale_err: Float[np.ndarray, " 2"]
) -> tuple[Scene, list[np.ndarray]]:
    """The leakage that the fit takes off Q and U, and what 1σ of a and of b changes in that.

    With `use_counts`, the leakage that the counts less the model show is taken off `scene` first.
    """
    maps, observed = field.maps, np.asarray(scene.observed)
    sources = replace(scene, points=np.array(scene.points))
    sources.points[:, :, -len(set(maps.du)) :, 1:] = 0  # a background's Q and U are no leakage
    plain = sources.expected(scene.origin)
    in_fit = observed[:, :, :, 1:] - np.asarray(scene.residuals(plain))
    modelled = np.asarray(plain)[:, :, :, 1:]
    measured = missed_leakage(
        maps, field.instruments, field.expected_counts, modelled.sum((1, 2)), use_counts
    )
    # Each band and bin has its share of these maps, as it has of the model's leakage.
    shares = np.abs(modelled).sum((3, 4, 5), keepdims=True)
    shares = ratio(shares, shares.sum((1, 2), keepdims=True))
    found = shares * measured.leakage[:, None, None]
    # Where the counts show a misfit, their leakage replaces the scaling by the counts.
    missed = found + (modelled - in_fit) * found.any((1, 2, 3, 4, 5), keepdims=True)
    changes = [
        error * shares * one[:, None, None]
        for error, one in zip(scale_err, measured.slopes, strict=True)
    ]
    corrected = np.concatenate([observed[:, :, :, :1], observed[:, :, :, 1:] - missed], 3)
    return replace(scene, observed=corrected), [in_fit + missed, *changes]


def with_intensity(scene: Scene, draw: IntensityDraw) -> Scene:
    """`scene` for one draw of its fitted intensity."""
    spikes, others = len(scene.cells.spikes), draw.factors
    backgrounds = scene.points.shape[2] - spikes - len(others) + 1
    in_spikes = ratio(*(np.sum(scene.cells.spikes * one, (1, 2)) for one in (draw.image, 1)))
    factors = np.concatenate([[1], in_spikes, others[:-1], [others[-1]] * backgrounds])
    cells = replace(scene.cells, extended=scene.cells.extended * draw.image)
    return replace(scene, cells=cells, activity=scene.activity * factors)


@jax.jit
def _band_factors(
    observed: Array, counts: Array, extended: Array, total: Array, grid: Grid
) -> Float[Array, "b ny nx"]:
    """The counts of the extended source in each band over those expected, as far as they show."""
    observed, total = (one[:, :, :, 0].sum((0, 2)) for one in (observed, total))
    events = divide(counts.sum((0, 2, 3, 4)), observed.sum((1, 2)))[:, None, None]
    sigma, maps = (
        _SPECTRAL_SCALE / grid.pixel,
        jnp.stack([observed, total, extended[:, :, 0].sum(0)]),
    )
    seen, expected, source = smooth(maps * events, sigma) * max(4 * np.pi * sigma**2, 1.0)
    excess = seen - expected * divide(seen.sum(0), expected.sum(0))
    return jnp.clip(1 + divide(excess * source, source**2 + expected / _SPECTRAL_SPREAD**2), 0.2, 5)


@partial(jax.jit, static_argnames="shape")
def _transformed(kernels: list[Array], grid: Grid, shape: tuple[int, ...]) -> Array:
    return kernel_spectra(jnp.stack(kernels), grid, shape)
