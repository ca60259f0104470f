"""Figures of measured (q, u): confidence regions, and degree and angle against a variable."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxleak.errors import InputError
from jaxleak.infer.ellipses import Ellipse
from jaxleak.plot.sky import figure_of, literal, new_figure

CONFIDENCE = (0.6827, 0.9545, 0.9973)
_STYLES = ("-", "--", ":", "-.")
_COLUMNS = 3  # of the legend


def polar_contours(
    rows: Mapping[str, Ellipse],
    confidence: Sequence[float] = CONFIDENCE,
    ax: Axes | None = None,
    aligned: Collection[str] = (),
) -> Figure:
    """The joint confidence regions of named measurements, with north up and east to the left.

    The legend names each measurement by its colour, and each level by its line. `ax` must be polar.
    The rows that are `aligned` have their pattern's direction at the top, and not north.
    """
    if not all(0 < level < 1 for level in confidence):
        raise InputError(f"the confidence is {confidence}: give shares, such as 0.9")
    if ax is not None and ax.name != "polar":
        raise InputError("contours need polar axes: make them with projection='polar'")
    polar: Any = ax or _half_circle(math.ceil((len(rows) + len(confidence)) / _COLUMNS))
    polar.set_theta_zero_location("N")
    polar.set_thetalim(-np.pi / 2, np.pi / 2)
    top, handles, mixed = 0.0, [], 0 < len(aligned) < len(rows)
    for number, (name, best) in enumerate(rows.items()):
        color = f"C{number % 10}"
        label = (
            literal(name) + (", from its pattern" if name in aligned else ", from north") * mixed
        )
        handles += polar.plot(best.angle, 100 * best.degree, "+", color=color, label=label)
        for rank, level in enumerate(sorted(confidence)):
            degree, angle = _edge(best, level)
            top = max(top, degree.max())
            # An angle is defined to half a turn: what leaves on one side comes in on the other.
            jumps = np.flatnonzero(np.abs(np.diff(angle)) > np.pi / 2) + 1
            curve = (np.insert(a, jumps, np.nan) for a in (angle, 100 * degree))
            polar.plot(*curve, _STYLES[rank % 4], color=color, linewidth=1.2)
    for rank, level in enumerate(sorted(confidence)):
        style = {"linestyle": _STYLES[rank % 4], "label": f"{100 * level:.4g}%"}
        handles.append(Line2D([], [], color="black", linewidth=1.2, **style))  # type: ignore[arg-type]
    polar.set_rlim(0, 110 * top or 1.0)
    polar.yaxis.set_major_locator(MaxNLocator(5))
    right, up, left = (
        ("−90°", "0°", "90°")
        if mixed
        else ("across", "along", "across")
        if aligned
        else ("W", "N", "E")
    )
    polar.set_thetagrids(range(-90, 91, 30), [right, "−60°", "−30°", up, "30°", "60°", left])
    polar.tick_params(axis="x", pad=9)
    below = {"transform": polar.transAxes, "ha": "center", "va": "top"}
    polar.text(0.5, 0.17, "polarization degree (%)", **below)
    at = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.11)}
    polar.legend(handles=handles, ncols=_COLUMNS, frameon=False, fontsize="small", **at)
    return figure_of(polar)


def degree_and_angle(
    low: Float[ArrayLike, " n"],
    high: Float[ArrayLike, " n"],
    rows: Ellipse,
    *,
    xlabel: str,
    label: str | None = None,
    upper_limit: Float[ArrayLike, " n"] | None = None,
    around: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Degree above angle, in bins from `low` to `high`. Returns the two axes, for more series.

    A row with a finite `upper_limit` is drawn as that limit, and has no angle. Angles are drawn
    within a quarter turn of `around`, by default of their mean.
    """
    if axes is None:
        axes = list(new_figure(6.4, 5.2).subplots(2, sharex=True))
    if len(axes) != 2:
        raise InputError("give two axes: one for the degree, and one for the angle")
    middle, half = np.add(low, high) / 2, np.subtract(high, low) / 2
    limit = np.full(len(middle), np.nan) if upper_limit is None else np.array(upper_limit, float)
    hidden = np.where(np.isfinite(limit), np.nan, 1.0)
    mean = mean_angle(rows) if around is None else around
    angle = mean + (rows.angle - mean + np.pi / 2) % np.pi - np.pi / 2

    style: dict[str, Any] = {"xerr": half, "fmt": "o", "markersize": 3.5, "linewidth": 1.0}
    name = None if label is None else literal(label)
    points = axes[0].errorbar(
        middle, 100 * hidden * rows.degree, 100 * rows.degree_err, label=name, **style
    )
    style["color"] = points.lines[0].get_color()
    axes[1].errorbar(middle, hidden * np.degrees(angle), np.degrees(rows.angle_err), **style)
    arrows: dict[str, Any] = {"fmt": "v", "markersize": 7, "markerfacecolor": "white"}
    axes[0].errorbar(middle, 100 * limit, **style | arrows)
    axes[0].set_ylabel("degree (%)" + ", ▽ 99% limit" * bool(np.isfinite(limit).any()))
    axes[0].axhline(0.0, color="black", linewidth=0.5)
    axes[1].set(xlabel=xlabel, ylabel="angle (°, north through east)")
    if name:
        above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": _COLUMNS}
        axes[0].legend(frameon=False, fontsize="small", **above)
    return axes


def mean_angle(rows: Ellipse) -> float:
    """In radians, with weights by the rows' errors."""
    return float(np.angle(np.nansum(np.exp(2j * rows.angle) / rows.angle_err**2)) / 2)


def _half_circle(lines: int) -> Axes:
    """Polar axes over a legend of so many `lines`. Their box is square, and empty at the top."""
    side, height = 4.8, 3.7 + 0.2 * lines
    figure = new_figure(side + 1.4, height)
    figure.set_layout_engine("none")
    box = 0.7 / (side + 1.4), 1 - (0.75 * side + 0.45) / height, side / (side + 1.4), side / height
    return figure.add_axes(box, projection="polar")


def _edge(best: Ellipse, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Degree and angle along the edge of one confidence region."""
    covariance = np.array([[best.q_err**2, best.qu_cov], [best.qu_cov, best.u_err**2]], float)
    turn = np.linspace(0, 2 * np.pi, 361)
    circle = math.sqrt(-2 * math.log1p(-level)) * np.array([np.cos(turn), np.sin(turn)])
    q, u = np.array([[best.q], [best.u]]) + np.linalg.cholesky(covariance) @ circle
    return np.hypot(q, u), np.arctan2(u, q) / 2
