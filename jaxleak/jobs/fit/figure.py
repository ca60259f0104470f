"""A fit's confidence contours, and its degree and angle against phase, time or energy."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxleak.errors import InputError
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.events.sums import SUMS, Scores, event_scores, law_stokes, stokes_sums
from jaxleak.infer.formula import Packing
from jaxleak.infer.search import scanned, searched_groups
from jaxleak.jobs.fit.result import EventFit
from jaxleak.plot.polarization import CONFIDENCE, degree_and_angle, polar_contours
from jaxleak.plot.sky import figure_of, literal, new_figure

_LABELS = {"phase": "phase", "time": "time (s)", "energy": "energy (keV)"}


def plot_contours(
    result: EventFit, *, confidence: Sequence[float] = CONFIDENCE, ax: Axes | None = None
) -> Figure:
    """Draw the joint confidence regions of every fitted (q, u).

    North is up and east is to the left. For an aligned polarization, the pattern's direction is up.

    Args:
        result: A result of `fit_events`.
        confidence: The probability inside each contour, as fractions.
        ax: Polar axes to draw into. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    names = [name for name in result.stokes if np.isfinite(result._gaussian(name)[1]).all()]
    if not names:
        raise InputError("the fit has no measured q and u to draw: use plot_law")
    # Files of earlier releases say only which components are aligned.
    kinds = result.provenance.get("components", {})
    aligned = [name for name in names if ", aligned" in kinds.get(name.partition(".")[0], "")]
    aligned = [name for name in result.provenance.get("aligned", aligned) if name in names]
    return polar_contours({name: result._ellipse(name) for name in names}, confidence, ax, aligned)


def plot_law(
    result: EventFit,
    against: str | None = None,
    *,
    name: str | None = None,
    bins: int = 10,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Draw a source's fitted degree and position angle, beside those of bins of events.

    The fitted polarization model has a 1σ band. A bin below 3σ is drawn as a 99% upper limit,
    as in `plot_table`.

    Args:
        result: A result of `fit_events`, with its `data`.
        against: ``"phase"``, ``"time"`` or ``"energy"``. By default, what the model depends on.
        name: The component, or a region as ``"component.region"``. By default it is the first.
        bins: The number of bins. Each has its own q and u, with the other parameters at their best.
        axes: Two axes to draw into, for the degree and for the angle.

    Returns:
        The matplotlib figure.
    """
    if not (isinstance(bins, int | np.integer) and bins > 0):
        raise InputError(f"cannot use {bins!r:.40} as bins: give a positive whole number")
    name, scores = _scores(result, result._laws, name, "polarization model")
    (law,), at = scores.laws.formulas, {k: v for k, v in scores.at.items() if k in _LABELS}
    against = against or next((c for c in _LABELS if c in law.coordinates), "energy")
    if against not in at or not set(law.coordinates) <= set(at):
        raise InputError(
            f"cannot draw {name} against {against}: choose from {', '.join(at)}, for a model "
            "that does not depend on position, or make a table of apertures"
        )

    column, each = (
        at[against] % 1 if against == "phase" else at[against],
        scores.values.astype(float),
    )
    weight = np.sum(each**2, axis=1)
    low, high = (0.0, 1.0) if against == "phase" else (column.min(), column.max())
    edges = (np.geomspace if against == "energy" else np.linspace)(low, high, bins + 1)
    which = np.digitize(column, edges[1:-1])
    if not len(filled := np.flatnonzero(np.bincount(which, weight, bins) > 1)):
        raise InputError(f"no bin measures the polarization of {name}: give fewer bins")
    cells = [each[which == index] for index in filled]
    covariances = np.linalg.inv([own.T @ own for own in cells])
    means = np.einsum("nab,nb->an", covariances, [own.sum(0) for own in cells])
    rows = Ellipse.of(means, np.moveaxis(covariances, 0, -1))
    limit = np.where(rows.significance < 3, rows.upper_limit(), np.nan)
    axes = degree_and_angle(
        edges[filled],
        edges[filled + 1],
        rows,
        xlabel=_LABELS[against],
        label=name,
        upper_limit=limit,
        axes=axes,
    )

    line = np.linspace(low, high, 1000)
    along = {key: np.full(len(line), np.average(own, weights=weight)) for key, own in at.items()}
    along |= {against: line, "segment": np.zeros(len(line), int)}
    free = Packing.of(result.values).spread(result.values)[None, scores.places]
    slopes = np.asarray(jax.jacfwd(law_stokes, 1)(scores.laws, free, along), float)[0, :, :, 0]
    known = np.nan_to_num(result.covariance, posinf=0.0)[np.ix_(scores.places, scores.places)]
    covariance = np.einsum("nap,pq,nbq->abn", slopes, known, slopes)
    fitted = np.asarray(law_stokes(scores.laws, free, along), float)[0].T
    _draw_law(axes, line, Ellipse.of(fitted, covariance))
    return figure_of(axes[0])


def plot_search(result: EventFit, *, name: str | None = None, ax: Axes | None = None) -> Figure:
    """Draw the likelihood against the one parameter that was searched for, such as a rate.

    The curve is twice the log-likelihood above that of no polarization, with the polarization
    model's other parameters at their best. It comes from binned Stokes Q and U, and so is accurate
    to a few percent.

    Args:
        result: A result of `fit_events`, with its `data`.
        name: The component or region. By default it is the first that had a search.
        ax: The axes to draw into. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    name, scores = _scores(result, result._searched, name, "search")
    (group,), packing = searched_groups(scores.parameters, None), Packing.of(scores.parameters)
    if len(group) > 1:
        raise InputError(f"the model of {name} has {len(group)} searched parameters: use plot_law")
    sums, (model,) = stokes_sums(scores)
    scan, best = SUMS.scan(scores.parameters, sums, model), packing.spread(result.values)
    coarse = scanned(scan, scores.parameters, best, group)[1]
    points = np.tile(best, (max(4 * len(coarse), 1024), 1))
    points[:, group[0]] = line = np.linspace(coarse[0, group[0]], coarse[-1, group[0]], len(points))
    row = result.parameter_rows()[scores.places[group[0]]]
    ax = ax or new_figure(6.4, 3.4).subplots()
    statistic = 2 * scan.profile(points)[0] + np.sum(sums**2)
    ax.plot(np.degrees(line) if row["unit"] == "deg" else line, statistic, linewidth=0.8)
    label = f"best: {row['value']:.5g} ± {row['value_err']:.2g}"
    ax.axvline(row["value"], color="C1", linestyle=":", label=label)
    if name in result.stokes:
        found = result.polarization(name)
        threshold = (found.mdp99 / found.degree_err) ** 2
        ax.axhline(threshold, color="black", linestyle="--", linewidth=0.8, label="1% false alarms")
    unit = f" ({row['unit']})" if row["unit"] else ""
    ax.set(xlabel=literal(row["name"]) + unit, ylabel="2 Δ ln L above unpolarized", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure_of(ax)


def plot_rotation(result: EventFit) -> Figure:
    """The search for a rate of rotation, above the degree and the angle against time."""
    name = next(iter(result._searched))
    top, *below = new_figure(6.4, 8.0).subplots(3)
    plot_search(result, name=name, ax=top)
    # Bins of about 4σ follow the angle as closely as the events allow.
    bins = int(np.clip(result.polarization(name).significance_stat ** 2 / 16, 4, 40))
    return plot_law(result, name=name, bins=bins, axes=below)


def _scores(
    result: EventFit, laws: Mapping[str, Any], name: str | None, kind: str
) -> tuple[str, Scores]:
    """The name of one of `laws`, and each event's score for it."""
    if result.data is None or jax.process_count() > 1:
        raise InputError("this figure needs all the fit's events: fit again, in one process")
    name = next(iter(laws), "any source") if name is None else name
    if name not in laws:
        raise InputError(
            f"{name} has no {kind} to draw: choose from {', '.join(laws) or 'other fits'}"
        )
    c, part = laws[name]
    term = result.data._problem.model.terms[c]
    if term.shape.nodes(part, term.polarizations[part]) is None:
        raise InputError(
            f"cannot draw {name}, whose polarization depends on position: make a table of apertures"
        )
    return name, event_scores(result.data, result.values, [(c, part)])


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
