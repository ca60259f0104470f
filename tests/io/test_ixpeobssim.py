"""Against the real package: its simulator, its binning, its selection and its classes."""

import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import Grid, JaxleakWarning, Region, SkyGrid, bin_events, read_observation
from jaxleak.io.maps.pmap import write_pmap
from jaxleak.io.maps.reading import read_binned
from jaxleak.io.responses.spectra import read_spectrum

pytestmark = pytest.mark.slow

SIMULATE = """
import numpy
from astropy.io import fits
from ixpeobssim import IXPEOBSSIM_CONFIG
from ixpeobssim.core.pipeline import xpbin, xpobssim, xpselect
from ixpeobssim.irf import load_arf, load_modf

config = IXPEOBSSIM_CONFIG + "/toy_point_source.py"
files = xpobssim(configfile=config, duration=500, outfile="toy", seed=1, saa=False, occult=False)
grid = dict(npix=40, pixsize=4.0, xref=30.003, yref=44.998)
xpbin(*files, algorithm="PMAP", **grid)
xpbin(files[0], algorithm="CMAP", **grid)
xpbin(files[0], algorithm="PHA1")
xpbin(files[0], algorithm="PMAPCUBE", ebins=2, acceptcorr=False, irfname="ixpe:obssim:v12", **grid)
name = "ixpe:obssim20240101_alpha075:v13"
# xpobssim sets W_MOM to 1. Give it the mean and spread that the weighted areas imply.
with fits.open(files[0]) as hdus:
    energy = numpy.clip(0.04 * hdus[1].data["PI"] + 0.02, 1.9, 8.1)
    area = load_arf(name.replace("_alpha075", ""), 1)
    simple = load_arf(name, 1, simple_weighting=True)
    mean, shape = simple(energy) / area(energy), 1 / (area(energy) / load_arf(name, 1)(energy) - 1)
    hdus[1].data["W_MOM"] = numpy.random.default_rng(0).gamma(shape, mean / shape)
    hdus.writeto("weighted.fits")
    numpy.save("w", hdus[1].data["W_MOM"] / simple(energy) / load_modf(name, 1)(energy))
xpbin("weighted.fits", algorithm="PMAP", weights=True, irfname=name, suffix="w", **grid)
cone = xpselect(files[0], rad=1.0, innerrad=0.1, emin=3.0, emax=6.0, suffix="cone")
xpbin(*cone, algorithm="PCUBE", emin=3.0, emax=6.0, ebins=1)
xpselect(files[0], tmin=167270500.0, tmax=167270700.0, tinvert=True, suffix="time")
xpselect(files[0], regfile="a.reg", suffix="region")
"""
LOAD = """
import numpy
from ixpeobssim.binning.polarization import xBinnedPolarizationMapCube as Cube

names = "MU I Q U QN UN PD PA COUNTS W2 N_EFF ENERG_LO ENERG_HI".split()
for whose in ("ours{}.fits", "toy_du{}_pmap.fits"):
    cube = Cube.from_file_list([whose.format(du) for du in (1, 2, 3)])
    numpy.savez(whose[:3], pixel=cube.pixel_size(), **{n: getattr(cube, n) for n in names})
"""
REGION = 'icrs\nellipse(30.002,45.001,50",20",30)\n'


def run(script, folder):
    homes = {"HOME": str(folder), "IXPEOBSSIM_DATA": str(folder), "MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=folder,
        env=os.environ | homes,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-2000:]


@pytest.fixture(scope="module")
def toy(ixpeobssim_files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("toy")
    (folder / "a.reg").write_text(REGION)
    run(SIMULATE, folder)
    return folder


def observation(toy, *names):
    return read_observation([toy / f"toy_du{n}.fits" for n in names], caldb="ixpeobssim")


def test_our_binning_equals_xpbin(toy):
    theirs = read_binned(sorted(toy.glob("*_pmap.fits")))
    ours = bin_events(observation(toy, 1, 2, 3), theirs.sky, weights="pmap")
    assert ours.roll == (None,) * 3
    assert np.array_equal(ours.counts, theirs.counts)
    assert_allclose(ours.stokes, theirs.stokes, atol=1e-6 * ours.stokes.max())
    assert_allclose(ours.w2.sum((1, 2)), theirs.w2.sum((1, 2)), rtol=0.04)
    counts = read_binned(toy / "toy_du1_cmap.fits").counts
    assert np.array_equal(bin_events(observation(toy, 1), theirs.sky, band=None).counts, counts)


def test_options_are_read_from_the_comment(toy):
    cube = read_binned(toy / "toy_du1_pmapcube.fits")
    assert cube.weights == "1/mu"
    files = [cube.responses[0].names[kind] for kind in ("area", "mu")]
    assert files[0].endswith("ixpe_d1_obssim_v012.arf")
    ours = bin_events(read_observation(toy / "toy_du1.fits", caldb=files), cube.sky, weights="1/mu")
    assert_allclose(ours.stokes, cube.stokes, atol=1e-6 * ours.stokes.max())
    assert ours.w2.sum() == pytest.approx(cube.w2.sum(), rel=0.02)


def test_the_variance_of_a_map_weighted_by_w_mom(toy):
    with pytest.warns(JaxleakWarning, match="W_MOM"):
        maps = read_binned(toy / "weighted_w.fits")
    whole = observation(toy, 1)
    events = whole.events(whole.segments[0], maps.sky.center)
    keep = (np.maximum(abs(events.x), abs(events.y)) < 80) & (abs(events.energy - 5) < 3)
    assert maps.w2.sum() == pytest.approx(np.sum(np.load(toy / "w.npy")[keep] ** 2), rel=0.05)


def test_our_cuts_equal_xpselect_and_our_sums_its_pcube(toy):
    sky = SkyGrid(Grid((61, 61), 3.0), 30, 45)
    for name, cuts in {
        "cone": {"band": (3, 6), "region": Region.annulus(30, 45, 6, 60)},
        "time": {"time": [(0, 167270500), (167270700, 2e8)]},
        "region": {"region": toy / "a.reg"},
    }.items():
        theirs = bin_events(observation(toy, f"1_{name}"), sky, weights="pmap")
        ours = bin_events(observation(toy, 1).select(**cuts), sky, weights="pmap")
        assert np.array_equal(ours.counts, theirs.counts)
        assert (theirs.band, theirs.segments[0].livetime) == (ours.band, ours.segments[0].livetime)
        assert_allclose(theirs.exposure, ours.exposure, atol=1e-4)
        if name == "cone":
            row = fits.getdata(toy / "toy_du1_cone_pcube.fits")[0]
            assert_allclose(
                ours.stokes.sum((0, 2, 3)), [row[n] for n in "IQU"], atol=1e-6 * row["I"]
            )


def test_its_spectrum_is_read(toy):
    energy, rate = read_spectrum(toy / "toy_du1_pha1.fits")
    events = observation(toy, 1)
    assert np.average(energy, weights=rate) == pytest.approx(
        events.events(events.segments[0]).energy.mean(), rel=1e-5
    )


def test_its_classes_load_and_add_our_pmaps(toy):
    maps = bin_events(
        observation(toy, 1, 2, 3), read_binned(toy / "toy_du1_pmap.fits").sky, weights="pmap"
    )
    for index, du in enumerate(maps.du):
        write_pmap(toy / f"ours{du}.fits", maps, index)
    run(LOAD, toy)
    with np.load(toy / "our.npz") as ours, np.load(toy / "toy.npz") as theirs:
        # MU is known to us only by groups of channels, and decides where PA is left undefined.
        bright = theirs["COUNTS"] > 20
        error = ours["MU"][bright] / theirs["MU"][bright] - 1
        assert abs(error.mean()) < 0.005 and error.std() < 0.025
        assert_allclose(ours["PA"][bright], theirs["PA"][bright], atol=1e-3)
        for name in set(theirs) - {"MU", "PA"}:
            assert_allclose(ours[name], theirs[name], rtol=1e-3, atol=1e-3, err_msg=name)
    assert_allclose(read_binned(toy / "ours2.fits").stokes[0], maps.stokes[1])
