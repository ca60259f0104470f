"""Draw a table by phase from simulated photons: python docs/images/aperture.py"""

from pathlib import Path

import numpy as np

import jaxleak

CENTER = (83.633, 22.0145)


def truth(phase):
    """The degree, and the angle in radians."""
    return 0.25 - 0.08 * np.cos(2 * np.pi * phase), 0.6 + 0.5 * np.sin(2 * np.pi * phase)


rng = np.random.default_rng(0)
phase = rng.vonmises(0.0, 0.7, 2_000_000) / (2 * np.pi) % 1
degree, angle = truth(phase)
stokes = {"q": degree * np.cos(2 * angle), "u": degree * np.sin(2 * angle)}
photons = jaxleak.draw_photons(jaxleak.load_psf(1), len(phase), rng, roll=0.7, **stokes)
events = {name: getattr(photons, name) for name in ("x", "y", "energy", "q", "u")}
events |= {"phase": phase, "time": rng.uniform(0, 2e5, len(phase))}
observation = jaxleak.Observation.from_arrays({1: events}, center=CENTER, roll={1: 0.7})
beside = jaxleak.Region.circle(CENTER[0], CENTER[1] + 18 / 3600, 14.0)
found = jaxleak.measure_aperture(
    observation, aperture=beside, phase_bins=10, weights="mu", acceptance=False, model="exact"
)

figure = jaxleak.plot_table(found)
middle, raw = found.table["phase_low"] + 0.05, found.table["q_raw"] + 1j * found.table["u_raw"]
curve = np.linspace(0, 1, 101)
for ax, unit, true, seen in zip(
    figure.axes[1:], (100, 180 / np.pi), truth(curve), (abs(raw), np.angle(raw) / 2), strict=True
):
    ax.plot(curve, unit * true, color="gray", linewidth=1.0, label="truth")
    ax.plot(middle, unit * seen, "x", color="C3", label="leakage left in")
figure.axes[2].legend(frameon=False)
figure.suptitle("A circle of 14″, 18″ north of a pulsar (simulated)")
figure.savefig(Path(__file__).with_name("aperture.png"), dpi=80)
