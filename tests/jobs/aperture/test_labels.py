"""Any label stays text, and comes back whole from every file and figure."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.cbook import is_math_text

import jaxleak
from jaxleak.io.fits_files import write_fits
from jaxleak.jobs.spectra.ogip import _header
from jaxleak.jobs.spectra.result import _stems
from jaxleak.summary import format_summary

TRICKY = [*"=+-@#'\"\\$_,;&/.{} \t\n\r–″²é星", "nan", "007", "1e3", "NONE", "''", "x" * 66]
ANY = st.lists(st.sampled_from(TRICKY) | st.text(max_size=3), min_size=1, max_size=5).map("".join)
ANY = ANY.filter(lambda text: "\0" not in text)
SHOWN = ANY.filter(lambda text: text and text.isprintable() and text == text.strip())
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def labelled(photons, center):
    observation = photons(np.zeros(2000), 0.5)
    regions = [jaxleak.Region.circle(*center, radius) for radius in (20, 30)]
    found = jaxleak.measure_aperture(observation, aperture=regions, leakage=False)

    def make(label):
        table = found.table | {"region": np.array([label, "other one"])}
        return replace(found, table=table, provenance=found.provenance | {"object": label})

    return make


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("labels")


@seeded
@given(ANY)
@example("ends in a space ")
def test_any_text_comes_back_from_fits_and_json_and_keeps_to_its_line(labelled, scratch, label):
    labelled(label).save(scratch / "a.fits", overwrite=True)
    summary = json.loads(json.dumps(jaxleak.load(scratch / "a.fits").summary()))
    assert summary["rows"][0]["region"] == label
    assert len(format_summary({"rows": summary["rows"]}).splitlines()) == 4
    for name in ("a.csv", "a.ecsv"):
        labelled(label).save(scratch / name, overwrite=True)
        assert len(Table.read(scratch / name, encoding="utf-8")) == 2


@seeded
@given(SHOWN)
@example("#1")
@example("'=1")
@example('=HYPERLINK("a")')
@example("007")
def test_a_label_is_no_formula_number_or_comment_in_a_text_table(labelled, scratch, label):
    for name in ("a.csv", "a.ecsv"):
        labelled(label).save(scratch / name, overwrite=True)
    assert Table.read(scratch / "a.ecsv", encoding="utf-8")["region"][0] == label
    lines = (scratch / "a.csv").read_text("utf-8").splitlines()
    cell = next(csv.reader(lines[1:], quoting=csv.QUOTE_NONNUMERIC))[0]
    assert not cell.startswith(tuple("=+-@"))
    assert re.sub(r"^'(?=[' ]*[-=+@])", "", cell) == label


@seeded
@given(SHOWN)
@example("knot – 10″ x²")
def test_a_label_is_read_whole_from_ds9(scratch, label):
    for left, right in ("{}", '""', "''"):
        if not {left, right} & set(label):
            line = f"circle(10,−20,30″) # text={left}{label}{right} color=red"
            (scratch / "a.reg").write_text(f"icrs\n{line}", "utf-8")
            assert [one.name for one in jaxleak.read_region(scratch / "a.reg").split()] == [label]


@seeded
@given(st.lists(ANY, min_size=1, max_size=4, unique=True))
@example(["A", "a", "a_2", "../a"])
def test_files_get_safe_names_that_differ_and_the_label_in_their_header(scratch, labels):
    stems = _stems(labels)
    assert len(set(stems)) == len(labels)
    assert all(re.fullmatch(r"[a-z][a-z0-9_]{0,60}", stem) for stem in stems)
    hdu = fits.PrimaryHDU(header=_header({"APERTURE": labels[0]}))
    write_fits(scratch / "a.fits", [hdu], overwrite=True)
    stored = fits.getval(scratch / "a.fits", "APERTURE")
    assert stored.encode().decode("unicode_escape") == labels[0]


@settings(seeded, max_examples=10)
@given(SHOWN)
@example("_jet")
@example(r"$\a$ \$")
def test_a_label_is_in_the_legend_as_it_is(labelled, label):
    first = jaxleak.plot_table(labelled(label), "energy").axes[0].get_legend().texts[0].get_text()
    assert not is_math_text(first) and first.replace(r"\$", "$").strip() == label
