"""Draw extract.png from simulated photons: python docs/images/extract.py"""

import tempfile
from pathlib import Path

import numpy as np

import jaxleak
from jaxleak.plot import sky

place = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), 83.633, 22.0145)
nebula = jaxleak.make_nebula(place.grid, seed=2, shape="wind", field="toroidal")
image = jaxleak.SkyImage(nebula.intensity, place.wcs)
with tempfile.TemporaryDirectory() as folder:
    source = {"intensity": image, "q": nebula.q, "u": nebula.u, "counts": 1e6}
    jaxleak.simulate_observation(folder, roll=0.7, seed=0, overwrite=True, **source)
    seen = jaxleak.bin_events(folder, place)
    result = jaxleak.extract_polarization(folder, intensity=image)

i, q, _ = seen.stokes.sum(0)
mu = np.average(seen.mu, weights=seen.spectrum)
panels = {
    "true q": nebula.q,
    "observed Q/I over μ": q / np.maximum(i, 1) / mu,
    "extracted q": result.q,
}
figure, (axes,) = sky.sky_figure(1, 4, place, panel=2.7)
for ax, (title, plane) in zip(axes, panels.items(), strict=False):
    shown = np.where(nebula.intensity > 2e-5, plane, np.nan)
    drawn = sky.show_map(ax, shown, place, cmap="RdBu_r", vmin=-0.6, vmax=0.6)
    ax.set(title=title, facecolor="0.88")
sky.add_colorbar(drawn, axes[:3], "q")
jaxleak.plot_polarization(result, ax=axes[3])
figure.savefig(Path(__file__).with_name("extract.png"), dpi=72, bbox_inches="tight")
