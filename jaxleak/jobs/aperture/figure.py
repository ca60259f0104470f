"""Figures of a table: degree and angle against phase, time or energy, and confidence contours."""

from collections.abc import Sequence
from typing import Any, Literal, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.infer.ellipses import Ellipse
from jaxleak.jobs.aperture.result import ApertureMeasurement
from jaxleak.plot.polarization import CONFIDENCE, degree_and_angle, mean_angle, polar_contours
from jaxleak.plot.sky import figure_of, literal, new_figure

Against = Literal["phase", "time", "energy", "region"]
Columns = dict[str, np.ndarray]

_KEYS = {"phase": "phase_low", "time": "time_low", "energy": "low", "region": "region"}
_MOST = 10  # series or contours that one figure can tell apart


def plot_table(
    result: ApertureMeasurement,
    against: Against | None = None,
    *,
    rows: ArrayLike | None = None,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Draw the degree and position angle against a variable, with 99% upper limits below 3σ.

    Args:
        result: The table. Rows that differ in anything else are drawn as separate series.
        against: ``"phase"``, ``"time"``, ``"energy"`` or ``"region"``. The default is the first of
            these in which the rows differ.
        rows: The indices or a mask of the rows to draw. By default, all.
        axes: Two axes of your own, for the degree and the angle.
    """
    table = _chosen(result, rows)
    against = against or cast(Against, [*_varying(table), "energy"][0])
    if _KEYS.get(str(against)) not in table:
        have = ", ".join(name for name, key in _KEYS.items() if key in table)
        raise InputError(f"the table cannot be drawn against {against!r}: choose from {have}")
    labels = _labels(table, [name for name in _varying(table) if name != against])
    series = list(dict.fromkeys(labels))
    if len(series) > _MOST:
        raise InputError(f"{len(series)} series are too many for one figure: choose some by rows")

    rate, own_axes = None, axes is None
    if axes is None:
        profile = against in ("phase", "time") and "rate" in table
        figure = new_figure(6.4, 6.4 if profile else 5.2)
        heights = [1, 2, 2][not profile :]
        *above, degree, angle = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        rate, axes = next(iter(above), None), [degree, angle]
    low, high, xlabel = _extent(table, str(against))
    limits = table.get("pd_upper99", np.full(len(low), np.nan))
    shared: dict[str, Any] = {"xlabel": xlabel, "axes": axes}
    shared["around"] = mean_angle(_ellipse(table, np.arange(len(low))))
    for label in series:
        own = labels == label
        best, place = _ellipse(table, own), (low[own], high[own])
        degree_and_angle(*place, best, label=label or None, upper_limit=limits[own], **shared)
        if rate is not None:
            rate.plot(np.ravel(place, "F"), np.repeat(table["rate"][own], 2), linewidth=1.0)
    if rate is not None:
        rate.set(ylabel="counts/s", ylim=(0, 1.1 * np.nanmax(table["rate"], initial=1e-9)))
    if against == "region":
        names = [literal(name) for name in dict.fromkeys(table["region"])]
        slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(names) > 4 else {}
        axes[1].set_xticks(range(len(names)), names, **slanted)
    if not np.any(np.isfinite(table["q"]) & np.isnan(limits)) and own_axes:
        axes[1].set_yticks([])
        note = "no row reaches 3σ, so none has an angle"
        axes[1].text(0.5, 0.5, note, ha="center", va="center", transform=axes[1].transAxes)
    if pattern := result.provenance.get("align"):
        name = pattern["pattern"] if pattern["center"] else "the map's"
        axes[1].set_ylabel(f"angle from {name} (°)")
    return figure_of(axes[0])


def plot_table_contours(
    result: ApertureMeasurement,
    *,
    rows: ArrayLike | None = None,
    confidence: Sequence[float] = CONFIDENCE,
    ax: Axes | None = None,
) -> Figure:
    """Draw the joint confidence regions of several rows in one polar plot, each with its label.

    Args:
        result: The table. Aligned rows have the pattern's direction at the top.
        rows: The indices or a mask of the rows to draw, at most ten. By default, all.
        confidence: The probability inside each contour.
        ax: Polar axes of your own.
    """
    table = _chosen(result, rows)
    measured = np.flatnonzero(np.isfinite(table["q"]))
    if not 0 < len(measured) <= _MOST:
        raise InputError(f"cannot draw the contours of {len(measured)} rows: choose 1 to {_MOST}")
    labels = _labels(table, _varying(table) or ["energy"])
    named = {labels[n]: _ellipse(table, n) for n in measured}
    return polar_contours(named, confidence, ax, named if result.provenance.get("align") else ())


def _chosen(result: ApertureMeasurement, rows: ArrayLike | None) -> Columns:
    try:
        at = np.atleast_1d(np.arange(len(result.q))[slice(None) if rows is None else rows])  # type: ignore[index]
    except IndexError:
        at = np.empty(0, int)
    if not at.size:
        raise InputError(
            f"cannot use {rows!r:.60} as rows: give some of the table's {len(result.q)}"
        )
    return {name: values[at] for name, values in result.table.items()}


def _varying(table: Columns) -> list[str]:
    return [name for name, key in _KEYS.items() if len(set(table.get(key, ()))) > 1]


def _ellipse(table: Columns, rows: np.ndarray | np.integer) -> Ellipse:
    return Ellipse(*(table[name][rows] for name in Ellipse._fields))


def _extent(table: Columns, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Where each row begins and ends on an axis, and the axis's label."""
    if name == "region":
        place = np.array([list(dict.fromkeys(table[name])).index(one) for one in table[name]])
        return place - 0.1, place + 0.1, ""
    if name == "energy":
        return table["low"], table["high"], "energy (keV)"
    low, high = table[f"{name}_low"], table[f"{name}_high"]
    if name == "phase":
        return low, high, "pulse phase"
    start = low.min()
    return (low - start) / 1e3, (high - start) / 1e3, f"ks after mission time {start:.0f} s"


def _labels(table: Columns, names: Sequence[str]) -> np.ndarray:
    """For each row, a text of what it has in the variables `names`."""
    forms = {"phase": "phase {:.3g}–{:.3g}", "time": "{:.4g}–{:.4g} ks", "energy": "{:g}–{:g} keV"}
    words = [
        table[name]
        if name == "region"
        else list(map(forms[name].format, *_extent(table, name)[:2]))
        for name in reversed(names)
    ]
    return np.array([", ".join(own[n] for own in words) for n in range(len(table["q"]))])
