import json
import math
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from astropy.io import fits

import jaxleak
from jaxleak.cli import main, parsing
from jaxleak.cli.interrupts import reliable_interrupts
from jaxleak.io.images.sky_image import write_image
from jaxleak.model.params import effective_area
from jaxleak.summary import format_summary

# A test runner in the background passes on an ignored SIGINT, which a terminal does not.
SCRIPT = """
import signal, sys, jaxleak.cli.main
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(jaxleak.cli.main.main())
"""


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """A folder with an observation, and with files that are wrong in one way each."""
    root = tmp_path_factory.mktemp("inputs")
    words = "--counts 2e4 --q 0.5 --du 1 2 --roll 30 --seed 1 --pulsed-fraction 0.5 --quiet"
    assert main.main(["simulate", *words.split(), "--object", r"$\é", f"--out={root}/obs"]) == 0
    good = root / "obs/event_l2/ixpe09000001_det1_evt2_v01.fits"
    (root / "events.fits").write_bytes(good.read_bytes())
    (root / "cut.fits").write_bytes(good.read_bytes()[:100_000])
    (root / "empty.fits").touch()
    (root / "nowhere.reg").write_text('fk5\ncircle(10,10,30")\n')
    with fits.open(good) as hdus:
        for hdu in hdus:
            hdu.header["TELESCOP"] = "CHANDRA"
        hdus.writeto(root / "chandra.fits")
    sky = jaxleak.SkyGrid(jaxleak.Grid((9, 9), 3.0), 10.0, 10.0)
    write_image(root / "far.fits", np.ones((9, 9)), sky)
    fits.writeto(root / "nan.fits", np.full((9, 9), np.nan), fits.Header({"PIXANG": 3.0}))
    return root


@pytest.fixture
def run(inputs, tmp_path, monkeypatch, capsys):
    """Run a command line among the inputs. OUT stands for a fresh folder."""
    monkeypatch.chdir(inputs)

    def command(line):
        capsys.readouterr()
        status = main.main([word.replace("OUT", str(tmp_path)) for word in line.split()])
        return status, *capsys.readouterr()

    return command


def test_correct_writes_a_product_a_figure_and_pmaps(run, tmp_path):
    status, out, err = run("correct obs --out OUT/a.fits --figure OUT/a.png --pmap OUT/pmap --json")
    summary = json.loads(out)
    assert status == 0
    assert err.splitlines()[:2] == ["Finding the source ...", "Binning events ..."]
    keys = {"du", "counts", "ra", "dec", "chi2_i", "chi2_qu", "chi2_qu_uncorrected"}
    assert [keys <= set(row) for row in summary["detectors"]] == [True, True]
    assert abs(summary["q"] - 0.5) < 3.5 * summary["q_err"]
    assert jaxleak.load(tmp_path / "a.fits").q == summary["q"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert [fits.getval(path, "BINALG") for path in summary["pmap"]] == ["PMAP", "PMAP"]


def test_cuts_and_rolls_reach_the_job(run):
    line = "compare events.fits --psf compact --roll 1=281 --json --quiet"
    (whole,), (half,) = (json.loads(run(line + cut)[1])["rows"] for cut in ("", " --phase .75 .25"))
    assert {"psf", "du", "chi2_i", "chi2_qu", "cash"} <= set(whole)
    assert whole["roll"] == pytest.approx(281)
    assert half["counts"] / whole["counts"] == pytest.approx(0.5 + 0.5 / math.pi, abs=0.015)


def test_predict_runs_without_arguments_and_says_what_it_assumed(run, tmp_path):
    status, out, err = run("predict --out OUT/a.fits --quiet")
    assert (status, len(err.splitlines())) == (0, 1)
    assert err.startswith("jaxleak: warning: no roll")
    assert "max_spurious_pd" in out
    assert jaxleak.load(tmp_path / "a.fits").du == (1, 2, 3)


def test_predict_reweights_an_event_list_by_its_effective_area(run, tmp_path):
    def write(name, extension, cards=(), **columns):
        table = [fits.Column(key, "E", array=values) for key, values in columns.items()]
        hdu = fits.BinTableHDU.from_columns(table, name=extension)
        hdu.header.update(cards)
        hdu.writeto(tmp_path / name)

    cards = {"TCTYP1": "RA---TAN", "TCTYP2": "DEC--TAN", "TCDLT1": -1 / 3600, "TCDLT2": 1 / 3600}
    cards |= {f"{key}{axis}": 100.0 / axis for key in ("TCRVL", "TCRPX") for axis in (1, 2)}
    write("evt2.fits", "EVENTS", cards, x=[70, 130], y=[50, 50], energy=[3e3, 6e3])
    write("a.arf", "SPECRESP", ENERG_LO=[2.5, 5.5], ENERG_HI=[3.5, 6.5], SPECRESP=[400, 200])
    line = "predict OUT/evt2.fits --du 1 --psf symmetric --out OUT/a.fits --overwrite"
    shifts = []
    for more in ("", " --arf OUT/a.arf"):
        assert run(line + more)[0] == 0
        found = jaxleak.load(tmp_path / "a.fits")
        counts = found.stokes[0, 0].sum(0)
        shifts.append(np.average(found.sky.grid.x, weights=counts))
    east, west = effective_area([3, 6]) / [400, 200]
    # Less than in full, as the map cuts off more of the wings on the outer side.
    assert shifts[1] - shifts[0] == pytest.approx(30 * (west - east) / (west + east), rel=0.15)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("correct obs", "--out"),
        ("correct missing --out OUT/a.fits", "missing"),
        ("correct cut.fits --out OUT/a.fits", "cut.fits"),
        ("correct empty.fits --out OUT/a.fits", "empty"),
        ("correct chandra.fits --out OUT/a.fits", "CHANDRA"),
        ("correct far.fits --intensity obs --out OUT/a.fits", "far.fits"),
        ("correct obs --intensity events.fits --out OUT/a.fits", "events.fits"),
        ("correct obs --band 9 11 --out OUT/a.fits", "no events"),
        ("correct obs --band 8 2 --out OUT/a.fits", "band"),
        ("correct obs --region nowhere.reg --out OUT/a.fits", "region"),
        ("correct obs --intensity far.fits --out OUT/a.fits", "misses"),
        ("correct obs --psf nan.fits --out OUT/a.fits", "NaN"),
        ("correct obs --weights heavy --out OUT/a.fits", "weights"),
        ("correct obs --size 1e5 --out OUT/a.fits", "limits"),
        ("correct obs --roll north --out OUT/a.fits", "--roll"),
        ("correct obs --out far.fits", "exists"),
        ("correct obs --out far.fits/a.fits", "not a folder"),
        ("correct obs --out OUT/a.fits --figure OUT/a.doc", ".png"),
        ("correct obs --out OUT/a.fits --pmap obs", "exists"),
        ("predict far.fits --out far.fits --overwrite", "one of the inputs"),
        ("predict --arf far.fits --out OUT/a.fits", "--arf reweights"),
        ("predict far.fits --arf far.fits --out OUT/a.fits", "drop --arf"),
        ("predict obs --out OUT/a.fits", "obs"),
        ("predict --q 2 --out OUT/a.fits", "exceeds 1"),
        ("compare obs --psf compact --psf typo", "typo"),
        ("simulate --psf typo --out OUT/new", "typo"),
        ("simulate --obs-id a/b --out OUT/new", "a/b"),
        ("simulate --out obs", "exists"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(run, inputs, tmp_path, line, cause):
    before = {file: file.stat().st_mtime_ns for file in inputs.rglob("*")}
    status, out, err = run(line)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert err.startswith("jaxleak: error: ")
    assert cause in err
    assert not list(tmp_path.iterdir())
    assert all(file.stat().st_mtime_ns == old for file, old in before.items() if file.is_file())


def test_python_raises_the_text_of_the_command(run):
    _, _, err = run("correct empty.fits --out OUT/a.fits")
    with pytest.raises(jaxleak.InputError) as caught:
        jaxleak.correct_leakage("empty.fits")
    assert err == f"jaxleak: error: {caught.value}\n"


def test_strict_gives_a_warning_a_status_of_its_own(run, tmp_path):
    assert run("predict --out OUT/a.fits --strict")[0] == 3
    assert jaxleak.load(tmp_path / "a.fits").du == (1, 2, 3)
    assert run("predict --roll 0 --out OUT/b.fits --strict")[0] == 0


def test_strict_gives_a_fit_that_did_not_converge_the_same_status(run, monkeypatch):
    monkeypatch.setattr("jaxleak.jobs.selfcheck.command.run", lambda _: {"converged": np.False_})
    assert [run("selfcheck" + flag)[0] for flag in ("", " --strict")] == [0, 3]


@pytest.mark.parametrize("broken", ["__init__", "savefig"])
def test_a_figure_that_fails_does_not_lose_the_product(run, tmp_path, monkeypatch, broken):
    monkeypatch.setattr(f"matplotlib.figure.Figure.{broken}", lambda *_, **__: 1 / 0)
    status, out, _ = run("predict --roll 0 --out OUT/a.fits --figure OUT/a.png --json")
    summary = json.loads(out)
    assert status == 0 and "figure" not in summary
    assert "a.png could not be drawn" in summary["warnings"][0]
    assert [file.name for file in tmp_path.iterdir()] == ["a.fits"]


@pytest.mark.parametrize("expected", [130, 143])
def test_an_interrupt_while_writing_leaves_the_old_output(run, tmp_path, monkeypatch, expected):
    def interrupt(*_, **__):
        if expected == 143:
            signal.raise_signal(signal.SIGTERM)
        raise KeyboardInterrupt

    (tmp_path / "a.fits").write_text("old")
    monkeypatch.setattr(os, "replace", interrupt)
    status, _, err = run("predict --roll 0 --out OUT/a.fits --overwrite --quiet")
    assert (status, len(err.splitlines())) == (expected, 1)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_interrupt_that_python_discards_comes_back(tmp_path, monkeypatch):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    (tmp_path / "interrupting.py").write_text("import signal\nsignal.raise_signal(2)\nWHOLE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    old = signal.signal(signal.SIGINT, signal.default_int_handler)
    for action in (Doomed, lambda: __import__("interrupting")):
        with pytest.raises(KeyboardInterrupt), reliable_interrupts():
            action()
            for _ in range(3000):
                time.sleep(0.01)
    signal.signal(signal.SIGINT, old)
    assert sys.modules.pop("interrupting").WHOLE


@pytest.mark.slow
def test_ctrl_c_during_a_fit(inputs, tmp_path):
    words = ["correct", inputs / "events.fits", "--fit-roll", "--out", tmp_path / "a.fits"]
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT, *words],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": ""},
    ) as process:
        assert any(line.startswith("Fitting") for line in process.stderr)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130
    assert rest == "jaxleak: interrupted; existing outputs are whole\n"
    assert not list(tmp_path.iterdir())


def test_help_imports_no_science():
    code = "import sys, jaxleak.cli.main as m; m.build_parser(); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"jax", "astropy", "matplotlib"} & set(done.stdout.split())


@pytest.mark.parametrize("name", ["predict", "correct", "compare", "simulate"])
def test_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main.main([name, "--help"])
    assert "--json" in capsys.readouterr().out


def test_rolls_are_degrees_at_the_command_line():
    assert parsing.parse_roll(["90"]) == pytest.approx(math.pi / 2)
    assert parsing.parse_roll(["3=180,1=90"]) == pytest.approx({3: math.pi, 1: math.pi / 2})
    assert parsing.parse_roll(["0", "90", "180"]) == pytest.approx(
        {1: 0, 2: math.pi / 2, 3: math.pi}
    )


def test_a_summary_rounds_values_to_their_errors():
    text = format_summary({"q": 0.123456, "q_err": 0.0123, "rows": [{"du": 1, "x": math.nan}]})
    assert text.split() == ["q", "0.123", "+-", "0.012", "rows:", "du", "1"]
