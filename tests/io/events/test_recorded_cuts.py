"""The livetime of files that were cut in phase, and records of cuts that make no sense."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxleak import InputError, JaxleakWarning, read_observation
from jaxleak.io.events import intervals


def history(options):
    return {"HISTORY": f"Processed with xpselect with arguments {options}."}


@pytest.mark.parametrize(
    ("invert", "ontime", "livetime", "deadc"),
    [
        (False, 1e4, 9000, 0.9),  # as it was
        (True, 1e4, 9000, 0.9),
        (False, 7500, 6750, 0.9),  # --ltimeupdate
        (True, 7500, 2250, 0.3),  # which scales ONTIME as if the cut were not inverted
        (False, 1e4, 6750, 0.9),  # LIVETIME alone, by hand
    ],
)
def test_a_cut_in_phase_counts_once_in_the_exposure(archive, invert, ontime, livetime, deadc):
    columns = archive.columns(1)
    columns["PHASE"] = np.random.default_rng(0).uniform(0, 1, 2000)
    kept = (abs(columns["PHASE"] - 0.475) < 0.375) != invert
    cards = history({"phasemin": 0.1, "phasemax": 0.85, "phaseinvert": invert})
    cards |= {"ONTIME": ontime, "LIVETIME": livetime, "DEADC": deadc}
    cut = archive.events({name: values[kept] for name, values in columns.items()}, cards=cards)
    (segment,) = read_observation(cut).segments
    assert segment.livetime == pytest.approx(9000)
    assert intervals.length(segment.phases(None)) == pytest.approx(0.25 if invert else 0.75)
    assert intervals.length(segment.phases([(0, 0.5)])) == pytest.approx(0.1 if invert else 0.4)


NAMES = [f"{name}{end}" for name in ("e", "t", "phase") for end in ("min", "max", "invert")]
NAMES += ["ra", "dec", "rad", "innerrad", "regfile", "reginvert", "mc"]
VALUES = st.sampled_from(
    [None, True, 0.0, 0.5, 3.0, -1.0, 95.0, 275.919, -30.361, 2e8, 1e308, np.nan, np.inf, "", "."]
) | st.text("a/'~0,:{}", max_size=5)
SUBSPACE = st.tuples(
    st.sampled_from(["PI", "POS(X,Y)", "sky", 3]),
    st.sampled_from(["TABLE", "9:2", "0:0", "60:90,400:500", "circle(299,299,900)", "box(1,2)", 1])
    | st.text("circle(1,:)-*!", max_size=12),
    st.sampled_from([":GTI", ":REGION", "", 0]),
)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=5), SUBSPACE | st.none())
def test_any_record_gives_an_observation_or_an_input_error(shared_archive, options, subspace):
    cards = history(options) | dict(
        zip(("DSTYP1", "DSVAL1", "DSREF1"), subspace or (), strict=False)
    )
    columns = shared_archive.columns(n=60) | {"PHASE": np.linspace(0, 0.99, 60)}
    path = shared_archive.events(columns, cards=cards, name="any/cut.fits")
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", JaxleakWarning)
        try:
            observation = read_observation(path)
        except InputError as error:
            assert "\n" not in str(error)
        else:
            (segment,) = observation.segments
            assert 0 < segment.livetime < 1.1e4 and len(observation.events(segment)) == 60
