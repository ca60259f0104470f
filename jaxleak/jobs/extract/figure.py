"""Figures of extracted polarization maps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxleak.model.filters import smooth
from jaxleak.model.fourier import window
from jaxleak.plot import sky

if TYPE_CHECKING:
    from jaxleak.jobs.extract.result import Extraction

_VECTORS = 24  # across the source, at most
_FAINT = 0.04  # of the typical brightness: fainter sky is left blank
_OUTLINE = 80  # the source's outline is smoothed over one part in so many of the map
_BLANK = "0.88"


def plot_polarization(
    result: Extraction,
    *,
    significance: float = 3.0,
    magnetic: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Polarization vectors over the intensity, with east to the left.

    Args:
        result: An extraction.
        significance: Vectors are drawn where the polarization is detected at this many σ.
        magnetic: Turn them by 90°, along the magnetic field of a synchrotron source.
        ax: The axes to draw on, plain or in any projection of the sky; by default, new ones.
    """
    ax, place, lit = sky.sky_axes(result.sky, ax), result.sky or result.grid, _on_source(result)
    image = lit * np.minimum(result.intensity, 4 * _typical(result))
    sky.add_colorbar(sky.show_intensity(ax, image, place, decades=2), ax, "share of the flux")

    step = -(-max(lit.any(0).sum(), lit.any(1).sum(), 1) // _VECTORS)
    chosen = np.zeros(result.q.shape, bool)
    chosen[step // 2 :: step, step // 2 :: step] = True
    chosen &= lit & ~(result.significance < significance)
    centres = np.array(result.grid.coordinates())[:, chosen]
    angle = result.angle[chosen] + magnetic * np.pi / 2
    sky.draw_vectors(ax, place, centres, result.degree[chosen], angle, step * result.pixel)
    for knot in result.knots if result.sky else ():
        centre = result.sky.to_offsets(knot["ra"], knot["dec"])  # type: ignore[union-attr]
        style = {"fill": False, "color": "cyan", "ls": "--", "transform": sky.offsets(ax, place)}
        ax.add_artist(Circle(centre, knot["radius"], **style))  # type: ignore[arg-type]
    cut = "" if np.isnan(result.q_err).all() else f", above {significance:g}σ"
    knots = "; knots dashed" * bool(result.knots)
    ax.set_title(("magnetic" if magnetic else "electric") + " vectors" + cut + knots)
    return sky.figure_of(ax)


def plot_extraction(result: Extraction, *, significance: float = 3.0) -> Figure:
    """Vectors, q and u, their error and resolution, the residuals, and the pulse or convergence."""
    figure, place = sky.new_figure(14.0, 11.0), result.sky or result.grid
    cells = figure.add_gridspec(3, 3)
    axes = [sky.add_sky_axes(figure, cells[n], result.sky, (n >= 5, n % 3 == 0)) for n in range(8)]
    plot_polarization(result, significance=significance, ax=axes[0])
    q, u, error, resolution = (
        np.where(_on_source(result), values, np.nan)
        for values in (result.q, result.u, result.q_err, result.resolution)
    )
    cell = result.summary()["cell"]
    misses = np.array([result.mismatch, *_by_cell(result.residuals, round(cell / result.pixel))])
    counts, in_q, in_u = window(misses, tuple(np.minimum(misses.shape[1:], q.shape)))
    sigma = {"cmap": "RdBu_r", "norm": CenteredNorm(0.0, 5.0)}
    signed = sky.signed_style(_most(q), _most(u))
    panels = [
        ("q", q, signed, "Q/I"),
        ("u", u, signed, "U/I"),
        ("error of q", error, sky.positive_style(_most(error)), "Q/I"),
        ("resolution", resolution, sky.positive_style(_most(resolution)), "FWHM (arcsec)"),
        ("counts less model", counts, sigma, "σ"),
        (f"Q less model, in {cell:.0f}″ cells", in_q, sigma, "σ"),
        (f"U less model, in {cell:.0f}″ cells", in_u, sigma, "σ"),
    ]
    for ax, (title, image, style, unit) in zip(axes[1:], panels, strict=True):
        sky.add_colorbar(sky.show_map(ax, image, place, **style), ax, unit)
        ax.set(title=title, facecolor=_BLANK)
    (_draw_pulse if result.pulse else _draw_loss)(figure.add_subplot(cells[8]), result)
    name = sky.literal(str(result.provenance.get("object") or ""))
    figure.suptitle(f"{name}   prior: {result.prior}, χ² per pixel: {result.chi2:.2f}".strip())
    return figure


def _by_cell(residuals: np.ndarray, side: int) -> np.ndarray:
    """In each pixel, the residual of all segments in its cell of `side` pixels, in σ."""
    y, x = (np.arange(n) // side for n in residuals.shape[2:])
    sums = np.zeros((2, 2, y[-1] + 1, x[-1] + 1))
    np.add.at(sums, (..., y[:, None], x), [residuals.sum(0), (residuals != 0).sum(0)])  # type: ignore[arg-type]
    return (sums[0] / np.sqrt(np.maximum(sums[1], 1)))[:, y[:, None], x]


def _draw_loss(ax: Axes, result: Extraction) -> None:
    excess = np.abs(result.history - result.history[-1])
    ax.semilogy(np.flatnonzero(excess) + 1, excess[excess > 0])
    ax.set(xlabel="evaluation", ylabel="distance from the final loss", title=result.status)


def _draw_pulse(ax: Axes, result: Extraction) -> None:
    table = {key: np.array([row[key] for row in result.pulse], float) for key in result.pulse[0]}
    phase, light = (table["phase_low"] + table["phase_high"]) / 2, ax.twinx()
    light.stairs(table["flux"], np.append(table["phase_low"], 1), fill=True, color="0.5", alpha=0.2)
    light.set(ylabel="counts (shaded)")
    measured = table["q_err"] < 0.3
    for name in "qu":
        x, y, error = (column[measured] for column in (phase, table[name], table[f"{name}_err"]))
        ax.errorbar(x, y, error, fmt="o", markersize=3, label=name)
    ax.legend()
    ax.set(xlabel="phase", ylabel="q and u", title="pulsar, where measured", xlim=(0, 1))


def _most(values: np.ndarray) -> np.ndarray:
    """The size that all but a few of the values stay below."""
    known = np.abs(values[np.isfinite(values)])
    return np.percentile(known, [98]) if known.size else np.zeros(1)


def _smoothed(result: Extraction) -> np.ndarray:
    """The intensity without its point sources, and without the speckle of a faint image."""
    ordered = np.sort(result.intensity, axis=None)
    ceiling = ordered[max(len(ordered) - 1 - 9 * len(result.point_sources), 0)] or ordered[-1]
    width = max(result.intensity.shape) / _OUTLINE
    return np.asarray(smooth(np.minimum(result.intensity, ceiling), width, "edge"), float)


def _typical(result: Extraction) -> float:
    """The brightness below which half of the flux lies."""
    values = np.sort(_smoothed(result), axis=None)
    return float(values[np.searchsorted(values.cumsum(), values.sum() / 2)])


def _on_source(result: Extraction) -> np.ndarray:
    """Where the source stands out, from nothing and from the faint floor of its image."""
    brightness, typical = _smoothed(result), _typical(result)
    floor = min(2 * np.percentile(brightness, 40), 0.3 * typical)
    return brightness > max(_FAINT * typical, floor)
