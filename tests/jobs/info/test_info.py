"""The description of an observation, against what was put into its files."""

import json
import shutil

import numpy as np
import pytest
from astropy.io import fits

from jaxleak import JaxleakWarning, describe_observation, read_observation, simulate_observation
from jaxleak.cli.main import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("info") / "obs"
    truth = {"roll": np.radians(130), "offset": (9, -4), "center": (10, 20), "du": [1, 2]}
    return simulate_observation(out, counts=3e4, seed=1, **truth)


def run(capsys, *words):
    status = main(["info", *map(str, words), "--json"])
    return status, json.loads(capsys.readouterr().out)


def test_it_tells_what_is_in_the_files(folder, capsys):
    status, found = run(capsys, folder, "--band", 3, 5, "--strict")
    assert status == 0 and found["doubts"] == [] and found["detectors"] == [1, 2]
    assert (found["ra"], found["dec"]) == (10, 20)
    assert found["cuts"] == [{"cut": "band", "keeps": [3, 5], "origin": "applied"}]
    for file, segment, roll in zip(found["files"], found["segments"], (21, 261), strict=True):
        table, header = fits.getdata(file["file"], 1, header=True)
        assert file["rows"] == len(table) and segment["roll"] == pytest.approx(roll)
        assert segment["events"] == np.sum((table["PI"] >= 75) & (table["PI"] < 125))
        assert segment["livetime"] == pytest.approx(header["LIVETIME"])
        assert np.hypot(segment["peak_west"] - 9, segment["peak_north"] + 4) < 1.5
        assert abs(segment["leakage"] - 0.95) < 3 * segment["leakage_err"] < 0.6
    assert {"roll", "exposure", "area", "mu"} <= {row["input"] for row in found["inputs"]}
    twin = describe_observation(folder, band=(3, 5))
    assert twin.summary() | {"warnings": []} == found and "det2_att" in repr(twin)


@pytest.mark.extended
def test_doubts_are_listed_and_warned_of(folder, tmp_path, capsys):
    shutil.copytree(folder / "event_l2", tmp_path, dirs_exist_ok=True)
    fits.setval(next(tmp_path.glob("*det2*")), "DATE-END", value="2025-06-01", ext=1)
    status, found = run(capsys, tmp_path, "--strict")
    assert status == 3 and found["doubts"] == found["warnings"]
    assert [doubt[:11] for doubt in found["doubts"]] == ["DU2 changed"]
    assert [row["roll"] for row in found["segments"]] == pytest.approx([21, 261], abs=2)
    assert [row["roll_from"] for row in found["assumed"]] == ["PSF", "PSF"]
    with pytest.warns(JaxleakWarning):
        doubts = describe_observation(read_observation(tmp_path, roll={1: 0.0, 2: 0.0})).doubts
    assert "DU2 changed" in doubts[0] and "120 deg" in doubts[1]


def test_it_takes_binned_maps(tmp_path, capsys):
    header = {"BINALG": "CMAP", "DETNAM": "DU3", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    header |= {"CRVAL1": 10, "CRVAL2": 20, "CRPIX1": 5, "CRPIX2": 5}
    header |= {"CDELT1": -1e-3, "CDELT2": 1e-3}
    fits.writeto(tmp_path / "map.fits", np.full((9, 9), 2.0), fits.Header(header))
    status, found = run(capsys, tmp_path, "--roll", "3=40")
    assert status == 0 and found["segments"] == [{"du": 3, "roll": 40, "events": 162}]
