"""Polarization vectors with their key, over a map of ours or any image of the user's."""

from typing import Any, Protocol

import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea, VPacker
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from jaxleak.errors import InputError
from jaxleak.io.sky import SkyGrid
from jaxleak.io.vectors import Vectors
from jaxleak.plot import sky

_KEYS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0)


class HasVectors(Protocol):
    """An `Extraction` or `CoarseMaps`."""

    def _vectors(self, significance: float) -> Vectors: ...


def plot_vectors(
    result: HasVectors,
    ax: Axes | None = None,
    *,
    significance: float = 3.0,
    magnetic: bool = False,
    color: Any = None,
    key_degree: float | None = None,
    key: str | None = "lower left",
) -> Figure:
    """Draw polarization vectors alone, over any image. The axes keep their limits and labels.

    Args:
        result: An `Extraction`, or the `CoarseMaps` of a correction.
        ax: WCSAxes of any pixels, orientation and celestial frame; or plain axes, whose data are
            arcsec west and north of the map's centre. By default, new ones are made.
        significance: The threshold of the vectors in Gaussian σ, before trials.
        magnetic: Whether to turn the vectors by 90°, along a synchrotron source's magnetic field.
            FITS files and summaries always keep the electric vector's angle.
        color: The colour of the vectors and their key. By default they are white with a black edge.
        key_degree: The degree of a vector that is as long as their spacing, such as 0.2. Give two
            figures the same one to compare them. The default is a round number that few exceed.
        key: The place of the key, as for a matplotlib legend, or None for no key. It shows the
            scale, the beam and the band.
    """
    if not hasattr(result, "_vectors"):
        raise InputError(
            f"a {type(result).__name__} has no vectors: give an extraction, or a correction's "
            "coarse()"
        )
    if key_degree is not None and not 0 < key_degree <= 1:
        raise InputError(f"key_degree is {key_degree}: give a fraction, such as 0.2")
    if key is not None and key not in AnchoredOffsetbox.codes:
        raise InputError(f"the key cannot stand at {key!r}: give a place such as 'upper left'")
    vectors = result._vectors(significance)
    on_sky = vectors.place if isinstance(vectors.place, SkyGrid) else None
    if isinstance(ax, WCSAxes) and not (on_sky and getattr(ax.wcs, "has_celestial", True)):
        raise InputError(
            f"the {'axes' if on_sky else 'maps'} have no place on the sky: draw on plain axes"
        )
    ax = ax or sky.sky_axes(on_sky)
    if not ax.has_data() and ax.get_xlim() in ((0, 1), (-0.5, 0.5)):
        sky.label_sky(ax)
        ax.set_aspect("equal")
        sky.frame_map(ax, vectors.place)
    draw_vectors(ax, vectors, magnetic, color=color, full=key_degree, key=key)
    return sky.figure_of(ax)


def draw_vectors(
    ax: Axes,
    vectors: Vectors,
    magnetic: bool = False,
    *,
    color: Any = None,
    full: float | None = None,
    key: str | None = "lower left",
) -> None:
    """Bars, of which one of the degree `full` is as long as their spacing, and their key."""
    if full is None:
        typical = np.percentile(vectors.degree, 90) if len(vectors.degree) else 0.1
        full = next((degree for degree in _KEYS if degree >= 0.85 * typical), 1.0)
    ends = vectors._replace(degree=np.minimum(vectors.degree, 1)).ends(full, magnetic)
    edge = [withStroke(linewidth=2.4, foreground="black")] if color is None else []
    style: dict[str, Any] = {
        "color": "white" if edge else color,
        "linewidth": 1.1,
        "path_effects": edge,
    }
    offsets = sky.offsets(ax, vectors.place)
    bars = LineCollection([*ends.transpose(2, 0, 1)], transform=offsets, zorder=3, **style)
    ax.add_collection(bars, autolim=False)

    def labelled(symbol: Any, label: str) -> HPacker:
        box = AuxTransformBox(offsets)  # so that it has its true size at any zoom
        box.add_artist(symbol)
        return HPacker(children=[box, text(label)], align="center", pad=0, sep=4)

    def text(label: str) -> TextArea:
        return TextArea(
            label, textprops={"size": "small", "color": style["color"], "path_effects": edge}
        )

    rows: list[Any] = []
    if beam := vectors.beam:
        rows += [labelled(Circle((0, 0), beam / 2, fill=False, **style), f"beam {beam:.3g}″")]
    if len(vectors.degree):
        level = np.diff((ax.transData - offsets).transform([(0, 0), (1, 0)]), axis=0)[0]
        bar = Line2D(*np.outer(level / np.hypot(*level), [0, vectors.spacing]), **style)
        rows += [labelled(bar, f"{100 * full:.3g}%, {'magnetic' if magnetic else 'electric'}")]
    if energies := sky.energies(vectors.band, vectors.pivot):
        rows += [text(energies)]
    if key and rows:
        column = VPacker(children=rows, align="left", pad=0, sep=3)
        ax.add_artist(AnchoredOffsetbox(key, pad=0, child=column, frameon=False))
