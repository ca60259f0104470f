"""The figure of a comparison: where each PSF misses the counts."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from jaxleak.plot import sky

if TYPE_CHECKING:
    from jaxleak.jobs.compare.job import Comparison


def plot_comparison(result: "Comparison") -> Figure:
    """Draw the residual counts in σ, with a row for each PSF and a column for each detector."""
    figure, axes = sky.sky_figure(len(result.psfs), len(result.du), result.sky)
    planes = result.mismatch.reshape(-1, *result.sky.shape)
    style = sky.signed_style(*planes)
    for ax, plane, row in zip(axes.flat, planes, result.rows, strict=True):
        image = sky.show_map(ax, plane, result.sky, **style)
        name = row["psf"] if len(row["psf"]) <= 24 else f"…{row['psf'][-23:]}"
        ax.set_title(f"{sky.literal(name)}, DU{row['du']}\nΔCash {row['delta_cash']:.1f}")
    sky.add_colorbar(image, axes, "counts less model (σ)")
    figure.suptitle(sky.literal(result.provenance.get("object") or ""))
    return figure
