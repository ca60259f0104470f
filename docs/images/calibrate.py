"""Draw the report of a calibration on simulated photons: python docs/images/calibrate.py"""

import tempfile
from pathlib import Path

import jaxleak

with tempfile.TemporaryDirectory() as folder:
    jaxleak.simulate_observation(folder, counts=500_000, du=2, roll=0.7, background=100, seed=0)
    figure = jaxleak.plot_calibration(jaxleak.calibrate_psfs(folder))
figure.savefig(Path(__file__).with_name("calibrate.png"), dpi=75)
