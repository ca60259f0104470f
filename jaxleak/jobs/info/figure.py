"""The figure of an observation: its image and footprints, and its rate and position in time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxleak.errors import InputError
from jaxleak.io.events.exposure import edge_of
from jaxleak.io.events.observation import Observation
from jaxleak.io.events.segment import Segment, pointings
from jaxleak.io.footprint.survey import block_means
from jaxleak.io.screening.aspect import GuideSource, slow_drift
from jaxleak.io.screening.flares import away_from_sources
from jaxleak.io.screening.timeline import CELL, SIDE, Timeline
from jaxleak.jobs.info.result import ObservationInfo
from jaxleak.model.grid import Grid
from jaxleak.plot.sky import add_colorbar, label_sky, literal, new_figure, show_intensity

_COLORS = {"aspect": "tab:red", "flare": "tab:blue"}
_RATES, _DOTS = 600, 60_000  # the most points in a light curve, and the most events drawn


def plot_observation(info: ObservationInfo) -> Figure:
    """Draw each pointing's image and detector edges, and the rate and positions against time.

    The events are those from 2 to 8 keV, before any cut. The times that screening leaves out are
    shaded, and are not in the image.

    Args:
        info: The result of `describe_observation`.

    Returns:
        A matplotlib figure.
    """
    if (observation := info._observation) is None:
        raise InputError("binned maps have no times to draw: give the event files")
    groups = [[observation.segments[n] for n in group] for group in pointings(observation.segments)]
    figure = new_figure(14.0, 7.0 * len(groups))
    for part, segments in zip(
        figure.subfigures(len(groups), squeeze=False).flat, groups, strict=True
    ):
        line = Timeline.of(segments, segments[0].source.position("PNT"))
        if line is None or not line.place.size:
            raise InputError(f"{segments[0].source.name} has no events with times to draw")
        part.suptitle(literal(f"{info.object} {segments[0].obs_id or ''}".strip()))
        _draw(part, line, segments, observation)
    return figure


def _draw(figure: SubFigure, line: Timeline, segments: list[Segment], whole: Observation) -> None:
    grid = figure.add_gridspec(4, 2, width_ratios=(2, 3))
    rates, *places, drifts = axes = [figure.add_subplot(grid[row, 1]) for row in range(4)]
    bad = np.zeros(len(line.exposure), bool)
    for screening in whole._screenings:
        for row in screening.rows() if screening.obs_id == segments[0].obs_id else ():
            ends = np.searchsorted(line.edges, [row["time_low"], row["time_high"]])
            bad[slice(*ends)] = True
            low, high = ends * line.step / 1e3
            for ax in axes:
                ax.axvspan(low, high, color=_COLORS[row["cause"]], alpha=0.2, linewidth=0)
    clean = line if bad.all() else line.without(bad)
    source = GuideSource.of(clean)
    _draw_image(figure.add_subplot(grid[:, 0]), clean, segments)

    group = np.arange(len(bad)) // -(-len(bad) // _RATES)
    middles = np.bincount(group, np.arange(len(bad)) + 0.5) / np.bincount(group) * line.step / 1e3
    seconds, away = np.bincount(group, line.exposure) + 1e-9, away_from_sources(line, source)
    for label, chosen in (("sources", ~away), ("away from them", away)):
        rate = np.bincount(group, line.counts(chosen)) / seconds * line.thinning
        rates.plot(middles, rate, linewidth=0.7, label=label)
    rates.set(ylabel="counts/s", title="red: lost aspect; blue: background flares")
    rates.legend(loc="upper right")
    some = slice(None, None, line.place.size // _DOTS + 1)
    time, offset = (line.bin[some] + 0.5) * line.step / 1e3, line.place[some] - source.place
    for ax, name, values in zip(
        places, ("east", "north"), (-offset.real, offset.imag), strict=True
    ):
        ax.plot(time, values, ",k", alpha=0.4, rasterized=True)
        ax.set(ylabel=f"{name} (arcsec)", ylim=(-450, 450))
    if drift := slow_drift(clean, source):
        time = np.searchsorted(line.edges, drift.time) * line.step / 1e3
        for name, values in (("east", -drift.offset.real), ("north", drift.offset.imag)):
            drifts.errorbar(time, values, drift.error, fmt=".", linewidth=0.7, label=name)
        drifts.legend(loc="upper right")
    drifts.set(xlabel="good time (ks)", ylabel="drift (arcsec)")
    for ax in axes:
        ax.set_xlim(0, len(bad) * line.step / 1e3)


def _draw_image(ax: Axes, line: Timeline, segments: list[Segment]) -> None:
    label_sky(ax)
    counts, grid = 4 * block_means(line.image, 2), Grid((SIDE // 2,) * 2, 2 * CELL)
    image = show_intensity(ax, counts, grid, decades=np.log10(2 * counts.max()))
    add_colorbar(image, ax, "counts")
    for segment, color in zip(segments, ["cyan", "lime", "white"] * len(segments), strict=False):
        if (edge := edge_of(segment)) and edge.outline.angle is not None:
            (across, along), outline = edge.outline.half_sides, edge.outline
            corners = across * np.array([1, 1, -1, -1, 1]) + 1j * along * np.array(
                [1, -1, -1, 1, 1]
            )
            corners = outline.center + corners * np.exp(1j * edge.outline.angle)
            ax.plot(corners.real, corners.imag, color, linewidth=0.8, label=f"DU{segment.du}")
            ax.legend(loc="upper right", facecolor="gray")
