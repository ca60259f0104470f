"""The figure of a calibration's report."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxleak.jobs.calibrate.wings import pixel_image
from jaxleak.model.grid import Grid
from jaxleak.plot.sky import label_sky, literal, new_figure, show_map

if TYPE_CHECKING:
    from jaxleak.jobs.calibrate.result import Calibration


# Left edge and width in inches: of the five panels of a row, then of its two colour bars.
_PLACES = [(left, 2.05) for left in (0.75, 3.65, 5.75, 7.85, 10.85)] + [(2.85, 0.1), (9.95, 0.1)]


def plot_calibration(result: "Calibration") -> Figure:
    """Draw each detector's PSF, the residuals of its worst source, and the encircled energy.

    Args:
        result: A result of `calibrate_psfs`.

    Returns:
        The matplotlib figure.
    """
    # A fixed layout and plain ticks: finding room for fifteen panels took as long as the fit.
    rows = len(result.psfs)
    figure = new_figure(13.0, height := 2.6 * rows + 0.9)
    figure.set_layout_engine("none")
    grid = Grid((result.residuals.shape[-2], result.residuals.shape[-1]), result.pixel)
    for number, (du, psf) in enumerate(result.psfs.items()):
        last, bottom = number == rows - 1, 0.6 + 2.6 * (rows - 1 - number)
        *row, psf_bar, bar = (
            figure.add_axes((left / 13, bottom / height, width / 13, 2.05 / height))
            for left, width in _PLACES
        )
        for ax in row[:4]:
            label_sky(ax)
            ax.set(**{} if last else {"xticks": [], "xlabel": ""})
            ax.set(**{} if ax is row[0] else {"yticks": [], "ylabel": ""})
        density = np.asarray(pixel_image(psf, grid)) / grid.pixel**2
        decades = np.log10(np.maximum(density, 2e-4 * density.max()))
        image = show_map(row[0], decades, grid, cmap="magma")
        figure.colorbar(image, psf_bar, ticks=MaxNLocator(4, integer=True), label="log per arcsec²")
        row[0].set_title(f"DU{du} mirror PSF, roll 0", fontsize="medium", y=1.0)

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
            ax.set_title(title, fontsize="medium", y=1.0)
        figure.colorbar(image, bar, ticks=[-3, 0, 3], label="data − model (σ)")
        _show_growth(row[4], result.encircled, du, last)
    figure.suptitle("; ".join(map(_scale_text, result.scales)))
    return figure


def _show_growth(ax: Axes, table: dict[str, np.ndarray], du: int, last: bool) -> None:
    own = table["du"] == du
    for name, style in (("observed", "k."), ("predicted", "C0-"), ("mirror", "C1--")):
        ax.semilogx(table["radius"][own], table[name][own], style, label=name, markersize=4)
    ax.minorticks_off()
    ax.set_xticks([3, 10, 30, 100], ["3", "10", "30", "100"])
    ax.set(xlabel="radius (arcsec)" * last, ylim=(0, 1.05), yticks=[0, 0.5, 1])
    ax.set_title("encircled energy", fontsize="medium", y=1.0)
    ax.legend(loc="lower right", frameon=False)


def _scale_text(row: dict) -> str:
    def value(name: str) -> str:
        error = row[f"{name}_err"]
        return f"{name} = {row[name]:.3f}" + (" (fixed)" if error is None else f" ± {error:.3f}")

    text = f"{row['recon']}: {value('a')}, {value('b')}"
    if row.get("a_counts") is None:
        return text
    alone = (f"{row[f'{n}_counts']:.3f} ± {row[f'{n}_counts_err']:.3f}" for n in "ab")
    return f"{text} (with no PSF: {', '.join(alone)})"
