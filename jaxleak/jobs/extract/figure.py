"""Figures of extracted polarization maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxleak.infer.ellipses import Ellipse
from jaxleak.model.fourier import window
from jaxleak.plot import sky
from jaxleak.plot.polarization import degree_and_angle
from jaxleak.plot.vectors import draw_vectors

if TYPE_CHECKING:
    from jaxleak.jobs.extract.result import Extraction

_BLANK = "0.88"


def plot_polarization(
    result: Extraction,
    *,
    significance: float = 3.0,
    magnetic: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw polarization vectors over the intensity, with east to the left.

    The vectors are those of `Extraction.beam`, and knots are dashed circles. If nothing is
    detected, the upper limits on the degree are drawn instead.

    Args:
        result: An extraction. Its `with_beam` gives one in another beam.
        significance: The threshold of the vectors in Gaussian σ, before trials.
        magnetic: Whether to turn the vectors by 90°, along a synchrotron source's magnetic field.
        ax: The axes to draw on, plain or in any sky projection. By default, new ones are made.
    """
    result = result._with_a_beam()
    ax, place, beam = sky.sky_axes(result.sky, ax), result.sky or result.grid, result.beam
    vectors = result._vectors(significance)
    if beam and not len(vectors.degree):
        _show_limits(ax, result)
        title = f"nothing above {significance:g}σ: upper limits"
    else:
        image = result._outline[0] * np.minimum(result.intensity, 4 * result._outline[1])
        sky.add_colorbar(sky.show_intensity(ax, image, place, decades=2), ax, "share of the flux")
        title = ("magnetic" if magnetic else "electric") + " vectors"
        title += f" above {significance:g}σ" * bool(beam) + "; knots dashed" * bool(result.knots)
    draw_vectors(ax, vectors, magnetic)

    offsets = sky.offsets(ax, place)
    for knot in result.knots:
        centre: Any = (
            result.sky.to_offsets(knot["ra"], knot["dec"])
            if result.sky
            else (knot["west"], knot["north"])
        )
        ax.add_artist(
            Circle(centre, knot["radius"], fill=False, color="cyan", ls="--", transform=offsets)
        )  # type: ignore[arg-type]
    ax.set_title(title + (f"\n{beam.count:.0f} beams searched" if beam else ""))
    return sky.figure_of(ax)


def plot_extraction(
    result: Extraction, *, significance: float = 3.0, magnetic: bool = False
) -> Figure:
    """Draw the vectors, q and u, their error and resolution, the residuals and the upper limits.

    Slopes in energy and a pulsar's phase bins are added if they were fitted. `plot_polarization`
    documents the arguments.
    """
    result, rows = result._with_a_beam(), 3 + bool(result.pivot) + bool(result.pulse)
    figure, place = sky.new_figure(14.0, 3.7 * rows), result.sky or result.grid
    grid, count = figure.add_gridspec(rows, 3), 12 if result.pivot else 9
    labels = [(n >= count - 3, n % 3 == 0) for n in range(count)]
    first, *axes, last = (
        sky.add_sky_axes(figure, grid[n], result.sky, labels[n]) for n in range(count)
    )
    plot_polarization(result, significance=significance, magnetic=magnetic, ax=first)
    lit = np.where(result._outline[0], 1.0, np.nan)

    def stokes(q: Any, u: Any, error: Any, names: tuple[str, str], unit: str) -> list[tuple]:
        signed = sky.signed_style(_most(lit * q), _most(lit * u))
        return [
            (names[0], lit * q, signed, unit),
            (names[1], lit * u, signed, unit),
            (f"error of {names[0]}", lit * error, sky.positive_style(_most(lit * error)), unit),
        ]

    at = sky.energies(None, result.pivot)
    names = f"q {at}".strip(), f"u {at}".strip()
    panels = stokes(result.q, result.u, result.q_err, names, "share of I")
    resolution = lit * result.resolution
    panels += [("resolution", resolution, sky.positive_style(_most(resolution)), "FWHM (arcsec)")]
    cell = result.summary()["cell"]
    misses = np.array([result.mismatch, *_by_cell(result.residuals, round(cell / result.pixel))])
    titles = "counts less model", *(f"{name} less model, in {cell:.0f}″ cells" for name in "QU")
    sigma = {"cmap": "RdBu_r", "norm": CenteredNorm(0.0, 5.0)}
    for title, image in zip(
        titles, window(misses, tuple(np.minimum(misses.shape[1:], lit.shape))), strict=True
    ):
        panels.append((title, image, sigma, "σ"))
    if result.pivot:
        slopes = result.q_slope, result.u_slope, result.q_slope_err
        panels += stokes(*slopes, ("dq/dE", "du/dE"), "per keV")
    for ax, (title, image, style, unit) in zip(axes, panels, strict=True):
        sky.add_colorbar(sky.show_map(ax, image, place, **style), ax, unit)
        ax.set(title=title, facecolor=_BLANK)
    _show_limits(last, result)
    if result.pulse:
        _draw_pulse([figure.add_subplot(grid[rows - 1, n]) for n in range(3)], result)
    name = sky.literal(str(result.provenance.get("object") or ""))
    band = sky.energies(result.provenance.get("band"))
    figure.suptitle(
        f"{name}   {band}   prior: {result.prior}, χ² per pixel: {result.chi2:.2f}".strip()
    )
    return figure


def _show_limits(ax: Axes, result: Extraction) -> None:
    limits = np.where(
        result._outline[0], result.beam.upper_limit if result.beam else np.nan, np.nan
    )
    shown = sky.show_map(ax, limits, result.sky or result.grid, **sky.positive_style(_most(limits)))
    sky.add_colorbar(shown, ax, "degree")
    beam = f"a beam of {result.beam.fwhm:g}″" if result.beam else "the beam"
    ax.set(title=f"99% upper limit in {beam}", facecolor=_BLANK)


def _by_cell(residuals: np.ndarray, side: int) -> np.ndarray:
    """In each pixel, the residual of all segments in its cell of `side` pixels, in σ."""
    y, x = (np.arange(n) // side for n in residuals.shape[2:])
    sums = np.zeros((2, 2, y[-1] + 1, x[-1] + 1))
    np.add.at(sums, (..., y[:, None], x), [residuals.sum(0), (residuals != 0).sum(0)])  # type: ignore[arg-type]
    return (sums[0] / np.sqrt(np.maximum(sums[1], 1)))[:, y[:, None], x]


def _draw_pulse(axes: list[Axes], result: Extraction) -> None:
    """The pulsar's counts, degree and angle. Below 3σ, a bin shows its upper limit."""
    table = {key: np.array([row[key] for row in result.pulse], float) for key in result.pulse[0]}
    low, high = table["phase_low"], table["phase_high"]
    axes[0].stairs(table["flux"] / (high - low), np.append(low, high[-1]), fill=True, color="0.7")
    axes[0].set(xlabel="phase", ylabel="counts per turn", title="pulsar")
    rows = Ellipse(*(table[key] for key in Ellipse._fields))
    limits = np.where(table["significance"] < 3, rows.upper_limit(), np.nan)
    degree_and_angle(low, high, rows, xlabel="phase", upper_limit=limits, axes=axes[1:])
    if np.isfinite(limits).all():
        axes[2].set(ylim=(-90, 90), title="no bin is above 3σ")
    for ax in axes:
        ax.set(xlabel="phase", xlim=(low[0], high[-1]))


def _most(values: np.ndarray) -> np.ndarray:
    """The size that all but a few of the values stay below."""
    known = np.abs(values[np.isfinite(values)])
    return np.percentile(known, [98]) if known.size else np.zeros(1)
