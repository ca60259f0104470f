"""ixpeobssim's maps into `correct_leakage`, and out of it, with that package itself."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import jaxleak


def test_pmap_files_hold_the_corrected_polarization(correction, tmp_path, verify):
    correction.save(tmp_path / "saved.fits")
    paths = jaxleak.load(tmp_path / "saved.fits").save_pmap(tmp_path / "pmap")
    maps = correction.maps(2)
    with fits.open(paths[1]) as hdus:
        assert hdus[0].header["DETNAM"] == "DU2"
        qn, error = (hdus[name].data[0][maps.mask] for name in ("QN", "QN_ERR"))
        np.testing.assert_allclose(qn, maps.normalized[0][maps.mask], rtol=1e-6)
        np.testing.assert_allclose(error, maps.normalized_error[0][maps.mask], rtol=0.1)
    with pytest.raises(jaxleak.InputError, match="already corrected"):
        jaxleak.correct_leakage(paths)
    verify(paths[0])


@pytest.mark.slow
@pytest.mark.parametrize("options", [["PMAP"], ["PMAPCUBE", "--ebins", "3"]])
def test_xpbins_maps_give_the_result_of_their_events(tmp_path, monkeypatch, options):
    monkeypatch.setenv("IXPEOBSSIM_DATA", str(tmp_path))
    polarization = pytest.importorskip("ixpeobssim.binning.polarization")
    truth = {"q": 0.5, "u": -0.3, "offset": (11, -7), "background": 100}
    folder = jaxleak.simulate_observation(tmp_path / "obs", counts=600_000, du=1, seed=1, **truth)
    (events,) = (folder / "event_l2").iterdir()
    command = [sys.executable, "-m", "ixpeobssim.bin.xpbin", events, "--algorithm", *options]
    command += ["--npix", "81", "--pixsize", "3", "--irfname", "ixpe:obssim20230101:v13"]
    # That set of responses is the one of the simulation's date, which our reader picks too.
    subprocess.run(command, check=True, capture_output=True)
    (binned,) = events.parent.glob("*_pmap*.fits")

    # The photons were drawn without an RMF, and xpbin takes μ at the measured energy.
    observation = jaxleak.read_observation(events, caldb="ixpeobssim", rmf=False)
    direct = jaxleak.correct_leakage(observation, weights="pmap")
    result = jaxleak.correct_leakage([binned, *(folder / "hk").iterdir()])
    assert (result.q, result.u) == pytest.approx((direct.q, direct.u), abs=0.4 * direct.q_err)
    assert result.q_err == pytest.approx(direct.q_err, rel=0.05)
    (row,), (same,) = (found.summary()["detectors"] for found in (result, direct))
    assert (row["ra"], row["dec"]) == pytest.approx((same["ra"], same["dec"]), abs=0.05 / 3600)
    assert row["chi2_qu"] < 1.25
    assert row["chi2_qu_uncorrected"] > 2

    (path,) = result.save_pmap(tmp_path / "out")
    loaded, maps = polarization.xBinnedPolarizationMapCube(str(path)), result.maps()
    np.testing.assert_allclose(loaded.QN[0][maps.mask], maps.normalized[0][maps.mask], atol=1e-5)
