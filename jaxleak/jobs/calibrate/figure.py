"""The figure of a calibration's report."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxleak.jobs.calibrate.wings import pixel_image
from jaxleak.model.grid import Grid
from jaxleak.plot.sky import (
    add_colorbar,
    label_sky,
    literal,
    new_figure,
    show_intensity,
    show_map,
)

if TYPE_CHECKING:
    from jaxleak.jobs.calibrate.result import Calibration


def plot_calibration(result: "Calibration") -> Figure:
    """For each detector: its PSF, the residuals of the source that fits worst, and the growth."""
    figure = new_figure(17.0, 3.1 * len(result.psfs) + 0.6)
    axes = figure.subplots(len(result.psfs), 5, squeeze=False)
    grid = Grid(result.residuals.shape[-2:], result.pixel)
    for (du, psf), row in zip(result.psfs.items(), axes, strict=True):
        for ax in row[:4]:
            label_sky(ax)
        density = np.asarray(pixel_image(psf, grid)) / grid.pixel**2
        add_colorbar(show_intensity(row[0], density, grid, decades=3.7), row[0], "per arcsec²")
        row[0].set_title(f"DU{du} mirror PSF, roll 0")

        own = [n for n, source in enumerate(result.sources) if source["du"] == du]
        worst = max(own, key=lambda n: result.sources[n]["chi2_i"])
        source = result.sources[worst]
        titles = (
            f"I of {literal(source['source'])}\nχ²/pixel {source['chi2_i']:.2f}",
            f"Q\nχ²/pixel {source['chi2_qu']:.2f} with U",
            "U",
        )
        for ax, residual, title in zip(row[1:4], result.residuals[worst], titles, strict=True):
            image = show_map(ax, residual, grid, cmap="RdBu_r", norm=CenteredNorm(0.0, 4.0))
            ax.set_title(title, fontsize="medium")
        add_colorbar(image, row[3], "data − model (σ)")
        _show_growth(row[4], result.encircled, du)
    figure.suptitle("; ".join(map(_scale_text, result.scales)))
    return figure


def _show_growth(ax: Axes, table: dict[str, np.ndarray], du: int) -> None:
    own = table["du"] == du
    for name, style in (("observed", "k."), ("predicted", "C0-"), ("mirror", "C1--")):
        ax.semilogx(table["radius"][own], table[name][own], style, label=name, markersize=4)
    ax.set(xlabel="radius (arcsec)", ylabel="encircled energy", ylim=(0, 1.05))
    ax.legend(loc="lower right", frameon=False)


def _scale_text(row: dict) -> str:
    def value(name: str) -> str:
        error = row[f"{name}_err"]
        return f"{name} = {row[name]:.3f}" + (" (held)" if error is None else f" ± {error:.3f}")

    return f"{row['recon']}: {value('a')}, {value('b')}"
