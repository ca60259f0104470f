"""Time and peak memory of reading and binning one event file onto the full field.

    [JAXLEAK_EARLIER=FOLDER] python benchmarks/binning.py [EVENTS ...]

Each file is written to the temporary folder (48 bytes an event), and binned in a fresh process.
The last is also binned by the release in FOLDER, as ``git archive`` gives it.
"""

import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from report import show

import jaxleak
from jaxleak.io.events.writing import write_observation

CENTER = (83.633, 22.0145)
BLOCK = 1_000_000
MEMORY_TARGET = 0.5  # GB
SLOPE_TARGET = 1.1


def template(folder):
    """The headers and the rows of a file of `BLOCK` events."""
    rng = np.random.default_rng(0)
    (x, y), psi = rng.normal(0, 100, (2, BLOCK)), rng.uniform(0, np.pi, BLOCK)
    events = {"x": x, "y": y, "energy": rng.uniform(2, 8, BLOCK)}
    events |= {"q": 2 * np.cos(2 * psi), "u": 2 * np.sin(2 * psi)}
    write_observation(folder, {1: events}, center=CENTER, rolls=0.0)
    (path,) = folder.glob("event_l2/*")
    with fits.open(path) as hdus:
        primary, table, start = hdus[0].header, hdus[1].header, hdus.fileinfo(1)["datLoc"]
        layout = hdus[1].columns.dtype.newbyteorder(">")
    return primary, table, np.fromfile(path, layout, table["NAXIS2"], offset=start)


def write(path, blocks, primary, table, rows):
    table["NAXIS2"], rng = blocks * BLOCK, np.random.default_rng(1)
    clock = np.linspace(table["TSTART"], table["TSTOP"], blocks * BLOCK, endpoint=False)
    with path.open("wb") as file:
        file.write((primary.tostring() + table.tostring()).encode())
        for times in clock.reshape(blocks, -1):
            rows["TIME"] = times
            rows["X"] = rng.permutation(rows["X"])  # the reader would drop rows that repeat
            file.write(rows.tobytes())
        file.write(bytes(-file.seek(0, io.SEEK_CUR) % 2880))


def peak_memory():
    """In GB. On Linux, ru_maxrss would start from the parent's size."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def measure(path):
    sky, bin_events = jaxleak.SkyGrid(jaxleak.Grid((600, 600), 2.6), *CENTER), jaxleak.bin_events
    start = time.process_time()
    counts = bin_events(path, sky).counts.sum()
    print(json.dumps([counts, time.process_time() - start, peak_memory()]))


def main(sizes):
    print(f"{'events':>12}{'CPU s':>9}{'ns/event':>10}{'peak GB':>9}")
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        parts, path = template(Path(scratch) / "template"), Path(scratch) / "events.fits"
        command = [sys.executable, __file__, "--measure", path]
        for size in sizes:
            write(path, max(1, round(size / BLOCK)), *parts)
            counts, seconds, peak = json.loads(subprocess.check_output(command))
            results.append((counts, seconds, peak))
            print(f"{counts:12,.0f}{seconds:9.2f}{1e9 * seconds / counts:10.0f}{peak:9.2f}")
        if earlier := os.environ.get("JAXLEAK_EARLIER"):
            output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": earlier})
            ratio = seconds / json.loads(output)[1]
            show("time over the earlier release's", ratio, "<= 0.5", ratio <= 0.5)
    counts, seconds, peak = np.transpose(results)
    slope = np.polyfit(np.log(counts), np.log(seconds), 1)[0]
    show("exponent of time against events", slope, f"<= {SLOPE_TARGET}", slope <= SLOPE_TARGET)
    show("peak memory, GB", peak.max(), f"<= {MEMORY_TARGET}", peak.max() <= MEMORY_TARGET)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2])
    else:
        main([float(size) for size in sys.argv[1:]] or [3e6, 1e7, 3e7])
