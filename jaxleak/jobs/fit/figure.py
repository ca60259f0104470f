"""Confidence contours of a polarization, in degree and angle."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxleak.errors import InputError
from jaxleak.plot.sky import literal, new_figure

if TYPE_CHECKING:
    from jaxleak.jobs.fit.job import EventFit


def plot_contours(
    result: "EventFit", *, confidence: Sequence[float] = (0.6827, 0.9545, 0.9973)
) -> Figure:
    """The joint confidence regions of every fitted (q, u), with north up and east to the left."""
    pairs = result.stokes.items()
    names = [name for name, pair in pairs if np.isfinite(result.covariance_of(*pair)).all()]
    if not names:
        raise InputError("the fit has no measured q and u to draw: plot its own law instead")
    figure = new_figure(6.0, 5.0)
    ax: Any = figure.add_subplot(projection="polar")
    ax.set_theta_zero_location("N")
    ax.set_thetalim(-np.pi / 2, np.pi / 2)
    top = 0.0
    for number, name in enumerate(names):
        best, color = result.polarization(name), f"C{number % 10}"
        ax.plot(best.angle, 100 * best.degree, "+", color=color, label=literal(name))
        for rank, level in enumerate(sorted(confidence)):
            degree, angle = result.contour(level, name)
            top = max(top, degree.max())
            # An angle is defined to half a turn: what leaves on one side comes in on the other.
            jumps = np.flatnonzero(np.abs(np.diff(angle)) > np.pi / 2) + 1
            curve = (np.insert(a, jumps, np.nan) for a in (angle, 100 * degree))
            ax.plot(*curve, color=color, linewidth=1.6 / (1 + rank / 2))
    ax.set_rlim(0, 110 * top)
    ax.yaxis.set_major_locator(MaxNLocator(5))
    ax.set_thetagrids(range(-90, 91, 30), ["W", "−60°", "−30°", "N", "30°", "60°", "E"])
    ax.set_xlabel("polarization degree (%)", labelpad=-55)
    levels = ", ".join(f"{100 * level:.4g}%" for level in sorted(confidence))
    figure.suptitle(f"Degree and angle, at {levels} confidence")
    figure.legend(loc="outside lower center", ncols=min(len(names), 4), frameon=False)
    return figure
