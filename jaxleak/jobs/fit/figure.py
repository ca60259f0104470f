"""A fit's confidence contours, and its degree and angle against phase, time or energy."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxleak.errors import InputError
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.events.likelihood import EventData, event_log_likelihood
from jaxleak.infer.formula import Formula, Packing
from jaxleak.infer.terms import bind
from jaxleak.jobs.fit.result import EventFit
from jaxleak.plot.polarization import CONFIDENCE, degree_and_angle, polar_contours
from jaxleak.plot.sky import figure_of

_LABELS = {"phase": "phase", "time": "time (s)", "energy": "energy (keV)"}
_UPPER_LIMIT = 2.576  # errors above the degree: 99% confidence, for bins below 3σ


def plot_contours(
    result: EventFit, *, confidence: Sequence[float] = CONFIDENCE, ax: Axes | None = None
) -> Figure:
    """The joint confidence regions of every fitted (q, u), with north up and east to the left.

    For an aligned law, north stands for the pattern's own angle. `ax` must be polar axes.
    """
    names = [name for name in result.stokes if np.isfinite(result._gaussian(name)[1]).all()]
    if not names:
        raise InputError("the fit has no measured q and u to draw: use plot_law")
    return polar_contours({name: result._ellipse(name) for name in names}, confidence, ax)


def plot_law(
    result: EventFit,
    against: str | None = None,
    *,
    name: str | None = None,
    bins: int = 10,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Degree and angle of a source: its fitted law with a 1σ band, and what bins of events give.

    Args:
        result: A result of `fit_events`, with its `data`.
        against: ``"phase"``, ``"time"`` or ``"energy"``. By default, what the law depends on.
        name: The component, or region ``"component.region"``. By default the first.
        bins: How many. Each has its own q and u, with the rest of the model at its best.
        axes: Two of the user's own, for the degree and for the angle.
    """
    if result.data is None or jax.process_count() > 1:
        raise InputError("this figure needs all the fit's events: fit again, in one process")
    name = next(iter(result._laws), "any source") if name is None else name
    if name not in result._laws:
        raise InputError(f"{name} has no law to draw: choose from {', '.join(result._laws)}")
    if not (isinstance(bins, int | np.integer) and bins > 0):
        raise InputError(f"cannot use {bins!r:.40} as bins: give a positive whole number")
    problem, (term, part) = jax.device_get(result.data._problem), result._laws[name]
    law: Any = problem.model.terms[term].polarizations[part]
    against = against or next((c for c in _LABELS if c in law.coordinates), "energy")
    live, energy = problem.events.live > 0, problem.segments.channels.energy[0]
    columns = {"energy": energy[problem.events.channel], "time": problem.events.time}
    columns["phase"] = None if problem.events.phase is None else problem.events.phase % 1
    at = {key: column[live] for key, column in columns.items() if column is not None}
    if against not in at or not set(law.coordinates) <= set(at):
        raise InputError(
            f"cannot draw {name} against {against}: choose from {', '.join(at)}, for a law that "
            "does not depend on position, or make a table of apertures"
        )

    theta = Packing.of(result.values).spread(result.values)
    scores = np.asarray(_scores(result.values, result.data, term, part), float)[live]
    weight = np.sum(scores**2, axis=1)
    low, high = (0.0, 1.0) if against == "phase" else (at[against].min(), at[against].max())
    edges = (np.geomspace if against == "energy" else np.linspace)(low, high, bins + 1)
    which = np.digitize(at[against], edges[1:-1])

    def stokes(theta: Array, at: dict[str, Any]) -> Float[Array, "2 n"]:
        model = bind(problem.model, jnp.append(theta, 0.0)[problem.index[0]])
        own: Any = model.terms[term].polarizations[part]
        return jnp.stack(jnp.broadcast_arrays(*own(**at), at[against])[:2])

    fitted = np.asarray(jax.jit(stokes)(theta, at), float)
    filled = np.flatnonzero(np.bincount(which, weight, bins) > 1)
    means, covariances = [], []
    for inside in (which == index for index in filled):
        # One step of Fisher scoring, from the law to the bin's own q and u.
        covariances.append(np.linalg.inv(scores[inside].T @ scores[inside]))
        mean = np.average(fitted[:, inside], axis=1, weights=weight[inside])
        means.append(mean + covariances[-1] @ scores[inside].sum(0))
    if not means:
        raise InputError(f"no bin measures the polarization of {name}: give fewer bins")
    rows = Ellipse.of(np.transpose(means), np.transpose(covariances, (1, 2, 0)))
    limit = np.where(rows.significance < 3, rows.degree + _UPPER_LIMIT * rows.degree_err, np.nan)
    axes = degree_and_angle(
        edges[filled],
        edges[filled + 1],
        rows,
        xlabel=_LABELS[against],
        label=name,
        upper_limit=limit,
        axes=axes,
    )

    line = np.linspace(low, high, 200)
    along = {key: np.average(own, weights=weight) for key, own in at.items()} | {against: line}
    slopes = np.asarray(jax.jit(jax.jacfwd(stokes))(theta, along), float)
    known = np.where(np.isfinite(result.covariance), result.covariance, 0.0)
    covariance = np.einsum("anp,pq,bnq->abn", slopes, known, slopes)
    _draw_law(axes, line, Ellipse.of(np.asarray(jax.jit(stokes)(theta, along), float), covariance))
    return figure_of(axes[0])


def _draw_law(axes: Sequence[Axes], line: np.ndarray, law: Ellipse) -> None:
    color = axes[0].containers[-1].lines[0].get_color()  # type: ignore[attr-defined]
    points = np.asarray(axes[1].containers[-1].lines[0].get_ydata(), np.float64)  # type: ignore[attr-defined]
    middle = np.nanmean(points) if np.isfinite(points).any() else 0.0
    angle = np.degrees(np.unwrap(law.angle, period=np.pi))
    if np.ptp(angle) < 150:
        angle -= 180 * np.round((angle.mean() - middle) / 180)
    else:  # it turns all the way round, and so leaves the plot on one side to come in on the other
        low = (
            np.nanmin(points) / 2 + np.nanmax(points) / 2 - 90 if np.isfinite(points).any() else -90
        )
        angle = (angle - low) % 180 + low
        angle[1:][np.abs(np.diff(angle)) > 90] = np.nan
    curves = (100 * law.degree, 100 * law.degree_err), (angle, np.degrees(law.angle_err))
    for ax, (value, error) in zip(axes, curves, strict=True):
        ax.plot(line, value, color=color, linewidth=1.0)
        ax.fill_between(line, value - error, value + error, color=color, alpha=0.2, linewidth=0)


def _raised(law: Formula, step: Array, **at: Any) -> tuple[Array, Array]:
    q, u = law(**at)
    return q + step[0], u + step[1]


@partial(jax.jit, static_argnums=(2, 3))
def _scores(
    values: dict[str, float], data: EventData, term: int, part: int
) -> Float[Array, "blocks events 2"]:
    """The slopes of each event's log density in the q and u of one law."""

    def logs(step: Array) -> Array:
        terms = list(data._problem.model.terms)
        laws: list[Any] = list(terms[term].polarizations)
        laws[part] = jax.tree_util.Partial(_raised, laws[part], step)
        terms[term] = replace(terms[term], polarizations=tuple(laws))
        problem = replace(data._problem, model=data._problem.model._replace(terms=tuple(terms)))
        return event_log_likelihood(values, replace(data, _problem=problem), per_event=True)

    return jax.jacfwd(logs)(jnp.zeros(2))
