import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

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
