"""The figures of a correction: vectors where they are significant, and the leakage's removal."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxleak.infer.maps import significance
from jaxleak.io.sky import SkyGrid
from jaxleak.jobs.correct.coarse import FWHM
from jaxleak.model.filters import smoothing_matrix
from jaxleak.plot import sky
from jaxleak.plot.vectors import draw_vectors
from jaxleak.units import in_unit

if TYPE_CHECKING:
    from jaxleak.jobs.correct.coarse import CoarseMaps
    from jaxleak.jobs.correct.result import CorrectedMaps, Correction

_WIDTHS = (3.0, 4.5, 7.0, 10.0)  # arcsec: the σ at which the leakage is looked for


def plot_correction(
    result: "Correction",
    du: int | None = None,
    *,
    smooth: float = 3.0,
    coarse: "CoarseMaps | None" = None,
    magnetic: bool = False,
) -> Figure:
    """Draw I with the corrected vectors, and Q and U as observed, their leakage, and corrected.

    The last column is the significance of the residuals from a uniform polarization, without and
    with the leakage in the model.

    Args:
        result: The result of `correct_leakage`.
        du: The detector to draw. By default, all are summed.
        smooth: The σ of the Gaussian that smooths Q and U, in arcsec. If left at 3, it widens until
            the leakage stands above the noise, or else to the scale of the vectors.
        coarse: The maps whose vectors are drawn. The default is ``result.coarse(smooth=True)``.
        magnetic: Whether to turn the vectors by 90°, along a synchrotron source's magnetic field.
    """
    maps, place, smooth = result.maps(du), result.sky, in_unit(smooth, "arcsec")
    coarse = coarse or result.coarse(smooth=True, du=du)
    if smooth == _WIDTHS[0]:
        visible = (width for width in _WIDTHS if _shows_leakage(maps, place, width))
        smooth = next(visible, max(coarse.scale / FWHM, smooth))

    figure = sky.new_figure(17.0, 5.8)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1, 1.9))[0]
    ax = sky.add_sky_axes(left, left.add_gridspec(1, 1)[0], place)
    image = _smoothed(maps.observed[0], place, min(smooth, coarse.scale / 8, 6.0))
    _draw_vectors(ax, image, place, coarse, 3.0, magnetic, f"I ({result.unit} per pixel)")

    axes = sky.sky_panels(right, 2, 4, place)
    columns = {"observed": maps.observed[1:], "leakage": maps.leakage, "corrected": maps.corrected}
    columns = {name: _smoothed(planes, place, smooth) for name, planes in columns.items()}
    style = sky.signed_style(*columns.values())
    if 0 < 10 * np.abs(columns["leakage"]).max() < style["norm"].halfrange:
        observed, leakage, corrected = columns.values()
        columns = {"observed": observed, "leakage × 10": 10 * leakage, "corrected": corrected}
    for column, (name, planes) in enumerate(columns.items()):
        for ax, stokes, plane in zip(axes[:, column], "QU", planes, strict=True):
            drawn = sky.show_map(ax, plane, place, **style)
            ax.set_title(f"{stokes}, {name}")
    sky.add_colorbar(drawn, axes[:, :3], f"{result.unit} per pixel, smoothed by σ = {smooth:.2g}″")

    residual, variance = maps.observed[1:] - maps.model[1:], _variance(maps, place, smooth)
    misfits = [
        significance(_smoothed(planes, place, smooth), variance)
        for planes in (residual + maps.leakage, residual)
    ]
    style = sky.positive_style(*misfits, at_least=5.0)
    bright = _smoothed(maps.expected_counts, place, smooth)
    level = np.sort(bright, axis=None)[-max(maps.mask.sum(), 1)]
    for ax, name, plane in zip(axes[:, 3], ("without", "with"), misfits, strict=True):
        drawn = sky.show_map(ax, plane, place, **style)
        sky.draw_contours(ax, bright, place, {level: "80% of the counts"})
        ax.set_title(f"misfit {name} leakage")
    sky.add_colorbar(drawn, axes[:, 3], "significance (σ)")

    detectors = "+".join(map(str, result.du if du is None else [du]))
    target = result.provenance.get("object")
    figure.suptitle(f"{sky.literal(target)}, DU{detectors}" if target else f"DU{detectors}")
    return figure


def plot_coarse(
    maps: "CoarseMaps", *, significance: float = 3.0, magnetic: bool = False, ax: Axes | None = None
) -> Figure:
    """Draw polarization vectors over the intensity, with contours of their significance.

    Args:
        maps: The result of `Correction.coarse`.
        significance: The threshold of the vectors in Gaussian σ, before trials.
        magnetic: Whether to turn the vectors by 90°, along a synchrotron source's magnetic field.
        ax: The axes to draw on: any WCSAxes, or plain axes, which then show offsets in arcsec.
    """
    ax = sky.sky_axes(maps.sky, ax)
    unit = "I less the background, per " + ("pixel" if maps.smoothed else "bin")
    _draw_vectors(ax, maps.intensity, maps.sky, maps, significance, magnetic, unit)
    return sky.figure_of(ax)


def _draw_vectors(
    ax: Axes,
    image: np.ndarray,
    place: SkyGrid,
    maps: "CoarseMaps",
    threshold: float,
    magnetic: bool,
    unit: str,
) -> None:
    faint = max(np.percentile(image, 10), 1e-3 * image.max(), 1e-30)
    decades = max(math.log10(max(image.max(), faint) / faint), 0.3)
    sky.add_colorbar(sky.show_intensity(ax, image, place, decades=decades), ax, unit)
    draw_vectors(ax, vectors := maps._vectors(threshold), magnetic)
    if maps.smoothed:
        level = {3.0: "3σ after trials"}
        sky.draw_contours(ax, maps.significance_after_trials, maps.sky, level, color="cyan")
    kind = ("magnetic" if magnetic else "electric") if len(vectors.degree) else "no"
    scale = f"FWHM {maps.scale:.0f}″" if maps.smoothed else f"{maps.scale:.0f}″ bins"
    ax.set_title(f"{kind} vectors above {threshold:g}σ, {scale}")


def _smoothed(planes: np.ndarray, place: SkyGrid, sigma: float, power: int = 1) -> np.ndarray:
    rows, columns = (smoothing_matrix(n, sigma / place.pixel) ** power for n in place.shape)
    return rows @ planes @ columns.T


def _variance(maps: "CorrectedMaps", place: SkyGrid, sigma: float) -> np.ndarray:
    """Of the smoothed Q. On empty sky it is that of the counts that were expected."""
    seen = maps.error[1] ** 2
    expected = maps.expected_counts * seen.sum() / max(maps.counts.sum(), 1)
    return _smoothed(np.array([seen, expected]), place, sigma, 2).max(0)


def _shows_leakage(maps: "CorrectedMaps", place: SkyGrid, sigma: float) -> bool:
    leakage = _smoothed(maps.leakage, place, sigma)
    return bool(significance(leakage, _variance(maps, place, sigma)).max() > 3)
