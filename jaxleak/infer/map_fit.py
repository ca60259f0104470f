"""The fit that every job starts with: the one model, on counts in a few bands and on Q and U.

The counts have Cash's statistic, and Q and U are fitted given the counts, as in
`binned_log_likelihood`. One small program gives a segment's log-likelihood, gradient and Fisher
matrix. It differentiates each term in that term's own few parameters, and the host adds up the
segments in double precision.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxleak.infer.binned import floored, given_counts
from jaxleak.infer.fitted import LikelihoodFit, Matrix, Vector
from jaxleak.infer.formula import Numbers, Packing, Parameter
from jaxleak.infer.layout import Layout
from jaxleak.infer.map_likelihood import Binning, term_maps
from jaxleak.infer.maximize import Objective, maximize
from jaxleak.infer.noise import cash, divide
from jaxleak.infer.terms import OPTICS, Model, SegmentModel, bind, slots_in
from jaxleak.model.canvas import Canvas

# The longest step in these parameters, over which the model is still about linear in them.
_REACH = {"west": 6.0, "north": 6.0, "hardness": 1.5, "blur_variance": 60.0, "turn": 0.15}


class BandedMaps(NamedTuple):
    """What the fit reads of one segment.

    Attributes:
        counts: The number of events in each band.
        stokes: The weighted sums Q and U.
        scale: One over the rms weight of the events round each pixel; zero if Q and U are unknown.
        binning: Gives the maps of `counts`, and then those of `stokes`.
    """

    counts: Float[ArrayLike, "bands ny nx"]
    stokes: Float[ArrayLike, "2 ny nx"]
    scale: Float[ArrayLike, "ny nx"]
    binning: Binning


class Bracket(NamedTuple):
    """A second drawing of a segment's sources, with the one free value of the optics changed.

    The fit interpolates between the two drawings, so that it never draws a source itself.

    Attributes:
        ends: That value in the first drawing and in this one.
        mirrors: Each term's `Drawing.mirror` in this one.
    """

    ends: Float[ArrayLike, " 2"]
    mirrors: list[Array | None]


class Linearized(NamedTuple):
    """One segment at one value of its parameters.

    Attributes:
        value: The log-likelihood, in short sums that keep their digits.
        maps: Each term's, in the order of `BandedMaps.binning`.
        flux: For each term, as `term_maps` gives it.
        pull: What a unit of Q or U in each pixel adds to the gradient.
    """

    value: Float[Array, " ny"]
    gradient: Float[Array, " slots"]
    fisher: Float[Array, "slots slots"]
    maps: Float[Array, "terms maps ny nx"]
    flux: Float[Array, "terms channels"]
    pull: Float[Array, "slots 2 ny nx"]


@dataclass(frozen=True, eq=False)
class MapProblem:
    """A model, and the maps of n segments that it is to fit.

    Attributes:
        measured: Values and errors of parameters that were measured elsewhere, by name. They are
            held, and their errors are carried into all others.
    """

    layout: Layout
    segments: Sequence[SegmentModel]
    brackets: Sequence[Bracket | None]
    data: Sequence[BandedMaps]
    canvas: Canvas
    measured: Mapping[str, tuple[float, float]]

    @property
    def packing(self) -> Packing:
        return Packing.of(self.layout.parameters)

    def at(self, values: Mapping[str, Numbers]) -> list[Linearized]:
        """Each segment at `values`."""
        theta, model = np.append(self.packing.spread(values), 0.0), self.layout.model
        each = zip(self.layout.places, self.segments, self.brackets, self.data, strict=True)
        found = [_linearized(theta[own], model, *rest, self.canvas) for own, *rest in each]
        return jax.device_get(found)

    def fit(self, start: Mapping[str, Numbers]) -> "MapFit":
        """The maximum that lies uphill from `start`."""
        visited: dict[bytes, list[Linearized]] = {}

        def at(theta: Vector) -> list[Linearized]:
            if (key := theta.tobytes()) not in visited:
                visited.clear()
                visited[key] = self.at(self.packing.unpack(theta))
            return visited[key]

        everywhere = np.ones(len(self.segments), bool)
        best = self.maximum(lambda theta: self.summed(at(theta), everywhere), start)
        return MapFit(self, best, at(self.packing.spread(best.values)))

    def maximum(
        self, derivatives: Callable[[Vector], tuple], start: Mapping[str, Numbers]
    ) -> LikelihoodFit:
        held = {name: Parameter(value, value, value) for name, (value, _) in self.measured.items()}
        parameters = self.layout.parameters | held
        reach = {n: _REACH.get(n.partition("[")[0].rpartition(".")[2], np.inf) for n in parameters}
        objective = Objective(lambda theta, _: derivatives(theta), reach=self.packing.spread(reach))
        return maximize(objective, parameters, self.packing.spread(start))

    def summed(
        self, local: Sequence[Linearized], used: Bool[np.ndarray, " n"]
    ) -> tuple[float, Vector, Matrix]:
        """The log-likelihood of the segments `used`, its gradient, and minus its Fisher matrix."""
        own = list(compress(local, used))
        picks = self.picks[used]
        return (
            np.sum([one.value for one in own], dtype=float),
            np.einsum("ns,nsp->p", [one.gradient for one in own], picks),
            -np.sum(picks.swapaxes(1, 2) @ [one.fisher for one in own] @ picks, 0),
        )

    @property
    def picks(self) -> Float[np.ndarray, "n slots free"]:
        """The matrices that take the vector of all parameters to each segment's own."""
        return np.equal.outer(self.layout.places, np.arange(self.packing.size)).astype(float)


@dataclass(frozen=True, eq=False)
class MapFit:
    """The maximum of a `MapProblem`, and each segment there."""

    problem: MapProblem
    best: LikelihoodFit
    local: list[Linearized]

    def estimate(
        self, used: Bool[np.ndarray, " n"], less: Float[ArrayLike, "n 2 ny nx"] = 0.0
    ) -> "LinearEstimate":
        """What the segments `used` give, with the maps `less` taken off their Q and U.

        The likelihood is taken as Gaussian about the maximum, as it is in q and u.
        """
        problem, best = self.problem, self.best
        _, gradient, hessian = problem.summed(self.local, used)
        if np.any(less) or not used.all():
            gradient = gradient - self.pulls(np.array([less]), used)[0]
            centre = problem.packing.spread(best.values)

            def quadratic(theta: Vector) -> tuple[float, Vector, Matrix]:
                change = hessian @ (theta - centre)
                return (theta - centre) @ (gradient + change / 2), gradient + change, hessian

            best = problem.maximum(quadratic, best.values)
        given = {name: problem.measured.get(name, (0, np.nan))[1] for name in best.values}
        held = np.isfinite(errors := problem.packing.spread(given))
        inverse = np.where(np.isfinite(best.covariance), best.covariance, 0.0) * ~held
        carried = (inverse @ hessian + np.eye(len(held)))[:, held] * errors[held]
        covariance = np.where(np.outer(held, held), 0.0, best.covariance) + carried @ carried.T
        return LinearEstimate(replace(best, covariance=covariance), inverse)

    def pulls(
        self, maps: Float[np.ndarray, "k n 2 ny nx"], used: Bool[np.ndarray, " n"]
    ) -> Float[np.ndarray, "k free"]:
        """What each of these maps of Q and U adds to the gradient of the segments `used`."""
        return sum(  # type: ignore[return-value]
            np.tensordot(maps[:, s], self.local[s].pull, ((1, 2, 3),) * 2) @ self.problem.picks[s]
            for s in np.flatnonzero(used)
        )


class LinearEstimate(NamedTuple):
    """A fit with all its errors, and the matrix that takes a change of gradient to its values."""

    fit: LikelihoodFit
    inverse: Matrix


@jax.jit
def _linearized(
    theta: Array,
    model: Model,
    segment: SegmentModel,
    bracket: Bracket | None,
    data: BandedMaps,
    canvas: Canvas,
) -> Linearized:
    def one_term(index: int, at: Array) -> tuple[Array, Array]:
        now, seen = bind(model, at), segment
        if bracket and now.terms[index].shape.resolved:
            (value,) = (now.more[name] for name in now.more if name in OPTICS)
            (first, second), drawing = jnp.asarray(bracket.ends), segment.drawings[index]
            change = (bracket.mirrors[index] - drawing.mirror) * divide(1.0, second - first)  # type: ignore[operator]
            drawing = drawing._replace(mirror=drawing.mirror + (value - first) * change)
            seen = seen._replace(drawings=(drawing,) * len(now.terms))
        seen = seen._replace(variance=now.more["blur_variance"])
        maps, flux = term_maps(now, index, seen, data.binning, canvas)
        return maps[0], flux

    terms = (partial(one_term, index) for index in range(len(model.terms)))
    values, derivatives, fluxes = zip(
        *(jax.linearize(term, theta, has_aux=True) for term in terms), strict=True
    )
    maps, flux = jnp.stack(values), jnp.stack(fluxes)
    counts, exposed = jnp.asarray(data.counts), jnp.asarray(segment.instrument.exposure) > 0

    def rates(total: Array) -> tuple[Array, Array]:
        """The expected counts in each band, and the mean Q and U of one event."""
        expected = floored(total[:-2], counts)
        return expected, total[-2:] * (data.scale / sum(expected))

    def log_likelihood(total: Array) -> tuple[Array, Array]:
        expected, mean = rates(total)
        chi2 = given_counts(counts.sum(0), jnp.multiply(data.stokes, data.scale), mean)
        rows = -jnp.sum(cash(counts, expected).sum(0) + chi2, 1, where=exposed) / 2
        return rows.sum(), rows

    def standardized(total: Array) -> Array:
        """Maps whose noise is 1, so that their Jacobian gives the Fisher matrix."""
        expected, mean = rates(total)
        radial = jnp.sqrt(jnp.maximum(2 - sum(mean**2), 1.0))
        stokes = jnp.vstack([mean, radial[None]]) * jnp.sqrt(counts.sum(0) / 2)
        return jnp.vstack([stokes, 2 * jnp.sqrt(expected)])

    by_maps, value = jax.grad(log_likelihood, has_aux=True)(sum(maps))
    whiten = jax.linearize(standardized, sum(maps))[1]
    slots = [slots_in(model.acting_on(term)) for term in model.terms]
    owners = np.repeat(range(len(slots)), [len(own) for own in slots])
    picks = np.eye(len(theta), dtype=theta.dtype)[np.concatenate(slots)]

    def along(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        change = jax.lax.switch(pair[0], derivatives, pair[1])
        return jnp.vdot(change, by_maps, precision="highest"), whiten(change)

    # One direction at a time stays in a CPU's cache.
    gradient, whitened = jax.lax.map(along, (owners, picks))
    flat, dot = whitened.reshape(len(picks), -1), partial(jnp.dot, precision="highest")
    pull = whitened[:, :2] * data.scale / jnp.sqrt(2 * jnp.maximum(counts.sum(0), 1e-3))
    return Linearized(
        value,
        dot(gradient, picks),
        dot(dot(picks.T, dot(flat, flat.T)), picks),
        maps,
        flux,
        jnp.tensordot(picks.T, pull, 1, precision="highest"),
    )
