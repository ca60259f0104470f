"""Speed of the unbinned fit: beside LeakageLib's in the same run, and against the events' number.

    python benchmarks/speed_events.py [leakagelib] [scaling]

`leakagelib` needs JAXLEAK_REFERENCE, and LeakageLib importable. Both programs start from events in
memory. jaxleak's time includes finding the source, and it fits a position in each detector;
LeakageLib is given centred events before its clock starts.
"""

import contextlib
import gzip
import importlib.util
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from report import reference, run, show

import jaxleak
from jaxleak.fit.events import fit_event_data, near_likelihood
from jaxleak.stats.expansion import block_derivatives, event_series, expand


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


def seconds(work, repeats=1):
    """The shortest of `repeats` runs, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times), result


def measure(observation):
    """Times in seconds and results, for an `Observation` in memory or a number of events.

    `first` is the whole fit with compilation, if this process has not done one of that size, and
    `compiled` a later one. `maximize` is the latter without its preparation, and `iteration` one
    value and gradient. `bytes_per_event` is what the devices hold.
    """
    if not isinstance(observation, jaxleak.Observation):
        observation = simulated(int(observation))
    jax.devices()
    whole = jaxleak.fit_events
    first, fit = seconds(lambda: whole(observation, radius=280))
    gradient, arguments = _cores(fit.data)["event gradient"]
    events = fit.summary()["counts"]
    problem, expansion = arguments[1]
    held = jax.tree.leaves((problem.events, expansion.density))
    return {
        "events": events,
        "first": first,
        "compiled": seconds(lambda: whole(observation, radius=280), 3)[0],
        "maximize": seconds(lambda: fit_event_data(fit.data), 3)[0],
        "iteration": seconds(lambda: gradient(*arguments), 6)[0],
        "bytes_per_event": sum(array.nbytes for array in held) / events,
        **{key: fit.summary()[key] for key in ("q", "u", "q_err", "u_err", "converged")},
    }


def cores(count=30_000):
    """The compiled cores by name, each as (jitted function, arguments), for ``jax.export``."""
    return _cores(jaxleak.prepare_events(simulated(count), radius=280))


def _cores(data):
    problem, theta = data.problem, np.array(list(data.start.values()))
    own = theta[np.asarray(problem.index)]
    expansion = expand(own, problem)
    return {
        "event likelihood": (
            jax.jit(jax.value_and_grad(jaxleak.event_log_likelihood)),
            (data.start, data),
        ),
        "event look-up": (jax.jit(event_series.__wrapped__), (expansion.about, problem)),
        "event gradient": (
            jax.jit(jax.value_and_grad(near_likelihood)),
            (theta, (problem, expansion)),
        ),
        "event Hessian": (jax.jit(block_derivatives.__wrapped__), (own, problem, expansion)),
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
    return {"whole": preparation + maximize, "maximize": maximize} | stokes


def leakagelib():
    """The fit of simulated/point, 2 to 8 keV, within 280 arcsec"""
    folder = reference() / "simulated/point"
    ours = measure(in_memory(folder))
    show(
        "jaxleak (s): first, compiled, maximize",
        [ours[k] for k in ("first", "compiled", "maximize")],
    )
    if importlib.util.find_spec("leakagelib") is None:
        print("  LeakageLib is not importable: no comparison")
        return
    theirs = measure_leakagelib(folder)
    apart = [abs(ours[key] - theirs[key]) / ours[f"{key}_err"] for key in "qu"]
    show("q and u apart (sigma)", apart, "<= 0.3", max(apart) <= 0.3)
    if max(apart) > 0.3:
        return
    show("LeakageLib (s): whole, maximize", [theirs["whole"], theirs["maximize"]])
    for name, ratio, target in (
        ("with compilation", theirs["whole"] / ours["first"], 30),
        ("compiled", theirs["whole"] / ours["compiled"], 200),
        ("compiled, both without set-up", theirs["maximize"] / ours["maximize"], 200),
    ):
        show(f"speed-up, {name}", ratio, f">= {target}", ratio >= target, digits=1)


def _with_memory(count):
    result = measure(count)
    unit = 1 if sys.platform == "darwin" else 1024
    return result | {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def scaling():
    """Ten times the events, each size in a process of its own"""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = list(pool.map(_with_memory, (80_000, 800_000, 8_000_000)))
    for key, unit, digits, most in (
        ("events", "number", 0, None),
        ("first", "s", 2, None),
        ("compiled", "s", 2, None),
        ("bytes_per_event", "on the device", 0, None),
        ("iteration", "s", 4, 14),
        ("memory", "GB, with the simulation", 2, 11),
    ):
        values = np.array([row[key] for row in rows])
        show(f"{key} ({unit})", values, digits=digits)
        if most:
            growth = values[1:] / values[:-1]
            show("  growth", growth, f"<= {most}", growth.max() <= most, digits=1)


if __name__ == "__main__":
    run([leakagelib, scaling])
