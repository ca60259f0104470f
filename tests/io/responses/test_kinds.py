"""Responses whose keywords are silent, and counts that do not suit the area."""

import numpy as np
import pytest
from astropy.io import fits

from jaxleak import JaxleakWarning
from jaxleak.field.unfolding import check_gray_filter
from jaxleak.io.events.effects import Effects
from jaxleak.io.responses.caldb import find_responses
from jaxleak.model.detector import built_in_rmf

DATE = {"DATE-OBS": "2024-02-01"}


@pytest.fixture
def bare(ixpeobssim_files, tmp_path):
    """A copy of one of ixpeobssim's curves, with no keyword and a name that tells nothing."""

    def copy(kind, variant, name, share=1.0):
        pattern = f"**/ixpe_d1_obssim20240101{variant}_v013.{kind}"
        data = fits.getdata(next(ixpeobssim_files.glob(pattern)), 1)
        scales = {"ENERG_LO": 1, "ENERG_HI": 1, "SPECRESP": share}
        columns = [fits.Column(key, "E", array=data[key] * by) for key, by in scales.items()]
        fits.BinTableHDU.from_columns(columns).writeto(tmp_path / f"{name}.{kind}")
        return tmp_path / f"{name}.{kind}"

    return copy


def official(**cards):
    return find_responses("ixpeobssim", 1, "mom", [fits.Header(DATE | cards)])


def test_weighted_files_are_known_by_their_numbers(bare):
    files = [bare(kind, "_alpha075", "source", share=0.8) for kind in ("arf", "mrf")]
    with pytest.warns(JaxleakWarning, match="weighted by W_MOM.*by its numbers"):
        found = find_responses(files, 1, "mom")
    assert found.mu(3.0, weighted=True) == pytest.approx(official().mu(3.0, True), rel=1e-3)
    assert found.mu(3.0) == pytest.approx(official().mu(3.0), rel=0.03)


def test_plain_files_of_an_aperture_are_taken_as_they_are(bare):
    found = find_responses([bare(kind, "", "a", share=0.5) for kind in ("arf", "mrf")], 1, "mom")
    assert found.area(3.0) == pytest.approx(official().area(3.0) / 2)
    assert found.mu(3.0) == pytest.approx(official().mu(3.0), rel=1e-3) and not found.gray_filter


def test_a_gray_area_is_known_by_its_numbers(bare):
    assert find_responses(bare("arf", "_gray", "a"), 1, "mom").gray_filter


def test_one_odd_file_does_not_stop_a_folder(bare, tmp_path):
    area = bare("arf", "", "a")
    bare("arf", "", "b").rename(tmp_path / "b.fits")
    with pytest.warns(JaxleakWarning, match="passed over"):
        assert find_responses(tmp_path, 1, "mom").names["area"] == str(area)


@pytest.mark.parametrize("gray", [False, True])
def test_counts_that_do_not_suit_the_filter_are_told(ixpeobssim_files, gray):
    true = official(FILTER="GRAY" if gray else "OPEN")
    counts = (true.area(true.rmf.energy) * true.rmf.energy**-2.0) @ true.rmf.matrix
    counts = np.random.default_rng(0).poisson(2e4 * counts / counts.sum())
    right, wrong = (
        find_responses(None, 1, "mom", effects=Effects(rmf=True, gray_filter=on))
        for on in (gray, not gray)
    )
    check_gray_filter(right, counts, "DU1")
    with pytest.warns(JaxleakWarning, match="give --gray" if gray else "drop --gray"):
        check_gray_filter(wrong, counts, "DU1")


@pytest.mark.parametrize("index", [1.0, 3.0])
def test_the_built_in_rmf_gives_the_counts_and_mu_of_the_missions(ixpeobssim_files, index):
    responses = official()

    def band(rmf):
        rate = responses.area(rmf.energy) * rmf.energy**-index * rmf.matrix[:, 50:200].sum(1)
        return rate.sum(), np.average(responses.mu(rmf.energy), weights=rate)

    assert band(built_in_rmf()) == pytest.approx(band(responses.rmf), rel=0.01)
