"""Rotations, the comparison of laws, variability and forecasts, against simulations and integrals.

    python benchmarks/laws.py [rates] [false] [varying] [evidence] [nulls] [plan]

`plan` needs the package ixpeobssim. JAXLEAK_TRIALS sets the number of simulations (100).
"""

import os
import tempfile
import time
import warnings

import chandra
import jax
import numpy as np
from report import run, show
from scipy import special, stats

import jaxleak
from jaxleak.photons.draw import draw_energies

TRIALS = int(os.environ.get("JAXLEAK_TRIALS", 100))
CENTER, DAY = (83.633, 22.0145), 86400
NULL = {"source.q": 0.0, "source.u": 0.0}


def observe(rng, counts, law, days=4.0, background=2000):
    """One detector's photons, in orbits with occultations. `law` takes energy, time and phase."""
    starts = np.arange(0, days * DAY, 5790.0)
    n = counts + background
    at = {"time": rng.choice(starts, n) + rng.uniform(0, 3500, n), "phase": rng.random(n)}
    at["energy"] = np.append(draw_energies(counts, rng, 2.0), draw_energies(background, rng, 0.5))
    own = {name: column[:counts] for name, column in at.items()}
    p = law(**own) * np.ones(counts)
    source = {"q": p.real, "u": p.imag, "energy": own["energy"], "roll": 0.7}
    x, y, _, psi = jaxleak.draw_photons(jaxleak.load_psf(1), counts, rng, **source)
    x, y = (np.append(one, rng.uniform(-200, 200, background)) for one in (x, y))
    psi = np.append(psi, rng.uniform(0, np.pi, background))
    events = at | {"x": x, "y": y, "q": 2 * np.cos(2 * psi), "u": 2 * np.sin(2 * psi)}
    gti = np.transpose([starts, starts + 3500])
    return jaxleak.Observation.from_arrays({1: events}, center=CENTER, roll={1: 0.7}, gti=gti)


def turning(degree, rate, angle=0.3):
    return lambda time, **_: degree * np.exp(2j * (angle + np.radians(rate) * time / DAY))


def rates():
    """Pulls of the rate and the degree, for rates all over the range, at about 8 sigma"""
    rng, rows = np.random.default_rng(0), []
    for rate in rng.uniform(-950, 950, TRIALS):
        events = observe(rng, 30_000, turning(0.25, rate, rng.uniform(0, np.pi)))
        fit = jaxleak.fit_events(events, polarization="rotating", radius=150)
        found = fit._ellipse(None)
        pull = (fit.values["source.rate"] - rate) / fit.errors["source.rate"]
        rows.append([pull, (found.degree - 0.25) / found.degree_err, fit.converged])
    pulls = np.array(rows, float)[:, :2]
    show("mean pull of the rate, the degree", pulls.mean(0), "0", abs(pulls.mean(0)).max() < 0.3)
    show("  their spread", pulls.std(0), "1", abs(pulls.std(0) - 1).max() < 0.2)
    show("  worst; share converged", [abs(pulls).max(), np.mean(rows, 0)[2]])


def uniform(name, chances):
    below = [np.mean(np.less(chances, level)) for level in (0.01, 0.05, 0.2, 0.5)]
    show(f"{name}: share with p below", below, "0.01 0.05 0.2 0.5")
    agreement = stats.kstest(chances, "uniform").pvalue
    show("  Kolmogorov-Smirnov p", agreement, "> 0.01", agreement > 0.01)


def false():
    """False rotations: of an unpolarized source by `significance`, of a steady one by `p_value`"""
    rng, chances = np.random.default_rng(1), []
    for _ in range(TRIALS):
        events = observe(rng, 10_000, turning(0.0, 0.0))
        fit = jaxleak.fit_events(events, polarization="rotating", radius=150)
        chances.append(2 * stats.norm.sf(fit.polarization().significance))
    uniform("unpolarized", chances)
    chances = []
    for _ in range(TRIALS):
        events = observe(rng, 10_000, turning(0.3, 0.0))
        fit = jaxleak.fit_events(events, radius=150, compare=["rotating"])
        chances.append(fit.models[1]["p_value"])
    uniform("steady, at 6 sigma", chances)


def varying():
    """False variability between three observations, by the `constancy` of `fit`"""
    chances, source = [], {"du": 1, "counts": 5000, "q": 0.2, "background": 200}
    for trial in range(TRIALS):
        with tempfile.TemporaryDirectory() as folder:
            folders = [
                jaxleak.simulate_observation(
                    f"{folder}/{n}", obs_id=f"0900000{n}", seed=3 * trial + n, **source
                )
                for n in range(3)
            ]
            chances.append(jaxleak.fit_events(folders, radius=150).constancy[0]["p_value"])
    uniform("steady", chances)


def integral(fit, draws=30_000):
    """ln Z of the events' own likelihood, by importance sampling, and its error.

    Half of the points come from the prior, and half from a wide Student's t about the maximum.
    """
    law = {n: p for n, p in fit.data.parameters.items() if n[:7] == "source." and "[" not in n}
    lower, upper = np.array([(p.lower, p.upper) for p in law.values()]).T
    best, rng = np.array([fit.values[name] for name in law]), np.random.default_rng(0)
    near = stats.multivariate_t(best, 3 * fit.covariance_of(*law), df=3, seed=rng)
    points = np.vstack([rng.uniform(lower, upper, (draws // 2, len(law))), near.rvs(draws // 2)])
    points = points[np.all((points >= lower) & (points <= upper), 1)]

    def value(point):
        return jaxleak.event_log_likelihood(
            fit.values | dict(zip(law, point, strict=True)), fit.data
        )

    logs = np.asarray(jax.lax.map(value, points, batch_size=10), float) + fit.data.constant
    logs -= np.log((1 + near.pdf(points) * np.prod(upper - lower)) / 2)
    error = np.sqrt(np.sum(special.softmax(logs) ** 2))
    return special.logsumexp(logs) - np.log(draws), error


def evidence():
    """The evidence less a brute-force integral over the events' likelihood; that one's error"""
    sweep = jaxleak.rotating_vector(
        degree=0.8, inclination=1.2, obliquity=0.6, angle=0.3, phase0=0.4
    )

    def swinging(phase, **_):
        return np.dot([1, 1j], np.array(sweep(phase=phase)))

    rng = np.random.default_rng(2)
    for name, law, truth in (
        ("constant", "constant", turning(0.4, 0)),
        ("linear", "linear", lambda energy, **_: 0.3 + 0.1 * (energy - 4) + 0j),
        ("rotating, no signal", "rotating", turning(0.0, 0)),
        ("rotating, faint", "rotating", turning(0.4, 200)),
        ("rotating, strong", "rotating", turning(0.9, 200)),
        ("rvm, no signal", "rvm", turning(0.0, 0)),
        ("rvm, strong", "rvm", swinging),
    ):
        events = observe(rng, 4000, truth, background=200)
        fit = jaxleak.fit_events(events, polarization=law, radius=150, compare=["unpolarized"])
        value, error = integral(fit)
        apart = fit.models[1]["log_evidence"] - value
        show(name, [apart, error], "within 0.5", abs(apart) < 0.5)


def nulls():
    """CPU seconds, once compiled: one fit of 1e5 events with a search, 1,000 null trials, ratio"""
    events, times = observe(np.random.default_rng(3), 100_000, turning(0.1, 80)), []
    for _ in range(2):
        start = time.process_time()
        fit = jaxleak.fit_events(events, polarization="rotating", radius=150)
        middle = time.process_time()
        null = jaxleak.repeat_fit(fit, 1000, NULL)
        times.append([middle - start, time.process_time() - middle])
    for name, (one, many) in zip(("with compilation", "compiled"), times, strict=True):
        show(name, [one, many, many / one], "<= 30", many / one <= 30)
    show("share converged; least 2 gain", [null.converged.mean(), 2 * null.gain.min()])


def plan():
    """The MDP that `plan` gives, over that of the fit of a simulation as flown"""

    def judge(name, shared, field, **planned):
        with tempfile.TemporaryDirectory() as folder:
            jaxleak.simulate_observation(folder, as_flown=True, seed=0, **shared)
            fit = jaxleak.fit_events(folder, **field)
        rows = jaxleak.plan_observation(**shared | planned).polarization
        ratios = [
            row["mdp99"] / fit.polarization(own).mdp99
            for row, own in zip(rows, fit.stokes, strict=False)
        ]
        show(name, ratios, "within 0.1 of 1", max(abs(np.subtract(ratios, 1))) < 0.1)

    judge("a bright point", {"counts": 100_000, "exposure": 5e4, "index": 1.5}, {})
    judge("a faint point", {"flux": 1e-12, "exposure": 1e6, "index": 2.5}, {})
    image = chandra.image("casa")
    row, column = np.unravel_index(np.argmax(image.data), image.data.shape)
    knot = {"knot": jaxleak.Region.circle(*image.to_sky(column, row), 20)}
    field = [jaxleak.ImageSource(intensity=image, regions=knot), jaxleak.DetectorBackground()]
    shared = {"counts": 500_000, "exposure": 5e5, "index": 3.0, "intensity": image}
    judge("Cas A: the rest, a knot", shared, {"components": field}, regions=knot)

    sky = jaxleak.SkyGrid(jaxleak.Grid((31, 31), 2.0), *CENTER)
    pair, faint = np.zeros(sky.shape), tuple(map(float, sky.to_sky(0.0, 26.0)))
    pair[15, 15], pair[28, 15] = 1.0, 0.03
    shared = {"counts": 309_000, "exposure": 2e5, "intensity": jaxleak.SkyImage(pair, sky.wcs)}
    points = {"intensity": None, "counts": 300_000, "point_sources": [(*faint, 0.03)]}
    judge("a point, one of 3% at 26 arcsec", shared, {"point_sources": [CENTER, faint]}, **points)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxleak.JaxleakWarning)
    run([rates, false, varying, evidence, nulls, plan])
