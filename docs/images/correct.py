"""Draw the figure of `correct` from simulated photons: python docs/images/correct.py"""

import tempfile
from pathlib import Path

import jaxleak

with tempfile.TemporaryDirectory() as folder:
    truth = {"counts": 5e5, "q": 0.1, "u": 0.05, "roll": 0.7, "object": "Simulated point source"}
    observation = jaxleak.simulate_observation(folder, seed=0, overwrite=True, **truth)
    result = jaxleak.correct_leakage(observation, size=100, model="exact")
jaxleak.plot_correction(result).savefig(Path(__file__).with_name("correct.png"), dpi=75)
