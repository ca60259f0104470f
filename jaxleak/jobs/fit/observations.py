"""Each observation's own q and u, from one fit of all their events, and whether those agree."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxleak.infer.constancy import constancy
from jaxleak.infer.devices import replicate, to_host
from jaxleak.infer.ellipses import Ellipse, systematic_shift
from jaxleak.infer.events.likelihood import EventData
from jaxleak.io.events.segment import Segment, pointings
from jaxleak.jobs.fit.maximum import fit_event_data
from jaxleak.jobs.fit.result import EventFit
from jaxleak.jobs.fit.systematics import Sensitivity
from jaxleak.progress import stage


def by_observation(
    fit: EventFit, segments: Sequence[Segment], sensitivity: Sensitivity
) -> dict[str, list[dict[str, Any]]]:
    """The lists `observations` and `constancy`, for each source with one free q and u.

    The leakage changes with the roll, so the test allows for an error in its size.
    """
    groups, rows, tests = pointings(segments), [], []
    pairs = {
        name: pair
        for name, pair in fit.stokes.items()
        if name in fit._laws and any(isinstance(one, str) for one in pair)
    }
    if len(groups) < 2 or not pairs or fit.data is None:
        return {}
    groups.sort(key=lambda group: segments[group[0]].gti.min())
    data, names = _apart(fit.data, fit.values, pairs, groups)
    with stage("Fitting each observation"):
        apart = fit_event_data(data)
    stokes = {
        (name, g): tuple(names[one][g] if one in names else one for one in pair)
        for name, pair in pairs.items()
        for g in range(len(groups))
    }
    leakage = sensitivity._replace(data=data).rows(apart, stokes)
    for name in pairs:
        own = [one for g in range(len(groups)) for one in stokes[name, g]]
        free, covariance = [isinstance(one, str) for one in own], np.zeros((len(own),) * 2)
        covariance[np.ix_(free, free)] = apart.covariance_of(*np.array(own, object)[free])
        values = np.array([apart.values.get(one, one) for one in own]).reshape(-1, 2)
        leaks = [leakage.get((name, g)) for g in range(len(groups))]
        for g, group in enumerate(groups):
            times = np.concatenate([segments[s].gti.ravel() for s in group])
            ellipse = Ellipse.of(values[g], covariance[2 * g : 2 * g + 2, 2 * g : 2 * g + 2])
            rows.append(
                {"name": name, "obs_id": segments[group[0]].obs_id}
                | {"time_low": times.min(), "time_high": times.max()}
                | ellipse.row(leaks[g])
                | {"mdp99": float(ellipse.mdp99), "converged": apart.converged}
            )
        heading = {"name": name, "over": "observation", "rows": len(groups)}
        shifts = np.array([systematic_shift(one) for one in leaks])
        tests.append(heading | constancy(values, covariance, shifts))
    return {"observations": rows, "constancy": tests}


def _apart(
    data: EventData,
    values: Mapping[str, Any],
    pairs: Mapping[str, tuple[Any, Any]],
    groups: Sequence[Sequence[int]],
) -> tuple[EventData, dict[str, list[str]]]:
    """`data` started at `values`, with a copy of each q and u for every later group of segments."""
    declared = {name: p.starting_at(values[name]) for name, p in data.parameters.items()}
    index, places, size = (
        to_host(data._problem.index).copy(),
        data._packing.places,
        data._packing.size,
    )
    names = {one: [one] for pair in pairs.values() for one in pair if isinstance(one, str)}
    for name, copies in names.items():
        for group in groups[1:]:
            copies.append(f"{name}[observation {len(copies) + 1}]")
            declared[copies[-1]] = declared[name]
            index[group] = np.where(index[group] == places[name], size, index[group])
            size += 1
    problem = replace(data._problem, index=replicate(jax.numpy.asarray(index)))
    start = {name: p.guess for name, p in declared.items()}
    return replace(data, start=start, _declared=tuple(declared.items()), _problem=problem), names
