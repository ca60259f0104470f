import gzip

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxleak import (
    Grid,
    JaxleakWarning,
    LimitError,
    Observation,
    SkyGrid,
    bin_events,
    read_observation,
)
from jaxleak.io import limits
from jaxleak.io.events.writing import write_observation

seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def same(maps, expected):
    assert_allclose(maps.stokes[0], expected, atol=1e-9)


@pytest.mark.parametrize("name", ["e.fits", "e.fits.gz", "e.fits.bz2", "Cráb [1] 星/é $x.evt"])
def test_any_name_and_compression(archive, name):
    path = archive.events(name=name)
    same(archive.binned(path), archive.expected(archive.columns(1)))
    same(archive.binned(str(path.parent)), archive.expected(archive.columns(1)))


def test_compression_is_found_from_the_content(archive):
    path = archive.events()
    path.write_bytes(gzip.compress(path.read_bytes()))
    same(archive.binned(), archive.expected(archive.columns(1)))


@seeded
@given(seed=st.integers(0, 999), lower=st.booleans(), at=st.tuples(*[st.integers(-900, 1800)] * 2))
def test_order_of_rows_and_columns_and_reference_pixel_do_not_matter(
    shared_archive, seed, lower, at
):
    columns, rng = shared_archive.columns(seed, 500), np.random.default_rng(seed)
    at, rows = np.array(at) / 2, rng.permutation(500)
    moved = columns | {"X": columns["X"] + at[0] - 299, "Y": columns["Y"] + at[1] - 299}
    mixed = {
        (k.lower() if lower else k): moved[k][rows] for k in rng.permutation(list(moved)).tolist()
    }
    maps = shared_archive.binned(shared_archive.events(mixed, at=at))
    same(maps, shared_archive.expected(columns))
    assert np.all(maps.coverage == 1)


@seeded
@given(
    shape=st.tuples(*[st.integers(1, 40)] * 2),
    chunk=st.integers(1000, 9000),
    shift=st.floats(-20, 20),
)
def test_binning_conserves_the_sums_in_chunks_of_any_size(shared_archive, shape, chunk, shift):
    columns = shared_archive.columns(3, 500)
    ra, dec = shared_archive.center
    sky = SkyGrid(Grid(shape, 800 / min(shape)), ra + shift / 3600, dec)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "CHUNK_BYTES", chunk)
        maps = bin_events(shared_archive.events(columns), sky, band=None)
    assert_allclose(maps.stokes.sum((0, 2, 3)), [500, columns["Q"].sum(), columns["U"].sum()])
    assert maps.spectrum.sum() == maps.bands.sum() == maps.counts.sum() == 500


def test_a_grid_elsewhere_is_reached_through_the_sky(archive):
    sky = SkyGrid(Grid((30, 20), 3.3), archive.center[0] + 0.01, archive.center[1] - 0.005)
    same(bin_events(archive.events(), sky), archive.expected(archive.columns(1), sky=sky))


def test_editing_the_reference_pixel_moves_the_events(archive):
    plain, moved = (
        read_observation(archive.events(name=f"{x}.fits", at=(x, 300.5))) for x in (299, 297)
    )
    shift = moved.events(moved.segments[0]).x - plain.events(plain.segments[0]).x
    assert_allclose(shift, 5.2)


def test_the_centre_is_the_target_or_else_in_the_field(archive):
    assert read_observation(archive.events()).center == archive.center
    for target, center in (((275.92, -30.36), (275.92, -30.36)), ((0, 0), archive.center)):
        cards = {"RA_OBJ": target[0], "DEC_OBJ": target[1]}
        assert read_observation(archive.events(cards=cards)).center == center
    found = read_observation(archive.events(at=(1, 1))).center
    assert_allclose(found, archive.wcs(at=(1, 1)).wcs_pix2world(301, 297, 1), atol=1e-3)


def test_a_wcs_left_under_old_column_numbers_is_found(archive):
    path = archive.events()
    raw = path.read_bytes()
    for key in (b"TCTYP", b"TCRVL", b"TCRPX", b"TCDLT"):
        raw = raw.replace(key + b"7", key + b"1").replace(key + b"8", key + b"2")
    path.write_bytes(raw)
    same(archive.binned(), archive.expected(archive.columns(1)))


@pytest.mark.parametrize("form", ["J", "I", "E", "D"])
def test_two_to_eight_kev_is_channels_50_to_199(archive, form):
    columns = archive.columns(n=4) | {"PI": np.array([49, 50, 199, 200])}
    observation = read_observation(archive.events(columns, formats={"PI": form})).select(
        band=(2, 8)
    )
    events = observation.events(observation.segments[0])
    assert_allclose(events.energy, [2.02, 7.98])
    assert list(events.channel) == [50, 199]
    assert list(events.q) == list(columns["Q"][1:3])


def test_undefined_rows_are_dropped_and_counted(archive):
    columns, spoiled = archive.columns(), archive.columns()
    for row, name in enumerate("XYQU"):
        spoiled[name][row::100] = np.nan
    with pytest.warns(JaxleakWarning, match="dropped 80 of 2,000"):
        maps = archive.binned(archive.events(spoiled))
    same(maps, archive.expected(columns, np.arange(2000) % 100 >= 4))
    assert maps.provenance["segments"][0]["dropped"] == {"undefined": 80, "particles": 0}


@pytest.mark.parametrize("flagged", [True, False, None])
@pytest.mark.parametrize("form", ["16X", "16L"])
@pytest.mark.parametrize("name", ["STATUS", "STATUS2"])
def test_status_bit_7_marks_particles_only_with_the_keyword(archive, flagged, form, name):
    columns = archive.columns() | {name: np.random.default_rng(0).random((2000, 16)) < 0.2}
    path = archive.events(columns, cards={"XPFLGBGD": flagged}, formats={name: form})
    particle = fits.getdata(path)[name][:, 7] & bool(flagged)
    maps = archive.binned(path)
    same(maps, archive.expected(columns, ~particle))
    assert maps.provenance["segments"][0]["dropped"]["particles"] == particle.sum()


@pytest.mark.parametrize("name", ["BG_PROB", "BG_CHAR"])
def test_columns_that_users_add(archive, name):
    added = dict(
        zip(("PHASE", "W_NN", name), np.random.default_rng(0).random((3, 2000)), strict=True)
    )
    observation = read_observation(archive.events(archive.columns() | added))
    events = observation.events(observation.segments[0])
    assert_allclose([events.phase, events.w_nn, events.particle], list(added.values()), atol=1e-7)
    assert observation.segments[0].recon == "nn"
    assert read_observation(archive.root / "obs", recon="mom").segments[0].recon == "mom"


def test_bare_headers_do(archive):
    bare = dict.fromkeys(
        ["TELESCOP", "OBS_ID", "TSTART", "TSTOP", "DATE-OBS", "LIVETIME", "OBJECT"]
    )
    maps = archive.binned(archive.events(du=2, name="a.fits", cards=bare, gti=False))
    same(maps, archive.expected(archive.columns(2)))
    assert maps.du == (2,)
    assert maps.segments[0].livetime == pytest.approx(np.ptp(archive.columns(2)["TIME"]))


def test_det_id_never_names_the_detector(archive, refused):
    assert archive.binned(archive.events(du=3, cards={"DETNAM": None})).du == (3,)
    refused("DETNAM", read_observation, archive.events(name="a.fits", cards={"DETNAM": None}))


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.96])
def test_truncated_files(archive, refused, suffix, share):
    path = archive.events(name="e" + suffix)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    refused("empty|truncated|not a FITS", archive.binned, path)


def test_a_flipped_byte_in_a_gzipped_file(archive, refused):
    raw = bytearray(archive.events(name="e.fits.gz").read_bytes())
    raw[len(raw) // 2] ^= 1
    (archive.root / "e.fits.gz").write_bytes(raw)
    refused("damaged", archive.binned, archive.root / "e.fits.gz")


@pytest.mark.parametrize("key", [b"NAXIS2", b"TFIELDS", b"TFORM3"])
def test_a_header_that_does_not_describe_its_table(archive, refused, key):
    raw = (path := archive.events()).read_bytes()
    at = raw.index(key.ljust(8) + b"=") + 10
    path.write_bytes(raw[:at] + b" " * 70 + raw[at + 70 :])
    refused("damaged", archive.binned, path)


def test_files_of_other_kinds(archive, refused):
    columns = archive.columns()
    raw = {"TIME": columns["TIME"], "MIN_CHIPX": columns["X"]}
    (archive.root / "notes.txt").write_text("notes")
    for text, path in {
        "level-1": archive.events(raw, name="l1/event_l1/ixpe01002401_det1_evt1_v01.fits"),
        "is a level-1": archive.root / "l1",
        "from CHANDRA": archive.events(name="acis.fits", cards={"TELESCOP": "CHANDRA"}),
        "no column U": archive.events({k: columns[k] for k in columns if k != "U"}, name="u.fits"),
        "--intensity": archive.save("image.fits", [fits.PrimaryHDU(np.ones((3, 3)))]),
        "binned PCUBE": archive.events(raw, name="b.fits", cards={"BINALG": "PCUBE"}),
        "not a FITS": archive.root / "notes.txt",
        "does not exist": archive.root / "absent",
        "no event file": archive.attitude(1.0),
    }.items():
        refused(text, read_observation, path)
    fits.delval(path := archive.events(), "TCRPX7", 1)
    refused("WCS", read_observation, path)
    refused("has no events", archive.binned, archive.events(archive.columns(n=0)))


def test_limits_are_checked_from_the_header(archive, refused, monkeypatch):
    path = archive.events()
    observation = read_observation(path)
    monkeypatch.setattr(limits, "MAX_LOADED_EVENTS", 1000)
    refused("in memory", observation.events, observation.segments[0], kind=LimitError)
    path.write_bytes(
        path.read_bytes().replace(b"=" + b"2000".rjust(21), b"=" + b"9000000000".rjust(21))
    )
    refused("past the limit", read_observation, path, kind=LimitError)
    refused("past the limit", SkyGrid, Grid((10**6, 10**6), 1.0), 0, 0, kind=LimitError)


def arrays(**changes):
    rng = np.random.default_rng(0)
    x, y, q, u = rng.normal(0, [[20], [20], [1], [1]], (4, 300))
    return {
        "x": x,
        "y": y,
        "q": q,
        "u": u,
        "energy": 0.04 * rng.integers(50, 200, 300) + 0.02,
    } | changes


@pytest.mark.parametrize(
    ("text", "change"),
    [
        ("shape", {"q": np.zeros(3)}),
        ("NaN", {"x": np.full(300, np.nan)}),
        ("keV", {"energy": np.full(300, 3000.0)}),
        ("'u' is missing", {"u": None}),
        ("'colour'", {"colour": np.zeros(300)}),
    ],
)
def test_arrays_are_checked(refused, text, change):
    refused(text, Observation.from_arrays, {1: arrays(**change)}, center=(10, 20))


def test_written_events_are_standard_and_read_back(archive, fitsverify):
    events = arrays(time=2e8 + np.arange(300.0), phase=np.linspace(0, 0.9, 300))
    options = {"center": archive.center, "object": "Cráb $x$ " * 12, "overwrite": True}
    write_observation(archive.root / "obs", {1: events, 2: events}, rolls=0.3, **options)
    write_observation(archive.root / "obs", {2: events}, rolls=0.5, compress=True, **options)
    files = list(archive.root.glob("obs/*/*"))
    assert len(files) == 2
    for file in files:
        fitsverify(file)
    memory = Observation.from_arrays({2: events}, center=archive.center, roll=0.5)
    maps, direct = archive.binned(), bin_events(memory, archive.sky)
    same(maps, direct.stokes[0])
    assert maps.roll == pytest.approx(direct.roll)
    with fits.open(next(archive.root.glob("obs/event_l2/*"))) as hdus:
        same(
            maps,
            archive.expected(
                {k: hdus[1].data[k] - 1.5 * (k in "XY") for k in ("X", "Y", "PI", "Q", "U")}
            ),
        )
