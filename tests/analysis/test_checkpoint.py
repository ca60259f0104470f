"""A job that is killed resumes to the same answer."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxleak
from jaxleak.fit.driver import minimize
from jaxleak.io.checkpoint import read_checkpoint

JOB = """
import os, signal, sys
import numpy as np
import jaxleak
from jaxleak.fit import driver
from jaxleak.simulate.nebulae import draw_maps

checkpoint, out, calls, advance = sys.argv[1], sys.argv[2], [], driver.advance

def counted(*args):
    calls.append(None)
    if out == "die" and len(calls) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
    return advance(*args)

driver.advance, driver.CHUNK = counted, 5
grid = jaxleak.Grid((15, 15), 6.0)
params, source = jaxleak.LeakageParams(4.0, 1.3, 4.6, 0.3), jaxleak.make_nebula(grid)
response = jaxleak.build_response(jaxleak.load_psf(1), params, grid)
maps = draw_maps(jaxleak.predict(response, 1e7 * source.intensity, source.q, source.u), 0)
with jaxleak.checkpointing(checkpoint, every=0):
    fit = jaxleak.extract(maps, response, source.intensity, samples=4)
np.savez(out, q=fit.q, q_err=fit.q_err, history=fit.history, calls=len(calls))
"""


@pytest.mark.slow
def test_a_killed_extraction_resumes_to_the_same_answer(tmp_path):
    def run(*args):
        return subprocess.run([sys.executable, "-c", JOB, *args], cwd=tmp_path).returncode

    assert run("killed.npz", "die") == -9
    assert run("killed.npz", "resumed") == run("other.npz", "whole") == 0
    resumed, whole = (np.load(tmp_path / f"{name}.npz") for name in ("resumed", "whole"))
    assert resumed["calls"] == whole["calls"] - 3
    for name in ("q", "q_err", "history"):
        np.testing.assert_array_equal(resumed[name], whole[name])


def valley(x, depth):
    return jnp.sum((1 - x[:-1]) ** 2 + depth * (x[1:] - x[:-1] ** 2) ** 2)


START, DEPTH = np.full(12, -1.0), np.full(11, 100.0)


def test_a_fit_goes_on_from_its_checkpoint(tmp_path):
    whole = minimize(valley, START, DEPTH)
    with jaxleak.checkpointing(tmp_path / "state.npz"):
        assert not minimize(valley, START, DEPTH, max_steps=30).converged
    assert len(read_checkpoint(tmp_path / "state.npz")[0].state[0]) == 30
    with jaxleak.checkpointing(tmp_path / "state.npz"):
        assert minimize(valley, START, DEPTH, max_steps=1).steps == 30
    with jaxleak.checkpointing(tmp_path / "state.npz"):
        np.testing.assert_array_equal(minimize(valley, START, DEPTH).history, whole.history)


@pytest.mark.parametrize("args", [(START, DEPTH + np.eye(11)[4]), (START[1:], DEPTH[1:])])
def test_a_checkpoint_of_other_inputs_is_refused_and_kept(tmp_path, args):
    path = tmp_path / "state.npz"
    with jaxleak.checkpointing(path):
        minimize(valley, START, DEPTH)
    before = path.read_bytes()
    with pytest.raises(jaxleak.InputError, match="other data"), jaxleak.checkpointing(path):
        minimize(valley, *args)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"", b"my notes", b"PK\x03\x04 cut short"])
def test_another_file_is_not_taken_for_a_checkpoint(tmp_path, content):
    (path := tmp_path / "notes").write_bytes(content)
    with pytest.raises(jaxleak.InputError, match="not a jaxleak"), jaxleak.checkpointing(path):
        pass
    assert path.read_bytes() == content
