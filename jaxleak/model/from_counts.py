"""The leakage from the counts alone.

At one energy an unpolarized sky S gives the counts Ŝ P̂ T_I0 and the leakage Ŝ P̂ T_Q0. So

    Q̂_leak = counts · T_Q0 / T_I0

and likewise for U: the sky, the mirror PSF, the roll and the aspect blur all cancel. The division
is a Wiener filter, which is the plain ratio where the counts show the mirror's image Ŝ P̂, and
falls to zero where they hold only noise. Each slice of energy has an image of its own, and leans on
the others where it is faint or its T_I0 has a zero. For a given filter the leakage is linear in
the maps.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxleak.model.fourier import fast_length, forward, inverse, wavevectors
from jaxleak.model.grid import Grid
from jaxleak.model.harmonics import transfer_functions
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import STENCIL
from jaxleak.model.rings import Rings

_UNLIKE = 0.3  # rms share by which a slice's image may differ from that of all
_GUARD = 0.1  # |T_I0| below which a model's counts say nothing of its leakage
_GAP = 60.0  # arcsec between opposite edges of the periodic transform
_TRUSTED = 0.5  # share of the best exposure, below which a pixel leans on its surroundings
_CUT = 0.06  # share of a pixel's exposure that an edge may take before it is left out
# The surface that continues the maps bends on these lengths, in pixels, in one round after another.
_BENDING, _STEPS = np.geomspace(1.35, 0.5, 16), 8
_PER_ROUND = 10.0  # counts in the brightest pixels at an edge, for which one round is taken


class SliceSums(NamedTuple):
    """The maps in which the leakage is linear. Where there is a model, they are less the model.

    Attributes:
        counts: The number of events in each slice of energy, unweighted.
        stokes: The sums Q and U, with any weights. They give the term of second order.
    """

    counts: Float[ArrayLike, "slices ny nx"]
    stokes: Float[ArrayLike, "2 ny nx"]


class Powers(NamedTuple):
    """What sets the filter.

    Attributes:
        image: The power of the mirror's image.
        polarized: That of its Q and U, less a uniform polarization `mean`.
        counts: The power of the noise in each slice of the counts; `stokes` is that in Q and U.
        rounds: How finely the maps are continued beyond their edges.
        share: The part of the filter's output that is used.
    """

    image: Float[Array, "kx ky"]
    polarized: Float[Array, "kx ky"]
    mean: Float[Array, " 2"]
    counts: Float[Array, " slices"]
    stokes: Float[Array, ""]
    rounds: Float[Array, ""]
    share: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ratio:
    """What takes one segment's `SliceSums` to their leakage. Differentiable in `params`.

    Attributes:
        params: Reconstruction errors, μ, spectrum and the weights of Q and U at each energy node.
        slices: 1 where a node belongs to a slice, and else 0.
        exposure: Without vignetting, which belongs to the sky here. Zero where events were cut.
        binning: The leakage is summed over squares of so many pixels.
        powers: `measure` sets them.
    """

    params: LeakageParams
    slices: Float[ArrayLike, "slices nodes"]
    exposure: Float[ArrayLike, "ny nx"]
    grid: Grid = field(metadata={"static": True})
    model: str = field(default="taylor", metadata={"static": True})
    binning: int = field(default=1, metadata={"static": True})
    powers: Powers | None = None

    @property
    def canvas(self) -> tuple[int, int]:
        """The shape of the transforms."""
        ny, nx = (fast_length(n + math.ceil(_GAP / self.grid.pixel)) for n in self.grid.shape)
        return ny, nx

    def scaled(self, scale: Float[Array, " 2"]) -> "Ratio":
        """With σ∥ and k∥ multiplied by these factors."""
        return replace(self, params=self.params.scaled(scale[0], scale[1]))


class Measured(NamedTuple):
    """The leakage in one segment's Q and U.

    Attributes:
        leakage: That of the `SliceSums`.
        variance: What the counts' noise adds to that of Q and U, when it is subtracted.
        slopes: Of all the leakage, the model's too, in the logarithms of a and b.
        power: With no model, in proportion to Σ leakage²: of what the filter leaves, and of all.
    """

    leakage: Float[Array, "2 ny nx"]
    variance: Float[Array, "2 ny nx"]
    slopes: Float[Array, "2 2 ny nx"]
    power: Float[Array, " 2"]


class _Transfers(NamedTuple):
    """What the mirror's image gives, and what its Q or U gives. Each holds its slice's share."""

    counts: Float[Array, "slices kx ky"]
    leakage: Float[Array, "slices 2 kx ky"]
    polarized_counts: Float[Array, "slices 2 kx ky"]
    stokes: Float[Array, "kx ky"]


@jax.jit
def leakage(ratio: Ratio, sums: SliceSums) -> Float[Array, "2 ny nx"]:
    """The Q and U that these counts would have if the sky were unpolarized."""
    assert (powers := ratio.powers) is not None
    t, spectra = _transfers(ratio), _continued(ratio, jnp.concatenate(sums), powers.rounds)
    gains, to_image = _gains(t, powers.image, powers.counts)
    first, image = jnp.sum(gains * spectra[:-2, None], 0), jnp.sum(to_image * spectra[:-2], 0)
    second = _second_order(t, gains, powers, image, spectra[-2:] - first)
    return _maps(ratio, powers.share * (first - second))


@jax.jit
def event_weights(ratio: Ratio, weights: Float[ArrayLike, "2 ny nx"]) -> SliceSums:
    """The transpose of `leakage`: what a unit in each map adds to ``Σ weights · leakage``."""
    empty = SliceSums(*(jnp.zeros((n, *ratio.grid.shape)) for n in (np.shape(ratio.slices)[0], 2)))
    return jax.grad(lambda sums: jnp.sum(weights * leakage(ratio, sums)))(empty)


@jax.jit
def measure(
    ratio: Ratio,
    sums: SliceSums,
    w2: Float[Array, "ny nx"],
    expected: Float[Array, "ny nx"] | None = None,
    use: ArrayLike = 1.0,
) -> tuple[Ratio, Measured]:
    """Set the filter from the maps' own power, and apply it.

    `w2` is the sum of the squared weights of Q and U. `expected` is the model of the counts that
    has been taken off `sums`, which then have one slice. With `use` 0 the filter passes nothing.
    """
    counts = jnp.maximum(sums.counts + (0.0 if expected is None else expected), 0.0)
    noise, rounds = counts / _divisor(ratio) ** 2, _rounds(ratio, counts.sum(0))
    in_counts, in_stokes = noise.sum((1, 2)) + 1.0, 2 * jnp.sum(w2 / _divisor(ratio) ** 2) + 1e-20
    rings = Rings.of(ratio.canvas, ratio.grid.pixel, noise.sum(0))
    planes = [*sums, *([] if expected is None else [expected[None]])]
    spectra = _continued(ratio, jnp.concatenate(planes), rounds)
    of_counts, of_stokes, of_model = jnp.split(spectra, [len(counts), len(counts) + 2])

    def first_order(scale: Array) -> tuple[tuple[Array, Array], tuple[Any, ...]]:
        t = _transfers(ratio.scaled(scale))
        held = jax.lax.stop_gradient(t.counts)
        weight = held / in_counts[:, None, None]
        power, excess = rings.power((weight * of_counts).sum(0), (weight * held).sum(0))
        gains, to_image = _gains(t, power[rings.number] * use, in_counts)
        first = jnp.sum(gains * of_counts[:, None], axis=0)
        modelled = _plain_ratio(t) * of_model.sum(0)
        return (first, modelled), (t, power, excess, gains, to_image, first)

    slopes, parts = jax.jacfwd(first_order, has_aux=True)(jnp.ones(2))
    t, power, excess, gains, to_image, first = parts
    image, corrected = jnp.sum(to_image * of_counts, axis=0), of_stokes - first
    mean = rings.amplitude(t.stokes * image, corrected, in_stokes, (-2, -1))
    rest = jnp.linalg.norm(corrected - mean[:, None, None] * t.stokes * image, axis=0)
    polarized = rings.power(rest * t.stokes / (2**0.5 * in_stokes), t.stokes**2 / in_stokes)[0]
    polarized, share = polarized[rings.number], jnp.ones(())
    if expected is not None:
        # A model may miss the counts because the reconstruction errors are wrong, and then so is
        # the ratio. Q and U tell.
        scatter = in_stokes + polarized * t.stokes**2
        share = jnp.clip(1 + rings.amplitude(first, corrected, scatter), 0.0, 1.0)
    powers = Powers(power[rings.number] * use, polarized, mean, in_counts, in_stokes, rounds, share)
    found = share * (first - _second_order(t, gains, powers, image, corrected))
    slope = jnp.moveaxis(share * slopes[0] + slopes[1], -1, 0)
    maps = _maps(ratio, jnp.concatenate([found[None], slope]))

    unremoved = jnp.zeros(2)
    if expected is None:
        full, beyond = t.leakage.sum(0), rings.continued(power, excess)[rings.number]
        left = full - jnp.sum(gains * t.counts[:, None], axis=0)
        unremoved = jnp.mean(beyond * jnp.array([left, full]) ** 2, axis=(1, 2, 3))
    measured = Measured(maps[0], _variance(ratio, share * gains, noise), maps[1:], unremoved)
    return replace(ratio, powers=powers), measured


@jax.jit
def model_alone(ratio: Ratio, expected: Float[Array, "ny nx"]) -> tuple[Ratio, Measured]:
    """`measure` with a filter that passes nothing: only the slopes of the model's leakage."""
    rounds = _rounds(ratio, expected)
    spectrum = _continued(ratio, expected[None], rounds)
    slopes = jax.jacfwd(lambda scale: _plain_ratio(_transfers(ratio.scaled(scale))))(jnp.ones(2))
    maps, none = _maps(ratio, jnp.moveaxis(slopes, -1, 0) * spectrum), jnp.zeros(spectrum.shape[1:])
    powers = Powers(none, none, jnp.zeros(2), jnp.ones(1), jnp.ones(()), rounds, jnp.zeros(()))
    return replace(ratio, powers=powers), Measured(0 * maps[0], 0 * maps[0], maps, jnp.zeros(2))


@jax.jit
def reconstructed(ratio: Ratio, counts: Float[Array, "ny nx"]) -> Float[Array, "ny nx"]:
    """The counts of the first slice, if `counts` were the mirror's image."""
    spectrum = _continued(ratio, counts[None], _rounds(ratio, counts))[0]
    return counts + _maps(ratio, (_transfers(ratio).counts[0] - 1) * spectrum)


def _transfers(ratio: Ratio) -> _Transfers:
    kx, ky = wavevectors(ratio.canvas, ratio.grid.pixel)
    p, k_max = ratio.params.nodes(), 2**0.5 * math.pi / ratio.grid.pixel

    def one_slice(own: Array) -> tuple[Array, Array, Array, Array]:
        nodes = p.weighted(own, own * p.qu_weight)
        plain, mu = transfer_functions(nodes, kx, ky, model=ratio.model, k_max=k_max)
        return plain.i, jnp.stack([plain.q, plain.u]), jnp.stack([mu.q, mu.u]) / 2, mu.i

    *by_slice, stokes = jax.vmap(one_slice)(jnp.asarray(ratio.slices, float))
    return _Transfers(*by_slice, stokes.sum(0))  # type: ignore[call-arg]


def _plain_ratio(t: _Transfers) -> Float[Array, "2 kx ky"]:
    """T_Q0 / T_I0 and T_U0 / T_I0 of the first slice, for counts without noise."""
    return t.leakage[0] * t.counts[0] / jnp.maximum(t.counts[0] ** 2, _GUARD**2)


def _gains(
    t: _Transfers, image: Float[Array, "kx ky"], noise: Float[Array, " slices"]
) -> tuple[Float[Array, "slices 2 kx ky"], Float[Array, "slices kx ky"]]:
    """The Wiener filters from the counts to their leakage, and to the mirror's image.

    A slice's counts are T_I0 (image + its own difference) + noise.
    """
    unlike = _UNLIKE**2 * image
    weight = t.counts / (t.counts**2 * unlike + noise[:, None, None])
    common = image * weight / (1 + image * jnp.sum(weight * t.counts, axis=0))
    own = t.leakage * (unlike * weight)[:, None]
    return own + common[:, None] * jnp.sum(t.leakage - own * t.counts[:, None], axis=0), common


def _second_order(
    t: _Transfers,
    gains: Array,
    powers: Powers,
    image: Complex[Array, "kx ky"],
    stokes: Complex[Array, "2 kx ky"],
) -> Complex[Array, "2 kx ky"]:
    """What `gains` make of the counts that a sky of these corrected `stokes` adds.

    Those come through the first row of the Mueller matrix, and leak nothing. Where Q and U hold
    only noise, the `image` is taken to have their mean polarization.
    """
    to_sky = powers.polarized * t.stokes / (powers.polarized * t.stokes**2 + powers.stokes)
    uniform = powers.mean[:, None, None] * image
    sky = uniform + to_sky * (stokes - t.stokes * uniform)
    return jnp.sum(jnp.sum(gains[:, :, None] * t.polarized_counts[:, None], axis=0) * sky, axis=1)


def _variance(ratio: Ratio, gains: Array, noise: Array) -> Float[Array, "2 ny nx"]:
    """Of the first-order leakage in each output pixel, from the variance of each count."""
    n, canvas = ratio.binning, ratio.canvas
    kx, ky = (np.exp(1j * k * ratio.grid.pixel) for k in wavevectors(canvas, ratio.grid.pixel))
    square = sum(kx**step for step in range(n)) * sum(ky**step for step in range(n))
    kernels = forward(inverse(gains * square, canvas) ** 2, canvas)
    spread = jnp.sum(kernels * forward(noise, canvas)[:, None], axis=0)
    variance = inverse(spread, canvas, size=ratio.grid.shape)[:, ::n, ::n]
    return jnp.maximum(variance, 0.0) * (_binned(jnp.asarray(ratio.exposure), n) / n**2) ** 2


def _maps(ratio: Ratio, spectra: Array) -> Array:
    maps = inverse(spectra, ratio.canvas, size=ratio.grid.shape) * ratio.exposure
    return _binned(maps, ratio.binning)


def _binned(maps: Array, n: int) -> Array:
    *planes, ny, nx = maps.shape
    return maps.reshape(*planes, ny // n, n, nx // n, n).sum((-3, -1))


def _divisor(ratio: Ratio) -> Float[Array, "ny nx"]:
    return jnp.maximum(ratio.exposure, _TRUSTED * jnp.max(ratio.exposure))


def _trust(ratio: Ratio) -> tuple[Float[Array, "ny nx"], Bool[Array, "ny nx"]]:
    """1 where a pixel is used, and else 0; and the pixels at an edge, the map's own too.

    A pixel that an edge cuts shows the level of one of its sides, and not its mean.
    """
    exposure = jnp.asarray(ratio.exposure, float)
    both = jnp.pad(jnp.stack([exposure, -exposure]), ((0, 0), (1, 1), (1, 1)))
    most, least = jax.lax.reduce_window(both, -jnp.inf, jax.lax.max, (1, 3, 3), (1, 1, 1), "VALID")
    edge = -least < most / 2
    return 1.0 - (edge & (exposure < (1 - _CUT) * most)), edge


def _rounds(ratio: Ratio, counts: Float[Array, "ny nx"]) -> Float[Array, ""]:
    """The brighter an edge is, the finer the errors of its continuation that would show."""
    peak = jnp.max(counts * _trust(ratio)[1])
    return jnp.maximum(peak * max(STENCIL / ratio.grid.pixel, 1.0) ** 2 / _PER_ROUND, 1.0)


def _continued(
    ratio: Ratio, maps: Float[Array, "n ny nx"], rounds: Array
) -> Complex[Array, "n kx ky"]:
    """The transforms of `maps` at full exposure, continued to where they have none.

    An edge would leak as a source does. So the map's surroundings, the detector's and any cut
    region are filled with a stiff surface, which meets the maps in level, slope and curvature.
    """
    canvas, (ny, nx), (used, edge) = ratio.canvas, ratio.grid.shape, _trust(ratio)
    seen = jnp.concatenate([maps, jnp.asarray(ratio.exposure)[None]]) * used / _divisor(ratio)
    at_edge = jnp.sum(seen * (edge + 1e-6), axis=(1, 2), keepdims=True)
    level = at_edge[:-1] / (at_edge[-1] + 1e-30)
    margins = (0, canvas[0] - ny), (0, canvas[1] - nx)
    unseen = 1 - jnp.pad(seen[-1], margins)
    seen = jnp.pad(seen[:-1] - level * seen[-1], ((0, 0), *margins))
    k = np.hypot(*wavevectors(canvas, ratio.grid.pixel)) * max(ratio.grid.pixel, STENCIL)
    Pair = tuple[Array, Array]

    def one_round(last: Pair, number: Array) -> Pair:
        stiff = 1 / (1 + (k * jnp.asarray(_BENDING)[number]) ** 6)

        def relax(last: Pair, step: Array) -> tuple[Pair, None]:
            now, before = last  # Nesterov's momentum, whose fixed factors keep the result linear
            ahead = now + step / (step + 3.0) * (now - before)
            return (seen + unseen * inverse(forward(ahead, canvas) * stiff, canvas), now), None

        return jax.lax.scan(relax, last, (_STEPS * number + jnp.arange(_STEPS)).astype(float))[0]

    def if_needed(last: Pair, number: Array) -> tuple[Pair, None]:
        return jax.lax.cond(number + 1 <= rounds, one_round, lambda a, _: a, last, number), None

    (filled, _), _ = jax.lax.scan(if_needed, (seen, seen), jnp.arange(len(_BENDING)))
    return forward(filled, canvas)
