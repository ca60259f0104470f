import gzip
import warnings

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxleak import InputError
from jaxleak.io.responses.spectra import read_spectrum

EXPECTED = [[2.02, 3.5, 6.02], [1200, 30.5, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "2.02 1200\n3.5 30.5\n6.02 0",
        "# a remark\n6.02, 0\n\n2.02, 1.2e3 # peak\n3.5, 30.5\n,\n",
        '\ufeff"Counts","Energy (keV)"\r\n"1200","2.02"\r\n"30.5","3.5"\r\n"0","6.02"\r\n',
        "Spectrum of 2024\nenergy;counts\n2,02;1200\n3,5;30,5\n6,02;0\n",
        "2,02 1200\n3,5 30,5\n6,02 0",
        "# energy [eV] counts\n2020 1200\n3500 30.5\n6020 0",
        "e_lo\te_hi\trate\terror\n2\t2.04\t1200\t1\n3\t4\t30.5\t1\n6\t6.04\t0\t1",
        "channel,counts\n50,1200\n87,30.5\n150,0",
    ],
)
def test_text_tables(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, "utf-8")
    assert_allclose(read_spectrum(tmp_path / "a.txt"), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("2 3 100\n3 4 50", "3 values for 2"),
        ("energy,flux\n2,1\n3,1", "names no spectrum"),
        ("energy,counts\n2.5,1,200\n3.5,30", "line 2"),
        ("energy;counts\n2,5;1.200\n3,5;30", "line 2.*1.200"),
        ('energy,counts\n2.5,"1,200"\n3.5,30', "line 2.*1,200"),
        ("energy,counts\n2.5,100\n3.5,n/a", "line 3"),
        ("energy,counts\n#DIV/0!,100\n3.5,4", "line 2.*DIV"),
        ("2\t1,200\n3\t96", "1,200"),
        ("2;1.200\n3;96", "1.200"),
        ("100 2.5\n50 3.5", "outside 0 to 15"),
        ("2.5 -1\n3.5 4", "negative"),
        ("2.5 1\n2.5 4", "twice"),
    ],
)
def test_text_that_is_not_clear(tmp_path, refused, text, message):
    (tmp_path / "a.txt").write_text(text)
    refused(message, read_spectrum, tmp_path / "a.txt")


def test_fits_tables(archive, refused):
    def save(columns, **cards):
        made = [fits.Column(name, "D", array=np.array(values)) for name, values in columns.items()]
        return archive.save(
            "a.pha", [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(made, fits.Header(cards))]
        )

    pha = {"CHANNEL": [50, 87, 150], "RATE": EXPECTED[1]}
    assert_allclose(read_spectrum(save(pha, XFLT0001="Stokes:0")), EXPECTED)
    assert_allclose(read_spectrum(save({"counts": EXPECTED[1], "energy": EXPECTED[0]})), EXPECTED)
    refused("Q or U", read_spectrum, save(pha, XFLT0001="Stokes:1"))
    refused("from CHANDRA", read_spectrum, save(pha, TELESCOP="CHANDRA"))
    refused("no spectrum", read_spectrum, archive.events())
    with fits.open(path := save(pha), "append") as hdus:
        hdus.append(fits.BinTableHDU(hdus[1].data[:2], name="SOFT"))
    assert_allclose(read_spectrum(f"{path}[SOFT]"), np.array(EXPECTED)[:, :2])


def test_a_row_of_units_below_the_names(tmp_path):
    (tmp_path / "a.csv").write_text("energy,rate\n[eV],s-1\n2500,3\n3500,4")
    assert_allclose(read_spectrum(tmp_path / "a.csv"), [[2.5, 3.5], [3, 4]])


def test_counts_outside_the_band_may_be_anything(tmp_path, refused):
    path = tmp_path / "a.txt.gz"
    text = "energy,counts\n0,nan\n1,-40\n2.5,3\n3.5,4\n9,#N/A\n20,1"
    path.write_bytes(gzip.compress(text.encode()))
    assert_allclose(read_spectrum(path, (2, 8)), [[2.5, 3.5], [3, 4]])
    refused("line 6", read_spectrum, path, (2, 10))


def test_the_noise_of_a_subtracted_background_adds_no_hard_tail(tmp_path):
    energy = np.arange(2.02, 8, 0.04)
    net = np.random.default_rng(0).poisson(20 + 4000 * energy**-5) - 20
    np.savetxt(tmp_path / "a.txt", np.column_stack([energy, net]))
    counts = read_spectrum(tmp_path / "a.txt", (2, 8))[1]
    assert net.min() < 0 <= counts.min() and counts.sum() == pytest.approx(net.sum())
    assert counts @ energy == pytest.approx(net @ energy, rel=0.005)
    assert np.maximum(net, 0) @ energy > 1.1 * net @ energy


CELL = st.sampled_from(
    ["2", "3.5", "4,5", "0", "-1", "1e999", "1e308", "nan", "1.200", "", '"', "#N/A", "٣", "#"]
    + ["energy", "counts", "channel", "e_lo", "e_hi", "rate", "E (eV)"]
) | st.text(max_size=3)
TABLE = st.builds(
    lambda mark, heading, rows: "\n".join(mark.join(row) for row in [heading, *rows]),
    st.sampled_from([",", ";", "\t", " ", "|", ", "]),
    st.sampled_from([[], ["energy", "counts"], ["e_lo", "e_hi", "rate"], ["#PI", "N"]]),
    st.lists(st.lists(CELL, min_size=2, max_size=3), max_size=4),
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(TABLE.map(str.encode) | st.binary(max_size=20))
def test_any_text_gives_a_spectrum_or_an_input_error(shared_archive, text):
    (path := shared_archive.root / "any.csv").write_bytes(text)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            energy, counts = read_spectrum(path)
        except InputError as error:
            assert "\n" not in str(error)
        else:
            assert np.all(np.diff(energy) > 0) and counts.min() >= 0 < counts.sum() < np.inf


@pytest.mark.parametrize("unit", [" ", "1", "1 ", "1,1 ", "(", "_", '"', "\t"])
@pytest.mark.parametrize("size", [450, 200_000])
def test_a_long_line_is_no_trouble(tmp_path, refused, unit, size):
    (tmp_path / "a.txt").write_text(f"#{unit * size}x\n2{unit * size}x, ,")
    refused("a.txt", read_spectrum, tmp_path / "a.txt")
