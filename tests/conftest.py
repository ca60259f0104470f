import os
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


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
    from jaxleak.model.render import _render

    def plain(harmonics, _):
        return jax.numpy.array(harmonics)

    def render(psf, params, grid, roll, offset=(0.0, 0.0), blur=0.0, model="taylor"):
        return _render(plain, psf, params, grid, roll, offset, blur, model)

    return jax.jit(render, static_argnums=6)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Where JAXLEAK_NO_SKIP is set, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("JAXLEAK_NO_SKIP"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which JAXLEAK_NO_SKIP forbids: {report.longrepr}"
    return report
