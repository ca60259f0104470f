import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import DownloadError, ImagePSF, JaxleakWarning, load_psf, read_psf, write_psf
from jaxleak.io.psfs import kinds as psf_kinds
from jaxleak.io.psfs.files import psf_checksum
from jaxleak.io.psfs.resolve import resolve_psf

IMAGE = np.random.default_rng(0).random((9, 11))


@pytest.fixture
def save(archive):
    def save(name, data=IMAGE, extension=None, **cards):
        return archive.save(
            name, [fits.PrimaryHDU(), fits.ImageHDU(data, fits.Header(cards), name=extension)]
        )

    return save


@pytest.fixture
def server(tmp_path, save, monkeypatch):
    """A loopback server of a made-up PSF_MMA1.fits. It lists the paths that were asked for."""
    file = save("served/PSF_MMA1.fits", PIXANG=3.0)
    monkeypatch.setitem(
        psf_kinds.SKY_SHA256, file.name, hashlib.sha256(file.read_bytes()).hexdigest()
    )

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *args):
            server.asked.append(self.path)

        def log_message(self, *args):
            pass

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=file.parent))
    server.asked = []
    monkeypatch.setenv("JAXLEAK_PSF_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("JAXLEAK_CACHE", str(tmp_path / "my cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_a_sky_psf_is_downloaded_once_and_again_if_damaged(server, tmp_path, capfd):
    for _ in range(2):
        assert_allclose(load_psf(1, "sky").image, IMAGE / IMAGE.sum())
    assert server.asked == ["/PSF_MMA1.fits"]
    (tmp_path / "my cache/PSF_MMA1.fits").write_text("damaged")
    assert load_psf(1, "sky").pixel == 3
    assert len(server.asked) == 2
    assert capfd.readouterr() == ("", "")


def test_damage_that_cannot_be_mended_names_what_to_delete(server, tmp_path, refused):
    (tmp_path / "my cache/PSF_MMA1.fits").mkdir(parents=True)
    (tmp_path / "my cache/PSF_MMA2.fits").write_text("damaged, and not on the server")
    for du in (1, 2):
        text = f"damaged.*: delete .*my cache.PSF_MMA{du}.fits and put"
        refused(text, load_psf, du, "sky", kind=DownloadError)


def test_a_wrong_download_is_not_kept(server, save, tmp_path, refused):
    save("served/PSF_MMA1.fits", 2 * IMAGE, PIXANG=3.0)
    refused("download has the wrong checksum", load_psf, 1, "sky", kind=DownloadError)
    assert not list((tmp_path / "my cache").iterdir())


def test_without_the_file_the_message_says_what_to_put_where(server, refused):
    text = "PSF_MMA1.fits, PSF_MMA2.fits, PSF_MMA3.fits from .*127.* into .*my cache.*_CACHE"
    refused(text, load_psf, 2, "sky", kind=DownloadError)
    # A server that hangs up stands for a machine without a network.
    server.verify_request = lambda *args: False
    refused(text, load_psf, 1, "sky", kind=DownloadError)


def test_the_published_files_need_no_download(server, reference, monkeypatch):
    monkeypatch.setenv("JAXLEAK_CACHE", str(reference / "psf/sky"))
    for du in (2, 3):
        psf = load_psf(du, "sky")
        assert (psf.image.shape, psf.pixel) == ((413, 413), 110 / 37)
    assert not server.asked


@pytest.mark.parametrize(
    "cards",
    [
        {"PIXANG": 1.8, "CDELT2": 1.0, "CRPIX1": 1.0},
        {"CDELT1": -5e-4, "CDELT2": 5e-4},
        {"CD1_1": -5e-4, "CD2_2": 5e-4},
        {"CDELT2": 1.8, "CUNIT2": "arcsec"},
    ],
)
def test_pixel_sizes(save, cards):
    psf = read_psf(save("a.fits", **cards))
    assert psf.pixel == pytest.approx(1.8)
    assert_allclose(psf.image, IMAGE / IMAGE.sum())


def test_a_psf_of_ixpeobssim_has_no_known_orientation(save, tmp_path):
    save("ground/ixpe_d2_obssim_psf_v014.fits", extension="IMG_2D", CDELT2=5e-4)
    with pytest.warns(JaxleakWarning, match="orientation"):
        assert resolve_psf(tmp_path / "ground", 2).pixel == pytest.approx(1.8)


def test_bad_psfs(save, refused, tmp_path):
    refused("NaN", read_psf, save("a.fits", np.where(IMAGE > 0.9, np.nan, IMAGE), PIXANG=3))
    refused("no flux", read_psf, save("a.fits", 0 * IMAGE, PIXANG=3))
    refused("PIXANG", read_psf, save("a.fits"))
    refused("square", read_psf, save("a.fits", CDELT1=1e-3, CDELT2=5e-4))
    refused("no image", read_psf, save("a.fits", None))
    refused("no PSF for DU1", resolve_psf, tmp_path, 1)
    refused("compact, symmetric", resolve_psf, "skye", 1)
    refused("no entry", resolve_psf, {2: "compact"}, 1)
    refused("no detector", load_psf, 0)
    with pytest.warns(JaxleakWarning, match="PSF of DU1"):
        resolve_psf(save("a.fits", PIXANG=3, DETNAM=1), 2)


def test_written_psfs_read_back(tmp_path, fitsverify):
    psf = ImagePSF(IMAGE / IMAGE.sum(), 1.5, includes_blur=True)
    write_psf(tmp_path / "PSF_MMA2.fits", psf, 2)
    fitsverify(tmp_path / "PSF_MMA2.fits")
    assert fits.getval(tmp_path / "PSF_MMA2.fits", "DETNAM", 1) == 2
    assert psf_checksum(resolve_psf(tmp_path, 2)) == psf_checksum(psf)
    assert psf_checksum(ImagePSF(psf.image[::-1], 1.5, True)) != psf_checksum(psf)


def test_a_formula_is_written_as_pixel_integrals(tmp_path):
    psf = load_psf(1, "symmetric")
    write_psf(tmp_path / "a.fits", psf, 1)
    steps = (np.arange(40) - 19.5) / 40 * 110 / 37
    peak = float(np.mean(psf.density(*np.meshgrid(steps, steps)))) * (110 / 37) ** 2
    assert fits.getdata(tmp_path / "a.fits")[206, 206] == pytest.approx(peak, rel=1e-4)
