"""The whole model of a field, with its net polarization, and how well that model fits.

Given the counts, Q and U are linear in each source's (q, u) and in the modulation of each
detector's background. So those are fitted together, by least squares.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.fitting import Field
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.maps import brightest, stokes_chi2
from jaxleak.infer.noise import divide
from jaxleak.model.compiling import brief_jit

BACKGROUND_SPREAD = 0.2
"""σ of the prior on a background's Q/I and U/I. It counts only where sources fill the map."""

_VAGUE = 30.0  # a prior width on q and u, which only keeps a source without flux finite
_PASSES = 2  # polarization changes the expected counts by about 1%, which one more pass absorbs


class _Equations(NamedTuple):
    """``matrix @ polarization = sums``, where `sums` has the covariance `scatter`; by segment."""

    matrix: Float[np.ndarray, "n p p"]
    sums: Float[np.ndarray, "n p"]
    scatter: Float[np.ndarray, "n p p"]


@dataclass(frozen=True, eq=False)
class WholeModel:
    """The expected maps of a field's n segments, with one q and u for each source.

    Attributes:
        stokes: I, Q and U.
        leakage: The Q and U that unpolarized sources would give.
        background: The background's part of `stokes`.
        counts: The number of events.
        polarization: The (q, u) of each source, and then the Q/I and U/I of the background of
            each detector, in rising order.
        covariance: Of `polarization`, flattened.
    """

    field: Field
    stokes: Float[Array, "n 3 ny nx"]
    leakage: Float[Array, "n 2 ny nx"]
    background: Float[Array, "n 3 ny nx"]
    counts: Float[Array, "n ny nx"]
    polarization: Float[np.ndarray, "parts 2"]
    covariance: Float[np.ndarray, "2*parts 2*parts"]
    _equations: _Equations

    def of_detector(self, du: int) -> Self:
        """The same, with the polarization that detector `du` gives alone."""
        best, covariance = _solve(self._equations, self.field, np.equal(self.field.maps.du, du))
        return replace(self, polarization=best.reshape(-1, 2), covariance=covariance)

    def mean(self, shares: Float[np.ndarray, " sources"]) -> Ellipse:
        """q, u and their errors, averaged over the sources with weights `shares`."""
        shares = shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))
        return self._mixture(np.pad(shares, (0, len(self.polarization) - len(shares))))

    def background_polarization(self, du: int) -> Ellipse:
        """The Q/I and U/I of detector `du`'s background, not divided by any μ."""
        place = len(self.field.sources) + sorted(set(self.field.maps.du)).index(du)
        return self._mixture(np.eye(len(self.polarization))[place])

    def _mixture(self, shares: np.ndarray) -> Ellipse:
        mix = np.kron(shares, np.eye(2))
        return Ellipse.of(mix @ self.polarization.ravel(), mix @ self.covariance @ mix.T)

    def goodness(self, du: int) -> dict[str, Any]:
        """χ² per pixel and Stokes parameter, over the brightest 80% of detector `du`'s counts.

        That of Q and U is given the counts, and leaves out empty pixels.
        """
        maps, own = self.field.maps, np.equal(self.field.maps.du, du)
        model = self.stokes, self.leakage, self.counts
        in_i, after, before, pixels = map(
            float, _chi2(own, maps.stokes, maps.counts, maps.w2, *model)
        )
        return {
            "chi2_i": in_i,
            "chi2_qu": after if np.isfinite(after) else None,
            "chi2_qu_uncorrected": before if np.isfinite(before) else None,
            "pixels": int(pixels),
        }


class _Maps(NamedTuple):
    """What `_least_squares` reads. `modulated` takes a background's counts to its Q and U."""

    observed: Float[Array, "n 3 ny nx"]
    counts: Float[Array, "n ny nx"]
    w2: Float[Array, "n ny nx"]
    exposure: Float[Array, "n ny nx"]
    components: Float[Array, "n sources 3 3 ny nx"]
    fluxes: Float[Array, "n sources"]
    expected: Float[Array, "n ny nx"]
    background: Float[Array, "n ny nx"]
    i_weight: Float[Array, " n"]
    modulated: Float[Array, "n detectors"]


def whole_model(field: Field, du: int | None = None) -> WholeModel:
    """Fit each source's q and u to all segments, or to those of `du`, and predict them all."""
    maps, (i_weight, qu_weight) = field.maps, field.background_weights
    owner = np.equal.outer(maps.du, sorted(set(maps.du))) * field.polarized_background
    data = jax.device_put(
        _Maps(
            *(maps.stokes, maps.counts, maps.w2, maps.exposure),  # type: ignore[arg-type]
            *(field.components, field.fluxes, field.expected_counts, field.background_counts),  # type: ignore[arg-type]
            *(i_weight, owner * qu_weight[:, None]),
        )
    )
    best = np.zeros(2 * (len(field.sources) + owner.shape[1]))
    for _ in range(_PASSES):
        equations = _Equations(*(np.array(a, float) for a in _least_squares(best, data)[0]))
        if field.region is not None:
            _background_from_region(equations, field, owner)
        best, covariance = _solve(equations, field, np.ones(len(maps), bool))
    model = _least_squares(best, data)[1]
    whole = WholeModel(field, *model, best.reshape(-1, 2), covariance, equations)
    return whole if du is None else whole.of_detector(du)


def _solve(equations: _Equations, field: Field, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The polarization that the segments `used` give, and its covariance."""
    matrix, sums, scatter = (part[used].sum(0) for part in equations)
    spread = np.where(np.arange(len(sums)) < 2 * len(field.sources), _VAGUE, BACKGROUND_SPREAD)
    inverse = np.linalg.inv(matrix + np.diag(spread**-2.0))
    covariance = inverse @ (scatter + np.diag(spread**-2.0)) @ inverse.T
    return inverse @ sums, covariance if field.maps.polarized else covariance * np.nan


def _background_from_region(equations: _Equations, field: Field, owner: np.ndarray) -> None:
    """Replace the equations that the map gives for the backgrounds by those of their region."""
    first = 2 * len(field.sources)
    for index, region in enumerate(field.region or ()):
        fit, (matrix, sums, scatter) = field.alignments[index], (a[index] for a in equations)
        sources = region.mueller[:, 1:] * fit.flux[:, None, None]
        flat = np.kron(owner[index], np.eye(2)) * fit.background * region.area * region.weights[1]
        weighted = flat.T / (2 * region.w2)
        matrix[first:] = weighted @ np.hstack([*sources[..., 1:], flat])
        sums[first:] = weighted @ (region.stokes[1:] - sources[..., 0].sum(0))
        scatter[first:] = scatter[:, first:] = 0.0
        scatter[first:, first:] = weighted @ flat


@brief_jit
def _least_squares(
    best: Float[Array, " p"], data: _Maps
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array, Array]]:
    """The normal equations about the polarization `best`, and the model's maps there."""
    matrices = (
        data.components * (data.fluxes[..., None, None] * data.exposure[:, None])[:, :, None, None]
    )
    flat = (
        data.background[:, None]
        * np.array([1, 0, 0])[:, None, None]
        * data.i_weight[:, None, None, None]
    )
    plain = matrices[:, :, :, 0].sum(1) + flat
    # What a unit of each source's q and u, and of each background's, adds to (I, Q, U).
    of_sources = jnp.moveaxis(matrices[:, :, :, 1:], (1, 3), (0, 1)).reshape(-1, *plain.shape)
    of_backgrounds = jnp.einsum(
        "nd,ab,nyx->danbyx", data.modulated, np.eye(3)[1:], data.background, precision="highest"
    )
    slopes = jnp.concatenate([of_sources, of_backgrounds.reshape(-1, *plain.shape)])
    added = best[:, None, None, None, None] * slopes
    stokes = plain + added.sum(0)
    expected = data.expected * jnp.clip(1 + divide(added.sum(0)[:, 0], plain[:, 0]), 0.5, 2)

    def dot(a: Array, b: Array) -> Array:
        return jnp.einsum("pnsyx,qnsyx->npq", a, b, precision="highest")

    # A pixel's weight comes from its counts and not from its own w2, which would favour the
    # energies of low weight, and so bias a faint map.
    counts, w2, each = data.counts[:, None], data.w2[:, None], divide(1.0, expected)[:, None]
    design = slopes[:, :, 1:] * each  # the mean Q and U of one event
    weighted = (
        design * divide(data.counts.sum((1, 2)), 2 * data.w2.sum((1, 2)))[:, None, None, None]
    )
    excess = data.observed[:, 1:] - counts * plain[:, 1:] * each
    # Given the counts, a pixel's sums have covariance 2 w2 − counts · m mᵀ (Kislat et al. 2015).
    along = (weighted * added.sum(0)[:, 1:] * each).sum(2, keepdims=True)
    scatter = dot(weighted, 2 * w2 * weighted) - dot(along, counts * along)
    equations = dot(weighted, counts * design), dot(weighted, excess[None])[..., 0], scatter
    return equations, (stokes, plain[:, 1:], flat + added[len(of_sources) :].sum(0), expected)


@brief_jit
def _chi2(
    own: Array,
    observed: Array,
    counts: Array,
    w2: Array,
    model: Array,
    leakage: Array,
    expected: Array,
) -> tuple[Array, Array, Array, Array]:
    """χ² of the segments `own` in I, and in Q and U with and without leakage; and the pixels."""

    def total(maps: Array) -> Array:
        return jnp.tensordot(own.astype(maps.dtype), maps, 1, precision="highest")

    seen, predicted, weights = total(counts), total(expected), total(w2)
    mask = brightest(predicted)

    def in_qu(model: Array) -> Array:
        given = total(model * divide(counts, expected)[:, None])
        chi2 = stokes_chi2(total(observed)[1:] - given, divide(given, seen), seen, weights)
        return jnp.mean(chi2, where=mask & (weights > 0)) / 2

    in_i = jnp.mean(divide((seen - predicted) ** 2, predicted), where=mask)
    return in_i, in_qu(model[:, 1:]), in_qu(model[:, 1:] - leakage), mask.sum()
