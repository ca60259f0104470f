"""Extraction over several devices and processes gives the answer of one device."""

import json
import os
import socket
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import jaxleak

JOB = """
import sys
import numpy as np
import jaxleak

if len(sys.argv) > 2:
    jaxleak.join_cluster(sys.argv[2], 2, int(sys.argv[3]))
from jaxleak.photons.nebulae import draw_maps

grid = jaxleak.Grid((15, 15), 6.0)
params, source = jaxleak.LeakageParams(4.0, 1.3, 4.6, 0.3), jaxleak.make_nebula(grid)
responses = [jaxleak.build_response(jaxleak.load_psf(du), params, grid) for du in (1, 2, 3)]
maps = draw_maps(jaxleak.predict(responses, 1e6 * source.intensity, source.q, source.u), 0)
with jaxleak.checkpointing(sys.argv[1][:-1] + "-state.npz"):
    fit = jaxleak.extract(maps, responses, source.intensity, samples=12)
np.savez(sys.argv[1], q=fit.q, q_err=fit.q_err, mean=fit.mean_polarization()["q_err"])
fit.save(sys.argv[1] + ".fits")
"""


COMMAND = "import sys; from jaxleak.cli.main import main; sys.exit(main())"


def run_all(folder, code, *jobs, devices=1):
    """Standard output of `code`, run at once with each list of arguments."""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    options = {"cwd": folder, "env": env, "stdout": subprocess.PIPE, "text": True}
    started = [subprocess.Popen([sys.executable, "-c", code, *job], **options) for job in jobs]
    try:
        printed = [process.communicate(timeout=600)[0] for process in started]
    finally:
        for process in started:
            process.kill()
    assert [process.returncode for process in started] == [0] * len(jobs)
    return printed


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


@pytest.mark.slow
def test_two_commands_share_an_extraction_and_the_first_writes(tmp_path, address):
    sky = jaxleak.SkyGrid(jaxleak.Grid((15, 15), 6.0), 10.0, 20.0)
    jaxleak.write_image(tmp_path / "image.fits", jaxleak.make_nebula(sky.grid).intensity, sky)
    jaxleak.simulate_observation(tmp_path / "obs", intensity=tmp_path / "image.fits", q=0.3, seed=0)
    words = ["extract", "obs", "--intensity", "image.fits", "--json", "--coordinator", address]
    jobs = [[*words, "--processes", "2", "--process-index", n, "--out", f"{n}.fits"] for n in "01"]
    first, second = run_all(tmp_path, COMMAND, *jobs)
    assert json.loads(first)["converged"] and second == "" and not (tmp_path / "1.fits").exists()
    one = jaxleak.extract_polarization(tmp_path / "obs", intensity=tmp_path / "image.fits")
    assert np.abs((jaxleak.load(tmp_path / "0.fits").q - one.q) / one.q_err).max() < 0.02


@pytest.mark.slow
def test_devices_and_processes_agree_with_one_device(tmp_path, address):
    run = partial(run_all, tmp_path, JOB)
    run(["one0"])
    run(["two0"], devices=2)
    run(["rank0", address, "0"], ["rank1", address, "1"])
    assert (tmp_path / "rank0.fits").exists() and not (tmp_path / "rank1.fits").exists()
    one = np.load(tmp_path / "one0.npz")
    for name in ("two0", "rank0", "rank1"):
        other = np.load(tmp_path / f"{name}.npz")
        assert np.abs((other["q"] - one["q"]) / one["q_err"]).max() < 0.02
        np.testing.assert_allclose(other["q_err"], one["q_err"], rtol=0.01)
        np.testing.assert_allclose(other["mean"], one["mean"], rtol=0.01)
