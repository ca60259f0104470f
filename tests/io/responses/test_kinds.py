"""Responses whose keywords are silent, and counts that do not suit the area."""

import warnings

import numpy as np
import pytest
from astropy.io import fits

from jaxleak import JaxleakWarning
from jaxleak.io.events.effects import Effects
from jaxleak.io.responses.caldb import find_responses
from jaxleak.io.responses.gray_filter import check_counts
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
    files = [bare(kind, "_alpha075", "source") for kind in ("arf", "mrf")]
    with pytest.warns(JaxleakWarning, match="weighted by W_MOM.*by its numbers"):
        found = find_responses(files, 1, "mom")
    assert found.mu(3.0, weighted=True) == pytest.approx(official().mu(3.0, True), rel=1e-3)
    assert found.mu(3.0) == pytest.approx(official().mu(3.0), rel=0.03)


@pytest.mark.parametrize("variant", ["", "_alpha075"])
@pytest.mark.parametrize(
    ("share", "card"), [(0.5, None), (0.85, None), (0.99, "AREA_OF"), (0.99, "HISTORY")]
)
def test_the_files_of_an_aperture_give_their_mu_but_not_their_area(bare, variant, share, card):
    files, weighted = [bare(kind, variant, "a", share) for kind in ("arf", "mrf")], bool(variant)
    for file in files if card else ():
        fits.setval(file, card, value="made by ixpecalcarf" if card == "HISTORY" else "x", ext=1)
    with pytest.warns(JaxleakWarning, match="area of an aperture|weighted by W_MOM") as said:
        found = find_responses(files, 1, "mom", [fits.Header(DATE)])
    assert "area of an aperture" in str(said[0].message)
    assert found.area(3.0, weighted) == pytest.approx(official().area(3.0, weighted), rel=0.01)
    assert found.mu(3.0, weighted) == pytest.approx(official().mu(3.0, weighted), rel=1e-3)


def test_an_mrf_is_not_divided_by_the_area_of_another_aperture(bare, refused):
    files = [bare("arf", "", "whole"), bare("mrf", "", "part", share=0.8)]
    with warnings.catch_warnings(action="ignore"):
        refused("of the same aperture", find_responses, files, 1, "mom", [fits.Header(DATE)])


def test_the_sum_of_the_weights_is_that_of_the_missions_area(ixpeobssim_files):
    name = "**/ixpe_d1_obssim20240101_alpha075simple_v013.arf"
    table = fits.getdata(next(ixpeobssim_files.glob(name)), 1)
    energy, summed = (table["ENERG_LO"] + table["ENERG_HI"])[25:175] / 2, table["SPECRESP"][25:175]
    assert official().acceptance(energy, True) == pytest.approx(summed, rel=1e-5)
    built_in = find_responses(None, 1, "mom")
    mean = built_in.acceptance(energy, True) / built_in.area(energy)
    assert mean == pytest.approx(summed / official().area(energy), rel=0.025)


def test_a_matrix_that_holds_the_area_is_refused(ixpeobssim_files, tmp_path, refused):
    with fits.open(next(ixpeobssim_files.glob("**/ixpe_d1_obssim20240101_v013.rmf"))) as hdus:
        hdus[1].data["MATRIX"] *= 20
        hdus.writeto(tmp_path / "a.rsp")
    refused("holds the effective area too", find_responses, tmp_path / "a.rsp", 1, "mom")


def test_a_gray_area_is_known_by_its_numbers(bare):
    assert find_responses(bare("arf", "_gray", "a"), 1, "mom").gray_filter


def test_one_odd_file_does_not_stop_a_folder(bare, tmp_path):
    area = bare("arf", "", "a")
    bare("arf", "", "b").rename(tmp_path / "b.fits")
    with pytest.warns(JaxleakWarning, match="is skipped"):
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
    check_counts(right, counts, "DU1")
    with pytest.warns(JaxleakWarning, match="give --gray" if gray else "drop --gray"):
        check_counts(wrong, counts, "DU1")


@pytest.mark.parametrize("index", [1.0, 3.0])
def test_the_built_in_rmf_gives_the_counts_and_mu_of_the_missions(ixpeobssim_files, index):
    responses = official()

    def band(rmf):
        rate = responses.area(rmf.energy) * rmf.energy**-index * rmf.matrix[:, 50:200].sum(1)
        return rate.sum(), np.average(responses.mu(rmf.energy), weights=rate)

    assert band(built_in_rmf()) == pytest.approx(band(responses.rmf), rel=0.01)
