"""Orbits, glitches and barycentring through PINT, against their formulae and a flight pulsar."""

import socket
import warnings

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord, solar_system_ephemeris
from astropy.time import Time
from astropy.utils import iers

from jaxleak import Ephemeris, JaxleakWarning, Region, read_observation
from jaxleak.io.events import par_files, pint_phases

pytest.importorskip("pint.toa")

CLOCK = {"MJDREFI": 57754, "MJDREFF": 0.0}
BARYCENTRED = CLOCK | {"TIMEREF": "SOLARSYSTEM", "TIMESYS": "TDB"}
SPIN = "F0 401\nF1 -1e-13\nPEPOCH 60068\n"
ORBIT = "BINARY ELL1\nPB 0.03\nA1 0.06 2e-5\nTASC 60067.99\n"


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def connect(*args):
        pytest.fail("the network was used")

    monkeypatch.setattr(socket, "getaddrinfo", connect)


@pytest.fixture
def phases(archive):
    def phases(text, cards=BARYCENTRED):
        (archive.root / "a.par").write_text(text if isinstance(text, str) else "")
        given = archive.root / "a.par" if isinstance(text, str) else text
        observation = read_observation(archive.events(cards=cards)).fold(given)
        return observation.events(observation.segments[0]).phase

    return phases


@pytest.fixture
def seconds(archive):
    """The events' times since the epoch."""
    return archive.columns(1)["TIME"] - (60068 - 57754) * 86400


def spin(t):
    return 401 * t - 1e-13 * t**2 / 2


def emitted(t):
    """The time at the pulsar, in a circular orbit."""
    own = t
    for _ in range(5):
        own = t - 0.06 * np.sin(2 * np.pi * (own / 86400 + 0.01) / 0.03)
    return own


def error(found, expected):
    return np.abs((found - expected + 0.5) % 1 - 0.5).max()


def test_an_orbit_of_43_minutes(phases, seconds):
    assert error(phases(SPIN + ORBIT), spin(emitted(seconds))) < 1e-5
    zero = "TZRMJD 60068.26\nTZRSITE @\nPHOFF 0.3\nW50 3"
    expected = spin(emitted(seconds)) - spin(emitted(0.26 * 86400)) - 0.3
    assert error(phases(SPIN + ORBIT + zero), expected) < 1e-5


def test_a_glitch_and_a_jump_among_the_events(phases, seconds):
    since = seconds - 0.85 * 86400
    assert since.min() < 0 < since.max()
    glitch = "GLEP_1 60068.85\nGLPH_1 0.4\nGLF0_1 1e-4\nGLF0D_1 2e-4\nGLTD_1 0.02"
    step = 0.4 + 1e-4 * since + 2e-4 * 1728 * (1 - np.exp(-since / 1728))
    assert error(phases(SPIN + glitch), spin(seconds) + step * (since > 0)) < 1e-5
    jump = phases(SPIN + "JUMP MJD 60068.85 60070 0.001\nJUMP -fe L-wide 0.0007")
    assert error(jump, spin(seconds) + 0.401 * (since > 0)) < 1e-5


def test_tcb_means_the_same_with_an_orbit_as_without(phases):
    text = "F0 29.6\nF1 -3.7e-10\nPEPOCH 60000\nTZRMJD 60010.1\nTZRSITE @\nEPHVER 5\n"
    assert error(phases(text + ORBIT.replace("0.06", "1e-9")), phases(text)) < 1e-4


def at_barycentre(date, place, position):
    """Seconds from the epoch, by astropy. It leaves out the Sun's Shapiro delay."""
    with iers.conf.set_temp("auto_download", False):
        date = Time(date, location=place)
        arrival = date.tdb + date.light_travel_time(SkyCoord(*position, unit="deg"))
    return (arrival - Time(60068, format="mjd", scale="tdb")).to_value("s")


@pytest.mark.parametrize("with_de430", [True, False])
def test_flight_times_are_moved_to_the_barycentre(archive, phases, monkeypatch, with_de430):
    if not with_de430:
        monkeypatch.setattr(pint_phases, "ixpeobssim_folder", lambda: None)
    cards, centre = CLOCK | {"SIM_SEED": None}, EarthLocation(0, 0, 0, unit="m")
    date = Time(57754, format="mjd", scale="tt") + archive.columns(1)["TIME"] * units.s
    expected = 0.25 + 0.4 * at_barycentre(date, centre, archive.center)
    assert error(phases(Ephemeris(60068, 0.4, 0.25), cards), expected) < 0.4 * 1e-4
    with pytest.warns(JaxleakWarning, match="smears the pulse by up to 0.7 turns"):
        found = phases("F0 30\nPEPOCH 60068\nRAJ 18:24:00\nDECJ -30:20:00", cards)
    assert error(found, 30 * at_barycentre(date, centre, (276, -30 - 1 / 3))) < 30 * 1e-4
    assert solar_system_ephemeris.get() == "builtin"


def test_phase_zero_is_an_arrival_at_a_radio_telescope(archive, phases, seconds):
    found = phases("F0 30\nPEPOCH 60068\nDM 50\nTZRMJD 59000.3\nTZRSITE gbt\nTZRFRQ 1400")
    green_bank = EarthLocation(882589.3, -4924872.4, 3943729.4, unit="m")
    arrival = at_barycentre(Time(59000, 0.3, format="mjd"), green_bank, archive.center)
    assert error(found, 30 * (seconds - arrival + 50 / 2.41e-4 / 1400**2)) < 30 * 1e-4


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("PB 2\nA1 40\nTASC 60000", "PINT cannot apply"),
        ("BINARY BT\nPB 2", "PINT cannot apply"),
        (ORBIT + "T90 60000", "give TASC"),
        (ORBIT + "BPJEP_1 60000", "does not apply the timing terms BPJEP_1"),
        (ORBIT + "ECC 0.01\nOM 30", "ECC, OM"),
        (ORBIT + "TZRMJD 60000\nTZRSITE nowhere", "PINT cannot apply"),
    ],
)
def test_a_model_that_pint_does_not_apply_is_refused(phases, refused, more, message):
    refused(message, phases, SPIN + more)


def test_every_parameter_of_pint_is_known():
    from pint.models.timing_model import AllComponents

    kinds = par_files._SPIN, par_files._TIMING, par_files._PATH, par_files._UNTIMED
    with warnings.catch_warnings(action="ignore"):
        components = AllComponents().components.values()
    unknown = {
        name.upper()
        for component in components
        for name, own in component.aliases_map.items()
        if type(getattr(component, own)).__name__ != "funcParameter"
        and not any(kind.fullmatch(name.upper()) for kind in kinds)
    }
    assert not unknown, sorted(unknown)


def test_the_pulse_of_cen_x3_shows_in_the_flight_files(reference, tmp_path):
    spin = "F0 0.208482\nPEPOCH 59609\n"
    orbit = "BINARY ELL1\nPB 2.0869953\nA1 39.653\nTASC 55072.59385\n"
    source = Region.circle(170.29958, -60.62562, 60)
    observation = read_observation(reference / "flight/cen-x3").select(band=(2, 8), region=source)
    powers = []
    for text in spin, spin + orbit:
        (tmp_path / "a.par").write_text(text)
        folded = observation.fold(tmp_path / "a.par")
        phase = np.concatenate([folded.events(segment).phase for segment in folded.segments])
        powers.append(2 * abs(np.exp(2j * np.pi * phase).sum()) ** 2 / len(phase))
    assert powers[0] < 50 and powers[1] > 450
