"""The figure of a prediction: I, and the Q and U that each detector would see."""

from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from jaxleak.plot import sky

if TYPE_CHECKING:
    from jaxleak.jobs.predict.job import Prediction


def plot_prediction(result: "Prediction") -> Figure:
    """Draw each detector's I and leakage, and for a polarized source also its whole Q and U."""
    grid = result.sky
    columns = {"Q leakage": result.leakage[:, 0], "U leakage": result.leakage[:, 1]}
    if result.provenance["polarized"]:
        columns |= {"Q": result.stokes[:, 1], "U": result.stokes[:, 2]}
    figure, axes = sky.sky_figure(len(result.du), 1 + len(columns), grid, panel=2.6)
    style = sky.signed_style(*columns.values())
    for row, du in enumerate(result.du):
        image = sky.show_intensity(axes[row, 0], result.stokes[row, 0], grid)
        axes[row, 0].set_title(f"DU{du}, I")
        sky.add_colorbar(image, axes[row, 0], "counts per pixel")
        for ax, (name, planes) in zip(axes[row, 1:], columns.items(), strict=True):
            image = sky.show_map(ax, planes[row], grid, **style)
            ax.set_title(f"DU{du}, {name}")
    sky.add_colorbar(image, axes[:, 1:], "counts per pixel")
    name = sky.literal(Path(result.provenance["intensity"] or "point source").name)
    figure.suptitle(f"{name}   {sky.energies(result.provenance.get('band'))}".strip())
    return figure
