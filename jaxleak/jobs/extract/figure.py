"""Figures of extracted polarization maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxleak.infer.ellipses import Ellipse
from jaxleak.model.filters import smooth
from jaxleak.model.fourier import window
from jaxleak.plot import sky
from jaxleak.plot.polarization import degree_and_angle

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

    They are those of `Extraction.beam`, which is drawn in a corner. If nothing is detected, the
    upper limits on the degree take their place.

    Args:
        result: An extraction. Its `with_beam` gives one in another beam.
        significance: Vectors are drawn where the polarization is detected at this many σ.
        magnetic: Turn them by 90°, along the magnetic field of a synchrotron source.
        ax: The axes to draw on, plain or in any projection of the sky; by default, new ones.
    """
    result = _with_a_beam(result)
    ax, place, lit = sky.sky_axes(result.sky, ax), result.sky or result.grid, _on_source(result)
    maps, beam = result.beam or result, result.beam
    step = -(-max(lit.any(0).sum(), lit.any(1).sum(), 1) // _VECTORS)
    chosen = np.zeros(result.q.shape, bool)
    chosen[step // 2 :: step, step // 2 :: step] = True
    chosen &= lit & ~(maps.significance < significance)

    if beam and not chosen.any():
        _show_limits(ax, result)
        title = f"nothing above {significance:g}σ: upper limits"
    else:
        image = lit * np.minimum(result.intensity, 4 * _typical(result))
        sky.add_colorbar(sky.show_intensity(ax, image, place, decades=2), ax, "share of the flux")
        title = ("magnetic" if magnetic else "electric") + " vectors"
        title += f" above {significance:g}σ" * bool(beam) + "; knots dashed" * bool(result.knots)
    centres = np.array(result.grid.coordinates())[:, chosen]
    angle = maps.angle[chosen] + magnetic * np.pi / 2
    sky.draw_vectors(ax, place, centres, maps.degree[chosen], angle, step * result.pixel)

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
    if beam:
        x, y = (0.47 * result.pixel * n - beam.fwhm / 2 for n in result.q.shape[::-1])
        ax.add_artist(Circle((x, -y), beam.fwhm / 2, fc="white", ec="black", transform=offsets))
        title += f"\nbeam of {beam.fwhm:g}″; {beam.count:.0f} searched"
    ax.set_title(title + (f"; at {result.pivot:g} keV" if result.pivot else ""))
    return sky.figure_of(ax)


def plot_extraction(result: Extraction, *, significance: float = 3.0) -> Figure:
    """Vectors, q and u, their error and resolution, the residuals, and any slopes and pulse."""
    result, rows = _with_a_beam(result), 3 + bool(result.pivot) + bool(result.pulse)
    figure, place = sky.new_figure(14.0, 3.7 * rows), result.sky or result.grid
    grid, count = figure.add_gridspec(rows, 3), 12 if result.pivot else 9
    labels = [(n >= count - 3, n % 3 == 0) for n in range(count)]
    first, *axes, last = (
        sky.add_sky_axes(figure, grid[n], result.sky, labels[n]) for n in range(count)
    )
    plot_polarization(result, significance=significance, ax=first)
    lit = np.where(_on_source(result), 1.0, np.nan)

    def stokes(q: Any, u: Any, error: Any, names: tuple[str, str], unit: str) -> list[tuple]:
        signed = sky.signed_style(_most(lit * q), _most(lit * u))
        return [
            (names[0], lit * q, signed, unit),
            (names[1], lit * u, signed, unit),
            (f"error of {names[0]}", lit * error, sky.positive_style(_most(lit * error)), unit),
        ]

    panels = stokes(result.q, result.u, result.q_err, ("q", "u"), "share of I")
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
    figure.suptitle(f"{name}   prior: {result.prior}, χ² per pixel: {result.chi2:.2f}".strip())
    return figure


def _with_a_beam(result: Extraction) -> Extraction:
    """A product of an earlier format has errors, but no beam yet."""
    return result if result.beam or np.isnan(result.q_err).all() else result.with_beam()


def _show_limits(ax: Axes, result: Extraction) -> None:
    limits = np.where(
        _on_source(result), result.beam.upper_limit if result.beam else np.nan, np.nan
    )
    shown = sky.show_map(ax, limits, result.sky or result.grid, **sky.positive_style(_most(limits)))
    sky.add_colorbar(shown, ax, "degree")
    ax.set(title="99% upper limit in the beam", facecolor=_BLANK)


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
