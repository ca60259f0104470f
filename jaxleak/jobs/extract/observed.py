"""The scene of an observation, from its fitted field."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.fitted import Field
from jaxleak.field.from_counts import missed_leakage
from jaxleak.field.padding import padded
from jaxleak.infer.maps import ratio
from jaxleak.infer.noise import divide
from jaxleak.jobs.extract.cells import CellBasis
from jaxleak.jobs.extract.hardness import local_factors
from jaxleak.jobs.extract.priors import POINT_SPREAD
from jaxleak.jobs.extract.scene import Scene
from jaxleak.model.expected import ImageKernels, image_kernels, kernel_spectra, mueller_maps
from jaxleak.model.filters import smooth
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.sky import Image, Point

_WEIGHT_SCALE = 15.0  # arcsec over which the events' mean squared weight is taken

_BACKGROUND_SPREAD = 0.2  # σ of the prior on a background's Q/I and U/I, beside a free map


def total_fluxes(field: Field) -> Float[np.ndarray, " segments"]:
    """What the maps of a scene are to be multiplied by."""
    return field.fluxes.sum(1) + 1e-6


def field_scene(field: Field) -> Scene:
    """The field as it is, with an unpolarized background and one spectrum."""
    maps, grid, (image, *points) = field.maps, field.sky.grid, field.sources
    assert isinstance(image, Image)
    shape, total = np.shape(image.intensity), total_fluxes(field)
    kernels = [image_kernels(one, image, padded(grid)) for one in field.instruments]
    matrices = [[mueller_maps(one, p, padded(grid)) for p in points] for one in field.instruments]
    spectra, gains, mueller = _stacked(kernels, matrices, field.fluxes / total[:, None], grid)
    weight = field.background_weights[0] / total
    return Scene(
        observed=maps.stokes,
        counts=maps.counts,
        w2=maps.w2 * (maps.exposure > 0),
        exposure=maps.exposure,
        grid=grid,
        spectra=spectra,
        gains=gains,
        intensity=np.asarray(image.intensity, float),
        spikes=np.zeros((0, *shape)),
        points=mueller,
        places=tuple(tuple(point.position) for point in points if isinstance(point, Point)),  # type: ignore[arg-type, misc]
        background=_per_exposure(field.background_counts, weight, maps.exposure),
        basis=CellBasis.of(shape),
        modulation=np.ones(grid.shape),
    )


def with_noise(scene: Scene, field: Field) -> Scene:
    """`scene` with the noise of weighted events."""
    if field.maps.weights == "none":
        return scene
    sums = scene.observed, scene.counts, scene.w2, scene.plain
    observed, w2 = _given_counts(*sums, _to_sums(field), field.expected_counts, scene.grid)
    return replace(scene, observed=observed, w2=w2)


def with_own_leakage(
    scene: Scene, field: Field, use_counts: bool, scale_err: Float[np.ndarray, " 2"]
) -> Scene:
    """`scene` with the μ and the leakage of each place.

    The leakage that the kernels miss is taken off the observed Q and U: that of a spectrum which
    varies, and with `use_counts` what the counts less the model show.
    """
    maps, expected = field.maps, np.asarray(field.expected_counts)
    modelled = _to_sums(field)[:, None] * np.asarray(scene.plain)[:, 1:]
    # The fit itself takes off the model's leakage, scaled by the counts.
    in_fit = modelled * ratio(maps.counts, expected)[:, None]
    missed = np.zeros(modelled.shape)
    if (local := local_factors(field)) is not None:
        modulation, leakage = local
        change = window(np.pad(leakage - 1, max(scene.intensity.shape)), scene.intensity.shape)
        seen = np.asarray(scene.seen(scene.intensity, change, 0, 0))
        missed += _to_sums(field)[:, None] * seen[:, 1:]
        # The events' own energies already tell what the vignetting does to μ.
        scene = replace(scene, modulation=modulation, gains=_as_in_i(scene.gains))

    measured = missed_leakage(maps, field.instruments, expected, modelled, use_counts)
    found = measured.leakage
    # Where the counts show a misfit, their leakage replaces that scaling.
    missed += found + (modelled - in_fit) * found.any((1, 2, 3), keepdims=True)
    doubts = scale_err[:, None, None, None, None] * measured.slopes
    observed = np.asarray(scene.observed) - np.pad(missed, [(0, 0), (1, 0), (0, 0), (0, 0)])
    return replace(scene, observed=observed, leakage=np.array([in_fit + missed, *doubts]))


def _to_sums(field: Field) -> Float[np.ndarray, "segments ny nx"]:
    return total_fluxes(field)[:, None, None] * field.maps.exposure


def background_priors(field: Field) -> Float[np.ndarray, "detectors 3"]:
    """The Q/I and U/I of each detector's background before the map is fitted, and their σ."""
    detectors = sorted(set(field.maps.du)) if field.polarized_background else []
    if not field.background_is_measured:
        return np.tile([0.0, 0.0, _BACKGROUND_SPREAD], (len(detectors), 1))
    found = map(field.background_polarization, detectors)
    return np.array([[one.q, one.u, np.hypot(one.q_err, one.u_err) / np.sqrt(2)] for one in found])


def with_backgrounds(scene: Scene, field: Field, priors: np.ndarray) -> Scene:
    """`scene` with one more of `points` for each detector's background.

    Its unknowns count from the prior's mean, in the unit that gives them the spread of the others.
    """
    if not len(priors):
        return scene
    matrices = np.zeros((len(priors), 3, 3))
    matrices[:, 1:, 0] = priors[:, :2]
    matrices[:, [1, 2], [1, 2]] = priors[:, 2:] / POINT_SPREAD
    i_weight, qu_weight = field.background_weights
    owner = np.equal.outer(field.maps.du, sorted(set(field.maps.du)))
    matrices = (owner * (qu_weight / i_weight)[:, None])[:, :, None, None] * matrices
    return replace(
        scene, points=_appended(scene.points, matrices, scene.background, scene.modulation)
    )


@jax.jit
def _stacked(
    kernels: list[ImageKernels], matrices: list[list[Array]], shares: Array, grid: Grid
) -> tuple[Array, Array, Array]:
    gains = jnp.stack([one.gains for one in kernels])
    spectra = kernel_spectra(jnp.array([one.kernels for one in kernels]), grid, gains.shape[-2:])
    points = jnp.zeros((len(kernels), 0, 3, 3, *grid.shape))
    if matrices[0]:
        points = window(jnp.array(matrices), grid.shape) * shares[:, 1:, None, None, None, None]
    return spectra * shares[:, 0, None, None, None, None, None], gains, points


@jax.jit
def _per_exposure(counts: Array, weight: Array, exposure: Array) -> Array:
    return divide(counts, exposure) * weight[:, None, None]


@jax.jit
def _as_in_i(gains: Array) -> Array:
    return jnp.broadcast_to(gains[:, :, :1], gains.shape)


@jax.jit
def _given_counts(
    observed: Array,
    counts: Array,
    w2: Array,
    plain: Array,
    scale: Array,
    expected: Array,
    grid: Grid,
) -> tuple[Array, Array]:
    """I and w2 as the counts predict them. A pixel's own would favour events of low weight."""
    squares, events = smooth(jnp.stack([w2, counts]), _WEIGHT_SCALE / grid.pixel)
    weighted = counts * divide(jnp.maximum(plain[:, 0], 0) * scale, expected)
    return observed.at[:, 0].set(weighted), counts * divide(squares, events)


@jax.jit
def _appended(points: Array, matrices: Array, background: Array, modulation: Array) -> Array:
    # The scene multiplies all polarization by the source's `modulation`.
    shapes = background[:, None] / jnp.stack([jnp.ones_like(modulation), modulation, modulation])
    return jnp.concatenate([points, matrices[..., None, None] * shapes[:, None, None]], axis=1)
