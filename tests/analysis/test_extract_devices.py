"""Extraction over several devices and processes gives the answer of one device."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

JOB = """
import sys
import numpy as np
import jaxleak

if len(sys.argv) > 2:
    import jax
    address, rank = sys.argv[2], int(sys.argv[3])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
from jaxleak.simulate.nebulae import draw_maps

grid = jaxleak.Grid((15, 15), 6.0)
params, source = jaxleak.LeakageParams(4.0, 1.3, 4.6, 0.3), jaxleak.make_nebula(grid)
responses = [jaxleak.build_response(jaxleak.load_psf(du), params, grid) for du in (1, 2, 3)]
maps = draw_maps(jaxleak.predict(responses, 1e6 * source.intensity, source.q, source.u), 0)
with jaxleak.checkpointing(sys.argv[1][:-1] + "-state.npz"):
    fit = jaxleak.extract(maps, responses, source.intensity, samples=12)
np.savez(sys.argv[1], q=fit.q, q_err=fit.q_err, mean=fit.mean_polarization()["q_err"])
"""


@pytest.mark.slow
def test_devices_and_processes_agree_with_one_device(tmp_path):
    def run(*jobs, devices=1):
        env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        started = [
            subprocess.Popen([sys.executable, "-c", JOB, *job], cwd=tmp_path, env=env)
            for job in jobs
        ]
        try:
            assert [process.wait(400) for process in started] == [0] * len(jobs)
        finally:
            for process in started:
                process.kill()

    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run(["one0"])
    run(["two0"], devices=2)
    run(["rank0", address, "0"], ["rank1", address, "1"])
    one = np.load(tmp_path / "one0.npz")
    for name in ("two0", "rank0", "rank1"):
        other = np.load(tmp_path / f"{name}.npz")
        assert np.abs((other["q"] - one["q"]) / one["q_err"]).max() < 0.02
        np.testing.assert_allclose(other["q_err"], one["q_err"], rtol=0.01)
        np.testing.assert_allclose(other["mean"], one["mean"], rtol=0.01)
