"""A kept program is the one that tracing would give, and is not traced again."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxleak import InputError
from jaxleak.infer import steps
from jaxleak.model import fourier, traced
from jaxleak.model.compiling import brief_jit
from jaxleak.model.grid import Grid
from jaxleak.model.harmonics import Harmonics
from jaxleak.model.sky import Point


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """This file counts as part of the package, whose functions alone are kept."""
    monkeypatch.setenv(traced.FOLDER, str(tmp_path / "kept"))
    monkeypatch.setattr(traced, "_PACKAGES", (*traced._PACKAGES, __name__.split(".")[0]))
    TRACES.clear()
    return tmp_path / "kept"


TRACES = []


def ramp(point, unused, grid, power=1):
    TRACES.append(grid)
    if power < 0:
        raise InputError("no negative powers")
    row = point.flux * grid.x**power
    return {"point": replace(point, q=row), "grid": grid, "more": Harmonics(*[row.sum()] * 5)}


def new_run():
    return brief_jit(ramp, static_argnames="power")


def test_a_later_run_traces_nothing_and_gives_the_same(folder):
    grid = Grid((2, 3), 2.0)
    first = new_run()(Point(flux=1.0), np.ones(4), grid, power=2)
    again = new_run()(Point(flux=3.0), np.zeros(4), grid, 2)
    assert len(TRACES) == 1 == len(list(folder.iterdir()))
    assert jax.tree.structure(first) == jax.tree.structure(again) and again["grid"] == grid
    assert_allclose(again["point"].q, [12, 0, 12])
    assert again["more"].y == 24


def test_static_values_precision_and_source_each_make_another_program(folder, monkeypatch):
    def row(pixel=2.0, power=1):
        return new_run()(Point(flux=1.0), 0, Grid((2, 3), pixel), power=power)["point"].q

    assert_allclose([row(), row(pixel=3.0), row(power=2)], [[-2, 0, 2], [-3, 0, 3], [4, 0, 4]])
    with jax.enable_x64(other := not jax.config.jax_enable_x64):
        assert row().dtype == (np.float64 if other else np.float32)
    monkeypatch.setattr(traced, "_surroundings", lambda: "edited")
    row()
    assert len(TRACES) == 5


def test_closures_and_inner_calls_are_not_kept(folder):
    for factor in (2.0, 3.0):
        assert brief_jit(lambda x: factor * x)(1.0) == factor  # noqa: B023
    inner = new_run()
    assert jax.jit(lambda: inner(Point(flux=1.0), 0, Grid((1, 3), 1.0))["point"].q[2])() == 1
    assert not folder.exists()


def test_a_damaged_file_and_an_unusable_folder_only_cost_time(folder, monkeypatch):
    def transform():
        return brief_jit(fourier.forward, static_argnums=1)(np.ones((2, 2)), (2, 2))[0, 0]

    transform()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:200])
    assert transform() == 4 and path.stat().st_size > 200
    monkeypatch.setenv(traced.FOLDER, str(path))
    assert transform() == 4


def test_errors_are_the_functions_own(folder):
    with pytest.raises(InputError, match="no negative"):
        new_run()(Point(), 0, Grid((1, 1), 1.0), power=-1)
    assert not list(folder.iterdir())


def test_an_optimizers_state_comes_back_whole(folder):
    start = {"x": np.ones(2)}
    kept = brief_jit(steps.initial_state, static_argnums=1)(start, None)
    assert jax.tree.structure(kept) == jax.tree.structure(steps.initial_state(start, None))
    assert len(list(folder.iterdir())) == 1
