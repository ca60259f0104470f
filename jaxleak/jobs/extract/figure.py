"""Figures of extracted polarization maps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxleak.model.grid import Grid
from jaxleak.plot import sky

if TYPE_CHECKING:
    from jaxleak.jobs.extract.result import Extraction

_VECTORS = 30  # across the map, at most
_FAINT = 1e-2  # of the typical brightness: fainter pixels are left blank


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
        ax: The axes to draw on; by default, those of a new figure.
    """
    ax = ax or sky.new_figure(7.0, 6.0).subplots()
    sky.label_sky(ax)
    level = _typical(result)
    image = np.minimum(result.intensity, 5 * level)
    sky.add_colorbar(sky.show_intensity(ax, image, result.grid, decades=2), ax, "share of the flux")

    step = -(-max(result.q.shape) // _VECTORS)
    chosen = np.zeros(result.q.shape, bool)
    chosen[step // 2 :: step, step // 2 :: step] = True
    chosen &= (result.intensity > _FAINT * level) & ~(result.significance < significance)
    unit = max(round(float(np.max(result.degree, where=chosen, initial=0.0)), 1), 0.1)
    reach = 0.55 * step * result.pixel
    angle = result.angle[chosen] + magnetic * np.pi / 2
    half = reach / unit * result.degree[chosen] * np.array([-np.sin(angle), np.cos(angle)])
    centres = np.array(result.grid.coordinates())[:, chosen]
    key = np.array([result.grid.x[0], result.grid.y[0]]) + 3 * reach
    lines = [*np.array([centres - half, centres + half]).transpose(2, 0, 1)]
    lines.append(key + np.array([[-reach, 0], [reach, 0]]))
    for colour, width in (("black", 2.2), ("white", 1.0)):
        ax.add_collection(LineCollection(lines, colors=colour, linewidths=width), autolim=False)
    ax.text(key[0] + 2 * reach, key[1], f"{unit:.0%}", color="white", va="center")
    cut = "" if np.isnan(result.q_err).all() else f", above {significance:g}σ"
    ax.set_title(("magnetic" if magnetic else "electric") + " vectors" + cut)
    return ax.get_figure(root=True)  # type: ignore[return-value]


def plot_extraction(result: Extraction, *, significance: float = 3.0) -> Figure:
    """Vectors, q and u, their error and resolution, the residuals, and the convergence."""
    figure = sky.new_figure(14.0, 11.0)
    axes = figure.subplots(3, 3).ravel()
    plot_polarization(result, significance=significance, ax=axes[0])
    q, u, error, resolution = (
        np.where(result.intensity > _FAINT * _typical(result), values, np.nan)
        for values in (result.q, result.u, result.q_err, result.resolution)
    )
    filled = np.maximum((result.residuals != 0).sum(0), 1)
    residual_q, residual_u = result.residuals.sum(0) / np.sqrt(filled)
    observed = Grid(result.mismatch.shape, result.pixel)  # type: ignore[arg-type]
    sigma = {"cmap": "RdBu_r", "norm": CenteredNorm(0.0, 5.0)}
    panels = [
        ("q", q, result.grid, sky.signed_style(q, u), "Q/I"),
        ("u", u, result.grid, sky.signed_style(q, u), "U/I"),
        ("error of q", error, result.grid, sky.positive_style(error), "Q/I"),
        ("resolution", resolution, result.grid, sky.positive_style(resolution), "FWHM (arcsec)"),
        ("counts less model", result.mismatch, observed, sigma, "σ"),
        ("Q less model", residual_q, observed, sigma, "σ"),
        ("U less model", residual_u, observed, sigma, "σ"),
    ]
    for ax, (title, image, grid, style, unit) in zip(axes[1:], panels, strict=False):
        sky.label_sky(ax)
        sky.add_colorbar(sky.show_map(ax, image, grid, **style), ax, unit)
        ax.set_title(title)
    excess = np.abs(result.history - result.history[-1])
    axes[-1].semilogy(np.flatnonzero(excess) + 1, excess[excess > 0])
    axes[-1].set(xlabel="evaluation", ylabel="distance from the final loss", title=result.status)
    name = sky.literal(str(result.provenance.get("object") or ""))
    figure.suptitle(f"{name}   prior: {result.prior}, χ² per pixel: {result.chi2:.2f}".strip())
    return figure


def _typical(result: Extraction) -> float:
    """The brightness of the extended source, unmoved by a few bright points."""
    values = np.sort(result.intensity, axis=None)
    values = values[: max(len(values) - 9 * len(result.point_sources), 1)]
    return float((values**2).sum() / values.sum()) if values.any() else result.intensity.max()
