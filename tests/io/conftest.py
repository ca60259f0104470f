"""Files written with astropy alone, so that the readers are not tested against our own writers."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from jaxleak import Grid, InputError, JaxleakWarning, SkyGrid, bin_events, read_observation

FORMATS = {"TRG_ID": "J", "TIME": "D", "STATUS": "16X", "STATUS2": "16X", "PI": "J"}
FORMATS |= {"Q": "D", "U": "D"}


class Archive:
    """Writes observations of 10,000 s at `center` under `root`."""

    center = (275.919, -30.361)
    start = 2e8

    def __init__(self, root):
        self.root = root
        self.sky = SkyGrid(Grid((21, 25), 5.0), *self.center)

    def columns(self, seed=0, n=2000):
        rng = np.random.default_rng(seed)
        psi = rng.uniform(0, np.pi, n)
        # Multiples of 1/256 stay exact in float32 when the reference pixel moves.
        x, y = (np.round(rng.normal([[301], [297]], 12, (2, n)) * 128) + 0.5) / 128
        return {
            "TRG_ID": np.arange(n),
            "TIME": self.start + np.sort(rng.uniform(0, 1e4, n)),
            "STATUS": np.zeros((n, 16), bool),
            "STATUS2": np.zeros((n, 16), bool),
            "PI": rng.integers(30, 230, n),
            "W_MOM": rng.uniform(0.1, 1, n).astype("f4"),
            "X": x,
            "Y": y,
            "Q": 2 * np.cos(2 * psi) - 0.03,
            "U": 2 * np.sin(2 * psi) + 0.02,
        }

    def header(self, du, obs_id, cards):
        usual = {"TELESCOP": "IXPE", "DETNAM": f"DU{du}", "DET_ID": f"DU_FM{du + 1}"}
        usual |= {"OBS_ID": obs_id, "TSTART": self.start, "TSTOP": self.start + 1e4}
        usual |= {"DATE-OBS": "2023-05-04T19:33:20", "LIVETIME": 9000.0, "OBJECT": "target"}
        usual |= {"SIM_SEED": 0}  # no vignetting, edge or RMF
        header = fits.Header()
        header.update({k: v for k, v in (usual | (cards or {})).items() if v is not None})
        return header

    def save(self, name, hdus):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        fits.HDUList(hdus).writeto(path, overwrite=True)
        return path

    def events(
        self, columns=None, du=1, *, name=None, obs_id="01002401", cards=None, gti=True, **more
    ):
        columns = self.columns(du) if columns is None else columns
        header, formats = self.header(du, obs_id, cards), FORMATS | more.get("formats", {})
        made = [fits.Column(k, formats.get(k.upper(), "E"), array=v) for k, v in columns.items()]
        table = fits.BinTableHDU.from_columns(made, header, name="EVENTS")
        names = [key.upper() for key in columns]
        axes = zip("XY", ("RA---TAN", "DEC--TAN"), self.center, (-1, 1), strict=True)
        for (axis, kind, value, sign), at in zip(axes, more.get("at", (299, 299)), strict=True):
            n = names.index(axis) + 1 if axis in names else 99
            table.header.update({f"TCTYP{n}": kind, f"TCRVL{n}": value, f"TCRPX{n}": at})
            table.header.update({f"TCDLT{n}": sign * 2.6 / 3600, f"TLMIN{n}": 1, f"TLMAX{n}": 600})
        hdus = [fits.PrimaryHDU(header=header), table]
        if gti is not False:
            good = self.start + np.array([[0, 1e4]] if gti is True else gti, float)
            hdus.append(
                fits.BinTableHDU(good.view([("START", "f8"), ("STOP", "f8")])[:, 0], name="GTI")
            )
        return self.save(name or f"obs/event_l2/ixpe{obs_id}_det{du}_evt2_v01.fits", hdus)

    def attitude(self, roll, du=1, *, obs_id="01002401", span=(0, 1e4), cards=None, name=None):
        times = {"TSTART": span and self.start + span[0], "TSTOP": span and self.start + span[1]}
        header = self.header(du, obs_id, {"PADYN": roll} | times | (cards or {}))
        name = name or f"obs/hk/ixpe{obs_id}_det{du}_att_v01.fits.gz"
        return self.save(name, [fits.PrimaryHDU(header=header)])

    def wcs(self, pixel=2.6, at=(299, 299), center=None):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], center or self.center
        wcs.wcs.crpix, wcs.wcs.cdelt = at, [-pixel / 3600, pixel / 3600]
        return wcs

    def expected(self, columns, keep=True, weight=1.0, sky=None):
        """I, Q and U from 2 to 8 keV, through astropy's WCS and numpy's histogram."""
        sky = sky or self.sky
        x, y = sky.wcs.wcs_world2pix(*self.wcs().wcs_pix2world(columns["X"], columns["Y"], 1), 0)
        weight = weight * (keep & (columns["PI"] >= 50) & (columns["PI"] <= 199))
        edges = [np.arange(n + 1) - 0.5 for n in sky.shape]
        terms = (1.0, columns["Q"], columns["U"])
        return np.array([np.histogram2d(y, x, edges, weights=weight * t)[0] for t in terms])

    def binned(self, paths=None, cuts=None, weights=None, **options):
        observation = read_observation(paths or self.root / "obs", **options)
        return bin_events(observation.select(**cuts or {}), self.sky, weights=weights)


@pytest.fixture
def archive(tmp_path):
    return Archive(tmp_path)


@pytest.fixture(scope="session")
def shared_archive(tmp_path_factory):
    """For property tests, whose examples overwrite each other's files."""
    return Archive(tmp_path_factory.mktemp("archive"))


@pytest.fixture(autouse=True)
def no_stray_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", JaxleakWarning)
        yield


@pytest.fixture(scope="session")
def refused():
    """Assert that a call fails with one line of the form "cause: cure" that matches `text`."""

    def check(text, function, *args, kind=InputError, **keywords):
        with pytest.raises(kind, match=text) as caught:
            function(*args, **keywords)
        assert "\n" not in str(caught.value) and ": " in str(caught.value)

    return check


@pytest.fixture(scope="session")
def fitsverify():
    import shutil
    import subprocess

    if not shutil.which("fitsverify"):
        pytest.skip("fitsverify is not installed")

    def check(path):
        done = subprocess.run(["fitsverify", path], capture_output=True, errors="replace")
        assert "0 warning(s) and 0 error(s)" in done.stdout, done.stdout[-3000:] + done.stderr

    return check


@pytest.fixture(scope="session")
def ixpeobssim_files():
    """The folder of the installed ixpeobssim, which is not imported."""
    from importlib.util import find_spec

    if not (spec := find_spec("ixpeobssim")):
        pytest.skip("ixpeobssim is not installed")
    return Path(spec.origin).parent
