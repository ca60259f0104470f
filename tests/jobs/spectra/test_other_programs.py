"""What other programs need of the files: errors that a χ² fit can use, and xpbin's keywords."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import jaxleak
from jaxleak.io.events.columns import ENERGIES
from jaxleak.jobs.spectra.errors import expected_errors

BAND = (ENERGIES > 2) & (ENERGIES < 8)


@pytest.fixture(scope="module")
def faint(tmp_path_factory, center):
    folder = tmp_path_factory.mktemp("faint")
    jaxleak.simulate_observation(folder / "obs", center=center, du=1, counts=5e3, rmf=True, seed=1)
    result = jaxleak.measure_spectra(folder / "obs", background=(150, 250), leakage=False)
    return result, result.save(folder / "out"), folder / "out"


def test_no_channel_has_an_error_of_zero_and_full_ones_keep_their_own(faint):
    result, files, folder = faint
    (one,) = result.spectra
    counts = one.source.rate[0] * one.exposure
    assert (counts[BAND] == 0).any() and (counts > 140).any()
    for path in folder.glob("*pha1*"):
        assert fits.getdata(path)["STAT_ERR"].min() > 0
    for row, own in zip(files, one.source.error, strict=True):
        written = fits.getdata(row["path"])["STAT_ERR"]
        assert_allclose(written[counts > 140], own[counts > 140])
        assert np.sum(written[BAND] ** 2) == pytest.approx(np.sum(own[BAND] ** 2), rel=0.02)


@pytest.mark.parametrize("total", [300, 3000])
def test_a_fit_to_channels_of_few_events_has_unit_pulls(total):
    """The χ² fit of a normalization, for which the events' own errors give pulls near −3."""
    rng, pulls = np.random.default_rng(0), []
    model = np.exp(-0.9 * ENERGIES) * BAND
    model *= total / model.sum()
    for counts in rng.poisson(model, (60, len(model))):
        weights = model / expected_errors(np.sqrt(counts), BAND, False) ** 2
        pulls.append(weights @ (counts - model) / np.sqrt(weights @ model))
    assert abs(np.mean(pulls)) < 0.5 and np.std(pulls) == pytest.approx(1, abs=0.25)


def test_ixpeobssim_opens_spectra_and_responses_as_its_viewers_do(faint, tmp_path, monkeypatch):
    monkeypatch.setenv("IXPEOBSSIM_DATA", str(tmp_path))
    binning = pytest.importorskip("ixpeobssim.binning")
    from ixpeobssim.bin.xpirfview import CLASS_DICT, peek_irf_type

    (result, files, folder), kinds = faint, ("PHA1", "PHA1Q", "PHA1U")
    for row, kind, rate in zip(files, kinds, result.spectra[0].source.rate, strict=True):
        assert fits.getval(row["path"], "BINALG") == kind
        assert_array_equal(binning.read_binned_file_list(kind, [row["path"]]).RATE, rate)
    for kind in ("arf", "mrf", "rmf"):
        assert peek_irf_type(path := str(folder / f"source_du1.{kind}")) == kind
        assert CLASS_DICT[kind](path).du_id == 1
