"""Phases from an ephemeris without PINT, and the cut to eclipse."""

import sys
import warnings
from decimal import Decimal, localcontext

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxleak import InputError, JaxleakWarning, read_observation
from jaxleak.io.events.clocks import to_barycentre
from jaxleak.io.events.ephemeris import Ephemeris
from jaxleak.io.events.par_files import read_par

BARYCENTRED = {"TIMEREF": "SOLARSYSTEM", "TIMESYS": "TDB", "MJDREFI": 57754, "MJDREFF": 0.0008}
SPIN = "641.92822612345678912", "-4.33D-14", "1.5e-26"
EPOCH = "55321.123456789012345"
PAR = f"""PSRJ  J1939+2134
RAJ   19:39:38.56  1  0.00001
C a remark
F0    {SPIN[0]}  1  1e-12
F1    {SPIN[1]}  # per s²
F2    {SPIN[2]}
PEPOCH {EPOCH}
DM 71.02
JUMP -fe L-wide 0.0001 1
GLF0_1 0.0
"""


def decimal_phases(times, zero=EPOCH):
    with localcontext(prec=60):
        f0, f1, f2 = (Decimal(value.replace("D", "e")) for value in SPIN)

        def turns(date):
            t = (date - Decimal(EPOCH)) * 86400
            return f0 * t + f1 * t**2 / 2 + f2 * t**3 / 6

        dates = (57754 + Decimal(0.0008) + Decimal(time) / 86400 for time in times)
        return np.array([float((turns(date) - turns(Decimal(zero))) % 1) for date in dates])


def first(observation):
    return observation.events(observation.segments[0])


def assert_same_phases(found, expected, tolerance=1e-7):
    assert np.abs((found - expected + 0.5) % 1 - 0.5).max() < tolerance


@pytest.fixture(autouse=True)
def without_pint(monkeypatch):
    monkeypatch.setitem(sys.modules, "pint", None)
    monkeypatch.setitem(sys.modules, "pint.toa", None)


@pytest.fixture
def folded(archive):
    observation = read_observation(archive.events(cards=BARYCENTRED))

    def folded(text):
        (archive.root / "a.par").write_text(text, encoding="utf-8")
        return observation.fold(archive.root / "a.par")

    return folded


def test_a_millisecond_pulsar_keeps_its_phase_over_thirteen_years(archive, folded):
    expected = decimal_phases(archive.columns(1)["TIME"])
    observation = folded(PAR)
    assert_same_phases(first(observation).phase, expected)
    assert len(first(observation.select(phase=(0.9, 0.1)))) == np.sum(abs(expected - 0.5) > 0.4)
    assert_same_phases(first(observation.fold(Ephemeris(EPOCH, SPIN))).phase, expected)
    assert observation.provenance()["segments"][0]["ephemeris"]["epoch"] == float(EPOCH)


def test_the_zero_of_phase_is_a_barycentric_tzrmjd(archive, folded):
    times, zero = archive.columns(1)["TIME"], "TZRMJD 60000.25\nTZRFRQ inf\nTZRSITE "
    assert_same_phases(first(folded(f"{PAR}{zero}@")).phase, decimal_phases(times, "60000.25"))
    with pytest.warns(JaxleakWarning, match="phase 0 is at PEPOCH"):
        assert_same_phases(first(folded(f"{PAR}{zero}gbt")).phase, decimal_phases(times))


def test_tcb_is_converted_as_astropy_converts_it(archive, folded):
    from astropy.time import Time

    days = (0.0008 + archive.columns(1)["TIME"] / 86400).astype(np.longdouble)
    tcb = Time(57754 + 2314, (days - 2314).astype(float), format="mjd", scale="tdb").tcb
    seconds = (tcb - Time(60068, format="mjd", scale="tcb")).to_value("s")
    for units in ("UNITS TCB", "EPHVER 5"):
        phase = first(folded(f"F0 29.6\nPEPOCH 60068\n{units}")).phase
        assert_same_phases(phase, 29.6 * seconds, 1e-5)


def test_phoff_is_subtracted_and_a_catalogues_entries_change_nothing(archive, folded):
    expected = decimal_phases(archive.columns(1)["TIME"])
    assert_same_phases(first(folded(f"{PAR}PHOFF 0.3 1")).phase, expected - 0.3)
    entries = "W50 10\nS1400 0.1 2\nDIST_DM 4.9\nSURVEY misc\nTYPE HE\nEDOT 4.5e38\nASSOC SNR:Crab"
    assert_same_phases(first(folded(PAR + entries)).phase, expected)
    with pytest.warns(JaxleakWarning, match="not known timing terms .FO1"):
        assert_same_phases(first(folded(PAR + "FO1 1e-9")).phase, expected)


def test_a_period_does_for_a_frequency(folded):
    by_period = first(folded("P0 0.04\nP1 4e-13\nPEPOCH 60068")).phase
    assert_same_phases(by_period, first(folded("F0 25\nF1 -2.5e-10\nPEPOCH 60068")).phase)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("BINARY ELL1\nPB 0.08", r"BINARY, PB.*jaxleak\[pint\]"),
        ("GLEP_1 59000\nGLF0_1 1e-6", "GLEP_1, GLF0_1"),
        ("WAVE1 0 0.002", "WAVE1"),
        ("JUMP MJD 60000 61000 0.001", "JUMP"),
        ("F3 1e308", "too large"),
        ("F0 30", "twice"),
        ("F3 1,5e-30", "decimal point"),
    ],
)
def test_timing_terms_that_are_not_applied_are_refused(folded, refused, more, message):
    refused(message, folded, PAR + more)


def test_doubts_about_a_fold_are_told(archive, folded, refused):
    with pytest.warns(JaxleakWarning, match="holds from MJD 55000 to 56000"):
        observation = folded(PAR + "START 55000\nFINISH 56000")
    refused("already cut in phase", observation.select(phase=(0, 0.5)).fold, Ephemeris(EPOCH, 30))
    refused("give an MJD", Ephemeris, 2e8, 30)
    with pytest.warns(JaxleakWarning, match="not barycentred"):
        read_observation(archive.events()).fold(Ephemeris(EPOCH, 30))
    with pytest.warns(JaxleakWarning, match="run barycorr, or install PINT"):
        read_observation(archive.events(cards={"SIM_SEED": None})).fold(Ephemeris(EPOCH, 30))


KEYS = "F0 F1 F99 P0 P1 PEPOCH UNITS TZRMJD TZRSITE START FINISH EPHVER C #".split()  # noqa: SIM905
KEYS += ["PHOFF", "TZRFRQ", "PB", "EDOT", "JUMP", "X"]
VALUES = st.sampled_from(["0", "30", "-1", "60000", "1e308", "1d-999", "@", "TCB", "nan", "1/0"])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES | st.text(max_size=8)))
def test_any_par_file_gives_an_ephemeris_or_an_input_error(shared_archive, entries):
    path = shared_archive.root / "any.par"
    lines = [f"{key} {value}" for key, value in ({"F0": 30, "PEPOCH": 6e4} | entries).items()]
    path.write_text("\n".join(lines), encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxleakWarning)
        try:
            assert read_par(path).spin.frequencies[0] > 0
        except InputError as error:
            assert "\n" not in str(error)


def housekeeping(archive, stop=1e4, name="obs/hk/ixpe01002401_all_adc_0110_v01.fits.gz"):
    """An orbit of 5,000 s, whose first 2,000 are in shadow."""
    time = np.arange(-999.5, stop + 1000)
    dark = time % 5000 < 2000
    columns = {"TIME": archive.start + time, "ADSEC2SUN": np.where(dark, -1, 1)}
    columns["ADSEC2ECL"] = -columns["ADSEC2SUN"]
    table = [fits.Column(key, "D", array=values) for key, values in columns.items()]
    return archive.save(name, [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(table, name="HK")])


def test_eclipse_and_sunlight_share_out_the_events_and_the_livetime(archive, refused):
    events = archive.events()
    assert read_observation(events).segments[0].eclipse is None
    refused("all_adc_0110", read_observation(events).select, eclipse=True)
    dark = (archive.columns(1)["TIME"] - archive.start) % 5000 < 2000
    for paths in (
        [events, housekeeping(archive, name="any.fits")],
        housekeeping(archive).parents[1],
    ):
        observation = read_observation(paths)
        assert np.allclose(
            observation.segments[0].eclipse[:2] - archive.start, [[0, 2e3], [5e3, 7e3]]
        )
        for eclipse, livetime in ((True, 3600), (False, 5400)):
            cut = observation.select(eclipse=eclipse)
            assert np.array_equal(first(cut).time, archive.columns(1)["TIME"][dark == eclipse])
            assert cut.segments[0].livetime == pytest.approx(livetime)
            assert cut.provenance()["cuts"] == {"eclipse": eclipse}
    refused("no good time", cut.select, eclipse=True)
    housekeeping(archive, stop=4000)
    with pytest.warns(JaxleakWarning, match="covers 50%"):
        assert read_observation(events).select(eclipse=False).segments[0].livetime == 2700


def test_the_eclipses_of_barycentred_events_move_with_them(archive):
    housekeeping(archive)
    delay = read_observation(archive.events(cards=BARYCENTRED)).segments[0].eclipse[0, 0] - 2e8
    # On 2023-05-04 the Sun is 1.0084 AU away at longitude 44.1°, the target at (275.1°, -7.0°),
    # and the Sun lies 0.009 AU from the barycentre.
    expected = -499.0 * 1.0084 * np.cos(np.radians(275.1 - 43.8)) * np.cos(np.radians(7.0))
    assert delay == pytest.approx(expected, abs=6)
    assert to_barycentre([], archive.center).size == 0
