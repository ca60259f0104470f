"""Event files that other tools have edited, and whose headers no longer say all."""

import os
import shutil
from contextlib import nullcontext

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import JaxleakWarning, bin_events, read_observation, simulate_observation
from jaxleak.io import limits
from jaxleak.io.events.clocks import to_barycentre

NAME = "obs/event_l2/ixpe01002401_det1_evt2_v01{}.fits"


def rows(columns, keep):
    return {name: values[keep] for name, values in columns.items()}


def radius(columns):
    return 2.6 * np.hypot(columns["X"] - 299, columns["Y"] - 299)


def xpselect(**options):
    return {"HISTORY": f"Processed with xpselect with arguments {options}."}


def only(observation):
    (segment,) = observation.segments
    return segment


def exposed(archive, observation, *wests):
    places = archive.sky.to_sky(np.array(wests), 0.0)
    return (observation.exposure(observation.segments[0], *places) > 0).tolist()


def counts(observation):
    return [len(observation.events(segment)) for segment in observation.segments]


def later(archive, seed, delay):
    columns = archive.columns(seed)
    return columns | {"TIME": columns["TIME"] + delay}


def stacked(*parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@pytest.mark.parametrize("says_so", [False, True])
@pytest.mark.parametrize("gti_moved", [False, True])
@pytest.mark.parametrize("delay", [480, -350, "true"])
@pytest.mark.parametrize("pause", [0, 4e5])
def test_barycentred_segments_keep_their_rolls(archive, says_so, gti_moved, delay, pause):
    spans = np.array([[0, 1e4], [1e4 + pause, 2e4 + pause]])
    for n, span in enumerate(spans, 1):
        archive.attitude(n / 10, obs_id=f"0100240{n}", span=tuple(span))

    def move(times):
        return to_barycentre(times, archive.center) if delay == "true" else times + delay

    columns = stacked(archive.columns(1), later(archive, 2, spans[1, 0]))
    columns["TIME"] = move(columns["TIME"])
    cards = {"LIVETIME": 18e3, "TSTOP": archive.start + spans.max()}
    cards |= {"TIMEREF": "SOLARSYSTEM"} if says_so else {}
    gti = move(archive.start + spans) - archive.start if gti_moved else spans
    observation = read_observation(archive.events(columns, obs_id="01002499", cards=cards, gti=gti))
    assert [segment.roll for segment in observation.segments] == [0.1, 0.2]
    assert_allclose(counts(observation), 2000, atol=0 if pause else 3)
    assert_allclose([segment.livetime for segment in observation.segments], 9000, rtol=2e-3)


@pytest.mark.parametrize("home", ["obs/hk", "01002402/hk", None])
@pytest.mark.parametrize("gti_merged", [False, True])
def test_rows_appended_under_the_first_header(archive, home, gti_merged):
    columns = stacked(archive.columns(1), later(archive, 2, 5e5))
    path = archive.events(columns, gti=[[0, 1e4], [5e5, 5.1e5]][: 1 + gti_merged])
    archive.attitude(0.1)
    if home:
        name = f"{home}/ixpe01002402_det1_att_v01.fits"
        archive.attitude(0.2, obs_id="01002402", span=(5e5, 5.1e5), name=name)
    expected = ["outside its good time"] * (not gti_merged) + ["covers 2,000"] * (not home)
    with pytest.warns(JaxleakWarning) if expected else nullcontext() as said:
        observation = read_observation(path)
    assert all(text in str(w.message) for text, w in zip(expected, said or [], strict=True))
    assert [segment.roll for segment in observation.segments] == [0.1, 0.2 if home else None]
    assert counts(observation) == [2000, 2000]
    assert_allclose([segment.livetime for segment in observation.segments], 9000, rtol=0.01)


def test_rows_of_another_observation_under_a_header_that_spans_both(archive):
    columns, gti = stacked(archive.columns(1), later(archive, 2, 5e6)), [[0, 1e4], [5e6, 5.01e6]]
    cards = {"TSTOP": archive.start + 5.01e6, "LIVETIME": 18e3, "PADYN": 0.1}
    path = archive.events(columns, gti=gti, cards=cards)
    with pytest.warns(JaxleakWarning, match="pause of 58 days"):
        read_observation(path)
    archive.attitude(0.1)
    for roll, obs_id, span in ((0.2, "02005501", gti[1]), (0.3, "02005601", (9e6, 1e7))):
        archive.attitude(roll, obs_id=obs_id, span=span, name=f"{obs_id}/hk/a_att.fits")
    segments = read_observation(path).segments
    assert [(s.roll, s.livetime) for s in segments] == [(0.1, 9000), (0.2, 9000)]


def test_detectors_that_were_merged_are_told_from_parts_that_were(archive):
    columns = archive.columns(1)
    with pytest.warns(JaxleakWarning, match="several detectors were merged"):
        read_observation(archive.events(stacked(*map(archive.columns, (1, 2, 3)))))
    for first in (radius(columns) < 30, columns["PI"] < 100):
        path = archive.events(stacked(rows(columns, first), rows(columns, ~first)))
        assert counts(read_observation(path)) == [2000]


@pytest.mark.parametrize("how", ["gti", "recorded", "neither"])
def test_a_folder_of_files_that_were_split_in_time(archive, how):
    columns = archive.columns(1)
    for start, stop in ((0, 4000), (4000, 10_000)):
        ends = archive.start + np.array([start, stop])
        archive.events(
            rows(columns, np.digitize(columns["TIME"], ends) == 1),
            name=NAME.format(f"_{start}"),
            cards=xpselect(tmin=ends[0].item(), tmax=ends[1].item()) if how == "recorded" else None,
            gti=[[start, stop]] if how == "gti" else True,
        )
        fits.setval(archive.root / NAME.format(f"_{start}"), "ONTIME", value=1e4, ext=1)
    with pytest.warns(JaxleakWarning, match="no events in") if how == "neither" else nullcontext():
        observation = read_observation(archive.root / "obs")
    assert_allclose([segment.livetime for segment in observation.segments], [3600, 5400], 0.01)
    assert_allclose(
        bin_events(observation, archive.sky).stokes.sum(0), archive.expected(columns), atol=1e-9
    )


def test_the_livetime_of_an_exposure_with_gaps(archive):
    columns, gti = archive.columns(1), np.array([[0, 3000], [5000, 1e4]])
    columns = rows(columns, abs(columns["TIME"] - archive.start - 4000) > 1000)
    without_gti = archive.events(columns, cards={"LIVETIME": 7200}, gti=False)
    assert only(read_observation(without_gti)).livetime == pytest.approx(7200)
    # This is what xpselect writes with --ltimeupdate: the gap counts in ONTIME.
    cards = xpselect(tmax=archive.start + 6000) | {"ONTIME": 6000, "LIVETIME": 3600}
    early = rows(columns, columns["TIME"] < archive.start + 6000)
    path = archive.events(early, cards=cards, gti=gti)
    assert only(read_observation(path)).livetime == pytest.approx(3600)


def test_late_events_of_du2_under_an_early_header(archive):
    path = archive.events(later(archive, 2, 7e7), du=2, gti=[[7e7, 7.001e7]])
    with pytest.warns(JaxleakWarning, match="DU2 changed"):
        read_observation(path)


def test_each_appended_extension_is_read_unless_one_is_named(archive, refused):
    cards = {"TSTART": archive.start + 5e5, "TSTOP": archive.start + 5.1e5, "PADYN": 0.2}
    second = archive.events(later(archive, 2, 5e5), name="b.fits", cards=cards, gti=[[5e5, 5.1e5]])
    path = archive.events(cards={"PADYN": 0.1})
    with fits.open(path, "append") as hdus, fits.open(second) as more:
        hdus.extend([hdu.copy() for hdu in more[1:]])
    observation = read_observation(path)
    assert [(s.roll, s.livetime) for s in observation.segments] == [(0.1, 9000), (0.2, 9000)]
    assert only(read_observation(f"{path}[3]")).roll == 0.2
    refused("holds no events", read_observation, f"{path}[GTI]")


def test_events_that_a_merge_took_twice_count_once(archive):
    columns = archive.columns(1)
    path = archive.events(stacked(columns, rows(columns, radius(columns) < 30)))
    with pytest.warns(JaxleakWarning, match="repeat others"):
        assert_allclose(archive.binned(path).stokes[0], archive.expected(columns), atol=1e-9)


def test_the_livetime_follows_the_events(archive):
    columns = archive.columns(1)
    early = rows(columns, columns["TIME"] < archive.start + 4000)
    with pytest.warns(JaxleakWarning, match="no events in 60% of its good time"):
        assert only(read_observation(archive.events(early))).livetime == pytest.approx(3600, 0.01)
    cut = xpselect(tmin=None, tmax=archive.start + 4000, mc=True)
    for cards, gti in (
        (cut, True),
        (cut | {"ONTIME": 4000, "LIVETIME": 3600, "TSTOP": archive.start + 4000}, True),
        ({"ONTIME": 1e4}, [[0, 4000]]),
        ({"DEADC": 0.9}, [[0, 4000]]),
    ):
        path = archive.events(early, cards=cards, gti=gti)
        assert only(read_observation(path)).livetime == pytest.approx(3600)


def test_a_roll_in_the_header_is_held_against_the_attitude_file(archive):
    archive.attitude(0.5)
    with pytest.warns(JaxleakWarning, match="header .* gives a roll of 57.3"):
        assert only(read_observation(archive.events(cards={"PADYN": 1.0}))).roll == 0.5


@pytest.mark.parametrize("recorded", [True, False])
def test_source_and_background_files_are_one_exposure(archive, recorded):
    columns = archive.columns(1)
    r = radius(columns)
    for name, inner, outer in (("_src", 0, 30), ("_bkg", 48, 90)):
        cut = xpselect(ra=275.919, dec=-30.361, rad=outer / 60, innerrad=inner / 60 or None)
        part = rows(columns, (r >= inner) & (r < outer))
        archive.events(part, name=NAME.format(name), cards=cut if recorded else None)
    observation = read_observation(archive.root / "obs")
    keep = (r < 30) | ((r >= 48) & (r < 90))
    assert only(observation).livetime == 9000
    assert_allclose(archive.binned().stokes[0], archive.expected(columns, keep), atol=1e-9)
    assert sum(counts(observation.share(n, 3))[0] for n in range(3)) == keep.sum()
    if recorded:
        assert exposed(archive, observation, 10, 40, 60, 100) == [True, False, True, False]


def test_a_source_file_that_was_taken_further_than_its_background(archive):
    columns = archive.columns(1)
    r = radius(columns)
    source = rows(columns, (r < 30) & (columns["PI"] >= 75))
    source |= {"TIME": source["TIME"] + 400, "PHASE": source["W_MOM"]}
    gti, cards = np.array([[0, 4000], [4001, 1e4]]), xpselect(emin=3.0) | {"TIMESYS": "TDB"}
    archive.events(source, name=NAME.format("_src"), cards=cards, gti=gti + 400)
    archive.events(rows(columns, r > 48), name=NAME.format("_bkg"), gti=gti)
    maps, keep = archive.binned(), ((r < 30) | (r > 48)) & (columns["PI"] >= 75)
    assert maps.band == (3, 8) and len(maps.du) == 1
    assert_allclose(maps.stokes[0], archive.expected(columns, keep), atol=1e-9)


def test_files_of_neighbouring_bands_are_one_exposure(archive):
    columns, files = archive.columns(1), []
    for low, high in ((2.0, 4.0), (4.0, 8.0)):
        part = rows(columns, (columns["PI"] >= low * 25) & (columns["PI"] < high * 25))
        files.append(archive.events(part, name=f"{low}.fits", cards=xpselect(emin=low, emax=high)))
    observation = read_observation(files)
    assert observation.cuts.band == (2, 8) and only(observation).livetime == 9000
    assert_allclose(archive.binned(files).stokes[0], archive.expected(columns), atol=1e-9)


def test_a_cut_in_energy_is_found_without_a_record(archive):
    columns = archive.columns(1)
    path = archive.events(rows(columns, (columns["PI"] >= 75) & (columns["PI"] < 150)))
    assert archive.binned(path).band == (3, 6)
    assert archive.binned(archive.events()).band == (2, 8)


def test_a_range_of_channels_in_the_data_subspace(archive):
    columns = archive.columns(1, n=100)
    cut = rows(columns, (columns["PI"] >= 75) & (columns["PI"] < 150))
    for events, value, band in ((cut, "75:149", (3, 6)), (columns, "0:374", None)):
        path = archive.events(events, cards={"DSTYP2": "PI", "DSVAL2": value})
        assert read_observation(path).cuts.band == band


@pytest.mark.parametrize(
    "cut", [{"ra": 275.919, "dec": -30.361, "rad": 0.5}, {"emin": 4.0}, {"tmax": 2e8 + 5000}]
)
def test_a_record_that_the_events_contradict_is_ignored(archive, cut):
    with pytest.warns(JaxleakWarning, match="that record is ignored"):
        maps = archive.binned(archive.events(cards=xpselect(**cut)))
    assert_allclose(maps.stokes[0], archive.expected(archive.columns(1)), atol=1e-9)
    assert maps.exposure.min() == 1


@pytest.mark.parametrize(
    ("more", "invert", "kept", "expected"),
    [
        ("", False, (0, 40), [True, True, False]),
        ("", True, (40, 999), [False, False, True]),
        # xpselect never takes an exclusion away. By its version, it adds the inside or the outside.
        ('-circle(275.919,-30.361,10")', False, (0, 40), [True, True, False]),
        ('-circle(275.919,-30.361,10")', False, (0, 999), [True, True, True]),
        ('annulus(275.919,-30.361,30",70") # background', False, (0, 70), [True, True, True]),
    ],
)
def test_a_region_file_counts_as_xpselect_applies_it(archive, more, invert, kept, expected):
    region, columns = archive.root / "a.reg", archive.columns(1)
    region.write_text(f'icrs\ncircle(275.919,-30.361,40")\n{more}')
    cards = xpselect(regfile="a.reg", reginvert=invert)
    keep = np.digitize(radius(columns), kept) == 1
    path = archive.events(rows(columns, keep), name="e.fits", cards=cards)
    assert exposed(archive, read_observation(path), 5, 20, 60) == expected


def test_a_region_file_that_is_newer_must_have_the_recorded_area(archive):
    region, columns = archive.root / "a.reg", archive.columns(1)
    cards = xpselect(regfile="a.reg") | {"BACKSCAL": np.pi * 40**2}
    path = archive.events(rows(columns, radius(columns) < 40), name="e.fits", cards=cards)
    os.utime(path, (1e9, 1e9))
    region.write_text('icrs\ncircle(275.919,-30.361,40")')
    assert exposed(archive, read_observation(path), 20, 60) == [True, False]
    region.write_text('icrs\ncircle(275.919,-30.361,70")')
    with pytest.warns(JaxleakWarning, match="was cut to a region"):
        read_observation(path)


@pytest.mark.parametrize("program", ["ciao", "xselect"])
def test_a_region_in_the_data_subspace(archive, program):
    columns = archive.columns(1)
    cards = {"DSTYP1": "sky", "DSVAL1": "Circle(299,299,15)&!Box(299,299,4,4)"}
    if program == "xselect":
        cards = {"DSTYP1": "POS(X,Y)", "DSVAL1": "TABLE", "DSREF1": ":REG00101"}
    path = archive.events(rows(columns, abs(radius(columns) - 24) < 15), cards=cards)
    shapes = [
        fits.Column("SHAPE", "16A", array=["CIRCLE", "!BOX"]),
        *(fits.Column(name, "D", array=[299, 299]) for name in "XY"),
        fits.Column("R", "2D", array=[[15, 0], [4, 4]]),
    ]
    with fits.open(path, "append") as hdus:
        hdus.append(fits.BinTableHDU.from_columns(shapes, name="REG00101"))
    assert exposed(archive, read_observation(path), 2, 20, 45) == [False, True, False]
    by_hand = read_observation(archive.events(name="e.fits")).select(region=f"{path}[REG00101]")
    assert exposed(archive, by_hand, 2, 20, 45) == [False, True, False]


def test_stokes_parameters_that_were_changed(archive, refused):
    columns = archive.columns(1)
    angle = np.arctan2(columns["U"], columns["Q"]) / 2
    turned = columns | {"Q": columns["U"], "U": -columns["Q"]}
    read_observation(archive.events(columns | {"PHI": angle}))
    for text, changed, suffix in (
        ("xpstokesalign", turned, "_stokesalign"),
        ("xpstokesalign", turned | {"PHI": angle}, "_a"),
        ("W_MOM", columns | {s: columns[s] * columns["W_MOM"] for s in "QU"}, "_c"),
        ("half the usual", columns | {"Q": columns["Q"] / 2, "U": columns["U"] / 2}, "_b"),
    ):
        with pytest.warns(JaxleakWarning, match=text):
            read_observation(archive.events(changed, name=NAME.format(suffix)))
    renamed = archive.events(turned, name="c.fits")
    refused("same events", read_observation, [archive.events(), renamed])


@pytest.fixture(scope="module")
def star(tmp_path_factory):
    folder = tmp_path_factory.mktemp("star") / "obs"
    return simulate_observation(folder, counts=4e4, q=0.3, background=20, seed=3)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda z, angle: z, None),
        (lambda z, angle: z * np.exp(-2j * angle), "lacks the radial leakage"),
        (lambda z, angle: -z * np.exp(-2j * angle), "lacks the radial leakage"),
        (lambda z, angle: z.conj(), "lacks the radial leakage"),
        (lambda z, angle: z[::-1], "lacks the radial leakage"),
        (lambda z, angle: z * np.exp(1.4j), "turned by [34]. deg"),
        (lambda z, angle: z / 0.3, "divided by μ"),
    ],
    ids=["as it was", "radial", "tangential", "mirrored", "shuffled", "turned", "scaled"],
)
def test_changed_stokes_parameters_show_under_any_name(star, tmp_path, change, text):
    for du, path in enumerate(sorted(star.glob("event_l2/*"))):
        with fits.open(path, memmap=False) as hdus:
            table = hdus[1].data
            angle = np.arctan2(300.5 - table["X"], table["Y"] - 300.5)
            stokes = change(table["Q"] + 1j * table["U"], angle)
            table["Q"], table["U"] = stokes.real, stokes.imag
            hdus.writeto(tmp_path / f"{du}.fits")
    with pytest.warns(JaxleakWarning, match=text) if text else nullcontext():
        assert bool(read_observation(tmp_path).doubts) == bool(text)


def without_wcs(path):
    with fits.open(path, "update") as hdus:
        for name in "XY":
            column = hdus[1].columns[name]
            column.coord_type = column.coord_ref_point = None
            column.coord_ref_value = column.coord_inc = None
    return path


def test_a_lost_wcs_comes_from_the_original_or_else_the_target(archive):
    original, target = archive.events(), {"RA_OBJ": 275.919, "DEC_OBJ": -30.361}
    archive.events(du=2, at=(280, 280))
    copy = without_wcs(archive.events(name=NAME.format("_rej"), cards=target))
    with pytest.warns(JaxleakWarning, match=f"that of {original.name}"):
        assert_allclose(
            archive.binned(copy).stokes[0], archive.expected(archive.columns(1)), atol=1e-9
        )
    original.unlink()
    with pytest.warns(JaxleakWarning, match="RA_OBJ"):
        observation = read_observation(copy)
    assert_allclose(
        observation.events(only(observation)).x, 2.6 * (archive.columns(1)["X"] - 300.5)
    )


@pytest.mark.parametrize(("unit", "scale"), [("pixel", 1), ("degree", 1), ("arcsec", 3600)])
def test_units_of_the_wcs(archive, refused, unit, scale):
    with fits.open(path := archive.events(), "update") as hdus:
        for name in "XY":
            column = hdus[1].columns[name]
            column.coord_unit = unit
            column.coord_ref_value, column.coord_inc = (
                column.coord_ref_value * scale,
                column.coord_inc * scale,
            )
    assert_allclose(archive.binned().stokes[0], archive.expected(archive.columns(1)), atol=1e-9)
    fits.setval(path, "TCUNI7", value="mm", ext=1)
    refused("TCUNI7", read_observation, path)
    for key, value in zip(("RA_OBJ", "DEC_OBJ"), archive.center, strict=True):
        fits.setval(path, key, value=value)
    with pytest.warns(JaxleakWarning, match="no usable WCS"):
        assert read_observation(path).center == archive.center


@pytest.mark.parametrize("tag", ["BKG_TAG", "BKG TAG"])
@pytest.mark.filterwarnings("ignore:It is strongly recommended")
def test_columns_of_other_tools(archive, tag):
    columns, rng = archive.columns(1), np.random.default_rng(0)
    photon, phase = rng.random(2000) < 0.8, rng.random(2000).astype("f4")
    archive.events(columns | {tag: photon, "PULSE_PHASE": phase}, formats={tag: "B"})
    maps = archive.binned(cuts={"phase": (0, 0.5)})
    assert_allclose(maps.stokes[0], archive.expected(columns, photon & (phase < 0.5)), atol=1e-9)
    assert maps.provenance["segments"][0]["dropped"]["particles"] == np.sum(~photon)


def test_channels_off_the_scale_are_no_cause_for_doubt(archive):
    columns = archive.columns(1)
    columns["PI"][:20] = np.repeat([-1, 400], 10)
    assert_allclose(
        archive.binned(archive.events(columns)).stokes[0], archive.expected(columns), atol=1e-9
    )


def test_files_are_known_under_any_name(archive):
    events = archive.events(name="a/expmap_att.dat")
    with fits.open(events, "update") as hdus:
        hdus[1].name = "STDEVT"
        hdus.insert(1, hdus.pop(2))
    roll = archive.attitude(0.3, name="a/pointing")
    header = archive.wcs(8.0, (50, 50)).to_header() + archive.header(1, "01002401", {"BUNIT": "s"})
    seconds = archive.save("a/flat.1", [fits.PrimaryHDU(np.ones((99, 99)), header)])
    (archive.root / "a/notes.txt").write_text("notes")
    shutil.copy(events, archive.root / "a/events.fits.bak")
    archive.save("a/other.fits", [fits.PrimaryHDU()])
    assert only(read_observation(archive.root / "a")).exposure_files == (seconds,)
    assert only(read_observation(archive.root / "a")).roll == 0.3
    elsewhere = shutil.move(events, archive.root / "e")
    segment = only(read_observation([seconds, f"{elsewhere}[STDEVT]", f"{roll}[0]"]))
    assert (segment.roll, segment.exposure_files, segment.source.rows) == (0.3, (seconds,), 2000)


@pytest.mark.parametrize("room", [False, True])
def test_a_compressed_file_gives_the_same_whether_it_is_held_or_not(archive, monkeypatch, room):
    monkeypatch.setattr(limits, "HELD_BYTES", room * limits.HELD_BYTES)
    observation = read_observation(archive.events(name="a.fits.gz"))
    assert bool(only(observation).source.table.held) == room
    parts = [observation.share(n, 3).events(only(observation)).q for n in range(3)]
    assert_allclose(np.concatenate(parts), archive.columns(1)["Q"])
