"""Draw Stokes spectra of simulated photons: python docs/images/spectra.py"""

import tempfile
from pathlib import Path

import jaxleak

with tempfile.TemporaryDirectory() as folder:
    truth = {"center": (83.633, 22.0145), "counts": 7e5, "q": 0.1, "as_flown": True}
    jaxleak.simulate_observation(folder, roll=0.7, seed=0, overwrite=True, **truth)
    beside = jaxleak.Region.circle(83.633, 22.0145 + 18 / 3600, 14.0)
    figure = jaxleak.plot_spectra(jaxleak.measure_spectra(folder, aperture=beside, model="exact"))
figure.axes[0].set_title("A circle of 14″, 18″ north of a source of q = 0.1 (simulated)")
figure.savefig(Path(__file__).with_name("spectra.png"), dpi=80)
