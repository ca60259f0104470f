"""An unbinned fit, repeated on simulated or resampled events."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxleak.errors import InputError
from jaxleak.infer.devices import to_host
from jaxleak.infer.events.densities import row, total_density
from jaxleak.infer.events.expansion import (
    Expansion,
    Series,
    Theta,
    block_derivatives,
    expanded_likelihood,
    over_blocks,
    term_densities,
)
from jaxleak.infer.events.merging import CORNERS, merge_events
from jaxleak.infer.events.tables import Block, Problem
from jaxleak.infer.formula import Packing, Parameter, check_value
from jaxleak.infer.many import ManyFits, SetLikelihood, fit_each, seeded
from jaxleak.infer.terms import Slot, bind, found_in
from jaxleak.jobs.fit.maximum import Surface, can_merge, expandable, places_of
from jaxleak.jobs.fit.result import EventFit


class _Shared(NamedTuple):
    """What all trials have in common. The free numbers replace `places` of `theta`."""

    problem: Problem
    expansion: Expansion
    theta: Float[Array, " all"]
    places: Int[Array, " free"]


def repeat_fit(
    fit: EventFit,
    trials: int,
    values: Mapping[str, float] | None = None,
    *,
    resample: bool = False,
    seed: int = 0,
) -> ManyFits:
    """Repeat a fit on many simulations of its own observation, or on resamplings of its events.

    A simulation has the observation's positions, energies, times and phases, on average. Its track
    angles are drawn from the fitted model, and the sources' polarization is fitted to them, with
    any search that the first fit had. So it suits null tests, trial factors and forecasts.

    Args:
        fit: A result of `fit_events`, with its `data`.
        trials: How many fits.
        values: Parameters of the polarization to simulate with, in place of the fitted ones, such
            as ``{"source.q": 0, "source.u": 0}``. Each fit's `gain` counts from there.
        resample: Draw from the real events instead, with replacement, and free every parameter.
        seed: Makes the draws repeatable, on any number of devices and processes.
    """
    if fit.data is None or not expandable(fit.data._problem):
        raise InputError(
            "this fit has no events, as it was loaded, or has a free shape, a law of position "
            "alone or a large array: fit again, or use fit_many"
        )
    if resample and values:
        raise InputError("resampled events have their own polarization: leave out the values")
    declared, packing = fit.data.parameters, Packing.of(fit.values)
    theta = packing.spread(fit.values)
    surface = Surface(fit.data._problem, len(theta))
    problem, expansion = surface.problem, surface.expanded(theta)
    sources = [c for c, term in enumerate(problem.model.terms) if term.shape.resolved]
    laws = [law for c in sources for law in problem.model.terms[c].polarizations]
    freed = places_of(problem, laws, len(theta)) | resample
    free = {name: declared[name] for name, own in packing.places.items() if freed[own].all()}
    if not free:
        raise InputError("the fit has no free polarization to simulate: give resample=True")
    truth = packing.spread(fit.values | _checked(values or {}, free))

    everything = [
        law for term in problem.model.terms for law in (term.light_curve, *term.polarizations)
    ]
    # Unmerged, each event would stand four times, so any saving is worth taking.
    merged = not resample and can_merge(problem, everything, fewer=1)
    if merged:
        problem, expansion = merge_events(surface.own(theta), problem, expansion, tuple(sources))
    problem, expansion = _in_use(problem, expansion)
    if resample:
        # A resampling stays near the maximum, so nothing is searched for again.
        free = {name: parameter.starting_at(parameter.guess) for name, parameter in free.items()}
        mean = problem.events.live
    else:
        problem, expansion = _at_four_angles(problem, expansion, merged)
        mean = _expected(surface.own(truth), problem, expansion)
        # What is held needs no derivatives.
        problem = _with_only(problem, laws)
    shared = _Shared(problem, expansion, truth, np.flatnonzero(freed))  # type: ignore[arg-type]
    rates = np.asarray(mean, float)
    one_set = partial(seeded, lambda rng: rng.poisson(rates).astype(np.float32), seed)
    return fit_each(_OBJECTIVE, free, truth[freed], one_set, trials, shared)


def _checked(values: Mapping[str, float], free: Mapping[str, Parameter]) -> dict[str, Any]:
    for name, value in values.items():
        if name not in free:
            raise InputError(f"cannot simulate with {name}: choose from {', '.join(free)}")
        replace(free[name], start=free[name].wrapped(check_value(name, value)))  # type: ignore[arg-type]
    return dict(values)


def _in_use(problem: Problem, expansion: Expansion) -> tuple[Problem, Expansion]:
    """The blocks that hold events, whole in every process."""
    problem, expansion = jax.tree.map(to_host, (problem, expansion))
    blocks = problem.events, problem.owner, expansion.density
    events, owner, density = jax.tree.map(lambda leaf: leaf[: int(problem.used)], blocks)
    return replace(problem, events=events, owner=owner), expansion._replace(density=density)


def _at_four_angles(
    problem: Problem, expansion: Expansion, merged: bool
) -> tuple[Problem, Expansion]:
    """Each event as four, with tracks 45° apart. Merged events come in fours already."""
    events, density = problem.events, expansion.density
    if not merged:
        events, density = jax.tree.map(lambda leaf: np.repeat(leaf, 4, -1), (events, density))
        events = events._replace(live=events.live / 4)
    cos, sin = (np.resize(one, events.live.shape).astype(events.live.dtype) for one in CORNERS)
    events = events._replace(cos=cos, sin=sin)  # type: ignore[arg-type]
    return replace(problem, events=events), expansion._replace(density=density)


@jax.jit
def _expected(
    theta: Theta, problem: Problem, expansion: Expansion
) -> Float[Array, "blocks events"]:
    """How many events the model expects at each of the four angles."""

    def counts(s: Array, block: Block, series: Series) -> Array:
        model = bind(problem.model, row(theta, s))
        parts = term_densities(model, problem, expansion, s, block, series)
        rates = total_density(parts).reshape(-1, 4)
        return block.live * (rates / rates.mean(1, keepdims=True)).ravel()

    return over_blocks(counts, problem, expansion.density)


def _with_only(problem: Problem, laws: object) -> Problem:
    """`problem` with every slot but those of `laws` marked as held."""

    def is_slot(leaf: object) -> bool:
        return isinstance(leaf, Slot)

    kept = found_in(laws, Slot)
    model = jax.tree.map(
        lambda leaf: replace(leaf, held=True) if is_slot(leaf) and leaf not in kept else leaf,
        problem.model,
        is_leaf=is_slot,
    )
    return replace(problem, model=model)


def _trial(free: Array, weights: Array, shared: _Shared) -> tuple[Theta, Problem]:
    problem, _, theta, places = shared
    owners = problem.owner == np.arange(len(problem.index))[:, None]
    segments = problem.segments._replace(events=jnp.sum(owners * weights.sum(1), axis=1))
    events = problem.events._replace(live=weights.astype(theta.dtype))
    theta = jnp.append(theta.at[places].set(free), 0.0)
    return theta[problem.index], replace(problem, events=events, segments=segments)


def _value(free: Array, weights: Array, shared: _Shared) -> Array:
    return expanded_likelihood(*_trial(free, weights, shared), shared.expansion)


def _derivatives(free: Array, weights: Array, shared: _Shared) -> tuple[Array, Array, Array]:
    theta, problem = _trial(free, weights, shared)
    values, slopes, bends = block_derivatives(theta, problem, shared.expansion, True)
    basis = (problem.index[problem.owner][..., None] == shared.places).astype(theta.dtype)
    return (
        values.sum(),
        jnp.einsum("bs,bsf->f", slopes, basis, precision="highest"),
        jnp.einsum("bst,bsf,btg->fg", bends, basis, basis, precision="highest"),
    )


_OBJECTIVE = SetLikelihood(_value, _derivatives)
