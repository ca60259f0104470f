"""The figure of a correction: data, model, corrected maps, residuals and significance."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from jaxleak.infer.maps import significance
from jaxleak.plot import sky

if TYPE_CHECKING:
    from jaxleak.jobs.correct.result import Correction


def plot_correction(result: "Correction", du: int | None = None, *, smooth: float = 3.0) -> Figure:
    """Q and U as observed, their predicted leakage, the corrected maps and the residuals.

    The last column is the significance of the residuals, from the model without leakage and from
    the whole model. The contour holds 80% of the predicted counts.

    Args:
        result: From `correct_leakage`.
        du: One detector, in place of their sum.
        smooth: σ of the Gaussian that smooths every map, in arcsec.
    """
    maps, grid = result.maps(du), result.sky.grid
    width = smooth / grid.pixel

    def smoothed(planes: np.ndarray, sigma: float = width) -> np.ndarray:
        return gaussian_filter(planes, sigma, mode="constant", axes=(-2, -1))

    residual = maps.observed[1:] - maps.model[1:]
    columns = {
        "observed": smoothed(maps.observed[1:]),
        "predicted leakage": smoothed(maps.leakage),
        "corrected": smoothed(maps.corrected),
        "residual": smoothed(residual),
    }
    figure, axes = sky.sky_figure(2, 5, panel=2.6)
    style = sky.signed_style(*columns.values())
    for column, (name, planes) in enumerate(columns.items()):
        for ax, stokes, plane in zip(axes[:, column], "QU", planes, strict=True):
            image = sky.show_map(ax, plane, grid, **style)
            ax.set_title(f"{stokes}, {name}")
    sky.add_colorbar(image, axes[:, :4], f"{result.unit} per pixel")

    # Variances add with the square of the kernel, which is a narrower Gaussian.
    side = 2 * int(4 * width + 1) + 1
    impulse = np.pad([[1.0]], side // 2)
    variance = smoothed(maps.error[1] ** 2, width / 2**0.5) * np.sum(smoothed(impulse) ** 2)
    before, after = (
        significance(smoothed(planes), variance) for planes in (residual + maps.leakage, residual)
    )
    style = sky.positive_style(before, after, at_least=5.0)
    for ax, name, plane in zip(axes[:, 4], ("without", "with"), (before, after), strict=True):
        image = sky.show_map(ax, plane, grid, **style)
        sky.outline(ax, maps.mask, grid, "80% of the counts")
        ax.set_title(f"misfit {name} leakage")
    sky.add_colorbar(image, axes[:, 4], "significance (σ)")

    detectors = "+".join(map(str, result.du if du is None else [du]))
    target = result.provenance.get("object")
    figure.suptitle(f"{sky.literal(target)}, DU{detectors}" if target else f"DU{detectors}")
    return figure
