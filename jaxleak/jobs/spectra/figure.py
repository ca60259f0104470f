"""A first look at Stokes spectra: the counts, and q and u against energy."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxleak.errors import InputError
from jaxleak.io.events.columns import ENERGIES
from jaxleak.jobs.spectra.result import Spectra, Spectrum, in_band, mean_polarization
from jaxleak.model.params import CHANNEL
from jaxleak.plot.sky import figure_of, literal, new_figure

_BANDS = 6
_POINTS = 30  # of the count spectrum, at most


def plot_spectra(
    spectra: Spectra, region: str | None = None, axes: Sequence[Axes] | None = None
) -> Figure:
    """Draw each detector's count rate, above the joint q and u with and without the leakage.

    Args:
        spectra: The result of `measure_spectra`.
        region: The name of the region to draw. The default is the first.
        axes: Three axes of your own, for I, q and u.
    """
    own, band = spectra.of_region(region), spectra.provenance["band"]
    if axes is None:
        axes = list(new_figure(6.4, 6.6).subplots(3, sharex=True, height_ratios=[1.5, 1, 1]))
    if len(axes) != 3:
        raise InputError("give three axes: for I, q and u")
    _draw_rates(axes[0], own, _edges(band, _POINTS))
    axes[0].set_title(
        literal(": ".join(filter(None, (spectra.provenance["object"], own[0].region))))
        + ", unmixed" * spectra.provenance.get("unmix", False)
    )

    edges = _edges(band, _BANDS)
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    found, raw = (
        np.array([mean_polarization(own, pair, raw) for pair in pairwise(edges)]).T
        for raw in (False, True)
    )
    removed = spectra.provenance["leakage_from"] != "none"
    before = "with leakage" if spectra.provenance.get("unmix") else "as observed"
    for index, ax in enumerate(axes[1:]):
        label = "leakage removed" if removed else before
        style: dict[str, Any] = {"color": "black", "markersize": 4, "linewidth": 1.0}
        ax.errorbar(middle, found[index], found[index + 2], half, "o", label=label, **style)
        if removed:
            ax.plot(middle, raw[index], "x", color="C3", label=before)
        ax.axhline(0.0, color="gray", linewidth=0.5)
        ax.set_ylabel(("q = Q/I", "u = U/I")[index])
    axes[1].legend(
        frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1)
    )
    axes[2].set_xlabel("energy (keV)")
    return figure_of(axes[0])


def _edges(band: Sequence[float], count: int) -> np.ndarray:
    """Edges of channels, in about equal steps of log energy."""
    inside = ENERGIES[in_band(band)]
    low, high = max(inside[0] - CHANNEL / 2, CHANNEL), inside[-1] + CHANNEL / 2
    return CHANNEL * np.unique(np.round(np.geomspace(low, high, count + 1) / CHANNEL))


def _draw_rates(ax: Axes, spectra: Sequence[Spectrum], edges: np.ndarray) -> None:
    def per_kev(values: np.ndarray) -> np.ndarray:
        return np.histogram(ENERGIES, edges, weights=values)[0] / np.diff(edges)

    for one in spectra:
        net = one.net
        error = np.sqrt(per_kev(net.error[0] ** 2) / np.diff(edges))
        style: dict[str, Any] = {"color": f"C{one.du - 1}", "markersize": 3, "linewidth": 0.8}
        middle = (edges[1:] + edges[:-1]) / 2
        ax.errorbar(middle, per_kev(net.rate[0]), error, fmt="o", label=f"DU{one.du}", **style)
    if spectra[0].background is not None:
        behind = np.mean([one.source.rate[0] - one.net.rate[0] for one in spectra], 0)
        ax.stairs(
            per_kev(behind), edges, baseline=None, color="gray", label="background, subtracted"
        )
    ax.set(yscale="log", ylabel="I (counts/s/keV)")
    ax.legend(frameon=False, fontsize="small")
