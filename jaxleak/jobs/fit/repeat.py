"""An unbinned fit, repeated on simulated or resampled events."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleak.errors import InputError
from jaxleak.infer.devices import to_host
from jaxleak.infer.events.expansion import Expansion, block_derivatives
from jaxleak.infer.events.likelihood import EventData
from jaxleak.infer.events.nulls import mean_sums, simulated_fits
from jaxleak.infer.events.sums import event_scores, free_laws, stokes_sums
from jaxleak.infer.events.tables import Problem
from jaxleak.infer.fitted import Vector
from jaxleak.infer.formula import Packing, Parameter, check_value
from jaxleak.infer.many import ManyFits, SetLikelihood, fit_each, seeded
from jaxleak.jobs.fit.maximum import Surface, expandable
from jaxleak.jobs.fit.result import EventFit


def repeat_fit(
    fit: EventFit,
    trials: int,
    values: Mapping[str, float] | None = None,
    *,
    resample: bool = False,
    seed: int = 0,
) -> ManyFits:
    """Repeat a fit on many simulations of its own observation, or on resamplings of its events.

    A simulation keeps the observation's positions, energies, times and phases. Its Stokes Q and U
    are drawn from the fitted model in narrow bins, and only the sources' polarization is fitted to
    them, with any search that the first fit had. This suits null tests and forecasts.

    It cannot repeat a polarization model of position alone, except an aligned pattern, and cannot
    resample a fit with a free shape.

    Args:
        fit: A result of `fit_events`. A loaded one has no events, and cannot be repeated.
        trials: The number of fits.
        values: Parameters of the polarization to simulate with, in place of the fitted ones, such
            as ``{"source.q": 0, "source.u": 0}``. Each fit's `gain` is measured from there.
        resample: Whether to bootstrap instead. Each real event then gets a Poisson weight, and
            every parameter is fitted.
        seed: Makes the draws repeatable, on any number of devices and processes.

    Returns:
        A `ManyFits`, with a row for each trial.
    """
    if fit.data is None or (resample and not expandable(fit.data._problem)):
        raise InputError(
            "this fit has no events, as it was loaded, or has a free shape, a polarization model "
            "of position alone or a large array: fit again, or use fit_many"
        )
    if resample and values:
        raise InputError("resampled events have their own polarization: leave out the values")
    if resample:
        return _resampled(fit.data, Packing.of(fit.values).spread(fit.values), trials, seed)
    if not (chosen := free_laws(fit.data._problem.model)):
        raise InputError(
            "the fit has no free polarization to simulate, or only a model of position alone: "
            "give resample=True, or use fit_many"
        )
    scores = event_scores(fit.data, fit.values, chosen)
    given = _checked(values or {}, scores.parameters)
    truth, (_, (model,)) = (
        Packing.of(scores.parameters).spread(fit.values | given),
        stokes_sums(scores),
    )
    return simulated_fits(scores, model, mean_sums(model, truth), truth, trials, seed)


def _checked(values: Mapping[str, float], free: Mapping[str, Parameter]) -> dict[str, Any]:
    for name, value in values.items():
        if name not in free:
            raise InputError(f"cannot simulate with {name}: choose from {', '.join(free)}")
        replace(free[name], start=free[name].wrapped(check_value(name, value)))  # type: ignore[arg-type]
    return {name: check_value(name, value) for name, value in values.items()}


def _resampled(data: EventData, best: Vector, trials: int, seed: int) -> ManyFits:
    """Each event gets a Poisson weight. The fits stay near `best`, so nothing is searched for."""
    expansion = Surface(data._problem, len(best)).expanded(best)
    problem, expansion = jax.tree.map(to_host, (data._problem, expansion))
    blocks = problem.events, problem.owner, expansion.density
    events, owner, density = jax.tree.map(lambda leaf: leaf[: int(problem.used)], blocks)
    shared = replace(problem, events=events, owner=owner), expansion._replace(density=density)
    free = {name: p.starting_at(p.guess) for name, p in data.parameters.items()}
    one_set = partial(seeded, lambda rng: rng.poisson(events.live).astype(np.float32), seed)
    return fit_each(_WEIGHTED, free, best, one_set, trials, shared)


def _derivatives(
    free: Array, weights: Array, shared: tuple[Problem, Expansion]
) -> tuple[Array, Array, Array]:
    problem, expansion = shared
    owners = problem.owner == np.arange(len(problem.index))[:, None]
    segments = problem.segments._replace(events=jnp.sum(owners * weights.sum(1), axis=1))
    events = problem.events._replace(live=weights.astype(free.dtype))
    problem = replace(problem, events=events, segments=segments)
    theta = jnp.append(free, 0.0)[problem.index]
    values, slopes, bends = block_derivatives(theta, problem, expansion, True)
    basis = (problem.index[problem.owner][..., None] == np.arange(len(free))).astype(free.dtype)
    return (
        values.sum(),
        jnp.einsum("bs,bsf->f", slopes, basis, precision="highest"),
        jnp.einsum("bst,bsf,btg->fg", bends, basis, basis, precision="highest"),
    )


_WEIGHTED = SetLikelihood(_derivatives)
