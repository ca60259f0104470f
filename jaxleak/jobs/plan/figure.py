"""The minimum detectable polarization against the exposure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxleak.jobs.plan.result import Forecast
from jaxleak.plot.sky import figure_of, literal, new_figure


def plot_forecast(result: Forecast, *, ax: Axes | None = None) -> Figure:
    """Draw each source's MDP against the exposure, on `ax` or new axes. Dots mark the plan."""
    ax = ax or new_figure(6.4, 4.4).subplots()
    planned = result.exposure / 1000
    exposures = np.geomspace(min(planned / 10, 30), max(planned * 10, 3000), 50)
    for row in result.polarization:
        mdp = 100 * row["mdp99"]
        (line,) = ax.loglog(
            exposures, mdp * np.sqrt(planned / exposures), label=literal(row["name"])
        )
        ax.plot(planned, mdp, "o", color=line.get_color())
    ax.set(xlabel="exposure (ks)", ylabel="minimum detectable polarization at 99% (%)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    ax.grid(which="both", linewidth=0.3)
    ax.legend(frameon=False)
    return figure_of(ax)
