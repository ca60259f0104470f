"""The cost of `sample_posterior` on binned models of ten parameters, in fits of the same model.

    python benchmarks/sampling.py [torus] [bounded] [points] [faint]

Each call has its default settings. Times are CPU seconds, of a first call with no compilation
cache, and the median of three later ones. The effective sample size is the least of any parameter
in those four.
"""

import tempfile
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from report import run, show

import jaxleak
from jaxleak import Background, Formula, ImageSource, Parameter, PointSource

CENTER = (83.633, 22.0145)


def timed(function, data, **keywords):
    start = time.process_time()
    result = function(jaxleak.map_log_likelihood, data.parameters, data, **keywords)
    return time.process_time() - start, result


def measure(components, sky, **grid):
    with tempfile.TemporaryDirectory() as folder:
        jaxleak.simulate_observation(folder, center=CENTER, roll=0.7, seed=1, du=1, **sky)
        data = jaxleak.prepare_maps(folder, components, center=CENTER, **grid)
    # Each pays for all that it compiles.
    jax.clear_caches()
    fits = [timed(jaxleak.fit_likelihood, data)[0] for _ in range(4)]
    jax.clear_caches()
    calls = [timed(jaxleak.sample_posterior, data, seed=n, diagnostics=True) for n in range(4)]
    (first, *later), checks = zip(*((time, found[1]) for time, found in calls), strict=True)
    second, size = np.median(later), min(min(one.effective_size.values()) for one in checks)
    print(f"  {len(checks[0].r_hat)} parameters;", *(one.method for one in checks))
    show("largest R-hat", max(max(one.r_hat.values()) for one in checks))
    show("effective samples", size, ">= 400", size >= 400, digits=0)
    for name, fit, chains in ("first", fits[0], first), ("later", np.median(fits[1:]), second):
        show(f"{name} call: fit, chains (s)", [fit, chains], digits=2)
        show(f"{name} call: chains over fit", chains / fit, "<= 30", chains <= 30 * fit, digits=1)


def ring(x, y, radius, width, squash, axis):
    along, across = y * jnp.cos(axis) - x * jnp.sin(axis), x * jnp.cos(axis) + y * jnp.sin(axis)
    r = jnp.sqrt(across**2 + (along / squash) ** 2 + 1e-6)
    return jnp.exp(-(((r - radius) / width) ** 2) / 2)


def torus(counts=3e5, background=3000):
    """A ring whose shape is free, 300,000 counts."""
    image = np.array(ring(*jaxleak.Grid((240, 240), 0.5).coordinates(), 24, 6, 0.6, 0.5), float)
    shape = Formula(
        ring,
        radius=Parameter(21.0, 5, 50),
        width=Parameter(7.0, 2, 20),
        squash=Parameter(0.7, 0.2, 1),
        axis=Parameter(0.4, -np.pi / 2, np.pi / 2, periodic=True),
    )
    sky = {"intensity": image, "pixel": 0.5, "counts": counts, "q": 0.2, "background": background}
    measure([ImageSource(intensity=shape), Background(polarization=None)], sky, size=108)


def bounded():
    """The same with 20,000 counts and no background, which so lies at its bound."""
    torus(2e4, 0)


def points(counts=1e5):
    """A point source whose polarization is quadratic in energy, in three bands, 100,000 counts."""

    def law(energy, q, u, q1, u1, q2, u2):
        x = (energy - 3) / 3
        return q + q1 * x + q2 * x**2, u + u1 * x + u2 * x**2

    free = {name: Parameter(0.0, -1, 1) for name in ("q", "u", "q1", "u1", "q2", "u2")}
    sky = {"counts": counts, "q": 0.1, "background": counts / 5}
    components = [PointSource(polarization=Formula(law, **free)), Background()]
    measure(components, sky, size=120, band=(2, 3, 4.5, 8))


def faint():
    """The same with 5,000 counts, where the bounds of the law cut the posterior."""
    points(5000)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    run([torus, bounded, points, faint])
