"""What all figures of the sky share: axes in RA and Dec, maps, contours, safe titles.

Everything is placed in arcsec (west, north) of a map's centre. A `SkyGrid` is drawn at its place
on the sky in any WCSAxes, whatever their projection. Plain axes show the offsets themselves.
"""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.gridspec import SubplotSpec
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import Affine2D, Transform

from jaxleak.io.sky import PixelFrame, SkyGrid
from jaxleak.model.grid import Grid
from jaxleak.summary import printable

Map = Float[np.ndarray, "ny nx"]
Place = Grid | SkyGrid


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, in inches. It belongs to pyplot only if the user's program uses that."""
    if "matplotlib.pyplot" in sys.modules:
        return sys.modules["matplotlib.pyplot"].figure(
            figsize=(width, height), layout="constrained"
        )
    return Figure(figsize=(width, height), layout="constrained")


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also of an axis in a subfigure."""
    return ax.figure.canvas.figure  # type: ignore[union-attr]


def sky_figure(
    rows: int, columns: int, sky: SkyGrid | None = None, *, panel: float = 3.0
) -> tuple[Figure, np.ndarray]:
    """A figure with a (rows, columns) array of sky axes, labelled on the outside."""
    figure = new_figure(1.2 * panel * columns + 1.2, panel * rows + 1.1)
    return figure, sky_panels(figure, rows, columns, sky)


def sky_panels(figure: FigureBase, rows: int, columns: int, sky: SkyGrid | None) -> np.ndarray:
    """The same in a figure or a subfigure that is there."""
    places, axes = figure.add_gridspec(rows, columns), np.empty((rows, columns), object)
    for row, column in np.ndindex(rows, columns):
        labels = row == rows - 1, column == 0
        axes[row, column] = add_sky_axes(figure, places[row, column], sky, labels)
    return axes


def add_sky_axes(
    figure: FigureBase,
    place: SubplotSpec,
    sky: SkyGrid | None,
    labels: tuple[bool, bool] = (True, True),
) -> Axes:
    """Axes in RA and Dec, or without `sky` in offsets. `labels` is for (the bottom, the left)."""
    if sky is None:
        ax = figure.add_subplot(place)
        label_sky(ax)
        ax.tick_params(labelbottom=labels[0], labelleft=labels[1])
        ax.set(xlabel=ax.get_xlabel() * labels[0], ylabel=ax.get_ylabel() * labels[1])
        return ax
    ax = figure.add_subplot(place, projection=_offset_wcs(sky))
    for axis, name, side, shown in zip(ax.coords, ("RA", "Dec"), "bl", labels, strict=True):  # type: ignore[attr-defined]
        axis.set_ticks(number=3)
        axis.set_ticklabel(size="small", exclude_overlapping=True)
        axis.set_ticklabel_position(side)
        axis.set_axislabel_position(side)
        axis.set_ticklabel_visible(shown)
        axis.set_axislabel(f"{name} (ICRS)" if shown else " ", minpad=0.6)
    return ax


def sky_axes(sky: SkyGrid | None, ax: Axes | None = None) -> Axes:
    """The user's `ax`, made ready for the sky; or else the axes of a new figure."""
    if ax is None:
        figure = new_figure(7.0, 6.0)
        return add_sky_axes(figure, figure.add_gridspec(1, 1)[0], sky)
    label_sky(ax)
    return ax


def label_sky(ax: Axes) -> None:
    """Label plain axes, whose data are (west, north), eastward. WCSAxes stay as they are."""
    if isinstance(ax, WCSAxes):
        return
    ax.set(xlabel="east (arcsec)", ylabel="north (arcsec)", aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, symmetric=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{0 - x:g}".replace("-", "\u2212")))


def offsets(ax: Axes, place: Place) -> Transform:
    """The ``transform=`` of anything that is drawn in arcsec (west, north) of a map's centre."""
    return _to_data(ax, place) + ax.transData


def show_map(ax: Axes, image: Map, place: Place, **style: Any) -> AxesImage:
    """Draw a map with north up and east to the left. `style` goes to `imshow`."""
    half_y, half_x = (n * place.pixel / 2 for n in place.shape)
    limits = (ax.get_xlim(), ax.get_ylim()) if ax.images else None
    drawn = ax.imshow(
        np.asarray(image),
        origin="lower",
        extent=(-half_x, half_x, -half_y, half_y),
        interpolation="nearest",
        transform=offsets(ax, place),
        **style,
    )
    if limits:
        ax.set(xlim=limits[0], ylim=limits[1])
    else:
        frame_map(ax, place)
    return drawn


def frame_map(ax: Axes, place: Place) -> None:
    """Set the limits of the axes to those of a map."""
    corners = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) * place.shape[::-1] * place.pixel / 2
    x, y = _to_data(ax, place).transform(corners).T
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def show_intensity(ax: Axes, image: Map, place: Place, *, decades: float = 3.0) -> AxesImage:
    """Draw a positive map on a logarithmic scale that spans `decades` below its peak."""
    peak = _peak([image])
    floor = peak * 10**-decades
    return show_map(ax, np.maximum(image, floor), place, cmap="magma", norm=LogNorm(floor, peak))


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


def draw_contours(
    ax: Axes, image: Map, place: Place, labels: Mapping[float, str], *, color: str = "white"
) -> None:
    """The contours at the levels that are the keys of `labels`, named in a legend."""
    image = np.nan_to_num(image)
    levels = [level for level in sorted(labels) if image.min() < level < image.max()]
    if not levels or min(image.shape) < 2:
        return
    grid = place.grid if isinstance(place, SkyGrid) else place
    x, y = _to_data(ax, place).transform(np.reshape(grid.coordinates(), (2, -1)).T).T
    limits, styles = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}, ("-", "--", ":", "-.")
    for number, level in enumerate(levels):
        line: dict[str, Any] = {
            "colors": color,
            "linewidths": 0.8,
            "linestyles": styles[number % 4],
        }
        ax.contour(x.reshape(image.shape), y.reshape(image.shape), image, [level], **line)
        ax.plot([], [], styles[number % 4], color=color, linewidth=0.8, label=labels[level])
    ax.set(**limits)
    backing = "white" if color == "black" else "black"
    ax.legend(
        loc="upper right", fontsize="x-small", labelcolor=color, facecolor=backing, framealpha=0.5
    )


def energies(band: Sequence[float] | None, pivot: float | None = None) -> str:
    """A label such as "2–8 keV, at 3.1 keV", of as much as is known."""
    parts = [band and "{:g}–{:g} keV".format(*band), pivot and f"at {pivot:.3g} keV"]
    return ", ".join(part for part in parts if isinstance(part, str))


def literal(text: str) -> str:
    """A user's text, made safe for a title: ``$`` starts no formula, odd bytes are escaped."""
    # A legend leaves out a label that starts with an underscore.
    return " " * text.startswith("_") + printable(text).replace("$", r"\$")


def _offset_wcs(sky: SkyGrid) -> WCS:
    """The WCS whose pixel coordinates are the offsets from the centre."""
    return WCS(PixelFrame(sky.center, (1.0, 1.0), (1.0, 1.0)).header())


def _to_data(ax: Axes, place: Place) -> Affine2D:
    """From offsets to the data of `ax`. Over a few arcmin, any projection is linear."""
    if not (isinstance(ax, WCSAxes) and isinstance(place, SkyGrid)):
        return Affine2D()
    steps = np.array([[0.0, 0.0], [60.0, 0.0], [0.0, 60.0]])
    exact = ax.get_transform(_offset_wcs(place))
    if [axis.coord_type for axis in ax.coords][:2] == ["latitude", "longitude"]:
        # That transform takes the longitude to come first.
        frame = wcs_to_celestial_frame(ax.wcs)
        at = SkyCoord(*place.to_sky(*steps.T), unit="deg").transform_to(frame)
        steps = np.transpose([at.spherical.lat.deg, at.spherical.lon.deg])
        exact = ax.get_transform("world")
    origin, west, north = (exact - ax.transData).transform(steps)
    return Affine2D.from_values(*(west - origin) / 60, *(north - origin) / 60, *origin)


def _peak(images: Sequence[Map]) -> float:
    values = np.abs(np.concatenate([np.ravel(image) for image in images]))
    return float(values[np.isfinite(values)].max(initial=0.0)) or 1.0
