"""Whole commands on flight-sized inputs: what a user waits for, and how much of it JAX runs.

    [JAXLEAK_EARLIER=FOLDER] python benchmarks/whole_jobs.py [JOB ...] [--parts commands inside]

`commands` times each in a new process with an empty compilation cache, and then on a second
observation, beside the release in FOLDER (as ``git archive`` gives it). The Crab's image comes from
ixpeobssim. `inside` runs a job in one process, on one core: it counts the programs that the second
observation compiles, and divides the time of a repeat among compiled JAX, reading and writing, and
the rest. Times are CPU seconds.
"""

import argparse
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from functools import update_wrapper
from importlib.resources import files
from pathlib import Path
from statistics import geometric_mean

from report import show

OUT = " --out out.fits --overwrite"
# Each job's words, with {n} for the observation's number.
JOBS = {
    "info": "info point{n}",
    "predict": "predict image{n}.fits --roll {n}" + OUT,
    "correct": "correct point{n}" + OUT,
    "from-counts": "correct point{n} --from-counts" + OUT,
    "correct-image": "correct nebula{n} --intensity image{n}.fits" + OUT,
    "compare": "compare point{n} --psf compact --psf symmetric",
    "aperture": "aperture point{n} --aperture 30",
    "spectra": "spectra point{n} --aperture 60 --out spectra --overwrite",
    "extract": "extract nebula{n} --intensity image{n}.fits" + OUT,
    "calibrate": "calibrate point{n} --out psfs --overwrite",
    "fit": "fit point{n}",
    "rvm": "fit point{n} --polarization rvm",
    "phases": "aperture point{n} --aperture 30 --phase-bins 8",
    "crab": "extract crab{n} --intensity crab.fits" + OUT,
}
KINDS = ("point", "image", "crab")
TYPICAL = ("correct", "phases", "rvm", "crab")
LARGE = ("correct-image", "extract", "calibrate", "fit", "rvm")
COMMAND = "import sys, jaxleak.cli.main as m; sys.exit(m.main())"
FILES = ("/jaxleak/io/", "/jaxleak/output.py", "/matplotlib/", "/figure.py")


def simulate(folder, kinds):
    """A pulsar and two nebulae of 3e5 events per detector; then smaller ones at another roll."""
    import jaxleak

    for n, (counts, roll, side) in enumerate([(3e5, 0.7, 61), (2.3e5, 2.9, 57)]):
        common = {"counts": counts, "roll": roll, "q": 0.1, "background": 100, "seed": n}
        if "point" in kinds and not (folder / f"point{n}").exists():
            jaxleak.simulate_observation(folder / f"point{n}", pulsed_fraction=0.5, **common)
        if "image" in kinds and not (folder / f"nebula{n}").exists():
            sky = jaxleak.SkyGrid(jaxleak.Grid((side, side), 3.0), 10.0, -30.0)
            image = folder / f"image{n}.fits"
            jaxleak.write_image(image, jaxleak.make_nebula(sky.grid).intensity, sky)
            jaxleak.simulate_observation(folder / f"nebula{n}", intensity=image, **common)
        if "crab" in kinds and not (folder / f"crab{n}").exists():
            image = folder / "crab.fits"
            shutil.copy(files("ixpeobssim") / "config/fits/crab_0p3_10p0_keV.fits", image)
            jaxleak.simulate_observation(folder / f"crab{n}", intensity=image, **common)


def words(job, n=0):
    return [*JOBS[job].format(n=n).split(), "--json", "--quiet"]


def cold_and_warm(job, source, folder):
    """The package in `source` on both observations: seconds, peak memory in GB, and a summary."""
    times, memory = [], 0.0
    with tempfile.TemporaryDirectory() as cache:
        settings = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
        settings |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": cache}
        settings.pop("PYTHONDONTWRITEBYTECODE", None)
        for n in range(2):
            command = [sys.executable, "-c", COMMAND, *words(job, n)]
            with subprocess.Popen(command, cwd=folder, env=settings, stdout=subprocess.PIPE) as run:
                output = run.stdout.read()
                _, status, usage = os.wait4(run.pid, 0)
            if status:
                sys.exit(f"jaxleak {' '.join(words(job))} failed in {source}")
            times.append(usage.ru_utime + usage.ru_stime)
            memory = max(
                memory, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
            )
    return [*times, memory], json.loads(output)


def headline(summary):
    """Those of a job's results that every release has, with their errors."""
    rows = {row["name"]: row for row in summary.get("parameters", ())}
    if row := rows.get("source.degree"):
        return [(row["value"], row["value_err"])]
    return [(summary[key], summary[f"{key}_err"]) for key in "abqu" if summary.get(f"{key}_err")]


def commands(job, folder):
    costs, summary = cold_and_warm(job, Path(__file__).resolve().parents[1], folder)
    show("seconds, cold and warm; memory (GB)", costs, digits=2)
    if not (earlier := os.environ.get("JAXLEAK_EARLIER")):
        print("  skipped: the earlier release, as JAXLEAK_EARLIER is not set")
        return None
    before, old_summary = cold_and_warm(job, earlier, folder)
    ratios = [new / old for new, old in zip(costs, before, strict=True)]
    show("over the earlier release's", ratios, digits=2)
    pairs = zip(headline(summary), headline(old_summary), strict=False)
    if apart := [(new - old) / error for (new, _), (old, error) in pairs]:
        show("results less the earlier ones (sigma)", apart)
    return ratios


def inside(job, folder):
    output = subprocess.check_output([sys.executable, __file__, "--child", job], cwd=folder)
    compiled, spent = json.loads(output.splitlines()[-1])
    show("programs for a second observation", len(compiled), "0", not compiled, digits=0)
    if compiled:
        print(f"    {', '.join(dict.fromkeys(compiled))}")
    in_jax, in_files = spent.pop("JAX", 0.0), spent.pop("files", 0.0)
    rest = sum(spent.values())
    show("in JAX; in files; elsewhere", [in_jax, in_files, rest], digits=2)
    share = in_jax / max(in_jax + rest, 1e-9)
    show("share in JAX, files aside", share, *((">= 0.85", share >= 0.85) * (job in LARGE)))
    print("    " + ", ".join(f"{name} {t:.2f}" for name, t in Counter(spent).most_common(8)))


def child(job):
    """Run `job` three times. This replaces `jax.jit` before jaxleak is imported."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    import jax

    real_jit, compiled = jax.jit, []

    def waiting_jit(function, **options):
        jitted = real_jit(function, **options)

        def in_compiled_code(*args, **keywords):
            result = jitted(*args, **keywords)
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
            return result if traced else jax.block_until_ready(result)

        in_compiled_code.lower, in_compiled_code.trace = jitted.lower, jitted.trace
        return update_wrapper(in_compiled_code, function)

    def note(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.jit = waiting_jit
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    from jaxleak.cli.main import main

    def run(n):
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
            if main(words(job, n)):
                sys.exit(errors.getvalue())

    run(0)
    jax.monitoring.register_event_duration_secs_listener(note)
    run(1)
    second = list(compiled)
    print(json.dumps([second, profile(lambda: run(0))]))


def profile(work):
    """The seconds that `work` spends in each place, from samples of its stack."""
    spent, last = Counter(), time.process_time()

    def sample(_, frame):
        nonlocal last
        before, last = last, time.process_time()
        spent[place(frame)] += last - before

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.004, 0.004)
    work()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return spent


def place(frame):
    """In compiled JAX, in files, or else the innermost function of jaxleak."""
    stack = []
    while frame:
        stack.append((Path(frame.f_code.co_filename), frame.f_code.co_name))
        frame = frame.f_back
    if any(part in path.as_posix() for path, _ in stack for part in FILES):
        return "files"
    if any(name == "in_compiled_code" for _, name in stack):
        return "JAX"
    ours = (f"{path.stem}.{name}" for path, name in stack if "jaxleak" in path.parts[-4:-1])
    return next(ours, "other")


def main():
    parts = {part.__name__: part for part in (commands, inside)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)} (all)")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--folder", type=Path, help="keep the simulated inputs here")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        return child(args.child)
    if set(args.jobs) - set(JOBS):
        parser.error(f"choose jobs from {', '.join(JOBS)}")
    with tempfile.TemporaryDirectory() as scratch:
        folder, jobs = args.folder or Path(scratch), args.jobs or list(JOBS)
        folder.mkdir(exist_ok=True)
        simulate(folder, {kind for job in jobs for kind in KINDS if kind in JOBS[job]})
        found = {}
        for job in jobs:
            print(f"jaxleak {JOBS[job].format(n='')}", flush=True)
            found[job] = {name: parts[name](job, folder) for name in args.parts}
    ratios = [found.get(job, {}).get("commands") for job in TYPICAL]
    if all(ratios):
        cold, warm, _ = map(geometric_mean, zip(*ratios, strict=True))
        print(f"Geometric mean of {', '.join(TYPICAL)}, over the earlier release's")
        show("cold", cold, "<= 0.5", cold <= 0.5, 2)
        show("warm", warm, "<= 0.77", warm <= 0.77, 2)
    return None


if __name__ == "__main__":
    main()
