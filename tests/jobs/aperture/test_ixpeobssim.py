"""Without the leakage, tables and spectra are what ixpeobssim's own tools make of the events."""

import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import jaxleak
from jaxleak import measure_aperture

pytestmark = pytest.mark.slow

TOOLS = """
import numpy
import ixpeobssim.bin.xpobssim
from astropy.io import fits
from ixpeobssim import IXPEOBSSIM_CONFIG
from ixpeobssim.core.pipeline import xpbin, xpobssim, xpselect, xpstokesalign

ixpeobssim.bin.xpobssim.DU_IDS = [1]
config = IXPEOBSSIM_CONFIG + "/toy_point_source.py"
files = xpobssim(configfile=config, duration=500, outfile="toy", seed=1, saa=False, occult=False)
with fits.open(files[0], "update") as hdus:  # xpobssim gives all events the same weight
    hdus[1].data["W_MOM"] = numpy.random.default_rng(0).beta(4, 2, len(hdus[1].data))
bands = dict(algorithm="PCUBE", ebinalg="LIST", ebinning=[2.0, 4.0, 8.0])
for name, radii in (("out", dict(innerrad=1.0, rad=2.0)), ("in", dict(rad=0.5))):
    cut = xpselect(files[0], suffix=name, **radii)
    xpbin(*cut, **bands)
    xpbin(*cut, acceptcorr=False, suffix="plain", **bands)
for mode in ("RAD", "TAN"):
    xpbin(*xpstokesalign(*cut, mode=mode, suffix=mode), **bands)
for kind in ("PHA1", "PHA1Q", "PHA1U"):
    xpbin(*cut, algorithm=kind, suffix="none" + kind)
    weighted = dict(weights=True, irfname="ixpe:obssim20240101_alpha075:v13")
    xpbin(*cut, algorithm=kind, suffix="neff" + kind, **weighted)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not find_spec("ixpeobssim"):
        pytest.skip("ixpeobssim is not installed")
    path = tmp_path_factory.mktemp("ixpeobssim")
    settings = os.environ | {"HOME": str(path), "IXPEOBSSIM_DATA": str(path)}
    command = [sys.executable, "-c", TOOLS]
    subprocess.run(command, cwd=path, env=settings, check=True, capture_output=True)
    return path


@pytest.mark.parametrize(("align", "mode"), [("radial", "RAD"), ("tangential", "TAN")])
def test_aligned_sums_are_those_of_xpstokesalign(folder, align, mode):
    observation = jaxleak.read_observation(folder / "toy_du1.fits", caldb="ixpeobssim")
    ours = measure_aperture(observation, aperture=30, band=(2, 4, 8), align=align, leakage=False)
    theirs = fits.getdata(folder / f"toy_du1_in_stokesalign_{mode}_pcube.fits")
    assert_allclose([ours.q, ours.u], [theirs["QN"], theirs["UN"]], atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore:W_MOM")
@pytest.mark.parametrize(("weights", "round_off"), [("none", 1e-6), ("neff", 2e-3)])
def test_spectra_are_those_of_xpbin(folder, weights, round_off):
    """xpbin takes weighted sums as differences of a running total in float32."""
    keywords = {"aperture": 30, "center": (30, 45), "weights": weights, "leakage": False}
    found = jaxleak.measure_spectra(folder / "toy_du1.fits", **keywords)
    files = found.save(folder / weights)
    assert len(files) == 3
    for row, errors in zip(files, found.spectra[0].source.error, strict=True):
        theirs = fits.getdata(folder / f"toy_du1_in_{weights}PHA1{row['stokes'].strip('I')}.fits")
        ours = fits.getdata(row["path"])
        for key, values in (("RATE", ours["RATE"]), ("STAT_ERR", errors)):
            limit = round_off * np.abs(theirs[key]).max()
            assert_allclose(values, theirs[key], atol=limit, rtol=0)
        # In the files, channels of few events have a smooth error, where xpbin's may be zero.
        full = theirs["STAT_ERR"] > 0.8 * theirs["STAT_ERR"].max()
        assert_allclose(ours["STAT_ERR"][full], theirs["STAT_ERR"][full], atol=limit, rtol=0)
        assert ours["STAT_ERR"].min() > 0


def test_raw_values_are_those_of_pcube(folder):
    observation = jaxleak.read_observation(folder / "toy_du1.fits", caldb="ixpeobssim")
    keywords = {"aperture": 30, "center": observation.center, "band": (2, 4, 8), "leakage": False}
    names = {"counts": "COUNTS", "q": "QN", "u": "UN", "pd": "PD", "pa": "PA", "mu": "MU"}
    names |= {"energy": "E_MEAN", "w2": "W2", "stokes_i": "I", "stokes_q": "Q", "stokes_u": "U"}
    for suffix, acceptance in (("pcube", True), ("plain", False)):
        inner, outer = (fits.getdata(folder / f"toy_du1_{n}_{suffix}.fits") for n in ("in", "out"))
        table = measure_aperture(observation, acceptance=acceptance, **keywords).table
        for ours, theirs in names.items():
            assert_allclose(table[ours], inner[theirs], rtol=1e-4, atol=1e-6, err_msg=ours)
        # PCUBE takes the mean μ out of its sum of squares, so its errors are approximate.
        assert_allclose(table["q_err"], inner["QN_ERR"], rtol=0.15)
        net = measure_aperture(observation, acceptance=acceptance, background=(60, 120), **keywords)
        assert_allclose(net.table["stokes_q"], inner["Q"] - outer["Q"] / 12, rtol=1e-3)
