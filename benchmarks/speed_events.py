"""The unbinned fit, ours and LeakageLib's, as `speed.py` times it.

Both programs start from events in memory. jaxleak's time includes finding the source, and it fits a
position in each detector; LeakageLib is given centred events before its clock starts.
"""

import contextlib
import gzip
import io
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxleak
from jaxleak.jobs.fit.maximum import Surface


def simulated(count):
    """A point source with `count` events over three detectors, a fiftieth of them background."""
    rng, events = np.random.default_rng(0), {}
    rolls = {1: 0.3, 2: 2.4, 3: 4.5}
    for du, roll in rolls.items():
        photons = jaxleak.draw_photons(
            jaxleak.load_psf(du), count // 3, rng, q=0.05, u=0.0866, roll=roll
        )
        own = {name: getattr(photons, name) for name in ("x", "y", "energy", "q", "u")}
        flat = count // 150
        own["x"][:flat], own["y"][:flat] = rng.uniform(-300, 300, (2, flat))
        events[du] = own
    return jaxleak.Observation.from_arrays(events, center=(83.633, 22.0145), roll=rolls)


def clock():
    """Wall time; but in a process that is held to one core, CPU time, which others disturb less."""
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1:
        return time.process_time() + sum(os.times()[2:4])
    return time.perf_counter()


def seconds(work, repeats=1):
    """The shortest of `repeats` runs, and the last result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = jax.block_until_ready(work())
        times.append(clock() - start)
    return min(times), result


def race(rounds, **works):
    """The shortest time of each of `works`. They take turns, so that a busy spell slows all."""
    best = dict.fromkeys(works, np.inf)
    for _ in range(rounds):
        for name, work in works.items():
            end = time.perf_counter() + 0.1
            while time.perf_counter() < end:
                best[name] = min(best[name], seconds(work)[0])
    return best


def measure(observation):
    """Times in seconds and results, for an `Observation` in memory or a number of events.

    `first` is the whole fit with compilation, if this process has not done one of that size, and
    `compiled` a later one. Both include the preparation. `iteration` is one pass of the fit.
    """
    if not isinstance(observation, jaxleak.Observation):
        observation = simulated(int(observation))
    jax.devices()
    whole = partial(jaxleak.fit_events, components=[jaxleak.PointSource(), jaxleak.Background()])
    first, fit = seconds(lambda: whole(observation, radius=280))
    problem, theta = fit.data._problem, np.array(list(fit.data.start.values()))
    surface = Surface(problem, len(theta))
    return {
        "first": first,
        "compiled": np.median(
            [seconds(lambda: whole(observation, radius=280))[0] for _ in range(7)]
        ),
        "iteration": seconds(lambda: surface.derivatives(theta, False), 6)[0],
        **{key: fit.summary()[key] for key in ("q", "u", "q_err", "u_err")},
    }


def in_memory(folder):
    observation = jaxleak.read_observation(folder).select(band=(2, 8))
    events = {segment.du: observation.events(segment) for segment in observation.segments}
    rolls = {segment.du: segment.roll for segment in observation.segments}
    return jaxleak.Observation.from_arrays(events, center=observation.center, roll=rolls)


def measure_leakagelib(folder):
    """Seconds for LeakageLib's set-up and for its fit of an archive folder, and its q and u."""
    with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(io.StringIO()):
        import leakagelib

        files = sorted(Path(folder).glob("*/*.fits*"))
        name = files[0].name[4:12]
        for file in files:  # it reads only uncompressed files
            copy = Path(root, name, file.parent.name, file.name.removesuffix(".gz"))
            copy.parent.mkdir(parents=True, exist_ok=True)
            content = file.read_bytes()
            copy.write_bytes(gzip.decompress(content) if file.suffix == ".gz" else content)
        detectors = leakagelib.IXPEData.load_all_detectors_with_path(root, name)
        for data in detectors:
            data.iterative_centroid_center()
            data.retain((data.evt_energies > 2) & (data.evt_energies < 8))

        def set_up():
            settings = leakagelib.FitSettings(detectors)
            settings.apply_circular_roi(280)
            settings.add_point_source()
            settings.fix_flux("src", 1)
            settings.add_background()
            settings.fix_qu("bkg", (0, 0))
            return leakagelib.Fitter(settings)

        preparation, fitter = seconds(set_up)
        maximize, result = seconds(fitter.fit)
    stokes = {key: float(result.params[key, "src"]) for key in "qu"}
    return {"whole": preparation + maximize} | stokes
