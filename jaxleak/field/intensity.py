"""The intensity that the counts ask for: the image times a positive field, with its gaps filled.

The logarithm of that field has a Gaussian prior on several scales, as q and u have in an
extraction. A second such field multiplies a faint trace of the image's surroundings, and so can
put flux where the image has none. The variance on each scale maximizes the evidence, by the fixed
point of MacKay (1992): it is the coefficients' sum of squares over their degrees of freedom. Those
are measured by a second fit, to counts with more noise.

A wide, even source looks like background. The image's flux has an exponential prior, too weak to
move any flux that is measured, which leaves to the background whatever that can explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxleak.field.fitted import Field
from jaxleak.field.fitting import fit_field
from jaxleak.field.framing import Frame
from jaxleak.field.options import FieldOptions
from jaxleak.field.spikes import find_spikes
from jaxleak.infer.driver import minimize
from jaxleak.infer.layers import AnyArray, Layers
from jaxleak.infer.misfit import CONTRADICTED
from jaxleak.infer.noise import cash
from jaxleak.model.expected import convolve, image_kernels, kernel_spectra, mueller_maps
from jaxleak.model.filters import smooth
from jaxleak.model.grid import Grid
from jaxleak.model.sky import Image
from jaxleak.progress import stage

_LENGTHS = 3.6 * 2.0 ** np.arange(5)  # arcsec
_SPREADS = (0.15,) * 5, (0.01, 0.7, 0.7, 0.7, 0.7)  # σ of each scale in the two fields, at first
_TRACE = 0.01  # of its surroundings, in each pixel of the second field
_FLUX_COST = 3.0  # the fall of the log prior for a flux of the root of all counts
_ROUNDS = 3
_JITTER = 0.5  # of the noise, in the counts of the second fit
_PROBES = 16  # of the Fisher matrix's diagonal
_TOLERANCE, _STEPS = 0.2, 80  # of one fit
_EVIDENT = 12.0  # the fall of Akaike's criterion for which the image is given up


class IntensityDraw(NamedTuple):
    """A draw from the posterior, as factors on the image, and on each point and the background."""

    image: Float[np.ndarray, "sy sx"]
    factors: Float[np.ndarray, " points+1"]


@dataclass(frozen=True, eq=False, repr=False)
class MendedField(Field):
    """A field whose image was fitted to the counts."""

    draws: Sequence[IntensityDraw] = ()


def fit_mended_field(
    frame: Frame, options: FieldOptions, mend: bool | None, draws: int = 0
) -> Field:
    """`fit_field`, and then its image: always, never, or for None if the counts contradict it.

    Fluxes, backgrounds, offsets and blur are then fitted again. The caller is to `check_field`.
    """
    field, always = fit_field(frame, options), bool(mend)
    image = field.intensity
    if image is None or not (always or mend is None and field.counts_misfit.sigma > CONTRADICTED):
        return field
    known = field.setup.frame.known
    fill = _surroundings(image, np.ones(image.shape) if known is None else known, field.sky.grid)
    model = _counts_model(field, image, fill)
    (best, factors), others, criterion = _fit(model, not field.background_is_measured, draws)
    given = _deviance(model.counts, field.expected_counts.sum(0), model.seen)
    if not always and criterion > float(given) - _EVIDENT:
        return field

    frame = field.setup.frame
    sources = [replace(frame.sources[0], intensity=best / best.sum()), *frame.sources[1:]]  # type: ignore[call-arg]
    setup = replace(field.setup, frame=replace(frame, sources=sources))
    provenance = field.provenance | {"intensity_fitted": True}
    ratios = [IntensityDraw((one + 1e-20) / (best + 1e-20), own / factors) for one, own in others]
    return MendedField(
        setup, setup.fit(field.best.values), provenance, field.roll_err, draws=ratios
    )


@jax.jit
def _surroundings(image: Array, known: Array, grid: Grid) -> Float[Array, "sy sx"]:
    """What the unseen part of each pixel would hold, and a trace of that everywhere."""
    both = jnp.stack([image, known])
    flux, seen = smooth(both, 8.0 / grid.pixel) + 0.05 * smooth(both, 40.0 / grid.pixel)
    return (1 + _TRACE - known) * flux / (seen + 0.01)


class _CountsModel(NamedTuple):
    """The counts of all segments are ``seen · Σ_zones kernel ∗ (gain · I) + Σ factor · other``.

    The kernel is the segments' mean, and `seen` the sum of their fluxes times their exposures.
    `others` are the counts of each point source and, last, of the background. The coefficients are
    those of the two fields, each followed by the logarithms of the spikes' and the others' factors.
    """

    counts: Float[AnyArray, "ny nx"]
    spectrum: Complex[Array, "1 zones kx ky"]
    gain: Float[AnyArray, "zones sy sx"]
    seen: Float[AnyArray, "ny nx"]
    others: Float[AnyArray, "others ny nx"]
    images: Float[AnyArray, "2 sy sx"]
    spikes: Float[AnyArray, "spikes sy sx"]
    layers: Layers

    @jax.jit
    def sky(self, coefficients: Float[Array, "2 n"]) -> tuple[Array, Array]:
        """The intensity, and the factors on the others."""
        factors = jnp.exp(jnp.minimum(self.layers(coefficients), 30.0))
        fields, spikes, others = jnp.split(
            factors, np.cumsum([self.gain[0].size, len(self.spikes)]), 1
        )
        image = jnp.sum(self.images * fields.reshape(self.images.shape), 0)
        return image + jnp.sum(spikes[0, :, None, None] * self.spikes, 0), others[0]

    @jax.jit
    def expected(self, coefficients: Float[Array, "2 n"]) -> Float[Array, "ny nx"]:
        image, factors = self.sky(coefficients)
        blurred = convolve(self.spectrum, self.gain * image, Grid.of(self.seen, 1.0))[0]
        total = self.seen * blurred + jnp.sum(factors[:, None, None] * self.others, 0)
        return jnp.maximum(total, 1e-7 * self.counts.max())


def _counts_model(field: Field, image: np.ndarray, fill: Array) -> _CountsModel:
    grid, (source, *points), spikes = field.sky.grid, field.sources, find_spikes(image)
    assert isinstance(source, Image)
    # Only a point tells a blur from an image that is too sharp. Without one, the blur that all
    # segments share may be the image's fault, and is left to the intensity.
    blurs = np.array([one.blur for one in field.instruments], float)
    blurs = blurs if points or len(spikes) else np.sqrt(blurs**2 - blurs.min() ** 2)
    fluxes, exposure = field.fluxes + 1, field.maps.exposure
    kernels, gains, others = [], [], np.zeros((len(points) + 1, *grid.shape))
    for s, (one, blur) in enumerate(zip(field.instruments, blurs.tolist(), strict=True)):
        ones = np.ones_like(one.params.i_weight), np.ones_like(one.params.qu_weight)
        counting = replace(one, params=one.params.weighted(*ones), blur=blur)
        own = image_kernels(counting, source, grid)
        kernels.append(np.array(own.kernels)[:, 0, 0])
        gains.append(np.asarray(own.gains)[:, 0])
        for index, point in enumerate(points):
            counts = np.asarray(mueller_maps(counting, point, grid))[0, 0]
            others[index] += np.maximum(counts, 0) * exposure[s] * fluxes[s, 1 + index]
    counts = field.maps.counts.sum(0)
    # A background that was fitted as zero must be able to grow.
    faint = 1e-3 * (not field.background_is_measured) * counts.sum() / len(exposure)
    # It is taken to be flat, as the counts cannot tell its slope from a source.
    others[-1] = np.tensordot(
        np.maximum(field.counts[:, -1], faint) / exposure.sum((1, 2)), exposure, 1
    )
    kernel, gain = (np.average(one, 0, fluxes[:, 0]) for one in (kernels, gains))
    spectrum = kernel_spectra(jnp.asarray(kernel[None]), grid, image.shape)
    seen, images = np.tensordot(fluxes[:, 0], exposure, 1), np.array([image - spikes.sum(0), fill])
    layers = Layers.of_bumps(image.shape, [*np.maximum(_LENGTHS / grid.pixel, 0.8), np.inf])
    return jax.device_put(
        _CountsModel(counts, spectrum, gain, seen, others, images, spikes, layers)
    )


def _fit(
    model: _CountsModel, free_background: bool, draws: int
) -> tuple[Sequence[np.ndarray], list[Sequence[np.ndarray]], float]:
    """The most probable `sky`, some draws of it, and its Cash statistic plus twice its freedom."""
    sizes, rng = model.layers.sizes, np.random.default_rng(0)
    sizes += [1] * (len(model.spikes) + len(model.others))
    starts = np.cumsum([0, *sizes[:-1]])
    first = np.ones((2, len(sizes)))
    first[:, : len(_LENGTHS)], first[0, -1] = np.square(_SPREADS), free_background + 1e-6
    variances, best = first, np.zeros((2, sum(sizes)))

    counts = np.asarray(model.counts)

    def noise() -> np.ndarray:
        """With the variance of the counts, which it leaves positive."""
        return rng.choice([-1.0, 1.0], counts.shape) * np.sqrt(counts)

    def fitted(more: np.ndarray, mean: np.ndarray) -> np.ndarray:
        arguments = best, unit, mean, variance, model._replace(counts=counts + more)
        found = minimize(
            intensity_loss, 0 * best, *arguments, tolerance=_TOLERANCE, max_steps=_STEPS
        )
        return best + unit * found.params

    with stage("Fitting the intensity", _ROUNDS) as bar:
        for _ in range(_ROUNDS):
            variance = np.repeat(variances, sizes, 1)
            probes = np.array([_score(model, best, noise()) for _ in range(_PROBES)])
            unit = (np.mean(probes**2, 0) + 1 / variance) ** -0.5
            best, more = fitted(0 * counts, 0 * best), _JITTER * noise()
            followed = (fitted(more, 0 * best) - best) * np.asarray(_score(model, best, more))
            freedom = np.maximum(np.add.reduceat(followed, starts, 1), 0) / _JITTER**2
            learned = (np.add.reduceat(best**2, starts, 1) + first) / (freedom + 1)
            variances = np.where(np.array(sizes) > 1, learned, first)
            bar.update()
    # A fit to noisier counts, from a prior with a random mean, is a draw from the posterior.
    drawn = [fitted(noise(), rng.normal(0, variance**0.5)) for _ in range(draws)]
    skies = [[np.asarray(a, float) for a in model.sky(one)] for one in [best, *drawn]]
    deviance = _deviance(model.counts, model.expected(best), model.seen)
    return skies[0], skies[1:], float(deviance) + 2 * freedom.sum()  # type: ignore[return-value]


def intensity_loss(
    z: Array, origin: Array, unit: Array, mean: Array, variance: Array, model: _CountsModel
) -> Float[Array, ""]:
    """Minus the log posterior of the coefficients ``origin + unit · z``."""
    coefficients = origin + unit * z
    deviance = _deviance(model.counts, model.expected(coefficients), model.seen)
    flux = model.seen.max() * model.sky(coefficients)[0].sum()
    cost = _FLUX_COST * flux / jnp.sqrt(model.counts.sum())
    return (deviance + jnp.sum((coefficients - mean) ** 2 / variance)) / 2 + cost


@jax.jit
def _deviance(counts: Array, expected: Array, seen: Array) -> Array:
    return jnp.sum(cash(counts, jnp.maximum(expected, 1e-7 * counts.max())), where=seen > 0)


@jax.jit
def _score(model: _CountsModel, coefficients: Array, noise: Array) -> Array:
    """What `noise` in the counts adds to the gradient. Its covariance is the Fisher matrix."""
    expected, transposed = jax.vjp(model.expected, coefficients)
    return transposed(noise / expected)[0]
