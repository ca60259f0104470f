"""What all figures of the sky share: axes with east to the left, colour bars, safe titles."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxleak.model.grid import Grid

Map = Float[np.ndarray, "ny nx"]


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, in inches. It belongs to pyplot only if the user's program uses that."""
    if "matplotlib.pyplot" in sys.modules:
        return sys.modules["matplotlib.pyplot"].figure(
            figsize=(width, height), layout="constrained"
        )
    return Figure(figsize=(width, height), layout="constrained")


def sky_figure(rows: int, columns: int, *, panel: float = 3.0) -> tuple[Figure, np.ndarray]:
    """A figure with a (rows, columns) array of sky axes, labelled on the outside."""
    figure = new_figure(1.25 * panel * columns + 0.5, panel * rows + 0.7)
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for ax in axes.flat:
        label_sky(ax)
        ax.label_outer()
    return figure, axes


def label_sky(ax: Axes) -> None:
    """Make `ax` a sky axis. Data coordinates are (west, north); the labels count eastward."""
    ax.set(xlabel="east (arcsec)", ylabel="north (arcsec)", aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, symmetric=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{0 - x:g}".replace("-", "\u2212")))


def show_map(ax: Axes, image: Map, grid: Grid, **style: Any) -> AxesImage:
    """Draw a map with north up and east to the left. `style` goes to `imshow`."""
    half_y, half_x = (n * grid.pixel / 2 for n in grid.shape)
    extent = (-half_x, half_x, -half_y, half_y)
    return ax.imshow(
        np.asarray(image), origin="lower", extent=extent, interpolation="nearest", **style
    )


def show_intensity(ax: Axes, image: Map, grid: Grid, *, decades: float = 3.0) -> AxesImage:
    """Draw a positive map on a logarithmic scale that spans `decades` below its peak."""
    peak = _peak([image])
    floor = peak * 10**-decades
    return show_map(ax, np.maximum(image, floor), grid, cmap="magma", norm=LogNorm(floor, peak))


def signed_style(*images: Map) -> dict[str, Any]:
    """A diverging colour scale, centred on zero, that holds all of `images`; for `show_map`."""
    return {"cmap": "RdBu_r", "norm": CenteredNorm(0.0, _peak(images))}


def positive_style(*images: Map, at_least: float = 0.0) -> dict[str, Any]:
    """A colour scale from zero that holds all of `images`; for `show_map`."""
    return {"cmap": "viridis", "norm": Normalize(0.0, max(_peak(images), at_least))}


def add_colorbar(image: AxesImage, axes: Any, label: str) -> None:
    """A colour bar with its unit, beside one axis or several."""
    axes = list(np.ravel(axes))
    axes[0].figure.colorbar(image, ax=axes, label=label, shrink=0.9)


def outline(ax: Axes, mask: np.ndarray, grid: Grid, *, color: str = "white") -> None:
    """Draw the edge of a boolean map."""
    if mask.any() and not mask.all() and min(mask.shape) > 1:
        ax.contour(grid.x, grid.y, mask.astype(float), [0.5], colors=color, linewidths=0.8)


def literal(text: str) -> str:
    """A user's text, made safe for a title: ``$`` starts no formula, odd bytes are escaped."""
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    return text.replace("$", r"\$")


def _peak(images: Sequence[Map]) -> float:
    values = np.abs(np.concatenate([np.ravel(image) for image in images]))
    return float(values[np.isfinite(values)].max(initial=0.0)) or 1.0
