"""The demo's own figure: the nebula that was simulated, beside the one that was recovered."""

import numpy as np
from matplotlib.figure import Figure

from jaxleak.io.sky import SkyGrid
from jaxleak.io.vectors import Vectors
from jaxleak.jobs.extract.result import Extraction
from jaxleak.photons.nebulae import Nebula
from jaxleak.plot import sky
from jaxleak.plot.vectors import draw_vectors

_STEP = 3  # pixels between vectors


def plot_truth(nebula: Nebula, extraction: Extraction, place: SkyGrid, magnetic: bool) -> Figure:
    """Vectors, q and u on the same scales: the truth in one row, and the result in the next."""
    figure, axes = sky.sky_figure(2, 3, place)
    chosen = np.zeros(place.shape, bool)
    chosen[::_STEP, ::_STEP] = nebula.mask[::_STEP, ::_STEP]
    centres = np.array(place.grid.coordinates())[:, chosen]
    image = np.minimum(nebula.intensity, 1.5 * nebula.intensity[nebula.mask].max())
    style = sky.signed_style(nebula.q[nebula.mask], nebula.u[nebula.mask])
    rows = {"truth": (nebula.q, nebula.u), "extracted": (extraction.q, extraction.u)}
    for (first, *others), (name, (q, u)) in zip(axes, rows.items(), strict=True):
        sky.show_intensity(first, image, place, decades=1.5)
        degree, angle = np.hypot(q, u)[chosen], np.arctan2(u, q)[chosen] / 2
        vectors = Vectors(place, centres, degree, angle, _STEP * place.pixel)
        draw_vectors(first, vectors, magnetic, full=0.5)
        first.set_title(f"{name}: vectors")
        for ax, stokes, plane in zip(others, "qu", (q, u), strict=True):
            drawn = sky.show_map(ax, np.where(nebula.mask, plane, np.nan), place, **style)
            ax.set_title(f"{name}: {stokes}")
    sky.add_colorbar(drawn, axes[:, 1:], "Q/I and U/I")
    return figure
