"""Compile time, run time and peak memory of every job, beside its baselines.

    python benchmarks/speed.py [JOB ...] [--json FILE] [--one-core]

Each row runs in a process of its own, on JAX's default device. Its memory is the peak of that
process, baselines included, plus a GPU's. LeakageLib runs too if it is importable and
JAXLEAK_REFERENCE is set. Only ratios within one run mean anything. On a busy machine, --one-core
holds every contender to one core and counts CPU seconds.
"""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from report import show

SIZES = {
    "prediction": (61, 121, 193, 255),
    "response": (61, 255),
    "gradient": (61, 193),
    "extraction": (61, 193),
    "extraction_fixed": (61,),
    "extraction_process": (61,),
    "calibration": (2, 8),
    "events": (80_000, 800_000, 8_000_000),
    "events_reference": (800_000,),
}
COLUMNS = ("compile", "run", "memory", "ffts", "scipy", "leakagelib")


def measure(job, size):
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    import jax
    import speed_jobs

    row, device = getattr(speed_jobs, job)(size), jax.devices()[0]
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    memory *= 1 if sys.platform == "darwin" else 1024
    memory += (device.memory_stats() or {}).get("peak_bytes_in_use", 0)
    return {"job": job, "size": size, "device": device.device_kind, "memory": memory / 1e9} | row


def ratios(rows):
    """Each target whose rows were measured: its name, values, and bounds (least, most)."""

    def of(job, *keys):
        found = [row for row in rows if row["job"] == job and row.keys() >= set(keys)]
        return [sum(row[key] for key in keys) for row in found]

    def over(top, bottom):
        return [a / b for a, b in zip(top, bottom, strict=False)]

    def growth(values):
        return over(values[1:], values)

    theirs, run = of("extraction_process", "leakagelib"), of("prediction", "run")
    whole, fixed = of("extraction", "compile", "run"), of("extraction_fixed", "run")
    unbinned, first = of("events_reference", "leakagelib"), of("events_reference", "compile", "run")
    built = of("response", "run")
    table = [
        ("prediction: LeakageLib / ours", over(of("prediction", "leakagelib"), run), 100, None),
        ("or else: ours / bare FFTs", over(run, of("prediction", "ffts")), None, 1.15),
        ("gradient / value", over(of("gradient", "run"), of("gradient", "value")), None, 2.5),
        ("response: LeakageLib / ours", over(of("response", "leakagelib"), built), 10, None),
        ("extraction, process: speed-up", over(theirs, of("extraction_process", "run")), 60, None),
        ("extraction, first call: speed-up", over(theirs, whole), 20, None),
        ("extraction, fixed weight: speed-up", over(theirs, fixed), 500, None),
        ("unbinned, first call: speed-up", over(unbinned, first), 30, None),
        ("unbinned, compiled: speed-up", over(unbinned, of("events_reference", "run")), 300, None),
        ("10 x pixels: time per iteration", growth(of("gradient", "run")), None, 14),
        ("10 x pixels: memory", growth(of("extraction", "memory")), None, 11),
        ("10 x events: time per iteration", growth(of("events", "iteration")), None, 14),
        ("10 x events: memory", growth(of("events", "memory")), None, 11),
    ]
    return [row for row in table if row[1]]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(SIZES)} (all)")
    parser.add_argument("--json", default="speed.json", metavar="FILE", help="(speed.json)")
    parser.add_argument("--one-core", action="store_true", help="and count CPU seconds (Linux)")
    args = parser.parse_args()
    if args.one_core:
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    if set(args.jobs) - set(SIZES):
        parser.error(f"choose jobs from {', '.join(SIZES)}")
    usable = [j for j in SIZES if j != "events_reference" or os.environ.get("JAXLEAK_REFERENCE")]

    print(f"{'job':<20}{'size':>9}" + "".join(f"{name:>12}" for name in COLUMNS), "  (s, GB)")
    if not os.environ.get("JAXLEAK_REFERENCE") or not find_spec("leakagelib"):
        print("skipped: LeakageLib, which must be importable and needs JAXLEAK_REFERENCE")
    rows, context = [], multiprocessing.get_context("spawn")
    for job, size in [(name, n) for name in args.jobs or usable for n in SIZES[name]]:
        with ProcessPoolExecutor(1, context) as pool:
            rows.append(row := pool.submit(measure, job, size).result())
        cells = (f"{row[name]:12.4g}" if name in row else f"{'-':>12}" for name in COLUMNS)
        print(f"{job:<20}{size:>9}" + "".join(cells), flush=True)

    cores = "one core" if args.one_core else f"{os.cpu_count()} cores"
    machine = f"{rows[0]['device']}, {platform.machine()}, {cores}"
    print(f"Targets, on {machine}")
    targets = []
    for name, values, least, most in ratios(rows):
        met = bool(min(values) >= least if least else max(values) <= most)
        show(name, values, f">= {least}" if least else f"<= {most}", met, digits=2)
        targets.append({"name": name, "values": values, "least": least, "most": most, "met": met})
    report = {"version": 1, "machine": machine, "rows": rows, "targets": targets}
    Path(args.json).write_text(json.dumps(report, indent=1) + "\n")


if __name__ == "__main__":
    main()
