"""Reference data, and photons with a known truth in a few shapes, so that little compiles."""

import gc
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxleak
from jaxleak.io.mission import given_roll
from jaxleak.photons.draw import draw_energies

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would spin beside other tests
gc.set_threshold(50_000)  # as the command does


def pytest_configure(config):
    """Compiling is most of the tests' time. Workers and commands inherit these settings."""
    settings = {"jax_persistent_cache_min_compile_time_secs": 0}
    # Without the slow tests, little runs for long enough to repay the optimization of its code.
    settings["jax_disable_most_optimizations"] = "not slow" in config.option.markexpr
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        settings["jax_compilation_cache_dir"] = folder.name
    for name, value in settings.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)


@pytest.fixture(scope="session")
def reference():
    """The folder of reference data, which is not part of the repository."""
    folder = os.environ.get("JAXLEAK_REFERENCE")
    if not folder:
        pytest.skip("set JAXLEAK_REFERENCE to the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def sky_psfs(reference):
    from jaxleak import read_psf

    return [read_psf(reference / f"psf/sky/PSF_MMA{du}.fits") for du in (1, 2, 3)]


@pytest.fixture(scope="session")
def render_harmonics():
    """A function that gives I0, Q0, U0, X0 and Y0 of a unit point source, per pixel of a grid."""
    from jaxleak.model.instrument import Instrument
    from jaxleak.model.render import _render

    def plain(harmonics, _):
        return jax.numpy.array(harmonics)

    def render(psf, params, grid, roll, offset=(0.0, 0.0), blur=0.0, model="taylor"):
        instrument = Instrument(psf, params, roll, offset, blur, model=model)
        return _render(plain, instrument, grid, (0.0, 0.0))

    return jax.jit(render, static_argnums=6)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def room_for_programs():
    """Linux allows a process 65,530 memory maps, and each compiled program takes hundreds."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Where JAXLEAK_NO_SKIP is set, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("JAXLEAK_NO_SKIP"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which JAXLEAK_NO_SKIP forbids: {report.longrepr}"
    return report


CENTER = (83.633, -62.0145)


@pytest.fixture(scope="session")
def center():
    return CENTER


@pytest.fixture(scope="session")
def observe():
    """An observation in memory, of a point source over a hard, flat background."""

    def make(counts, seed, *, at=(0, 0), q=0.4, u=-0.2, background=0, du=(1,), blur=1.5, **more):
        rng, events = np.random.default_rng(seed), {}
        for detector in du:
            roll, psf = given_roll(0.7, detector), jaxleak.load_psf(detector)
            source = jaxleak.draw_photons(
                psf, counts, rng, q=q, u=u, position=at, roll=roll, blur=blur
            )
            x, y = rng.uniform(-390, 390, (2, background))
            turn = rng.uniform(0, 2 * np.pi, background)
            flat = {"x": x, "y": y, "q": 2 * np.cos(turn), "u": 2 * np.sin(turn)}
            flat["energy"] = draw_energies(background, rng, index=-1.0)
            events[detector] = {key: np.append(getattr(source, key), flat[key]) for key in flat}
        return jaxleak.Observation.from_arrays(events, center=CENTER, **{"roll": 0.7} | more)

    return make


@pytest.fixture(scope="session")
def bright(observe):
    """Three detectors, far from the centre of the field."""
    return observe(200_000, 1, at=(131.0, -77.0), background=20_000, du=(1, 2, 3), object="A $_ é")


@pytest.fixture(scope="session")
def correction(bright):
    return jaxleak.correct_leakage(bright)


@pytest.fixture(scope="session")
def nebula():
    """A nebula without a point source, on a north-up grid with one even and one odd side."""
    sky = jaxleak.SkyGrid(jaxleak.Grid((44, 41), 3.0), *CENTER)
    return jaxleak.SkyImage(jaxleak.make_nebula(sky.grid, 1, point_share=0).intensity, sky.wcs)


@pytest.fixture(scope="session")
def verify():
    def check(path):
        if not shutil.which("fitsverify"):
            pytest.skip("fitsverify is not installed")
        done = subprocess.run(["fitsverify", "-q", str(path)], capture_output=True, text=True)
        assert "verification OK" in done.stdout

    return check
