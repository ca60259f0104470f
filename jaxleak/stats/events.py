"""The unbinned likelihood, as a pure function of (parameters, data).

Within one segment, component c expects n_c events, and gives an event the density

    λ_c = n_c/Z_c · S(E) · T(t, phase) · P(r | ψ, E) · (1 + μ (q cos 2ψ + u sin 2ψ))

Z_c is the integral of the rest over the selected region, band and time. Leakage makes it depend
on the polarization: ``∫ P (1 + …) dψ = I0 + μ (q Q0 + u U0)/2``. The log-likelihood is
``Σ_events log Σ_c λ_c − Σ_c n_c``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.errors import InputError
from jaxleak.stats.event_tables import (
    STATIC,
    Block,
    Channels,
    Expansion,
    Model,
    Problem,
    SegmentTables,
    Slot,
    Tables,
    Term,
)
from jaxleak.stats.formula import Formula, Parameter
from jaxleak.stats.planes import (
    REACH,
    Patch,
    Planes,
    inside_at,
    look_up,
    make_planes,
    series_value,
    spread,
)

_LEAST_DENSITY = 1e-15

Stokes = Callable[..., tuple[Any, Any, Any]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class EventData:
    """Events and the model that was normalized for their cuts; `prepare_events` makes it.

    It is a pytree: pass it to compiled functions as an argument.

    Attributes:
        start: A value for every free parameter, by name. Counts and offsets are near their best.
        constant: What `event_log_likelihood` leaves out, to keep its float32 sums small. Add it
            to compare the likelihoods of two `EventData` for the same events.
    """

    start: dict[str, float]
    constant: float
    problem: Problem
    declared: tuple[tuple[str, Parameter], ...] = field(metadata=STATIC)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every free parameter, with its bounds and its start, unless that is to be searched."""
        return {
            name: p if p.searched else p.starting_at(self.start[name]) for name, p in self.declared
        }

    @property
    def events(self) -> Block:
        """The events in padded blocks: `live` (0 for padding), `x`, `y`, `cos`, `sin`, ..."""
        return self.problem.events

    def __repr__(self) -> str:
        names = ", ".join(name for name, _ in self.declared)
        return f"EventData({len(self.problem.index)} segments; free parameters: {names})"


def event_log_likelihood(
    parameters: Mapping[str, ArrayLike], data: EventData, *, per_event: bool = False
) -> Float[Array, "..."]:
    """The log-likelihood of the events, less ``data.constant``.

    It works under ``jit``, ``vmap``, ``grad`` and ``hessian``, and adds across data sets.

    Args:
        parameters: A value for each name in ``data.start``. Other names are ignored.
        data: The events and their model.
        per_event: Return each event's ``log Σ_c λ_c``, per arcsec² and channel at full exposure,
            in the shape of ``data.events.live``. Padding gives zeros.
    """
    names = [name for name, _ in data.declared]
    if missing := [name for name in names if name not in parameters]:
        raise InputError(f"no value for {', '.join(missing)}: begin with a copy of data.start")
    return _likelihood([parameters[name] for name in names], data.problem, per_event)


@partial(jax.jit, static_argnames="per_event")
def _likelihood(values: list[ArrayLike], problem: Problem, per_event: bool) -> Array:
    theta = jnp.array([*values, 0.0], float)[problem.index]
    if not per_event:
        return log_likelihood(theta, problem)
    level = problem.segments.level[problem.owner, None]
    return problem.events.live * (_over_blocks(theta, problem, None, lambda log, _: log) + level)


def log_likelihood(
    theta: Float[Array, "segments slots"], problem: Problem, expansion: Expansion | None = None
) -> Float[Array, ""]:
    """The centred log-likelihood, with a vector of parameters for each segment."""
    sums = _over_blocks(theta, problem, expansion, partial(jnp.dot, precision="highest"))
    expected = jax.vmap(lambda own: sum(t.counts for t in _bind(problem.model, own).terms))(theta)
    return sums.sum() + jnp.sum(problem.segments.count - expected)


@jax.jit
def expand(theta: Float[Array, "segments slots"], problem: Problem) -> Expansion:
    """The series about `theta`, with which value, gradient and Hessian there are unchanged."""
    segments = problem.segments

    def shifts(own: Array, segment: SegmentTables) -> tuple[Array | None, ...]:
        model = _bind(problem.model, own)
        return tuple(
            _shift(term, model, tables) if tables.planes and tables.canvas is None else None
            for term, tables in zip(model.terms, segment.tables, strict=True)
        )

    about = jax.vmap(shifts)(theta, segments)

    def series(item: tuple[Array, Block]) -> tuple[tuple[Array, ...] | None, ...]:
        s, block = item
        return tuple(
            None
            if shift is None
            else tuple(_patch(p.density, shift[s], s, block, problem).series() for p in own.planes)
            for shift, own in zip(about, segments.tables, strict=True)
        )

    return Expansion(about, lax.map(series, (problem.owner, problem.events)))


class _Rate(NamedTuple):
    """What a term needs for every event of a segment, worked out once."""

    amplitude: Array
    spectrum: Array
    mu: Array
    energy: Array
    shift: Array | None
    painted: tuple[Array, ...]
    """The planes of Q and U, where these depend on position."""


def _over_blocks(
    theta: Array, problem: Problem, expansion: Expansion | None, reduce: Callable[..., Array]
) -> Array:
    """``reduce(log Σ_c λ_c − level, live)`` of each block. The gradient keeps nothing of them."""
    rates = jax.vmap(partial(_rates, problem))(theta, problem.segments)

    def one_block(item: tuple[Array, Block, Any]) -> Array:
        s, block, series = item
        total: Any = _LEAST_DENSITY
        for c, term in enumerate(_bind(problem.model, _row(theta, s)).terms):
            rate = jax.tree.map(lambda leaf: _row(leaf, s), rates[c]._replace(painted=()))
            at = {"energy": _take(rate.energy, block), "time": block.time, "phase": block.phase}
            mu = _take(rate.mu, block) if block.mu is None else block.mu
            if term.kind != "sky":
                shape = _background(term, block, at, mu)
            else:
                tables = problem.segments.tables[c]
                if expansion and (about := expansion.about[c]) is not None:
                    images = [series_value(f, rate.shift - _row(about, s)) for f in series[c]]
                else:
                    layers = [planes.density for planes in tables.planes] + list(rates[c].painted)
                    images = [_patch(p, rate.shift, s, block, problem).value() for p in layers]
                shape = _source(images, _stokes(term, tables), block, at, mu, block.floors[c])
            total += rate.amplitude * (_take(rate.spectrum, block) * _light_curve(term, at) * shape)
        return reduce(jnp.log(total), block.live)

    items = (problem.owner, problem.events, expansion and expansion.series)
    return lax.map(jax.checkpoint(one_block, prevent_cse=False), items)


def _bind(model: Model, theta: Array) -> Model:
    def value(leaf: Any) -> Any:
        return theta[leaf.index] if isinstance(leaf, Slot) else leaf

    return jax.tree.map(value, model, is_leaf=lambda leaf: isinstance(leaf, Slot))


def _row(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _take(table: Array, block: Block) -> Array:
    return table.at[block.channel].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _rates(problem: Problem, theta: Array, segment: SegmentTables) -> list[_Rate]:
    """Each term of one segment, normalized over the selection."""
    model, rates = _bind(problem.model, theta), []
    for term, tables in zip(model.terms, segment.tables, strict=True):
        spectrum, mu, energy = _fold(term, tables, segment.channels)
        nodes = {
            "energy": energy[:, None, None],
            "time": None if segment.time is None else segment.time[:, None],
            "phase": segment.phase,
        }
        curve = jnp.atleast_2d(_light_curve(term, nodes))
        shift, painted = None, _paint(term, tables)
        if term.kind == "sky":
            shift, total = _shift(term, model, tables), jnp.zeros(())
            # Rows: I0, Q0 and U0 of each channel, as weights of the planes.
            harmonics = segment.channels.weights * np.equal.outer(range(3), problem.waves)[:, None]
            shares = jnp.stack([spectrum, spectrum * mu / 2, spectrum * mu / 2])
            for planes, stokes in zip(tables.planes + painted, _stokes(term, tables), strict=True):
                inside = jnp.dot(harmonics, inside_at(planes, shift), precision="highest")
                means = [(part * curve[None]).mean((1, 2)) for part in stokes(**nodes)]
                total += jnp.sum(jnp.stack(jnp.broadcast_arrays(*means)) * shares * inside)
        else:
            total = jnp.sum(spectrum * tables.area) * curve.mean()
        amplitude = term.counts * jnp.exp(-segment.level) / total
        rates.append(
            _Rate(amplitude, spectrum, mu, energy, shift, tuple(p.density for p in painted))
        )
    return rates


def _shift(term: Term, model: Model, tables: Tables) -> Float[Array, " 2"]:
    place = jnp.stack([term.position[i] + model.offset[i] for i in (0, 1)])
    return jnp.clip(place - tables.anchor, -REACH, REACH)


def _fold(term: Term, tables: Tables, channels: Channels) -> tuple[Array, Array, Array]:
    """Counts in each channel, their mean μ, and their mean true energy weighted by μ."""
    if term.spectrum is None:
        return tables.spectrum, channels.mu, channels.energy
    if term.kind == "particle":
        return tables.spectrum * term.spectrum(energy=channels.energy), channels.mu, channels.energy
    photons = term.spectrum(energy=channels.true_energy) * channels.area
    photons /= lax.stop_gradient(photons.max())
    if channels.rmf is None:
        return tables.spectrum * photons, channels.mu, channels.energy
    modulated = photons * channels.true_mu
    moments = jnp.stack([photons, modulated, modulated * channels.true_energy])
    counts, mu, energy = jnp.dot(moments, channels.rmf, precision="highest") + 1e-10
    return tables.spectrum * counts, mu / counts, energy / mu


def _light_curve(term: Term, at: dict[str, Any]) -> ArrayLike:
    return 1.0 if term.light_curve is None else jnp.maximum(term.light_curve(**at), 0.0)


def _paint(term: Term, tables: Tables) -> tuple[Planes, ...]:
    """The planes of an image's Q and U, if its polarization depends on position."""
    if (canvas := tables.canvas) is None or (law := term.polarizations[0]) is None:
        return ()
    return tuple(
        make_planes(spread(canvas.intensity * part, canvas.kernel), canvas.transfer, canvas.window)
        for part in law(x=canvas.axis[None, :], y=canvas.axis[:, None])
    )


def _stokes(term: Term, tables: Tables) -> list[Stokes]:
    """The (I, Q, U) that each set of a source's planes carries."""

    def unit(*stokes: float) -> Stokes:
        return lambda **at: stokes  # type: ignore[return-value]

    def following(law: Formula | None) -> Stokes:
        return unit(1.0, 0.0, 0.0) if law is None else lambda **at: (1.0, *law(**at))

    if tables.canvas is None:
        return [following(law) for law in term.polarizations]
    return [unit(1.0, 0.0, 0.0), unit(0.0, 1.0, 0.0), unit(0.0, 0.0, 1.0)]


def _patch(planes: Array, shift: Array, s: Array, block: Block, problem: Problem) -> Patch:
    """P(r | ψ, E) round each event of a block of segment `s`."""
    cos, sin = block.cos, block.sin
    waves = (1.0, cos, sin, cos**2 - sin**2, 2 * cos * sin)
    by_energy = _take(_row(problem.segments.channels.weights, s), block)
    weights = [by_energy[:, b] * waves[wave] for b, wave in enumerate(problem.waves)]
    return look_up(planes, s, weights, block.x - shift[0], block.y - shift[1])


def _source(
    images: list[Array], layers: list[Stokes], block: Block, at: Any, mu: Array, floor: Any
) -> Array:
    """``Σ_layers P(r | ψ, E) · (I + μ (Q cos 2ψ + U sin 2ψ))`` for each event."""
    parts = [stokes(**at) for stokes in layers]
    if len(images) == 1:
        return _positive(images[0], floor) * _modulation(parts[0][1], parts[0][2], block, mu)
    i, q, u = (sum(m * p[k] for m, p in zip(images, parts, strict=True)) for k in range(3))
    i = _positive(i, floor)
    return i * _modulation(q / i, u / i, block, mu)


def _modulation(q: Any, u: Any, block: Block, mu: Any) -> Array:
    """``1 + μ (q cos 2ψ + u sin 2ψ)``, which a degree above 1/μ would make negative."""
    return jnp.maximum(1 + q * (mu * block.cos) + u * (mu * block.sin), 1e-3)


def _background(term: Term, block: Block, at: dict[str, Any], mu: Array) -> ArrayLike:
    column = block.odds if term.kind == "particle" else block.vignetting
    shape = 1.0 if column is None else column
    if (polarization := term.polarizations[0]) is None:
        return shape
    q, u = polarization(**at)
    return shape * _modulation(q, u, block, 1.0 if term.kind == "particle" else mu)


def _positive(value: Any, floor: Any) -> Array:
    """`value` above `floor`; below, a tail that joins it with the same slope and ends at half.

    The truncated series, and a noisy PSF, can give a single event a negative density.
    """
    ratio = value / floor
    return floor * jnp.where(ratio > 1, ratio, 0.5 + 0.5 / (3 - 2 * jnp.minimum(ratio, 1)))
