"""Many fits at once, against closed forms."""

import os
import socket
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxleak
from jaxleak import Parameter

NORMAL = {"mean": Parameter(0.0), "width": Parameter(1.0, 0.01)}


def normal(values, sample):
    pulls = (sample - values["mean"]) / values["width"]
    return -jnp.sum(pulls**2 / 2 + jnp.log(values["width"]))


def test_each_set_gets_its_own_maximum_errors_and_gain():
    sets = np.random.default_rng(0).normal(np.linspace(-3, 3, 70)[:, None], 2.0, (70, 50))
    fits = jaxleak.fit_many(normal, NORMAL, sets)
    width = sets.std(1)
    assert fits.converged.all() and "70 of 70" in repr(fits)
    np.testing.assert_allclose(fits.values["mean"], sets.mean(1), atol=0.01)
    np.testing.assert_allclose(fits.values["width"], width, atol=0.01)
    np.testing.assert_allclose(fits.errors["mean"], width / 50**0.5, rtol=0.01)
    gain = np.sum(sets**2, 1) / 2 - 25 - 50 * np.log(width)
    np.testing.assert_allclose(fits.gain, gain, atol=0.01)


def test_sets_may_be_a_list_or_be_drawn_and_a_bad_one_spoils_no_other():
    drawn = jaxleak.fit_many(normal, NORMAL, lambda rng: rng.normal(size=50), trials=3, seed=7)
    sets = [np.random.default_rng([7, n]).normal(size=50) for n in range(3)]
    listed = jaxleak.fit_many(normal, NORMAL, [*sets, np.full(50, np.nan)])
    np.testing.assert_array_equal(listed.values["mean"][:3], drawn.values["mean"])
    assert listed.converged.tolist() == [True, True, True, False]


def test_a_range_is_searched_and_a_bound_is_kept():
    def wave(values, y, x):
        return -jnp.sum((y - values["height"] * jnp.sin(values["rate"] * x)) ** 2) / 0.02

    x, rates = np.linspace(0, 6, 80), np.array([1.3, 4.4, 7.9])
    free = {"height": Parameter(0.5, 0, 0.8), "rate": Parameter(None, 1, 9)}
    fits = jaxleak.fit_many(wave, free, np.sin(rates[:, None] * x), x)
    assert fits.converged.all()
    np.testing.assert_allclose(fits.values["rate"], rates, atol=0.01)
    np.testing.assert_allclose(fits.values["height"], 0.8)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([np.ones(3), np.ones(4)], {}, "differ in shape"),
        ([], {}, "positive number"),
        (np.ones((2, 3)), {"trials": 2}, "leave it out"),
        (lambda rng: np.ones(3), {}, "positive number of trials"),
        ((np.ones((2, 3)), np.ones(3)), {}, "a row for each set"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(jaxleak.InputError, match=message):
        jaxleak.fit_many(normal, NORMAL, data, **options)


@pytest.mark.slow
def test_two_processes_of_two_devices_share_the_sets(free_port):
    script = """
import sys, jax.numpy as jnp, jaxleak
jaxleak.join_cluster(sys.argv[1], 2, int(sys.argv[2]))
drawn = []
def draw(rng):
    drawn.append(1)
    return rng.normal(size=9)
normal = lambda v, x: -jnp.sum((x - v["mean"]) ** 2) / 2
fits = jaxleak.fit_many(normal, {"mean": jaxleak.Parameter()}, draw, trials=7)
print("found", len(drawn), *fits.values["mean"])
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    words = [sys.executable, "-c", script, f"127.0.0.1:{free_port}"]
    options = {"env": os.environ | flags, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*words, rank], **options) for rank in "01"]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    means = [np.random.default_rng([0, n]).normal(size=9).mean() for n in range(7)]
    for output in outputs:
        count, *found = map(float, output.partition("found")[2].splitlines()[0].split())
        assert count <= 4
        np.testing.assert_allclose(found, means, atol=1e-4)


@pytest.fixture
def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
