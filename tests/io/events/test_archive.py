import shutil

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import JaxleakWarning, read_observation

NAME = "obs/event_l2/ixpe01002401_det1_evt2_{}"


def rolls(paths, **options):
    return [segment.roll for segment in read_observation(paths, **options).segments]


@pytest.mark.parametrize("present", [(1, 2, 3), (2,), (1, 3)])
def test_any_subset_of_detectors_from_a_folder_or_a_list(archive, present):
    files = [archive.events(du=du) for du in present[::-1]]
    for du in (1, 2, 3):
        archive.attitude(du / 10, du)
    for paths in (archive.root, archive.root / "obs", archive.root / "obs/event_l2", files):
        maps = archive.binned(paths)
        assert maps.du == present
        assert maps.roll == tuple(du / 10 for du in present)
    assert archive.binned(du=present[-1]).du == present[-1:]


def test_an_absent_detector(archive, refused):
    path = archive.events()
    refused("DU2", read_observation, path, du=2)
    refused("no detector", read_observation, path, du=4)
    with pytest.warns(JaxleakWarning, match="DU3"):
        read_observation(path, du=[1, 3])


def test_a_missing_attitude_file_is_never_a_roll_of_zero(archive, refused):
    files = [archive.events(du=du) for du in (1, 2, 3)]
    archive.attitude(0.0, 2)
    assert rolls(files) == [None, 0.0, None]
    assert_allclose(np.degrees(rolls(files, roll=np.radians(266.4))), [157.4, 37.4, 277.4])
    assert rolls(files, roll={1: 0.5}) == [0.5, 0.0, None]
    refused("radians", read_observation, files, roll=266.4)


@pytest.mark.parametrize(
    "cards",
    [
        {"PADYN": (np.radians(37.4), "[rad] dynamic position angle"), "PAY": (266.4, "[deg]")},
        {"PADYN": (37.4, "position angle (degrees)")},
        {"PADYN": None, "PAY": (266.4, "[deg] position angle")},
        {"PADYN": None, "PAY": np.radians(266.4)},
        {"PADYN": np.radians(37.4), "OBS_ID": 1002401},
        {"PADYN": np.radians(37.4), "OBS_ID": None, "DETNAM": None, "TSTART": None},
    ],
)
def test_forms_of_the_attitude_header(archive, cards):
    archive.attitude(0, 2, cards=cards)
    assert_allclose(np.degrees(rolls(archive.events(du=2))), [37.4])


def test_attitude_files_that_need_a_second_look(archive, refused):
    path = archive.events()
    archive.attitude(157.4)
    with pytest.warns(JaxleakWarning, match="as degrees"):
        assert_allclose(rolls(path), [np.radians(157.4)])
    archive.attitude(None)
    with pytest.warns(JaxleakWarning, match="neither PADYN"):
        assert rolls(path) == [None]
    archive.attitude((1.0, "radians, from degrees"))
    refused("two units", rolls, path)


def test_attitude_files_are_chosen_by_id_version_and_listing(archive):
    path = archive.events(cards={"OBS_ID": 1002401})
    archive.attitude(0.1, obs_id="01000101", span=(-9e5, -8e5))
    assert rolls(path) == [None]
    archive.attitude(0.2)
    archive.attitude(0.3, name="obs/hk/ixpe01002401_det1_att_v02.fits")
    assert rolls(path) == [0.3]
    assert rolls([archive.attitude(0.4, name="elsewhere/pointing.fits"), path]) == [0.4]


@pytest.mark.parametrize("home", ["obs/hk", "0100240{}/hk"])
@pytest.mark.parametrize("header_id", ["01002499", "01002401"])
def test_each_event_of_a_merged_observation_has_its_own_roll(archive, home, header_id):
    path = archive.events(obs_id="01002499", cards={"OBS_ID": header_id})
    for n, span in ((1, (0, 3000)), (2, (3000, 1e4))):
        name = f"{home.format(n)}/ixpe0100240{n}_det1_att_v01.fits"
        archive.attitude(n / 10, obs_id=f"0100240{n}", span=span, name=name)
    maps, columns = archive.binned(path), archive.columns(1)
    early = columns["TIME"] < archive.start + 3000
    assert maps.roll == (0.1, 0.2)
    assert_allclose(maps.stokes, [archive.expected(columns, k) for k in (early, ~early)], atol=1e-9)
    assert_allclose([segment.livetime for segment in maps.segments], [2700, 6300])
    assert archive.binned(cuts={"time": archive.start + np.array([4000, 5000])}).roll == (0.2,)


def test_the_span_of_an_attitude_file_may_be_in_its_table(archive):
    for n, times in ((1, [0, 5000]), (2, [5000, 1e4])):
        path = archive.attitude(
            n / 10, obs_id=f"0100240{n}", span=None, name=f"obs/hk/{n}_att.fits"
        )
        column = fits.Column("TIME", "D", array=archive.start + np.array(times))
        with fits.open(path, "append") as hdus:
            hdus.append(fits.BinTableHDU.from_columns([column]))
    assert rolls(archive.events(obs_id="01002499")) == [0.1, 0.2]


def test_events_outside_every_attitude_file_have_no_roll(archive):
    path = archive.events(obs_id="01002499")
    archive.attitude(0.1, span=(0, 3000))
    with pytest.warns(JaxleakWarning, match="no attitude file covers"):
        maps = archive.binned(path)
    assert maps.roll == (0.1, None)
    assert maps.counts.sum() == archive.expected(archive.columns(1))[0].sum()
    with pytest.warns(JaxleakWarning, match="all get the roll given"):
        assert rolls(path, roll={1: 0.4}) == [0.4]


@pytest.mark.parametrize(("span", "text"), [(None, "by time"), ((0, 1e4), "same time")])
def test_segments_that_cannot_be_told_apart(archive, refused, span, text):
    for n in (1, 2):
        archive.attitude(n / 10, obs_id=f"0100240{n}", span=span)
    refused(text, read_observation, archive.events(obs_id="01002499"))


def test_the_highest_version_is_taken(archive):
    names = ("v01.fits", "v02.fits", "v02.fits.gz")
    files = [archive.events(archive.columns(int(n[2])), name=NAME.format(n)) for n in names]
    (archive.root / "obs/event_l2/._ixpe01002401_det1_evt2_v03.fits").write_text("resource fork")
    expected = [archive.expected(archive.columns(2))]
    assert_allclose(archive.binned().stokes, expected, atol=1e-9)
    with pytest.warns(JaxleakWarning, match="v01.fits is left out"):
        assert_allclose(archive.binned(files).stokes, expected, atol=1e-9)
    assert len(archive.binned([files[1], files[1], archive.root / "obs"])) == 1


def test_no_event_is_counted_twice(archive, refused):
    path, columns = archive.events(), archive.columns(1)
    part = {name: values[::3] for name, values in columns.items()}
    copy = archive.events(part | {"TIME": part["TIME"] + 300}, name=NAME.format("v01_bary.fits"))
    refused("name the files", read_observation, archive.root / "obs")
    refused("same events", read_observation, [path, copy])
    copy.unlink()
    shutil.copytree(archive.root / "obs", archive.root / "again")
    refused("same events", read_observation, [archive.root / "obs", archive.root / "again"])
    refused("several observations", read_observation, archive.root)
    refused(
        "same events", read_observation, [path, archive.events(name="m.fits", obs_id="01002499")]
    )
    archive.events(part, name=NAME.format("v01.fits.gz"))
    refused("differ in length", read_observation, archive.root / "obs")


def test_several_observations_and_disjoint_parts_combine(archive):
    columns = archive.columns(1)
    halves = [{name: values[n::2] for name, values in columns.items()} for n in (0, 1)]
    for ids in (("01002401", "01002401"), ("01002401", "02000101")):
        files = [archive.events(halves[n], name=f"{n}/e.fits", obs_id=ids[n]) for n in (0, 1)]
        maps = archive.binned(files)
        assert maps.obs_id == ids
        assert_allclose(maps.stokes.sum(0), archive.expected(columns), atol=1e-9)


@pytest.mark.parametrize(
    "cards", [{"DATE-OBS": "2025-04-14T01:00:00"}, {"DATE-OBS": None, "TSTART": 2.62e8}]
)
def test_late_du2_data_get_a_warning(archive, cards):
    read_observation(archive.events(du=1, cards=cards))
    with pytest.warns(JaxleakWarning, match="DU2 changed"):
        read_observation(archive.events(du=2, cards=cards))


def test_exposure_maps_are_read_through_their_wcs(archive, refused):
    def save(center):
        header = archive.wcs(4.0, (20, 50), center).to_header()
        ramp = np.tile(np.linspace(500, 1000, 101)[:, None], 80)
        archive.save(
            "obs/auxil/ixpe01002401_det1_expmap2_v01.fits.gz", [fits.PrimaryHDU(ramp, header)]
        )

    archive.events()
    save(archive.center)
    maps = archive.binned()
    north = archive.sky.grid.coordinates()[1]
    assert_allclose(maps.coverage[0], (745 + 5 * north / 4) / 1000, atol=1e-6)
    assert "expmap2" in maps.provenance["segments"][0]["exposure_maps"][0]
    observation = read_observation(archive.root / "obs")
    assert observation.exposure(observation.segments[0], *archive.sky.to_sky(-90, 0)) == 0
    save((10, 10))
    refused("another field", archive.binned)
