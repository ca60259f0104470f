"""The intensity that the counts ask for: the image times a smooth positive field, gaps filled.

The steps are those of Richardson and Lucy, smoothed, and with Nesterov's momentum. They keep the
intensity positive, and at each scale they are as long as the counts there allow. They run from
wide scales to narrow ones, and at each stop where Akaike's criterion does: so the data choose the
freedom. The number of free parameters is measured on a twin, which is fitted to the same counts
with a little more noise. How far the twin ends from the fit is also a draw of the fit's error.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxleak.field.fitted import Field
from jaxleak.field.fitting import fit_field
from jaxleak.field.framing import Frame
from jaxleak.field.options import FieldOptions
from jaxleak.field.padding import padded
from jaxleak.field.spikes import find_spikes
from jaxleak.infer.misfit import CONTRADICTED
from jaxleak.infer.noise import cash, divide
from jaxleak.model.expected import convolve, image_kernels, kernel_spectra, mueller_maps
from jaxleak.model.filters import smooth, smoothing_matrix
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.sky import Image
from jaxleak.progress import stage

# σ of the steps in arcsec, and the most rounds of them.
_SCHEDULE = ((40.0, 1), (16.0, 2), (7.0, 3), (2.5, 14))
_STEPS = 8  # in a round
_GAP_SCALE = 7.0  # arcsec: gaps and spikes take no wider steps
_WORTH = 4.0  # the fall of the criterion for which another round is taken
_EVIDENT = 12.0  # and that for which the image is given up
_JITTER = 0.5  # of the noise, in the twin's counts


def fit_mended_field(frame: Frame, options: FieldOptions, mend: bool | None) -> Field:
    """`fit_field`, and then its image: always, never, or for None if the counts contradict it.

    Fluxes, backgrounds, offsets and blur are then fitted again. The caller is to `check_field`.
    """
    field, always = fit_field(frame, options), bool(mend)
    image = field.intensity
    if image is None or not (always or mend is None and field.counts_misfit.sigma > CONTRADICTED):
        return field
    known = field.setup.frame.known
    fill = _fill(image, np.ones(image.shape) if known is None else known, field.sky.pixel)

    spikes = find_spikes(image).sum(0)
    problem, start = _problem(field, image, spikes, fill)
    fitted, criterion = _descend(problem, start, field.sky.grid)
    given = _criterion_of_given(field.maps.counts, field.expected_counts)
    if not always and criterion > float(given) - _EVIDENT:
        return field
    best, twin = np.asarray(fitted.layers, float).sum(1)
    noise = (twin / twin.sum() - best / best.sum()) / _JITTER
    changed = _with_image(field, best)
    provenance = field.provenance | {"intensity_fitted": True}
    return replace(changed, intensity_noise=noise, provenance=provenance)


def _fill(image: np.ndarray, known: np.ndarray, pixel: float) -> Float[Array, "sy sx"]:
    """What the unseen part of each pixel would hold, at the level of its surroundings."""
    return _surroundings(image, known, Grid((image.shape[0], image.shape[1]), pixel))


@jax.jit
def _surroundings(image: Array, known: Array, grid: Grid) -> Array:
    both = jnp.stack([image, known])
    flux, seen = smooth(both, 8.0 / grid.pixel) + 0.05 * smooth(both, 40.0 / grid.pixel)
    # A trace everywhere lets flux grow where the image has none.
    return (1.001 - known) * flux / (seen + 0.01)


class _CountsModel(NamedTuple):
    """The counts of all segments together are ``seen · (kernel ∗ (gain · I)) + Σ factor · other``.

    The kernel is the segments' mean, and `seen` the sum of their fluxes times their exposures.
    `others` are the counts of each point source and, last, of the background.
    """

    counts: Float[Array, "twins ny nx"]
    spectrum: Complex[Array, "1 1 kx ky"]
    gain: Float[Array, "sy sx"]
    seen: Float[Array, "ny nx"]
    others: Float[Array, "others ny nx"]
    free: Float[Array, " others"]


class _Sky(NamedTuple):
    """The image in two layers: its smooth part, and its spikes and gaps."""

    layers: Float[Array, "*twins 2 sy sx"]
    factors: Float[Array, "*twins others"]


def _problem(
    field: Field, image: np.ndarray, spikes: np.ndarray, fill: Array
) -> tuple[_CountsModel, _Sky]:
    grid, (source, *points) = field.sky.grid, field.sources
    assert isinstance(source, Image)
    # Only a point tells a blur from an image that is too sharp. Without one, the blur that all
    # segments share may be the image's fault, and is left to the intensity.
    blurs = np.array([one.blur for one in field.instruments], float)
    blurs = blurs if points or spikes.any() else np.sqrt(blurs**2 - blurs.min() ** 2)
    kernels, gains, point_counts = [], [], []
    for one, blur in zip(field.instruments, blurs.tolist(), strict=True):
        ones = np.ones_like(one.params.i_weight), np.ones_like(one.params.qu_weight)
        counting = replace(one, params=one.params.weighted(*ones), blur=blur)
        own = image_kernels(counting, source, padded(grid))
        kernels.append(own.kernels)
        gains.append(own.gains)
        point_counts.append([mueller_maps(counting, point, padded(grid)) for point in points])
    counts = field.maps.counts.sum(0)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], counts.shape)
    twins = np.array([counts, counts + _JITTER * signs * np.sqrt(counts)])
    free = np.append(np.ones(len(points)), not field.background_is_measured)
    model = field.fluxes, field.maps.exposure, field.background_counts
    return _assemble(twins, kernels, gains, point_counts, *model, image, spikes, fill, free, grid)


@jax.jit
def _assemble(
    twins: Array,
    kernels: list[list[Array]],
    gains: list[Array],
    point_counts: list[list[Array]],
    fluxes: Array,
    exposure: Array,
    background: Array,
    image: Array,
    spikes: Array,
    fill: Array,
    free: Array,
    grid: Grid,
) -> tuple[_CountsModel, _Sky]:
    shares = (fluxes[:, 0] + 1e-6) / jnp.sum(fluxes[:, 0] + 1e-6)
    kernel = jnp.average(jnp.array(kernels)[:, :, 0, 0].mean(1), 0, shares)
    gain = jnp.average(jnp.array(gains)[:, :, 0].sum(1), 0, shares)
    spectrum = kernel_spectra(kernel, grid, image.shape)[None, None]
    points = jnp.zeros((0, *grid.shape))
    if point_counts[0]:
        each = window(jnp.array(point_counts)[:, :, 0, 0], grid.shape) * exposure[:, None]
        points = jnp.maximum(each * (fluxes[:, 1:, None, None] + 1), 0).sum(0)

    seen = jnp.sum((fluxes[:, 0, None, None] + 1) * exposure, 0)
    # A background that was fitted as zero must be able to grow.
    faint = 1e-3 * free[-1] * twins[0].sum() * exposure.sum(0) / exposure.sum()
    others = jnp.concatenate([points, jnp.maximum(background.sum(0), faint)[None]])
    start = _Sky(jnp.stack([image - spikes, spikes + fill]), jnp.ones(len(others)))
    twice = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), start)
    return _CountsModel(twins, spectrum, gain, seen, others, free), twice


def _descend(problem: _CountsModel, sky: _Sky, grid: Grid) -> tuple[_Sky, float]:
    """The sky with the lowest criterion along the way, and that criterion."""
    best = np.inf
    with stage("Fitting the intensity", len(_SCHEDULE)) as bar:
        for scale, rounds in _SCHEDULE:
            # Each step is smoothed twice.
            widths = np.array([scale, min(scale, _GAP_SCALE)]) / grid.pixel / np.sqrt(2)
            filters = tuple(
                np.array([smoothing_matrix(n, width, "symmetric") for width in widths])
                for n in problem.gain.shape
            )
            before = sky
            for done in range(rounds):
                trial, before, found = _round(problem, sky, before, filters, done * _STEPS, grid)
                fall = best - float(found)
                if fall > 0:
                    sky, best = trial, float(found)
                if not fall > _WORTH:
                    break
            bar.update()
    return sky, best


@jax.jit
def _round(
    problem: _CountsModel,
    sky: _Sky,
    before: _Sky,
    filters: tuple[Array, Array],
    done: int,
    grid: Grid,
) -> tuple[_Sky, _Sky, Array]:
    """`_STEPS` more steps for both twins: the last two skies, and Cash plus twice the freedom."""

    def rate(image: Array, factors: Array) -> Array:
        blurred = convolve(problem.spectrum, (problem.gain * image)[None], grid)[0]
        return problem.seen * blurred + jnp.sum(factors[:, None, None] * problem.others, 0)

    def floored(expected: Array) -> Array:
        return jnp.maximum(expected, 1e-6 * expected.max())

    def smoothed(layers: Array) -> Array:
        return jnp.einsum("lay,lyx,lbx->lab", filters[0], layers, filters[1], precision="highest")

    # The counts that a unit of each pixel and factor gives.
    reach, totals = jax.grad(lambda *a: rate(*a).sum(), (0, 1))(problem.gain, problem.free)

    def step(now: _Sky, last: _Sky, counts: Array, momentum: Array) -> _Sky:
        ahead = jax.tree.map(
            lambda a, b: a * jnp.clip((a + 1e-20) / (b + 1e-20), 0.5, 2) ** momentum, now, last
        )
        expected, transpose = jax.vjp(rate, ahead.layers.sum(0), ahead.factors)
        by_pixel, by_factor = transpose(counts / floored(expected) - 1)
        # Where a layer gives next to no counts, it stays.
        wanted = smoothed(ahead.layers * by_pixel) / (smoothed(ahead.layers * reach) + 1e-4)
        change = smoothed(jnp.log1p(jnp.clip(wanted, -0.7, 2)))
        factors = ahead.factors * jnp.clip(1 + problem.free * divide(by_factor, totals), 0.3, 3)
        return _Sky(ahead.layers * jnp.exp(change), factors)

    def both(index: Array, pair: tuple[_Sky, _Sky]) -> tuple[_Sky, _Sky]:
        return jax.vmap(step, (0, 0, 0, None))(*pair, problem.counts, index / (index + 3)), pair[0]

    sky, before = jax.lax.scan(
        lambda pair, index: (both(index, pair), None), (sky, before), done + jnp.arange(_STEPS)
    )[0]
    fitted, twin = map(floored, jax.vmap(rate)(sky.layers.sum(1), sky.factors))
    counts, jittered = problem.counts
    freedom = jnp.sum((jittered - counts) * jnp.log(twin / fitted)) / _JITTER**2
    return sky, before, jnp.sum(cash(counts, fitted), where=problem.seen > 0) + 2 * freedom


@jax.jit
def _criterion_of_given(counts: Array, expected: Array) -> Array:
    model = expected.sum(0)
    return jnp.sum(cash(counts.sum(0), jnp.maximum(model, 1e-6 * model.max())), where=model > 0)


def _with_image(field: Field, image: np.ndarray) -> Field:
    """The same fit again, with `image` in place of the field's own."""
    frame = field.setup.frame
    sources = [replace(frame.sources[0], intensity=image / image.sum()), *frame.sources[1:]]  # type: ignore[call-arg]
    setup = replace(field.setup, frame=replace(frame, sources=sources))
    return replace(field, setup=setup, fit=setup.fit(field.best.values))
