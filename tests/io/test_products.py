import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_equal

from jaxleak import Grid, OutputError, SkyGrid
from jaxleak.io.products import read_product, write_product
from jaxleak.io.sky import reproject
from jaxleak.output import atomic_file, atomic_folder, check_output

SKY = SkyGrid(Grid((4, 6), 3.0), 359.999, 75.0)
TEXT = "Cráb $\\alpha$ 'nebula' 星\n" * 6


@pytest.mark.parametrize("name", ["a.fits", "é 星/a.fits.gz"])
def test_a_product_is_standard_and_reads_back(tmp_path, fitsverify, name):
    content = {
        "images": {"Q": np.arange(48.0).reshape(2, 4, 6), "mask": np.ones((6, 8), bool)},
        "arrays": {
            "loss": np.array([1, np.nan], "f4"),
            "one": np.array(3),
            "none": np.empty((0, 2)),
        },
        "tables": {
            "rows": {
                "du": np.array([1, 2]),
                "name": np.array([TEXT, ""]),
                "ok": np.array([True, False]),
                "xy": np.eye(2),
            },
            "empty": {"x": np.empty(0)},
        },
        "units": {"Q": "count", "rows.xy": "arcsec"},
        "meta": {
            "inputs": {"object": TEXT, "files": [{"file": TEXT}]},
            "chi2": np.inf,
            "roll": None,
        },
    }
    write_product(tmp_path / name, "test", 2, sky=SKY, **content)
    fitsverify(tmp_path / name)
    product = read_product(tmp_path / name, "test", 2)
    assert_equal({key: getattr(product, key) for key in content}, content)
    assert product.sky == SKY
    with fits.open(tmp_path / name) as hdus:
        assert hdus[0].header["OBJECT"].startswith("Cr\\xe1b $\\alpha$ 'nebula'")
        assert (hdus[0].header["FMTVERS"], hdus["Q"].header["BUNIT"]) == (2, "count")
        assert_allclose(WCS(hdus["MASK"].header).pixel_to_world_values(3.5, 2.5), SKY.center)


def test_other_kinds_and_newer_versions_are_refused(archive, refused):
    write_product(path := archive.root / "a.fits", "test", 2)
    refused("of kind test", read_product, path, "other")
    refused("upgrade", read_product, path, "test", 1)
    refused("not a jaxleak product", read_product, archive.events())
    path.write_bytes(path.read_bytes()[:4000])
    refused("truncated", read_product, path)


def test_outputs_that_cannot_be_written(tmp_path, refused):
    (old := tmp_path / "a.fits").write_text("old")
    refused("exists", write_product, old, "test", 1, kind=OutputError)
    refused("not a folder", write_product, old / "b.fits", "test", 1, kind=OutputError)
    refused("not a file", check_output, tmp_path, True, kind=OutputError)
    refused("exists", check_output, tmp_path, folder=True, kind=OutputError)
    assert old.read_text() == "old"


def test_a_folder_without_permission(tmp_path, refused, monkeypatch):
    def deny(**keywords):
        raise PermissionError(13, "Permission denied")

    # Permission bits do not stop root, as whom CI may run.
    monkeypatch.setattr("tempfile.TemporaryFile", deny)
    refused("Permission denied", write_product, tmp_path / "a.fits", "test", 1, kind=OutputError)


@pytest.mark.parametrize(
    ("error", "raised"),
    [(KeyboardInterrupt, KeyboardInterrupt), (OSError(28, "No space"), OutputError)],
)
def test_an_interrupted_write_leaves_the_old_output_whole(tmp_path, error, raised):
    (old := tmp_path / "a.fits").write_text("old")
    with pytest.raises(raised), atomic_file(old, True) as scratch:
        scratch.write_text("half")
        raise error
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(raised), atomic_folder(folder, True) as scratch:
            (scratch / "a.fits").write_text("half")
            raise error
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


def test_tangent_planes_agree_with_wcslib():
    x, y = SKY.grid.coordinates()
    ra, dec = SKY.wcs.pixel_to_world_values(*np.indices(SKY.shape)[::-1])
    assert_allclose(SKY.to_sky(x, y), [ra, dec], atol=1e-10, rtol=0)
    assert_allclose(SKY.to_offsets(ra, dec), [x, y], atol=1e-7)
    other = SkyGrid(Grid((1, 1), 1.0), 0.3, 75.1)
    assert_allclose(
        reproject(x, y, SKY.center, other.center),
        other.wcs.world_to_pixel_values(ra, dec),
        atol=1e-7,
    )
