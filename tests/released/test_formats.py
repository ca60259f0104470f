"""Files that a release wrote still open, whole. Nothing under formats/ may ever change."""

import json
import runpy
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pytest
from astropy.io import fits

import jaxleak
from jaxleak.infer import checkpoint_file as checkpoint
from jaxleak.infer.newton import epsilon
from jaxleak.io.events import writing as event_files
from jaxleak.io.images import sky_image as images
from jaxleak.io.maps import pmap as pmap_files
from jaxleak.io.psfs import files as psf_files
from jaxleak.jobs.load import _RESULTS

HERE = Path(__file__).parent
RELEASES = sorted((HERE / "formats").iterdir())
EXPECTED = {
    folder / name: values
    for folder in RELEASES
    for name, values in json.loads((folder / "expected.json").read_text()).items()
}
WHOLE = [folder for folder in RELEASES if (folder / "checkpoint.npz").exists()]
PRODUCTS = [path for path in EXPECTED if path.name.split(".")[0] in _RESULTS]
# These releases recorded what their iterative solver had reached when it stopped: a correlation
# that is off by up to 4e-5. Run to convergence in float64, that solver gives these values.
for release, converged in {
    "0.1.0": 1.8616e-7,
    "0.2.0": -7.6886e-7,
    "0.3.0.dev0": -7.6983e-7,
}.items():
    EXPECTED[HERE / "formats" / release / "extraction.fits.gz"]["north"]["qu_cov"] = converged
reading = runpy.run_path(str(HERE / "write_formats.py"))["reading"]


def label(path):
    return f"{path.parent.name}/{path.name}"


@pytest.mark.parametrize("path", EXPECTED, ids=label)
def test_a_file_gives_what_it_gave_when_it_was_written(path):
    wanted, found = (dict(jax.tree.leaves_with_path(d)) for d in (EXPECTED[path], reading(path)))
    for key, value in wanted.items():
        rounding = 2e-3 if key[0].key == "north" else 1e-6  # a region's error is solved for anew
        floor = 1e-9
        if [part.key for part in key[:2] if hasattr(part, "key")] == ["north", "qu_cov"]:
            # A covariance near zero is known only to the round-off of the variances.
            floor = max(floor, 4 * epsilon() * EXPECTED[path]["north"]["q_err"] ** 2)
        close = pytest.approx(value, rel=rounding, abs=floor) if isinstance(value, float) else value
        assert found[key] == close, key


@pytest.mark.parametrize("path", PRODUCTS, ids=label)
def test_a_product_that_is_loaded_and_saved_loses_no_map_or_table(path, tmp_path):
    jaxleak.load(path).save(again := tmp_path / "again.fits")
    again = again / "spectra.fits" if again.is_dir() else again
    with fits.open(path) as old, fits.open(again) as new:
        for hdu in old[1:-1]:  # the last is META
            if hdu.data is None:  # an empty array
                assert new[hdu.name].data is None
                continue
            columns = hdu.data.dtype.names
            for key in columns or [...]:
                before, after = hdu.data[key], new[hdu.name].data[key]
                if before.dtype.kind == "f":
                    np.testing.assert_allclose(after, before, 1e-4, 1e-6, err_msg=hdu.name)
                else:
                    assert np.array_equal(after, before), hdu.name


@pytest.mark.parametrize("path", [p for p in PRODUCTS if "extraction" in p.name], ids=label)
def test_the_draws_of_an_extraction_have_its_maps_and_errors(path):
    found = jaxleak.load(path)
    pulls = (found.sample(400) - [found.q, found.u]) / [found.q_err, found.u_err]
    assert np.abs(pulls.mean(0)).max() < 0.25 and pulls.std() == pytest.approx(1, abs=0.1)
    assert np.all(found.with_beam(30).beam.q_err < found.q_err.max())


@pytest.mark.parametrize("folder", WHOLE, ids=lambda folder: folder.name)
def test_a_checkpoint_opens_and_a_pmap_is_known_as_corrected(folder):
    stages = checkpoint.read_checkpoint(folder / "checkpoint.npz")
    with np.load(folder / "checkpoint.npz") as stored:
        assert [len(stage.state) for stage in stages] == list(stored["lengths"]) != []
        np.testing.assert_array_equal(stages[0].state[0], stored["state_0_0"])
    with pytest.raises(jaxleak.InputError, match="already corrected"):
        jaxleak.read_binned(folder / "pmap.fits.gz", roll=0.0)


def test_the_present_version_of_every_format_has_a_file():
    def versions(pattern):
        for path in (HERE / "formats").glob(f"*/{pattern}"):
            with fits.open(path) as hdus:
                yield from (hdu.header.get("FMTVERS") for hdu in hdus)

    for kind, (module, _) in _RESULTS.items():
        assert import_module(f"jaxleak.jobs.{module}").VERSION in versions(f"{kind}.fits.gz")
    others = {"image*": images, "psf*": psf_files, "pmap*": pmap_files, "obs*/*/*": event_files}
    for pattern, module in others.items():
        assert module.FORMAT_VERSION in versions(pattern)
    kept = [int(np.load(folder / "checkpoint.npz")["jaxleak_checkpoint"]) for folder in WHOLE]
    assert checkpoint.VERSION in kept
