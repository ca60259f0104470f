"""``jaxleak fit``: in this process, on several devices, and in two processes on loopback."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import jaxleak
from jaxleak.cli.main import main
from jaxleak.io.events.writing import write_observation
from jaxleak.io.images.sky_image import write_image

COMMAND = [sys.executable, "-c", "import sys; from jaxleak.cli.main import main; sys.exit(main())"]
PLAIN = {"SIM_SEED": 0}  # a simulation that records no effect but leakage


@pytest.fixture(scope="module")
def folder(point, tmp_path_factory):
    events = {segment.du: point.events(segment) for segment in point.segments}
    rolls = {segment.du: segment.roll for segment in point.segments}
    path = tmp_path_factory.mktemp("fit") / "obs"
    return str(write_observation(path, events, center=point.center, rolls=rolls, keywords=PLAIN))


def summary_of(capsys, *words):
    assert main(["fit", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def start(*words, devices):
    flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}"}
    environment = os.environ | flags | {"JAX_PLATFORMS": "cpu", "JAX_COMPILATION_CACHE_DIR": ""}
    words = [*COMMAND, "fit", *map(str, words), "--radius", "150", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(words, env=environment, text=True, **pipes)


def outputs_of(*processes):
    try:
        results = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), results
    return [out for out, _ in results]


def assert_same(summary, fit):
    assert summary["converged"] and summary["counts"] == fit.summary()["counts"]
    for row in summary["parameters"]:
        error = fit.errors[row["name"]]
        assert row["value"] == pytest.approx(fit.values[row["name"]], abs=0.01 * error)
        assert row["value_err"] == pytest.approx(error, rel=2e-3)


@pytest.mark.extended
def test_the_command_gives_what_python_gives(folder, point_fit, capsys, tmp_path):
    files = ["--out", tmp_path / "fit.fits", "--figure", tmp_path / "fit.png"]
    summary = summary_of(capsys, folder, "--radius", 150, *files)
    assert_same(summary, point_fit)
    assert summary["q"] == jaxleak.load(tmp_path / "fit.fits").q
    assert summary["u_err"] == pytest.approx(point_fit.u_err, rel=2e-3)
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.slow
def test_an_image_with_a_region_and_a_point_source(observe, capsys, tmp_path):
    def at(count, rng):
        return rng.uniform([[-45], [-15]], [[45], [15]], (2, count))

    bar = {"counts": 40_000, "at": at, "q": lambda own: np.where(own["x"] > 20, -0.5, 0.2)}
    observation = observe(bar, {"counts": 20_000, "u": 0.4}, offsets={1: (9, 22)})
    events = {segment.du: observation.events(segment) for segment in observation.segments}
    rolls = {segment.du: segment.roll for segment in observation.segments}
    write_observation(
        tmp_path / "obs", events, center=observation.center, rolls=rolls, keywords=PLAIN
    )
    sky = jaxleak.SkyGrid(jaxleak.Grid((200, 200), 1.0), *observation.center)
    x, y = sky.grid.coordinates()
    write_image(
        tmp_path / "bar.fits", (abs(x) < 45) * (abs(y) < 15) + 99.0 * (np.hypot(x, y) < 2), sky
    )
    ra, dec = sky.to_sky(40.0, 0.0)
    (tmp_path / "west.reg").write_text(f'icrs\nbox({ra}, {dec}, 40", 60", 0)\n')

    source = ["--intensity", tmp_path / "bar.fits", "--source-region", tmp_path / "west.reg"]
    summary = summary_of(capsys, tmp_path / "obs", *source, "--point-source", *observation.center)
    truth = {"source": (0.2, 0.0), "source.west": (-0.5, 0.0), "point1": (0.0, 0.4)}
    assert summary["converged"] and [row["name"] for row in summary["polarization"]] == list(truth)
    for row in summary["polarization"]:
        assert (row["q"], row["u"]) == pytest.approx(truth[row["name"]], abs=3.5 * row["q_err"])


@pytest.mark.slow
def test_the_options_free_the_index_the_slopes_and_the_background(folder, capsys):
    words = ["--fit-index", "--polarization", "linear", "--polarized-background", "--du", 1]
    rows = {row["name"]: row for row in summary_of(capsys, folder, *words)["parameters"]}
    truth = {"source.index": 2.0, "source.q": 0.3, "source.q_slope": 0.0, "background.q": 0.0}
    for name, value in truth.items():
        assert rows[name]["value"] == pytest.approx(value, abs=3.5 * rows[name]["value_err"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--source-region", "a.reg"], "--intensity"),
        (["--radius", "2"], "radius"),
        (["--processes", "2"], "where the other processes are"),
        (["--coordinator", "localhost", "--processes", "2", "--process-index", "0"], "host:port"),
        (["--coordinator", "127.0.0.1:1", "--processes", "2", "--process-index", "2"], "process 2"),
    ],
)
def test_a_mistake_is_one_line(folder, capsys, monkeypatch, words, message):
    for name in ("SLURM_JOB_ID", "OMPI_COMM_WORLD_SIZE"):
        monkeypatch.delenv(name, raising=False)
    assert main(["fit", folder, *words]) == 2
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 1 and message in lines[0]


@pytest.mark.slow
def test_three_devices_give_the_answer_of_one(folder, point_fit):
    assert_same(json.loads(outputs_of(start(folder, devices=3))[0]), point_fit)


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one_and_the_first_writes(folder, point_fit, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    processes = [
        start(folder, *cluster, "--process-index", n, "--out", tmp_path / f"{n}.fits", devices=2)
        for n in range(2)
    ]
    first, second = outputs_of(*processes)
    assert_same(json.loads(first), point_fit)
    assert not second and [path.name for path in tmp_path.iterdir()] == ["0.fits"]


@pytest.mark.slow
def test_events_and_chains_are_spread_over_the_devices(folder):
    pytest.importorskip("numpyro")
    script = """
import sys, jax, jaxleak
jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
x = jaxleak.prepare_events(sys.argv[1], radius=150).events.x
print(len(x.sharding.device_set), x.size // x.addressable_shards[0].data.size)
normal = lambda v: -v["a"] ** 2 / 2
found = jaxleak.sample_posterior(normal, {"a": jaxleak.Parameter()}, samples=4, warmup=2)
print(*found["a"].ravel())
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""}
    one, two = (
        subprocess.check_output([sys.executable, "-c", script, folder, n], env=environment).split()
        for n in "12"
    )
    assert one[:2] == [b"1", b"1"] and two[:2] == [b"2", b"2"]
    np.testing.assert_allclose(np.array(one[2:], float), np.array(two[2:], float), atol=1e-3)
