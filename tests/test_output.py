"""No output takes the place of an input, and a folder holds the files of one run."""

import os
import shutil

import pytest
from astropy.io import fits

import jaxleak
from jaxleak import JaxleakWarning, OutputError
from jaxleak.cli.main import main
from jaxleak.io.folders import run_folder

pytestmark = pytest.mark.filterwarnings("error::jaxleak.JaxleakWarning")

EVENTS = "obs/event_l2/ixpe09000001_det1_evt2_v01.fits"
ATTITUDE = "obs/hk/ixpe09000001_det1_att_v01.fits"


@pytest.fixture
def folder(tmp_path, center, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxleak.simulate_observation("obs", center=center, counts=3000, du=(1, 2), seed=1)
    for name, radius in (("source.reg", "0"), ("ring.csv", '100"')):
        outer = '30"' if radius == "0" else '200"'
        (tmp_path / name).write_text(f"icrs\nannulus({center[0]},{center[1]},{radius},{outer})")
    (tmp_path / "link.png").symlink_to(EVENTS)
    os.link(ATTITUDE, "hard.fits")
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("output", [EVENTS, ATTITUDE, "source.reg", "ring.csv", "hard.fits", None])
def test_no_file_that_was_read_is_replaced(folder, capsys, output):
    before = contents(folder)
    line = "aperture obs --no-leakage --aperture source.reg --background ring.csv --overwrite"
    assert main([*line.split(), *(["--out", output] if output else ["--figure", "link.png"])]) == 2
    assert "is one of the inputs" in capsys.readouterr().err
    found = jaxleak.measure_aperture(
        "obs", aperture="source.reg", background="ring.csv", leakage=False
    )
    with pytest.raises(OutputError, match="is one of the inputs"):
        found.save(output or "link.png", overwrite=True)
    assert contents(folder) == before


def test_an_earlier_result_among_the_events_is_no_input(folder):
    line = "aperture obs --no-leakage --aperture source.reg --out obs/event_l2/a.fits --overwrite"
    assert main(line.split()) == main(line.split()) == 0
    jaxleak.load("obs/event_l2/a.fits").save("obs/event_l2/a.fits", overwrite=True)


@pytest.mark.extended
def test_a_folder_of_psfs_that_a_result_came_from_is_kept(tmp_path):
    def write(provenance):
        with run_folder(tmp_path, True, ["PSF_MMA?.fits"], provenance) as scratch:
            jaxleak.write_psf(scratch / "PSF_MMA1.fits", psf, 1)

    psf = jaxleak.load_psf(1)
    write({})
    jaxleak.read_psf(tmp_path / "PSF_MMA1.fits")
    with pytest.raises(OutputError, match="is one of the inputs"):
        write({"psf": str(tmp_path)})
    write({"psf": "compact"})


@pytest.mark.filterwarnings("ignore:.*hold leakage")
@pytest.mark.extended
def test_a_second_run_removes_only_the_files_that_the_first_recorded(folder):
    jaxleak.measure_spectra("obs", background=(150, 250), leakage=False).save("out")
    second = jaxleak.measure_spectra(EVENTS, leakage=False)
    second.save("fresh")
    shutil.copytree("out", "edited")
    second.save("out", overwrite=True)
    assert sorted(os.listdir("out")) == sorted(os.listdir("fresh"))

    kept = ["copy_du2_pha1.fits", "notes.txt", "source_du2_pha1q.fits"]
    shutil.copy("edited/source_du2_pha1.fits", f"edited/{kept[0]}")
    (folder / "edited" / kept[1]).write_text("mine")
    with fits.open(f"edited/{kept[2]}", memmap=False) as hdus:
        hdus[1].data["RATE"] *= 2
        hdus.writeto(f"edited/{kept[2]}", overwrite=True)
    with pytest.warns(JaxleakWarning, match="copy_du2_pha1.fits and 1 more"):
        second.save("edited", overwrite=True)
    assert sorted(os.listdir("edited")) == sorted(os.listdir("fresh") + kept)


def test_a_simulation_deletes_no_events_but_its_own(folder):
    foreign = folder / EVENTS.replace("det1", "det3")
    fits.PrimaryHDU().writeto(foreign, checksum=True)
    with pytest.warns(JaxleakWarning, match=foreign.name):
        jaxleak.simulate_observation("obs", counts=100, du=1, overwrite=True)
    assert set(folder.glob("obs/*/*")) == {folder / EVENTS, folder / ATTITUDE, foreign}
