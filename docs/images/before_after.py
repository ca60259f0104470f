"""Draw the README's figure from simulated photons: python docs/images/before_after.py"""

import tempfile
from pathlib import Path

import jaxleak
from jaxleak.plot import sky

with tempfile.TemporaryDirectory() as folder:
    observation = jaxleak.simulate_observation(folder, counts=3e6, roll=0.7, seed=0, overwrite=True)
    result = jaxleak.correct_leakage(observation, size=90, model="exact")
maps = result.maps()
panels = {
    "observed": maps.observed[1],
    "predicted leakage": maps.leakage[0],
    "corrected": maps.corrected[0],
}
figure, (axes,) = sky.sky_figure(1, 3, panel=2.4)
for ax, (title, plane) in zip(axes, panels.items(), strict=True):
    image = sky.show_map(ax, plane, result.sky.grid, **sky.signed_style(*panels.values()))
    ax.set_title(title)
sky.add_colorbar(image, axes, "Q (counts per pixel)")
figure.suptitle("Stokes Q of an unpolarized point source (simulated)")
figure.savefig(Path(__file__).with_name("before-after.png"), dpi=100, bbox_inches="tight")
