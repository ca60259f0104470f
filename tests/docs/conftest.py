import os
import shutil
import sys
from pathlib import Path

import pytest

CENTER = (83.633, 22.0145)


@pytest.fixture
def user_environment(tmp_path_factory):
    """The variables of a user with no reference data, no downloaded PSFs and no way to them."""
    empty = tmp_path_factory.mktemp("home")
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAXLEAK_")}
    return kept | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "JAXLEAK_CACHE": str(empty / "psfs"),
        "JAXLEAK_PSF_URL": empty.as_uri(),
        "IPYTHONDIR": str(empty),
    }


@pytest.fixture(scope="session")
def sample_inputs(tmp_path_factory):
    """What a sample may take for granted: ``obs/``, ``nebula/`` and ``nebula.fits``."""
    import jaxleak

    folder = tmp_path_factory.mktemp("inputs")
    shared = {"center": CENTER, "roll": 0.7, "offset": (3.0, -2.0), "background": 50}
    jaxleak.simulate_observation(
        folder / "obs", counts=200_000, q=0.1, u=0.05, pulsed_fraction=0.3, seed=1, **shared
    )
    sky = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), *CENTER)
    nebula = jaxleak.make_nebula(sky.grid)
    jaxleak.write_image(folder / "nebula.fits", nebula.intensity, sky)
    source = {"intensity": folder / "nebula.fits", "q": nebula.q, "u": nebula.u}
    jaxleak.simulate_observation(
        folder / "nebula", counts=300_000, seed=2, obs_id="09000002", **source, **shared
    )
    return folder


@pytest.fixture
def sample_folder(sample_inputs, tmp_path):
    return shutil.copytree(sample_inputs, tmp_path / "samples")
