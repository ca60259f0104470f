"""Draw instrument.png: a simulated background, its modelled exposure, and the vignetting."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxleak

with tempfile.TemporaryDirectory() as folder:
    flown = {"as_flown": True, "exposure": 2e6, "roll": {1: 0.5}, "psf_stretch": 0}
    jaxleak.simulate_observation(folder, counts=0, du=1, seed=1, **flown)
    observation = jaxleak.read_observation(folder)
    sky = jaxleak.SkyGrid(jaxleak.Grid((90, 90), 12.0), *observation.center)
    maps = jaxleak.bin_events(observation, sky)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
panels = (left, maps.counts[0], "Background counts"), (middle, maps.coverage[0], "Exposure")
for axes, image, title in panels:
    figure.colorbar(axes.imshow(image, origin="lower", extent=(-9, 9, -9, 9), cmap="magma"))
    axes.set(title=title, xlabel="West (arcmin)", ylabel="North (arcmin)")
angle = np.linspace(0, 8, 81)
for energy in (2, 6, 7, 8):
    area = observation.segments[0].responses.vignetting(60 * angle, energy)
    right.plot(angle, area, label=f"{energy} keV")
right.set(title="Vignetting", xlabel="Off axis (arcmin)", ylabel="Relative area", ylim=(0, 1.02))
right.legend()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
