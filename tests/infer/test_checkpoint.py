"""A job that is killed resumes to the same answer."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxleak
from jaxleak.infer.checkpoint_file import read_checkpoint
from jaxleak.infer.driver import minimize

# The command, which saves at every chance, counts its compiled calls and can die after some.
COMMAND = """
import os, signal, sys
if hasattr(os, "sched_setaffinity"):  # on several cores, round-off differs from run to run
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[-1]])
from jaxleak.infer import checkpoint
from jaxleak.cli.main import main
from jaxleak.infer import driver

last, calls, record = int(sys.argv[1]), [], checkpoint.Journal.record

def counted(journal, arrays):
    record(journal, arrays)
    journal.flush()
    calls.append(None)
    if len(calls) == last:
        os.kill(os.getpid(), signal.SIGKILL)

checkpoint.Journal.record, driver.CHUNK = counted, 2
status = main(sys.argv[2:])
print(len(calls))
sys.exit(status)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        "extract obs --intensity image.fits --samples 4 --out maps.fits",
        "fit obs --radius 60",
        "calibrate obs --prior-weight 30 --out psfs",
    ],
    ids=lambda job: job.split()[0],
)
def test_a_killed_command_resumes_to_the_same_answer(tmp_path, job):
    sky = jaxleak.SkyGrid(jaxleak.Grid((15, 15), 6.0), 10.0, 20.0)
    jaxleak.write_image(
        image := tmp_path / "image.fits", jaxleak.make_nebula(sky.grid).intensity, sky
    )
    source = {"intensity": image} if "image" in job else {}
    jaxleak.simulate_observation(tmp_path / "obs", du=1, q=0.3, seed=0, **source)

    def run(checkpoint, last=0, more=""):
        words = f"{last} {job} --checkpoint {checkpoint} --json --overwrite {more}".split()
        env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "compiled")} | dict(os.environ)
        return subprocess.run(
            [sys.executable, "-c", COMMAND, *words], cwd=tmp_path, env=env, capture_output=True
        )

    whole, calls = map(json.loads, run("whole.npz").stdout.splitlines())
    maps = jaxleak.load(tmp_path / "maps.fits") if "maps.fits" in job else None
    half = int(calls) // 2
    assert whole["converged"] and half > 0
    assert run("killed.npz", half).returncode == -9
    other = run("killed.npz", more="--band 2 5")
    assert other.returncode == 2 and b"comes from other data" in other.stderr
    resumed, rest = map(json.loads, run("killed.npz").stdout.splitlines())
    assert rest == calls - half
    assert resumed == whole
    if maps:
        again = jaxleak.load(tmp_path / "maps.fits")
        for name in ("q", "q_err", "history"):
            np.testing.assert_array_equal(getattr(again, name), getattr(maps, name))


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


def test_the_stages_of_an_older_release_are_done_again_where_they_do_not_apply(tmp_path):
    path = shutil.copy(
        Path(__file__).parents[1] / "released/formats/0.1.0/checkpoint.npz", tmp_path
    )
    with pytest.warns(jaxleak.JaxleakWarning, match="done again"), jaxleak.checkpointing(path):
        again = minimize(valley, START, DEPTH)
    np.testing.assert_array_equal(again.history, minimize(valley, START, DEPTH).history)
    with pytest.raises(jaxleak.InputError, match="other data"), jaxleak.checkpointing(path):
        minimize(valley, START, 2 * DEPTH)


def test_a_stage_of_an_older_release_that_still_applies_is_resumed(tmp_path, recwarn):
    with jaxleak.checkpointing(path := tmp_path / "state.npz"):
        minimize(valley, START, DEPTH, max_steps=30)
    stored = dict(np.load(path), jaxleak_checkpoint=1)
    del stored["releases"]
    np.savez(path, **stored)
    with jaxleak.checkpointing(path):
        assert minimize(valley, START, DEPTH, max_steps=1).steps == 30
    assert not recwarn


TERMINATED = """
import signal, jaxleak
from jaxleak.infer.checkpoint import active_journal

with jaxleak.checkpointing("state.npz", every=1e6):
    active_journal.get().begin("count", [1.0])
    for step in range(5):
        active_journal.get().record([step])
    signal.raise_signal(signal.SIGTERM)
"""


def test_sigterm_saves_the_checkpoint_of_a_script_and_still_ends_it(tmp_path):
    assert subprocess.run([sys.executable, "-c", TERMINATED], cwd=tmp_path).returncode == -15
    assert read_checkpoint(tmp_path / "state.npz")[0].state == [4]
