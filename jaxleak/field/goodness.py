"""The whole model of a field, with its net polarization.

Given the counts, Q and U are linear in each source's (q, u) and in the modulation of each
detector's background. So those are fitted together, by least squares.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.field.fitting import Field
from jaxleak.field.from_counts import CountsLeakage, missed_leakage
from jaxleak.field.residuals import Residuals
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.noise import divide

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
        missed: The leakage that the counts show beyond `leakage`, if that was looked for. It is no
            part of `stokes`.
    """

    field: Field
    stokes: Float[Array, "n 3 ny nx"]
    leakage: Float[Array, "n 2 ny nx"]
    background: Float[Array, "n 3 ny nx"]
    counts: Float[Array, "n ny nx"]
    polarization: Float[np.ndarray, "parts 2"]
    covariance: Float[np.ndarray, "2*parts 2*parts"]
    missed: CountsLeakage | None
    _equations: _Equations
    _weights: Float[Array, "n own 2 ny nx"]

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

    def read_as_polarization(
        self, maps: Float[ArrayLike, "k n 2 ny nx"], du: int | None = None
    ) -> Float[np.ndarray, "k sources 2"]:
        """What each of these maps of Q and U adds to the fitted (q, u), or to those of `du`."""
        used = np.array([du in (None, own) for own in self.field.maps.du])
        own = np.array(_weighted_sums(self._weights, maps), float)
        sums = np.einsum("kna,nap->kp", own[:, used], _places(self.field)[used])
        first = 2 * len(self.field.sources)
        if self.field.region is not None:
            sums[:, first:] = 0.0
        inverse, _ = _inverse(self._equations.matrix[used].sum(0), self.field)
        return (sums @ inverse.T)[:, :first].reshape(len(sums), -1, 2)

    @cached_property
    def residuals(self) -> Residuals:
        model, leakage = np.asarray(self.stokes)[:, 1:], np.asarray(self.leakage)
        maps, counts, none = self.field.maps, np.asarray(self.counts), np.zeros_like(leakage)
        if self.missed is None:
            return Residuals(maps, counts, model - leakage, leakage, none, none)
        removed = leakage + np.asarray(self.missed.leakage)
        return Residuals(maps, counts, model - leakage, none, removed, self.missed.variance)

    def goodness(self, du: int) -> dict[str, Any]:
        return self.residuals.goodness(du)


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
    modulated: Float[Array, " n"]


def whole_model(
    field: Field,
    du: int | None = None,
    missed: CountsLeakage | None = None,
    start: WholeModel | None = None,
) -> WholeModel:
    """Fit each source's q and u to all segments, or to those of `du`, and predict them all.

    The leakage that is `missed` is first taken off Q and U. A fit without it is a good `start`.
    """
    maps, (i_weight, qu_weight) = field.maps, field.background_weights
    owner = np.equal.outer(maps.du, sorted(set(maps.du))) * field.polarized_background
    stokes = maps.stokes
    if missed is not None:
        stokes = stokes - np.pad(missed.leakage, ((0, 0), (1, 0), (0, 0), (0, 0)))
    data = jax.device_put(
        _Maps(
            *(stokes, maps.counts, maps.w2, maps.exposure),  # type: ignore[arg-type]
            *(field.components, field.fluxes, field.expected_counts, field.background_counts),  # type: ignore[arg-type]
            *(i_weight, qu_weight * field.polarized_background),
        )
    )
    places = _places(field)
    best = np.zeros(places.shape[2])
    if start is not None:
        best = start.polarization.ravel()
    for _ in range(_PASSES if start is None else 1):
        matrix, sums, scatter = jax.device_get(_least_squares(places @ best, data)[0])
        back = places.swapaxes(1, 2)
        equations = _Equations(
            back @ matrix @ places, (back @ sums)[..., 0], back @ scatter @ places
        )
        if field.region is not None:
            _background_from_region(equations, field, owner)
        best, covariance = _solve(equations, field, np.ones(len(maps), bool))
    _, model, weights = _least_squares(places @ best, data)
    whole = WholeModel(field, *model, best.reshape(-1, 2), covariance, missed, equations, weights)
    return whole if du is None else whole.of_detector(du)


def missed_by(whole: WholeModel, use_counts: bool = True) -> CountsLeakage:
    """`missed_leakage` of a whole model."""
    field, stokes = whole.field, np.asarray(whole.stokes)[:, 1:]
    return missed_leakage(field.maps, field.instruments, whole.counts, stokes, use_counts)


def _places(field: Field) -> Float[np.ndarray, "n own p"]:
    """What picks each segment's own from all parameters: the sources', and its background's."""
    sources, detectors = len(field.sources), sorted(set(field.maps.du))
    rows = [[*range(sources), sources + detectors.index(du)] for du in field.maps.du]
    return np.kron(np.eye(sources + len(detectors))[rows], np.eye(2))


def _solve(equations: _Equations, field: Field, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The polarization that the segments `used` give, and its covariance."""
    matrix, sums, scatter = (part[used].sum(0) for part in equations)
    inverse, prior = _inverse(matrix, field)
    covariance = inverse @ (scatter + prior) @ inverse.T
    return inverse @ sums, covariance if field.maps.polarized else covariance * np.nan


def _inverse(matrix: np.ndarray, field: Field) -> tuple[np.ndarray, np.ndarray]:
    """That of the equations with their prior, and the prior's own precision."""
    spread = np.where(np.arange(len(matrix)) < 2 * len(field.sources), _VAGUE, BACKGROUND_SPREAD)
    return np.linalg.inv(matrix + np.diag(spread**-2.0)), np.diag(spread**-2.0)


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


@jax.jit
def _least_squares(
    best: Float[Array, "n own"], data: _Maps
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array, Array], Array]:
    """Each segment's normal equations about the polarization `best`, its maps and weights."""
    return jax.vmap(_of_segment)(best, data)


def _of_segment(
    best: Float[Array, " own"], data: _Maps
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array, Array], Array]:
    matrices = data.components * (data.fluxes[:, None, None] * data.exposure)[:, None, None]
    units = np.eye(3)[..., None, None] * data.background
    flat = data.i_weight * units[0]
    plain = matrices[:, :, 0].sum(0) + flat
    # What a unit of each source's q and u, and of the background's, adds to (I, Q, U).
    of_sources = matrices[:, :, 1:].swapaxes(1, 2).reshape(-1, *plain.shape)
    slopes = jnp.concatenate([of_sources, data.modulated * units[1:]])
    added = jnp.tensordot(best, slopes, 1, precision="highest")
    expected = data.expected * jnp.clip(1 + divide(added[0], plain[0]), 0.5, 2)

    def dot(a: Array, b: Array) -> Array:
        return jnp.dot(a.reshape(len(a), -1), b.reshape(len(b), -1).T, precision="highest")

    # A pixel's weight comes from its counts and not from its own w2, which would favour the
    # energies of low weight, and so bias a faint map.
    counts, each = data.counts, divide(1.0, expected)
    design = slopes[:, 1:] * each  # the mean Q and U of one event
    weighted = design * divide(counts.sum(), 2 * data.w2.sum())
    excess = data.observed[1:] - counts * plain[1:] * each
    # Given the counts, a pixel's sums have covariance 2 w2 − counts · m mᵀ (Kislat et al. 2015).
    along = (weighted[:, 0] * added[1] + weighted[:, 1] * added[2]) * each
    scatter = dot(weighted, 2 * data.w2 * weighted) - dot(along, counts * along)
    equations = dot(weighted, counts * design), dot(weighted, excess[None]), scatter
    background = flat + best[-2] * slopes[-2] + best[-1] * slopes[-1]
    return equations, (plain + added, plain[1:], background, expected), weighted


@jax.jit
def _weighted_sums(weights: Array, maps: Array) -> Float[Array, "k n own"]:
    return jnp.einsum("npsyx,knsyx->knp", weights, maps, precision="highest")
